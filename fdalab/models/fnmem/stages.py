"""The stages by which a nonlinear mixed model is taken from a rough guess to its maximum.

The likelihood can have several maxima, and so can each subject's own density. Each stage starts
the next: least squares without random effects, a few EM steps, and then the likelihood itself.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last, cholesky, diagonal, product, solve_lower, transpose
from fdalab.core.optimise import minimise
from fdalab.models.fnmem.derivatives import Mean
from fdalab.models.fnmem.marginal import Likelihood
from fdalab.models.fnmem.modes import SCANS, Law, Panel, put, take
from fdalab.models.fnmem.quadrature import linear_information

RIDGE = 1e-2  # keeps a start from running away along a direction that the data leave open
# Where a random effect adds this many times the noise's variance to a subject's data, the
# likelihood has lost all its digits, and a maximum is only rounding error.
EXPLODED = 1e20


class Maxima(NamedTuple):
    """Where a climb ended. The last axis is the location, and the first three make a ``Law``."""

    beta: Array
    factor: Array
    variance: Array
    value: Array  # the negative log-likelihood
    estimate: Array  # (p + 1, location) beta and log sigma, by which maxima are told apart
    se: Array  # the same shape: their standard errors, or NaN if some are undetermined
    converged: Array

    @property
    def law(self) -> Law:
        return Law(self.beta, self.factor, self.variance)

    @property
    def good(self) -> Array:
        return self.converged & np.isfinite(self.estimate + self.se).all(axis=0)


def least_squares(mean: Mean, panel: Panel, guess: Array, which: Array) -> tuple[Array, Array]:
    """Ignore the subjects: beta (location, p) and the residual variance at ``which``."""
    variance = np.full(len(which), np.inf)

    def objective(point: Array, among: Array) -> tuple[Array, Array, Array]:
        y, seen, *x = panel.table.take(which[among], axis=2)
        value, slopes = mean.with_slopes((guess[among] + point * mean.scale).T, x)
        residual = ((y - value) * seen).T[:, :, None]
        jacobian = np.stack([(a * seen).T for a in slopes], axis=1) * mean.scale[:, None]
        count = panel.counts[which[among]]
        square = residual.mT @ residual / count[:, None, None]
        variance[among] = np.fmin(variance[among], square.ravel())
        return (
            (count * np.log(square.ravel()) + RIDGE * (point**2).sum(axis=1)) / 2,
            RIDGE * point - (jacobian @ residual / square)[:, :, 0],
            RIDGE * np.eye(len(mean.scale)) + jacobian @ jacobian.mT / square,
        )

    found = minimise(objective, np.zeros(guess.shape), tolerance=0.5, max_iterations=40)
    return guess + found.parameters * mean.scale, variance


def natural_scale(mean: Mean, panel: Panel, beta: Array, variance: Array, which: Array) -> Mean:
    """Scale each parameter by the change that typically moves the mean by one residual sd."""
    _, seen, *x = panel.table[:, :, which]
    slopes = np.stack(mean.with_slopes(beta.T, x)[1]) * seen
    ratio = (slopes**2).sum(axis=1) / (seen.sum(axis=0) * variance)
    scale = np.median(np.nan_to_num(ratio, posinf=0.0), axis=1) ** -0.5
    return replace(mean, scale=np.where(np.isfinite(scale) & (scale > 0), scale, mean.scale))


def first_law(mean: Mean, q: int, beta: Array, variance: Array) -> Law:
    """From least squares: its residual variance is shared between the subjects and the errors."""
    factor = np.diag(mean.scale[:q] / np.sqrt(2 * q))[:, :, None].repeat(len(beta), axis=2)
    return Law(beta.T.copy(), factor, variance / 2)


def em_step(likelihood: Likelihood, law: Law, which: Array) -> Law:
    """One step of EM in the model linearised at the modes. Only random parameters move."""
    q, (own, mode) = likelihood.q, likelihood.at_modes(law, which)
    half = solve_lower(cholesky(own.precision(mode.gram)), transpose(own.factor))
    posterior, b = product(transpose(half), half), (mode.phi - own.beta)[:q]
    rss = mode.rss + (posterior * mode.gram[:q, :q]).sum(axis=(0, 1))
    shift, square, rss = (
        likelihood.by_location(a).mean(axis=-1) for a in (b, posterior + b[:, None] * b, rss)
    )
    beta = np.concatenate([law.beta[:q] + shift, law.beta[q:]])
    variance = rss * likelihood.panel.subjects / likelihood.panel.counts[which]
    return Law(beta, cholesky(square - shift[:, None] * shift), variance)


def approach(likelihood: Likelihood, law: Law, which: Array) -> Law:
    """EM steps, until the error variance stops falling fast and subjects stop changing modes.

    That variance begins too large, which at first smooths over each subject's lesser modes.
    """
    law, active = take(law, np.arange(len(which))), np.arange(len(which))
    for step in range(16):
        before = take(law, active)
        scans = () if step < 2 else SCANS[:1] if step < 4 else SCANS
        jumped = likelihood.update_modes(before, which[active], 2 if scans else 1, scans)
        after = em_step(likelihood, before, which[active])
        put(law, active, after)
        active = active[(step < 2) | (jumped > 1) | (after.variance < 0.75 * before.variance)]
        if not active.size:
            break
    return law


def climb(likelihood: Likelihood, law: Law, which: Array) -> Maxima:
    """Maximise from ``law``, and again wherever subjects then turn out to have better modes.

    Where a subject's mode splits or vanishes as the law moves, the nodes jump and so does the
    likelihood. A location that does not settle soon is therefore finished with anchored nodes.
    """
    value, converged = np.empty(len(which)), np.empty(len(which), dtype=bool)
    active, patience = np.arange(len(which)), round(1 + np.log10(likelihood.tolerance) ** 2)
    law = take(law, active)  # a copy, which the rounds below improve

    def maximise(among: Array, anchored: bool, steps: int) -> None:
        found = likelihood.maximise(take(law, among), which[among], anchored=anchored, steps=steps)
        put((*law, value, converged), among, (*found[0], *found[1:]))

    for rounds_left in reversed(range(4)):
        maximise(active, False, patience)
        before, unsettled = value[active], active[~converged[active]]
        if unsettled.size:
            maximise(unsettled, True, 100)
        if not rounds_left:
            break
        jumped = likelihood.update_modes(take(law, active), which[active], 0, SCANS[1:])
        again = (jumped > 0) | (value[active] < before - 1) | ~converged[active]
        active = active[again & np.isfinite(value[active])]
        if not active.size:
            break
    estimate = np.vstack([law.beta, np.log(law.variance) / 2])
    se_of_log_sigma = (2.0 * likelihood.panel.counts[which]) ** -0.5
    se, exploded = standard_errors(likelihood, law, which)
    return Maxima(*law, value, estimate, np.vstack([se, se_of_log_sigma]), converged & ~exploded)


def standard_errors(likelihood: Likelihood, law: Law, which: Array) -> tuple[Array, Array]:
    """Of beta (p, location) under the model; NaN where the data do not tell its parts apart.

    The second result flags the locations where the mean's slopes have exploded.
    """
    own, mode = likelihood.at_modes(law, which)
    information = linear_information(own, mode)[0]
    inverse, blind = split_information(axes_last(likelihood.by_location(information).sum(axis=-1)))
    se = np.where(blind.any(axis=(1, 2)), np.nan, np.sqrt(np.einsum("sjj->js", inverse)))
    added = (own.factor**2).sum(axis=1) * diagonal(mode.gram)[: len(own.factor)] / own.variance
    return se, likelihood.by_location(added.max(axis=0)).max(axis=-1) > EXPLODED


@np.errstate(all="ignore")
def split_information(information: Array) -> tuple[Array, Array]:
    """The inverse of matrices (..., p, p) in the directions that they see, and the other ones.

    Those are the columns of the second result that are not zero: beta can move along them without
    changing the fit. So a parameter is determined just when its row there is zero.
    """
    size = np.sqrt(np.diagonal(information, axis1=-2, axis2=-1))[..., None]
    size = np.where(size > 0, size, 1.0)  # taken out, so that units cost no digits
    unit = np.nan_to_num(information / size / size.mT, posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(unit)
    seen = (values > 1e-10)[..., None, :]
    inverse = np.where(seen, vectors / values[..., None, :], 0.0) @ vectors.mT / size / size.mT
    return inverse, np.where(~seen & (np.abs(vectors) > 1e-6), vectors / size, 0.0)
