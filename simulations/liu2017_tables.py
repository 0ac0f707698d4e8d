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
# # Liu, Wang and Cao (2017), Tables 1 and 2
#
# A number depends on two covariates and two curves, and every effect varies between subjects. Each
# data set is fitted with the population slopes smoothed by GCV, as in the paper, and by REML. An
# oracle that knows the slopes' three-term form and every variance shows how small an error can be.

# %% tags=["parameters"]
subjects = 50
visits = 5
noise = 0.0  # The standard deviation of the error in the curves.
reading = "printed"  # Or "sd-normal".

# %%
import numpy as np

import fdalab
from fdalab.simulate.liu2017 import oracle, simulate
from fdalab.studies import run_replicates


def scalar_errors(study, fit):
    """Table 1."""
    row = {}
    for term, truth in study.scalar_coef.items():
        estimate, se = fit.scalar_coef.loc[term, ["estimate", "se"]]
        row[f"estimate_{term}"], row[f"squared_error_{term}"] = estimate, (estimate - truth) ** 2
        row[f"se_{term}"], row[f"coverage_{term}"] = se, abs(estimate - truth) <= 1.96 * se
    return row


def slope_errors(study, slopes):
    """Table 2: integrated squared errors, plain and relative to the size of the truth."""

    def size(functions):
        return np.trapezoid(functions**2, study.grid)

    row = {}
    for term, (population, deviations) in slopes.items():
        truth, own = study.coef[term].to_numpy(), study.deviations[term]
        error, individual = size(population - truth), size(population + deviations - truth - own)
        row[f"population_{term}"], row[f"population_relative_{term}"] = error, error / size(truth)
        row[f"individual_{term}"] = individual.mean()
        row[f"individual_relative_{term}"] = np.mean(individual / size(truth + own))
        row[f"deviation_relative_{term}"] = size(deviations - own).sum() / size(own).sum()
    return row


def one_replicate(rng, subjects, visits, noise, reading):
    study = simulate(subjects=subjects, visits=visits, noise=noise, reading=reading, seed=rng)
    rows = [{"method": "oracle", **slope_errors(study, oracle(study))}]
    for rule in ("gcv", "reml"):
        fit = fdalab.sofr_spline(
            study.formula,
            study.data,
            grid=study.grid,
            smoothing=rule,
            denoise=noise > 0,
            inference="published",
        )
        slopes = {
            term: (slope.to_numpy(), fit.individual_slopes(term, deviation=True).to_numpy().T)
            for term, slope in fit.coef.items()
        }
        errors = scalar_errors(study, fit) | slope_errors(study, slopes)
        rows.append({"method": rule, "converged": fit.converged, **errors})
    return rows


run_replicates(one_replicate)
