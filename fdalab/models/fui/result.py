"""What ``fui`` returns: the smoothed fit, and the pointwise fits behind it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import p_value, ratio
from fdalab.core.inference.contributions import RobustErrors
from fdalab.core.mixed.families import FAMILIES
from fdalab.core.mixed.models import CONSTANT, SEPARATED, MixedFit
from fdalab.core.mixed.structure import Structure
from fdalab.data.arguments import listing
from fdalab.data.design import Design
from fdalab.models.curve_fit import CurveFit, effects_table, linear_predictor
from fdalab.models.fui.covariances import GaussianErrors
from fdalab.results.fit import Function
from fdalab.results.summary import HypothesisTest

_SCALES = {"gaussian": "effect on {}", "binomial": "log odds of {}", "poisson": "log mean of {}"}


def _expected(design: Design, coef: Array, effects: Sequence[Array]) -> Array:
    eta = linear_predictor(design, coef, effects)
    if design.offset is not None:
        eta += design.offset
    return eta if design.family == "gaussian" else FAMILIES[design.family].inverse_link(eta)


class Pointwise:
    """The mixed model at each location, before smoothing. A failed location holds NaN."""

    def __init__(self, design: Design, fit: MixedFit, structure: Structure) -> None:
        self._design, self._fit, self._structure = design, fit, structure
        self._grid = pd.Index(design.response.grid, name="s")
        self._parameters = len(design.fixed) + structure.parameters + (design.family == "gaussian")

    @property
    def coef(self) -> pd.DataFrame:
        return self._by_term(self._fit.coef)

    @property
    def se(self) -> pd.DataFrame:
        """The model's own standard errors, as lme4 or glmmTMB would print them."""
        return self._by_term(np.sqrt(np.einsum("sjj->sj", self._fit.covariance)))

    @property
    def status(self) -> pd.Series:
        """Fitted locations are "ok" or "boundary"; any other word says why one was left out."""
        return pd.Series(self._fit.status, self._grid, name="status")

    @property
    def deviance(self) -> pd.Series:
        """lme4's REML criterion for a REML fit, and otherwise -2 log-likelihood."""
        return pd.Series(self._fit.deviance, self._grid, name="deviance")

    @property
    def aic(self) -> pd.Series:
        return (self.deviance + 2 * self._parameters).rename("aic")

    @property
    def bic(self) -> pd.Series:
        rows = np.maximum(self._fit.observations, 1)
        return (self.deviance + np.log(rows) * self._parameters).rename("bic")

    @property
    def variances(self) -> pd.DataFrame:
        """Variances and covariances of the random effects, and the residual variance."""
        found = {}
        for term, (_, places) in zip(self._design.random, self._structure.places, strict=True):
            for a, b in zip(*np.triu_indices(len(term.columns)), strict=True):
                names = dict.fromkeys([term.columns[a].name, term.columns[b].name])
                if a == b or term.correlated:
                    entry = self._fit.random_covariance[:, places[0, a], places[0, b]]
                    found[f"{', '.join(names)} | {term.group}"] = entry
        if self._design.family == "gaussian":
            found["residual"] = self._fit.residual_variance
        return pd.DataFrame(found, self._grid)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Conditional modes (BLUPs), laid out like the fit's ``random_effects``."""
        return effects_table(self._design, self._split(self._fit.effects))

    @property
    def random_effects_se(self) -> pd.DataFrame:
        """Their conditional standard deviations, given the data and the estimates."""
        return effects_table(self._design, self._split(np.sqrt(self._fit.effects_variance)))

    @property
    def fitted(self) -> pd.DataFrame:
        """Each visit's raw prediction."""
        curves = _expected(self._design, self._fit.coef.T, self._split(self._fit.effects))
        return pd.DataFrame(curves, self._design.rows, self._grid, copy=False)

    def __repr__(self) -> str:
        return ", ".join(f"{n} {word}" for word, n in Counter(self._fit.status).most_common())

    def _by_term(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._grid, [column.name for column in self._design.fixed])

    def _split(self, values: Array) -> list[Array]:
        return self._structure.by_term(values.transpose(1, 2, 0))


class FUIFit(CurveFit):
    """Binomial predictions are probabilities, and Poisson ones are expected counts."""

    def __init__(
        self,
        design: Design,
        coef: Array,
        effects: Sequence[Array],
        errors: RobustErrors | GaussianErrors,
        pointwise: Pointwise,
        *,
        facts: dict[str, object],
        notes: list[str],
    ) -> None:
        self.pointwise, self._errors, grid = pointwise, errors, np.asarray(design.response.grid)
        status, usable = pointwise._fit.status, pointwise._fit.usable
        functions = {
            column.name: Function(grid, estimate, errors.bands(unit[None])[0], usable)
            for column, estimate, unit in zip(design.fixed, coef, np.eye(len(coef)), strict=True)
        }
        for word in sorted(set(status[~usable])):
            places = listing(grid[status == word].tolist())
            notes = [*notes, f"Not fitted ({word}), and left out of the smoothing: s = {places}."]
        if design.family != "gaussian" and {CONSTANT, SEPARATED} & set(status):
            notes.append(
                "A constant or separated location is one where some effect is extreme. The curves "
                "filled in there, with their bands, tests and predictions, understate it. For rare "
                "events, add up neighbouring points."
            )
        super().__init__(
            "Fast univariate inference",
            design,
            functions,
            effects,
            facts=facts | {"locations": repr(pointwise)},
            units=_SCALES[design.family].format(design.response.name),
            notes=notes,
        )

    def test(self, terms: Any) -> HypothesisTest:
        """Test that a term, each of a list of terms, or a contrast is zero along the whole grid.

        A contrast is a mapping such as ``{"a": 1, "b": -1}``, or a matrix with a column for each
        term. The statistic is the largest |estimate| / se, so one term's p-value is below 0.05
        just when its 95% joint band excludes zero somewhere.
        """
        contrast, hypothesis = self._contrast(terms)
        bands = self._errors.bands(contrast)
        statistic = float(max(np.abs(ratio(band.centre, band.se)).max() for band in bands))
        null = np.max([band.maxima for band in bands], axis=0)
        method = f"largest |t|, {self._facts['inference']}, {len(null)} draws"
        return HypothesisTest(hypothesis, statistic, p_value(statistic, null), method)

    @property
    def residuals(self) -> pd.DataFrame:
        """Observed minus fitted curves; for a binomial response, as proportions."""
        trials = 1.0 if self._design.trials is None else self._design.trials
        return self._design.response.values / trials - self.fitted

    def _expected(self, design: Design, effects: Sequence[Array]) -> Array:
        return _expected(design, self.coef.to_numpy().T, effects)
