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
# # Zhu et al. (2019), Simulation 1: how accurate are the coefficient functions?
#
# Each replicate draws the paper's model (4.1) and fits FMEM, with every bandwidth chosen by
# cross-validation. It records the integrated errors of Table 1, and two things that the paper
# does not report: the same errors for step I alone, and whether the 95% bands cover the truth.
#
# The `unit-norm` reading scales the eigenfunctions to unit Euclidean norm on the grid.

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


def covered(bands, truth, kind):
    """Flags (term, location): does the band hold the truth?"""
    lower, upper = (
        bands[kind + side].to_numpy().reshape(truth.shape) for side in ("lower", "upper")
    )
    return (lower <= truth) & (truth <= upper)


def one_replicate(rng, subjects, locations, reading, draws):
    study = simulate(subjects=subjects, locations=locations, reading=reading, seed=rng)
    fit = fdalab.fmem(
        study.formula, study.arrays, grid=study.grid, inference="published", draws=draws, seed=rng
    )
    truth = study.coef.to_numpy().T
    refined, initial = fit.coef.to_numpy().T - truth, fit.initial_coef.to_numpy().T - truth
    bands, tapered = fit.bands(), fit.bands(constant_width=False)

    # The grid holds the midpoints of equal cells, so a mean over it is an integral over [0, 1].
    metrics = {
        "miae": np.mean(abs(refined), axis=1),
        "mise": np.mean(refined**2, axis=1),
        "initial_miae": np.mean(abs(initial), axis=1),
        "initial_mise": np.mean(initial**2, axis=1),
        "mise_gain": np.mean(initial**2 - refined**2, axis=1),
        "pointwise_coverage": covered(bands, truth, "").mean(axis=1),
        "joint_coverage": covered(bands, truth, "joint_").all(axis=1),
        "tapered_coverage": covered(tapered, truth, "joint_").all(axis=1),
    }
    return [
        {"term": term} | {name: values[k] for name, values in metrics.items()}
        for k, term in enumerate(study.coef)
    ]


run_replicates(one_replicate)
