"""Checks of the options that users give, and the wording that their messages share."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real

import numpy as np

from fdalab.core.arrays import Seed
from fdalab.errors import InputError


def listing(values: Iterable[object], most: int = 8) -> str:
    """``'a', 'b' and 3 more``: values for a message, on one line of bounded length."""
    shown = [show(value) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def show(value: object) -> str:
    """One value for a message: text in quotes and cut short, numbers as people write them."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def suggest(name: object, known: Collection[str], title: str = "The choices") -> str:
    """A sentence with the nearest of the ``known`` names, or else with a list of them."""
    folded = {other.casefold(): other for other in known}
    near = get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"{title} are {listing(known, 12) or 'none'}."


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a ``value`` that is not one of the names in ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be one of {listing(choices, 20)}, not {show(value)}.")


def check_flag(option: str, value: object) -> None:
    """Refuse a ``value`` that is not True or False. None and "no" would pass for one of them."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option} must be True or False, not {show(value)}.")


def check_count(option: str, value: object, minimum: int = 1) -> int:
    """Refuse a ``value`` that is not a whole number of at least ``minimum``, and return it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{option} must be a whole number of at least {minimum}, not {show(value)}."
        )
    return int(value)


def check_positive(option: str, value: object, *, zero: bool = False) -> None:
    """Refuse a ``value`` that is not a finite number above zero (or zero itself, if allowed)."""
    if not _is_number(value, 0, float("inf")) and not (
        zero and isinstance(value, Real) and value == 0
    ):
        kind = "zero or a positive number" if zero else "a positive number"
        raise InputError(f"{option} must be {kind}, not {show(value)}.")


def check_share(option: str, value: object) -> None:
    """Refuse a level or share that is not strictly between 0 and 1."""
    if not _is_number(value, 0, 1):
        raise InputError(f"{option} must lie between 0 and 1, such as 0.95, not {show(value)}.")


def seeded(seed: Seed) -> np.random.Generator:
    """NumPy's generator for a user's ``seed``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0, a NumPy generator or None, not {show(seed)}."
        ) from None


def _is_number(value: object, above: float, below: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below
