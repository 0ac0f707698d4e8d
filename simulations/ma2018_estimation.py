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
# # Does a random slope function improve the estimates?
#
# The study of section 5.5 of Ma, Liu, Xiao and Lindquist (2018). Each data set is fitted with
# unequal variances for the subjects' slope functions, and with no random slope function.
#
# | Metric | Meaning |
# |---|---|
# | `ise` | integrated squared error of the population's slope function |
# | `imse` | that of the subjects' deviations from it, which the second model sets to zero |
# | `mse` | mean squared residual of the fitted responses |
#
# The row `gain` is the second model's error less the first's, on the same data.

# %% tags=["parameters"]
subjects = 20
visits = 20
slope_variance = 0.04
variances = "equal"
signal_to_noise = 0
reading = "printed"

# %%
import numpy as np

from fdalab.core.fpca import smoother_basis
from fdalab.models.sofr_batch import Batch, with_estimated_scores
from fdalab.simulate.ma2018 import EIGENFUNCTIONS, GRID, SLOPE, Scenario, condense
from fdalab.studies import run_replicates

scenario = Scenario(subjects, visits, slope_variance, variances, signal_to_noise, reading)
basis, _ = smoother_basis(GRID, size=12, degree=5)
smoother = {"grid": GRID, "basis": basis, "components": "aic" if reading == "printed" else 0.95}
# The errors are periodic and the grid is 1/80, ..., 1, so an integral from 0 to 1 is a mean.
weights = np.full(len(GRID), 1 / len(GRID))


def errors(batch, fit, functions, deviations):
    slope = (functions @ fit.coef[:, 2:, None])[..., 0]
    own = fit.effects[..., 1:]
    predicted = own @ functions[..., : own.shape[-1]].mT
    ise = (slope - SLOPE * EIGENFUNCTIONS.sum(axis=1)) ** 2 @ weights
    imse = ((predicted - deviations @ EIGENFUNCTIONS.T) ** 2 @ weights).mean(axis=1)
    return ise, imse, batch.mean_squared_residual(fit)


def replicates(rngs):
    data = condense(scenario, rngs, basis)
    curves = data.coordinates, data.frame, data.outside
    unequal, none = np.empty((2, 3, len(rngs)))
    for which, batch, functions in with_estimated_scores(
        Batch(data.columns, visits), *curves, **smoother
    ):
        truth, count = data.deviations[which], batch.components
        unequal[:, which] = errors(batch, batch.fit(range(count + 1)), functions, truth)
        none[:, which] = errors(batch, batch.fit([0] + [-1] * count), functions, truth)
    return [
        {"model": model, "ise": ise, "imse": imse, "mse": mse}
        for model, (ise, imse, mse) in {
            "unequal": unequal,
            "none": none,
            "gain": none - unequal,
        }.items()
    ]


run_replicates(replicates, batch=max(4000 // subjects, 1))
