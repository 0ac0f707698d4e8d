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
# # Are `fnmem`'s bands right on real growth curves?
#
# In the NDAR scans, the white matter's fractional anisotropy rises with age and then levels off. We
# fit an exponential approach to an asymptote, and add a **made-up label**, 0 or 1, that could shift
# the curves. It has no effect, so its 95% simultaneous (joint) confidence band should cover zero in
# 95% of runs.
#
# The true growth is unknown. To check the other bands we make it known: take the curves fitted to
# all the children, and add each child's real residual curves with a random sign.

# %% tags=["parameters"]
children = 60  # Drawn afresh in each run.
label = "visit"  # Half of the scans get the label. With "subject", half of the children.
flipped = True  # Otherwise the curves are left as they are, and only the label is checked.
logarithm = False  # With True, the parameter "rate" is the logarithm of the rate.

# %%
import numpy as np
import pandas as pd

import fdalab
from fdalab.simulate.stand_ins import real_or_simulated
from fdalab.studies import run_replicates

START = {"asymptote": 0.6, "initial": 0.4, "rate": np.log(0.8) if logarithm else 0.8}
# The mean is linear in the random parameter, so one node is exact.
OPTIONS = {"group": "id", "random": "asymptote", "nodes": 1, "tolerance": 0.01}


def growth(age, asymptote, initial, rate):
    rate = np.exp(rate) if logarithm else rate
    return asymptote + (initial - asymptote) * np.exp(-rate * age)


def labelled_growth(age, label, asymptote, initial, rate, difference):
    return growth(age, asymptote, initial, rate) + difference * label


scans, source = real_or_simulated("ndar")
whole = fdalab.fnmem("fa", growth, scans, start=START, **OPTIONS)
truth = whole.coef.assign(difference=0.0)
population = whole.predict(scans, population=True).to_numpy()
residuals = scans.filter(like="fa_").to_numpy() - population
child, names = pd.factorize(scans["id"], sort=True)


# %%
def one_replicate(rng):
    signs = rng.choice([-1, 1], len(names))[child, None] if flipped else 1
    chosen = np.isin(child, rng.permutation(len(names))[:children])
    unit = pd.factorize(child[chosen])[0] if label == "subject" else np.arange(chosen.sum())
    data = {
        "id": child[chosen],
        "age": scans["age"].to_numpy()[chosen],
        "label": rng.permutation(unit.max() + 1)[unit] % 2,
        "fa": (population + signs * residuals)[chosen],
    }
    start, grid = START | {"difference": 0.0}, truth.index.to_numpy()
    fit = fdalab.fnmem("fa", labelled_growth, data, grid=grid, start=start, seed=rng, **OPTIONS)
    rows = {term: {"term": term} for term in (truth if flipped else ["difference"])}
    for prefix, own in (("robust", fit), ("published", fit.update(inference="published"))):
        bands = own.bands()
        for term, row in rows.items():
            band, true = bands[bands["term"] == term], truth[term].to_numpy()
            lower, upper = band["joint_lower"], band["joint_upper"]
            row[f"{prefix}_covers"] = not ((lower > true) | (upper < true)).any()
            row[f"{prefix}_width"] = (upper - lower).median()
            row[f"{prefix}_unknown"] = lower.isna().mean()  # The share of positions with no band.
    return list(rows.values())


run_replicates(one_replicate)
