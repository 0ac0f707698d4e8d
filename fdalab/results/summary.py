"""A fit's summary and a test's result, as plain text or as HTML."""

from dataclasses import dataclass, field
from html import escape

import pandas as pd


def _number(value: float) -> str:
    return f"{value:.4g}"


@dataclass(frozen=True, repr=False)
class Summary:
    """Facts, titled tables and notes. The same content feeds both displays."""

    title: str
    facts: dict[str, object]
    tables: dict[str, pd.DataFrame]
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        lines = [self.title, *(f"  {k:<{width}}  {v}" for k, v in self.facts.items())]
        for title, table in self.tables.items():
            lines += ["", title, table.to_string(float_format=_number)]
        if self.notes:
            lines += ["", *(f"Note: {note}" for note in self.notes)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        facts = "".join(
            f'<tr><th style="text-align:left">{escape(name)}</th>'
            f'<td style="text-align:left">{escape(str(value))}</td></tr>'
            for name, value in self.facts.items()
        )
        parts = [f"<p><strong>{escape(self.title)}</strong></p><table>{facts}</table>"]
        with pd.option_context("display.max_colwidth", None):
            for title, table in self.tables.items():
                parts += [f"<p>{escape(title)}</p>", table.to_html(float_format=_number, border=0)]
        parts += [f"<p>Note: {escape(note)}</p>" for note in self.notes]
        # The classes keep a notebook from reading dollar signs in users' names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    hypothesis: str
    statistic: float
    pvalue: float
    method: str

    def __repr__(self) -> str:
        return (
            f"H0: {self.hypothesis}\n"
            f"statistic = {self.statistic:.4g}, p = {self.pvalue:.3g} ({self.method})"
        )
