"""A file to rows of cells: compression, encodings, separators and workbooks."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median_high
from typing import Any, TypeAlias

from fdalab.data.arguments import listing, show
from fdalab.data.limits import check_file_size, check_memory
from fdalab.errors import InputError

Cell: TypeAlias = str | int | float  # only a workbook has cells that are numbers already

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}
_SAVE_AS = "Save the table as CSV or .xlsx."
_BYTES_A_CELL = 100


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, by line number, with their cells trimmed."""

    rows: dict[int, list[Cell]]
    separator: str | None  # None for a workbook


def unpacked(path: Path) -> bytes:
    """A file's content, less any gzip, bzip2 or xz compression."""
    try:
        check_file_size(path.name, path.stat().st_size)
        content = path.read_bytes()
        for start, library in _COMPRESSIONS.items():
            if re.match(start, content):
                return _unpack(library, content, path.name)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"its compression is damaged ({error})"
        raise InputError(f"Cannot read {path}: {reason}.") from None
    return content


def load(
    content: bytes, name: str, sheet: str | None, encoding: str | None, separator: str | None
) -> Sheet:
    """Read a workbook or text. The content tells which, whatever the file's extension."""
    if content.startswith(b"PK\x03\x04"):
        return Sheet(_workbook(content, name, sheet), None)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook, or has a password. {_SAVE_AS}")
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
    return _split(_decode(content, name, encoding), name, separator)


def _unpack(library: Any, content: bytes, name: str) -> bytes:
    """Check the size as it grows, so that a small file that unpacks to a huge one is refused."""
    whole = io.BytesIO()
    with library.open(io.BytesIO(content)) as file:
        while block := file.read(2**24):
            whole.write(block)
            check_file_size(name, whole.tell())
    return whole.getvalue()


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    """Text with plain line ends. Only an unmarked legacy code page is a guess, and it warns."""
    known = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), encoding)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if known is None and 4 * max(even, odd) > len(content[:2000]):
        known = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if known is None and b"\0" in content[:2000].rstrip(b"\0"):
            raise InputError(
                f"{name} is not plain text, nor a binary format that fdalab reads. {_SAVE_AS}"
            ) from None
        line = len((content[: error.start] + b".").splitlines())
        text = content.decode("cp1252", errors="replace")
        # Valid multi-byte letters elsewhere mean UTF-8 with a damaged byte, not a code page.
        as_utf8 = content.decode("utf-8", errors="replace")
        damaged = len(re.findall(r"[^\0-\x7f]", as_utf8)) >= 2 * as_utf8.count("\ufffd")
        if known or damaged or "\ufffd" in text:
            raise InputError(
                f"Line {line} of {name} is not {known or 'UTF-8'} text. Correct it, name the "
                "file's encoding, as in encoding='cp1250', or save the table as UTF-8 CSV."
            ) from None
        if "\0" not in text:
            word = re.findall(r"\w*[^\0-\x7f]\w*", text[max(error.start - 30, 0) :][:80])[0]
            warnings.warn(
                f"{name} is not UTF-8, so it was read as Windows-1252: line {line} has "
                f"{show(word)}. If that is wrong, name the encoding, as in encoding='cp1250'.",
                stacklevel=6,
            )
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name} is not plain text: line {line} has a null byte. {_SAVE_AS}")
    return text


def _split(text: str, name: str, separator: str | None) -> Sheet:
    if declared := re.match(r'"?sep=(.)"?.*', text):  # Excel's hint on the first line
        separator, text = separator or declared[1], text[declared.end() :]
    separator = "\t" if separator in ("tab", r"\t") else separator or _separator(text)
    if len(separator) != 1 or separator in '"\n':
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    cells = text.count(separator) + text.count("\n")
    check_memory(_BYTES_A_CELL * cells + 5 * len(text), f"Reading {name} ({cells:,} cells)")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = dict[int, list[Cell]](), 1
    try:
        for record in reader:
            if any(row := list[Cell](map(str.strip, record))):
                rows[line] = row
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} of {name} starts a cell that never ends. Close its quotation mark."
        ) from None
    return Sheet(rows, separator)


def _separator(text: str) -> str:
    """The character that splits a typical line into the most cells."""
    filled = (line for line in re.finditer(r".+", text) if re.search(r"\w", line[0]))
    lines = [re.sub(r'"[^"]*"', "", line[0]) for line in islice(filled, 200)] or [""]
    counts = {mark: float(median_high(line.count(mark) for line in lines)) for mark in "\t;|,"}
    counts[","] /= 2.5  # beside another separator, commas may be decimal marks
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else " "


def _workbook(content: bytes, name: str, sheet: str | None) -> dict[int, list[Cell]]:
    """The chosen sheet, or else the only visible one that holds a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_file_size(name, sum(member.file_size for member in archive.infolist()))
        titles, sheets = _sheets(content, sheet, computed=False)
        formulas = {
            title: [(line, k) for line, row in rows.items() for k in _formula_cells(row)]
            for title, rows in sheets.items()
        }
        if any(formulas.values()):
            _, sheets = _sheets(content, sheet, computed=True)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on the errors of zipfile and of its XML parser
        raise InputError(f"{name} is not a readable .xlsx workbook. {_SAVE_AS}") from error
    tables = [title for title, rows in sheets.items() if _holds_table(rows)] or list(sheets)
    if len(tables) != 1:
        problem = "several tables" if tables else f"no sheet {sheet!r}"
        raise InputError(f"{name} has {problem}. Choose a sheet: {listing(tables or titles)}.")
    rows = sheets[tables[0]]
    for line, k in formulas[tables[0]]:
        if rows[line][k] is None:
            raise InputError(
                f"Row {line}, column {k + 1} of {name} is a formula with no stored value. "
                "Open the workbook in a spreadsheet program and save it again."
            )
    cells = {line: [_cell(value) for value in row] for line, row in rows.items()}
    return {line: row for line, row in cells.items() if any(cell != "" for cell in row)}


def _sheets(
    content: bytes, sheet: str | None, *, computed: bool
) -> tuple[list[str], dict[str, dict[int, Any]]]:
    """All the titles, and the rows of the sheets that may be the one wanted."""
    from openpyxl import load_workbook

    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        for page in book.worksheets:
            if page.sheet_state == "visible" if sheet is None else page.title == sheet:
                page.reset_dimensions()  # some programs store wrong ones
                found[page.title] = dict(enumerate(page.iter_rows(values_only=True), start=1))
    return book.sheetnames, found


def _formula_cells(row: tuple[Any, ...]) -> list[int]:
    return [k for k, value in enumerate(row) if isinstance(value, str) and value.startswith("=")]


def _holds_table(rows: dict[int, Any]) -> bool:
    """At least two rows of three cells, which a cover page or a list of notes has not."""
    return sum(len(row) - row.count(None) > 2 for row in rows.values()) > 1


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return value
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")
