"""Store glmmTMB's negative binomial fits in counts.json. It needs R and the NHANES half sample.

The simulated data are stored too. Of the real data, only the fits are. From the repository's root:

    PYTHONPATH=benchmarks python tests/reference/counts.py
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import run_r

from fdalab.datasets.files import opened

SCRIPT = """
suppressMessages(library(glmmTMB))
result <- lapply(grep("^y_", names(d), value = TRUE), function(name) {
  d$y <- d[[name]]
  m <- suppressWarnings(glmmTMB(formula, d, family = nbinom2))
  list(deviance = 2 * m$fit$objective, coef = unname(fixef(m)$cond), shape = sigma(m),
       se = unname(sqrt(diag(vcov(m)$cond))), parameters = length(m$fit$par),
       converged = m$fit$convergence == 0 && m$sdr$pdHess)
})
"""
CASES = {
    "intercepts": "y ~ x + t + (1 | id)",
    "gappy slopes": "y ~ x + t + offset(log(size)) + (t | id)",
    "nested": "y ~ x + t + (1 | id/session)",
    "no groups": "y ~ x + t",
}
# The log mean, the subjects' standard deviation and the shape. The last is nearly a Poisson.
LOCATIONS = [(1, 0.0, 2), (4, 0.4, 0.2), (-1, 0.8, 1), (7, 1.5, 8), (2, 0.6, 1), (1, 0.5, 1e6)]
NHANES = "y ~ DAY + Gender + age + factor(WEEKDAY) + (DAY | SEQN)"
MINUTES = [30, 240, 420, 600, 900, 1260]


def simulated(name: str, rng: np.random.Generator) -> pd.DataFrame:
    subject = np.repeat(np.arange(24), rng.integers(2, 12, 24))
    rows, session = len(subject), rng.integers(0, 3, len(subject))
    d = pd.DataFrame({"id": subject, "session": session, "size": rng.integers(1, 9, rows)})
    d["x"], d["t"] = rng.normal(size=24)[subject], rng.uniform(0, 2, rows)
    for k, (level, sd, shape) in enumerate(LOCATIONS):
        u = sd * rng.normal(size=(24, 5))
        eta = level + 0.5 * d.x - 0.4 * d.t + u[subject, 0]
        eta += ("slopes" in name) * (d.t * u[subject, 1] / 2 + np.log(d["size"]))
        eta += ("nested" in name) * u[subject, 2 + session]
        y = rng.poisson(np.exp(eta) * rng.gamma(shape, 1 / shape, rows))
        d[f"y_{k + 1}"] = np.where(rng.random(rows) < 0.25 * ("gappy" in name), np.nan, y)
    return d.round(3)


def peer(d: pd.DataFrame, formula: str) -> Any:
    return run_r(f"formula <- {formula}" + SCRIPT, d=d)


def main() -> None:
    rng, stored = np.random.default_rng(1), {}
    for name, formula in CASES.items():
        d = simulated(name, rng)
        data = json.loads(d.to_json(orient="split", index=False))
        stored[name] = {"formula": formula, "data": data, "fits": peer(d, formula)}
    names = {f"MIN{minute}": f"y_{minute}" for minute in MINUTES}
    with opened("nhanes/age18_30_wave_2005_2006.csv.gz") as path:
        days = pd.read_csv(path, usecols=["SEQN", "DAY", "Gender", "age", "WEEKDAY", *names])
    fits = peer(days.rename(columns=names), NHANES)
    stored["nhanes"] = {"formula": NHANES, "minutes": MINUTES, "fits": fits}
    Path(__file__).with_suffix(".json").write_text(json.dumps(stored, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
