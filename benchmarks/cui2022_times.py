"""The R routines behind the times in Figure 3 of Cui et al. (2022), on the paper's design.

The paper's FAMM is ``mgcv::bam`` on the stacked curves, and most of its FUI is a loop over
``lmer``. Run ``python benchmarks/cui2022_times.py``: it takes a few minutes, and rewrites the
table that the reproduction draws. ``bam`` is timed on small studies only, as large ones take hours.
"""

from pathlib import Path

import pandas as pd
from harness import run_r

from fdalab.simulate.cui2022 import simulate

ROOT = Path(__file__).parents[1]
BASELINE = {"subjects": 50, "visits": 5, "points": 50}
BAM = (
    (ROOT / "tests" / "reference" / "famm_model.R").read_text()
    + """
long <- stack_curves(as.matrix(y), rows$x, rows$id, seq(0, 1, length.out = ncol(y)))
formula <- famm_formula(random_term("id", 15, margin = "ps"), 15, 20)
result <- cpu(bam(formula, data = long, method = "fREML"))
"""
)
LMER = """
suppressMessages(library(lme4))
fit <- function(values) suppressMessages(lmer(values ~ x + (1 | id), cbind(rows, values)))
invisible(fit(y[[1]]))
result <- cpu(for (values in y) fit(values))
"""
JOBS = [
    ("mgcv::bam", BAM, "subjects", (12, 25, 50)),
    ("lmer loop", LMER, "subjects", (12, 25, 50, 100, 200, 400)),
    ("lmer loop", LMER, "visits", (10, 20, 40)),
    ("lmer loop", LMER, "points", (100, 200, 400)),
]


def main() -> None:
    times = []
    for routine, script, name, values in JOBS:
        for value in values:
            sizes = BASELINE | {name: value}
            data = simulate(**sizes, seed=1).data
            rows = pd.DataFrame({"id": data["id"], "x": data["x"]})
            seconds = run_r(script, rows=rows, y=pd.DataFrame(data["y"]))
            times.append({"routine": routine, **sizes, "seconds": float(f"{seconds:.3g}")})
            print(times[-1], flush=True)
    pd.DataFrame(times).to_csv(ROOT / "reproduce" / "benchmarks" / "cui2022_times.csv", index=False)


if __name__ == "__main__":
    main()
