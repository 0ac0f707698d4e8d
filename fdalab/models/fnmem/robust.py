"""Each subject's contribution to the estimates, for the default inference. It is not the paper's.

The paper's sandwich treats the model as linear at the subjects' modes. With much noise that gives
standard errors that are too small, in two ways.

- The linearised scores vary too little. Here a score is the gradient of the subject's own
  log-likelihood, which the fit has maximised.
- The linearised information is too large. In a nonlinear model the variances also move the average
  curve, so estimating them uses up some of the information about beta. Here the likelihood's own
  curvature measures how much is left.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio, scaled_root
from fdalab.core.inference.contributions import Contributions
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.published import Linearised
from fdalab.models.fnmem.smoothing import KernelSmoother
from fdalab.models.fnmem.stages import split_information

# The curvature is rough where a subject's mode jumps. So it is believed only this far: it may
# halve the linearised information, and never adds to it.
LEAST_SHARE = 0.5


def contributions(
    fit: NonlinearFit,
    order: list[int],
    model: Linearised,
    smoother: KernelSmoother,
    multipliers: Array,
) -> Contributions:
    """Leave out each subject by one Newton step, and smooth the steps as the estimate is."""
    scores, inverse = np.zeros(fit.scores.shape), np.zeros(model.inverse.shape)
    scores[fit.usable] = _scores(fit)[..., order]
    inverse[fit.usable] = _inverse_information(fit)[:, order][..., order]
    influence = scores @ model.inverse  # (location, subject, p): H^-1 g_i, with the linearised H
    leverage = model.inverse[:, None] @ model.information  # H^-1 H_i
    # The scores add up to zero only at the exact maximum, so move them there.
    influence -= (leverage @ influence.sum(axis=1)[:, None, :, None])[..., 0]

    # (H - H_i)^-1 g_i. The factor keeps it finite where one subject alone informs a parameter.
    without = np.eye(len(order)) - (1 - 1e-6) * leverage
    steps = np.linalg.solve(without, influence[..., None])[..., 0]
    # What the true information adds comes last, or a leverage near one would magnify it.
    steps += scores @ (inverse - model.inverse)
    centre, steps = _least_biased(smoother, model.beta, steps)
    parts = leverage @ model.inverse[:, None]
    return Contributions(
        coef=smoother.average(model.beta).T,
        centre=centre.T,
        steps=steps.T,
        parts=smoother.average(parts).swapaxes(0, 1),
        multipliers=multipliers,
    )


def _least_biased(smoother: KernelSmoother, beta: Array, steps: Array) -> tuple[Array, Array]:
    """The band's centre (location, p) and its steps (location, subject, p).

    The paper's bias correction misses kinks, which real curves have. So we put back a share of the
    detail that was smoothed away: the share that noise does not explain. All parameters get the
    largest of their shares, which errs towards less smoothing and a wider band.
    """
    both = np.concatenate([beta[:, None], steps], axis=1)
    smooth = smoother.corrected(both)
    detail = smoother.unsmoothed(both) - smooth
    # Where the smoother returns the data, as it can at the ends, this is only rounding error.
    detail[np.abs(detail) < 1e-12 * np.abs(both).max(axis=0)] = 0.0
    squared_t = ratio(detail[:, 0] ** 2, (detail[:, 1:] ** 2).sum(axis=1))
    signal = ratio((squared_t * smoother.known).sum(axis=0), smoother.known.sum(axis=0)).max()
    both = smooth + (1 - 1 / max(signal, 1.0)) * detail
    return both[:, 0], both[:, 1:]


def _gradients(fit: NonlinearFit, shift: Array | float = 0.0) -> Array:
    """Of each subject's negative log-likelihood, with ``shift`` (p, location) added to beta.

    They are (usable location, subject, parameter), with beta first and then the variances.
    """
    which, law = np.flatnonzero(fit.usable), fit.maxima.law
    moved, never = law._replace(beta=law.beta + shift), np.full(len(which), -np.inf)
    with np.errstate(all="ignore"):
        return fit.likelihood.evaluate(moved, which, to_beat=never)[1:].transpose(1, 2, 0)


def _scores(fit: NonlinearFit) -> Array:
    """The gradient in beta (usable location, subject, p) of each subject's log-likelihood."""
    linearised = fit.scores[fit.usable]
    exact = -_gradients(fit)[..., : linearised.shape[2]]
    # The linearised score stands in for a subject whose integral breaks down.
    return np.where(np.isfinite(exact).all(axis=2, keepdims=True), exact, linearised)


@np.errstate(all="ignore")  # a step may overflow, and the linearised information then stands
def _inverse_information(fit: NonlinearFit) -> Array:
    """H^-1 (usable location, p, p), where H is what remains once the variances are estimated."""
    p = fit.coef.shape[1]
    linearised = fit.likelihood.information(fit.maxima.law, np.flatnonzero(fit.usable))

    # 1. Take axes on which beta's linearised information is the identity. Along each, see how the
    #    gradient changes from one standard error below the estimate to one above.
    axes = scaled_root(split_information(linearised[:, :p, :p])[0])  # (location, axis, p)
    ends = [
        (_gradients(fit, step) - _gradients(fit, -step)) / 2 for step in axes.transpose(1, 2, 0)
    ]
    change = np.stack(ends, axis=-1).sum(axis=1)  # (location, parameter, axis)

    # 2. The curvature in beta, less the part that the variances can mimic.
    own, shared = axes @ change[:, :p], change[:, p:]
    left = (own + own.mT) / 2 - shared.mT @ split_information(linearised[:, p:, p:])[0] @ shared
    left[~np.isfinite(left).all(axis=(1, 2))] = np.eye(p)
    shares, turn = np.linalg.eigh(left)
    return axes.mT @ (turn / np.clip(shares, LEAST_SHARE, 1.0)[:, None]) @ turn.mT @ axes
