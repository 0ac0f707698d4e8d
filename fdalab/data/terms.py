"""Terms to columns. formulaic codes the numbers and factors; curves are multiplied in after."""

import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from fdalab.core.arrays import Array
from fdalab.data.design import INTERCEPT, Column
from fdalab.data.formula import ALIAS, ELEMENTWISE, FUNCTIONS
from fdalab.data.limits import MAX_COLUMNS, check_memory
from fdalab.data.table import where
from fdalab.errors import InputError


@dataclass(frozen=True)
class Values:
    """The formula's variables on the rows in use. Every dictionary is keyed by alias."""

    of: dict[str, Any]  # floats (row,) or (row, point), or a Categorical
    names: dict[str, str]
    grids: dict[str, Array]  # of the curves
    rows: pd.Index

    def spell(self, expression: str) -> str:
        """An expression in the table's own names."""
        return ALIAS.sub(lambda m: self.names.get(m[0], m[0]), expression.replace(" ** ", "**"))

    def grid(self, expression: str) -> Array | None:
        """The grid that the curves in an expression share; None if it has no curve."""
        grids = [self.grids[alias] for alias in ALIAS.findall(expression) if alias in self.grids]
        if not all(same_grid(grid, grids[0]) for grid in grids[1:]):
            raise InputError(
                f"{self.spell(expression)!r} combines curves on different grids. "
                "Interpolate them onto one grid first."
            )
        return grids[0] if grids else None


def same_grid(one: Array, other: Array) -> bool:
    """Whether two grids agree, up to the rounding of positions in column names."""
    return len(one) == len(other) and bool(np.abs(one - other).max() <= 1e-5 * np.ptp(one))


def evaluate(expression: str, values: Values) -> Column:
    """Compute a response, an offset or a transformed curve, value by value."""
    name, grid = values.spell(expression), values.grid(expression)
    if expression in values.of:
        return Column(name, values.of[expression], grid, name)
    used = {alias: np.asarray(values.of[alias]) for alias in ALIAS.findall(expression)}
    if grid is not None:
        used = {alias: v if v.ndim == 2 else v[:, None] for alias, v in used.items()}
    shape = (len(values.rows),) if grid is None else (len(values.rows), len(grid))
    with _explained(name):
        result = eval(expression, {"__builtins__": {}, **ELEMENTWISE}, used)
        result = np.array(np.broadcast_to(result, shape), dtype=float)
    undefined = ~np.isfinite(result)
    for source in used.values():
        gaps = pd.isna(source)
        undefined &= ~gaps
        np.copyto(result, np.nan, where=gaps)  # a comparison would turn a gap into False
    _refuse_undefined(name, undefined, values.rows)
    return Column(name, result, grid, name)


def columns(
    terms: SimpleFormula, values: Values, spec: ModelSpec | None = None
) -> tuple[tuple[Column, ...], ModelSpec | None]:
    """The model columns of ``terms``, and the ``spec`` that codes new rows in the same way."""
    count = len(values.rows)
    factors = [[factor.expr for factor in term.factors] for term in terms]
    expressions = dict.fromkeys(e for term in factors for e in term if e != "1")
    curves = {e: evaluate(e, values).values for e in expressions if values.grid(e) is not None}
    # A column of ones stands in for each curve, so that interactions with it are coded as usual.
    ones = dict.fromkeys(["1", *curves], np.ones(count))
    plain = values.of | ones
    if all(isinstance(plain.get(e), np.ndarray) for e in expressions):
        # Products of numeric columns need no coding, which spares a simulation most of this step.
        coded = [(term, ":".join(term), np.prod([plain[e] for e in term], 0)) for term in factors]
    else:
        used = ALIAS.findall(" ".join(e for e in expressions if e not in curves))
        frame = pd.DataFrame({name: plain[name] for name in [*used, *curves]})
        with _explained(values.spell(" + ".join(expressions))):
            if spec is None:
                _check_width(terms, values)
                spec = _specification(terms, curves)
            matrix = spec.get_model_matrix(frame, context=FUNCTIONS)
        spec, numbers = matrix.model_spec, iter(np.array(matrix, dtype=float).T.copy())
        assert spec is not None and spec.structure is not None
        coded = [
            ([factor.expr for factor in term.factors], name.replace("[T.", "["), next(numbers))
            for term, _, names in spec.structure
            for name in names
        ]

    made = []
    for term, name, column in coded:
        label = ":".join(term)
        names = [INTERCEPT] * 2 if label == "1" else [values.spell(name), values.spell(label)]
        _refuse_undefined(names[0], ~np.isfinite(column), values.rows)
        grid = values.grid(label)
        for curve in (curves[e] for e in term if e in curves):
            column = column.reshape(count, -1) * curve if len(term) > 1 else curve
        made.append(Column(names[0], column, grid, names[1]))
    return tuple(made), spec


def _specification(terms: SimpleFormula, curves: Container[str]) -> ModelSpec:
    """``terms``, with each expression in a curve looked up by name and not computed."""
    stand_ins = [
        Term(Factor(f.expr, eval_method="lookup") if f.expr in curves else f for f in term.factors)
        for term in terms
    ]
    return ModelSpec(SimpleFormula(stand_ins), na_action="ignore", output="numpy")


def _check_width(terms: SimpleFormula, values: Values) -> None:
    """Refuse factors with so many levels that their columns should not even be built."""
    widths = {}
    for term in terms:
        label = ":".join(factor.expr for factor in term.factors)
        used = [values.of[alias] for alias in set(ALIAS.findall(label))]
        levels = [len(v.categories) - 1 for v in used if isinstance(v, pd.Categorical)]
        widths[label] = int(np.prod(levels, dtype=float))
    total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    if total > MAX_COLUMNS:
        raise InputError(
            f"The formula makes {total:,} columns, {widths[widest]:,} of them for "
            f"{values.spell(widest)!r}, and the limit is {MAX_COLUMNS}. Merge levels, or use a "
            "label with many levels as a group: (1 | id)."
        )
    points = {label: np.size(values.grid(label)) for label in widths}  # type: ignore[arg-type]
    cells = len(values.rows) * sum(widths[label] * (2 + points[label]) for label in widths)
    check_memory(8 * cells, f"A design of {total:,} columns and {len(values.rows):,} rows")


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """The user's expression may fail in any way; report that as bad input."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = error.__cause__ or error
        if isinstance(cause, InputError):  # one of ours, which formulaic has wrapped
            raise cause from None
        reason = ALIAS.sub("...", str(cause).partition("\n")[0]).rstrip(".")
        raise InputError(
            f"Cannot compute {name!r}: {reason}. Arithmetic needs numbers, and a curve or "
            "response takes only functions of one value at a time, such as log."
        ) from error


def _refuse_undefined(name: str, undefined: Array, rows: pd.Index) -> None:
    if undefined.any():
        raise InputError(
            f"{name!r} is infinite or undefined in {where(rows, np.argwhere(undefined)[0, 0])}, "
            "as the log of zero would be. Shift or correct the values, or change the transform."
        )
