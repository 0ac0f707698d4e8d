"""Minute-by-minute activity of young adults in NHANES 2003-2006, as in Cui et al. (2022)."""

import hashlib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.datasets import files
from fdalab.datasets.files import DataUnavailable, fetch, opened
from fdalab.datasets.tables import curve, floats, read_r_table, sex, table

_WAVES = ("C", "D")  # 2003-04 and 2005-06
_MINUTES = [f"MIN{minute}" for minute in range(1, 1441)]
_WEEKDAYS = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"]
_DAY = ("SEQN", "DAY", "WEEKDAY", "Gender", "age")
_ACTIVE_COUNT = 100


def nhanes() -> pd.DataFrame:
    """Whether each minute was active, on 8,765 days of 1,680 people aged 18 to 30.

    Columns: id, day (of wear, 1 to 7), weekday, sex, age (years) and ``active_*`` (minutes 1 to
    1440: 1 for a count of 100 or more, and 0 otherwise, non-wear included).

    Where the count files cannot be had, the 2005-06 half of the sample is used if it is there
    (869 people, 4,538 days), with a warning. ``attrs["sample"]`` is "full" or "half", and
    ``attrs["note"]`` says what the rows are.
    """
    try:
        kinds = ("PAXINTEN", "Flags", "Covariate")
        paths = [fetch(f"nhanes/{kind}_{wave}.rda") for wave in _WAVES for kind in kinds]
    except DataUnavailable as reason:
        try:
            result = _half_sample()
        except DataUnavailable:
            raise reason from None
        sample, waves = "half", "2005-06 only, half of the paper's sample"
        warnings.warn(f"Using NHANES {waves}: {reason}", stacklevel=2)
    else:
        result = _assemble(*_full_sample(paths))
        sample, waves = "full", "2003-06"
    note = f"NHANES {waves}: {result['id'].nunique():,} people, {len(result):,} days"
    result.attrs.update(sample=sample, note=note)
    return result


def select_days(wave: str) -> tuple[pd.DataFrame, Array]:
    """One wave's days in the sample, indexed by row of its files, and their wear flags.

    A good day is calibrated and reliable, with 600 minutes of wear. A person needs three of them,
    an age strictly between 18 and 30, and a body mass index.
    """
    with opened(f"nhanes/Covariate_{wave}.rda") as path:
        raw = read_r_table(path)
        people = pd.DataFrame(
            {"age": floats(raw["RIDAGEEX"]) / 12, "Gender": raw["Gender"]},
            index=floats(raw["SEQN"]).astype(int),
        )
        people = people[people["age"].between(18, 30, "neither") & ~np.isnan(floats(raw["BMI"]))]
    with opened(f"nhanes/Flags_{wave}.rda") as path:
        raw = read_r_table(path)
        days = pd.DataFrame({k: floats(raw[k]) for k in ("SEQN", "PAXCAL", "PAXSTAT", "WEEKDAY")})
        days["DAY"] = days.groupby("SEQN").cumcount() + 1  # before bad days are dropped
        days = days.astype({"SEQN": int}).join(people, on="SEQN", how="inner").sort_index()
        worn = _minutes(raw, days.index) == 1
    good = (worn.sum(axis=1) >= 600) & (days["PAXCAL"] == 1) & (days["PAXSTAT"] == 1)
    keep = (good & (good.groupby(days["SEQN"]).transform("sum") >= 3)).to_numpy()
    return days[keep], worn[keep]


def _full_sample(paths: list[Path]) -> tuple[pd.DataFrame, Array]:
    """The days and their activity, kept in the cache because the R files are slow to parse.

    The stored copy is used only if it was made from the same files by the same code.
    """
    digest = hashlib.sha256()
    for path in [*paths, Path(__file__)]:
        digest.update(path.read_bytes())
    stored = files.cache_folder() / "nhanes" / f"parsed-{digest.hexdigest()[:16]}.npz"
    # A copy that is absent, half written or damaged fails to load, and is made again.
    with suppress(Exception), stored.open("rb") as file, np.load(file) as arrays:
        return pd.DataFrame({name: arrays[name] for name in _DAY}), arrays["active"]
    tables, minutes = zip(*map(_wave, _WAVES), strict=True)
    days, active = pd.concat(tables, ignore_index=True), np.concatenate(minutes)
    columns: dict[str, Any] = {name: np.array(days[name].tolist()) for name in _DAY}
    with suppress(OSError):  # a cache that cannot be written only costs time
        stored.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(stored, active=active, **columns)
    return pd.DataFrame(columns), active


def _wave(wave: str) -> tuple[pd.DataFrame, Array]:
    days, worn = select_days(wave)
    with opened(f"nhanes/PAXINTEN_{wave}.rda") as path:
        raw = read_r_table(path)
        if any((floats(raw[key])[days.index] != days[key]).any() for key in ("SEQN", "WEEKDAY")):
            raise ValueError("its rows are not those of the wear flags")
        return days, worn & (_minutes(raw, days.index) >= _ACTIVE_COUNT)


def _half_sample() -> pd.DataFrame:
    with opened("nhanes/age18_30_wave_2005_2006.csv.gz") as path:
        days = pd.read_csv(path)
        return _assemble(days, days[_MINUTES].to_numpy() >= _ACTIVE_COUNT)


def _minutes(raw: dict[str, Any], rows: pd.Index) -> Array:
    """The values (day, minute) of some rows."""
    return np.column_stack([floats(raw[minute][rows.to_numpy()]) for minute in _MINUTES])


def _assemble(days: pd.DataFrame, active: Array) -> pd.DataFrame:
    covariates = {
        "id": days["SEQN"],
        "day": days["DAY"],
        "weekday": pd.Categorical.from_codes(days["WEEKDAY"].astype(int) - 1, _WEEKDAYS),
        "sex": sex(days["Gender"] == "Female"),
        "age": days["age"],
    }
    return table(covariates, curve("active", active.astype(np.int8)))
