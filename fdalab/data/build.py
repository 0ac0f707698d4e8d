"""Formula and table to ``Design``: the one entry, and the one set of checks, for every model.

Gaps in a curve stay NaN. Where a concurrent curve, an offset or a number of trials has a gap,
the response is made NaN too, so its own gaps are the only mask that a model needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from fdalab.core.arrays import Array
from fdalab.data import checks, groups, terms
from fdalab.data.arguments import check_choice, listing
from fdalab.data.design import Column, Data, Design, Grid, Needs, RandomTerm
from fdalab.data.files.cells import is_number
from fdalab.data.foreign import as_column
from fdalab.data.formula import Formula, Variable, parse
from fdalab.data.table import Table
from fdalab.data.variables import Learnt, covariates_of, read_for_fit, read_for_new
from fdalab.errors import InputError

_ANYTHING = Needs(offset=True)
_NEARLY_EMPTY = 0.2  # the share of a curve variable that must be observed to avoid a note
_TRIALS = "_v999999_"  # an alias that no formula reaches
_NOT_A_CURVE = (
    "{name!r} is one number a row, but {method} needs a curve: a 2-D array, or columns such as "
    "{name}_1, {name}_2. fdalab.from_long makes those from a long table."
)


def build_design(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    family: str = "gaussian",
    trials: str | None = None,
    needs: Needs = _ANYTHING,
) -> Design:
    """The checked arrays of a model.

    ``grid`` gives the positions of all curves, or maps curve names to positions. ``trials`` names
    the column or curve of binomial trial counts, in place of ``cbind(successes, failures)``.
    """
    check_choice("family", family, checks.FAMILIES)
    parsed = parse(formula)
    if (trials is not None or parsed.failures) and family != "binomial":
        raise InputError("cbind(successes, failures) and trials= need family='binomial'.")
    if trials is not None:
        if parsed.failures or not isinstance(trials, str):
            raise InputError("trials= names a column of the data, in place of cbind().")
        variables = parsed.variables | {_TRIALS: Variable(trials, "value")}
        parsed = replace(parsed, variables=variables, failures=_TRIALS)
    design = _build(parsed, Table(data), grid, family, needs, factors=True)
    if not design.fixed:
        raise InputError(f"{formula!r} has no fixed effect. Keep the intercept, or add a term.")
    if len(design.rows) <= len(design.fixed):
        raise InputError(
            f"{len(design.rows)} usable rows are too few for {len(design.fixed)} fixed effects "
            f"({listing(c.name for c in design.fixed)}). Add rows, or drop terms."
        )
    checks.check_aliasing(design.fixed, "the formula", design.left_out)
    return design


def build_from_columns(
    response: str,
    covariates: Sequence[str],
    data: Data,
    *,
    group: str,
    grid: Grid = None,
    needs: Needs = _ANYTHING,
) -> Design:
    """A design without a formula, for a mean that is a function of numeric columns.

    ``fixed`` holds the ``covariates`` in order, with no intercept.
    ``random`` is one term, ``(1 | group)``.
    """
    for option, name in (("The response", response), ("group", group)):
        if not isinstance(name, str) or not name:
            raise InputError(f"{option} must be the name of a variable in the data.")
    # Placeholders are parsed, so that the names themselves can be any text.
    names = [response, *covariates, group]
    right = "".join(f" + x{k}" for k in range(1, len(names) - 1))
    parsed = parse(f"x0 ~ 0{right} + (1 | x{len(names) - 1})")
    variables = {a: Variable(names[int(v.name[1:])], v.role) for a, v in parsed.variables.items()}
    text = f"{response} ~ f({', '.join(covariates)}) | {group}"
    parsed = replace(parsed, text=text, variables=variables)
    return _build(parsed, Table(data), grid, "gaussian", needs, factors=False)


def build_curves(
    curves: object, data: Data | None = None, *, grid: Grid = None, min_points: int = 4
) -> tuple[Column, pd.Index]:
    """One curve variable and the labels of its rows, all of which are kept.

    ``curves`` is a 2-D array, a DataFrame of one curve variable, or a name in ``data``.
    """
    name, rows = "curves", None
    if not isinstance(curves, list | tuple):
        curves = as_column(curves)
    if isinstance(curves, str):
        name, table = curves, Table(data)
    elif isinstance(curves, pd.DataFrame):
        table, rows = Table(curves), curves.index
        families = [n for n in table.variables() if n not in map(str, curves.columns)]
        if len(families) > 1:
            raise InputError(f"The table has the curves {listing(families)}. Select one of them.")
        words = [label for label in curves.columns if not is_number(label)]
        if not families and 0 < len(words) < curves.shape[1]:
            raise InputError(f"The columns are positions, but for {listing(words)}. Drop those.")
        name, table = (families[0], table) if families else (name, Table({name: curves}))
    else:
        table = Table({name: curves})
    source = table.require(name, prefer_curve=True)
    if source.points is None:
        raise InputError(_NOT_A_CURVE.format(name=source.name, method="this analysis"))
    given = checks.grids_by_name(grid, [source.name])[source.name]
    column = Column(name, table.numbers(source), checks.grid_of(source, given, min_points), name)
    return column, table.rows if rows is None else rows


@dataclass(frozen=True)
class _Recipe:
    """Builds the design of new rows in the way that the fit's was built."""

    formula: Formula
    learnt: Learnt
    response: Column  # without values
    family: str
    specs: list[ModelSpec | None]  # of the fixed terms, then of each bar
    labels: list[pd.Index]  # of each bar

    def __call__(self, data: Data) -> Design:
        values, left_out, found = read_for_new(self.formula, Table(data), self.learnt)
        count, random = len(values.rows), []
        for bar, spec, labels in zip(self.formula.bars, self.specs[1:], self.labels, strict=True):
            codes = np.full(count, -1)
            if all(alias in found for alias in bar.group):
                codes = groups.match_groups(labels, [found[alias] for alias in bar.group])
            columns, _ = terms.columns(bar.terms, values, spec)
            random.append(
                RandomTerm(":".join(labels.names), codes, labels, columns, bar.correlated)
            )
        shape = (count, *self.response.values.shape[1:])
        return Design(
            self.formula.text,
            replace(self.response, values=np.broadcast_to(np.nan, shape)),
            terms.columns(self.formula.fixed, values, self.specs[0])[0],
            groups.arrange(random),
            values.rows,
            left_out,
            self.family,
            _offset(self.formula, values, self.response),
            rebuild=self,
        )


def _build(
    formula: Formula, table: Table, grid: Grid, family: str, needs: Needs, *, factors: bool
) -> Design:
    values, left_out, learnt = read_for_fit(formula, table, grid, needs, factors=factors)
    response = terms.evaluate(formula.response, values)
    fixed, spec = terms.columns(formula.fixed, values)
    specs, random = [spec], []
    for bar in formula.bars:
        codes, labels = groups.code_groups({values.names[a]: values.of[a] for a in bar.group})
        columns, spec = terms.columns(bar.terms, values)
        specs.append(spec)
        random.append(RandomTerm(":".join(labels.names), codes, labels, columns, bar.correlated))
    blank = replace(response, values=np.empty((0, *response.values.shape[1:])))
    recipe = _Recipe(formula, learnt, blank, family, specs, [t.labels for t in random])
    design = Design(
        formula.text, response, fixed, groups.arrange(random), values.rows, left_out, family
    )
    _check_needs(design, formula, needs)
    notes = _nearly_empty([response, *_curves(design)])

    offset, trials = _offset(formula, values, response), None
    if formula.failures:
        trials = _beside(terms.evaluate(formula.failures, values), response)
        trials = trials if formula.failures == _TRIALS else trials + response.values
    checks.check_response(response, family, trials, values.rows)
    if trials is not None:
        np.copyto(response.values, np.nan, where=~(trials > 0))
        trials = np.where(trials > 0, trials, 1.0)
    concurrent = [_beside(c, response) for c in _curves(design) if response.is_curve]
    for array in concurrent + ([] if offset is None else [offset]):
        np.copyto(response.values, np.nan, where=np.isnan(array))
    groups.check_groups(design.random, concurrent=response.is_curve, crossed=needs.crossed)
    design = replace(design, covariates=covariates_of(formula, values))
    return replace(design, offset=offset, trials=trials, notes=notes, rebuild=recipe)


def _curves(design: Design) -> list[Column]:
    """The curves on the right, each once."""
    columns = [*design.fixed, *(column for term in design.random for column in term.columns)]
    return list({column.name: column for column in columns if column.is_curve}.values())


def _nearly_empty(columns: list[Column]) -> tuple[str, ...]:
    """A note on the first curve variable whose curves seem to have positions of their own."""
    for column in (column for column in columns if column.is_curve):
        rows, points = column.values.shape
        if (share := 1 - np.isnan(column.values).mean()) < _NEARLY_EMPTY:
            return (
                f"The grid of {column.name!r} is nearly empty: on average, {share * rows:.1f} of "
                f"the {rows:,} curves have a value at each of its {points:,} points. If positions "
                "differ from curve to curve, put them on a coarser common grid with "
                "fdalab.from_long(..., points=).",
            )
    return ()


def _offset(formula: Formula, values: terms.Values, response: Column) -> Array | None:
    offsets = [_beside(terms.evaluate(offset, values), response) for offset in formula.offsets]
    return sum(offsets[1:], offsets[0]) if offsets else None


def _beside(column: Column, response: Column) -> Array:
    """The values of a column that acts point by point, shaped to broadcast with the response."""
    if column.grid is None:
        return column.values[:, None] if response.is_curve else column.values
    if response.grid is None or not terms.same_grid(response.grid, column.grid):
        raise InputError(
            f"{column.name!r} acts point by point, so it must be on the grid of the response "
            f"{response.name!r}; it has {len(column.grid)} points from {column.grid[0]:g} to "
            f"{column.grid[-1]:g}. Interpolate it onto that grid, or summarise it in one number."
        )
    return column.values


def _check_needs(design: Design, formula: Formula, needs: Needs) -> None:
    """Refuse a formula that the model cannot fit, and point to a model that can."""
    method, name, curves = needs.method, design.response.name, _curves(design)
    if needs.response == "curve" and not design.response.is_curve:
        raise InputError(
            _NOT_A_CURVE.format(name=name, method=method)
            + " For a number explained by curves, use sofr_fpca or sofr_spline."
        )
    if needs.response == "number" and design.response.is_curve:
        raise InputError(
            f"{name!r} is a curve, but {method} needs one number a row as its response. "
            "For a curve as the response, use fui or fmem."
        )
    if needs.curves == "no" and curves:
        raise InputError(
            f"{curves[0].name!r} is a curve, and {method} takes only numbers and factors on the "
            "right. Summarise it in one number, or fit the concurrent model with fui."
        )
    if needs.curves == "required" and not curves:
        raise InputError(
            f"{method} needs a curve on the right of {formula.text!r}: a 2-D array, or columns "
            "such as x_1, x_2, written as x."
        )
    if needs.random == "required" and not design.random:
        raise InputError(f"{method} needs a random term. Add one such as (1 | id), or use fui.")
    if not needs.nesting and len(design.random) > 1:
        raise InputError(
            f"{method} takes one random term with one grouping variable, such as (x | id), but "
            f"the formula has terms for {listing(term.group for term in design.random)}. "
            "fui fits nested and crossed terms. Do not just drop a crossed term, such as items: "
            "that gives false positives."
        )
    if formula.offsets and not needs.offset:
        raise InputError(f"{method} takes no offset(). Subtract it from the response instead.")
