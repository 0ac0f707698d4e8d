"""The fit object of methods that do not yet hand over an ``Inference``."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.design import Design
from fdalab.errors import InputError
from fdalab.models.curve_fit import describe, effects_table, linear_predictor
from fdalab.results.fit import Fit, Function
from fdalab.results.terms import formula_of, weights_of


class CurveFit(Fit):
    """``effects`` is as in ``linear_predictor``; the other options are those of ``Fit``."""

    def __init__(
        self,
        title: str,
        design: Design,
        functions: dict[str, Function],
        effects: Sequence[Array],
        *,
        facts: dict[str, object],
        units: str | None = None,
        **options: Any,
    ) -> None:
        units = units or f"effect on {design.response.name}"
        super().__init__(title, functions, facts=describe(design) | facts, units=units, **options)
        self._design, self._effects = design, effects
        self._grid = pd.Index(design.response.grid, name="s")

    def predict(self, new: Any = None, *, population: bool = False) -> pd.DataFrame:
        """Expected curves, one row for each row of ``new``, or of the training data.

        A known subject gets their own curve. A new one gets the population's, as everyone does
        with ``population=True``.
        """
        design = self._design if new is None else self._design.for_new(new)
        curves = self._expected(design, () if population else self._effects)
        return pd.DataFrame(curves, index=design.rows, columns=self._grid, copy=False)

    def _expected(self, design: Design, effects: Sequence[Array]) -> Array:
        return linear_predictor(design, self.coef.to_numpy().T, effects)

    def _hypothesis(self, terms: Any, value: Any, used: Array) -> tuple[Array, Array, str]:
        """``C beta(s) = value(s)``: the matrix, the value (row, ``used`` location) and words."""
        contrast, words = self._contrast(terms)
        shape = (len(contrast), len(self._grid))
        try:
            value = np.broadcast_to(np.asarray(value, dtype=float), shape)[:, used]
        except (TypeError, ValueError):
            raise InputError(
                f"value must be a number, a curve of {shape[1]} points, or an array {shape}."
            ) from None
        if not np.isfinite(value).all():
            raise InputError("value must be finite wherever the fit has an estimate.")
        if value.any():
            words = words.replace("= 0 along", "= the given value along")
        return contrast, value, words

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """``predict`` on the training rows."""
        return self.predict()

    @property
    def residuals(self) -> pd.DataFrame:
        """Observed minus fitted curves."""
        return self._design.response.values - self.fitted

    @property
    def random_effects(self) -> pd.DataFrame:
        """Predicted random functions: one row a (group, level, term), one column a position."""
        return effects_table(self._design, self._effects)

    def _contrast(self, what: Any) -> tuple[Array, str]:
        names = list(self._functions)
        rows = np.array(list(weights_of(what, names).values()))
        return rows, " = ".join(formula_of(w, names) for w in rows) + " = 0 along the whole grid"
