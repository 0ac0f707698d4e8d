"""``fdalab.from_long``: one row a curve and position, to one row a curve."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing, show
from fdalab.data.limits import check_size
from fdalab.data.table import Source, Table, where
from fdalab.errors import InputError


def from_long(
    data: pd.DataFrame, values: str | Sequence[str], *, position: str, by: str | Sequence[str]
) -> pd.DataFrame:
    """Turn each column of ``values`` into a curve variable, with columns ``name_<position>``.

    The columns in ``by`` together identify a curve. Other columns are kept if they have one value
    a curve. Curves keep the order in which they first appear; a position that one lacks is NaN.
    """
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"from_long takes a DataFrame, not a {type(data).__name__}.")
    table = Table(data)
    keys, measured = _sources(table, by, "by"), _sources(table, values, "values")
    (along,) = _sources(table, [position], "position")
    places = table.numbers(along)
    codes = [table.labels(key).codes for key in keys]
    gaps = [np.isnan(places), *(code < 0 for code in codes)]
    for source, gap in zip([along, *keys], gaps, strict=True):
        if gap.any():
            raise InputError(
                f"{source.name!r} is missing in {where(data.index, gap.argmax())}, so that value "
                "has no place on a curve. Fill it in, or drop the row."
            )

    curve, curves = pd.MultiIndex.from_arrays(codes).factorize()
    grid, point = _merge_rounding(places)
    if (twice := pd.Series(curve * len(grid) + point).duplicated().to_numpy()).any():
        row = twice.argmax()
        label = ", ".join(f"{k.name} {show(data.iloc[row, k.columns[0]])}" for k in keys)
        raise InputError(
            f"The curve of {label} has a second value at {along.name} {show(places[row])}, in "
            f"{where(data.index, row)}. Add what tells them apart to by=, such as the visit."
        )

    used = {source.columns[0] for source in [along, *measured]}
    others = data.iloc[:, [k for k in range(data.shape[1]) if k not in used]].groupby(curve)
    varies = (others.nunique() > 1).mean()
    if len(nearly := varies.index[(varies > 0) & (varies < 0.5)]):
        warnings.warn(
            f"Left out {listing(nearly)}: a few curves have more than one value. Correct those.",
            stacklevel=2,
        )
    parts = [others.first().loc[:, (varies == 0).to_numpy()]]
    for source in measured:
        check_size(source.name, len(curves), len(grid))
        wide = np.full((len(curves), len(grid)), np.nan)
        wide[curve, point] = table.numbers(source)
        names = [f"{source.name}_{np.format_float_positional(s + 0.0, trim='-')}" for s in grid]
        parts.append(pd.DataFrame(wide, columns=names, copy=False))
    return pd.concat(parts, axis=1).reset_index(drop=True)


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
    sources = [table.require(str(name)) for name in ([names] if isinstance(names, str) else names)]
    if not sources or any(source.points is not None for source in sources):
        raise InputError(
            f"{option} must name single columns of the long table, "
            f"not {listing(source.name for source in sources) or 'nothing'}."
        )
    return sources
