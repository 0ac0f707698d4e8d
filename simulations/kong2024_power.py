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
# The paper compares with NMEM, an ordinary nonlinear mixed model that ignores the curve. Its text
# and its authors' script differ on the statistic, so both are recorded, with some tests of our own.
#
# | Method | Test |
# |---|---|
# | text | the smoothed estimate over the variance of the unsmoothed one, integrated |
# | script | the smoothed estimate over its own variance, integrated |
# | NMEM | the unsmoothed estimate over its own variance, integrated, as in the script |
# | Bonferroni | a Wald test at each location, rejecting if any does at level $\alpha / M$ |
# | robust | fdalab's default: the largest $\lvert t \rvert$, with robust standard errors |
#
# The first three share one bootstrap. The reading `as-coded` has the authors' floor on the
# bandwidth. Each method's lead over NMEM is recorded too, as the two see the same data.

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
        bandwidth="as-coded" if reading == "as-coded" else None,
        inference="published",
        draws=draws,
        seed=rng,
    )
    z = (fit.pointwise.coef["beta1"] / fit.pointwise.se["beta1"]).dropna().to_numpy()
    p_values = {
        "text": fit.test("beta1").pvalue,
        "script": fit.test("beta1", statistic="as-coded").pvalue,
        "NMEM": fit.test("beta1", smooth=False).pvalue,
        "Bonferroni": 2 * ndtr(-np.abs(z).max()) * len(z),
        "robust": fit.update(inference="robust").test("beta1").pvalue,
    }
    return [
        {
            "method": method,
            "rejection_05": p < 0.05,
            "rejection_01": p < 0.01,
            "lead_05": int(p < 0.05) - int(p_values["NMEM"] < 0.05),
            "flagged": len(truth.grid) - len(z),  # Locations, the same for every method.
        }
        for method, p in p_values.items()
    ]


run_replicates(one_replicate)
