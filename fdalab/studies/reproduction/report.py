"""The HTML report. This module gathers what it shows, and ``report.html`` lays it out."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from fdalab import __version__
from fdalab.studies.files import write
from fdalab.studies.reproduction.record import PaperRecord, all_rows, scorecard, slug
from fdalab.studies.reproduction.verdicts import VERDICTS
from fdalab.studies.sweeps.summaries import write_table


def write_report(
    out: Path, preset: str, ours: list[PaperRecord], stored: list[PaperRecord]
) -> Path:
    """Write index.html, with the figures and tables as files beside it."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(slug=slug, duration=duration, number=_number)
    page = templates.get_template("report.html").render(
        preset=preset,
        ours=ours,
        stored=stored,
        verdicts=VERDICTS,
        version=__version__,
        all_rows=all_rows,
        scorecard=scorecard,
        save=partial(_save, out),
    )
    write(out / "index.html", page)
    return out / "index.html"


def _save(out: Path, stem: str, number: int, content: bytes | pd.DataFrame) -> str:
    """Write an item's figure or table beside the page, and return its address."""
    name = stem if number == 1 else f"{stem}-{number}"
    if isinstance(content, bytes):
        write(out / f"{name}.png", content)
        return f"{name}.png"
    write_table(out / f"{name}.csv", content)
    return f"{name}.csv"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _number(value: Any, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)
