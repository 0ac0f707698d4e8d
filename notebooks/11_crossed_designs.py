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
# # 11. Subjects crossed with items
#
# **Does the brain respond differently to rare words, or only to these particular words?**
#
# Ten people each read the same 426 phrases, while an electroencephalogram (EEG) recorded the
# voltage on their scalp. Each reading gave one curve of 38 times. A conclusion about rare words
# should hold for new people, and also for new phrases. So there are two samples in this study.
#
# In this lesson you will
#
# - tell crossed factors from nested ones;
# - split the variance into people, items and noise, by hand;
# - build a two-way jackknife, which treats both as sampled;
# - see how leaving out the items produces false positives.
#
# **Before you start.** You need lessons 4 and 5. The [glossary](glossary.md) and the
# [table of notation](notation.md) cover the whole course.
#
# **Data.** A. Tremblay (2009), PhD thesis, University of Alberta, from the R package LCFdata.
# Without the files, the lesson says so and runs on a simulated stand-in. Remarks that begin "In the
# real data" then do not apply.

# %% tags=["parameters"]
point = 12  # which of the 38 times to work on by hand, from 0: this one is 102 ms
replicates = 60  # of the simulation at the end
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

eeg, source = real_or_simulated("eeg")
eeg = eeg.sort_values(["id", "item"], ignore_index=True)
n, J = eeg["id"].nunique(), eeg["item"].nunique()

at_fz = eeg.filter(regex="^Fz_")  # Fz is an electrode above the forehead
times = np.array([float(name.removeprefix("Fz_")) for name in at_fz])
curves = at_fz.to_numpy().reshape(n, J, len(times))  # person, item, time
frequency = eeg["frequency"].to_numpy()[:J]  # of each phrase's second word, as a logarithm
print(f"{n} people x {J} items x {len(times)} times")

# %% tags=["gallery"]
# Alt text: Three panels of voltage against time. Single readings look like noise. The ten people's
# mean curves show a common dip and rise. The mean curves of single items are noisier.
figure, drawn = panels(3)
shown = {
    "10 single readings": curves[0, :10],
    "Each person's mean": curves.mean(axis=1),
    "10 items' means": curves.mean(axis=0)[:10],
}
for panel, (title, some) in zip(drawn, shown.items(), strict=True):
    panel.plot(times, some.T, color=COLOURS[0], lw=0.7)
    panel.set(title=title, xlabel="time (ms)", ylabel="voltage at Fz (µV)", ylim=(-22, 22))
figure.suptitle(source)
plt.show()

# %% [markdown]
# A single reading is mostly noise. A person's mean over 426 items shows the brain's response, a dip
# near 140 ms and then a rise, and people differ in its size. The items' means differ too. But each
# is a mean of only ten readings, so much of that is still noise. We need a model to tell how much.
#
# ## Nested or crossed?
#
# In lesson 4, each scan belonged to one person. A factor whose every level lies within one level of
# another, as sessions do within people, is **nested**. Here every person meets every item, so
# neither lies within the other. Such factors are **crossed**.
#
# Take one time, and let $y_{ij}$ be the voltage of person $i$ for item $j$. There are $n$ people
# and $J$ items. Let $x_j$ be the item's frequency, less the mean frequency. The model has a random
# intercept $u_i$ for the person, and another, $v_j$, for the item:
#
# $$
# y_{ij} = \beta_0 + \beta_1 x_j + u_i + v_j + e_{ij}. \tag{1}
# $$
#
# The three random terms are independent and normal, with the variances $\tau_u^2$, $\tau_v^2$ and
# $\sigma^2$. Two readings have the covariance $\tau_u^2$ if they share a person, and $\tau_v^2$ if
# they share an item. So the people's data are no longer independent blocks, as they were in
# lesson 4: the items tie everyone to everyone else.
#
# ## The three variances
#
# When everyone has seen every item once, the data are a table, and its margins do the work. Write
# $\bar y_{i\cdot}$ for a person's mean, $\bar y_{\cdot j}$ for an item's mean, and $\bar y$ for the
# mean of all. The estimate of $\beta_1$ is just the slope of the items' means on $x_j$.

# %%
y = curves[:, :, point]  # one row a person, one column an item
x = frequency - frequency.mean()
person_means, item_means, grand_mean = y.mean(axis=1), y.mean(axis=0), y.mean()
slope = x @ item_means / (x @ x)
print(f"slope at {times[point]:.0f} ms: {slope:.3f} µV for each unit of log frequency")

# %% [markdown]
# Three kinds of residual remain. Each one's sum of squares, divided by its degrees of freedom,
# estimates a different mixture of the variances:
#
# | Residual | Degrees of freedom | Estimates |
# |---|---|---|
# | people: $\bar y_{i\cdot} - \bar y$ | $n - 1$ | $\tau_u^2 + \sigma^2/J$ |
# | items: $\bar y_{\cdot j} - \bar y - \hat\beta_1 x_j$ | $J - 2$ | $\tau_v^2 + \sigma^2/n$ |
# | cells: $y_{ij} - \bar y_{i\cdot} - \bar y_{\cdot j} + \bar y$ | $(n - 1)(J - 1)$ | $\sigma^2$ |
#
# <details><summary>Derivation: what the items' means estimate</summary>
#
# **Step 1: average over people.** With bars for means over $i$, equation (1) becomes
#
# $$
# \bar y_{\cdot j} = (\beta_0 + \bar u) + \beta_1 x_j + (v_j + \bar e_{\cdot j}).
# $$
#
# **Step 2: the people drop out.** Every item was read by the same people. So $\bar u$ is the same
# for all items, and merely shifts the intercept.
#
# **Step 3: what is left is a simple regression.** Its errors, $v_j + \bar e_{\cdot j}$, are
# independent from item to item, with the variance $\tau_v^2 + \sigma^2/n$. Its residual variance,
# on $J - 2$ degrees of freedom, estimates that.
#
# **Step 4: the other two rows.** Averaging over items does the same for the people. Subtracting
# both means from $y_{ij}$ cancels the fixed effects, $u_i$ and $v_j$, and leaves only noise.
#
# </details>
#
# Subtracting the noise's part from the first two gives all three variances. In a complete table,
# these *analysis of variance* estimates equal those of REML, unless one of them comes out negative.

# %%
item_residuals = item_means - grand_mean - slope * x
cell_residuals = y - person_means[:, None] - item_means + grand_mean

sigma2 = (cell_residuals**2).sum() / ((n - 1) * (J - 1))
tau2_person = person_means.var(ddof=1) - sigma2 / J
tau2_item = (item_residuals**2).sum() / (J - 2) - sigma2 / n
print(f"variances: people {tau2_person:.2f}, items {tau2_item:.2f}, noise {sigma2:.1f}")

# %% [markdown]
# Noise dwarfs the other two, as is usual in EEG. Yet the small item variance still counts. By the
# regression in step 3, the variance of the slope is
#
# $$
# \operatorname{var}\hat\beta_1 = \frac{\tau_v^2 + \sigma^2/n}{\sum_j x_j^2}. \tag{2}
# $$
#
# More people shrink the noise's part, $\sigma^2/n$. They do nothing for $\tau_v^2$: only more items
# can. An analysis without items takes $\tau_v^2$ to be zero.

# %%
se = np.sqrt((tau2_item + sigma2 / n) / (x @ x))
print(f"standard error of the slope: {se:.4f}")
for people in [n, 100]:
    too_small = np.sqrt(sigma2 / people / (tau2_item + sigma2 / people))
    print(f"with {people} people, ignoring items gives {too_small:.0%} of the right standard error")

# %% [markdown]
# So the mistake gets *worse* as the study grows.
#
# ## A jackknife for two samples
#
# Equation (2) trusts the model. It would be too small if people differed in their slopes, for
# example. Lesson 5 avoided such trust by leaving out one subject at a time. Now there are two
# things to leave out.


# %%
def slope_of(table, covariate):
    centred = covariate - covariate.mean()
    return centred @ table.mean(axis=0) / (centred @ centred)


def jackknife(left_out):
    """The variance, from the estimates that each leave out one level."""
    return (1 - 1 / len(left_out)) * np.sum((slope - np.array(left_out)) ** 2)


by_people = jackknife([slope_of(np.delete(y, i, axis=0), x) for i in range(n)])
by_items = jackknife([slope_of(np.delete(y, j, axis=1), np.delete(x, j)) for j in range(J)])

# %% [markdown]
# Call those two variances $U_\text{people}$ and $U_\text{items}$. The first sees how people differ,
# and the noise. The second sees how items differ, and the same noise again. Their sum would count
# the noise twice, so we take off its part, $U_\text{cells}$. By chance the result can be too small,
# so it may never fall below either jackknife:
#
# $$
# \begin{aligned}
# \text{se}^2 = \max(&U_\text{people} + U_\text{items} - U_\text{cells}, \\
# &U_\text{people},\; U_\text{items}).
# \end{aligned} \tag{3}
# $$
#
# This is the **two-way jackknife**. Economists know its relative as *two-way clustering*. For the
# noise's part, each cell's residual is weighted as the cell is in the slope, by
# $x_j/(n\sum_j x_j^2)$, and scaled up for the degrees of freedom that the margins took.

# %%
weights = x / (n * (x @ x))
by_cells = np.sum((weights * cell_residuals) ** 2) * n * J / ((n - 1) * (J - 1))
two_way = np.sqrt(max(by_people + by_items - by_cells, by_people, by_items))
parts = {"people": by_people, "items": by_items, "cells": by_cells}
print(", ".join(f"{name} {np.sqrt(variance):.4f}" for name, variance in parts.items()))
print(f"two-way standard error {two_way:.4f}; the model's was {se:.4f}")

# %% [markdown]
# The first line gives the root of each variance. The people's is the least reliable, as it rests on
# ten numbers. The two-way standard error is close to the model's, so here the model was adequate.
#
# ## The library gives the same numbers
#
# In a formula, crossed factors are simply two random terms. `fui` does not need a complete table:
# people may miss items, and curves may have gaps. We turn off the smoothing, to compare one time.

# %%
plain = fdalab.fui("Fz ~ frequency + (1 | id) + (1 | item)", eeg, smoothing="none", seed=seed)
found, band = plain.pointwise, plain.bands().query("term == 'frequency'")

assert np.isclose(found.coef["frequency"].iloc[point], slope)
if min(tau2_person, tau2_item) > 0:  # otherwise REML stops at zero, and adjusts the others
    assert np.allclose(found.variances.iloc[point], [tau2_person, tau2_item, sigma2], rtol=0.01)
    assert np.isclose(found.se["frequency"].iloc[point], se, rtol=0.01)
    assert np.isclose(band["se"].iloc[point], two_way, rtol=0.03)
print(f"The library's two-way standard error is {band['se'].iloc[point]:.4f}.")

# %% [markdown]
# For the analysis itself we smooth, and let each person have a slope of their own. Frequency varies
# within people, so that makes sense. It cannot vary within an item, so items get no slope.

# %%
fit = fdalab.fui("Fz ~ frequency + (frequency | id) + (1 | item)", eeg, seed=seed)
print(fit.test("frequency"))
fit.average("frequency", window=(100, 200)).round(3)

# %%
# Alt text: The intercept and the effect of frequency against time, with bands. The intercept dips
# and then rises, far outside its band's width. The joint band of frequency holds zero throughout.
figure = fit.plot(xlabel="time (ms)")

# %% [markdown]
# The response to reading a phrase is clear, while the joint band of frequency holds zero at all
# times. In the real data, the average over 100 to 200 ms shows nothing either. The band still says
# something, namely how large an effect at this electrode the data rule out.
#
# ## How it fails: leaving out the items
#
# Many studies give each condition its own short list of items: 20 rare words against 20 common
# ones, say. Two lists always differ a little by chance, and every person sees that same difference.
# A model without items takes their agreement as proof of an effect.
#
# We can watch it happen with a **made-up label**, as in lesson 5. Draw 40 items, and label half of
# them at random. The label has no effect, so a test should find one in 5% of runs. Our items differ
# only slightly. To mimic a study in which they differ more, we can also add to each item a smooth
# curve of its own, with a standard deviation of `extra` microvolts.

# %%
FORMULAS = {
    "people only": "y ~ label + (1 | id)",
    "people and items": "y ~ label + (1 | id) + (1 | item)",
}
angle = 2 * np.pi * times / times[-1]


def made_up_study(rng, extra, items=40):
    chosen = rng.choice(J, items, replace=False)
    own = rng.normal(0, extra, (items, 2)) @ [np.sin(angle), np.cos(angle)]
    voltage = (curves[:, chosen] + own)[:, :, ::3]  # every third time, for speed
    item = np.tile(np.arange(items), n)
    person = np.repeat(np.arange(n), items)
    return {"y": voltage.reshape(n * items, -1), "id": person, "item": item, "label": item % 2}


# %%
rng, runs = np.random.default_rng(seed), []
for extra in [0, 3]:
    for _ in range(replicates):
        data = made_up_study(rng, extra)
        for name, formula in FORMULAS.items():
            test = fdalab.fui(formula, data, draws=400, seed=rng).test("label")
            runs.append({"extra": extra, "model": name, "found": test.pvalue < 0.05})
rates = pd.DataFrame(runs).pivot_table("found", "extra", "model")[list(FORMULAS)]
rates.round(2)

# %%
# Alt text: Bars of the false-positive rate of both models. When items differ more, the model with
# people only finds the made-up label far more often than 5%. The crossed model stays near 5%.
figure, (panel,) = panels(1, size=(6, 3))
for shift, name, hatch in zip([-0.2, 0.2], FORMULAS, ["//", ""], strict=True):
    panel.bar(np.arange(2) + shift, 100 * rates[name], 0.4, hatch=hatch, label=name)
panel.axhline(5, color="black", ls=":", label="5%")
panel.set_xticks([0, 1], ["items as they are", "items that differ by 3 µV more"])
panel.set(ylabel="false positives (%)")
legend_below(figure)

# %% [markdown]
# With 60 runs, each rate is uncertain by several points, so the left pair cannot be told apart. On
# the right there is no doubt. The extra differences are less than half the size of the noise, yet
# the model without items finds an effect that is not there in a large share of studies. Its bands
# are robust, but only to what happens *within* a person. They assume that people are independent,
# and shared items break that assumption.
#
# Psycholinguists call this the *language-as-fixed-effect fallacy*. **If you want to generalise to
# new items, the items must be in the formula.**
#
# ## Summary
#
# - Factors are crossed when neither lies within the other. Each gets its own random term.
# - For a covariate that belongs to the item, more people cannot make up for too few items.
# - The two-way jackknife adds the variances from leaving out people and from leaving out items, and
#   takes off the noise that both counted.
# - Without the items, false positives grow with the number of people.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 11.1 (derivation).** Half of $J$ items get a label, which has no effect. Use equation
# (2) to find the variance of the estimated difference. An analysis without items uses the same
# formula with $\tau_v^2 = 0$, and rejects when $\lvert t\rvert > 1.96$. Find its false-positive
# rate, taking the variances as known. Compute it for $\tau_v^2/\sigma^2 = 0.05$, with 10, 40 and
# 160 people.
#
# <details><summary>Solution</summary>
#
# **Step 1.** The centred label is $x_j = \pm 1/2$, so $\sum_j x_j^2 = J/4$. By (2), the variance is
# $4(\tau_v^2 + \sigma^2/n)/J$.
#
# **Step 2.** The analysis divides by the root of $4\sigma^2/(nJ)$ instead. So its t statistic is
# normal with the variance $1 + n\tau_v^2/\sigma^2$, whatever $J$ is.
#
# **Step 3.** It rejects when a standard normal number is larger in size than
# $1.96/\sqrt{1 + n\tau_v^2/\sigma^2}$.
#
# ```python
# from scipy.stats import norm
#
# for people in [10, 40, 160]:
#     print(f"{people} people: {2 * norm.sf(1.96 / np.sqrt(1 + 0.05 * people)):.0%}")
# ```
#
# ```text
# 10 people: 11%
# 40 people: 26%
# 160 people: 51%
# ```
#
# The rate tends to 100% as people are added, and adding items does not lower it.
#
# </details>

# %% [markdown]
# **Exercise 11.2.** You can afford 4,000 readings. Use equation (2), with `tau2_item` and `sigma2`,
# to compare 10 people who read 400 items with 100 people who read 40. Take $\sum_j x_j^2$ to be $J$
# times the variance of `x`. What does (2) leave out that would favour more people?
#
# <details><summary>Solution</summary>
#
# ```python
# for people, items in [(10, 400), (100, 40)]:
#     planned = np.sqrt((tau2_item + sigma2 / people) / (items * x.var()))
#     print(f"{people} people x {items} items: standard error {planned:.3f}")
# ```
#
# ```text
# 10 people x 400 items: standard error 0.057
# 100 people x 40 items: standard error 0.093
# ```
#
# Many items win here. But (1) gives everyone the same slope. If people differ in their slopes, the
# variance of those slopes divided by $n$ is added to (2), and only more people can shrink that.
#
# </details>

# %% [markdown]
# **Exercise 11.3.** The column `memory` holds each person's working memory, so it belongs to the
# person and not to the item. Swap the roles in (2) to guess which sample limits its standard error.
# Then fit `Fz ~ memory + (1 | id)` with and without `(1 | item)`, and compare the median `se` in
# `bands()`.
#
# <details><summary>Solution</summary>
#
# ```python
# for items in ["", " + (1 | item)"]:
#     bands = fdalab.fui(f"Fz ~ memory + (1 | id){items}", eeg, seed=seed).bands()
#     print(f"(1 | id){items}: {bands[bands['term'] == 'memory']['se'].median():.1f}")
# ```
#
# ```text
# (1 | id): 2.3
# (1 | id) + (1 | item): 2.3
# ```
#
# The variance is now $\tau_u^2 + \sigma^2/J$ over the sum of squares of `memory`. Items' effects
# cancel, because everyone read the same ones, so including them changes little. With only ten
# people, no number of items would make this estimate precise.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Clark, H. H. (1973). The language-as-fixed-effect fallacy: a critique of language statistics in
#   psychological research. *Journal of Verbal Learning and Verbal Behavior* 12, 335-359. The
#   classic statement of the problem.
# - Baayen, R. H., Davidson, D. J. and Bates, D. M. (2008). Mixed-effects modeling with crossed
#   random effects for subjects and items. *Journal of Memory and Language* 59, 390-412. The model
#   of this lesson, for one number a trial.
# - Judd, C. M., Westfall, J. and Kenny, D. A. (2012). Treating stimuli as a random factor in social
#   psychology. *Journal of Personality and Social Psychology* 103, 54-69. How large the
#   false-positive rate becomes in common designs.
# - Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with multiway
#   clustering. *Journal of Business & Economic Statistics* 29, 238-249. The add-and-subtract rule
#   of equation (3), for the sandwich estimator.
#
# ## Next
#
# This is the last lesson. [Four methods, one data set](comparing_methods.ipynb) sets the methods
# for curve responses side by side.
