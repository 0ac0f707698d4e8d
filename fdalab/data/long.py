"""``fdalab.from_long``: one row a curve and position, to one row a curve."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data import regrid
from fdalab.data.arguments import check_choice, listing, show
from fdalab.data.design import Data
from fdalab.data.foreign import as_column, as_table
from fdalab.data.limits import check_size
from fdalab.data.table import Source, Table, where
from fdalab.data.times import UNITS, times_as_numbers
from fdalab.errors import InputError


def from_long(
    data: Data,
    values: str | Sequence[str],
    *,
    position: str,
    by: str | Sequence[str],
    points: int | Sequence[float] | None = None,
    method: str = "auto",
    unit: str | None = None,
) -> pd.DataFrame:
    """Turn each column of ``values`` into a curve variable, with columns ``name_<position>``.

    The columns in ``by`` together identify a curve. Other columns are kept if they have one value
    a curve. Curves keep the order in which they first appear; a position that one lacks is NaN.

    points: where curves have positions of their own, the size of an even common grid, or that grid.
    method: how a curve gets onto it: ``"interpolate"`` within its own range, or ``"bin"`` each
        value at its nearest point. ``"auto"`` interpolates the curves that have at least 15 values.
    unit: for positions that are times, such as ``"minutes"``. By default clock times become hours,
        durations seconds, and dates days.

    ``attrs["note"]`` says what was done. So does a warning, unless you chose it yourself.

    Examples
    --------
    >>> long = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 2, 0.5, 2], "y": [1, 5, 2, 8]})
    >>> from_long(long, "y", position="t", by="id", points=3, method="interpolate")
       id  y_0  y_1  y_2
    0   1  1.0  3.0  5.0
    1   2  NaN  4.0  8.0
    """
    check_choice("method", method, regrid.METHODS)
    if method != "auto" and points is None:
        raise InputError(f"method={method!r} needs a common grid. Give its size, as in points=50.")
    if unit is not None:
        check_choice("unit", unit, UNITS)
    data = _frame(data)
    table = Table(data)
    keys, measured = _sources(table, by, "by"), _sources(table, values, "values")
    (along,) = _sources(table, [position], "position")
    curve = curve_codes(table, by)
    count, notes, raw = curve.max() + 1, [], data.iloc[:, along.columns[0]]

    if times := times_as_numbers(raw, curve, unit):
        notes.append(_note(f"{along.name!r} was read as {times[1]}", None if unit else "unit"))
    elif unit is not None:
        raise InputError(f"{along.name!r} holds no clock times, durations or dates. Drop unit=.")
    places = times[0] if times else table.numbers(along)
    _refuse_missing(table, along, np.isnan(places))
    grid, point = _merge_rounding(places)
    if (twice := pd.Series(curve * len(grid) + point).duplicated().to_numpy()).any():
        row = twice.argmax()
        label = ", ".join(f"{k.name} {show(data.iloc[row, k.columns[0]])}" for k in keys)
        raise InputError(
            f"The curve of {label} has a second value at {along.name} {show(raw.iloc[row])}, in "
            f"{where(data.index, row)}. Add what tells them apart to by=, such as the visit."
        )
    if points is not None:
        places, grid = grid[point], regrid.common_grid(points, grid)

    parts = [_covariates(data, curve, [along, *measured])]
    for source in measured:
        check_size(source.name, count, len(grid), "Give a smaller common grid, as in points=100.")
        if points is None:
            wide = np.full((count, len(grid)), np.nan)
            wide[curve, point] = table.numbers(source)
        else:
            wide, done = regrid.regrid(curve, places, table.numbers(source), grid, method)
            text = f"To put {source.name!r} on {len(grid)} points, from_long {done}"
            notes.append(_note(text, "method" if method == "auto" else None))
        names = [f"{source.name}_{np.format_float_positional(s + 0.0, trim='-')}" for s in grid]
        parts.append(pd.DataFrame(wide, columns=names, copy=False))
    result = pd.concat(parts, axis=1).reset_index(drop=True)
    if notes:
        result.attrs["note"] = " ".join(notes)
    return result


def curve_codes(table: Table, by: str | Sequence[str]) -> Array:
    """The curve of each row of a long table, numbered from 0 in order of appearance."""
    codes = []
    for key in _sources(table, by, "by"):
        codes.append(table.labels(key).codes)
        _refuse_missing(table, key, codes[-1] < 0)
    return pd.MultiIndex.from_arrays(codes).factorize()[0]


def _frame(data: Data) -> pd.DataFrame:
    table = as_table(data)
    if not isinstance(table, pd.DataFrame):
        columns = {name: as_column(column) for name, column in table.items()}
        if len(shapes := set(map(np.shape, columns.values()))) != 1 or len(shapes.pop()) != 1:
            raise InputError("A long table needs columns of one length, with one value a row.")
        table = pd.DataFrame({name: pd.Series(c).array for name, c in columns.items()})
    if table.empty:
        raise InputError("The long table has no rows. Give one row a curve and position.")
    return table


def _note(text: str, option: str | None) -> str:
    """Warn of a choice that was made for the user, and name the ``option`` that makes it."""
    if option:
        warnings.warn(f"{text}. To choose for yourself, pass {option}=.", stacklevel=3)
    return f"{text}."


def _refuse_missing(table: Table, source: Source, missing: Array) -> None:
    if missing.any():
        raise InputError(
            f"{source.name!r} is missing in {where(table.rows, missing.argmax())}, so that value "
            "has no place on a curve. Fill it in, or drop the row."
        )


def _covariates(data: pd.DataFrame, curve: Array, used: list[Source]) -> pd.DataFrame:
    """The other columns that have one value a curve."""
    taken = {source.columns[0] for source in used}
    others = data.iloc[:, [k for k in range(data.shape[1]) if k not in taken]].groupby(curve)
    varies = (others.nunique() > 1).mean()
    if len(nearly := varies.index[(varies > 0) & (varies < 0.5)]):
        warnings.warn(
            f"Left out {listing(nearly)}: a few curves have more than one value. Correct those.",
            stacklevel=3,
        )
    return others.first().loc[:, (varies == 0).to_numpy()]


def _merge_rounding(places: Array) -> tuple[Array, Array]:
    """The grid and each place's point on it. 0.3 and 0.1 + 0.2 are one point, spelt 0.3."""
    values, which = np.unique(places, return_inverse=True)
    starts = np.diff(values, prepend=-np.inf) > 1e-9 * np.ptp(values)
    groups = np.split(values, np.flatnonzero(starts)[1:])
    grid = [own[0] if len(own) == 1 else _roundest(own[0], own[-1]) for own in groups]
    return np.array(grid), (starts.cumsum() - 1)[which]


def _roundest(low: float, high: float) -> float:
    middle = float(low + high) / 2
    near = (round(middle, digits) for digits in range(-15, 330))
    return next(value for value in near if abs(value - middle) <= 2 * (high - low))


def _sources(table: Table, names: str | Sequence[str], option: str) -> list[Source]:
    listed = names if pd.api.types.is_list_like(names) else [names]
    sources = [table.require(str(name)) for name in listed]
    if not sources or any(source.points is not None for source in sources):
        raise InputError(
            f"{option} must name single columns of the long table, "
            f"not {listing(source.name for source in sources) or 'nothing'}."
        )
    return sources
