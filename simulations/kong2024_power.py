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
# # How often does FNMEM's global test find an effect?
#
# The first study of Kong et al. (2024), behind their Figure 1. The truth is
# $\beta_1(s) = c s^2$, and the hypothesis is that $\beta_1$ is zero everywhere.
#
# The paper compares with NMEM, an ordinary nonlinear mixed model that ignores the curve, but does
# not say how the separate locations give one decision. Three ways are recorded:
#
# | Method | Decision |
# |---|---|
# | NMEM | a Wald test at one location; the rate is averaged over the locations |
# | NMEM, Bonferroni | the same tests, rejecting if any does at level $\alpha / M$ |
# | NMEM, integrated | FNMEM's own statistic and bootstrap, on the unsmoothed estimates |
#
# The last is the NMEM of the authors' script. FNMEM is here the test of the paper's text, on either
# kind of data. `kong2024_script` runs the script's own test.

# %% tags=["parameters"]
model = 3
subjects = 50
effect = 0.1
reading = "printed"
nodes = 3
draws = 500

# %%
import numpy as np
from scipy.special import ndtr

import fdalab
from fdalab.simulate.kong2024 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, model, subjects, effect, reading, nodes, draws):
    truth = simulate(model=model, subjects=subjects, effect=effect, reading=reading, seed=rng)
    fit = fdalab.fnmem(
        "y",
        truth.mean,
        truth.arrays,
        grid=truth.grid,
        group="id",
        start={"beta1": 0.5, "beta2": 0.5},
        nodes=nodes,
        tolerance=0.01,
        inference="published",
        draws=draws,
        seed=rng,
    )
    z = (fit.pointwise.coef["beta1"] / fit.pointwise.se["beta1"]).dropna().to_numpy()
    wald = 2 * ndtr(-np.abs(z))
    p_values = {
        "FNMEM": fit.test("beta1").pvalue,
        "NMEM": wald,
        "NMEM, Bonferroni": wald.min() * len(wald),
        "NMEM, integrated": fit.test("beta1", smooth=False).pvalue,
    }
    return [
        {
            "method": method,
            "rejection_05": np.mean(p < 0.05),
            "rejection_01": np.mean(p < 0.01),
            "flagged": len(truth.grid) - len(z),  # Locations, the same for every method.
        }
        for method, p in p_values.items()
    ]


run_replicates(one_replicate)
