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
# In [lesson 4](04_mixed_models.ipynb), seven mice responded differently to two cues. We now treat
# that experiment as a pilot, and plan a study whose joint band will show the difference. There is
# no formula for the power of a joint band. But we can make up many experiments, analyse each, and
# count.
#
# In this lesson you will
#
# - design a simulation, and put an error bar on its result;
# - run it as a *sweep* over scenarios;
# - choose among the methods of this course, and read a published simulation critically.
#
# The photometry data are those of Jeong and colleagues (2022).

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
means = signal.groupby([trials["cs"], trials["id"]]).mean()
pilot = (means.loc[0] - means.loc[1]).to_numpy()  # (mouse, time)
seconds = np.arange(2, 126, 3) / 25 - 2

# %% [markdown]
# ## The pilot
#
# Each mouse has about 50 trials of each cue, so we lose little by reducing it to one curve: the
# difference between its two means. The effect of the cue is then the mean of those curves, `d ~ 1`.
# They are averages, and need no more smoothing.

# %%
fit = fdalab.fui("d ~ 1", {"d": pilot}, grid=seconds, smoothing="none", seed=seed)
print(f"{len(pilot)} mice: p = {fit.test('Intercept').pvalue:.2f}")

TIME, GAP = "time from the cue (s)", "cue 0 less cue 1"
figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(seconds, pilot.T, color=COLOURS[0], lw=0.8)
left.set(title="One curve a mouse", xlabel=TIME, ylabel=GAP)
fit.plot(axes=[right])
right.get_legend().remove()
right.set(title="Their mean", xlabel=TIME, ylabel=GAP)
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# Every mouse responds more to cue 0, and yet the joint band includes zero throughout. Seven curves
# say little about their own spread, and a band that is honest about that must be wide.
#
# ## Design the simulation before you run it
#
# Write down five things.
#
# | | Ours |
# |---|---|
# | The aim | to choose the number of mice |
# | How data are made | new mice that vary as the pilot's do |
# | The target | the mean difference, as a function of time |
# | The method | exactly the analysis that we plan to use |
# | The measures | how often the test rejects, and the band covers |
#
# A random mixture of the pilot's centred curves is a new curve with the pilot's covariance. We add
# the pilot's mean times `effect`. Always include `effect = 0`, for power means nothing if the test
# also rejects when there is nothing to find.


# %%
def make_mice(rng, pilot, mice, effect):
    """New curves (mouse, time), and their true mean."""
    truth = effect * pilot.mean(axis=0)
    deviations = (pilot - pilot.mean(axis=0)) / np.sqrt(len(pilot) - 1)
    return truth + rng.normal(size=(mice, len(pilot))) @ deviations, truth


def one_replicate(rng, pilot, mice, effect):
    curves, truth = make_mice(rng, pilot, mice, effect)
    fit = fdalab.fui("d ~ 1", {"d": curves}, smoothing="none", draws=200, seed=rng)
    band = fit.bands()
    lower, upper = band["joint_lower"], band["joint_upper"]
    return {
        "rejection": bool(np.any((lower > 0) | (upper < 0))),
        "coverage": bool(np.all((lower <= truth) & (truth <= upper))),
    }


rng = np.random.default_rng(seed)
figure, axes = panels(3)
for panel, effect in zip(axes, [1.0, 1.0, 0.0], strict=True):
    panel.plot(seconds, make_mice(rng, pilot, 7, effect)[0].T, color=COLOURS[0], lw=0.8)
    panel.plot(seconds, effect * pilot.mean(axis=0), "k--", label="true mean")
    panel.set(title=f"Simulated, effect = {effect}", xlabel=TIME, ylabel=GAP, ylim=(-5, 11))
legend_below(figure)

# %% [markdown]
# Always look at what your generator makes. With `effect = 1`, these could pass for the pilot.
#
# ## One scenario, by hand
#
# Take ten mice, and an effect half as large as the pilot's. A simulation is an experiment, and its
# result has a standard error like any other. For a share $p$ of $R$ replicates, this *Monte Carlo
# standard error* is $\sqrt{p(1 - p)/R}$.

# %%
found = np.array([one_replicate(rng, pilot, sizes[1], 0.5)["rejection"] for _ in range(replicates)])
power, power_se = found.mean(), found.std(ddof=1) / np.sqrt(replicates)
print(f"power with {sizes[1]} mice: {power:.2f}, with a standard error of {power_se:.2f}")

so_far = np.arange(1, replicates + 1)
margin = 2 * np.sqrt(power * (1 - power) / so_far)
figure, (panel,) = panels(1, size=(6, 2.8))
panel.fill_between(so_far, power - margin, power + margin, color="0.85", label="2 standard errors")
panel.plot(so_far, found.cumsum() / so_far, label="estimate so far")
panel.set(xlabel="replicates", ylabel="power", ylim=(0, 1.02))
legend_below(figure)

# %% [markdown]
# Halving the error takes four times the replicates. Decide first how precise you need to be.
#
# ## The library gives the same numbers
#
# A *sweep* runs such a loop for every scenario of a grid. It gives each replicate its own random
# stream, uses all your cores or a cluster, counts failures, and resumes after an interruption.
#
# It needs a small notebook, with a parameters cell and a call of `run_replicates`. You would write
# that in an editor. Here we assemble it from the two functions above, so that both runs use the
# very same code.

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

swept = pick(done.summary, "rejection", mice=sizes[1], effect=0.5)
rows = done.results.query("mice == @sizes[1] and effect == 0.5")["rejection"].astype(float)
assert np.allclose([swept["mean"], swept["mc_se"]], [rows.mean(), rows.sem()], rtol=0.02)
assert abs(swept["mean"] - power) <= 3 * np.hypot(swept["mc_se"], power_se)  # other random numbers
print(f"{len(done.results)} replicates, of which {done.summary['failed'].sum()} failed")
print(f"power with {sizes[1]} mice: {swept['mean']:.2f}, and by hand {power:.2f}")
print(f"coverage over all the scenarios: {done.results['coverage'].mean():.2f}")

rates = done.summary.query("metric == 'rejection'")
figure, (panel,) = panels(1, size=(6, 3))
for marker, (effect, part) in zip("os^", rates.groupby("effect"), strict=True):
    style = {"marker": marker, "capsize": 3, "label": f"effect = {effect}"}
    panel.errorbar(part["mice"], part["mean"], 2 * part["mc_se"], **style)
panel.hlines([0.05, 0.8], min(sizes), max(sizes), color="black", lw=0.7, ls=":")
panel.set(xlabel="mice", ylabel="share rejected, ± 2 standard errors", xticks=sizes)
legend_below(figure)
rates.pivot(index="effect", columns="mice", values="mean").round(2)

# %% [markdown]
# With no effect, the test rejects about as often as it should. If the pilot's effect is the truth,
# 10 mice are plenty. If the truth is half of it, we need about 16 for a power of 80%.
#
# Even seven mice would usually detect the pilot's effect, though the pilot itself just missed.
# Simulated studies scatter around the pilot's strength of evidence, and with so few mice an
# underestimated spread, at any one of the times, is enough to reject.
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
# Then run `fdalab sweep power.toml`. With `--dry-run` it first tells you the cost. The manual's
# page on sweeps has the rest.
#
# ## How it fails: the pilot is a sample too
#
# More replicates shrink the Monte Carlo error, but they cannot mend the assumptions. We took the
# mean and the spread of seven mice for the truth. Suppose that they *are* the truth, and that we
# had drawn another pilot. The number of mice that a study needs goes roughly as (spread / mean)²,
# so see how that varies, at the time of the peak.

# %%
peak = np.abs(pilot.mean(axis=0)).argmax()
others = np.array([make_mice(rng, pilot, 7, 1.0)[0][:, peak] for _ in range(4000)])


def need(values):
    return (values.std(axis=-1, ddof=1) / values.mean(axis=-1)) ** 2


relative = need(others) / need(pilot[:, peak])
low, high = np.quantile(relative, [0.05, 0.95])
print(f"90% of pilots ask for between {low:.1f} and {high:.1f} times the right number of mice")

figure, (panel,) = panels(1, size=(6, 2.8))
panel.hist(relative, np.geomspace(0.03, 30, 50), color="0.7")
panel.axvline(1, color=COLOURS[1], label="the right number")
panel.set(xscale="log", xlabel="mice asked for / mice needed", ylabel="pilots")
legend_below(figure)

# %% [markdown]
# That error dwarfs the Monte Carlo error, and no error bar of the sweep shows it. It is worse in
# practice, since pilots that look good are the ones that get followed up. Plan for the smallest
# effect that would matter to you, and not for the one that you happened to see.
#
# ## Choosing a method
#
# | Your response | Your question | Start with | Lesson |
# |---|---|---|---|
# | a curve | where does a covariate matter? | `fui` | 5 |
# | a binary or count curve | the same | `fui`, with `family=` | 6 |
# | a smooth curve | how do subjects and visits vary? | `fmem` | 7 |
# | a curve that grows | how fast, and to what level? | `fnmem` | 8 |
# | a number | do subjects' slope functions differ? | `sofr_fpca` | 9 |
# | a number | what shape is the slope function? | `sofr_spline` | 9 |
# | none, only curves | how do they vary? | `fpca` | 3 |
#
# [Four methods, one data set](comparing_methods.ipynb) adds `famm` and `wfmm`, for very noisy
# curves and for spiky ones. When two methods both seem to fit, you now know what to do: simulate
# data like yours, and run both on the same replicates.
#
# ## What the papers' discrepancies teach
#
# fdalab reruns the simulations of five papers, and `fdalab reproduce` scores every printed number.
# Some differ by far more than Monte Carlo error, and a few lines can show it.
#
# Zhu and colleagues print a mean absolute error of 0.0157 for FMEM's intercept, with 100 subjects.
# Their curves' random parts are built from eigenfunctions whose squares *integrate* to one. A
# program could easily scale them so that their 40 values have a *sum* of squares of one instead,
# and that would make the variances 40 times smaller. We simulate both readings.

# %% tags=["nbval-check-output"]
from fdalab.simulate.zhu2019 import simulate

for reading in ["printed", "unit-norm"]:
    errors = []
    for replicate in range(8):
        study = simulate(reading=reading, seed=[seed, replicate])
        estimate = fdalab.fmem(study.formula, study.data, draws=20).coef["Intercept"].to_numpy()
        errors.append(np.abs(estimate - study.coef["Intercept"].to_numpy()).mean())
    print(f"{reading}: {np.mean(errors):.3f} (se {np.std(errors, ddof=1) / np.sqrt(8):.3f})")

# %% [markdown]
# Even eight replicates settle it. The printed design is several times off, and the other reading is
# within Monte Carlo error of the paper. (A thousand replicates give 0.088 and 0.015.) The estimator
# is fine; the data were not what the text says. Each of the five papers has such a lesson.
#
# - **Say what scale a number is on.** Besides this case, the first table of Liu and colleagues is
#   matched once the text's variances are read as standard deviations, and one covariate is drawn
#   differently. Their second table we cannot explain, and the scorecard says so.
# - **Generate the text and the data from one source.** The script of Ma and colleagues has
#   eigenvalues twice those in their text, which changes the power a great deal. Keep such numbers
#   in one place, such as a parameters cell, and publish it.
# - **Do not help the method.** The script of Kong and colleagues starts each fit at the true
#   values, and retries until it converges. Users can do neither. Start from the data, and count the
#   failures.
# - **Simulate beyond your assumptions.** The design of Cui and colleagues has white noise, as their
#   formula assumes. Real curves have smooth deviations, and lesson 5 showed what those do to a
#   band.
#
# One rule holds for the reproducer too. With enough tries, some seed or setting will match any
# table. So another reading needs evidence of its own, and is reported beside the printed one, never
# in its place.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** A paper reports that its 95% band covered in 184 of 200 replicates. Is that
# evidence of a fault? How many replicates would tell 92% from 95%, with the gap at three standard
# errors?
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
# **Exercise 2.** Compare the mean and the median of 10 simulated mice as estimates of the peak, by
# their squared error, over 500 replicates. Find the standard error of the difference when both use
# the same data sets, and when each has its own.
#
# <details><summary>Solution</summary>
#
# ```python
# rng = np.random.default_rng(seed)
# a, b = make_mice(rng, pilot, 10_000, 0.0)[0][:, peak].reshape(2, 500, 10)
# for name, data in {"same data": a, "separate data": b}.items():
#     gap = np.median(data, axis=1) ** 2 - a.mean(axis=1) ** 2
#     print(f"{name}: the median is worse by {gap.mean():.2f} (se {gap.std() / np.sqrt(500):.3f})")
# ```
#
# ```text
# same data: the median is worse by 0.22 (se 0.037)
# separate data: the median is worse by 0.23 (se 0.066)
# ```
#
# Pairing cancels much of the luck of each data set. Here it is worth three times the replicates. In
# a sweep, `seed_by` gives different scenarios the same data.
#
# </details>

# %% [markdown]
# **Exercise 3.** A colleague suggests a more powerful test: reject if the *pointwise* band excludes
# zero anywhere. Use the generator to find what is wrong with it.
#
# <details><summary>Solution</summary>
#
# ```python
# rng, alarms = np.random.default_rng(seed), []
# for _ in range(100):
#     curves, _ = make_mice(rng, pilot, 10, 0.0)
#     band = fdalab.fui("d ~ 1", {"d": curves}, smoothing="none", draws=100).bands()
#     alarms.append(np.any((band["lower"] > 0) | (band["upper"] < 0)))
# print(f"with no effect, it rejects in {np.mean(alarms):.0%} of studies")
# ```
#
# ```text
# with no effect, it rejects in 42% of studies
# ```
#
# It gets its power by raising false alarms. Compare power only between tests that hold their level.
#
# </details>

# %% [markdown]
# ## Next
#
# This is the end of the course. To go on, fit your own curves: `fdalab.read` opens a file, and
# the formulas are those of these lessons. Or run `fdalab reproduce`, choose a row that differs, and
# find out why.
