"""What a formula and a table become: the arrays that every model starts from."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array


@dataclass(frozen=True)
class Column:
    """One model column: a number (row,) or a curve (row, point) with its grid."""

    name: str
    values: Array
    grid: Array | None = None

    @property
    def is_curve(self) -> bool:
        return self.grid is not None


@dataclass(frozen=True)
class RandomTerm:
    """One ``(columns | group)``. ``(1 | id/session)`` gives two, for id and for id:session."""

    group: str
    codes: Array  # (row,) positions in labels; -1 for a group that the fit never saw
    labels: pd.Index  # sorted, so that the order of the rows does not matter
    columns: tuple[Column, ...]
    correlated: bool  # False for ``||``


@dataclass(frozen=True)
class Design:
    """The rows that a model uses, in the order of the user's table."""

    formula: str
    response: Column  # NaN where a value is missing
    fixed: tuple[Column, ...]
    random: tuple[RandomTerm, ...]  # outermost group first; all are nested in the first
    rows: pd.Index  # the table's own labels of the rows kept
    left_out: dict[str, int] = field(default_factory=dict)  # reason -> number of rows

    @property
    def subject(self) -> Array:
        """The independent unit of each row: the outermost group, or else the row itself."""
        return self.random[0].codes if self.random else np.arange(len(self.rows))


def stack(columns: tuple[Column, ...]) -> Array:
    """The matrix (row, column) of columns that are all numbers."""
    return np.column_stack([column.values for column in columns])
