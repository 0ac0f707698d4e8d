"""Robust inference when two crossed factors, such as subjects and items, are both samples.

Leaving out one subject at a time measures the variance that comes from subjects, plus that from
the noise in each cell (one subject with one item). Leaving out items measures theirs, plus the same
noise again. So the variance is

    subjects' jackknife + items' jackknife - the cells' part,

and since the true variance is at least what either jackknife aims at, never less than either.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio
from fdalab.core.inference.contributions import Jackknife
from fdalab.core.inference.estimate import Estimate


@dataclass(frozen=True)
class TwoWay(Estimate):
    """An estimate whose error is measured by leaving out the levels of each factor in turn."""

    factors: tuple[Jackknife, Jackknife]
    cells: Jackknife  # only its variance is used

    @cached_property
    def se(self) -> Array:
        first, second = (factor.se**2 for factor in self.factors)
        return np.sqrt(np.max([first + second - self.cells.se**2, first, second], axis=0))

    @cached_property
    def _weights(self) -> Array:
        """How much (factor, location) each jackknife counts towards the precision of ``se``.

        If neither factor has variance of its own, the two are separate measurements of the cells'
        noise, and both count fully. If one has much, ``se`` moves with that one's jackknife, and
        the other adds only its own part: its many levels must not make ``se`` look well known.
        """
        own = np.array([1 - np.minimum(ratio(self.cells.se, f.se), 1) ** 2 for f in self.factors])
        return 1 - (1 - own) * own[::-1]

    @property
    def df(self) -> Array:
        """Satterthwaite's, for the weighted sum of the two variances."""
        parts = self._weights * [factor.se**2 for factor in self.factors]
        noise = sum(part**2 / factor.df for part, factor in zip(parts, self.factors, strict=True))
        return np.maximum(ratio(parts.sum(axis=0) ** 2, np.asarray(noise)), 1.0)

    def null_squares(self) -> Iterator[Array]:
        """Each draw gives signs to the levels of both factors, and finds both variances again."""
        (a, b), draws = self._weights, (factor.null_draws() for factor in self.factors)
        for (first, first_variance), (second, second_variance) in zip(*draws, strict=True):
            total = np.sqrt(a) * first + np.sqrt(b) * second
            yield ratio(total**2, a * first_variance + b * second_variance)

    def mapped(self, linear: Callable[[Array], Array]) -> Self:
        first, second, cells = (part.mapped(linear) for part in (*self.factors, self.cells))
        return replace(
            self, value=first.value, centre=first.centre, factors=(first, second), cells=cells
        )


def jackknives(estimate: Estimate) -> tuple[Jackknife, ...]:
    """One for each factor whose levels were left out in turn: none under a paper's inference."""
    if isinstance(estimate, TwoWay):
        return estimate.factors
    return (estimate,) if isinstance(estimate, Jackknife) else ()


class OneWay(Protocol):
    """The contributions of one kind of unit, as a method hands them over for nested groups."""

    @property
    def method(self) -> str: ...

    def combine(self, weights: Array) -> Jackknife: ...


@dataclass(frozen=True)
class TwoWayContributions:
    """The contributions of each factor's levels, and of their cells, to the same estimates."""

    first: OneWay
    second: OneWay
    cells: OneWay

    @property
    def method(self) -> str:
        return f"two-way {self.first.method}"

    def combine(self, weights: Array, noise: Array | None = None) -> TwoWay:
        """``noise`` is not used: the floor under the variance takes the place of moderation."""
        first, second = self.first.combine(weights), self.second.combine(weights)
        return TwoWay(first.value, first.centre, (first, second), self.cells.combine(weights))
