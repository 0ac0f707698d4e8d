"""The variables of a formula, read from a table: for the fit, and again for new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing
from fdalab.data.checks import grid_of, grids_by_name
from fdalab.data.design import Grid, Needs
from fdalab.data.formula import ALIAS, Formula
from fdalab.data.groups import match_levels
from fdalab.data.table import Source, Table
from fdalab.data.terms import Values, same_grid
from fdalab.errors import InputError


@dataclass(frozen=True)
class Learnt:
    """What the fit's table says about how to read another. Every dictionary is keyed by alias."""

    sources: dict[str, Source]
    grids: dict[str, Array]
    levels: dict[str, pd.Index]  # of the factors


def read_for_fit(
    formula: Formula, table: Table, grid: Grid, needs: Needs, *, factors: bool
) -> tuple[Values, dict[str, int], Learnt]:
    """Read every variable, and leave out the rows where one is missing."""
    left = ALIAS.findall(f"{formula.response} {formula.failures}")
    right, groups = _right_side(formula), [a for bar in formula.bars for a in bar.group]
    sources, of = {}, {}
    for alias in dict.fromkeys([*left, *right, *groups]):
        variable = formula.variables[alias]
        is_response = alias == left[0] and needs.response == "curve"
        source = sources[alias] = table.require(variable.name, prefer_curve=is_response)
        if variable.role != "value":
            of[alias] = table.labels(source)
        elif alias in left or alias in formula.offsets or not factors:
            of[alias] = table.numbers(source)
        else:
            of[alias] = table.covariate(source)
    if any(sources[alias].columns == sources[left[0]].columns for alias in right):
        raise InputError(
            f"The response {sources[left[0]].name!r} is also on the right of the formula. Drop it."
        )

    curves = {alias: source for alias, source in sources.items() if source.points is not None}
    given = grids_by_name(grid, [source.name for source in curves.values()])
    grids = {
        a: grid_of(source, given[source.name], needs.min_points) for a, source in curves.items()
    }
    if left[0] in curves:  # a concurrent curve shares the response's grid unless it has its own
        response = curves[left[0]]
        for alias, source in curves.items():
            if given[source.name] is None and _on_grid(source, response, grids[left[0]]):
                grids[alias] = grids[left[0]]

    names = {alias: source.name for alias, source in sources.items()}
    values, left_out = _complete_rows(Values(of, names, grids, table.rows))
    levels = {}
    for alias, factor in values.of.items():
        if isinstance(factor, pd.Categorical):
            if not np.bincount(factor.codes, minlength=len(factor.categories)).all():
                factor = values.of[alias] = factor.remove_unused_categories()
            if alias in right:
                levels[alias] = factor.categories
                _check_levels(names[alias], factor.categories)
    return values, left_out, Learnt(sources, grids, levels)


def read_for_new(
    formula: Formula, table: Table, learnt: Learnt
) -> tuple[Values, dict[str, int], dict[str, pd.Categorical]]:
    """Read the right side as the fit did, and whichever grouping variables are there."""
    right, of, groups = _right_side(formula), dict[str, Any](), {}
    for alias, old in learnt.sources.items():
        look_up = table.require if alias in right else table.find
        if (new := look_up(old.name, prefer_curve=old.points is not None)) is None:
            continue
        if formula.variables[alias].role == "group":
            groups[alias] = table.labels(new)
        elif new.points != old.points or (
            alias in learnt.grids and not _on_grid(new, old, learnt.grids[alias])
        ):
            raise InputError(
                f"{old.name!r} is {_describe(new)} in the new data, but was {_describe(old)} in "
                "the fit. Put the new data on the fit's grid, by interpolation if need be."
            )
        elif alias in learnt.levels:
            of[alias] = _with_levels(table.labels(new), learnt.levels[alias], old.name)
        elif alias in right:
            of[alias] = table.numbers(new)
    names = {alias: source.name for alias, source in learnt.sources.items()}
    values, left_out = _complete_rows(Values(of, names, learnt.grids, table.rows), groups)
    return values, left_out, groups


def covariates_of(formula: Formula, values: Values) -> dict[str, Any]:
    """The variables on the right by name. One that any term takes as a factor is a factor."""
    found: dict[str, Any] = {}
    for alias in _right_side(formula):
        if not isinstance(found.get(values.names[alias]), pd.Categorical):
            found[values.names[alias]] = values.of[alias]
    return found


def _right_side(formula: Formula) -> list[str]:
    """The aliases of the covariates, in the terms and offsets."""
    terms = [*formula.fixed, *(term for bar in formula.bars for term in bar.terms)]
    return ALIAS.findall(" ".join([*map(str, terms), *formula.offsets]))


def _complete_rows(
    values: Values, others: dict[str, pd.Categorical] | None = None
) -> tuple[Values, dict[str, int]]:
    """Drop rows that lack a number, a label or a whole curve; from ``others`` too, in place."""
    keep, left_out = np.ones(len(values.rows), dtype=bool), dict[str, int]()
    for alias, variable in values.of.items():
        missing = pd.isna(variable)
        missing = keep & (missing if missing.ndim == 1 else missing.all(axis=1))
        if missing.any():
            left_out[f"missing {values.names[alias]}"] = int(missing.sum())
            keep &= ~missing
    if not keep.any():
        causes = ", ".join(f"{count} with {reason}" for reason, count in left_out.items())
        raise InputError(
            f"No row is complete: {causes}. Fill the gaps, or drop that variable."
            if left_out
            else "The data have no rows. Give one row a curve."
        )
    if not left_out:
        return values, left_out
    if others:
        others.update({alias: variable[keep] for alias, variable in others.items()})
    kept = {alias: variable[keep] for alias, variable in values.of.items()}
    return Values(kept, values.names, values.grids, values.rows[keep]), left_out


def _check_levels(name: str, levels: pd.Index) -> None:
    if len(levels) == 1:
        raise InputError(
            f"{name!r} is constant, {listing(levels)}, in the rows used, so it is aliased with "
            f"'Intercept'. Drop {name!r} from the formula."
        )


def _with_levels(factor: pd.Categorical, levels: pd.Index, name: str) -> pd.Categorical:
    codes = match_levels(levels, factor)
    if (unseen := (codes < 0) & (factor.codes >= 0)).any():
        raise InputError(
            f"{name!r} has the level {listing(factor[unseen].unique())}, which the fit never saw. "
            f"Use one of {listing(levels)}, or fit again with those rows included."
        )
    return pd.Categorical.from_codes(codes, levels)


def _on_grid(curve: Source, other: Source, grid: Array) -> bool:
    """Whether ``curve`` has the points of ``other``, whose positions were taken to be ``grid``."""
    if curve.points != other.points or curve.positions is None:
        return curve.points == other.points
    named = np.arange(1.0, len(grid) + 1) if other.positions is None else other.positions
    return same_grid(named, curve.positions) or same_grid(grid, curve.positions)


def _describe(source: Source) -> str:
    if source.points is None:
        return "a single column"
    at = "" if source.positions is None else f" at {listing(source.positions, 3)}"
    return f"a curve of {source.points} points{at}"
