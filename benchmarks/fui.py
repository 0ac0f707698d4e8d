"""Gaussian FUI on the DTI data against a loop over lme4::lmer, and its growth with subjects."""

from functools import partial

import numpy as np
from harness import cpu_seconds, peak_mib, report, run_r

import fdalab
from fdalab.core.mixed.linear import fit_lmm
from fdalab.data.build import build_design
from fdalab.data.design import Data, stack
from fdalab.models.fui.pointwise import random_structure
from fdalab.simulate.cui2022 import simulate

FORMULA = "cca ~ case + years + sex + (years | id)"
LOOP = """
suppressMessages(library(lme4))
d$sex <- factor(d$sex, c("male", "female"))
one <- function(s) suppressMessages(suppressWarnings(
  lmer(y ~ case + years + sex + (years | id), transform(d, y = d[[paste0("cca_", s)]]))))
invisible(one(1))
seconds <- replicate(3, cpu(fits <<- lapply(1:93, one)))
result <- list(seconds = median(seconds), criterion = sapply(fits, REMLcrit),
  coef = t(sapply(fits, fixef)), se = t(sapply(fits, function(m) sqrt(diag(as.matrix(vcov(m)))))))
"""


def whole_fit(formula: str, data: Data, inference: str = "robust") -> None:
    fdalab.fui(formula, data, inference=inference, seed=1).bands()


def against_lme4() -> None:
    dti = fdalab.datasets.dti()
    dti = dti.dropna(subset=dti.filter(regex="^cca_").columns)
    peer, design = run_r(LOOP, d=dti), build_design(FORMULA, dti)
    x, y = stack(design.fixed), design.response.values.T
    fit = fit_lmm(x, y, random_structure(design))
    print(f"REML criterion less lme4's, at most {np.max(fit.deviance - peer['criterion']):.1e}")
    print(f"estimates differ by at most {np.max(abs(fit.coef - peer['coef']) / peer['se']):.1e} se")
    seconds = cpu_seconds(lambda: fit_lmm(x, y, random_structure(design)), 21)
    report("93 pointwise fits", seconds, peer["seconds"], 60)
    for inference in ("robust", "analytic"):
        seconds = cpu_seconds(partial(whole_fit, FORMULA, dti, inference), 11)
        report(f"whole fit with {inference} joint bands", seconds, peer["seconds"], 10)


def growth() -> None:
    for subjects in (400, 1000, 2000, 4000):
        data = simulate(subjects=subjects, points=93, seed=1).data
        work = partial(whole_fit, "y ~ x + (x | id)", data)
        seconds = cpu_seconds(work, 3)
        peak = peak_mib(work)
        print(f"{subjects} subjects: {seconds:.2f} s, {peak:.0f} MiB allocated at the peak")


if __name__ == "__main__":
    against_lme4()
    growth()
