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
# # FUI on simulated curves
#
# The simulation of Cui, Leroux, Smirnova and Crainiceanu (2022), section 5. Visit $j$ of subject
# $i$ has the linear predictor
#
# $$\eta_{ij}(s) = \beta_0(s) + x_{ij}\,\beta_1(s) + u_i(s),$$
#
# seen either with white noise or as a binary curve. Four sweeps run this notebook:
#
# | Sweep | Question |
# |---|---|
# | `cui2022_gaussian.toml` | the paper's Table 1 and Figures 2 and 3 |
# | `cui2022_bootstrap.toml` | the same scenarios with binary curves, and the paper's bootstrap |
# | `cui2022_binary.toml` | those again, with fdalab's robust bands |
# | `cui2022_coverage.toml` | which kind of inference keeps its promise, beyond the paper's design |

# %% tags=["parameters"]
effects = "S1"  # "S1" is smooth, and "S2" has narrower features.
family = "gaussian"  # Or "binomial".
subjects = 50
visits = 5  # A subject's mean number of visits.
points = 50
snr_random = 0.5  # sd(fixed part) / sd(u)
snr_noise = 1.0  # sd(eta) / sd(noise)
visit_deviation = 0.0  # The size of each visit's own smooth curve, relative to u.
slope = 1.0  # Multiplies b1. At zero, "rejection" is the test's size.
inference = "analytic"
settings = "paper"  # Or "default", for the library's smoother and quantiles.

# %% [markdown]
# The paper smooths with 15 knots and REML. Its pointwise bands reach 2 standard errors each way.
# Under the bootstrap it lengthens its bands by 10%, to 2.2 standard errors, and we lengthen the
# joint bands alike. It reports on $\beta_1$; we add the joint coverage of $\beta_0$.

# %%
import time

import numpy as np

import fdalab
from fdalab.simulate.cui2022 import simulate
from fdalab.studies import run_replicates

design = {
    "effects": effects,
    "family": family,
    "subjects": subjects,
    "visits": visits,
    "points": points,
    "snr_random": snr_random,
    "snr_noise": snr_noise,
    "visit_deviation": visit_deviation,
    "slope": slope,
}
options = {"family": family, "inference": inference}
options |= {"paper": {"knots": 15, "smoothing": "reml"}, "default": {}}[settings]


def one_replicate(rng):
    sample = simulate(**design, seed=rng)
    start = time.process_time()
    fit = fdalab.fui("y ~ x + (1 | id)", sample.data, grid=sample.grid, seed=rng, **options)
    bands = fit.bands()
    seconds = time.process_time() - start

    # Each array has a row for b0 and a row for b1.
    truth = sample.coef.to_numpy().T
    columns = bands[["estimate", "se", "lower", "upper", "joint_lower", "joint_upper"]]
    estimate, se, lower, upper, joint_lower, joint_upper = columns.to_numpy().T.reshape(6, 2, -1)
    if settings == "paper" and inference != "robust":
        half = (2.2 if inference == "bootstrap" else 2.0) * se
        lower, upper = estimate - half, estimate + half
    if inference == "bootstrap":
        extra = 0.1 * (joint_upper - joint_lower) / 2
        joint_lower, joint_upper = joint_lower - extra, joint_upper + extra
    joint = ((joint_lower <= truth) & (truth <= joint_upper)).all(axis=1)
    return {
        "ise": np.trapezoid((estimate - truth)[1] ** 2, sample.grid),
        "pointwise": ((lower <= truth) & (truth <= upper))[1].mean(),
        "joint": joint[1],
        "joint_intercept": joint[0],
        "width": (joint_upper - joint_lower)[1].mean(),
        "flagged": fit.pointwise.coef["x"].isna().sum(),
        "seconds": seconds,
    } | ({"rejection": fit.test("x").pvalue <= 0.05} if slope == 0 else {})


results = run_replicates(one_replicate)

# %%
results.drop(columns="seconds").round(5)

# %% [markdown]
# One data set, with the truth drawn over its fit:

# %%
sample = simulate(**design, seed=1)
fit = fdalab.fui("y ~ x + (1 | id)", sample.data, grid=sample.grid, seed=1, **options)
figure = fit.plot()
for panel, term in zip(figure.axes, sample.coef, strict=True):
    (line,) = panel.plot(sample.coef[term], "k--")
    panel.legend([line], ["truth"], frameon=False)
