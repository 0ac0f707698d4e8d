"""The separate mixed models at each location, as FUI and FNMEM show them before smoothing."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array


class PointwiseTable:
    """One row a location. A location that could not be fitted holds NaN.

    ``status`` is "ok" or "boundary" where a location was fitted; any other word says why it was
    not. ``deviance`` is -2 log-likelihood, or lme4's REML criterion for a REML fit.

    ``fit`` is an engine's result, with ``status``, ``deviance`` and ``observations`` by location.
    ``parameters`` counts the coefficients, variances and covariances of one location's model.
    """

    def __init__(self, fit: Any, coef: pd.DataFrame, se: Array, parameters: int | Array) -> None:
        self.coef, self.se = coef, pd.DataFrame(se, coef.index, coef.columns)
        self.status = pd.Series(fit.status, coef.index, name="status")
        self.deviance = pd.Series(fit.deviance, coef.index, name="deviance")
        self.aic = (self.deviance + 2 * parameters).rename("aic")
        penalty = np.log(np.maximum(fit.observations, 1))
        self.bic = (self.deviance + penalty * parameters).rename("bic")

    def __repr__(self) -> str:
        return ", ".join(f"{n} {word}" for word, n in Counter(self.status).most_common())
