"""What every fit offers: coefficient functions with bands, a plot and a summary."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import Band, runs
from fdalab.errors import InputError
from fdalab.results.plots import draw_band, legend_below, panels, plain
from fdalab.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # as in sex[female]:dose


@dataclass(frozen=True)
class Function:
    """One estimated function. A band that corrects for bias may be centred off the estimate."""

    grid: Array
    estimate: Array
    band: Band
    fitted: Array | bool = True  # (location,) flags; the others are filled in from neighbours

    def table(self, level: float) -> pd.DataFrame:
        """The columns of ``Fit.bands``. Each band is widened to hold the one within."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
        lower, upper = self.band.pointwise(level)
        lower, upper = np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
        joint_lower, joint_upper = self.band.joint(level)
        return pd.DataFrame(
            {
                "s": self.grid,
                "estimate": self.estimate,
                "se": self.band.se,
                "lower": lower,
                "upper": upper,
                "joint_lower": np.minimum(joint_lower, lower),
                "joint_upper": np.maximum(joint_upper, upper),
            }
        )


def band_table(functions: dict[str, Function], level: float) -> pd.DataFrame:
    """The functions' tables, one below the other, with their names in the column ``term``."""
    tables = {name: function.table(level) for name, function in functions.items()}
    return pd.concat(tables, names=["term", None]).reset_index(0).reset_index(drop=True)


class Fit(ABC):
    """A fitted model. A subclass adds ``predict`` and whatever else its method estimates.

    ``facts``, ``tables`` and ``notes`` go into the summary. ``units`` labels the plots' y axes.
    """

    def __init__(
        self,
        title: str,
        functions: dict[str, Function],
        *,
        facts: dict[str, object],
        units: str,
        tables: dict[str, pd.DataFrame] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._functions, self._units = title, functions, units
        self._facts, self._tables, self._notes = facts, tables or {}, list(notes)

    @abstractmethod
    def predict(self, new: Any = None) -> Any:
        """Predictions for the rows of ``new``, or for the training rows."""

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficient functions: one row a grid position, one column a term."""
        columns = {k: pd.Series(f.estimate, index=f.grid) for k, f in self._functions.items()}
        return pd.DataFrame(columns).rename_axis("s")

    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """Pointwise and joint bands: one row a term and position.

        A pointwise band covers the truth at a given position with probability ``level``.
        A joint band covers one term's whole function with that probability.
        """
        return band_table(self._functions, level)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        axes: Any = None,
        xlabel: str = "position s",
    ) -> "Figure":
        """Draw each term with its bands, on new panels or on ``axes``, and return the figure."""
        names = list(self._functions) if terms is None else self._columns_of(terms)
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

    def summary(self, level: float = 0.95) -> Summary:
        """The data used, each function's range, and where its joint band excludes zero."""
        rows = {}
        for name, function in self._functions.items():
            table = function.table(level)
            rows[name] = {
                "min": table["estimate"].min(),
                "max": table["estimate"].max(),
                "median se": table["se"].median(),
                f"{100 * level:g}% joint band excludes 0": _stretches(table, function.fitted),
            }
        functions = pd.DataFrame.from_dict(rows, orient="index")
        tables = {"Coefficient functions": functions, **self._tables}
        return Summary(self._title, self._facts, tables, self._notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _columns_of(self, terms: str | Collection[str]) -> list[str]:
        """The columns of ``coef`` that ``terms`` name. A term with factors names several."""
        found: list[str] = []
        for term in [terms] if isinstance(terms, str) else terms:
            levels = [k for k in self._functions if _factors(_LEVEL.sub("", k)) == _factors(term)]
            if str(term) not in self._functions and not levels:
                near = get_close_matches(str(term), self._functions, n=1)
                hint = f" Did you mean {near[0]!r}?" if near else ""
                raise InputError(
                    f"The fit has no term {term!r}.{hint} Its terms are {list(self._functions)}."
                )
            found += [term] if term in self._functions else levels
        return list(dict.fromkeys(found))

    def _contrast(self, what: Any) -> tuple[Array, str]:
        """A test's matrix (row, term), and its null hypothesis in words.

        ``what`` is a term, a list of terms, a mapping from terms to weights, or the matrix itself.
        """
        names = list(self._functions)
        if isinstance(what, dict):
            matrix = np.zeros((1, len(names)))
            for term, weight in what.items():
                matrix[0, [names.index(k) for k in self._columns_of(term)]] += weight
        elif isinstance(what, str) or (
            isinstance(what, Collection) and any(isinstance(k, str) for k in what)
        ):
            matrix = np.eye(len(names))[[names.index(k) for k in self._columns_of(what)]]
        else:
            matrix = np.atleast_2d(np.asarray(what, dtype=float))
        if (
            matrix.shape[1:] != (len(names),)
            or not (len(matrix) and np.isfinite(matrix).all())
            or np.linalg.matrix_rank(matrix) < len(matrix)
        ):
            raise InputError(
                f"A contrast needs independent, non-zero rows of {len(names)} weights, one for "
                f"each of {names}, but got {what!r}. A term's name, or a list of names, also works."
            )
        sums = [
            " ".join(
                f"{'+' if w > 0 else '-'} {'' if abs(w) == 1 else f'{abs(w):g} '}{name}"
                for w, name in zip(row, names, strict=True)
                if w
            ).removeprefix("+ ")
            for row in matrix
        ]
        return matrix, " = ".join(sums) + " = 0 along the whole grid"


def _factors(term: object) -> list[str]:
    """What a term multiplies, whatever their order and spacing."""
    return sorted(str(term).replace(" ", "").replace("^", "**").split(":"))


def _stretches(table: pd.DataFrame, fitted: Array | bool) -> str:
    """Where the joint band lies above (+) or below (-) zero, among the ``fitted`` locations."""
    s = table["s"].to_numpy()
    sides = {"+": (table["joint_lower"] > 0) & fitted, "-": (table["joint_upper"] < 0) & fitted}
    found = sorted((a, b, sign) for sign, side in sides.items() for a, b in runs(side.to_numpy()))
    spans = [f"{s[a]:.5g}{f' to {s[b]:.5g}' if b > a else ''} ({sign})" for a, b, sign in found]
    return ", ".join(spans) or "nowhere"
