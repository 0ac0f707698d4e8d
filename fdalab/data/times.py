"""Positions that are clock times, durations or dates, as numbers."""

import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing
from fdalab.errors import InputError

UNITS = ("milliseconds", "seconds", "minutes", "hours", "days")
_CLOCK = r"\d{1,2}:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?"
_DURATION = r"-?\d+ days?,? \+?\d.*"  # as pandas and Python write one
_DATE = r"\d{4}[-/]\d\d[-/]\d\d(?:[T ].*)?"
_OTHER_SPELLING = r".*\d:\d\d.*|\d+[-/.]\d+[-/.]\d+"  # 01/02/2024 is January in some countries


def times_as_numbers(
    times: pd.Series, curve: Array, unit: str | None = None
) -> tuple[Array, str] | None:
    """The numbers and what they count, or None if these are not times.

    ``curve`` codes the curve of each value: dates count from the first day of their own curve.
    """
    times = _parsed(times)
    if times.dtype.kind == "M":
        times = times.dt.tz_localize(None)  # the time on the wall, which is what behaviour follows
        elapsed = times - times.groupby(curve).transform("min").dt.normalize()
        if times.equals(times.dt.normalize()):
            usual, origin = "days", " since each curve's first date"
        else:
            usual, origin = "hours", " since the midnight before each curve's first value"
    elif times.dtype.kind == "m":
        elapsed, usual, origin = times, "seconds", ""
    elif _all_match(times, _CLOCK):
        text = times.dropna().astype(str)
        elapsed = pd.to_timedelta(text.where(text.str.count(":") == 2, text + ":00"))
        elapsed, usual, origin = elapsed.reindex(times.index), "hours", " since midnight"
    elif _all_match(times, _OTHER_SPELLING):
        first = listing(times.dropna().head(2))
        raise InputError(
            f"Cannot read {times.name!r} as times; it begins {first}. Write "
            "them all like 13:30, 13:30:15 or 2024-01-31 13:30, or convert the column with "
            "pandas.to_datetime(column, format=...)."
        )
    else:
        return None
    unit = unit or usual
    return (elapsed / pd.Timedelta(1, unit)).round(9).to_numpy(float), unit + origin


def _parsed(times: pd.Series) -> pd.Series:
    """Dates and durations that are held as text or as Python objects, in pandas' own types."""
    times = times.reset_index(drop=True)
    if isinstance(times.dtype, pd.CategoricalDtype):
        times = times.astype(object)
    try:
        if _all_match(times, _DATE):
            # The offset from UTC is dropped, as it may change within a column.
            wall = times.astype("string").str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True)
            return pd.to_datetime(wall, format="ISO8601")
        if pd.api.types.infer_dtype(times) == "timedelta" or _all_match(times, _DURATION):
            return pd.to_timedelta(times)
    except ValueError:  # such as month 13: what is still text is refused later
        pass
    return times


def _all_match(times: pd.Series, pattern: str) -> bool:
    if times.dtype.kind not in "OUST":
        return False
    distinct = pd.Series(times.dropna().unique()).astype(str)
    return len(distinct) > 0 and bool(distinct.str.fullmatch(pattern).all())
