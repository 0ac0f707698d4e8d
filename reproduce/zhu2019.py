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
# *FMEM: functional mixed-effects models for longitudinal functional responses.* The paper runs
# three simulations and analyses white-matter tracts of children.
#
# Each simulation is run under two readings. `printed` is the design as the text gives it.
# `unit-norm` scales the eigenfunctions to unit Euclidean norm on the grid, which divides every
# eigenvalue by the number of grid points. `docs/papers/zhu2019.md` gives the evidence for it.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.

# %%
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.zhu2019 import simulate
from fdalab.studies import Scorecard, boxes, pick

card = Scorecard(
    "zhu2019", title="Functional mixed-effects models (FMEM)", replicates=1000, summaries=summaries
)
READINGS = ("unit-norm", "printed")
TERMS = ("Intercept", "x1", "x2")
SCALE = "The printed eigenvalues are M times those that give the paper's errors; see unit-norm."


def means(summary, metric, by, **where):
    """One metric's means, indexed by the columns `by`."""
    rows = summary[summary["metric"] == metric]
    for name, value in where.items():
        rows = rows[rows[name] == value]
    return rows.set_index(by)["mean"].sort_index()


# %% [markdown]
# ## Table 1: errors of the coefficient functions
#
# The mean integrated absolute and squared errors, and their standard deviations, all times 100.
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
        miae = means(errors, "miae", ["locations", "term"], reading=reading)
        ratio = (miae[60] / miae[40]).max()
        item.claim(
            "each FMEM MIAE falls from M = 40 to M = 60 (largest ratio)",
            ratio < 1,
            ours=ratio,
            replicates=errors["replicates"].min(),
            reading=reading,
            cause="More points on the same random curves add almost no information.",
        )
    item.table(table.unstack("statistic", sort=False), "FMEM's errors x 100")
    spans = {r: 100 * means(errors, "miae", "term", reading=r, locations=40) for r in READINGS}
    card.finding(
        "At M = 40 the paper's MIAE x 100 is 1.44 to 1.69. Ours is "
        + " and ".join(f"{v.min():.2f} to {v.max():.2f} ({r})" for r, v in spans.items())
        + "."
    )

# %% [markdown]
# ### The rivals: WFMM and FAMM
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
    cell = ["locations", "metric", "term"]
    for reading in READINGS:
        cause = SCALE if reading == "printed" else UNSTATED
        both = item.compare(printed, rivals, label, scale=100, reading=reading, cause=cause)
        table[reading] = both["ours"].round(3).to_numpy()
        chosen = "reading == @reading and metric in ['miae', 'mise']"
        fmem = errors.query(chosen).set_index(cell)
        for method, rows in rivals.query(chosen).groupby("method"):
            rival = rows.set_index(cell)
            ratio = fmem["mean"] / rival["mean"]
            z = (fmem["mean"] - rival["mean"]) / np.hypot(fmem["mc_se"], rival["mc_se"])
            item.claim(
                f"each FMEM MIAE and MISE is below {method}'s (largest ratio)",
                ratio.max() < 1,
                ours=ratio.max(),
                replicates=rival["replicates"].min(),
                reading=reading,
                note=f"FMEM minus {method}: {z.min():.1f} to {z.max():.1f} standard errors.",
                cause="Some cells are ties, within Monte Carlo error." if z.max() < 3 else "",
            )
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
        "The paper's FAMM has about twice the MIAE of its other methods. At M = 40, unit-norm, "
        + " and ".join(f"our {m} has {v.min():.2f} to {v.max():.2f}" for m, v in spans.items())
        + "."
    )

# %% [markdown]
# ### Beyond the paper: the gain of step III, and the bands' coverage
#
# Theorem 1 says that weighting the visits makes the estimate more precise, and section 3.3 that
# the bands cover the truth. The paper simulates neither.

# %%
with card.item("Table 1") as item:
    errors, by = card.summary("estimation"), ["reading", "locations", "term"]
    extra = pd.DataFrame(
        {
            "MISE saved by step III": means(errors, "mise_gain", by)
            / means(errors, "initial_mise", by),
            "pointwise coverage": means(errors, "pointwise_coverage", by),
            "joint coverage": means(errors, "joint_coverage", by),
            "joint coverage, width as the se": means(errors, "tapered_coverage", by),
        }
    )
    item.table((100 * extra).round(1), "Step III against step I, and 95% bands, in per cent")
    for reading in READINGS:
        gains = errors.query("metric == 'mise_gain' and reading == @reading")
        item.claim(
            "Theorem 1: step III lowers every MISE (smallest share saved)",
            (gains["mean"] > 0).all(),
            ours=extra.loc[reading, "MISE saved by step III"].min(),
            replicates=gains["replicates"].min(),
            reading=reading,
        )
    saved, _, covers, _ = (f"{c.min():.0%} to {c.max():.0%}" for _, c in extra.items())
    card.finding(f"Step III saves {saved} of step I's MISE. The paper's 95% bands cover {covers}.")

# %% [markdown]
# ## Figures 1 to 3: eigenfunctions, eigenvalues and the noise variance
#
# An eigenfunction of the subject covariance has two pieces, for the random intercept and slope.
# Each estimate takes the sign that is nearer the truth.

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


def claim_improvement(item, summary, metrics, what, reading, cause=""):
    both = [means(summary, metric, "subjects", reading=reading) for metric in metrics]
    ratio = max(values[100] / values[50] for values in both)
    item.claim(
        f"{what} falls from n = 50 to n = 100 (largest ratio)",
        ratio < 1,
        ours=ratio,
        replicates=summary["replicates"].min(),
        reading=reading,
        cause=cause,
    )


for name, part in (("Figure 1", "subject"), ("Figure 2", "visit")):
    with card.item(name, f"Eigenfunctions of the {part} covariance") as item:
        found = card.summary("covariance")
        for reading in READINGS:
            caption = f"Eigenfunctions of the {part} covariance, {reading} reading"
            item.figure(eigenfunction_figure(found, part, reading), caption)
            metrics = [f"{part} {k} ise" for k in (1, 2)]
            claim_improvement(item, found, metrics, "each eigenfunction's MISE", reading)

# %% [markdown]
# The paper calls the eigenvalues and the noise variance "quite close to their true values". We
# take that to mean a median error within 20% of the truth at n = 100.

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
            item.claim(
                f"the median error of the {what} is within 20% at n = 100",
                abs(error["median"]) < 0.2,
                ours=error["median"],
                mc_se=error["median_se"],
                replicates=error["replicates"],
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
        steps = {
            "the effect": [rate.groupby("subjects").diff().min() for rate in rates.values()],
            "n": [(rate[100] - rate[50]).iloc[1:].min() for rate in rates.values()],
            "the level": [(rates["rejection_05"] - rates["rejection_01"]).min()],
        }
        for what, smallest in steps.items():
            item.claim(
                f"power never falls as {what} grows (smallest step)",
                min(smallest) >= 0,
                ours=min(smallest),
                replicates=power["replicates"].min(),
                reading=reading,
                cause="Power stays near the size, so chance orders the rates."
                if reading == "printed"
                else "",
            )
    legend_below(figure, columns=4)
    item.figure(figure, "Rejection rates of the paper's wild bootstrap test")
    item.table(table, "Size, with the paper's bootstrap and with one of whole residuals")
    top = means(power, "rejection_05", "reading", subjects=100, effect=0.1)
    card.finding(
        f"At n = 100, c = 0.1 and level 0.05, the power is {top['unit-norm']:.0%} under the "
        f"unit-norm reading and {top['printed']:.0%} as printed."
    )

# %% [markdown]
# ## Table 2: the children
#
# The data are the example in the authors' toolbox, from the National Database for Autism Research.
# They carry no visit labels, so the table's rows cannot be rebuilt. Pooled, they can be checked.

# %%
ndar = cache(fdalab.datasets.ndar)
stated = card.published("ndar").set_index("quantity")["published"]

with card.item("Table 2", "The children") as item:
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
# The paper does not identify its two children. Ours are the first with two scans and with three.

# %%
FORMULA = "fa ~ sex + log(age) + I(log(age)**2) + (log(age) | id)"
AGE = ["log(age)", "I(log(age)**2)"]


@cache
def ndar_fit():
    return fdalab.fmem(FORMULA, ndar(), seed=2019)


with card.item("Figure 5", "FA along the tract and by age") as item:
    item.not_run("panel (a)", "It is an anatomical picture, and the images are not public.")
    scans, fit = ndar(), ndar_fit()
    s, fa = fit.coef.index.to_numpy(), scans.filter(regex="^fa_").to_numpy()
    item.number("grid points", stated["grid points"], len(s))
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
        item.number(f"grid point near {place}", str(place), s[m])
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

    share = fit.variances.filter(like="id: ").gt(0).all(axis=1).mean()
    item.claim(
        "children differ in level and in age effect: both variances are positive everywhere",
        share == 1,
        ours=share,
    )

# %% [markdown]
# ## Figure 6: coefficient functions, bands and tests
#
# The joint bands are the paper's, of constant width. The authors' example script divides the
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
        item.claim(f"the band for {term} leaves zero (share)", away[term] > 0, ours=away[term])
    first, middle, last = (part.mean() for part in np.array_split(fit.coef["Intercept"].values, 3))
    item.claim(
        "the intercept is lower in the tract's middle third than in either outer third",
        middle < min(first, last),
        ours=middle - min(first, last),
    )

    narrow = fit.bandwidths | {"refined": fit.bandwidths["refined"] / 6}
    fits = {"printed": fit, "as-coded": fdalab.fmem(FORMULA, ndar(), bandwidths=narrow, seed=2019)}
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
            published_se=np.sqrt(theirs * (1 - theirs) / 1000),
            reading=reading,
            cause="Not known. The paper states neither its kernel nor its bandwidths.",
        )
        bound = stated["bound on p for age"]
        item.claim(
            f"p < {bound} for age",
            age < float(bound),
            ours=age,
            reading=reading,
            cause="The paper's 1,000 draws can show only that none exceeded the statistic, which "
            f"at our p-value has probability {(1 - age) ** 1000:.2f}.",
        )
        item.claim("sex is not significant at 0.05", sex > 0.05, ours=sex, reading=reading)
        rows[reading] = {"sex": f"{sex:.3f}", "age": f"{age:.5f}"}
    item.table(pd.DataFrame(rows).T, "p-values of the global tests")
    card.finding(
        f"On the NDAR data p is {rows['printed']['sex']} for sex and {rows['printed']['age']} for "
        f"age; the paper has {rows['paper']['sex']} and {rows['paper']['age']}."
    )

# %%
card
