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
# The corpus callosum is the bundle of nerve fibres that joins the two halves of the brain. A
# diffusion scan measures its *fractional anisotropy* (FA), a number between 0 and 1 that is high
# where the fibres are intact and aligned. Each scan gives FA at 93 positions along the tract, so
# one observation is a whole curve.
#
# In this lesson you will
#
# - fit a regression whose response is a curve, with one line of NumPy;
# - read a coefficient function and its two kinds of band;
# - fit your first functional mixed model.
#
# You need linear regression and a little NumPy. The MRI/DTI data were collected at Johns Hopkins
# University and the Kennedy-Krieger Institute. Without them, the second code cell says so and uses
# a simulated stand-in.
#
# Every lesson starts with a cell of parameters. Change one and run the notebook again.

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
# ## One row, one curve
#
# A row of the table is a scan. The columns `cca_1` to `cca_93` hold its curve, and the number in
# each name is the *position* $s$. Together the positions are the *grid*. `case` is 1 for a patient
# and 0 for a control.
#
# Patients were scanned several times, and scans of one person are not independent. We will put that
# off by starting with each person's first scan, where it has no gaps.

# %%
CCA = [f"cca_{k}" for k in range(1, 94)]
TRACT = "position along the tract"
first = dti[dti["visit"] == 1].dropna(subset=CCA)
s, y, case = np.arange(1, 94), first[CCA].to_numpy(), first["case"].to_numpy()
print(f"y has {y.shape[0]} curves of {y.shape[1]} points; {case.sum()} are patients'")

figure, axes = panels(2, size=(4.5, 3))
for group, name in enumerate(["controls", "patients"]):
    axes[group].plot(s, y[case == group].T, color=COLOURS[group], lw=0.5, alpha=0.4)
    axes[group].plot(s, y[case == group].mean(axis=0), color="black", label="group mean")
    axes[group].set(title=name, xlabel=TRACT, ylabel="FA", ylim=(0.2, 0.85))
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# Three things make these data *functional*, and not just 93 variables. The positions have an order.
# Neighbouring values are alike. And the number of points is an accident of the scanner: twice as
# many would describe the same curves.
#
# We could average each curve and compare the two groups of averages. That would tell us whether
# patients differ, but not where.
#
# ## A regression at one position
#
# So pick a position, and forget the others. What is left is an ordinary regression:
#
# $$y_i = \beta_0 + \beta_1\,\text{case}_i + \beta_2\,\text{female}_i + e_i.$$

# %%
x = np.column_stack([np.ones(len(y)), case, first["sex"] == "female"])
here = y[:, position - 1]
beta_here = np.linalg.lstsq(x, here)[0]
print(f"at position {position}, patients' FA differs by {beta_here[1]:.3f}")

figure, (panel,) = panels(1)
jitter = np.random.default_rng(seed).uniform(-0.08, 0.08, len(y))
panel.plot(case + jitter, here, ".", color=COLOURS[-1], label="one person")
panel.plot([0, 1], beta_here[0] + beta_here[1] * np.arange(2), "o-", label="fit, for men")
panel.set_xticks([0, 1], ["controls", "patients"])
panel.set(ylabel=f"FA at position {position}", xlim=(-0.5, 1.5))
legend_below(figure)

# %% [markdown]
# ## A regression at every position
#
# Now do that 93 times. The covariates are the same each time, so `lstsq` can take all the columns
# of `y` at once. Each coefficient becomes a *coefficient function*:
#
# $$y_i(s) = \beta_0(s) + \beta_1(s)\,\text{case}_i + \beta_2(s)\,\text{female}_i + e_i(s).$$
#
# $\beta_0(s)$ is the mean curve of male controls, and $\beta_1(s)$ is what the disease adds to it
# at $s$. The standard errors are the textbook ones too, from each position's own residual variance.

# %%
beta = np.linalg.lstsq(x, y)[0]  # (term, position)
residuals = y - x @ beta
variance = (residuals**2).sum(axis=0) / (len(x) - 3)
se = np.sqrt(np.outer(np.linalg.inv(x.T @ x).diagonal(), variance))
print(f"the gap is widest at position {s[beta[1].argmin()]}: {beta[1].min():.3f}")
print(f"and narrowest at position {s[beta[1].argmax()]}: {beta[1].max():.3f}")

figure, axes = panels(3)
for panel, name, b, error in zip(axes, ["Intercept", "case", "female"], beta, se, strict=True):
    panel.fill_between(s, b - 2 * error, b + 2 * error, color="0.8", label="2 standard errors")
    panel.plot(s, b, label="estimate")
    panel.set(title=name, xlabel=TRACT, ylabel="FA" if name == "Intercept" else "effect on FA")
axes[1].plot(position, beta_here[1], "o", color=COLOURS[1], label="the regression above")
for panel in axes[1:]:
    panel.axhline(0, color="black", lw=0.7, ls=":")
legend_below(figure)

# %% [markdown]
# That is already an answer. Patients have lower FA along the whole tract, but the gap is far from
# even: it is 0.09 near position 78, and only 0.01 near position 5. No effect of sex is visible.
#
# ## The library gives the same numbers
#
# `fdalab.fui` takes a formula, as R does. `cca` stands for the whole family of columns. The fit
# keeps the regression at each position under `pointwise`.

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
#    scans resemble each other, as the left panel below shows. Lesson 4 deals with that.
# 3. **It makes 93 statements at once.** Some of 93 intervals will miss by chance. How many depends
#    on how the residuals are correlated along the tract, which the right panel shows. That is
#    lesson 5.

# %%
figure, (left, right) = panels(2, size=(4.5, 3))
scans = dti.groupby("id").size()
for k, person in enumerate(scans[scans >= 5].index[:3]):
    lines = left.plot(s, dti.loc[dti["id"] == person, CCA].T, color=COLOURS[k], lw=0.8)
    lines[0].set_label(f"patient {'ABC'[k]}")
left.set(title="All the scans of three patients", xlabel=TRACT, ylabel="FA")
image = right.imshow(np.corrcoef(residuals.T), origin="lower", extent=(1, 93, 1, 93), vmin=0)
right.set(title="Correlation of the residuals", xlabel=TRACT, ylabel=TRACT)
figure.colorbar(image, label="correlation")
legend_below(figure)

# %% [markdown]
# ## A first functional mixed model
#
# Here is where we are going. Give person $i$ a curve of their own, $u_i(s)$, shared by all their
# scans $j$:
#
# $$y_{ij}(s) = x_{ij}'\beta(s) + u_i(s) + e_{ij}(s).$$
#
# The model is *mixed* because it has both *fixed* effects $\beta$, which are the same for everyone,
# and *random* effects $u_i$, which vary from person to person. In a formula, $u_i$ is written
# `(1 | id)`. With all the scans in use, we can also ask how FA changes with `years` since the first
# one.

# %% tags=["nbval-ignore-output"]
fit = fdalab.fui("cca ~ case + years + sex + (1 | id)", dti, seed=seed)
fit

# %%
figure = fit.plot(xlabel=TRACT)
for term in ["case", "years", "sex"]:
    print(f"is {term} zero along the whole tract? p = {fit.test(term).pvalue:.4f}")

# %% [markdown]
# The p-values come from 2,000 random draws, so 0.0005 is the smallest possible.
#
# Each function has two bands.
#
# - The dark, **pointwise** band is for a position that you chose before seeing the data. It covers
#   the truth there in 95% of studies.
# - The light, **joint** band is for looking along the curve. It covers the *whole* true function in
#   95% of studies, so you may report every stretch where it excludes zero. The summary lists those.
#
# The disease lowers FA along nearly all of the tract, and there is no evidence of a difference
# between the sexes. The surprise is `years`: FA *rises* with time in these patients. Before calling
# that recovery, notice that the controls were scanned only once. A drift in the scanner would look
# just the same, and no model can tell the two apart in this design.
#
# ## How it fails: curves that do not line up
#
# Everything above assumes that position $s$ means the same thing on every curve. Suppose that it
# does not. In this simulation every curve is a peak of height one. The only difference between the
# groups is that the peak's *location* varies more among the patients.

# %% tags=["nbval-check-output"]
rng = np.random.default_rng(seed)
t, ill = np.linspace(0, 1, 60), np.repeat([0, 1], 50)
centre = 0.5 + rng.normal(size=100) * np.where(ill, 0.08, 0.01)
peaks = np.exp(-(((t - centre[:, None]) / 0.06) ** 2) / 2) + rng.normal(0, 0.03, (100, 60))

blurred = fdalab.fui("y ~ ill", {"y": peaks, "ill": ill}, grid=t, seed=seed)
print(
    f"mean height: controls {peaks[:50].max(1).mean():.2f}, patients {peaks[50:].max(1).mean():.2f}"
)
print(f"estimated effect at the centre: {blurred.coef['ill'].min():.2f}")

figure, (left, right) = panels(2, size=(4.5, 3))
for group, name in enumerate(["controls", "patients"]):
    left.plot(t, peaks[ill == group][:10].T, color=COLOURS[group], lw=0.7)[0].set_label(name)
left.set(title="Simulated curves", xlabel="position s", ylabel="y")
left.legend(fontsize="small", frameon=False)
blurred.plot("ill", axes=[right])
plt.show()

# %% [markdown]
# The fit reports a large drop at the centre, with a tight band. It is right about the *mean*
# curves, but "patients have a lower peak" is false of the people. Averaging has turned variation in
# timing into a difference in height. So plot the individual curves first, and if their features do
# not line up, align them before you fit. No method in this course does that for you.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** `pasat` is a test of attention and arithmetic that only the patients took. Is a
# better score associated with higher FA, and where? Use the patients' first scans.
#
# <details><summary>Solution</summary>
#
# ```python
# patients = first[first["case"] == 1]
# scored = fdalab.fui("cca ~ pasat + sex", patients, seed=seed)
# band = scored.bands().query("term == 'pasat'")
# print(f"p = {scored.test('pasat').pvalue:.3f}")
# print(f"mean effect of 10 points: {10 * band['estimate'].mean():.3f}")
# print("positions above zero, pointwise:", (band["lower"] > 0).sum())
# print("positions above zero, jointly:", (band["joint_lower"] > 0).sum())
# ```
#
# ```text
# p = 0.061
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
# **Exercise 2.** Average each first scan over the tract, and regress that one number on `case` and
# `sex`. How is the coefficient of `case` related to $\beta_1(s)$? Why?
#
# <details><summary>Solution</summary>
#
# ```python
# of_averages = np.linalg.lstsq(x, y.mean(axis=1))[0][1]
# print(f"{of_averages:.4f} against the average of the function, {beta[1].mean():.4f}")
# ```
#
# ```text
# -0.0573 against the average of the function, -0.0573
# ```
#
# They are equal. Least squares is linear in the response, so averaging before or after the fit
# comes to the same. The function holds the one-number analysis, and more.
#
# </details>

# %% [markdown]
# **Exercise 3.** Make the misaligned peaks line up, by shifting each curve so that its highest
# point is in the middle. What is left of the effect?
#
# <details><summary>Solution</summary>
#
# ```python
# aligned = np.array([np.roll(curve, 30 - curve.argmax()) for curve in peaks])
# again = fdalab.fui("y ~ ill", {"y": aligned, "ill": ill}, grid=t, seed=seed)
# print(f"largest effect before: {blurred.coef['ill'].abs().max():.2f}")
# print(f"largest effect after: {again.coef['ill'].abs().max():.2f}")
# ```
#
# ```text
# largest effect before: 0.32
# largest effect after: 0.02
# ```
#
# Almost nothing. The real difference has moved into the shifts, which you can now analyse as
# ordinary numbers.
#
# </details>

# %% [markdown]
# ## Next
#
# A functional regression is an ordinary regression at every position, made smooth and given honest
# bands. [Lesson 2](02_smoothing.ipynb) is about the smoothing.
