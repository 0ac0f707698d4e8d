"""FUI's second step for any weighted sum of the terms, and the robust inference built on it.

A contrast is formed from the pointwise estimates and then smoothed with a penalty of its own. So
it equals the coefficient that a refit with another reference level would give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio
from fdalab.core.inference.contributions import Jackknife
from fdalab.core.splines import Smoother, in_pieces, no_smoother, spline_smoother
from fdalab.models.support import Support

LIGHTER = 9.0  # the band's penalty is the estimate's divided by this,
LEAST_DF = 12.0  # and leaves at least these degrees of freedom: weak signals get oversmoothed
FEWEST_POINTS = 4  # that are worth a spline


@dataclass(frozen=True)
class Splines:
    """The user's choice of smoother. Each function gets one that reads only its own locations."""

    support: Support
    knots: int
    period: float | None
    criterion: str  # "gcv", "reml" or "none"
    raw: Array  # (term, location) the pointwise estimates

    def on(self, used: Array) -> Smoother:
        """The smoother of the locations flagged as ``used``."""
        if self.criterion == "none" or used.sum() < FEWEST_POINTS:
            return no_smoother(used)
        return spline_smoother(self.support.grid, self.knots, used=used, period=self.period)

    @cached_property
    def by_term(self) -> list[tuple[Smoother, Array]]:
        return [self._choose(unit) for unit in np.eye(len(self.raw))]

    def choose(self, weights: Array) -> tuple[Smoother, Array]:
        """The smoother and the penalty for ``weights @ raw``."""
        terms = np.flatnonzero(weights)
        return self.by_term[terms[0]] if len(terms) == 1 else self._choose(weights)

    def _choose(self, weights: Array) -> tuple[Smoother, Array]:
        used = self.support.used(weights, strict=True)
        smoother = self.on(used)
        # Where it takes in a constant covariate's effect, the function jumps.
        if (absorbing := self.support.used(weights) & ~used).any():
            inside = self.support.uncertain(weights, strict=True)
            smoother = in_pieces([smoother, self.on(absorbing)], [inside, ~inside])
        return smoother, smoother.choose(weights @ self.raw, self.criterion)

    def smooth(self) -> Array:
        """Each term's function (term, location), with its own penalty."""
        pairs = zip(self.raw, self.by_term, strict=True)
        return np.array([smoother(curve, penalty) for curve, (smoother, penalty) in pairs])

    def describe(self) -> str:
        if self.criterion == "none":
            return "none"
        df = [smoother.df(penalty) for smoother, penalty in self.by_term]
        return f"{self.knots} knots, by {self.criterion.upper()}: {min(df):.1f} to {max(df):.1f} df"

    def alike(self, functions: Array) -> Array:
        """Smooth the groups' functions (group, column, location), with one penalty a column."""
        smoother = self.on(self.support.fitted)
        return smoother(functions, smoother.choose(functions, self.criterion, pooled=True))


@dataclass(frozen=True)
class SmoothedContributions:
    """The subjects' contributions to the pointwise estimates, smoothed when they are asked for."""

    splines: Splines  # with the pointwise estimates
    steps: Array  # (term, subject, location): each estimate less its value without the subject
    spreads: Array | None  # the same shape; given if a subject's leverage varies along the grid
    parts: Array  # (subject, term, term): see ``Influence``
    multipliers: Array  # (draw, subject)

    @property
    def method(self) -> str:
        return f"robust, {len(self.multipliers)} draws"

    def combine(self, weights: Array, noise: Array | None = None) -> Jackknife:
        smoother, penalty = self.splines.choose(weights)
        raw = weights @ self.splines.raw
        light, terms = lighter(smoother, penalty), np.flatnonzero(weights)

        def less_biased(curves: Array) -> Array:
            """Coefficients in the smoother's basis."""
            return smoother.coefficients(curves, light, twice=True)

        part = np.maximum(weights @ self.parts @ weights, 0.0)[:, None]
        if self.spreads is not None:
            spreads = less_biased(self.spreads[terms]) @ smoother.basis.T
            along = np.tensordot(weights[terms] ** 2, spreads**2, axes=1)
            part = along * ratio(part, (np.einsum("ikk->ik", self.parts) @ weights**2)[:, None])
        return Jackknife(
            value=smoother(raw, penalty),
            centre=smoother.basis @ less_biased(raw),
            steps=less_biased(np.tensordot(weights[terms], self.steps[terms], axes=1)),
            shares=ratio(part, part.sum(axis=0)),
            multipliers=self.multipliers,
            noise=noise,
            basis=smoother.basis.T,
        )


def lighter(smoother: Smoother, penalty: Array) -> Array:
    """The penalty of a robust band's centre, which is then applied twice to take off the bias."""
    return np.minimum(penalty / LIGHTER, smoother.penalty_for(LEAST_DF))
