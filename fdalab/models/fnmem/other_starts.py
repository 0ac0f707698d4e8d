"""Look for better maxima of the likelihood than the fit's, from starts far from its estimates.

Least squares is cheap, so it is run from many starts. It usually returns to where it began, or ends
in a far worse fit, and then there is nothing more to do. The few other places where it ends become
starts for the mixed model itself. Finding nothing does not prove that no better maximum exists.
"""

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array
from fdalab.models.fnmem.marginal import Likelihood
from fdalab.models.fnmem.modes import scatter, take
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.stages import approach, climb, first_law, least_squares

STARTS, CLIMBS = 32, 2  # the starts of least squares, and the most rounds in steps 2 and 3 below
DISTINCT = 4.0  # standard errors between two ends of least squares
PLAUSIBLE = 1.25  # times the residual variance that least squares leaves near the fit
CLEARLY = 3.84  # of deviance: the fit then lies outside a 95% likelihood interval


@np.errstate(all="ignore")
def better_maxima(fit: NonlinearFit) -> tuple[Array, Array, Array]:
    """The locations that have one, how much lower its deviance is, and its beta (location, p)."""
    which, own = np.flatnonzero(fit.complete), fit.likelihood
    maxima = take(fit.maxima, np.flatnonzero(fit.maxima.good))
    beta, se = fit.coef[which], maxima.se[:-1].T

    # 1. Least squares from the estimates, and from multiples of them of either sign.
    multiples = np.vstack([np.ones(beta.shape[1]), 1 + scatter(beta.shape[1], STARTS).T])
    found = [least_squares(fit.mean, own.panel, beta * k, which) for k in multiples]
    ends, variance = (np.array(a) for a in zip(*found, strict=True))  # (start, location, ...)
    untried = (variance < PLAUSIBLE * variance[0]) & _distinct(ends, ends[0], se)

    gain, best = np.zeros(len(which)), beta.copy()

    def climb_from(start: Array, spread: Array, at: Array) -> None:
        trial = Likelihood(fit.mean, own.panel, own.q, own.nodes, tolerance=0.01)
        law = approach(trial, first_law(fit.mean, own.q, start, spread), which[at])
        other = climb(trial, law, which[at])
        lower = 2 * (maxima.value[at] - other.value)
        better = other.good & (lower > np.maximum(gain[at], CLEARLY))
        gain[at[better]], best[at[better]] = lower[better], other.beta.T[better]
        progress.update()

    with tqdm(total=2 * CLIMBS, desc="fnmem: other starts", delay=2, leave=False) as progress:
        # 2. The mixed model, from the best of those ends that have not been tried.
        for _ in range(CLIMBS):
            if (at := np.flatnonzero(untried.any(axis=0))).size:
                chosen = np.where(untried, variance, np.inf).argmin(axis=0)[at]
                untried[:, at] &= _distinct(ends[:, at], ends[chosen, at], se[at])
                climb_from(ends[chosen, at], variance[chosen, at], at)

        # 3. A better maximum often has relatives at other locations, which least squares misses.
        for start in best[np.argsort(-gain)[: min(CLIMBS, np.count_nonzero(gain))]]:
            everywhere = np.tile(start, (len(which), 1))
            climb_from(everywhere, 2 * maxima.variance, np.arange(len(which)))
    return which[gain > 0], gain[gain > 0], best[gain > 0]


def _distinct(ends: Array, other: Array, se: Array) -> Array:
    return (np.abs(ends - other) > DISTINCT * se).any(axis=-1)
