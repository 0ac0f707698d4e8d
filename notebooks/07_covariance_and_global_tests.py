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
# (FA) at 45 unevenly spaced points along the corpus callosum. The functional mixed-effects model
# (FMEM) of Zhu, Chen, Luo, Yuan and Wang (2019) splits each curve into four parts:
#
# $$y_{ij}(s) = \underbrace{x_{ij}'\beta(s)}_{\text{mean}} + \underbrace{b_i(s)}_{\text{child}} +
# \underbrace{g_{ij}(s)}_{\text{visit}} + \underbrace{e_{ij}(s)}_{\text{noise}}.$$
#
# The child's part and the visit's part are smooth curves. The noise is independent from point to
# point.
#
# In this lesson you will
#
# - separate those three sources of variation, using nothing but products of residuals;
# - use them to weight the fit;
# - test a whole function with one statistic, by the wild bootstrap.
#
# It uses [kernels](02_smoothing.ipynb), [eigenfunctions](03_principal_components.ipynb) and
# [GLS](04_mixed_models.ipynb). The data are from the National Database for Autism Research. The
# file does not label its covariates; that they are sex and age is inferred from the papers.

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
log_age, child = np.log(ndar["age"].to_numpy()), pd.factorize(ndar["id"])[0]
x = np.column_stack([np.ones(len(y)), ndar["sex"] == "female", log_age, log_age**2])
visits = np.bincount(child)
print(f"{len(y)} scans of {len(visits)} children, of whom {np.sum(visits > 1)} have several")

# %% [markdown]
# ## Step I: the mean, ignoring the children
#
# Ignoring correlation spoils standard errors, but it does not bias an estimate. So begin with least
# squares at each position and a local linear smoother, just to get residuals. Growth is fast at
# first and then slow, so age enters through its logarithm and the square of that.

# %%
kernel = np.maximum(1 - ((s - s[:, None]) / bandwidth) ** 2, 0)  # (target, position)
lines = np.stack([np.ones_like(kernel), s - s[:, None]], axis=1)  # (target, 2, position)
weighted = lines * kernel[:, None]
local_linear = np.linalg.solve(weighted @ lines.mT, weighted)[:, 0]

initial = np.linalg.lstsq(x, y)[0] @ local_linear.T  # (term, position)
residuals = y - x @ initial

ARC = "arc length along the tract"
figure, (left, right) = panels(2, size=(4.5, 3))
for age in [0.5, 2, 10]:
    left.plot(s, [1, 0, np.log(age), np.log(age) ** 2] @ initial, label=f"age {age}")
left.set(title="Mean curves of boys", xlabel=ARC, ylabel="FA")
for k, i in enumerate(np.flatnonzero(visits == 3)[:3]):
    drawn = right.plot(s, residuals[child == i].T, color=COLOURS[3 + k], lw=0.9)
    drawn[0].set_label(f"child {'ABC'[k]}")
right.set(title="Residuals of three children", xlabel=ARC, ylabel="FA less the mean")
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# ## Step II: two surfaces, from products
#
# Multiply a residual at $s$ by a residual at $t$. What the product estimates depends on what the
# two have in common:
#
# | The two residuals are from | They share | Their mean product is |
# |---|---|---|
# | different scans of one child | the child | $\Sigma_b(s, t)$ |
# | one scan, and $s \ne t$ | the child and the visit | $\Sigma_b(s, t) + \Sigma_g(s, t)$ |
# | one scan, and $s = t$ | everything | the same, plus the noise variance |
#
# So average the first kind, and subtract it from the others. No likelihood is needed.

# %%
pairs = (child[:, None] == child) & ~np.eye(len(y), dtype=bool)  # different scans of one child
raw_child = residuals.T @ pairs @ residuals / pairs.sum()
raw_visit = residuals.T @ residuals / len(y) - raw_child

average = kernel / kernel.sum(axis=1, keepdims=True)
off_diagonal = 1 - np.eye(len(s))
child_surface = average @ raw_child @ average.T
visit_surface = average @ (raw_visit * off_diagonal) @ average.T
visit_surface /= average @ off_diagonal @ average.T

surfaces = {
    "Child, raw": raw_child,
    "Visit and noise, raw": raw_visit,
    "Child, smoothed": child_surface,
    "Visit, smoothed": visit_surface,
}
figure, axes = panels(4, size=(2.7, 2.5))
for panel, (title, surface) in zip(axes, surfaces.items(), strict=True):
    image = panel.pcolormesh(s, s, surface, vmin=0, vmax=max(raw_child.max(), raw_visit.max()))
    panel.set(title=title, xlabel="arc length s", ylabel="arc length t")
figure.colorbar(image, label="covariance of FA")
plt.show()

# %% [markdown]
# The noise lives only on the diagonal of the second surface. That is why we left the diagonal out
# when we smoothed it: the height of the ridge above the smooth surface is the noise variance.

# %%
child_variance, visit_variance = child_surface.diagonal(), visit_surface.diagonal()
noise = np.maximum(raw_visit.diagonal() - visit_variance, 0)
parts = {"child": child_variance, "visit": visit_variance, "noise": noise}
total = sum(part.mean() for part in parts.values())
print(", ".join(f"{name} {part.mean() / total:.0%}" for name, part in parts.items()))

figure, (panel,) = panels(1, size=(7, 3))
panel.stackplot(s, parts.values(), labels=parts, colors=[COLOURS[0], COLOURS[4], "0.75"])
panel.set(xlabel=ARC, ylabel="variance of FA")
legend_below(figure)

# %% [markdown]
# So about half of the variation around the mean belongs to the child, and would be there again at
# the next scan. Without repeated scans we could not have known that.
#
# ## Step III: the mean again, with weights
#
# Now we know how much a child's scans repeat each other, so we can do GLS as in lesson 5, with
# $V_i(s)$ made from the variances of the two smooth parts. Each position gives the sums
# $A(s) = \sum_i X_i'V_i^{-1}X_i$ and $b(s) = \sum_i X_i'V_i^{-1}y_i(s)$. The local linear fit pools
# those over the kernel's window, and solves for a level and a slope of each coefficient. With
# kernel weights $K_m$ and offsets $d_m = s_m - s$ from the target $s$, the normal equations are
#
# $$\sum_m K_m \begin{pmatrix} A(s_m) & d_m A(s_m) \\ d_m A(s_m) & d_m^2 A(s_m) \end{pmatrix}
# \begin{pmatrix} \text{level} \\ \text{slope} \end{pmatrix}
# = \sum_m K_m \begin{pmatrix} b(s_m) \\ d_m b(s_m) \end{pmatrix}.$$
#
# `refine` solves them at every target at once, and keeps the level. In its subscripts, `t` is the
# target, `m` the position, `k` and `l` are level or slope, and `a` and `b` are terms.


# %%
def by_child(values):
    return np.eye(len(visits))[child].T @ values


share = child_variance[:, None] / (visit_variance[:, None] + visits * child_variance[:, None])
weighted_x = (x - share[:, child, None] * by_child(x)[child]) / visit_variance[:, None, None]
information = weighted_x.mT @ x  # A: (position, term, term)


def refine(scores, terms):
    """The local linear GLS estimate (..., term, position) from b (..., position, term)."""
    a, size = information[:, terms][:, :, terms], 2 * len(terms)
    matrix = np.einsum("tkm,tlm,mab->tkalb", weighted, lines, a).reshape(-1, size, size)
    levels = np.linalg.inv(matrix)[:, : len(terms)].reshape(len(s), -1, 2, len(terms))
    linear_map = np.einsum("takb,tkm->mbat", levels, weighted)
    return np.tensordot(scores[..., terms], linear_map, 2)


def scores_of(values):
    """Each child's part (child, position, term) of b, for curves `values` (scan, position)."""
    return by_child(weighted_x * values.T[:, :, None]).swapaxes(0, 1)


everything = [0, 1, 2, 3]
refined = refine(scores_of(y).sum(axis=0), everything)

figure, axes = panels(2, size=(4.5, 3))
for panel, k, name in zip(axes, [1, 2], ["girls less boys", "log age"], strict=True):
    panel.plot(s, initial[k], "--", label="step I")
    panel.plot(s, refined[k], label="step III")
    panel.set(title=name, xlabel=ARC, ylabel="effect on FA")
legend_below(figure)

# %% [markdown]
# ## A global test
#
# Is the effect of sex zero *everywhere*? Lesson 5 took the largest $t$ along the curve. FMEM adds
# up the evidence instead:
#
# $$S = \int \frac{\hat\beta_{\text{sex}}(s)^2}{\operatorname{var}\hat\beta_{\text{sex}}(s)}\,ds.$$
#
# The variance is that of GLS at $s$, and only sets the weights. How large would $S$ be by chance?
# The *wild bootstrap* makes data in which the hypothesis is true. Fit the model without sex.
# Multiply all of a child's residuals by one random number, which keeps every correlation within the
# child. Add them back to that fit, and estimate again. Since the estimate is linear in each child's
# scores, thousands of refits are one matrix product.

# %%
variance = np.linalg.inv(information)[:, 1, 1]


def statistic(effect):
    return np.trapezoid(effect**2 / variance, s)


null_mean = x[:, [0, 2, 3]] @ refine(scores_of(y).sum(axis=0), [0, 2, 3])
multipliers = np.random.default_rng(seed).normal(size=(draws, len(visits)))
null_effects = multipliers @ refine(scores_of(y - null_mean), everything)[:, 1]
null_effects += refine(scores_of(null_mean).sum(axis=0), everything)[1]  # (draw, position)
observed, null = statistic(refined[1]), statistic(null_effects)
p = (1 + np.sum(null >= observed)) / (1 + draws)
print(f"S = {observed:.1f}, p = {p:.2f}")

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(s, null_effects[:30].T, color="0.75", lw=0.6)[0].set_label("if sex had no effect")
left.plot(s, refined[1], color=COLOURS[1], lw=2, label="observed")
left.set(xlabel=ARC, ylabel="girls less boys (FA)")
right.hist(null, 60, color="0.75")
right.axvline(observed, color=COLOURS[1], lw=2)
right.set(xlabel="S", ylabel="draws")
legend_below(figure)

# %% [markdown]
# The observed curve would not stand out among the grey ones. There is no evidence that boys and
# girls differ. (The paper, with its own bandwidths, has p = 0.215.)
#
# ## The library gives the same numbers
#
# Given our bandwidth, `fmem` reproduces every step. Its p-value differs only through its own random
# draws. Our bootstrap is its `"whole"`. The default is the paper's, which keeps only the smooth
# part of a child's residuals together and takes the rest for independent noise. That assumes more,
# and in the paper's simulation it rejects a little too often.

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
assert abs(test.pvalue - p) < 3 / np.sqrt(draws)
print(f"S = {test.statistic:.1f}, p = {test.pvalue:.2f}")

# %% [markdown]
# Left to itself, it chooses each bandwidth by cross-validation. It also takes each surface apart,
# as we did in lesson 3.

# %%
fit = fdalab.fmem(formula, ndar, seed=seed)
print(f"sex: p = {fit.test('sex').pvalue:.2f}")
print(f"both terms of age: p = {fit.test(['log(age)', 'I(log(age)**2)']).pvalue:.3f}")

figure, axes = panels(3)
fit.plot("sex", axes=axes[:1], xlabel=ARC)
axes[0].set_ylim(top=0.08)  # room for the legend
for panel, part in zip(axes[1:], ["subject", "visit"], strict=True):
    found = fit.components(part, 2)
    for k, style in zip(found.functions, ["-", "--"], strict=True):
        panel.plot(s, found.functions[k].to_numpy(), style, label=f"{k}: {found.shares[k]:.0%}")
    panel.set(title=f"The {part} part", xlabel=ARC, ylabel="eigenfunction")
    panel.margins(y=0.2)
    panel.legend(fontsize="small", frameon=False, loc="lower center", ncols=2)
plt.show()

# %% [markdown]
# Age matters and sex does not show. The band says what "does not show" is worth: a difference of
# more than about 0.05 is ruled out everywhere, and a smaller one is not. Children differ mainly in
# their level of FA over most of the tract, and next in the balance between its two halves.
#
# ## How it fails: a narrow effect drowns in an integral
#
# $S$ adds up the whole tract, so a difference in one small stretch is mixed with the noise from all
# the rest. We can measure the loss. Our null curves show what the estimate looks like with no
# effect. Add a true effect to them, and count how often each statistic detects it.


# %%
def largest_t(effect):
    return np.abs(effect / null_effects.std(axis=0)).max(axis=-1)


effect_shapes = {"Broad": np.ones_like(s), "Narrow": np.exp(-(((s - 25) / 2) ** 2) / 2)}
heights = np.linspace(0, 0.05, 11)

figure, axes = panels(2, size=(4.5, 3))
for panel, (kind, shape) in zip(axes, effect_shapes.items(), strict=True):
    for name, measure in {"integral S": statistic, "largest t": largest_t}.items():
        limit = np.quantile(measure(null_effects), 0.95)
        shifted = [null_effects + height * local_linear @ shape for height in heights]
        power = [np.mean(measure(effects) > limit) for effects in shifted]
        panel.plot(heights, power, "o-" if measure is statistic else "s--", ms=4, label=name)
        print(f"{kind}, {name}: power {power[2]:.2f} at a height of 0.01, {power[6]:.2f} at 0.03")
    panel.set(title=f"{kind} effect", xlabel="height of the effect (FA)", ylabel="power")
legend_below(figure)

# %% [markdown]
# For the narrow effect, the integral has less than a third of the power of the largest $t$ at a
# height of 0.03. You might expect it to win in return on the broad effect, but here the two tie.
# Adding up pays when the errors at different positions are nearly independent, and these are
# strongly correlated.
#
# So a large p-value from a global test does not rule out a local effect. Look at the joint band
# too, and choose your test before you see either.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** What happens to step II if every child has just one scan? Think first, and then
# try `fmem` on the first scan of each child, with and without `(1 | id)`.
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
# **Exercise 2.** Suppose that the bootstrap gave each *position* its own multiplier, in place of
# one for the child's whole curve. What would happen to the p-value for sex?
#
# <details><summary>Solution</summary>
#
# ```python
# rng = np.random.default_rng(seed)
# own = scores_of(y - null_mean)  # (child, position, term)
# sums = np.einsum("dim,imk->dmk", rng.normal(size=(500, *own.shape[:2])), own)
# wrong = statistic(refine(sums, everything)[:, 1])
# for name, values in {"one a child": null, "one a position": wrong}.items():
#     pvalue = (1 + np.sum(values >= observed)) / (1 + len(values))
#     print(f"{name}: 95th percentile of S {np.quantile(values, 0.95):.0f}, p = {pvalue:.3f}")
# ```
#
# ```text
# one a child: 95th percentile of S 135, p = 0.182
# one a position: 95th percentile of S 29, p = 0.002
# ```
#
# It collapses, and we would announce a discovery. Independent multipliers turn smooth deviations
# into white noise, which the smoother then averages away. A bootstrap must resample the units that
# are independent.
#
# </details>

# %% [markdown]
# **Exercise 3.** Does the conclusion about sex depend on the bandwidth of step III? Try 1.5, 5 and
# 15, and watch the intercept too.
#
# <details><summary>Solution</summary>
#
# ```python
# for width in [1.5, 5.0, 15.0]:
#     other = fdalab.fmem(formula, ndar, bandwidths=fit.bandwidths | {"refined": width}, seed=seed)
#     spread = np.ptp(other.coef["Intercept"])
#     print(f"{width}: p = {other.test('sex').pvalue:.2f}; the intercept's range is {spread:.2f}")
# ```
#
# ```text
# 1.5: p = 0.17; the intercept's range is 0.44
# 5.0: p = 0.18; the intercept's range is 0.40
# 15.0: p = 0.23; the intercept's range is 0.38
# ```
#
# The conclusion stands, although the widest window has begun to flatten the mean curve. FMEM's
# bands ignore such bias, so when in doubt err on the narrow side.
#
# </details>

# %% [markdown]
# ## Next
#
# A quadratic in log age fits, but its coefficients mean little. [Lesson
# 8](08_nonlinear_growth.ipynb) fits the same children with a real growth curve.
