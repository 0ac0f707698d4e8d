"""Studies of the brain: white matter, pain, dopamine and reading."""

import numpy as np
import pandas as pd

from fdalab.data.long import from_long
from fdalab.datasets.files import opened
from fdalab.datasets.tables import DAYS_A_YEAR, curve, floats, read_r_table, sex, table


def dti() -> pd.DataFrame:
    """Fractional anisotropy in 382 scans of 142 people, with and without multiple sclerosis.

    Columns: id, visit, years (since the first visit), case (1 = multiple sclerosis), sex, pasat
    (a cognitive score, for cases only), ``cca_*`` (93 points of the corpus callosum) and
    ``rcst_*`` (55 points of the right corticospinal tract). Some curves have gaps.

    The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger Institute.
    """
    with opened("dti/DTI.RData") as path:
        raw = read_r_table(path)
        covariates = {
            "id": floats(raw["ID"]).astype(int),
            "visit": floats(raw["visit"]).astype(int),
            "years": floats(raw["visit.time"]) / DAYS_A_YEAR,
            "case": floats(raw["case"]).astype(int),
            "sex": sex(raw["sex"] == "female"),
            "pasat": floats(raw["pasat"]),
        }
        return table(covariates, *(curve(name, floats(raw[name])) for name in ("cca", "rcst")))


def eeg() -> pd.DataFrame:
    """Scalp potentials of 10 people who each read the same 426 phrases (Tremblay, 2009).

    Columns: id, item (the phrase), memory (the person's working memory), frequency (logarithmic)
    and length of the phrase's second word, and the electrodes ``Fz_*``, ``Cz_*``, ``Pz_*`` and
    ``Oz_*`` (microvolts at 38 times, from 8 to 297 milliseconds).
    """
    electrodes = ["Fz", "Cz", "Pz", "Oz"]
    names = {"Subject": "id", "Item": "item", "Time": "time"}
    names |= {"WMC": "memory", "FreqB": "frequency", "LengthB": "length"}
    with opened("eeg/eeg.rda") as path:
        raw = read_r_table(path)
        long = pd.DataFrame({names.get(key, key): raw[key] for key in [*names, *electrodes]})
        long = long.astype({"id": int, "item": int}).sort_values(["id", "item"])
        return from_long(long, electrodes, position="time", by=["id", "item"])


def ndar() -> pd.DataFrame:
    """Fractional anisotropy along the corpus callosum in 416 scans of 253 children.

    Columns: id, sex, age (years) and ``fa_*`` (45 points, by arc length). The file does not label
    its covariates; their meanings are inferred from the counts that the papers print.
    """
    from scipy.io import loadmat

    with opened("ndar/RealData_NDAR.mat") as path:
        raw = loadmat(path)
        _, female, days = raw["Xdesign"].T
        child = np.zeros(len(days), dtype=int)
        for number, scans in enumerate(raw["Indicator"].ravel(), start=1):
            child[scans.ravel().astype(int) - 1] = number
        covariates = {"id": child, "sex": sex(female), "age": days / DAYS_A_YEAR}
        return table(covariates, curve("fa", raw["Ydesign"], raw["arclength"].ravel()))


def fmri_pain() -> pd.DataFrame:
    """One brain region's response to heat in 943 trials of 20 people.

    Columns: id, hot (1 = hot, 0 = warm), rating (of the pain) and ``bold_*`` (23 scans, in seconds
    from the first, centred within each trial).
    """
    with opened("fmri_pain/FDA_data_centered.txt") as path:
        raw = np.loadtxt(path)
        covariates = {
            "id": raw[:, 0].astype(int),
            "hot": raw[:, 1].astype(int),
            "rating": raw[:, 2],
        }
        return table(covariates, curve("bold", raw[:, 3:], range(0, 46, 2)))


def photometry() -> pd.DataFrame:
    """Dopamine signals in 690 trials of 7 mice (Jeong and colleagues, 2022).

    Columns: id, session, trial (missing wherever cs is 1), cs (the type of cue, 0 or 1) and
    ``photometry_*`` (125 points at 25 Hz, with the cue at 2 seconds).
    """
    with opened("photometry/binary.csv") as path:
        raw = pd.read_csv(path)
        signal = raw[[f"photometry.{point}" for point in range(1, 126)]].to_numpy()
        covariates = {name: raw[name] for name in ("id", "session", "trial", "cs")}
        return table(covariates, curve("photometry", signal))
