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
# # Kong, Luo, Xie, Zhu and Zhu (2024): nonlinear growth along a curve
#
# Each table and figure of the paper is recomputed with `fdalab.fnmem`, and judged by code.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.
preset = "full"  # "quick" leaves out the search for better maxima in the brain data.

# %%
from fdalab.studies import Scorecard

card = Scorecard(
    "kong2024",
    title="Functional nonlinear mixed effects",
    citation="""Kong, L., Luo, X., Xie, J., Zhu, L. and Zhu, H. (2024). A functional nonlinear mixed
    effects modeling framework for longitudinal functional responses. Electronic Journal of
    Statistics 18.""",
    about="""Children's brains grow quickly at first and then level off, and differently at each
    point along a nerve tract. The paper fits a nonlinear growth curve at every point, and smooths
    its parameters along the tract. It reports that its confidence bands cover the truth as often as
    they should, and that smoothing makes its test much more powerful.""",
    replicates=200,
    summaries=summaries,
)

# %% [markdown]
# The paper's text and its authors' script differ, so the simulations are run under two readings.
#
# | | `printed` | `as-coded`, run for n = 50 subjects and M = 25 positions |
# |---|---|---|
# | Errors | variance 0.1, independent between visits | sd 0.1, shared by a subject's visits |
# | Random effects | smooth functions | drawn anew at each position |
# | Bandwidth | half the cross-validated one | the same, but at least 1.05 grid steps |
# | The test divides by | the variance of the unsmoothed estimate | that of the smoothed one |

# %%
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.datasets import ndar
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.kong2024 import READINGS, simulate

PRINTED = card.published("ndar").set_index("quantity")["published"]
LINEARISED = "With the printed noise, the linearised sandwich gives standard errors a little small."


def pooled(rows):
    """The mean of some rows of a summary, as the arguments of `item.within`.

    Rows of one design come from the same data sets, so their Monte Carlo errors add up. Designs are
    independent, so their variances do.
    """
    design = rows.columns.intersection(["model", "subjects", "locations"]).tolist()
    error = np.linalg.norm(rows.groupby(design)["mc_se"].sum()) / len(rows)
    if rows["metric"].str.contains("coverage|rejection").all():  # A few alike still leave doubt.
        error = max(error, 1 / rows.groupby(design)["replicates"].min().sum())
    return {"ours": rows["mean"].mean(), "mc_se": error, "replicates": rows["replicates"].min()}


def gain(rows, others):
    """The same for the difference of two independent means."""
    a, b = pooled(rows), pooled(others)
    return a | {"ours": a["ours"] - b["ours"], "mc_se": np.hypot(a["mc_se"], b["mc_se"])}


def draw_bands(panel, fit, term, truth=None):
    for level, shade in ((0.99, "0.87"), (0.95, "0.7")):
        band = fit.bands(level).query("term == @term")
        limits = band["s"], band["joint_lower"], band["joint_upper"]
        panel.fill_between(*limits, color=shade, lw=0, label=f"{level:.0%} simultaneous band")
    panel.plot(fit.coef[term], color=COLOURS[0], label="estimate")
    if truth is not None:
        panel.plot(truth[term], color="black", ls="--", label="truth")


# %% [markdown]
# ## Table 1: coverage of the simultaneous bands
#
# **In the paper.** Three nonlinear models are simulated 200 times each, with 50 or 100 subjects and
# 25, 50 or 75 positions. The table gives how often each simultaneous band holds the whole true
# function. All rates are close to 95% and 99%, and the text says that more positions raise them.

# %%
with card.item("Table 1", "Coverage of the simultaneous bands") as item:
    summary = card.summary("bands")
    published = card.published("table1")
    published["metric"] = "coverage_" + published["level"].astype(str)
    cells = {"printed": published, "as-coded": published.query("subjects == 50 & locations == 25")}
    name = "{level}% band of {term}, Model {model}, n = {subjects}, M = {locations}"
    ours = {
        k: item.compare(cell, summary, name, reading=k, cause=LINEARISED * (k == "printed"))
        for k, cell in cells.items()
    }
    paper = published.assign(ours=published["published"].astype(float))
    long = pd.concat({"paper": paper, **ours}, names=["source", None]).reset_index(0)
    table = long.pivot_table(
        "ours", ["model", "subjects", "locations"], ["level", "term", "source"]
    )
    item.table(table, "Coverage: the paper's, and ours under each reading")

    at_95 = summary.query("metric == 'coverage_95'")
    for reading, own in at_95.groupby("reading"):
        text = "on average, the 95% bands cover within 1.5 points of 95%"
        item.within(text, **pooled(own), low=0.935, high=0.965, reading=reading, cause=LINEARISED)
    by_grid = dict(list(at_95.query("reading == 'printed'").groupby("locations")))
    text = "mean coverage of the 95% bands is higher at M = 75 than at M = 25 (gain)"
    if 75 in by_grid:
        item.within(text, **gain(by_grid[75], by_grid[25]), low=0)
    else:
        item.not_run(text, "This run has no scenario with M = 75.")

    own, coded = (ours[k].query("level == 95").dropna(subset="ours") for k in READINGS)
    theirs = own["published"].astype(float)
    card.finding(
        f"With the noise that the paper prints, its 95% bands cover {own['ours'].mean():.1%} of "
        f"the time, against its {theirs.mean():.1%}: {(own['ours'] < theirs).sum()} of {len(own)} "
        f"cells of Table 1 lie below the paper's. With the smaller noise of the authors' script "
        f"they cover {coded['ours'].mean():.1%}, in the {len(coded)} cells that we ran."
    )

# %% [markdown]
# The same fits also give fdalab's default, robust bands. They are our own, and do not count
# towards the verdict.

# %%
with card.item("Table 1", "The robust bands", kind="extension") as item:
    summary = card.summary("bands")
    metrics = ["coverage_95", "robust_coverage_95", "width_95", "robust_width_95"]
    table = summary.pivot_table("mean", ["reading", "model"], "metric")[metrics]
    table.columns = pd.MultiIndex.from_product([["coverage", "width"], ["published", "robust"]])
    item.table(table.round(3), "The 95% simultaneous bands: means over designs and both functions")
    robust = summary.query("metric == 'robust_coverage_95'")
    for (reading, model), own in robust.groupby(["reading", "model"]):
        text = f"the robust 95% bands cover 93 to 97% in Model {model}"
        item.within(text, **pooled(own), low=0.93, high=0.97, reading=reading)
    mean = table.loc["printed"].mean()
    card.finding(
        f"On the same data as the paper's bands, fdalab's default bands cover "
        f"{mean['coverage', 'robust']:.1%} of the time. Their mean width is "
        f"{mean['width', 'robust']:.3f}, against {mean['width', 'published']:.3f}."
    )

# %% [markdown]
# The authors' script starts each fit from the true values. Ours starts from 0.5, restarts a
# troubled location from its neighbours, and then flags it. These are the counts over both studies.

# %%
with card.item("Table 1", "Locations that could not be fitted", kind="extension") as item:
    bands = card.summary("bands").query("metric == 'flagged' & term == 'beta1'")
    power = card.summary("power").query("metric == 'flagged' & method == 'FNMEM'")
    both = pd.concat([bands, power.assign(locations=25)], ignore_index=True)
    both["fitted"] = both["locations"] * both["replicates"]
    both["flagged"] = (both["mean"] * both["replicates"]).round().astype(int)
    counts = both.groupby(["model", "reading"])[["fitted", "flagged", "failed"]].sum()
    names = {"fitted": "locations", "flagged": "flagged locations", "failed": "failed replicates"}
    item.table(counts.rename(columns=names), "Flagged locations and failed replicates")

# %% [markdown]
# ## Figure 1: power
#
# **In the paper.** The global test asks whether the first function is zero everywhere, as its true
# size c grows from 0 to 0.2. The test keeps its level, is much more powerful than NMEM, which
# ignores that neighbouring positions are alike, and gains power with more subjects.
#
# The text does not say how NMEM reaches one decision. In the authors' script it is the same
# integrated statistic, computed from the unsmoothed estimates.

# %%
METHODS = {
    "text": "FNMEM, as in the text",
    "NMEM": "NMEM",
    "script": "FNMEM, as in the script",
    "robust": "fdalab's default",
}
FNMEM = {"printed": "text", "as-coded": "script"}
LEVELS = {"rejection_05": 0.05, "rejection_01": 0.01}
SMOOTH_ERRORS = "Most of the error is smooth along the curve, so smoothing removes little of it."


def rejections(reading):
    """The rows of the sweep that runs this reading, with the methods named as in METHODS."""
    if reading == "as-coded":
        return card.summary("script").query("metric in @LEVELS")
    rows = card.summary("power").query("reading == 'printed' & metric in @LEVELS")
    names = rows["method"].map({"FNMEM": "text", "NMEM, integrated": "NMEM"})
    return rows.assign(method=names).dropna(subset="method")


def power_figure(rows):
    """One panel for each model, sample size and level."""
    rates = rows.pivot_table("mean", ["model", "subjects", "metric", "effect"], "method")
    rates = rates.sort_index(ascending=[True, True, False, True])
    curves = rates.groupby(["model", "subjects", "metric"], sort=False)
    figure, axes = panels(len(curves), columns=max(len(curves) // 3, 2), size=(2.9, 2.5))
    for panel, ((model, subjects, metric), own) in zip(axes, curves, strict=True):
        effect = own.index.get_level_values("effect")
        for (method, label), style in zip(METHODS.items(), ("o-", "^--", "s-", "v:"), strict=True):
            if method in own:
                panel.plot(effect, own[method], style, ms=4, label=label)
        panel.axhline(LEVELS[metric], color="0.5", lw=0.7, label="level")
        title = f"Model {model}, n = {subjects}\nlevel {LEVELS[metric]}"
        panel.set(title=title, xlabel="effect size c", ylabel="rejection rate", ylim=(-0.03, 1.03))
    legend_below(figure, columns=3)
    return figure


for reading, method in FNMEM.items():
    with card.item("Figure 1", "Size and power of the global test") as item:
        rows = rejections(reading)
        item.figure(power_figure(rows), f"Rejection rates, reading {reading}")
        own = rows[rows["method"] == method]
        for metric, level in LEVELS.items():
            size = pooled(own[own["metric"] == metric].query("effect == 0"))
            text = f"at level {level}, true hypotheses are rejected at most 1.5 times too often"
            item.within(text, **size, high=1.5 * level, reading=reading)

        at_five = rows.query("metric == 'rejection_05'")
        power = dict(list(at_five.query("effect > 0").groupby("method")))
        text = "FNMEM's power exceeds NMEM's by 5 points or more on average (lead)"
        cause = SMOOTH_ERRORS if reading == "printed" else ""
        lead = gain(power[method], power["NMEM"])  # They share data, so this error errs high.
        item.within(text, **lead, low=0.05, reading=reading, cause=cause)
        by_size = dict(list(power[method].groupby("subjects")))
        if 100 in by_size:
            text = "mean power is 5 points or more higher at n = 100 than at n = 50 (gain)"
            item.within(text, **gain(by_size[100], by_size[50]), low=0.05, reading=reading)

        rates = at_five.pivot_table("mean", "method", "effect")
        item.table(rates.round(3), f"Rejection rates at level 0.05 over all designs, {reading}")
        words = "as printed" if reading == "printed" else "of the authors' script"
        card.finding(
            f"With the data and the test {words}, the smoothed test finds an effect of 0.1 in "
            f"{rates[0.1][method]:.0%} of runs, and the unsmoothed one in {rates[0.1]['NMEM']:.0%}."
            f" With no effect they reject {rates[0.0][method]:.1%} and {rates[0.0]['NMEM']:.1%}, "
            "where 5% is right."
        )

# %% [markdown]
# ## Figures 2 to 4: the bands of one data set
#
# **In the paper.** For each model, one typical data set of 50 subjects and one of 100 are fitted at
# 75 positions. The estimates are drawn with their 95% and 99% bands, beside the true functions.
#
# The text makes no claim about these figures. We ask that the bands hold the truth, and that they
# narrow with more subjects as theory says: by a factor near 0.71 from 50 to 100.

# %%
for model in (1, 2, 3):
    with card.item(f"Figure {model + 1}", f"Bands under Model {model}, M = 75") as item:
        figure, axes = panels(4, size=(2.7, 2.6))
        width = {}
        for subjects, pair in ((50, axes[:2]), (100, axes[2:])):
            truth = simulate(model=model, subjects=subjects, locations=75, seed=model)
            options = {"start": {"beta1": 0.5, "beta2": 0.5}, "nodes": 3, "tolerance": 0.01}
            options |= {"inference": "published", "draws": 500, "seed": 1}
            fit = fdalab.fnmem("y", truth.mean, truth.data, group="id", **options)
            for panel, term in zip(pair, truth.coef, strict=True):
                draw_bands(panel, fit, term, truth.coef)
                panel.set(title=f"n = {subjects}", xlabel="position s", ylabel=term)
            band, true = fit.bands(0.99), truth.coef.to_numpy().T.ravel()
            inside = ((band["joint_lower"] <= true) & (true <= band["joint_upper"])).mean()
            text = f"the 99% bands hold both true curves, n = {subjects} (share of points)"
            item.claim(text, inside == 1, ours=inside, note="One data set.")
            width[subjects] = fit.bands().eval("joint_upper - joint_lower").mean()
        text = "the 95% bands at n = 100 are 0.55 to 0.9 as wide as at n = 50 (ratio)"
        item.within(text, width[100] / width[50], 0.55, 0.9, note="One data set of each size.")
        legend_below(figure)
        item.figure(figure, f"Model {model}: estimates and simultaneous bands")

# %% [markdown]
# ## Table 2: the NDAR sample
#
# **In the paper.** The data are 416 brain scans of 253 children. The table gives the number of
# scans and the children's ages at each of nine visits.
#
# The public file does not number the visits, so the table's rows cannot be rebuilt. Its totals can:
# the printed ages are whole years, so we round ours before pooling them.


# %%
@cache
def repeated():
    scans = ndar()
    return scans[scans.groupby("id")["id"].transform("size") > 1]


with card.item("Table 2", "The NDAR sample", kind="sample") as item:
    scans, table = ndar(), card.published("table2")
    found = {
        "scans": len(scans),
        "children": scans["id"].nunique(),
        "boys": scans.query("sex == 'male'")["id"].nunique(),
        "children with two or more scans": repeated()["id"].nunique(),
        "their scans": len(repeated()),
        "grid points": scans.filter(like="fa_").shape[1],
    }
    for quantity, value in found.items():
        item.number(quantity, PRINTED[quantity], value)
    years = scans["age"].round()
    overall = np.average(table["mean age"], weights=table["scans"])
    item.number("mean age over all visits", f"{overall:.2f}", years.mean())
    item.number("youngest age", str(table["youngest"].min()), years.min())
    item.number("oldest age", str(table["oldest"].max()), years.max())
    for (visit, column), value in table.set_index("visit").stack().items():
        reason = "The public data have no visit numbers."
        item.not_run(f"{column}, visit {visit}", reason, published=f"{value:g}")
    order = scans.groupby("id")["age"].rank(method="first").astype(int).rename("scan of a child")
    ages = scans.groupby(order)["age"].agg(["size", "mean", "std", "min", "max"])
    item.table(ages.round(2), "Age in years, by the order of each child's scans")

# %% [markdown]
# ## Figure 5: growth of the corpus callosum
#
# **In the paper.** A growth curve is fitted at 45 positions along the tract, for the 116 children
# with two or more scans. The figure shows the data and the fitted curve at 20 of them. Children
# differ clearly, and at some positions growth levels off quickly.
#
# Fractional anisotropy (FA) follows the modified Gompertz curve of equation (4). The paper's
# $\beta_1$ to $\beta_4$ are asymptote, delay, rate and growth. It gives no starting values, so the
# ready-made mean finds its own.


# %%
@cache
def growth(**start):
    mean, random = fdalab.means.modified_gompertz("age"), ["asymptote", "delay"]
    options = {"start": start, "nodes": 5, "tolerance": 1e-3, "draws": 500, "seed": 1}
    options |= {"random": random, "inference": "published"}
    return fdalab.fnmem("fa", mean, repeated(), group="id", **options)


with card.item("Figure 5", "FA against age") as item:
    fit, scans = growth(), repeated().sort_values(["id", "age"])
    ages = pd.DataFrame({"age": np.linspace(0.25, 22, 88)})
    curves, observed = fit.predict(ages).to_numpy(), scans.filter(like="fa_").to_numpy()
    breaks = np.flatnonzero(scans["id"].to_numpy()[1:] != scans["id"].to_numpy()[:-1]) + 1
    figure, axes = panels(20, columns=5, size=(2.2, 1.8))
    for m, panel in enumerate(axes, start=4):
        lines = (np.insert(a, breaks, np.nan) for a in (scans["age"].to_numpy(), observed[:, m]))
        panel.plot(*lines, color=COLOURS[1], lw=0.6, label="one child")
        panel.plot(ages["age"], curves[:, m], color="black", ls="--", label="population")
        panel.set(title=f"m = {m + 1}", ylim=(0.1, 1))
    figure.supylabel("fractional anisotropy")
    for panel in axes[-5:]:
        panel.set_xlabel("age (years)")
    legend_below(figure)
    item.figure(figure, "Each child's scans and the population's curve, at 20 positions")
    spread = fit.variances.iloc[4:24]
    ratio = np.sqrt(spread["id: asymptote"] / spread["noise"]).min()
    text = "at each position shown, children's asymptotes vary by over half the noise sd (least)"
    item.claim(text, ratio > 0.5, ours=ratio)
    by_five = ((curves[19] - curves[0]) / (curves[-1] - curves[0]))[4:24]
    share = np.mean(by_five > 0.9)
    text = "at a quarter of those positions, 90% of the rise to age 22 is over by age 5 (share)"
    item.claim(text, share >= 0.25, ours=share)

# %% [markdown]
# ## Figure 6: the population's functions
#
# **In the paper.** The bands of the first three functions exclude zero everywhere, and that of the
# fourth only at positions 30 to 40. The global test of an age effect has a statistic of 455.93, and
# a p-value below 0.001.

# %%
with card.item("Figure 6", "The population's functions") as item:
    fit = growth()
    figure, axes = panels(4, size=(2.8, 2.7))
    for panel, term, unit in zip(axes, fit.coef, (" (FA)", "", "", " (per year)"), strict=True):
        draw_bands(panel, fit, term)
        panel.axhline(0, color="black", lw=0.7, ls=":")
        panel.set(xlabel="arc length", ylabel=term + unit)
    legend_below(figure)
    item.figure(figure, "Estimates and simultaneous bands")
    band = fit.bands(0.95)
    away = ((band["joint_lower"] > 0) | (band["joint_upper"] < 0)).to_numpy().reshape(4, -1)
    for term, own in zip(fit.coef.columns[:3], away, strict=False):
        text = f"the 95% band of {term} excludes zero everywhere (share of positions)"
        cause = "Few infants leave it uncertain, and the least certain position sets the width."
        item.claim(text, own.all(), ours=own.mean(), cause=cause)
    m = np.flatnonzero(away[3]) + 1
    stated, note = (m >= 30) & (m <= 40), f"It does at m = {', '.join(map(str, m))}."
    text = "the 95% band of growth excludes zero at most of the 11 positions m = 30 to 40 (count)"
    item.claim(text, stated.sum() >= 6, ours=stated.sum(), note=note)
    text = "the 95% band of growth excludes zero at no other position (count)"
    item.claim(text, stated.all(), ours=np.sum(~stated), note=note)

# %% [markdown]
# Few of the children are infants, so delay and rate are weakly determined, and in the middle of the
# tract the likelihood has a second maximum with a rate near one. The statistic is mostly
# (rate / its standard error)$^2$, so it depends heavily on which maximum a start leads to.

# %%
with card.item("Figure 6", "The global test of an age effect") as item:
    fits = {
        "self-starting": growth(),
        "from rate = 0.9": growth(asymptote=1.0, delay=0.7, rate=0.9, growth=-0.01),
    }
    tests = {name: fit.test({"rate": 1, "growth": 1}) for name, fit in fits.items()}
    starts = {
        name: {
            "S_N": tests[name].statistic,
            "p": tests[name].pvalue,
            "positions with rate over 0.8": (fit.pointwise.coef["rate"] > 0.8).sum(),
            "positions flagged": fit.pointwise.deviance.isna().sum(),
        }
        for name, fit in fits.items()
    }
    item.table(pd.DataFrame(starts).T, "The test of R = (0, 0, 1, 1) from two starts")
    test, other = tests.values()
    coded = growth().update(bandwidth="as-coded")
    coded = coded.test({"rate": 1, "growth": 1}, statistic="as-coded")
    cause = f"It depends on the start, which the paper omits: another gives {other.statistic:.0f}."
    for reading, own in (("printed", test), ("as-coded", coded)):
        text = "S_N for R = (0, 0, 1, 1)"
        item.number(text, PRINTED["statistic"], own.statistic, reading=reading, cause=cause)
        item.claim(
            "no bootstrap statistic of 500 reaches S_N (p-value)",
            own.pvalue < 1.5 / 501,
            ours=own.pvalue,
            published="< 0.001",
            reading=reading,
            cause="Our statistic is far smaller than the paper's.",
        )
    text = (
        f"In the brain data, the statistic for an age effect is {test.statistic:.1f}, or "
        f"{coded.statistic:.1f} as the authors' script computes it, against the paper's "
        f"{PRINTED['statistic']}. The likelihood has several maxima, and another start gives "
        f"{other.statistic:.0f}."
    )
    if preset == "full":
        better = growth().better_maxima
        m = pd.Index(growth().coef.index.get_indexer(better.index) + 1, name="position m")
        item.table(better.set_index(m).round(3), "Better maxima that fnmem finds from other starts")
        text += f" At {len(better)} of the 45 positions, fnmem itself reports a better maximum."
    card.finding(text)

# %% [markdown]
# ## Figure 7: how the children differ
#
# **In the paper.** The covariance of the children's own functions is split into principal
# components. The first six explain 93.29% of the variance, and each later one almost nothing.

# %%
with card.item("Figure 7", "Principal components of the children's functions") as item:
    fit = growth()
    figure, axes = panels(3, size=(3.5, 2.9))
    parts = {"both": None, "asymptote": "asymptote", "delay": "delay"}
    found = {name: fit.components(part, 12) for name, part in parts.items()}
    shares = pd.DataFrame({name: 100 * own.shares.cumsum() for name, own in found.items()})
    for name, style in zip(shares, ("o-", "s--", "^:"), strict=True):
        axes[0].plot(shares[name], style, color="black", ms=4, label=name)
    axes[0].set(xlabel="components", ylabel="variance explained (%)", xticks=range(2, 13, 2))
    axes[0].legend(frameon=False)
    for panel, name in zip(axes[1:], ("asymptote", "delay"), strict=True):
        for k in range(1, 7):
            panel.plot(found[name].functions[k], lw=1.2, label=f"component {k}")
        panel.set(title=name, xlabel="arc length", ylabel="eigenfunction")
    legend_below(figure, axes[1:])
    item.figure(figure, "Cumulative shares of the variance, and the first six eigenfunctions")
    six = shares.loc[6]
    each = f"asymptote alone {six['asymptote']:.2f}, delay alone {six['delay']:.2f}"
    item.number(
        "share of six components (%)",
        PRINTED["share of six components"],
        six["both"],
        note=f"Of both functions together; {each}.",
        cause="The share rises with the bandwidth, which the paper does not give.",
    )
    seventh = found["both"].shares[7]
    item.claim("each later component explains under 3% (largest)", seventh < 0.03, ours=seventh)
    card.finding(
        f"Six components explain {six['both']:.2f}% of how the children's curves differ, against "
        f"the paper's {PRINTED['share of six components']}%."
    )

# %%
card
