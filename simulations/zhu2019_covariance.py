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
# # Zhu et al. (2019), Simulation 2: are the covariances recovered?
#
# Each replicate estimates the first two eigenvalues and eigenfunctions of the subject and visit
# covariances, and the noise variance. Step II is over before the last two bandwidths are used, so
# fixing those saves time and changes no result here.

# %% tags=["parameters"]
subjects = 100
locations = 40
effect = 0.1
reading = "unit-norm"

# %%
import numpy as np

import fdalab
from fdalab.core.grid import eigenfunctions
from fdalab.simulate.zhu2019 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, subjects, locations, effect, reading):
    study = simulate(
        subjects=subjects, locations=locations, effect=effect, reading=reading, seed=rng
    )
    unused = {"refined": 0.1, "curves": 0.1}
    fit = fdalab.fmem(
        study.formula,
        study.arrays,
        grid=study.grid,
        bandwidths=unused,
        inference="published",
        draws=20,
        seed=rng,
    )

    # Errors are relative to the true value, so that both readings share a scale.
    noise = fit.variances["noise"].to_numpy() / study.noise_variance - 1
    row = {"noise error": noise.mean(), "noise error, median over s": np.median(noise)}
    for part, true_values, true_functions in (
        ("subject", study.subject_eigenvalues, study.subject_eigenfunctions),
        ("visit", study.visit_eigenvalues, study.visit_eigenfunctions),
    ):
        # The truth lives on [0, 1], half a cell beyond each end of the grid, whereas
        # fit.components integrates from the first point to the last. So use the midpoint rule.
        surface = fit.covariance(part).to_numpy()
        values, functions = eigenfunctions(surface, np.full(len(surface), 1 / locations))
        for k, truth in enumerate(true_functions.reshape(2, -1)):
            estimate = functions[:, k] * np.sign(functions[:, k] @ truth)
            name = f"{part} {k + 1}"
            row[f"{name} error"] = values[k] / true_values[k] - 1
            row[f"{name} squared error"] = row[f"{name} error"] ** 2
            row[f"{name} ise"] = np.sum((estimate - truth) ** 2) / locations
            row |= {f"{name} at {m}": value for m, value in enumerate(estimate)}
    return row


results = run_replicates(one_replicate)

# %%
results.filter(regex="error|ise")
