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
# # Ma, Liu, Xiao and Lindquist (2018)
#
# Does a curve's effect on a number differ from subject to subject? This notebook reruns the paper's
# simulations and its analysis of brain scans, and checks each table and figure.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.
regions_file = None  # Your own table of regions, with the columns of datasets.fmri_regions().

# %%
from fdalab.studies import Scorecard

card = Scorecard(
    "ma2018",
    title="A scalar-on-function mixed model by principal components",
    citation="W. Ma, B. Liu, L. Xiao and M. A. Lindquist (2018). A functional mixed effect model "
    "for scalar on function regression with application to a fMRI pain study. Draft of 22 August.",
    about="The paper predicts a number, such as a pain rating, from a curve, such as a brain "
    "signal, and lets the curve's effect differ between people. It reduces each curve to a few "
    "principal component scores, which gives an ordinary mixed model. Its main tool is a test of "
    "whether people really differ.",
    replicates=20_000,
    summaries=summaries,
)

# %% [markdown]
# The model is
#
# $$Y_{ij} = \alpha + Z_{ij}(\gamma + \gamma_i)
#   + \int \{\beta(t) + \beta_i(t)\} X_{ij}(t)\,dt + \epsilon_{ij}.$$
#
# There are $I$ subjects with $J$ visits each. The coefficients of $\beta_i$ on the $K$
# eigenfunctions of $X$ have variance $\tau^2$, and $r$ is the curves' signal-to-noise ratio, where
# $r = 0$ stands for no noise. The simulations have two readings: `printed` follows the text, and
# `as-coded` the authors' script, whose eigenvalues are twice as large.

# %%
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.datasets import DataUnavailable, fmri_pain, fmri_regions
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.ma2018 import simulate
from fdalab.studies import pick

READINGS = ("printed", "as-coded")
DESIGN = ["subjects", "visits"]
SHORT = {"subjects": "I", "visits": "J", "signal_to_noise": "r", "regressors": "K"}

# %% [markdown]
# ## Table 1: size of the test
#
# **In the paper.** Data were simulated with the same slope function for every subject, 20,000 times
# in each of 12 designs. The test at the 5% level wrongly found a difference in 4.9% to 5.1%.

# %%
with card.item("Table 1", "Size of the test") as item:
    size = card.summary("size")
    name = "size, I = {subjects}, J = {visits}, r = {signal_to_noise}"
    both = {r: item.compare(card.published("table1"), size, name, reading=r) for r in READINGS}
    table = both["printed"].set_index([*DESIGN, "signal_to_noise"]).rename_axis(index=SHORT)
    table = table[["published"]].assign(**{r: both[r]["ours"].to_numpy() for r in READINGS})
    item.table(table.unstack("r"), "Rejection rate of a true hypothesis at the 5% level")

# %% [markdown]
# ## Table 3: size with observed regressors
#
# **In the paper.** The supplement replaces the curve by 2, 4 or 8 regressors that are observed
# directly. In 18 designs, the test's size was 4.8% to 5.2%.

# %%
with card.item("Table 3", "Size of the test, with K observed regressors") as item:
    name = "size, K = {regressors}, I = {subjects}, J = {visits}"
    third = item.compare(card.published("table3"), card.summary("supplement"), name)
    wide = third.rename(columns=SHORT).pivot(
        index=["I", "J"], columns="K", values=["published", "ours"]
    )
    item.table(wide.infer_objects(), "Rejection rate of a true hypothesis at the 5% level")
    card.finding(
        f"When subjects do not differ, the test at the 5% level says that they do in "
        f"{third['ours'].min():.1%} to {third['ours'].max():.1%} of data sets, over the "
        f"{len(third)} designs of Table 3."
    )

# %% [markdown]
# ## Figures 1 and 2: power
#
# **In the paper.** Power is drawn against the variance of the subjects' slopes, which is the same
# for every component in Figure 1 and halves from one to the next in Figure 2. It rises with more
# subjects and visits, is lower with noisy curves or unequal variances, and approaches 1.
#
# To check an ordering, we average the change in power over every step along that factor. It must
# exceed 0.02, to be visible in a figure. For noise, whose effect is slight, it must exceed zero.

# %%
FACTORS = [*DESIGN, "signal_to_noise", "regressors", "variances", "slope_variance"]


def claim_rising(item, quantity, rows, factor, *, by=0.02, ascending=True, reading="printed"):
    """The steps along one line add up to its last power less its first."""
    others = [name for name in FACTORS if name != factor]
    lines = rows.sort_values(factor, ascending=ascending).groupby(others)
    first, last, steps = lines.first(), lines.last(), len(rows) - len(lines)
    item.within(
        f"{quantity} (mean gain a step over {by})",
        (last["mean"] - first["mean"]).sum() / steps,
        low=by,
        mc_se=np.sqrt((first["mc_se"] ** 2 + last["mc_se"] ** 2).sum()) / steps,
        replicates=rows["replicates"].min(),
        reading=reading,
    )


def claim_power_curves(item, rows, reading="printed", cause=""):
    for factor in DESIGN:
        claim_rising(item, f"power rises with {SHORT[factor]}", rows, factor, reading=reading)
    last = rows[rows["slope_variance"] == rows["slope_variance"].max()]
    item.within(
        f"power nears 1: over 0.9 in every design at tau^2 = {last['slope_variance'].max():g}",
        last.loc[last["mean"].idxmin()],
        low=0.9,
        reading=reading,
        cause=cause,
    )


def power_figure(rows, lines):
    """One panel a design. ``lines`` maps a label to a query, a colour and a line style."""
    designs = rows.groupby(["visits", "subjects"])
    figure, axes = panels(len(designs), columns=rows["subjects"].nunique(), size=(3.0, 2.3))
    for panel, ((visits, subjects), design) in zip(axes, designs, strict=True):
        for label, (query, colour, style) in lines.items():
            line = design.query(query).sort_values("slope_variance")
            panel.plot("slope_variance", "mean", style, data=line, color=colour, ms=3, label=label)
        panel.axhline(0.05, color="0.6", lw=0.7, ls=":")
        panel.set(title=f"I = {subjects}, J = {visits}", xlabel=r"$\tau^2$", ylabel="power")
        panel.set_ylim(0, 1.03)
    legend_below(figure)
    return figure


LINES = {
    f"{reading}, r = {r}": (f"reading == '{reading}' and signal_to_noise == {r}", colour, style)
    for reading, colour in zip(READINGS, COLOURS, strict=False)
    for r, style in ((0, "o-"), (3, "s--"))
}
CAUSES = {
    "printed": "The printed eigenvalues are half those of the authors' script, as is the signal.",
    "as-coded": "",
}

for number, variances in enumerate(("equal", "unequal"), start=1):
    with card.item(f"Figure {number}", f"Power with {variances} variances") as item:
        power = card.summary("power").query("metric == 'exact'")
        own = power[power["variances"] == variances]
        null = card.summary("size").query("metric == 'exact'")
        rows = pd.concat([null[null["subjects"].isin(own["subjects"])], own])
        item.figure(power_figure(rows, LINES), f"Power at the 5% level, {variances} variances")
        for reading in READINGS:
            rows = own[own["reading"] == reading]
            claim_power_curves(item, rows, reading, CAUSES[reading])
            down = {"ascending": False, "reading": reading}
            claim_rising(
                item, "power is higher without noise", rows, "signal_to_noise", by=0, **down
            )
            if variances == "unequal":
                rows = power[power["reading"] == reading]
                claim_rising(
                    item, "power is higher with equal variances", rows, "variances", **down
                )

with card.item("Figure 1", "Power with equal variances") as item:
    where = {"subjects": 20, "visits": 20, "signal_to_noise": 0, "slope_variance": 0.04}
    power = card.summary("power")
    at = {r: pick(power, "exact", variances="equal", reading=r, **where) for r in READINGS}
    for reading, row in at.items():
        item.number(
            "power at I = J = 20, r = 0, tau^2 = 0.04",
            "0.6",
            row,
            reading=reading,
            note="The paper's curve is a little over 0.6 there.",
            cause=CAUSES[reading],
        )
    card.finding(
        "Figure 1's power needs the authors' script, whose curves vary twice as much as the text "
        "says. With 20 subjects, 20 visits and a slope variance of 0.04, power is "
        f"{at['printed']['mean']:.2f} by the text and {at['as-coded']['mean']:.2f} by the script. "
        "The paper's figure shows a little over 0.6."
    )

# %% [markdown]
# ## Figure 6: power with observed regressors
#
# **In the paper.** Power rises with the number of regressors, and more visits help more than more
# subjects. With 8 regressors and a slope variance of 0.01, it is over 0.9 for 20 subjects with 50
# visits, and about 0.7 for 50 subjects with 20 visits.

# %%
with card.item("Figure 6", "Power with K observed regressors") as item:
    power = card.summary("supplement").query("metric == 'exact'")
    lines = {
        f"K = {k}": (f"regressors == {k}", colour, f"{marker}-")
        for k, colour, marker in zip((2, 4, 8), COLOURS, "os^", strict=False)
    }
    item.figure(power_figure(power, lines), "Power at the 5% level")
    rows = power.query("slope_variance > 0")
    claim_power_curves(item, rows)
    claim_rising(item, "power rises with K", rows, "regressors")
    long, many = (rows.query(f"subjects == {i} and visits == {70 - i}") for i in (20, 50))
    long = long[long["slope_variance"].isin(many["slope_variance"])]
    item.within(
        "visits count for more than subjects: mean lead of I = 20, J = 50 over the reverse",
        long["mean"].mean() - many["mean"].mean(),
        low=0,
        mc_se=np.linalg.norm([*long["mc_se"], *many["mc_se"]]) / len(many),
        replicates=rows["replicates"].min(),
    )

    def at_eight(subjects, visits, variance):
        where = {"subjects": subjects, "visits": visits, "slope_variance": variance}
        return pick(power, "exact", regressors=8, **where)

    for variance, least, text in ((0.01, 0.9, "over 0.9"), (0.0144, 0.95, "about 1")):
        quantity = f"power is over {least} at K = 8, I = 20, J = 50, tau^2 = {variance}"
        item.within(quantity, at_eight(20, 50, variance), low=least, published=text)
    item.number("power at K = 8, I = 50, J = 20, tau^2 = 0.01", "0.7", at_eight(50, 20, 0.01))

# %% [markdown]
# ## Section 5.3: the other tests
#
# **In the paper.** The draft prints no results here, but expects the usual tests to be too
# conservative. In a later draft, the Bonferroni test's size runs from 4.7% to 5.3%.
#
# `asymptotic` refers the ratio to an even mixture of zero and $\chi^2_1$, and `chi-square` to
# $\chi^2_1$ alone, as R's `nlme` does. The other two test each component's variance and adjust for
# multiplicity. We call a test too conservative if its size, averaged over the designs, is under
# 4.5%.

# %%
RIVALS = ["asymptotic", "chi-square", "bonferroni", "benjamini-hochberg"]

with card.item("Section 5.3", "Size of the other tests") as item:
    rivals = card.summary("rivals").rename(columns=SHORT)
    table = rivals.pivot(index=["slope_variance", "I", "J", "r"], columns="metric", values="mean")
    item.table(table[["exact", *RIVALS]], "Rejection rates: size, then power in the last two rows")
    null = rivals.query("slope_variance == 0").groupby("metric")
    sizes, counts = null["mean"].mean(), null["replicates"].sum()
    for test in RIVALS:
        error = {
            "mc_se": np.sqrt(0.05 * 0.95 / counts[test]),
            "replicates": null["replicates"].min()[test],
        }
        text = f"the {test} test is too conservative (mean size)"
        item.within(text, sizes[test], high=0.045, cause="Its size is near 5%.", **error)
        if test == "bonferroni":
            text = "the bonferroni test's mean size is in the later draft's range"
            item.within(text, sizes[test], low=0.047, high=0.053, **error)

# %% [markdown]
# ## Section 5.5: estimation
#
# **In the paper.** Each data set is fitted with and without random slope functions, in 72 designs.
# The draft describes this study and prints nothing of it. A later draft in the authors' repository
# prints five errors for each design, from 1,000 data sets, and those are scored here.
#
# The errors are the integrated squared error of the population's slope (ISE), its mean over the
# subjects' own deviations (IMSE), and the mean squared residual (MSE).

# %%
ERRORS = {"ise": r"ISE of $\beta$", "imse": r"IMSE of $\beta_i$", "mse": "MSE of fitted values"}
AS_CODED_CAUSES = {
    "ise": "The draft's errors exceed ours by about the same amount in every design.",
    "imse": "The draft's study may have a second random effect for each subject, as below.",
    "mse": "The draft's study may have a second random effect for each subject, as below.",
}

with card.item("Section 5.5", "The later draft's errors", replicates=1000) as item:
    study, draft = card.summary("estimation"), card.published("later_draft")
    draft["fitted"] = draft["model"].map({"none": "without", "unequal": "with"})
    name = (
        "{metric} {fitted} random slopes, I = {subjects}, J = {visits}, r = {signal_to_noise}, "
        "{variances} tau^2 = {slope_variance}"
    )
    causes = {"printed": CAUSES["printed"], "as-coded": draft["metric"].map(AS_CODED_CAUSES)}
    scored = {
        reading: item.compare(
            draft.assign(cause=cause), study, name, together=["metric", "model"], reading=reading
        ).astype({"published": float})
        for reading, cause in causes.items()
    }
    figure, axes = panels(3, size=(3.4, 3.2))
    for panel, (metric, title) in zip(axes, ERRORS.items(), strict=True):
        for reading, colour, marker in zip(READINGS, COLOURS, "xo", strict=False):
            rows = scored[reading][draft["metric"] == metric]
            panel.plot("published", "ours", marker, data=rows, color=colour, ms=3, label=reading)
        ends = [rows["published"].min(), rows["published"].max()]
        panel.plot(ends, ends, color="0.4", lw=0.8, label="equal")
        panel.set(title=title, xlabel="the later draft's error", ylabel="our error")
    legend_below(figure)
    item.figure(figure, "Our errors against the later draft's, a point for each design and model")

    both = pd.concat(scored, names=["reading", None]).dropna(subset="ours")
    both["ratio"] = both["ours"] / both["published"]
    ratios = both.groupby(["reading", "metric"])["ratio"].agg(["min", "mean", "max"])
    item.table(ratios.round(3), "Our error over the later draft's, across the designs")
    coded = both.loc["as-coded"].assign(gap=lambda rows: rows["published"] - rows["ours"])
    gaps = coded.pivot_table("gap", "metric", DESIGN).rename_axis(columns=SHORT)
    item.table(gaps.round(4), "The later draft's error less ours, as-coded")
    imse = ratios.xs("imse", level="metric")["mean"]
    card.finding(
        "Against a later draft's results, our error in the subjects' slopes is on average "
        f"{imse['as-coded']:.2f} times theirs by the script, and {imse['printed']:.2f} times by "
        "the text. Two gaps remain even by the script: their error in the population's slope is "
        f"larger by {gaps.loc['ise'].min():.4f} to {gaps.loc['ise'].max():.4f} at every sample "
        f"size, and their residuals are smaller by {-gaps.loc['mse'].max():.2f} to "
        f"{-gaps.loc['mse'].min():.2f} in mean square."
    )

# %% [markdown]
# The gap in the ISE does not shrink with more data, so it is a bias. Our own estimate has a small
# one, because its integrals start at the first position, 1/80, and not at 0. We do not know the
# source of the draft's larger one.
#
# The gap in the MSE is about $1/J$, which is what one more fitted effect for each subject would
# take out of the residuals. On the real data, the authors' script has two such effects, for hot and
# for warm trials, where the text has one. The next cell tries that on one design. It is our own
# guess, and does not count as a match.

# %%
with card.item("Section 5.5", "A second random effect", replicates=1000, kind="extension") as item:
    design = {"subjects": 50, "visits": 20, "slope_variance": 0.04, "signal_to_noise": 0}
    rng, errors = np.random.default_rng(1), []
    for _ in range(60):
        data = simulate(**design, reading="as-coded", seed=rng).data
        data["warm"] = 1 - data["z"]
        data["y"] += data["warm"] * rng.standard_normal(50)[data["id"] - 1]
        formula = "y ~ z + x + (0 + z + warm + x || id)"
        found = fdalab.sofr_fpca(formula, data, basis_size=12, degree=5, penalty=0)
        errors.append((found.residuals**2).mean())
    draft = card.published("later_draft").set_index([*design, "variances", "model", "metric"])
    item.number(
        "mse with random slopes and two scalar random effects, I = 50, J = 20, tau^2 = 0.04",
        draft["published"][(*design.values(), "equal", "unequal", "mse")],
        np.mean(errors),
        mc_se=pd.Series(errors).sem(),
        replicates=len(errors),
    )

# %% [markdown]
# Do random slope functions help? Each panel divides our error with them by our error without, so
# under 1 is a gain. The model without them predicts that no subject deviates.

# %%
with card.item("Section 5.5", "With and without random slope functions") as item:
    study = card.summary("estimation").query("reading == 'as-coded'").rename(columns=SHORT)
    index = ["variances", "slope_variance", "I", "J", "r"]
    errors = study.pivot(index=index, columns=["model", "metric"], values="mean")
    ratios = errors["unequal"] / errors["none"]
    figure, axes = panels(3, size=(3.4, 3.0))
    for panel, (metric, title) in zip(axes, ERRORS.items(), strict=True):
        by_design = ratios[metric].groupby(["slope_variance", "I", "J"]).mean().unstack(["I", "J"])
        for (subjects, visits), line in by_design.items():
            colour, style = COLOURS[(20, 50, 200).index(subjects)], "o-" if visits == 50 else "s--"
            panel.plot(line, style, color=colour, ms=3, label=f"I = {subjects}, J = {visits}")
        panel.axhline(1, color="0.6", lw=0.7, ls=":")
        panel.set(title=title, xlabel=r"$\tau^2$", ylabel="ratio of errors", xticks=line.index)
    legend_below(figure)
    item.figure(figure, "Ratios of errors as-coded, averaged over r and both patterns of variances")

# %% [markdown]
# ## Table 2: the fMRI study
#
# **In the paper.** Twenty people rated the pain of 943 hot and warm stimuli while 21 brain regions
# were scanned. About half the regions had slope functions that differ between people. In regions 1,
# 10 and 19, allowing for that lowered the root mean squared residual from about 80 to about 75.
#
# The 21 regions come from the authors' file, which is downloaded if it can be. **Our loader has
# never been tried on that file**, only on a made-up one of its layout. Without it, the figures show
# one region that the authors posted separately and did not identify, so they are **not the paper's
# data**. The model and its settings are those of the authors' script: independent random effects
# for hot and for warm trials, and components for 90% of the variance.

# %%
MODELS = {"none": "no random slope", "equal": "equal variances", "unequal": "unequal variances"}
TIME = "seconds from the first scan"

try:
    all_regions, ABSENT = fdalab.read(regions_file) if regions_file else fmri_regions(), ""
except DataUnavailable as error:
    ABSENT = f"The authors' file of all 21 regions could not be loaded. {error}"
SHOWN = ("public",) if ABSENT else (1, 10, 19)
NAMES = {region: "Unidentified region" if ABSENT else f"Region {region}" for region in SHOWN}
SOURCE = " One unidentified region, not the paper's three." if ABSENT else ""


@cache
def regions():
    if ABSENT:
        return {"public": fmri_pain()}
    if "region" not in all_regions or not set(SHOWN) <= set(all_regions["region"]):
        raise fdalab.InputError("The regions' file needs a column region, with 1, 10 and 19 in it.")
    return dict(list(all_regions.groupby("region")))


@cache
def fit(region, variances):
    data = regions()[region]
    return fdalab.sofr_fpca(
        "rating ~ hot + bold + (0 + hot + warm + bold || id)",
        data.assign(warm=1 - data["hot"]),
        variances=variances,
        components=0.9,
        basis_size=12,
        degree=5,
        penalty=0,
        inference="published",
    )


def rmse(region, variances):
    return np.sqrt((fit(region, variances).residuals ** 2).mean())


with card.item("Table 2", "RMSE of three models") as item:
    for region, variances, published in card.published("table2").itertuples(index=False):
        quantity = f"RMSE, region {region}, {MODELS[variances]}"
        if ABSENT:
            item.not_run(quantity, ABSENT, published=published)
        else:
            item.number(quantity, published, rmse(region, variances))
    table = pd.DataFrame({MODELS[v]: {r: rmse(r, v) for r in SHOWN} for v in MODELS})
    item.table(table.rename_axis("region"), f"Root mean squared residual.{SOURCE}")

with card.item("Section 6", "About half the regions have subject-specific slopes") as item:
    tests = {region: fit(region, "equal").test_random("bold") for region in regions()}
    tests = pd.DataFrame([(r, t.statistic, t.pvalue) for r, t in tests.items()])
    tests = tests.set_axis(["region", "statistic", "pvalue"], axis=1).set_index("region")
    item.table(tests, f"The exact test of a common slope function.{SOURCE}")
    if ABSENT:
        card.finding(
            "The paper's 21 brain regions were not available to this run. One unidentified "
            "region shows "
            f"{'' if tests['pvalue'].item() <= 0.05 else 'no '}evidence of subject-specific slope "
            f"functions (p = {tests['pvalue'].item():.2g}). They take its root mean squared "
            "residual from "
            f"{rmse('public', 'none'):.1f} to {rmse('public', 'unequal'):.1f}."
        )
        raise DataUnavailable(ABSENT)
    significant = tests["pvalue"] <= 0.05
    share = significant.mean()
    item.claim("a third to two thirds are significant", 1 / 3 <= share <= 2 / 3, ours=share)
    item.claim("regions 1, 10 and 19 are significant", significant[list(SHOWN)].all())

# %% [markdown]
# ## Figure 3: each subject's slope function
#
# **In the paper.** For regions 1, 10 and 19, each person's slope function is drawn around the
# population's, to show how they differ.
#
# The text makes no explicit claim about Figures 3 to 5, so each is checked for what it is there to
# show.


# %%
def pairs_of_panels():
    figure, axes = panels(2 * len(SHOWN), columns=2, size=(4.4, 2.8))
    return figure, zip(SHOWN, axes[::2], axes[1::2], strict=True)


def show(item, figure, caption, quantity, holds):
    """Record a figure, and its claim if these are the paper's data."""
    legend_below(figure, columns=3)
    item.figure(figure, caption + SOURCE)
    if ABSENT:
        item.not_run(quantity, ABSENT)
    else:
        item.claim(quantity, all(holds(region) for region in SHOWN))


def relative_spread(found):
    """The root mean square of the subjects' deviations, over that of the population's slope."""
    deviations = found.individual_slopes(deviation=True)
    return np.sqrt((deviations**2).mean(axis=None) / (found.coef**2).mean(axis=None))


with card.item("Figure 3", "Subject-specific slope functions") as item:
    regions()
    figure, pairs = pairs_of_panels()
    for region, left, right in pairs:
        found = fit(region, "unequal")
        found.plot_individual(axes=left, xlabel=TIME)
        left.get_legend().remove()
        left.set(title=f"{NAMES[region]}: " + r"$\beta + \beta_i$")
        right.plot(found.individual_slopes(deviation=True), color=COLOURS[5], lw=0.7)
        right.set(title=r"$\beta_i$", xlabel=TIME, ylabel="slope of rating")
    show(
        item,
        figure,
        "Each subject's slope function, and its deviation from the population's.",
        "in each region, the deviations are over a quarter of the size of the population's slope",
        lambda region: relative_spread(fit(region, "unequal")) > 0.25,
    )

# %% [markdown]
# ## Figure 4: residuals
#
# **In the paper.** Violin plots compare the three models by each subject's mean squared residual,
# and by all 943 residuals.


# %%
def subject_errors(region, variances):
    return (fit(region, variances).residuals ** 2).groupby(regions()[region]["id"]).mean()


with card.item("Figure 4", "Residuals of three models") as item:
    trials = regions()[SHOWN[0]]
    item.number("residuals", "943", len(fit(SHOWN[0], "none").residuals), kind="sample")
    item.number("subjects", "20", trials["id"].nunique(), kind="sample")
    figure, pairs = pairs_of_panels()
    for region, left, right in pairs:
        left.violinplot([subject_errors(region, v) for v in MODELS], showmedians=True)
        median = subject_errors(region, "unequal").median()
        left.axhline(median, color=COLOURS[1], ls="--", lw=1, label="median, unequal variances")
        left.set(title=f"{NAMES[region]}: subjects", ylabel="mean squared residual")
        right.violinplot([fit(region, v).residuals for v in MODELS], showmedians=True)
        right.set(title="trials", ylabel="residual rating")
        for panel in (left, right):
            panel.set_xticks([1, 2, 3], [name.replace(" ", "\n", 1) for name in MODELS.values()])
    show(
        item,
        figure,
        "Residuals of the three models.",
        "random slope functions lower the subjects' median MSE by over 5% in each region",
        lambda r: subject_errors(r, "unequal").median() < 0.95 * subject_errors(r, "none").median(),
    )

# %% [markdown]
# ## Figure 5: equal against unequal variances
#
# **In the paper.** The slope functions of subjects 1, 4, 9 and 19 are drawn under both models of
# the variances. By Table 2, the two models fit about equally well.

# %%
with card.item("Figure 5", "Equal against unequal variances") as item:
    regions()
    figure, pairs = pairs_of_panels()
    for region, *both in pairs:
        for panel, title in zip(both, (r"$\beta + \beta_i$", r"$\beta_i$"), strict=True):
            for variances, style in (("unequal", "-"), ("equal", "--")):
                slopes = fit(region, variances).individual_slopes(deviation=panel is both[1])
                for k, colour in zip((1, 4, 9, 19), COLOURS, strict=False):
                    label = f"subject {k}" if variances == "unequal" else None
                    panel.plot(slopes.iloc[:, k - 1], style, color=colour, lw=1, label=label)
            panel.set(title=f"{NAMES[region]}: {title}", xlabel=TIME, ylabel="slope of rating")
    for variances, style in (("unequal", "-"), ("equal", "--")):
        panel.plot([], [], style, color="black", lw=1, label=MODELS[variances])
    show(
        item,
        figure,
        "Four subjects' slope functions under the two models.",
        "the two models are alike: their RMSEs are within 1% in each region",
        lambda region: abs(rmse(region, "equal") / rmse(region, "unequal") - 1) < 0.01,
    )

# %%
card
