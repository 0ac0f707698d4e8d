"""FMEM against a loop of ``lme4::lmer`` fits, and its memory on a grid of 5,000 points."""

from harness import cpu_seconds, in_fresh_process, report, run_r

import fdalab
from fdalab.simulate.zhu2019 import Simulation, simulate

LMER_LOOP = """
suppressMessages(library(lme4))
one <- function(name) {
  curves$y <- curves[[name]]
  suppressMessages(suppressWarnings(lmer(y ~ x1 + x2 + (x2 | id), curves)))
}
names <- grep("^y_", names(curves), value = TRUE)
invisible(lapply(names[1:3], one))  # warm up
result <- median(replicate(3, cpu(lapply(names, one))))
"""


def fit_and_test(study: Simulation) -> None:
    """From the table to a p-value: five cross-validations, the bands and a 500-draw test."""
    fit = fdalab.fmem(study.formula, study.data, draws=500, seed=1)
    fit.bands()
    fit.test("x2")


def long_grid(locations: int) -> float:
    study = simulate(locations=locations, seed=1)
    return cpu_seconds(lambda: fit_and_test(study), repeats=1)


if __name__ == "__main__":
    study = simulate(subjects=100, locations=40, reading="unit-norm", seed=1)
    ours = cpu_seconds(lambda: fit_and_test(study), repeats=21)
    report("n = 100, M = 40, against 40 lmer fits", ours, run_r(LMER_LOOP, curves=study.data), 15)
    seconds, peak = in_fresh_process(long_grid, 5000)
    verdict = "met" if peak < 2 else "MISSED"
    print(f"n = 100, M = 5,000: {seconds:.3g} s, peak {peak:.2f} GiB (target 2 GiB: {verdict})")
