"""The restricted likelihood ratio of Ma et al. (2018) for many data sets at once.

The model has one free random slope, and k random slopes that share a variance. After the rotation
of section 4.1 a subject's covariance is diagonal plus rank one, so the likelihood needs no solve
for any subject. ``ScoreModel`` reaches the same statistic for any model, at many times the cost.
"""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.optimise import Minimum, minimise
from fdalab.models.sofr_fpca.rlrt import rotate

WIDTH = 1e-3  # of the central differences
STENCIL = np.array([-WIDTH, 0.0, WIDTH])
TOLERANCE = 1e-7


@dataclass(frozen=True)
class Rotated:
    """Equation (9) as cross-products. The columns are the fixed regressors, then the response."""

    total: Array  # (batch, column, column) over all rows
    free: Array  # (batch, column, subject) with the free slope's regressor
    tied: Array  # (batch, column, k, subject) with the rotated regressors
    lengths: Array  # (batch, k, subject): the paper's d
    free_column: int
    df: int  # rows less fixed regressors

    @classmethod
    def of(cls, products: Array, rows: int, free: int, tied: slice) -> "Rotated":
        """From ``products`` (batch, subject, column, column), and the random slopes' columns."""
        lengths, turned = rotate(products[..., tied, tied], products[..., tied, :])
        return cls(
            products.sum(axis=1),
            np.ascontiguousarray(products[:, :, free].mT),
            np.ascontiguousarray(turned.transpose(0, 3, 2, 1)),
            np.ascontiguousarray(lengths.mT),
            free,
            rows - products.shape[-1] + 1,
        )

    def criterion(self, which: Array, free: Array, tied: Array | None) -> Array:
        """The REML criterion (batch, t, f), up to a constant, on a grid of variance ratios.

        ``free`` is (batch, f) and ``tied`` is (batch, t), or None under the null hypothesis.
        """
        total, along = self.total[which, None], self.free[which, None]
        log_det = np.zeros((len(which), 1))
        if tied is not None:  # the diagonal part
            turned, ratio = self.tied[which], tied[..., None, None]
            inflation = 1 + ratio * self.lengths[which, None]
            weighted = (ratio / inflation)[:, :, None] * turned[:, None]
            flat = turned.reshape(*turned.shape[:2], -1)
            total = total - weighted.reshape(*weighted.shape[:3], -1) @ flat.mT[:, None]
            along = along - np.einsum("btcki,bki->btci", weighted, turned[:, self.free_column])
            log_det = np.log(inflation).sum(axis=(2, 3))

        ratio = free[:, None, :, None]  # the part of rank one
        inflation = 1 + ratio * along[:, :, None, self.free_column]
        along = along[:, :, None]
        total = total[:, :, None] - ((ratio / inflation)[..., None, :] * along) @ along.mT
        pivots = 2 * np.log(np.einsum("...ii->...i", np.linalg.cholesky(total)))
        log_det = log_det[..., None] + np.log(inflation).sum(axis=-1)
        return log_det + pivots[..., :-1].sum(axis=-1) + self.df * pivots[..., -1]


def likelihood_ratio(model: Rotated) -> tuple[Array, Array]:
    """The statistics (batch,) for a tied variance of zero, and flags of convergence."""
    everyone = np.arange(len(model.total))

    # 1. The null model. A parameter is the square root of a ratio, in its own unit.
    def without(point: Array, which: Array) -> tuple[Array, Array, Array]:
        value = model.criterion(which, (point + STENCIL) ** 2, None)[:, 0]
        slope, bend = _differences(value)
        return value[:, 1], slope[:, None], bend[:, None, None]

    null = minimise(without, np.ones((len(everyone), 1)), tolerance=TOLERANCE)
    statistic, converged = np.zeros(len(everyone)), null.converged.copy()

    # 2. The statistic is zero unless the criterion falls as the tied variance leaves zero.
    unit = (model.lengths**2).sum(axis=(1, 2)) ** -0.5
    nudged = model.criterion(everyone, null.parameters**2, WIDTH**2 * unit[:, None])[:, 0, 0]
    descent = (null.value - nudged) / WIDTH**2
    rest = np.flatnonzero(descent > 0)
    if rest.size:
        full = _alternative(model, rest, null.parameters[rest, 0], descent[rest], unit[rest])
        statistic[rest] = np.maximum(null.value[rest] - full.value, 0.0)
        converged[rest] &= full.converged
    return statistic, converged


def _alternative(model: Rotated, rest: Array, free: Array, descent: Array, unit: Array) -> Minimum:
    """Fit both variances for the data sets ``rest``, from one scoring step off the null fit."""

    def within(point: Array, which: Array) -> tuple[Array, Array, Array]:
        squares = (point[:, :, None] + STENCIL) ** 2
        value = model.criterion(rest[which], squares[:, 0], squares[:, 1] * unit[which, None])
        by_free, bend_free = _differences(value)
        by_tied, bend_tied = _differences(value[:, :, 1])
        across = _differences(by_free)[0]
        hessian = np.array([[bend_free[:, 1], across], [across, bend_tied]]).transpose(2, 0, 1)
        return value[:, 1, 1], np.column_stack([by_free[:, 1], by_tied]), hessian

    return minimise(within, np.column_stack([free, np.sqrt(descent)]), tolerance=TOLERANCE)


def _differences(value: Array) -> tuple[Array, Array]:
    """First and second derivatives from values on ``STENCIL``, along the last axis."""
    low, middle, high = np.moveaxis(value, -1, 0)
    return (high - low) / (2 * WIDTH), (high - 2 * middle + low) / WIDTH**2
