"""What ``fui`` returns: the smoothed fit, and the pointwise fits behind it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.estimate import Inference
from fdalab.core.mixed.families import FAMILIES
from fdalab.core.mixed.models import MixedFit
from fdalab.core.mixed.structure import Structure
from fdalab.data.design import Design
from fdalab.models.curve_fit import SCALES, CurveFit, effects_table, linear_predictor
from fdalab.models.fui.covariances import GaussianErrors
from fdalab.models.pointwise_table import PointwiseTable
from fdalab.models.support import Support
from fdalab.results.functions import Combination


def _expected(design: Design, coef: Array, effects: Sequence[Array]) -> Array:
    eta = linear_predictor(design, coef, effects)
    if design.offset is not None:
        eta += design.offset
    return eta if design.family == "gaussian" else FAMILIES[design.family].inverse_link(eta)


class Pointwise(PointwiseTable):
    """The mixed model at each location, before smoothing. ``se`` is the model's own, as in lme4."""

    def __init__(self, design: Design, fit: MixedFit, structure: Structure) -> None:
        self._design, self._fit, self._structure = design, fit, structure
        self._grid = pd.Index(design.response.grid, name="s")
        names, left_out = [column.name for column in design.fixed], np.where(fit.dropped, np.nan, 0)
        coef = pd.DataFrame(fit.coef + left_out, self._grid, names)
        se = np.sqrt(np.einsum("sjj->sj", fit.covariance)) + left_out
        variances = structure.parameters + (design.family in ("gaussian", "negative_binomial"))
        super().__init__(fit, coef, se, (~fit.dropped).sum(axis=1) + variances)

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

    def _split(self, values: Array) -> list[Array]:
        return self._structure.by_term(values.transpose(1, 2, 0))


class FUIFit(CurveFit):
    """The smoothed fit. ``counts`` adds what binary and count curves need."""

    def __init__(
        self,
        design: Design,
        coef: Array,
        effects: Sequence[Array],
        errors: Inference,
        support: Support,
        pointwise: Pointwise,
        *,
        facts: dict[str, object],
        notes: list[str],
    ) -> None:
        self.pointwise = pointwise
        scale = "effect on" if design.family == "gaussian" else SCALES[design.family]
        super().__init__(
            "Fast univariate inference",
            design,
            coef,
            effects,
            errors,
            support,
            facts=facts | {"locations": repr(pointwise)},
            units=f"{scale} {design.response.name}",
            notes=notes,
        )

    def _combine(self, rows: Array, *, strict: bool = False) -> list[Combination]:
        if not isinstance(self._inference, GaussianErrors):
            return super()._combine(rows, strict=strict)
        errors, found = self._inference.among(rows), []
        for weights in rows:  # The paper adds up the smoothed terms, so each of them must be known.
            own, units = self._combination(errors, weights, strict), np.eye(len(weights))
            known = [self._support.uncertain(unit, strict=strict) for unit in units[weights != 0]]
            found.append(replace(own, uncertain=own.uncertain & np.all(known, axis=0)))
        return found

    def _expected(self, design: Design, effects: Sequence[Array]) -> Array:
        return _expected(design, self._coef, effects)
