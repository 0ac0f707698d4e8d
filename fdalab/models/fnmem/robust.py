"""Each subject's contribution to the estimates, for the default inference. It is not the paper's.

The paper takes each subject's score from the mean linearised at their mode. With much noise those
scores vary too little: in its Model 3, the standard errors come out about 7% too small. Here the
score is the gradient of the subject's own log-likelihood, which the fit has maximised.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.contributions import Contributions
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.published import Linearised
from fdalab.models.fnmem.smoothing import KernelSmoother


def contributions(
    fit: NonlinearFit,
    order: list[int],
    model: Linearised,
    smoother: KernelSmoother,
    multipliers: Array,
) -> Contributions:
    """Leave out each subject by one Newton step, and smooth the steps as the estimate is."""
    influence = _scores(fit)[..., order] @ model.inverse  # (location, subject, p): H^-1 g_i
    leverage = model.inverse[:, None] @ model.information  # H^-1 H_i
    # The scores add up to zero only at the exact maximum, so move them there.
    influence -= (leverage @ influence.sum(axis=1)[:, None, :, None])[..., 0]

    # (H - H_i)^-1 g_i. The factor keeps it finite where one subject alone informs a parameter.
    without = np.eye(len(order)) - (1 - 1e-6) * leverage
    steps = np.linalg.solve(without, influence[..., None])[..., 0]
    parts = leverage @ model.inverse[:, None]
    return Contributions(
        coef=smoother.average(model.beta).T,
        centre=smoother.corrected(model.beta).T,
        steps=smoother.corrected(steps).T,
        parts=smoother.average(parts).swapaxes(0, 1),
        multipliers=multipliers,
    )


@np.errstate(all="ignore")
def _scores(fit: NonlinearFit) -> Array:
    """The gradient in beta (location, subject, p) of each subject's log-likelihood."""
    which, scores = np.flatnonzero(fit.usable), np.nan_to_num(fit.scores)
    terms = fit.likelihood.evaluate(fit.maxima.law, which, to_beat=np.full(len(which), -np.inf))
    exact = -terms[1 : 1 + scores.shape[2]].transpose(1, 2, 0)
    # The linearised score stands in for a subject whose integral breaks down.
    scores[which] = np.where(np.isfinite(exact).all(axis=2, keepdims=True), exact, scores[which])
    return scores
