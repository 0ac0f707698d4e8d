"""The fit of a model whose response is a curve: predictions, residuals and random effects."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.design import Column, Design
from fdalab.errors import InputError
from fdalab.results.fit import Fit, Function


def describe(design: Design) -> dict[str, object]:
    """The facts about the data that open a summary."""
    facts: dict[str, object] = {"formula": design.formula, "rows used": len(design.rows)}
    if design.left_out:
        facts["rows left out"] = "; ".join(f"{n} ({why})" for why, n in design.left_out.items())
    if design.random:
        sizes = {term.group: len(term.labels) for term in design.random}
        facts["groups"] = ", ".join(f"{size} of {group}" for group, size in sizes.items())
    if (grid := design.response.grid) is not None:
        facts["grid"] = f"{len(grid)} points from {grid[0]:g} to {grid[-1]:g}"
        if gaps := int(np.isnan(design.response.values).sum()):
            facts["missing values"] = f"{gaps} of {design.response.values.size}"
    return facts


def linear_predictor(design: Design, coef: Array, effects: Sequence[Array] = ()) -> Array:
    """Curves (row, location) from ``coef`` (term, location) and the groups' own functions.

    ``effects`` has one array (group, column, location) for each random term, or none for the
    population's curves. A group that the fit never saw has no effect.
    """

    def across(column: Column) -> Array:
        return column.values if column.is_curve else column.values[:, None]

    total = np.zeros((len(design.rows), coef.shape[1]))
    for column, function in zip(design.fixed, coef, strict=True):
        total += across(column) * function
    for term, own in zip(design.random, effects, strict=False):
        for k, column in enumerate(term.columns):
            total += np.where(term.codes[:, None] < 0, 0.0, across(column) * own[term.codes, k])
    return total


def effects_table(design: Design, effects: Sequence[Array]) -> pd.DataFrame:
    """The groups' functions: one row a (group, level, term), one column a position."""
    index = [
        (term.group, label, column.name)
        for term in design.random
        for label in term.labels
        for column in term.columns
    ]
    grid = pd.Index(design.response.grid, name="s")
    return pd.DataFrame(
        np.concatenate([np.empty((0, len(grid))), *(a.reshape(-1, len(grid)) for a in effects)]),
        index=pd.MultiIndex.from_tuples(index, names=["group", "level", "term"]),
        columns=grid,
    )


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
