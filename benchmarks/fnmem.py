"""FNMEM against a loop of ``nlme::nlme`` fits, on each of the three models of Kong et al."""

from functools import partial

from harness import cpu_seconds, in_fresh_process, report, run_r

import fdalab
from fdalab.simulate.kong2024 import Simulation, simulate

MEANS = {
    1: "1 + 0.1 * (x1 * beta1 + x2 * beta2 + 2)^3",
    2: "5 * sin(x1 * beta1 + x2 * beta2)^3",
    3: "1 - 2.5 * exp(-exp(x1 * beta1 + x2 * beta2))",
}
# nlme starts from the true values, and a fit that it abandons counts only until then.
NLME_LOOP = """
library(nlme)
names <- grep("^y_", names(curves), value = TRUE)
one <- function(m) {
  curves$y <- curves[[names[m]]]
  setTimeLimit(cpu = 5, transient = TRUE)
  fit <- try(suppressWarnings(nlme(y ~ %s, curves, fixed = beta1 + beta2 ~ 1,
    random = beta1 + beta2 ~ 1 | id, start = unlist(truth[m, ]))), silent = TRUE)
  setTimeLimit()
  inherits(fit, "try-error")
}
invisible(one(1))  # warm up
seconds <- cpu(failed <- sapply(seq_along(names), one))
result <- list(seconds = seconds, failed = sum(failed))
"""


def fit_and_test(study: Simulation, **options: float) -> None:
    """From the table and a rough start to the bands and a 500-draw test."""
    start = {"beta1": 0.5, "beta2": 0.5}
    fit = fdalab.fnmem("y", study.mean, study.data, group="id", start=start, draws=500, **options)
    fit.test("beta1")


def large() -> float:
    """Ten times as many curves as the DTI data, on a grid as long."""
    study = simulate(subjects=764, locations=93, seed=1)
    return cpu_seconds(lambda: fit_and_test(study), repeats=1)


if __name__ == "__main__":
    for model, mean in MEANS.items():
        study = simulate(model=model, subjects=50, locations=25, seed=1)
        peer = run_r(NLME_LOOP % mean, curves=study.data, truth=study.coef)
        print(f"Model {model}, n = 50, M = 25: nlme gave up at {peer['failed']} locations")
        for name, options in {"defaults": {}, "as swept": {"nodes": 3, "tolerance": 0.01}}.items():
            ours = cpu_seconds(partial(fit_and_test, study, **options), repeats=3)
            report(f"  {name}", ours, peer["seconds"], 10)
    seconds, peak = in_fresh_process(large)
    print(f"Model 3, 3,820 curves of 93 points: {seconds:.3g} s, peak {peak:.2f} GiB")
