"""``Scorecard``: the record that a paper's notebook keeps of its reproduction."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.files import read_record
from fdalab.studies.reproduction.headline import item_verdicts, tally, worst_first
from fdalab.studies.reproduction.item import Item
from fdalab.studies.reproduction.record import as_table, html_table, show
from fdalab.studies.sweeps.summaries import NotRun, read_summary

_ROWS_SHOWN = 20


class Scorecard:
    """The record of one paper's reproduction.

    ``citation`` is the paper's full reference, and ``about`` says in three plain sentences what it
    asks, does and finds. ``replicates`` is the paper's own count. ``summaries`` is the folder of
    this run's sweeps; without it, the stored full-scale summaries are read.

    In a notebook, the cell that makes the scorecard shows its verdicts and findings, and is
    brought up to date as later cells add to them. So put that cell first.

    Examples
    --------
    >>> card = Scorecard("demo", replicates=200)
    >>> with card.item("Table 1") as item:
    ...     item.number("RMSE", "0.50", 0.52, mc_se=0.02, replicates=200)
    ...     item.number("MISE", "0.027", 1.154, mc_se=0.9, replicates=200)
    'agrees'
    'inconclusive'
    >>> card.verdicts["verdict"].item()
    'reproduced in part'
    """

    def __init__(
        self,
        paper: str,
        *,
        title: str = "",
        citation: str = "",
        about: str = "",
        replicates: int | None = None,
        summaries: str | Path | None = None,
    ) -> None:
        self._paper, self._replicates, self._summaries = paper, replicates, summaries
        self._heading = {
            "text": title,
            "citation": " ".join(citation.split()),
            "about": " ".join(about.split()),
        }
        self._rows: list[dict[str, Any]] = []
        self._findings: list[str] = []
        self._show_opening(update=False)

    def summary(self, study: str) -> pd.DataFrame:
        """The summary of the sweep ``simulations/<paper>_<study>.toml``."""
        name = f"{self._paper}_{study}"
        if self._summaries is None:
            path = bundle.stored_results() / f"{name}.csv"
            manifest = path.with_suffix(".json")
        else:
            path = Path(self._summaries, name, "summary.csv")
            manifest = path.with_name("manifest.json")
        if path.is_file() and len(summary := read_summary(path)):
            summary.attrs["seed_by"] = read_record(manifest)["seed_by"]
            return summary
        if name not in [file.stem for file in bundle.sweep_files(self._paper)]:
            raise InputError(f"There is no sweep simulations/{name}.toml. Check the name.")
        raise NotRun(f"The sweep {name} has no results.")

    def published(self, name: str) -> pd.DataFrame:
        """``reproduce/published/<paper>_<name>.csv``, with its column ``published`` as text."""
        path = bundle.root() / "reproduce" / "published" / f"{self._paper}_{name}.csv"
        return pd.read_csv(path, dtype={"published": str})

    def benchmark(self, name: str) -> pd.DataFrame:
        """``reproduce/benchmarks/<paper>_<name>.csv``: timings that need more than Python."""
        return pd.read_csv(bundle.root() / "reproduce" / "benchmarks" / f"{self._paper}_{name}.csv")

    @contextmanager
    def item(
        self,
        name: str,
        title: str = "",
        *,
        replicates: int | None = None,
        kind: str | None = None,
        other_data: str = "",
    ) -> Iterator[Item]:
        """Record a table or figure, in a ``with`` block; one item may have several blocks.

        Where data or a sweep are unavailable, the rest of the block becomes one "not run" row.
        ``replicates`` is the paper's count for this item, if it is not the usual one, and ``kind``
        that of the block's rows. ``other_data`` says how the data differ from the paper's, if they
        do. The item is then labelled so, and is at best reproduced in part.
        """
        item = Item(self._paper, name, replicates or self._replicates, kind)
        item.other_data = other_data
        try:
            yield item
        except Exception as error:
            from fdalab.datasets import DataUnavailable

            if not isinstance(error, DataUnavailable | NotRun):
                raise
            item.not_run(title or name, str(error))
            item.other_data = ""  # Nothing was analysed.
        if other_data := item.other_data:
            item.not_run("the same on the paper's own data", other_data)
        rows = item.finish()
        self._rows += rows
        cells = json.dumps([list(row.values()) for row in rows])
        listing = _listing(name, as_table(rows))
        show(listing, kind="rows", item=name, title=title, other_data=other_data, rows=cells)
        self._show_opening(update=True)

    def finding(self, text: str) -> None:
        """A sentence or two for the top of the notebook. Format its numbers from the results."""
        self._findings.append(text)
        data = {"text/plain": text, "text/html": f"<p><b>Finding.</b> {escape(text)}</p>"}
        show(data, kind="finding", text=text)
        self._show_opening(update=True)

    @property
    def rows(self) -> pd.DataFrame:
        """Every row so far, with the columns of ``scorecard.csv``."""
        return as_table(self._rows)

    @property
    def verdicts(self) -> pd.DataFrame:
        """The one verdict of each table and figure so far."""
        return item_verdicts(self.rows)

    def __repr__(self) -> str:
        return f"{self._paper}: {tally(self.rows)}"

    def _show_opening(self, update: bool) -> None:
        parts = [f"<p>{escape(self._heading[part])}</p>" for part in ("citation", "about")]
        if self._findings:
            points = "".join(f"<li>{escape(text)}</li>" for text in self._findings)
            parts.append(f"<h3>Findings</h3><ul>{points}</ul>")
        if self._rows:
            verdicts = self.verdicts.drop(columns="paper")
            parts.append(f"<h3>Verdicts</h3>{html_table(verdicts, index=False)}")
        data = {"text/plain": self._heading["text"] or self._paper, "text/html": "".join(parts)}
        show(data, place=f"scorecard-{id(self)}", update=update, kind="title", **self._heading)


def _listing(name: str, rows: pd.DataFrame) -> dict[str, str]:
    """A block's rows, folded under their tally, with those that differ first."""
    heading = f"{name}: {tally(rows)}"
    shown = worst_first(rows).head(_ROWS_SHOWN).drop(columns=["paper", "item", "group"])
    shown["replicates"] = shown["replicates"].astype("string").fillna("")
    listing = html_table(shown, index=False) if len(shown) else ""
    if len(rows) > len(shown):
        listing += f"<p>The other {len(rows) - len(shown)} rows are in <code>card.rows</code>.</p>"
    html = f"<details><summary>{escape(heading)}</summary>{listing}</details>"
    return {"text/plain": heading, "text/html": html}
