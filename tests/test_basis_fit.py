"""What FAMM and WFMM must both do with awkward data, and the fit that they share."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import fdalab

FORMULA = "y ~ x + (x | id)"
S = np.linspace(0, 1, 17)
METHODS = {
    "famm": partial(fdalab.famm, basis_size=7, intercept_basis_size=8, seed=1),
    "wfmm": partial(fdalab.wfmm, draws=200, burn_in=30, seed=1),
}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    subject, x = np.repeat(np.arange(15), 4), rng.normal(1, 1, 60)
    own = rng.normal(size=(15, 2))[subject]
    y = 3 + np.cos(3 * S) + np.outer(x, S**2) + np.outer(own[:, 0], 1 + np.sin(5 * S) / 2)
    y += np.outer(0.3 * x * own[:, 1], np.cos(4 * S)) + 0.2 * rng.normal(size=y.shape)
    return {"id": subject, "x": x, "other": rng.normal(size=60), "y": y}


def test_order_labels_units_and_offsets_do_not_matter(method, data):
    fit, order = method(FORMULA, data), np.random.default_rng(1).permutation(60)
    se = fit.bands().query("term == 'x'")["se"].to_numpy()
    for unit in (1e-8, 1e8):
        labels = [f"mouse {20 - k}" for k in data["id"][order]]
        changed = {"id": labels, "x": 2000 + 10 * data["x"][order], "y": unit * data["y"][order]}
        again = method(FORMULA, changed)
        assert np.abs((10 * again.coef["x"] / unit - fit.coef["x"]) / se).max() < 1e-3
        np.testing.assert_allclose(again.fitted / unit, fit.fitted.iloc[order], atol=1e-3)


def test_an_empty_location_is_bridged_and_the_rest_fitted(method, data):
    rest = method(FORMULA, data | {"y": np.delete(data["y"], 5, axis=1)}, grid=np.delete(S, 5))
    data["y"][:, 5] = np.nan
    fit = method(FORMULA, data, grid=S)
    assert "all missing at s = 0.3125" in repr(fit)
    np.testing.assert_allclose(fit.coef.drop(index=S[5]), rest.coef, atol=1e-6)
    np.testing.assert_allclose(fit.coef.iloc[5], fit.coef.iloc[[4, 6]].mean())


def test_gaps_cost_only_the_rows_that_they_must(method, data):
    data["other"][:20] = data["x"][:3] = data["y"][10, 4:7] = np.nan
    fit = method(FORMULA, data)
    assert fit.summary().facts["rows used"] == 57
    assert fit.summary().facts["rows left out"].startswith("3 ")
    assert fit.fitted.notna().all(axis=None)


def test_predictions_use_known_subjects_functions(method, data):
    fit = method(FORMULA, data)
    assert 0.12 < fit.residuals.to_numpy().std() < 0.22
    known, new = fit.predict({"id": [3, 99], "x": [2.0, 2.0]}).to_numpy()
    np.testing.assert_allclose(new, fit.coef @ [1, 2])
    np.testing.assert_allclose(known - new, [1, 2] @ fit.random_effects.loc["id", 3, :])
    with pytest.raises(fdalab.InputError, match="x"):
        fit.predict({"id": [3]})


def test_the_published_test_agrees_with_the_joint_band(method, data):
    fit = method("y ~ x + other + (x | id)", data, inference="published")
    assert fit.test("x").pvalue < 0.01
    assert fit.test(["x", "other"]).pvalue < 0.01
    pvalue = fit.test("other").pvalue
    assert pvalue > 0.05
    for level, excludes in ((1 - pvalue / 2, False), ((1 - pvalue) / 2, True)):
        band = fit.bands(level).query("term == 'other'")
        half = np.quantile(fit._functions["other"].band.maxima, level) * band["se"]
        assert (band["estimate"].abs() > half).any() == excludes


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 0 + x + (0 + x | id)", "y ~ 1 + (x || id)"])
def test_formulas_without_the_usual_parts(method, data, formula):
    bands = method(formula, data | {"y": data["y"][:, :5]}).bands()
    assert ((bands["joint_lower"] < bands["estimate"]) & (bands["se"] > 0)).all()


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA, lambda d: {"id": np.arange(60)}, "id"),
        ("y ~ x + twin", lambda d: {"twin": 2 * d["x"]}, "twin"),
        ("y ~ x + flat", lambda d: {"flat": np.ones(60)}, "flat"),
        ("y ~ x + (age | id)", lambda d: {"age": 1.0 * d["id"]}, "age"),
        ("y ~ x + (1 | id) + (1 | day)", lambda d: {"day": np.arange(60) % 4}, "cross"),
        ("y ~ othr", lambda d: {}, "other"),
        ("y ~ x + (1 | id", lambda d: {}, "formula"),
        ("y ~ w", lambda d: {"w": d["y"] ** 2}, "'w' is a curve"),
        ("other ~ x", lambda d: {}, "needs a curve"),
        (FORMULA, lambda d: {"y": np.where(d["y"] > 5, np.inf, d["y"])}, "'y'.*infinite"),
        (FORMULA, lambda d: {"y": d["y"][:, :3]}, "'y'"),
        (FORMULA, lambda d: {"y": d["y"] * (S > 0.9)}, "'y' varies .* only 2"),
        (FORMULA, lambda d: {"y": np.outer(d["x"], 1 + S)}, "'y'.*exactly"),
    ],
)
def test_bad_input_is_named(method, data, formula, change, message):
    with pytest.raises(fdalab.InputError, match=message):
        method(formula, data | change(data))


def test_a_job_too_large_for_memory_is_refused(method, data, monkeypatch):
    monkeypatch.setenv("FDALAB_MEMORY_GIB", "0.0002")
    with pytest.raises(fdalab.InputError, match="mm on 60 curves of 17 points needs about"):
        method(FORMULA, data)


def test_numbered_columns_are_the_same_curve(method, data):
    table = pd.DataFrame(data["y"], columns=[f"y.{k}" for k in range(1, 18)]).sort_index(axis=1)
    table = table.assign(id=data["id"], x=data["x"], yAUC=1.0)
    np.testing.assert_allclose(method(FORMULA, table).coef, method(FORMULA, data).coef, atol=1e-6)
