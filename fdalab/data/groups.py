"""Grouping variables to random terms: codes, nesting or crossing, and what the data support."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NoReturn

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing, show
from fdalab.data.checks import check_aliasing
from fdalab.data.design import INTERCEPT, Column, RandomTerm
from fdalab.errors import InputError

_DO_NOT_DROP = (
    "Do not just drop one: the rows that share it would count as independent, and false positives "
    "can then be the rule."
)


def code_groups(factors: dict[str, pd.Categorical]) -> tuple[Array, pd.Index]:
    """Codes (row,) and sorted labels of one grouping variable, or of several combined."""
    if len(factors) == 1:
        ((name, factor),) = factors.items()
        return factor.codes.astype(np.intp), factor.categories.rename(name)
    rows = np.column_stack([factor.codes for factor in factors.values()])
    seen, codes = np.unique(rows, axis=0, return_inverse=True)
    levels = [factor.categories for factor in factors.values()]
    return codes.ravel(), pd.MultiIndex(levels, list(seen.T), names=list(factors))


def match_groups(labels: pd.Index, factors: list[pd.Categorical]) -> Array:
    """The position of each new row's group among the fit's ``labels``, or -1."""
    if not isinstance(labels, pd.MultiIndex):
        return match_levels(labels, factors[0])
    codes = [match_levels(*pair) for pair in zip(labels.levels, factors, strict=True)]
    return pd.MultiIndex.from_arrays(labels.codes).get_indexer(pd.MultiIndex.from_arrays(codes))


def match_levels(levels: pd.Index, factor: pd.Categorical) -> Array:
    """Codes (row,) of ``factor`` among ``levels``. One table's 7 is another table's "7"."""
    found = levels.get_indexer(factor.categories)
    as_text = {str(level): k for k, level in enumerate(levels)}
    found = np.where(found >= 0, found, [as_text.get(str(v), -1) for v in factor.categories])
    return np.append(found, -1).astype(np.intp)[factor.codes]


def arrange(terms: list[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Outermost group first. ``(1 | id) + (0 + x | id)`` becomes the one term ``(x || id)``."""
    arranged: list[RandomTerm] = []
    for term in sorted(terms, key=lambda term: (len(term.labels), term.labels.nlevels, term.group)):
        last = arranged[-1] if arranged else None
        if last and last.group == term.group and _independent(last) and _independent(term):
            arranged[-1] = replace(last, columns=last.columns + term.columns, correlated=False)
        else:
            arranged.append(term)
    return tuple(arranged)


def hierarchies(terms: Sequence[RandomTerm]) -> list[list[int]]:
    """The positions of each outermost group and of the terms nested in it.

    Nested groups give one list, and subjects crossed with items give two. A term nested in both,
    such as ``id:item``, joins the one in whose levels it has the fewest groups.
    """
    found: list[list[int]] = []
    for k, term in enumerate(terms):
        homes = [home for home in found if not _strays(term, terms[home[0]]).size]
        if homes:
            min(homes, key=lambda home: most_within(term, terms[home[0]])).append(k)
        else:
            found.append([k])
    return found


def outermost(terms: Sequence[RandomTerm]) -> list[RandomTerm]:
    """The term of each factor that is nested in no other: the subjects, and any items."""
    return [terms[home[0]] for home in hierarchies(terms)]


def most_within(inner: RandomTerm, outer: RandomTerm) -> int:
    """The most groups of ``inner`` that one group of ``outer``, in which it is nested, holds."""
    return int(np.bincount(outer.codes[np.unique(inner.codes, return_index=True)[1]]).max())


def check_groups(terms: tuple[RandomTerm, ...], *, concurrent: bool, crossed: bool = False) -> None:
    """Refuse random effects that these rows cannot tell apart, and groups that cross.

    ``crossed`` allows two factors that cross. Within one subject, groups always may.
    """
    for term in terms:
        same_group = [c for other in terms if other.group == term.group for c in other.columns]
        _check_support(term, [c for c in same_group if concurrent or not c.is_curve])
        check_aliasing(tuple(same_group), f"the random term for {term.group!r}")
    tops = outermost(terms)
    if len(tops) > 1 and not crossed:
        refuse_crossed(
            tops[0],
            tops[1],
            "This method needs nested groups. fui fits crossed ones, for Gaussian curves.",
        )
    if len(tops) > 2:
        raise InputError(
            f"{listing(term.group for term in tops)} are all crossed, and at most two factors "
            f"may be. Make one with few levels a fixed effect, as in C({tops[0].group}), or "
            "write one whose labels start again within another as nested, as in (1 | id/session). "
            + _DO_NOT_DROP
        )
    for outer, inner in combinations(terms, 2):
        shared = {c.name for c in outer.columns} & {c.name for c in inner.columns}
        if shared and len(outer.labels) == len(inner.labels) and not _strays(inner, outer).size:
            raise InputError(
                f"{outer.group!r} and {inner.group!r} form the same groups, so their variances "
                f"cannot be told apart. Drop the random term for {inner.group!r}."
            )


def refuse_crossed(first: RandomTerm, second: RandomTerm, reason: str) -> NoReturn:
    """Say that two factors cross, the ``reason`` why that cannot be fitted, and the ways out."""
    a, b = first.group, second.group
    label = second.labels[second.codes[_strays(second, first)[0]]]
    raise InputError(
        f"{a!r} and {b!r} are crossed: {b} {show(label)} occurs with more than one {a}. {reason} "
        f"{_DO_NOT_DROP} If one's labels only start again within the other, write (1 | {b}/{a}) or "
        f"(1 | {a}/{b}). If the conclusions need hold only for these levels of one, make it a "
        "fixed effect with C()."
    )


def _strays(inner: RandomTerm, outer: RandomTerm) -> Array:
    """Rows that show a group of ``inner`` in a second group of ``outer``: none if it is nested."""
    parent = np.empty(len(inner.labels), dtype=np.intp)
    parent[inner.codes] = outer.codes
    return np.flatnonzero(parent[inner.codes] != outer.codes)


def _independent(term: RandomTerm) -> bool:
    return not term.correlated or len(term.columns) == 1


def _check_support(term: RandomTerm, effects: list[Column]) -> None:
    group, sizes = term.group, np.bincount(term.codes)
    if len(sizes) < 2:
        raise InputError(
            f"{group!r} has one level, {show(term.labels[0])}, so there is no variation between "
            f"groups to estimate. Drop the random term for {group!r}, or add other subjects."
        )
    if sizes.max() == 1:
        raise InputError(
            f"Each level of {group!r} has one row, so its random effects cannot be told from "
            f"noise. Drop the random term for {group!r}, or supply repeated measurements."
        )
    one_row = np.empty(len(sizes), dtype=np.intp)
    one_row[term.codes] = np.arange(len(term.codes))
    for column in term.columns:
        if column.name != INTERCEPT and np.array_equal(
            column.values, column.values[one_row[term.codes]], equal_nan=True
        ):
            raise InputError(
                f"{column.name!r} never varies within a level of {group!r}, so it cannot have a "
                f"random slope there. Keep {column.term!r} as a fixed effect only."
            )
    names = listing(column.name for column in effects)
    if sizes.max() <= len(effects):
        raise InputError(
            f"The random term for {group!r} has {len(effects)} effects ({names}), but no level "
            f"has more than {sizes.max()} rows, which leaves nothing for the noise. Drop a slope."
        )
    if not _independent(term) and len(sizes) <= len(effects):
        raise InputError(
            f"The random term for {group!r} has {len(effects)} correlated effects ({names}), but "
            f"only {len(sizes)} levels to estimate them from. Drop a slope, or use ||."
        )
