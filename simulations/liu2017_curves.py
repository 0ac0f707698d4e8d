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
# # Liu, Wang and Cao (2017), Figure 1
#
# The population slopes' estimates, errors and pointwise coverage at every fourth position. The
# sweep shares its data sets with `liu2017_tables`.

# %% tags=["parameters"]
subjects = 100
visits = 10
noise = 1.0  # The standard deviation of the error in the curves.
reading = "printed"  # Or "sd-normal".

# %%
import pandas as pd

import fdalab
from fdalab.simulate.liu2017 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, subjects, visits, noise, reading):
    study = simulate(subjects=subjects, visits=visits, noise=noise, reading=reading, seed=rng)
    tables = []
    for rule in ("gcv", "reml"):
        fit = fdalab.sofr_spline(
            study.formula,
            study.data,
            grid=study.grid,
            smoothing=rule,
            denoise=noise > 0,
            inference="published",
        )
        for term, band in fit.bands().groupby("term"):
            truth = study.coef[term].to_numpy()
            table = band[["term", "s", "estimate", "se"]].assign(
                method=rule,
                squared_error=(band["estimate"] - truth) ** 2,
                coverage=(band["lower"] <= truth) & (truth <= band["upper"]),
            )
            tables.append(table.iloc[::4].round({"s": 2}))
    return pd.concat(tables)


run_replicates(one_replicate, labels=["s"])
