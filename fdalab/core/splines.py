"""Penalised cubic splines along a grid, for many curves at once."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh

from fdalab.core.arrays import Array
from fdalab.core.bases import BSplines


class Smoother:
    """A linear smoother in a basis that makes both the fit and the penalty diagonal.

    Trying a penalty then only rescales each coefficient (Demmler and Reinsch). Curves are
    (..., location), and a penalty has the shape (...) or broadcasts to it. Only the ``used``
    locations are read.
    """

    def __init__(self, basis: Array, rough: Array, used: Array) -> None:
        """Over the used locations, basis'basis is diag(1 - rough); the penalty is diag(rough)."""
        self.basis, self.rough, self.used = basis, rough, used

    def __call__(self, curves: Array, penalty: Array | float) -> Array:
        return self.coefficients(curves, penalty) @ self.basis.T

    def coefficients(self, curves: Array, penalty: Array | float, *, twice: bool = False) -> Array:
        """``twice`` adds the smoothed residuals back, which removes most of the bias."""
        divisor = self._divisor(penalty)
        once = self._project(curves) / divisor
        return once * (2 - (1 - self.rough) / divisor) if twice else once

    def df(self, penalty: Array | float) -> Array:
        """Effective degrees of freedom: the trace of the smoother matrix."""
        return ((1 - self.rough) / self._divisor(penalty)).sum(axis=-1)

    def penalty_for(self, df: float) -> float:
        """The penalty that leaves ``df`` degrees of freedom, or comes closest."""
        trials = np.linspace(*self._limits()[::-1], 100)
        return float(np.exp(np.interp(df, self.df(np.exp(trials)), trials)))

    def choose(self, curves: Array, criterion: str, *, pooled: bool = False) -> Array:
        """Each curve's penalty by "gcv" or "reml"; ``pooled`` shares one along the first axis."""
        n, seen, free = self.used.sum(), 1 - self.rough, np.sum(self.rough == 0)
        if free == len(seen):
            return np.ones(curves.shape[pooled:-1])
        centred = curves - curves[..., self.used].mean(axis=-1, keepdims=True)
        squares = self._project(centred)[..., None, :] ** 2
        total = (centred[..., self.used] ** 2).sum(axis=-1)[..., None]
        if pooled:
            squares, total = squares.sum(axis=0), total.sum(axis=0)
        floor = 1e-13 * total + 1e-300

        def score(penalty: Array) -> Array:
            divisor = self._divisor(penalty)
            if criterion == "gcv":
                rss = total - (squares * (2 * divisor - seen) / divisor**2).sum(axis=-1)
                left = n - (seen / divisor).sum(axis=-1)
                return np.where(left > 0.5, np.maximum(rss, floor), np.inf) / left**2
            rss = np.maximum(total - (squares / divisor).sum(axis=-1), floor)
            prior = (len(seen) - free) * np.log(penalty)
            return (n - free) * np.log(rss) + np.log(divisor).sum(axis=-1) - prior

        # A wide scan of the log penalty, then two finer ones about the best so far.
        low, high = self._limits()
        best, reach = np.full(total.shape, (low + high) / 2), (high - low) / 2
        for count in (41, 11, 11):
            trials = np.clip(best + np.linspace(-reach, reach, count), low, high)
            best = np.take_along_axis(trials, score(np.exp(trials)).argmin(-1)[..., None], axis=-1)
            reach = 2 * reach / (count - 1)
        return np.exp(best[..., 0])

    def _limits(self) -> tuple[float, float]:
        """Log penalties from next to none, to one that leaves only the unpenalised part."""
        return np.log(1e-4), np.log(1e4 / self.rough[self.rough > 0].min(initial=1.0))

    def _project(self, curves: Array) -> Array:
        if self.used.all():
            return curves @ self.basis
        return curves[..., self.used] @ self.basis[self.used]

    def _divisor(self, penalty: Array | float) -> Array:
        return 1 + (np.asarray(penalty)[..., None] - 1) * self.rough


def spline_smoother(
    grid: Array, knots: int, *, used: Array | None = None, period: float | None = None
) -> Smoother:
    """Least squares plus a penalty on the integrated squared curvature.

    The ``knots``, both ends included, sit at quantiles of the grid, so an uneven grid gets them
    where its points are. Locations that are not ``used`` are filled in. ``period`` joins the ends.
    """
    used = np.ones(len(grid), dtype=bool) if used is None else used
    return _spline_smoother(tuple(grid.tolist()), knots, tuple(used.tolist()), period)


@lru_cache(maxsize=16)  # The terms of a fit share a smoother, and so do the fits of a simulation.
def _spline_smoother(
    positions: tuple[float, ...], knots: int, flags: tuple[bool, ...], period: float | None
) -> Smoother:
    grid, used = np.array(positions), np.array(flags)
    points = (grid - grid[0]) / (period or grid[-1] - grid[0])
    breaks = np.quantile(np.union1d(points, [0.0, 1.0]), np.linspace(0, 1, knots))
    splines = BSplines(breaks, periodic=bool(period))
    basis, roughness = splines(points), splines.gram(2)
    gram = basis[used].T @ basis[used]
    roughness *= np.median(np.diag(gram)[np.diag(gram) > 0]) / np.median(np.diag(roughness))
    # The sum is positive definite even where a gap leaves a basis function without data.
    rough, rotation = eigh(roughness, gram + roughness)
    rough = np.clip(rough, 1e-18, 1.0)
    rough[: 1 if period else 2] = 0.0  # constants, and lines, cost nothing
    return Smoother(basis @ rotation, rough, used)


def no_smoother(used: Array) -> Smoother:
    """Leaves the used locations as they are, and makes the others zero."""
    return Smoother(np.eye(len(used))[:, used], np.zeros(used.sum()), used)


def in_pieces(smoothers: Sequence[Smoother], domains: Sequence[Array]) -> Smoother:
    """Smooth each of the ``domains`` (location,) by itself, so that the curve may jump between."""
    pairs = zip(smoothers, domains, strict=True)
    basis = np.hstack([smoother.basis * domain[:, None] for smoother, domain in pairs])
    used = np.any([smoother.used for smoother in smoothers], axis=0)
    return Smoother(basis, np.concatenate([smoother.rough for smoother in smoothers]), used)
