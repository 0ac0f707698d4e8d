"""FMEM as a user meets it: invariances, long grids, awkward data and bad input."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fdalab
from fdalab import InputError
from fdalab.simulate.zhu2019 import simulate

STUDY = simulate(subjects=40, locations=16, reading="unit-norm", seed=1)
Y = STUDY.arrays["y"]


def fit_to(formula=STUDY.formula, *, options=None, **changes):
    options = {"grid": STUDY.grid, "seed": 1, "draws": 200} | (options or {})
    return fdalab.fmem(formula, STUDY.arrays | changes, **options)


def with_value(where, value):
    y = Y.copy()
    y[where] = value
    return y


@pytest.fixture(scope="module")
def fit():
    return fit_to()


def test_the_simulator_follows_the_paper():
    study = simulate(subjects=2000, effect=0.1, seed=0)
    data = study.arrays
    assert np.bincount(np.bincount(data["id"])[1:]).tolist() == [0, 100, 600, 1300]
    assert study.data.groupby("id")["x2"].is_monotonic_increasing.all()
    x = np.column_stack([np.ones(len(data["y"])), data["x1"], data["x2"]])
    noise = data["y"] - x @ study.coef.to_numpy().T - study.smooth_deviations
    assert noise.var() == pytest.approx(0.01, rel=0.02)
    assert np.mean(study.random_effects**2) * 2 == pytest.approx(1.5, rel=0.1)
    scaled = simulate(subjects=2000, reading="unit-norm", seed=0)
    np.testing.assert_allclose(scaled.random_effects * np.sqrt(40), study.random_effects)
    with pytest.raises(InputError, match="unit-norm"):
        simulate(reading="unit")


def test_a_large_sample_recovers_the_truth():
    study = simulate(subjects=1500, reading="unit-norm", seed=2)
    fit = fdalab.fmem(study.formula, study.data, seed=1, draws=100)
    assert abs(fit.coef - study.coef).to_numpy().max() < 0.025
    found = fit.components("subject", 2)
    np.testing.assert_allclose(found.values, study.subject_eigenvalues, rtol=0.2)
    truth = study.subject_eigenfunctions.reshape(2, -1)
    assert abs(truth @ found.functions / 40).to_numpy().diagonal().min() > 0.97
    assert fit.variances["noise"].median() == pytest.approx(0.01, rel=0.1)
    effects = fit.random_effects.to_numpy().ravel()
    assert np.corrcoef(effects, study.random_effects.ravel())[0, 1] > 0.7
    assert fit.test("x2", value=study.coef["x2"] + 0.03).pvalue < 0.02


def test_the_parts_of_a_fit_agree(fit):
    np.testing.assert_allclose(fit.fitted + fit.residuals, Y)
    np.testing.assert_allclose(fit.predict(STUDY.data), fit.fitted)
    new = pd.DataFrame({"id": [999], "x1": [0.0], "x2": [1.0]})
    np.testing.assert_allclose(fit.predict(new).iloc[0], fit.coef["Intercept"] + fit.coef["x2"])
    assert list(fit.bands(constant_width=False)) == list(fit.bands())
    assert fit.test("x1") == fit.test({"x1": 1}) == fit_to().test("x1")
    assert "bandwidths" in repr(fit)


def test_chosen_bandwidths_can_be_fixed(fit):
    again = fit_to(options={"bandwidths": fit.bandwidths})
    pd.testing.assert_frame_equal(again.bands(), fit.bands())
    assert again.cross_validation.empty
    with pytest.raises(InputError, match="fixed"):
        again.plot_cross_validation()
    assert len(fit.plot_cross_validation().axes) == 5
    assert len(fit.plot().axes) == 3
    plt.close("all")


def test_row_order_and_text_ids_change_nothing(fit):
    data = STUDY.data.assign(id=lambda d: d["id"].map("p{:03}".format))
    other = fdalab.fmem(STUDY.formula, data.sample(frac=1, random_state=0), seed=1, draws=200)
    pd.testing.assert_frame_equal(other.bands(), fit.bands())
    np.testing.assert_allclose(other.smoothed.sort_index(), fit.smoothed, atol=1e-9)
    np.testing.assert_allclose(other.random_effects, fit.random_effects, atol=1e-9)
    assert other.test("x2", value=0.3).pvalue == fit.test("x2", value=0.3).pvalue


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_only_rescale_the_fit(fit, unit):
    other = fit_to(y=(Y + 1000) * unit, x2=STUDY.arrays["x2"] + 2000, x1=STUDY.arrays["x1"] / unit)
    assert other.bandwidths == fit.bandwidths
    np.testing.assert_allclose(other.coef["x2"] / unit, fit.coef["x2"], atol=1e-6)
    np.testing.assert_allclose(other.fitted / unit - 1000, fit.fitted, atol=1e-6)
    for options, tolerance in (({"bootstrap": "split"}, 0.01), ({"draws": 5000}, 0.04)):
        ours = other.test("x1", value=STUDY.coef["x1"] * unit**2, **options)
        expected = fit.test("x1", value=STUDY.coef["x1"], **options)
        assert ours.statistic == pytest.approx(expected.statistic, rel=1e-5)
        assert ours.pvalue == pytest.approx(expected.pvalue, abs=tolerance)


def test_the_units_of_the_grid_only_rescale_the_bandwidths(fit):
    other = fit_to(options={"grid": 500 + 60 * STUDY.grid})
    np.testing.assert_allclose(other.coef, fit.coef, atol=1e-8)
    assert other.bandwidths["refined"] == pytest.approx(60 * fit.bandwidths["refined"])


def test_binning_a_long_grid_changes_little():
    study = simulate(subjects=30, locations=150, reading="unit-norm", seed=3)
    binned, whole = (fdalab.fmem(study.formula, study.data, bins=b, draws=20) for b in (50, 150))
    assert binned.covariance("visit").shape == (50, 50)
    assert "50 bins" in repr(binned)
    assert abs(binned.coef - whole.coef).to_numpy().max() < 0.5 * whole.bands()["se"].median()
    first, second = (fit.components("visit").functions[1] for fit in (binned, whole))
    assert abs(first.corr(second)) > 0.99
    assert binned.variances["noise"].mean() == pytest.approx(0.01, rel=0.1)


def test_without_a_random_term_each_curve_is_a_subject():
    fit = fit_to("y ~ x1 + x2")
    assert fit.random_effects.empty
    assert list(fit.variances) == ["visit", "noise"]
    assert abs(fit.coef - fit.initial_coef).to_numpy().max() < 0.05
    assert fit.test(["Intercept", "x1", "x2"]).pvalue < 0.01


def test_constant_and_missing_locations_are_flagged_and_the_rest_is_fitted():
    y = with_value(np.s_[:, 0], 0.0)
    y[:, 5], y[2:, 9] = np.nan, np.nan
    fit, kept = fit_to(y=y), np.setdiff1d(np.arange(16), [0, 5, 9])
    assert fit.status.iloc[[0, 5, 9]].tolist() == ["constant", "missing", "missing"]
    for table in (fit.coef, fit.initial_coef, fit.variances, fit.smoothed.T):
        assert (table.iloc[0] == 0).all() and table.iloc[[5, 9]].isna().all(axis=None)
    assert fit.components("visit").functions.iloc[[5, 9]].isna().all(axis=None)
    rest = fit_to(y=Y[:, kept], options={"grid": STUDY.grid[kept]})
    bands = fit.bands(constant_width=True).query("se > 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(bands, rest.bands(constant_width=True))
    ours, expected = (own.test("x2", bootstrap="split") for own in (fit, rest))
    assert ours.statistic == pytest.approx(expected.statistic)
    assert "constant at s = 0.03125" in repr(fit)


def test_a_bandwidth_at_the_end_of_those_tried_is_reported():
    assert "has not settled" in repr(fit_to(options={"bandwidths": {"refined": [0.6, 0.9]}}))
    assert "has not settled" not in repr(fit_to(options={"bandwidths": {"refined": 0.6}}))


def test_gaps_in_covariates_cost_only_the_rows_that_are_used(fit):
    gappy = np.where(np.arange(len(Y)) % 20 == 0, np.nan, STUDY.arrays["x1"])
    pd.testing.assert_frame_equal(fit_to(other=gappy).coef, fit.coef)
    fewer = fit_to(x1=gappy)
    assert len(fewer.fitted) == np.isfinite(gappy).sum()
    assert "rows left out" in repr(fewer)


def test_curves_with_gaps_are_used_and_filled(fit):
    gaps = np.random.default_rng(0).uniform(size=Y.shape) < 0.1
    gappy = fit_to(y=with_value(gaps, np.nan))
    assert abs(gappy.coef - fit.coef).to_numpy().max() < 0.05
    assert np.std((gappy.smoothed.to_numpy() - Y)[gaps]) < 0.2
    assert gappy.test("x2").pvalue < 0.01


def test_a_level_held_by_one_subject_does_not_break_cross_validation():
    formula, rare = "y ~ x1 + rare + (1 | id)", 1.0 * (STUDY.arrays["id"] == 30)
    published = fit_to(formula, rare=rare, options={"inference": "published"})
    assert "'rare' rests on one subject" in repr(published)
    fit = fit_to(formula, rare=rare)
    assert np.isfinite(fit.cross_validation["score"]).all()
    assert "One subject dominates the estimate of 'rare'" in repr(fit)


def test_noise_alone_is_a_flagged_boundary_fit():
    fit = fit_to(y=np.random.default_rng(0).normal(size=Y.shape))
    assert (fit.status == "boundary").any()
    assert np.isfinite(fit.bands()["se"]).all()
    assert fit.test("x2").pvalue > 0.01


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ x1 + (1 | id)", {"id": np.arange(len(Y))}, "Drop the random term for 'id'"),
        ("y ~ x1 + copy + (1 | id)", {"copy": 2 * STUDY.arrays["x1"]}, "'copy' is aliased"),
        ("y ~ x1 + (x1 | id)", {}, "'x1' never varies"),
        ("y ~ x2 + (x2 || id)", {"x2": STUDY.arrays["x2"] + 1e6}, "centre its covariate"),
        ("y ~ x3 + (1 | id)", {}, "x3"),
        ("y ~ x1 + (1 | id", {}, "formula|parenthes"),
        ("y ~ x1 + (1 | id) + (1 | day)", {"day": np.arange(len(Y)) % 3}, "crossed"),
        ("y ~ w + (1 | id)", {"w": Y**2}, "fui"),
        ("x1 ~ x2 + (1 | id)", {"options": {"grid": None}}, "needs a curve"),
        (STUDY.formula, {"y": with_value((3, 4), np.inf)}, "'y'"),
        (STUDY.formula, {"y": Y[:, :3], "options": {"grid": None}}, "at least 4"),
        (STUDY.formula, {"y": with_value(np.s_[:, 3:], 1.0)}, "only 3 grid points"),
        (
            STUDY.formula,
            {"y": with_value(np.arange(Y.size).reshape(Y.shape) % 3 > 0, np.nan)},
            "half",
        ),
        (STUDY.formula, {"y": np.outer(STUDY.arrays["x1"], np.ones(16))}, "exactly"),
        (STUDY.formula, {"options": {"bandwidths": 0.1}}, "must map"),
        (STUDY.formula, {"options": {"bandwidths": {"final": 0.1}}}, "'refined'"),
        (STUDY.formula, {"options": {"bandwidths": {"refined": [0.1, -1]}}}, "positive"),
        (STUDY.formula, {"options": {"bandwidths": {"refined": []}}}, "positive"),
        (STUDY.formula, {"options": {"bandwidths": {"visit": 0.05}}}, "must exceed 0.0625"),
        (STUDY.formula, {"options": {"bins": 2}}, "bins"),
        (STUDY.formula, {"options": {"draws": 0}}, "draws"),
        (STUDY.formula, {"options": {"draws": 10**12}}, "needs about"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, changes, message):
    with pytest.raises(InputError, match=message):
        fit_to(formula, **changes)


def test_bad_requests_to_a_fit_are_refused(fit):
    for request, message in [
        (lambda: fit.test("x22"), "Did you mean 'x2'"),
        (lambda: fit.test("x2", value=[1, 2]), "16 points"),
        (lambda: fit.test("x2", value=np.nan), "finite"),
        (lambda: fit.test("x2", bootstrap="pairs"), "'whole'"),
        (lambda: fit.components("noise"), "'visit'"),
    ]:
        with pytest.raises(InputError, match=message):
            request()


@pytest.mark.real_data
def test_age_matters_in_the_ndar_data_and_sex_does_not():
    formula = "fa ~ sex + log(age) + I(log(age)**2) + (log(age) | id)"
    fit = fdalab.fmem(formula, fdalab.datasets.ndar(), seed=1)
    for options in ({}, {"bootstrap": "split"}):
        assert fit.test(["log(age)", "I(log(age)**2)"], **options).pvalue < 0.01
        assert fit.test("sex", **options).pvalue > 0.05
