"""Questions about functions on one grid: contrasts, averages over a window, and tests."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import p_value
from fdalab.core.inference.estimate import integrated, largest, together
from fdalab.data.arguments import check_choice, check_share, listing, show
from fdalab.errors import InputError
from fdalab.results.fit import Functions
from fdalab.results.functions import Combination, Function, mean_weights, stretches
from fdalab.results.plots import draw_together, legend_below, panels, plain
from fdalab.results.summary import HypothesisTest
from fdalab.results.terms import conditions, formula_of, weights_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Window = tuple[float, float] | None
STATISTICS = {"max": "largest |t|", "integrated": "mean of t squared"}


class Curves(Functions):
    """Functions on one ``grid`` that can be added up with weights. ``method`` names the draws."""

    def __init__(
        self, title: str, names: Sequence[str], grid: Array, method: str, **options: Any
    ) -> None:
        super().__init__(title, **options)
        self._names, self._grid, self._method = list(names), pd.Index(grid, name="s"), method

    @abstractmethod
    def _combine(self, rows: Array, *, strict: bool = False) -> list[Combination]:
        """The functions' sum for each of the ``rows`` of weights, all with the same random draws.

        For ``strict``, see ``LinearSupport``.
        """

    @cached_property
    def _own(self) -> dict[str, Combination]:
        """The functions themselves, each by itself."""
        units = zip(self._names, np.eye(len(self._names)), strict=True)
        return {name: self._combine(unit[None])[0] for name, unit in units}

    def _combinations(self, rows: dict[str, Array]) -> list[Combination]:
        """``_combine``, without working out again the draws of one of the functions themselves."""
        matrix = np.array(list(rows.values()))
        if np.count_nonzero(matrix) == 1 and matrix.max() == 1:
            return [self._own[self._names[matrix.argmax()]]]
        return self._combine(matrix)

    def _make_functions(self) -> dict[str, Function]:
        return {name: own.function() for name, own in self._own.items()}

    @property
    def coef(self) -> pd.DataFrame:
        """The estimated functions: one row a grid position, one column a term."""
        return pd.DataFrame({name: own.values for name, own in self._own.items()}, self._grid)

    def contrast(self, weights: Any) -> "Contrasts":
        """Weighted sums of the functions, with their own ``coef``, ``bands``, ``plot`` and tests.

        ``weights`` maps terms to weights, as in ``{"dose[high]": 1, "dose[low]": -1}``, or lists
        one weight for each term. For several, give a list of those or ``{name: weights}``.
        """
        return Contrasts("Contrasts", self, weights_of(weights, self._names))

    def _weighted(self, weights: Any) -> Functions:
        return self.contrast(weights)

    def average(
        self, terms: Any = None, *, window: Window = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean of each term or contrast over a ``window`` of positions, its ends included.

        The columns are term, estimate, se, lower, upper and pvalue. Choose the window before
        looking at the estimates, or the interval is too narrow.
        """
        check_share("level", level)
        inside, rows, table = self._inside(window), self._rows(terms), []
        for name, own in zip(rows, self._combinations(rows), strict=True):
            if (unknown := inside & np.isnan(own.values)).any():
                raise InputError(
                    f"{name!r} was not estimated at s = {stretches(own.grid, unknown)}, so it has "
                    "no average there. Choose a window that leaves that out, or another term."
                )
            table.append({"term": name} | own.average(inside, level))
        return pd.DataFrame(table)

    def test(
        self, terms: Any = None, *, value: Any = 0.0, window: Window = None, statistic: str = "max"
    ) -> HypothesisTest:
        """Test that some terms, or some contrasts, equal ``value`` at every position.

        Parameters
        ----------
        terms
            A term, a factor, a list of them, or whatever ``contrast`` takes. None tests all.
        value
            A number, a curve on the grid, or one such curve for each term.
        window
            The first and last position to test. Positions without an estimate are skipped.
        statistic
            "max" is the largest |t|. It finds short effects, and asks the joint band's question.
            "integrated" is the mean of t squared, which finds weak effects that last long.
        """
        check_choice("statistic", statistic, STATISTICS)
        rows, inside = self._rows(terms), self._inside(window)
        own = self._combinations(rows)
        tested = np.array([one.testable & inside for one in own])
        bounded = np.array([one.bounded & inside for one in own])
        if not (judged := tested | bounded).any():
            raise InputError(
                f"There is nothing to test: {listing(rows)} has no estimate with a standard error "
                "at these positions. The summary says why. Choose another term or window."
            )
        value, kept = self._null_value(value, judged), np.flatnonzero(tested.any(axis=1))
        estimates = [own[k].estimate.at(inside[own[k].uncertain]) for k in kept]
        nulls = [value[k, tested[k]] for k in kept]
        if not estimates:
            observed, draws = np.inf, np.empty(0)
        elif statistic == "max":
            observed, draws = largest(estimates, nulls)
        else:
            widths = mean_weights(self._grid.to_numpy()[inside])
            observed, draws = integrated(
                estimates, nulls, [widths[tested[k, inside]] for k in kept]
            )
        pvalue, method = p_value(observed, draws), f"{STATISTICS[statistic]}, {self._method}"
        for k in (some := np.flatnonzero(bounded.any(axis=1))):
            if (lowest := len(some) * own[k].bound_pvalue(value[k], inside)) < pvalue:
                observed, pvalue, method = np.inf, lowest, "the one-sided bound of an infinite term"
        named = np.array(list(rows))[judged.any(axis=1)]
        words = self._in_words({k: rows[k] for k in named}, value, window)
        if (skipped := inside & ~judged.all(axis=0)).any():
            words += f" (not all of it can be tested at s = {stretches(own[0].grid, skipped)})"
        return HypothesisTest(words, observed, pvalue, method)

    def _rows(self, terms: Any) -> dict[str, Array]:
        return weights_of(self._names if terms is None else terms, self._names)

    def _hypothesis(self, terms: Any, value: Any, used: Array) -> tuple[Array, Array, str]:
        """For a paper's test of ``C beta(s) = value(s)``: C, the value where ``used``, words."""
        rows = self._rows(terms)
        matrix = np.array(list(rows.values()))
        if np.linalg.matrix_rank(matrix) < len(matrix):
            raise InputError(
                f"This test needs independent contrasts, but some of {listing(rows)} follow from "
                "the others. Drop those."
            )
        value = self._null_value(value, np.broadcast_to(used, (len(rows), len(used))))
        return matrix, value[:, used], self._in_words(rows, value, None)

    def _null_value(self, value: Any, tested: Array) -> Array:
        """``value`` as (row, location), zero wherever nothing is ``tested``."""
        try:
            value = np.broadcast_to(np.asarray(value, dtype=float), tested.shape)
        except (TypeError, ValueError):
            raise InputError(
                f"value must be a number, a curve of {tested.shape[1]} points, or an array "
                f"{tested.shape}."
            ) from None
        if not np.isfinite(value[tested]).all():
            raise InputError("value must be finite wherever the fit has an estimate.")
        return np.where(tested, value, 0.0)

    def _in_words(self, rows: dict[str, Array], value: Array, window: Window) -> str:
        sums = [formula_of(weights, self._names) for weights in rows.values()]
        sums = sums if len(sums) <= 8 else [*sums[:6], "...", sums[-1]]
        span = "along the whole grid" if window is None else "from {:g} to {:g}".format(*window)
        held = conditions(np.array(list(rows.values())), self._names)
        return f"{' = '.join(sums)} = {'the given value' if value.any() else 0} {span}{held}"

    def _inside(self, window: Window) -> Array:
        """Flags (location,) of the positions in a window."""
        grid = self._grid.to_numpy()
        if window is None:
            return np.ones(len(grid), dtype=bool)
        if np.shape(np.array(window, object)) == (2,) and all(isinstance(e, Real) for e in window):
            slack = 1e-6 * np.diff(grid).min()  # 0.1 * 3 is to count as 0.3
            if (inside := (grid >= window[0] - slack) & (grid <= window[1] + slack)).any():
                return inside
        raise InputError(
            f"window must be a first and a last position with some of the grid between them, such "
            f"as ({grid[0]:g}, {grid[-1]:g}) for all of it, not {show(window)}."
        )


class Contrasts(Curves):
    """What ``contrast``, ``means`` and ``compare`` return: named ``rows`` of weights on a fit.

    With ``all_at_once``, the joint bands hold for all the functions at once.
    """

    _heading = "Functions"

    def __init__(
        self,
        title: str,
        fit: Curves,
        rows: dict[str, Array],
        *,
        strict: bool = False,
        all_at_once: bool = False,
        facts: dict[str, object] | None = None,
        units: str | None = None,
    ) -> None:
        facts = {k: v for k, v in fit._facts.items() if k in ("formula", "inference")} | (
            facts or {}
        )
        facts["joint bands"] = "for all these at once" if all_at_once else "for each by itself"
        grid = fit._grid.to_numpy()
        super().__init__(
            title, list(rows), grid, fit._method, facts=facts, units=units or fit._units
        )
        self._fit, self._matrix = fit, np.array(list(rows.values()))
        self._strict, self._all_at_once = strict, all_at_once

    def _combine(self, rows: Array, *, strict: bool = False) -> list[Combination]:
        return self._fit._combine(rows @ self._matrix, strict=strict or self._strict)

    @cached_property
    def _own(self) -> dict[str, Combination]:
        return dict(zip(self._names, self._combine(np.eye(len(self._names))), strict=True))

    def _make_functions(self) -> dict[str, Function]:
        tested = {name: own.estimate for name, own in self._own.items() if own.testable.any()}
        shared = {}
        if self._all_at_once and tested:
            shared = dict(zip(tested, together(list(tested.values())), strict=True))
        return {name: own.function(shared.get(name)) for name, own in self._own.items()}

    def _all_notes(self) -> list[str]:
        return [
            f"{name} was not estimated at s = {stretches(own.grid, np.isnan(own.values))}: "
            "the fit's summary says why."
            for name, own in self._own.items()
            if np.isnan(own.values).any()
        ]


class Means(Contrasts):
    """Mean curves, which are drawn on one panel so that they can be compared."""

    def plot(
        self,
        terms: Any = None,
        *,
        level: float = 0.95,
        axes: Any = None,
        xlabel: str = "position s",
    ) -> "Figure":
        """Draw the means together with their joint bands, or the named ones a panel each."""
        if terms is not None or np.size(axes) > 1:
            return super().plot(terms, level=level, axes=axes, xlabel=xlabel)
        tables = {name: function.table(level) for name, function in self._functions.items()}
        figure, (panel,) = panels(1, axes, size=(6.0, 3.4))
        draw_together(panel, tables, level)
        panel.set(xlabel=plain(xlabel), ylabel=plain(self._units))
        if axes is None:
            legend_below(figure, columns=4)
        else:
            panel.legend(fontsize="small", frameon=False)
        return figure
