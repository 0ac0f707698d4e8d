"""Penalised cubic splines along a grid, for many curves at once."""

import numpy as np
from scipy.linalg import eigh

from fdalab.core.arrays import Array
from fdalab.core.bases import BSplines


class SplineSmoother:
    """Minimises the sum of squares plus ``penalty`` times the integrated squared curvature.

    The ``knots``, both ends included, sit at quantiles of the grid, so an uneven grid gets them
    where its points are. Only the ``used`` locations are read, and the others are filled in.
    A ``period`` joins the curve's ends.

    The basis is rotated so that fit and penalty are both diagonal (Demmler and Reinsch). Trying
    a penalty then only rescales each coefficient. Curves are (..., location), and a penalty has
    the shape (...) or broadcasts to it.
    """

    def __init__(
        self, grid: Array, knots: int, *, used: Array | None = None, period: float | None = None
    ) -> None:
        self.used = np.ones(len(grid), dtype=bool) if used is None else used
        points = (grid - grid[0]) / (period or grid[-1] - grid[0])
        ends = np.union1d(points, [0.0, 1.0])
        splines = BSplines(np.quantile(ends, np.linspace(0, 1, knots)), periodic=bool(period))
        basis, roughness = splines(points), splines.gram(2)
        gram = basis[self.used].T @ basis[self.used]
        roughness *= np.median(np.diag(gram)[np.diag(gram) > 0]) / np.median(np.diag(roughness))
        # The sum is positive definite even where a gap leaves a basis function without data.
        rough, rotation = eigh(roughness, gram + roughness)
        self.free = 1 if period else 2  # constants, and lines, cost nothing
        self.rough = np.where(np.arange(len(rough)) < self.free, 0.0, np.clip(rough, 1e-18, 1.0))
        self.basis = basis @ rotation

    def __call__(self, curves: Array, penalty: Array | float) -> Array:
        return (self._project(curves) / self._divisor(penalty)) @ self.basis.T

    def df(self, penalty: Array | float) -> Array:
        """Effective degrees of freedom: the trace of the smoother matrix."""
        return ((1 - self.rough) / self._divisor(penalty)).sum(axis=-1)

    def choose(self, curves: Array, criterion: str) -> Array:
        """The penalty of each curve by "gcv" or "reml": a wide scan, then two finer ones."""
        n, seen = self.used.sum(), 1 - self.rough
        centred = curves - curves[..., self.used].mean(axis=-1, keepdims=True)
        squares = self._project(centred)[..., None, :] ** 2
        total = (centred[..., self.used] ** 2).sum(axis=-1)[..., None]
        floor = 1e-13 * total + 1e-300

        def score(penalty: Array) -> Array:
            divisor = self._divisor(penalty)
            if criterion == "gcv":
                rss = total - (squares * (2 * divisor - seen) / divisor**2).sum(axis=-1)
                left = n - self.df(penalty)
                return np.where(left > 0.5, np.maximum(rss, floor) / left**2, np.inf)
            rss = np.maximum(total - (squares / divisor).sum(axis=-1), floor)
            prior = (len(seen) - self.free) * np.log(penalty)
            return (n - self.free) * np.log(rss) + np.log(divisor).sum(axis=-1) - prior

        low, high = np.log(1e-4), np.log(1e4 / self.rough[self.free])
        best, reach = np.full((*curves.shape[:-1], 1), (low + high) / 2), (high - low) / 2
        for count in (41, 11, 11):
            trials = np.clip(best + np.linspace(-reach, reach, count), low, high)
            best = np.take_along_axis(trials, score(np.exp(trials)).argmin(-1)[..., None], axis=-1)
            reach = 2 * reach / (count - 1)
        return np.exp(best[..., 0])

    def _project(self, curves: Array) -> Array:
        return curves[..., self.used] @ self.basis[self.used]

    def _divisor(self, penalty: Array | float) -> Array:
        return 1 + (np.asarray(penalty)[..., None] - 1) * self.rough
