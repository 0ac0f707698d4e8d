"""A user's own daily ozone and deaths by city, as the city-years of Liu, Wang and Cao (2017)."""

import os
from calendar import isleap

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import show
from fdalab.data.files.reading import read
from fdalab.data.table import Table, where
from fdalab.errors import InputError

LEAST_DAYS = 350  # with a count of deaths, for a year to have a mortality


def city_years(days: pd.DataFrame | str | os.PathLike[str]) -> pd.DataFrame:
    """Turn a table or file of city, date, ozone, deaths and population into one row a year.

    The result has city, year, mortality (deaths a person and year) and ``ozone_1`` to
    ``ozone_365``, without 29 February. Days without a count of deaths are taken to be average,
    and a year with fewer than 350 counts has no mortality.

    Examples
    --------
    >>> days = pd.DataFrame({"city": "a", "date": pd.date_range("1987-01-01", "1987-12-31")})
    >>> city_years(days.assign(ozone=30.0, deaths=2, population=73_000)).iloc[:, :4]
      city  year  mortality  ozone_1
    0    a  1987       0.01     30.0
    """
    table = Table(read(days) if isinstance(days, str | os.PathLike) else days)
    city, dates = table.labels(table.require("city")), _dates(table)
    ozone, deaths, population = (
        table.numbers(table.require(name)) for name in ("ozone", "deaths", "population")
    )
    keys = pd.DataFrame({"city": np.asarray(city), "date": dates})
    _refuse(table, pd.isna(city), "'city' is missing", "Fill it in on every row.")
    _refuse(table, keys.duplicated().to_numpy(), "A city's date is repeated", "Keep one row a day.")
    _refuse(table, deaths < 0, "'deaths' is negative", "Leave an unknown count empty.")
    _refuse(table, population <= 0, "'population' is not positive", "Correct it.")

    years = keys.assign(year=dates.year, rate=deaths / population).groupby(["city", "year"])
    found = years["rate"].agg(["mean", "count"]).reset_index()
    length = 365 + found["year"].map(isleap)
    found["mortality"] = (length * found["mean"]).where(found["count"] >= LEAST_DAYS)

    curves = np.full((len(found), 365), np.nan)
    kept = ~((dates.month == 2) & (dates.day == 29))
    day = dates.day_of_year - 1 - (dates.is_leap_year & (dates.month > 2))
    curves[years.ngroup().to_numpy()[kept], day[kept]] = ozone[kept]
    names = [f"ozone_{k}" for k in range(1, 366)]
    return found[["city", "year", "mortality"]].join(pd.DataFrame(curves, columns=names))


def _dates(table: Table) -> pd.DatetimeIndex:
    """Only year-month-day is read, since 01/02 names different days in different countries."""
    text = pd.Series(table.labels(table.require("date"))).astype(str)
    dates = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", errors="coerce")).normalize()
    if (bad := dates.isna()).any():
        _refuse(table, bad, f"'date' is {show(text[bad.argmax()])}", "Write it as 1987-01-31.")
    return dates


def _refuse(table: Table, flags: Array, problem: str, remedy: str) -> None:
    if flags.any():
        raise InputError(f"{problem} in {where(table.rows, flags.argmax())}. {remedy}")
