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
# # False positives when subjects are crossed with items
#
# Every subject sees every item once. Half of the items get a made-up label that has no effect, so
# a test at the 5% level should find one in 5% of the studies.
#
# The curves are simulated, or are the real EEG curves at Fz for a random sample of the phrases.
# Simulated curves are a subject's curve, plus an item's, plus a trial's own curve and white noise.
# Subjects may also differ in their response to the label, around a mean of zero.
#
# `fdalab sweep crossed.toml` runs the whole study. To find the power of a crossed design, give
# `effect` a value other than zero.

# %% tags=["parameters"]
curves = "simulated"  # or "eeg", which has its own 10 subjects and 38 times
subjects = 12
items = 16
points = 20
item_sd = 0.5  # the subjects' and the trials' curves have 1
slope_sd = 0.0  # of the subjects' responses to the label
effect = 0.0  # the height of a bump that the label adds
groups = "(1 | id) + (1 | item)"

# %%
import numpy as np

import fdalab
from fdalab.studies import run_replicates

if curves == "eeg":
    eeg = fdalab.datasets.eeg().sort_values(["id", "item"])
    real = eeg.filter(regex="^Fz_").to_numpy().reshape(eeg["id"].nunique(), -1, 38)


def made_up(rng, label):
    """Curves (subject, item, point). Each random curve mixes a constant, a sine and a cosine."""
    s = np.linspace(0, 1, points)
    shapes = np.array([np.ones(points), np.sin(2 * np.pi * s), np.cos(2 * np.pi * s)])
    own, slope = rng.normal(size=(2, subjects, 1, 3))
    scores = own + slope_sd * slope * label[:, None] + item_sd * rng.normal(size=(items, 3))
    scores += rng.normal(size=scores.shape)
    return scores @ shapes + rng.normal(size=(subjects, items, points))


def one_replicate(rng, curves, items, effect, groups):
    label = np.arange(items) % 2
    if curves == "eeg":
        y = real[:, rng.choice(real.shape[1], items, replace=False)]
    else:
        y = made_up(rng, label)
    y = y + effect * np.outer(label, np.sin(np.linspace(0, np.pi, y.shape[2])))
    person, item = np.indices(y.shape[:2]).reshape(2, -1)
    data = {"y": y[person, item], "id": person, "item": item, "label": label[item]}
    fit = fdalab.fui(f"y ~ label + {groups}", data, draws=1000, seed=rng)
    return {
        "largest_t": fit.test("label").pvalue < 0.05,
        "integrated": fit.test("label", statistic="integrated").pvalue < 0.05,
        "average": fit.average("label")["pvalue"].item() < 0.05,
    }


run_replicates(one_replicate)
