"""Fit a nonlinear mixed model at every location of a grid, from a rough guess.

``stages`` takes each location to a maximum of the likelihood. ``restarts`` starts one that fails,
or that ends far from its neighbours, again from theirs a few times, and then flags it.
"""

from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last, blocks, diagonal, product, transpose
from fdalab.core.mixed.models import BOUNDARY, CONSTANT, OK, TOO_FEW
from fdalab.models.fnmem.derivatives import Mean
from fdalab.models.fnmem.marginal import Likelihood
from fdalab.models.fnmem.modes import Law, Panel, take
from fdalab.models.fnmem.quadrature import linear_information
from fdalab.models.fnmem.restarts import UNIDENTIFIED, restart
from fdalab.models.fnmem.stages import (
    Maxima,
    approach,
    climb,
    first_law,
    least_squares,
    natural_scale,
)


@dataclass(frozen=True)
class NonlinearFit:
    """The fits at all locations. Where one is not usable, its numbers are NaN."""

    mean: Mean  # with the scales found from the data
    likelihood: Likelihood  # which remembers the subjects' modes at the maxima
    maxima: Maxima  # of the usable locations only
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
    def complete(self) -> Array:
        """Flags (location,) of where every parameter was estimated."""
        return (self.status == OK) | (self.status == BOUNDARY)

    @property
    def usable(self) -> Array:
        """Those, and the maxima at which some parameters are arbitrary but the rest are right."""
        return self.complete | (self.status == UNIDENTIFIED)


def screen(panel: Panel, p: int, q: int) -> Array:
    """Each location's status before fitting: is there anything to fit?"""
    y, seen = panel.table[0], panel.table[1] > 0
    spread = y.max(axis=0, where=seen, initial=-np.inf) - y.min(axis=0, where=seen, initial=np.inf)
    status = np.where(spread > 1e-12 * np.abs(y).max(axis=0), OK, CONSTANT).astype(object)
    status[panel.counts <= p + q * (q + 1) // 2 + 1] = TOO_FEW
    return status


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
) -> NonlinearFit:
    """Fit from ``guess`` (location, p). The first ``q`` parameters are random.

    At least one location must pass ``screen``.
    """
    status = screen(panel, guess.shape[1], q)
    which = np.flatnonzero(status == OK)

    # 1. Least squares, which ignores the subjects.
    y, seen = panel.table[:2, :, which]
    mean = natural_scale(mean, panel, guess[which], y.var(axis=0, where=seen > 0), which)
    beta, variance = least_squares(mean, panel, guess[which], which)
    mean = natural_scale(mean, panel, beta, variance, which)
    law = first_law(mean, q, beta, variance)

    # 2. EM, the likelihood itself, and restarts.
    likelihood = Likelihood(mean, panel, q, nodes, tolerance)
    parts = []
    with tqdm(total=len(which), desc="fnmem", unit="location", delay=2, leave=False) as progress:
        for part in blocks(len(which), len(y), 100_000):
            start = approach(likelihood, Law(*(a[..., part] for a in law)), which[part])
            parts.append(climb(likelihood, start, which[part]))
            progress.update(part.stop - part.start)
    best = Maxima(*(np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)))
    tries = np.zeros(len(status), dtype=int)
    status[which], tries[which] = restart(likelihood, best, which, restarts)

    # 3. The model linearised at the modes: the paper's (2), on which inference rests. V is its
    # Sigma_i. At a mode, the score S_i simplifies to X_i' (y_i - f_i) / sigma^2.
    kept = np.flatnonzero(np.isin(status[which], [OK, UNIDENTIFIED]))
    best, which = take(best, kept), which[kept]
    law = best.law
    own, mode = likelihood.at_modes(law, which)

    def by_unit(values: Array) -> Array:
        return np.moveaxis(likelihood.by_location(values), (-2, -1), (0, 1))

    # A random effect has vanished if its own part adds nothing to the variance of a subject's data.
    added = diagonal(own.factor) ** 2 * diagonal(mode.gram)[:q] / own.variance
    status[which[best.good & (by_unit(added).mean(axis=1) < 1e-3).any(axis=1)]] = BOUNDARY
    results = {
        "deviance": 2 * best.value,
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
    return NonlinearFit(mean, likelihood, best, status, tries, panel.counts, **results)
