"""What FAMM cannot fit, and a fit that has gone wrong."""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.basis_fit import Standardised
from fdalab.models.local_contributions import working_size

_MAX_GAP_WORK = 2e10  # the sum over subjects of their number of missing values, cubed


def check_size(arrays: Standardised, coefficients: int, basis_size: int, draws: int) -> None:
    """Refuse a fit that would take too long, or not fit in memory."""
    (rows, points), terms, q = arrays.y.shape, arrays.x.shape[1], arrays.structure.z.shape[2]
    gaps = arrays.structure.sums @ np.isnan(arrays.y).sum(axis=1)
    if (gaps**3).sum() > _MAX_GAP_WORK:
        raise InputError(
            f"The curves have {gaps.sum():,.0f} missing values, up to {gaps.max():,.0f} for one "
            f"subject. famm solves for each: {(gaps**3).sum():.1e} operations a step, past its "
            f"limit of {_MAX_GAP_WORK:.0e}. Trim the grid to the part observed, put the curves on "
            "fewer points with from_long(..., points=20), or use fui."
        )
    numbers = (
        8 * rows * points
        + working_size(arrays.design, draws)
        + 3 * (draws + coefficients) * terms * points
        + 6 * basis_size * arrays.structure.subjects * q * (q + terms)
        + (basis_size + 10) * coefficients**2
        + 3 * basis_size * coefficients * gaps.sum()
        + 16 * (gaps**2).sum()
    )
    check_memory(8 * numbers, f"famm on {rows:,} curves of {points:,} points")


def off_centre(functions: Array) -> bool:
    """Is the mean of the subjects' ``functions`` (subject, location) 4 standard errors from zero?

    Two bases together span more than either. If the mean curve is too sharp for its own, REML
    may draw it as a huge intercept that all the subjects' functions cancel.
    """
    return len(functions) * np.sum(functions.mean(axis=0) ** 2) > 16 * functions.var(axis=0).sum()
