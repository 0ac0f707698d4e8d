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
# # Size and power of the test for a random slope function
#
# The studies of Ma, Liu, Xiao and Lindquist (2018), sections 5.1 to 5.4 and the supplement. Each
# replicate asks whether the slope function differs between subjects, at the 5% level.
#
# - `reading="printed"` has eigenvalues $0.5^k$ and chooses the number of components by AIC.
#   `"as-coded"` follows the authors' script: $0.5^{k-1}$, and 95% of the variance.
# - `regressors=K` replaces the curve by K observed regressors, as the supplement does.
# - `rivals=True` adds the tests of section 5.3.
#
# One replicate is what `sofr_fpca(formula, simulate(...).data).test_random("x")` does. Here many
# are done at once, from each subject's sufficient statistics.

# %% tags=["parameters"]
subjects = 20
visits = 20
slope_variance = 0.0
variances = "equal"
signal_to_noise = 0
reading = "printed"
regressors = 0
rivals = False

# %%
import numpy as np

from fdalab.core.fpca import smoother_basis
from fdalab.models.sofr_batch import Batch, all_tests, exact_test, with_estimated_scores
from fdalab.simulate.ma2018 import GRID, Scenario, condense
from fdalab.studies import run_replicates

LEVEL = 0.05
scenario = Scenario(
    subjects, visits, slope_variance, variances, signal_to_noise, reading, regressors
)
basis, _ = smoother_basis(GRID, size=12, degree=5)
smoother = {"grid": GRID, "basis": basis, "components": "aic" if reading == "printed" else 0.95}


def replicates(rngs):
    data = condense(scenario, rngs, basis)
    batch, curves = Batch(data.columns, visits), (data.coordinates, data.frame, data.outside)
    groups = [(np.arange(len(rngs)), batch, None)]
    if not regressors:
        groups = with_estimated_scores(batch, *curves, **smoother)

    metrics = {}
    for which, group, _ in groups:
        found = (all_tests if rivals else exact_test)(group, [rngs[k] for k in which], LEVEL)
        if rivals:  # The likelihood ratio test of R's nlme ignores the boundary.
            found["chi-square"] = 2 * found["asymptotic"]
        row = {"components": group.components, "statistic": found.pop("statistic")}
        row |= {name: np.where(np.isnan(p), np.nan, p <= LEVEL) for name, p in found.items()}
        for name, values in row.items():
            metrics.setdefault(name, np.empty(len(rngs)))[which] = values
    return metrics


run_replicates(replicates, batch=max(8000 // subjects, 1))
