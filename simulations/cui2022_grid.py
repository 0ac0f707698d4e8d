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
# # Why a finer grid helps FUI less than FAMM
#
# At one location, a mixed model learns the slope in two ways: from how a subject's visits differ,
# and from how subjects differ. The first carries white noise, which smoothing removes ever better
# as the grid gets finer. The second carries a little of the subjects' own curves $u_i(s)$. Those
# are smooth, so no smoother can remove them.
#
# To test that, we subtract each subject's means from the curves and from $x$. This removes
# $u_i(s)$ exactly. The same smoother then sees only the first kind of information. The sweep file
# shares its seed with `cui2022_gaussian.toml`, so these are the data sets of Figure 3.

# %% tags=["parameters"]
effects = "S1"
subjects = 50
visits = 5  # A subject's mean number of visits.
points = 50
snr_random = 0.5  # sd(fixed part) / sd(u)
snr_noise = 1.0  # sd(eta) / sd(noise)

# %%
import numpy as np
import pandas as pd

import fdalab
from fdalab.simulate.cui2022 import simulate
from fdalab.studies import run_replicates


def within_subject(values, subject):
    table = pd.DataFrame(values)
    return (table - table.groupby(subject).transform("mean")).to_numpy().squeeze()


def one_replicate(rng, effects, subjects, visits, points, snr_random, snr_noise):
    sizes = {"subjects": subjects, "visits": visits, "points": points}
    sample = simulate(
        effects=effects, snr_random=snr_random, snr_noise=snr_noise, seed=rng, **sizes
    )
    data, truth = sample.data, sample.coef["x"]
    centred = {name: within_subject(data[name], data["id"]) for name in ("x", "y")}
    options = {"grid": sample.grid, "knots": 15, "smoothing": "reml", "draws": 100}
    usual = fdalab.fui("y ~ x + (1 | id)", data, **options).coef["x"]
    within = fdalab.fui("y ~ 0 + x", centred, **options).coef["x"]
    return {
        "ise": np.trapezoid((usual - truth) ** 2, sample.grid),
        "ise_within": np.trapezoid((within - truth) ** 2, sample.grid),
        "distance": np.trapezoid((usual - within) ** 2, sample.grid),
    }


results = run_replicates(one_replicate)

# %%
(1e5 * results[["ise", "ise_within", "distance"]]).round(2)
