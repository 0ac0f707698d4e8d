"""Daily temperature and yearly precipitation at Canadian weather stations."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.datasets.files import opened
from fdalab.datasets.tables import curve, table

_YEARS = range(1961, 1992)
_MONTH = re.compile(r"^ *(\d{4}) +(\d{1,2})(?![\d.])(.*)$", re.MULTILINE)
_VALUE = re.compile(r"-?\d*\.\d+")  # a flag letter may touch it on either side


def canadian_weather() -> pd.DataFrame:
    """The years 1961 to 1991 at 38 stations, which are not those of Liu, Wang and Cao (2017).

    Columns: station, year, precipitation (the year's total in millimetres; missing if any day
    is) and ``temperature_*`` (daily means in degrees Celsius, days 1 to 365, without 29 February).

    Data source: Environment and Climate Change Canada.
    """
    stations = pd.read_csv(Path(__file__).with_name("stations.csv"), dtype=str)
    days = pd.date_range(f"{_YEARS[0]}-01-01", f"{_YEARS[-1]}-12-31")
    cells = (days.year - _YEARS[0], days.month - 1, days.day - 1)
    is_leap_day = (days.month == 2) & (days.day == 29)

    temperature = [_daily(f"dm{key}")[cells][~is_leap_day] for key in stations["temperature_id"]]
    totals = [np.bincount(cells[0], _daily(f"dt{k}")[cells]) for k in stations["precipitation_id"]]
    covariates = {
        "station": np.repeat(stations["station"].to_numpy(), len(_YEARS)),
        "year": np.tile(_YEARS, len(stations)),
        "precipitation": np.concatenate(totals).round(2),
    }
    return table(covariates, curve("temperature", np.reshape(temperature, (-1, 365))))


def _daily(name: str) -> Array:
    """One station's file as (year, month, day), with NaN where a value is missing."""
    values = np.full((len(_YEARS), 12, 31), np.nan)
    with opened(f"canadian_weather/{name}.txt") as path:
        for year, month, days in _MONTH.findall(path.read_text(encoding="latin-1")):
            if int(year) in _YEARS:
                values[int(year) - _YEARS[0], int(month) - 1] = _VALUE.findall(days)
        if np.isnan(values).all():
            raise ValueError(f"no month from {_YEARS[0]} to {_YEARS[-1]}")
    return np.where(values < -9999, np.nan, values)
