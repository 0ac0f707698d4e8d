"""Verdicts, against tolerances worked by hand."""

import numpy as np
import pandas as pd
import pytest
from test_sweep_tables import record

from fdalab import InputError
from fdalab.datasets import DataUnavailable
from fdalab.studies import Scorecard
from fdalab.studies.reproduction.verdicts import Estimate, from_summary, gap_se, printed_number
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


def test_the_standard_error_of_a_gap():
    assert gap_se(1.0, Estimate(1.0), 100, None) == 0
    ours = Estimate(1.0, mc_se=0.4, replicates=225)
    assert gap_se(1.0, ours, 400, None) == pytest.approx(0.5)  # Theirs is 0.3.
    assert gap_se(1.0, ours, 400, 0.75) == pytest.approx(0.85)
    rate = Estimate(60.0, mc_se=4.9, replicates=100, rate_of=100)
    assert gap_se(40, rate, 100, None) == pytest.approx(100 * (0.25 * 0.02) ** 0.5)


@pytest.mark.parametrize(
    ("ours", "options", "verdict"),
    [
        (1.05, {}, "agrees"),
        (1.051, {}, "differs"),
        (np.nan, {}, "differs"),
        (0.0105, {"scale": 100}, "agrees"),
        (1.26, {"mc_se": 0.05, "replicates": 100}, "agrees"),
        (1.27, {"mc_se": 0.05, "replicates": 100}, "differs"),
        (1.2, {"mc_se": 0.05, "replicates": 99}, "consistent"),
        (1.27, {"mc_se": 0.05, "replicates": 99}, "differs"),
        (1.0, {"mc_se": 0.066, "replicates": 100}, "agrees"),  # The tolerance is 0.330.
        (1.0, {"mc_se": 0.067, "replicates": 100}, "inconclusive"),  # And here 0.334.
        (40.0, {"mc_se": 30, "replicates": 100}, "inconclusive"),
        (1.48, {"mc_se": 0.1, "replicates": 100}, "differs"),
        (1.0, {"mc_se": 0.1, "replicates": 100, "measure": "bias"}, "agrees"),  # 0.47 of our sd.
        (1.0, {"mc_se": 0.1, "replicates": 100, "measure": "bias", "spread": 0.9}, "inconclusive"),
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
        assert item.number("coverage", "95", row([1.0] * 5), scale=100) == "inconclusive"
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
    values = {"printed": 5.0, "other": 2.0}
    summary = summarise([({"n": 1, "reading": r}, record([x, x])) for r, x in values.items()])
    published = pd.DataFrame({"n": [1, 2], "metric": "x", "published": "2.0"})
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


def rate(events, replicates):
    return row([1.0] * events + [0.0] * (replicates - events))


@pytest.mark.parametrize(
    ("published", "events", "replicates", "verdict"),
    [
        ("0.950", 190, 200, "inconclusive"),  # 90% would pass: twice the misses.
        ("0.950", 950, 1000, "agrees"),
        ("0.050", 50, 1000, "agrees"),
        ("0.010", 10, 1000, "inconclusive"),
        ("0.500", 50, 100, "inconclusive"),  # 30% would pass.
        ("0.500", 100, 200, "agrees"),
        ("1.000", 200, 200, "agrees"),
        ("0.950", 160, 200, "differs"),
    ],
)
def test_a_rate(card, published, events, replicates, verdict):
    with card.item("Table 1", replicates=replicates) as item:
        assert item.number("x", published, rate(events, replicates)) == verdict
        per_cent = f"{100 * float(published):.1f}"
        assert item.number("x", per_cent, rate(events, replicates), scale=100) == verdict


def test_a_range(card):
    with card.item("Figure 1") as item:
        found = [item.within("x", x, 0, 1, mc_se=0.1) for x in (0.5, 0.81, 1.29, 1.31, np.nan)]
        assert found == ["agrees", "inconclusive", "inconclusive", "differs", "differs"]
        assert item.within("five of five", rate(5, 5), low=0.9) == "inconclusive"
        assert item.within("exact", 0.01, low=0) == "agrees"
        with pytest.raises(InputError, match="needs a limit"):
            item.within("anything", 1.0)


def coverage_table(events, seed_by=("n",)):
    """The scorecard of a table that prints 0.950 in each cell, from 200 replicates."""
    cells = [({"n": n}, record([1.0] * k + [0.0] * (200 - k))) for n, k in enumerate(events)]
    summary = summarise(cells)
    summary.attrs["seed_by"] = list(seed_by)
    published = pd.DataFrame({"n": range(len(events)), "metric": "x", "published": "0.950"})
    card = Scorecard("toy", replicates=200)
    with card.item("Table 1") as item:
        item.compare(published, summary.query("n >= 0"), "coverage, n = {n:d}")
    return card


def test_a_table_shows_a_shift_that_no_cell_does():
    card = coverage_table([184] * 20)
    *cells, whole = card.rows.itertuples()
    assert {cell.verdict for cell in cells} == {"inconclusive"}
    assert (whole.quantity, whole.verdict) == ("as a whole: coverage, n = *", "differs")
    assert (whole.ours, whole.mc_se) == pytest.approx((0.92, cells[0].mc_se / 20**0.5), rel=1e-5)
    assert "20 of 20 cells lie below" in whole.note
    assert card.verdicts["verdict"].item() == "not reproduced"


def test_cells_from_the_same_data_sets_are_no_more_evidence_than_one():
    card = coverage_table([184] * 20, seed_by=())
    assert card.verdicts["verdict"].item() == "inconclusive"


@pytest.mark.parametrize(
    ("odd_one", "verdict"), [(171, "reproduced as printed"), (160, "reproduced in part")]
)
def test_one_cell_among_many_may_differ_by_chance(odd_one, verdict):
    card = coverage_table([190] * 29 + [odd_one])
    assert card.rows["verdict"][29] == "differs"
    assert card.verdicts["verdict"].item() == verdict


def test_a_true_table_seldom_differs_as_a_whole():
    rng, card = np.random.default_rng(0), Scorecard("toy", replicates=100)
    with card.item("Table 1") as item:
        for table, cell in np.ndindex(400, 10):
            printed, ours = rng.normal(1 + cell, 0.03 * (1 + cell), 2)
            known = {"mc_se": 0.03 * (1 + cell), "replicates": 100, "group": str(table)}
            item.number(f"{table} {cell}", f"{printed:.3f}", ours, **known)
    wholes = card.rows.query("quantity == group")
    assert len(wholes) == 400 and (wholes["verdict"] != "agrees").sum() <= 6  # Expect 2.


@pytest.mark.parametrize(
    ("claims", "verdict"),
    [
        ("a+ b+", "reproduced as printed"),
        ("a+ b- b+:coded", "reproduced under another reading"),
        ("a- b- b+:coded", "reproduced in part"),  # A reading cannot drop a check.
        ("a- b- a+:one b+:two", "reproduced in part"),  # Nor can readings be mixed.
        ("a- b- a+:one b+:one,_more", "reproduced under another reading"),
        ("a+ b?", "reproduced in part"),
        ("a+ b- c- d-", "not reproduced"),
        ("a- b+=extension c+=sample", "not reproduced"),
        ("a+ b-=extension", "reproduced as printed"),
        ("a? b+=sample", "no data"),
        ("a+:extension", "no data"),
        ("a+=sample", "reproduced as printed"),
    ],
)
def test_the_verdict_of_an_item(card, claims, verdict):
    """Each claim is a name, + (holds), - (fails) or ? (not run), and a :reading or a =kind."""
    with card.item("Figure 1") as item:
        for name, sign, *rest in claims.split():
            option = {":": "reading", "=": "kind"}[rest[0]] if rest else "note"
            if sign == "?":
                item.not_run(name, "No data.")
            else:
                item.claim(name, sign == "+", **{option: "".join(rest[1:]).replace("_", " ")})
    assert card.verdicts["verdict"].item() == verdict


def test_other_data_and_sections(card):
    with card.item("Figure 1", other_data="Half the sample.") as item:
        item.claim("a", True)
    with card.item("Section 5", kind="extension") as item:
        item.claim("b", True)
    assert card.verdicts[["item", "verdict"]].values.tolist() == [
        ["Figure 1", "reproduced in part"]
    ]
    assert repr(card) == "toy: 1 agrees, 1 not run, 1 of our own"


@pytest.mark.parametrize("option", ["kind", "measure"])
def test_a_wrong_option(card, option):
    with pytest.raises(InputError, match=f"{option} must be one of"), card.item("Table 1") as item:
        item.number("x", "1.0", 1.0, **{option: "other"})
