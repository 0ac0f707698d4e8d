"""All 21 brain regions of the pain study, from the file that Ma et al. (2018) posted.

The layout is taken from the authors' script. The loader has been tested on a made-up file of that
layout, and never on the real one, so it checks what it assumes.
"""

import warnings

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.datasets.files import opened
from fdalab.datasets.tables import curve, floats, table

REGIONS, SCANS = 21, 23


def fmri_regions() -> pd.DataFrame:
    """The response of 21 brain regions to heat, in the 943 trials of ``fmri_pain``.

    Columns: region (1 to 21), id, hot (1 = hot, 0 = warm), rating (of the pain) and ``bold_*``
    (23 scans, in seconds from the first, each centred over all rows).

    The real file is untried. If its layout is not the expected one, ``DataUnavailable`` says how.
    """
    import rdata

    with opened("fmri_pain/realdata.Rdata") as path:
        with warnings.catch_warnings(action="ignore"):  # about the test results stored beside it
            raw = rdata.read_rda(path)["center_whole_fmri"]
        trials = {
            "id": pd.to_numeric(raw["ID"].to_numpy()).astype(int),
            "hot": _is_hot(raw["temp"]),
            "rating": floats(raw["rating"].to_numpy(float)),
        }
        # Only the order of the rows tells the regions apart: each has every trial once.
        count = len(raw) // REGIONS
        for name, column in trials.items():
            if not np.array_equal(column, np.tile(column[:count], REGIONS), equal_nan=True):
                raise ValueError(f"{name} does not repeat in {REGIONS} blocks of rows")
        scans = floats(raw[[f"score{k + 1}" for k in range(SCANS)]].to_numpy(float))
        region = np.repeat(np.arange(1, REGIONS + 1), count)
        return table({"region": region, **trials}, curve("bold", scans, range(0, 2 * SCANS, 2)))


def _is_hot(temperature: pd.Series) -> Array:
    """The script does not show how ``temp`` is coded: take the higher of two numbers, or a word."""
    values = temperature.astype(object).replace({"warm": 0, "hot": 1}).astype(float)
    if values.nunique(dropna=False) != 2:
        raise ValueError(f"temp has {values.nunique(dropna=False)} values, not hot and warm")
    return (values == values.max()).astype(int).to_numpy()
