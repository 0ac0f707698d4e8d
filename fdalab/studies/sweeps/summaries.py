"""Tidy results, their Monte Carlo summaries, and both as CSV files."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fdalab.errors import InputError
from fdalab.studies.files import latest, read_record, replacing

Record = dict[str, Any]  # One scenario's "tables" and "errors", as Rows.record gives them.
Records = Sequence[tuple[dict[str, Any], Record]]  # With each scenario's parameters.

_QUANTILES = {"min": 0, "q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "max": 1}
STATISTICS = (
    *("replicates", "failed", "mean", "sd", "mc_se", "sd_se", "median_se"),
    *_QUANTILES,
    *("whisker_low", "whisker_high"),
)
_FORMULA = r"^(?='*[=+\-@\t\r])"  # Text that a spreadsheet would run, even once unquoted.


def _names(records: Records, part: str) -> list[str]:
    """The labels or the metrics, in order of first appearance."""
    return [*dict.fromkeys(n for _, record in records for t in record["tables"] for n in t[part])]


def _columns(parameters: dict[str, Any], taken: Iterable[str], prefix: str) -> dict[str, Any]:
    """Values for a table's cells, under names that no other column has."""
    return {
        f"{prefix}_{name}" if name in taken else name: (
            json.dumps(value) if isinstance(value, list | dict) else value
        )
        for name, value in parameters.items()
    }


def tidy(records: Records) -> pd.DataFrame:
    """A row for each replicate and label: parameters, replicate, labels, metrics and error."""
    labels, metrics = _names(records, "labels"), _names(records, "values")
    if both := set(labels) & set(metrics):
        metrics = [f"metric_{name}" if name in both else name for name in metrics]
    taken = {"replicate", "error", *labels, *metrics}
    heads, owners, numbers, parts = [], [], [], []
    for owner, (parameters, record) in enumerate(records):
        scenario = _columns(parameters, taken, "parameter")
        failed: list[tuple] = [({"error": text}, [number], {}) for number, text in record["errors"]]
        tables = [(t["labels"], t["replicate"], t["values"]) for t in record["tables"]]
        for named, replicates, values in tables + failed:
            heads.append(scenario | named)
            owners.append(owner)
            numbers.append(replicates)
            parts.append({f"metric_{n}" if n in both else n: v for n, v in values.items()})
    parameter_names = list(_columns(records[0][0], taken, "parameter"))
    sizes = np.array([len(replicates) for replicates in numbers], dtype=int)
    table = pd.DataFrame(heads, columns=[*parameter_names, *labels, "error"])
    table = table.iloc[np.repeat(np.arange(len(heads)), sizes)].reset_index(drop=True)
    numeric: dict[str, Any] = {"replicate": np.fromiter(chain.from_iterable(numbers), int)}
    for name in metrics:
        columns = (part.get(name) or [np.nan] * n for part, n in zip(parts, sizes, strict=True))
        numeric[name] = np.fromiter(chain.from_iterable(columns), float)
    table = pd.concat([table, pd.DataFrame(numeric)], axis=1)
    order = np.lexsort((table["replicate"], np.repeat(owners, sizes)))
    table = table[[*parameter_names, "replicate", *labels, *metrics, "error"]]
    return table.iloc[order].reset_index(drop=True)


def summarise(records: Records) -> pd.DataFrame:
    """A row for each scenario, label and metric. Values that are not finite count as failed."""
    reserved = {"metric", *STATISTICS}
    labels = list(_columns(dict.fromkeys(_names(records, "labels")), reserved, "label"))
    taken, rows = {*reserved, *labels}, []
    for parameters, record in records:
        scenario = _columns(parameters, taken, "parameter")
        samples: dict[frozenset, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for table in record["tables"]:
            for metric, values in table["values"].items():
                samples[frozenset(table["labels"].items())][metric] += values
        for named, metrics in samples.items():
            head = scenario | _columns(dict(named), reserved, "label")
            for metric, values in metrics.items():
                statistics = _statistics(np.array(values), len(record["errors"]))
                rows.append(head | {"metric": metric} | statistics)
    parameter_names = list(_columns(records[0][0], taken, "parameter"))
    return pd.DataFrame(rows, columns=[*parameter_names, *labels, "metric", *STATISTICS])


def _statistics(values: np.ndarray, errors: int) -> dict[str, float]:
    x = np.sort(values[np.isfinite(values)])  # Sorted, so no sum depends on the blocks.
    n = len(x)
    found: dict[str, float] = {"replicates": n, "failed": errors + len(values) - n}
    if n:
        found |= zip(_QUANTILES, np.quantile(x, list(_QUANTILES.values())), strict=True)
        reach = 1.5 * (found["q75"] - found["q25"])
        inside = x[(x >= found["q25"] - reach) & (x <= found["q75"] + reach)]
        found |= {"mean": x.mean(), "whisker_low": inside[0], "whisker_high": inside[-1]}
    if n > 1:
        sd = x.std(ddof=1)
        kurtosis = np.mean(((x - x.mean()) / x.std()) ** 4) if x.std() else 1.0
        # The median's rank has standard deviation sqrt(n) / 2: take two of those each way.
        half = min(0.5, 1 / np.sqrt(n))
        low, high = np.quantile(x, [0.5 - half, 0.5 + half])
        found |= {
            "sd": sd,
            "mc_se": sd / np.sqrt(n),
            "sd_se": sd / 2 * np.sqrt((kurtosis - (n - 3) / (n - 1)) / n),
            "median_se": (high - low) / (4 * half * np.sqrt(n)),
        }
    return found


def text_columns(table: pd.DataFrame) -> list[str]:
    """The columns that hold text, which must not be read back as numbers."""
    wordy = table.select_dtypes(exclude=["number", "bool"])
    return [name for name in wordy if any(isinstance(v, str) for v in wordy[name].unique())]


def write_table(path: Path, table: pd.DataFrame, digits: int | None = None) -> None:
    """A CSV file in which text that looks like a formula has a quote in front."""
    table = table.copy(deep=False)
    for name in text_columns(table):
        values = pd.Series([v for v in table[name].unique() if isinstance(v, str)], dtype=object)
        risky = values[
            values.str.contains(_FORMULA) & pd.to_numeric(values, errors="coerce").isna()
        ]
        if len(risky):
            table[name] = table[name].replace({value: f"'{value}" for value in risky})
    if digits:
        for name in table.columns.intersection(STATISTICS[2:]):
            table[name] = [float(f"{value:.{digits}g}") for value in table[name]]
    with replacing(path) as file:
        table.to_csv(file, index=False, lineterminator="\n")


def read_summary(path: str | Path) -> pd.DataFrame:
    """The summary in a sweep's folder, or a stored ``NAME.csv`` with ``NAME.json`` beside it.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("study.csv").write_text("n,metric,mean\\n20,power,0.6")
    >>> _ = Path("study.json").write_text('{"format": 1, "text_columns": ["metric"]}')
    >>> read_summary("study.csv")
        n metric  mean
    0  20  power   0.6
    """
    path = Path(path)
    if path.is_dir():
        path = path / "summary.csv"
    manifest = (
        path.with_name("manifest.json") if path.stem == "summary" else path.with_suffix(".json")
    )
    if not (path.is_file() and manifest.is_file()):
        raise InputError(f"There is no summary {path} with its manifest. Run the sweep first.")
    text = read_record(manifest)["text_columns"]
    table = pd.read_csv(
        latest(path),
        dtype=dict.fromkeys(text, str),
        keep_default_na=False,
        na_values=[""],
    )
    for name in text:
        table[name] = table[name].str.replace(r"^'('*[=+\-@\t\r])", r"\1", regex=True)
    return table


class NotRun(InputError):
    """A sweep or a scenario that this run does not have."""


def pick(summary: pd.DataFrame, metric: str, /, **where: Any) -> pd.Series:
    """The one row of a summary with this metric and these parameters and labels.

    Examples
    --------
    >>> summary = pd.DataFrame({"n": [20, 50], "metric": "power", "mean": [0.6, 0.9]})
    >>> float(pick(summary, "power", n=50)["mean"])
    0.9
    """
    rows = summary[summary["metric"] == metric]
    if rows.empty:
        known = ", ".join(summary["metric"].unique())
        raise InputError(f"The summary has no metric {metric!r}. It has: {known}.")
    for name, value in where.items():
        if name in STATISTICS:  # A parameter or a label of that name has a prefix.
            name = next((n for n in (f"parameter_{name}", f"label_{name}") if n in summary), name)
        if name not in summary:
            raise InputError(f"The summary has no column {name!r}. It has: {', '.join(summary)}.")
        rows = rows[_equal(rows[name], value)]
    if rows.empty:
        wanted = ", ".join(f"{name} = {value}" for name, value in where.items())
        raise NotRun(f"This run has no results with {wanted}.")
    if len(rows) > 1:
        varying = [n for n in rows if n not in STATISTICS and rows[n].nunique(dropna=False) > 1]
        raise InputError(f"{len(rows)} rows of {metric!r} match. Also choose {', '.join(varying)}.")
    return rows.iloc[0]


def _equal(column: pd.Series, value: Any) -> pd.Series:
    """A column that mixes words with numbers, or holds lists, is text once it is stored."""
    if value is None:
        return column.isna()
    if isinstance(value, list | tuple | dict):
        return column == json.dumps(value)
    if isinstance(value, float) and column.dtype.kind == "f":
        return (column - value).abs() <= 1e-12 * abs(value)
    return (column == value) | (column == str(value))


def boxes(rows: pd.DataFrame, *, label: str | None = None) -> list[dict[str, Any]]:
    """Rows of a summary as Tukey's box plots, without outliers, for matplotlib's ``Axes.bxp``.

    Examples
    --------
    >>> row = dict(n=20, whisker_low=0, q25=1, median=2, mean=2, q75=3, whisker_high=4)
    >>> (box,) = boxes(pd.DataFrame([row]), label="n")
    >>> box["label"], box["q1"], box["q3"]
    ('20', 1, 3)
    """
    parts = {"med": "median", "q1": "q25", "q3": "q75", "whislo": "whisker_low", "mean": "mean"}
    return [
        {part: row[column] for part, column in parts.items()}
        | {"whishi": row["whisker_high"], "fliers": []}
        | ({"label": str(row[label])} if label else {})
        for row in rows.to_dict("records")
    ]
