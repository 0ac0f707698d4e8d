"""The shared look of every figure. matplotlib loads only when something is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core.inference.bands import runs
from fdalab.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def plain(text: object) -> str:
    """Users' text for a label: matplotlib would read a pair of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, axes: Any = None, *, columns: int = 4, size: tuple[float, float] = (3.2, 2.7)
) -> tuple["Figure", list["Axes"]]:
    """A figure with ``count`` panels in even rows, or the caller's own ``axes`` once checked."""
    if axes is not None:
        given = list(np.ravel(axes))
        if len(given) < count:
            raise InputError(f"This plot needs {count} axes, but got {len(given)}. Pass more.")
        return given[0].figure, given[:count]
    import matplotlib.pyplot as plt

    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = plt.figure(
        figsize=(max(size[0] * columns, 5.5), size[1] * rows + 0.4), layout="constrained"
    )
    made = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in made:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, made


def legend_below(figure: "Figure", axes: Sequence["Axes"] = (), columns: int = 6) -> None:
    """One legend under all the panels, each label once, so that it covers no data."""
    entries: dict[str, Any] = {}
    for panel in axes or figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if sum(0.08 * len(label) + 0.7 for label in entries) > figure.get_figwidth():  # in inches
        columns = min(columns, -(-len(entries) // 2))
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False
    )


def draw_band(panel: "Axes", band: pd.DataFrame, level: float) -> None:
    """One term's rows of ``fit.bands()``, with a line at zero where zero is in view."""
    s, percent = band["s"], f"{100 * level:g}%"
    for prefix, shade, name in (("joint_", "0.87", "joint"), ("", "0.68", "pointwise")):
        lower, upper = band[f"{prefix}lower"], band[f"{prefix}upper"]
        panel.fill_between(s, lower, upper, color=shade, lw=0, label=f"{percent} {name}")
    panel.plot(s, band["estimate"], color=COLOURS[0], label="estimate")
    draw_bounds(panel, band, COLOURS[1])
    low, high = panel.get_ylim()
    if low - (high - low) / 4 < 0 < high + (high - low) / 4:
        panel.axhline(0, color="black", lw=0.7, ls=":")
    hatch_unknown(panel, s, band["estimate"].isna())


def draw_together(panel: "Axes", bands: dict[str, pd.DataFrame], level: float) -> None:
    """Several functions on one panel, each with its joint band."""
    for k, (name, band) in enumerate(bands.items()):
        colour, style = COLOURS[k % len(COLOURS)], ("-", "--", "-.")[k % 3]
        lower, upper = band["joint_lower"], band["joint_upper"]
        panel.fill_between(band["s"], lower, upper, color=colour, alpha=0.18, lw=0)
        panel.plot(band["s"], band["estimate"], color=colour, ls=style, label=plain(name))
        draw_bounds(panel, band, colour)
    panel.fill_between([], [], color="0.85", lw=0, label=f"{100 * level:g}% joint")
    hatch_unknown(panel, band["s"], np.any([b["estimate"].isna() for b in bands.values()], axis=0))


def draw_bounds(panel: "Axes", band: pd.DataFrame, colour: str) -> None:
    """Where an estimate is infinite, triangles at the joint band's one limit point towards it."""
    for infinity, limit, marker in ((-np.inf, "upper", "v"), (np.inf, "lower", "^")):
        if (at := band["estimate"] == infinity).any():
            s, bound, label = band["s"][at], band[f"joint_{limit}"][at], f"joint {limit} bound"
            panel.plot(s, bound, color=colour, ls="", marker=marker, ms=4, label=label)


def hatch_unknown(panel: "Axes", positions: Any, unknown: Any) -> None:
    """Mark the stretches where nothing was estimated."""
    s = np.asarray(positions, dtype=float)
    edges = np.r_[s[0], (s[1:] + s[:-1]) / 2, s[-1]]
    for k, (first, last) in enumerate(runs(np.asarray(unknown))):
        label = None if k else "not estimated"
        panel.axvspan(
            edges[first], edges[last + 1], fc="none", ec="0.75", hatch="//", lw=0, label=label
        )
