"""Nothing is made up where predictor curves are constant or missing, and doubtful fits say so."""

import numpy as np
import pytest

import fdalab
from fdalab.core.grid import quadrature_weights
from fdalab.models.sofr_spline import smoothing

T = np.linspace(0, 1, 50)
SLOPE = 2 + np.cos(np.pi * T)
METHODS = {"sofr_fpca": {"components": 5}, "sofr_spline": {"basis_size": 10}}


def study(seed=0, stretch=slice(0), value=np.nan, shapes=0):
    """The curves have ``value`` on ``stretch``. Subjects' slopes differ in ``shapes`` ways."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(20), 12)
    waves = np.cos(np.pi * np.arange(5)[:, None] * T)
    x = 5 + rng.normal(size=(240, 5)) * [1, 4, 1, 0.7, 0.5] @ waves
    x[:, stretch] = value
    slopes = SLOPE + 2 * rng.normal(size=(20, shapes)) @ waves[1 : 1 + shapes]
    signal = np.nan_to_num(x - 5) * slopes[ids] @ quadrature_weights(T)
    return {"id": ids, "x": x, "y": signal + rng.normal(0, 0.05, 240)}


def fit_to(method, data, formula="y ~ x + (1 + x | id)"):
    return getattr(fdalab, method)(formula, data, grid=T, **METHODS[method])


def random_stretch(seed):
    """At the start, inside or at the end of the grid."""
    rng = np.random.default_rng(seed)
    length = rng.integers(10, 18)
    first = [0, rng.integers(8, 20), 50 - length][seed % 3]
    return np.isin(np.arange(50), first + np.arange(length))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [np.nan, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_slope_is_blank_where_its_curves_say_nothing(method, value, seed):
    blank = random_stretch(seed)
    data = study(seed, blank, value)
    fit = fit_to(method, data)
    for table in (fit.bands().iloc[:, 2:], fit.individual_slopes(), fit.slope_covariance()):
        np.testing.assert_array_equal(table.isna().all(axis=1), blank)
    assert fit.individual_bands()["joint_upper"].isna().sum() == 20 * blank.sum()
    assert np.isfinite(fit.bands()[~blank].iloc[:, 2:]).all(axis=None)
    error = np.abs(fit.coef["x"].to_numpy() - SLOPE)[~blank]
    se = fit.bands()["se"][~blank]
    assert (error < 0.1 + 4 * se).all() and se.median() < 0.3
    assert ("have no values" if np.isnan(value) else "are constant") in repr(fit)
    other = data | {"x": np.where(blank, 99.0, data["x"])}
    np.testing.assert_allclose(fit.predict(other), fit.fitted)
    assert fit.plot().axes and fit.plot_individual().axes


@pytest.mark.parametrize("value", [np.nan, 3.0])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["face", "pace"])
def test_components_keep_a_constant_and_leave_a_gap_empty(value, seed, method):
    blank = random_stretch(seed)
    curves = study(seed, blank, value)["x"]
    found = fdalab.fpca(curves, grid=T, components=5, method=method, penalty=1e-6)
    np.testing.assert_array_equal(found.mean[blank], value)
    np.testing.assert_array_equal(found.eigenfunctions[blank], 0 * value)
    np.testing.assert_allclose(found.reconstruct(), curves, atol=0.15)  # not bent beside it
    functions = found.eigenfunctions.fillna(0).to_numpy()
    np.testing.assert_allclose(
        functions.T * quadrature_weights(T) @ functions, np.eye(5), atol=1e-8
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_short_gap_is_bridged_but_an_end_is_not(method):
    fit = fit_to(method, study(stretch=[0, 20, 21]), "y ~ x")
    assert np.flatnonzero(fit.coef["x"].isna()).tolist() == [0]
    assert "smoothed across these short gaps" in repr(fit)


@pytest.mark.parametrize("method", METHODS)
def test_curves_that_differ_at_two_positions_are_refused(method):
    with pytest.raises(fdalab.InputError, match="the same at all but 2 positions"):
        fit_to(method, study(stretch=slice(2, None), value=1.0))


@pytest.mark.parametrize("method", METHODS)
def test_a_binary_response_is_noted(method):
    data = study()
    assert "only the values" not in repr(fit_to(method, data, "y ~ x"))
    assert "only the values 0 and 1" in repr(fit_to(method, data | {"y": data["y"] > 0}, "y ~ x"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shapes", [1, 3])
def test_random_slopes_with_one_shape_are_noted(method, shapes):
    data = study(shapes=shapes)
    assert ("collapsed" in repr(fit_to(method, data))) == (shapes == 1)


def test_smoothing_that_has_not_settled_is_noted(monkeypatch):
    data = study(shapes=2)
    assert "not settled" not in repr(fit_to("sofr_spline", data))
    steps = iter(range(99))
    monkeypatch.setattr(smoothing, "choose_fixed", lambda *_: np.array([2.0 ** (next(steps) % 2)]))
    assert "not settled" in repr(fit_to("sofr_spline", data, "y ~ x + (1 | id)"))
