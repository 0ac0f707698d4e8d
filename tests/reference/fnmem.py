"""Regenerate fnmem.json with nlme: python tests/reference/fnmem.py"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "benchmarks"))
from harness import run_r  # noqa: E402

SCRIPT = """
library(nlme)
result <- lapply(1:4, function(m) {
  table$y <- table[[paste0("y_", m)]]
  fit <- nlme(y ~ asymptote / (1 + exp(-rate * (age - midpoint))), table,
    fixed = asymptote + midpoint + rate ~ 1, random = asymptote + midpoint ~ 1 | id,
    start = c(10, 5, 1), method = "ML")
  list(coef = unname(fixef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    variances = as.numeric(VarCorr(fit)[, "Variance"]), deviance = -2 * as.numeric(logLik(fit)))
})
"""


def main() -> None:
    """Logistic growth with little noise, where Lindstrom and Bates's approximation is good."""
    rng = np.random.default_rng(1)
    subject, s = np.arange(30).repeat(6), np.linspace(0, 1, 4)
    age = (np.tile(np.arange(6) * 1.8, 30) + rng.uniform(size=180)).round(2)
    asymptote, midpoint = rng.normal([[[10.0]], [[5.0]]], 0.7, (2, 30, 4))[:, subject] + s
    y = asymptote / (1 + np.exp(-(1 - s / 3) * (age[:, None] - midpoint)))
    y = (y + rng.normal(0, 0.05, y.shape)).round(3)
    data = {"id": subject, "age": age} | {f"y_{m + 1}": y[:, m] for m in range(4)}
    fits = run_r(SCRIPT, table=pd.DataFrame(data))
    stored = {"data": {name: values.tolist() for name, values in data.items()}, "fits": fits}
    (HERE / "fnmem.json").write_text(json.dumps(stored) + "\n")


if __name__ == "__main__":
    main()
