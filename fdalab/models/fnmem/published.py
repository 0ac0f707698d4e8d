"""Section 2.2 of the paper: the linearised model, the global test and the simultaneous bands.

The paper's symbols are

    beta-hat              ``Linearised.beta``
    X_i' Sigma_i^-1 X_i   ``Linearised.information``, from ``quadrature.linear_information``
    H_N^-1                ``Linearised.inverse``; H_N is that information summed over the subjects
    S_i                   ``NonlinearFit.scores``, from the end of ``nlmm.fit_nlmm``
    H_N^-1 S_i            ``Linearised.influence``
    tau_i                 ``multipliers``, as (draw, subject)
    R, b_0                ``contrast``, ``value``
    d(s), pi_m            ``distance`` and ``weights``, in ``global_test``

The working response omega_i and the covariance Sigma_i of model (2) are never built. The later
steps need them only through the information and S_i, which have shorter formulas.

The paper linearises at the smooth b_i of its second step. Here b_i and Sigma^b(s, s)
both come from each location's own maximum likelihood fit, with b_i at its most likely value.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.grid import quadrature_weights
from fdalab.core.inference.draws import Draws
from fdalab.core.linalg import axes_first, blocks, cholesky, solve_lower
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.smoothing import KernelSmoother
from fdalab.models.fnmem.stages import split_information


class Linearised:
    """Step (I): the linear model (2), in which subject i moves the estimate by H_N^-1 S_i.

    The sandwich covariance of step (II) is the sum of the squares of these ``influence``s. Arrays
    have the parameters in the user's ``order``, and are zero where a location was not fitted.
    """

    def __init__(self, fit: NonlinearFit, order: list[int]) -> None:
        self.beta = np.nan_to_num(fit.coef[:, order])  # (location, p)
        # (location, subject, p, p), and the inverse and null space (location, p, p) of its total
        self.information = np.nan_to_num(fit.information[:, :, order][..., order])
        self.inverse, self.blind = split_information(self.information.sum(axis=1))
        self.influence = np.nan_to_num(fit.scores[..., order]) @ self.inverse  # (location, i, p)


def bands(model: Linearised, smoother: KernelSmoother, multipliers: Array) -> Draws:
    """Step (IV): the band (3) is the estimate less its bias, plus or minus a quantile of sup |G|.

    A draw of the process G(s) is the sum of the subjects' smoothed influences, each times tau_i.
    The paper smooths them with the plain kernel. Here they get the same bias correction as the
    band's centre. The factor n^(1/2) of G cancels the n^(-1/2) of (3), so both are left out.

    This function only makes the draws. ``core.inference.bands.Band.joint`` takes the quantile.
    """
    influence = smoother.corrected(model.influence).transpose(1, 2, 0)
    return Draws(
        coef=smoother.average(model.beta).T,
        centre=smoother.corrected(model.beta).T,
        errors=np.tensordot(multipliers, influence, axes=1),
        root=influence,
        constant_width=True,
        method=f"published, {len(multipliers)} draws",
    )


def global_test(
    model: Linearised,
    smoother: KernelSmoother,
    multipliers: Array,
    contrast: Array,
    value: Array,
    used: Array,
    version: str,
) -> tuple[float, Array]:
    """S_N and its draws. ``contrast`` is (row, p), and ``value`` (``used`` location, row).

    The ``version`` "text" is the paper's. "as-coded" is that of the authors' script, which divides
    the smoothed, bias-corrected estimate by its own sandwich. "unsmoothed" is the script's NMEM.
    All three have the same bootstrap, which is unsmoothed.
    """
    s = smoother.grid[used]
    weights = quadrature_weights(s) / np.ptp(s) if len(s) > 1 else np.ones(1)

    # Step (II): S_N integrates d' (R Sigma R')^-1 d, where Sigma is the sandwich.
    estimate = model.beta if version == "unsmoothed" else smoother.corrected(model.beta)
    spread = smoother.corrected(model.influence) if version == "as-coded" else model.influence
    distance, spread = estimate[used] @ contrast.T - value, spread[used] @ contrast.T
    statistic = float(weights @ _wald(distance.T, axes_first(spread.mT @ spread)))

    # Step (III): beta* = beta - shift is the best fit of the linear model (2) under H0. Each draw
    # of S_N multiplies the scores at beta* by tau, and divides by the sandwich of S_i tau_i.
    excess, pulled = model.beta[used] @ contrast.T - value, model.inverse[used] @ contrast.T
    shift = pulled @ np.linalg.solve(contrast @ pulled, excess[:, :, None])
    influence = model.influence[used] @ contrast.T
    under_null = influence + (model.information[used] @ shift[:, None])[..., 0] @ pulled
    tau, null = multipliers.T, np.zeros(len(multipliers))
    for part in blocks(len(weights), len(null) * len(contrast) ** 2):
        own = influence[part].transpose(2, 0, 1)
        sums = under_null[part].transpose(2, 0, 1) @ tau
        null += weights[part] @ _wald(sums, (own[:, None] * own) @ tau**2)
    return statistic, null


def _wald(distance: Array, covariance: Array) -> Array:
    """``d' covariance^-1 d`` for stacks (row, ...) and (row, row, ...)."""
    return (solve_lower(cholesky(covariance), distance[:, None])[:, 0] ** 2).sum(axis=0)
