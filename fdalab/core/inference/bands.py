"""Pointwise bands, joint bands and p-values, from draws of an estimate's error.

Each method supplies its draws: random multiples of the subjects' contributions, bootstrap
refits, Gaussian curves with a known covariance, or a posterior sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from fdalab.core.arrays import Array


@dataclass(frozen=True)
class Band:
    """What is needed to draw one function's bands at any level."""

    centre: Array  # (location,)
    se: Array  # (location,)
    maxima: Array  # (draw,) of the largest |error| / scale along the grid
    scale: Array | None = None  # (location,) shape of the joint band; None means the se
    df: float | Array = np.inf  # of the t distribution behind the pointwise band

    def pointwise(self, level: float) -> tuple[Array, Array]:
        half = stdtrit(self.df, (1 + level) / 2) * self.se
        return self.centre - half, self.centre + half

    def joint(self, level: float) -> tuple[Array, Array]:
        half = np.quantile(self.maxima, level) * (self.se if self.scale is None else self.scale)
        return self.centre - half, self.centre + half


def ratio(a: Array, b: Array) -> Array:
    """``a / b``, and zero where ``b`` is zero or missing: such a location carries no evidence."""
    return np.divide(a, b, out=np.zeros(np.broadcast_shapes(a.shape, b.shape)), where=b > 0)


def band_from_draws(
    centre: Array, errors: Array, se: Array | None = None, *, constant_width: bool = False
) -> Band:
    """Bands from draws (draw, location) of the error; ``se`` defaults to their root mean square."""
    if se is None:
        se = np.sqrt(np.mean(errors**2, axis=0))
    scale = np.ones_like(se) if constant_width else se
    return Band(centre, se, np.abs(ratio(errors, scale)).max(axis=1), scale)


def multiplier_draws(contributions: Array, draws: int, rng: np.random.Generator) -> Array:
    """Sums of ``contributions`` (subject, ...) with standard normal weights, as (draw, ...).

    They are Gaussian with covariance ``contributions.T @ contributions``, so the rows may
    equally be those of any square root of a covariance.
    """
    return np.tensordot(rng.standard_normal((draws, len(contributions))), contributions, axes=1)


def covariance_root(covariance: Array) -> Array:
    """Rows (component, k) whose cross-product is ``covariance``, less negative eigenvalues."""
    values, vectors = np.linalg.eigh(covariance)
    # A symmetric root does not depend on the arbitrary signs of the eigenvectors.
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT


def scaled_root(covariance: Array) -> Array:
    """``covariance_root`` of matrices (..., k, k), unharmed by very different units."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))[..., None, :]
    unit = np.where(sd > 0, sd, 1.0)
    return covariance_root(covariance / unit / unit.mT) * sd


def p_value(statistic: float, null_draws: Array) -> float:
    """The Monte Carlo p-value, counting the observed statistic as one of the draws."""
    return float((1 + np.sum(null_draws >= statistic)) / (1 + len(null_draws)))


def runs(flags: Array) -> Array:
    """The first and last index (run, 2) of each stretch of true ``flags``."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2) - [0, 1]
