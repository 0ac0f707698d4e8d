"""The HTML report. This module gathers what it shows, and ``report.html`` lays it out."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from fdalab import __version__
from fdalab.studies.files import write
from fdalab.studies.reproduction import headline
from fdalab.studies.reproduction.pictures import against_the_paper
from fdalab.studies.reproduction.record import ItemRecord, PaperRecord, scorecard, slug
from fdalab.studies.sweeps.summaries import write_table

_STORED = "Stored full-scale results"
_SCATTER = "Each of our numbers against the paper's. Bars reach two Monte Carlo standard errors."


@dataclass(frozen=True)
class Results:
    """An item as one run gave it."""

    source: str
    folder: str  # Where its files go.
    record: ItemRecord
    rows: pd.DataFrame
    outcome: headline.Outcome
    figures: list[tuple[str, str]] = field(default_factory=list)  # Address and caption.
    tables: list[tuple[str, str, str, int]] = field(default_factory=list)  # Also HTML and length.


@dataclass(frozen=True)
class Entry:
    """An item in the report: the results that stand on the map, and any that are folded away."""

    name: str
    anchor: str
    main: Results
    others: list[Results]


def write_report(
    out: Path, preset: str, ours: list[PaperRecord], stored: list[PaperRecord]
) -> Path:
    """Write index.html, with the figures and tables as files beside it."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    papers = [
        {"run": run, "full": full, "entries": _entries(out, preset, run, full)}
        for run, full in zip(ours, stored, strict=True)
    ]
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(slug=slug, duration=duration, number=_number, tally=headline.tally)
    templates.tests["numbered"] = headline.is_numbered
    page = templates.get_template("report.html").render(
        papers=papers,
        preset=preset,
        STORED=_STORED,
        THIS_RUN=_this_run(preset),
        OUTCOMES=headline.OUTCOMES,
        version=__version__,
    )
    write(out / "index.html", page)
    return out / "index.html"


def _this_run(preset: str) -> str:
    return f"This run ({preset} preset)"


def _entries(out: Path, preset: str, run: PaperRecord, full: PaperRecord) -> list[Entry]:
    """A paper's items. A quick run decides little, so the stored results then come first."""
    runs = [(_STORED, "full-scale/", full), (_this_run(preset), "", run)]
    if preset == "full":
        runs.reverse()
    entries = []
    for name in sorted(full.items | run.items, key=headline.place):
        found = [
            _results(source, folder, paper.items[name])
            for source, folder, paper in runs
            if name in paper.items
        ]
        # But one run may have had data that the other lacked.
        main, *others = sorted(found, key=lambda one: one.outcome.verdict == headline.NO_DATA)
        anchor = slug(run.paper, name)
        if main.record.figures or not (scatter := against_the_paper(main.rows)):
            _save(out, anchor, main, main.record.figures)
        else:
            _save(out, anchor, main, [(scatter, _SCATTER)])
        for other in others:
            _save(out, anchor, other, other.record.figures)
        entries.append(Entry(name, anchor, main, others))
    return entries


def _results(source: str, folder: str, item: ItemRecord) -> Results:
    rows = scorecard([item])
    return Results(source, folder, item, headline.worst_first(rows), headline.judge_item(rows))


def _save(out: Path, stem: str, results: Results, images: list[tuple[bytes, str]]) -> None:
    """Write an item's figures and tables beside the page, and note their addresses."""

    def address(kind: str, number: int, suffix: str) -> str:
        return f"{results.folder}{kind}/{stem}{f'-{number}' if number > 1 else ''}.{suffix}"

    for number, (image, caption) in enumerate(images, 1):
        file = address("figures", number, "png")
        write(out / file, image)
        results.figures.append((file, caption))
    for number, (table, html) in enumerate(results.record.tables, 1):
        file = address("tables", number, "csv")
        write_table(out / file, table)
        caption, _, body = html.removeprefix("<p>").partition("</p>")
        results.tables.append((file, caption, body, len(table)))


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _number(value: Any, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)
