"""Made-up tables with the columns of the real data sets, so that the course runs without them.

They imitate the broad look of the data. No conclusion about the real subject follows from them.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from fdalab import datasets
from fdalab.core.arrays import Array, Seed
from fdalab.data.arguments import check_choice, seeded
from fdalab.datasets.tables import curve, sex, table
from fdalab.datasets.walking import PACES

__all__ = ["real_or_simulated", "simulate"]


def real_or_simulated(name: str) -> tuple[pd.DataFrame, str]:
    """The table of ``fdalab.datasets.<name>()``, or else its stand-in, and a label for figures.

    Falling back on the stand-in prints a notice with the reason.
    """
    check_choice("name", name, tuple(_SETS))
    label = _SETS[name][0]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using NHANES")  # attrs["sample"] says so too
            return getattr(datasets, name)(), label
    except datasets.DataUnavailable as reason:
        print(
            f"Using a SIMULATED stand-in for the {label}: {reason}\n"
            "The code runs as usual, but remarks about the real data, and the numbers in the "
            "solutions, do not apply to what you see."
        )
        return simulate(name, seed=0), f"SIMULATED stand-in for the {label}"


def simulate(name: str, *, seed: Seed = None) -> pd.DataFrame:
    """A stand-in for ``fdalab.datasets.<name>()``.

    Examples
    --------
    >>> list(simulate("gait", seed=1))[:6]
    ['id', 'trial', 'pace', 'speed', 'force_0', 'force_1']
    """
    check_choice("name", name, tuple(_SETS))
    return _SETS[name][1](seeded(seed))


def _waves(rng: np.random.Generator, count: int, points: int, size: int = 10) -> Array:
    """Smooth random curves (count, points), with a standard deviation of about one."""
    order = np.arange(size)
    shapes = np.cos(np.pi * np.outer(order, np.linspace(0, 1, points))) / (1 + order[:, None])
    return rng.normal(0, 0.9, (count, size)) @ shapes


def _bump(s: Array, centre: float | Array, width: float) -> Array:
    return np.exp(-(((s - centre) / width) ** 2) / 2)


def _visits(counts: Array) -> tuple[Array, Array]:
    """Each row's subject and its number within the subject, both from zero."""
    subject = np.repeat(np.arange(len(counts)), counts)
    return subject, np.arange(len(subject)) - (counts.cumsum() - counts)[subject]


def _dti(rng: np.random.Generator) -> pd.DataFrame:
    ill = np.arange(142) >= 42
    person, visit = _visits(np.where(ill, 2 + rng.poisson(1.4, 142), 1))
    case, years = ill[person].astype(int), visit * rng.uniform(0.4, 1.0, 142)[person]

    def tract(points: int) -> Array:
        s = np.linspace(0, 1, points)
        fa = 0.54 + 0.1 * _bump(s, 0.1, 0.05) + 0.11 * _bump(s, 0.93, 0.07)
        fa = fa - np.outer(case, 0.03 + 0.04 * np.sin(np.pi * s) + 0.03 * _bump(s, 0.85, 0.06))
        fa += np.outer(years, 0.004 + 0.015 * _bump(s, 0.15, 0.04) + 0.018 * _bump(s, 0.95, 0.05))
        fa += 0.055 * _waves(rng, 142, points)[person] + 0.025 * _waves(rng, len(fa), points, 25)
        return rng.normal(fa, 0.005)

    cca, rcst = tract(93), tract(55)
    cca[rng.choice(len(cca), 6, replace=False), 65:71] = np.nan
    rcst[rng.random(len(rcst)) < 0.3, :8] = np.nan
    score = rng.normal(47 + 80 * (np.nanmean(cca, axis=1) - 0.5), 9).clip(0, 60).round()
    covariates = {
        "id": person + 1,
        "visit": visit + 1,
        "years": years,
        "case": case,
        "sex": sex((rng.random(142) < 0.33)[person]),
        "pasat": np.where(case, score, np.nan),
    }
    return table(covariates, curve("cca", cca), curve("rcst", rcst))


def _ndar(rng: np.random.Generator) -> pd.DataFrame:
    child, visit = _visits(rng.choice([1, 2, 3], 253, p=[0.54, 0.31, 0.15]))
    infant = rng.random(253) < 0.2
    first = np.where(infant, rng.uniform(0.05, 2, 253), rng.uniform(4, 18, 253))
    age, s = first[child] + visit * np.where(infant, 0.6, 2.0)[child], np.linspace(0, 1, 45)
    adult = 0.65 + 0.6 * (s - 0.5) ** 2 + 0.05 * _waves(rng, 253, 45)[child]
    fa = adult + (0.4 - adult) * np.exp(-np.outer(age, 0.7 + 2 * (s - 0.5) ** 2))
    fa = rng.normal(fa + 0.04 * _waves(rng, len(age), 45), 0.025)
    covariates = {"id": child + 1, "sex": sex((rng.random(253) < 0.5)[child]), "age": age}
    return table(covariates, curve("fa", fa, 48.4 * s))


def _nhanes(rng: np.random.Generator) -> pd.DataFrame:
    person, day = _visits(rng.integers(3, 8, 400))
    weekday, hour = (rng.integers(7, size=400)[person] + day) % 7, np.arange(1, 1441) / 60
    rise = 7.5 + 1.3 * np.isin(weekday, [0, 6]) + rng.normal(0, 1.3, 400)[person]
    since = (hour - rise[:, None] + 3) % 24 - 3
    awake = expit(2 * since) * expit(1.5 * (15 - since))
    odds = -4.8 + 4.5 * awake + _waves(rng, 400, 1440)[person] * (1.5 - awake)
    odds += rng.normal(0, 1, (len(day), 48)).repeat(30, axis=1)  # activity comes in bouts
    names = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"]
    covariates = {
        "id": person + 31127,  # where the survey's numbers for 2005-06 begin
        "day": day + 1,
        "weekday": pd.Categorical.from_codes(weekday, names),
        "sex": sex((rng.random(400) < 0.5)[person]),
        "age": rng.uniform(18, 30, 400)[person],
    }
    return table(covariates, curve("active", (rng.random(odds.shape) < expit(odds)).astype("i1")))


def _fmri_pain(rng: np.random.Generator) -> pd.DataFrame:
    person, trial = _visits(np.full(20, 47))
    hot, t = trial % 2, np.arange(0.0, 46, 2)
    bold = np.outer(1 + hot, 3 * _bump(t, 22, 5) - 2 * _bump(t, 8, 4))
    bold = rng.normal(bold + 12 * _waves(rng, len(hot), 23), 4)
    bold -= bold.mean(axis=1, keepdims=True)
    level, heat = rng.normal([210, 170], 40, (20, 2))[person].T
    signal = 2 * bold @ (0.3 * _bump(t, 20, 5) - 0.3 * _bump(t, 4, 3))
    covariates = {
        "id": person + 1,
        "hot": hot,
        "rating": rng.normal(level + heat * hot + signal, 80),
    }
    return table(covariates, curve("bold", bold, t))


def _canadian_weather(rng: np.random.Generator) -> pd.DataFrame:
    station, year = _visits(np.full(38, 31))
    inland, north = rng.uniform(size=(2, 38))[:, station]
    season = np.cos(2 * np.pi * (np.arange(365) - 212 + 15 * inland[:, None]) / 365)
    swing = 6 + 10 * inland + 5 * north
    normal = (11 - 14 * north**2 - 8 * inland)[:, None] + swing[:, None] * season
    spells = rng.standard_normal(normal.shape)
    for day in range(1, 365):
        spells[:, day] = 0.75 * spells[:, day - 1] + 0.66 * spells[:, day]
    covariates = {
        "station": [f"STATION {number + 1}" for number in station],
        "year": 1961 + year,
        "precipitation": 10 ** rng.normal(3.3 - 0.5 * inland - 0.3 * north, 0.08),
    }
    return table(covariates, curve("temperature", normal + (4.5 - 1.5 * season) * spells))


def _photometry(rng: np.random.Generator) -> pd.DataFrame:
    mouse, trial = _visits(np.full(7, 98))
    cs, after = trial % 2, np.maximum(np.arange(1, 126) / 25 - 2, 0.0)
    size = rng.uniform(2, 9, 7)[mouse] * np.where(cs, 0.12, 1.0)
    signal = np.outer(size, after / 0.3 * np.exp(1 - after / 0.3))
    signal += 0.2 * _waves(rng, 14, 125, 30)[2 * mouse + cs] + 0.7 * _waves(rng, len(cs), 125, 30)
    covariates = {
        "id": mouse + 1,
        "session": np.ones_like(cs),
        "trial": np.where(cs, np.nan, trial // 2 + 1),
        "cs": cs,
    }
    return table(covariates, curve("photometry", rng.normal(signal, 0.05)))


def _gait(rng: np.random.Generator) -> pd.DataFrame:
    walker, trial = _visits(np.full(10, 60))
    pace = rng.permuted(np.tile(np.arange(60) % 3, (10, 1)), axis=1).ravel()
    speed = rng.normal(np.array([1.1, 1.45, 1.95])[pace] + rng.normal(0, 0.1, 10)[walker], 0.1)
    extra = (speed - 1.45)[:, None] * rng.normal(1, 0.25, 10)[walker, None]
    s = np.linspace(0, 1, 101)
    loaded = (1 - np.exp(-s / 0.012)) * expit((0.905 - s) / 0.022)
    # The heel strikes, the leg takes the weight, the body vaults over it, and the toes push off.
    force = 0.85 + 0.55 * extra * np.exp(-s / 0.25) + (0.2 + 0.9 * extra) * _bump(s, 0.02, 0.007)
    force += (0.85 + 0.35 * extra) * _bump(s, 0.22 - 0.04 * extra, 0.085)
    force += (0.1 - 0.75 * extra) * _bump(s, 0.5, 0.11) + (1 + 0.2 * extra) * _bump(s, 0.77, 0.11)
    force *= rng.normal(1, 0.08, 10)[walker, None]
    force += 0.08 * _waves(rng, 10, 101)[walker] + 0.05 * _waves(rng, 600, 101, 30)
    covariates = {
        "id": walker + 1,
        "trial": trial + 1,
        "pace": pd.Categorical.from_codes(pace, PACES),
        "speed": speed,
    }
    return table(covariates, curve("force", rng.normal(loaded * force + 0.03, 0.01), range(101)))


def _eeg(rng: np.random.Generator) -> pd.DataFrame:
    person, item = _visits(np.full(10, 426))
    ms, frequency = np.arange(1, 39) * 1000 / 128, rng.normal(0, 2.2, 426)
    length = rng.normal(4 - 0.55 * frequency, 1.3).round().clip(1, 12)

    def background(count: int) -> Array:
        """Brain activity that has nothing to do with the phrase, strongest near 10 Hz."""
        hertz = np.arange(1, 40)
        angles = 2 * np.pi * np.outer(hertz, ms / 1000)
        sizes = 0.14 + 0.22 * _bump(hertz, 10, 2.5) - 0.11 * expit((hertz - 22) / 3)
        cosine, sine = rng.normal(0, sizes, (2, count, len(hertz)))
        return cosine @ np.cos(angles) + sine @ np.sin(angles)

    front = 0.5 - 6.5 * _bump(ms, 137, 18) + 2.7 * _bump(ms, 250, 35)
    back = -0.7 + 3.7 * _bump(ms, 128, 15) - 1.7 * _bump(ms, 180, 13)
    noise, curves = background(4260), []
    for name, behind in {"Fz": 0.0, "Cz": 0.05, "Pz": 0.4, "Oz": 1.0}.items():
        noise = 0.75 * noise + 0.66 * background(4260)  # neighbouring electrodes hear much the same
        evoked = np.outer(rng.normal(1, 0.25, 10), (1 - behind) * front + behind * back)
        signal = (evoked + background(10))[person] + 0.8 * background(426)[item]
        signal -= np.outer(frequency[item], 0.15 * _bump(ms, 135, 15))
        curves.append(curve(name, signal + 7 * noise, ms, digits=7))
    covariates = {
        "id": person + 1,
        "item": item + 1,
        "memory": rng.uniform(0.53, 0.89, 10)[person],
        "frequency": frequency[item],
        "length": length[item],
    }
    return table(covariates, *curves)


_SETS: dict[str, tuple[str, Callable[[np.random.Generator], pd.DataFrame]]] = {
    "canadian_weather": ("Canadian weather data", _canadian_weather),
    "dti": ("DTI data", _dti),
    "eeg": ("EEG data", _eeg),
    "fmri_pain": ("fMRI pain data", _fmri_pain),
    "gait": ("gait data", _gait),
    "ndar": ("NDAR data", _ndar),
    "nhanes": ("NHANES data", _nhanes),
    "photometry": ("photometry data", _photometry),
}
