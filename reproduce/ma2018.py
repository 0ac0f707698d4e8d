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
# *A functional mixed effect model for scalar on function regression with application to a fMRI
# pain study.* A number is regressed on a curve, and the question is whether the slope function
# differs between subjects:
#
# $$Y_{ij} = \alpha + Z_{ij}(\gamma + \gamma_i)
#   + \int \{\beta(t) + \beta_i(t)\} X_{ij}(t)\,dt + \epsilon_{ij}.$$
#
# There are $I$ subjects with $J$ visits each. The coefficients of $\beta_i$ on the $K$
# eigenfunctions of $X$ have variance $\tau^2$, and $r$ is the curves' signal-to-noise ratio, where
# $r = 0$ stands for no noise. The simulations have two readings: `printed` follows the text, and
# `as-coded` the authors' script, whose eigenvalues are twice as large.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.
regions_file = None  # All 21 regions: columns region (1 to 21), id, hot, rating and bold_*.

# %%
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.datasets import DataUnavailable
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.studies import Scorecard, pick

card = Scorecard(
    "ma2018",
    title="Ma et al. (2018): a scalar-on-function mixed model by principal components",
    replicates=20_000,
    summaries=summaries,
)
READINGS = ("printed", "as-coded")
DESIGN = ["subjects", "visits"]
SHORT = {"subjects": "I", "visits": "J", "signal_to_noise": "r", "regressors": "K"}

# %% [markdown]
# ## Size of the test

# %%
with card.item("Table 1", "Size of the test") as item:
    size = card.summary("size")
    name = "size, I = {subjects}, J = {visits}, r = {signal_to_noise}"
    both = {r: item.compare(card.published("table1"), size, name, reading=r) for r in READINGS}
    table = both["printed"].set_index([*DESIGN, "signal_to_noise"]).rename_axis(index=SHORT)
    table = table[["published"]].assign(**{r: both[r]["ours"].to_numpy() for r in READINGS})
    item.table(table.unstack("r"), "Rejection rate of a true hypothesis at the 5% level")

with card.item("Table 3", "Size of the test, with K observed regressors") as item:
    name = "size, K = {regressors}, I = {subjects}, J = {visits}"
    third = item.compare(card.published("table3"), card.summary("supplement"), name)
    wide = third.rename(columns=SHORT).pivot(
        index=["I", "J"], columns="K", values=["published", "ours"]
    )
    item.table(wide.infer_objects(), "Rejection rate of a true hypothesis at the 5% level")
    card.finding(
        f"With observed regressors, the exact test's size at the 5% level runs from "
        f"{third['ours'].min():.3f} to {third['ours'].max():.3f} over {len(third)} designs."
    )

# %% [markdown]
# ## Power
#
# The text's claims about the power curves are orderings. One holds here if power rises on average
# along the factor, and no single step falls by more than three Monte Carlo standard errors.

# %%
FACTORS = [*DESIGN, "signal_to_noise", "regressors", "variances", "slope_variance"]


def claim_rising(item, quantity, rows, factor, *, ascending=True, reading="printed"):
    rows = rows.sort_values(factor, ascending=ascending)
    others = [name for name in FACTORS if name != factor]
    before = rows.groupby(others)[["mean", "replicates"]].shift()
    gain, pooled = rows["mean"] - before["mean"], (rows["mean"] + before["mean"]) / 2
    se = np.sqrt(pooled * (1 - pooled) * (1 / rows["replicates"] + 1 / before["replicates"]))
    item.claim(
        f"{quantity} (mean gain a step)",
        gain.mean() > 0 and not (gain < -3 * se).any(),
        ours=gain.mean(),
        replicates=rows["replicates"].min(),
        reading=reading,
    )


def claim_power_curves(item, rows, reading="printed", cause=""):
    steps = {"slope_variance": "tau^2", "subjects": "I", "visits": "J"}
    for factor, symbol in steps.items():
        claim_rising(item, f"power rises with {symbol}", rows, factor, reading=reading)
    last = rows[rows["slope_variance"] == rows["slope_variance"].max()]
    item.claim(
        f"power nears 1: over 0.9 in every design at tau^2 = {last['slope_variance'].max():g}",
        last["mean"].min() > 0.9,
        ours=last["mean"].min(),
        replicates=last["replicates"].min(),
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
            claim_rising(item, "power is higher without noise", rows, "signal_to_noise", **down)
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
        f"At I = J = 20 and tau^2 = 0.04 the power is {at['printed']['mean']:.2f} with the printed "
        f"eigenvalues and {at['as-coded']['mean']:.2f} with those of the authors' script. "
        "The paper's figure shows a little over 0.6."
    )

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
    by_design = rows.pivot(index=["regressors", "slope_variance"], columns=DESIGN, values="mean")
    lead, count = (by_design[20, 50] - by_design[50, 20]).mean(), rows["replicates"].min()
    quantity = "visits count for more than subjects: mean lead of I = 20, J = 50 over the reverse"
    item.claim(quantity, lead > 0, ours=lead, replicates=count)

    def at_eight(subjects, visits, variance):
        where = {"subjects": subjects, "visits": visits, "slope_variance": variance}
        return pick(power, "exact", regressors=8, **where)

    for variance, least, text in ((0.01, 0.9, "over 0.9"), (0.0144, 0.95, "about 1")):
        row = at_eight(20, 50, variance)
        quantity = f"power is over {least} at K = 8, I = 20, J = 50, tau^2 = {variance}"
        found = {"ours": row["mean"], "mc_se": row["mc_se"], "replicates": row["replicates"]}
        item.claim(quantity, row["mean"] > least, published=text, **found)
    item.number("power at K = 8, I = 50, J = 20, tau^2 = 0.01", "0.7", at_eight(50, 20, 0.01))

# %% [markdown]
# ## The other tests (section 5.3)
#
# The draft prints no results here, but expects each rival to be too conservative. `asymptotic`
# refers the ratio to an even mixture of zero and $\chi^2_1$, and `chi-square` to $\chi^2_1$ alone,
# as R's `nlme` does. The other two test each component's variance and adjust for multiplicity.
# A test counts as conservative if its size, averaged over the designs, is more than three Monte
# Carlo standard errors under 5%.

# %%
RIVALS = ["asymptotic", "chi-square", "bonferroni", "benjamini-hochberg"]

with card.item("Section 5.3", "Size of the other tests") as item:
    rivals = card.summary("rivals").rename(columns=SHORT)
    table = rivals.pivot(index=["slope_variance", "I", "J", "r"], columns="metric", values="mean")
    item.table(table[["exact", *RIVALS]], "Rejection rates: size, then power in the last two rows")
    null = rivals.query("slope_variance == 0").groupby("metric")
    sizes, counts = null["mean"].mean(), null["replicates"].sum()
    for test in RIVALS:
        se = np.sqrt(0.05 * 0.95 / counts[test])
        item.claim(
            f"the {test} test is conservative (mean size)",
            sizes[test] < 0.05 - 3 * se,
            ours=sizes[test],
            mc_se=se,
            replicates=null["replicates"].min()[test],
            cause="That is 5% within Monte Carlo error." if sizes[test] < 0.05 + 3 * se else "",
        )
    listed = ", ".join(f"{test} {sizes[test]:.3f}" for test in ["exact", *RIVALS])
    card.finding(f"Mean size of the tests of section 5.3: {listed}.")

# %% [markdown]
# ## Estimation (section 5.5)
#
# The draft describes this study and prints nothing of it. Each panel divides the error of the
# model with random slope functions by that of the model without, so under 1 is a gain.

# %%
ERRORS = {"ise": r"ISE of $\beta$", "imse": r"IMSE of $\beta_i$", "mse": "MSE of fitted values"}

with card.item("Section 5.5", "Estimation with and without random slope functions") as item:
    study = card.summary("estimation").rename(columns=SHORT)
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
    item.figure(figure, "Ratios of errors, averaged over r and over both patterns of variances")
    table = errors[["none", "unequal"]].swaplevel(axis=1)[list(ERRORS)]
    item.table(table, "Mean errors of the model without random slope functions, and with")
    for metric in ERRORS:
        gains = study.query("model == 'gain' and metric == @metric")
        gain, se = gains["mean"].mean(), np.sqrt((gains["mc_se"] ** 2).sum()) / len(gains)
        item.claim(
            f"random slope functions lower the {metric.upper()} (mean gain over the designs)",
            gain > 3 * se,
            ours=gain,
            mc_se=se,
            replicates=gains["replicates"].min(),
            note="The draft sets up this comparison and states no result.",
            cause="Any gain is within Monte Carlo error." if gain > -3 * se else "",
        )
    spans = [f"{m.upper()} by {ratios[m].min():.2f} to {ratios[m].max():.2f}" for m in ERRORS]
    card.finding(f"Random slope functions multiply the {', the '.join(spans)}.")

# %% [markdown]
# ## The fMRI study
#
# The paper analyses 21 brain regions and shows numbers 1, 10 and 19. One region is public, and
# which one is not known. Without `regions_file` the figures show that region, so they are **not
# the paper's data**. The model and its settings are those of the authors' script: independent
# random effects for hot and for warm trials, and components for 90% of the variance. The text
# makes no explicit claim about Figures 3 to 5, so each is checked for what it is there to show.

# %%
MODELS = {"none": "no random slope", "equal": "equal variances", "unequal": "unequal variances"}
SHOWN = (1, 10, 19) if regions_file else ("public",)
NAMES = {region: f"Region {region}" if regions_file else "Public region" for region in SHOWN}
PRIVATE = "Only one unidentified region is public. Pass all 21 with --data regions=FILE."
SOURCE = "" if regions_file else " The public region, not one of the paper's three."
TIME = "seconds from the first scan"


@cache
def regions():
    if regions_file is None:
        return {"public": fdalab.datasets.fmri_pain()}
    table = fdalab.read(regions_file)
    if "region" not in table or not set(SHOWN) <= set(table["region"]):
        raise fdalab.InputError("The regions' file needs a column region, with 1, 10 and 19 in it.")
    return dict(list(table.groupby("region")))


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
    )


def rmse(region, variances):
    return np.sqrt((fit(region, variances).residuals ** 2).mean())


with card.item("Table 2", "RMSE of three models") as item:
    for region, variances, published in card.published("table2").itertuples(index=False):
        quantity = f"RMSE, region {region}, {MODELS[variances]}"
        if regions_file:
            item.number(quantity, published, rmse(region, variances))
        else:
            item.not_run(quantity, PRIVATE, published=published)
    table = pd.DataFrame({MODELS[v]: {r: rmse(r, v) for r in SHOWN} for v in MODELS})
    item.table(table.rename_axis("region"), f"Root mean squared residual.{SOURCE}")

with card.item("Section 6", "About half the regions have subject-specific slopes") as item:
    tests = {region: fit(region, "equal").test_random("bold") for region in regions()}
    tests = pd.DataFrame([(r, t.statistic, t.pvalue) for r, t in tests.items()])
    tests = tests.set_axis(["region", "statistic", "pvalue"], axis=1).set_index("region")
    item.table(tests, f"The exact test of a common slope function.{SOURCE}")
    if regions_file is None:
        card.finding(
            "The public fMRI region shows "
            f"{'' if tests['pvalue'].item() <= 0.05 else 'no '}evidence of subject-specific slope "
            f"functions (p = {tests['pvalue'].item():.2g}). They take its RMSE from "
            f"{rmse('public', 'none'):.1f} to {rmse('public', 'unequal'):.1f}."
        )
        raise DataUnavailable(PRIVATE)
    significant = tests["pvalue"] <= 0.05
    share = significant.mean()
    item.claim("a third to two thirds are significant", 1 / 3 <= share <= 2 / 3, ours=share)
    item.claim("regions 1, 10 and 19 are significant", significant[list(SHOWN)].all())


# %%
def pairs_of_panels():
    figure, axes = panels(2 * len(SHOWN), columns=2, size=(4.4, 2.8))
    return figure, zip(SHOWN, axes[::2], axes[1::2], strict=True)


def show(item, figure, caption, quantity, holds):
    """Record a figure, and its claim if these are the paper's data."""
    legend_below(figure, columns=3)
    item.figure(figure, caption + SOURCE)
    if regions_file:
        item.claim(quantity, all(holds(region) for region in SHOWN))
    else:
        item.not_run(quantity, PRIVATE)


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
        "the slope functions differ between subjects: a variance is positive in each region",
        lambda region: fit(region, "unequal").variances.filter(like="bold").any(),
    )


# %%
def subject_errors(region, variances):
    return (fit(region, variances).residuals ** 2).groupby(regions()[region]["id"]).mean()


with card.item("Figure 4", "Residuals of three models") as item:
    trials = regions()[SHOWN[0]]
    item.number("residuals", "943", len(fit(SHOWN[0], "none").residuals))
    item.number("subjects", "20", trials["id"].nunique())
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
        "random slope functions lower the subjects' median MSE in each region",
        lambda r: subject_errors(r, "unequal").median() < subject_errors(r, "none").median(),
    )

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
