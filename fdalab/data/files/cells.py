"""Columns of cells to typed columns: missing values, numbers as people write them, and labels."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdalab.data.arguments import listing, show
from fdalab.data.files.sheets import Cell
from fdalab.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "missing", r"\n"}
_MISSING |= {".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_ALSO_WORDS = {"null", "Null", "Na", "Nan", "missing", "Missing"}  # a genotype, sodium, a name
_MISSING_CODES = {-999, -9999, -99999}
_TRUTH = {"true": 1, "false": 0}

_WHOLE = re.compile(r"[+-]?\d+")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1.234: a thousand times apart
_DECIMAL = re.compile(r"[+-]?(?:\d+([.,]?)\d*|([.,])\d+)(?:[eE][+-]?\d+)?|[+-]?(?i:inf(?:inity)?)")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?"  # 1,234,567.8
)
_OTHER = {".": ",", ",": "."}


@dataclass
class _Scan:
    """What each distinct cell of a column could be."""

    numbers: dict[Cell, float]  # NaN for the missing ones
    ambiguous: list[str]
    words: list[str]
    marks: set[str]  # the decimal marks that the column is seen to use


def convert(
    columns: dict[str, Sequence[Cell]],
    lines: Sequence[int],
    *,
    separator: str | None,
    decimal: str | None,
    missing: Collection[str],
    keep: Collection[str],
) -> dict[str, Any]:
    """Each column as numbers where all its cells are, and otherwise as text."""
    scans = {name: _scan(cells, missing, keep) for name, cells in columns.items()}
    in_file = set().union(*(scan.marks for scan in scans.values()))
    typed, doubts = {}, []
    for name, cells in columns.items():
        scan = scans.pop(name)
        if len(scan.words) > len(scan.numbers) + len(scan.ambiguous):
            scan.words += scan.ambiguous  # a column of text, in which their value does not matter
            scan.ambiguous = []
        for text in scan.ambiguous:
            mark = decimal or _decimal_mark(text, scan.marks, in_file, separator)
            if mark is None:
                raise InputError(
                    f"{name!r} has {text!r} in line {lines[cells.index(text)]}, and nothing in "
                    "the file tells a decimal mark from a thousands mark. Say which is the "
                    "decimal mark: decimal='.' or decimal=','."
                )
            digits = text.replace(_OTHER[mark], "").replace(mark, ".")
            scan.numbers[text] = float(digits.replace("\N{MINUS SIGN}", "-"))
        typed[name], doubt = _typed(cells, scan)
        if not doubt and scan.words and (lost := _ALSO_WORDS & scan.numbers.keys() - set(missing)):
            doubt = min(map(str, lost)), "read as a gap; if it is a level, list it in keep="
        if doubt:
            doubts.append(f"{name!r} has {show(doubt[0])} in line {lines[cells.index(doubt[0])]}")
            doubts[-1] += f", {doubt[1]}."
    if doubts:
        more = f" {len(doubts) - 3} more columns are in doubt." if len(doubts) > 3 else ""
        warnings.warn(" ".join(doubts[:3]) + more, stacklevel=5)
    return typed


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_DECIMAL.fullmatch(cell))


def _scan(cells: Sequence[Cell], missing: Collection[str], keep: Collection[str]) -> _Scan:
    scan, distinct = _Scan({}, [], [], set()), dict.fromkeys(cells)
    for cell in distinct:
        if missing and str(cell) in missing:
            scan.numbers[cell] = np.nan
        elif not isinstance(cell, str):
            scan.numbers[cell] = cell
        elif _AMBIGUOUS.fullmatch(text := cell.replace("\N{MINUS SIGN}", "-")):
            scan.ambiguous.append(cell)
        elif match := _DECIMAL.fullmatch(text):
            scan.marks.add(mark := match[1] or match[2] or "")
            is_whole = not mark and len(text) < 19 and _WHOLE.fullmatch(text)
            scan.numbers[cell] = int(text) if is_whole else float(text.replace(",", "."))
        elif match := _GROUPED.fullmatch(text):
            scan.marks.add(match[2] or _OTHER.get(match[1], ""))
            scan.numbers[cell] = float(text.replace(match[1], "").replace(",", "."))
        elif text.casefold() in _MISSING and not (text == "-" and "+" in distinct):
            scan.numbers[cell] = np.nan
        else:
            scan.words.append(cell)
    if scan.words == ["None"] and len(scan.numbers) + len(scan.ambiguous) > 1:
        scan.numbers[scan.words.pop()] = np.nan  # Python's spelling; among words it is a level
    for level in keep if scan.words else ():  # among numbers it is still a gap
        if np.isnan(scan.numbers.get(level, 0)):
            del scan.numbers[level]
            scan.words.append(level)
    scan.marks.discard("")
    return scan


def _decimal_mark(text: str, column: set[str], file: set[str], separator: str | None) -> str | None:
    """The decimal mark for a number such as 1.234, from the nearest evidence; None without any."""
    for marks in (column, file):
        if len(marks) == 1:
            return next(iter(marks))
    # Files with semicolons come from places where a point may well mark the thousands.
    return "." if "." in text and (separator == "," or (separator != ";" and not file)) else None


def _typed(cells: Sequence[Cell], scan: _Scan) -> tuple[Any, tuple[Cell, str] | None]:
    """The column, and a cell that the user should look at, with the reason."""
    present = {cell: value for cell, value in scan.numbers.items() if value == value}
    if scan.words and not present and {word.casefold() for word in scan.words} <= _TRUTH.keys():
        scan.numbers |= {word: _TRUTH[word.casefold()] for word in scan.words}
        scan.words = []
    if not scan.words and not _are_labels(present, len(cells)):
        values = np.array([scan.numbers[cell] for cell in cells])
        if len(low := set(values[values < -100])) == 1 and low <= _MISSING_CODES:
            doubt = "read as a number; if it marks a gap, list it in missing="
            return values, (cells[int(np.nanargmin(values))], doubt)
        return values, None

    # A column with a stray word stays text. Its numbers are spelt plainly, so that a model
    # that needs them stops at the word and not at a decimal comma.
    mostly_numbers = 2 * sum(cell in present for cell in cells) >= sum(
        cell in present or cell not in scan.numbers for cell in cells
    )
    spelt: dict[Cell, str | None] = dict.fromkeys(scan.numbers)
    for cell in [*present, *scan.words]:
        spelt[cell] = unicodedata.normalize("NFC", " ".join(str(cell).split()))
        if mostly_numbers and cell in present and not _spells(str(cell), present[cell]):
            spelt[cell] = repr(present[cell])
    column = pd.Series([spelt[cell] for cell in cells]).array
    if scan.words and mostly_numbers and not _are_labels(present, len(cells)):
        return column, (scan.words[0], "among numbers, so it cannot be used as a number")
    folded: dict[str, str] = {}
    for word in scan.words:
        if spelt[other := folded.setdefault(word.casefold(), word)] != spelt[word]:
            return column, (word, f"which is kept distinct from {listing([other])}")
    return column, None


def _spells(text: str, value: float) -> bool:
    try:
        return float(text) == value
    except ValueError:
        return False


def _are_labels(present: dict[Cell, float], rows: int) -> bool:
    """Whether reading these cells as numbers could merge ids: 007 and 7, or 1.1 and 1.10."""
    texts = [cell for cell in present if isinstance(cell, str)]
    if any(text.isdigit() and (len(text) > 15 or (text[0] == "0" != text)) for text in texts):
        return True
    repeated = 2 * len(present) <= rows and len(set(present.values())) < len(present)
    return repeated and all(re.fullmatch(r"\d+([.,]\d*[1-9]|[eE])\d*", text) for text in texts)
