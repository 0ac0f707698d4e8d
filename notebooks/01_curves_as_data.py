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
# # 1. Curves as data
#
# **Where in the brain does multiple sclerosis do its damage?**
#
# The corpus callosum is the bundle of nerve fibres, or *tract*, that joins the two halves of the
# brain. A scan by diffusion tensor imaging (DTI) measures its *fractional anisotropy* (FA), a
# number between 0 and 1 that is high where the fibres are intact and aligned. Each scan gives FA at
# 93 positions along the tract, so one observation is a whole curve.
#
# In this lesson you will
#
# - fit a regression whose response is a curve, with one line of NumPy;
# - read a coefficient function, and its two kinds of confidence band;
# - fit your first functional mixed model;
# - see what goes wrong when curves do not line up.
#
# **Before you start.** You need linear regression and a little NumPy. The [glossary](glossary.md)
# and the [table of notation](notation.md) cover the whole course.
#
# **Data.** The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger
# Institute. Without the files, the lesson says so and runs on a simulated stand-in. Remarks that
# begin "In the real data" then do not apply.
#
# Every lesson starts with a cell of parameters. The text describes the results at these values.
# When you have read it, change one and run the notebook again.

# %% tags=["parameters"]
position = 80  # the point of the tract that we look at closely, from 1 to 93
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

dti, source = real_or_simulated("dti")
print(f"{source}: {len(dti)} scans of {dti['id'].nunique()} people")
print("columns:", *dti.columns[:9], "...")

# %% [markdown]
# (`panels`, `legend_below` and `COLOURS` only set up figures in the course's style. You can skip
# every cell that begins with "Alt text": it draws a figure, which that comment describes, and does
# no statistics.)
#
# ## One row, one curve
#
# A row of the table is a scan. The columns `cca_1` to `cca_93` hold its curve. The number in each
# name is the **position** $s$, and together the $M = 93$ positions are the **grid**. `case` is 1
# for a patient with multiple sclerosis, and 0 for a healthy control.
#
# Patients were scanned several times, and scans of one person are not independent. We put that
# difficulty off by starting with each person's first scan, if it has no gaps.

# %%
CCA = [f"cca_{m}" for m in range(1, 94)]
first = dti[dti["visit"] == 1].dropna(subset=CCA)
s = np.arange(1, 94)
y = first[CCA].to_numpy()  # one row a person, one column a position
case = first["case"].to_numpy()
print(f"y has {y.shape[0]} curves of {y.shape[1]} points; {case.sum()} are patients'")

# %% tags=["gallery"]
# Alt text: FA along the tract for 20 controls and 20 patients, with each group's mean. All the
# curves have a peak near each end, and the patients' lie lower.
TRACT = "position along the tract"
figure, axes = panels(2, size=(4.2, 2.7))
for group, name in enumerate(["controls", "patients"]):
    axes[group].plot(s, y[case == group][:20].T, color=COLOURS[group], lw=0.5, alpha=0.5)
    axes[group].plot(s, y[case == group].mean(axis=0), color="black", label="mean of the group")
    axes[group].set(title=f"20 of the {name}", xlabel=TRACT, ylabel="FA", ylim=(0.2, 0.85))
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# Each thin line is one person. Everyone has much the same shape, with a peak near each end of the
# tract. The patients lie lower on average, but the two groups overlap a good deal.
#
# Three things make these **functional data**, and not just 93 variables. The positions have an
# order. Neighbouring values are alike. And the number of points is an accident of the scanner:
# twice as many would describe the same curves.
#
# We could average each curve, and compare the two groups of averages. That would tell us whether
# patients differ, but not where.
#
# ## A regression at one position
#
# So pick a position, and forget the others. Let $y_i$ be the FA of person $i$ there, for
# $i = 1, \dots, n$. What is left is an ordinary regression, with three coefficients
# $\beta_0, \beta_1, \beta_2$ and an error $e_i$:
#
# $$
# y_i = \beta_0 + \beta_1\,\text{case}_i + \beta_2\,\text{female}_i + e_i.
# $$
#
# The **design matrix** $X$ has one row a person, and one column for each of the $p = 3$
# coefficients. `lstsq` finds the least squares estimate, $\hat\beta = (X^\top X)^{-1}X^\top y$.

# %%
x = np.column_stack([np.ones(len(y)), case, first["sex"] == "female"])
here = y[:, position - 1]
beta_here = np.linalg.lstsq(x, here)[0]
print(f"at position {position}, patients' FA differs by {beta_here[1]:.3f}")

# %%
# Alt text: FA at one position, one dot a person, for controls and for patients. The fitted line
# slopes down from the controls to the patients.
figure, (panel,) = panels(1)
jitter = np.random.default_rng(seed).uniform(-0.08, 0.08, len(y))
panel.plot(case + jitter, here, ".", color=COLOURS[-1], label="one person")
panel.plot([0, 1], [beta_here[0], beta_here[0] + beta_here[1]], "o-", label="fit, for men")
panel.set_xticks([0, 1], ["controls", "patients"])
panel.set(ylabel=f"FA at position {position}", xlim=(-0.5, 1.5))
legend_below(figure)

# %% [markdown]
# The line starts at $\hat\beta_0$, and its drop from the controls to the patients is $\hat\beta_1$.
# The scatter around it is the error: people with the same diagnosis still differ.
#
# ## A regression at every position
#
# Now do that 93 times. Each coefficient becomes a **coefficient function** of the position:
#
# $$
# \begin{aligned}
# y_i(s) = \beta_0(s) &+ \beta_1(s)\,\text{case}_i \\
# &+ \beta_2(s)\,\text{female}_i + e_i(s).
# \end{aligned}
# $$
#
# $\beta_0(s)$ is the mean curve of male controls, and $\beta_1(s)$ is how patients of the same sex
# differ from controls at $s$. The response is a function and the covariates are plain numbers, or
# *scalars*, so this is called **function-on-scalar regression**. Fitting it one position at a time
# is a **mass univariate** analysis.

# %%
beta = np.empty((3, 93))  # one row a coefficient, one column a position
for m in range(93):
    beta[:, m] = np.linalg.lstsq(x, y[:, m])[0]

# The covariates are the same each time, so one call can take all the columns of y at once.
assert np.allclose(np.linalg.lstsq(x, y)[0], beta)
print(f"the effect of case is lowest at position {s[beta[1].argmin()]}: {beta[1].min():.3f}")
print(f"and highest at position {s[beta[1].argmax()]}: {beta[1].max():.3f}")

# %% [markdown]
# The standard errors, $\text{se}(s)$, are the textbook ones too. At each position, divide the sum
# of squared residuals by $n - p$, multiply by the diagonal of $(X^\top X)^{-1}$, and take the
# square root.

# %%
residuals = y - x @ beta
variance = (residuals**2).sum(axis=0) / (len(x) - 3)  # one for each position
se = np.sqrt(np.outer(np.linalg.inv(x.T @ x).diagonal(), variance))  # the same shape as beta

# %%
# Alt text: The three coefficient functions, each with two standard errors to either side. The
# effect of case is below zero, and the effect of sex stays close to zero.
figure, axes = panels(3)
for panel, name, curve, error in zip(axes, ["Intercept", "case", "female"], beta, se, strict=True):
    limits = curve - 2 * error, curve + 2 * error
    panel.fill_between(s, *limits, color="0.8", label="2 standard errors")
    panel.plot(s, curve, label="estimate")
    panel.set(title=name, xlabel=TRACT, ylabel="FA" if name == "Intercept" else "effect on FA")
axes[1].plot(position, beta_here[1], "o", color=COLOURS[1], label="the regression above")
for panel in axes[1:]:
    panel.axhline(0, color="black", lw=0.7, ls=":")
legend_below(figure)

# %% [markdown]
# That is already an answer. The intercept has the shape of a typical scan. The middle panel shows
# that patients have lower FA, by an amount that is far from even along the tract; the dot is our
# single regression. The effect of sex stays close to zero.
#
# ## The library gives the same numbers
#
# `fdalab.fui` is *fast univariate inference*, the method that lessons 4 and 5 build. It takes a
# formula, as R does: the response, a `~`, and the covariates. `cca` stands for the whole family of
# columns, and the intercept is added for you. The fit keeps the regression at each position under
# `pointwise`.

# %%
simple = fdalab.fui("cca ~ case + sex", first, seed=seed)
assert np.allclose(simple.pointwise.coef.T, beta)
assert np.allclose(simple.pointwise.se.T, se)
print("The estimates and standard errors agree with ours.")

# %% [markdown]
# ## What is still missing
#
# Our hand-made analysis has three gaps, and this course is about closing them.
#
# 1. **It ignores that the curves are smooth.** The estimate at one position learns nothing from its
#    neighbours. Lessons 2 and 3 change that.
# 2. **It throws away most of the scans.** We cannot just add them as more rows, because a person's
#    scans resemble each other. Lesson 4 deals with that.
# 3. **It makes 93 statements at once.** Some of 93 intervals will miss by chance. How many depends
#    on how the errors are correlated along the tract. That is lesson 5.
#
# The last two gaps come from two different kinds of correlation, and we can look at both.

# %%
correlation = np.corrcoef(residuals.T)  # between every two positions
for apart in [1, 40]:
    print(f"positions {apart} apart: mean correlation {correlation.diagonal(apart).mean():.2f}")

# %%
# Alt text: Left, all the scans of three patients, which form one bundle a patient. Right, the
# correlation of the residuals at two positions, which is highest along the diagonal.
figure, (left, right) = panels(2, size=(4.2, 2.8))
scans = dti.groupby("id").size()
for k, person in enumerate(scans[scans >= 5].index[:3]):
    own = dti.loc[dti["id"] == person, CCA]
    left.plot(s, own.T, color=COLOURS[k], lw=0.7)[0].set_label(f"patient {'ABC'[k]}")
left.set(title="All the scans of three patients", xlabel=TRACT, ylabel="FA")
image = right.imshow(correlation, origin="lower", extent=(1, 93, 1, 93), vmin=0)
right.set(title="Correlation of the residuals", xlabel=TRACT, ylabel=TRACT)
figure.colorbar(image, label="correlation")
legend_below(figure)

# %% [markdown]
# On the left, each patient's scans tend to run together: that is correlation *between the curves of
# one person*. On the right, the bright diagonal says that a scan which is high at one position is
# high at its neighbours too: that is correlation *along a curve*. Repeated curves of the same
# people, called **longitudinal functional data**, have both.
#
# ## A first functional mixed model
#
# Here is where we are going. Let $y_{ij}(s)$ be scan $j$ of person $i$, and let $x_{ij}$ be the
# column of that scan's covariates. Give each person a curve of their own, $u_i(s)$, which all their
# scans share:
#
# $$
# y_{ij}(s) = x_{ij}^\top\beta(s) + u_i(s) + e_{ij}(s).
# $$
#
# This is a **functional mixed model**. It is *mixed* because it has both **fixed effects**
# $\beta(s)$, which are the same for everyone, and **random effects** $u_i(s)$, which vary from
# person to person. In a formula, $u_i$ is written `(1 | id)`: an intercept for each `id`. With all
# the scans in use, we can also ask how FA changes with the `years` since a person's first scan.

# %% tags=["nbval-ignore-output"]
fit = fdalab.fui("cca ~ case + years + sex + (1 | id)", dti, seed=seed)
fit

# %% [markdown]
# The summary first says which data were used, and how. Then it lists, for each term, the stretches
# of the tract at which the effect is clearly above (+) or below (-) zero. A plot shows where those
# come from.

# %%
# Alt text: The four coefficient functions, each in a dark pointwise band and a wider, light
# simultaneous band. The bands for case lie mostly below zero, those for years partly above, and
# those for sex around zero.
figure = fit.plot(xlabel=TRACT)

# %% [markdown]
# Each estimate has two 95% **confidence bands**.
#
# - The dark, **pointwise** band is for one position that you chose before seeing the data. It holds
#   the truth there in 95% of studies.
# - The light, **simultaneous** band is for looking along the curve. It holds the *whole* true
#   function in 95% of studies, so you may report every stretch at which it excludes zero. It is
#   also called the **joint** band, which is the library's word.
#
# A **global test** asks the joint band's question with one p-value: is this function zero
# everywhere?

# %%
for term in ["case", "years", "sex"]:
    print(f"is {term} zero along the whole tract? p = {fit.test(term).pvalue:.4f}")

# %% [markdown]
# These p-values come from 2,000 random draws, so 0.0005 is the smallest possible.
#
# In the real data, patients have lower FA along nearly all of the tract, and there is no evidence
# of a difference between the sexes. The surprise is `years`: FA *rises* with time. Before calling
# that recovery, notice that the controls were scanned only once. A drift in the scanner would look
# just the same, and no model can tell the two apart in this design.
#
# ## How it fails: curves that do not line up
#
# Everything above assumes that position $s$ means the same thing on every curve. Suppose that it
# does not. In this simulation every curve is a peak of height one. The only difference between the
# groups is that the peak's *place* varies more among the patients.

# %% tags=["nbval-check-output"]
rng = np.random.default_rng(seed)
grid, ill = np.linspace(0, 1, 60), np.repeat([0, 1], 50)
place = 0.5 + rng.normal(size=100) * np.where(ill, 0.08, 0.01)
peaks = np.exp(-(((grid - place[:, None]) / 0.06) ** 2) / 2) + rng.normal(0, 0.03, (100, 60))

heights = peaks.max(axis=1)
print(f"mean height: controls {heights[:50].mean():.2f}, patients {heights[50:].mean():.2f}")

blurred = fdalab.fui("y ~ ill", {"y": peaks, "ill": ill}, grid=grid, seed=seed)
print(f"estimated effect at the centre: {blurred.coef['ill'].min():.2f}")

# %%
# Alt text: Left, simulated peaks of equal height, which coincide for controls and are scattered
# sideways for patients. Right, the estimated effect has a deep dip at the centre and a bump to each
# side.
figure, (left, right) = panels(2, size=(4.2, 2.8))
for group, name in enumerate(["controls", "patients"]):
    lines = left.plot(grid, peaks[ill == group][:6].T, color=COLOURS[group], lw=0.7)
    lines[0].set_label(name)
left.set(title="Simulated curves", xlabel="position s", ylabel="y")
left.legend(fontsize="small", frameon=False)
blurred.plot("ill", axes=[right])
plt.show()

# %% [markdown]
# The fit reports a large drop at the centre, and its band is far from zero there. It is right about
# the *mean* curves, but "patients have a lower peak" is false of the people. Averaging has turned
# variation in timing, called **phase**, into a difference in height, called **amplitude**.
#
# So plot the individual curves first. If their features do not line up, shift or stretch the
# positions until they do, and only then fit. That step is called **registration**, or alignment. No
# method in this course does it for you, and exercise 1.3 tries the simplest kind.
#
# ## Summary
#
# - Function-on-scalar regression is an ordinary regression at every position. Its coefficients are
#   functions.
# - A functional mixed model adds a random curve for each subject, so that all their curves can be
#   used.
# - Use the pointwise band for a position chosen beforehand, and the simultaneous (joint) band to
#   search along the curve.
# - All of this compares curves at the same position, so they must be registered first.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 1.1.** The column `pasat` holds the result of a test of attention and arithmetic that
# only the patients took. Is a better result associated with higher FA, and where? Fit the patients
# in `first`. Count the positions at which each kind of band is above zero: `bands()` of a fit gives
# a table with the columns `term`, `lower` and `joint_lower`.
#
# <details><summary>Solution</summary>
#
# ```python
# patients = first[first["case"] == 1]
# attention = fdalab.fui("cca ~ pasat + sex", patients, seed=seed)
# band = attention.bands().query("term == 'pasat'")
# print(f"p = {attention.test('pasat').pvalue:.3f}")
# print(f"mean effect of 10 points: {10 * band['estimate'].mean():.3f}")
# print("positions above zero, pointwise:", (band["lower"] > 0).sum())
# print("positions above zero, jointly:", (band["joint_lower"] > 0).sum())
# ```
#
# ```text
# p = 0.060
# mean effect of 10 points: 0.013
# positions above zero, pointwise: 58
# positions above zero, jointly: 0
# ```
#
# The evidence is suggestive, and no more. The pointwise band excludes zero at most positions, but
# you went looking along the tract, and the joint band lets you name none of them.
#
# </details>

# %% [markdown]
# **Exercise 1.2 (derivation).** Average each first scan over the tract, and regress that one number
# on `case` and `sex`. Prove that the coefficient of `case` is the average of $\hat\beta_1(s)$ over
# the grid, and check it with `x`, `y` and `beta`. Is its standard error the average of
# $\text{se}(s)$ too?
#
# <details><summary>Solution</summary>
#
# Write $y(s_m)$ for the column of responses at grid point $m$. The matrix $(X^\top X)^{-1}X^\top$
# is the same at every position, so it can be moved inside the sum:
#
# $$
# \begin{aligned}
# &(X^\top X)^{-1}X^\top \frac1M \sum_m y(s_m) \\
# &\quad = \frac1M \sum_m (X^\top X)^{-1}X^\top y(s_m)
# = \frac1M \sum_m \hat\beta(s_m).
# \end{aligned}
# $$
#
# ```python
# of_averages = np.linalg.lstsq(x, y.mean(axis=1))[0][1]
# print(f"{of_averages:.4f} against the average of the function, {beta[1].mean():.4f}")
# spread = (residuals.mean(axis=1) ** 2).sum() / (len(x) - 3)
# own_se = np.sqrt(spread * np.linalg.inv(x.T @ x)[1, 1])
# print(f"standard error {own_se:.4f} against the average of se, {se[1].mean():.4f}")
# ```
#
# ```text
# -0.0573 against the average of the function, -0.0573
# standard error 0.0088 against the average of se, 0.0114
# ```
#
# The standard error is not linear in the response. It is smaller than the average of
# $\text{se}(s)$, because errors at different positions partly cancel. But it is nowhere near
# $\sqrt{93}$ times smaller, as it would be if they were independent. `simple.average("case")` gives
# such an average with its interval.
#
# </details>

# %% [markdown]
# **Exercise 1.3.** Register the simulated `peaks`: shift each curve with `np.roll`, so that its
# highest point is in the middle of the grid. Fit again. What is left of the effect, and where has
# the difference between the groups gone?
#
# <details><summary>Solution</summary>
#
# ```python
# shifts = 30 - peaks.argmax(axis=1)
# aligned = np.array([np.roll(curve, by) for curve, by in zip(peaks, shifts, strict=True)])
# again = fdalab.fui("y ~ ill", {"y": aligned, "ill": ill}, grid=grid, seed=seed)
# print(f"largest effect before: {blurred.coef['ill'].abs().max():.2f}")
# print(f"largest effect after: {again.coef['ill'].abs().max():.2f}")
# print(f"sd of the shifts: controls {shifts[:50].std():.1f}, patients {shifts[50:].std():.1f}")
# ```
#
# ```text
# largest effect before: 0.32
# largest effect after: 0.02
# sd of the shifts: controls 0.7, patients 3.9
# ```
#
# Almost nothing is left. The real difference has moved into the shifts, which you can now analyse
# as ordinary numbers. Lining curves up on a feature like this is called *landmark registration*.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Ramsay, J. O. and Silverman, B. W. (2005). *Functional Data Analysis*, 2nd edition. Springer.
#   The standard book, with chapters on functional responses and on registration.
# - Wang, J.-L., Chiou, J.-M. and Müller, H.-G. (2016). Functional data analysis. *Annual Review of
#   Statistics and Its Application* 3, 257-295. A map of the field.
# - Guo, W. (2002). Functional mixed effects models. *Biometrics* 58, 121-128. An early statement of
#   this lesson's model.
# - Greven, S., Crainiceanu, C., Caffo, B. and Reich, D. (2010). Longitudinal functional principal
#   component analysis. *Electronic Journal of Statistics* 4, 1022-1054. An analysis of repeated DTI
#   scans in multiple sclerosis.
#
# ## Next
#
# The library's estimates are smoothed along the tract, and ours were not.
# [Lesson 2](02_smoothing.ipynb) is about that smoothing.
