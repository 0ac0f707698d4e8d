"""``fdalab.read``: a table as people save it, to a clean DataFrame."""

import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from fdalab.data.arguments import check_choice, check_count, listing, show
from fdalab.data.files import cells, formats, sheets
from fdalab.data.files.sheets import Cell
from fdalab.errors import InputError

_ROW_NAMES = ("", "Unnamed: 0", "...1")  # as R, pandas and readr head that column
_TOTALS = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    missing: Iterable[str | float] = (),
    keep: Iterable[str] = (),
    curve: str | None = None,
) -> pd.DataFrame:
    """Read a table: CSV, TSV, .xlsx, parquet, feather, or a file of R, MATLAB, Stata, SPSS or SAS.

    Every option is found from the file where that is safe, and an error asks for it where not.
    ``sheet`` is a sheet of a workbook, or a table in an .rda or .mat file. ``header`` is the line
    with the column names, from 1. ``missing`` lists further spellings of a missing value, such as
    -999, and ``keep`` words that are not missing, such as "null". ``curve`` names the curve whose
    points are the columns headed by bare numbers.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "curves.csv")
    ...     _ = file.write_text("id;0;0,5;1\\nann;1,5;2;NA\\nbob;2,5;3;4")
    ...     read(file, curve="y")
        id  y_0  y_0.5  y_1
    0  ann  1.5      2  NaN
    1  bob  2.5      3  4.0
    """
    table = read_by_line(path, sheet, encoding, separator, decimal, header, missing, keep, curve)
    return table.reset_index(drop=True)


def read_by_line(
    path: str | os.PathLike[str],
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    header: int | None,
    missing: Iterable[str | float],
    keep: Iterable[str],
    curve: str | None,
) -> pd.DataFrame:
    """``read``, with each row labelled by its line or its number in the file, for messages."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes the path of a file, not a {type(path).__name__}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if header is not None:
        check_count("header", header)
    for option, value in {"sheet": sheet, "encoding": encoding, "curve": curve}.items():
        if value is not None and not (isinstance(value, str) and value):
            raise InputError(f"{option} must be a name, as text, not {show(value)}.")
    gaps, levels = _texts("missing", missing), _texts("keep", keep)
    file = Path(path).expanduser()
    content = sheets.unpacked(file)
    if kind := formats.format_of(content):
        if encoding or separator or decimal or header:
            raise InputError(
                f"{file.name} is in {kind} format, not text. "
                "Leave out encoding, separator, decimal and header."
            )
        table = formats.load(kind, file, content, sheet)
        codes = [*gaps, *(float(gap.replace(",", ".")) for gap in gaps if cells.is_number(gap))]
        table = table.mask(table.isin(codes)) if codes else table
        table.index = pd.RangeIndex(1, len(table) + 1)
    else:
        loaded = sheets.load(content, file.name, sheet, encoding, separator)
        table = _table(loaded, file.name, header, decimal, gaps, levels, curve is not None)
    return table if curve is None else _name_points(table, curve, file.name)


def _table(
    loaded: sheets.Sheet,
    file: str,
    header: int | None,
    decimal: str | None,
    missing: set[str],
    keep: set[str],
    numeric_header: bool,
) -> pd.DataFrame:
    """The typed columns of a text file or a workbook."""
    if len(loaded.rows) < 2:
        raise InputError(f"{file} holds no table: it needs a header and rows below it.")
    header = header or _find_header(loaded.rows, file, numeric_header)
    if header not in loaded.rows:
        raise InputError(f"Line {header} of {file} is empty, so it cannot be the header.")
    names = [_name(cell) for cell in loaded.rows[header]]
    body = {line: row for line, row in loaded.rows.items() if line > header}
    _drop_notes(body, names, file)
    if not body:
        raise InputError(f"{file} has no rows below its header in line {header}.")
    columns = _columns(body, names, file, is_text=loaded.separator is not None)
    typed = cells.convert(
        columns, list(body), separator=loaded.separator, decimal=decimal, missing=missing, keep=keep
    )
    return pd.DataFrame(typed, index=pd.Index(list(body), name="line"))


def _texts(option: str, values: object) -> set[str]:
    listed = [values] if isinstance(values, str | int | float) else values
    if not isinstance(listed, Iterable):
        raise InputError(f"{option} must be a value or a list of values, not {show(values)}.")
    return {str(value) for value in listed}


def _name_points(table: pd.DataFrame, curve: str, file: str) -> pd.DataFrame:
    """Rename the columns 0, 0.5, ... to curve_0, curve_0.5, ..."""
    numbers = {name: str(name).replace("\N{MINUS SIGN}", "-").replace(",", ".") for name in table}
    points = {name: f"{curve}_{text}" for name, text in numbers.items() if cells.is_number(text)}
    if not points:
        raise InputError(f"No column of {file} has a number for its name. Leave out curve=.")
    at = [k for k, name in enumerate(table) if name in points]
    if strays := [name for name in table.columns[at[0] : at[-1]] if name not in points]:
        warnings.warn(
            f"In {file}, {listing(strays)} stands among the points of {curve!r}, but is no number, "
            "so it is no part of the curve.",
            stacklevel=4,
        )
    return table.rename(columns=points)


def _name(cell: Cell) -> str:
    return unicodedata.normalize("NFC", " ".join(str(cell).split()))


def _filled(row: Sequence[Cell]) -> int:
    return len(row) - row.count("")


def _find_header(rows: dict[int, list[Cell]], file: str, numeric: bool) -> int:
    """The first line that is about as wide as the table. Narrower ones above it are titles."""
    top = list(rows)[:200]
    widest = max(_filled(rows[line]) for line in top)
    at = next(k for k, line in enumerate(top) if 2 * _filled(rows[line]) > widest)
    # Above a narrow table, a title with a comma in it can be that wide. A wider row of words wins.
    for line in top[at + 1 : -1]:
        width, has_numbers = _filled(rows[line]), any(map(cells.is_number, rows[line]))
        if has_numbers and width == widest:
            break
        if not has_numbers and width > _filled(rows[top[at]]):
            at = top.index(line)
    names = [cell for cell in rows[top[at]] if cell != ""]
    # Positions increase, which a first row of data rarely does.
    if all(map(cells.is_number, names)) and not (numeric and _increasing(names)):
        raise InputError(
            f"{file} seems to have no header: line {top[at]} holds only numbers. Add a line of "
            f"names, such as id,x,y_1,y_2, or pass header={top[at]} if these are the names."
        )
    return top[at]


def _increasing(numbers: Sequence[Cell]) -> bool:
    values = [float(str(number).replace(",", ".")) for number in numbers]
    return values == sorted(set(values))


def _drop_notes(body: dict[int, list[Cell]], names: list[str], file: str) -> None:
    """Leave out footnotes, with a warning. Refuse totals and a second header among the rows."""
    notes = []
    for line in reversed(list(body)):
        filled = [cell for cell in body[line] if cell != ""]
        if _TOTALS.fullmatch(str(filled[0])) and sum(filled[0] in r for r in body.values()) == 1:
            raise InputError(
                f"Line {line} of {file} is a summary ({show(filled[0])}), not data. Delete it."
            )
        is_prose = not any(cells.is_number(cell) or "\n" in str(cell) for cell in filled)
        if not is_prose or len(filled) > min(2, len(names) / 3):
            break
        notes.append((line, body.pop(line)))
    if notes:
        line, row = notes[-1]
        warnings.warn(
            f"{file} ends with a note from line {line}, {show(''.join(map(str, row)))}, "
            "which was left out.",
            stacklevel=5,
        )
    if len(body) > 1:
        (line, first), (_, second) = list(body.items())[:2]
        words = [a for a, b in zip(first, second, strict=False) if a and cells.is_number(b)]
        if len(words) > 1 and not any(map(cells.is_number, first)) and set(words) != {"NA"}:
            raise InputError(
                f"Line {line} of {file} has {show(words[0])} and no numbers, like a row of units "
                "or a second header. Delete it, or choose the header with header=."
            )
    for line, row in body.items():
        if row == names:
            raise InputError(f"Line {line} of {file} repeats the header. Delete it.")


def _columns(
    body: dict[int, list[Cell]], names: list[str], file: str, *, is_text: bool
) -> dict[str, Sequence[Cell]]:
    """The named columns, once every row is known to line up with the header."""
    if is_text:
        rows = list(body.values())
        if all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows):
            if len({row[0] for row in rows}) < len(rows):
                raise InputError(
                    f"The rows of {file} have one cell more than its header. Add the missing name."
                )
            names = ["", *names]  # R's write.table heads no column of row names
        named = max(k for k, name in enumerate(names, start=1) if name)
        for line, row in body.items():
            if len(row) < named or any(row[len(names) :]):
                raise InputError(
                    f"Line {line} of {file} has {len(row)} cells, but the header has {named}. "
                    "Look there for a lost or extra separator, a decimal comma or an open quote."
                )
    width = max(len(names), *map(len, body.values()))
    padded = (row + [""] * (width - len(row)) for row in body.values())
    found = list(zip(names + [""] * (width - len(names)), zip(*padded, strict=True), strict=True))
    found = [(name, column) for name, column in found if name or _filled(column)]
    if found[0][0] in _ROW_NAMES:
        # Row numbers say nothing. Other row names may be the subjects' ids.
        labels = found.pop(0)[1]
        if not all(str(cell).isdigit() for cell in labels) or len(set(labels)) < len(labels):
            found.insert(0, ("row_name", labels))
    for k, (name, column) in enumerate(found):
        if not name:
            line, cell = next(pair for pair in zip(body, column, strict=True) if pair[1] != "")
            raise InputError(
                f"The column after {found[k - 1][0]!r} in {file} has no name, but line {line} has "
                f"{show(cell)} there. Name the column or delete it; header= chooses the header."
            )
    name, count = Counter(name for name, _ in found).most_common(1)[0]
    if count > 1:
        raise InputError(f"{file} has {count} columns named {name!r}. Give each its own name.")
    return dict(found)
