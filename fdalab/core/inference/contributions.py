"""Robust inference: bands from how far each subject moves the estimate.

It holds whatever the correlation within a subject. Four things spoil a plain sandwich band, and
each has its remedy.

- Smoothing is biased. So a method hands over a second, less biased estimate as the band's centre,
  and it is that estimate's variance that sets the width.
- Residuals are smaller than errors. So the variance is the leave-one-subject-out jackknife's.
- With few subjects that variance is noisy, and the largest t along the grid lies wherever it
  happens to be too small. So the joint band moderates it: it is pulled towards the shape of the
  noise within subjects, which is known far better.
- What noise remains must widen the band. So the quantile comes from a wild bootstrap that, in each
  draw, takes residuals, estimates the variance and moderates it again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio
from fdalab.core.inference.estimate import Estimate
from fdalab.core.linalg import blocks

PRIOR_DF = 5.0  # the noise's shape counts for as much as this many further subjects
FEW_EFFECTIVE = 6  # with fewer subjects in effect, signs of +1 and -1 have too few patterns


@dataclass(frozen=True)
class Jackknife(Estimate):
    """An estimate whose error is measured by leaving out one subject at a time."""

    steps: Array  # (subject, location): ``centre`` less its value without the subject
    shares: Array  # (subject, location or 1): each subject's leverage; they add up to one
    multipliers: Array  # (draw, subject): see ``webb_multipliers``
    noise: Array | None = None  # (location,) the shape to moderate towards, if any
    # If given, ``steps`` holds coefficients of this (function, location) basis, which saves time.
    basis: Array | None = None

    @cached_property
    def moves(self) -> Array:
        """``steps`` on the grid."""
        return self.steps if self.basis is None else self.steps @ self.basis

    @cached_property
    def se(self) -> Array:
        return np.sqrt(self._unbiased * (self.moves**2).sum(axis=0))

    @property
    def df(self) -> Array:
        return np.maximum(effective_subjects(self.shares) - 1, 1.0)

    @cached_property
    def scale(self) -> Array:
        return np.sqrt(self._moderated(self.se**2))

    @property
    def _unbiased(self) -> float:
        return 1 - 1 / len(self.steps)

    def _moderated(self, variance: Array) -> Array:
        """Mix ``variance`` (..., location) with the noise's shape, scaled to the same total."""
        if self.noise is None or not self.noise.any():
            return variance
        weight = PRIOR_DF / (PRIOR_DF + self.df)
        mixed = variance.sum(axis=-1, keepdims=True) * (weight * self.noise / self.noise.sum())
        mixed += (1 - weight) * variance
        return mixed

    def null_squares(self) -> Iterator[Array]:
        for total, variance in self.null_draws():
            yield ratio(total**2, self._moderated(variance))

    def null_draws(self) -> Iterator[tuple[Array, Array]]:
        """Draws of the error and of its jackknife variance, in blocks (draw, location)."""
        # With one share a subject, the sums over subjects can be done on the few coefficients.
        basis = self.basis if self.shares.shape[1] == 1 else None
        steps, share = self.moves if basis is None else self.steps, np.minimum(self.shares, 0.9)

        def on_grid(curves: Array) -> Array:
            return curves if basis is None else curves @ basis

        # Plain signs are exact for symmetric errors, where Webb's multipliers are conservative.
        effective = effective_subjects(self.shares)
        enough = effective.min(initial=np.inf, where=effective > 0) > FEW_EFFECTIVE - 1e-6
        signs = np.sign(self.multipliers) if enough else self.multipliers

        # A draw gives each subject's error e a random sign. The estimate moves by their total, the
        # residuals are e - share * total, and the jackknife sums (residual / (1 - share))^2.
        # Expanding that square leaves two products with the signs.
        errors, inflate = steps * np.sqrt(1 - share), self._unbiased / (1 - share) ** 2
        squares = (inflate * on_grid(errors) ** 2).sum(axis=0)
        crosses = errors * ((inflate * share**2).sum(axis=0) - 2 * inflate * share)
        totals, crossed = signs @ errors, signs @ crosses
        for part in blocks(len(signs), 10 * len(self.centre)):
            total = on_grid(totals[part])
            yield total, on_grid(crossed[part]) * total + squares

    def mapped(self, linear: Callable[[Array], Array]) -> Self:
        shares = self.shares if self.shares.shape[1] == 1 else linear(self.shares)
        return replace(
            self,
            value=linear(self.value),
            centre=linear(self.centre),
            steps=linear(self.steps) if self.basis is None else self.steps,
            shares=ratio(shares, shares.sum(axis=0)),
            noise=None if self.noise is None else linear(self.noise),
            basis=None if self.basis is None else linear(self.basis),
        )


@dataclass(frozen=True)
class Contributions:
    """What a method hands over for robust inference."""

    coef: Array  # (term, location) the estimates
    centre: Array  # (term, location) the same with as little smoothing bias as can be had
    steps: Array  # (term, subject, location): ``centre`` less its value without the subject
    # (subject, location or 1, term, term): each subject's part of the covariance that the model
    # expects of the estimates, up to a factor. For weighted least squares, A^-1 A_i A^-1.
    parts: Array
    multipliers: Array  # (draw, subject)

    @property
    def method(self) -> str:
        return f"robust, {len(self.multipliers)} draws"

    def combine(self, weights: Array, noise: Array | None = None) -> Jackknife:
        part = np.maximum(self.parts @ weights @ weights, 0.0)
        return Jackknife(
            weights @ self.coef,
            weights @ self.centre,
            np.tensordot(weights, self.steps, axes=1),
            ratio(part, part.sum(axis=0)),
            self.multipliers,
            noise,
        )


def effective_subjects(shares: Array) -> Array:
    """How many equal subjects would be as informative as these (subject, ...)."""
    return ratio(np.ones(1), np.sum(shares**2, axis=0))


def webb_multipliers(draws: int, subjects: int, rng: np.random.Generator) -> Array:
    """Webb's six equally likely values, of mean zero and variance one, as (draw, subject)."""
    sizes = np.sqrt([0.5, 1.0, 1.5])
    return rng.choice(np.concatenate([-sizes, sizes]), (draws, subjects))
