"""Mend the locations that failed, or that ended in another maximum than their neighbours did.

The true parameters change smoothly, so a neighbour's estimates are a good start. Two neighbours
whose estimates lie far apart make a *jump*. Each of the two starts again from the other and keeps
the better maximum, so a stretch in a lesser maximum is eaten away from its ends.

A *spike* is one location that jumps away from two neighbours that agree. It is flagged if it also
has a maximum like theirs, or is far less precise than they are. Otherwise the spike is real.
"""

from typing import NamedTuple

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.mixed.models import NOT_CONVERGED, OK
from fdalab.models.fnmem.marginal import Likelihood
from fdalab.models.fnmem.modes import SCANS, put, take
from fdalab.models.fnmem.stages import Maxima, climb

OTHER_MODE, UNIDENTIFIED = "other mode", "not identified"
COMPARABLE = 2.0  # of log-likelihood: between such maxima, the neighbours' one is preferred
FAR = 6.0  # standard errors, or usual steps, between neighbours' estimates that make a jump


def restart(likelihood: Likelihood, best: Maxima, which: Array, limit: int) -> tuple[Array, Array]:
    """Improve ``best`` in place. Returns each location's status, and how often it was restarted."""
    tries = np.zeros(len(which), dtype=int)
    tried = np.full((2, len(which)), np.nan)  # each side's ``value`` when it was last the start
    has_their_maximum, stray = np.zeros((2, len(which)), dtype=bool)
    while (good := best.good).any():
        # 1. Compare each location with its neighbours.
        donors = _neighbours(good, limit + 1)
        view = _compare(best, take(best, donors[0]), take(best, donors[1]))
        stray = view.spike & (has_their_maximum | view.imprecise)

        # 2. A failed location takes its neighbours in turn. One beside a jump takes the neighbour
        # across it, unless it has tried that neighbour and nothing has changed there since.
        untried = view.jumps & (tried != best.value[donors[:2]])
        again = np.flatnonzero((~good | untried.any(axis=0)) & (tries < limit))
        if not again.size:
            break
        donor = donors[np.where(good, untried.argmax(axis=0), tries)[again], again]
        tried[:, again] = np.where(donors[:2, again] == donor, best.value[donor], tried[:, again])
        tries[again] += 1

        # 3. Climb from the neighbour's estimates, with the subjects' modes found afresh.
        start, trial = take(best, donor), likelihood.afresh()
        trial.update_modes(start.law, which[again], 6, SCANS)
        found = climb(trial, start.law, which[again])

        # 4. Keep what is better. A spike that rejoins its neighbours may even be a little worse.
        rejoined = found.good & view.spike[again] & ~_far(found, start, view.usual_step)
        needed = np.where(rejoined, -COMPARABLE, 0.01 + likelihood.tolerance)
        gained = best.value[again] - found.value > needed
        mended = found.good | (found.converged & (gained | ~best.converged[again]))
        better = np.where(good[again], found.good & gained, mended)
        has_their_maximum[again] = (has_their_maximum[again] | rejoined) & ~better
        put(best, again[better], take(found, np.flatnonzero(better)))
        units = likelihood.units(which[again[better]])
        put(likelihood.modes, units, take(trial.modes, units))

    failure = np.where(best.converged, UNIDENTIFIED, NOT_CONVERGED)
    return np.where(good, np.where(stray, OTHER_MODE, OK), failure), tries


def _neighbours(good: Array, reach: int) -> Array:
    """The nearest good locations (2 * reach, location): left, right, second left, and so on.

    Where one side has none, the other side's stands in.
    """
    donors, everyone = np.flatnonzero(good), np.arange(len(good))
    left, right = np.searchsorted(donors, everyone) - 1, np.searchsorted(donors, everyone, "right")
    left, right = np.where(left < 0, right, left), np.where(right == len(donors), left, right)
    place = [side for k in range(reach) for side in (left - k, right + k)]
    return donors[np.clip(place, 0, len(donors) - 1)]


class _Comparison(NamedTuple):
    usual_step: Array  # (parameter, 1) the median change from one location to the next
    jumps: Array  # (side, location) far from the left neighbour, and from the right
    spike: Array  # (location,) far from both, while they agree
    imprecise: Array  # (location,) some standard error is far larger than both of theirs


def _compare(own: Maxima, left: Maxima, right: Maxima) -> _Comparison:
    step = np.median(np.abs(own.estimate - left.estimate)[:, own.good], axis=1, keepdims=True)
    jumps = np.array([_far(own, left, step), _far(own, right, step)])
    imprecise = (own.se > FAR * np.maximum(left.se, right.se)).any(axis=0)
    return _Comparison(step, jumps, jumps.all(axis=0) & ~_far(left, right, step), imprecise)


def _far(a: Maxima, b: Maxima, usual_step: Array) -> Array:
    """Whether some estimate differs by many standard errors, and by many usual steps."""
    unit = np.maximum(np.minimum(a.se, b.se), usual_step)
    return (np.abs(a.estimate - b.estimate) > FAR * unit).any(axis=0)
