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
# # Fast univariate inference for longitudinal functional models
#
# The table and six figures of Cui, Leroux, Smirnova and Crainiceanu (2022), redrawn and checked.
# The method is `fdalab.fui`. The findings come first, and the evidence follows.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.
preset = "full"  # "quick" fits NHANES at every tenth minute.

# %%
from fdalab.studies import Scorecard

card = Scorecard(
    "cui2022",
    title="Fast univariate inference (FUI)",
    citation="""Cui, E., Leroux, A., Smirnova, E. and Crainiceanu, C. M. (2022). Fast univariate
    inference for longitudinal functional models. Journal of Computational and Graphical
    Statistics, 31(1), 219-230. doi:10.1080/10618600.2021.1950006""",
    about="""When each person gives several curves, one mixed model for the whole curve can take
    hours to fit. The paper fits a small mixed model at each point instead, smooths the estimates
    along the curve, and draws confidence bands around them. It finds this about as accurate as the
    functional additive mixed model (FAMM), and far faster with many people.""",
    replicates=200,
    summaries=summaries,
)

# %%
import warnings
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.studies import boxes, pick

SMOOTHER = {"knots": 15, "smoothing": "reml"}  # Section 6's.
BASELINE = {"effects": "S1", "subjects": 50, "visits": 5, "points": 50}
BASELINE |= {"snr_random": 0.5, "snr_noise": 1.0}
SIZES = {
    "subjects": ("subjects, I", [50, 100, 200, 400]),
    "visits": ("mean visits a subject, J", [5, 10, 20, 40]),
    "points": ("grid points, L", [50, 100, 200, 400]),
}


def at(study, metric, **changes):
    """The summary of a metric in the scenario that is the baseline but for some changes."""
    return pick(summary_of(study), metric, **BASELINE | changes)


def share_outside(bands, term, low=-np.inf, high=np.inf, kind="joint_"):
    """The shares of the positions from low to high at which a band is below and above zero."""
    band = bands[(bands.term == term) & bands.s.between(low, high)]
    return (band[f"{kind}upper"] < 0).mean(), (band[f"{kind}lower"] > 0).mean()


summary_of = cache(card.summary)

# %% [markdown]
# ## Table 1: coverage of the confidence bands
#
# **In the paper.** FUI and FAMM are fitted to 200 simulated studies with Gaussian curves. From a
# baseline of 50 subjects, 5 visits and 50 grid points, one size changes at a time. The 95% bands
# for the slope function cover the truth 93 to 97% of the time.
#
# A pointwise band should hold the truth at each point taken alone, and a simultaneous (joint) band
# at all points at once. The sweeps `cui2022_gaussian` and `cui2022_famm` use the same data sets.

# %%
STUDIES = {"FUI": "gaussian", "FAMM": "famm"}

with card.item("Table 1", "Coverage of 95% bands") as item:
    compared = []
    for method, printed in card.published("table1").groupby("method", sort=False):
        printed = printed.assign(effects="S1", snr_random=0.5, snr_noise=1.0)
        name = "{method}, {metric}, I = {subjects}, J = {visits}, L = {points}"
        # The baseline is printed three times, and is scored once.
        once = printed.drop_duplicates(["metric", *SIZES])
        scored = item.compare(once, summary_of(STUDIES[method]), name, measure="rate")
        compared.append(printed.merge(scored[["metric", *SIZES, "ours"]]))
    table = pd.concat(compared)
    table["size"] = [row[row.varied] for _, row in table.iterrows()]
    table["cell"] = table.ours.map("{:.3f}".format) + " (" + table.published + ")"
    for varied, block in table.groupby("varied", sort=False):
        wide = block.pivot(index=["method", "metric"], columns="size", values="cell")
        wide = wide.rename_axis(index=["method", "band"], columns=varied)
        item.table(wide, f"Coverage of b1 by {SIZES[varied][0]}: ours (the paper's).")

    cells = table.drop_duplicates(["method", "metric", *SIZES]).astype({"published": float})
    mean = cells.groupby(["method", "metric"])[["ours", "published"]].mean().loc["FUI"]
    card.finding(
        f"In the paper's Gaussian designs, FUI's 95% simultaneous bands cover "
        f"{mean.ours['joint']:.1%} on average (the paper: {mean.published['joint']:.1%}), and its "
        f"pointwise bands {mean.ours['pointwise']:.1%} ({mean.published['pointwise']:.1%})."
    )

# %% [markdown]
# ## Figure 1: two people's brain scans
#
# **In the paper.** Fractional anisotropy (FA), a measure of the health of white matter, is drawn
# at 93 points along the corpus callosum for every scan of two people with multiple sclerosis (MS).
# The second person's curves are less noisy, and much lower at the second visit.
#
# The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger Institute.

# %%
PUBLIC = "The public data have no age, and years since the first scan stand in for the date."
PEOPLE = (2017, 2085)
TRACT = "position along the tract (1 to 93)"


@cache
def dti_study():
    dti = fdalab.datasets.dti()
    formula = "cca ~ case + years + sex + (years | id)"
    fit = fdalab.fui(formula, dti, inference="published", seed=1, **SMOOTHER)
    return dti, dti.filter(regex="^cca_").set_axis(fit.coef.index, axis=1), fit


def draw_visits(panel, dti, curves, person, title):
    for row, visit in dti.visit[dti.id == person].items():
        panel.plot(curves.loc[row], color=COLOURS[visit - 1], lw=1, label=f"visit {visit}")
    panel.set(title=title, xlabel=TRACT, ylabel="fractional anisotropy", ylim=(0.2, 0.82))


with card.item("Figure 1", "Two people's tract profiles") as item:
    dti, observed, fit = dti_study()
    figure, axes = panels(2, size=(4.2, 3))
    for panel, person in zip(axes, PEOPLE, strict=True):
        draw_visits(panel, dti, observed, person, f"ID {person}")
    legend_below(figure, columns=8)
    item.figure(figure, "Each visit's profile along the corpus callosum.")
    patients = dti.id[dti.case == 1].value_counts()
    item.number("people", "142", dti.id.nunique(), kind="sample")
    item.number("scans", "382", len(dti), kind="sample")
    item.number("people with MS", "100", len(patients), kind="sample")
    item.number("scans of a person with MS, mean", "3.4", patients.mean(), kind="sample")
    jitter = observed.diff(axis=1).diff(axis=1).std(axis=1).groupby(dti.id).mean()
    text = "ID 2085 is less noisy than ID 2017: ratio of the sd of second differences under 1"
    item.within(text, jitter[2085] / jitter[2017], high=1)
    level = observed[dti.id == 2085].mean(axis=1)
    item.claim("ID 2085 has the lowest mean FA at the second visit", level.argmin() == 1)

# %% [markdown]
# ## Figure 2: accuracy and the strength of the signal
#
# **In the paper.** The integrated squared error (ISE) of the slope function is drawn for smooth
# effects (S1) and sharper ones (S2). FUI and FAMM do alike. Doubling the signal, against either
# the subjects' own curves or the noise, lowers the mean ISE by about 60% in S1 and 50% in S2.
#
# MISE is that mean. We take "alike" to mean that neither method's MISE is over 3/2 of the other's.


# %%
def draw_boxes(panel, metric, name, values, studies=STUDIES, **fixed):
    """Box plots of a metric as one parameter takes its values, side by side for each study."""
    for k, (label, study) in enumerate(studies.items()):
        rows = pd.DataFrame([at(study, metric, **fixed, **{name: v}) for v in values])
        panel.bxp(
            boxes(rows),
            positions=np.arange(len(values)) + 0.36 * (k - (len(studies) - 1) / 2),
            widths=0.3,
            patch_artist=True,
            boxprops={"facecolor": COLOURS[1 - k]},
            medianprops={"color": "black"},
            manage_ticks=False,
            label=label,
        )
    panel.set_xticks(range(len(values)), [f"{v:g}" for v in values])
    panel.set_yscale("log")
    panel.tick_params(axis="y", which="minor", labelleft=False)


def ratio(top, bottom):
    """A ratio of two means, with its Monte Carlo error as if they were independent."""
    value = top["mean"] / bottom["mean"]
    se = value * np.hypot(top["mc_se"] / top["mean"], bottom["mc_se"] / bottom["mean"])
    return {"ours": value, "mc_se": se, "replicates": min(top["replicates"], bottom["replicates"])}


def claim_alike(item, where, cause="", **changes):
    fui, famm = (at(study, "ise", **changes) for study in STUDIES.values())
    text = f"{where}, FUI's MISE is 2/3 to 3/2 of FAMM's"
    item.within(text, low=2 / 3, high=3 / 2, cause=cause, **ratio(fui, famm))


QUARTER = "Doubling this ratio quarters the noise variance, and the MISE falls nearly as much."

with card.item("Figure 2", "Accuracy and the signal-to-noise ratios") as item:
    figure, axes = panels(4, size=(2.6, 3))
    cases = [(effects, noise) for effects in ("S1", "S2") for noise in (0.5, 1.0)]
    for panel, (effects, noise) in zip(axes, cases, strict=True):
        draw_boxes(panel, "ise", "snr_random", [0.5, 1.0], effects=effects, snr_noise=noise)
        panel.set(title=f"{effects}, SNRε = {noise:g}", xlabel="SNR$_B$", ylabel="ISE of b1")
        panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    legend_below(figure)
    item.figure(figure, "Integrated squared error with Gaussian curves.")
    for effects, left in (("S1", "0.4"), ("S2", "0.5")):
        claim_alike(item, f"in {effects}", effects=effects)
        for method, study in STUDIES.items():
            for name, label in (("snr_random", "SNR_B"), ("snr_noise", "SNR_e")):
                strong, weak = (at(study, "ise", effects=effects, **{name: x}) for x in (1.0, 0.5))
                what = f"share of {method}'s MISE left by doubling {label}"
                cause = QUARTER if name == "snr_noise" else ""
                item.number(
                    f"{what}, {effects}", left, group=what, cause=cause, **ratio(strong, weak)
                )

# %% [markdown]
# ## Figure 3: accuracy and time as the data grow
#
# **In the paper.** The two methods stay alike in accuracy as subjects, visits or grid points are
# added. FAMM's time grows about as the square of the number of subjects, from 3 to 7 minutes with
# 50 to over 10 hours with 400. FUI stays fast, though its time grows with the grid.
#
# Those times belong to R routines: `mgcv::bam` for FAMM, and mostly a loop over `lmer` for FUI.
# `benchmarks/cui2022_times.py` times each once on the paper's design, `bam` up to 50 subjects.
# fdalab's own FAMM works subject by subject, so it does not slow down in this way.

# %%
ROUTINES = {
    "mgcv::bam": ("FAMM in R: mgcv::bam, from the benchmark", COLOURS[0]),
    "lmer loop": ("FUI's fits in R: lmer, from the benchmark", COLOURS[1]),
}
FLOOR = "Part of FUI's error is smooth, and survives smoothing: see The finest grid."


def r_times(routine, name):
    """A routine's seconds as one size changes and the others stay at the baseline."""
    rows = card.benchmark("times").query("routine == @routine")
    for other in SIZES.keys() - {name}:
        rows = rows[rows[other] == BASELINE[other]]
    return rows.set_index(name).seconds


def draw_times(panel, name, values):
    for routine, (label, colour) in ROUTINES.items():
        panel.plot(r_times(routine, name), "o-", color=colour, ms=4, label=label)
    for (method, study), colour in zip(STUDIES.items(), COLOURS[1::-1], strict=True):
        seconds = [at(study, "seconds", **{name: value})["median"] for value in values]
        panel.plot(values, seconds, "s:", color=colour, ms=3, label=f"{method} in fdalab, median")
    panel.set(xscale="log", yscale="log", ylim=(0.005, 1e5), ylabel="CPU time (s)")
    ticks = r_times("lmer loop", name).index
    panel.set_xticks(ticks, ticks)
    panel.minorticks_off()


with card.item("Figure 3", "Accuracy and time as the data grow") as item:
    figure, axes = panels(6, columns=3, size=(3.4, 2.8))
    for k, (name, (label, values)) in enumerate(SIZES.items()):
        draw_boxes(axes[k], "ise", name, values)
        axes[k].set(xlabel=label, ylabel="ISE of b1")
        draw_times(axes[k + 3], name, values)
        axes[k + 3].set(xlabel=label)
        cause = FLOOR if name == "points" else ""
        claim_alike(item, f"at {values[-1]} {name}", cause, **{name: values[-1]})
    stated = {"color": COLOURS[0], "mfc": "white", "label": "FAMM in R, as the paper states"}
    axes[3].plot([50, 400], [5 * 60, 10 * 3600], "^", **stated)
    legend_below(figure, columns=4)
    item.figure(
        figure,
        "Gaussian curves with the effects S1. Below, the solid lines are single timings of R from "
        "benchmarks/cui2022_times.py, not from this run. The triangles are the paper's, on its "
        "own machines.",
    )

    bam, lmer = (r_times(routine, "subjects") for routine in ROUTINES)
    by_grid = r_times("lmer loop", "points")
    timed = {"note": "One timing of R, from the benchmark."}
    text = "FAMM's time grows at least as the square of I: factor from I = 25 to 50"
    item.within(text, bam[50] / bam[25], low=4, **timed)
    text = "FUI's time grows more slowly than I: factor from I = 50 to 400"
    item.within(text, lmer[400] / lmer[50], high=8, **timed)
    text = "FUI's time grows with the grid: a factor of 4 or more from L = 50 to 400"
    item.within(text, by_grid[400] / by_grid[50], low=4, **timed)
    item.not_run("FAMM's time hardly depends on J or L", "The benchmark varies only I for bam.")
    card.finding(
        f"The paper's point about time holds for the R routines: from 25 subjects to 50, FAMM by "
        f"mgcv goes from {bam[25]:.0f} s to {bam[50]:.0f} s, while FUI's fits by lmer take "
        f"{lmer[400]:.1f} s even with 400. It is the routine that is slow, not the model: fdalab "
        f"fits FAMM to 400 subjects in {at('famm', 'seconds', subjects=400)['median']:.2f} s."
    )

# %% [markdown]
# ### Why FUI falls behind on the finest grid
#
# This study is ours. A mixed model at one location learns the slope partly from differences
# between subjects, so a little of each subject's own curve enters its error. That part is smooth,
# and smoothing cannot remove it. The rest is white noise, which a finer grid averages away. FAMM
# sees each subject's whole curve, and removes it.
#
# If so, the same smoother on a purely within-subject estimator should match FAMM on a fine grid.
# And its distance from FUI, which is the smooth part, should not shrink as the grid grows.

# %%
with card.item("The finest grid", "Why FUI falls behind FAMM", kind="extension") as item:
    sources = {
        "FUI": ("grid", "ise"),
        "FAMM": ("famm", "ise"),
        "FUI within subjects": ("grid", "ise_within"),
        "squared distance between the two FUIs": ("grid", "distance"),
    }
    grids = SIZES["points"][1]
    rows = {name: {n: at(*where, points=n) for n in grids} for name, where in sources.items()}
    mise = 1e5 * pd.DataFrame(rows).map(lambda row: row["mean"]).rename_axis("grid points")
    figure, (panel,) = panels(1, size=(6, 3.2))
    for name, style, k in zip(mise, ("o-", "s-", "^--", "x:"), (1, 0, 2, 6), strict=True):
        panel.loglog(mise[name], style, color=COLOURS[k], ms=4, label=name)
    panel.set_xticks(grids, grids)
    panel.set_yticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
    panel.minorticks_off()
    panel.set(xlabel="grid points, L", ylabel="MISE of b1, times 100,000")
    legend_below(figure, columns=2)
    item.figure(figure, "The same data sets, with the effects S1.")
    item.table(mise.round(2), "MISE of b1, times 100,000.")

    _, famm, within, distance = rows.values()
    text = "at 400 points, the within-subject MISE is 2/3 to 3/2 of FAMM's"
    item.within(text, low=2 / 3, high=3 / 2, **ratio(within[400], famm[400]))
    text = "eight times the points leave over half of the squared distance"
    item.within(text, low=0.5, **ratio(distance[400], distance[50]))
    behind, mended = (mise[name] / mise["FAMM"] for name in ("FUI", "FUI within subjects"))
    card.finding(
        f"FUI is not as accurate as FAMM on fine grids. Its mean squared error is {behind[50]:.1f} "
        f"times FAMM's at 50 points, and {behind[400]:.1f} times at 400. It takes in a little of "
        f"the subjects' own smooth curves, which smoothing cannot remove. With those subtracted "
        f"first, the ratio at 400 points is {mended[400]:.1f}."
    )

# %% [markdown]
# ## Figure 4: what goes with FA along the tract
#
# **In the paper.** FA is regressed on MS, the date of the scan, sex and age, with a random
# intercept and slope for each person. FA is lower with MS and rises with the date at most
# positions. Sex and age have no significant effect anywhere.

# %%
with card.item("Figure 4", "Fixed effects in the DTI study", other_data=PUBLIC) as item:
    dti, observed, fit = dti_study()
    item.figure(fit.plot(xlabel=TRACT), "Coefficient functions, with the paper's analytic bands.")
    bands = fit.bands()
    lower, higher = share_outside(bands, "case")[0], share_outside(bands, "years")[1]
    sex = sum(share_outside(bands, "sex[female]"))
    item.within("FA is lower with MS: the joint band is below 0 at most positions", lower, 0.5)
    item.within("FA rises with time: the joint band is above 0 at most positions", higher, 0.5)
    item.claim("sex has no effect: the joint band excludes 0 nowhere", sex == 0, ours=sex)
    item.not_run("age has no effect", "The public DTI data have no age.")

# %% [markdown]
# ## Figure 5: predictions for each visit
#
# **In the paper.** The two people's curves stand beside the model's predictions, before and after
# smoothing. The predictions vary much less from visit to visit than the data do. The pointwise
# mixed models do that work, and smoothing changes little.

# %%
with card.item("Figure 5", "Visit-level predictions", other_data=PUBLIC) as item:
    dti, observed, fit = dti_study()
    stages = {"data": observed, "pointwise": fit.pointwise.fitted, "smoothed": fit.fitted}
    figure, axes = panels(6, columns=3, size=(3.4, 2.6))
    for person, row in zip(PEOPLE, (axes[:3], axes[3:]), strict=True):
        for panel, (stage, curves) in zip(row, stages.items(), strict=True):
            draw_visits(panel, dti, curves, person, f"ID {person}: {stage}")
        data, raw, smooth = (curves[dti.id == person] for curves in stages.values())
        text = f"ID {person}: predictions keep under half of the variance between visits"
        item.within(text, raw.var().mean() / data.var().mean(), high=0.5)
        moved = ((smooth - raw) ** 2).mean().mean() / ((raw - data) ** 2).mean().mean()
        text = f"ID {person}: smoothing moves the curves under half as far as the mixed models do"
        item.within(text, np.sqrt(moved), high=0.5, note='Our measure of "mostly cosmetic".')
    legend_below(figure, columns=8)
    item.figure(figure, "The data, the pointwise predictions and the smoothed ones.")

# %% [markdown]
# ## Figure 6: physical activity through the day
#
# **In the paper.** Whether a young adult is active in each minute is regressed on sex, age, the
# day of wear and the day of the week, for 1,680 people in the NHANES survey. Women and older people
# are less active at night, weekdays start earlier than Sundays, and Fridays and Saturdays end
# later. The bands come from 100 bootstrap refits, which took 1,120 hours.
#
# Our bands are robust ones, which need one fit. The hours of each claim are the text's, or our
# reading of its words. Data: CDC/NCHS, National Health and Nutrition Examination Survey.


# %%
with card.item("Figure 6", "Fixed effects in NHANES") as item:
    with warnings.catch_warnings(action="ignore"):  # The item says so if half is missing.
        days = fdalab.datasets.nhanes()
    minutes = np.arange(1, 1441)[:: 10 if preset == "quick" else 1]
    half = days.attrs["sample"] == "half"
    differences = ["The 2005-06 half of the paper's sample."] if half else []
    differences += ["Every tenth minute."] if preset == "quick" else []
    item.other_data = " ".join(differences)
    days = days[["id", "day", "sex", "age", "weekday", *(f"active_{m}" for m in minutes)]]
    formula = "active ~ day + sex + age + weekday + (day | id)"
    fit = fdalab.fui(formula, days, family="binomial", grid=minutes / 60, seed=1, **SMOOTHER)
    figure = fit.plot(xlabel="time of day (h)")
    for panel in figure.axes:
        panel.set_xticks(range(0, 25, 6))
    item.figure(figure, f"Robust bands, not the paper's bootstrap. Locations: {fit.pointwise}.")
    item.not_run("the same with the paper's bootstrap", "A hundred refits take too long here.")

    counts = {"people": ("1680", days.id.nunique()), "days": ("8765", len(days))}
    for name, (printed, ours) in counts.items():
        if half:
            item.not_run(name, "Half of the files are absent.", published=printed, kind="sample")
        else:
            item.number(name, printed, ours, kind="sample")

    bands = fit.bands()
    weekdays = [term for term in fit.coef if term.startswith("weekday")]  # Monday to Saturday.
    cause = "It may be the smaller sample, or the wider bands." if half else ""
    for claim, terms, hours, side in [
        ("women are less active", ["sex[female]"], (0, 4), 0),
        ("women are less active", ["sex[female]"], (8, 16), 0),
        ("older people are less active", ["age"], (0, 4), 0),
        ("older people are more active", ["age"], (6, 11), 1),
        ("later days are less active", ["day"], (9, 21), 0),
        ("weekdays are less active than Sundays", weekdays[:5], (0, 4), 0),
        ("weekdays are more active than Sundays", weekdays[:5], (6, 11), 1),
        ("Fridays and Saturdays are more active than Sundays", weekdays[4:], (20, 24), 1),
    ]:
        share = np.mean([share_outside(bands, term, *hours, kind="")[side] for term in terms])
        text = f"{claim}: pointwise bands say so for most of {hours[0]}-{hours[1]} h"
        item.within(text, share, low=0.5, cause=cause)
    share = sum(share_outside(bands, "sex[female]", 16, 22, kind=""))
    item.within("the sexes are alike: pointwise bands hold 0 for most of 16-22 h", share, high=0.5)

# %% [markdown]
# ## Section 5: sharper effects, and binary curves
#
# **In the paper.** The scenarios of Table 1 are also run with the sharper effects S2, and with
# binary curves and a bootstrap of subjects, whose bands are lengthened by 10%. The main text prints
# no numbers. It says that the results are much the same, with coverage near 95%.
#
# Each bootstrap refits the model 100 times, so `cui2022_bootstrap` has the paper's 200 replicates
# at the baseline only, and 2 to 10 elsewhere. We pool the data sets of all scenarios, and take
# "near 95%" to mean 92.5 to 97.5%.

# %%
SCENARIO = ["effects", "snr_random", "subjects", "visits", "points"]


def over_scenarios(study, metric, effects):
    """A metric's mean over the scenarios with these effects, weighted by their replicates."""
    rows = summary_of(study).query("metric == @metric and effects == @effects")
    weights = rows.replicates / rows.replicates.sum()
    return {
        "ours": (weights * rows["mean"]).sum(),
        "mc_se": np.sqrt(((weights * rows.mc_se) ** 2).sum()),
        "replicates": rows.replicates.min(),
    }


def by_scenario(study):
    summary = summary_of(study).set_index(SCENARIO)
    table = summary.pivot(columns="metric", values="mean").rename_axis(columns=None)
    table["MISE x 10^4"] = 1e4 * table.ise
    table["replicates"] = summary.replicates[summary.metric == "ise"]
    return table[["replicates", "MISE x 10^4", "joint", "pointwise", "width", "flagged"]].round(3)


CASES = {
    "Gaussian curves, S2": ("gaussian", "S2"),
    "binary curves, S1": ("bootstrap", "S1"),
    "binary curves, S2": ("bootstrap", "S2"),
}
BIAS = "Probably because these bands measure the variance, and leave out the bias of smoothing."
columns = "coverage, mean width of the joint band, and locations flagged"

with card.item("Section 5", "Sharper effects, and binary curves") as item:
    item.table(by_scenario("bootstrap"), f"Binary curves, the paper's bootstrap: error, {columns}.")
    covered = []
    for case, (study, effects) in CASES.items():
        found = {band: over_scenarios(study, band, effects) for band in ("joint", "pointwise")}
        for band, coverage in found.items():
            text = f"{case}: {band} bands cover 92.5 to 97.5%"
            item.within(text, low=0.925, high=0.975, cause=BIAS, **coverage)
        covered.append(f"{found['joint']['ours']:.0%} ({case})")
    card.finding(
        f"In the designs for which the paper's main text prints no numbers, its 95% simultaneous "
        f"bands cover {', '.join(covered)}. S1 has smooth effects, and S2 sharper ones."
    )

with card.item("Section 5", kind="extension") as item:
    item.table(by_scenario("binary"), f"Binary curves, robust bands: error, {columns}.")
    for effects in summary_of("binary").effects.unique():
        text = f"{effects}: robust joint bands cover 92.5 to 97.5%"
        item.within(text, low=0.925, high=0.975, **over_scenarios("binary", "joint", effects))

# %% [markdown]
# ## Beyond the paper: do joint bands keep their promise?
#
# In the paper's design a visit differs from the subject's curve by white noise alone, and the
# slope of Table 1 is very smooth. The sweep `cui2022_coverage` adds the sharper effects S2, a
# smooth deviation for each visit, and a study of only 8 subjects. All three kinds of inference see
# the same data sets, and the bootstrap's bands have the paper's lengthening of 10%. The targets
# for robust inference are fdalab's, not the paper's.

# %%
with card.item(
    "Coverage study", "Three kinds of inference", replicates=1000, kind="extension"
) as item:
    study = summary_of("coverage")
    cell = ["family", "subjects", "effects", "visit_deviation"]

    def spread(metric, slope=1):
        rows = study[(study.metric == metric) & (study.slope == slope)]
        return rows.pivot(index=cell, columns="inference", values="mean").iloc[:, ::-1]

    joint = spread("joint")
    item.table(
        pd.concat({"coverage": joint, "mean width": spread("width")}, axis=1).round(3),
        "95% joint bands for b1.",
    )
    item.table(spread("joint_intercept").round(3), "Coverage of 95% joint bands for b0.")
    item.table(spread("rejection", 0).round(3), "Size of the global test of b1 at 5%.")

    figure, (panel,) = panels(1, size=(7, 1.6 + 0.25 * len(joint)))
    names = [
        f"{family}, I = {n}, {effects}{', visit deviations' if deviation else ''}"
        for family, n, effects, deviation in joint.index
    ]
    panel.axvspan(0.93, 0.97, color="0.9", label="93 to 97%")
    for kind, marker, shift in zip(joint, "os^", (0, 0.2, -0.2), strict=False):
        panel.plot(joint[kind].to_numpy(), np.arange(len(joint)) + shift, marker, label=kind)
    panel.set_yticks(range(len(joint)), names)
    panel.grid(axis="y", color="0.93")
    panel.set(xlabel="coverage of the 95% joint band for b1")
    legend_below(figure)
    item.figure(figure, "Each point is one design and one kind of inference.")

    robust = study[study.inference == "robust"]
    for _, row in robust.query(
        "metric == 'joint' and slope == 1 or metric == 'rejection'"
    ).iterrows():
        low, high = (0.93, 0.97) if row.subjects >= 50 else (0.9, 1.0)
        what, (low, high) = ("coverage", (low, high)) if row.slope else ("size", (0.03, 0.07))
        text = f"robust {what} is {low} to {high}: {', '.join(f'{k} = {row[k]}' for k in cell)}"
        item.within(text, row, low, high)

    spans = {k: f"{joint[k].min():.0%} to {joint[k].max():.0%}" for k in joint}
    wider = spread("width").rdiv(spread("width")["robust"], axis=0)
    times = {k: f"{wider[k].min():.1f} to {wider[k].max():.1f}" for k in wider}
    card.finding(
        f"Outside Table 1 the paper's bands can cover far too seldom. Over {len(joint)} designs of "
        f"ours, its 95% simultaneous bands cover {spans['analytic']} (analytic) and "
        f"{spans['bootstrap']} (lengthened bootstrap). fdalab's robust bands cover "
        f"{spans['robust']}, and are {times['analytic']} and {times['bootstrap']} times as wide."
    )

# %%
card
