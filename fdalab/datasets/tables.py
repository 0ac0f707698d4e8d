"""What the loaders share: R's data files in, and a table with curve variables out."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.files.formats import r_objects
from fdalab.data.files.sheets import unpacked

DAYS_A_YEAR = 365.25


def read_r_table(path: Path) -> dict[str, Any]:
    """The columns of the one data frame in an .rda file. A column may be a matrix."""
    (table,) = r_objects(unpacked(path)).values()
    return {str(name): column for name, column in table.items()}


def floats(column: Any) -> Array:
    """An R vector or matrix as floats, with NaN for NA."""
    values = np.ma.filled(np.ma.asarray(column).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)  # R's own NA is a signalling NaN


def sex(is_female: Any) -> pd.Categorical:
    """Male comes first, so that it is the reference level."""
    return pd.Categorical.from_codes(np.asarray(is_female, dtype=int), ["male", "female"])


def curve(
    name: str, values: Array, positions: Iterable[float] | None = None, digits: int = 6
) -> pd.DataFrame:
    """The columns ``name_<position>`` of a curve variable (row, point)."""
    positions = range(1, values.shape[1] + 1) if positions is None else positions
    return pd.DataFrame(values, columns=[f"{name}_{s:.{digits}g}" for s in positions])


def table(covariates: dict[str, Any], *curves: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(covariates), *curves], axis=1)
