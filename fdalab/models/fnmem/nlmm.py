"""Fit a nonlinear mixed model at every location of a grid, from a rough guess.

``nlmm_stages`` takes each location to a maximum of the likelihood. One that fails, or that ends
far from its neighbours, is started again from theirs a few times, and then flagged.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last, blocks, diagonal, product, transpose
from fdalab.core.mixed.models import BOUNDARY, CONSTANT, NOT_CONVERGED, OK, TOO_FEW
from fdalab.models.fnmem.derivatives import Mean
from fdalab.models.fnmem.marginal import Likelihood
from fdalab.models.fnmem.modes import SCANS, Law, Panel, put, take
from fdalab.models.fnmem.quadrature import linear_information
from fdalab.models.fnmem.stages import approach, climb, least_squares, natural_scale

OTHER_MODE, UNIDENTIFIED = "other mode", "not identified"
COMPARABLE = 2.0  # of log-likelihood: between such maxima, the neighbours' one is preferred
FAR = 6.0  # standard errors, or usual steps, between neighbours' estimates that make a jump


@dataclass(frozen=True)
class NonlinearFit:
    """The fits at all locations. Where one is not usable, its numbers are NaN."""

    mean: Mean  # with the scales found from the data
    status: Array  # (location,) words
    restarts: Array  # (location,) how often it was started again from a neighbour
    observations: Array  # (location,)
    deviance: Array  # (location,) -2 log-likelihood
    coef: Array  # (location, p)
    random_covariance: Array  # (location, q, q)
    residual_variance: Array  # (location,)
    effects: Array  # (location, subject, q) conditional modes
    information: Array  # (location, subject, p, p) X' V^-1 X, linearised at the modes
    scores: Array  # (location, subject, p) X' V^-1 (working response - X coef)

    @property
    def usable(self) -> Array:
        return (self.status == OK) | (self.status == BOUNDARY)


def screen(panel: Panel, p: int, q: int) -> Array:
    """Each location's status before fitting: is there anything to fit?"""
    y, seen = panel.table[0], panel.table[1] > 0
    spread = y.max(axis=0, where=seen, initial=-np.inf) - y.min(axis=0, where=seen, initial=np.inf)
    status = np.where(spread > 1e-12 * np.abs(y).max(axis=0), OK, CONSTANT).astype(object)
    status[panel.counts <= p + q * (q + 1) // 2 + 1] = TOO_FEW
    return status


def standard_errors(likelihood: Likelihood, law: Law, which: Array) -> Array:
    """Of beta (p, location) under the model; NaN where the data do not tell its parts apart."""
    information = linear_information(*likelihood.at_modes(law, which))[0]
    total = axes_last(likelihood.by_location(information).sum(axis=-1))
    size = np.sqrt(np.diagonal(total, axis1=1, axis2=2))
    unit = np.nan_to_num(total / (size[:, None] * size[:, :, None]), posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(unit)
    inverse = (vectors**2 / np.where(values > 1e-10, values, np.nan)[:, None]).sum(axis=2)
    return (np.sqrt(inverse) / size).T


def neighbours(good: Array, reach: int) -> Array:
    """The nearest good locations (location, 2 * reach): left, right, second left, and so on.

    Where one side has none, the other side's stands in.
    """
    donors, everyone = np.flatnonzero(good), np.arange(len(good))
    left, right = np.searchsorted(donors, everyone) - 1, np.searchsorted(donors, everyone, "right")
    left, right = np.where(left < 0, right, left), np.where(right == len(donors), left, right)
    place = np.stack([left, right], axis=1)[:, None] + np.outer(np.arange(reach), [-1, 1])
    return donors[np.clip(place.reshape(len(good), -1), 0, len(donors) - 1)]


def _far(a: Array, b: Array, usual_step: Array) -> Array:
    """Whether two sets of (estimates, standard errors) (2, parameter, ...) lie far apart."""
    return (np.abs(a[0] - b[0]) > FAR * np.maximum(np.minimum(a[1], b[1]), usual_step)).any(axis=0)


def restart(
    likelihood: Likelihood, law: Law, which: Array, value: Array, converged: Array, limit: int
) -> tuple[Array, Array]:
    """Improve ``law`` and ``value`` in place from neighbours. Returns the status and the tries.

    The locations on either side of a jump each start from the other and keep the better maximum,
    so a stretch in a lesser mode is eaten away from its ends. One that stays apart from both its
    neighbours is flagged if it also has a maximum like theirs, or is far less precise than they
    are. Otherwise the curve really has a spike there.
    """

    def summarise(law: Law, among: Array) -> Array:
        estimates = np.vstack([law.beta, np.log(law.variance) / 2])
        sigma_se = (2.0 * likelihood.panel.counts[among]) ** -0.5
        return np.stack([estimates, np.vstack([standard_errors(likelihood, law, among), sigma_se])])

    now, count = summarise(law, which), len(which)
    tries, tried = np.zeros(count, dtype=int), np.full((2, count), np.nan)  # the donors' values
    rival, stray = np.zeros((2, count), dtype=bool)
    while (good := converged & np.isfinite(now).all(axis=(0, 1))).any():
        donors = neighbours(good, limit + 1).T
        left, right = now[..., donors[0]], now[..., donors[1]]
        step = np.median(np.abs(now[0] - left[0])[:, good], axis=1, keepdims=True)
        far = np.array([_far(now, left, step), _far(now, right, step)])
        apart = far.all(axis=0) & ~_far(left, right, step)
        stray = apart & (rival | (now[1] > FAR * np.maximum(left[1], right[1])).any(axis=0))
        untried = far & (tried != value[donors[:2]])
        again = np.flatnonzero((~good | untried.any(axis=0)) & (tries < limit))
        if not again.size:
            break
        donor = donors[np.where(good, untried.argmax(axis=0), tries)[again], again]
        tried[:, again] = np.where(donors[:2, again] == donor, value[donor], tried[:, again])
        tries[again] += 1

        start, at = take(law, donor), which[again]
        old_modes = take(likelihood.modes, likelihood.units(at))
        likelihood.forget(at)
        likelihood.update_modes(start, at, 6, SCANS)
        new, new_value, settled = climb(likelihood, start, at)
        found = summarise(new, at)
        settled &= np.isfinite(found).all(axis=(0, 1))
        rejoined = settled & apart[again] & ~_far(found, now[..., donor], step)
        needed = np.where(rejoined, -COMPARABLE, 0.01 + likelihood.tolerance)
        better = settled & (~good[again] | (value[again] - new_value > needed))
        rival[again] = (rival[again] | rejoined) & ~better
        outcome = [a[..., better] for a in (*new, new_value, found, settled)]
        put((*law, value, now, converged), again[better], outcome)
        undone = np.flatnonzero(~better.repeat(likelihood.panel.subjects))
        put(likelihood.modes, likelihood.units(at)[undone], take(old_modes, undone))
    singular = np.isnan(now[1]).any(axis=0) & np.isfinite(value)
    failure = np.where(singular, UNIDENTIFIED, NOT_CONVERGED)
    return np.where(good, np.where(stray, OTHER_MODE, OK), failure), tries


@np.errstate(all="ignore")  # a mean may overflow at a trial point, which is then rejected
def fit_nlmm(
    mean: Mean,
    panel: Panel,
    guess: Array,
    q: int,
    *,
    nodes: int,
    restarts: int = 4,
    tolerance: float = 1e-6,
    progress: Callable[[int], object] = lambda done: None,
) -> NonlinearFit:
    """Fit from ``guess`` (location, p). The first ``q`` parameters are random.

    At least one location must pass ``screen``. ``progress`` is told of each few that are done.
    """
    status = screen(panel, guess.shape[1], q)
    which = np.flatnonzero(status == OK)

    # 1. Least squares, whose residual variance is at first shared between subjects and errors.
    y, seen = panel.table[:2, :, which]
    mean = natural_scale(mean, panel, guess[which], y.var(axis=0, where=seen > 0), which)
    beta, variance = least_squares(mean, panel, guess[which], which)
    mean = natural_scale(mean, panel, beta, variance, which)
    factor = np.diag(mean.scale[:q] / np.sqrt(2 * q))[:, :, None].repeat(len(which), axis=2)
    law = Law(beta.T.copy(), factor, variance / 2)

    # 2. EM, the likelihood itself, and restarts.
    likelihood = Likelihood(mean, panel, q, nodes, tolerance)
    value, converged = np.empty(len(which)), np.empty(len(which), dtype=bool)
    for part in blocks(len(which), len(y), 100_000):
        start = approach(likelihood, Law(*(a[..., part] for a in law)), which[part])
        best, value[part], converged[part] = climb(likelihood, start, which[part])
        put(law, part, best)
        progress(part.stop - part.start)
    tries = np.zeros(len(status), dtype=int)
    status[which], tries[which] = restart(likelihood, law, which, value, converged, restarts)

    # 3. The model linearised at the modes, on which inference rests.
    kept = np.flatnonzero(status[which] == OK)
    law, value, which = take(law, kept), value[kept], which[kept]
    own, mode = likelihood.at_modes(law, which)

    def by_unit(values: Array) -> Array:
        return np.moveaxis(likelihood.by_location(values), (-2, -1), (0, 1))

    # A random effect has vanished if its own part adds nothing to the variance of a subject's data.
    added = diagonal(own.factor) ** 2 * diagonal(mode.gram)[:q] / own.variance
    status[which[(by_unit(added).mean(axis=1) < 1e-3).any(axis=1)]] = BOUNDARY
    results = {
        "deviance": 2 * value,
        "coef": law.beta.T,
        "random_covariance": axes_last(product(law.factor, transpose(law.factor))),
        "residual_variance": law.variance,
        "effects": by_unit((mode.phi - own.beta)[:q]),
        "information": by_unit(linear_information(own, mode)[0]),
        "scores": by_unit(mode.slope / own.variance),
    }
    for name, values in results.items():
        results[name] = np.full((len(status), *values.shape[1:]), np.nan)
        results[name][which] = values
    return NonlinearFit(mean, status, tries, panel.counts, **results)
