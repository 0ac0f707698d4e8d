"""The HTML report: verdict counts, findings, then every table and figure with its rows."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from fdalab import __version__
from fdalab.studies.files import write
from fdalab.studies.reproduction.record import ItemRecord, PaperRecord, all_rows, scorecard, slug
from fdalab.studies.reproduction.verdicts import VERDICTS
from fdalab.studies.sweeps.summaries import write_table

_STORED = "Stored full-scale results"
_OPEN_ROWS = 12  # Longer lists of rows start folded.
_MEANINGS = (
    "Within three combined Monte Carlo standard errors plus half a unit of the printed rounding, "
    "at the paper's replicate count or more. For a claim, its stated check holds.",
    "The same, from fewer replicates than the paper's.",
    "Outside that tolerance. The note gives the cause, where it is known. "
    "With only a few replicates, some rows differ by chance.",
    "The data or the scenario are not available to this run. The note says which.",
)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def write_report(
    out: Path, preset: str, ours: list[PaperRecord], stored: list[PaperRecord]
) -> Path:
    """Write index.html, with the figures and tables as files beside it."""
    label = f"This run ({preset} preset)"
    pairs = list(zip(ours, stored, strict=True))
    counts = [f"<div><h4>{label}</h4>{_counts(ours)}</div>"]
    if any(record.items for record in stored):
        counts.append(f"<div><h4>{_STORED}</h4>{_counts(stored)}</div>")
    meanings = (
        f"<dt>{_badge(v)}</dt><dd>{m}</dd>" for v, m in zip(VERDICTS, _MEANINGS, strict=True)
    )
    parts = [
        "<h1>Reproduction scorecard</h1>",
        "<p>One row for each number that a paper prints, and for each claim that it makes about "
        'a figure. This run\'s rows are in <a href="scorecard.csv">scorecard.csv</a>.</p>',
        *(f'<p class="problem">{escape(text)}</p>' for record in ours for text in record.problems),
        f'<div class="columns">{"".join(counts)}</div><dl>{"".join(meanings)}</dl>',
        "<h2>Findings</h2>",
        *(_findings(full, _STORED) if full.items else _findings(run, label) for run, full in pairs),
        *(_paper(out, label, run, full) for run, full in pairs),
        f'<p class="quiet">Written by fdalab {__version__}.</p>',
    ]
    style = Path(__file__).with_name("report.css").read_text()
    write(
        out / "index.html",
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>fdalab reproduction scorecard</title><style>{style}</style></head>\n"
        "<body><main>\n" + "\n".join(parts) + "\n</main></body></html>\n",
    )
    return out / "index.html"


def _badge(verdict: str, count: object = "") -> str:
    return f'<span class="verdict {slug(verdict)}">{f"{count} {verdict}".strip()}</span>'


def _tally(rows: pd.DataFrame) -> str:
    counts = rows["verdict"].value_counts()
    return " ".join(_badge(verdict, counts[verdict]) for verdict in VERDICTS if verdict in counts)


def _table(columns: dict[str, str], rows: Iterable[Sequence[object]]) -> str:
    """``columns`` maps each heading to its CSS class. The cells are already HTML."""
    head = "".join(f'<th class="{kind}">{name}</th>' for name, kind in columns.items())
    body = "".join(
        "<tr>"
        + "".join(
            f'<td class="{k}">{cell}</td>' for k, cell in zip(columns.values(), row, strict=True)
        )
        + "</tr>\n"
        for row in rows
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _counts(records: list[PaperRecord]) -> str:
    groups = {f'<a href="#{slug(r.paper)}">{escape(r.paper)}</a>': [r] for r in records}
    if len(records) > 1:
        groups["<b>All</b>"] = records
    verdicts = {name: all_rows(group)["verdict"] for name, group in groups.items()}
    return _table(
        {"Paper": "text"} | {_badge(verdict): "" for verdict in VERDICTS},
        ([name, *((found == v).sum() for v in VERDICTS)] for name, found in verdicts.items()),
    )


def _findings(record: PaperRecord, source: str) -> str:
    """The notebook's own findings, then where its rows differ."""
    points = [escape(text) for text in record.findings]
    places = []
    for name, item in record.items.items():
        for reading, rows in scorecard([item]).groupby("reading", sort=False):
            if differing := (rows["verdict"] == "differs").sum():
                link = f'<a href="#{slug(record.paper, name)}">{escape(name)}</a>'
                places.append(f"{link}, {escape(str(reading))} ({differing} of {len(rows)})")
    points.append(f"Rows that differ: {'; '.join(places)}." if places else "No row differs.")
    return (
        f'<h4>{_heading(record)}</h4><div class="quiet">{source}</div>'
        f"<ul>{''.join(f'<li>{point}</li>' for point in points)}</ul>"
    )


def _heading(record: PaperRecord) -> str:
    return escape(f"{record.paper}: {record.title}" if record.title else record.paper)


def _paper(out: Path, label: str, run: PaperRecord, full: PaperRecord) -> str:
    paper = run.paper
    names = list(dict.fromkeys([*full.items, *run.items]))
    links = [f'<a href="#{slug(paper, name)}">{escape(name)}</a>' for name in names]
    links.append(f'<a href="#{slug(paper, "provenance")}">How these were produced</a>')
    links.append(f'<a href="notebooks/{escape(paper)}.ipynb">Executed notebook</a>')
    parts = [f'<h2 id="{slug(paper)}">{_heading(run)}</h2><p>{" &middot; ".join(links)}</p>']
    for name in names:
        now, before = run.items.get(name), full.items.get(name)
        title = (now and now.title) or (before and before.title)
        heading = escape(f"{name}. {title}" if title else name)
        parts.append(f'<h3 id="{slug(paper, name)}">{heading}</h3>')
        # An analysis of real data is the same at any scale, and is shown once.
        same = now and before and (now.rows, now.figures) == (before.rows, before.figures)
        if before and not same:
            parts.append(_item(out, "full-scale/", slug(paper, name), _STORED, before, True))
        if now:
            source = f"{label}, the same as stored" if same else label
            shown = before and not same and (before.figures or before.tables)
            unfold = not (shown and _simulated(now))
            parts.append(_item(out, "", slug(paper, name), source, now, unfold))
    parts.append(f'<h3 id="{slug(paper, "provenance")}">How these were produced</h3>')
    for source, record in ((_STORED, full), (label, run)):
        if record.manifests:
            parts.append(f"<h4>{source}</h4>{_provenance(record.manifests)}")
    return "\n".join(parts)


def _simulated(item: ItemRecord) -> bool:
    return bool(scorecard([item])["replicates"].notna().any())


def _item(out: Path, prefix: str, stem: str, source: str, item: ItemRecord, unfold: bool) -> str:
    parts = []
    for number, (image, caption) in enumerate(item.figures, 1):
        file = f"{prefix}figures/{stem}{f'-{number}' if number > 1 else ''}.png"
        write(out / file, image)
        parts.append(
            f'<figure><img src="{file}" alt="{escape(caption or item.title or stem)}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )
    for number, (table, html) in enumerate(item.tables, 1):
        file = f"{prefix}tables/{stem}{f'-{number}' if number > 1 else ''}.csv"
        write_table(out / file, table)
        parts.append(f'<div class="scroll">{html}</div><a class="quiet" href="{file}">CSV</a>')
    rows = scorecard([item])
    if len(rows):
        short = len(rows) <= _OPEN_ROWS or not parts
        parts.append(_details(f"Scorecard rows ({len(rows)})", _rows(rows), short))
    body = f'<div class="run">{"".join(parts)}</div>'
    return _details(f"<b>{source}</b> {_tally(rows)}", body, unfold)


def _details(summary: str, body: str, unfold: bool) -> str:
    return f"<details{' open' if unfold else ''}><summary>{summary}</summary>{body}</details>"


def _rows(rows: pd.DataFrame) -> str:
    def number(value: Any, form: str) -> str:
        return "" if pd.isna(value) else format(value, form)

    columns = {"Quantity": "text wide", "Reading": "text", "Published": "", "Ours": ""}
    columns |= {"MC&nbsp;s.e.": "", "Replicates": "", "Verdict": "text", "Note": "text wide"}
    return _table(
        columns,
        (
            [
                *(escape(str(row[name])) for name in ("quantity", "reading", "published")),
                number(row["ours"], ".4g" if abs(row["ours"]) < 100 else ",.6g"),
                number(row["mc_se"], ".2g"),
                number(row["replicates"], ","),
                _badge(row["verdict"]),
                escape(row["note"]),
            ]
            for row in rows.to_dict("records")
        ),
    )


def _provenance(manifests: list[dict[str, Any]]) -> str:
    def row(manifest: dict[str, Any]) -> list[object]:
        scenarios = manifest["scenarios"]
        commit, dash, edited = (manifest["commit"] or "unknown").partition("-")
        return [
            escape(manifest["name"]),
            len(scenarios),
            *(f"{sum(scenario[key] for scenario in scenarios):,}" for key in ("done", "failed")),
            manifest["seed"],
            f"<code>{escape(commit[:10] + dash + edited)}</code>",
            escape(manifest["date"]).replace("-", "&#8209;"),
            *(
                duration(manifest[k]).replace(" ", "&nbsp;")
                for k in ("wall_seconds", "cpu_seconds")
            ),
            escape("; ".join(manifest["hardware"])),
        ]

    columns = {"Sweep": "text", "Scenarios": "", "Replicates": "", "Failed": "", "Seed": ""}
    columns |= {"Commit": "text", "Date": "text", "Wall": "", "CPU": "", "Hardware": "text wide"}
    return _table(columns, map(row, manifests))
