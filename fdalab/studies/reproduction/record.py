"""The executed notebook as the record of a reproduction.

A ``Scorecard`` shows each figure, table, finding and list of rows as a cell's output, and
describes it in that output's metadata. ``show`` writes such an output; ``read_outputs`` reads them.
"""

import base64
import json
import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fdalab.studies.reproduction.headline import place

COLUMNS = (
    *("paper", "item", "quantity", "reading", "published", "ours"),
    *("mc_se", "replicates", "verdict", "note", "kind", "group"),
)
# In a Markdown cell, the paragraph that says what the paper did and found.
_IN_THE_PAPER = re.compile(r"^\*\*In the paper\.\*\*(.*?)(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)


@dataclass
class ItemRecord:
    title: str = ""
    in_the_paper: str = ""
    other_data: str = ""
    figures: list[tuple[bytes, str]] = field(default_factory=list)  # PNG and caption.
    tables: list[tuple[pd.DataFrame, str]] = field(default_factory=list)  # With its HTML.
    rows: list[list[Any]] = field(default_factory=list)


@dataclass
class PaperRecord:
    paper: str
    title: str = ""
    citation: str = ""
    about: str = ""
    findings: list[str] = field(default_factory=list)
    items: dict[str, ItemRecord] = field(default_factory=dict)
    manifests: list[dict[str, Any]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def show(
    data: dict[str, str], *, place: str | None = None, update: bool = False, **note: Any
) -> None:
    """Add an output to the notebook, if there is one, or update the output named ``place``."""
    from IPython import get_ipython
    from IPython.display import display

    if get_ipython():
        display(data, raw=True, metadata={"fdalab": note}, display_id=place, update=update)


def html_table(table: pd.DataFrame, **options: Any) -> str:
    with pd.option_context("display.max_colwidth", None):
        return table.to_html(border=0, na_rep="", float_format="{:.4g}".format, **options)


def as_table(rows: list[Any]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=COLUMNS)
    return table.astype({"ours": float, "mc_se": float, "replicates": "Int64"})


def scorecard(items: list[ItemRecord]) -> pd.DataFrame:
    return as_table([row for item in items for row in item.rows])


def all_rows(records: list[PaperRecord]) -> pd.DataFrame:
    return scorecard([item for record in records for item in record.items.values()])


def slug(*words: object) -> str:
    """A name for a file or an anchor."""
    return re.sub(r"[^a-z0-9]+", "-", " ".join(map(str, words)).lower()).strip("-")


def read_outputs(paper: str, notebook: dict[str, Any]) -> PaperRecord:
    record, in_the_paper = PaperRecord(paper), ""
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            text = "".join(cell["source"])
            if found := _IN_THE_PAPER.search(text):
                in_the_paper = " ".join(found[1].split())
            elif text.startswith("#"):  # A paragraph serves the items up to the next heading.
                in_the_paper = ""
        for output in cell.get("outputs", []):
            if note := output.get("metadata", {}).get("fdalab"):
                data = {kind: "".join(content) for kind, content in output["data"].items()}
                _read_output(record, note, data, in_the_paper)
    record.items = dict(sorted(record.items.items(), key=lambda entry: place(entry[0])))
    return record


def _read_output(
    record: PaperRecord, note: dict[str, Any], data: dict[str, str], in_the_paper: str
) -> None:
    if note["kind"] == "title":
        record.title = note["text"]
        record.citation, record.about = note.get("citation", ""), note.get("about", "")
    elif note["kind"] == "finding":
        record.findings.append(note["text"])
    else:
        item = record.items.setdefault(note["item"], ItemRecord(in_the_paper=in_the_paper))
        if note["kind"] == "figure":
            item.figures.append((base64.b64decode(data["image/png"]), note["caption"]))
        elif note["kind"] == "table":
            table = pd.DataFrame(json.loads(note["cells"]), columns=note["columns"])
            item.tables.append((table, data["text/html"]))
        else:
            item.title = item.title or note["title"]
            item.other_data = item.other_data or note.get("other_data", "")
            item.rows += [_with_kind(row) for row in json.loads(note["rows"])]


def _with_kind(row: list[Any]) -> list[Any]:
    """A row in today's columns. Those that release 0.1.0 wrote have no kind and no group."""
    if len(row) == len(COLUMNS):
        return row
    old = dict(zip(COLUMNS, row, strict=False))
    usual = "result" if old["published"] else "claim"
    return [*row, "extension" if old["reading"] == "extension" else usual, ""]
