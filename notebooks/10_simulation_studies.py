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
# # 10. Simulation studies, and choosing a method
#
# **How many mice does the next experiment need?**
#
# In [lesson 4](04_mixed_models.ipynb), seven mice responded differently to two cues: cue 0, which
# predicts a reward, and cue 1, which does not. We now treat that experiment as a pilot, and plan a
# study whose simultaneous (joint) confidence band will show the difference. The chance that it does
# is the study's **power**. There is no formula for the power of a joint band. But we can make up
# many experiments, analyse each, and count.
#
# In this lesson you will
#
# - plan a simulation study, and put an error bar on its result;
# - run it as a *sweep* over scenarios;
# - see why a small pilot is a poor guide;
# - choose among the methods of this course, and read a published simulation critically.
#
# **Before you start.** You need the bands of [lesson 5](05_fui_and_bands.ipynb). The
# [glossary](glossary.md) and the [table of notation](notation.md) cover the whole course.
#
# **Data.** The photometry data are those of Jeong and colleagues (2022). Without the files, the
# lesson says so and runs on a simulated stand-in. Remarks that begin "In the real data" then do not
# apply.

# %% tags=["parameters"]
sizes = [7, 10, 16]  # numbers of mice to try
replicates = 50  # for each scenario; a real plan deserves 1,000
seed = 1

# %%
import inspect
import tempfile
from pathlib import Path

import numpy as np

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated
from fdalab.studies import pick, sweep

trials, source = real_or_simulated("photometry")
signal = trials.filter(regex="^photometry_").iloc[:, 1::3]  # every third point will do
seconds = np.arange(2, 126, 3) / 25 - 2  # from the cue

# %% [markdown]
# ## The pilot
#
# Each mouse has about 50 trials of each cue, so we lose little by reducing it to one curve: the
# *gap* between its two means. The effect of the cue is then the mean of those curves, `gap ~ 1`.
# They are averages, and need no more smoothing.

# %%
means = signal.groupby([trials["cs"], trials["id"]]).mean()
pilot = (means.loc[0] - means.loc[1]).to_numpy()  # one row a mouse

fit = fdalab.fui("gap ~ 1", {"gap": pilot}, grid=seconds, smoothing="none", seed=seed)
clear = seconds[fit.bands()["joint_lower"] > 0]
print(f"{len(pilot)} mice: p = {fit.test('Intercept').pvalue:.3f}")
print(f"the joint band is above zero at {len(clear)} of the {len(seconds)} times")

# %%
# Alt text: Left, seven curves, one a mouse, which all peak just after the cue, at very different
# heights. Right, their mean with its bands, which are widest at the peak.
TIME, GAP = "time from the cue (s)", "cue 0 less cue 1"
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(seconds, pilot.T, color=COLOURS[0], lw=0.8)
left.set(title="One curve a mouse", xlabel=TIME, ylabel=GAP)
fit.plot(axes=[right])
right.get_legend().remove()
right.set(title="Their mean", xlabel=TIME, ylabel=GAP)
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# Every mouse responds more to cue 0, though by very different amounts. The joint band is wide, but
# it clears zero just after the cue. So seven subjects can be enough. With no effect, the chance
# that all seven point the same way is only $2/2^7$, or 0.016. A band that had to estimate the
# spread at each time from seven numbers alone would waste that evidence, which is why lesson 5's
# robust band moderates its variance.
#
# A new experiment may well have a smaller effect than this one. How many mice would it need?
#
# ## Plan the simulation before you run it
#
# Morris, White and Crowther (2019) advise writing down five things, whose initials are **ADEMP**.
#
# | | What it means | Ours |
# |---|---|---|
# | **A**ims | what you want to learn | how many mice to use |
# | **D**ata-generating mechanisms | how data are made | new mice that vary as the pilot's do |
# | **E**stimands | what is estimated | the mean gap, as a function of time |
# | **M**ethods | the analyses | exactly the one that we plan to use |
# | **P**erformance measures | how they are judged | how often the band excludes zero, and covers |
#
# To make a new mouse, give each of the pilot's centred curves a random normal multiplier, and add
# them up. As in lesson 5, the sum has the pilot's covariance. Then add the pilot's mean times
# `effect`. Always include `effect = 0`, for power means nothing if the test also rejects when there
# is nothing to find.


# %%
def make_mice(rng, pilot, mice, effect):
    """New curves, one row a mouse, and their true mean."""
    truth = effect * pilot.mean(axis=0)
    deviations = (pilot - pilot.mean(axis=0)) / np.sqrt(len(pilot) - 1)
    return truth + rng.normal(size=(mice, len(pilot))) @ deviations, truth


rng = np.random.default_rng(seed)
examples = [(effect, *make_mice(rng, pilot, 7, effect)) for effect in [1.0, 1.0, 0.0]]

# %%
# Alt text: Three simulated experiments of seven mice. The two with the full effect look like the
# pilot. In the one with no effect, the mice scatter around a flat mean.
figure, axes = panels(3)
for panel, (effect, curves, truth) in zip(axes, examples, strict=True):
    panel.plot(seconds, curves.T, color=COLOURS[0], lw=0.8)
    panel.plot(seconds, truth, "k--", label="true mean")
    panel.set(title=f"Simulated, effect = {effect}", xlabel=TIME, ylabel=GAP, ylim=(-6, 11))
legend_below(figure)

# %% [markdown]
# Always look at what your generator makes. With `effect = 1`, these could pass for the pilot. With
# `effect = 0`, mice still respond, but each is as likely to go down as up.
#
# ## One scenario, by hand
#
# A **replicate** is one made-up experiment with its analysis, and a **scenario** is one choice of
# the settings.


# %%
def one_replicate(rng, pilot, mice, effect):
    curves, truth = make_mice(rng, pilot, mice, effect)
    fit = fdalab.fui("gap ~ 1", {"gap": curves}, smoothing="none", draws=200, seed=rng)
    band = fit.bands()
    lower, upper = band["joint_lower"], band["joint_upper"]
    return {
        "rejection": bool(np.any((lower > 0) | (upper < 0))),
        "coverage": bool(np.all((lower <= truth) & (truth <= upper))),
    }


# %% [markdown]
# Take ten mice, and an effect half as large as the pilot's. A simulation is an experiment, and its
# result has a standard error like any other. For a share of $R$ replicates, this **Monte Carlo
# standard error** is
#
# $$
# \sqrt{\frac{\text{share} \times (1 - \text{share})}{R}}. \tag{1}
# $$

# %%
found = np.array([one_replicate(rng, pilot, sizes[1], 0.5)["rejection"] for _ in range(replicates)])
power = found.mean()
power_se = np.sqrt(power * (1 - power) / replicates)
print(f"power with {sizes[1]} mice: {power:.2f}, with a standard error of {power_se:.2f}")

# %%
# Alt text: The estimated power as replicates are added. It jumps about at first and then settles,
# inside a funnel of two standard errors that narrows slowly.
so_far = np.arange(1, replicates + 1)
margin = 2 * np.sqrt(power * (1 - power) / so_far)
figure, (panel,) = panels(1, size=(6, 2.8))
panel.fill_between(so_far, power - margin, power + margin, color="0.85", label="2 standard errors")
panel.plot(so_far, found.cumsum() / so_far, label="estimate so far")
panel.set(xlabel="replicates", ylabel="power", ylim=(0, 1.02))
legend_below(figure)

# %% [markdown]
# The funnel narrows quickly at first, and then very slowly: halving the error takes four times the
# replicates. Decide first how precise you need to be.
#
# ## The library gives the same numbers
#
# A **sweep** runs such a loop for every scenario of a grid. It gives each replicate its own random
# stream, uses all your cores or a cluster, counts failures, and resumes after an interruption.
#
# It needs a small notebook, with a cell tagged `parameters` and a call of `run_replicates`. That
# tag is the convention of *papermill*, a common tool for running a notebook with other settings, so
# papermill can run the same notebook too. You would write the notebook in an editor. Here we
# assemble it from the two functions above, so that both runs use the very same code.

# %%
notebook = f"""\
{"# %%"} tags=["parameters"]
mice = 7
effect = 1.0

{"# %%"}
import numpy as np
import fdalab
from fdalab.studies import run_replicates

pilot = np.load("pilot.npy")
{inspect.getsource(make_mice)}
{inspect.getsource(one_replicate)}
run_replicates(one_replicate)
"""

# %% [markdown]
# The *plan* names that notebook, the files that it reads, and the values of its parameters to try.

# %%
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    (folder / "power.py").write_text(notebook)
    np.save(folder / "pilot.npy", pilot)
    plan = {
        "notebook": str(folder / "power.py"),
        "files": ["pilot.npy"],
        "seed": seed,
        "replicates": replicates,
        "grid": {"mice": sizes, "effect": [0.0, 0.5, 1.0]},
    }
    done = sweep(plan, out=folder / "results", jobs=1, progress=False)

print(f"{len(done.results)} replicates, of which {done.summary['failed'].sum()} failed")

# %% [markdown]
# `done.results` has one row a replicate, and `done.summary` has the means with their Monte Carlo
# standard errors. The sweep drew other random numbers than we did, so it should agree with us only
# within those errors.

# %%
swept = pick(done.summary, "rejection", mice=sizes[1], effect=0.5)
rows = done.results.query("mice == @sizes[1] and effect == 0.5")["rejection"].astype(float)
assert np.allclose([swept["mean"], swept["mc_se"]], [rows.mean(), rows.sem()], rtol=0.02)
assert abs(swept["mean"] - power) <= 3 * np.hypot(swept["mc_se"], power_se)
print(f"power with {sizes[1]} mice: {swept['mean']:.2f}, and by hand {power:.2f}")
print(f"coverage over all the scenarios: {done.results['coverage'].mean():.2f}")

rates = done.summary.query("metric == 'rejection'")
rates.pivot(index="effect", columns="mice", values="mean").round(2)

# %% tags=["gallery"]
# Alt text: The share of studies that reject, against the number of mice. With no effect it stays
# near 5%. With half the pilot's effect it climbs steeply, and with the whole effect it is high
# throughout.
figure, (panel,) = panels(1, size=(6, 3))
for marker, (effect, part) in zip("os^", rates.groupby("effect"), strict=True):
    style = {"marker": marker, "capsize": 3, "label": f"effect = {effect}"}
    panel.errorbar(part["mice"], part["mean"], 2 * part["mc_se"], **style)
panel.hlines([0.05, 0.8], min(sizes), max(sizes), color="black", lw=0.7, ls=":", label="5% and 80%")
panel.set(xlabel="mice", ylabel="share rejected, ± 2 standard errors", xticks=sizes)
legend_below(figure)

# %% [markdown]
# With no effect, the test rejects about as often as it should, to within the error bars. If the
# pilot's effect is the truth, 10 mice are plenty. If the truth is half of it, seven mice would
# often miss it, and 16 give a power of at least the customary 80%.
#
# For a real study, keep the plan in a file `power.toml` beside the notebook:
#
# ```toml
# notebook = "power.py"
# files = ["pilot.npy"]
# seed = 1
# replicates = 1000
#
# [grid]
# mice = [7, 10, 16]
# effect = [0.0, 0.5, 1.0]
# ```
#
# Then run `fdalab sweep power.toml`. With `--dry-run` it first tells you the cost. It also leaves
# an executed notebook for each scenario. The manual's page on sweeps has the rest.
#
# A sweep can answer any question that you can simulate. For this particular one there is a
# shortcut, `fdalab.power`. It has a different data-generating mechanism: it makes new studies from
# the pilot's own residual curves, in place of normal mixtures of them.

# %%
half = 0.5 * pilot.mean(axis=0)
fdalab.power(fit, "Intercept", subjects=sizes, effect=half, replicates=200, seed=seed).round(2)

# %% [markdown]
# Compare these with our row for `effect = 0.5`. They rise with the number of mice in the same way,
# but they need not agree within Monte Carlo error, because seven mice cannot say which mechanism is
# nearer the truth. When two reasonable generators disagree, plan for the less hopeful one.
#
# ## How it fails: the pilot is a sample too
#
# More replicates shrink the Monte Carlo error, but they cannot mend the assumptions. We took the
# mean and the spread of seven mice for the truth. Suppose that they *are* the truth, and that we
# had drawn another pilot. The number of mice that a study needs goes roughly as (spread / mean)²,
# as exercise 10.4 shows. Let us see how that varies from pilot to pilot, at the time of the peak.


# %%
def need(values):
    return (values.std(axis=-1, ddof=1) / values.mean(axis=-1)) ** 2


peak = np.abs(pilot.mean(axis=0)).argmax()
others = np.array([make_mice(rng, pilot, 7, 1.0)[0][:, peak] for _ in range(4000)])
relative = need(others) / need(pilot[:, peak])
low, high = np.quantile(relative, [0.05, 0.95])
print(f"90% of pilots ask for between {low:.1f} and {high:.1f} times the right number of mice")

# %%
# Alt text: A histogram, on a logarithmic axis, of the number of mice that a pilot asks for,
# relative to the right number. It spreads from about a tenth to several times that number.
figure, (panel,) = panels(1, size=(6, 2.8))
panel.hist(relative, np.geomspace(0.03, 30, 50), color="0.7")
panel.axvline(1, color=COLOURS[1], label="the right number")
panel.set(xscale="log", xlabel="mice asked for / mice needed", ylabel="pilots")
legend_below(figure)

# %% [markdown]
# Note the logarithmic axis: one pilot may ask for ten times as many mice as another. That error
# dwarfs the Monte Carlo error, and no error bar of the sweep shows it. It is worse in practice,
# since the pilots that look good are the ones that get followed up. Plan for the smallest effect
# that would matter to you, and not for the one that you happened to see.
#
# ## Choosing a method
#
# | Your response | Your question | Start with | Lesson |
# |---|---|---|---|
# | a curve | where does a covariate matter? | `fui` | 5 |
# | a binary or count curve | the same | `fui`, with `family=` | 6 |
# | a curve for each subject and item | the same | `fui`, with both as random terms | 11 |
# | a smooth curve | how do subjects and visits vary? | `fmem` | 7 |
# | a curve that grows | how fast, and to what level? | `fnmem` | 8 |
# | a number | do subjects' slope functions differ? | `sofr_fpca` | 9 |
# | a number | what shape is the slope function? | `sofr_spline` | 9 |
# | none, only curves | how do they vary? | `fpca` | 3 |
#
# [Four methods, one data set](comparing_methods.ipynb) adds the functional additive mixed model
# (`famm`), for very noisy curves, and the wavelet-based functional mixed model (`wfmm`), for spiky
# ones. When two methods both seem to fit, you now know what to do: simulate data like yours, and
# run both on the same replicates.
#
# ## What the papers' discrepancies teach
#
# fdalab reruns the simulations of five papers, and `fdalab reproduce` compares the printed numbers
# with its own. Some differ by far more than Monte Carlo error, and a few lines can show it.
#
# Zhu and colleagues (2019) print a mean absolute error of 0.0157 for FMEM's intercept, with 100
# subjects. Their curves' random parts are built from eigenfunctions whose squares *integrate* to
# one. A program could easily scale them so that their 40 values have a *sum* of squares of one
# instead, and that would make the variances 40 times smaller. We simulate both readings of the
# text.

# %% tags=["nbval-check-output"]
from fdalab.simulate.zhu2019 import simulate

for reading in ["printed", "unit-norm"]:
    errors = []
    for replicate in range(8):
        study = simulate(reading=reading, seed=[seed, replicate])
        fitted = fdalab.fmem(study.formula, study.data, inference="published", draws=20)
        error = fitted.coef["Intercept"].to_numpy() - study.coef["Intercept"].to_numpy()
        errors.append(np.abs(error).mean())
    print(f"{reading}: {np.mean(errors):.3f} (se {np.std(errors, ddof=1) / np.sqrt(8):.3f})")

# %% [markdown]
# Even eight replicates settle it. The printed design is several times off, and the other reading is
# within Monte Carlo error of the paper. The estimator is fine; it seems that the data were not what
# the text says. Each of the five papers has such a lesson.
#
# - **Say what scale a number is on.** Besides this case, the first table of Liu and colleagues
#   (2017) is matched once the text's variances are read as standard deviations, and one covariate
#   is drawn differently. We can explain only part of their second table.
# - **Generate the text and the data from one source.** The script of Ma and colleagues (2018) has
#   eigenvalues twice those in their text, which changes the power a great deal. Keep such numbers
#   in one place, such as a parameters cell, and publish it.
# - **Do not help the method.** The script of Kong and colleagues (2024) starts each fit at the true
#   values, and retries until it converges. Users can do neither. Start from the data, and count the
#   failures.
# - **Simulate beyond your assumptions.** The design of Cui and colleagues (2022) has white noise,
#   as their formula assumes. Real curves have smooth deviations, and lesson 5 showed what those do
#   to a band.
#
# One rule holds for the reproducer too. With enough tries, some seed or setting will match any
# table. So another reading needs evidence of its own, and is reported beside the printed one, never
# in its place.
#
# ## Summary
#
# - Plan a simulation with ADEMP, and include a scenario with no effect.
# - Report a Monte Carlo standard error with every result, and count the failures.
# - A simulation is only as good as its generator. One built on a small pilot can be far off.
# - Compare methods on the same replicates, and compare power only between tests that hold their
#   level.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 10.1.** A paper reports that its 95% band covered in 184 of 200 replicates. Is that
# evidence of a fault? Use equation (1). How many replicates would tell 92% from 95%, with the gap
# at three standard errors?
#
# <details><summary>Solution</summary>
#
# ```python
# se = np.sqrt(0.95 * 0.05 / 200)
# print(f"the shortfall is {(0.95 - 184 / 200) / se:.1f} standard errors")
# print(f"replicates needed: {0.95 * 0.05 / (0.03 / 3) ** 2:.0f}")
# ```
#
# ```text
# the shortfall is 1.9 standard errors
# replicates needed: 475
# ```
#
# It is borderline, and in a table of thirty such cells you would expect one like it. Coverage needs
# many hundreds of replicates before its second digit means much.
#
# </details>

# %% [markdown]
# **Exercise 10.2.** Compare the mean and the median of 10 mice from `make_mice`, as estimates of
# the truth at `peak`, by their squared error over 500 replicates. Find the standard error of the
# difference when both use the same data sets, and when each has its own.
#
# <details><summary>Solution</summary>
#
# ```python
# rng = np.random.default_rng(seed)
# one, another = make_mice(rng, pilot, 10_000, 0.0)[0][:, peak].reshape(2, 500, 10)
# for name, data in {"same data": one, "separate data": another}.items():
#     gap = np.median(data, axis=1) ** 2 - one.mean(axis=1) ** 2
#     print(f"{name}: the median is worse by {gap.mean():.2f} (se {gap.std() / np.sqrt(500):.3f})")
# ```
#
# ```text
# same data: the median is worse by 0.22 (se 0.037)
# separate data: the median is worse by 0.23 (se 0.066)
# ```
#
# Pairing cancels much of the luck of each data set, and is called using *common random numbers*.
# Here it is worth three times the replicates. In a sweep, `seed_by` gives different scenarios the
# same data.
#
# </details>

# %% [markdown]
# **Exercise 10.3.** A colleague suggests a more powerful test: reject if the *pointwise* band
# excludes zero anywhere. Use `make_mice` to find what is wrong with it.
#
# <details><summary>Solution</summary>
#
# ```python
# rng, alarms = np.random.default_rng(seed), []
# for _ in range(100):
#     curves, _ = make_mice(rng, pilot, 10, 0.0)
#     band = fdalab.fui("gap ~ 1", {"gap": curves}, smoothing="none", draws=100).bands()
#     alarms.append(np.any((band["lower"] > 0) | (band["upper"] < 0)))
# print(f"with no effect, it rejects in {np.mean(alarms):.0%} of studies")
# ```
#
# ```text
# with no effect, it rejects in 42% of studies
# ```
#
# It gets its power from false positives. Compare power only between tests that hold their level.
#
# </details>

# %% [markdown]
# **Exercise 10.4 (derivation).** At one time, the mice's gaps are normal with mean $\mu > 0$ and a
# known standard deviation $\sigma$. A band excludes zero when their mean is over $q$ standard
# errors. Derive the number of mice $n$ that gives a power of 80%. You may use that a standard
# normal number exceeds $-0.84$ with that probability. How many more mice does a joint band with
# $q = 2.8$ need than a pointwise one?
#
# <details><summary>Solution</summary>
#
# **Step 1.** The mean has the standard error $\sigma/\sqrt n$. So its t statistic is normal, with
# mean $\mu\sqrt n/\sigma$ and variance 1.
#
# **Step 2.** It exceeds $q$ with probability 80% if its mean is $q + 0.84$. Solving for $n$ gives
#
# $$
# n = (q + 0.84)^2\,\frac{\sigma^2}{\mu^2}.
# $$
#
# **Step 3.** The first factor is 13.2 for $q = 2.8$, and 7.8 for $q = 1.96$. So searching the whole
# curve costs about 70% more mice, if the effect is at one time only. The formula also shows that
# half the effect needs four times the mice. With few mice, $\sigma$ is not known and $q$ is larger,
# which is why we simulate.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to evaluate
#   statistical methods. *Statistics in Medicine* 38, 2074-2102. ADEMP, and Monte Carlo standard
#   errors for the usual measures.
# - Green, P. and MacLeod, C. J. (2016). SIMR: an R package for power analysis of generalized linear
#   mixed models by simulation. *Methods in Ecology and Evolution* 7, 493-498. The same approach for
#   ordinary mixed models.
# - Gelman, A. and Carlin, J. (2014). Beyond power calculations: assessing type S (sign) and type M
#   (magnitude) errors. *Perspectives on Psychological Science* 9, 641-651. Why small studies that
#   succeed overstate their effects.
#
# ## Next
#
# [Lesson 11](11_crossed_designs.ipynb) takes up designs in which every subject meets the same
# items. After that, fit your own curves: `fdalab.read` opens a file, and the formulas are those of
# these lessons. Or run `fdalab reproduce`, choose a row that differs, and find out why.
