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
# # 5. Fast univariate inference, and simultaneous bands
#
# **Where along the tract does FA change with time, and how sure can we be of "where"?**
#
# [Lesson 4](04_mixed_models.ipynb) found a change in fractional anisotropy (FA) at one position.
# Naming the *stretches* that change means looking at 93 confidence intervals together, and some of
# those will exclude zero by luck. This is the problem of **multiple comparisons**. **Fast
# univariate inference** (FUI; Cui, Leroux, Smirnova and Crainiceanu, 2022) answers in three steps:
# fit a mixed model at each position, smooth the estimates, and put a band around the whole
# function.
#
# In this lesson you will
#
# - find each subject's contribution to an estimate, which gives the jackknife and the sandwich;
# - turn those contributions into a simultaneous (joint) confidence band;
# - see three reasons why a 95% band can cover much less, and what the library does about each;
# - check a band on real curves, with a made-up label.
#
# **Before you start.** You need the smoother matrix of [lesson 2](02_smoothing.ipynb), and GLS from
# lesson 4. The [glossary](glossary.md) and the [table of notation](notation.md) cover the whole
# course.
#
# **Data.** The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger
# Institute. Without the files, the lesson says so and runs on a simulated stand-in. Remarks that
# begin "In the real data" then do not apply.

# %% tags=["parameters"]
bandwidth = 3.0  # of our smoother, in positions
draws = 10_000  # of the error curve, behind our band
replicates = 100  # of each simulation; raise it for steadier numbers
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import ndtri

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

dti, source = real_or_simulated("dti")
CCA = [f"cca_{m}" for m in range(1, 94)]
scans = dti.dropna(subset=CCA)
s, y = np.arange(1.0, 94), scans[CCA].to_numpy()
x = np.column_stack([np.ones(len(y)), scans["case"], scans["years"]])
YEARS = 2  # the column of x that we study
person = pd.factorize(scans["id"])[0]
n = person.max() + 1
print(f"{source}: {len(y)} complete scans of {n} people")

# %% [markdown]
# ## Step 1: a mixed model at each position
#
# At each position $s$ we fit lesson 4's random intercept model. We did REML by hand there, so we
# let the library find the variance ratios, and redo only the GLS.
#
# Let $X_i$, $y_i$ and $V_i$ be person $i$'s rows of the design matrix, their responses, and their
# block of $V$. People are independent, so both halves of the GLS formula are sums over the $n$
# people:
#
# $$
# \begin{aligned}
# \hat\beta &= \Big(\sum_i A_i\Big)^{-1}\sum_i a_i, \\
# A_i &= X_i^\top V_i^{-1}X_i, \qquad a_i = X_i^\top V_i^{-1}y_i.
# \end{aligned} \tag{1}
# $$
#
# All of these but $X_i$ change with the position. We keep each person's matrix $A_i$ and column
# $a_i$, because the rest of the lesson is made of them.

# %%
formula = "cca ~ case + years + (1 | id)"
unsmoothed = fdalab.fui(formula, scans, smoothing="none", draws=draws, seed=seed)
tau2, sigma2 = unsmoothed.pointwise.variances.to_numpy().T  # one of each for each position

A, a = np.empty((n, 93, 3, 3)), np.empty((n, 93, 3))  # the first axes are person and position
for i in range(n):
    own_x, own_y = x[person == i], y[person == i]
    for m in range(93):
        v = np.eye(len(own_x)) + tau2[m] / sigma2[m]  # adds the ratio to every entry
        weighted = own_x.T @ np.linalg.inv(v)
        A[i, m], a[i, m] = weighted @ own_x, weighted @ own_y[:, m]


def coefficient(total_A, total_a):
    """Equation (1) at all the positions at once. It returns the coefficient of years."""
    return np.linalg.solve(total_A, total_a[:, :, None])[:, YEARS, 0]


raw = coefficient(A.sum(axis=0), a.sum(axis=0))

# %% [markdown]
# ## Step 2: smooth
#
# Any smoother matrix $S$ of lesson 2 will do. Ours is local linear, and the library's is a
# penalised spline.


# %%
def local_linear(grid):
    """The smoother matrix of lesson 2."""
    rows = []
    for target in grid:
        weights = np.maximum(1 - ((grid - target) / bandwidth) ** 2, 0)
        line = np.column_stack([np.ones(len(grid)), grid - target])
        rows.append(np.linalg.solve(line.T * weights @ line, line.T * weights)[0])
    return np.array(rows)


smoother = local_linear(s)
estimate = smoother @ raw

# %%
# Alt text: The yearly change in FA from 93 separate mixed models, and a smooth curve close to them.
# It is mostly above zero, with a peak near each end of the tract.
TRACT, EFFECT = "position along the tract", "change in FA a year"
figure, (panel,) = panels(1, size=(7, 2.8))
panel.plot(s, raw, ".", color="0.5", label="93 separate mixed models")
panel.plot(s, estimate, label="smoothed")
panel.axhline(0, color="black", lw=0.7, ls=":")
panel.set(title=source, xlabel=TRACT, ylabel=EFFECT)
legend_below(figure)

# %% [markdown]
# FA seems to rise with time, fastest near the two ends of the tract. Notice how smooth the dots are
# before any smoothing. That is no sign of accuracy: all 93 fits use the same people, so their
# *errors* are smooth too.
#
# ## Step 3: each person's contribution
#
# We never modelled how the positions are correlated, and we do not have to. Just ask how the *whole
# estimated curve* moves when one person is left out. With sums, leaving out is a subtraction: take
# $A_i$ and $a_i$ from the totals in (1), and solve again.
#
# Call the estimate from everyone, less the estimate without person $i$, that person's
# **contribution** $d_i(s)$. The error of the estimate behaves like the sum of these independent
# contributions, and variances of independent things add. So the standard error is
#
# $$
# \text{se}(s) = \sqrt{\frac{n - 1}{n}\sum_i d_i(s)^2}. \tag{2}
# $$
#
# This is the **jackknife**. The factor $(n - 1)/n$ makes it agree with the textbook for a plain
# mean (exercise 5.4), and our code puts it into the contributions. Smoothing is linear, so the
# contributions to the smoothed estimate are just the smoothed contributions.
#
# The jackknife is a close relative of the **sandwich**, or *cluster-robust*, estimator of a
# variance. Both use how the subjects really differ, so both hold even if $V_i$ is wrong.
#
# <details><summary>Derivation: from the jackknife to the sandwich</summary>
#
# Work at one position, with all the coefficients, so that $d_i$ is a column. Write
# $A = \sum_i A_i$.
#
# **Step 1: the two fits.** With everyone, $A\hat\beta = \sum_i a_i$. Without person $i$, the
# estimate is $\hat\beta - d_i$, and the equations lose that person's parts:
#
# $$
# (A - A_i)(\hat\beta - d_i) = A\hat\beta - a_i.
# $$
#
# **Step 2: solve for the contribution.** Cancel $A\hat\beta$, and write $r_i = y_i - X_i\hat\beta$
# for the person's residuals. Then $a_i - A_i\hat\beta = X_i^\top V_i^{-1}r_i$, and
#
# $$
# d_i = (A - A_i)^{-1}X_i^\top V_i^{-1}r_i.
# $$
#
# **Step 3: compare with the true error.** Subtracting the true $\beta$ from (1) gives
#
# $$
# \hat\beta - \beta = \sum_i A^{-1}X_i^\top V_i^{-1}(y_i - X_i\beta).
# $$
#
# That is a sum of independent terms, one a person. Each $d_i$ estimates one of them, with residuals
# in place of the true deviations.
#
# **Step 4: the sandwich.** With many people, $A - A_i$ is nearly $A$, and
#
# $$
# \begin{aligned}
# &\sum_i d_i d_i^\top \\
# &\approx A^{-1}\Big(\sum_i X_i^\top V_i^{-1}r_i\,r_i^\top V_i^{-1}X_i\Big)A^{-1}.
# \end{aligned}
# $$
#
# The two slices of $A^{-1}$ are the "bread". If the model is right, $r_i r_i^\top$ is about
# $\sigma^2 V_i$ on average, and all this reduces to lesson 4's $\sigma^2 A^{-1}$.
#
# **Step 5: why keep $A - A_i$?** A fit leans towards each person, so residuals are smaller than the
# true deviations, and the plain sandwich is too small. Dividing by $A - A_i$ makes up for it. That
# matters most for a person with a large share of $A$, which is called high *leverage*.
#
# </details>

# %%
total_A, total_a = A.sum(axis=0), a.sum(axis=0)
raw_contributions = np.empty((n, 93))  # one row a person
for i in range(n):
    raw_contributions[i] = raw - coefficient(total_A - A[i], total_a - a[i])
raw_contributions *= np.sqrt((n - 1) / n)
raw_se = np.sqrt((raw_contributions**2).sum(axis=0))

contributions = raw_contributions @ smoother.T
se = np.sqrt((contributions**2).sum(axis=0))

# %%
# Alt text: Left, each person's contribution is a smooth curve around zero, and a few are much
# larger than the rest. Right, the jackknife's standard error is of about the same size as the mixed
# model's own.
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(s, contributions.T, color=COLOURS[0], lw=0.5, alpha=0.5)
left.set(title="One curve a person", xlabel=TRACT, ylabel="contribution (FA a year)")
right.plot(s, raw_se, label="jackknife")
right.plot(unsmoothed.pointwise.se["years"], "--", label="the mixed model's own")
right.set(title="Before smoothing", xlabel=TRACT, ylabel="standard error", ylim=(0, None))
legend_below(figure)

# %% [markdown]
# On the left, most people hardly move the estimate, and a few move it a good deal: those followed
# for longest say most about change. On the right, the jackknife comes close to the mixed model's
# own standard errors, without relying on that model. In the real data, it is larger near the two
# ends, where a few patients pull hard on the estimate.
#
# ## From pointwise to simultaneous
#
# The estimate $\pm 1.96$ standard errors is a 95% **pointwise confidence band**: at any one
# position, it holds the truth in 95% of studies. We want a **simultaneous**, or **joint**,
# confidence band, which holds the truth at *all* positions in 95% of studies. The share of studies
# in which a band does what it promises is its **coverage**.
#
# Take a band of $\pm q$ standard errors. It holds the whole truth just when the error curve never
# strays beyond $q$ standard errors. So the **critical value** $q$ must satisfy
#
# $$
# \Pr\Big\{\max_s \frac{\lvert\hat\beta(s) - \beta(s)\rvert}{\text{se}(s)} \le q\Big\} = 0.95.
# $$
#
# We do not know the error curve, but we can make up plausible ones. Give each person's contribution
# a random multiplier $w_i \sim \mathcal{N}(0, 1)$, and add them up:
#
# $$
# \sum_i w_i\,d_i(s).
# $$
#
# This curve has the variance $\sum_i d_i(s)^2$ at $s$, which is the jackknife's. And since one
# multiplier serves a person's whole curve, it also has the right correlation between positions.
# Drawing many such curves is the **multiplier**, or *wild*, **bootstrap**. We record how far each
# strays, and take the 95th percentile.

# %%
rng = np.random.default_rng(seed)
multipliers = rng.normal(size=(draws, n))
errors = multipliers @ contributions / se  # one row a curve, in standard errors
farthest = np.abs(errors).max(axis=1)
q = np.quantile(farthest, 0.95)

print(f"1.96 standard errors hold {np.mean(np.abs(errors) < 1.96):.0%} of the points,")
print(f"but only {np.mean(farthest < 1.96):.0%} of the whole curves.")
print(f"To hold 95% of the curves takes q = {q:.2f}.")
print(f"Bonferroni's correction would take {ndtri(1 - 0.025 / 93):.2f}.")


# %% tags=["gallery"]
# Alt text: Twenty error curves between two limits. With limits at 1.96, many of the curves cross
# them somewhere, although few points do. With limits at the joint critical value, hardly any curve
# does.
def draw_coverage(panel, limit):
    for curve, reach in zip(errors[:20], farthest, strict=False):
        if reach > limit:
            panel.plot(s, curve, color=COLOURS[1], lw=0.7, label="escapes somewhere")
        else:
            panel.plot(s, curve, color="0.7", lw=0.7, label="stays inside", zorder=0)
    panel.hlines([-limit, limit], 1, 93, color="black", label="the band")
    points, whole = np.mean(np.abs(errors) <= limit), np.mean(farthest <= limit)
    panel.set(title=f"q = {limit:.2f}: {points:.1%} of points, {whole:.0%} of curves")
    panel.set(xlabel=TRACT, ylabel="error / standard error", ylim=(-4.2, 4.2))


figure, (left, right) = panels(2, size=(4.5, 2.8))
draw_coverage(left, 1.96)
draw_coverage(right, q)
legend_below(figure)

# %% [markdown]
# Both panels show the same 20 error curves, and their titles give the shares held among all the
# draws. On the left, each orange curve is inside the band nearly everywhere, yet each is a study
# whose pointwise band is wrong *somewhere*. That happens far more often than 5% of the time: in the
# real data, in over half of all studies. The joint band, on the right, brings this **family-wise
# error rate** down to 5%.
#
# **Bonferroni's correction** would do so by giving each of the 93 intervals an error rate of 5%/93.
# It overcorrects, because it pays for 93 separate chances when neighbouring positions rise and fall
# together. It would also keep growing on a finer grid, where $q$ would hardly move.
#
# In a running notebook, the next cell gives you a slider for $q$. Watch the two shares in the
# title. What $q$ would a 99% joint band need?


# %% tags=["slider", "skip-execution"]
def show_coverage(q=1.96):
    figure, (panel,) = panels(1, size=(7, 3))
    draw_coverage(panel, q)
    legend_below(figure)
    plt.show()


try:
    from ipywidgets import interact
except ImportError:
    print("The slider needs ipywidgets: pip install ipywidgets")
else:
    interact(show_coverage, q=(1.0, 4.0, 0.02))

# %% [markdown]
# ## The library gives the same numbers
#
# Without smoothing, the library's estimates and standard errors are exactly ours. Its joint band is
# close to ours but not the same, because of refinements that we come to below.

# %%
band = unsmoothed.bands().query("term == 'years'")
assert np.allclose(band["estimate"], raw)
assert np.allclose(band["se"], raw_se)

raw_q = np.quantile(np.abs(multipliers @ raw_contributions / raw_se).max(axis=1), 0.95)
ours, theirs = 2 * raw_q * raw_se.mean(), (band["joint_upper"] - band["joint_lower"]).mean()
assert abs(theirs / ours - 1) < 0.1
print(f"mean width of the joint band: ours {ours:.4f}, the library's {theirs:.4f}")

# %% [markdown]
# Now for the answer to our question. Here is our smoothed estimate with both its bands, beside the
# library's default fit.

# %%
fit = fdalab.fui(formula, scans, seed=seed)
print("positions where our pointwise band excludes zero:", np.sum(np.abs(estimate) > 1.96 * se))
print("positions where our joint band excludes zero:", np.sum(np.abs(estimate) > q * se))

# %%
# Alt text: The yearly change in FA with its pointwise and joint bands, by hand and by the library.
# The two look alike, and both joint bands are well above zero at the two peaks.
figure, (left, right) = panels(2, size=(4.5, 2.8))
for width, shade in [(q, "0.87"), (1.96, "0.68")]:
    left.fill_between(s, estimate - width * se, estimate + width * se, color=shade, lw=0)
left.plot(s, estimate)
left.axhline(0, color="black", lw=0.7, ls=":")
fit.plot("years", axes=[right])
right.get_legend().remove()
right.set(title="fdalab.fui", xlabel=TRACT, ylabel=EFFECT)
left.set(title="By hand", xlabel=TRACT, ylabel=EFFECT, ylim=right.get_ylim())
legend_below(figure)

# %% [markdown]
# The two agree: FA rises fastest near the two ends, by about 0.02 a year, and more slowly in the
# middle of the tract. You may name every stretch where the light band is clear of zero. Where it
# includes zero, the change is uncertain, which is not the same as absent. As lesson 1 warned, a
# band says that the rise is real, and nothing about its cause.
#
# ## More questions for the same contributions
#
# Any weighted sum of the estimates has the same weighted sum of the contributions. So it gets its
# standard error and its band in just the same way. If you chose a stretch of positions, a
# **window**, before seeing the data, you can average over it. That is one number, and needs no
# allowance for multiple comparisons.

# %%
fit.average("years", window=(60, 75)).round(4)

# %% [markdown]
# The table gives the mean yearly change in that window, with its 95% confidence interval.
#
# A weighted sum of the *terms* is a **contrast**. How does a patient, three years after their first
# scan, differ from a control? By the effect of `case`, plus three times that of `years`.

# %%
later = fit.contrast({"a patient after 3 years, less a control": {"case": 1, "years": 3}})

# %%
# Alt text: The contrast along the tract with its bands. It is below zero in the middle of the
# tract, and comes up to about zero near each end.
figure = later.plot(xlabel=TRACT)

# %% [markdown]
# In the middle of the tract patients are still below the controls, while near the ends much of the
# gap has closed. Few patients were followed for that long, so this leans on the change being a
# straight line, and no band allows for that. `fit.means` and `fit.compare` write such contrasts for
# you, for the levels of a factor, and lesson 6 uses them.
#
# ## How it fails: three ways to lose coverage
#
# A band's promise can be tested: simulate many studies, and count how often it holds the whole true
# function. To make that quick, we estimate just a mean curve on 30 points, from one curve a
# subject. We begin with a flat truth, white noise and 100 subjects, and then change one thing at a
# time.
#
# - **A narrow peak.** Smoothing flattens it, and a band around a biased estimate is in the wrong
#   place.
# - **Smooth deviations.** Each curve departs from the mean by a smooth curve, as real ones do.
# - **Few subjects.** With six, the standard error is itself a rough guess.

# %%
grid = np.arange(1.0, 31)
waves = np.cos(np.pi * np.outer(range(3), grid / 30))  # three smooth shapes
designs = {  # subjects, the height of the peak, the size of the smooth deviations
    "easy": (100, 0.0, 0.0),
    "narrow peak": (100, 1.0, 0.0),
    "smooth deviations": (100, 0.0, 1.0),
    "few subjects": (6, 0.0, 0.0),
}


def one_study(rng, subjects, peak, smooth):
    """The subjects' curves, and their true mean."""
    truth = peak * np.exp(-(((grid - 15) / 1.2) ** 2) / 2)
    deviations = smooth * rng.normal(size=(subjects, 3)) @ waves
    return truth + deviations + rng.normal(size=(subjects, 30)), truth


# %% [markdown]
# Three joint bands compete, on the same simulated studies.
#
# 1. **By hand** is the band that we built, with our fixed bandwidth.
# 2. **Analytic** is the FUI paper's formula, `inference="analytic"`. It takes what the random
#    effects leave to be white noise. Its spline chooses a penalty by GCV.
# 3. **Robust** is the library's default, `inference="robust"`.
#
# The analytic band's draws depend a little on the processor, so your last digits may differ.

# %%
small = local_linear(grid)


def by_hand(rng, curves):
    """The lower and upper limits of our joint band, for a mean curve."""
    n, mean = len(curves), curves.mean(axis=0)
    parts = (curves - mean) @ small.T / np.sqrt(n * (n - 1))  # the contributions: exercise 5.4
    se = np.sqrt((parts**2).sum(axis=0))
    q = np.quantile(np.abs(rng.normal(size=(500, n)) @ parts / se).max(axis=1), 0.95)
    return small @ mean - q * se, small @ mean + q * se


def by_library(rng, curves, inference):
    band = fdalab.fui("y ~ 1", {"y": curves}, inference=inference, draws=500, seed=rng).bands()
    return band["joint_lower"].to_numpy(), band["joint_upper"].to_numpy()


# %% tags=["nbval-ignore-output"]
rng, rows = np.random.default_rng(seed), []
for design, settings in designs.items():
    for _ in range(replicates):
        curves, truth = one_study(rng, *settings)
        limits = {"by hand": by_hand(rng, curves)}
        limits |= {name: by_library(rng, curves, name) for name in ["analytic", "robust"]}
        for name, (lower, upper) in limits.items():
            covers = np.all((lower <= truth) & (truth <= upper))
            rows.append((design, name, covers, np.mean(upper - lower)))

studies = pd.DataFrame(rows, columns=["design", "band", "coverage", "width"])
table = studies.pivot_table(index="design", columns="band", sort=False)
table.round(2)

# %%
# Alt text: Bars of coverage for three bands in four designs, against a line at 95%. The hand-made
# and analytic bands each fall far short in two or more designs. The robust band is near the line in
# all four.
figure, (panel,) = panels(1, size=(7, 2.8))
for k, name in enumerate(table["coverage"]):
    bars = panel.bar(np.arange(4) + 0.26 * (k - 1), table["coverage"][name], 0.24, label=name)
    backing = {"color": "white", "pad": 0.5}
    panel.bar_label(bars, fmt="{:.0%}", fontsize="small", padding=2, bbox=backing)
panel.axhline(0.95, color="black", lw=0.7, ls=":", label="promised")
panel.set_xticks(range(4), designs)
panel.set(title="Simulated studies", ylabel="coverage of the joint band", ylim=(0, 1.1))
legend_below(figure)

# %% [markdown]
# A share of 100 studies has its own **Monte Carlo standard error**: about 2 points near 95%, and 5
# points near 50%. With that in mind, all three bands keep their promise in the easy case, and then:
#
# - **Our band** survives smooth deviations, as the jackknife should. But it never holds the narrow
#   peak, which our fixed bandwidth flattens. And with six subjects it covers less than half the
#   time.
# - **The analytic band** holds the peak a little over half the time, because GCV smooths less when
#   it sees one. Smooth deviations ruin it. It believes that smoothing averages them away, so it is
#   far too narrow.
# - **The robust band** stays near 95% throughout. It has a remedy for each cause:
#
# | Cause | What the robust band does |
# |---|---|
# | Smoothing bias | It is centred on a much lighter smooth, and has that estimate's width |
# | Smooth deviations | It uses the jackknife, as ours does |
# | Few subjects | It moderates the variance, and estimates it again in every draw |
#
# The last row needs a word. With few subjects, the standard error is by chance far too small at
# some position, and that is where a band fails. A **moderated variance** is pulled towards a
# steadier curve: the shape of the variance *within* subjects, which is known much better, or a
# level line if each has only one curve. The pull fades as subjects are added. Then each bootstrap
# draw is divided by a standard error of its own, so $q$ grows to allow for the uncertainty that
# remains, as Student's t does. So the library's joint band is not exactly a multiple of its `se`.
#
# Nothing is free. Look at the widths in the table: where the analytic band's assumptions hold, the
# robust one is more than twice as wide. It still needs independent subjects, and it is only
# approximate with fewer than eight. For a peak narrower than the spacing of the spline's knots,
# raise `knots`, or pass `smoothing="none"`.
#
# ## Check a band on your own curves
#
# Simulated curves have only the faults that we thought of. Real curves follow no model, yet there
# is one thing that we can know about them. Give them a **made-up label**, 0 or 1, at random. That
# label has no effect, so a 95% joint band for it should exclude zero in 5% of tries. The share of
# tries in which it does is the method's **false-positive rate**, on data just like yours.
#
# Assign the label in the way that your real covariate varies. Ours, `years`, varies within people.
# So we take 20 patients at a time, and label half of each one's scans.

# %%
repeated = np.flatnonzero(np.bincount(person) > 1)  # the people with two scans or more


def made_up_study(rng):
    chosen = rng.choice(repeated, 20, replace=False)
    rows = np.isin(person, chosen)
    label = np.zeros(len(y))
    for i in chosen:
        own = np.flatnonzero(person == i)
        label[own] = rng.permutation(len(own)) % 2
    return {"y": y[rows], "label": label[rows], "id": person[rows]}


# %% tags=["nbval-ignore-output"]
def excludes_zero(lower, upper):
    return bool(np.any((lower > 0) | (upper < 0)))


rng, alarms = np.random.default_rng(seed), []
for _ in range(replicates):
    data, found = made_up_study(rng), {}
    for name in ["analytic", "robust"]:
        check = fdalab.fui("y ~ label + (1 | id)", data, inference=name, draws=500, seed=rng)
        band = check.contrast("label").bands()
        found[f"{name}, pointwise"] = excludes_zero(band["lower"], band["upper"])
        found[f"{name}, joint"] = excludes_zero(band["joint_lower"], band["joint_upper"])
    alarms.append(found)

for name, rate in pd.DataFrame(alarms).mean().items():
    print(f"{name}: finds an effect somewhere in {rate:.0%} of tries")

# %% [markdown]
# Only the robust joint band is near 5%. The analytic joint band "finds" an effect of a meaningless
# label about half of the time, because scans depart from their person's mean by smooth curves. And
# searching along either pointwise band is no test at all.
#
# This check takes a few lines, and works for any method and any data. It has one blind spot: a band
# that is uselessly wide passes it. So also add a known bump to the labelled curves, and see that
# the band finds it, as in exercise 5.5.
#
# ## Summary
#
# - FUI fits a mixed model at each position, and smooths the estimates.
# - Leaving out each subject gives their contribution. The contributions give a standard error that
#   does not rely on the model's covariance.
# - Random multiples of the contributions give the critical value of a simultaneous (joint) band.
# - Smoothing bias, smooth deviations and few subjects can each ruin a band's coverage.
# - A made-up label measures a method's false-positive rate on your own curves.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 5.1.** A joint band is also a **global test**. Take the largest $\lvert t(s)\rvert$,
# where $t(s)$ is `estimate / se`, and compare it with the largest values of the rows of `errors`,
# to get a p-value for "no change anywhere". Do it for the whole tract, and then as if you had
# planned to study only positions 60 to 75. Compare with `fit.test("years", window=...)`.
#
# <details><summary>Solution</summary>
#
# ```python
# for window in [(1, 93), (60, 75)]:
#     inside = (s >= window[0]) & (s <= window[1])
#     statistic = np.abs(estimate / se)[inside].max()
#     null = np.abs(errors[:, inside]).max(axis=1)
#     pvalue = (1 + np.sum(null >= statistic)) / (1 + draws)
#     print(f"{window}: largest t {statistic:.1f}, q {np.quantile(null, 0.95):.2f}, p {pvalue:.4f}")
#     print(f"  the library's p: {fit.test('years', window=window).pvalue:.4f}")
# ```
#
# ```text
# (1, 93): largest t 11.7, q 3.05, p 0.0001
#   the library's p: 0.0005
# (60, 75): largest t 3.6, q 2.50, p 0.0021
#   the library's p: 0.0100
# ```
#
# The observed curve counts as one more draw, so a p-value is never zero. The library smooths less,
# and has fewer draws, but reaches the same conclusions. A shorter window has a smaller $q$, but you
# earn that only by choosing it before you look.
#
# </details>

# %% [markdown]
# **Exercise 5.2.** In lesson 4, leaving out a random slope made the model's standard error far too
# small. Does the robust band need the random effects to be right? Load
# `real_or_simulated("photometry")`, and fit `photometry ~ cs` with `(1 | id)` and with `(cs | id)`.
# At point 56, compare `pointwise.se` with the column `se` of `bands()`.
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
# **Exercise 5.3.** Fit `formula` to `scans` with `inference="analytic"`. Is its joint band for
# `years` narrower than the default one? Check the assumption behind it, by correlating the
# residuals, `y` less `unsmoothed.pointwise.fitted`, at neighbouring positions.
#
# <details><summary>Solution</summary>
#
# ```python
# for name in ["analytic", "robust"]:
#     band = fdalab.fui(formula, scans, inference=name, seed=seed).bands().query("term == 'years'")
#     print(f"{name}: mean width {(band['joint_upper'] - band['joint_lower']).mean():.3f}")
# rest = y - unsmoothed.pointwise.fitted.to_numpy()
# print(f"correlation of neighbouring residuals: {np.corrcoef(rest.T).diagonal(1).mean():.2f}")
# ```
#
# ```text
# analytic: mean width 0.006
# robust: mean width 0.010
# correlation of neighbouring residuals: 0.93
# ```
#
# It is about half as wide, and that is no virtue. The residuals are nothing like white noise, so
# the formula credits the smoother with removing an error that is still there. Compare the widths of
# two bands only when both cover.
#
# </details>

# %% [markdown]
# **Exercise 5.4 (derivation).** Take the simplest estimate, the mean $\bar y$ of one number $y_i$
# from each of $n$ subjects. Find the contribution $d_i$. Show that equation (2) is then the
# textbook standard error of a mean. What would the plain sandwich give, whose contributions are
# $(y_i - \bar y)/n$?
#
# <details><summary>Solution</summary>
#
# **Step 1.** The mean without subject $i$ is $(n\bar y - y_i)/(n - 1)$. So
#
# $$
# d_i = \bar y - \frac{n\bar y - y_i}{n - 1} = \frac{y_i - \bar y}{n - 1}.
# $$
#
# **Step 2.** Put that into (2):
#
# $$
# \text{se}^2 = \frac{n - 1}{n}\sum_i \frac{(y_i - \bar y)^2}{(n - 1)^2}
# = \frac{\sum_i (y_i - \bar y)^2}{n(n - 1)}.
# $$
#
# That is the sample variance divided by $n$.
#
# **Step 3.** The plain sandwich divides by $n^2$ in place of $n(n - 1)$. Its variance is too small
# by the factor $(n - 1)/n$, which is a sixth too small with six subjects.
#
# </details>

# %% [markdown]
# **Exercise 5.5.** Complete the made-up-label check by planting an effect. In 40 studies from
# `made_up_study`, add a bump of height 0.03, centred on position 45, to the labelled scans. How
# often does the robust joint band exclude zero, and how often does it hold the whole bump?
#
# <details><summary>Solution</summary>
#
# ```python
# rng, bump = np.random.default_rng(seed), 0.03 * np.exp(-(((s - 45) / 8) ** 2) / 2)
# finds, covers = 0, 0
# for _ in range(40):
#     data = made_up_study(rng)
#     data["y"] = data["y"] + np.outer(data["label"], bump)
#     band = fdalab.fui("y ~ label + (1 | id)", data, draws=500, seed=rng).contrast("label").bands()
#     finds += excludes_zero(band["joint_lower"], band["joint_upper"])
#     covers += not excludes_zero(band["joint_lower"] - bump, band["joint_upper"] - bump)
# print(f"of 40 bands, {finds} exclude zero and {covers} hold the whole bump")
# ```
#
# ```text
# of 40 bands, 38 exclude zero and 38 hold the whole bump
# ```
#
# The first share is the **power**. So the band did not pass the check just by being wide: it finds
# an effect of this size, and puts it in the right place.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Cui, E., Leroux, A., Smirnova, E. and Crainiceanu, C. M. (2022). Fast univariate inference for
#   longitudinal functional models. *Journal of Computational and Graphical Statistics* 31, 219-230.
#   doi:10.1080/10618600.2021.1950006. The three steps, and the analytic band.
# - Degras, D. A. (2011). Simultaneous confidence bands for nonparametric regression with functional
#   data. *Statistica Sinica* 21, 1735-1765. The theory of bands from simulated error curves.
# - Cameron, A. C. and Miller, D. L. (2015). A practitioner's guide to cluster-robust inference.
#   *Journal of Human Resources* 50, 317-372. The sandwich, the jackknife and the wild bootstrap,
#   and their trouble with few subjects.
# - Smyth, G. K. (2004). Linear models and empirical Bayes methods for assessing differential
#   expression in microarray experiments. *Statistical Applications in Genetics and Molecular
#   Biology* 3, article 3. Moderated variances.
# - Eklund, A., Nichols, T. E. and Knutsson, H. (2016). Cluster failure: why fMRI inferences for
#   spatial extent have inflated false-positive rates. *Proceedings of the National Academy of
#   Sciences* 113, 7900-7905. Made-up labels on real brain scans.
#
# ## Next
#
# Only step 1 cared that the data were normally distributed.
# [Lesson 6](06_binary_and_count_curves.ipynb) swaps it for a model of zeros and ones, or of counts,
# and keeps the rest.
