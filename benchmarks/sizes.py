"""Time and memory of every method on simulated data ten times the DTI and photometry sizes.

Run with ``python benchmarks/sizes.py [METHOD ...]``. Each job gets a fresh process, so its peak
memory includes Python, the libraries and the table.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import cpu_seconds, in_fresh_process

import fdalab

# Curves, subjects and points: the real tables have a tenth of the curves and subjects.
SIZES = {"10 x DTI": (3820, 1420, 93), "10 x photometry": (6900, 70, 125)}
FORMULAS = {
    **dict.fromkeys(["fui", "fmem", "famm", "wfmm"], "y ~ case + x + (x | id)"),
    **dict.fromkeys(["sofr_fpca", "sofr_spline"], "score ~ case + y + (1 + y || id)"),
}
METHODS = ["read", *FORMULAS, "fnmem", "fpca"]


def simulate(curves: int, subjects: int, points: int) -> pd.DataFrame:
    """Curves with a random intercept and slope, smooth deviations by visit, and noise."""
    rng = np.random.default_rng(0)
    subject, s = np.arange(curves) % subjects, np.linspace(0, 1, points)
    case, x = subject % 2, rng.uniform(0, 2, curves)
    waves = np.cos(np.pi * np.arange(4)[:, None] * s)
    level, slope, effect = rng.normal(size=(3, subjects, 4))[:, subject]
    y = 5 + np.outer(case, s) + np.outer(x, np.sin(np.pi * s))
    y += (level + 0.3 * x[:, None] * slope + 0.5 * rng.normal(size=(curves, 4))) @ waves / 2
    score = np.mean((y - 5) * (s + effect @ waves), axis=1) + rng.normal(size=curves)
    table = pd.DataFrame(y + 0.3 * rng.normal(size=y.shape)).add_prefix("y_")
    return table.assign(id=subject, case=case, x=x, score=score)


def exponential(x: np.ndarray, level: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return level * np.exp(rate * x)


def analyse(method: str, table: pd.DataFrame) -> object:
    """A fit with its default options, and its bands."""
    if method == "fpca":
        return fdalab.fpca("y", table)
    if method == "fnmem":
        start = {"level": 5, "rate": 0.1}
        fit = fdalab.fnmem("y", exponential, table, group="id", start=start, random="level")
    else:
        fit = getattr(fdalab, method)(FORMULAS[method], table)
    return fit.bands()


def measure(method: str, size: tuple[int, int, int]) -> float:
    table = simulate(*size)
    getattr(fdalab, method)  # imported before the clock starts
    if method != "read":
        return cpu_seconds(partial(analyse, method, table), repeats=1)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "table.csv", index=False)
        return cpu_seconds(partial(fdalab.read, path), repeats=1)


if __name__ == "__main__":
    print(f"| Method | {' | '.join(SIZES)} |\n|---|---|---|")
    for name in sys.argv[1:] or METHODS:
        results = [in_fresh_process(measure, name, size) for size in SIZES.values()]
        cells = [f"{seconds:.2f} s, {peak:.2f} GiB" for seconds, peak in results]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
