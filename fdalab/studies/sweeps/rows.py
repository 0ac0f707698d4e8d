"""Collect what replicates return, as one table of numbers for each combination of labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fdalab.errors import InputError

_RESERVED = {"replicate", "error"}


class Rows:
    """The results and failures of some replicates of one scenario."""

    def __init__(self, labels: Sequence[str] = ()) -> None:
        self._labels = frozenset(labels)
        self._tables: dict[tuple, tuple[list[int], list[list[float]]]] = {}
        self._errors: list[tuple[int, str]] = []

    def add(self, replicates: Sequence[int], result: Any, *, batched: bool = False) -> None:
        """Record one replicate's rows, or a batch's, which have an array in place of a number."""
        seen = set()
        for row in _as_rows(result):
            labels = tuple(
                (k, v) for k, v in row.items() if isinstance(v, str) or k in self._labels
            )
            named = dict(labels)
            metrics = tuple(name for name in row if name not in named)
            try:
                identity = frozenset(labels)
            except TypeError:
                raise InputError(f"A label is one word or number, but a row has {named}.") from None
            if identity in seen:
                raise InputError(
                    f"A replicate gave two rows with the labels {named}. Tell them apart with "
                    "a text entry, or name a numeric one in run_replicates(..., labels=[...])."
                )
            seen.add(identity)
            numbers, columns = self._table(labels, metrics)
            numbers.extend(replicates)
            for name, column in zip(metrics, columns, strict=True):
                if batched:
                    column.extend(_numbers(name, row[name], len(replicates)))
                else:
                    column.append(_number(name, row[name]))

    def fail(self, replicate: int, error: BaseException) -> None:
        self._errors.append((replicate, describe(error)))

    def _table(self, labels: tuple, metrics: tuple) -> tuple[list[int], list[list[float]]]:
        if (labels, metrics) not in self._tables:
            for name in (*dict(labels), *metrics):
                if name in _RESERVED or not isinstance(name, str):
                    raise InputError(f"A row cannot have an entry called {name!r}. Rename it.")
            if not metrics:
                raise InputError(f"The row {dict(labels)} has no number to record. Add one.")
            self._tables[labels, metrics] = ([], [[] for _ in metrics])
        return self._tables[labels, metrics]

    def record(self) -> dict[str, Any]:
        """The stored form: plain lists and dicts."""
        tables = [
            {
                "labels": {k: v.item() if isinstance(v, np.generic) else v for k, v in labels},
                "replicate": numbers,
                "values": dict(zip(metrics, columns, strict=True)),
            }
            for (labels, metrics), (numbers, columns) in self._tables.items()
        ]
        return {"tables": tables, "errors": self._errors}


def describe(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:300]}".removesuffix(": ")


def _as_rows(result: Any) -> Sequence[Mapping[str, Any]]:
    if hasattr(result, "to_dict"):  # A DataFrame or a Series.
        result = result.to_dict("records") if result.ndim == 2 else result.to_dict()
    rows = result if isinstance(result, list | tuple) else [result]
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            f"A replicate must give a dict, a list of dicts or a DataFrame, not {result!r:.60}."
        )
    return rows


def _number(name: str, value: Any) -> float:
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"The entry {name!r} must be one number, not {value!r:.60}. "
            "For a curve, give one labelled row for each position."
        ) from None


def _numbers(name: str, value: Any, count: int) -> list[float]:
    if np.shape(value) != (count,):
        raise InputError(
            f"In a batch of {count}, the entry {name!r} must have one number for each generator, "
            f"but its shape is {np.shape(value)}."
        )
    return np.asarray(value, dtype=float).tolist()
