"""Rows, summaries, the dealing of work and the stored format, all without a kernel."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.cbook import boxplot_stats

from fdalab import InputError
from fdalab.studies import boxes, pick, read_summary, run_replicates
from fdalab.studies.files import read_record
from fdalab.studies.sweeps.block import Outcome
from fdalab.studies.sweeps.folder import Folder
from fdalab.studies.sweeps.messages import Chunk
from fdalab.studies.sweeps.plan import Scenario, read_plan
from fdalab.studies.sweeps.replicates import generator, integer_seed
from fdalab.studies.sweeps.rows import Rows
from fdalab.studies.sweeps.schedule import Backlog
from fdalab.studies.sweeps.summaries import summarise, text_columns, tidy, write_table

TESTS = Path(__file__).parent
centre = 5.0  # What run_replicates finds, as it would in a notebook.


def single(rng, centre):
    x = rng.normal(centre)
    if x > centre + 1:
        raise ValueError("too large\nand more")
    return [{"s": s, "method": "a", "value": x * s} for s in (1, 2)]


def batched(generators, centre):
    x = np.array([rng.normal(centre) for rng in generators])
    if (x > centre + 1).any():
        raise ValueError("too large")
    return [{"s": s, "method": "a", "value": x * s} for s in (1, 2)]


def test_batches_give_the_same_rows_and_the_same_failures():
    table = run_replicates(single, replicates=20, labels=["s"])
    assert list(table) == ["replicate", "s", "method", "value", "error"]
    assert 0 < (table["error"] == "ValueError: too large").sum() < 10
    assert set(table["replicate"]) == set(range(20))
    pd.testing.assert_frame_equal(
        run_replicates(batched, replicates=20, labels="s", batch=8), table
    )


@pytest.mark.filterwarnings("error")
def test_a_row_may_have_hundreds_of_metrics():
    assert run_replicates(lambda rng: {f"x{k}": k for k in range(300)}).shape == (3, 301)


def test_a_data_frame_is_a_list_of_rows():
    table = run_replicates(lambda rng: pd.DataFrame({"term": ["a", "b"], "x": [1, 2]}))
    assert table[["term", "x"]].to_numpy().tolist() == [["a", 1], ["b", 2]] * 3


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda rng: 1.0, {}, "must give a dict"),
        (lambda rng: {"curve": np.ones(3)}, {}, "one labelled row for each position"),
        (lambda rng: [{"s": 1, "x": 1}, {"s": 2, "x": 1}], {}, "two rows with the labels"),
        (lambda rng: {"error": 1}, {}, "cannot have an entry called 'error'"),
        (lambda rng: {"word": "a"}, {}, "no number to record"),
        (lambda rng: {"s": [1], "x": 1}, {"labels": ["s"]}, "A label is one word or number"),
        (lambda rngs: {"x": 1.0}, {"batch": 2}, "one number for each generator"),
        (lambda rng, absent: {}, {}, "takes 'absent'"),
        (lambda rng, **rest: {}, {}, "Name each argument"),
    ],
)
def test_a_function_that_breaks_the_contract(function, options, message):
    with pytest.raises(InputError, match=message):
        run_replicates(function, **options)


def test_a_function_that_always_fails_shows_its_error():
    with pytest.raises(ZeroDivisionError):
        run_replicates(lambda rng: 1 / 0)


def record(values, failures=0, **labels):
    rows = Rows()
    rows.add(range(len(values)), labels | {"x": np.array(values)}, batched=True)
    for number in range(failures):
        rows.fail(len(values) + number, ValueError())
    return rows.record()


def test_a_summary_matches_pandas_and_matplotlib():
    x = pd.Series(np.random.default_rng(0).exponential(size=101))
    summary = summarise([({"n": 1}, record([*x, np.nan, np.inf], failures=3))])
    row = pick(summary, "x", n=1)
    assert (row["replicates"], row["failed"]) == (101, 5)
    expected = [x.mean(), x.std(), x.sem(), x.quantile(0.05), x.max()]
    np.testing.assert_allclose(list(row[["mean", "sd", "mc_se", "q05", "max"]]), expected)
    ours, theirs = boxes(summary, label="n")[0], boxplot_stats(x)[0]
    assert ours["label"] == "1" and ours["whishi"] < x.max()
    for part in ("med", "q1", "q3", "whislo", "whishi"):
        assert ours[part] == pytest.approx(theirs[part])


def test_standard_errors_match_the_spread_over_many_studies():
    draws = np.random.default_rng(1).gamma(4, size=(600, 400))
    summary = summarise([({"study": k}, record(x)) for k, x in enumerate(draws)])
    for statistic, se in {"mean": "mc_se", "sd": "sd_se", "median": "median_se"}.items():
        assert summary[se].mean() == pytest.approx(summary[statistic].std(), rel=0.1)


def test_names_that_clash_are_kept_apart():
    records = [({"x": 1, "sd": 2, "method": "m"}, record([3.0], method="a", mean="b"))]
    assert tidy(records).iloc[0].dropna().to_dict() == {
        **{"parameter_x": 1, "sd": 2, "parameter_method": "m", "replicate": 0},
        **{"method": "a", "mean": "b", "x": 3},
    }
    names = ["x", "parameter_sd", "parameter_method", "method", "label_mean", "metric"]
    assert list(summarise(records))[:6] == names


def test_text_survives_a_file_and_is_no_live_formula(tmp_path):
    words = ["007", "NA", "=1+1", "'=1", "-x", "-1", "é", 3, [1, 2], None]
    summary = summarise([({"word": word}, record([1.0])) for word in words])
    write_table(tmp_path / "a.csv", summary)
    (tmp_path / "a.json").write_text(
        json.dumps({"format": 1, "text_columns": text_columns(summary)})
    )
    lines = (tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()
    assert [line.split(",")[0] for line in lines[3:7]] == ["'=1+1", "''=1", "'-x", "-1"]
    read = read_summary(tmp_path / "a.csv")
    assert [pick(read, "x", word=word).name for word in words] == list(range(len(words)))


@pytest.mark.parametrize(
    ("metric", "where", "message"),
    [
        ("y", {}, "no metric 'y'"),
        ("x", {"m": 1}, "no column 'm'"),
        ("x", {"n": 3}, "no results with n = 3"),
        ("x", {}, "Also choose n"),
    ],
)
def test_pick_needs_exactly_one_row(metric, where, message):
    summary = summarise([({"n": n}, record([1.0])) for n in (1, 2)])
    with pytest.raises(InputError, match=message):
        pick(summary, metric, **where)


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.lists(st.integers(1, 30), min_size=1, max_size=5), st.integers(1, 4), st.randoms())
def test_every_replicate_is_dealt_until_done_and_then_never(counts, parts, random):
    scenarios = [Scenario(str(k), {}, {}, 0, count) for k, count in enumerate(counts)]
    backlog = Backlog(
        SimpleNamespace(
            plan=SimpleNamespace(scenarios=scenarios),
            missing=lambda scenario: [range(scenario.replicates)],
            store=lambda outcome: None,
            notebooks={},
        )
    )
    running, done = [], []
    while backlog.pending or running:
        if backlog.pending and len(running) < parts:
            running.append(backlog.take(parts - len(running), random.choice([None, 3])))
            continue
        share = running.pop(random.randrange(len(running)))
        numbers = [(scenario.key, k) for scenario, replicates in share.pieces for k in replicates]
        reached = numbers[: random.randint(1, len(numbers))]
        chunks = [Chunk(key, k, k + 1, 0.0, [], []) for key, k in reached]
        assert backlog.settle(share, Outcome(chunks)) == len(reached)
        done += reached
    assert sorted(done) == [(s.key, k) for s in scenarios for k in range(s.replicates)]


def test_format_1_is_still_read(tmp_path):
    """The fixture was written by version 0.1.0, and must never be regenerated."""
    stored = shutil.copytree(TESTS / "reference" / "sweep_format_1", tmp_path / "stored")
    manifest, summary = read_record(stored / "manifest.json"), read_summary(stored)
    plan = read_plan(TESTS / "toy_paper" / "simulations" / "toy_mean.toml", replicates=4)
    assert [(s.key, f"{s.stream:016x}") for s in plan.scenarios] == [
        (s["key"], s["stream"]) for s in manifest["scenarios"]
    ]

    # File the old block where this version looks, and rebuild the tables from it.
    library = {"modules": {}, "packages": {}}
    blocks = stored / "blocks"
    (blocks / manifest["fingerprint"]).rename(blocks / Folder(stored, plan, library).fingerprint)
    results, rebuilt, again = Folder(stored, plan, library).finish()
    pd.testing.assert_frame_equal(rebuilt[list(summary)], summary, check_dtype=False)
    assert again["scenarios"] == manifest["scenarios"]
    drawn = generator(7, plan.scenarios[0].stream, 3).standard_normal(4).mean()
    assert results["estimate"][3] == pytest.approx(drawn, rel=1e-12)
    assert integer_seed(7, 1, 2) == 3618983173


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="newer fdalab"):
        read_record(tmp_path / "manifest.json")


def test_pick_allows_for_rounding_and_for_a_parameter_named_like_a_statistic():
    rows = {"metric": "x", "r": np.arange(0, 0.4, 0.1), "parameter_sd": [1, 2, 3, 4], "sd": 2}
    assert pick(pd.DataFrame(rows), "x", r=0.3)["parameter_sd"] == 4
    assert pick(pd.DataFrame(rows), "x", sd=2)["r"] == 0.1
