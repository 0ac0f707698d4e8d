"""Draw the figure of docs/inference.md from the stored real-curve sweeps, and print its table.

python docs/figures/real_curves.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.studies import read_summary

RESULTS = Path(__file__).parents[2] / "reproduce" / "results"
MARKERS = {"fui": "o", "fmem": "s", "famm": "^", "wfmm": "D", "fnmem": "v"}
NAMES = {"dti": "DTI", "ndar": "NDAR", "gait": "gait", "photometry": "photometry"}
CELL = ["curves", "subjects", "label"]

summaries = {method: read_summary(RESULTS / f"real_curves_{method}.csv") for method in MARKERS}
cells = pd.MultiIndex.from_frame(summaries["fui"][CELL].drop_duplicates())
cells = cells[
    np.lexsort(
        [
            cells.get_level_values(1),
            cells.get_level_values(2),
            [list(NAMES).index(c[0]) for c in cells],
        ]
    )
]


def found(method, metric, planted=False, inference="robust", column="mean"):
    """One value for each cell, NaN where the method was not run."""
    rows = summaries[method]
    keep = (rows["metric"] == metric) & (rows["planted"] == planted)
    return rows[keep & (rows["inference"] == inference)].set_index(CELL)[column].reindex(cells)


def span(values, scale=100, digits=1):
    return f"{scale * values.min():.{digits}f} to {scale * values.max():.{digits}f}"


exact = np.maximum(*(found("fui", f"exact_{target}", True) for target in ("level", "within")))
figure, axes = panels(4, size=(2.7, 6.0))
rows = np.arange(len(cells))
for k, (method, marker) in enumerate(MARKERS.items()):
    shown = [
        found(method, "excludes_zero", inference="published"),
        found(method, "excludes_zero"),
        found(method, "covers", True),
        found(method, "excludes_zero", True),
    ]
    for panel, values in zip(axes, shown, strict=True):
        panel.plot(
            100 * values, rows + 0.17 * (k - 2), marker, color=COLOURS[k], ms=4, label=method
        )
    print(
        f"| `{method}` | {span(shown[0], digits=0)} | {span(shown[1])} | {span(shown[2])} | "
        f"{span(shown[3], digits=0)} | {span(found(method, 'width', True), 1)} |",
        "means:",
        *(f"{100 * values.mean():.1f}" for values in shown),
    )
axes[3].plot(100 * exact, rows, "|", color="black", ms=14, label="exact test")
print("fui's power over the exact test's:", span(found("fui", "excludes_zero", True) / exact))

titles = [
    "False positives,\npublished",
    "False positives,\nrobust",
    "Coverage,\nrobust",
    "Power,\nrobust",
]
for panel, title, target in zip(axes, titles, [5, 5, 95, None], strict=True):
    if target:
        panel.axvline(target, color="black", lw=0.7, ls=":", label="nominal rate")
    for row in rows[::2]:
        panel.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0, zorder=0)
    panel.set(title=title, xlabel="runs (%)", ylim=(len(rows) - 0.5, -0.5), yticks=[])
axes[0].set_yticks(rows, [f"{NAMES[curves]}, {n}, by {label}" for curves, n, label in cells])
axes[0].set_ylabel("curves, subjects, and how the label was given")
axes[1].set_xlim(left=0)
legend_below(figure)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
