"""What a reproduce notebook records: figures, tables, findings and scorecard rows.

Each is shown as a cell output and described in that output's metadata. The executed notebook is
therefore the whole record, and the report is built from it.
"""

import base64
import io
import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.reproduction.verdicts import (
    VERDICTS,
    Estimate,
    from_summary,
    judge_claim,
    judge_number,
)
from fdalab.studies.sweeps.summaries import NotRun, pick, read_summary

COLUMNS = (
    *("paper", "item", "quantity", "reading", "published", "ours"),
    *("mc_se", "replicates", "verdict", "note"),
)
_ROWS_SHOWN = 12


def _show(data: dict[str, str], **record: Any) -> None:
    from IPython.display import display

    display(data, raw=True, metadata={"fdalab": record})


def _html(table: pd.DataFrame, **options: Any) -> str:
    with pd.option_context("display.max_colwidth", None):
        return table.to_html(border=0, na_rep="", float_format="{:.4g}".format, **options)


def _tally(rows: list[dict[str, Any]]) -> str:
    counts = Counter(row["verdict"] for row in rows)
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict])


class Item:
    """One table or figure of a paper. ``Scorecard.item`` makes it."""

    def __init__(self, paper: str, name: str, replicates: int | None) -> None:
        self._paper, self._name, self._replicates = paper, name, replicates
        self._rows: list[dict[str, Any]] = []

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
        reading: str = "printed",
        note: str = "",
        cause: str = "",
    ) -> str:
        """Judge a printed number, given as text so that its rounding is known.

        ``ours`` is a row of a summary, of which ``statistic`` is taken, or a number with its own
        ``mc_se`` and ``replicates`` if it was simulated. ``scale`` multiplies ours into the
        paper's units. ``cause`` is shown only if the verdict, which is returned, is "differs".
        """
        if isinstance(ours, pd.Series):
            estimate = from_summary(ours, statistic, scale)
        else:
            se = None if mc_se is None else mc_se * abs(scale)
            estimate = Estimate(float(ours) * scale, se, replicates)
        verdict, remark = judge_number(published, estimate, self._replicates, published_se)
        return self._add(quantity, reading, published, estimate, verdict, [note, remark], cause)

    def compare(
        self, published: pd.DataFrame, summary: pd.DataFrame, quantity: str, **options: Any
    ) -> pd.DataFrame:
        """Judge each row of ``published`` against the row of ``summary`` that shares its columns.

        ``published`` has the columns ``metric`` and ``published``, and may have any option of
        ``number`` as a column. ``quantity`` is a template such as "MISE, n = {n}". Returns
        ``published`` with ``ours``, ``mc_se`` and ``verdict``, ready to pivot.
        """
        settings = ("statistic", "scale", "published_se", "reading", "note", "cause")
        keys = [name for name in published if name in summary and name != "metric"]
        start = len(self._rows)
        for row in published.to_dict("records"):
            own = options | {name: row[name] for name in settings if pd.notna(row.get(name))}
            where = {name: row[name] for name in keys if pd.notna(row[name])}
            if "reading" in summary:
                where["reading"] = own.get("reading", "printed")
            name = quantity.format(**row)
            try:
                self.number(name, row["published"], pick(summary, row["metric"], **where), **own)
            except NotRun as absent:
                reading = own.get("reading", "printed")
                self.not_run(name, str(absent), published=row["published"], reading=reading)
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
        reading: str = "printed",
        note: str = "",
        cause: str = "",
    ) -> str:
        """Judge a claim of the text. ``quantity`` states the check, and code computes ``holds``."""
        estimate = Estimate(float("nan") if ours is None else float(ours), mc_se, replicates)
        verdict, _ = judge_claim(bool(holds), estimate, self._replicates)
        return self._add(quantity, reading, published, estimate, verdict, [note], cause)

    def not_run(
        self, quantity: str, reason: str, *, published: str = "", reading: str = "printed"
    ) -> None:
        self._add(quantity, reading, published, Estimate(float("nan")), "not run", [reason], "")

    def figure(self, figure: Any, caption: str = "") -> None:
        """Show a matplotlib figure, and put it in the report."""
        import matplotlib.pyplot as plt
        from PIL import Image

        drawn, small = io.BytesIO(), io.BytesIO()
        figure.savefig(drawn, format="png", dpi=100, bbox_inches="tight", facecolor="white")
        plt.close(figure)
        # A palette makes a plot a third of the size, and executed notebooks are committed.
        Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
            small, "png"
        )
        data = {
            "image/png": base64.b64encode(small.getvalue()).decode(),
            "text/plain": f"{self._name}. {caption}".strip(),
        }
        _show(data, kind="figure", item=self._name, caption=caption)

    def table(self, table: pd.DataFrame, caption: str = "") -> None:
        """Show a table, and put it in the report. An index with names or labels is kept."""
        index = any(table.index.names) or table.index.dtype.kind not in "iu"
        data = {
            "text/html": f"<p>{escape(caption)}</p>{_html(table, index=index)}",
            "text/plain": f"{self._name}. {caption}".strip(),
        }
        flat = table.reset_index(allow_duplicates=True) if index else table.copy()
        flat.columns = [
            " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
            for name in flat.columns
        ]
        cells = flat.to_json(orient="values", double_precision=10)
        _show(data, kind="table", item=self._name, columns=list(flat.columns), cells=cells)

    def _add(
        self,
        quantity: str,
        reading: str,
        published: str,
        ours: Estimate,
        verdict: str,
        notes: list[str],
        cause: str,
    ) -> str:
        if verdict == "differs":
            notes = [cause or "The cause is not known.", *notes]
        value, se = (None if pd.isna(x) else float(f"{x:.6g}") for x in (ours.value, ours.mc_se))
        count = None if ours.replicates is None else int(ours.replicates)
        note = " ".join(filter(None, notes))
        row = (
            self._paper,
            self._name,
            quantity,
            reading,
            published,
            value,
            se,
            count,
            verdict,
            note,
        )
        self._rows.append(dict(zip(COLUMNS, row, strict=True)))
        return verdict


class Scorecard:
    """The record of one paper's reproduction.

    ``replicates`` is the paper's own count. ``summaries`` is the folder of this run's sweeps;
    without it, the stored full-scale summaries are read.
    """

    def __init__(
        self,
        paper: str,
        *,
        title: str = "",
        replicates: int | None = None,
        summaries: str | Path | None = None,
    ) -> None:
        self._paper, self._replicates, self._summaries = paper, replicates, summaries
        self._rows: list[dict[str, Any]] = []
        _show({"text/plain": title or paper}, kind="title", text=title)

    def summary(self, study: str) -> pd.DataFrame:
        """The summary of the sweep ``simulations/<paper>_<study>.toml``."""
        name = f"{self._paper}_{study}"
        if self._summaries is None:
            path = bundle.stored_results() / f"{name}.csv"
        else:
            path = Path(self._summaries, name, "summary.csv")
        if path.is_file() and len(summary := read_summary(path)):
            return summary
        if name not in [file.stem for file in bundle.sweep_files(self._paper)]:
            raise InputError(f"There is no sweep simulations/{name}.toml. Check the name.")
        raise NotRun(f"The sweep {name} has no results.")

    def published(self, name: str) -> pd.DataFrame:
        """``reproduce/published/<paper>_<name>.csv``, with its column ``published`` as text."""
        path = bundle.root() / "reproduce" / "published" / f"{self._paper}_{name}.csv"
        return pd.read_csv(path, dtype={"published": str})

    @contextmanager
    def item(self, name: str, title: str = "", *, replicates: int | None = None) -> Iterator[Item]:
        """Record a table or figure, in a ``with`` block; one item may have several blocks.

        Where data or a sweep are unavailable, the rest of the block becomes one "not run" row.
        ``replicates`` is the paper's count for this item, if it is not the usual one.
        """
        item = Item(self._paper, name, replicates or self._replicates)
        try:
            yield item
        except Exception as error:
            from fdalab.datasets import DataUnavailable

            if not isinstance(error, DataUnavailable | NotRun):
                raise
            item.not_run(title or name, str(error))
        self._rows += item._rows
        heading = f"{name}: {_tally(item._rows) or 'no rows'}"
        table = pd.DataFrame(item._rows, columns=COLUMNS).drop(columns=["paper", "item"])
        shown = table.astype({"ours": float, "mc_se": float}).head(_ROWS_SHOWN)
        shown["replicates"] = [f"{n:.0f}" if pd.notna(n) else "" for n in shown["replicates"]]
        more = f" (the first {_ROWS_SHOWN} rows)" if len(table) > _ROWS_SHOWN else ""
        listing = _html(shown, index=False) if len(shown) else ""
        data = {"text/plain": heading, "text/html": f"<p>{escape(heading)}{more}</p>{listing}"}
        rows = json.dumps([list(row.values()) for row in item._rows])
        _show(data, kind="rows", item=name, title=title, rows=rows)

    def finding(self, text: str) -> None:
        """A sentence or two for the top of the report. Format its numbers from the results."""
        data = {"text/plain": text, "text/html": f"<p><b>Finding.</b> {escape(text)}</p>"}
        _show(data, kind="finding", text=text)

    @property
    def rows(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=COLUMNS)

    def __repr__(self) -> str:
        return f"{self._paper}: {_tally(self._rows) or 'no rows'}"
