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
# *Estimating functional linear mixed-effects regression models*, Computational Statistics and Data
# Analysis. A number is regressed on curves, and each subject has their own slope functions. The
# estimator is `fdalab.sofr_spline`, here with the paper's choice of smoothing by GCV.
#
# | Reading | Meaning |
# |---|---|
# | `printed` | the design and the error measures as the paper prints them |
# | `sd-normal` | (0.5, 0.5, 0.2) are standard deviations, and $W_2$ is standard normal |
# | `sd-normal, mise` | also, Table 2's population columns are plain MISE, with no root |
# | `sd-normal, mise, reml` | also, the population slopes are smoothed by REML, fdalab's default |

# %% tags=["parameters"]
summaries = None  # The folder of this run's sweeps. None reads the stored full-scale results.
cities_file = None  # A table of city, date, ozone, deaths and population, for Figures 2 and 3.

# %%
from functools import cache

import numpy as np
import pandas as pd

import fdalab
from fdalab.datasets import DataUnavailable, canadian_weather, city_years
from fdalab.results.plots import COLOURS, legend_below, panels, plain
from fdalab.simulate.liu2017 import READINGS, simulate
from fdalab.studies import Scorecard, pick

card = Scorecard(
    "liu2017", title="Mixed models by penalised splines", replicates=200, summaries=summaries
)
SCENARIO = ["noise", "subjects", "visits"]
WHERE = "noise = {noise:g}, n = {subjects}, m = {visits}"


def rows_of(summary, **wanted):
    return summary[(summary[list(wanted)] == pd.Series(wanted)).all(axis=1)]


def by_scenario(summary, metric, statistic="mean", **wanted):
    return rows_of(summary, metric=metric, **wanted).set_index(SCENARIO)[statistic].sort_index()


def side_by_side(compared, rows, columns):
    """The paper's numbers, with ours under each reading below them."""
    first = next(iter(compared.values()))
    values = {"paper": first.assign(ours=first["published"].astype(float)), **compared}
    long = pd.concat(values, names=["source", None]).reset_index(0)
    table = long.pivot_table("ours", [*rows, "source"], columns, sort=False)
    return table.sort_index(level=rows, sort_remaining=False).round(3)


def matched(compared):
    return f"{compared['verdict'].isin(['agrees', 'consistent']).sum()} of {len(compared)}"


# %% [markdown]
# ## Table 1: the scalar coefficients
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
        f"Table 1: {matched(table1['printed'])} numbers match as printed, and "
        f"{matched(table1['sd-normal'])} under sd-normal, where our mean standard errors are "
        f"{ratio.min():.2f} to {ratio.max():.2f} times the paper's."
    )

# %%
with card.item("Table 1", "What the text says of it") as item:
    summary = card.summary("tables")
    for reading in READINGS:
        own = rows_of(summary, method="gcv", reading=reading)
        options = {"reading": reading, "replicates": own["replicates"].min()}
        mse, se, coverage = (
            pd.concat({t: by_scenario(own, f"{metric}_{t}") for t in ("Intercept", "w1", "w2")})
            for metric in ("squared_error", "se", "coverage")
        )
        for level, (fewer, more) in {"visits": (5, 10), "subjects": (50, 100)}.items():
            worst = np.sqrt(mse.xs(more, level=level) / mse.xs(fewer, level=level)).max()
            text = f"every RMSE falls with more {level} (largest ratio)"
            item.claim(text, worst < 1, ours=worst, **options)
        change = np.sqrt(mse.xs(1.0, level="noise") / mse.xs(0.0, level="noise")).mean()
        text = "noise in the curves changes the RMSEs by under 10% (mean ratio)"
        item.claim(text, abs(change - 1) < 0.1, ours=change, **options)
        change = (se.xs(1.0, level="noise") / se.xs(0.0, level="noise")).mean()
        item.claim(
            "noise in the curves changes the interval lengths by over 10% (mean ratio)",
            abs(change - 1) > 0.1,
            ours=change,
            cause="The paper's own table shows no such change either: 4% at most.",
            **options,
        )
        text = "mean coverage is within 3 points of 95%"
        item.claim(text, abs(coverage.mean() - 0.95) < 0.03, ours=100 * coverage.mean(), **options)

# %% [markdown]
# ## Table 2: the slope functions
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
WILD = "Without noise, a few wild GCV fits dominate our mean; a match then says little."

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
        table2[reading] = item.compare(rows, own, quantity, reading=reading)
    item.table(side_by_side(table2, SCENARIO, ["slope", "term"]), "The paper's values and ours")

    for reading in READINGS:
        own = rows_of(gcv, reading=reading)
        options = {"reading": reading, "replicates": own["replicates"].min()}
        for term, printed in {"x1": "32.5", "x2": "42.7"}.items():
            few, many = (
                pick(own, f"population_relative_{term}", noise=0.0, subjects=50, visits=m)
                for m in (5, 10)
            )
            fall = 100 * (1 - np.sqrt(many["mean"] / few["mean"]))
            item.claim(
                f"RMISE of the slope of {term} falls by over 10% from m = 5 to 10, at n = 50",
                fall > 10,
                ours=fall,
                published=printed,
                cause=WILD,
                **options,
            )
            mse = by_scenario(own, f"individual_relative_{term}")
            ratio = np.sqrt(mse.xs(10, level="visits") / mse.xs(5, level="visits")).mean()
            item.claim(
                f"individual RMISE of {term} changes by under 10% from m = 5 to 10 (mean ratio)",
                abs(ratio - 1) < 0.1,
                ours=ratio,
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
        f"Without noise, Table 2's population columns behave as plain MISE. Doubling n divides "
        f"them by {fall.min():.2f} to {fall.max():.2f}, where a root error allows 1.41, and "
        f"{(clean['paper'] < clean['oracle, RMISE']).sum()} of {len(clean)} lie below an oracle's "
        f"RMISE. Our MISE with REML smoothing is {ratio.min():.2f} to {ratio.max():.2f} times them."
    )
    noisy = other["population"].loc["x2"].xs(1.0, level="noise")
    plain_ratio, root_ratio = (noisy[k] / noisy["paper"] for k in ("REML, MISE", "REML, RMISE"))
    card.finding(
        f"With noise, the second slope does not fit that reading: our MISE is "
        f"{plain_ratio.min():.2f} to {plain_ratio.max():.2f} times the printed values, and our "
        f"RMISE {root_ratio.min():.2f} to {root_ratio.max():.2f} times."
    )
    spans = other["individual"].agg(["min", "max"]).apply(lambda c: "{:.2f} to {:.2f}".format(*c))
    card.finding(
        f"Table 2's individual columns ({spans['paper']}) stay unexplained: the defined measure "
        f"with REML gives {spans['REML, RMISE']}, and that of the deviations alone "
        f"{spans['REML, RMISE of b']}."
    )
    worse = other["population"]["GCV, MISE"] / other["population"]["REML, MISE"]
    card.finding(
        f"GCV sometimes undersmooths wildly: its MISE is {worse.min():.1f} to {worse.max():.1f} "
        "times that of REML, which is why REML is fdalab's default. Table 2's matches under GCV "
        "without noise come from wide Monte Carlo errors, and are no evidence."
    )

# %% [markdown]
# ## Figure 1: the population slopes at n = 100, m = 10, with noisy curves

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
            text = f"the mean estimate for {term} is within 10% of the truth, in norm"
            cause = "The curvature penalty straightens the slope near the ends."
            item.claim(text, bias < 0.1, ours=bias, cause=cause, **options)
            coverage = 100 * gcv["coverage"].mean()
            text = f"mean pointwise coverage for {term} is within 3 points of 95%"
            item.claim(text, abs(coverage - 95) < 3, ours=coverage, **options)
        legend_below(figure)
        item.figure(figure, f"Reading {reading}")

# %% [markdown]
# ## The two applications
#
# Both regress a yearly number on a daily curve, with a random intercept and a random slope function
# for each place. The slopes are periodic: Fourier bases with the harmonic-acceleration penalty.

# %%
SUMMER, WINTER = np.arange(152, 244), np.r_[1:60, 335:366]  # June to August; December to February.


def yearly_fit(formula, data):
    return fdalab.sofr_spline(
        formula, data, basis="fourier", basis_size=35, random_basis_size=25, smoothing="gcv"
    )


def intercept_rows(item, fit, printed, **options):
    estimate, se = fit.scalar_coef.loc["Intercept", ["estimate", "se"]]
    ours = (estimate, se, estimate - 1.96 * se, estimate + 1.96 * se)
    names = ("intercept", "its standard error", "its lower limit", "its upper limit")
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
    intercept_rows(item, fit, ("-6.41", "0.06", "-6.54", "-6.29"), **OWN_TABLE)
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
# The paper does not list its 38 stations. These are 38 others with nearly complete records, the
# four of Figure 5 among them, for 1961 to 1991 without 1979. An intercept near 3 means that the
# response is the base-10 logarithm of millimetres.
# Data source: Environment and Climate Change Canada.

# %%
RAIN = "slope (log10 mm per °C day)"
STATIONS = {
    "note": "On other stations than the paper's.",
    "cause": "The stations and the release of the data differ, which may be the cause.",
}


@cache
def weather_fit():
    formula = "log10(precipitation) ~ temperature + (1 + temperature | station)"
    return yearly_fit(formula, canadian_weather().query("year != 1979"))


with card.item("Figure 4", "Temperature and precipitation: the population slope") as item:
    fit = weather_fit()
    item.figure(plot_population(fit, RAIN), "The population slope, on other stations")
    intercept_rows(item, fit, ("2.98", "0.05", "2.88", "3.09"), **STATIONS)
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

with card.item("Figure 5", "Temperature and precipitation: four stations") as item:
    fit = weather_fit()
    stations = ["Brandon", "Prince George", "Vancouver", "Cambridge Bay"]
    item.figure(plot_places(fit, stations, RAIN), "Stations' own slopes")
    side_claim(item, fit, "Brandon", "above", **STATIONS)

# %%
card
