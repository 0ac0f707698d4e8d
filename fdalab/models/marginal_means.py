"""The weights of estimated marginal means: the mean curve of each level, all else held fixed."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing, show, suggest
from fdalab.data.design import Design
from fdalab.errors import InputError

MOST_VALUES = 12  # of a number that is compared value by value, as a 0/1 code would be
MOST_CELLS = 100_000  # combinations of levels to average over


def mean_weights(
    design: Design, by: str | Sequence[str], at: Mapping[str, Any] | None
) -> tuple[dict[str, Array], str]:
    """Weights on the fixed terms for each level of ``by``, and in words what was held fixed.

    Every combination of the variables' values becomes a row of a new design. A level's weights are
    the mean of its rows, so the levels of other factors count equally.
    """
    variables = design.covariates
    by = _names(by, variables)
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must map variables to values, such as {{'age': 30}}, not {show(at)}.")
    at = {_names([name], variables)[0]: value for name, value in (at or {}).items()}
    values = {name: _values(name, own, name in by, at) for name, own in variables.items()}
    if (count := prod(map(len, values.values()))) > MOST_CELLS:
        raise InputError(f"The factors have {count:,} combinations. Fix some of them with at=.")
    cells = pd.DataFrame(list(product(*values.values())), columns=list(values))
    table = {
        name: np.outer(cells[name], np.ones(own.shape[1])) if own.ndim == 2 else cells[name]
        for name, own in variables.items()
    }
    columns = design.for_new(table).fixed
    x = np.column_stack([c.values[:, 0] if c.is_curve else c.values for c in columns])
    rows = {}
    for levels in product(*(values[name] for name in by)):
        label = ", ".join(
            f"{name}[{_plain(level)}]" for name, level in zip(by, levels, strict=True)
        )
        rows[label] = x[(cells[by] == list(levels)).all(axis=1)].mean(axis=0)
    held = [
        f"{name} = {_plain(own[0])}" if len(own) == 1 else f"the mean over {name}"
        for name, own in values.items()
        if name not in by
    ]
    return rows, ", ".join(held)


def _names(names: str | Sequence[str], variables: Mapping[str, Any]) -> list[str]:
    """The variables in ``"a"``, ``"a:b"`` or ``["a", "b"]``."""
    if isinstance(names, str):
        names = [names] if names in variables else [name.strip() for name in names.split(":")]
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"Name a variable of the formula, one of {listing(variables)}.")
    for name in names:
        if not isinstance(name, str) or name not in variables:
            hint = suggest(str(name), list(variables), "Its variables") if variables else ""
            raise InputError(f"The formula has no variable {name!r}. {hint}")
    return list(dict.fromkeys(names))


def _values(name: str, observed: Any, compared: bool, at: Mapping[str, Any]) -> list[Any]:
    """The values that one variable takes: those asked for, its levels, or its mean."""
    is_factor = isinstance(observed, pd.Categorical)
    if name in at:
        given = list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
        valid = [
            value in observed.categories
            if is_factor
            else isinstance(value, Real) and np.isfinite(float(value))
            for value in given
        ]
        if not given or not all(valid):
            wanted = f"levels from {listing(observed.categories)}" if is_factor else "numbers"
            raise InputError(f"at= must give {name!r} one or more {wanted}, not {show(at[name])}.")
        return list(dict.fromkeys(given))
    if is_factor:
        return list(observed.categories)
    if not compared:
        return [float(np.nanmean(observed))]
    if len(distinct := np.unique(observed[~np.isnan(observed)])) > MOST_VALUES:
        low, high = np.quantile(distinct, [0.25, 0.75])
        raise InputError(
            f"{name!r} is a number with {len(distinct)} values. Choose some, as in "
            f"at={{{name!r}: [{low:.3g}, {high:.3g}]}}."
        )
    return distinct.tolist()


def _plain(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
