"""One estimated function and its sampling error: all that a band or a test needs.

A method hands over an ``Inference``. It turns any weighted sum of the coefficient functions into
an ``Estimate``, so a coefficient, a contrast and a group's mean are all handled alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import Band, p_value, ratio


@dataclass(frozen=True)
class Estimate(ABC):
    """A subclass says how large the error is, and how to draw from its distribution."""

    value: Array  # (location,) the estimate that is reported
    centre: Array  # (location,) the middle of the bands: the estimate less its smoothing bias

    @property
    @abstractmethod
    def se(self) -> Array:
        """The standard error (location,) of ``centre``."""

    @property
    def scale(self) -> Array:
        """The shape (location,) of the joint band. ``centre / scale`` is the t statistic."""
        return self.se

    @property
    def df(self) -> float | Array:
        """The degrees of freedom of the pointwise band."""
        return np.inf

    @abstractmethod
    def null_squares(self) -> Iterator[Array]:
        """Draws of ``(error / scale)^2``, in blocks (draw, location)."""

    @abstractmethod
    def mapped(self, linear: Callable[[Array], Array]) -> Self:
        """The estimate after a ``linear`` map of the last axis, the locations."""

    def at(self, keep: Array) -> Self:
        """The estimate at the locations that ``keep`` flags."""
        return self if keep.all() else self.mapped(lambda curves: curves[..., keep])

    def averaged(self, weights: Array) -> Self:
        """The weighted sum over the locations, as an estimate at a single location."""
        return self.mapped(lambda curves: curves @ weights[:, None])

    @cached_property
    def band(self) -> Band:
        maxima = np.concatenate([block.max(axis=1) for block in self.null_squares()])
        return Band(self.centre, self.se, np.sqrt(maxima), self.scale, self.df)


class Inference(Protocol):
    """What a method knows about the error of its coefficient functions."""

    @property
    def method(self) -> str:
        """A few words for a test's printout."""

    def combine(self, weights: Array, noise: Array | None = None) -> Estimate:
        """The sum of the terms' functions with these ``weights`` (term,), on the whole grid.

        ``noise`` (location,) is proportional to the variance that this sum would have if all
        subjects were alike. Locations that were not estimated may hold anything.
        """


def together(estimates: Sequence[Estimate]) -> list[Array]:
    """For each estimate, draws of the |t| that it must beat if all are to be covered at once.

    That is the largest |t| of them all. But the draws of one that rests on a few wild subjects
    would swamp the rest. Each is then judged by its rank among its own draws: the minimum-p method
    of Westfall and Young. That is not the rule, because few subjects give too few distinct ranks.
    """
    maxima = [own.band.maxima for own in estimates]
    critical = np.quantile(maxima, 0.95, axis=1)
    if critical.max() <= 2 * critical.min():
        return [np.max(maxima, axis=0)] * len(maxima)
    ordered = np.sort(maxima, axis=1)
    ranks = [np.searchsorted(row, own) for row, own in zip(ordered, maxima, strict=True)]
    return list(ordered[:, np.max(ranks, axis=0)])


def largest(estimates: Sequence[Estimate], nulls: Sequence[Array]) -> tuple[float, Array]:
    """The most telling |t| of the ``estimates`` against their ``nulls``, and its null draws."""
    pairs = zip(estimates, nulls, strict=True)
    statistics = [float(np.abs(ratio(own.centre - null, own.scale)).max()) for own, null in pairs]
    found = zip(statistics, together(estimates), strict=True)
    return min(found, key=lambda pair: (p_value(*pair), -pair[0]))


def integrated(
    estimates: Sequence[Estimate], nulls: Sequence[Array], widths: Sequence[Array]
) -> tuple[float, Array]:
    """t^2 summed over the locations with weights ``widths`` and over the estimates, likewise."""
    statistic, draws = 0.0, []
    for own, null, width in zip(estimates, nulls, widths, strict=True):
        statistic += float(ratio(own.centre - null, own.scale) ** 2 @ width)
        draws.append(np.concatenate([block @ width for block in own.null_squares()]))
    return statistic, np.sum(draws, axis=0)
