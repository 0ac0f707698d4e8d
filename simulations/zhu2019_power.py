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
# # Zhu et al. (2019), Simulation 3: size and power of the global test
#
# The coefficient of `x2` is $c\,\{4s(1 - s) - 0.4\}$, and the test asks whether it is zero.
# A replicate draws one set of covariates, random effects and noise, and adds each effect $c$ to it.
#
# Every effect gets its own fit and its own wild bootstrap. With `share_bandwidths`, the bandwidths
# are cross-validated at the first effect, $c = 0$, and kept for the others. So the size is that of
# the whole procedure, and the power is that of the procedure at those bandwidths.
#
# The paper's bootstrap is `"split"`. The size of the library's other one, `"whole"`, is added.

# %% tags=["parameters"]
subjects = 100
locations = 40
reading = "unit-norm"
effects = [0.0, 0.04, 0.06, 0.08, 0.1]
draws = 500
share_bandwidths = True

# %%
import numpy as np

import fdalab
from fdalab.simulate.zhu2019 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, subjects, locations, reading, effects, draws, share_bandwidths):
    data_seed, test_seed = rng.integers(2**63, size=2)
    design = {"subjects": subjects, "locations": locations, "reading": reading, "seed": data_seed}
    null, shape = simulate(effect=0, **design), simulate(effect=1, **design).coef["x2"].to_numpy()
    data, rows, bandwidths = null.arrays, [], None
    for effect in effects:
        y = data["y"] + effect * np.outer(data["x2"], shape)
        # The bands are not looked at here, so they get the fewest draws allowed.
        fit = fdalab.fmem(
            null.formula,
            data | {"y": y},
            grid=null.grid,
            bandwidths=bandwidths,
            inference="published",
            draws=20,
            seed=0,
        )
        bandwidths = fit.bandwidths if share_bandwidths else None
        for bootstrap in ["split", "whole"] if effect == 0 else ["split"]:
            p = fit.test("x2", bootstrap=bootstrap, draws=draws, seed=test_seed).pvalue
            rejections = {"rejection_05": p <= 0.05, "rejection_01": p <= 0.01}
            rows.append({"effect": effect, "bootstrap": bootstrap} | rejections)
    return rows


run_replicates(one_replicate, labels=["effect"])
