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
# *A functional nonlinear mixed effects modeling framework for longitudinal functional responses.*
# At each position a nonlinear mixed model is fitted by maximum likelihood, and its parameters are
# smoothed along the curve. The estimator is `fdalab.fnmem`.
#
# | Reading | Meaning |
# |---|---|
# | `printed` | errors of variance 0.1, independent between visits; smooth random functions |
# | `as-coded` | errors of sd 0.1, shared by a subject's visits; new random effects at each s |
#
# The second follows the authors' script, and is run for n = 50, M = 25.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.

# %%
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr

import fdalab
from fdalab.datasets import ndar
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.kong2024 import READINGS, simulate
from fdalab.studies import Scorecard

card = Scorecard(
    "kong2024", title="Functional nonlinear mixed effects", replicates=200, summaries=summaries
)
PRINTED = card.published("ndar").set_index("quantity")["published"]
LINEARISED = "With the printed noise, the linearised sandwich gives standard errors a little small."


def plausible(rate, level, replicates):
    """Whether an error rate is not too high for its level: the binomial form of three sigma."""
    return bdtrc(round(rate * replicates) - 1, int(replicates), level) > ndtr(-3)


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
    for reading, own in ours.items():
        own = own.dropna(subset="ours")
        average = own.groupby("level")["ours"].mean()
        card.finding(
            f"Table 1, {reading}: {(own['verdict'] != 'differs').sum()} of {len(own)} cells match. "
            f"The 95% and 99% bands cover {average[95]:.1%} and {average[99]:.1%} on average."
        )

# %%
with card.item("Table 1", "What the text says of it") as item:
    summary = card.summary("bands").query("reading == 'printed'")
    count = summary["replicates"].min()
    for level in (95, 99):
        rate = summary.query(f"metric == 'coverage_{level}'")["mean"]
        text = f"no {level}% band misses significantly more often than it should (least coverage)"
        holds = plausible(1 - rate.min(), 1 - level / 100, count)
        item.claim(text, holds, ours=rate.min(), replicates=count, cause=LINEARISED)
    by_grid = summary.query("metric == 'coverage_95'").groupby("locations")["mean"].mean()
    text = "mean coverage of the 95% bands is higher at M = 75 than at M = 25 (gain)"
    if 75 in by_grid:
        gain = by_grid[75] - by_grid[25]
        se = np.sqrt(2 * 0.95 * 0.05 / (12 * count))  # Each mean is of 12 cells.
        cause = "The two are equal within Monte Carlo error." if gain > -3 * se else ""
        item.claim(text, gain > 0, ours=gain, replicates=count, cause=cause)
    else:
        item.not_run(text, "This run has no scenario with M = 75.")

# %% [markdown]
# The authors' script starts each fit from the true values. Ours starts from 0.5, restarts a
# troubled location from its neighbours, and then flags it. These are the counts over both studies.

# %%
with card.item("Table 1", "Locations that could not be fitted") as item:
    bands = card.summary("bands").query("metric == 'flagged' & term == 'beta1'")
    power = card.summary("power").query("metric == 'flagged' & method == 'FNMEM'")
    both = pd.concat([bands, power.assign(locations=25)], ignore_index=True)
    both["fitted"] = both["locations"] * both["replicates"]
    both["flagged"] = (both["mean"] * both["replicates"]).round().astype(int)
    counts = both.groupby(["model", "reading"])[["fitted", "flagged", "failed"]].sum()
    names = {"fitted": "locations", "flagged": "flagged locations", "failed": "failed replicates"}
    item.table(counts.rename(columns=names), "Flagged locations and failed replicates")
    card.finding(
        f"From a start that ignores the truth, {counts['flagged'].sum():,} of "
        f"{counts['fitted'].sum():,} locations were flagged, and at most "
        f"{(counts['flagged'] / counts['fitted']).max():.3%} in any model and reading."
    )

# %% [markdown]
# ## Figure 1: power
#
# The paper does not say how NMEM, which treats each location by itself, reaches a decision. Here
# NMEM is the Wald test at one location, with its rate averaged over the grid. Two tests of the
# whole curve from the same unsmoothed fits stand beside it.

# %%
METHODS = ["FNMEM", "NMEM", "NMEM, Bonferroni", "NMEM, integrated"]
LEVELS = {"rejection_05": 0.05, "rejection_01": 0.01}
CAUSES = {
    "NMEM": "",
    "NMEM, Bonferroni": "The effect is largest at one end, which suits a test of the maximum.",
    "NMEM, integrated": "The paper's bootstrap is unsmoothed, so smoothing lowers only S_N.",
}


def power_figure(rates):
    """``rates`` has the index (model, subjects, metric, effect) and a column for each method."""
    curves = rates.groupby(["model", "subjects", "metric"], sort=False)
    figure, axes = panels(len(curves), columns=len(curves) // 3, size=(2.9, 2.3))
    for panel, ((model, subjects, metric), own) in zip(axes, curves, strict=True):
        for method, style in zip(METHODS, ("o-", "s-", "^:", "v:"), strict=True):
            panel.plot(own.index.get_level_values("effect"), own[method], style, ms=4, label=method)
        panel.axhline(LEVELS[metric], color="0.5", lw=0.7, label="level")
        title = f"Model {model}, n = {subjects}, level {LEVELS[metric]}"
        panel.set(title=title, xlabel="effect size c", ylabel="rejection rate", ylim=(-0.03, 1.03))
    legend_below(figure, columns=3)
    return figure


with card.item("Figure 1", "Size and power of the global test") as item:
    summary = card.summary("power").query("metric in @LEVELS")
    for reading in READINGS:
        own = summary.query("reading == @reading")
        if own.empty:
            item.not_run("power curves", "This run has no such scenario.", reading=reading)
            continue
        rates = own.pivot_table("mean", ["model", "subjects", "metric", "effect"], "method")
        rates = rates.sort_index(ascending=[True, True, False, True])
        item.figure(power_figure(rates), f"Rejection rates, reading {reading}")
        options = {"reading": reading, "replicates": own["replicates"].min()}
        for metric, level in LEVELS.items():
            size = rates["FNMEM"].xs((metric, 0.0), level=["metric", "effect"]).max()
            text = f"no size is significantly above {level} (largest size)"
            item.claim(text, plausible(size, level, options["replicates"]), ours=size, **options)
        powers = rates.query("effect > 0")
        for rival, cause in CAUSES.items():
            lead = (powers["FNMEM"] - powers[rival]).mean()
            text = f"FNMEM is more powerful than {rival} (mean lead)"
            item.claim(text, lead > 0, ours=lead, cause=cause, **options)
        by_size = powers["FNMEM"].groupby(["subjects", "model"]).mean()
        if 100 in by_size:
            gain = (by_size[100] - by_size[50]).min()
            text = "in each model, mean power is higher at n = 100 than at 50 (least gain)"
            item.claim(text, gain > 0, ours=gain, **options)
        at_five = rates.xs("rejection_05", level="metric").groupby("effect").mean()
        card.finding(
            f"Figure 1, {reading}: at level 0.05 FNMEM's mean size is {at_five['FNMEM'][0]:.3f}. "
            f"Mean power at c = 0.2: {'; '.join(f'{k} {at_five[k][0.2]:.2f}' for k in METHODS)}."
        )

# %% [markdown]
# ## Figures 2 to 4: the bands of one data set

# %%
for model in (1, 2, 3):
    with card.item(f"Figure {model + 1}", f"Bands under Model {model}, M = 75") as item:
        figure, axes = panels(4, size=(2.7, 2.6))
        for subjects, pair in ((50, axes[:2]), (100, axes[2:])):
            truth = simulate(model=model, subjects=subjects, locations=75, seed=model)
            options = {"start": {"beta1": 0.5, "beta2": 0.5}, "nodes": 3, "tolerance": 0.01}
            fit = fdalab.fnmem(
                "y", truth.mean, truth.data, group="id", draws=500, seed=1, **options
            )
            for panel, term in zip(pair, truth.coef, strict=True):
                draw_bands(panel, fit, term, truth.coef)
                panel.set(title=f"n = {subjects}", xlabel="position s", ylabel=term)
            band, true = fit.bands(0.99), truth.coef.to_numpy().T.ravel()
            inside = ((band["joint_lower"] <= true) & (true <= band["joint_upper"])).mean()
            text = f"the 99% bands hold both true curves, n = {subjects} (share of points)"
            item.claim(text, inside == 1, ours=inside, note="One data set.")
        legend_below(figure)
        item.figure(figure, f"Model {model}: estimates and simultaneous bands")

# %% [markdown]
# ## Table 2: the NDAR sample
#
# The public file does not number the visits, so the table's rows cannot be rebuilt. Its totals can:
# the printed ages are whole years, so we round ours before pooling them.


# %%
@cache
def repeated():
    scans = ndar()
    return scans[scans.groupby("id")["id"].transform("size") > 1]


with card.item("Table 2", "The NDAR sample") as item:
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
    pooled = np.average(table["mean age"], weights=table["scans"])
    item.number("mean age over all visits", f"{pooled:.2f}", years.mean())
    item.number("youngest age", str(table["youngest"].min()), years.min())
    item.number("oldest age", str(table["oldest"].max()), years.max())
    for (visit, column), value in table.set_index("visit").stack().items():
        reason = "The public data have no visit numbers."
        item.not_run(f"{column}, visit {visit}", reason, published=f"{value:g}")
    order = scans.groupby("id")["age"].rank(method="first").astype(int).rename("scan of a child")
    ages = scans.groupby(order)["age"].agg(["size", "mean", "std", "min", "max"])
    item.table(ages.round(2), "Age in years, by the order of each child's scans")

# %% [markdown]
# ## Figures 5 to 7: growth of the corpus callosum
#
# Fractional anisotropy (FA) follows the modified Gompertz curve of equation (4). The paper's
# $\beta_1$ to $\beta_4$ are asymptote, delay, rate and growth. It gives no starting values, so the
# ready-made mean finds its own.


# %%
@cache
def growth(**start):
    mean, random = fdalab.means.modified_gompertz("age"), ["asymptote", "delay"]
    options = {"start": start, "nodes": 5, "tolerance": 1e-3, "draws": 500, "seed": 1}
    return fdalab.fnmem("fa", mean, repeated(), group="id", random=random, **options)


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
    by_five = np.max((curves[19] - curves[0]) / (curves[-1] - curves[0]))
    text = "at some position, 90% of the rise to age 22 is over by age 5 (largest share)"
    item.claim(text, by_five > 0.9, ours=by_five)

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
    item.claim(
        "the 95% band of growth excludes zero, and only within m = 30 to 40 (positions)",
        m.size > 0 and 30 <= m.min() <= m.max() <= 40,
        ours=m.size,
        note=f"It does at m = {', '.join(map(str, m))}.",
    )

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
    cause = f"It depends on the start, which the paper omits: another gives {other.statistic:.0f}."
    item.number("S_N for R = (0, 0, 1, 1)", PRINTED["statistic"], test.statistic, cause=cause)
    item.claim(
        "no bootstrap statistic of 500 reaches S_N (p-value)",
        test.pvalue < 1.5 / 501,
        ours=test.pvalue,
        published="< 0.001",
        cause="Our statistic is far smaller than the paper's.",
    )
    card.finding(
        f"NDAR: S_N = {test.statistic:.1f} (p = {test.pvalue:.3f}) against the paper's "
        f"{PRINTED['statistic']}. The likelihood has several maxima, and another start gives "
        f"{other.statistic:.0f}."
    )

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
        f"NDAR: six components explain {six['both']:.2f}% of the children's variance ({each}), "
        f"against the paper's {PRINTED['share of six components']}%."
    )

# %%
card
