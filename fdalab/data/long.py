"""``fdalab.from_long``: one row a curve and position, to one row a curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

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
    grid, point = np.unique(places, return_inverse=True)
    if (twice := pd.Series(curve * len(grid) + point).duplicated().to_numpy()).any():
        row = twice.argmax()
        label = ", ".join(f"{k.name} {show(data.iloc[row, k.columns[0]])}" for k in keys)
        raise InputError(
            f"The curve of {label} has a second value at {along.name} {show(places[row])}, in "
            f"{where(data.index, row)}. Add what tells them apart to by=, such as the visit."
        )

    used = {source.columns[0] for source in [along, *measured]}
    others = data.iloc[:, [k for k in range(data.shape[1]) if k not in used]].groupby(curve)
    parts = [others.first().loc[:, (others.nunique() <= 1).all().to_numpy()]]
    for source in measured:
        check_size(source.name, len(curves), len(grid))
        wide = np.full((len(curves), len(grid)), np.nan)
        wide[curve, point] = table.numbers(source)
        names = [f"{source.name}_{np.format_float_positional(s + 0.0, trim='-')}" for s in grid]
        parts.append(pd.DataFrame(wide, columns=names, copy=False))
    return pd.concat(parts, axis=1).reset_index(drop=True)


def _sources(table: Table, names: str | Sequence[str], option: str) -> list[Source]:
    sources = [table.require(str(name)) for name in ([names] if isinstance(names, str) else names)]
    if not sources or any(source.points is not None for source in sources):
        raise InputError(
            f"{option} must name single columns of the long table, "
            f"not {listing(source.name for source in sources) or 'nothing'}."
        )
    return sources
