"""A user's table, read by name: numbers, factors, group labels and curve variables."""

import re
import unicodedata
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing, show, suggest
from fdalab.data.design import Data
from fdalab.data.foreign import as_column, as_table
from fdalab.data.limits import check_size
from fdalab.errors import InputError

_POSITION = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?"
_MEMBER = re.compile(rf"(.*?[^\d_. -].*?)[_. ]({_POSITION})|(.*[^\d_. -])(\d+)")
_NUMBER = r"[+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?"
_MEASUREMENT = r"[-+<>~($€£ ]*[.,]?\d"
_MOST_TEXT_CODES = 12  # whole numbers stored as text are the levels of a factor up to this many


@dataclass(frozen=True)
class Source:
    """Where a variable is in the table."""

    name: str  # as the table spells it
    columns: tuple[int, ...]
    points: int | None = None  # None unless it is a curve
    positions: Array | None = None  # where the column names give them


class Table:
    """One interface to any table or mapping. Only the variables asked for are ever read."""

    def __init__(self, data: Data) -> None:
        self._data = data = as_table(data)
        self._keys = list(data.keys())
        self._names = [unicodedata.normalize("NFC", str(key)).strip() for key in self._keys]
        self._read: dict[int, Any] = {}
        # A mapping's rows are numbered when its first variable is read.
        self._rows = data.index if isinstance(data, pd.DataFrame) else None

    @property
    def rows(self) -> pd.Index:
        if self._rows is None:  # nothing has been read: a prediction from the intercept alone
            return pd.RangeIndex(len(self._column(0)) if self._keys else 0)
        return self._rows

    def variables(self) -> list[str]:
        """The names that a formula can use, with each family of columns named once."""
        stems = [(m[1] or m[3]) if (m := _MEMBER.fullmatch(n)) else n for n in self._names]
        stems = [re.sub(r"^(.+)\.\1$", r"\1", stem) for stem in stems]  # R's y.y_1
        sizes = pd.Series(stems).value_counts()
        names = (s if sizes[s] > 2 else n for s, n in zip(stems, self._names, strict=True))
        return list(dict.fromkeys(names))

    def find(self, name: str, *, prefer_curve: bool = False) -> Source | None:
        """The column or family of columns called ``name``; failing that, in any other case."""
        for flags in (re.NOFLAG, re.IGNORECASE):
            single = self._single(name, flags)
            if single and (single.points is not None or not prefer_curve):
                return single
            if found := self._family(name, flags) or single:
                return found
        return None

    def require(self, name: str, *, prefer_curve: bool = False) -> Source:
        """Like ``find``, but a name that is not there is an error with the nearest match."""
        if source := self.find(name, prefer_curve=prefer_curve):
            return source
        if " " in name and all(self.find(word) for word in name.split()):
            hint = f"Is a + missing between {listing(name.split())}?"
        elif len(bare := [n for n in self._names if re.fullmatch(_POSITION, n)]) > 2:
            hint = (
                f"If the columns {listing(bare, 3)} are its points, name them {name}_{bare[0]} "
                f"and so on; fdalab.read does that with curve={name!r}."
            )
        else:
            hint = suggest(name, self.variables(), "The variables")
        raise InputError(f"The data have no column or curve variable {name!r}. {hint}")

    def numbers(self, source: Source) -> Array:
        """A fresh array of floats, (row,) or (row, point), with NaN where a value is missing."""
        raw = self._raw(source)
        kinds = set(raw.dtypes) if isinstance(raw, pd.DataFrame) else {raw.dtype}
        if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
            values = np.asarray(raw).astype(float, order="C")
        elif raw.ndim == 1:
            values = self._parse(pd.Series(raw), source.name)
        else:
            frame = pd.DataFrame(raw).items()
            parsed = [self._parse(c, self._label(source, k)) for k, (_, c) in enumerate(frame)]
            values = np.column_stack(parsed)
        if (infinite := np.isinf(values)).any():
            row, *point = np.argwhere(infinite)[0]
            raise InputError(
                f"{self._label(source, *point)!r} is infinite in {where(self.rows, row)}. "
                "Correct the value, or make it missing (NaN, or an empty cell)."
            )
        return values

    def labels(self, source: Source) -> pd.Categorical:
        """A factor or a grouping variable. Levels are sorted, unless the column has its own."""
        if source.points is not None:
            raise InputError(
                f"{source.name!r} is a curve, so it cannot be a factor or a grouping variable. "
                "Use a column with one label a row."
            )
        raw = self._raw(source)
        if isinstance(raw.dtype, pd.CategoricalDtype):
            return pd.Categorical(raw)
        codes, levels = pd.factorize(raw, sort=True)
        levels = pd.Index(levels)
        if levels.dtype.kind == "f":
            self.numbers(source)  # refuses infinite labels
            if (np.abs(levels) < 2**53).all() and (levels % 1 == 0).all():
                levels = levels.astype(int)
        labels = pd.Categorical.from_codes(codes, levels, validate=False)
        blank = [] if levels.dtype.kind != "O" else [v for v in levels if not str(v).strip()]
        return labels.remove_categories(blank) if blank else labels

    def covariate(self, source: Source) -> Array | pd.Categorical:
        """Numbers, or a factor if the column is categorical or holds words."""
        raw = self._raw(source)
        if source.points is not None or raw.dtype.kind not in "OUST":
            return self.numbers(source)
        if isinstance(raw.dtype, pd.CategoricalDtype):
            return self.labels(source)
        cells = pd.Series(raw)
        kind = pd.api.types.infer_dtype(cells)
        counts = cells.dropna().astype(str).str.strip().value_counts().drop("", errors="ignore")
        text, few = counts.index.str, len(counts) <= _MOST_TEXT_CODES
        if kind == "string" and few and text.isdigit().all():
            return self.labels(source)
        # Many distinct texts such as "12%", "5 kg" or dates are measurements, not categories.
        numeric = text.fullmatch(_NUMBER) if few else text.match(_MEASUREMENT)
        if kind in ("boolean", "date", "datetime") or 2 * counts[numeric].sum() >= counts.sum():
            return self.numbers(source)
        return self.labels(source)

    def _single(self, name: str, flags: re.RegexFlag) -> Source | None:
        fold = str.casefold if flags else str
        found = [k for k, other in enumerate(self._names) if fold(other) == fold(name)]
        if len(found) > 1:
            raise InputError(
                f"{name!r} could be any of the columns {listing(self._names[k] for k in found)}. "
                "Spell it exactly, and give each column a name of its own."
            )
        if not found:
            return None
        name, column = self._names[found[0]], self._column(found[0])
        if column.ndim == 1:
            return Source(name, (found[0],))
        positions = numbered(column.columns) if isinstance(column, pd.DataFrame) else None
        if positions is not None and not (np.diff(positions) > 0).all():
            positions = None
        return Source(name, (found[0],), column.shape[1], positions)

    def _family(self, name: str, flags: re.RegexFlag) -> Source | None:
        """Columns ``name_<number>`` or ``name.<number>``; without those, ``name<number>``."""
        # "x12" could be point 2 of x1 or point 12 of x, so a bare number cannot follow a digit.
        endings = [rf"[_. ])({_POSITION})"] + [r")(\d+)"] * (not name[-1:].isdigit())
        # R writes the matrix column y as y.y_1 if it has column names, or as y.V1 or y.X1.
        endings.append(rf"\.(?:{re.escape(name)}[_. ]?|[VX]))({_POSITION})")
        for ending in endings:
            pattern = re.compile(f"({re.escape(name)}{ending}", re.IGNORECASE)
            styles: dict[str, list[tuple[float, int]]] = {}
            for k, other in enumerate(self._names):
                if match := pattern.fullmatch(other):
                    styles.setdefault(match[1], []).append((float(match[2].replace(",", ".")), k))
            chosen = [style for style in styles if flags or style.startswith(name)]
            if not chosen:
                continue
            members = sorted(styles[chosen[0]])
            positions = np.array([position for position, _ in members])
            # A stray Y_3 among y_1, y_2, y_4 must not become a silent hole in the curve.
            strays = [s for s in styles if s not in chosen and styles[s][0][0] not in positions]
            if rivals := chosen[1:] + strays:
                examples = listing(self._names[styles[s][0][1]] for s in (chosen[0], *rivals))
                raise InputError(
                    f"The columns of {name!r} are named in several ways: {examples}. "
                    "Name them all alike, or rename those that are no part of the curve."
                )
            if (twice := np.flatnonzero(np.diff(positions) == 0)).size:
                pair = listing(self._names[k] for _, k in members[twice[0] : twice[0] + 2])
                raise InputError(f"The columns {pair} are the same point of {name!r}. Drop one.")
            columns = tuple(k for _, k in members)
            self._refuse_near_misses(chosen[0], name, columns, styles)
            return Source(chosen[0][: len(name)], columns, len(columns), positions)
        return None

    def _refuse_near_misses(
        self, style: str, name: str, members: tuple[int, ...], others: Container[str]
    ) -> None:
        """Refuse y_0_5 or y..6 beside y_1 or y.1: a point whose position cannot be read."""
        stem = style[: len(name)]
        # Beside y_1, a digit straight after the name starts another name, as in y2_1.
        start = re.escape(stem) + "[-+_., ]" * (style != stem)
        pattern = re.compile(rf"(?:{start}|{re.escape(style)})[-+_., \d]*\d")
        rest = [n for k, n in enumerate(self._names) if k not in members and pattern.fullmatch(n)]
        rest = [n for n in rest if n[: len(style)] == style or n[: len(style)] not in others]
        if rest:
            raise InputError(
                f"{listing(rest, 3)} would be left out of the curve {stem!r}. Name every point "
                f"like {stem}_-0.5, {stem}_0 and {stem}_0.5, or rename what is no part of it."
            )

    def _column(self, k: int) -> Any:
        """One entry as an array, a Series or a DataFrame. A column of arrays becomes 2-D."""
        if k in self._read:
            return self._read[k]
        data, name = self._data, self._names[k]
        column = data.iloc[:, k] if isinstance(data, pd.DataFrame) else data[self._keys[k]]
        try:
            column = as_column(column)
            if isinstance(column, pd.DataFrame):
                if (positions := numbered(column.columns)) is not None:
                    column = column.iloc[:, np.argsort(positions, kind="stable")]
            elif np.ndim(column) == 1 and column.dtype == object:
                first = next((cell for cell in column if pd.isna(cell) is not True), np.nan)
                if np.ndim(first):
                    gap = np.full(np.shape(first), np.nan)
                    column = np.array([gap if pd.isna(c) is True else c for c in column])
        except ValueError:
            raise InputError(
                f"The curves of {name!r} differ in length. Put them on one grid, with NaN for "
                "gaps, or give a long table to fdalab.from_long(..., points=)."
            ) from None
        if np.ndim(column) not in (1, 2):
            raise InputError(
                f"{name!r} has {np.ndim(column)} dimensions. Give one value a row, or a 2-D array "
                "with one row a curve."
            )
        self._read[k] = column
        return column

    def _raw(self, source: Source) -> Any:
        """The variable as it is stored, once its size has been checked."""
        first = self._column(source.columns[0])
        check_size(source.name, len(first), source.points or 1)
        if self._rows is None:
            self._rows = pd.RangeIndex(len(first))
        is_family = first.ndim == 1 and source.points is not None
        if is_family and isinstance(self._data, pd.DataFrame):
            return self._data.iloc[:, list(source.columns)]
        parts = [first, *map(self._column, source.columns[1:])]
        for k, part in zip(source.columns, parts, strict=True):
            if len(part) != len(self._rows) or (is_family and part.ndim != 1):
                raise InputError(
                    f"{self._names[k]!r} has the shape {part.shape}, but the other variables have "
                    f"{len(self._rows)} rows. Every variable needs one row a curve."
                )
        return np.column_stack(parts) if is_family else first

    def _parse(self, column: pd.Series, name: str) -> Array:
        """Floats from a column of any other type, or an error with the first that is no number."""
        kind = pd.api.types.infer_dtype(column)
        if kind.startswith(("date", "time", "period", "complex")):
            raise InputError(
                f"{name!r} holds {kind} values. Convert them to real numbers, such as years "
                "since the first visit."
            )
        cells = column.astype(object)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        for row in np.flatnonzero(np.isnan(values) & cells.notna().to_numpy()):
            if str(cells.iloc[row]).strip():
                raise InputError(
                    f"{name!r} should hold numbers, but has {show(cells.iloc[row])} in "
                    f"{where(self.rows, row)}. Correct the value or leave it empty; "
                    "a covariate with categories goes inside C()."
                )
        return values

    def _label(self, source: Source, point: int = 0) -> str:
        """The name of the column that holds one point of a variable."""
        return self._names[source.columns[point if len(source.columns) > 1 else 0]]


def where(rows: pd.Index, row: int | np.integer) -> str:
    """``row 17``: a row for a message, by the table's own label."""
    return f"{'line' if rows.name == 'line' else 'row'} {show(rows[row])}"


def numbered(labels: Iterable[object]) -> Array | None:
    """The positions of columns that are labelled by numbers, such as 0.5 or y_0.5."""
    matches = [re.fullmatch(rf"(?:.+?[_. ])??({_POSITION})", str(label)) for label in labels]
    positions = np.array([float(m[1].replace(",", ".")) if m else np.nan for m in matches])
    return positions if np.isfinite(positions).all() else None
