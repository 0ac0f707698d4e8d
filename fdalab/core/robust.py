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
from fdalab.core.bands import Band, ratio
from fdalab.core.linalg import blocks
from fdalab.core.splines import Smoother

LIGHTER = 9.0  # the band's penalty is the estimate's divided by this,
LEAST_DF = 12.0  # and leaves at least these degrees of freedom: weak signals get oversmoothed


@dataclass(frozen=True)
class RobustErrors:
    """Curves are held as coefficients of the smoother's ``basis`` (location, function)."""

    basis: Array
    centre: Array  # (term, function)
    steps: Array  # (term, subject, function): the estimate less that without the subject
    parts: Array  # (subject, term, term): see Models.influence
    signs: Array  # (draw, subject)

    def bands(self, contrast: Array) -> list[Band]:
        """One band for each row of ``contrast`` (row, term), all from the same draws."""
        return [self._band(weights) for weights in contrast]

    def _band(self, weights: Array) -> Band:
        steps = np.tensordot(weights, self.steps, axes=1)
        share = np.maximum(weights @ self.parts @ weights, 0.0)
        share = np.minimum(share / share.sum(), 0.9)  # each subject's leverage on this contrast
        subjects = len(share)
        jackknife = ((steps @ self.basis.T) ** 2).sum(axis=0)

        # A draw gives each subject's error e a random sign. The estimate moves by their total, the
        # residuals are e - share * total, and the jackknife sums (residual / (1 - share))^2.
        errors, inflate = steps * np.sqrt(1 - share)[:, None], (1 - share) ** -2.0
        squares = inflate @ (errors @ self.basis.T) ** 2
        totals, crosses = self.signs @ errors, self.signs @ (errors * (inflate * share)[:, None])
        crosses = (inflate @ share**2) * totals - 2 * crosses
        maxima = np.empty(len(totals))
        for part in blocks(len(totals), 10 * len(self.basis)):
            total = totals[part] @ self.basis.T
            variance = squares + total * (crosses[part] @ self.basis.T)
            maxima[part] = ratio(total**2, variance).max(axis=1)

        unbiased = (subjects - 1) / subjects
        return Band(
            centre=self.basis @ (weights @ self.centre),
            se=np.sqrt(unbiased * jackknife),
            maxima=np.sqrt(maxima / unbiased),
            df=max(1 / np.sum(share**2) - 1, 1.0),
        )


def robust_errors(
    raw: Array, steps: Array, parts: Array, smoother: Smoother, penalty: Array, signs: Array
) -> RobustErrors:
    """From ``raw`` estimates (term, location) and their ``steps`` (term, subject, location)."""
    light = np.minimum(penalty / LIGHTER, smoother.penalty_for(LEAST_DF))
    smoothed = [smoother.coefficients(s, k, twice=True) for s, k in zip(steps, light, strict=True)]
    centre = smoother.coefficients(raw, light, twice=True)
    return RobustErrors(smoother.basis, centre, np.array(smoothed), parts, signs)


def random_signs(draws: int, subjects: int, rng: np.random.Generator) -> Array:
    """Multipliers of +1 or -1. Few subjects allow too few patterns, and get Webb's six values."""
    sizes = np.ones(1) if subjects >= 8 else np.sqrt([0.5, 1.0, 1.5])
    return rng.choice(np.concatenate([-sizes, sizes]), (draws, subjects))
