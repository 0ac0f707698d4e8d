"""Inference from draws that a method supplies: a posterior, a bootstrap or a Gaussian process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio
from fdalab.core.inference.estimate import Estimate


@dataclass(frozen=True)
class Simulated(Estimate):
    """An estimate whose standard error is taken as known."""

    errors: Array  # (draw, location)
    root: Array  # (component, location): its cross-product is the covariance of the error
    constant_width: bool = False
    degrees: float = np.inf

    @cached_property
    def se(self) -> Array:
        return np.linalg.norm(self.root, axis=0)

    @property
    def scale(self) -> Array:
        return np.ones_like(self.se) if self.constant_width else self.se

    @property
    def df(self) -> float:
        return self.degrees

    def null_squares(self) -> Iterator[Array]:
        yield ratio(self.errors, self.scale) ** 2

    def mapped(self, linear: Callable[[Array], Array]) -> Self:
        value, centre, errors, root = map(linear, (self.value, self.centre, self.errors, self.root))
        return replace(self, value=value, centre=centre, errors=errors, root=root)


@dataclass(frozen=True)
class Draws:
    """The coefficient functions, and draws of their error."""

    coef: Array  # (term, location)
    errors: Array  # (draw, term, location)
    method: str
    centre: Array | None = None  # like coef, if the bands are centred elsewhere
    root: Array | None = None  # (component, term, location), if the covariance is known exactly
    constant_width: bool = False  # of the joint band; otherwise it is a multiple of the se
    df: float = np.inf

    def combine(self, weights: Array, noise: Array | None = None) -> Simulated:
        value, errors = weights @ self.coef, weights @ self.errors
        centre = value if self.centre is None else weights @ self.centre
        root = errors / np.sqrt(len(errors)) if self.root is None else weights @ self.root
        return Simulated(value, centre, errors, root, self.constant_width, self.df)
