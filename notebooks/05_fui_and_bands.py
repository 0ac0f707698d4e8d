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
# # 5. Fast univariate inference, and joint bands
#
# **Where along the tract does FA change with time, and how sure can we be of "where"?**
#
# [Lesson 4](04_mixed_models.ipynb) found a change at one position. Naming the *stretches* that
# change means looking at 93 intervals together, and some of those will exclude zero by luck. Fast
# univariate inference (FUI; Cui, Leroux, Smirnova and Crainiceanu, 2022) answers in three steps:
# fit a mixed model at each position, smooth the estimates, and put a band around the whole
# function.
#
# In this lesson you will
#
# - find each subject's contribution to an estimate;
# - turn those contributions into a joint band, with one matrix product;
# - see three reasons why a 95% band can cover much less, and what the library does about each.
#
# The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger Institute.

# %% tags=["parameters"]
bandwidth = 3.0  # of our smoother, in positions
draws = 10_000
replicates = 60  # of each coverage study of the library; raise it for steadier numbers
seed = 1

# %%
import numpy as np
import pandas as pd
from scipy.special import ndtri

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

dti, source = real_or_simulated("dti")
CCA, TRACT = [f"cca_{k}" for k in range(1, 94)], "position along the tract"
scans = dti.dropna(subset=CCA)
s, y = np.arange(1.0, 94), scans[CCA].to_numpy()
x = np.column_stack([np.ones(len(y)), scans["case"], scans["years"]])
person = pd.factorize(scans["id"])[0]
people = person.max() + 1
print(f"{source}: {len(y)} complete scans of {people} people")

# %% [markdown]
# ## Step 1: a mixed model at each position
#
# We did REML by hand in lesson 4, so we let the library find the variances, and redo only the GLS.
# People are independent, so both halves of GLS are sums over people:
#
# $$\hat\beta(s) = \Big(\sum_i A_i\Big)^{-1}\sum_i b_i, \qquad A_i = X_i'V_i^{-1}X_i, \quad b_i =
# X_i'V_i^{-1}y_i(s).$$
#
# We keep each person's $A_i$ and $b_i$, because the rest of the lesson is made of them.

# %%
formula = "cca ~ case + years + (1 | id)"
unsmoothed = fdalab.fui(formula, scans, smoothing="none", draws=draws, seed=seed)
between, within = unsmoothed.pointwise.variances.to_numpy().T

a, b = np.empty((people, 93, 3, 3)), np.empty((people, 93, 3, 1))  # (person, position, ...)
for i in range(people):
    own_x, own_y = x[person == i], y[person == i]
    v = between[:, None, None] + within[:, None, None] * np.eye(len(own_x))
    weighted = own_x.T @ np.linalg.inv(v)
    a[i], b[i] = weighted @ own_x, weighted @ own_y.T[:, :, None]

raw = np.linalg.solve(a.sum(axis=0), b.sum(axis=0))[:, 2, 0]  # the coefficient of years

# %% [markdown]
# ## Step 2: smooth
#
# Any smoother of lesson 2 will do. Ours is local linear, and the library's is a penalised spline.


# %%
def local_linear(target):
    weights = np.maximum(1 - ((s - target) / bandwidth) ** 2, 0)
    line = np.column_stack([np.ones(93), s - target])
    return np.linalg.solve(line.T * weights @ line, line.T * weights)[0]


smoother = np.array([local_linear(target) for target in s])
estimate = smoother @ raw

EFFECT = "change in FA a year"
figure, (panel,) = panels(1, size=(7, 3))
panel.plot(s, raw, ".", color="0.5", label="93 separate mixed models")
panel.plot(s, estimate, label="smoothed")
panel.axhline(0, color="black", lw=0.7, ls=":")
panel.set(title=source, xlabel=TRACT, ylabel=EFFECT)
legend_below(figure)

# %% [markdown]
# ## Step 3: each person's contribution
#
# The 93 fits were separate, but their errors are not: they come from the same people. We never
# modelled how the positions are correlated, and we do not have to. Just ask how the *whole
# estimated curve* moves when one person is left out. With sums, leaving out is a subtraction.
#
# Call that movement $d_i(s)$. The error of the estimate behaves like the sum of these independent
# contributions, so its standard error is about $\sqrt{\sum_i d_i(s)^2}$. This is the *jackknife*.
# And since smoothing is linear, the contributions to the smoothed estimate are the smoothed
# contributions.

# %%
without = np.linalg.solve(a.sum(axis=0) - a, b.sum(axis=0) - b)[:, :, 2, 0]
raw_contributions = (raw - without) * np.sqrt((people - 1) / people)  # (person, position)
contributions = raw_contributions @ smoother.T
se = np.sqrt((contributions**2).sum(axis=0))

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(s, contributions.T, color=COLOURS[0], lw=0.5, alpha=0.5)
left.set(title="One curve a person", xlabel=TRACT, ylabel="contribution to the estimate")
right.plot(s, np.sqrt((raw_contributions**2).sum(axis=0)), label="jackknife")
right.plot(unsmoothed.pointwise.se["years"], "--", label="the mixed model's own")
right.set(title="Before smoothing", xlabel=TRACT, ylabel="standard error", ylim=(0, None))
legend_below(figure)

# %% [markdown]
# The jackknife needs no model for the variances, yet it comes close to the mixed model's own
# standard errors. It is larger near the two ends, where a few patients pull hard on the estimate.
#
# ## From pointwise to joint
#
# Give each person's contribution a random weight $g_i \sim N(0, 1)$, and add them up. The result,
# $\sum_i g_i\,d_i(s)$, is a fresh, plausible *error curve*, with the right size at each position
# and the right correlation between positions. We can draw thousands at once.
#
# A band of $\pm q$ standard errors covers the whole truth just when the error curve never strays
# beyond $q$ standard errors. So record how far each curve strays, and take the 95th percentile.

# %%
rng = np.random.default_rng(seed)
errors = rng.normal(size=(draws, people)) @ contributions / se  # (draw, position)
farthest = np.abs(errors).max(axis=1)
q, bonferroni = np.quantile(farthest, 0.95), ndtri(1 - 0.025 / 93)
print(f"1.96 standard errors hold {np.mean(np.abs(errors) < 1.96):.0%} of the points,")
print(f"but only {np.mean(farthest < 1.96):.0%} of the whole curves.")
print(f"95% of the curves need q = {q:.2f}. Bonferroni's rule would take {bonferroni:.2f}.")

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(s, errors[:15].T, color="0.6", lw=0.6)
left.set(title="15 error curves", xlabel=TRACT, ylabel="error / standard error")
right.hist(farthest, 50, color="0.7")
right.set(title="How far each strays", xlabel="largest |error| / standard error", ylabel="draws")
for k, (name, value) in enumerate({"pointwise": 1.96, "joint": q}.items()):
    style = {"color": COLOURS[k], "linestyle": ["--", "-"][k]}
    left.hlines([-value, value], 1, 93, **style)
    right.axvline(value, label=name, **style)
legend_below(figure)

# %% [markdown]
# A 95% pointwise band is wrong *somewhere* in more than half of all studies. Bonferroni's rule
# overcorrects, because it pays for 93 separate chances when neighbouring positions rise and fall
# together. It would also keep growing on a finer grid, where $q$ would hardly move.
#
# ## The library gives the same numbers
#
# Without smoothing, the library's estimates and standard errors are exactly ours. Its $q$ is a
# little larger than ours, for a reason given below. On the right is its default fit, with a spline.

# %%
band = unsmoothed.bands().query("term == 'years'")
raw_se = np.sqrt((raw_contributions**2).sum(axis=0))
assert np.allclose(band["estimate"], raw)
assert np.allclose(band["se"], raw_se)

raw_errors = rng.normal(size=(draws, people)) @ raw_contributions / raw_se
ours = np.quantile(np.abs(raw_errors).max(axis=1), 0.95)
theirs = ((band["joint_upper"] - band["estimate"]) / band["se"]).mean()
assert abs(theirs / ours - 1) < 0.1
print(f"q without smoothing: ours {ours:.1f}, the library's {theirs:.1f}")
print("positions where our pointwise band excludes zero:", np.sum(np.abs(estimate) > 1.96 * se))
print("positions where our joint band excludes zero:", np.sum(np.abs(estimate) > q * se))

figure, (left, right) = panels(2, size=(4.5, 3))
for width, shade in [(q, "0.87"), (1.96, "0.68")]:
    left.fill_between(s, estimate - width * se, estimate + width * se, color=shade, lw=0)
left.plot(s, estimate)
left.axhline(0, color="black", lw=0.7, ls=":")
fit = fdalab.fui(formula, scans, seed=seed)
fit.plot("years", axes=[right])
right.get_legend().remove()
right.set(title="fdalab.fui", xlabel=TRACT, ylabel=EFFECT)
left.set(title="By hand", xlabel=TRACT, ylabel=EFFECT, ylim=right.get_ylim())
legend_below(figure)

# %% [markdown]
# FA rises fastest near positions 15 and 88, by about 0.02 a year, and more slowly in the middle of
# the tract. The pointwise band would have claimed 15 more positions than the joint one supports. As
# lesson 1 warned, the band says that the rise is real, and nothing about its cause.
#
# ## How it fails: three ways to lose coverage
#
# A band's promise can be tested: simulate many studies, and count how often it holds the whole true
# function. To make that quick, we estimate just a mean curve, from one curve a subject. We begin
# with a flat truth, white noise and 100 subjects, and then change one thing at a time.
#
# - **A narrow peak.** Smoothing flattens it, and a band around a biased estimate is in the wrong
#   place.
# - **Smooth deviations.** Each curve departs from the mean by a smooth curve, as real visits do.
# - **Few subjects.** With six, the standard error is itself a rough guess.
#
# Three joint bands compete. The first takes the residuals for white noise, as does the paper's
# formula, `inference="analytic"`. The second is ours. The third is the library's default,
# `inference="robust"`.

# %% tags=["nbval-check-output"]
rng, t = np.random.default_rng(seed), s[:30]
small = smoother[:30, :30] / smoother[:30, :30].sum(axis=1, keepdims=True)
waves = np.cos(np.pi * np.outer(range(3), t / 30))
designs = {  # subjects, the height of the peak, the size of the smooth deviations
    "as assumed": (100, 0.0, 0.0),
    "narrow peak": (100, 1.0, 0.0),
    "smooth deviations": (100, 0.0, 1.0),
    "few subjects": (6, 0.0, 0.0),
}


def one_study(subjects, peak, smooth):
    truth = peak * np.exp(-(((t - 15) / 1.2) ** 2) / 2)
    return rng.normal(truth + smooth * rng.normal(size=(subjects, 3)) @ waves), truth


def covers(curves, truth, parts):
    """Whether the joint band from the contributions `parts` holds the whole truth."""
    se = np.sqrt((parts**2).sum(axis=0))
    q = np.quantile(np.abs(multipliers[:, : len(parts)] @ parts / se).max(axis=1), 0.95)
    return np.all(np.abs(small @ curves.mean(axis=0) - truth) <= q * se)


def white_noise(curves, truth):
    sd = np.sqrt(curves.var(axis=0, ddof=1).mean() / len(curves))
    return covers(curves, truth, sd * small.T)


def jackknife(curves, truth):
    n = len(curves)
    return covers(curves, truth, (curves - curves.mean(axis=0)) @ small.T / np.sqrt(n * (n - 1)))


def robust(curves, truth):
    band = fdalab.fui("y ~ 1", {"y": curves}, draws=500, seed=rng).bands()
    return np.all((band["joint_lower"] <= truth) & (truth <= band["joint_upper"]))


multipliers, coverage = rng.normal(size=(1000, 100)), {}
for method, count in {white_noise: 300, jackknife: 300, robust: replicates}.items():
    coverage[method.__name__.replace("_", " ")] = {
        name: np.mean([method(*one_study(*design)) for _ in range(count)])
        for name, design in designs.items()
    }
coverage = pd.DataFrame(coverage)

figure, (panel,) = panels(1, size=(7, 3))
for k, name in enumerate(coverage):
    panel.bar(np.arange(4) + 0.26 * (k - 1), coverage[name], 0.24, label=name)
panel.axhline(0.95, color="black", lw=0.7, ls=":", label="promised")
panel.set_xticks(range(4), designs)
panel.set(title="Simulated studies", ylabel="coverage of the joint band")
legend_below(figure)
coverage.round(2)

# %% [markdown]
# Both simple bands come close to their promise in the easy case, and each fails badly in two of the
# other three. Neither *ever* holds the narrow peak. Ours survives smooth deviations, but with six
# subjects it covers half the time. The library's figures come from only 60 studies each, so they
# are uncertain by three to five points. Its band has a remedy for each cause:
#
# | Cause | What the robust band does |
# |---|---|
# | Smoothing bias | It is centred on a much lighter smooth, and has that estimate's width |
# | Smooth deviations | It uses the jackknife, which assumes nothing within a subject |
# | Few subjects | Each draw estimates the standard error again, which raises $q$ |
#
# Our hand-made band had only the second of these remedies. The third is why the library's $q$ was
# larger. Nothing is free. Robust bands are wider, and they still need the subjects to be
# independent. They also fall short on this peak, which is about as narrow as the spacing of the
# spline's knots. For features like that, raise `knots`, or pass `smoothing="none"`.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** A joint band is also a test. Take the largest $|\hat\beta(s)| / \text{se}(s)$, and
# compare it with `farthest` to get a p-value for "no change anywhere". Do it for the whole tract,
# and then as if you had planned to study only positions 60 to 75.
#
# <details><summary>Solution</summary>
#
# ```python
# for name, part in {"whole tract": s > 0, "60 to 75": (s >= 60) & (s <= 75)}.items():
#     statistic = np.abs(estimate / se)[part].max()
#     null = np.abs(errors[:, part]).max(axis=1)
#     p = (1 + np.sum(null >= statistic)) / (1 + draws)
#     print(f"{name}: largest t {statistic:.1f}, q {np.quantile(null, 0.95):.2f}, p {p:.4f}")
# ```
#
# ```text
# whole tract: largest t 11.7, q 3.05, p 0.0001
# 60 to 75: largest t 3.6, q 2.50, p 0.0021
# ```
#
# This is what `fit.test` does. A shorter stretch has a smaller $q$, but you earn that only by
# choosing it before you look.
#
# </details>

# %% [markdown]
# **Exercise 2.** In lesson 4, leaving out a random slope made the model's standard error far too
# small. Does the robust band need the random effects to be right? Compare both standard errors of
# `cs` at point 56 of the photometry data, with and without the slope.
#
# <details><summary>Solution</summary>
#
# ```python
# mice, _ = real_or_simulated("photometry")
# for random in ["(1 | id)", "(cs | id)"]:
#     cue = fdalab.fui(f"photometry ~ cs + {random}", mice, seed=seed)
#     robust = cue.bands().set_index(["term", "s"])["se"]["cs", 56]
#     print(f"{random}: the model's {cue.pointwise.se['cs'][56]:.2f}, robust {robust:.2f}")
# ```
#
# ```text
# (1 | id): the model's 0.12, robust 0.94
# (cs | id): the model's 0.95, robust 0.94
# ```
#
# It does not. The jackknife looks at how the mice really differ. It only needs the formula to name
# the subjects, so never drop `(1 | id)`.
#
# </details>

# %% [markdown]
# **Exercise 3.** Fit the scans with the paper's `inference="analytic"`. Is its band for `years`
# narrower than the default one? Check the assumption behind it, by correlating the residuals at
# neighbouring positions.
#
# <details><summary>Solution</summary>
#
# ```python
# for inference in ["analytic", "robust"]:
#     rows = fdalab.fui(formula, scans, inference=inference, seed=seed).bands()
#     rows = rows[rows["term"] == "years"]
#     print(f"{inference}: mean width {(rows['joint_upper'] - rows['joint_lower']).mean():.4f}")
# rest = y - unsmoothed.pointwise.fitted.to_numpy()
# print(f"correlation of neighbouring residuals: {np.corrcoef(rest.T).diagonal(1).mean():.2f}")
# ```
#
# ```text
# analytic: mean width 0.0057
# robust: mean width 0.0106
# correlation of neighbouring residuals: 0.93
# ```
#
# It is about half as wide, and that is no virtue. The residuals are nothing like white noise, so
# the formula credits the smoother with removing an error that is still there. Compare the widths of
# two bands only when both cover.
#
# </details>

# %% [markdown]
# ## Next
#
# Only step 1 cared that the data were Gaussian. [Lesson 6](06_binary_and_count_curves.ipynb) swaps
# it for a logistic model, and keeps the rest.
