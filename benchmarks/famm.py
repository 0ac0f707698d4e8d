"""FAMM against mgcv::bam on the same model, and its growth in time and memory.

Run ``python benchmarks/famm.py``. R takes a few minutes; ``--no-r`` leaves it out.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from harness import cpu_seconds, in_fresh_process, report, run_r

import fdalab
from fdalab.simulate.cui2022 import simulate

FORMULA = "y ~ x + (1 | id)"
MODEL = Path(__file__).parents[1] / "tests" / "reference" / "famm_model.R"
PEER = """
grid <- seq(0, 1, length.out = ncol(y))
long <- stack_curves(as.matrix(y), rows$x, rows$id, grid)
result <- lapply(c(same = "ops", plain = "ps"), function(margin) {
  formula <- famm_formula(random_term("id", 15, margin = margin), 15, 20)
  seconds <- cpu(fit <- bam(formula, data = long, method = "fREML"))
  c(coefficient_curves(fit, long, grid, mean(rows$x)), seconds = seconds)
})
"""


def against_bam() -> None:
    """``plain`` has mgcv's own ridge on the random functions, at 15 points instead of the grid."""
    data = simulate(seed=1).data
    rows = pd.DataFrame({"id": data["id"], "x": data["x"]})
    peers = run_r(MODEL.read_text() + PEER, rows=rows, y=pd.DataFrame(data["y"]))
    ours = cpu_seconds(lambda: fdalab.famm(FORMULA, data).bands())
    report("I = 50, J = 5, L = 50, against bam", ours, peers["same"]["seconds"], 30)
    bands = fdalab.famm(FORMULA, data, inference="published").bands()
    for name, peer in peers.items():
        estimate, se = (np.transpose(peer[key]).ravel() for key in ("estimate", "se"))
        gaps = {"curve / se": (bands["estimate"] - estimate) / se, "se": bands["se"] / se - 1}
        largest = pd.DataFrame(gaps).abs().groupby(bands["term"]).max().round(4)
        print(f"Largest relative differences from bam's {name} model ({peer['seconds']:.1f} s):")
        print(largest)


def seconds(method: str, subjects: int, repeats: int) -> float:
    data = simulate(subjects=subjects, seed=1).data
    return cpu_seconds(lambda: getattr(fdalab, method)(FORMULA, data, seed=1).bands(), repeats)


def main() -> None:
    if "--no-r" not in sys.argv:
        against_bam()
    for method, sizes, repeats in ("famm", (50, 1000, 4000, 16000), 3), ("wfmm", (50, 1000), 1):
        for subjects in sizes:
            time, peak = in_fresh_process(seconds, method, subjects, repeats)
            print(f"{method}, I = {subjects}: {time:.3g} s, {peak:.2f} GiB")


if __name__ == "__main__":
    main()
