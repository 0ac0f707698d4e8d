"""Where a set of curves says anything about how curves differ.

It says nothing where every value is missing, or where all the curves have the same value. There,
no principal component and no slope function can be estimated.
"""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.grid import quadrature_weights, varies
from fdalab.core.inference.bands import runs
from fdalab.errors import InputError

FEWEST_POSITIONS = 3


@dataclass(frozen=True)
class CurveSupport:
    """The arrays have one entry for each position of the grid."""

    grid: Array
    estimated: Array  # flags: the curves differ here, or this is a short gap that is bridged
    constant: Array  # the value that all the curves have where nothing is estimated, or NaN
    bridged: Array  # flags

    @property
    def weights(self) -> Array:
        """Those of the whole grid's trapezoid rule, at the estimated positions."""
        return quadrature_weights(self.grid)[self.estimated]

    def widen(self, values: Array, elsewhere: Array | float) -> Array:
        """Put ``values`` (estimated position, ...) on the whole grid."""
        whole = np.empty((len(self.grid), *values.shape[1:]))
        whole.T[...], whole[self.estimated] = elsewhere, values
        return whole

    def notes(self) -> list[str]:
        """A sentence on each kind of position that had nothing to give."""
        empty = ~self.estimated & np.isnan(self.constant)
        kinds = [
            (empty, "have no values", "nothing is estimated there"),
            (~self.estimated & ~empty, "are constant", "no variation or slope is estimated there"),
            (self.bridged, "have no values", "the estimates are smoothed across these short gaps"),
        ]
        return [
            f"{flags.sum()} of {len(flags)} positions {what}, the first at "
            f"{self.grid[flags][0]:g}; {outcome}."
            for flags, what, outcome in kinds
            if flags.any()
        ]


def curve_support(curves: Array, grid: Array, spacing: float, name: str) -> CurveSupport:
    """Of ``curves`` (row, position). Inner gaps below the knots' ``spacing`` are bridged."""
    count = (~np.isnan(curves)).sum(axis=0)
    estimated = varies(curves) | (count == 1) | (count == 2)  # so few may agree by chance
    for first, last in runs(~estimated):
        if first > 0 and last < len(grid) - 1 and grid[last] - grid[first] < spacing:
            # So may the values of a minority of the curves.
            estimated[first : last + 1] = count[first : last + 1] <= len(curves) / 2
    if estimated.sum() < FEWEST_POSITIONS:
        raise InputError(
            f"The curves of {name!r} are the same at all but {estimated.sum()} positions, so they "
            "have no shapes to compare. Use the values at those positions as plain numbers."
            if estimated.any()
            else f"All the curves of {name!r} are the same, so they have no components or slope."
        )
    constant = np.where(estimated, np.nan, np.fmax.reduce(curves, axis=0))
    return CurveSupport(grid, estimated, constant, estimated & (count == 0))
