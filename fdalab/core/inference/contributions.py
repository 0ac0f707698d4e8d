"""Bands from each subject's contribution, whatever the correlation within a subject.

Three things make a plain sandwich band too narrow, and each has its remedy here.

- Smoothing is biased. The band is built around a lighter smoother, applied twice, and it is that
  estimate's variance that sets the width.
- Residuals are smaller than errors. The variance is the leave-one-subject-out jackknife's.
- The variance is itself noisy when subjects are few or unequal. The quantile comes from a wild
  bootstrap that, in each draw, takes residuals and estimates the variance again.
"""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import Band, ratio
from fdalab.core.linalg import blocks
from fdalab.core.splines import Smoother

LIGHTER = 9.0  # the band's penalty is the estimate's divided by this,
LEAST_DF = 12.0  # and leaves at least these degrees of freedom: weak signals get oversmoothed
FEW_SUBJECTS = 8  # with fewer in all, or with
FEW_EFFECTIVE = 6  # fewer in effect, signs of +1 and -1 have too few patterns for a quantile


@dataclass(frozen=True)
class RobustErrors:
    """Curves are held as coefficients of the smoother's ``basis`` (location, function)."""

    basis: Array
    centre: Array  # (term, function)
    steps: Array  # (term, subject, function): the estimate less that without the subject
    spreads: Array | None  # the same shape; given if gaps make a subject's weight vary
    parts: Array  # (subject, term, term): see mixed.Influence
    multipliers: Array  # (draw, subject)

    def bands(self, contrast: Array) -> list[Band]:
        """One band for each row of ``contrast`` (row, term), all from the same draws."""
        return [self._band(weights) for weights in contrast]

    def shares(self, weights: Array) -> Array:
        """Each subject's leverage (subject, location or 1) on the contrast ``weights`` (term,)."""
        part = np.maximum(weights @ self.parts @ weights, 0.0)[:, None]
        if self.spreads is not None:
            terms = np.flatnonzero(weights)
            along = sum((weights[k] * self.spreads[k] @ self.basis.T) ** 2 for k in terms)
            part = along * ratio(part, (np.einsum("ikk->ik", self.parts) @ weights**2)[:, None])
        return ratio(part, part.sum(axis=0))

    def _band(self, weights: Array) -> Band:
        steps = np.tensordot(weights, self.steps, axes=1)
        share, subjects = np.minimum(self.shares(weights), 0.9), len(steps)
        moves = steps @ self.basis.T
        jackknife = (moves**2).sum(axis=0)
        if self.spreads is not None:
            steps = moves

        def on_grid(curves: Array) -> Array:
            """With one share a subject, all can be done on the basis's few coefficients."""
            return curves @ self.basis.T if self.spreads is None else curves

        # Plain signs are exact for symmetric errors, where Webb's multipliers are conservative.
        effective, signs = effective_subjects(share), self.multipliers
        if (
            subjects >= FEW_SUBJECTS
            and effective.min(initial=np.inf, where=effective > 0) >= FEW_EFFECTIVE
        ):
            signs = np.sign(signs)

        # A draw gives each subject's error e a random sign. The estimate moves by their total, the
        # residuals are e - share * total, and the jackknife sums (residual / (1 - share))^2.
        errors, inflate = steps * np.sqrt(1 - share), (1 - share) ** -2.0
        squares = (inflate * on_grid(errors) ** 2).sum(axis=0)
        crosses = errors * ((inflate * share**2).sum(axis=0) - 2 * inflate * share)
        maxima = np.empty(len(signs))
        for part in blocks(len(maxima), 10 * len(self.basis)):
            total = on_grid(signs[part] @ errors)
            variance = squares + total * on_grid(signs[part] @ crosses)
            maxima[part] = ratio(total**2, variance).max(axis=1)

        unbiased = (subjects - 1) / subjects
        return Band(
            centre=self.basis @ (weights @ self.centre),
            se=np.sqrt(unbiased * jackknife),
            maxima=np.sqrt(maxima / unbiased),
            df=np.maximum(effective - 1, 1.0),
        )


def effective_subjects(shares: Array) -> Array:
    """How many equal subjects would be as informative as these (subject, ...)."""
    return ratio(np.ones(1), np.sum(shares**2, axis=0))


def robust_errors(
    raw: Array,
    steps: Array,
    spreads: Array | None,
    parts: Array,
    smoother: Smoother,
    penalty: Array,
    multipliers: Array,
) -> RobustErrors:
    """From ``raw`` estimates (term, location) and their ``steps`` (term, subject, location)."""
    light = np.minimum(penalty / LIGHTER, smoother.penalty_for(LEAST_DF))

    def smooth(curves: Array) -> Array:
        pairs = zip(curves, light, strict=True)
        return np.array([smoother.coefficients(own, k, twice=True) for own, k in pairs])

    spreads = None if spreads is None else smooth(spreads)
    return RobustErrors(smoother.basis, smooth(raw), smooth(steps), spreads, parts, multipliers)


def webb_multipliers(draws: int, subjects: int, rng: np.random.Generator) -> Array:
    """Webb's six equally likely values, of mean zero and variance one, as (draw, subject)."""
    sizes = np.sqrt([0.5, 1.0, 1.5])
    return rng.choice(np.concatenate([-sizes, sizes]), (draws, subjects))
