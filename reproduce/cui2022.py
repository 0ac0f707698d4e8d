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
# Cui, Leroux, Smirnova and Crainiceanu (2022), *Journal of Computational and Graphical
# Statistics* 31, 219-230.
#
# FUI fits a mixed model at each location of a curve, smooths the estimates along it, and puts
# joint bands around them. This notebook redraws the paper's six figures and its table, checks each
# against the text, and ends with a harder test of the bands than the paper sets.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.
preset = "full"  # "quick" fits NHANES at every tenth minute.

# %%
import warnings
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.studies import Scorecard, boxes, pick

card = Scorecard("cui2022", title="Fast univariate inference", replicates=200, summaries=summaries)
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
# ## The DTI study: Figures 1, 4 and 5
#
# Fractional anisotropy (FA) at 93 points along the corpus callosum, over repeated scans. The
# public data have no age and no calendar date. So age is left out, and years since a person's
# first scan stand in for the date: these are **not quite the paper's data**.
#
# The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger Institute.

# %%
PUBLIC = "Public data: no age, and years since the first scan in place of the date."
PEOPLE = (2017, 2085)
TRACT = "position along the tract (1 to 93)"


@cache
def dti_study():
    dti = fdalab.datasets.dti()
    formula = "cca ~ case + years + sex + (years | id)"
    fit = fdalab.fui(formula, dti, inference="analytic", seed=1, **SMOOTHER)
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
    item.number("people", "142", dti.id.nunique())
    item.number("scans", "382", len(dti))
    item.number("people with MS", "100", dti.id[dti.case == 1].nunique())
    item.number(
        "scans of a person with MS, mean", "3.4", dti[dti.case == 1].id.value_counts().mean()
    )
    jitter = observed.diff(axis=1).diff(axis=1).std(axis=1).groupby(dti.id).mean()
    item.claim(
        "ID 2085 is less noisy than ID 2017: ratio of the sd of second differences under 1",
        jitter[2085] < jitter[2017],
        ours=jitter[2085] / jitter[2017],
    )
    level = observed[dti.id == 2085].mean(axis=1)
    item.claim("ID 2085 has the lowest mean FA at the second visit", level.argmin() == 1)

# %%
with card.item("Figure 4", "Fixed effects in the DTI study") as item:
    dti, observed, fit = dti_study()
    item.figure(fit.plot(xlabel=TRACT), f"Analytic bands, as in the paper. {PUBLIC}")
    bands = fit.bands()
    lower, higher = share_outside(bands, "case")[0], share_outside(bands, "years")[1]
    sex = sum(share_outside(bands, "sex[female]"))
    for claim, holds, share in [
        ("FA is lower with MS: the joint band is below 0 at most positions", lower > 0.5, lower),
        ("FA rises with time: the joint band is above 0 at most positions", higher > 0.5, higher),
        ("sex has no effect: the joint band excludes 0 nowhere", sex == 0, sex),
    ]:
        item.claim(claim, holds, ours=share, note=PUBLIC)
    item.not_run("age has no effect", "The public DTI data have no age.")

# %%
with card.item("Figure 5", "Visit-level predictions") as item:
    dti, observed, fit = dti_study()
    stages = {"data": observed, "pointwise": fit.pointwise.fitted, "smoothed": fit.fitted}
    figure, axes = panels(6, columns=3, size=(3.4, 2.6))
    for person, row in zip(PEOPLE, (axes[:3], axes[3:]), strict=True):
        for panel, (stage, curves) in zip(row, stages.items(), strict=True):
            draw_visits(panel, dti, curves, person, f"ID {person}: {stage}")
        data, raw, smooth = (curves[dti.id == person] for curves in stages.values())
        kept = raw.var().mean() / data.var().mean()
        item.claim(
            f"ID {person}: predictions keep under half of the variance between visits",
            kept < 0.5,
            ours=kept,
            note=PUBLIC,
        )
        moved = ((smooth - raw) ** 2).mean().mean() / ((raw - data) ** 2).mean().mean()
        item.claim(
            f"ID {person}: smoothing changes less than the mixed models do (squared distances)",
            moved < 1,
            ours=moved,
            note=PUBLIC,
        )
    legend_below(figure, columns=8)
    item.figure(figure, f"The data, the pointwise predictions and the smoothed ones. {PUBLIC}")

# %% [markdown]
# ## The simulations: Table 1 and Figures 2 and 3
#
# The sweeps `cui2022_gaussian` and `cui2022_famm` fit FUI and FAMM to the same data sets. From
# the baseline of 50 subjects, 5 visits and 50 points, one parameter changes at a time.

# %%
STUDIES = {"FUI": "gaussian", "FAMM": "famm"}

with card.item("Table 1", "Coverage of 95% bands") as item:
    compared = []
    for method, printed in card.published("table1").groupby("method", sort=False):
        printed = printed.assign(effects="S1", snr_random=0.5, snr_noise=1.0)
        name = "{method}, {metric}, by {varied}: I = {subjects}, J = {visits}, L = {points}"
        summary = summary_of(STUDIES[method]).drop(columns="method", errors="ignore")
        compared.append(item.compare(printed, summary, name))
    table = pd.concat(compared).sort_index()
    table["size"] = [row[row.varied] for _, row in table.iterrows()]
    table["cell"] = table.ours.map("{:.3f}".format) + " (" + table.published + ")"
    wide = table.groupby(["varied", "method", "metric"], sort=False).agg(
        sizes=("size", lambda sizes: ", ".join(map(str, sizes))),
        **{name: ("cell", lambda c, k=k: c.iloc[k]) for k, name in enumerate(["1", "2", "3", "4"])},
    )
    item.table(wide, "Coverage of b1 at each of the four sizes: ours (the paper's).")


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


def claim_ratio(item, quantity, top, bottom, low, high, **options):
    """Claim that a ratio of two means lies in a range, give or take 3 standard errors."""
    ratio = top["mean"] / bottom["mean"]
    se = ratio * np.hypot(top["mc_se"] / top["mean"], bottom["mc_se"] / bottom["mean"])
    holds = low - 3 * se <= ratio <= high + 3 * se
    item.claim(quantity, holds, ours=ratio, mc_se=se, replicates=bottom["replicates"], **options)


SIMILAR = "FUI's MISE is 2/3 to 3/2 of FAMM's"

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
    for effects, drop in (("S1", 0.6), ("S2", 0.5)):
        for method, study in STUDIES.items():
            for name, label in (("snr_random", "SNR_B"), ("snr_noise", "SNR_e")):
                claim_ratio(
                    item,
                    f"{method}, {effects}: doubling {label} leaves this share of the MISE, ± 0.05",
                    *(at(study, "ise", effects=effects, **{name: snr}) for snr in (1.0, 0.5)),
                    low=0.95 - drop,
                    high=1.05 - drop,
                    published=f"about {1 - drop:.1f}",
                    cause="It quarters the noise variance, and the MISE falls nearly as much."
                    * (name == "snr_noise"),
                )
        both = (at(study, "ise", effects=effects) for study in STUDIES.values())
        claim_ratio(item, f"{effects}: {SIMILAR}", *both, 2 / 3, 3 / 2)

# %%
OURS = "The times are fdalab's own, not those of the R packages."

with card.item("Figure 3", "Accuracy and time as the data grow") as item:
    figure, axes = panels(6, columns=3, size=(3.4, 2.6))
    for k, (name, (label, values)) in enumerate(SIZES.items()):
        draw_boxes(axes[k], "ise", name, values)
        draw_boxes(axes[k + 3], "seconds", name, values)
        axes[k].set(xlabel=label, ylabel="ISE of b1")
        axes[k + 3].set(xlabel=label, ylabel="CPU time (s)", yscale="linear", ylim=(0, None))
        both = (at(study, "ise", **{name: values[-1]}) for study in STUDIES.values())
        claim_ratio(item, f"at {values[-1]} {name}, {SIMILAR}", *both, 2 / 3, 3 / 2)
    axes[4].set_title(OURS, fontsize="medium")
    legend_below(figure)
    item.figure(figure, f"Gaussian curves with the effects S1. {OURS}")

    for method, study in STUDIES.items():
        rows = pd.DataFrame([at(study, "ise", subjects=n) for n in SIZES["subjects"][1]])
        falls = rows["mean"].is_monotonic_decreasing
        item.claim(f"{method}'s MISE falls with I", falls, replicates=rows.replicates.min())

    def slowing(study, **change):
        return at(study, "seconds", **change)["median"] / at(study, "seconds")["median"]

    blocks = "Our FAMM works subject by subject; the paper timed refund's stacked design."
    for claim, ratio, low, high, cause in [
        ("FUI's time grows from L = 50 to 400", slowing("gaussian", points=400), 1, np.inf, ""),
        ("FAMM's time less than doubles from L = 50 to 400", slowing("famm", points=400), 0, 2, ""),
        ("FAMM's time grows faster than I", slowing("famm", subjects=400), 8, np.inf, blocks),
    ]:
        count = at("famm", "seconds")["replicates"]
        item.claim(claim, low < ratio < high, ours=ratio, replicates=count, note=OURS, cause=cause)

# %% [markdown]
# The paper reports similar results with binary curves, and prints none. Here they are.

# %%
with card.item("Section 5, binary", "The same scenarios with binary curves") as item:
    binary = summary_of("binary")
    shown = ["effects", "snr_random", "subjects", "visits", "points"]
    table = binary.pivot(index=shown, columns="metric", values="mean").rename_axis(columns=None)
    table["MISE x 10^4"] = 1e4 * table.ise
    table = table.rename(columns={"flagged": "locations flagged"})
    item.table(
        table[["MISE x 10^4", "joint", "pointwise", "locations flagged"]].round(3),
        "Error, and coverage of robust 95% bands for b1.",
    )
    few, many = (at("binary", "ise", subjects=n) for n in (50, 400))
    item.claim("the MISE falls with I", many["mean"] < few["mean"], replicates=few["replicates"])

# %% [markdown]
# ## NHANES: Figure 6
#
# Whether a person aged 18 to 30 is active, in each minute of up to seven days. The bands are
# robust ones, which need one fit where the paper's bootstrap needs a hundred.
#
# Data: CDC/NCHS, National Health and Nutrition Examination Survey.

# %%
with card.item("Figure 6", "Fixed effects in NHANES") as item:
    with warnings.catch_warnings(action="ignore"):
        days = fdalab.datasets.nhanes()
    half = days.attrs["sample"] == "half"
    minutes = np.arange(1, 1441)[:: 10 if preset == "quick" else 1]
    note = "Robust bands. " + half * "Other data: the 2005-06 half of the paper's sample. "
    note += "Every tenth minute." * (preset == "quick")
    cause = "It may be the smaller sample, or the wider bands." if half else ""
    days = days[["id", "day", "sex", "age", "weekday", *(f"active_{m}" for m in minutes)]]
    formula = "active ~ day + sex + age + weekday + (day | id)"
    fit = fdalab.fui(formula, days, family="binomial", grid=minutes / 60, seed=1, **SMOOTHER)
    figure = fit.plot(xlabel="time of day (h)")
    for panel in figure.axes:
        panel.set_xticks(range(0, 25, 6))
    item.figure(figure, f"{note} Locations: {fit.pointwise}.")

    for quantity, printed, ours in (
        ("people", "1680", days.id.nunique()),
        ("days", "8765", len(days)),
    ):
        if half:
            item.not_run(quantity, "The count files are unavailable.", published=printed)
        else:
            item.number(quantity, printed, ours)

    bands, coef = fit.bands(), fit.coef
    night, noon = coef.Intercept.loc[1:5].mean(), coef.Intercept.loc[10:18].mean()
    item.claim("people are less active at 1-5 h than at 10-18 h", night < noon, note=note)
    weekdays = [term for term in coef if term.startswith("weekday")]  # Monday to Saturday.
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
        check = f"{claim}: pointwise bands say so for most of {hours[0]}-{hours[1]} h"
        item.claim(check, share > 0.5, ours=share, note=note, cause=cause)

# %% [markdown]
# ## Beyond the paper: do joint bands keep their promise?
#
# In the paper's design a visit differs from the subject's curve by white noise alone, and the
# slope of Table 1 is very smooth. The sweep `cui2022_coverage` adds the sharper effects S2, a
# smooth deviation for each visit, and a study of only 8 subjects. All three kinds of inference see
# the same data sets. The targets for robust inference are fdalab's, not the paper's.

# %%
with card.item("Coverage study", "Three kinds of inference", replicates=1000) as item:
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
    covers = robust[(robust.metric == "joint") & (robust.slope == 1)]
    for _, row in pd.concat(
        [covers, robust[robust.metric == "rejection"].query("slope == 0")]
    ).iterrows():
        low, high = (0.93, 0.97) if row.subjects >= 50 else (0.9, 1.0)
        what, (low, high) = ("coverage", (low, high)) if row.slope else ("size", (0.03, 0.07))
        margin = 0 if row.replicates >= 1000 else 3 * np.sqrt(0.05 * 0.95 / row.replicates)
        item.claim(
            f"robust {what} is {low} to {high}: {', '.join(f'{k} = {row[k]}' for k in cell)}",
            low - margin <= row["mean"] <= high + margin,
            ours=row["mean"],
            mc_se=row["mc_se"],
            replicates=row["replicates"],
            reading="extension",
            note="Give or take 3 standard errors, as the replicates are few." * bool(margin),
        )
    ranges = ", ".join(f"{k} {joint[k].min():.0%} to {joint[k].max():.0%}" for k in joint)
    card.finding(f"Over {len(joint)} designs, 95% joint bands for b1 cover: {ranges}.")

# %%
card
