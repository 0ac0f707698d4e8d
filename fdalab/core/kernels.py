"""Kernel weights and local polynomial smoothers on an even or uneven grid.

A smoother is a matrix (target, location): ``curves @ matrix.T`` smooths each row of ``curves``.
Give an array of bandwidths and its axes come first, so one product tries them all. A bandwidth
is in the grid's units: the half-width of the window.
"""

from collections.abc import Iterator
from math import factorial

import numpy as np

from fdalab.core.arrays import Array

WINDOW = 128  # targets smoothed at once on a long grid


def epanechnikov(u: Array) -> Array:
    return 0.75 * np.maximum(1 - u * u, 0.0)


def scaled_offsets(grid: Array, bandwidth: float | Array, at: Array | None = None) -> Array:
    """``(s_m - s) / h`` as (..., target, location). The targets ``at`` default to the grid."""
    targets = grid if at is None else at
    return (grid - targets[:, None]) / np.asarray(bandwidth, dtype=float)[..., None, None]


def kernel_weights(grid: Array, bandwidth: float | Array, *, at: Array | None = None) -> Array:
    """``K_h(s_m - s) = K((s_m - s) / h) / h`` as (..., target, location), not normalised."""
    width = np.asarray(bandwidth, dtype=float)[..., None, None]
    return epanechnikov(scaled_offsets(grid, bandwidth, at)) / width


def local_polynomial(
    grid: Array,
    bandwidth: float | Array,
    *,
    degree: int = 1,
    derivative: int = 0,
    at: Array | None = None,
) -> Array:
    """The smoother (..., target, location) that estimates a curve, or one of its derivatives.

    ``degree`` is 0 for the local constant smoother and 1 for the local linear one. A window with
    too few points for the degree gets the highest degree that it supports, so a bandwidth below
    the grid step returns the data. A row is NaN where the window cannot give the derivative.
    """
    if not 0 <= derivative <= degree:
        raise ValueError(f"derivative {derivative} needs a degree of at least {derivative}")
    offsets = scaled_offsets(grid, bandwidth, at)
    weights = epanechnikov(offsets)
    weights[weights < 1e-12] = 0.0  # a point on the window's edge is outside, however it rounds
    points = (weights > 0).sum(axis=-1, keepdims=True)

    # Polynomials orthogonal under each row's weights make the fit a sum of projections, with no
    # solve. `taylor` follows their coefficients of 1, u, ..., u^derivative.
    polynomial = np.ones(offsets.shape)
    taylor = np.zeros((*offsets.shape[:-1], derivative + 1))
    taylor[..., 0] = 1.0
    matrix = np.zeros(offsets.shape)
    earlier: list[tuple[Array, Array, Array]] = []
    for order in range(degree + 1):
        for lower, lower_taylor, projector in earlier:
            overlap = np.vecdot(projector, polynomial)[..., None]
            polynomial, taylor = polynomial - overlap * lower, taylor - overlap * lower_taylor
        weighted = weights * polynomial
        norm = np.vecdot(weighted, polynomial)[..., None]
        projector = weighted / np.where(points > order, norm, np.inf)
        matrix += taylor[..., -1:] * projector
        if order < degree:
            earlier.append((polynomial, taylor, projector))
            polynomial, taylor = polynomial * offsets, taylor @ np.eye(derivative + 1, k=1)
    width = np.asarray(bandwidth, dtype=float)[..., None, None]
    return matrix * np.where(points > derivative, factorial(derivative) / width**derivative, np.nan)


def candidate_bandwidths(
    grid: Array, count: int = 8, *, steps: float = 1.5, share: float = 0.5
) -> Array:
    """Log-spaced bandwidths, from ``steps`` typical grid steps to ``share`` of the domain."""
    smallest = steps * float(np.median(np.diff(grid)))
    return np.geomspace(smallest, max(share * (grid[-1] - grid[0]), 2 * smallest), count)


def windows(grid: Array, bandwidth: float) -> Iterator[tuple[slice, slice]]:
    """Blocks of targets, each with the locations that a kernel on [-1, 1] reaches from it.

    Working through them keeps a long grid from ever needing a (location, location) matrix.
    """
    for start in range(0, len(grid), WINDOW):
        stop = min(start + WINDOW, len(grid))
        first, last = grid.searchsorted([grid[start] - bandwidth, grid[stop - 1] + bandwidth])
        yield slice(start, stop), slice(first, max(last, stop))


def smooth(curves: Array, grid: Array, bandwidth: float, degree: int = 1) -> tuple[Array, Array]:
    """Local polynomial smooths of curves (..., location), on a grid of any length.

    Also returns the smoother's diagonal (location,): the weight of each point in its own fit.
    """
    rows = curves.reshape(-1, len(grid))
    smoothed, leverage = np.empty(rows.shape), np.empty(len(grid))
    for targets, reach in windows(grid, bandwidth):
        matrix = local_polynomial(grid[reach], bandwidth, degree=degree, at=grid[targets])
        smoothed[:, targets] = rows[:, reach] @ matrix.T
        leverage[targets] = matrix.diagonal(targets.start - reach.start)
    return smoothed.reshape(curves.shape), leverage


def interpolate(curves: Array, grid: Array, at: Array) -> Array:
    """Join the points of curves (..., location) by straight lines, level beyond either end."""
    position = np.interp(at, grid, np.arange(len(grid)))
    left = np.minimum(position.astype(int), len(grid) - 2)
    return curves[..., left] + (position - left) * (curves[..., left + 1] - curves[..., left])


def bridge_gaps(curves: Array, observed: Array, grid: Array) -> Array:
    """Fill what is not ``observed`` of curves (row, location), as ``interpolate`` would."""
    if observed.all():
        return curves
    index, last = np.arange(len(grid)), len(grid) - 1
    before = np.maximum.accumulate(np.where(observed, index, -1), axis=1)
    after = np.minimum.accumulate(np.where(observed, index, last + 1)[:, ::-1], axis=1)[:, ::-1]
    before = np.where(before < 0, after, before).clip(max=last)
    after = np.where(after > last, before, after)
    known = np.where(observed, curves, 0.0)  # a curve with no value at all becomes zero
    low, high = (np.take_along_axis(known, side, axis=1) for side in (before, after))
    span = np.where(after > before, grid[after] - grid[before], np.inf)
    return low + (high - low) * (grid - grid[before]) / span
