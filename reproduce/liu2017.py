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
# # Liu, Wang and Cao (2017): a mixed model with curves as predictors
#
# A number is regressed on curves, and each subject has their own slope functions. This notebook
# reruns the paper's simulation and its applications, and checks each table and figure.

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.
cities_file = None  # A table of city, date, ozone, deaths and population, for Figures 2 and 3.

# %%
from fdalab.studies import Scorecard

card = Scorecard(
    "liu2017",
    title="A scalar-on-function mixed model by penalised splines",
    citation="B. Liu, L. Wang and J. Cao (2017). Estimating functional linear mixed-effects "
    "regression models. Computational Statistics and Data Analysis. doi:10.1016/j.csda.2016.09.009",
    about="The paper predicts a number, such as a year's rainfall, from a curve, such as that "
    "year's daily temperature. The curve's effect is a smooth function that differs from place to "
    "place, and is estimated with penalised splines. A simulation measures the errors, and two "
    "applications concern ozone and the weather.",
    replicates=200,
    summaries=summaries,
)

# %% [markdown]
# The estimator is `fdalab.sofr_spline`, here with the paper's choice of smoothing by generalised
# cross-validation (GCV) and the paper's intervals. The simulation has several readings.
#
# | Reading | Meaning |
# |---|---|
# | `printed` | the design and the error measures as the paper prints them |
# | `sd-normal` | (0.5, 0.5, 0.2) are standard deviations, and $W_2$ is standard normal |
# | `sd-normal, mise` | also, Table 2's population columns are plain MISE, with no root |
# | `sd-normal, mise, reml` | also, the population slopes are smoothed by REML, our own extension |

# %%
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.datasets import DataUnavailable, canadian_weather, city_years
from fdalab.results.plots import COLOURS, legend_below, panels, plain
from fdalab.simulate.liu2017 import READINGS, simulate

SCENARIO = ["noise", "subjects", "visits"]
WHERE = "noise = {noise:g}, n = {subjects}, m = {visits}"


def rows_of(summary, **wanted):
    return summary[(summary[list(wanted)] == pd.Series(wanted)).all(axis=1)]


def by_scenario(summary, metric, statistic="mean", **wanted):
    return rows_of(summary, metric=metric, **wanted).set_index(SCENARIO)[statistic].sort_index()


def ratios(summary, metrics, factor, top, bottom, power=1.0):
    """Each mean at ``factor = top`` over that at ``bottom``, to a power, and its standard error."""
    rows = summary[summary["metric"].isin(metrics)].set_index(["metric", *SCENARIO])
    above, below = (rows.xs(value, level=factor) for value in (top, bottom))
    ratio = (above["mean"] / below["mean"]) ** power
    relative = np.hypot(above["mc_se"] / above["mean"], below["mc_se"] / below["mean"])
    return pd.DataFrame({"ours": ratio, "mc_se": power * ratio * relative})


def averaged(cells):
    """The mean of cells. Those of one scenario share their data, so their errors add."""
    by_scenario = cells["mc_se"].groupby([k for k in cells.index.names if k != "metric"]).sum()
    return {"ours": cells["ours"].mean(), "mc_se": np.linalg.norm(by_scenario) / len(cells)}


def side_by_side(compared, rows, columns):
    """The paper's numbers, with ours under each reading below them."""
    first = next(iter(compared.values()))
    values = {"paper": first.assign(ours=first["published"].astype(float)), **compared}
    long = pd.concat(values, names=["source", None]).reset_index(0)
    table = long.pivot_table("ours", [*rows, "source"], columns, sort=False)
    return table.sort_index(level=rows, sort_remaining=False).round(3)


def differing(compared):
    return (compared["verdict"] == "differs").sum()


# %% [markdown]
# ## Table 1: the scalar coefficients
#
# **In the paper.** A number depends on two covariates and two curves, for 50 or 100 subjects with 5
# or 10 visits, and with or without noise in the curves. Over 200 data sets, the three scalar
# coefficients are unbiased, their errors fall with more data, and their 95% intervals cover close
# to 95% of the time.
#
# In every row of the paper's table, the interval length is 3.92 times the column "SD", and in some
# rows the RMSE is below it. So that column is the mean standard error, and is compared as such.

# %%
COLUMNS = pd.DataFrame(
    [
        ("Mean", "estimate", "mean", 1),
        ("SD", "se", "mean", 1),
        ("RMSE", "squared_error", "root_mean", 1),
        ("AIL", "se", "mean", 3.92),
        ("CP", "coverage", "mean", 100),
    ],
    columns=["column", "metric", "statistic", "scale"],
)
DESIGN = "The printed design gives wider errors than the table; see the reading sd-normal."

with card.item("Table 1", "Scalar coefficients") as item:
    summary = rows_of(card.summary("tables"), method="gcv")
    published = card.published("table1").merge(COLUMNS)
    published["metric"] += "_" + published["term"]
    # A mean estimate is judged against the spread that the paper prints beside it.
    cell = [*SCENARIO, "term"]
    sd = published.query("column == 'SD'")[cell].assign(spread=published["published"].astype(float))
    published = published.merge(sd, on=cell)
    published["measure"] = published["column"].map({"Mean": "bias", "CP": "rate"}).fillna("error")
    spread = published["column"].isin(["SD", "RMSE", "AIL"])
    causes = {"printed": np.where(spread, DESIGN, ""), "sd-normal": ""}
    table1 = {
        reading: item.compare(
            published.assign(cause=cause), summary, "{column} of {term}, " + WHERE, reading=reading
        )
        for reading, cause in causes.items()
    }
    item.table(side_by_side(table1, [*SCENARIO, "term"], "column"), "The paper's values and ours")
    both = table1["sd-normal"].query("column == 'SD'")
    ratio = both["ours"] / both["published"].astype(float)
    card.finding(
        "Table 1 needs another design than the printed one: three variances read as standard "
        "deviations, and a normal covariate for a uniform one. Our standard errors are then "
        f"{ratio.min():.2f} to {ratio.max():.2f} times the paper's. Of its {len(published)} "
        f"numbers, {differing(table1['printed'])} differ from ours as printed, and "
        f"{differing(table1['sd-normal'])} under that reading."
    )

# %%
with card.item("Table 1", "What the text says of it") as item:
    summary = card.summary("tables")
    for reading in READINGS:
        own = rows_of(summary, method="gcv", reading=reading)
        options = {"reading": reading, "replicates": own["replicates"].min()}
        mse, se = ([f"{m}_{t}" for t in ("Intercept", "w1", "w2")] for m in ("squared_error", "se"))
        for factor, (fewer, more) in {"visits": (5, 10), "subjects": (50, 100)}.items():
            worst = ratios(own, mse, factor, more, fewer, 0.5).sort_values("ours").iloc[-1]
            text = f"every RMSE falls with more {factor} (largest ratio)"
            item.within(text, **worst, high=1, **options)
        item.within(
            "noise in the curves changes the RMSEs by under 10% (mean ratio)",
            **averaged(ratios(own, mse, "noise", 1.0, 0.0, 0.5)),
            low=0.9,
            high=1.1,
            **options,
        )
        item.within(
            "noise in the curves shortens the intervals by over 10% (mean ratio)",
            **averaged(ratios(own, se, "noise", 1.0, 0.0)),
            high=0.9,
            cause="The paper's own table shows no such change either: 4% at most.",
            **options,
        )

# %% [markdown]
# ## Table 2: the slope functions
#
# **In the paper.** The relative errors of the population's and the subjects' slope functions are
# given for the same data sets. The population's fall sharply with more visits, and the subjects'
# hardly at all.
#
# The paper defines its measure as the root of the mean integrated squared error, relative to the
# size of the true slope. Two facts speak against that for the population columns. A root error
# cannot fall faster than $1/\sqrt{n}$, and the printed ones do. And some are smaller than those
# of an oracle that knows the three functions behind each slope, and every variance.

# %%
CAUSES = {
    "population": "Most printed values behave as plain MISE; see the mise readings.",
    "individual": "The cause is not known: no measure that we tried gives the printed values.",
}
WILD = "Without noise, a few wild GCV fits dominate our mean."

with card.item("Table 2", "Slope functions") as item:
    summary, published = card.summary("tables"), card.published("table2")
    published["note"] = np.where(published["noise"] == 0, WILD, "")
    quantity = "{slope} slope of {term}, " + WHERE
    defined = published.assign(
        metric=published["slope"] + "_relative_" + published["term"],
        cause=published["slope"].map(CAUSES),
    )
    gcv = rows_of(summary, method="gcv")
    table2 = {
        reading: item.compare(defined, gcv, quantity, statistic="root_mean", reading=reading)
        for reading in READINGS
    }
    population = published.query("slope == 'population'")
    population = population.assign(metric="population_" + population["term"])
    for method, reading in {"gcv": "sd-normal, mise", "reml": "sd-normal, mise, reml"}.items():
        own = rows_of(summary, method=method, reading="sd-normal").drop(columns="reading")
        rows = population if method == "gcv" else population.drop(columns="note")
        kind = "result" if method == "gcv" else "extension"
        table2[reading] = item.compare(rows, own, quantity, reading=reading, kind=kind)
    item.table(side_by_side(table2, SCENARIO, ["slope", "term"]), "The paper's values and ours")

    for reading in READINGS:
        own = rows_of(gcv, reading=reading)
        options = {"reading": reading, "replicates": own["replicates"].min()}
        for term, printed in {"x1": "32.5", "x2": "42.7"}.items():
            cells = ratios(own, [f"population_relative_{term}"], "visits", 10, 5, 0.5)
            kept = cells.droplevel("metric").loc[0.0, 50]
            item.number(
                f"per cent fall in the RMISE of the slope of {term} from m = 5 to 10, at n = 50",
                printed,
                100 * (1 - kept["ours"]),
                mc_se=100 * kept["mc_se"],
                note=WILD,
                **options,
            )
            item.within(
                f"individual RMISE of {term} changes by under 10% from m = 5 to 10 (mean ratio)",
                **averaged(ratios(own, [f"individual_relative_{term}"], "visits", 10, 5, 0.5)),
                low=0.9,
                high=1.1,
                cause="Ours includes the population slope's error, which falls with m.",
                **options,
            )

# %% [markdown]
# The tables below set the printed values beside the oracle and beside other ways to measure the
# error, under `sd-normal`.

# %%
with card.item("Table 2", "Other measures") as item:
    own = rows_of(card.summary("tables"), reading="sd-normal")
    printed = card.published("table2").set_index(["slope", "term", *SCENARIO])["published"]
    printed = printed.astype(float).sort_index()
    measures = {
        "population": {
            "oracle, RMISE": ("population_relative", "oracle", "mean", 0.5),
            "REML, RMISE": ("population_relative", "reml", "mean", 0.5),
            "GCV, MISE": ("population", "gcv", "mean", 1),
            "GCV, median ISE": ("population", "gcv", "median", 1),
            "REML, MISE": ("population", "reml", "mean", 1),
        },
        "individual": {
            "oracle, RMISE": ("individual_relative", "oracle", "mean", 0.5),
            "REML, RMISE": ("individual_relative", "reml", "mean", 0.5),
            "REML, MISE": ("individual", "reml", "mean", 1),
            "REML, root MISE": ("individual", "reml", "mean", 0.5),
            "REML, RMISE of b": ("deviation_relative", "reml", "mean", 0.5),
            "oracle, RMISE of b": ("deviation_relative", "oracle", "mean", 0.5),
        },
    }
    other = {}
    for slope, ways in measures.items():
        other[slope] = pd.DataFrame({"paper": printed[slope]})
        for name, (metric, method, statistic, power) in ways.items():
            ours = {
                term: by_scenario(own, f"{metric}_{term}", statistic, method=method) ** power
                for term in ("x1", "x2")
            }
            other[slope][name] = pd.concat(ours, names=["term"])
        item.table(other[slope].round(3), f"Errors of the {slope} slopes")

    clean = other["population"].xs(0.0, level="noise")
    fall = clean["paper"].xs(50, level="subjects") / clean["paper"].xs(100, level="subjects")
    ratio = clean["REML, MISE"] / clean["paper"]
    card.finding(
        "Table 2's population errors are said to be relative root errors, but without noise they "
        f"behave as plain squared errors. Doubling the subjects divides them by {fall.min():.2f} "
        f"to {fall.max():.2f}, where a root error allows 1.41, and "
        f"{(clean['paper'] < clean['oracle, RMISE']).sum()} of {len(clean)} are smaller than those "
        "of an estimator that is told the slopes' form. Our squared errors, with smoothing chosen "
        f"by likelihood, are {ratio.min():.2f} to {ratio.max():.2f} times the paper's."
    )
    noisy = other["population"].loc["x2"].xs(1.0, level="noise")
    noisy = noisy["REML, MISE"] / noisy["paper"]
    spans = other["individual"].agg(["min", "max"]).apply(lambda c: "{:.2f} to {:.2f}".format(*c))
    card.finding(
        "The rest of Table 2 is unexplained. For the second slope with noisy curves, our squared "
        f"errors are {noisy.min():.2f} to {noisy.max():.2f} times the paper's. For the subjects' "
        f"own slopes the paper has {spans['paper']}, and its stated measure gives us "
        f"{spans['REML, RMISE']}."
    )
    worse = other["population"]["GCV, MISE"] / other["population"]["REML, MISE"]
    card.finding(
        "The paper's rule for smoothing, generalised cross-validation, now and then gives a wildly "
        f"rough slope. Its mean squared error is {worse.min():.1f} to {worse.max():.1f} times that "
        "of fdalab's default, and so noisy that many checks of Table 2 are inconclusive."
    )

# %% [markdown]
# ## Figure 1: the population slopes
#
# **In the paper.** For 100 subjects with 10 visits and noisy curves, each slope's mean estimate
# is very close to the truth, and the pointwise 95% intervals cover close to 95% of the time.
#
# We call a position's coverage close to 95% if it is within three Monte Carlo standard errors.

# %%
with card.item("Figure 1", "Pointwise mean, error and coverage") as item:
    summary, truth = card.summary("curves"), simulate(seed=0).coef
    for reading in READINGS:
        figure, axes = panels(6, columns=3)
        for term, (left, middle, right) in zip(truth, (axes[:3], axes[3:]), strict=True):
            own = rows_of(summary, reading=reading, term=term)
            gcv, reml = (
                rows_of(own, method=method).pivot_table("mean", "s", "metric")
                for method in ("gcv", "reml")
            )
            lower, upper = (gcv["estimate"] + side * 1.96 * gcv["se"] for side in (-1, 1))
            left.fill_between(gcv.index, lower, upper, color="0.85", label="mean 95% interval, GCV")
            left.plot(truth[term], color="black", label="truth")
            for found, style, label in ((gcv, "--", "GCV"), (reml, ":", "REML")):
                left.plot(found["estimate"], style, label=label)
                middle.plot(np.sqrt(found["squared_error"]), style)
                right.plot(100 * found["coverage"], style)
            right.axhline(95, color="black", lw=0.7)
            left.set(xlabel="t", ylabel=f"slope of {term}")
            middle.set(xlabel="t", ylabel="RMSE", ylim=(0, None))
            right.set(xlabel="t", ylabel="coverage (%)", ylim=(70, 101))

            options = {"reading": reading, "replicates": own["replicates"].min()}
            exact = np.interp(gcv.index, truth.index, truth[term])
            bias = np.linalg.norm(gcv["estimate"] - exact) / np.linalg.norm(exact)
            spread = np.linalg.norm(rows_of(own, method="gcv", metric="estimate")["mc_se"])
            item.within(
                f"the mean estimate for {term} is within 10% of the truth, in norm",
                bias,
                high=0.1,
                mc_se=spread / np.linalg.norm(exact),
                cause="The curvature penalty straightens the slope near the ends.",
                **options,
            )
            close = abs(gcv["coverage"] - 0.95) <= 3 * np.sqrt(0.95 * 0.05 / options["replicates"])
            item.claim(
                f"coverage for {term} is close to 95% at nine positions in ten (share)",
                close.mean() >= 0.9,
                ours=close.mean(),
                cause=f"It runs from {gcv['coverage'].min():.0%} to {gcv['coverage'].max():.0%}.",
                **options,
            )
        legend_below(figure)
        item.figure(figure, f"Reading {reading}")
    covered = rows_of(summary, metric="coverage", method="gcv", reading="printed")["mean"]
    card.finding(
        f"Figure 1's intervals cover {covered.mean():.0%} of the time on average, but not at every "
        f"position as the paper says: their coverage runs from {covered.min():.0%}, at an end of "
        f"the curve, to {covered.max():.0%}."
    )

# %% [markdown]
# ## The two applications
#
# Both regress a yearly number on a daily curve, with a random intercept and a random slope function
# for each place. The slopes are periodic: Fourier bases with the harmonic-acceleration penalty.

# %%
SUMMER, WINTER = np.arange(152, 244), np.r_[1:60, 335:366]  # June to August; December to February.


def yearly_fit(formula, data):
    bases = {"basis": "fourier", "basis_size": 35, "random_basis_size": 25}
    return fdalab.sofr_spline(formula, data, **bases, smoothing="gcv", inference="published")


def intercept_rows(item, fit, printed, **options):
    ours = fit.scalar_coef.loc["Intercept", ["estimate", "se"]]
    names = ("intercept", "its standard error")
    for name, published, value in zip(names, printed, ours, strict=True):
        item.number(name, published, value, **options)


def plot_population(fit, units):
    figure, (panel,) = panels(1, size=(6.5, 3.2))
    fit.plot(axes=panel, xlabel="day of the year")
    panel.set(ylabel=units)
    panel.get_legend().remove()
    legend_below(figure)
    return figure


def plot_places(fit, names, units):
    """The named places, in any case of letters; other places stand in for absent ones."""
    slopes = fit.individual_slopes().rename(columns=lambda label: str(label).title())
    shown = list(dict.fromkeys([name for name in names if name in slopes] + list(slopes)))[:4]
    figure, axes = panels(len(shown), columns=2, size=(4.4, 3.0))
    for panel, name in zip(axes, shown, strict=True):
        panel.plot(fit.coef, color=COLOURS[0], label="population")
        panel.plot(slopes[name], "--", color=COLOURS[1], label="this place")
        panel.set(title=plain(name), xlabel="day of the year", ylabel=units)
    legend_below(figure)
    return figure


def side_claim(item, fit, name, side, **options):
    """The claim that a place's slope lies on one ``side`` of the population's all year."""
    own = fit.individual_slopes(deviation=True).rename(columns=lambda label: str(label).title())
    text = f"{name} lies {side} the population slope all year (share of days)"
    if name not in own:
        return item.not_run(text, f"The table has no place called {name}.")
    share = np.mean(own[name] > 0 if side == "above" else own[name] < 0)
    item.claim(text, share == 1, ours=share, **options)


# %% [markdown]
# ### Figures 2 and 3: ozone and mortality
#
# **In the paper.** The yearly death rates of 63 US cities are regressed on daily ozone. Its effect
# is significantly positive only in summer (Figure 2). Los Angeles lies above the population's slope
# all year, and Boston below it (Figure 3).
#
# The paper's 63-city NMMAPS data have been withdrawn. With a table of your own, run
# `fdalab reproduce liu2017 --data cities=FILE`. The paper does not give its basis sizes here, so
# those of the weather analysis are used.

# %%
OZONE = "slope (log rate per unit day)"
OWN_TABLE = {"note": "On the table supplied.", "cause": "The table may not be the paper's."}


@cache
def ozone_fit():
    if cities_file is None:
        raise DataUnavailable(
            "The multi-city NMMAPS data have been withdrawn. Pass a table of city, date, ozone, "
            "deaths and population with --data cities=FILE."
        )
    return yearly_fit("log(mortality) ~ ozone + (1 + ozone | city)", city_years(cities_file))


with card.item("Figure 2", "Ozone and mortality: the population slope") as item:
    fit = ozone_fit()
    item.figure(plot_population(fit, OZONE), "The population slope, on the table supplied")
    intercept_rows(item, fit, ("-6.41", "0.06"), **OWN_TABLE)
    days = fit.bands().query("lower > 0")["s"]
    item.claim(
        "the slope is significantly positive in summer, and only from May to September (days)",
        days.isin(SUMMER).any() and days.between(121, 273).all(),
        ours=len(days),
        **OWN_TABLE,
    )

with card.item("Figure 3", "Ozone and mortality: four cities") as item:
    fit = ozone_fit()
    cities = ["Los Angeles", "Boston", "Honolulu", "Kansas City"]
    item.figure(plot_places(fit, cities, OZONE), "Cities' own slopes, on the table supplied")
    side_claim(item, fit, "Los Angeles", "above", **OWN_TABLE)
    side_claim(item, fit, "Boston", "below", **OWN_TABLE)

# %% [markdown]
# ### Figures 4 and 5: temperature and precipitation
#
# **In the paper.** The yearly precipitation at 38 Canadian stations is regressed on daily
# temperature. Its effect is significantly positive in winter and marginally negative in summer
# (Figure 4). Four stations' own slopes are drawn, and Brandon's lies above the population's all
# year (Figure 5).
#
# The paper does not list its 38 stations. These are 38 others with nearly complete records, the
# four of Figure 5 among them, for 1961 to 1991 without 1979. An intercept near 3 means that the
# response is the base-10 logarithm of millimetres.
# Data source: Environment and Climate Change Canada.

# %%
RAIN = "slope (log10 mm per °C day)"
OTHER = {"other_data": "The paper does not list its 38 stations, so these are 38 others."}
STATIONS = {"cause": "The stations and the release of the data differ, which may be the cause."}


@cache
def weather_fit():
    formula = "log10(precipitation) ~ temperature + (1 + temperature | station)"
    return yearly_fit(formula, canadian_weather().query("year != 1979"))


with card.item("Figure 4", "Temperature and precipitation: the population slope", **OTHER) as item:
    fit = weather_fit()
    item.figure(plot_population(fit, RAIN), "The population slope, on other stations")
    intercept_rows(item, fit, ("2.98", "0.05"), **STATIONS)
    band = fit.bands().set_index("s")
    winter, summer = band.loc[WINTER], band.loc[SUMMER]
    share = np.mean(winter["lower"] > 0)
    text = "the slope is significantly positive on most winter days (share)"
    item.claim(text, share > 0.5, ours=share, **STATIONS)
    share = np.mean(summer["estimate"] < 0)
    item.claim(
        "the slope is negative on most summer days (share)", share > 0.5, ours=share, **STATIONS
    )
    z = (summer["estimate"] / summer["se"]).min()
    text = "the summer effect is only marginal: the smallest z is from -3 to -1.5"
    item.claim(text, -3 < z < -1.5, ours=z, **STATIONS)
    estimate, se = fit.scalar_coef.loc["Intercept", ["estimate", "se"]]
    card.finding(
        f"On other Canadian stations, the intercept is {estimate:.2f} (se {se:.2f}) against the "
        f"paper's 2.98 (0.05). The slope is negative on {share:.0%} of summer days, and "
        f"significantly positive on {np.mean(winter['lower'] > 0):.0%} of winter days."
    )

with card.item("Figure 5", "Temperature and precipitation: four stations", **OTHER) as item:
    fit = weather_fit()
    stations = ["Brandon", "Prince George", "Vancouver", "Cambridge Bay"]
    item.figure(plot_places(fit, stations, RAIN), "Stations' own slopes")
    side_claim(item, fit, "Brandon", "above", **STATIONS)

# %%
card
