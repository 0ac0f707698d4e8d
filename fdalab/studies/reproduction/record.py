"""Read back what a ``Scorecard`` recorded in an executed notebook."""

import base64
import json
import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fdalab.studies.reproduction.scorecard import COLUMNS


@dataclass
class ItemRecord:
    title: str = ""
    figures: list[tuple[bytes, str]] = field(default_factory=list)  # PNG and caption.
    tables: list[tuple[pd.DataFrame, str]] = field(default_factory=list)  # With its HTML.
    rows: list[list[Any]] = field(default_factory=list)


@dataclass
class PaperRecord:
    paper: str
    title: str = ""
    findings: list[str] = field(default_factory=list)
    items: dict[str, ItemRecord] = field(default_factory=dict)
    manifests: list[dict[str, Any]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def scorecard(items: list[ItemRecord]) -> pd.DataFrame:
    table = pd.DataFrame([row for item in items for row in item.rows], columns=COLUMNS)
    return table.astype({"ours": float, "mc_se": float, "replicates": "Int64"})


def all_rows(records: list[PaperRecord]) -> pd.DataFrame:
    return scorecard([item for record in records for item in record.items.values()])


def slug(*words: object) -> str:
    """A name for a file or an anchor."""
    return re.sub(r"[^a-z0-9]+", "-", " ".join(map(str, words)).lower()).strip("-")


def read_outputs(paper: str, notebook: dict[str, Any]) -> PaperRecord:
    record = PaperRecord(paper)
    for output in (output for cell in notebook["cells"] for output in cell.get("outputs", [])):
        note = output.get("metadata", {}).get("fdalab")
        if not note:
            continue
        data = {kind: "".join(content) for kind, content in output["data"].items()}
        if note["kind"] == "title":
            record.title = note["text"]
        elif note["kind"] == "finding":
            record.findings.append(note["text"])
        else:
            item = record.items.setdefault(note["item"], ItemRecord())
            if note["kind"] == "figure":
                item.figures.append((base64.b64decode(data["image/png"]), note["caption"]))
            elif note["kind"] == "table":
                table = pd.DataFrame(json.loads(note["cells"]), columns=note["columns"])
                item.tables.append((table, data["text/html"]))
            else:
                item.title = item.title or note["title"]
                item.rows += json.loads(note["rows"])
    record.items = dict(sorted(record.items.items(), key=lambda entry: _place(entry[0])))
    return record


def _place(name: str) -> tuple[int, list[int]]:
    """Tables, then figures, then the rest, each in the paper's order."""
    kind = 0 if name.startswith("Table") else 1 if name.startswith("Figure") else 2
    return kind, [int(number) for number in re.findall(r"\d+", name)]
