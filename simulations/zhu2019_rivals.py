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
# # Zhu et al. (2019), Table 1: WFMM and FAMM
#
# Each replicate draws the paper's model (4.1) and fits the two methods that it compares with FMEM.
# The sweep file shares its seed with `zhu2019_estimation.toml`, so all three see the same data.
#
# The paper gives no settings for either. Both get independent random intercept and slope
# functions, as in their own papers, and their default bases. FAMM also gets a smooth residual for
# each curve, because the data have one.

# %% tags=["parameters"]
subjects = 100
locations = 40
reading = "unit-norm"
draws = 500

# %%
import numpy as np

import fdalab
from fdalab.simulate.zhu2019 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, subjects, locations, reading, draws):
    study = simulate(subjects=subjects, locations=locations, reading=reading, seed=rng)
    formula = "y ~ x1 + x2 + (x2 || id)"
    options = {"inference": "published", "draws": draws, "seed": rng}
    fits = {
        "WFMM": fdalab.wfmm(formula, study.data, **options),
        "FAMM": fdalab.famm(formula, study.data, smooth_residual=True, **options),
    }
    rows = []
    for method, fit in fits.items():
        for term, band in fit.bands().groupby("term", sort=False):
            truth = study.coef[term].to_numpy()
            error = band["estimate"] - truth
            # The grid holds the midpoints of equal cells, so a mean over it is an integral.
            metrics = {
                "miae": np.mean(abs(error)),
                "mise": np.mean(error**2),
                "pointwise_coverage": np.mean((band["lower"] <= truth) & (truth <= band["upper"])),
                "joint_coverage": all(
                    (band["joint_lower"] <= truth) & (truth <= band["joint_upper"])
                ),
                "converged": fit.converged,
            }
            rows.append({"method": method, "term": term} | metrics)
    return rows


run_replicates(one_replicate)
