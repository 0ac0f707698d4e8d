"""From the ways in which users name terms and contrasts to columns and rows of weights."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing, show, suggest
from fdalab.errors import InputError

_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # as in sex[female]:dose
_CALL = re.compile(r"^[\w.]+\(([^(),]+)(,.*)?\)$")  # as in factor(visit) or poly(age,2)


def columns_of(terms: Any, names: Sequence[str]) -> list[str]:
    """The ``names`` that a term, or a list of terms, stands for. A factor stands for several."""
    terms = [terms] if isinstance(terms, str) or not isinstance(terms, Collection) else terms
    if not len(terms):
        raise InputError(f"No term was named. Name one or more of {listing(names)}.")
    return list(dict.fromkeys(name for term in terms for name in _find(str(term), names)))


def _find(term: str, names: Sequence[str]) -> list[str]:
    """Try the name as it is, then without levels, then without calls such as ``factor()``."""
    if term in names:
        return [term]
    readings: list[Callable[[str], list[str]]] = [
        _factors,
        lambda name: _factors(_LEVEL.sub("", name)),
        _variables,
    ]
    for read in readings:
        if found := [name for name in names if read(name) == _factors(term)]:
            return found
    raise InputError(f"The fit has no term {term!r}. {suggest(term, names, 'Its terms')}")


def _factors(term: str) -> list[str]:
    """What a term multiplies, whatever their order and spacing."""
    return sorted(term.replace(" ", "").replace("`", "").replace("^", "**").split(":"))


def _variables(name: str) -> list[str]:
    return sorted(_CALL.sub(r"\1", factor) for factor in _factors(_LEVEL.sub("", name)))


def names_terms(what: Any) -> bool:
    """Whether ``what`` is a term or a list of terms, and so holds no weights."""
    if isinstance(what, Mapping | pd.Series | pd.DataFrame) or not isinstance(what, Collection):
        return isinstance(what, str)
    return all(isinstance(item, str) for item in what)


def weights_of(what: Any, names: Sequence[str]) -> dict[str, Array]:
    """Rows of weights (term,), each under the name that it was given or under its formula.

    ``what`` is a term, a mapping from terms to weights, one weight for each term, a list of any
    of those, or a mapping from new names to any of those. Labels always win over positions.
    """
    if isinstance(what, pd.DataFrame):
        what = [row for _, row in what.iterrows()] if _unlabelled(what) else dict(what.T.items())
    if isinstance(what, pd.Series):
        what = what.tolist() if _unlabelled(what) else what.to_dict()
    if names_terms(what):
        unit = dict(zip(names, np.eye(len(names)), strict=True))
        return {name: unit[name] for name in columns_of(what, names)}
    if isinstance(what, Mapping) and not all(map(_is_number, what.values())):
        found = {str(name): list(weights_of(own, names).values()) for name, own in what.items()}
        if all(len(rows) == 1 for rows in found.values()):
            return {name: rows[0] for name, rows in found.items()}
    elif isinstance(what, Mapping):
        row = sum(weight * np.isin(names, _find(str(k), names)) for k, weight in what.items())
        return weights_of(row + np.zeros(len(names)), names)
    elif isinstance(what, Collection) and not any(map(_is_number, what)):
        return {name: row for own in what for name, row in weights_of(own, names).items()}
    elif isinstance(what, Collection) and all(map(_is_number, what)):
        row = np.array(list(what), dtype=float)
        if len(row) == len(names) and np.isfinite(row).all() and row.any():
            return {formula_of(row, names): row}
    raise InputError(
        f"A contrast needs a finite weight for each of {listing(names)}, not all zero, but got "
        f"{show(what)[:80]}. A mapping such as {{{names[-1]!r}: 1}}, or a term's name, also works."
    )


def _unlabelled(table: pd.Series | pd.DataFrame) -> bool:
    return table.index.equals(pd.RangeIndex(len(table)))


def _is_number(value: object) -> bool:
    return isinstance(value, Real | np.bool_)


def formula_of(weights: Array, names: Sequence[str]) -> str:
    """``a - 2 b``: a row of weights in words."""
    names = [
        f"({name})" if " - " in name and weights.astype(bool).sum() > 1 else name for name in names
    ]
    signed = [
        f"{'+' if weight > 0 else '-'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return " ".join(signed).removeprefix("+ ")


def conditions(rows: Array, names: Sequence[str]) -> str:
    """What a hypothesis about these ``rows`` of weights holds fixed, because of interactions.

    Under ``a * b``, the column ``a`` is the effect of a only where the columns of b are zero.
    """
    used = rows.any(axis=0)
    tested = [set(_factors(_LEVEL.sub("", name))) for name in np.array(names)[used]]
    held = {}
    for name in np.array(names)[~used]:
        factors = set(_factors(_LEVEL.sub("", name)))
        if factors not in tested and any(own < factors for own in tested):
            for part in re.split(r":(?![^\[]*\])", name):
                variable = _LEVEL.sub("", part)
                if not any(_factors(variable)[0] in own for own in tested):
                    level = f"at the reference level of {variable}"
                    held[variable] = f"where {variable} is 0" if variable == part else level
    return "".join(f", {words}" for words in held.values())
