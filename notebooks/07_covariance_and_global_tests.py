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
# # 7. Covariance surfaces and global tests
#
# **Does white matter differ between boys and girls, and how much of a scan is the child?**
#
# We have 416 scans of 253 children, from infants to young adults. Each gives fractional anisotropy
# (FA) at 45 unevenly spaced points along the corpus callosum. The **functional mixed-effects
# model** (FMEM) of Zhu, Chen, Luo, Yuan and Wang (2019) splits scan $j$ of child $i$ into four
# parts:
#
# $$
# y_{ij}(s) = x_{ij}^\top\beta(s) + u_i(s) + g_{ij}(s) + e_{ij}(s).
# $$
#
# The first is the mean curve for the scan's covariates. Then $u_i$ is the **child's** own smooth
# curve, which all their scans share. $g_{ij}$ is a smooth curve that belongs to this one **visit**.
# And $e_{ij}$ is white **noise**, independent from point to point. The three random parts are
# independent of each other.
#
# In this lesson you will
#
# - separate those three sources of variation, using nothing but products of residuals;
# - use them to weight the fit;
# - test a whole function with one statistic, by the wild bootstrap;
# - see which effects that statistic misses.
#
# **Before you start.** You need [kernels](02_smoothing.ipynb),
# [covariance surfaces](03_principal_components.ipynb), and GLS as a
# [sum over subjects](05_fui_and_bands.ipynb). The [glossary](glossary.md) and the
# [table of notation](notation.md) cover the whole course.
#
# **Data.** The data are from the National Database for Autism Research (NDAR). The file does not
# label its covariates; that they are sex and age is inferred from the papers. Without the files,
# the lesson says so and runs on a simulated stand-in. Remarks that begin "In the real data" then do
# not apply.

# %% tags=["parameters"]
bandwidth = 3.0  # in units of arc length; the tract is about 49 long
draws = 4000
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

ndar, source = real_or_simulated("ndar")
curves = ndar.filter(regex="^fa_")
s, y = np.array([float(name.removeprefix("fa_")) for name in curves]), curves.to_numpy()
child = pd.factorize(ndar["id"])[0]
visits = np.bincount(child)
n, M = len(visits), len(s)
print(f"{len(y)} scans of {n} children, of whom {np.sum(visits > 1)} have several")

# %% [markdown]
# ## Step I: the mean, ignoring the children
#
# Ignoring correlation spoils standard errors, but it does not bias an estimate. So we begin with
# least squares at each position and lesson 2's local linear smoother, just to get residuals. Growth
# is fast at first and then slow, so age enters through its logarithm and the square of that.

# %%
log_age = np.log(ndar["age"].to_numpy())
x = np.column_stack([np.ones(len(y)), ndar["sex"] == "female", log_age, log_age**2])
SEX = 1  # the column of x that we will test

kernel = np.maximum(1 - ((s - s[:, None]) / bandwidth) ** 2, 0)  # one row a target position
smoother = np.empty((M, M))
for target, weights in enumerate(kernel):
    line = np.column_stack([np.ones(M), s - s[target]])
    smoother[target] = np.linalg.solve(line.T * weights @ line, line.T * weights)[0]

initial = np.linalg.lstsq(x, y)[0] @ smoother.T  # one row a term
residuals = y - x @ initial

# %%
# Alt text: Left, the mean FA of boys along the tract at three ages, rising with age. Right, the
# residual curves of three children with three scans each: slow swings with a fine jitter on top.
ARC = "arc length along the tract"
figure, (left, right) = panels(2, size=(4.5, 2.8))
for age, style in {0.5: ":", 2: "--", 10: "-"}.items():
    mean = [1, 0, np.log(age), np.log(age) ** 2] @ initial
    left.plot(s, mean, style, color="black", label=f"age {age}")
left.set(title="Mean curves of boys", xlabel=ARC, ylabel="FA")
for k, i in enumerate(np.flatnonzero(visits == 3)[:3]):
    drawn = right.plot(s, residuals[child == i].T, color=COLOURS[k], lw=0.8)
    drawn[0].set_label(f"child {'ABC'[k]}")
right.set(title="Residuals of three children", xlabel=ARC, ylabel="FA less the mean")
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# On the left, FA rises with age. On the right you can see the three random parts. Curves of one
# colour share some of their shape, which is the child. They differ from each other by slow swings,
# which are the visits. And each has a fine jitter, which is the noise.
#
# ## Step II: two surfaces, from products
#
# Let $C_u(s, s')$ be the covariance surface of the child's part, $C_g(s, s')$ that of the visit's
# part, and $\sigma^2(s)$ the variance of the noise. Multiply a residual at $s$ by a residual at
# $s'$. Independent parts have a mean product of zero, so only what the two residuals have *in
# common* remains:
#
# | The two residuals are from | They share | Their mean product is |
# |---|---|---|
# | different scans of one child | the child | $C_u(s, s')$ |
# | one scan, with $s \ne s'$ | the child and the visit | $C_u(s, s') + C_g(s, s')$ |
# | one scan, with $s = s'$ | everything | $C_u(s, s) + C_g(s, s) + \sigma^2(s)$ |
#
# So average the first kind, and subtract it from the others. Matching averages to what they should
# be is the *method of moments*. It needs no likelihood.

# %%
total, pairs = np.zeros((M, M)), 0
for i in range(n):
    own = residuals[child == i]
    for j in range(len(own)):
        for other in range(len(own)):
            if other != j:
                total += np.outer(own[j], own[other])
                pairs += 1

raw_child = total / pairs
raw_visit = residuals.T @ residuals / len(y) - raw_child  # with the noise on its diagonal

# %% [markdown]
# Next we smooth each surface with a kernel average in both directions. For the visit's surface we
# leave the diagonal out of the average, because the noise is there and nowhere else.

# %%
average = kernel / kernel.sum(axis=1, keepdims=True)
child_surface = average @ raw_child @ average.T

off_diagonal = 1 - np.eye(M)
visit_surface = average @ (raw_visit * off_diagonal) @ average.T
visit_surface /= average @ off_diagonal @ average.T  # so that the weights again add up to one

# %% tags=["gallery"]
# Alt text: Four covariance surfaces as images: the child's and the visit's, raw and smoothed. Only
# the raw surface of the visit has a sharp bright line on its diagonal.
surfaces = {
    "Child, raw": raw_child,
    "Visit and noise, raw": raw_visit,
    "Child, smoothed": child_surface,
    "Visit, smoothed": visit_surface,
}
figure, axes = panels(4, size=(2.7, 2.3))
for panel, (title, surface) in zip(axes, surfaces.items(), strict=True):
    image = panel.pcolormesh(s, s, surface, vmin=0, vmax=max(raw_child.max(), raw_visit.max()))
    panel.set(title=title, xlabel="arc length s", ylabel="arc length s'")
figure.colorbar(image, label="covariance of FA")
plt.show()

# %% [markdown]
# Both smooth parts are largest near the diagonal, and fade as the two positions move apart. Only
# the second panel has a sharp ridge on the diagonal itself. Its height above the smooth surface
# estimates the variance of the noise, so we can now split the variance three ways.

# %%
child_variance, visit_variance = child_surface.diagonal(), visit_surface.diagonal()
noise_variance = np.maximum(raw_visit.diagonal() - visit_variance, 0)
parts = {"child": child_variance, "visit": visit_variance, "noise": noise_variance}
whole = sum(part.mean() for part in parts.values())
print(", ".join(f"{name} {part.mean() / whole:.0%}" for name, part in parts.items()))

# %%
# Alt text: The variance of FA along the tract, stacked in three layers for the child, the visit and
# the noise. The child's layer is the thickest on average.
figure, (panel,) = panels(1, size=(7, 2.8))
panel.stackplot(s, parts.values(), labels=parts, colors=[COLOURS[0], COLOURS[4], "0.75"])
panel.set(xlabel=ARC, ylabel="variance of FA")
legend_below(figure)

# %% [markdown]
# The bottom layer's share of the height is the **intraclass correlation** at each position. About
# half of the variation around the mean belongs to the child, and would be there again at the next
# scan. Without repeated scans we could not have known that.
#
# ## Step III: the mean again, with weights
#
# Now we know how much a child's scans repeat each other, so we can do generalised least squares
# (GLS). At position $s$, the two smooth parts give child $i$'s scans the covariance matrix
#
# $$
# \Sigma_i(s) = C_u(s, s)\,\mathbf{1}\mathbf{1}^\top + C_g(s, s)\,I.
# $$
#
# As in lesson 5, each child adds $A_i(s) = X_i^\top\Sigma_i^{-1}X_i$ and
# $a_i(s) = X_i^\top\Sigma_i^{-1}y_i(s)$ to the two sides of the normal equations. Write $A(s)$ and
# $a(s)$ for their sums over the children.

# %%
weighted = []  # for each child, X' times the inverse of Sigma, at every position
for i in range(n):
    sigma = child_variance[:, None, None] + visit_variance[:, None, None] * np.eye(visits[i])
    weighted.append(x[child == i].T @ np.linalg.inv(sigma))

A = sum(weighted[i] @ x[child == i] for i in range(n))  # (position, term, term)


def right_sides(values):
    """Each child's a, as (position, term, child), for the curves `values`."""
    own = [weighted[i] @ values[child == i].T[:, :, None] for i in range(n)]
    return np.concatenate(own, axis=2)


# %% [markdown]
# Lesson 5 solved these at each position, and smoothed afterwards. FMEM does both at once. Near a
# target position $s$, it takes each coefficient to be a straight line, with a *level* at $s$ and a
# *slope*. Grid point $m$ lies at the offset $o_m = s_m - s$, and has the kernel weight $W(o_m)$.
# Pooling the points gives
#
# $$
# \begin{aligned}
# &\sum_m W(o_m) \begin{pmatrix} A(s_m) & o_m A(s_m) \\ o_m A(s_m) & o_m^2 A(s_m) \end{pmatrix}
# \begin{pmatrix} \text{level} \\ \text{slope} \end{pmatrix} \\
# &\quad = \sum_m W(o_m) \begin{pmatrix} a(s_m) \\ o_m\,a(s_m) \end{pmatrix},
# \end{aligned} \tag{1}
# $$
#
# and the level is the estimate $\hat\beta(s)$.
#
# <details><summary>Derivation: the local normal equations</summary>
#
# **Step 1: the local model.** At grid point $m$, we take $\beta(s_m)$ to be
# $\text{level} + o_m\,\text{slope}$. So child $i$'s design matrix there is $X_i$ with $o_m X_i$
# beside it.
#
# **Step 2: one point's normal equations.** Put that wider matrix in place of $X_i$ in $A_i$ and
# $a_i$. The number $o_m$ comes out of each product, which leaves the blocks in (1).
#
# **Step 3: pool.** We minimise the sum of the points' GLS criteria, each times its kernel weight.
# The derivative of a sum is the sum of the derivatives, so their normal equations add up with the
# same weights.
#
# </details>
#
# The level is linear in $a$. So if we solve with each child's $a_i$ in turn, we get each child's
# part of the estimate, and the parts add up to the whole. The test will need them.


# %%
def refine(a, terms):
    """Solve (1) for each last index of `a`. The result is (term, position, that index)."""
    levels = []
    for target in range(M):
        left, right = 0, 0
        for m in np.flatnonzero(kernel[target]):
            line = np.array([[1.0], [s[m] - s[target]]])  # np.kron makes the blocks of (1) from it
            left += kernel[target, m] * np.kron(line @ line.T, A[m][np.ix_(terms, terms)])
            right += kernel[target, m] * np.kron(line, a[m, terms])
        levels.append(np.linalg.solve(left, right)[: len(terms)])
    return np.stack(levels, axis=1)


EVERY_TERM = [0, 1, 2, 3]
refined = refine(right_sides(y), EVERY_TERM).sum(axis=2)

# %%
# Alt text: The effects of sex and of log age along the tract, from step I and from step III. In
# each panel the two estimates have a similar shape, with small shifts between them.
figure, axes = panels(2, size=(4.5, 2.8))
for panel, k, name in zip(axes, [1, 2], ["girls less boys", "log age"], strict=True):
    panel.plot(s, initial[k], "--", label="step I")
    panel.plot(s, refined[k], label="step III")
    panel.set(title=name, xlabel=ARC, ylabel="effect on FA")
legend_below(figure)

# %% [markdown]
# The weights move the estimates a little, and leave their shapes alone. Both steps estimate the
# same functions, but step III does not count a child's repeated scans as new children. The
# difference between the sexes is small. Is it more than chance?
#
# ## A global test
#
# A **global test** asks whether a function is zero *everywhere*. Lesson 5 took the largest t
# statistic along the curve. FMEM adds up the evidence instead:
#
# $$
# T = \int \frac{\hat\beta_\text{sex}(s)^2}{\operatorname{var}\hat\beta_\text{sex}(s)}\,ds.
# $$
#
# The variance is that of GLS at $s$, from the inverse of $A(s)$. It only sets the weights, so it
# need not be exact.

# %%
variance = np.linalg.inv(A)[:, SEX, SEX]


def integrated(effect):
    """T, of one curve or of each row."""
    return np.trapezoid(effect**2 / variance, s)


observed = integrated(refined[SEX])

# %% [markdown]
# How large would $T$ be by chance? The **wild bootstrap** makes data in which the null hypothesis
# is true:
#
# 1. Fit the model without sex.
# 2. Multiply all of child $i$'s residuals by one random number, $w_i \sim \mathcal{N}(0, 1)$. That
#    keeps every correlation within the child.
# 3. Add them back to the fit without sex, and estimate the effect of sex again.
#
# The estimate is linear in the data, so child $i$'s part of it is just multiplied by $w_i$.
# Thousands of refits are then one matrix product, as in lesson 5.

# %%
WITHOUT_SEX = [0, 2, 3]
null_mean = x[:, WITHOUT_SEX] @ refine(right_sides(y), WITHOUT_SEX).sum(axis=2)
from_mean = refine(right_sides(null_mean), EVERY_TERM)[SEX].sum(axis=1)  # nearly zero
from_children = refine(right_sides(y - null_mean), EVERY_TERM)[SEX]  # (position, child)

multipliers = np.random.default_rng(seed).normal(size=(draws, n))
null_effects = from_mean + multipliers @ from_children.T  # one row a draw
null = integrated(null_effects)
pvalue = (1 + np.sum(null >= observed)) / (1 + draws)
print(f"T = {observed:.1f}, p = {pvalue:.2f}")

# %%
# Alt text: Left, the estimated effect of sex among 30 curves drawn with no effect. Right, the
# histogram of the statistic under no effect, with the observed value inside its bulk.
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(s, null_effects[:30].T, color="0.75", lw=0.6)[0].set_label("if sex had no effect")
left.plot(s, refined[SEX], color=COLOURS[1], lw=2, label="observed")
left.set(xlabel=ARC, ylabel="girls less boys (FA)")
right.hist(null, 60, color="0.75")
right.axvline(observed, color=COLOURS[1], lw=2)
right.set(xlabel="T", ylabel="draws")
legend_below(figure)

# %% [markdown]
# The observed curve would not stand out among the grey ones. The p-value is the share of the
# histogram to the right of the line, and it gives no evidence that boys and girls differ.
# In the real data, the paper finds p = 0.215 with its own bandwidths.
#
# ## The library gives the same numbers
#
# Given our bandwidth, `fmem` reproduces every step. Its `bootstrap="whole"` is our test, and the
# p-values differ only through the random draws. (The paper's own is `"split"`. It keeps only the
# smooth part of a child's residuals together, and takes the rest for white noise.)

# %%
formula = "fa ~ sex + log(age) + I(log(age)**2) + (1 | id)"
widths = dict.fromkeys(["initial", "subject", "visit", "refined"], bandwidth)
same = fdalab.fmem(formula, ndar, bandwidths=widths, draws=draws, seed=seed)
test = same.test("sex", bootstrap="whole")

assert np.allclose(same.initial_coef.T, initial)
assert np.allclose(same.covariance("subject"), child_surface)
assert np.allclose(same.covariance("visit"), visit_surface)
assert np.allclose(same.coef.T, refined)
assert np.isclose(test.statistic, observed)
assert abs(test.pvalue - pvalue) < 3 / np.sqrt(draws)
print(f"T = {test.statistic:.1f}, p = {test.pvalue:.2f}")

# %% [markdown]
# Left to itself, it chooses each bandwidth by cross-validation, and gives the robust confidence
# bands and tests of lesson 5. Those offer both statistics. It also takes each surface apart into
# eigenfunctions, as we did in lesson 3.

# %%
fit = fdalab.fmem(formula, ndar, seed=seed)
for statistic in ["max", "integrated"]:
    print(f"sex, {statistic}: p = {fit.test('sex', statistic=statistic).pvalue:.2f}")
growth = fit.compare("age", at={"age": [1, 10]})  # a contrast of both terms of age
print(f"age 10 against age 1: p = {growth.test().pvalue:.3f}")

band = fit.contrast("sex[female]").bands()
lowest, highest = band["joint_lower"].min(), band["joint_upper"].max()
print(f"the joint band for sex lies between {lowest:.2f} and {highest:.2f}")

# %%
# Alt text: Left, the effect of sex, whose simultaneous band includes zero throughout. Middle and
# right, the first two eigenfunctions of the child's part and of the visit's part.
figure, axes = panels(3)
fit.plot("sex", axes=axes[:1], xlabel=ARC)
axes[0].margins(y=0.45)  # room for the legend
for panel, part in zip(axes[1:], ["subject", "visit"], strict=True):
    found = fit.components(part, 2)
    for k, style in zip(found.functions, ["-", "--"], strict=True):
        panel.plot(s, found.functions[k].to_numpy(), style, label=f"{k}: {found.shares[k]:.0%}")
    panel.set(title=f"The {part} part", xlabel=ARC, ylabel="eigenfunction")
    panel.margins(y=0.25)
    panel.legend(fontsize="small", frameon=False, loc="lower center", ncols=2)
plt.show()

# %% [markdown]
# Age matters, and sex does not show. The simultaneous (joint) band says what "does not show" is
# worth: a difference outside it is ruled out, and one inside it is not. The eigenfunctions say that
# children differ mainly in their level of FA over most of the tract, and next in the balance
# between its two halves.
#
# Why test age by a contrast? The two coefficients of age trade off against each other, so each
# alone is poorly known. In the real data, one baby of two weeks also lies so far out on the scale
# of log age that it has great **leverage**. A robust test of the coefficients themselves then loses
# much of its power, and the fit's summary warns that few subjects inform them. A comparison of two
# ages that are well inside the data has neither trouble.
#
# ## How it fails: a narrow effect drowns in an integral
#
# $T$ adds up the whole tract, so a difference in one small stretch is mixed with the noise from all
# the rest. We can measure the loss. Our null curves show what the estimate looks like with no
# effect. Add a true effect to them, smoothed as an estimate would be, and count how often each
# statistic detects it. That share is the test's **power**.


# %%
def largest_t(effect):
    return np.abs(effect / null_effects.std(axis=0)).max(axis=-1)


shapes = {"Broad": np.ones(M), "Narrow": np.exp(-(((s - 25) / 2) ** 2) / 2)}
statistics = {"integral T": integrated, "largest t": largest_t}
heights, power = np.linspace(0, 0.05, 11), {}
for kind, shape in shapes.items():
    for name, measure in statistics.items():
        limit = np.quantile(measure(null_effects), 0.95)
        shifted = [null_effects + height * smoother @ shape for height in heights]
        power[kind, name] = [np.mean(measure(effects) > limit) for effects in shifted]

pd.DataFrame(power, pd.Index(heights, name="height")).iloc[[0, 2, 4, 6]].round(2)

# %%
# Alt text: Power against the height of the effect, for two statistics. For a broad effect the two
# curves nearly coincide. For a narrow effect the integral lags far behind the largest t.
figure, axes = panels(2, size=(4.5, 2.8))
for panel, kind in zip(axes, shapes, strict=True):
    for name, style in zip(statistics, ["o-", "s--"], strict=True):
        panel.plot(heights, power[kind, name], style, ms=4, label=name)
    panel.set(title=f"{kind} effect", xlabel="height of the effect (FA)", ylabel="power")
legend_below(figure)

# %% [markdown]
# For the narrow effect, the integral has far less power than the largest t. You might expect it to
# win in return on the broad effect, but here the two nearly tie. Adding up pays when the errors at
# different positions are nearly independent, and these are strongly correlated.
#
# So a large p-value from a global test does not rule out a local effect. Look at the joint band
# too, and choose your test before you see either.
#
# ## Summary
#
# - Products of residuals from different scans of one subject estimate the subject's covariance
#   surface. Those from the same scan add the visit's, and on the diagonal the noise.
# - FMEM uses these to weight a local linear fit.
# - The wild bootstrap gives a global test its null distribution, with one multiplier a subject.
# - An integrated statistic suits broad effects, and the largest t suits narrow ones.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 7.1.** What happens to step II if every child has just one scan? Think first. Then try
# `fmem` on `ndar.drop_duplicates("id")`, with and without `(1 | id)`, and compare its `variances`
# with those of `fit`.
#
# <details><summary>Solution</summary>
#
# ```python
# once = ndar.drop_duplicates("id")
# try:
#     fdalab.fmem(formula, once)
# except fdalab.InputError:
#     print("With (1 | id), the model is refused.")
# merged = fdalab.fmem(formula.removesuffix(" + (1 | id)"), once, seed=seed).variances
# print(f"variance of the visit part now: {merged['visit'].mean():.4f}")
# print(f"child plus visit before: {fit.variances.iloc[:, :2].sum(axis=1).mean():.4f}")
# ```
#
# ```text
# With (1 | id), the model is refused.
# variance of the visit part now: 0.0053
# child plus visit before: 0.0048
# ```
#
# There are no pairs of scans, so the child and the visit cannot be told apart. Without the random
# term, one smooth part absorbs both.
#
# </details>

# %% [markdown]
# **Exercise 7.2.** Suppose that the bootstrap gave each *position* of each child its own
# multiplier. What would happen to the p-value for sex? Multiply `right_sides(y - null_mean)` by
# such numbers, add up over the children, and pass 300 of those sums to `refine`, stacked along the
# last axis.
#
# <details><summary>Solution</summary>
#
# ```python
# rng, own = np.random.default_rng(seed), right_sides(y - null_mean)
# sums = [(own * rng.normal(size=(M, 1, n))).sum(axis=2) for _ in range(300)]
# wrong = integrated(refine(np.stack(sums, axis=2), EVERY_TERM)[SEX].T)
# for name, values in {"one a child": null, "one a position": wrong}.items():
#     found = (1 + np.sum(values >= observed)) / (1 + len(values))
#     print(f"{name}: 95th percentile of T {np.quantile(values, 0.95):.0f}, p = {found:.3f}")
# ```
#
# ```text
# one a child: 95th percentile of T 135, p = 0.182
# one a position: 95th percentile of T 27, p = 0.003
# ```
#
# It collapses, and we would announce a discovery. Independent multipliers turn smooth deviations
# into white noise, which the smoother then averages away. A bootstrap must resample the units that
# are independent.
#
# </details>

# %% [markdown]
# **Exercise 7.3.** Does the conclusion about sex depend on the bandwidth of step III? Pass
# `fit.bandwidths | {"refined": width}` to `fmem`, with widths of 1.5, 5 and 15. Use the test with
# `bootstrap="whole"`, and watch the range of the intercept too.
#
# <details><summary>Solution</summary>
#
# ```python
# for width in [1.5, 5.0, 15.0]:
#     other = fdalab.fmem(formula, ndar, bandwidths=fit.bandwidths | {"refined": width}, seed=seed)
#     found, spread = other.test("sex", bootstrap="whole").pvalue, np.ptp(other.coef["Intercept"])
#     print(f"{width}: p = {found:.2f}; the intercept's range is {spread:.2f}")
# ```
#
# ```text
# 1.5: p = 0.19; the intercept's range is 0.44
# 5.0: p = 0.18; the intercept's range is 0.40
# 15.0: p = 0.22; the intercept's range is 0.38
# ```
#
# The conclusion stands, although the wider kernels have begun to flatten the mean curve. The
# paper's bands ignore such bias. The default robust bands are centred on a much lighter smooth, for
# that reason.
#
# </details>

# %% [markdown]
# **Exercise 7.4 (derivation).** Take the mean as known, so that a residual is
# $r_{ij}(s) = u_i(s) + g_{ij}(s) + e_{ij}(s)$. Derive the three rows of step II's table. Then show
# that half the mean square of $r_{i1}(s) - r_{i2}(s)$, the difference between two scans of a child,
# does not involve $C_u$. What does it estimate?
#
# <details><summary>Solution</summary>
#
# **Step 1.** The product of two residuals has nine terms. Six of them pair different parts, which
# are independent with mean zero, so they average to zero. For scans $j$ and $j'$ of one child, that
# leaves
#
# $$
# \begin{aligned}
# \operatorname{E}\,u_i(s)\,u_i(s') &+ \operatorname{E}\,g_{ij}(s)\,g_{ij'}(s') \\
# &+ \operatorname{E}\,e_{ij}(s)\,e_{ij'}(s').
# \end{aligned}
# $$
#
# **Step 2.** The first is always $C_u(s, s')$. The second is $C_g(s, s')$ if $j = j'$, and
# otherwise zero. The third is $\sigma^2(s)$ if both $j = j'$ and $s = s'$, and otherwise zero.
# These are the table's rows.
#
# **Step 3.** In the difference, $u_i$ cancels. What is left is two independent visit parts and two
# independent errors, so half its mean square is $C_g(s, s) + \sigma^2(s)$: the variance *within* a
# child.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Zhu, H., Chen, K., Luo, X., Yuan, Y. and Wang, J.-L. (2019). FMEM: functional mixed-effects
#   models for longitudinal functional responses. *Statistica Sinica* 29, 2007-2033. The method and
#   its theory.
# - Di, C., Crainiceanu, C. M., Caffo, B. S. and Punjabi, N. M. (2009). Multilevel functional
#   principal component analysis. *Annals of Applied Statistics* 3, 458-488. The same split into a
#   subject's and a visit's surface.
# - Fan, J. and Zhang, W. (2008). Statistical methods with varying coefficient models. *Statistics
#   and Its Interface* 1, 179-195. A review of local linear estimates of coefficient functions.
# - Wu, C. F. J. (1986). Jackknife, bootstrap and other resampling methods in regression analysis.
#   *Annals of Statistics* 14, 1261-1295. The origin of the wild bootstrap.
#
# ## Next
#
# A quadratic in log age fits, but its coefficients mean little.
# [Lesson 8](08_nonlinear_growth.ipynb) fits the same children with a real growth curve.
