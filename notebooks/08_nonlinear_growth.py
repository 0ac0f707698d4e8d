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
# White matter develops fast in infancy, and then levels off. In
# [lesson 7](07_covariance_and_global_tests.ipynb) we bent a linear model to that shape with log age
# and its square, but no coefficient there says *how fast*. A growth curve has a parameter that
# does. The **functional nonlinear mixed-effects model** (FNMEM) of Kong, Luo, Xie, Zhu and Zhu
# (2024) lets each parameter of such a curve vary along the tract, and between children.
#
# In this lesson you will
#
# - fit a nonlinear mixed model at one position, by profiling the likelihood;
# - turn its parameters into functions, with confidence bands;
# - see what happens when the data cannot determine a parameter.
#
# **Before you start.** You need the mixed model of [lesson 4](04_mixed_models.ipynb), and the bands
# of [lesson 5](05_fui_and_bands.ipynb). The [glossary](glossary.md) and the
# [table of notation](notation.md) cover the whole course.
#
# **Data.** These are lesson 7's scans of fractional anisotropy (FA), from the National Database for
# Autism Research. Without the files, the lesson says so and runs on a simulated stand-in. Remarks
# that begin "In the real data" then do not apply.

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

# %%
# Alt text: FA against age at three places on the tract, one dot a scan. In each, FA climbs steeply
# in the first years and then levels off.
AGE, ARC = "age (years)", "arc length along the tract"
figure, axes = panels(3)
for panel, m in zip(axes, [2, point, 43], strict=True):
    panel.plot(age, fa[:, m], ".", ms=3, alpha=0.6)
    panel.set(title=f"Arc length {s[m]:.0f}", xlabel=AGE, ylabel="FA", ylim=(0.25, 1))
figure.suptitle(source)
plt.show()

# %% [markdown]
# At each place, FA climbs during the first few years and then stays level. The levels differ from
# place to place, and perhaps the speeds do too. Notice how much of the climb is over by the age of
# two.
#
# ## A curve whose parameters mean something
#
# Suppose that FA starts at an *initial* value at birth, and closes a fixed share of the remaining
# gap to an *asymptote* each year:
#
# $$
# \begin{aligned}
# f(\text{age}) = \text{asymptote} + {} & (\text{initial} - \text{asymptote}) \\
# & \times \exp(-\text{rate}\cdot\text{age}).
# \end{aligned}
# $$
#
# Half of the growth is done at the age $\log 2/\text{rate}$, the *half-time*. The model is called
# **nonlinear** because it is not a weighted sum of its parameters: the rate sits inside the
# exponential.


# %%
def growth(age, asymptote, initial, rate):
    return asymptote + (initial - asymptote) * np.exp(-rate * age)


typical = {"asymptote": 0.65, "initial": 0.35, "rate": 1.0}

# %%
# Alt text: The growth curve as each parameter is varied in turn. The asymptote moves its right end,
# the initial value its left end, and the rate how soon it levels off.
ages = np.linspace(0, 8, 200)
tried = {"asymptote": [0.55, 0.75], "initial": [0.25, 0.45], "rate": [0.4, 3.0]}
figure, axes = panels(3, size=(3.2, 2.4))
for panel, (name, values) in zip(axes, tried.items(), strict=True):
    for value in sorted([*values, typical[name]]):
        panel.plot(ages, growth(ages, **typical | {name: value}), label=value)
    panel.set(title=name, xlabel=AGE, ylabel="FA")
    panel.legend(fontsize="small", frameon=False)
plt.show()

# %% [markdown]
# Each parameter moves its own part of the curve. So older children tell us the asymptote, newborns
# the initial value, and only the ages in between tell us the rate.
#
# ## One position, by hand
#
# Give child $i$ an asymptote of their own: the population's, plus
# $u_i \sim \mathcal{N}(0, \tau^2)$. Write
#
# $$
# z_{ij} = 1 - \exp(-\text{rate}\cdot\text{age}_{ij})
# $$
#
# for the share of growth that is done at their scan $j$. With an error $e_{ij}$ of variance
# $\sigma^2$, the model becomes
#
# $$
# \begin{aligned}
# y_{ij} = \text{asymptote}\cdot z_{ij} &+ \text{initial}\cdot(1 - z_{ij}) \\
# &+ u_i\,z_{ij} + e_{ij}.
# \end{aligned}
# $$
#
# For any *given* rate, $z_{ij}$ is a known covariate. This is then lesson 4's linear mixed model,
# with a random slope on $z$ in place of a random intercept. With $\gamma = \tau^2/\sigma^2$ as
# before, and $z_i$ for the column of child $i$'s values (exercise 8.4),
#
# $$
# \begin{aligned}
# V_i^{-1} &= I - \frac{\gamma}{1 + \gamma\,z_i^\top z_i}\,z_i z_i^\top, \\
# \det V_i &= 1 + \gamma\,z_i^\top z_i.
# \end{aligned} \tag{1}
# $$
#
# Changing the rate changes the design matrix, and REML cannot compare different design matrices. So
# we use plain maximum likelihood, whose deviance for $N$ scans is
#
# $$
# D = \log\det V + N\{1 + \log(2\pi\hat\sigma^2)\},
# $$
#
# with $\hat\sigma^2 = r^\top V^{-1}r/N$ from the residuals $r$ of generalised least squares.


# %%
def linear_fit(rate, ratio, y, age, child):
    """The deviance, (asymptote, initial) and each child's u, for a given rate and gamma."""
    z = 1 - np.exp(-rate * age)
    columns = np.column_stack([z, 1 - z, y])  # the two columns of X, and then y

    # By (1), a product with V^-1 in the middle needs only each child's sums of z times a column.
    sums = np.array([np.bincount(child, z * column) for column in columns.T])
    zz = sums[0]
    factor = ratio / (1 + ratio * zz)
    products = columns.T @ columns - factor * sums @ sums.T

    beta = np.linalg.lstsq(products[:2, :2], products[:2, 2])[0]
    sigma2 = (products[2, 2] - beta @ products[:2, 2]) / len(y)
    deviance = np.log(1 + ratio * zz).sum() + len(y) * (1 + np.log(2 * np.pi * sigma2))
    return deviance, beta, factor * (sums[2] - beta @ sums[:2])


# %% [markdown]
# For each rate, choose the best $\gamma$. What is left is the deviance as a function of the rate
# alone, with every other parameter at its best. It is called the **profile** deviance, or profile
# likelihood, and its lowest point is the estimate.


# %%
def profile(rate, *data):
    ratio = minimize_scalar(lambda ratio: linear_fit(rate, ratio, *data)[0], bounds=(0, 30)).x
    return linear_fit(rate, ratio, *data)


def best_rate(*data):
    return minimize_scalar(lambda rate: profile(rate, *data)[0], bounds=(0.1, 5)).x


here = fa[:, point], age, child
rate = best_rate(*here)
deviance, (asymptote, initial), own = profile(rate, *here)
print(f"asymptote {asymptote:.2f}, initial {initial:.2f}, rate {rate:.2f} a year")
print(f"half-time {np.log(2) / rate:.1f} years")

# %% [markdown]
# The profile also gives a confidence interval. At the true rate, it lies above its lowest value by
# an amount that has about a $\chi^2$ distribution with one degree of freedom. The 95% point of that
# is $1.96^2 = 3.84$. So the rates within 3.84 of the lowest form a 95% interval.

# %%
rates = np.geomspace(0.05, 5, 120)
excess = np.array([profile(each, *here)[0] for each in rates]) - deviance
inside = rates[excess < 3.84]
print(f"95% interval for the rate: about {inside.min():.1f} to {inside.max():.1f}")

# %% tags=["gallery"]
# Alt text: Left, the profile deviance against the rate is a narrow valley that dips below the 95%
# limit. Right, the fitted growth curve through the scans, with the curves of four children above
# and below it.
PROFILE = {"xlabel": "rate (a year)", "ylabel": "deviance above its lowest", "xscale": "log"}
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(rates, excess, color="black")
left.axhline(3.84, color="black", lw=0.7, ls=":", label="95% limit")
left.set(title="The profile", **PROFILE)
ages = np.linspace(0, 22, 200)
right.plot(age, fa[:, point], ".", color="0.7", ms=3)
for u in np.quantile(own, [0.05, 0.25, 0.75, 0.95]):
    curve = growth(ages, asymptote + u, initial, rate)
    right.plot(ages, curve, color=COLOURS[5], label="four children")
right.plot(ages, growth(ages, asymptote, initial, rate), color=COLOURS[1], lw=2, label="u = 0")
right.set(title="The fit", xlabel=AGE, ylabel="FA")
legend_below(figure)

# %% [markdown]
# On the left, the interval is where the valley dips below the dotted line. It need not be
# symmetric, which is an advantage over "plus or minus two standard errors". On the right, all the
# children start together, and fan out towards their own asymptotes.
#
# We were lucky that $u_i$ entered linearly. Had the *rate* been random, each child's likelihood
# would be an integral with no formula, as in [lesson 6](06_binary_and_count_curves.ipynb). The
# library therefore always integrates numerically, at a few well-placed *nodes* around each child's
# peak. That is **adaptive Gauss-Hermite quadrature**, and with one node it is Laplace's
# approximation.
#
# ## Every position
#
# The remaining steps are those of lesson 5: repeat at each position, and smooth. FNMEM's smoother
# is a plain kernel average.

# %%
raw_rates = np.array([best_rate(y, age, child) for y in fa.T])

bandwidth = 3.0
kernel = np.maximum(1 - ((s - s[:, None]) / bandwidth) ** 2, 0)
smooth_rates = kernel @ raw_rates / kernel.sum(axis=1)

half_time = np.log(2) / smooth_rates
print(f"half-time at the two ends: {half_time[0]:.1f} and {half_time[-1]:.1f} years")
print(f"the longest is {half_time.max():.1f} years, at arc length {s[half_time.argmax()]:.0f}")

# %%
# Alt text: Left, the rate from 45 separate fits and its smooth, which is highest at the two ends of
# the tract. Right, the half-time, which is shortest there.
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(s, raw_rates, ".", color="0.5", label="45 separate fits")
left.plot(s, smooth_rates, label="smoothed")
left.set(xlabel=ARC, ylabel="rate (a year)", ylim=(0, None))
right.plot(s, half_time)
right.set(xlabel=ARC, ylabel="half-time (years)", ylim=(0, None))
legend_below(figure)

# %% [markdown]
# The two ends of the tract seem to grow fastest, and are half grown within the first year.
# In the real data, the slowest stretch takes three or four times as long. But each rate rests on a
# few dozen infants, so we need a confidence band before we believe the differences.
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

# %%
# Alt text: The asymptote, the initial value and the rate along the tract, with pointwise and
# simultaneous bands. The asymptote's bands are narrow, and the rate's are wide, most of all where
# the rate is high.
figure = fit.plot(xlabel=ARC)

# %% [markdown]
# These bands come from the children's contributions, as in lesson 5. The asymptote is known well,
# since most scans inform it. The other two rest on the infants, and are known only roughly.
# In the real data, the initial value is all but unknown at the far end of the tract, where growth
# is so fast that only the very youngest babies show it.
#
# Do the parts of the tract really grow at different speeds? One rate would do for all of them if a
# horizontal line fitted inside the rate's simultaneous (joint) band. That needs its highest lower
# limit to be below its lowest upper limit. We ask both the default robust band, and the paper's,
# which has one width all along.

# %%
for name, each in {"robust": fit, "published": fit.update(inference="published")}.items():
    band = each.bands().query("term == 'rate'")
    floor, ceiling = band["joint_lower"].max(), band["joint_upper"].min()
    verdict = "one rate fits inside" if floor <= ceiling else "no single rate fits inside"
    print(f"{name}: highest lower limit {floor:.2f}, lowest upper limit {ceiling:.2f}; {verdict}")

# %% [markdown]
# In the real data, both bands say that the speeds differ. If a line does fit inside, that is no
# proof of one common rate: it may only mean that there were too few infants to tell.
#
# ## How it fails: a parameter that the data cannot see
#
# Suppose that the study had enrolled nobody under six. It would still have most of its scans, and
# the same code would run.

# %%
older = age >= youngest
there = fa[older, point], age[older], pd.factorize(child[older])[0]
slow = rates[rates < 1.5]  # any faster, and all the growth is over before these ages
fits = [profile(each, *there) for each in slow]
flat = np.array([found[0] for found in fits])
print(f"{older.sum()} scans remain; the deviance varies by {np.ptp(flat):.1f} over the rates tried")

# %%
# Alt text: Left, the profile of the older children is almost flat, beside the steep valley from all
# ages. Right, three fits with different rates agree over the ages seen, and part before them.
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(rates, excess, color="black", label="all ages")
left.plot(slow, flat - flat.min(), "--", color=COLOURS[3], label="older children")
left.axhline(3.84, color="black", lw=0.7, ls=":")
left.set(title="The profiles", ylim=(-1, 30), **PROFILE)
right.plot(age[older], fa[older, point], ".", color="0.7", ms=3)
for k in [0, 50, 76]:
    right.plot(ages, growth(ages, *fits[k][1], slow[k]), label=f"rate {slow[k]:.2f}")
right.set(title="Three fits to the older children", xlabel=AGE, ylabel="FA", ylim=(0.2, 0.9))
legend_below(figure)

# %% [markdown]
# The profile is nearly flat: almost every rate that we tried is inside the 95% limit. The three
# fits agree where there are data, and disagree about infancy. The rate is, in practice, not
# **identifiable** from this design. An optimiser will still stop somewhere, and report a number.
#
# `fnmem` flags a position where it finds no maximum, in `fit.pointwise.status`, and its summary
# says if other starts do better. But a shallow maximum passes. So look at the bands, and ask of
# each parameter *which observations inform it*. No method repairs a design that misses the growth.
#
# ## Summary
#
# - A nonlinear model buys parameters that mean something, such as a rate of growth.
# - If the model is linear once one parameter is fixed, profile that parameter. The profile gives
#   its estimate and a confidence interval.
# - FNMEM fits such a model at each position, and smooths the parameters.
# - Each parameter is informed by only part of the data. A flat profile says that this part is
#   missing.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 8.1.** Does the growth curve fit better than lesson 7's quadratic in log age? Fit
# `fa ~ log(age) + I(log(age)**2) + (1 | id)` with `fui`, and compare `pointwise.aic` of the two
# fits at each position. AIC is the deviance plus twice the number of parameters. You must pass
# `reml=False`. Why?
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
# only maximum likelihood can compare them. Neither model wins everywhere. A meaningful parameter is
# no proof of the right curve, so treat a half-time with care where the quadratic fits much better.
#
# </details>

# %% [markdown]
# **Exercise 8.2.** Let children differ in their rate, with
# $\log(\text{rate}) \sim \mathcal{N}(0, 1)$, and the other parameters as in `typical`. Is the
# average of their curves the curve of the typical child, whose rate is 1? Compare them at the ages
# 0.25 and 3.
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
# No. The average rises sooner and finishes later, and is not an exponential curve at all. This is
# lesson 6's distinction again: a nonlinear mixed model's parameters are conditional, and describe
# the typical subject. The marginal curve is another thing.
#
# </details>

# %% [markdown]
# **Exercise 8.3.** How many nodes does the integral need?
# `simulate(model=3, subjects=1000, locations=4)` from `fdalab.simulate.kong2024` makes a study in
# which two parameters, `beta1` and `beta2`, are random and enter nonlinearly. It has a `mean` and
# `data`, with the response `y`. At the last position the true `beta1` is 1. Estimate it with
# `nodes=` 1, 3 and 7, starting both parameters at 0.5.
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
# **Exercise 8.4 (derivation).** Show that this lesson's model has $V_i = I + \gamma\,z_i z_i^\top$,
# and prove (1). What does the model then say about the intraclass correlation of two scans taken
# just after birth?
#
# <details><summary>Solution</summary>
#
# **Step 1.** The random part of child $i$'s scans is $u_i z_i + e_i$. Its covariance is
# $\tau^2 z_i z_i^\top + \sigma^2 I$, and dividing by $\sigma^2$ gives $V_i$.
#
# **Step 2.** $V_i$ multiplies $z_i$ by $1 + \gamma\,z_i^\top z_i$, and leaves alone every vector at
# right angles to $z_i$. Those are its eigenvalues, and their product is the determinant.
#
# **Step 3.** The claimed inverse also leaves those other vectors alone, and multiplies $z_i$ by
#
# $$
# 1 - \frac{\gamma\,z_i^\top z_i}{1 + \gamma\,z_i^\top z_i} = \frac{1}{1 + \gamma\,z_i^\top z_i}.
# $$
#
# So it undoes $V_i$ in every direction.
#
# **Step 4.** At birth $z$ is zero, so $V_i = I$ and the correlation is zero. The model says that
# all newborns are alike, apart from noise. To relax that, make `initial` random too.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Kong, L., Luo, X., Xie, J., Zhu, L. and Zhu, H. (2024). A functional nonlinear mixed effects
#   modeling framework for longitudinal functional responses. *Electronic Journal of Statistics* 18.
#   The method, with a Gompertz curve for these data.
# - Davidian, M. and Giltinan, D. M. (2003). Nonlinear models for repeated measurement data: an
#   overview and update. *Journal of Agricultural, Biological, and Environmental Statistics* 8,
#   387-419. A readable survey.
# - Pinheiro, J. C. and Bates, D. M. (2000). *Mixed-Effects Models in S and S-PLUS*. Springer. Its
#   second part covers nonlinear models, and the approximations to their likelihood.
# - Bates, D. M. and Watts, D. G. (1988). *Nonlinear Regression Analysis and Its Applications*.
#   Wiley. Profiles, starting values and identifiability.
#
# ## Next
#
# So far the curve has been the response. In [lesson 9](09_curves_as_predictors.ipynb) it becomes
# the predictor.
