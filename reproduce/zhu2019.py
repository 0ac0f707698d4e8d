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
# # Zhu, Chen, Luo, Yuan and Wang (2019): FMEM
#
# FMEM estimates how covariates change curves that are measured several times on each subject. This
# notebook repeats the paper's three simulations and its analysis of children's brain scans.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.

# %%
from fdalab.studies import Scorecard

card = Scorecard(
    "zhu2019",
    title="Functional mixed-effects models (FMEM)",
    citation="""Zhu, H., Chen, K., Luo, X., Yuan, Y. and Wang, J.-L. (2019). FMEM: functional
    mixed-effects models for longitudinal functional responses. Statistica Sinica 29, 2007-2033.""",
    about="""The paper asks how covariates such as age change a curve that is measured at several
    visits. It smooths along the curve, weights each subject's visits by their estimated covariance,
    and tests a whole effect at once by resampling. It finds smaller errors than two rival methods,
    and that a tract of children's brains changes with age but does not differ by sex.""",
    replicates=1000,
    summaries=summaries,
)

# %% [markdown]
# The text can be read in more than one way. `docs/papers/zhu2019.md` gives the evidence for each.
#
# | Reading | Meaning |
# |---|---|
# | `printed` | The design as the text gives it |
# | `unit-norm` | The variance of the random curves is divided by the number of grid points, M |
# | `as-coded` | For the children's data, the bandwidth is divided by 6, as in the authors' script |

# %%
from functools import cache
from time import process_time

import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.zhu2019 import simulate
from fdalab.studies import boxes, pick

READINGS = ("unit-norm", "printed")
SCALE = "The printed eigenvalues are M times those that give the paper's errors; see unit-norm."


def means(summary, metric, by, **where):
    """One metric's means, indexed by the columns `by`."""
    rows = summary[summary["metric"] == metric]
    for name, value in where.items():
        rows = rows[rows[name] == value]
    return rows.set_index(by)["mean"].sort_index()


def claim_smaller(item, what, smaller, larger, by, **options):
    """Judge that each mean in `smaller` is below its match in `larger`, by the worst of them."""
    top, bottom = smaller.set_index(by), larger.set_index(by)
    ratio = top["mean"] / bottom["mean"]
    se = ratio * np.hypot(top["mc_se"] / top["mean"], bottom["mc_se"] / bottom["mean"])
    worst, replicates = ((ratio - 1) / se).idxmax(), bottom["replicates"].min()
    item.within(
        f"{what} (worst ratio)",
        ratio[worst],
        high=1,
        mc_se=se[worst],
        replicates=replicates,
        **options,
    )


# %% [markdown]
# ## Table 1: errors of the coefficient functions
#
# **In the paper.** Curves of 100 subjects, with up to three visits each, are simulated on grids of
# 40 and 60 points. The table gives the mean integrated absolute and squared errors (MIAE and MISE)
# of three coefficient functions. The errors are small, fall on the finer grid, and are smaller for
# FMEM than for its rivals WFMM and FAMM.
#
# All errors and their standard deviations are shown times 100.
# The text speaks of 1,000 data sets and the table's caption of 100. We judge by the text, which
# gives the narrower tolerance.

# %%
with card.item("Table 1", "Errors of the coefficient functions") as item:
    errors = card.summary("estimation")
    printed = card.published("table1").query("method == 'FMEM'")
    label = "FMEM {metric} of {term}, M = {locations}, {statistic}"
    table = printed.set_index(["locations", "metric", "term", "statistic"])[["published"]]
    for reading in READINGS:
        cause = SCALE if reading == "printed" else ""
        both = item.compare(printed, errors, label, scale=100, reading=reading, cause=cause)
        table[reading] = both["ours"].round(3).to_numpy()
        miae = errors.query("reading == @reading and metric == 'miae'")
        claim_smaller(
            item,
            "each FMEM MIAE falls from M = 40 to M = 60",
            miae.query("locations == 60"),
            miae.query("locations == 40"),
            "term",
            reading=reading,
            cause="More points on the same random curves add almost no information.",
        )
    item.table(table.unstack("statistic", sort=False), "FMEM's errors x 100")
    scaled, as_printed = (
        100 * means(errors, "miae", "term", reading=r, locations=40) for r in READINGS
    )
    card.finding(
        "The design as printed cannot give the paper's errors. On 40 points the paper's mean "
        f"absolute errors, times 100, are 1.44 to 1.69, and ours are {as_printed.min():.1f} to "
        f"{as_printed.max():.1f}. If the variance of the random curves is divided by the number of "
        f"points, ours are {scaled.min():.2f} to {scaled.max():.2f}."
    )

# %% [markdown]
# ### The rivals: WFMM and FAMM
#
# **In the paper.** The wavelet method WFMM has slightly larger errors than FMEM, and the spline
# method FAMM has about twice its absolute error.
#
# These rows come from `fdalab.wfmm` and `fdalab.famm`, run on the first 100 of FMEM's data sets.
# The paper gives no settings for either; ours are in `simulations/zhu2019_rivals.py`. Its WFMM row
# for M = 60 is not legible in our copy, so ours stands alone.

# %%
UNSTATED = "Not known: the paper does not give this method's bases or other settings."

with card.item("Table 1") as item:
    rivals, errors = card.summary("rivals"), card.summary("estimation")
    printed = card.published("table1").query("method != 'FMEM'")
    label = "{method} {metric} of {term}, M = {locations}, {statistic}"
    keys = ["method", "locations", "metric", "term", "statistic"]
    table = printed.set_index(keys)[["published"]]
    for reading in READINGS:
        cause = SCALE if reading == "printed" else UNSTATED
        both = item.compare(printed, rivals, label, scale=100, reading=reading, cause=cause)
        table[reading] = both["ours"].round(3).to_numpy()
        chosen = "reading == @reading and metric in ['miae', 'mise']"
        for method, rival in rivals.query(chosen).groupby("method"):
            what = f"each FMEM MIAE and MISE is below {method}'s"
            cell = ["locations", "metric", "term"]
            claim_smaller(item, what, errors.query(chosen), rival, cell, reading=reading)
    item.table(table.unstack("statistic", sort=False), "WFMM's and FAMM's errors x 100")

    by = ["reading", "method", "locations"]
    ours = rivals.pivot_table("mean", by, "metric")
    shown = ["miae", "mise", "pointwise_coverage", "joint_coverage", "converged"]
    item.table((100 * ours[shown]).round(2), "The rivals x 100, averaged over the three terms")
    spans = {
        method: 100
        * means(rivals, "miae", "term", method=method, reading="unit-norm", locations=40)
        for method in ("WFMM", "FAMM")
    }
    card.finding(
        "The paper's FAMM has about twice the error of its other methods, but ours does not. "
        "With the smaller random curves on 40 points, the mean absolute errors, times 100, are "
        + " and ".join(f"{v.min():.2f} to {v.max():.2f} for {m}" for m, v in spans.items())
        + "."
    )

# %% [markdown]
# ### Beyond the paper: the gain of step III, and the bands' coverage
#
# **In the paper.** Theorem 1 says that weighting the visits makes the estimate more precise, and
# section 3.3 that the bands cover the truth. Neither is simulated.
#
# We measure both. The library's default bands are not the paper's, so they stand beside them. A
# width is averaged along the grid.

# %%
with card.item("Table 1", kind="extension") as item:
    errors, by = card.summary("estimation"), ["reading", "locations", "term"]
    saved = means(errors, "mise_gain", by) / means(errors, "initial_mise", by)
    extra = {
        "MISE saved by step III": saved,
        "pointwise coverage": means(errors, "pointwise_coverage", by),
        "joint coverage": means(errors, "joint_coverage", by),
        "joint coverage, width as the se": means(errors, "tapered_coverage", by),
    }
    caption = "Step III against step I, and the paper's 95% bands, in per cent"
    item.table((100 * pd.DataFrame(extra)).round(1), caption)
    for _, row in errors.query("metric == 'mise_gain'").iterrows():
        what = f"step III lowers the MISE of {row['term']}, M = {row['locations']}"
        item.within(what, row, low=0, reading=row["reading"])

with card.item("Table 1", kind="extension") as item:
    both, by = card.summary("bands"), ["reading", "locations", "term"]
    table = both.pivot_table("mean", by, ["metric", "inference"])
    item.table(table.round(3), "Coverage and width of the published and the robust 95% bands")
    for _, row in both.query("metric == 'joint_coverage' and inference == 'robust'").iterrows():
        what = f"the robust joint band covers 93% to 97% for {row['term']}, M = {row['locations']}"
        item.within(what, row, 0.93, 0.97, reading=row["reading"])
    theirs, ours = table["joint_coverage", "published"], table["joint_coverage", "robust"]
    wider = table["joint_width", "robust"] / table["joint_width", "published"]
    card.finding(
        f"The paper's 95% simultaneous bands cover the truth in {theirs.min():.0%} to "
        f"{theirs.max():.0%} of data sets. The library's default bands cover {ours.min():.0%} to "
        f"{ours.max():.0%}, at {wider.min():.2f} to {wider.max():.2f} times the width."
    )

# %% [markdown]
# ## Figures 1 to 3: eigenfunctions, eigenvalues and the noise variance
#
# **In the paper.** The two covariances, between subjects and between visits, are estimated from 50
# and from 100 subjects. The figures set their first two eigenfunctions and eigenvalues, and the
# noise variance, beside the truth. Every estimate improves with more subjects, and the eigenvalues
# and the noise variance are "quite close to their true values".
#
# An eigenfunction of the subject covariance has two pieces, for the random intercept and slope.
# Each estimate takes the sign that is nearer the truth. A biased estimate can improve too, so we
# also ask that the mean estimate lies within 20% of the true function.

# %%
truth = simulate(seed=0)
PIECES = {
    "subject": (truth.subject_eigenfunctions, ["intercept", "slope"]),
    "visit": (truth.visit_eigenfunctions[:, None], [""]),
}


def eigenfunction(summary, part, k, reading, subjects):
    """The mean and the 5th and 95th percentiles, each as (piece, location)."""
    rows = summary.query("reading == @reading and subjects == @subjects").set_index("metric")
    true = PIECES[part][0][k - 1]
    rows = rows.loc[[f"{part} {k} at {m}" for m in range(true.size)]]
    return [rows[column].to_numpy().reshape(true.shape) for column in ("mean", "q05", "q95")]


def eigenfunction_figure(summary, part, reading):
    functions, pieces = PIECES[part]
    figure, axes = panels(4 * len(pieces), size=(2.7, 2.2))
    unused = iter(axes)
    for subjects in (50, 100):
        for k in (1, 2):
            found = eigenfunction(summary, part, k, reading, subjects)
            for piece, true, mean, low, high in zip(pieces, functions[k - 1], *found, strict=True):
                panel = next(unused)
                panel.fill_between(truth.grid, low, high, color="0.85", label="5th to 95th centile")
                panel.plot(truth.grid, true, color=COLOURS[1], label="truth")
                panel.plot(truth.grid, mean, "--", color=COLOURS[0], label="mean estimate")
                panel.set(title=f"n = {subjects}: $\\psi_{k}$ {piece}", xlabel="s", ylabel="value")
    legend_below(figure)
    return figure


def claim_improvement(item, summary, metrics, what, reading):
    rows = summary[summary["metric"].isin(metrics) & (summary["reading"] == reading)]
    more, fewer = rows.query("subjects == 100"), rows.query("subjects == 50")
    what = f"{what} falls from n = 50 to n = 100"
    claim_smaller(item, what, more, fewer, "metric", reading=reading)


for name, part in (("Figure 1", "subject"), ("Figure 2", "visit")):
    with card.item(name, f"Eigenfunctions of the {part} covariance") as item:
        found = card.summary("covariance")
        for reading in READINGS:
            caption = f"Eigenfunctions of the {part} covariance, {reading} reading"
            item.figure(eigenfunction_figure(found, part, reading), caption)
            metrics = [f"{part} {k} ise" for k in (1, 2)]
            claim_improvement(item, found, metrics, "each eigenfunction's MISE", reading)
            for k, true in enumerate(PIECES[part][0], 1):
                mean = eigenfunction(found, part, k, reading, 100)[0]
                item.within(
                    f"at n = 100 the mean of eigenfunction {k} is within 20% of the truth, in norm",
                    np.linalg.norm(mean - true) / np.linalg.norm(true),
                    high=0.2,
                    replicates=found["replicates"].min(),
                    reading=reading,
                )

# %% [markdown]
# We take "quite close" to mean a median error within 20% of the truth at n = 100.

# %%
VALUES = {
    "subject 1": r"$\lambda^b_1$",
    "subject 2": r"$\lambda^b_2$",
    "visit 1": r"$\lambda^e_1$",
    "visit 2": r"$\lambda^e_2$",
    "noise": r"$\sigma^2$",
}
LEAK = (
    "The noise is the raw diagonal less a local constant smooth. That smooth's bias grows with "
    "the visit variance, which is 150 times the noise in the printed design."
)

with card.item("Figure 3", "Eigenvalues and the noise variance") as item:
    found = card.summary("covariance")
    figure, axes = panels(4, columns=2, size=(4.2, 2.6))
    for row, reading in enumerate(READINGS):
        for panel, names in zip(axes[2 * row :], (list(VALUES)[:4], ["noise"]), strict=False):
            for shift, subjects, colour in ((-0.18, 50, COLOURS[4]), (0.18, 100, COLOURS[5])):
                rows = [
                    pick(found, f"{v} error", reading=reading, subjects=subjects) for v in names
                ]
                panel.bxp(
                    boxes(pd.DataFrame(rows)),
                    positions=np.arange(len(names)) + shift,
                    widths=0.3,
                    patch_artist=True,
                    boxprops={"facecolor": colour},
                    medianprops={"color": "black"},
                    label=f"n = {subjects}",
                )
            panel.axhline(0, color="black", lw=0.7, ls=":")
            panel.set_xticks(range(len(names)), [VALUES[name] for name in names])
            panel.set(title=reading, ylabel="error / true value")
        for name in VALUES:
            error = pick(found, f"{name} error", reading=reading, subjects=100)
            what = "noise variance" if name == "noise" else f"eigenvalue ({name})"
            item.within(
                f"the median error of the {what} is within 20% at n = 100",
                error,
                -0.2,
                0.2,
                statistic="median",
                reading=reading,
                cause=LEAK if name == "noise" else "Local constant smoothing flattens the surface.",
            )
        metrics = [f"{name} squared error" for name in list(VALUES)[:4]]
        claim_improvement(item, found, metrics, "each eigenvalue's squared error", reading)
    legend_below(figure)
    item.figure(figure, "Relative errors of the eigenvalues and of the noise variance")

# %% [markdown]
# ## Figure 4: size and power of the global test
#
# **In the paper.** The test of a whole coefficient function is run at five effect sizes c, with 50
# and 100 subjects. With no effect it rejects about as often as its level says. Its power rises with
# the effect, the number of subjects and the level.
#
# Power cannot fall as the level grows, so that is not scored. For the other two we ask for a rise
# that a reader would see in the figure: at least 5 percentage points, at level 0.05.
#
# At $c = 0$ every bandwidth is cross-validated. The other effects are added to the same data and
# refitted at those bandwidths.

# %%
LEVELS = {"rejection_01": 0.01, "rejection_05": 0.05}

with card.item("Figure 4", "Size and power of the global test") as item:
    tests = card.summary("power")
    power, sizes = tests.query("bootstrap == 'split'"), card.published("size")
    table = sizes.set_index(["subjects", "level"])[["published"]]
    figure, axes = panels(2, size=(4.2, 3.2))
    for reading, line in zip(READINGS, ("o-", "s--"), strict=True):
        label = "size at level {level}, n = {subjects}"
        both = item.compare(sizes, power.query("effect == 0"), label, reading=reading)
        table[reading] = both["ours"].to_numpy()
        table[f"{reading}, whole residuals"] = [
            pick(tests, row.metric, reading=reading, subjects=row.subjects, bootstrap="whole")[
                "mean"
            ]
            for row in sizes.itertuples()
        ]
        rates = {m: means(power, m, ["subjects", "effect"], reading=reading) for m in LEVELS}
        for panel, (metric, level) in zip(axes, LEVELS.items(), strict=True):
            for subjects, colour in zip((50, 100), COLOURS, strict=False):
                name = f"n = {subjects}, {reading}"
                panel.plot(rates[metric][subjects], line, color=colour, ms=4, label=name)
            panel.axhline(level, color="black", lw=0.7, ls=":")
            panel.set(title=f"level {level}", xlabel="effect c", ylabel="rejection rate")
            panel.set_ylim(0, 1.02)
        rises = {
            "from c = 0 to 0.06, n = 50": ((50, 0), (50, 0.06)),
            "from c = 0.06 to 0.1, n = 50": ((50, 0.06), (50, 0.1)),
            "from c = 0 to 0.06, n = 100": ((100, 0), (100, 0.06)),
            "from c = 0.06 to 0.1, n = 100": ((100, 0.06), (100, 0.1)),
            "from n = 50 to 100, c = 0.1": ((50, 0.1), (100, 0.1)),
        }
        for what, ends in rises.items():
            before, after = (
                pick(power, "rejection_05", reading=reading, subjects=n, effect=c) for n, c in ends
            )
            item.within(
                f"power rises by 5 points or more {what}",
                after["mean"] - before["mean"],
                low=0.05,
                mc_se=np.hypot(before["mc_se"], after["mc_se"]),
                replicates=after["replicates"],
                reading=reading,
                cause=SCALE if reading == "printed" else "",
            )
    legend_below(figure, columns=4)
    item.figure(figure, "Rejection rates of the paper's wild bootstrap test")
    item.table(table, "Size, with the paper's bootstrap and with one of whole residuals")
    top = means(power, "rejection_05", "reading", subjects=100, effect=0.1)
    card.finding(
        f"With 100 subjects, the test finds the paper's largest effect in {top['printed']:.0%} of "
        f"data sets as printed, and in {top['unit-norm']:.0%} with the smaller random curves."
    )

# %% [markdown]
# ## Table 2: the children
#
# **In the paper.** The data are 416 brain scans of 253 children. The table gives the number of
# children and their ages at each of nine visits.
#
# The data are the example in the authors' toolbox, from the National Database for Autism Research.
# They carry no visit labels, so the table's rows cannot be rebuilt. Pooled, they can be checked.

# %%
ndar = cache(fdalab.datasets.ndar)
stated = card.published("ndar").set_index("quantity")["published"]

with card.item("Table 2", "The children", kind="sample") as item:
    scans, printed = ndar(), card.published("table2")
    sexes = scans.groupby("id")["sex"].first().value_counts()
    counts = {"children": sexes.sum(), "scans": len(scans)}
    for name, count in (counts | {"boys": sexes["male"], "girls": sexes["female"]}).items():
        item.number(name, stated[name], count)

    visits = printed.pivot(index="visit", columns="quantity", values="published").astype(float)
    n, mean, sd = visits["subjects"], visits["mean age"], visits["sd of age"]
    pooled = np.average(mean, weights=n)
    spread = np.sqrt(((n - 1) * sd**2 + n * (mean - pooled) ** 2).sum() / (n.sum() - 1))
    note = "Pooled from the table's rows."
    item.number("mean age of all scans", f"{pooled:.1f}", scans["age"].mean(), note=note)
    item.number("sd of age of all scans", f"{spread:.1f}", scans["age"].std(), note=note)
    for row in printed.itertuples():
        reason = "The data carry no visit labels."
        item.not_run(f"{row.quantity}, visit {row.visit}", reason, published=row.published)

    order = scans.groupby("id")["age"].rank(method="first").astype(int).rename("scan")
    ages = scans.groupby(order)["age"].agg(["count", "mean", "std", "min", "max"])
    item.table(ages.round(2), "Age in years at a child's first, second, ... scan")

# %% [markdown]
# ## Figure 5: fractional anisotropy (FA) along the corpus callosum
#
# **In the paper.** The figure shows the tract, the curves of two children, and every child's FA by
# age at two places. Children are said to differ in their FA at each point, and in how it changes
# with age.
#
# The paper does not identify its two children. Ours are the first with two scans and with three. We
# take "differ" to mean that the children account for a tenth of the unexplained variance at each
# point, and their age slopes for a twentieth at the median point.

# %%
FORMULA = "fa ~ sex + log(age) + I(log(age)**2) + (log(age) | id)"
AGE = ["log(age)", "I(log(age)**2)"]


@cache
def ndar_fit():
    return fdalab.fmem(FORMULA, ndar(), inference="published", seed=2019)


with card.item("Figure 5", "FA along the tract and by age") as item:
    reason = "It is an anatomical picture, and the images are not public."
    item.not_run("panel (a)", reason, kind="sample")
    scans, fit = ndar(), ndar_fit()
    s, fa = fit.coef.index.to_numpy(), scans.filter(regex="^fa_").to_numpy()
    item.number("grid points", stated["grid points"], len(s), kind="sample")
    visits = scans["id"].value_counts().sort_index()
    children = {"A": visits.index[visits == 2][0], "B": visits.index[visits == 3][0]}
    figure, axes = panels(4, columns=2, size=(4.2, 2.8))
    for panel, (name, child) in zip(axes, children.items(), strict=False):
        for k, row in enumerate(np.flatnonzero(scans["id"] == child)):
            panel.plot(s, fa[row], color=COLOURS[3 + k], label=f"scan {k + 1}")
        panel.set(title=f"child {name}", xlabel="arc length", ylabel="FA")
    ages = np.geomspace(scans["age"].min(), scans["age"].max(), 80)
    boys = fit.predict(pd.DataFrame({"age": ages, "sex": "male"}), population=True).to_numpy()
    for panel, place in zip(axes[2:], (18.66, 31.49), strict=True):
        m = abs(s - place).argmin()
        item.number(f"grid point near {place}", str(place), s[m], kind="sample")
        at = scans[["id", "age"]].assign(fa=fa[:, m]).sort_values("age")
        for _, own in at.groupby("id"):
            panel.plot(own["age"], own["fa"], ".-", color="0.75", lw=0.6, ms=2)
        for (name, child), colour in zip(children.items(), COLOURS[::2], strict=False):
            own = at[at["id"] == child]
            panel.plot(own["age"], own["fa"], "o-", color=colour, ms=4, label=f"child {name}")
        panel.plot(ages, boys[:, m], "--", color=COLOURS[1], label="fit for boys")
        panel.set(title=f"arc length {place}", xlabel="age (years)", ylabel="FA")
    legend_below(figure)
    item.figure(figure, "Two children's curves, and everyone's FA by age at two places")

    total, parts = (fa - fit.predict(population=True)).var(), fit.variances
    level = 1 - (parts["visit"] + parts["noise"]) / total
    slope = parts["id: log(age)"] * np.log(scans["age"]).var() / total
    item.within("children differ in FA at each point (least share of variance)", level.min(), 0.1)
    item.within(
        "children differ in the age effect (median share)",
        slope.median(),
        0.05,
        cause="The paper gives no size, and the limit is ours. The slopes vary, but by less.",
    )

# %% [markdown]
# ## Figure 6: coefficient functions, bands and tests
#
# **In the paper.** FA is modelled by sex, log age and its square. The figure shows each coefficient
# function with a simultaneous band. FA is lowest in the middle of the tract. The band for sex holds
# zero (p = 0.215), and the bands for age do not (p < 0.0001).
#
# We ask each band for age to exclude zero along at least a tenth of the tract.
#
# The simultaneous bands are the paper's, of constant width. The authors' example script divides the
# selected bandwidth by 6 before testing; that is the reading `as-coded`. With our kernel, so
# narrow a window holds one point, and nothing is smoothed. The paper took 1,000 bootstrap draws;
# we take 20,000, since fewer than 10,000 cannot show p < 0.0001.

# %%
DRAWS = 20_000

with card.item("Figure 6", "Coefficient functions and tests") as item:
    fit = ndar_fit()
    bands = dict(list(fit.bands().groupby("term", sort=False)))
    figure, axes = panels(4, columns=2, size=(4.2, 2.6))
    for panel, (term, band) in zip(axes, bands.items(), strict=True):
        limits = band["joint_lower"], band["joint_upper"]
        panel.fill_between(band["s"], *limits, color="0.85", label="95% simultaneous band")
        panel.plot(band["s"], band["estimate"], label="estimate")
        panel.axhline(0, color="black", lw=0.7, ls=":")
        panel.set(title=term, xlabel="arc length", ylabel="effect on FA")
    legend_below(figure)
    item.figure(figure, "Coefficient functions with 95% simultaneous bands")

    away = {t: ((b["joint_lower"] > 0) | (b["joint_upper"] < 0)).mean() for t, b in bands.items()}
    item.claim("the band for sex holds zero everywhere", away["sex[female]"] == 0)
    for term in AGE:
        item.within(f"the band for {term} excludes zero (share of the tract)", away[term], 0.1)
    first, middle, last = (part.mean() for part in np.array_split(fit.coef["Intercept"].values, 3))
    item.claim(
        "the intercept is lower in the tract's middle third than in either outer third",
        middle < min(first, last),
        ours=middle - min(first, last),
    )

    narrow = fit.bandwidths | {"refined": fit.bandwidths["refined"] / 6}
    as_coded = fdalab.fmem(FORMULA, ndar(), bandwidths=narrow, inference="published", seed=2019)
    fits = {"printed": fit, "as-coded": as_coded}
    rows = {"paper": {"sex": stated["p for sex"], "age": f"< {stated['bound on p for age']}"}}
    for reading, fitted in fits.items():
        sex, age = (fitted.test(terms, draws=DRAWS).pvalue for terms in ("sex", AGE))
        theirs = float(stated["p for sex"])
        item.number(
            "p-value for sex",
            stated["p for sex"],
            sex,
            mc_se=np.sqrt(sex * (1 - sex) / DRAWS),
            replicates=DRAWS,
            measure="rate",
            published_se=np.sqrt(theirs * (1 - theirs) / 1000),
            reading=reading,
            cause="Not known. The paper states neither its kernel nor its bandwidths.",
        )
        bound = stated["bound on p for age"]
        item.within(
            f"p < {bound} for age",
            age,
            high=float(bound),
            mc_se=np.sqrt(age * (1 - age) / DRAWS),
            reading=reading,
            cause="The paper's 1,000 draws can show only that none exceeded the statistic, which "
            f"at our p-value has probability {(1 - age) ** 1000:.2f}.",
        )
        rows[reading] = {"sex": f"{sex:.3f}", "age": f"{age:.5f}"}
    item.table(pd.DataFrame(rows).T, "p-values of the global tests")
    card.finding(
        f"In the children's scans, p is {rows['printed']['sex']} for sex and "
        f"{rows['printed']['age']} for age. The paper has {rows['paper']['sex']} and "
        f"{rows['paper']['age']}."
    )

# %% [markdown]
# ## Section 5: WFMM and FAMM on the children's data
#
# **In the paper.** WFMM and FAMM are fitted to the same scans. They took 7.9 seconds and 6.078
# hours, against 55.8 seconds for FMEM. Their results are in a supplement.
#
# We do not have that supplement, so there are no numbers to match. We ask whether each method, with
# its own bands and test, reaches FMEM's conclusions. The settings are those of Table 1's rivals,
# except that the random intercept and slope are independent at the mean log age in FAMM, and
# correlated in WFMM. The robust tests, which are the library's default, stand beside them.

# %%
METHODS = {
    "FMEM": (fdalab.fmem, {}, "55.8 seconds"),
    "WFMM": (fdalab.wfmm, {"draws": 4000}, "7.9 seconds"),
    "FAMM": (fdalab.famm, {"smooth_residual": True}, "6.078 hours"),
}

with card.item("Section 5", "WFMM and FAMM on the children's data", kind="extension") as item:
    reason = "They are in a supplement that we do not have."
    item.not_run("the paper's estimates by WFMM and FAMM", reason)
    scans, rows = ndar(), {}
    figure, axes = panels(12, columns=3, size=(3.0, 2.1))
    for column, (name, (method, options, their_time)) in enumerate(METHODS.items()):
        start = process_time()
        fit = method(FORMULA, scans, inference="published", seed=2019, **options)
        seconds = process_time() - start
        robust = method(FORMULA, scans, seed=2019, **options | {"draws": 1000})
        rows[name] = {
            "p for sex": fit.test("sex").pvalue,
            "p for age": fit.test(AGE).pvalue,
            "robust p for sex": robust.test("sex").pvalue,
            "robust p for age": robust.test(AGE).pvalue,
            "converged": getattr(fit, "converged", True),
            "our CPU seconds": round(seconds, 1),
            "the paper's time, on its computer": their_time,
        }
        for row, (term, band) in enumerate(fit.bands().groupby("term", sort=False)):
            panel, limits = axes[3 * row + column], (band["joint_lower"], band["joint_upper"])
            panel.fill_between(band["s"], *limits, color="0.85", label="95% simultaneous band")
            panel.plot(band["s"], band["estimate"], color=COLOURS[0], label="estimate")
            panel.axhline(0, color="black", lw=0.7, ls=":")
            panel.set(title=f"{name}: {term}", xlabel="arc length", ylabel="effect on FA")
            if column:
                panel.plot(ndar_fit().coef[term], "--", color=COLOURS[1], label="FMEM's estimate")
                panel.sharey(axes[3 * row])
                panel.autoscale()
    for name in ("WFMM", "FAMM"):
        item.within(f"{name} finds no effect of sex (p)", rows[name]["p for sex"], low=0.05)
        item.within(f"{name} finds an effect of age (p)", rows[name]["p for age"], high=0.05)
    legend_below(figure)
    item.figure(figure, "The three methods on the children's data, each with its published band")
    table = pd.DataFrame.from_dict(rows, orient="index")
    item.table(table.round(4), "Tests and times. The smallest possible p is 1 / (draws + 1)")
    card.finding(
        "On the same scans, "
        + "; ".join(
            f"{name} gives p = {row['p for sex']:.2f} for sex and {row['p for age']:.1g} for age"
            for name, row in table.iloc[1:].iterrows()
        )
        + ". The paper's own results for these two are in a supplement that we do not have."
    )

# %%
card
