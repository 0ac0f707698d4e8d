"""Crossed FUI on the EEG data against a loop over lme4::lmer, and its growth with the items."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness import cpu_seconds, peak_mib, report, run_r

import fdalab
from fdalab.core.mixed.crossed import CrossedModels
from fdalab.core.mixed.models import MixedFit
from fdalab.data.build import build_design
from fdalab.data.design import Design, Needs, stack
from fdalab.models.fui.crossed import crossed_structure, location_blocks

FORMULAS = {
    "intercepts": "Fz ~ frequency + (1 | id) + (1 | item)",
    "slope": "Fz ~ frequency + (frequency | id) + (1 | item)",
}
LOOP = """
suppressMessages(library(lme4))
covariates <- d[c("id", "item", "frequency")]
one <- function(s) suppressMessages(suppressWarnings(lmer(formula, cbind(covariates, Fz = d[[s]]))))
times <- grep("^Fz_", names(d), value = TRUE)
invisible(one(times[1]))
seconds <- cpu(fits <- lapply(times, one))
result <- list(seconds = seconds, criterion = sapply(fits, REMLcrit),
  coef = t(sapply(fits, fixef)), se = t(sapply(fits, function(m) sqrt(diag(as.matrix(vcov(m)))))))
"""


def lme4(formula: str, eeg: pd.DataFrame) -> Any:
    return run_r(f"formula <- {formula}" + LOOP, d=eeg.filter(regex="^(id|item|frequency|Fz_)"))


def pointwise_fits(design: Design) -> MixedFit:
    x, y, structure = stack(design.fixed)[None], design.response.values.T, crossed_structure(design)
    return MixedFit.join([CrossedModels(x, y[b], structure).fit() for b in location_blocks(design)])


def whole_fit(formula: str, data: pd.DataFrame) -> None:
    fdalab.fui(formula, data).bands()


def against_lme4(eeg: pd.DataFrame) -> None:
    for formula in FORMULAS.values():
        peer, design = lme4(formula, eeg), build_design(formula, eeg, needs=Needs(crossed=True))
        excess = pointwise_fits(design).deviance - peer["criterion"]
        print(f"{formula}: REML criterion less lme4's, {excess.min():.1e} to {excess.max():.1e}")
        report(
            "38 pointwise fits", cpu_seconds(partial(pointwise_fits, design)), peer["seconds"], 20
        )
        seconds = cpu_seconds(partial(whole_fit, formula, eeg), 3)
        print(f"whole fit with the two-way jackknife and joint bands: {seconds:.2f} s")


def growth(eeg: pd.DataFrame) -> None:
    """More items are made from the real ones, each copy with a little new noise."""
    rng, eeg = np.random.default_rng(0), eeg.filter(regex="^(id|item|frequency|Fz_)")
    curves, items = eeg.filter(like="Fz_").columns, eeg["item"].astype(int)
    for times in (1, 3, 10):
        data = pd.concat([eeg.assign(item=items + k * items.max()) for k in range(times)])
        data[curves] += rng.normal(size=(len(data), len(curves)))
        work = partial(whole_fit, FORMULAS["slope"], data.reset_index(drop=True))
        seconds = cpu_seconds(work, 1)
        peak = peak_mib(work)
        print(f"{data['item'].nunique()} items: {seconds:.2f} s, {peak:.0f} MiB at the peak")


if __name__ == "__main__":
    against_lme4(fdalab.datasets.eeg())
    growth(fdalab.datasets.eeg())
