"""Verdicts, against tolerances worked by hand."""

import numpy as np
import pandas as pd
import pytest
from test_sweep_tables import record

from fdalab import InputError
from fdalab.datasets import DataUnavailable
from fdalab.studies import Scorecard
from fdalab.studies.reproduction.verdicts import Estimate, from_summary, printed_number, tolerance
from fdalab.studies.sweeps.summaries import summarise


@pytest.fixture
def card():
    return Scorecard("toy", replicates=100)


def row(values, failures=0):
    return summarise([({}, record(values, failures))]).iloc[0]


@pytest.mark.parametrize(
    ("text", "value", "half"),
    [
        ("0.90", 0.9, 0.005),
        ("0.9", 0.9, 0.05),
        ("1,680", 1680, 0.5),
        ("93.29%", 93.29, 0.005),
        ("\u22121.2e-3", -0.0012, 0.00005),
    ],
)
def test_the_printed_rounding(text, value, half):
    assert printed_number(text) == pytest.approx((value, half))


@pytest.mark.parametrize("published", [0.9, "<0.001", "nan"])
def test_a_published_value_is_the_text_of_a_number(published):
    with pytest.raises(InputError):
        printed_number(published)


def test_the_tolerance():
    assert tolerance("1.0", Estimate(1.0), 100, None) == pytest.approx(0.05)
    ours = Estimate(1.0, mc_se=0.4, replicates=225)
    assert tolerance("1.0", ours, 400, None) == pytest.approx(3 * 0.5 + 0.05)  # Theirs is 0.3.
    assert tolerance("1.0", ours, 400, 0.75) == pytest.approx(3 * 0.85 + 0.05)
    rate = Estimate(60.0, mc_se=4.9, replicates=100, rate_of=100)
    assert tolerance("40", rate, 100, None) == pytest.approx(300 * (0.25 * 0.02) ** 0.5 + 0.5)


@pytest.mark.parametrize(
    ("ours", "options", "verdict"),
    [
        (1.05, {}, "agrees"),
        (1.051, {}, "differs"),
        (np.nan, {}, "differs"),
        (0.0105, {"scale": 100}, "agrees"),
        (1.47, {"mc_se": 0.1, "replicates": 100}, "agrees"),
        (1.48, {"mc_se": 0.1, "replicates": 100}, "differs"),
        (1.3, {"mc_se": 0.1, "replicates": 99}, "consistent"),
        (1.48, {"mc_se": 0.1, "replicates": 99}, "differs"),
        (row([9.0]), {}, "not run"),
        (row([np.nan] * 5), {}, "differs"),
    ],
)
def test_a_number(card, ours, options, verdict):
    with card.item("Table 1") as item:
        assert item.number("x", "1.0", ours, cause="Known.", **options) == verdict
    assert ("Known." in card.rows["note"][0]) == (verdict == "differs")


def test_a_few_replicates_that_all_cover_do_not_contradict_95_percent(card):
    with card.item("Table 1") as item:
        assert item.number("coverage", "95", row([1.0] * 5), scale=100) == "consistent"
        assert item.number("coverage", "20", row([1.0] * 5), scale=100) == "differs"
    assert from_summary(row([0.0, 0.5, 1.0]), "mean", 1).rate_of is None


def test_other_statistics():
    summary = row([1.0, 2.0, 9.0])
    assert from_summary(summary, "median", 10).value == 20
    root = from_summary(summary, "root_mean", 1)
    assert (root.value, root.mc_se) == pytest.approx((2, summary["mc_se"] / 4))
    with pytest.raises(InputError, match="statistic must be"):
        from_summary(summary, "mode", 1)


def test_failed_replicates_are_shown(card):
    with card.item("Table 1") as item:
        assert item.number("x", "1.0", row([0.9, 1.1] * 49, failures=2)) == "agrees"
    assert card.rows["note"][0] == "2 of 100 replicates failed."


def test_claims(card):
    with card.item("Figure 1", replicates=10) as item:
        item.claim("on real data", np.True_)
        item.claim("simulated", True, replicates=10)
        item.claim("briefly simulated", True, replicates=9)
        item.claim("false", False)
    assert list(card.rows["verdict"]) == ["agrees", "agrees", "consistent", "differs"]
    assert card.rows["note"][3] == "The cause is not known."
    assert repr(card) == "toy: 2 agrees, 1 consistent, 1 differs"


def test_compare_matches_readings_and_marks_absent_scenarios(card):
    values = {"printed": 5.0, "other": 1.0}
    summary = summarise([({"n": 1, "reading": r}, record([x, x])) for r, x in values.items()])
    published = pd.DataFrame({"n": [1, 2], "metric": "x", "published": "1.0"})
    with card.item("Table 1", replicates=2) as item:
        printed = item.compare(published, summary, "n = {n}")
        other = item.compare(published, summary, "n = {n}", reading="other")
    assert list(printed["verdict"]) == ["differs", "not run"]
    assert list(other["verdict"]) == ["agrees", "not run"]
    assert list(card.rows["reading"]) == ["printed", "printed", "other", "other"]


def test_only_missing_data_becomes_not_run(card):
    with card.item("Figure 4", "Tracts") as item:
        item.claim("before", True)
        raise DataUnavailable("No scans.")
    assert list(card.rows.iloc[1][["quantity", "verdict", "note"]]) == [
        *("Tracts", "not run", "No scans.")
    ]
    with pytest.raises(KeyError), card.item("Figure 5"):
        raise KeyError
    with pytest.raises(InputError, match="no sweep"), card.item("Figure 5"):
        card.summary("misspelt")
