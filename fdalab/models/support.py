"""Where along the grid the data support an estimate. Everywhere else a fit reports NaN.

A smoother will happily run on through a stretch that it knows nothing about. So each fit asks a
``Support`` which positions to believe, for each weighted sum of its terms.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.grid import varies
from fdalab.data.arguments import listing
from fdalab.data.design import Design
from fdalab.models.estimable import Estimability, within_variance
from fdalab.results.functions import stretches

ENOUGH_TO_BE_CONSTANT = 30  # equal values at a position, or half the rows: fewer may be chance


def bridged(known: Array, reach: float) -> Array:
    """Flags ``known`` (..., location), and each gap between them of under ``reach`` locations."""
    if known.all():
        return known
    places = np.arange(known.shape[-1], dtype=float)
    before = np.maximum.accumulate(np.where(known, places, -np.inf), axis=-1)
    after = np.minimum.accumulate(np.where(known, places, np.inf)[..., ::-1], axis=-1)[..., ::-1]
    return known | (after - before - 1 < reach)


class Support:
    """The plain case, in which all the terms are estimated at the same locations.

    ``fitted`` flags those locations, and a gap of under ``reach`` locations between them is
    bridged. ``exact`` (term, location) is NaN, but where the coefficients are known without error.
    """

    def __init__(
        self, grid: Array, fitted: Array, reach: float = 0.0, exact: Array | None = None
    ) -> None:
        self.grid, self.reach, self._exact = grid, reach, exact
        self.constant = np.zeros(len(grid), bool) if exact is None else ~np.isnan(exact[0])
        self.fitted = fitted & ~self.constant

    def used(self, weights: Array, *, strict: bool = False) -> Array:
        """Flags of the locations whose own data estimate the sum with ``weights`` (term,)."""
        return self.fitted

    def uncertain(self, weights: Array, *, strict: bool = False) -> Array:
        """Flags of where it is reported with a band: ``used``, and the short gaps."""
        return bridged(self.used(weights, strict=strict), self.reach) & ~self.constant

    def exact(self, weights: Array) -> Array:
        """Its value where the response is constant, and NaN elsewhere."""
        return np.full(len(self.grid), np.nan) if self._exact is None else weights @ self._exact

    def alone(self, weights: Array) -> bool:
        """Whether it rests on a single subject along the whole grid."""
        return False

    def noise(self, weights: Array) -> Array | None:
        """The shape of its variance if all subjects were alike, where that is known."""
        return None

    def settled(self, coef: Array) -> Array:
        """Coefficients (term, location) with the exact ones put in."""
        return coef if self._exact is None else np.where(self.constant, self._exact, coef)

    @property
    def anywhere(self) -> Array:
        """Flags of where anything at all is reported."""
        return bridged(self.fitted, self.reach) | self.constant

    def predictable(self, design: Design) -> Array:
        """Flags (row or 1, location) of where the rows of a design can be predicted."""
        return self.anywhere[None]

    def notes(self, names: Sequence[str]) -> list[str]:
        """What the summary says about all this."""
        reported = self.anywhere
        sentences = {
            "The response is constant at s = {}. That constant is the fit there, with no effects "
            "and no error, and tests skip it.": self.constant,
            "Nothing was estimated at s = {}, so the results are NaN there.": ~reported,
            "The short gaps at s = {} were bridged by smoothing.": (
                reported & ~self.fitted & ~self.constant
            ),
        }
        return [
            words.format(stretches(self.grid, at)) for words, at in sentences.items() if at.any()
        ]


class LinearSupport(Support):
    """For a model whose terms are the columns of ``design.fixed``: each has its own stretches.

    ``failed`` flags locations that the method could not fit. A method that is ``pooled`` fits
    neighbouring locations together, so no single one needs enough data by itself.

    A concurrent covariate that is the same in all curves at a location has no estimate there, and
    the other terms then describe the curves at that one value. A ``strict`` caller, who has chosen
    the covariate's value, gets NaN instead.
    """

    def __init__(
        self,
        design: Design,
        reach: float = 0.0,
        *,
        failed: Array | None = None,
        pooled: bool = False,
    ) -> None:
        self._design, self._seen = design, ~np.isnan(design.response.values)
        self._pooled, self._own = pooled, Estimability(design, self._seen)
        exact = self._constant_fit() if design.family == "gaussian" else None
        self._views, fitted = [self._own], self._seen.any(axis=0)
        if pooled and not self._seen.all():  # It takes data on both sides, within half the reach.
            sides = _on_either_side(self._seen, int(reach // 2))
            self._views = [Estimability(design, seen) for seen in sides]
            fitted = sides[0].any(axis=0) & sides[1].any(axis=0)
        fitted = fitted if failed is None else fitted & ~failed
        super().__init__(np.asarray(design.response.grid), fitted, reach, exact)
        # Where a method has something to fit: values that are neither absent nor constant.
        self.usable = self._seen.any(axis=0) & ~self.constant

    def _constant_fit(self) -> Array | None:
        y, offset = self._design.response.values, self._design.offset
        y = y if offset is None else y - offset
        constant = ~varies(y) & (self._seen.sum(axis=0) >= min(len(y) / 2, ENOUGH_TO_BE_CONSTANT))
        if not constant.any():
            return None
        level = np.where(constant, np.fmax.reduce(y, axis=0), np.nan)
        ones = _making_ones(self._design)
        return np.outer(ones, level if ones.any() else np.where(level == 0, 0.0, np.nan)) + 0.0

    def _determined(self, weights: Array) -> Array:
        known = np.all([view.determines(weights) for view in self._views], axis=0)
        return known if self.alone(weights) else known & ~self._lone(weights)

    def _lone(self, weights: Array) -> Array:
        return np.any([view.rests_on_one(weights) for view in self._views], axis=0)

    def alone(self, weights: Array) -> bool:
        at = self.fitted & self._own.determines(weights)
        return bool(at.any() and self._lone(weights)[at].all())

    def absorbing(self, weights: Array) -> Array:
        """Flags of where the sum takes in the effect of a constant concurrent covariate."""
        otherwise = ~bridged(self.fitted & self._determined(weights), self.reach)
        without = self._own.determines(weights, flat_aside=True) & ~self._own.determines(weights)
        return self.fitted & otherwise & without

    def used(self, weights: Array, *, strict: bool = False) -> Array:
        used = self.fitted & self._determined(weights)
        return used if strict or not self._own.flat.any() else used | self.absorbing(weights)

    def exact(self, weights: Array) -> Array:
        return np.where(
            self._own.determines(weights, flat_aside=True), super().exact(weights), np.nan
        )

    def noise(self, weights: Array) -> Array:
        return self._within * self._own.variance(weights)

    @cached_property
    def _within(self) -> Array:
        return within_variance(self._design)

    def completed(self, smooth: Array, raw: Array) -> Array:
        """Coefficients (term, location) to predict with: ``smooth``, where a term has an estimate.

        The others are set so that the observed rows get, as nearly as can be, what ``raw`` gives.
        """
        known = np.array([self.uncertain(unit) for unit in np.eye(len(smooth))])
        coef = self._own.closest(np.where(known, smooth, np.nan), raw)
        for row in coef:  # A failed location has no raw estimate to lean on.
            at = ~np.isnan(row)
            row[:] = np.interp(self.grid, self.grid[at], row[at]) if at.any() else 0.0
        return coef

    def predictable(self, design: Design) -> Array:
        known = self.fitted[None]
        for view in self._views:
            known = known & view.predicts(design)
        known = bridged(known, self.reach) & ~self.constant
        return known | (self.constant & self._own.predicts(design))

    def notes(self, names: Sequence[str]) -> list[str]:
        notes, reported = super().notes(names), self.anywhere
        if (empty := ~self._seen.any(axis=0)).any():
            notes.insert(0, f"The response is all missing at s = {stretches(self.grid, empty)}.")
        terms: dict[tuple[str, str], list[str]] = {}
        for k, unit in enumerate(np.eye(len(names))):
            unknown = reported & ~self.uncertain(unit) & np.isnan(self.exact(unit))
            flat, lone = self._own.flat[:, k], self._lone(unit)
            for cause, at in {"flat": flat, "lone": ~flat & lone, "gaps": ~flat & ~lone}.items():
                if (unknown & at).any():
                    where = stretches(self.grid, unknown & at)
                    terms.setdefault((cause, where), []).append(names[k])
        for (cause, where), own in terms.items():
            reason = {
                "flat": f"{own[0]!r} is the same in all the curves there, or follows "
                "from earlier terms. The other terms there describe the curves at its one value",
                "lone": "gaps leave that to a single subject, so its error cannot be measured",
                "gaps": "too few values are observed there, as when one arm ends early",
            }[cause]
            notes.append(f"No estimate of {listing(own)} at s = {where}: {reason}.")
        return notes


def _making_ones(design: Design) -> Array:
    """Coefficients that give 1 in every row: the intercept, or all of a factor's levels. Else 0."""
    for term in dict.fromkeys(column.term for column in design.fixed):
        own = [column for column in design.fixed if column.term == term and not column.is_curve]
        if own and np.allclose(sum(column.values for column in own), 1.0):
            return np.array([float(column.term == term) for column in design.fixed])
    return np.zeros(len(design.fixed))


def _on_either_side(seen: Array, width: int) -> tuple[Array, Array]:
    """Whether each row has a value at a location or up to ``width`` before it, and after it."""
    before, after = seen.copy(), seen.copy()
    for step in range(1, width + 1):
        before[:, step:] |= seen[:, :-step]
        after[:, :-step] |= seen[:, step:]
    return before, after
