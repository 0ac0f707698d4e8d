"""Power from a pilot: its shortcut against real refits, its rates, and its messages."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fdalab
from fdalab import InputError
from fdalab.models.fui.pilot import Pilot

GRID = np.linspace(0, 1, 12)
BUMP = np.sin(np.pi * GRID)
FORMULA = "y ~ arm + x + (x | id)"


def study(subjects=10, seed=0, size=0.0):
    """Six visits each. ``x`` varies within a subject, with their own slope; ``arm`` does not."""
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(subjects), 6)
    x, shapes = np.tile([0.0, 1.0], 3 * subjects), np.array([GRID**0, np.cos(3 * GRID)])
    own, slope = (rng.normal(size=(2, subjects, 2)) @ shapes)[:, person]
    y = own + x[:, None] * (slope + size * BUMP) + rng.normal(size=own.shape)
    return {"y": y, "id": person, "x": x, "arm": np.array(["a", "b"])[person % 2]}


def fitted(data, formula=FORMULA, **options):
    return fdalab.fui(formula, data, grid=GRID, draws=300, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(study(size=1.0))


def pilot_of(fit, term):
    return Pilot(fit._design, fit._inference, fit._rows(term))


def test_a_new_study_is_tested_as_a_refit_of_its_curves_would_be(monkeypatch):
    """With equal subjects the variances do not matter, so the shortcut is exact."""
    data, formula = study(size=1.0), "y ~ x + (x | id)"
    pilot = fitted(data, formula)
    chosen, signs = np.array([0, 0, 1, 3, 3, 4, 7, 8, 9]), np.array([1, -1, 1, 1, 1, -1, 1, 1, -1])
    x = np.column_stack([np.ones(60), data["x"]])
    errors = (data["y"] - x @ pilot.pointwise.coef.to_numpy().T) / np.sqrt(1 - 1 / 10)
    y = (errors.reshape(10, 6, -1)[chosen] * signs[:, None, None]).reshape(54, -1)
    new = {"y": y + np.outer(x[:54, 1], 0.7 * BUMP), "id": data["id"][:54], "x": x[:54, 1]}
    refit = fitted(new, formula)

    source = pilot_of(pilot, "x")
    source.noise = [refit._support.noise(np.array([0.0, 1.0]))]
    monkeypatch.setattr(source, "recruit", lambda *_: (chosen, signs))
    ours = source.study(0.7 * BUMP[None], 9, np.random.default_rng(0))
    for options in ({}, {"window": (0.3, 0.7), "statistic": "integrated"}):
        found, expected = ours.test(**options), refit.test("x", **options)
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-5)
        assert found.pvalue == pytest.approx(expected.pvalue, abs=0.1)


def test_with_gaps_the_pilots_own_subjects_give_its_own_steps():
    data = study()
    data["y"][np.random.default_rng(1).random(data["y"].shape) < 0.2] = np.nan
    fit = fitted(data)
    source = pilot_of(fit, ["arm", "x"])
    leverage, axes = np.linalg.eigh(source.information.transpose(2, 3, 0, 1))
    shrink = (axes * np.sqrt(1 - leverage)[..., None, :]) @ axes.mT  # back to the residuals
    source.score = np.einsum("siab,bsi->asi", shrink, source.score)
    error, steps, parts, known = source.estimate(np.arange(10), np.ones(10))
    assert known.all()
    assert_allclose(error, 0, atol=1e-7)
    assert_allclose(steps.mT, fit._inference.steps[1:], atol=1e-6)
    assert_allclose(parts.mT, fit._inference.spreads[1:] ** 2, rtol=1e-6)


def test_at_one_position_the_power_is_that_of_a_t_test():
    data = study(300)
    fit = fitted(data, "y ~ x + (x | id)", smoothing="none")
    sd = np.diff(data["y"][:, 0].reshape(300, 3, 2)).mean(axis=(1, 2)).std(ddof=1)
    table = fdalab.power(fit, "x", [12, 30], np.full(12, 0.8), 300, window=(0, 0))
    n = table["subjects"]
    exact = stats.nct.sf(stats.t.ppf(0.975, n - 1), n - 1, 0.8 * np.sqrt(n) / sd)
    assert (abs(table["power"] - exact) < 3 * table["mc_se"]).all()


@pytest.mark.parametrize("term", ["x", "arm"])
def test_no_effect_is_found_at_about_the_tests_level_even_from_a_small_pilot(fit, term):
    assert 0.02 <= fdalab.power(fit, term, 24, 0, 400)["power"].item() <= 0.085


def test_arms_keep_their_proportions_and_nobody_is_used_more_than_needed():
    data = study(12) | {"arm": np.repeat(list("aaaaaaaabbbb"), 6)}
    source, rng = pilot_of(fitted(data), "arm"), np.random.default_rng(0)
    drawn = np.array([source.recruit(9, rng)[0] for _ in range(50)])
    assert ((drawn >= 8).sum(axis=1) == 3).all() and len(np.unique(drawn)) == 12
    assert all(len(set(own)) == 9 for own in drawn)
    assert set(np.bincount(source.recruit(30, rng)[0])) == {2, 3}


def test_an_estimated_effect_warns_and_a_multiple_equals_its_curve(fit):
    with pytest.warns(UserWarning, match=r"pilot of 10 subjects.*optimistic"):
        multiple, whole = (fdalab.power(fit, "x", [8, 16], k, 20) for k in (0.5, None))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert multiple.equals(fdalab.power(fit, "x", np.array([8, 16]), fit.coef["x"] / 2, 20))
        assert whole.equals(fdalab.power(fit, "x", (8, 16), fit.coef, 20))
        fdalab.power(fitted(study(200, size=2.0)), "x", 8, replicates=1)
    assert whole["power"].sum() > multiple["power"].sum()


def test_the_window_and_the_level_reach_the_test(fit):
    late = 3.0 * (GRID > 0.7)
    found = [fdalab.power(fit, "x", 16, late, 30, window=w).power[0] for w in ((0, 0.4), (0.8, 1))]
    assert found[0] < 0.25 and found[1] > 0.9
    assert fdalab.power(fit, {"x": 1, "arm[b]": -1}, 16, 0, 40, alpha=0.9).power[0] > 0.7


def test_studies_that_cannot_test_the_term_are_counted(fit):
    with pytest.warns(UserWarning, match=r"of 5, 5 at 3 subjects\. They count as finding nothing"):
        table = fdalab.power(fit, "arm", [3, 12], np.full(12, 50.0), 5)  # One arm has one subject.
    assert table["power"].tolist() == [0, 1]


def test_stretches_without_an_estimate_are_skipped():
    data = study()
    data["y"][:, 0] = 0.0
    data["y"][data["arm"] == "b", 8:] = np.nan
    only_there = np.where((GRID == 0) | (GRID > 0.7), 50.0, 0.0)
    assert fdalab.power(fitted(data), "arm", 16, only_there, 30).power[0] < 0.25


def test_the_table_is_a_dataframe_that_draws_its_errors(fit):
    table = fdalab.power(fit, "x", [16, 8], BUMP, 20)
    assert isinstance(table, pd.DataFrame) and list(table) == ["subjects", "power", "mc_se"]
    (panel,) = table.plot().axes
    bars = np.array(panel.containers[0][2][0].get_segments())
    assert_allclose(np.ptp(bars[:, :, 1], axis=1), 2 * 1.96 * table["mc_se"][::-1])
    assert table.plot(x="subjects", y="power").get_xlabel() == "subjects"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "z"}, "no term 'z'"),
        ({"subjects": [8, 2]}, "subjects must be a whole number of at least 3"),
        ({"subjects": []}, "subjects is empty"),
        ({"subjects": None}, "subjects must be"),
        ({"subjects": 10**12}, "memory"),
        ({"effect": BUMP[1:]}, "a curve of 12 points"),
        ({"effect": "large"}, "effect must be"),
        ({"effect": np.nan * BUMP}, "finite"),
        ({"replicates": 0}, "replicates must be"),
        ({"alpha": 5}, "alpha"),
        ({"window": (3, 4)}, "window must be"),
        ({"statistic": "mean"}, "statistic must be"),
        ({"fit": "pilot.csv"}, "fitted by fui"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(InputError, match=message):
        fdalab.power(**{"fit": fit, "term": "x", "subjects": [8], "effect": 0} | options)


def test_other_kinds_of_pilot_are_refused():
    data = study() | {"item": np.tile(np.arange(6), 10)}
    with pytest.raises(InputError, match=r"crossed\. Do not just drop the items"):
        fdalab.power(fitted(data, "y ~ x + (1 | id) + (1 | item)"), "x", 8)
    with pytest.raises(InputError, match="Refit with inference='robust'"):
        fdalab.power(fitted(data, inference="published"), "x", 8)


@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_other_families_with_a_stretch_of_zeros(family):
    data, rng = study(16), np.random.default_rng(2)
    mean = np.exp(1 + data["y"] / 3)
    data["y"] = 1.0 * (data["y"] > 0) if family == "binomial" else rng.poisson(mean)
    data["y"][:, 8:] = 0
    fit = fitted(data, "y ~ x + (1 | id)", family=family)
    with pytest.warns(UserWarning, match="linear approximation"):
        none, large = (fdalab.power(fit, "x", 30, e, 40).power[0] for e in (0, np.full(12, 2.0)))
    assert none < 0.2 and large > 0.8


def test_without_a_random_term_each_curve_is_a_subject():
    fit = fitted(study(), "y ~ x")
    assert fdalab.power(fit, "x", [6, 100], 2 * BUMP, 20)["power"].round().tolist() == [0, 1]
