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
# # 9. Curves as predictors
#
# **Does the brain's response to heat predict how much it hurts, and in the same way for everyone?**
#
# Twenty people had warm or hot stimuli applied in an fMRI scanner, and rated the pain after each
# trial. For each trial we have the rating, a number, and one brain region's signal over 44 seconds,
# a curve. The curve is now on the right of the regression:
#
# $$y_{ij} = z_{ij}'(\alpha + a_i) + \int \{\beta(t) + \beta_i(t)\}\,x_{ij}(t)\,dt + e_{ij}.$$
#
# Here $z_{ij}$ holds a one and whether the trial was hot, and $\alpha$ their effects. The *slope
# function* $\beta(t)$ weights each moment of the signal. Person $i$ departs from these by $a_i$ and
# $\beta_i(t)$. We follow Ma, Liu, Xiao and Lindquist (2018).
#
# In this lesson you will
#
# - turn an integral into an ordinary regression, with [principal
#   components](03_principal_components.ipynb);
# - fit random slope functions, and see a rotation make them simple;
# - test a variance, which needs a null distribution of its own.
#
# The data are from a study of M. Lindquist and colleagues, posted by W. Ma. They hold one of its 21
# regions.

# %% tags=["parameters"]
components = 3
penalty = 0.0  # of the spline that smooths the covariance
draws = 4000
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

pain, source = real_or_simulated("fmri_pain")
curves = pain.filter(regex="^bold_")
t, bold = np.arange(0.0, 46, 2), curves.to_numpy()
y, hot = pain["rating"].to_numpy(), pain["hot"].to_numpy()
rows_of = list(pain.groupby("id").indices.values())
print(f"{len(y)} trials of {len(rows_of)} people")

TIME, SLOPE = "time (s)", "slope of the rating"
figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(t, bold[::60].T, color="0.8", lw=0.6)[0].set_label("single trials")
for k, name in enumerate(["warm", "hot"]):
    left.plot(t, bold[hot == k].mean(axis=0), color=COLOURS[k], lw=2, label=f"mean, {name}")
    right.hist(y[hot == k], 25, histtype="step", color=COLOURS[k], lw=1.5)
left.set(xlabel=TIME, ylabel="signal")
right.set(xlabel="rating", ylabel="trials")
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# Hot trials hurt more, of course. The question is whether the signal says anything *beyond* the
# temperature.
#
# ## From an integral to a regression
#
# On the grid, the integral is a weighted sum of 23 values, so we could regress on all of them. But
# neighbouring values are correlated, and their coefficients trade off against each other. On a
# finer grid it would only get worse.
#
# Instead, write the centred curve and the slope in the same few eigenfunctions:
# $x_{ij} = \sum_k \xi_{ijk}\phi_k$ and $\beta = \sum_k \theta_k\phi_k$. The eigenfunctions are
# orthonormal, so
#
# $$\int \beta(t)\,x_{ij}(t)\,dt = \sum_k \theta_k\,\xi_{ijk}.$$
#
# That is a regression on the scores.

# %%
found = fdalab.fpca(curves, components=components, penalty=penalty)
phi, scores = found.eigenfunctions.to_numpy(), found.scores.to_numpy()
x = np.column_stack([np.ones(len(y)), hot, scores])
print(f"{components} components hold {found.variance_share.sum():.0%} of the smooth variance")

# Each trial's values sum to zero, so one direction is left undetermined: rcond drops it.
on_all = np.linalg.lstsq(np.column_stack([x[:, :2], 2 * bold]), y, rcond=1e-4)[0][2:]
on_scores = phi @ np.linalg.lstsq(x, y)[0][2:]

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(t, phi, label=[f"component {k + 1}" for k in range(components)])
left.set(title="Eigenfunctions", xlabel=TIME, ylabel="value")
right.plot(t, on_all, ".-", color="0.6", lw=0.8, label="on all 23 values")
right.plot(t, on_scores, color="black", lw=2, label="on the scores")
right.set(title="Slopes by least squares", xlabel=TIME, ylabel=SLOPE)
legend_below(figure)

# %% [markdown]
# The scores give a much calmer slope, with 3 coefficients in place of 23. But they hold only half
# of the curves' variance, and we will have to ask what the other half might hide.
#
# ## A slope function for each person
#
# Least squares ignored the people. Write $\beta_i = \sum_k \theta_{ik}\phi_k$ too, and the random
# slope *function* becomes a few ordinary random slopes on the scores. We give them all one
# variance, $\tau^2$, so that "everyone has the same slope function" is just $\tau^2 = 0$.
#
# With $A_i$ for the matrix of person $i$'s scores, their ratings have the covariance
#
# $$\sigma^2 V_i = \sigma^2 I + \sigma_0^2\,11' + \sigma_1^2\,\text{hot}_i\,\text{hot}_i' + \tau^2
# A_iA_i'.$$
#
# The REML criterion is that of [lesson 4](04_mixed_models.ipynb), now with three ratios to find.


# %%
def reml(people):
    """The criterion and the coefficients, from each person's (X, y, V)."""
    products, determinants = 0, 0
    for own_x, own_y, v in people:
        columns = np.column_stack([own_x, own_y])
        products += columns.T @ np.linalg.solve(v, columns)
        determinants += np.linalg.slogdet(v)[1]
    coef, free = np.linalg.solve(products[:-1, :-1], products[:-1, -1]), len(y) - x.shape[1]
    noise = (products[-1, -1] - coef @ products[:-1, -1]) / free
    determinants += np.linalg.slogdet(products[:-1, :-1])[1]
    return determinants + free * (1 + np.log(2 * np.pi * noise)), coef


def direct(sds):
    """`sds` are sigma_0, sigma_1 and 100 tau, each over sigma: numbers of similar size."""
    ratios = np.r_[sds[0], sds[1], np.full(components, sds[2] / 100)] ** 2
    return [(x[r], y[r], np.eye(len(r)) + x[r] * ratios @ x[r].T) for r in rows_of]


full = minimize(lambda sds: reml(direct(sds))[0], [0.5, 0.5, 0.5], tol=1e-3)
coef = reml(direct(full.x))[1]
slope = phi @ coef[2:]
own = []
for own_x, own_y, v in direct(full.x):  # the BLUPs
    own.append((full.x[2] / 100) ** 2 * own_x[:, 2:].T @ np.linalg.solve(v, own_y - own_x @ coef))
print(f"heat adds {coef[1]:.0f} to the rating")
print(f"the slope is lowest at {t[slope.argmin()]:.0f} s and highest at {t[slope.argmax()]:.0f} s")

figure, (panel,) = panels(1, size=(6, 3))
panel.plot(t, slope[:, None] + phi @ np.transpose(own), color=COLOURS[5], lw=0.7, label="people")
panel.plot(t, slope, color=COLOURS[1], lw=2, label="population")
panel.axhline(0, color="black", lw=0.7, ls=":")
panel.set(xlabel=TIME, ylabel=SLOPE)
legend_below(figure)

# %% [markdown]
# At the same temperature, a trial hurts more when the signal is low in the first seconds and high
# at around 20 seconds. The people's own slope functions stay close to the population's. Is even
# that much spread real?
#
# ## A rotation that changes nothing
#
# Common mixed-model software cannot tie several random slopes to one variance. The paper's section
# 4.1 gets around that with a trick. Take the singular value decomposition
# $A_i = U_i D_i^{1/2} W_i'$, and multiply the person's ratings *and every column of* $X_i$, the
# intercept included, by $U_i'$.
#
# A rotation leaves white noise white, and turns $\tau^2 A_iA_i'$ into the diagonal $\tau^2 D_i$. So
# the tied slopes become a *single* random slope on $\sqrt{d}$, drawn afresh for each row, which any
# software can fit. And a rotation preserves lengths and volumes, so the likelihood is the same.


# %%
def rotated(sds):
    people = []
    for r in rows_of:
        u, root_d, _ = np.linalg.svd(scores[r])
        turned, d = u.T @ x[r], np.pad(root_d**2, (0, len(r) - components))
        numbers = turned[:, :2] * np.square(sds[:2]) @ turned[:, :2].T
        people.append((turned, u.T @ y[r], np.diag(1 + (sds[2] / 100) ** 2 * d) + numbers))
    return people


for sds in [full.x, [1.0, 0.2, 3.0]]:
    before, after = reml(direct(sds)), reml(rotated(sds))
    assert np.isclose(before[0], after[0], rtol=1e-10) and np.allclose(before[1], after[1])
    print(f"REML criterion: direct {before[0]:.2f}, rotated {after[0]:.2f}")

a = scores[rows_of[0]]
u = np.linalg.svd(a)[0]
figure, axes = panels(2, size=(4, 3))
for panel, title, z in zip(axes, ["AA', first 15 rows", "Rotated"], [a, u.T @ a], strict=True):
    reach = np.abs(z[:15] @ z[:15].T).max()
    image = panel.imshow((z @ z.T)[:15, :15], cmap="RdBu_r", vmin=-reach, vmax=reach)
    panel.set(title=title, xlabel="row", ylabel="row")
    figure.colorbar(image, label="covariance / τ²")
plt.show()

# %% [markdown]
# The two agree at the best fit, and at any other values of the variances. All that a person's
# trials say about $\tau^2$ has been gathered into three rows. fdalab can tie variances, so a single
# fit needs no rotation. Its large simulations use one for speed.
#
# ## Do people differ?
#
# Refit with $\tau^2 = 0$, and see how much the criterion worsens. That is the *restricted
# likelihood ratio*.
#
# The usual reference for such a ratio, $\chi^2_1$, is wrong here. A variance cannot be negative, so
# when it is truly zero its estimate is *exactly* zero at least half of the time, and so is the
# ratio. Crainiceanu and Ruppert (2004) found the exact distribution for one variance. Let $\mu_k$
# be the eigenvalues of the random slopes' cross-products, after the fixed effects are removed, and
# let $w_k$ be independent standard normals, one for each of the $n - p$ residual dimensions. The
# ratio is distributed as
#
# $$\max_{\lambda \ge 0}\; (n - p)\log\frac{\sum_k w_k^2}{\sum_k w_k^2/(1 + \lambda\mu_k)} - \sum_k
# \log(1 + \lambda\mu_k).$$
#
# Like the paper, we use it as if the other random effects were known and had been subtracted.

# %%
reduced = minimize(lambda sds: reml(direct([*sds, 0]))[0], full.x[:2], tol=1e-3)
ratio = max(reduced.fun - full.fun, 0)

z = np.hstack([scores * np.isin(np.arange(len(y)), r)[:, None] for r in rows_of])
mu = np.linalg.eigvalsh(z.T @ (z - x @ np.linalg.lstsq(x, z)[0])).clip(0)
free, rng = len(y) - x.shape[1], np.random.default_rng(seed)
squares = rng.chisquare(1, (draws, len(mu)))
rest = rng.chisquare(free - len(mu), (draws, 1))  # the dimensions whose mu is zero
stretch = 1 + np.outer(mu, np.r_[0, np.geomspace(1e-3, 1e2, 200) / mu.mean()])  # (k, lambda)
gain = (squares.sum(axis=1, keepdims=True) + rest) / (squares @ (1 / stretch) + rest)
null = (free * np.log(gain) - np.log(stretch).sum(axis=0)).max(axis=1)

p = (1 + np.sum(null >= ratio - 1e-6)) / (1 + draws)
print(f"the ratio is {ratio:.2f}; under the null it is zero in {np.mean(null < 1e-6):.0%} of draws")
print(f"p = {p:.2f}, where chi-square would give {chdtrc(1, ratio):.2f}")

values = np.linspace(0.001, 6, 200)
figure, (panel,) = panels(1, size=(6, 3))
panel.plot(values, (null[:, None] >= values).mean(axis=0), label="exact")
panel.plot(values, chdtrc(1, values) / 2, "--", label="half zero, half χ²")
panel.plot(values, chdtrc(1, values), ":", label="χ²")
panel.plot(ratio, p, "ko", label="observed")
panel.set(xlabel="restricted likelihood ratio", ylabel="chance of one as large")
legend_below(figure)

# %% [markdown]
# There is no evidence here that people differ in their slope functions. Notice that $\chi^2_1$
# would more than double a p-value, and so would miss real differences. The usual shortcut, an even
# mixture of zero and $\chi^2_1$, comes close.
#
# ## The library gives the same numbers
#
# When the response is a number, a curve in the formula acts through an integral. `||` makes the
# random effects independent of each other.

# %%
formula = "rating ~ hot + bold + (1 + hot + bold || id)"
fit = fdalab.sofr_fpca(formula, pain, components=components, penalty=penalty, variances="equal")
test = fit.test_random("bold", seed=seed)

assert np.isclose(fit.deviance, full.fun, rtol=0, atol=0.01)
assert np.allclose(fit.coef["bold"], slope, atol=0.002)
assert np.isclose(test.statistic, ratio, atol=0.01)
assert test.statistic == 0 or abs(test.pvalue - p) < 3 / np.sqrt(draws)
print(f"REML criterion {fit.deviance:.1f}, ratio {test.statistic:.2f}, p = {test.pvalue:.2f}")
figure = fit.plot(xlabel=TIME)

# %% [markdown]
# The joint band confirms the dip and the peak. Do not trust the zigzag at 10 s or the late dip:
# both come from one wild trial, which exercise 2 finds. And read a slope function as a whole. Each
# trial's signal was centred, so raising it at one moment lowers it at the others, and only
# *contrasts* between moments can be learnt.
#
# ## How it fails: the slope that the components miss
#
# The components were chosen to explain the *curves*, without a glance at the response. Nothing
# makes the response depend on the directions in which the curves vary most. In this simulation it
# depends on a narrow window, which the leading components are too broad to draw.
#
# `sofr_spline`, the method of Liu, Wang and Cao (2017), takes the other road. It writes the slope
# in many splines with a penalty, as in [lesson 2](02_smoothing.ipynb), and lets the response choose
# how much detail to keep.

# %% tags=["nbval-check-output"]
rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 60)
order, subject = np.arange(15), np.repeat(np.arange(30), 15)
shapes = np.cos(np.pi * np.outer(order, grid)) / (1 + order[:, None]) ** 1.2
predictor = rng.normal(size=(len(subject), 15)) @ shapes
truth = 10 * np.exp(-(((grid - 0.6) / 0.06) ** 2) / 2)
response = np.trapezoid(predictor * truth, grid) + rng.normal(size=30)[subject]
made = {"id": subject, "x": predictor, "y": rng.normal(response, 0.3)}

figure, axes = panels(2, size=(4.5, 3))
for panel, method in zip(axes, [fdalab.sofr_fpca, fdalab.sofr_spline], strict=True):
    band = method("y ~ x + (1 | id)", made, grid=grid).bands()
    covered = np.mean((band["joint_lower"] <= truth) & (truth <= band["joint_upper"]))
    print(f"{method.__name__}: the joint band holds the truth at {covered:.0%} of the points")
    limits = band["joint_lower"], band["joint_upper"]
    panel.fill_between(grid, *limits, color="0.8", label="joint band")
    panel.plot(grid, band["estimate"], label="estimate")
    panel.plot(grid, truth, "k--", lw=1, label="truth")
    panel.set(title=method.__name__, xlabel="position t", ylabel="slope", ylim=(-4, 12))
legend_below(figure)

# %% [markdown]
# With the default, enough components for 95% of the variance, the estimate is wrong and its band is
# *tight*. That band is honest only about the part of the slope that lies in the span of the
# components. So vary their number, and compare with the spline. No method can recover a direction
# in which the curves do not vary at all.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Put the real fit to that test. Refit with 2, 4 and 8 components, and with
# `sofr_spline`. Does the contrast between the peak and the early dip survive?
#
# <details><summary>Solution</summary>
#
# ```python
# model = "rating ~ hot + bold + (1 + hot || id)"
# fits = {k: fdalab.sofr_fpca(model, pain, components=k, penalty=penalty) for k in [2, 4, 8]}
# fits["spline"] = fdalab.sofr_spline(model, pain)
# for name, other in fits.items():
#     curve = other.coef["bold"]
#     print(f"{name}: 16-24 s less 2-6 s is {curve.loc[16:24].mean() - curve.loc[2:6].mean():.2f}")
# ```
#
# ```text
# 2: 16-24 s less 2-6 s is -0.01
# 4: 16-24 s less 2-6 s is 0.53
# 8: 16-24 s less 2-6 s is 0.47
# spline: 16-24 s less 2-6 s is 0.39
# ```
#
# With two components it vanishes. With four or eight, and with the spline, it is there and of
# similar size. We compare a contrast because centred curves say next to nothing about a slope's
# overall level.
#
# </details>

# %% [markdown]
# **Exercise 2.** How much does the test depend on our choices? Repeat it with 3 and 5 components,
# and with penalties of 0 and 1. Then find the trial whose signal varies most, and try again without
# it.
#
# <details><summary>Solution</summary>
#
# ```python
# spread = bold.std(axis=1)
# print(f"sd of a trial's signal: median {np.median(spread):.0f}, largest {spread.max():.0f}")
# for name, data in {"all trials": pain, "without it": pain[spread < spread.max()]}.items():
#     for weight in [0.0, 1.0]:
#         both = [
#             fdalab.sofr_fpca(formula, data, components=k, penalty=weight, variances="equal")
#             for k in [3, 5]
#         ]
#         pvalues = [f"{each.test_random('bold', draws=2000).pvalue:.2f}" for each in both]
#         print(f"{name}, penalty {weight}: p =", " and ".join(pvalues))
# ```
#
# ```text
# sd of a trial's signal: median 7, largest 104
# all trials, penalty 0.0: p = 0.28 and 0.42
# all trials, penalty 1.0: p = 0.01 and 1.00
# without it, penalty 0.0: p = 1.00 and 1.00
# without it, penalty 1.0: p = 1.00 and 1.00
# ```
#
# One reasonable choice would have let us announce p = 0.01, and it rests on a single wild trial out
# of 943, probably an artefact. Principal components and variances are both sensitive to outliers.
# Look at the extreme curves, and fix your choices before you test.
#
# </details>

# %% [markdown]
# **Exercise 3.** Could this study have found a difference? Add true random slope functions to the
# ratings, with $\tau$ = 0.2 and 0.6, and count the rejections in 10 tries each. Compare $\tau$ with
# the population's coefficients, `coef[2:]`.
#
# <details><summary>Solution</summary>
#
# ```python
# rng = np.random.default_rng(seed)
# print("sizes of the population's coefficients:", np.abs(coef[2:]).round(1))
# for tau in [0.2, 0.6]:
#     rejections = 0
#     for _ in range(10):
#         changed = pain.assign(rating=y + z @ rng.normal(0, tau, z.shape[1]))
#         refit = fdalab.sofr_fpca(
#             formula, changed, components=components, penalty=penalty, variances="equal"
#         )
#         rejections += refit.test_random("bold", draws=200).pvalue < 0.05
#     print(f"tau {tau}: {rejections} of 10")
# ```
#
# ```text
# sizes of the population's coefficients: [0.2 0.3 1. ]
# tau 0.2: 4 of 10
# tau 0.6: 10 of 10
# ```
#
# Differences comparable with the population's own slope would have been found. Small ones would
# often be missed, so our p-value does not show that people are identical.
#
# </details>

# %% [markdown]
# ## Next
#
# That last exercise was a small power analysis. [Lesson 10](10_simulation_studies.ipynb) does one
# properly.
