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
# # FNMEM's global test, as its authors' script runs it
#
# The study of `kong2024_power` again, with the script's data, its floor on the bandwidth and its
# statistic. The truth is $\beta_1(s) = c s^2$, and the hypothesis is that $\beta_1$ is zero.
#
# | Method | Test |
# |---|---|
# | script | the smoothed estimate over its own variance, integrated |
# | text | the smoothed estimate over the variance of the unsmoothed one, as in the paper's text |
# | NMEM | the unsmoothed estimate over its own variance, as in the script |
# | robust | fdalab's default: the largest $\lvert t \rvert$, with robust standard errors |

# %% tags=["parameters"]
model = 3
subjects = 50
effect = 0.1
reading = "as-coded"
nodes = 3
draws = 500

# %%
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
        bandwidth="as-coded",
        inference="published",
        draws=draws,
        seed=rng,
    )
    p_values = {
        "text": fit.test("beta1").pvalue,
        "script": fit.test("beta1", statistic="as-coded").pvalue,
        "NMEM": fit.test("beta1", smooth=False).pvalue,
        "robust": fit.update(inference="robust").test("beta1").pvalue,
    }
    return [
        {
            "method": method,
            "rejection_05": p < 0.05,
            "rejection_01": p < 0.01,
            "flagged": fit.pointwise.deviance.isna().sum(),  # Locations, alike for every method.
        }
        for method, p in p_values.items()
    ]


run_replicates(one_replicate)
