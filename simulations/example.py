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
# # What does ignoring subjects cost?
#
# Each subject is measured at several visits, and the visits are correlated. We estimate the mean
# in two ways: treating all visits as independent, and from the subjects' own means.
#
# Copy this notebook and `example.toml` to start a study of your own, and run it with
# `fdalab sweep example.toml`.

# %% tags=["parameters"]
subjects = 20
visits = 4
correlation = 0.5
effect = 0.0

# %%
import numpy as np
from scipy.special import stdtrit

from fdalab.studies import run_replicates


def one_replicate(rng, subjects, visits, correlation, effect):
    shared = np.sqrt(correlation) * rng.standard_normal((subjects, 1))
    y = effect + shared + np.sqrt(1 - correlation) * rng.standard_normal((subjects, visits))
    rows = []
    for method, units in {"visits": y.ravel(), "subjects": y.mean(axis=1)}.items():
        margin = stdtrit(len(units) - 1, 0.975) * units.std(ddof=1) / np.sqrt(len(units))
        error = units.mean() - effect
        rows.append(
            {
                "method": method,  # Text labels a row; numbers are its metrics.
                "bias": error,
                "squared_error": error**2,
                "coverage": abs(error) <= margin,
                "rejection": abs(units.mean()) > margin,
            }
        )
    return rows


results = run_replicates(one_replicate, replicates=50)
results.head(4)

# %% [markdown]
# The cells from here on only show things. A sweep runs them once for each scenario, on its first
# replicates, and keeps the notebook.
#
# Both methods give the same estimate. They differ in how far off they think it may be. A dot is one
# study, and a cross is a study whose 95% confidence interval missed the truth. That should happen
# to about one in twenty.

# %%
import matplotlib.pyplot as plt

figure, axes = plt.subplots(figsize=(6, 2.4))
for covered, style, label in [(1, "C0.", "covered"), (0, "C1x", "missed")]:
    rows = results[results["coverage"] == covered]
    axes.plot(rows["bias"], rows["method"] == "visits", style, label=label)
axes.set_yticks([0, 1], ["subjects", "visits"])
axes.set(xlabel="error of the estimate", ylabel="taken as independent", ylim=(-0.5, 1.5))
axes.legend(loc="center", ncols=2)
plt.show()
