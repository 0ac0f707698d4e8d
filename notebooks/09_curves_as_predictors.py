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
# Twenty people had warm or hot stimuli applied in a functional MRI (fMRI) scanner, and rated the
# pain after each trial. For each trial we have the rating, which is a number, and one brain
# region's signal over 44 seconds, which is a curve. The curve is now on the right of the
# regression. That is **scalar-on-function regression**. We follow Ma, Liu, Xiao and Lindquist
# (2018).
#
# In this lesson you will
#
# - find a wild curve before it distorts the analysis;
# - turn an integral into an ordinary regression, with principal components;
# - fit a random slope function for each person;
# - test whether a variance is zero, which needs a null distribution of its own.
#
# **Before you start.** You need the scores of [lesson 3](03_principal_components.ipynb), and REML
# from [lesson 4](04_mixed_models.ipynb). The [glossary](glossary.md) and the
# [table of notation](notation.md) cover the whole course.
#
# **Data.** The data are from a study of M. Lindquist and colleagues, posted by W. Ma. They hold one
# of its 21 regions. Without the files, the lesson says so and runs on a simulated stand-in. Remarks
# that begin "In the real data" then do not apply.

# %% tags=["parameters"]
components = 3
penalty = 0.0  # of the spline that smooths the covariance
planted = 0.5  # the sd of the differences between people that we add, to see them found
draws = 4000
seed = 1

# %%
import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

every_trial, source = real_or_simulated("fmri_pain")
s = np.arange(0.0, 46, 2)  # seconds
print(f"{len(every_trial)} trials of {every_trial['id'].nunique()} people")

# %% [markdown]
# ## First, look for wild curves
#
# Principal components and variances are both built from squares, so one wild curve can take them
# over. We measure how much each trial's signal varies over time, and set aside any trial that
# varies more than five times as much as the median one. The rule looks only at the signal, and
# never at the rating, so it cannot favour a result.

# %%
signals = every_trial.filter(regex="^bold_").to_numpy()
spread = signals.std(axis=1)
wild = spread > 5 * np.median(spread)
print(f"sd of a trial's signal: median {np.median(spread):.0f}; the largest are", end=" ")
print(*np.sort(spread)[::-1][:4].round().astype(int), sep=", ")
print(f"trials set aside: {wild.sum()}")

# %%
# Alt text: Left, the signal of the most variable trial over a sample of the others. Right, the
# spread of every trial, with the limit of five times the median.
TIME = "time (s)"
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(s, signals[::40].T, color="0.7", lw=0.6)[0].set_label("some of the trials")
left.plot(s, signals[spread.argmax()], color=COLOURS[1], label="the most variable")
left.set(xlabel=TIME, ylabel="signal")
right.plot(spread, ".", color="0.5", ms=3)
right.axhline(5 * np.median(spread), color="black", lw=0.7, ls=":", label="our limit")
right.set(xlabel="trial", ylabel="sd of the signal")
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# Any dot above the dotted line is set aside. In the real data, there are two. One of them is in a
# class of its own: it swings far beyond the other trials, and is probably an artefact. Exercise 9.2
# shows what they would have done to our test. In a paper, state the rule, and report the result
# both ways.
#
# Here are the trials that we keep.

# %%
pain = every_trial[~wild]
curves = pain.filter(regex="^bold_")
bold, y, hot = curves.to_numpy(), pain["rating"].to_numpy(), pain["hot"].to_numpy()
rows_of = list(pain.groupby("id").indices.values())  # each person's rows

# %%
# Alt text: Left, the mean signal of warm and of hot trials, which differ most at a peak between 20
# and 25 seconds. Right, histograms of the ratings, which are higher for hot trials.
figure, (left, right) = panels(2, size=(4.5, 2.6))
for k, (name, style) in enumerate({"warm": "--", "hot": "-"}.items()):
    left.plot(s, bold[hot == k].mean(axis=0), ls=style, label=name)
    right.hist(y[hot == k], 25, histtype="step", ls=style, lw=1.5)
left.set(xlabel=TIME, ylabel="mean signal")
right.set(xlabel="rating", ylabel="trials")
legend_below(figure)

# %% [markdown]
# Hot trials hurt more, of course, and their signal is higher at around 22 seconds. The question is
# whether the signal says anything *beyond* the temperature.
#
# ## From an integral to a regression
#
# Let $y_{ij}$ be the rating in trial $j$ of person $i$, and $x_{ij}(s)$ the signal at time $s$,
# less the mean curve. To begin with, ignore the people:
#
# $$
# \begin{aligned}
# y_{ij} = \alpha_0 &+ \alpha_1\,\text{hot}_{ij} \\
# &+ \int \beta(s)\,x_{ij}(s)\,ds + e_{ij}.
# \end{aligned}
# $$
#
# $\alpha_0$ and $\alpha_1$ are ordinary coefficients. The **slope function** $\beta(s)$ weights
# each moment of the signal: where it is positive, a higher signal goes with more pain.
#
# On the grid, the integral is a weighted sum of 23 values, so we could regress on all of them. But
# neighbouring values are correlated, and their coefficients trade off against each other. On a
# finer grid it would only get worse.
#
# Instead, write both curves in the first $K$ eigenfunctions $\phi_k$ of the signals. By the
# Karhunen-Loève expansion, $x_{ij} \approx \sum_k \xi_{ijk}\,\phi_k$, where $\xi_{ijk}$ are the
# trial's scores. Let $\beta = \sum_k c_k\,\phi_k$. The eigenfunctions are orthonormal, so all the
# cross terms of the integral vanish:
#
# $$
# \int \beta(s)\,x_{ij}(s)\,ds = \sum_{k=1}^K c_k\,\xi_{ijk}. \tag{1}
# $$
#
# That is an ordinary regression on the scores, called *functional principal component regression*.

# %%
found = fdalab.fpca(curves, components=components, penalty=penalty)
phi, scores = found.eigenfunctions.to_numpy(), found.scores.to_numpy()
print(f"{components} components hold {found.variance_share.sum():.0%} of the smooth variance")

x = np.column_stack([np.ones(len(y)), hot, scores])
on_scores = phi @ np.linalg.lstsq(x, y)[0][2:]

# For comparison, all 23 values, each times the step of 2 seconds. Each trial's values sum to zero,
# so one direction is left undetermined, and rcond drops it.
on_all = np.linalg.lstsq(np.column_stack([x[:, :2], 2 * bold]), y, rcond=1e-4)[0][2:]

# %%
# Alt text: Left, the leading eigenfunctions of the signal. Right, the slope function from all 23
# values zigzags, and the one from the scores is smooth.
SLOPE = "slope of the rating"
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(s, phi, label=[f"component {k + 1}" for k in range(components)])
left.set(title="Eigenfunctions", xlabel=TIME, ylabel="value")
right.plot(s, on_all, ".-", color="0.6", lw=0.8, label="on all 23 values")
right.plot(s, on_scores, color="black", lw=2, label="on the scores")
right.set(title="Slopes by least squares", xlabel=TIME, ylabel=SLOPE)
legend_below(figure)

# %% [markdown]
# The black slope is a weighted sum of the shapes on the left. With 3 coefficients in place of 23,
# it is much calmer than the grey one. But the components leave out part of the curves' variance,
# and we will have to ask what that part might hide.
#
# ## A slope function for each person
#
# Now bring the people back. Person $i$ gets a random intercept, with variance $\tau_0^2$, a random
# effect of heat, with variance $\tau_1^2$, and a **random slope function** $u_i(s)$, which is added
# to $\beta(s)$.
#
# Write $u_i = \sum_k c_{ik}\,\phi_k$ too. By (1), the random slope *function* becomes $K$ ordinary
# random slopes $c_{ik}$ on the scores. We give them all one variance, $\tau^2$. Then "everyone has
# the same slope function" is just $\tau^2 = 0$.
#
# Let $Z_i$ be the matrix of person $i$'s scores, with one row a trial, and $\text{hot}_i$ their
# column of zeros and ones. Their ratings have the covariance
#
# $$
# \begin{aligned}
# \sigma^2 V_i = \sigma^2 I &+ \tau_0^2\,\mathbf{1}\mathbf{1}^\top
# + \tau_1^2\,\text{hot}_i\,\text{hot}_i^\top \\
# &+ \tau^2 Z_i Z_i^\top.
# \end{aligned} \tag{2}
# $$


# %%
def blocks(sds, y):
    """Each person's X, y and V. `sds` are tau_0, tau_1 and 100 tau, each divided by sigma."""
    ratios = np.r_[sds[0], sds[1], np.full(components, sds[2] / 100)] ** 2  # one a column of x
    return [
        (x[rows], y[rows], np.eye(len(rows)) + x[rows] * ratios @ x[rows].T) for rows in rows_of
    ]


# %% [markdown]
# (The factor of 100 only gives the optimiser three numbers of similar size.) The REML criterion is
# lesson 4's, added up a person at a time.

# %%
free = len(y) - x.shape[1]  # N - p


def reml(people):
    """The REML criterion, the coefficients and sigma, from each person's X, y and V."""
    information, right, squares, log_det_v = 0, 0, 0, 0
    for own_x, own_y, v in people:
        inverse = np.linalg.inv(v)
        information += own_x.T @ inverse @ own_x
        right += own_x.T @ inverse @ own_y
        squares += own_y @ inverse @ own_y
        log_det_v += np.linalg.slogdet(v)[1]
    coef = np.linalg.solve(information, right)
    sigma2 = (squares - coef @ right) / free
    determinants = log_det_v + np.linalg.slogdet(information)[1]
    return determinants + free * (1 + np.log(2 * np.pi * sigma2)), coef, np.sqrt(sigma2)


# %% [markdown]
# We fit two sets of ratings. One is as observed. To the other we add true differences between
# people's slope functions, so that we can see what finding some would look like.

# %%
Z = np.zeros((len(y), len(rows_of) * components))  # every Z_i, each in columns of its own
for i, rows in enumerate(rows_of):
    Z[rows, i * components : (i + 1) * components] = scores[rows]

rng = np.random.default_rng(seed)
ratings = {"as observed": y, "with differences added": y + Z @ rng.normal(0, planted, Z.shape[1])}

full = {}
for name, rating in ratings.items():
    full[name] = minimize(
        lambda sds, y: reml(blocks(sds, y))[0], [0.5] * 3, args=(rating,), tol=1e-3
    )
    _, coef, sigma = reml(blocks(full[name].x, rating))
    print(f"{name}: heat adds {coef[1]:.0f}; tau is {abs(full[name].x[2]) / 100 * sigma:.2f}")

# %% [markdown]
# Each person's random slopes are predicted by the BLUP. In matrix form, lesson 4's shrinkage is
# $\gamma\,Z_i^\top V_i^{-1}r_i$, where $\gamma = \tau^2/\sigma^2$ and $r_i$ are the person's
# residuals. Multiplying by the eigenfunctions turns coefficients back into functions.


# %%
def slope_functions(name):
    """The population's slope function, and each person's as a column."""
    sds = full[name].x
    people = blocks(sds, ratings[name])
    coef, own = reml(people)[1], []
    for own_x, own_y, v in people:
        blup = (sds[2] / 100) ** 2 * own_x[:, 2:].T @ np.linalg.solve(v, own_y - own_x @ coef)
        own.append(phi @ (coef[2:] + blup))
    return phi @ coef[2:], np.transpose(own)


slope = slope_functions("as observed")[0]
print(f"the slope is lowest at {s[slope.argmin()]:.0f} s and highest at {s[slope.argmax()]:.0f} s")

# %% tags=["gallery"]
# Alt text: The population's slope function, low early and high near 20 seconds, with each person's.
# As observed, the people's curves lie on or near it. With differences added, they fan out around
# it.
figure, axes = panels(2, size=(4.5, 2.8))
for panel, name in zip(axes, ratings, strict=True):
    population, people = slope_functions(name)
    panel.plot(s, people, color=COLOURS[5], lw=0.7, label="people")
    panel.plot(s, population, color=COLOURS[1], lw=2, label="population")
    panel.axhline(0, color="black", lw=0.7, ls=":")
    panel.set(title=f"Ratings {name}", xlabel=TIME, ylabel=SLOPE)
axes[0].set_ylim(axes[1].get_ylim())
legend_below(figure)

# %% [markdown]
# The estimate says that, at the same temperature, a trial hurts more when the signal is low in the
# first seconds, and high at around 20 seconds. On the left, the people's own slope functions can
# hardly be told from the population's. In the real data, $\tau$ is estimated as zero, so they are
# shrunk all the way onto it. On the right, where people truly differ, they fan out.
#
# Read a slope function as a whole. Each trial's signal was centred, so raising it at one moment
# lowers it at the others, and only *contrasts* between moments can be learnt.
#
# ## Do people differ?
#
# Refit with $\tau^2 = 0$, and see how much the REML criterion rises. That rise is the statistic $T$
# of the **restricted likelihood ratio test**.

# %%
statistic = {}
for name, rating in ratings.items():
    start = full[name].x[:2]
    reduced = minimize(
        lambda sds, y: reml(blocks([*sds, 0], y))[0], start, args=(rating,), tol=1e-3
    )
    statistic[name] = max(0.0, round(reduced.fun - full[name].fun, 3))  # the optimiser's accuracy
    print(f"{name}: T = {statistic[name]:.1f}")

# %% [markdown]
# The usual reference for a likelihood ratio, $\chi^2$ with one degree of freedom, is wrong here. A
# variance cannot be negative, so zero is on the **boundary** of its range. When it is truly zero,
# its estimate is *exactly* zero about half of the time or more, and then so is $T$.
#
# Crainiceanu and Ruppert (2004) found the right distribution. Let $Z$ hold all the $Z_i$, each in
# its own columns, and remove from it what the fixed effects explain. Let $\omega_k$ be the
# eigenvalues of what is left times its transpose, and let $\epsilon_k$ be independent standard
# normal numbers, for $k = 1, \dots, N - p$. If $\tau^2 = 0$, then $T$ is distributed as
#
# $$
# \begin{aligned}
# \max_{\gamma \ge 0}\;\Big[ & (N - p)\log
# \frac{\sum_k \epsilon_k^2}{\sum_k \epsilon_k^2/(1 + \gamma\omega_k)} \\
# & - \sum_k \log(1 + \gamma\omega_k)\Big].
# \end{aligned} \tag{3}
# $$
#
# This is exact when $\tau^2$ is the model's *only* variance besides the error's. Ours has two more.
# Like the paper, we use (3) as if those random effects were known and had been subtracted, so our
# p-value is an **approximation**. It is a good one when each person has many trials, as here.
#
# <details><summary>Derivation: the null distribution of the likelihood ratio</summary>
#
# Suppose that the random slopes are the only random effects, so that $V = I + \gamma ZZ^\top$.
#
# **Step 1: go to the error contrasts.** As in lesson 4, REML is the likelihood of $Q^\top y$, where
# the $N - p$ orthonormal columns of $Q$ are at right angles to those of $X$. Its covariance is
#
# $$
# \sigma^2 Q^\top VQ = \sigma^2 (I + \gamma\,Q^\top ZZ^\top Q).
# $$
#
# **Step 2: make them independent.** Any such $Q$ will do, so rotate its columns until
# $Q^\top ZZ^\top Q$ is diagonal. Its diagonal then holds the eigenvalues $\omega_k$. The contrasts
# are now independent, and the one numbered $k$ has the variance $\sigma^2(1 + \gamma\omega_k)$.
#
# **Step 3: write their deviance.** It is a sum over $k$. Put in the best $\sigma^2$, as in
# lesson 4. Apart from a constant, what remains is
#
# $$
# \begin{aligned}
# D_\text{REML}(\gamma) = {} & (N - p)\log\sum_k \frac{(Q^\top y)_k^2}{1 + \gamma\omega_k} \\
# & + \sum_k \log(1 + \gamma\omega_k).
# \end{aligned}
# $$
#
# **Step 4: form the statistic.** $T$ is the largest value of
# $D_\text{REML}(0) - D_\text{REML}(\gamma)$ over $\gamma \ge 0$. That is (3), with $(Q^\top y)_k$
# in place of $\epsilon_k$.
#
# **Step 5: assume the null hypothesis.** If $\tau^2 = 0$, the contrasts all have the variance
# $\sigma^2$, so $(Q^\top y)_k = \sigma\epsilon_k$. The $\sigma^2$ cancels in the fraction, and we
# have (3). It contains no unknown parameter, so we can simulate it.
#
# **Step 6: make that quick.** Only as many $\omega_k$ as $Z$ has columns can differ from zero. The
# other $\epsilon_k^2$ appear only through their sum, which is one $\chi^2$ draw.
#
# </details>

# %%
left_over = Z - x @ np.linalg.lstsq(x, Z)[0]
omega = np.linalg.eigvalsh(left_over.T @ left_over).clip(0)  # all those that need not be zero
squares = rng.chisquare(1, (draws, len(omega)))  # epsilon squared; one row a draw
rest = rng.chisquare(free - len(omega), draws)  # the sum of the others

null = np.zeros(draws)  # the value at gamma = 0
for gamma in np.geomspace(1e-3, 1e2, 200) / omega.mean():
    stretch = 1 + gamma * omega
    fraction = (squares.sum(axis=1) + rest) / (squares @ (1 / stretch) + rest)
    null = np.maximum(null, free * np.log(fraction) - np.log(stretch).sum())

print(f"with no differences, T is zero in {np.mean(null == 0):.0%} of the draws")
print(f"and its 95% point is {np.quantile(null, 0.95):.1f}, where that of chi-square is 3.8")
pvalues = {name: (1 + np.sum(null >= value)) / (1 + draws) for name, value in statistic.items()}
for name, pvalue in pvalues.items():
    print(f"{name}: p = {pvalue:.4f}")

# %%
# Alt text: The chance of a statistic at least as large, under three references. The simulated curve
# starts below one half and runs just under the even mixture. The chi-square curve is more than
# twice as high.
values = np.linspace(0.001, 6, 200)
figure, (panel,) = panels(1, size=(6.5, 2.8))
panel.plot(values, (null[:, None] >= values).mean(axis=0), label="simulated from (3)")
panel.plot(values, chdtrc(1, values) / 2, "--", label="half zero, half χ²")
panel.plot(values, chdtrc(1, values), ":", label="χ²")
panel.set(xlabel="restricted likelihood ratio T", ylabel="p-value")
legend_below(figure)

# %% [markdown]
# The figure turns a statistic into a p-value, by each reference. Using $\chi^2$ would more than
# double a p-value, and so would miss real differences. The usual shortcut, an even mixture of zero
# and $\chi^2$, comes close.
#
# The test finds the differences that we added. In the ratings as observed, it finds no evidence
# that people differ in their slope functions. That does not show that they are alike, and exercise
# 9.3 asks what could have been missed.
#
# ## The library gives the same numbers
#
# When the response is a number, a curve in the formula acts through an integral. `||` makes the
# random effects independent of each other, as in (2). The library's default test, like the
# literature, goes by the name "exact", but it makes the same approximation as ours.

# %%
formula = "rating ~ hot + bold + (1 + hot + bold || id)"
options = {"components": components, "penalty": penalty, "variances": "equal"}

fits = {}
for name, rating in ratings.items():
    fits[name] = fdalab.sofr_fpca(formula, pain.assign(rating=rating), **options)
    test = fits[name].test_random("bold", seed=seed)
    assert np.isclose(fits[name].deviance, full[name].fun, rtol=0, atol=0.01)
    assert np.allclose(fits[name].coef["bold"], slope_functions(name)[0], atol=0.002)
    assert np.isclose(test.statistic, statistic[name], atol=0.01)
    assert abs(test.pvalue - pvalues[name]) < 3 / np.sqrt(draws)
    print(f"{name}: REML criterion {fits[name].deviance:.1f}, T = {test.statistic:.1f}")

# %%
# Alt text: The population's slope function with pointwise and simultaneous bands, which are wide
# beside the estimate's dip and peak.
figure = fits["as observed"].plot(xlabel=TIME)

# %% [markdown]
# The robust confidence bands leave out one person at a time, as in lesson 5. They are wide, because
# they also allow for the components that we dropped, which could change the slope at any one moment
# a good deal. In the real data, the simultaneous (joint) band clears zero around the peak, but
# only just at the early dip. `inference="published"` gives the paper's much narrower bands, which
# take our three components to be all that there is. The last section shows why that is a risk.
#
# ## A rotation that changes nothing
#
# This section explains a step of the paper, and you can skip it. Common mixed-model software cannot
# tie several random slopes to one variance, so the paper's section 4.1 uses a trick.
#
# Let $E_i$ be the matrix of eigenvectors of $Z_i Z_i^\top$. Multiply the person's ratings, *and
# every column of their design matrix*, by $E_i^\top$. Such a rotation leaves white noise white, and
# turns $Z_i Z_i^\top$ in (2) into the diagonal matrix of its eigenvalues. So the tied slopes become
# a *single* random slope, on the square roots of those eigenvalues, drawn afresh for each row. Any
# software can fit that. And a rotation preserves lengths and volumes, so the likelihood is the
# same.


# %%
def rotated_blocks(sds, y):
    people = []
    for rows in rows_of:
        eigenvalues, vectors = np.linalg.eigh(scores[rows] @ scores[rows].T)
        turned = vectors.T @ x[rows]
        v = np.diag(1 + (sds[2] / 100) ** 2 * eigenvalues)  # the error and the tied slopes
        v += turned[:, :2] * np.square(sds[:2]) @ turned[:, :2].T  # the intercept and heat
        people.append((turned, vectors.T @ y[rows], v))
    return people


for sds in [[0.5, 0.5, 0.5], [1.0, 0.2, 3.0]]:
    before, after = reml(blocks(sds, y)), reml(rotated_blocks(sds, y))
    assert np.isclose(before[0], after[0], rtol=1e-10) and np.allclose(before[1], after[1])
    print(f"REML criterion: direct {before[0]:.2f}, rotated {after[0]:.2f}")

# %% [markdown]
# The two agree, whatever the variances. Only $K$ of each person's eigenvalues differ from zero, so
# all that their trials say about $\tau^2$ has been gathered into $K$ rows. fdalab can tie
# variances, so a single fit needs no rotation.
#
# ## How it fails: the slope that the components miss
#
# The components were chosen to explain the *curves*, without a glance at the response. Nothing
# makes the response depend on the directions in which the curves vary most. In this simulation it
# depends on a narrow window, which the leading components are too broad to draw.
#
# We fit it three ways. The first has the paper's band, which trusts the components. The second has
# the default robust band, which allows for those that were dropped. The third is `sofr_spline`, the
# method of Liu, Wang and Cao (2017). It writes the slope in many splines with a penalty, as in
# [lesson 2](02_smoothing.ipynb), and lets the response choose how much detail to keep.

# %%
rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 60)
order, subject = np.arange(15), np.repeat(np.arange(30), 15)
shapes = np.cos(np.pi * np.outer(order, grid)) / (1 + order[:, None]) ** 1.2  # ever smaller
predictor = rng.normal(size=(len(subject), 15)) @ shapes
truth = 10 * np.exp(-(((grid - 0.6) / 0.06) ** 2) / 2)
response = np.trapezoid(predictor * truth, grid) + rng.normal(size=30)[subject]
made = {"id": subject, "x": predictor, "y": rng.normal(response, 0.3)}

# %% tags=["nbval-check-output"]
model = "y ~ x + (1 | id)"
bands = {
    "sofr_fpca, published": fdalab.sofr_fpca(model, made, grid=grid, inference="published").bands(),
    "sofr_fpca, robust": fdalab.sofr_fpca(model, made, grid=grid).bands(),
    "sofr_spline, robust": fdalab.sofr_spline(model, made, grid=grid).bands(),
}
for name, band in bands.items():
    covered = np.mean((band["joint_lower"] <= truth) & (truth <= band["joint_upper"]))
    print(f"{name}: the joint band holds the truth at {covered:.0%} of the points")

# %%
# Alt text: Three estimates of a slope with one narrow peak. Both by principal components are too
# low and too broad; the published band is tight and misses the peak, and the robust band is wide
# enough to hold it. The spline follows the peak.
figure, axes = panels(3)
for panel, (name, band) in zip(axes, bands.items(), strict=True):
    limits = band["joint_lower"], band["joint_upper"]
    panel.fill_between(grid, *limits, color="0.8", label="joint band")
    panel.plot(grid, band["estimate"], label="estimate")
    panel.plot(grid, truth, "k--", lw=1, label="truth")
    panel.set(title=name, xlabel="position s", ylabel="slope", ylim=(-6, 15))
legend_below(figure)

# %% [markdown]
# With the default, enough components for 95% of the variance, the estimate is wrong. On the left
# its band is *tight* as well: it is honest only about the part of the slope that the components can
# draw. The robust band, in the middle, cannot mend the estimate, but it gives warning. The spline
# finds the peak.
#
# So vary the number of components, and compare with the spline. No method can recover a direction
# in which the curves do not vary at all.
#
# ## Summary
#
# - Look for wild curves first, by a rule that ignores the response.
# - Scalar-on-function regression becomes ordinary regression on a few scores, and random slope
#   functions become random slopes.
# - A variance of zero is on the boundary, so its likelihood ratio is not $\chi^2$. Simulate its
#   null distribution.
# - The leading components may miss the directions that matter for the response.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 9.1.** Does our slope depend on the components? Fit
# `rating ~ hot + bold + (1 + hot || id)` to `pain` with 2, 4 and 8 components, and with
# `sofr_spline`. From `coef["bold"]` of each, compute the mean slope from 16 to 24 seconds, less
# that from 2 to 6.
#
# <details><summary>Solution</summary>
#
# ```python
# model = "rating ~ hot + bold + (1 + hot || id)"
# others = {k: fdalab.sofr_fpca(model, pain, components=k, penalty=penalty) for k in [2, 4, 8]}
# others["spline"] = fdalab.sofr_spline(model, pain)
# for name, other in others.items():
#     curve = other.coef["bold"]
#     print(f"{name}: 16-24 s less 2-6 s is {curve.loc[16:24].mean() - curve.loc[2:6].mean():.2f}")
# ```
#
# ```text
# 2: 16-24 s less 2-6 s is 0.34
# 4: 16-24 s less 2-6 s is 0.42
# 8: 16-24 s less 2-6 s is 0.39
# spline: 16-24 s less 2-6 s is 0.35
# ```
#
# It is there every time, and of similar size. We compare a contrast because centred curves say next
# to nothing about a slope's overall level.
#
# </details>

# %% [markdown]
# **Exercise 9.2.** What would the wild trials have done? Run `test_random("bold")` on `every_trial`
# and on `pain`, each with 3 and 5 components, and with penalties of 0 and 1. Keep `formula` and
# `variances="equal"`.
#
# <details><summary>Solution</summary>
#
# ```python
# for name, data in {"every trial": every_trial, "without the wild": pain}.items():
#     for weight in [0.0, 1.0]:
#         results = []
#         for k in [3, 5]:
#             choices = {"components": k, "penalty": weight, "variances": "equal"}
#             other = fdalab.sofr_fpca(formula, data, **choices)
#             results.append(f"{other.test_random('bold', draws=2000).pvalue:.2f}")
#         print(f"{name}, penalty {weight}: p =", " and ".join(results))
# ```
#
# ```text
# every trial, penalty 0.0: p = 0.28 and 0.42
# every trial, penalty 1.0: p = 0.01 and 1.00
# without the wild, penalty 0.0: p = 1.00 and 1.00
# without the wild, penalty 1.0: p = 1.00 and 1.00
# ```
#
# With them, the p-value swings with our choices, and one reasonable choice would have let us
# announce that people differ. Without them, every choice gives the same answer. Look at the extreme
# curves, and fix your choices before you test.
#
# </details>

# %% [markdown]
# **Exercise 9.3.** What could this study have missed? Add random slope functions to the ratings, as
# we did with `Z`, but with $\tau$ = 0.1, 0.4 and 0.8. Count the rejections at 5% in 10 tries each.
# Compare $\tau$ with the population's own coefficients,
# `reml(blocks(full["as observed"].x, y))[1][2:]`.
#
# <details><summary>Solution</summary>
#
# ```python
# rng, coef = np.random.default_rng(seed), reml(blocks(full["as observed"].x, y))[1]
# print("sizes of the population's coefficients:", np.abs(coef[2:]).round(1))
# for tau in [0.1, 0.4, 0.8]:
#     rejections = 0
#     for _ in range(10):
#         changed = pain.assign(rating=y + Z @ rng.normal(0, tau, Z.shape[1]))
#         refit = fdalab.sofr_fpca(formula, changed, **options)
#         rejections += refit.test_random("bold", draws=200).pvalue < 0.05
#     print(f"tau {tau}: {rejections} of 10")
# ```
#
# ```text
# sizes of the population's coefficients: [0.2 0.9 0.4]
# tau 0.1: 0 of 10
# tau 0.4: 6 of 10
# tau 0.8: 10 of 10
# ```
#
# Differences as large as the population's own slope would have been found. Smaller ones would often
# be missed, so our p-value does not show that people are identical.
#
# </details>

# %% [markdown]
# **Exercise 9.4 (derivation).** Differentiate the expression in the brackets of (3) at
# $\gamma = 0$. Show that it slopes down, so that zero is a local maximum, just when a weighted mean
# of the $\omega_k$ is below their plain mean. Use `squares`, `rest` and `omega` to find how often
# that happens, and compare with the share of zeros in `null`.
#
# <details><summary>Solution</summary>
#
# **Step 1.** At $\gamma = 0$, the derivative of $1/(1 + \gamma\omega_k)$ is $-\omega_k$, and that
# of $\log(1 + \gamma\omega_k)$ is $\omega_k$. So the slope is
#
# $$
# (N - p)\,\frac{\sum_k \epsilon_k^2\,\omega_k}{\sum_k \epsilon_k^2} - \sum_k \omega_k.
# $$
#
# **Step 2.** Divide by $N - p$. The slope is negative when the mean of the $\omega_k$, weighted by
# $\epsilon_k^2$, is below their plain mean.
#
# **Step 3.** The weighted mean equals the plain one on average. But it is skewed to the right, as
# squares are, so it is below its average more than half of the time.
#
# ```python
# weighted = squares @ omega / (squares.sum(axis=1) + rest)
# print(f"the slope is negative in {np.mean(weighted < omega.sum() / free):.0%} of the draws")
# print(f"T is zero in {np.mean(null == 0):.0%}")
# ```
#
# ```text
# the slope is negative in 54% of the draws
# T is zero in 54%
# ```
#
# The two agree closely. They need not be equal, because the expression can dip and then rise to a
# higher peak.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Ma, W., Liu, B., Xiao, L. and Lindquist, M. A. (2018). A functional mixed effect model for
#   scalar on function regression with application to a fMRI pain study. Draft. This lesson's model
#   and test.
# - Liu, B., Wang, L. and Cao, J. (2017). Estimating functional linear mixed-effects regression
#   models. *Computational Statistics and Data Analysis*. doi:10.1016/j.csda.2016.09.009. The same
#   model, with penalised splines.
# - Reiss, P. T., Goldsmith, J., Shang, H. L. and Ogden, R. T. (2017). Methods for
#   scalar-on-function regression. *International Statistical Review* 85, 228-249. A survey.
# - Crainiceanu, C. M. and Ruppert, D. (2004). Likelihood ratio tests in linear mixed models with
#   one variance component. *Journal of the Royal Statistical Society, Series B* 66, 165-185.
#   Equation (3).
# - Greven, S., Crainiceanu, C. M., Küchenhoff, H. and Peters, A. (2008). Restricted likelihood
#   ratio testing for zero variance components in linear mixed models. *Journal of Computational and
#   Graphical Statistics* 17, 870-891. The approximation for several variances.
#
# ## Next
#
# Exercise 9.3 was a small power analysis. [Lesson 10](10_simulation_studies.ipynb) does one
# properly.
