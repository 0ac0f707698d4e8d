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
# # 8. Nonlinear growth
#
# **Which parts of the corpus callosum mature first?**
#
# White matter develops fast in infancy and then levels off. In [lesson
# 7](07_covariance_and_global_tests.ipynb) we bent a linear model to that shape with log age and its
# square, but no coefficient there says *how fast*. A growth curve has a parameter that does. The
# functional nonlinear mixed-effects model (FNMEM) of Kong, Luo, Xie, Zhu and Zhu (2024) lets each
# parameter of such a curve vary along the tract, and between children.
#
# In this lesson you will
#
# - fit a nonlinear mixed model at one position, by profiling the likelihood;
# - turn its parameters into functions, with bands;
# - see what happens when the data cannot determine a parameter.
#
# The data are the 416 scans of lesson 7, from the National Database for Autism Research.

# %% tags=["parameters"]
point = 22  # the one that we fit by hand, from 0 to 44
youngest = 6.0  # years; the age limit of the study that fails
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

ndar, source = real_or_simulated("ndar")
curves = ndar.filter(regex="^fa_")
s, fa = np.array([float(name.removeprefix("fa_")) for name in curves]), curves.to_numpy()
age, child = ndar["age"].to_numpy(), pd.factorize(ndar["id"])[0]
print(f"{len(age)} scans, of which {np.sum(age < 2)} were before the age of two")

AGE, ARC = "age (years)", "arc length along the tract"
figure, axes = panels(3)
for panel, k in zip(axes, [2, point, 43], strict=True):
    panel.plot(age, fa[:, k], ".", ms=3, alpha=0.6)
    panel.set(title=f"Arc length {s[k]:.0f}", xlabel=AGE, ylabel="FA", ylim=(0.25, 1))
figure.suptitle(source)
plt.show()

# %% [markdown]
# ## A curve whose parameters mean something
#
# Suppose that FA starts at an *initial* value at birth, and closes a fixed share of the remaining
# gap to an *asymptote* each year:
#
# $$f(t) = \text{asymptote} + (\text{initial} - \text{asymptote})\,e^{-\text{rate}\cdot t}.$$
#
# Half of the growth is done at the age $\log 2/\text{rate}$, the *half-time*. Each child gets an
# asymptote of their own, the population's plus $b_i \sim N(0, \tau^2)$.


# %%
def growth(age, asymptote, initial, rate):
    return asymptote + (initial - asymptote) * np.exp(-rate * age)


t = np.linspace(0, 8, 200)
typical = {"asymptote": 0.65, "initial": 0.35, "rate": 1.0}
tried = {"asymptote": [0.55, 0.75], "initial": [0.25, 0.45], "rate": [0.4, 3.0]}

figure, axes = panels(3, size=(3.2, 2.4))
for panel, (name, values) in zip(axes, tried.items(), strict=True):
    for value in sorted([*values, typical[name]]):
        panel.plot(t, growth(t, **typical | {name: value}), label=value)
    panel.set(title=name, xlabel=AGE, ylabel="FA")
    panel.legend(fontsize="small", frameon=False)
plt.show()

# %% [markdown]
# ## One position, by hand
#
# The model is nonlinear only in the rate. Write $w = 1 - e^{-\text{rate}\cdot t}$ for the share of
# growth done. Then
#
# $$y_{ij} = \text{asymptote}\cdot w_{ij} + \text{initial}\cdot(1 - w_{ij}) + b_i\,w_{ij} +
# e_{ij}.$$
#
# For any *given* rate this is the linear mixed model of [lesson 4](04_mixed_models.ipynb), with a
# random slope on $w$. So fit that for many rates, by maximum likelihood, and keep the best. The
# deviance, minus twice the log-likelihood, as a function of the rate is called its *profile*.


# %%
def linear_fit(rate, ratio, y, age, child):
    """The deviance, (asymptote, initial) and each child's b, where ratio is tau^2 / sigma^2."""
    w = 1 - np.exp(-rate * age)
    columns = np.column_stack([w, 1 - w, y])
    sums = np.array([np.bincount(child, w * column) for column in columns.T])  # (column, child)
    gain = ratio / (1 + ratio * sums[0])
    products = columns.T @ columns - gain * sums @ sums.T  # with V^-1 in the middle
    beta = np.linalg.lstsq(products[:2, :2], products[:2, 2])[0]
    noise = (products[2, 2] - beta @ products[:2, 2]) / len(y)
    deviance = np.log1p(ratio * sums[0]).sum() + len(y) * (1 + np.log(2 * np.pi * noise))
    return deviance, beta, gain * (sums[2] - beta @ sums[:2])


def profile(rate, *data):
    ratio = minimize_scalar(lambda ratio: linear_fit(rate, ratio, *data)[0], bounds=(0, 30)).x
    return linear_fit(rate, ratio, *data)


here = fa[:, point], age, child
rate = minimize_scalar(lambda rate: profile(rate, *here)[0], bounds=(0.1, 5)).x
deviance, (asymptote, initial), own = profile(rate, *here)
print(f"asymptote {asymptote:.2f}, initial {initial:.2f}, rate {rate:.2f} a year")
print(f"half-time {np.log(2) / rate:.1f} years")

rates = np.geomspace(0.05, 5, 60)
excess = np.array([profile(r, *here)[0] for r in rates]) - deviance
inside = np.flatnonzero(excess < 3.84)
left_end, right_end = [inside[0], max(inside[0] - 1, 0)], [inside[-1], min(inside[-1] + 1, 59)]
low, high = (np.interp(3.84, excess[end], rates[end]) for end in (left_end, right_end))
print(f"95% interval for the rate: {low:.2f} to {high:.2f}")

PROFILE = {"xlabel": "rate (a year)", "ylabel": "deviance above its lowest", "xscale": "log"}
figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(rates, excess, color="black")
left.axhline(3.84, color="black", lw=0.7, ls=":", label="95% limit")
left.set(title="The profile", **PROFILE)
t = np.linspace(0, 22, 200)
right.plot(age, fa[:, point], ".", color="0.7", ms=3)
for b in np.quantile(own, [0.05, 0.25, 0.75, 0.95]):
    right.plot(t, growth(t, asymptote + b, initial, rate), color=COLOURS[5], label="four children")
right.plot(t, growth(t, asymptote, initial, rate), color=COLOURS[1], lw=2, label="b = 0")
right.set(title="The fit", xlabel=AGE, ylabel="FA")
legend_below(figure)

# %% [markdown]
# The rates whose deviance is within 3.84 of the lowest form a 95% interval: 3.84 is $1.96^2$, the
# 95% point of $\chi^2_1$.
#
# We were lucky that $b_i$ entered linearly. Had the *rate* been random, each child's likelihood
# would be an integral with no formula, as in [lesson 6](06_binary_and_count_curves.ipynb). The
# library therefore always integrates numerically, at a few well-placed *nodes* around each child's
# peak. One node is Laplace's approximation.
#
# ## Every position
#
# The remaining steps are those of lesson 5: repeat at each position, and smooth. FNMEM uses a
# kernel average.


# %%
def best_rate(y):
    return minimize_scalar(lambda rate: profile(rate, y, age, child)[0], bounds=(0.1, 5)).x


raw_rates, bandwidth = np.array([best_rate(y) for y in fa.T]), 3.0
kernel = np.maximum(1 - ((s - s[:, None]) / bandwidth) ** 2, 0)
smooth_rates = kernel @ raw_rates / kernel.sum(axis=1)

half_time = np.log(2) / smooth_rates
print(f"half-time at the two ends: {half_time[0]:.1f} and {half_time[-1]:.1f} years")
print(f"the longest is {half_time.max():.1f} years, at arc length {s[half_time.argmax()]:.0f}")

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(s, raw_rates, ".", color="0.5", label="45 separate fits")
left.plot(s, smooth_rates, label="smoothed")
left.set(xlabel=ARC, ylabel="rate (a year)", ylim=(0, None))
right.plot(s, half_time)
right.set(xlabel=ARC, ylabel="half-time (years)", ylim=(0, None))
legend_below(figure)

# %% [markdown]
# The two ends of the tract are half grown within six months of birth. The slowest stretch, near arc
# length 37, takes three or four times as long.
#
# ## The library gives the same numbers
#
# `fnmem` takes the mean as a plain Python function. The arguments that `start` names are
# parameters, and the others, here `age`, are columns of the data. `fdalab.means` has ready-made
# curves that find their own starts.

# %%
options = {"group": "id", "random": "asymptote", "bandwidth": bandwidth, "seed": seed}
fit = fdalab.fnmem("fa", growth, ndar, start=typical, **options)

assert np.allclose(fit.pointwise.coef.iloc[point], [asymptote, initial, rate], atol=0.005)
assert np.isclose(fit.pointwise.deviance.iloc[point], deviance, atol=0.001)
assert np.allclose(fit.coef["rate"], smooth_rates, atol=0.01)
print(f"Both give a deviance of {deviance:.1f}.")
print(f"Is the rate 1 all along the tract? p = {fit.test('rate', value=1.0).pvalue:.3f}")
figure = fit.plot(xlabel=ARC)

# %% [markdown]
# The bands come from the children's contributions, as in lesson 5. Following the paper, the joint
# band has one width all along, which is set by the least certain positions. The asymptote is known
# well, and the rate only roughly. But no horizontal line fits inside the rate's joint band, so the
# parts of the tract do grow at different speeds.
#
# ## How it fails: a parameter that the data cannot see
#
# A nonlinear parameter is informed by only part of the data. The rate is learnt from the infants.
# Suppose that the study had enrolled nobody under six: it would still have most of its scans.

# %%
older = age >= youngest
there = fa[older, point], age[older], pd.factorize(child[older])[0]
fits = [profile(r, *there) for r in rates[rates < 1.5]]
flat = np.array([found[0] for found in fits])
print(f"{older.sum()} scans remain; the deviance varies by {np.ptp(flat):.1f} over the rates tried")

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(rates, excess, color="black", label="all ages")
left.plot(rates[rates < 1.5], flat - flat.min(), "--", color=COLOURS[3], label="older children")
left.axhline(3.84, color="black", lw=0.7, ls=":")
left.set(title="The profiles", ylim=(-1, 30), **PROFILE)
right.plot(age[older], fa[older, point], ".", color="0.7", ms=3)
for k in [0, 25, 38]:
    right.plot(t, growth(t, *fits[k][1], rates[k]), label=f"rate {rates[k]:.2f}")
right.set(title="Three fits to the older children", xlabel=AGE, ylabel="FA", ylim=(0.2, 0.9))
legend_below(figure)

# %% [markdown]
# The profile is nearly flat: almost every rate we tried is inside the 95% limit. The three fits
# agree where there are data, and disagree wildly about infancy. An optimiser will still stop
# somewhere and report a number.
#
# `fnmem` flags a position where it finds no maximum, in `fit.pointwise.status`, but a shallow
# maximum passes. So look at the standard errors, try other starts, and ask of each parameter *which
# observations inform it*. No method repairs a design that misses the growth.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Does the growth curve fit better than lesson 7's quadratic in log age? Compare
# their AIC at each position. The linear model must be fitted with `reml=False`. Why?
#
# <details><summary>Solution</summary>
#
# ```python
# linear = fdalab.fui("fa ~ log(age) + I(log(age)**2) + (1 | id)", ndar, reml=False, seed=seed)
# gain = linear.pointwise.aic.to_numpy() - fit.pointwise.aic.to_numpy()
# print(f"growth curve better by over 4: {np.sum(gain > 4)} positions")
# print(f"quadratic better by over 4: {np.sum(gain < -4)} positions")
# print(f"the quadratic is at its best at arc length {s[gain.argmin()]:.0f}")
# ```
#
# ```text
# growth curve better by over 4: 17 positions
# quadratic better by over 4: 12 positions
# the quadratic is at its best at arc length 37
# ```
#
# REML is the likelihood of residuals, and models with different means have different residuals, so
# only ML can compare them. Neither model wins everywhere. A meaningful parameter is no proof of the
# right curve, so treat a half-time with care where the quadratic fits much better.
#
# </details>

# %% [markdown]
# **Exercise 2.** Let children differ in their rate, with $\log(\text{rate})$ normal with mean 0 and
# standard deviation 1. Is the average of their curves the curve of the typical child, whose rate is
# 1?
#
# <details><summary>Solution</summary>
#
# ```python
# own_rates = np.exp(np.random.default_rng(seed).normal(size=100_000))
# for years in [0.25, 3.0]:
#     average = growth(years, 0.65, 0.35, own_rates).mean()
#     print(f"age {years}: average {average:.3f}, typical child {growth(years, **typical):.3f}")
# ```
#
# ```text
# age 0.25: average 0.434, typical child 0.416
# age 3.0: average 0.608, typical child 0.635
# ```
#
# No. The average rises sooner and finishes later, and is not an exponential curve at all. As in
# lesson 6, a nonlinear mixed model describes the typical subject.
#
# </details>

# %% [markdown]
# **Exercise 3.** How many nodes does the integral need? In the paper's third simulated model both
# parameters are random and enter nonlinearly. At the last position the true `beta1` is 1. Estimate
# it from 1,000 subjects with 1, 3 and 7 nodes.
#
# <details><summary>Solution</summary>
#
# ```python
# from fdalab.simulate.kong2024 import simulate
#
# study = simulate(model=3, subjects=1000, locations=4, seed=seed)
# for nodes in [1, 3, 7]:
#     settings = {"start": {"beta1": 0.5, "beta2": 0.5}, "nodes": nodes, "draws": 20}
#     found = fdalab.fnmem("y", study.mean, study.data, group="id", **settings).pointwise
#     print(f"{nodes}: {found.coef['beta1'].iloc[-1]:.2f} (se {found.se['beta1'].iloc[-1]:.2f})")
# ```
#
# ```text
# 1: 0.97 (se 0.02)
# 3: 1.00 (se 0.02)
# 7: 1.01 (se 0.02)
# ```
#
# The data are the same each time, so the gap between the rows is the approximation's own. Laplace's
# is low by about two standard errors. That bias comes from having few visits a subject, so more
# subjects would only make it stand out. The default here is 7 nodes.
#
# </details>

# %% [markdown]
# ## Next
#
# So far the curve has been the response. In [lesson 9](09_curves_as_predictors.ipynb) it becomes
# the predictor.
