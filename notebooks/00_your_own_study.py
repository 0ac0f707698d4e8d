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
# # 0. Your own study
#
# **How does walking pace change the force under the foot, and how do I report it?**
#
# This lesson is for a scientist who has curves and a question. It goes from a file to a paragraph
# for a paper, and builds nothing by hand: the other lessons explain how each step works.
#
# Ten people each walked 60 times over a force plate, at a slow, a normal or a fast pace. Each trial
# gave one curve: the vertical force while the foot was on the ground, which is called the *stance*.
#
# In this lesson you will
#
# - read a long file, look at the curves, and check for outliers;
# - choose the random terms, and test an interaction;
# - compare groups, along the whole curve and over one window;
# - check the fit, plan the next study, and write up the result.
#
# **Before you start.** You need to know linear regression and a little pandas. The
# [glossary](glossary.md) and the [table of notation](notation.md) cover the whole course.
#
# **Data.** Pataky and colleagues (2008), as example data of the spm1d package. The files state no
# unit of force. Without the files, the lesson says so and runs on a simulated stand-in. Remarks
# that begin "In the real data" then do not apply.

# %% tags=["parameters"]
window = (15, 25)  # per cent of stance: where the leg takes the body's weight
smallest_effect = 0.05  # the change in force that the next study must be able to find
replicates = 100  # of each size, in the power analysis
seed = 1

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

PACES, STANCE = ["slow", "normal", "fast"], "stance (%)"

# %% [markdown]
# ## From a file to curves
#
# Many instruments export a **long** file, with one row for each measured value. The next cell makes
# such a file from the gait data. With a file of your own, you would skip it.

# %%
table, source = real_or_simulated("gait")
long = table.melt(["id", "trial", "pace", "speed"], var_name="stance", value_name="force")
long["stance"] = long["stance"].str.removeprefix("force_").astype(int)

folder = tempfile.TemporaryDirectory()
file = Path(folder.name) / "gait.csv"
long.sort_values(["id", "trial", "stance"]).to_csv(file, index=False)

# %% [markdown]
# `fdalab.read` opens CSV and Excel files, and those of R, MATLAB, Stata, SPSS and SAS.

# %%
rows = fdalab.read(file)
rows.head(3).round(3)

# %% [markdown]
# The models want one row a *curve*. `from_long` needs to know which column holds the values, which
# holds the position along the curve, and which columns together say whose curve it is. If your
# curves were measured at different times, add `points=50` to put them on one grid.
#
# A file does not remember the order of a factor's levels, so we state it. The first level is the
# **reference level**, with which the others will be compared.

# %%
gait = fdalab.from_long(rows, "force", position="stance", by=["id", "trial"])
gait["pace"] = pd.Categorical(gait["pace"], PACES)
gait.iloc[:3, :8].round(3)

# %% [markdown]
# The columns `force_0` to `force_100` together are one variable, the curve `force`.
#
# ## Look first

# %%
force = gait.filter(regex="^force_").to_numpy()  # one row a trial, one column a position
stance = np.arange(force.shape[1])
print(f"{len(force)} curves of {len(stance)} points, {np.isnan(force).sum()} values missing")

# %% tags=["gallery"]
# Alt text: All the force curves, in one panel for each pace. Each curve has two humps. At the fast
# pace the first hump is higher, and the valley between the humps is deeper.
figure, drawn = panels(3)
for panel, pace, colour in zip(drawn, PACES, COLOURS, strict=False):
    panel.plot(stance, force[gait["pace"] == pace].T, color=colour, lw=0.4, alpha=0.3)
    panel.set(title=pace, xlabel=STANCE, ylabel="vertical force", ylim=(0, 1.05 * force.max()))
figure.suptitle(source)
plt.show()

# %% [markdown]
# After a spike where the heel strikes, each curve has two humps: the leg takes the weight, and
# later the toes push off. Walking faster raises the first hump and deepens the valley. Ask three
# things of such a plot.
#
# 1. **Do the curves line up?** The models compare them position by position. These were stretched
#    to a common length, 0 to 100% of stance, which is the simplest kind of **registration**.
# 2. **Are there gaps or flat stretches?** The fit copes with both, and its summary reports them.
# 3. **Is any curve wild?** A number helps here: each trial's distance from the median curve of the
#    same walker at the same pace.

# %%
usual = pd.DataFrame(force).groupby([gait["id"], gait["pace"]], observed=True).transform("median")
distance = np.sqrt(np.mean((force - usual.to_numpy()) ** 2, axis=1))
gait["oddness"] = distance / np.median(distance)  # 1 is a typical trial
gait.nlargest(3, "oddness")[["id", "trial", "pace", "speed", "oddness"]].round(2)

# %%
# Alt text: The oddest trial, drawn over the other trials of the same walker at the same pace. It
# has the same two humps, and strays from the others over part of the stance.
odd = gait.loc[gait["oddness"].idxmax()]
alike = (gait["id"] == odd["id"]) & (gait["pace"] == odd["pace"])
figure, (panel,) = panels(1, size=(6, 3))
panel.plot(stance, force[alike].T, color="0.7", lw=0.6)[0].set_label("the walker's other trials")
panel.plot(stance, force[odd.name], color=COLOURS[1], label=f"trial {odd['trial']}")
panel.set(title=f"Walker {odd['id']}, {odd['pace']}", xlabel=STANCE, ylabel="vertical force")
legend_below(figure)

# %% [markdown]
# Even the oddest trial still looks like a step. In the real data it reaches zero at about 90%, so
# the end of its stance may have been marked late. We cannot go back to the recording, and we keep
# it. Remove a curve only for a reason that you could state in the paper, such as a foot that missed
# the plate. Exercise 0.1 checks that the result does not hang on the odd ones.
#
# ## Choose the random terms
#
# We regress a curve on ordinary covariates, which is called **function-on-scalar regression**. Each
# coefficient is then a function of the position.
#
# There are 600 curves, but only ten people, and one person's trials resemble each other. A **mixed
# model** allows for that with **random effects**, which go in brackets in the formula:
#
# | Term | Says that |
# |---|---|
# | `(1 \| id)` | each walker has a curve of their own: a *random intercept* |
# | `(pace \| id)` | each walker also responds to pace in their own way: *random slopes* |
#
# `fui` fits such a model at each position, and smooths the results. We try both, and compare them
# by **AIC**, a score of fit that charges for each parameter. Lower is better.

# %%
for random in ["(1 | id)", "(pace | id)"]:
    tried = fdalab.fui(f"force ~ pace + {random}", gait, seed=seed)
    model_se = tried.pointwise.se["pace[fast]"][20]
    robust_se = tried.bands().set_index(["term", "s"])["se"]["pace[fast]", 20]
    print(f"{random}: mean AIC {tried.pointwise.aic.mean():.0f}")
    print(f"   se of fast at 20% of stance: the model's {model_se:.3f}, robust {robust_se:.3f}")

# %% [markdown]
# The slopes win: walkers do respond differently. Without them, the model's own standard error (se)
# is far too small, as it counts every trial as fresh evidence. The robust standard error hardly
# moves. It comes from leaving out one walker at a time, which is called the **jackknife**. All the
# bands and tests below use it. To set a band's width, a **wild bootstrap** then gives each walker's
# contribution a random sign, 2,000 times over, and sees how far the estimate strays.
#
# So always name the subjects. Add a slope for each covariate that varies within them, if they have
# enough trials. If everyone saw the same words or pictures, add those too, as
# [lesson 11](11_crossed_designs.ipynb) explains.
#
# ## An interaction
#
# Did the effect of pace drift during the session, as people tired or got used to the task? That is
# an **interaction** of pace with the half of the session, which we take from the trial's number.
# In a formula, `a * b` stands for `a + b + a:b`.

# %%
gait["half"] = np.where(gait["trial"] <= 30, "first", "second")
larger = fdalab.fui("force ~ pace * half + (pace | id)", gait, seed=seed)
print(larger.test("pace:half"))

# %% [markdown]
# This is a **global test**: one p-value for the whole curve, and for both columns of the
# interaction. It finds no sign of a drift. That does not prove that there is none, but it lets us
# describe the effect of pace with one set of curves.
#
# Take care with the other terms of such a model. Read the hypothesis that is printed here:

# %%
print(larger.test("pace"))

# %% [markdown]
# With the interaction in the model, `pace` means the effect of pace *in the first half*. We go on
# with the simpler model.
#
# ## The fit

# %%
fit = fdalab.fui("force ~ pace + (pace | id)", gait, seed=seed)
print(fit)

# %%
# Alt text: Three coefficient functions with their bands. The intercept has two humps. The effects
# of the normal and the fast pace are positive early in the stance and negative in the middle.
figure = fit.plot(xlabel=STANCE)

# %% [markdown]
# The summary's upper block says how the model was fitted, which lessons 2 and 4 explain. A
# "boundary" location is one where a variance was estimated as zero, or a correlation as perfect.
# That is common, and no error.
#
# The intercept is the mean curve at the slow pace. The other two panels show what the normal and
# the fast pace add to it. Each has two 95% **confidence bands**:
#
# - The dark, **pointwise** band holds at one position that you chose beforehand.
# - The light, **simultaneous (joint)** band holds for the whole curve at once. Use this one to say
#   *where* there is an effect. The summary lists the stretches where it excludes zero.
#
# ## Means and comparisons
#
# Readers want to see each group's curve. `means` gives the **estimated marginal means**: one mean
# curve a level, with any other covariates held fixed.

# %%
# Alt text: The mean force curve at each pace, with joint bands. The fast curve is highest at the
# first hump and lowest in the valley. The three curves nearly meet at the end of the stance.
figure = fit.means("pace").plot(xlabel=STANCE)

# %% [markdown]
# The paces differ most at the first hump and in the valley. Do not judge a difference by whether
# these bands overlap. They include how walkers differ from each other, which cancels when each
# walker is compared with themselves. `compare` gives the differences their own bands.

# %%
pairs = fit.compare("pace")
print(pairs)

# %%
# Alt text: The three differences between pairs of paces, with bands. All three lie above zero in
# the first quarter of the stance, and below zero around the middle.
figure = pairs.plot(xlabel=STANCE)

# %% [markdown]
# Each step up in pace adds force early and removes it in the middle. These joint bands hold for all
# three pairs at once, so they need no further correction for multiple comparisons.
#
# ## One number, from a window
#
# An abstract has no room for a curve. Choose a **window** of positions, and report the mean effect
# over it. Choose it *before* you look, from what is known: ours is where the leg takes the weight.
# A window picked around the largest estimate would give an interval that is too narrow.

# %%
averages = pairs.average(window=window).set_index("term")
averages.round(4)

# %% [markdown]
# Each row has the mean difference, its standard error, a 95% confidence interval and a p-value.
# Unlike the joint bands, these intervals hold one at a time.
#
# ## Check the fit

# %%
# Alt text: Three diagnostic panels. The residual curves scatter around zero. The share of variance
# between walkers is large over most of the stance. The ten walkers' influences are all below one.
figure = fit.plot_diagnostics(xlabel=STANCE)

# %% [markdown]
# - **Residual curves** are what the model leaves. They should scatter around zero, with none far
#   outside the rest. In the real data, the marked curve is the odd trial that we chose to keep.
#   The summary would name any curve or walker that is over five times as far out as is typical.
# - **Shares of variance** say where people differ. The share between walkers is the **intraclass
#   correlation**. Where it is high, more trials add little, and only more people help.
# - **Influence** is how far the estimates move when one walker is left out, averaged along the
#   curve. No bar stands far above the others, so no single person decides the result. At single
#   positions the moves can be larger.
#
# ## How many walkers does the next study need?
#
# Suppose that the next study compares shoes, within walkers, and that their effect varies between
# walkers as much as that of the normal pace does here. Its **power** is the chance that it finds a
# real effect. State the smallest effect that would matter, as a curve. Do not use the pilot's own
# estimate, which is usually too optimistic.
#
# `fdalab.power` builds many new studies from these walkers' residual curves, plants the effect, and
# tests it. Our effect is a bump in the middle of the window, whose height is `smallest_effect`. We
# try a test of the whole curve, and one of the window.

# %%
bump = smallest_effect * np.exp(-(((stance - np.mean(window)) / 10) ** 2))
plan = {"subjects": [8, 12, 16, 24, 32], "effect": bump, "replicates": replicates, "seed": seed}
anywhere = fdalab.power(fit, "pace[normal]", **plan)
in_window = fdalab.power(fit, "pace[normal]", window=window, **plan)

# %%
# Alt text: Power against the number of walkers, with Monte Carlo intervals. Both curves rise
# towards one, and the test of the window does at least as well.
figure, (panel,) = panels(1, size=(6, 3))
anywhere.plot(axes=panel, label="whole curve")
in_window.plot(axes=panel, label="window")
plt.show()

# %% [markdown]
# Read off the smallest study whose power reaches 80%. In the real data, naming the window in
# advance saves several walkers, because the test no longer has to search the whole curve. The bars
# show only the error of the simulation. A pilot of ten is itself uncertain, so round up.
#
# ## The paragraph for the paper
#
# A reader needs the model, the kind of band, the size of the effect with its interval, and where it
# lies. Let the code fill in the numbers, so that they cannot drift from the analysis.

# %%
import textwrap

fast = "pace[fast] - pace[slow]"
effect = averages.loc[fast]
where = pairs.summary().tables["Functions"].loc[fast].iloc[-1]
paragraph = f"""We analysed {len(gait)} force curves of {gait["id"].nunique()} walkers with a
functional mixed model, fitted by fast univariate inference (Cui et al., 2022) in fdalab. Pace was a
fixed effect, and each walker had a random intercept and random effects of pace. No trial was
excluded. Simultaneous 95% confidence bands, adjusted for the three pairwise comparisons, came from
a leave-one-walker-out jackknife and a wild bootstrap. Pace changed the force curve (global test,
p = {fit.test("pace").pvalue:.2g}). The fast pace gave a higher (+) or lower (-) force than the slow
one at {where} per cent of stance. In the window of {window[0]} to {window[1]}% of stance, the mean
difference was {effect["estimate"]:.2f} (95% confidence interval {effect["lower"]:.2f} to
{effect["upper"]:.2f}). We found no evidence that the effect differed between the halves of the
session (p = {larger.test("pace:half").pvalue:.2f})."""
print(textwrap.fill(paragraph, 88))

# %% [markdown]
# Add the figure of the comparisons, the version in `fdalab.__version__`, and whether the window was
# fixed in advance. With 2,000 random draws, the smallest possible p-value is 0.0005.
#
# ## Summary
#
# - Put one curve in each row, state the order of the levels, and plot everything before you fit.
# - Always name the subjects in the formula. Add random slopes for what varies within them.
# - Say *where* with a joint band, and *how much* with an average over a window chosen in advance.
# - Use `means` to show groups, and `compare` to judge their differences.
# - Plan the next study for the smallest effect that matters.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 0.1.** Do the odd trials matter? Refit without the trials whose `oddness` is above 3.
# Compare the average effect of `pace[fast]` over `window` with that of `fit`.
#
# <details><summary>Solution</summary>
#
# ```python
# kept = gait[gait["oddness"] <= 3]
# without = fdalab.fui("force ~ pace + (pace | id)", kept, seed=seed)
# print(f"{len(gait) - len(kept)} trials left out")
# for name, each in {"all": fit, "without": without}.items():
#     mean = each.average("pace[fast]", window=window).iloc[0]
#     print(f"{name}: {mean['estimate']:.3f} ({mean['lower']:.3f} to {mean['upper']:.3f})")
# ```
#
# ```text
# 4 trials left out
# all: 0.600 (0.451 to 0.748)
# without: 0.600 (0.451 to 0.748)
# ```
#
# Nothing changes to three decimals. Such a *sensitivity analysis* takes one sentence in a
# paper, and is more convincing than any rule for removing outliers.
#
# </details>

# %% [markdown]
# **Exercise 0.2.** Check the window's average with a method that you know. For each walker and
# pace, take the mean of `force` over `window`. Then run `scipy.stats.ttest_rel` on the fast and
# the slow means, and compare its interval with the one in `averages`.
#
# <details><summary>Solution</summary>
#
# ```python
# from scipy.stats import ttest_rel
#
# inside = (stance >= window[0]) & (stance <= window[1])
# by_trial = pd.Series(force[:, inside].mean(axis=1))
# by_walker = by_trial.groupby([gait["id"], gait["pace"]], observed=True).mean().unstack()
# low, high = ttest_rel(by_walker["fast"], by_walker["slow"]).confidence_interval()
# print(f"paired t: {low:.2f} to {high:.2f}")
# print(f"fdalab:   {effect['lower']:.2f} to {effect['upper']:.2f}")
# ```
#
# ```text
# paired t: 0.45 to 0.74
# fdalab:   0.45 to 0.75
# ```
#
# They nearly agree, as they should in a balanced design. The mixed model also copes with unequal
# numbers of trials, with gaps and with covariates.
#
# </details>

# %% [markdown]
# **Exercise 0.3.** The column `speed` holds each trial's measured speed. Fit it as a number in
# place of `pace`, with a random slope. Use `compare("speed", at={"speed": [1.0, 2.0]})` to find the
# mean difference between those two speeds over `window`.
#
# <details><summary>Solution</summary>
#
# ```python
# by_speed = fdalab.fui("force ~ speed + (speed | id)", gait, seed=seed)
# mean = by_speed.compare("speed", at={"speed": [1.0, 2.0]}).average(window=window).iloc[0]
# print(f"{mean['term']}: {mean['estimate']:.2f} ({mean['lower']:.2f} to {mean['upper']:.2f})")
# ```
#
# ```text
# speed[2] - speed[1]: 0.67 (0.59 to 0.76)
# ```
#
# This is the effect of one unit of speed, so it is also the average of the coefficient of `speed`.
# It is larger than fast against slow, whose mean speeds are less than one unit apart.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Cui, E., Leroux, A., Smirnova, E. and Crainiceanu, C. M. (2022). Fast univariate inference for
#   longitudinal functional models. *Journal of Computational and Graphical Statistics* 31, 219-230.
#   doi:10.1080/10618600.2021.1950006. The method behind `fui`.
# - Pataky, T. C. (2010). Generalized n-dimensional biomechanical field analysis using statistical
#   parametric mapping. *Journal of Biomechanics* 43, 1976-1982. Why to test whole curves, and the
#   approach behind spm1d.
# - Searle, S. R., Speed, F. M. and Milliken, G. A. (1980). Population marginal means in the linear
#   model: an alternative to least squares means. *The American Statistician* 34, 216-221. What
#   `means` estimates.
# - Ramsay, J. O. and Silverman, B. W. (2005). *Functional Data Analysis*, second edition. Springer.
#   The standard introduction, with a chapter on registration.
#
# ## Next
#
# To see how all this works, start with [lesson 1](01_curves_as_data.ipynb). Lessons
# [4](04_mixed_models.ipynb) and [5](05_fui_and_bands.ipynb) build the model and the bands that you
# have just used.
