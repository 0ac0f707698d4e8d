"""lme4's formula language, taken apart into response, fixed terms, offsets and random terms.

Every variable is first replaced by an alias such as ``_v0_``. From then on, names with dots,
spaces or accents are ordinary Python names, and no text of the user's table is ever evaluated.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.formula import Formula as TermParser
from formulaic.transforms import TRANSFORMS

from fdalab.data.arguments import suggest
from fdalab.errors import InputError


def relevel(factor: Any, ref: object) -> pd.Series:
    """R's ``relevel``: the factor with ``ref`` as its first level, and so as its reference."""
    values = pd.Series(getattr(factor, "__wrapped__", factor)).astype("category")  # inside C()
    levels = sorted(values.cat.categories, key=lambda level: str(level) != str(ref))
    if str(levels[0]) != str(ref):
        hint = suggest(ref, [str(level) for level in levels], "Its levels")
        raise InputError(f"In relevel, the factor has no level {ref!r}. {hint}")
    return values.cat.reorder_categories(levels)


_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh")
_BY_VALUE = ("where", "clip", "round", "isin", "digitize", "interp", "nan_to_num", "sinc", "array")
# Functions of one value at a time, which apply to curves as well as to numbers.
ELEMENTWISE = {name: getattr(np, name) for name in _NUMPY} | {
    "I": lambda x: x,
    "np": np,
    "pi": np.pi,
}
FUNCTIONS = (
    {name: TRANSFORMS[name] for name in ("C", "contr", "center", "scale", "poly", "bs", "cr", "cc")}
    | {"factor": TRANSFORMS["C"], "relevel": relevel}
    | ELEMENTWISE
)

ALIAS = re.compile(r"_v\d+_")
_EXAMPLE = "y ~ x + (1 | id)"
_TOKEN = re.compile(
    r"""(?P<literal>"[^"]*"|'[^']*'|%in%|\d[\d.]*(?:[eE][+-]?\d+)?)
    |`(?P<quoted>[^`]+)`
    |(?P<name>[^\W\d][\w.]*(?:[ ]+\w[\w.]*)*)(?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)
_CONSTANT = re.compile(r"True|False|None|pi|(np|contr)\.\w+")
_FACTOR_CALL = re.compile(r"\b(C|factor|relevel)\s*\(\s*$")


@dataclass(frozen=True)
class Variable:
    """A name in the formula, and how its values are to be read."""

    name: str
    role: str  # "value", "factor" inside C(), or "group" after a bar


@dataclass(frozen=True)
class Bar:
    """One ``(terms | group)``, after ``a/b`` has been expanded into ``a`` and ``a:b``."""

    terms: SimpleFormula
    group: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Its expressions are written in the aliases that ``variables`` maps."""

    text: str
    variables: dict[str, Variable]
    response: str
    failures: str | None  # the second half of cbind(successes, failures)
    fixed: SimpleFormula
    offsets: tuple[str, ...]
    bars: tuple[Bar, ...]


def parse(text: str) -> Formula:
    """Parse a formula, or say what is wrong with it and what the supported form is."""
    if not isinstance(text, str):
        raise InputError(
            f"The formula comes first and is text, such as {_EXAMPLE!r}, "
            f"not a {type(text).__name__}."
        )
    try:
        return _parse(text)
    except SyntaxError as error:
        reason = error.msg if error.msg.endswith((".", "?")) else f"{error.msg}."
        raise InputError(
            f"Cannot read the formula {text!r}: {reason} "
            f"Write it like {_EXAMPLE!r}, with unusual names in `backticks`."
        ) from None


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    aliased, variables = _alias(" ".join(unicodedata.normalize("NFC", text).split()))
    sides = _split(aliased, "~")
    if len(sides) != 2 or not all(sides):
        raise SyntaxError("it needs one ~, with the response on its left and terms on its right")

    responses = _split(inner, ",") if (inner := _inside(sides[0], "cbind")) else [sides[0]]
    if len(responses) != (2 if inner else 1) or not all(map(ALIAS.search, responses)):
        raise SyntaxError("the response must be a variable or cbind(successes, failures)")
    if any(len(_split(sides[0], operator)) > 1 for operator in "+-*/:|"):
        raise SyntaxError("there is one response; arithmetic on it goes inside I()")

    fixed, offsets, bars = [], [], []
    for piece in _split(sides[1], "+"):
        # A subtraction may trail any piece, as in "(1 | id) - 1".
        head, *removed = _split(piece, "-")
        if not piece or not all(removed):
            raise SyntaxError("a + or - has no term beside it")
        if (inner := _inside(head, "")) and len(halves := _split(inner, "|")) > 1:
            bars += _bars(halves, variables)
        elif inner := _inside(head, "offset"):
            offsets.append(inner)
        elif head:
            fixed.append(f"+ {head}")
        fixed += [f"- {term}" for term in removed]
    failures = responses[1] if len(responses) == 2 else None
    terms = _terms(" ".join(["1", *fixed]))
    return Formula(text, variables, responses[0], failures, terms, tuple(offsets), tuple(bars))


def _alias(text: str) -> tuple[str, dict[str, Variable]]:
    """Replace each variable by its alias, and check the names of the functions."""
    aliases: dict[Variable, str] = {}

    def replace(token: re.Match[str]) -> str:
        name, after = token["quoted"] or token["name"] or "", (token["after"] or "").strip()
        if after == "(" and name.startswith("np.") and not _acts_by_value(name[3:]):
            raise SyntaxError(
                f"{name} may depend on the other rows, so predict could not repeat it. Use "
                "center() or scale(), a fixed number, or a column computed beforehand"
            )
        if token["literal"] or after == "=" or _CONSTANT.fullmatch(token["name"] or ""):
            return token[0]
        if after:
            name = name.removeprefix("as.")
            if name not in (*FUNCTIONS, "offset", "cbind"):
                hint = suggest(name, [k for k in FUNCTIONS if k != "contr"], "The functions")
                raise SyntaxError(f"{name!r} is no function, or lacks a + after it. {hint}")
            return name + "("
        before, rest = text[: token.start()], text[token.end() :].lstrip()
        role = "factor" if _FACTOR_CALL.search(before) and rest[:1] in ",)" else "value"
        return aliases.setdefault(Variable(name, role), f"_v{len(aliases)}_")

    aliased = _TOKEN.sub(replace, text).replace("^", "**")
    return aliased, {alias: variable for variable, alias in aliases.items()}


def _acts_by_value(function: str) -> bool:
    return function in _BY_VALUE or isinstance(getattr(np, function, None), np.ufunc)


def _bars(halves: list[str], variables: dict[str, Variable]) -> list[Bar]:
    """The random terms of ``terms | a/b``. Each grouping variable gets an alias of its own."""
    terms, *middle, group = halves
    if middle not in ([], [""]) or not terms or not re.fullmatch(r"_v\d+_( ?[/:] ?_v\d+_)*", group):
        raise SyntaxError(
            "a random term is (1 | id), (x | id), (x || id), (0 + x | id) or (1 | id/session)"
        )
    parsed = _terms(terms)
    if not len(parsed):
        raise SyntaxError("a random term has nothing before its bar")
    bars, outer = [], []
    for level in group.split("/"):
        for alias in ALIAS.findall(level):
            outer.append(alias.replace("_v", "_g"))
            variables[outer[-1]] = Variable(variables[alias].name, "group")
        bars.append(Bar(parsed, tuple(outer), correlated=not middle))
    return bars


def _terms(text: str) -> SimpleFormula:
    """Expand ``a * b - 1`` and the like into terms."""
    if len(_split(text.replace("(", " ").replace(")", " "), "|")) > 1 and "I(" not in text:
        raise SyntaxError("each random term stands in its own parentheses, added with +")
    if "offset(" in text or "cbind(" in text:
        raise SyntaxError("offset() is a fixed term of its own, and cbind() is a response")
    try:
        terms = TermParser(text)
    except (FormulaicError, SyntaxError, ValueError, KeyError):
        terms = None
    if not isinstance(terms, SimpleFormula) or not all(
        str(term) == "1" or all(ALIAS.search(factor.expr) for factor in term.factors)
        for term in terms
    ):
        raise SyntaxError("terms are variables joined by +, -, : or *; arithmetic goes inside I()")
    return terms


def _split(text: str, separator: str) -> list[str]:
    """Split at each ``separator`` that stands outside brackets and quotes."""
    pieces, start, depth = [], 0, 0
    for token in re.finditer(r""""[^"]*"|'[^']*'|.""", text):
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        if depth < 0 or token[0] in ("`", '"', "'"):
            raise SyntaxError(f"a {token[0]} has no partner")
        if depth == 0 and token[0] == separator:
            pieces.append(text[start : token.start()].strip())
            start = token.end()
    if depth:
        raise SyntaxError("a parenthesis is not closed")
    return [*pieces, text[start:].strip()]


def _inside(text: str, function: str) -> str | None:
    """The argument, if all of ``text`` is one call of ``function`` (or one pair of parentheses)."""
    if not (text.startswith(function + "(") and text.endswith(")")):
        return None
    inner = text[len(function) + 1 : -1].strip()
    try:
        _split(inner, ",")
    except SyntaxError:  # as in "(a + b):(c + d)"
        return None
    return inner
