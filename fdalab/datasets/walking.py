"""The force under the foot in walking."""

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.datasets.files import opened
from fdalab.datasets.tables import curve, table

PACES = ["slow", "normal", "fast"]
_WALKERS = 10


def gait() -> pd.DataFrame:
    """Vertical ground reaction force in 60 trials of each of 10 walkers (Pataky et al., 2008).

    Columns: id, trial, pace (slow, normal or fast), speed and ``force_*`` (0 to 100 per cent of
    stance, the time for which the foot is on the ground). The files state no units.
    """
    speed, pace = _array("speeds").T, _array("speeds_cond").T  # (walker, trial)
    force = np.concatenate([_array(f"subj{walker:03}") for walker in range(_WALKERS)])
    walker, trial = np.indices(speed.shape).reshape(2, -1)
    covariates = {
        "id": walker + 1,
        "trial": trial + 1,
        "pace": pd.Categorical.from_codes(pace.ravel().astype(int) - 1, PACES),
        "speed": speed.ravel(),
    }
    return table(covariates, curve("force", force, range(101)))


def _array(name: str) -> Array:
    with opened(f"gait/ex_grf_{name}.npy") as path:
        return np.load(path)
