"""Binary FUI on NHANES against glmmTMB, which is timed on a sample of minutes.

With ``cores``, it compares one core with two instead, and needs no R. Where the real data cannot
be had, it simulates days like them.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from harness import in_fresh_process, report, run_r
from scipy.special import expit
from threadpoolctl import threadpool_limits

from fdalab import (
    datasets,
    fui,
)  # Loads SciPy's BLAS now, so that the thread limits below reach it.

SUBJECTS, DAYS, MINUTES = 1680, 8765, 1440
SAMPLE = list(range(60, MINUTES, 120))
RIGHT = "day + sex + age + weekday + (day | id)"
PEER = f"""
suppressMessages(library(glmmTMB))
result <- lapply(grep("^y_", names(d), value = TRUE), function(name) {{
  d$y <- d[[name]]
  seconds <- cpu(m <- suppressWarnings(glmmTMB(y ~ {RIGHT}, d, family = binomial)))
  list(seconds = seconds, deviance = 2 * m$fit$objective)
}})
"""


def simulate() -> dict[str, np.ndarray]:
    """Active minutes: about 3% at night, where people differ most, and 40% by day."""
    rng = np.random.default_rng(1)
    first_days = rng.random((SUBJECTS, 7)).argsort(axis=1) < 3
    kept = np.argsort(rng.random(SUBJECTS * 7) - first_days.ravel())[:DAYS]
    subject, day = np.divmod(np.sort(kept), 7)
    female, age = rng.integers(0, 2, SUBJECTS)[subject], rng.uniform(18, 30, SUBJECTS)[subject]
    weekday = (rng.integers(0, 7, SUBJECTS)[subject] + day) % 7
    angle = 2 * np.pi * np.arange(MINUTES) / MINUTES
    night = ((1 + np.cos(angle - 1)) / 2) ** 3
    shapes = np.array([0.5 + night, 0.3 * np.sin(angle), 0.3 * np.cos(2 * angle)])
    eta = -0.4 - 4 * night + (rng.normal(size=(SUBJECTS, 3)) @ shapes)[subject]
    slope = -0.02 + rng.normal(size=(SUBJECTS, 3)) @ shapes / 6
    eta += (day - 3)[:, None] * slope[subject]
    eta += np.outer(0.03 * (age - 24) - 0.3 * female - 0.4 * (weekday % 6 == 0), np.sin(angle))
    return {
        "id": subject,
        "day": day + 1,
        "sex": np.array(["male", "female"])[female],
        "age": age,
        "weekday": np.array(["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"])[weekday],
        "y": (rng.random(eta.shape) < expit(eta)).astype(np.int8),
    }


def load() -> tuple[pd.DataFrame, np.ndarray, str]:
    """The covariates, the curves, and what they are."""
    try:
        with warnings.catch_warnings(action="ignore"):
            days = datasets.nhanes()
    except datasets.DataUnavailable:
        data = simulate()
        y = data.pop("y")
        return pd.DataFrame(data), y, "simulated days"
    covariates = days[["id", "day", "sex", "age", "weekday"]]
    return covariates, days.filter(regex="^active_").to_numpy(), days.attrs["note"]


def ours(cores: int) -> tuple[float, float, np.ndarray, str]:
    covariates, y, _ = load()
    with threadpool_limits(cores):
        cpu, wall = time.process_time(), time.perf_counter()
        fit = fui(f"y ~ {RIGHT}", {**covariates, "y": y}, family="binomial", seed=1)
        fit.bands()
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    return cpu, wall, fit.pointwise.deviance.to_numpy()[SAMPLE], repr(fit.pointwise)


def against_glmmtmb() -> None:
    covariates, y, source = load()
    peer = pd.DataFrame(run_r(PEER, d=covariates.assign(**{f"y_{m}": y[:, m] for m in SAMPLE})))
    print(f"{source}. glmmTMB: {peer['seconds'].mean():.2f} s a minute, over {len(SAMPLE)} minutes")
    (cpu, _, deviance, statuses), peak = in_fresh_process(ours, 1)
    report("fit and robust joint bands", cpu, peer["seconds"].mean() * MINUTES, 300)
    print(f"peak memory {peak:.2f} GiB (target 3); locations: {statuses}")
    print(f"-2 log-likelihood less glmmTMB's, at most {(deviance - peer['deviance']).max():.1e}")


def two_cores() -> None:
    one, two = (in_fresh_process(ours, cores)[0][1] for cores in (1, 2))
    report("fit and robust joint bands, by the clock, on two cores against one", two, one, 1.5)


if __name__ == "__main__":
    two_cores() if "cores" in sys.argv[1:] else against_glmmtmb()
