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
# # Are the bands right on real curves?
#
# A paper's simulation draws curves from the paper's own model. Real curves follow no model, yet we
# can still know the truth about them: give them a **made-up label**, 0 or 1, at random. The label
# has no effect, so a 95% simultaneous (joint) confidence band for it should exclude zero in 5% of
# runs. That share is the false-positive rate.
#
# A band can pass that check by being uselessly wide. So we also **plant an effect**: a bump that is
# added to the labelled curves, with a height that differs from subject to subject. The band should
# cover the mean bump in 95% of runs, and exclude zero as often as it can. That share is the power.
#
# The sweeps `real_curves_*.toml` run this notebook, and the manual's page on inference has the
# results.

# %% tags=["parameters"]
curves = "dti"  # Or "ndar", "photometry" or "gait".
subjects = 8  # Drawn afresh in each run, from those with two or more curves.
label = "visit"  # Half of each subject's curves get the label. With "subject", half the subjects.
planted = False
method = "fui"
inference = "robust"  # Or "published".

# %%
from itertools import combinations, product

import numpy as np

import fdalab
from fdalab.simulate.stand_ins import real_or_simulated
from fdalab.studies import run_replicates

table, source = real_or_simulated(curves)
name = {"dti": "cca", "ndar": "fa", "photometry": "photometry", "gait": "force"}[curves]
columns = table.filter(regex=f"^{name}_").columns
grid = np.array([float(column.rpartition("_")[2]) for column in columns])
pool = [own[columns].to_numpy() for _, own in table.groupby("id") if len(own) > 1]


def made_up_labels(rng, chosen):
    """For each of the ``chosen`` subjects, a 0 or a 1 for each of their curves."""
    if label == "visit":
        return [rng.permutation((np.arange(len(own)) + rng.integers(2)) % 2) for own in chosen]
    arms = rng.permutation(np.arange(len(chosen)) % 2)
    return [np.full(len(own), arm) for own, arm in zip(chosen, arms, strict=True)]


def subject_summaries(chosen, labels):
    """One curve a subject: their mean, or their difference between the two labels."""

    def mean(own):  # Where all of them have a gap, a line joins its two ends.
        count = np.isfinite(own).sum(axis=0)
        return np.interp(grid, grid[count > 0], np.nansum(own, 0)[count > 0] / count[count > 0])

    if label == "subject":
        return np.array([mean(own) for own in chosen])
    pairs = zip(chosen, labels, strict=True)
    return np.array([mean(own[mark == 1]) - mean(own[mark == 0]) for own, mark in pairs])


# %% [markdown]
# The bump is a tenth of the grid wide, and sits anywhere in its middle 70%. Its mean height is a
# few standard errors at that place, so that the power is neither 0 nor 1. Each subject's own height
# has a standard deviation of 40% of the mean.

# %%
spread = subject_summaries(pool, made_up_labels(np.random.default_rng(0), pool)).std(axis=0)
standard_error = spread / np.sqrt(subjects) * (2 if label == "subject" else 1)


def bump(rng):
    s, centre = np.linspace(0, 1, len(grid)), rng.uniform(0.15, 0.85)
    height = 3.5 * (1 + 4 / subjects) * np.interp(centre, s, standard_error)
    return height * np.exp(-(((s - centre) / 0.1) ** 2))


# %% [markdown]
# As a yardstick for the power we take an exact test, which gives no band and fits only these two
# simple designs. It flips the signs of the subjects' differences, or permutes the subjects' labels.
# Its statistic is the largest $t^2$ with a **moderated** variance: each position's variance is
# pulled 30% of the way towards a target. We try two targets: a level line, and the shape of the
# variance within subjects.


# %%
def within(chosen, labels):
    """Squares about the mean of each subject and label, which no flip or permutation changes."""
    cells = [own[x == k] for own, x in zip(chosen, labels, strict=True) for k in set(x)]
    squares = np.nansum([len(cell) * np.var(cell, axis=0) for cell in cells], axis=0)
    return squares if squares.any() else np.ones(len(grid))


def exact_test(rng, chosen, labels, shape):
    y, n = subject_summaries(chosen, labels), len(chosen)
    if label == "visit":
        observed = np.ones(n)
        others = list(product([1, -1], repeat=n)) if n <= 10 else rng.choice([1, -1], (999, n))
    else:
        observed, y = np.array([2.0 * own[0] - 1 for own in labels]), y - y.mean(axis=0)
        if n <= 10:
            others = [2 * np.isin(range(n), arm) - 1 for arm in combinations(range(n), n // 2)]
        else:
            others = rng.permuted(np.tile(observed, (999, 1)), axis=1)
    signs = np.vstack([observed, others])
    effect = signs @ y / n
    variance = (y**2).mean(axis=0) - effect**2
    target = shape * variance.sum(axis=1, keepdims=True) / shape.sum()
    statistics = (effect**2 / (0.7 * variance + 0.3 * target)).max(axis=1)
    as_large = statistics >= statistics[0] * (1 - 1e-9)
    return as_large[1:].mean() if n <= 10 else as_large.mean()


# %%
def effect_of_label(data, **options):
    if method != "fnmem":
        return getattr(fdalab, method)("y ~ label + (1 | id)", data, **options).contrast("label")

    def mean(label, level, effect):  # The same model. It is linear, so one node is exact.
        return level + effect * label

    options |= {"start": {"level": 0, "effect": 0}, "random": "level", "nodes": 1}
    return fdalab.fnmem("y", mean, data, group="id", **options).contrast("effect")


def one_study(rng):
    chosen = [pool[k] for k in rng.choice(len(pool), subjects, replace=False)]
    labels, truth = made_up_labels(rng, chosen), bump(rng) * planted
    heights = rng.normal(1, 0.4, subjects)
    chosen = [y + np.outer(x * h, truth) for y, x, h in zip(chosen, labels, heights, strict=True)]
    ids = np.repeat(np.arange(subjects), [len(own) for own in chosen])
    data = {"y": np.vstack(chosen), "label": np.concatenate(labels), "id": ids}
    return effect_of_label(data, grid=grid, inference=inference, seed=rng), truth, chosen, labels


def one_replicate(rng):
    effect, truth, chosen, labels = one_study(rng)
    band = effect.bands()
    lower, upper = band["joint_lower"].to_numpy(), band["joint_upper"].to_numpy()
    row = {
        "excludes_zero": ((lower > 0) | (upper < 0)).any(),
        "covers": not ((lower > truth) | (upper < truth)).any(),
        "width": np.nanmean((upper - lower) / standard_error),  # In standard errors.
        "unknown": np.isnan(lower).mean(),
    }
    if inference == "robust":
        row["rejection"] = effect.test().pvalue <= 0.05
    if planted and method == "fui" and inference == "robust":
        row["exact_level"] = exact_test(rng, chosen, labels, np.ones(len(grid))) <= 0.05
        row["exact_within"] = exact_test(rng, chosen, labels, within(chosen, labels)) <= 0.05
    return row


run_replicates(one_replicate)

# %% [markdown]
# One such study, with the truth drawn over its bands:

# %%
effect, truth, *_ = one_study(np.random.default_rng(1))
figure = effect.plot()
(line,) = figure.axes[0].plot(grid, truth, "k--")
figure.axes[0].legend([line], ["truth"], frameon=False)
figure.axes[0].set(title=f"A made-up label: {source}", ylabel=f"effect on {name}")
