"""The real data of the papers and the lessons, as DataFrames with one row a curve.

No data ship with the package. A loader looks in the folder named by ``FDALAB_DATA``, then in the
user's cache, and then downloads the file, unless ``FDALAB_OFFLINE=1``. docs/data.md gives each
set's columns, credit and terms.
"""

from fdalab.datasets.accelerometry import nhanes
from fdalab.datasets.brain import dti, eeg, fmri_pain, ndar, photometry
from fdalab.datasets.cities import city_years
from fdalab.datasets.files import DataUnavailable
from fdalab.datasets.regions import fmri_regions
from fdalab.datasets.walking import gait
from fdalab.datasets.weather import canadian_weather

__all__ = [
    "DataUnavailable",
    "canadian_weather",
    "city_years",
    "dti",
    "eeg",
    "fmri_pain",
    "fmri_regions",
    "gait",
    "ndar",
    "nhanes",
    "photometry",
]
