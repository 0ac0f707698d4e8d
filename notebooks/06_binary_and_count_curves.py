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
# # 6. Binary and count curves
#
# **At what times of day does the weekend change how active people are?**
#
# In the US survey NHANES, young adults wore an accelerometer for a week. Each minute is marked
# active or not, so a day is a curve of 1,440 zeros and ones. A single such curve is not smooth at
# all. What is smooth is the *probability* behind it.
#
# In this lesson you will
#
# - fit a logistic mixed model by hand, with Laplace's approximation;
# - tell an effect on one person from an effect on the population;
# - find the hours at which the approximation breaks.
#
# It builds on [lesson 4](04_mixed_models.ipynb) and [lesson 5](05_fui_and_bands.ipynb). The data
# are from CDC/NCHS. To keep the lesson quick, we take some of the people of the 2005-06 survey, and
# one minute in every twenty.

# %% tags=["parameters"]
people = 400
step = 20  # minutes between the points that we keep
minute = 480  # the one that we study by hand, 8:00; a multiple of step
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

nhanes, source = real_or_simulated("nhanes")
wave = nhanes[nhanes["id"] >= 31127].sort_values(["id", "day"])  # the numbers of 2005-06
days = wave[wave["id"].isin(wave["id"].unique()[:people])]
every_minute = days.filter(regex="^active_").to_numpy()
active, hours = every_minute[:, step - 1 :: step], np.arange(step, 1441, step) / 60
weekend = days["weekday"].isin(["Saturday", "Sunday"]).to_numpy().astype(int)
person = pd.factorize(days["id"])[0]
print(f"{len(days)} days of {person.max() + 1} people; {weekend.sum()} are at the weekend")

CLOCK = {"xlabel": "hour of the day", "xticks": range(0, 25, 6)}
figure, (left, right) = panels(2, size=(4.5, 3))
left.imshow(every_minute[:40], cmap="Greys", aspect="auto", extent=(0, 24, 40, 0))
left.set(title="40 days; dark is active", ylabel="day", **CLOCK)
for k, name in enumerate(["weekdays", "weekends"]):
    right.plot(hours, active[weekend == k].mean(axis=0), ["-", "--"][k], label=name)
right.set(title="All the days", ylabel="share active", **CLOCK)
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# A minute when the device was not worn counts as inactive, so the nights are partly an artefact.
#
# ## One minute
#
# At one minute, the model of lesson 4 becomes a logistic regression with a random intercept:
#
# $$\log\frac{p_{ij}}{1 - p_{ij}} = \beta_0 + \beta_1\,\text{weekend}_{ij} + u_i, \qquad u_i \sim
# N(0, \tau^2),$$
#
# where $p_{ij}$ is the chance that person $i$ is active on day $j$. We do not know $u_i$, so the
# likelihood of a person's days is an average over its possible values:
#
# $$L_i = \int e^{h_i(u)}\,du, \qquad h_i(u) = \log P(\text{their days} \mid u) + \log N(u;\, 0,
# \tau^2).$$
#
# For Gaussian data this integral has a formula, which gave us $V$. Here it has none.
#
# ## Laplace's approximation
#
# The integrand is a single hump. Laplace's idea is to replace it by the normal curve with the same
# peak $\hat u_i$ and the same curvature $c_i = -h_i''(\hat u_i)$, whose area we know:
#
# $$L_i \approx e^{h_i(\hat u_i)}\sqrt{2\pi / c_i}.$$
#
# Newton's method finds every person's peak at once. The parameters below are $\beta_0$, $\beta_1$
# and $\log\tau$.


# %%
def log_integrand(u, parameters, y):
    """h for every person, where u is (..., person)."""
    eta = parameters[0] + parameters[1] * weekend + u[..., person]
    of_days = np.add.reduceat(y * eta - np.logaddexp(0, eta), first_rows, axis=-1)
    return of_days - (u / np.exp(parameters[2])) ** 2 / 2 - parameters[2] - np.log(2 * np.pi) / 2


def peaks(parameters, y):
    u, precision = np.zeros(len(first_rows)), np.exp(-2 * parameters[2])
    for _ in range(25):
        p = expit(parameters[0] + parameters[1] * weekend + u[person])
        curvature = np.bincount(person, p * (1 - p)) + precision
        u += np.clip((np.bincount(person, y - p) - u * precision) / curvature, -1, 1)
    return u, curvature


def laplace(parameters, y):
    """Minus twice the log-likelihood."""
    u, curvature = peaks(parameters, y)
    return -2 * np.sum(log_integrand(u, parameters, y) + np.log(2 * np.pi / curvature) / 2)


first_rows = np.flatnonzero(np.diff(person, prepend=-1))
y = every_minute[:, minute - 1]
best = minimize(laplace, [-1, 0, 0], args=(y,), method="L-BFGS-B", tol=1e-12)
intercept, effect, tau = best.x[0], best.x[1], np.exp(best.x[2])
print(f"intercept {intercept:.2f}, weekend {effect:.2f}, sd between people {tau:.2f}")


def draw_humps(panel, parameters, y, i):
    u, curvature = peaks(parameters, y)
    values = np.exp(parameters[2]) * np.linspace(-3.5, 3.5, 200)
    hump = np.exp(log_integrand(np.outer(values, np.ones(len(u))), parameters, y)[:, i])
    panel.plot(values, hump / hump.max(), label="the integrand")
    panel.plot(values, np.exp(-curvature[i] * (values - u[i]) ** 2 / 2), "--", label="Laplace's")
    own = y[person == i]
    panel.set(title=f"Active on {own.sum()} of {len(own)} days", xlabel="u", ylabel="height")


totals = np.bincount(person, y)
figure, axes = panels(2, size=(4.5, 2.6))
for panel, i in zip(axes, [totals.argmin(), totals.argmax()], strict=True):
    draw_humps(panel, best.x, y, i)
legend_below(figure)

# %% [markdown]
# For the least and the most active person alike, the two curves are close.
#
# ## The library gives the same numbers
#
# With `family="binomial"`, `fui` does this at every position. Smoothing and bands then go exactly
# as in lesson 5. `period=24` joins midnight to midnight.

# %%
data = {"active": active, "weekend": weekend, "id": person}
formula, options = "active ~ weekend + (1 | id)", {"period": 24, "seed": seed}
fit = fdalab.fui(formula, data, family="binomial", grid=hours, **options)

at = minute // step - 1
assert np.allclose(fit.pointwise.coef.iloc[at], [intercept, effect], atol=0.01)
assert np.isclose(fit.pointwise.deviance.iloc[at], best.fun, atol=0.01)
print(f"Both give a deviance of {best.fun:.1f}.")
band = fit.bands().query("term == 'weekend'")
lower = band["s"][band["joint_upper"] < 0]
print(f"The joint band is below zero from hour {lower.min():.1f} to hour {lower.max():.1f}.")
figure = fit.plot(xlabel="hour of the day")

# %% [markdown]
# The weekend is a late morning. From about 6:20 to 10:20 a person is clearly less likely to be
# active, and at 8:00 their odds are a third of a weekday's. There is a hint of more activity just
# after midnight. From noon to late evening, the two kinds of day cannot be told apart.
#
# ## One person, or the population?
#
# $\beta_1$ compares a weekend with a weekday *for the same person*. It is not the log odds ratio of
# the two shares in our first figure. The logistic curve bends, so the average of people's
# probabilities is not the probability of the average person, who has $u = 0$.

# %%
nodes, weights = np.polynomial.hermite_e.hermegauss(40)  # to average over a normal distribution
weights /= weights.sum()
eta = np.linspace(-6, 6, 200)
averaged = expit(eta[:, None] + tau * nodes) @ weights

for k, name in enumerate(["weekday", "weekend"]):
    centre = intercept + k * effect
    print(
        f"{name}: the typical person {expit(centre):.3f}, the average over people "
        f"{expit(centre + tau * nodes) @ weights:.3f}, observed {y[weekend == k].mean():.3f}"
    )

figure, (panel,) = panels(1, size=(6, 3))
spread = tau * np.linspace(-2, 2, 9)
panel.plot(eta, expit(eta[:, None] + spread), color="0.8", lw=0.7)[0].set_label("people")
panel.plot(eta, expit(eta), label="the typical person, u = 0")
panel.plot(eta, averaged, "--", label="the average over people")
panel.set(xlabel="fixed part of the log odds", ylabel="probability of being active")
legend_below(figure)

# %% [markdown]
# The average curve is flatter, so effects on the population are closer to zero than effects on a
# person. Both are valid; say which one you report. `fit.predict(population=True)` sets $u = 0$, and
# so gives the typical person.
#
# ## Counts
#
# We dropped 19 minutes in 20. Instead we could count the active minutes in each hour, and fit a
# Poisson model, in which $\log E\,y = x'\beta + u$. Then $e^{\beta_1(s)}$ is a ratio of rates.
#
# A Poisson model assumes that, for a given person, the variance of a count equals its mean. But
# activity comes in bouts, so real counts vary far more. Compare the model's own standard errors
# with the jackknife's.

# %%
counts = every_minute.reshape(len(days), 24, 60).sum(axis=2)
hourly = data | {"active": counts}
rates = fdalab.fui(
    formula, hourly, family="poisson", grid=np.arange(24) + 0.5, smoothing="none", seed=seed
)
band = rates.bands().query("term == 'weekend'").set_index("s")
too_small = band["se"] / rates.pointwise.se["weekend"]
print(f"from 7:00 to 8:00 the weekend has {np.exp(band['estimate'][7.5]):.2f} times the activity")
print(f"the robust standard error is typically {too_small.median():.1f} times the model's")

figure, (left, right) = panels(2, size=(4.5, 3))
rates.plot("weekend", axes=[left])
left.set(ylabel="log ratio of rates", **CLOCK)
right.plot(band["se"], label="robust")
right.plot(rates.pointwise.se["weekend"], "--", label="the Poisson model's")
right.set(ylabel="standard error", ylim=(0, None), **CLOCK)
right.legend(frameon=False)
plt.show()

# %% [markdown]
# The story is the same, and the late nights now stand out. But the model's standard errors are far
# too small. Such *overdispersion* is the rule with real counts. The default bands do not rely on
# the model's variance, so they allow for it.
#
# ## How it fails: rare events
#
# Look again at the fitted intercept. At night it falls below -8, which gives the typical person one
# active minute in 3,000. Can a handful of days a person really tell us that? At night most people
# are *never* active, and a run of zeros sets only an upper limit on $u_i$. Their humps are
# lopsided, and no normal curve fits them.
#
# With one random effect we can afford to do the integral properly, by adding up the integrand on a
# fine grid. Let us refit a minute of the night both ways.


# %%
def exact(parameters, y):
    """Minus twice the log-likelihood, with the integral as a sum over 61 values of u."""
    values = np.exp(parameters[2]) * np.linspace(-6, 6, 61)
    heights = log_integrand(np.outer(values, np.ones(len(first_rows))), parameters, y)
    return -2 * np.sum(logsumexp(heights, axis=0) + np.log(values[1] - values[0]))


night = every_minute[:, 3 * 60 - 1]
print(f"at 3:00, {night.mean():.1%} of the days are active")
found = {}
for name, deviance in {"Laplace": laplace, "exact": exact}.items():
    found[name] = minimize(deviance, [-5, 0, 1], args=(night,), method="L-BFGS-B", tol=1e-11).x
    level, change, sd = found[name][0], found[name][1], np.exp(found[name][2])
    implied = np.mean(expit((level + change * weekend)[:, None] + sd * nodes) @ weights)
    print(
        f"{name}: intercept {level:.1f}, weekend {change:.1f}, sd {sd:.1f}; "
        f"that implies {implied:.1%} active"
    )

figure, (left, right) = panels(2, size=(4.5, 3))
draw_humps(left, found["Laplace"], night, np.bincount(person, night).argmin())
right.plot(np.sqrt(fit.pointwise.variances), ".-", color=COLOURS[1], label="Laplace's")
right.plot(3, np.exp(found["exact"][2]), "o", color=COLOURS[2], label="exact, at 3:00")
right.set(title="Differences between people", ylabel="sd of u (log odds)", **CLOCK)
legend_below(figure)

# %% [markdown]
# Laplace's approximation overstates the area of each lopsided hump, the more so as $\tau$ grows,
# and the optimiser takes advantage. It reports a standard deviation of 6.2 where the exact
# likelihood gives 2.4, and its fit implies three times as much activity as we saw.
#
# `fui` shares this fault, as does any software that uses the approximation, and no band allows for
# it. The effect of the weekend suffers far less than the intercept. When events are rare and
# subjects have few curves, look at `fit.pointwise.variances`, and distrust a standard deviation of
# several units of log odds.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Is Laplace's approximation good enough at 8:00? Refit that minute with `exact`.
#
# <details><summary>Solution</summary>
#
# ```python
# better = minimize(exact, best.x, args=(y,), method="L-BFGS-B", tol=1e-11).x
# for name, (level, change, log_sd) in {"Laplace": best.x, "exact": better}.items():
#     print(f"{name}: intercept {level:.2f}, weekend {change:.2f}, sd {np.exp(log_sd):.2f}")
# ```
#
# ```text
# Laplace: intercept -1.46, weekend -1.08, sd 1.42
# exact: intercept -1.46, weekend -1.09, sd 1.48
# ```
#
# Yes. The coefficients hardly move, and the standard deviation is only a few percent low.
#
# </details>

# %% [markdown]
# **Exercise 2.** Fit the same curves with no random term, which gives ordinary logistic
# regressions. How does the effect of the weekend at 8:00 change, and which question does each fit
# answer?
#
# <details><summary>Solution</summary>
#
# ```python
# pooled = fdalab.fui("active ~ weekend", data, family="binomial", grid=hours, **options)
# shares = np.array([y[weekend == k].mean() for k in (0, 1)])
# print(f"with (1 | id): {effect:.2f}; without: {pooled.pointwise.coef['weekend'].iloc[at]:.2f}")
# print(f"log odds ratio of the two shares: {np.diff(np.log(shares / (1 - shares)))[0]:.2f}")
# ```
#
# ```text
# with (1 | id): -1.08; without: -0.89
# log odds ratio of the two shares: -0.89
# ```
#
# Without the random term you get the effect on the population, which is closer to zero. Do not use
# that fit's bands: they take each day for a different person.
#
# </details>

# %% [markdown]
# **Exercise 3.** An hour cannot have more than 60 active minutes, so a binomial model with 60
# trials suits the counts better than a Poisson one. Fit it, with `trials=`. Does that cure the
# overdispersion?
#
# <details><summary>Solution</summary>
#
# ```python
# bounded = hourly | {"minutes": np.full(len(days), 60)}
# binomial = fdalab.fui(
#     formula, bounded, family="binomial", trials="minutes", smoothing="none", seed=seed
# )
# robust = binomial.bands().query("term == 'weekend'")["se"].to_numpy()
# print(f"robust / model: {np.median(robust / binomial.pointwise.se['weekend']):.1f}")
# ```
#
# ```text
# robust / model: 4.7
# ```
#
# No. The binomial model takes the 60 minutes to be independent, and they are not.
#
# </details>

# %% [markdown]
# ## Next
#
# FUI never needed to know how curves covary. Sometimes that is the very question, and [lesson
# 7](07_covariance_and_global_tests.ipynb) takes it up.
