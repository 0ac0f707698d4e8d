"""Curves that each have positions of their own, put on one grid.

A dense curve is interpolated. A sparse one is binned, because straight lines between a few noisy
values would invent most of it. Either way, no curve gets a value outside what was observed.
"""

from typing import Any

import numpy as np

from fdalab.core.arrays import Array
from fdalab.data.arguments import check_count, show
from fdalab.data.limits import MAX_POINTS
from fdalab.errors import InputError

METHODS = ("auto", "interpolate", "bin")
DENSE = 15  # the fewest values with which a curve is interpolated
_HOLE = 10  # a step this many times a curve's median step is a break in the recording


def common_grid(points: Any, places: Array) -> Array:
    """The positions given as ``points``, or that many even ones over the range of ``places``."""
    if np.ndim(points):
        grid = np.asarray(points)
        is_numeric = grid.ndim == 1 and len(grid) > 1 and grid.dtype.kind in "iuf"
        if not (is_numeric and np.isfinite(grid).all() and (grid[1:] > grid[:-1]).all()):
            raise InputError("points must be a count, or at least two increasing positions.")
        return grid.astype(float)
    if check_count("points", points, 2) > MAX_POINTS:
        raise InputError(f"points can be at most {MAX_POINTS:,}, not {points:,}.")
    low, high = places.min(), places.max()
    if low == high:
        raise InputError(f"Every position is {show(low)}, so there is no curve. Check position=.")
    grid, step = np.linspace(low, high, points, retstep=True)
    grid[1:-1] = grid[1:-1].round(6 - int(np.floor(np.log10(step))))  # for short column names
    return grid


def regrid(curve: Array, places: Array, values: Array, grid: Array, how: str) -> tuple[Array, str]:
    """The values (curve, point) on ``grid``, and a sentence that says how they got there."""
    order = np.lexsort([places, curve])
    rows_of_curves = np.split(order, np.flatnonzero(np.diff(curve[order])) + 1)
    seen = ~np.isnan(values)
    counts = np.bincount(curve, seen)
    dense = counts >= {"auto": DENSE, "interpolate": 1, "bin": np.inf}[how]
    wide = np.full((len(counts), len(grid)), np.nan)
    for k in np.flatnonzero(counts):
        rows = rows_of_curves[k]
        wide[k] = (_interpolate if dense[k] else _bin)(places[rows], values[rows], grid)
    if np.isin(values[seen], (0, 1)).all():
        # A binary curve stays binary. Rounding picks the nearer value, or the commoner one in a
        # bin; a tie takes the curve's nearest value, so that neither outcome is favoured.
        for k, point in np.argwhere(wide == 0.5):
            rows = rows_of_curves[k][seen[rows_of_curves[k]]]
            wide[k, point] = values[rows[np.abs(places[rows] - grid[point]).argmin()]]
        wide = wide.round()

    done = []
    if interpolated := dense.sum():
        done.append(f"interpolated {interpolated:,} curves, each within its own range")
    if binned := (~dense & (counts > 0)).sum():
        done.append(f"binned {binned:,} curves, each value at its nearest point")
    return wide, ", and ".join(done) or "found no value"


def _interpolate(places: Array, values: Array, grid: Array) -> Array:
    """Straight lines between neighbours, except across a missing value or a break."""
    result = np.interp(grid, places, values, left=np.nan, right=np.nan)
    steps = np.diff(places)
    if len(steps):
        longest = max(_HOLE * np.median(steps), np.diff(grid).max())
        for k in np.flatnonzero(steps > longest):
            result[(places[k] < grid) & (grid < places[k + 1])] = np.nan
    return result


def _bin(places: Array, values: Array, grid: Array) -> Array:
    """The mean of the values nearest to each point. An end bin reaches half a step outwards."""
    padded = np.pad(grid, 1, mode="reflect", reflect_type="odd")
    edges, seen = (padded[:-1] + padded[1:]) / 2, ~np.isnan(values)
    bins = np.searchsorted(edges, places[seen])  # the first and the last lie off the grid
    totals, counts = (np.bincount(bins, w, len(padded))[1:-1] for w in (values[seen], None))
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)
