# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # FAMM on simulated curves
#
# The rival in Table 1 and Figures 2 and 3 of Cui, Leroux, Smirnova and Crainiceanu (2022). The
# sweep file shares its seed with `cui2022_gaussian.toml`, so FAMM and FUI see the same data sets.
#
# The default bases of `fdalab.famm` are those of the paper's section 5.2: 20 cubic B-splines for
# the intercept and 15 otherwise, with a penalty on first differences. `seconds` is the CPU time
# of this implementation, and says nothing of the R packages that the paper timed.

# %% tags=["parameters"]
effects = "S1"  # "S1" is smooth, and "S2" has narrower features.
subjects = 50
visits = 5  # A subject's mean number of visits.
points = 50
snr_random = 0.5  # sd(fixed part) / sd(u)
snr_noise = 1.0  # sd(eta) / sd(noise)

# %%
import time

import numpy as np

import fdalab
from fdalab.simulate.cui2022 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, effects, subjects, visits, points, snr_random, snr_noise):
    sizes = {"subjects": subjects, "visits": visits, "points": points}
    sample = simulate(
        effects=effects, snr_random=snr_random, snr_noise=snr_noise, seed=rng, **sizes
    )
    start = time.process_time()
    fit = fdalab.famm(
        "y ~ x + (1 | id)", sample.data, grid=sample.grid, seed=rng, inference="published"
    )
    bands = fit.bands()
    seconds = time.process_time() - start

    # The paper reports on b1, with pointwise bands that reach 2 standard errors each way.
    band, truth = bands[bands["term"] == "x"], sample.coef["x"].to_numpy()
    error = band["estimate"] - truth
    return {
        "ise": np.trapezoid(error**2, sample.grid),
        "pointwise": np.mean(abs(error) <= 2 * band["se"]),
        "joint": all((band["joint_lower"] <= truth) & (truth <= band["joint_upper"])),
        "converged": fit.converged,
        "seconds": seconds,
    }


results = run_replicates(one_replicate)

# %%
results.drop(columns="seconds").round(5)
