"""Checks on the values of a design: grids, aliased columns and the response's family."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing, show
from fdalab.data.design import INTERCEPT, Column, Grid
from fdalab.data.table import Source, where
from fdalab.errors import InputError

FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial")
_ALIASED = 1e-11  # the share of a column's length that the columns before it must leave over


def grid_of(source: Source, given: Grid, min_points: int) -> Array:
    """A curve's positions: those ``given``, else those in its column names, else 1, 2, ..."""
    name, points = source.name, source.points or 0
    if points < min_points:
        raise InputError(
            f"{name!r} has {points} grid point{'s' * (points != 1)}, and a curve needs at least "
            f"{min_points}. Supply more points, or analyse each one with an ordinary mixed model."
        )
    if given is None:
        return np.arange(1.0, points + 1) if source.positions is None else source.positions
    try:
        grid = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"grid must hold numbers: one position a point of {name!r}.") from None
    if grid.shape != (points,):
        raise InputError(
            f"grid has the shape {grid.shape}, but {name!r} has {points} points. Give one position "
            f"a point; curves on different grids take a mapping, grid={{{name!r}: positions}}."
        )
    if not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise InputError(
            f"The grid of {name!r} must be finite and strictly increasing. "
            "Sort the points, and average any that share a position."
        )
    return grid


def grids_by_name(grid: Grid, curves: list[str]) -> dict[str, Grid]:
    """What ``grid=`` says about each curve: an array is for all, a mapping for those it names."""
    if not isinstance(grid, Mapping):
        return dict.fromkeys(curves, grid)
    given = dict.fromkeys(curves)
    for key, positions in grid.items():
        names = [key] if key in given else [n for n in given if n.casefold() == str(key).casefold()]
        if not names:
            raise InputError(f"grid names {key!r}, but the model's curves are {listing(given)}.")
        given[names[0]] = positions
    return given


def check_aliasing(
    columns: tuple[Column, ...], place: str, left_out: Mapping[str, int] | None = None
) -> None:
    """Refuse a column that is a linear combination of the ones before it, and name them all."""
    if [column.name for column in columns] in ([], [INTERCEPT]):
        return
    matrix = np.column_stack([_one_number(column.values) for column in columns])
    matrix /= np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    left_over = np.abs(np.diag(triangle))
    aliased = np.flatnonzero(left_over <= _ALIASED * np.sqrt(len(matrix)))
    if not aliased.size:
        return
    k, name = aliased[0], columns[aliased[0]].name
    weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
    partners = [columns[j].name for j in np.flatnonzero(weights > 1e-7 * weights.max(initial=0))]
    if not partners:
        cause = "is zero in every row used, so it is aliased"
    elif partners == [name]:
        cause = "appears twice"
    elif partners == [INTERCEPT]:
        cause = f"is constant in the rows used, so it is aliased with {INTERCEPT!r}"
    else:
        cause = f"is aliased with {listing(partners)}: it can be computed from the rest"
    # Gaps in another variable may have taken every row in which this one differs.
    lost = "".join(f" Left out: {n} rows ({why})." for why, n in (left_out or {}).items())
    raise InputError(f"In {place}, {name!r} {cause}. Drop {columns[k].term!r} from it.{lost}")


def _one_number(values: Array) -> Array:
    """One arbitrary mixture of a curve's points: curves aliased everywhere stay aliased."""
    if values.ndim == 1:
        return values
    if (gaps := np.isnan(values)).any():
        means = np.nansum(values, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
        values = np.where(gaps, means, values)
    return values @ np.cos(np.arange(values.shape[1]) ** 2.0)


def check_response(response: Column, family: str, trials: Array | None, rows: pd.Index) -> None:
    """Refuse a response that never varies, or that its family cannot have produced."""
    name, values = response.name, response.values

    def refuse(bad: Array, rule: str, remedy: str, shown: Array = values) -> None:
        if bad.any():
            at = tuple(np.argwhere(bad)[0])
            raise InputError(f"{rule}, but {where(rows, at[0])} has {show(shown[at])}. {remedy}")

    lowest, highest = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    if family == "binomial" and trials is None:
        coded = (np.nanmin(lowest), np.nanmax(highest)) == (1, 2)
        refuse(
            (values != 0) & (values != 1) & ~np.isnan(values),
            f"The binary response {name!r} must be 0 or 1",
            f"It seems to be coded 1 and 2: subtract 1, as in I({name} - 1)."
            if coded
            else "Recode it; for counts of successes, write cbind(successes, failures).",
        )
    elif family != "gaussian":
        rule = f"The {family} response {name!r} must hold counts"
        refuse(values < 0, rule, "Correct negative values or make them missing.")
        remedy = "Give whole numbers, not rates or shares, or use family='gaussian'."
        refuse(np.floor(values) < values, rule, remedy)
    if trials is not None:
        rule = f"The numbers of trials of {name!r} must be counts"
        refuse((trials < 0) | (np.floor(trials) < trials), rule, "Correct them.", trials)
        rule = f"{name!r} cannot have more successes than trials"
        refuse(values > trials, rule, "Correct the trials, or the negative failures.")
    elif not (highest > lowest).any():
        raise InputError(
            f"The response {name!r} is the same in every row, so there is nothing to explain. "
            "Check that the formula names the right variable."
        )
