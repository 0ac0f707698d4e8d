"""What every fit offers: coefficient functions with bands, a plot and a summary."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from fdalab.errors import InputError
from fdalab.results.functions import Function as Function
from fdalab.results.functions import band_table as band_table
from fdalab.results.plots import draw_band, legend_below, panels, plain
from fdalab.results.summary import Summary
from fdalab.results.terms import columns_of, names_terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Functions(ABC):
    """Named functions with confidence bands: a fit's coefficients, or contrasts of them.

    ``facts``, ``tables`` and ``notes`` go into the summary. ``units`` labels the plots' y axes.
    """

    _heading = "Coefficient functions"

    def __init__(
        self,
        title: str,
        *,
        facts: dict[str, object],
        units: str,
        tables: dict[str, pd.DataFrame] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._units = title, units
        self._facts, self._tables, self._notes = facts, tables or {}, list(notes)

    @abstractmethod
    def _make_functions(self) -> dict[str, Function]:
        """Called once, when the bands are first needed."""

    @cached_property
    def _functions(self) -> dict[str, Function]:
        return self._make_functions()

    @property
    def coef(self) -> pd.DataFrame:
        """The estimated functions: one row a grid position, one column a term."""
        columns = {k: pd.Series(f.estimate, index=f.grid) for k, f in self._functions.items()}
        return pd.DataFrame(columns).rename_axis("s")

    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """Pointwise and simultaneous (joint) confidence bands: one row a term and position.

        A pointwise band covers the truth at a given position with probability ``level``.
        A joint band covers one term's whole function with that probability.
        """
        return band_table(self._functions, level)

    def plot(
        self,
        terms: Any = None,
        *,
        level: float = 0.95,
        axes: Any = None,
        xlabel: str = "position s",
    ) -> "Figure":
        """Draw each term with its bands, on new panels or on ``axes``, and return the figure.

        A stretch where nothing was estimated is hatched.
        """
        names = list(self._functions)
        if terms is not None and not names_terms(terms):
            return self._weighted(terms).plot(level=level, axes=axes, xlabel=xlabel)
        names = names if terms is None else columns_of(terms, names)
        tables = [self._functions[name].table(level) for name in names]
        figure, drawn = panels(len(names), axes)
        for panel, name, table in zip(drawn, names, tables, strict=True):
            draw_band(panel, table, level)
            panel.set(title=plain(name), xlabel=plain(xlabel), ylabel=plain(self._units))
        if axes is None:
            legend_below(figure)
        else:
            drawn[0].legend(fontsize="small", frameon=False)
        return figure

    def _weighted(self, weights: Any) -> "Functions":
        """What ``plot`` draws when it is given weights."""
        raise InputError(f"This fit plots its terms by name. Choose from {list(self._functions)}.")

    def summary(self, level: float = 0.95) -> Summary:
        """The data used, each function's range, and where its joint band excludes zero."""
        rows = {}
        for name, function in self._functions.items():
            table = function.table(level)
            rows[name] = {
                "min": table["estimate"].min(),
                "max": table["estimate"].max(),
                "median se": table["se"].where(table["se"] > 0).median(),
                f"{100 * level:g}% joint band excludes 0": function.excludes_zero(table),
            }
        tables = {self._heading: pd.DataFrame.from_dict(rows, orient="index"), **self._tables}
        return Summary(self._title, self._facts, tables, self._all_notes())

    def _all_notes(self) -> list[str]:
        """A subclass adds here the notes that are too costly to prepare for every fit."""
        return self._notes

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Fit(Functions):
    """A fitted model whose functions are given. A subclass adds ``predict``."""

    def __init__(self, title: str, functions: dict[str, Function], **options: Any) -> None:
        super().__init__(title, **options)
        self._given = functions

    def _make_functions(self) -> dict[str, Function]:
        return self._given

    @abstractmethod
    def predict(self, new: Any = None) -> Any:
        """Predictions for the rows of ``new``, or for the training rows."""
