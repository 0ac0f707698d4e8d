"""What a formula and a table become: the arrays that every model starts from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.errors import InputError

Data: TypeAlias = Any  # one row a curve: a mapping, or a table of pandas or another library
Grid: TypeAlias = Any  # positions, or a mapping from curve names to positions, or None

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Needs:
    """What a model can fit. Anything else is refused before the model sees it."""

    method: str = "this model"
    response: Literal["curve", "number", "any"] = "any"
    curves: Literal["no", "optional", "required"] = "optional"  # on the right of the formula
    random: Literal["optional", "required"] = "optional"
    nesting: bool = True  # False: at most one RandomTerm
    offset: bool = False
    crossed: bool = False  # True: groups need not be nested, as with subjects and items
    min_points: int = 4


@dataclass(frozen=True)
class Column:
    """One model column: a number (row,) or a curve (row, point) with its grid."""

    name: str
    values: Array
    grid: Array | None = None
    term: str = ""  # the formula's term: "sex" for the column "sex[female]"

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
    family: str = "gaussian"
    # Both broadcast against the response: (row, 1) or (row, point) beside a curve, else (row,).
    offset: Array | None = None
    trials: Array | None = None  # binomial; the response counts the successes among them
    # The variables on the right, groups aside, before any transform: arrays, or Categoricals.
    covariates: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    notes: tuple[str, ...] = ()  # doubts about the data, for the summary of any fit
    rebuild: Callable[[Data], "Design"] | None = field(default=None, repr=False, compare=False)

    @property
    def subject(self) -> Array:
        """The independent unit of each row: the outermost group, or else the row itself."""
        return self.random[0].codes if self.random else np.arange(len(self.rows))

    def for_new(self, data: Data) -> "Design":
        """The same columns for other rows, with the fit's factor levels and transforms.

        The response is all NaN and there are no trials. A new or absent group has the code -1.
        Rows with a missing covariate are left out, as in the fit.
        """
        if self.rebuild is None:
            raise InputError("This design was not built from a table, so it cannot read new data.")
        return self.rebuild(data)


def stack(columns: tuple[Column, ...]) -> Array:
    """The matrix (row, column) of columns that are all numbers."""
    return np.column_stack([column.values for column in columns])
