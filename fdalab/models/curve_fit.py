"""The fit of a model whose response is a curve: what all five such methods return."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.estimate import Inference
from fdalab.core.inference.two_way import jackknives
from fdalab.data.arguments import check_flag
from fdalab.data.design import Column, Design
from fdalab.errors import InputError
from fdalab.models import diagnostics
from fdalab.models.marginal_means import mean_weights
from fdalab.models.support import Support
from fdalab.results.contrasts import Contrasts, Curves, Means
from fdalab.results.functions import Combination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCALES = {
    "gaussian": "mean of",
    "binomial": "log odds of",
    "poisson": "log mean of",
    "negative_binomial": "log mean of",
}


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


def subject_order(design: Design, codes: Array | None = None) -> Array:
    """Rank subjects, or other ``codes``, by their data: a seed's draws then ignore their order."""
    y, codes = design.response.values, design.subject if codes is None else codes
    key = np.nan_to_num(y) @ np.cos(np.arange(y.shape[1]) ** 2.0)
    return np.argsort(np.argsort(np.bincount(codes, key), kind="stable"))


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


class CurveFit(Curves):
    """A method supplies its estimates, their ``inference`` and ``support``, and inherits the rest.

    ``coef`` (term, location) and ``effects`` are as in ``linear_predictor``. They serve the
    predictions, so they must be finite wherever some row can be predicted. ``names`` are the
    terms', if not those of ``design.fixed``. The other options are those of ``Functions``.
    """

    def __init__(
        self,
        title: str,
        design: Design,
        coef: Array,
        effects: Sequence[Array],
        inference: Inference,
        support: Support,
        *,
        facts: dict[str, object],
        names: Sequence[str] | None = None,
        units: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            title,
            names or [column.name for column in design.fixed],
            support.grid,
            inference.method,
            facts=describe(design) | facts,
            units=units or f"effect on {design.response.name}",
            **options,
        )
        self._design, self._inference, self._support = design, inference, support
        self._coef, self._effects = support.settled(coef), effects

    def _combine(self, rows: Array, *, strict: bool = False) -> list[Combination]:
        return [self._combination(self._inference, weights, strict) for weights in rows]

    def _combination(
        self, inference: Inference, weights: Array, strict: bool = False
    ) -> Combination:
        support = self._support
        whole = inference.combine(weights, support.noise(weights))
        measured = not (jackknives(whole) and support.alone(weights))
        uncertain = support.uncertain(weights, strict=strict)
        return Combination(support.grid, whole, uncertain, support.exact(weights), measured)

    def means(self, by: str | Sequence[str], *, at: Mapping[str, Any] | None = None) -> Means:
        """One mean curve for each level of a factor, or each combination of several factors.

        Other numbers are held at their means, and the levels of other factors count equally,
        unless ``at`` gives them values, as in ``at={"age": 30}``. An offset is left out. Binary
        and count curves are on the scale of their link, for a subject whose random effects are 0.
        """
        rows, held = mean_weights(self._design, by, at)
        units = f"{SCALES[self._design.family]} {self._design.response.name}"
        facts: dict[str, object] = {"held at": held} if held else {}
        return Means("Mean curves", self, rows, strict=True, facts=facts, units=units)

    def compare(self, by: str | Sequence[str], *, at: Mapping[str, Any] | None = None) -> Contrasts:
        """The difference of every pair of ``means``. The joint bands hold for all pairs at once."""
        means, held = mean_weights(self._design, by, at)
        rows = {f"{b} - {a}": means[b] - means[a] for a, b in combinations(means, 2)}
        rows = {
            name: np.where(np.abs(row) > 1e-12 * np.abs(row).max(), row, 0.0)
            for name, row in rows.items()
        }
        if not rows or not all(row.any() for row in rows.values()):
            raise InputError(
                f"Comparing {by!r} needs two or more levels whose fixed effects differ, but the "
                f"levels are {list(means)}. Give it more values, or add it to the fixed terms."
            )
        facts: dict[str, object] = {"held at": held} if held else {}
        return Contrasts(
            "Pairwise comparisons", self, rows, strict=True, all_at_once=True, facts=facts
        )

    def predict(self, new: Any = None, *, population: bool = False) -> pd.DataFrame:
        """Expected curves, one row for each row of ``new``, or of the training data.

        A known subject gets their own curve. A new one gets the population's, as everyone does
        with ``population=True``. A value is NaN where the data say nothing about such a row.
        """
        check_flag("population", population)
        design = self._design if new is None else self._design.for_new(new)
        curves = self._expected(design, () if population else self._own_effects)
        np.copyto(curves, np.nan, where=~self._support.predictable(design))
        return pd.DataFrame(curves, index=design.rows, columns=self._grid, copy=False)

    def _expected(self, design: Design, effects: Sequence[Array]) -> Array:
        return linear_predictor(design, self._coef, effects)

    @property
    def _own_effects(self) -> list[Array]:
        """``effects``, zero where the response is constant and NaN where nothing is known."""
        support = self._support
        if support.fitted.all():
            return list(self._effects)
        otherwise = np.where(support.constant, 0.0, np.nan)
        return [np.where(support.anywhere & ~support.constant, e, otherwise) for e in self._effects]

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """``predict`` on the training rows."""
        return self.predict()

    @property
    def residuals(self) -> pd.DataFrame:
        """Observed minus fitted curves; for a binomial response, as proportions."""
        return self._observed - self.fitted

    @property
    def _observed(self) -> Array:
        values, trials = self._design.response.values, self._design.trials
        return values if trials is None else values / trials

    @property
    def _marginal_residuals(self) -> Array:
        return self._observed - self.predict(population=True).to_numpy()

    @property
    def random_effects(self) -> pd.DataFrame:
        """Predicted random functions: one row a (group, level, term), one column a position."""
        return effects_table(self._design, self._own_effects)

    def plot_diagnostics(self, *, axes: Any = None, xlabel: str = "position s") -> "Figure":
        """Draw the residual curves, the shares of variance, and each subject's influence.

        The share between subjects is the intraclass correlation. A subject's influence is how far
        the estimates move without them, in standard errors, as a root mean square over the grid.
        """
        residuals, moved = self.residuals.to_numpy(), diagnostics.influence(self._own)
        return diagnostics.draw(
            self._design, residuals, self._marginal_residuals, moved, axes, xlabel
        )

    def _all_notes(self) -> list[str]:
        return self._gathered_notes

    @cached_property
    def _gathered_notes(self) -> list[str]:
        notes = [*self._design.notes, *self._notes, *self._support.notes(self._names)]
        notes += diagnostics.leverage_notes(self._design, self._own)
        if self._design.family == "gaussian":
            notes += diagnostics.wild_notes(self._design, self._marginal_residuals)
        return notes
