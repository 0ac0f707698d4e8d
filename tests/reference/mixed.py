"""Store lme4's and glmmTMB's fits in mixed.json. It needs R and the DTI and NHANES data.

The simulated data are stored too, so the tests do not depend on a random stream. Of the real
data, only the fits are stored. Run from the repository's root:

    PYTHONPATH=benchmarks python tests/reference/mixed.py
"""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import run_r

import fdalab

SCRIPT = """
suppressMessages({library(lme4); library(glmmTMB)})
for (name in intersect(c("sex", "weekday"), names(d)))
  d[[name]] <- factor(d[[name]], strsplit(d[[paste0(name, "_order")]][1], " ")[[1]])
result <- lapply(grep("^y_", names(d), value = TRUE), function(name) {
  d$y <- d[[name]]
  if (family == "gaussian") {
    m <- suppressMessages(suppressWarnings(lmer(formula, d, REML = reml, control = control)))
    u <- ranef(m, condVar = TRUE)$id
    list(deviance = -2 * c(logLik(m)), aic = AIC(m), bic = BIC(m), coef = unname(fixef(m)),
         se = unname(sqrt(diag(as.matrix(vcov(m))))), converged = TRUE, sigma = sigma(m),
         effects = if (small) u[[1]], effects_sd = if (small && is.array(attr(u, "postVar")))
           sqrt(attr(u, "postVar")[1, 1, ]))
  } else {
    m <- suppressWarnings(glmmTMB(formula, d, family = family))
    list(deviance = 2 * m$fit$objective, coef = unname(fixef(m)$cond),
         se = unname(sqrt(diag(vcov(m)$cond))), converged = m$fit$convergence == 0 && m$sdr$pdHess)
  }
})
"""
TIGHT = 'lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))'
CASES = {
    "unbalanced": ("y ~ x + t + (t | id)", "gaussian", True),
    "independent": ("y ~ x + t + (t || id)", "gaussian", True),
    "slope only": ("y ~ x + t + (0 + t | id)", "gaussian", True),
    "nested": ("y ~ x + t + (1 | id/session)", "gaussian", True),
    "nested slopes": ("y ~ x + t + (t | id) + (1 | id:session)", "gaussian", True),
    "gappy": ("y ~ x + t + (t | id)", "gaussian", True),
    "maximum likelihood": ("y ~ x + t + (t | id)", "gaussian", False),
    "binary": ("y ~ x + t + (t | id)", "binomial", False),
    "binary nested": ("y ~ x + t + (1 | id/session)", "binomial", False),
    "trials": ("cbind(y, size - y) ~ x + t + (t || id)", "binomial", False),
    "gappy counts": ("y ~ x + t + offset(log(size)) + (t | id)", "poisson", False),
}
MINUTES = [30, 120, 180, 240, 300, 360, 420, 600, 800, 1000, 1200, 1400]


def peer(d: pd.DataFrame, formula: str, family: str, reml: bool, small: bool = False) -> Any:
    for name in d.select_dtypes("category"):
        d = d.assign(**{f"{name}_order": " ".join(map(str, d[name].cat.categories))})
    settings = (
        f'formula <- {formula}; family <- "{family}"; reml <- {str(reml).upper()}\n'
        f"small <- {str(small).upper()}; control <- lme4::{TIGHT if small else 'lmerControl()'}"
    )
    return run_r(settings + SCRIPT, d=d)


def simulated(name: str, family: str, rng: np.random.Generator) -> pd.DataFrame:
    subject = np.repeat(np.arange(24), rng.integers(1, 12, 24))
    rows, session = len(subject), rng.integers(0, 3, len(subject))
    d = pd.DataFrame({"id": subject, "session": session, "size": rng.integers(1, 9, rows)})
    d["x"], d["t"] = rng.normal(size=24)[subject], rng.uniform(0, 2, rows)
    for k, sd in enumerate([0.0, 0.3, 0.8, 1.5]):  # the first two invite boundary fits
        u = sd * rng.normal(size=(24, 5))
        eta = 0.5 * d.x - 0.4 * d.t + u[subject, 0] + d.t * u[subject, 1] / 2
        eta += u[subject, 2 + session] * ("nested" in name)
        if family == "gaussian":
            y = eta + rng.normal(size=rows)
        elif family == "poisson":
            y = rng.poisson(d["size"] * np.exp(eta))
        else:
            y = rng.binomial(d["size"] if name == "trials" else 1, 1 / (1 + np.exp(-eta)))
        d[f"y_{k + 1}"] = np.where(rng.random(rows) < 0.25 * ("gappy" in name), np.nan, y)
    return d.round(3)


def main() -> None:
    rng, stored = np.random.default_rng(1), {}
    for name, (formula, family, reml) in CASES.items():
        d = simulated(name, family, rng)
        stored[name] = {
            "options": {"formula": formula, "family": family, "reml": reml},
            "data": json.loads(d.to_json(orient="split", index=False)),
            "fits": peer(d, formula, family, reml, small=True),
        }
    dti = fdalab.datasets.dti().rename(columns=lambda name: name.replace("cca_", "y_"))
    dti = dti.dropna(subset=dti.filter(regex="^y_").columns)
    stored["dti"] = {"fits": peer(dti, "y ~ case + years + sex + (years | id)", "gaussian", True)}
    with warnings.catch_warnings(action="ignore"):
        days = fdalab.datasets.nhanes()
    chosen = days[["id", "day", "weekday", "sex", "age", *(f"active_{m}" for m in MINUTES)]]
    chosen = chosen.rename(columns=lambda name: name.replace("active_", "y_"))
    fits = peer(chosen, "y ~ day + sex + age + weekday + (day | id)", "binomial", False)
    stored["nhanes"] = {"sample": days.attrs["sample"], "minutes": MINUTES, "fits": fits}
    Path(__file__).with_suffix(".json").write_text(json.dumps(stored, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
