"""The path from a user's city-by-day table to Figures 2 and 3 of liu2017, on made-up cities."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fdalab
from fdalab.datasets import city_years

NOTEBOOK = Path(__file__).parents[1] / "reproduce" / "liu2017.py"
CITIES = {"Los Angeles": 1.0, "Boston": -1.0, "Honolulu": 0.3, "A $city$": -0.3, "B": 0.0, "C": 0.1}


def days_of(years, cities=CITIES):
    """Ozone raises mortality in summer and lowers it in winter; each city adds its own constant."""
    rng, dates = np.random.default_rng(0), pd.date_range("1987-01-01", f"{1986 + years}-12-31")
    angle, year = 2 * np.pi * dates.day_of_year.to_numpy() / 365, dates.year - 1987
    waves = np.array([f(k * angle) for k in range(4) for f in (np.sin, np.cos)]).T
    tables = []
    for city, own in cities.items():
        ozone = np.sum(5 * rng.normal(size=(years, 8))[year] * waves, axis=1)
        ozone += rng.normal(size=len(dates))
        slope = 1e-5 * (own - 0.6 - np.cos(angle - 0.25))
        level = -6.4 + np.bincount(year, slope * ozone) + rng.normal(0, 1e-3, years)
        deaths = np.exp(level)[year] * 1e9 / np.bincount(year)[year]
        columns = {"date": dates, "ozone": ozone, "deaths": deaths.round(), "population": 1e9}
        tables.append(pd.DataFrame({"city": city, **columns}))
    return pd.concat(tables, ignore_index=True)


def test_days_become_years_without_29_february():
    days = days_of(3, {"a": 0, "b": 0})
    days.loc[:19, "deaths"] = np.nan
    years = city_years(days.drop(index=800).sample(frac=1, random_state=0))
    years = years.set_index(["city", "year"])
    leap = days[(days["city"] == "b") & (days["date"].dt.year == 1988)]
    assert years.loc[("b", 1988), "mortality"] == pytest.approx(leap["deaths"].sum() / 1e9)
    np.testing.assert_array_equal(years.loc["b", 1988][1:], np.delete(leap["ozone"], 59))
    assert years["mortality"].isna().tolist() == [True] + [False] * 5
    assert years.filter(like="ozone").isna().sum(axis=1).tolist() == [0, 0, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("date", "02/01/1987", "'date' is '02/01/1987' in row 5"),
        ("date", "1987-01-01", "repeated in row 5"),
        ("city", None, "'city' is missing"),
        ("deaths", -9, "'deaths' is negative"),
        ("population", 0, "'population'"),
    ],
)
def test_a_bad_row_is_named(column, value, message):
    days = days_of(1, {"a": 0}).astype({"date": str})
    days.loc[5, column] = value
    with pytest.raises(fdalab.InputError, match=message):
        city_years(days)


def verdicts(tmp_path, cities_file):
    """Run the notebook as a script with these parameters, and without any sweep."""
    code = NOTEBOOK.read_text(encoding="utf-8")
    code = code.replace("summaries = None", f"summaries = {str(tmp_path)!r}")
    code = code.replace("cities_file = None", f"cities_file = {cities_file!r}")
    script = tmp_path / "notebook.py"
    script.write_text(code[: code.index("# ### Figures 4 and 5")], encoding="utf-8")
    rows = runpy.run_path(str(script))["card"].rows
    return rows[rows["item"].isin(["Figure 2", "Figure 3"])]


def test_figures_2_and_3_are_not_run_without_a_table(tmp_path):
    assert verdicts(tmp_path, None)["verdict"].tolist() == ["not run"] * 2


def test_figures_2_and_3_find_what_a_synthetic_table_holds(tmp_path):
    days = days_of(14)
    days.loc[1000:1040, "ozone"] = np.nan
    days.to_csv(tmp_path / "cities.csv", index=False)
    rows = verdicts(tmp_path, str(tmp_path / "cities.csv"))
    assert rows["ours"].iloc[0] == pytest.approx(-6.4, abs=0.002)
    assert rows["verdict"].iloc[1] == "differs"  # these cities share one intercept
    assert rows["verdict"].iloc[-2:].tolist() == ["agrees"] * 2  # Los Angeles and Boston
    assert rows["note"].str.contains("table supplied").all()
