"""Section 2.2 of the paper: the linearised model, the global test and the simultaneous bands.

Arrays hold the fitted locations only. The paper's symbols are

    X_i' Sigma_i^-1 X_i   ``NonlinearFit.information``; summed over subjects it is H_N
    S_i                   ``NonlinearFit.scores``
    tau_i                 ``multipliers``
    R, b_0                ``contrast``, ``value``
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.grid import quadrature_weights
from fdalab.core.linalg import axes_first, blocks, cholesky, solve_lower
from fdalab.models.fnmem.nlmm import NonlinearFit


class Linearised:
    """Step (I): the linear model (2), in which subject i moves the estimate by H_N^-1 S_i.

    The sandwich covariance of step (II) is the sum of the squares of these ``influence``s.
    """

    def __init__(self, fit: NonlinearFit, grid: Array) -> None:
        self.s, self.beta = grid[fit.usable], fit.coef[fit.usable]  # (location,), (location, p)
        self.information = fit.information[fit.usable]  # (location, subject, p, p)
        total = self.information.sum(axis=1)
        size = np.sqrt(np.diagonal(total, axis1=1, axis2=2))  # taken out, so units cost no digits
        size = size[:, None] * size[:, :, None]
        self.inverse = np.linalg.inv(total / size) / size  # (location, p, p)
        self.influence = fit.scores[fit.usable] @ self.inverse  # (location, subject, p)


def global_test(
    model: Linearised, smoother: Array, contrast: Array, value: Array, multipliers: Array
) -> tuple[float, Array]:
    """S_N and its bootstrap draws, for ``contrast`` (row, p) and ``value`` (location, row)."""
    weights = quadrature_weights(model.s) / np.ptp(model.s)

    # Step (II): S_N integrates d' (R Sigma R')^-1 d, with the unsmoothed sandwich Sigma.
    distance, influence = smoother @ model.beta @ contrast.T - value, model.influence @ contrast.T
    statistic = float(weights @ _wald(distance.T, axes_first(influence.mT @ influence)))

    # Step (III): beta* = beta - shift is the best fit of the linear model (2) under H0. Each draw
    # of S_N multiplies the scores at beta* by tau, and divides by the sandwich of S_i tau_i.
    excess, pulled = model.beta @ contrast.T - value, model.inverse @ contrast.T
    shift = pulled @ np.linalg.solve(contrast @ pulled, excess[:, :, None])
    under_null = influence + (model.information @ shift[:, None])[..., 0] @ pulled
    tau, null = multipliers.T, np.zeros(len(multipliers))
    for part in blocks(len(weights), len(null) * len(contrast) ** 2):
        own = influence[part].transpose(2, 0, 1)
        sums = under_null[part].transpose(2, 0, 1) @ tau
        null += weights[part] @ _wald(sums, (own[:, None] * own) @ tau**2)
    return statistic, null


def _wald(distance: Array, covariance: Array) -> Array:
    """``d' covariance^-1 d`` for stacks (row, ...) and (row, row, ...)."""
    return (solve_lower(cholesky(covariance), distance[:, None])[:, 0] ** 2).sum(axis=0)
