"""Figures as small PNG files, and the plot of an item's numbers against the paper's."""

import io
from contextlib import suppress
from math import nan
from typing import Any

import pandas as pd

from fdalab.errors import InputError
from fdalab.studies.reproduction.verdicts import printed_number

# Shapes tell the verdicts apart as well as Okabe and Ito's colours do.
_MARKS = {
    "inconclusive": ("s", "#777777"),
    "consistent": ("D", "#56B4E9"),
    "agrees": ("o", "#0072B2"),
    "differs": ("X", "#D55E00"),
}


def png(figure: Any) -> bytes:
    from PIL import Image

    drawn, small = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=100, bbox_inches="tight", facecolor="white")
    # A palette makes a plot a third of the size, and executed notebooks are committed.
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(small, "png")
    return small.getvalue()


def against_the_paper(rows: pd.DataFrame) -> bytes | None:
    """Our numbers against the printed ones, with a panel for each reading, if there are any."""
    from matplotlib.figure import Figure

    cells = rows[rows["kind"].isin(["result", "sample"]) & (rows["quantity"] != rows["group"])]
    cells = cells.assign(paper=cells["published"].map(_value)).dropna(subset=["paper", "ours"])
    if cells.empty:
        return None
    readings = sorted(cells.groupby("reading"), key=lambda group: group[0] != "printed")
    figure = Figure(figsize=(max(5, 3.1 * len(readings)), 3.7), layout="constrained")
    axes = figure.subplots(1, len(readings), squeeze=False, sharex=True, sharey=True)[0]
    low, high = cells[["paper", "ours"]].stack().agg(["min", "max"])
    for panel, (reading, own) in zip(axes, readings, strict=True):
        panel.plot([low, high], [low, high], color="black", lw=0.7, label="equal")
        for verdict, (marker, colour) in _MARKS.items():
            points = own[own["verdict"] == verdict]
            if len(points):
                style = {"color": colour, "ms": 4, "elinewidth": 0.5, "alpha": 0.8}
                reach = 2 * points["mc_se"].fillna(0)
                x, y = points["paper"], points["ours"]
                panel.errorbar(x, y, reach, fmt=marker, label=verdict, **style)
        panel.set(title=f"reading: {reading}", xlabel="the paper's number")
        panel.spines[["top", "right"]].set_visible(False)
    if 0 < 20 * low < high:
        axes[0].set(xscale="log", yscale="log", ylim=(low / 2, high * 2))
    elif len(sizes := cells["paper"][cells["paper"] != 0].abs()) and high > 20 * sizes.min():
        # Logarithmic too, but with room for zero and below.
        axes[0].set_xscale("symlog", linthresh=sizes.min())
        axes[0].set_yscale("symlog", linthresh=sizes.min())
        axes[0].set_xlim(min(cells["paper"].min(), 0), 2 * high)
    axes[0].set_ylabel("our number")
    marks: dict[str, Any] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        marks |= dict(zip(labels, handles, strict=True))
    figure.legend(marks.values(), list(marks), loc="outside lower center", ncols=5, frameon=False)
    return png(figure)


def _value(published: str) -> float:
    with suppress(InputError):
        return printed_number(published)[0]
    return nan
