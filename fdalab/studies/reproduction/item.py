"""One table or figure of a paper, and the calls that score it."""

import base64
from collections import defaultdict
from collections.abc import Hashable, Sequence
from html import escape
from math import inf, isfinite, nan, sqrt
from typing import Any

import pandas as pd

from fdalab.errors import InputError
from fdalab.studies.reproduction import verdicts
from fdalab.studies.reproduction.headline import KINDS
from fdalab.studies.reproduction.pictures import png
from fdalab.studies.reproduction.record import COLUMNS, html_table, show
from fdalab.studies.reproduction.verdicts import MEASURES, Check, Estimate
from fdalab.studies.sweeps.summaries import NotRun, pick

_CELL_OPTIONS = (
    *("statistic", "scale", "published_se", "measure", "spread"),
    *("kind", "reading", "note", "cause"),
)
_AVERAGES = {
    "rate": "The mean over the cells.",
    "error": "The mean ratio of ours to the paper's.",
    "bias": "The mean gap, in standard deviations.",
}


class Item:
    """One table or figure of a paper. ``Scorecard.item`` makes it.

    Every row takes a ``kind`` (result, sample, claim or extension), a ``reading`` of the paper, a
    ``note``, and a ``cause`` that is shown only if the row differs. Its verdict is returned.
    """

    def __init__(self, paper: str, name: str, replicates: int | None, kind: str | None) -> None:
        self._paper, self._name, self._replicates, self._kind = paper, name, replicates, kind
        self.other_data = ""  # As in Scorecard.item, for what is known only inside the block.
        self._rows: list[dict[str, Any]] = []
        self._groups: dict[tuple, list[tuple[Check, dict[str, Any], str]]] = defaultdict(list)

    def number(
        self,
        quantity: str,
        published: str,
        ours: float | pd.Series,
        *,
        statistic: str = "mean",
        scale: float = 1.0,
        mc_se: float | None = None,
        replicates: int | None = None,
        published_se: float | None = None,
        measure: str | None = None,
        spread: float | None = None,
        group: str = "",
        kind: str | None = None,
        reading: str = "printed",
        note: str = "",
        cause: str = "",
    ) -> str:
        """Judge a printed number, given as text so that its rounding is known.

        ``ours`` is a row of a summary, of which ``statistic`` is taken, or a number with its own
        ``mc_se`` and ``replicates`` if it was simulated. ``scale`` multiplies ours into the
        paper's units.

        ``measure`` chooses the rule for "inconclusive". A mean of zeros and ones is taken for a
        "rate", and all else for an "error", unless you say otherwise. A "bias" or a mean estimate
        is set against ``spread``, the paper's standard deviation of the estimates, or else ours.
        Simulated numbers with the same ``group`` and reading are also judged as a whole.
        """
        estimate = _estimate(ours, statistic, scale, mc_se, replicates)
        printed, rounding = verdicts.printed_number(published)
        measure = measure or ("rate" if estimate.rate_of else "error")
        if measure == "error":
            unit = abs(printed)
        elif measure == "rate":
            per_cent = scale == 100 or printed > 1 or published.endswith("%")
            unit = estimate.rate_of or (100.0 if per_cent else 1.0)
        elif measure == "bias":
            unit = spread or (estimate.mc_se or 0.0) * sqrt(estimate.replicates or 1)
        else:
            raise InputError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}.")
        se = verdicts.gap_se(printed, estimate, self._replicates, published_se)
        check = Check(printed, rounding, estimate, se, measure, unit, _data_sets(ours, quantity))
        judged = verdicts.judge_number(check, self._replicates)
        kind = self._kind_of(kind, reading, "result")
        row = self._add(quantity, published, estimate, judged, kind, reading, note, cause)
        if group and estimate.mc_se is not None and unit > 0 and isfinite(check.gap + se):
            self._groups[group, measure, kind, reading].append((check, row, cause))
        return row["verdict"]

    def compare(
        self,
        published: pd.DataFrame,
        summary: pd.DataFrame,
        quantity: str,
        *,
        together: str | Sequence[str] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Judge each row of ``published`` against the row of ``summary`` that shares its columns.

        ``published`` has the columns ``metric`` and ``published``, and may have any option of
        ``number`` as a column. ``quantity`` is a template such as "MISE, n = {n}". Cells that
        share the columns ``together`` are also judged as a whole: by default, those of one
        metric, statistic, scale and method. Returns ``published`` with ``ours``, ``mc_se`` and
        ``verdict``, ready to pivot.
        """
        if together is None:
            together = published.columns.intersection(["metric", "statistic", "scale", "method"])
        groups = _group_names(published, quantity, together)
        keys = [name for name in published if name in summary and name != "metric"]
        start = len(self._rows)
        for row, group in zip(published.to_dict("records"), groups, strict=True):
            own = options | {name: row[name] for name in _CELL_OPTIONS if pd.notna(row.get(name))}
            reading = own.get("reading", "printed")
            where = {name: row[name] for name in keys if pd.notna(row[name])}
            if "reading" in summary:
                where["reading"] = reading
            name, printed = quantity.format(**row), row["published"]
            try:
                ours = pick(summary, row["metric"], **where)
            except NotRun as gap:
                self.not_run(
                    name, str(gap), published=printed, kind=own.get("kind"), reading=reading
                )
            else:
                own.setdefault("group", group)
                self.number(name, printed, ours, **own)
        added = pd.DataFrame(self._rows[start:], index=published.index, columns=COLUMNS)
        return published.assign(
            **added.astype({"ours": float, "mc_se": float})[["ours", "mc_se", "verdict"]]
        )

    def claim(
        self,
        quantity: str,
        holds: bool,
        *,
        ours: float | None = None,
        published: str = "",
        mc_se: float | None = None,
        replicates: int | None = None,
        kind: str | None = None,
        reading: str = "printed",
        note: str = "",
        cause: str = "",
    ) -> str:
        """Judge a claim of the text. ``quantity`` states the check, and code computes ``holds``."""
        estimate = Estimate(nan if ours is None else float(ours), mc_se, replicates)
        judged = verdicts.judge_claim(bool(holds), estimate, self._replicates)
        kind = self._kind_of(kind, reading, "claim")
        row = self._add(quantity, published, estimate, judged, kind, reading, note, cause)
        return row["verdict"]

    def within(
        self,
        quantity: str,
        ours: float | pd.Series,
        low: float = -inf,
        high: float = inf,
        *,
        statistic: str = "mean",
        scale: float = 1.0,
        published: str = "",
        mc_se: float | None = None,
        replicates: int | None = None,
        kind: str | None = None,
        reading: str = "printed",
        note: str = "",
        cause: str = "",
    ) -> str:
        """Judge the claim that a value lies in a range, allowing for its Monte Carlo error.

        ``ours`` is as in ``number``. Too near a limit to tell, the verdict is "inconclusive".
        """
        if not low < high or (low, high) == (-inf, inf):
            raise InputError(f"{quantity!r} needs a limit, low or high, with low below high.")
        estimate = _estimate(ours, statistic, scale, mc_se, replicates)
        judged = verdicts.judge_range(low, high, estimate, self._replicates)
        kind = self._kind_of(kind, reading, "claim")
        row = self._add(quantity, published, estimate, judged, kind, reading, note, cause)
        return row["verdict"]

    def not_run(
        self,
        quantity: str,
        reason: str,
        *,
        published: str = "",
        kind: str | None = None,
        reading: str = "printed",
    ) -> None:
        """Record a number or a claim that this run cannot check."""
        kind = self._kind_of(kind, reading, "result" if published else "claim")
        self._add(quantity, published, Estimate(nan), ("not run", reason), kind, reading)

    def figure(self, figure: Any, caption: str = "") -> None:
        """Show a matplotlib figure, and put it in the report."""
        import matplotlib.pyplot as plt

        data = {
            "image/png": base64.b64encode(png(figure)).decode(),
            "text/plain": f"{self._name}. {caption}".strip(),
        }
        plt.close(figure)
        show(data, kind="figure", item=self._name, caption=caption)

    def table(self, table: pd.DataFrame, caption: str = "") -> None:
        """Show a table, and put it in the report. An index with names or labels is kept."""
        index = any(table.index.names) or table.index.dtype.kind not in "iu"
        data = {
            "text/html": f"<p>{escape(caption)}</p>{html_table(table, index=index)}",
            "text/plain": f"{self._name}. {caption}".strip(),
        }
        flat = table.reset_index(allow_duplicates=True) if index else table.copy()
        flat.columns = [
            " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
            for name in flat.columns
        ]
        cells = flat.to_json(orient="values", double_precision=10)
        show(data, kind="table", item=self._name, columns=list(flat.columns), cells=cells)

    def finish(self) -> list[dict[str, Any]]:
        """Judge each group of cells as a whole, and return all the rows."""
        for (group, measure, kind, reading), cells in self._groups.items():
            if len(cells) == 1:
                continue
            checks, rows, causes = zip(*cells, strict=True)
            name, mean = f"as a whole: {group}", verdicts.average(checks)
            judged = verdicts.judge_number(mean, self._replicates)
            below = sum(check.gap < 0 for check in checks)
            note = f"{_AVERAGES[measure]} {below} of {len(cells)} cells lie below the paper's."
            printed, cause = f"{mean.printed:.4g}", max(causes, key=causes.count)
            whole = self._add(name, printed, mean.ours, judged, kind, reading, note, cause)
            whole["group"] = name
            # The whole speaks for its cells, but a good average does not excuse a wild one.
            for check, row in zip(checks, rows, strict=True):
                if not verdicts.beyond_chance(check, len(cells)):
                    row["group"] = name
        return self._rows

    def _kind_of(self, kind: str | None, reading: str, usual: str) -> str:
        kind = kind or self._kind or ("extension" if reading == "extension" else usual)
        if kind not in KINDS:
            raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
        return kind

    def _add(
        self,
        quantity: str,
        published: str,
        ours: Estimate,
        judged: tuple[str, str],
        kind: str,
        reading: str,
        note: str = "",
        cause: str = "",
    ) -> dict[str, Any]:
        verdict, remark = judged
        cause = (cause or "The cause is not known.") if verdict == "differs" else ""
        value, se = (None if pd.isna(x) else float(f"{x:.6g}") for x in (ours.value, ours.mc_se))
        row = {
            "paper": self._paper,
            "item": self._name,
            "quantity": quantity,
            "reading": reading,
            "published": published,
            "ours": value,
            "mc_se": se,
            "replicates": None if ours.replicates is None else int(ours.replicates),
            "verdict": verdict,
            "note": " ".join(filter(None, [cause, note, remark])),
            "kind": kind,
            "group": "",
        }
        self._rows.append(row)
        return row


def _estimate(
    ours: float | pd.Series,
    statistic: str,
    scale: float,
    mc_se: float | None,
    replicates: int | None,
) -> Estimate:
    if isinstance(ours, pd.Series):
        return verdicts.from_summary(ours, statistic, scale)
    return Estimate(float(ours) * scale, None if mc_se is None else mc_se * abs(scale), replicates)


def _data_sets(ours: float | pd.Series, quantity: str) -> Hashable:
    """The same for rows of a sweep that share their random numbers."""
    if not isinstance(ours, pd.Series):
        return quantity
    # Scorecard.summary notes which parameters choose the random numbers. Failing that, only a
    # row that is scored twice is known to repeat its data.
    names = ours.attrs.get("seed_by", ours.index)
    return tuple(str(ours.get(name)) for name in names)


class _Various:
    """Stands in a template for a column that varies within a group, whatever the format."""

    def __format__(self, form: str) -> str:
        return "*"


def _group_names(table: pd.DataFrame, template: str, together: str | Sequence[str]) -> list[str]:
    """For each row, the template filled with what the rows of its group have in common."""
    columns = [together] if isinstance(together, str) else list(together)
    if absent := [name for name in columns if name not in table]:
        raise InputError(f"together names {absent[0]!r}, which is not a column of the table.")
    table = table.reset_index(drop=True)
    groups = table.groupby(columns, sort=False, dropna=False) if columns else [((), table)]
    names = pd.Series("", table.index, dtype=object)
    for key, rows in groups:
        common = {c: rows[c].iloc[0] if rows[c].nunique() == 1 else _Various() for c in rows}
        name = template.format(**common)
        if (names == name).any():  # The template does not tell this group from another.
            name += f" ({', '.join(map(str, key))})"
        names[rows.index] = name
    return names.tolist()
