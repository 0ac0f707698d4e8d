"""The binary files of R, MATLAB, Stata, SPSS, SAS and Arrow, each through its usual library."""

import io
import re
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fdalab.data.arguments import listing, suggest
from fdalab.data.foreign import as_column, as_table
from fdalab.data.limits import check_file_size
from fdalab.data.table import numbered
from fdalab.errors import InputError

_SIGNATURES = {
    "parquet": rb"PAR1\x15",
    "feather": rb"ARROW1\0|FEA1\0",
    "R": rb"RD[XA][23]\r?\n|X\n\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}


class _RFrame(dict[str, Any]):
    """An R data frame. Unlike a DataFrame, it can hold matrix columns and needs no copy."""


def format_of(content: bytes) -> str | None:
    """The format that a file's first bytes announce. None for text and workbooks."""
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, content)), None)


def load(kind: str, path: Path, content: bytes, sheet: str | None) -> pd.DataFrame:
    """The file's table. ``sheet`` chooses among the objects of an R or MATLAB file."""
    if sheet is not None and kind not in ("R", "MATLAB"):
        raise InputError(f"{path.name} holds one table, so it has no sheet {sheet!r}.")
    try:
        if kind in ("parquet", "feather"):
            return _arrow(kind, path, content)
        if kind == "R":
            return _assemble(r_objects(content), path.name, sheet)
        if kind == "MATLAB":
            return _assemble(_matlab_objects(path, content), path.name, sheet)
        return _stata(content) if kind == "Stata" else _spss_or_sas(kind, path)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own
        reason = str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read {path.name} in {kind} format: {reason}. Save the table alone, or as CSV."
        ) from error


def r_objects(content: bytes) -> dict[str, Any]:
    """The objects of an .rda file or an .rds file's list, by name. Any other object is "y"."""
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": lambda data, _: _RFrame(data)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Unknown (encoding|file type)|Wrong")
        found = rdata.conversion.convert(rdata.parser.parse_data(content), classes)
    return found if type(found) is dict else {"y": found}


def _optional(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"Reading {path.name} needs {package}: pip install {package}") from None


def _arrow(kind: str, path: Path, content: bytes) -> pd.DataFrame:
    library = _optional(f"pyarrow.{kind}", path)
    if kind == "parquet":
        about = library.read_metadata(io.BytesIO(content))
        check_file_size(path.name, 8 * about.num_rows * about.num_columns)
    table = pd.DataFrame(as_table(library.read_table(io.BytesIO(content))))
    # An index that pandas stored under a name may be the subjects' ids.
    named = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(named) if named else table


def _stata(content: bytes) -> pd.DataFrame:
    codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    worded = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
    labels = {name: dict(zip(codes[name], worded[name], strict=True)) for name in worded}
    return _labelled(codes, labels)


def _spss_or_sas(kind: str, path: Path) -> pd.DataFrame:
    reader = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}[kind]
    codes, about = getattr(_optional("pyreadstat", path), reader)(str(path))
    return _labelled(codes, about.variable_value_labels)


def _labelled(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, Any]]) -> pd.DataFrame:
    """A column with a label for every value is a factor, whose levels keep the codes' order."""
    for name, words in labels.items():
        codes = sorted(table[name].dropna().unique())
        known = {code: words[code] for code in codes if isinstance(words.get(code), str)}
        if len(known) == len(codes):
            table[name] = pd.Categorical(table[name].map(known), [*dict.fromkeys(known.values())])
        elif known:
            warnings.warn(
                f"{name!r} has labels for {listing(known)} only ({listing(known.values())}), so "
                "it was read as numbers. If those mark gaps, list them in missing=.",
                stacklevel=6,
            )
    return table


def _matlab_objects(path: Path, content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path.name} has MATLAB's format 7.3. Save it with save(..., '-v7').")
    found = loadmat(io.BytesIO(content), simplify_cells=True)
    if any(isinstance(value, MatlabOpaque) for value in found.values()):
        raise InputError(
            f"{path.name} holds a table, string or categorical, which only MATLAB can read. "
            "Export it with writetable or parquetwrite, or save plain arrays."
        )
    objects = {name: value for name, value in found.items() if not name.startswith("__")}
    for name, value in objects.items():
        if isinstance(value, list) and all(isinstance(row, dict) for row in value):
            objects[name] = dict(pd.DataFrame(value).items())  # a struct array, one element a row
    return objects


def _assemble(objects: dict[str, Any], file: str, sheet: str | None) -> pd.DataFrame:
    """One table from a file's data frame or struct, or else from its loose vectors and matrices."""
    tables = [str(name) for name, value in objects.items() if _is_table(value)]
    if sheet is not None and sheet not in tables:
        raise InputError(f"{file} has no table {sheet!r}. {suggest(sheet, tables, 'Its tables')}")
    # A saved list, such as a fitted model, is no rival to a data frame.
    tables = [name for name in tables if isinstance(objects[name], _RFrame)] or tables
    if sheet is None and len(tables) > 1:
        raise InputError(f"{file} has several tables. Choose one with sheet=: {listing(tables)}.")
    if tables:
        objects = objects[sheet or tables[0]]
    arrays = {
        str(name): pd.DataFrame(value) if _is_table(value) else as_column(value)
        for name, value in objects.items()
    }
    arrays = {name: array for name, array in arrays.items() if np.ndim(array)}
    flat = [array for array in arrays.values() if array.ndim <= 2]
    if not flat:
        raise InputError(f"{file} holds no table, vector or matrix. Save one row a curve.")
    rows = len(max(flat, key=np.size))
    unfit = {name: a.shape for name, a in arrays.items() if len(a) != rows or a.ndim > 2}
    if unfit:
        warnings.warn(
            f"{file} was read as a table of {rows} rows, without "
            f"{listing(f'{name} {shape}' for name, shape in unfit.items())}. "
            "A matrix needs one row a curve: transpose it if it has one column a curve.",
            stacklevel=6,
        )
    parts = [_columns(name, array) for name, array in arrays.items() if name not in unfit]
    return pd.concat(parts, axis=1)


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and any(np.ndim(as_column(v)) for v in value.values())


def _columns(name: str, array: Any) -> pd.DataFrame:
    """A vector as one column, and a matrix as the columns ``name_<position>`` of a curve."""
    frame = pd.DataFrame(array).reset_index(drop=True)
    if (frame.dtypes == np.float64).all():
        frame = frame.mask(frame.isna())  # R's own NA is a signalling NaN, which NumPy warns of
    if frame.shape[1] == 1:
        return frame.set_axis([name], axis=1)
    positions = numbered(array.columns) if isinstance(array, pd.DataFrame) else None
    places = range(1, frame.shape[1] + 1) if positions is None else positions
    return frame.set_axis([f"{name}_{place:.15g}" for place in places], axis=1)
