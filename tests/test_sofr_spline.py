import numpy as np
import pytest
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

import fdalab
from fdalab.core.bases import BSplines
from fdalab.core.grid import quadrature_weights
from fdalab.simulate.liu2017 import oracle, simulate

T = np.linspace(0, 1, 30)
WEIGHTS = quadrature_weights(T)
SLOPE = 1 + 2 * np.sin(2 * np.pi * T)
FORMULA = "y ~ w + x + (1 + w + x | id)"


def sample(subjects=25, visits=10, spread=1.0, seed=0):
    """Curves of ten cosines, and subjects whose slopes differ by two wiggly functions."""
    rng, k = np.random.default_rng(seed), np.arange(10)
    ids = np.repeat(np.arange(subjects), visits)
    x = rng.normal(size=(len(ids), 10)) / (1 + k / 3) @ np.cos(np.pi * k[:, None] * T) * 2
    own = spread * rng.normal(size=(subjects, 2)) @ [np.sin(4 * np.pi * T), np.cos(2 * np.pi * T)]
    w, (level, tilt) = rng.normal(size=len(ids)), rng.normal(size=(2, subjects))[:, ids]
    y = 2 + level + (0.5 + tilt) * w + x * (SLOPE + own[ids]) @ WEIGHTS + rng.normal(size=len(ids))
    return {"id": ids, "y": y, "w": w, "x": x}, own


def fit_to(data, formula=FORMULA, **options):
    return fdalab.sofr_spline(formula, data, **{"grid": T} | options)


@pytest.fixture(scope="module")
def data():
    return sample()[0]


@pytest.fixture(scope="module")
def fit(data):
    return fit_to(data)


def test_infinite_smoothing_gives_the_reml_fit_of_statsmodels(data):
    """Straight slopes make an ordinary mixed model, with a block of D for the curve."""
    own = np.random.default_rng(5).normal(size=(25, 2)) @ [T**0, 3 * T - 1.5]
    y = data["y"] + data["x"] * own[data["id"]] @ WEIGHTS
    ours = fit_to(data | {"y": y}, smoothing=1e9, random_smoothing=1e9, inference="published")
    line = np.column_stack([T**0, T])
    x = np.column_stack([np.ones(len(y)), data["w"], data["x"] * WEIGHTS @ line])
    free = MixedLMParams.from_components(np.ones(4), cov_re=np.eye(4))
    free.cov_re = np.kron(np.eye(2), np.ones((2, 2)))
    theirs = MixedLM(y, x, data["id"], x).fit(free=free, method="bfgs", gtol=1e-8)
    np.testing.assert_allclose(ours.scalar_coef["estimate"], theirs.fe_params[:2], atol=1e-3)
    np.testing.assert_allclose(ours.scalar_coef["se"], theirs.bse_fe[:2], rtol=0.02)
    np.testing.assert_allclose(ours.coef["x"], line @ theirs.fe_params[2:], atol=1e-3)
    np.testing.assert_allclose(
        ours.slope_covariance(), line @ theirs.cov_re[2:, 2:] @ line.T, atol=5e-3
    )
    np.testing.assert_allclose(ours.fitted, theirs.fittedvalues, atol=5e-3)


def test_estimates_and_intervals_are_equations_8_and_11_in_the_full_basis(data):
    """The curves span 10 of the 17 dimensions, and the penalty alone bounds the other seven."""
    ours, splines = (
        fit_to(data, "y ~ w + x + (0 + x | id)", smoothing=1e-3, inference="published"),
        BSplines.even(0, 1, 17),
    )
    weighted, variance = data["x"] * WEIGHTS, ours.residual_sd**2
    v = weighted @ ours.slope_covariance().to_numpy() @ weighted.T / variance
    v = v * (data["id"][:, None] == data["id"]) + np.eye(len(v))
    w = np.column_stack([np.ones(len(v)), data["w"], weighted @ splines(T)])
    inverse = np.linalg.inv(w.T @ np.linalg.solve(v, w) + 1e-3 * np.pad(splines.gram(2), (2, 0)))
    coef = inverse @ w.T @ np.linalg.solve(v, data["y"])
    surface = variance * splines(T) @ inverse[2:, 2:] @ splines(T).T
    np.testing.assert_allclose(ours.coef["x"], splines(T) @ coef[2:], atol=1e-7)
    np.testing.assert_allclose(ours.bands()["se"], np.sqrt(np.diag(surface)), rtol=1e-6)
    np.testing.assert_allclose(ours.scalar_coef["se"] ** 2, variance * np.diag(inverse)[:2])


def test_wiggly_individual_slopes_and_their_covariance_are_recovered():
    data, own = sample(subjects=40, visits=40, spread=3.0)
    fit = fit_to(data)
    error = fit.individual_slopes().to_numpy().T - SLOPE - own
    assert np.mean(error**2) < 0.1 * np.mean(own**2)
    truth = np.cov(own.T)
    assert np.linalg.norm(fit.slope_covariance() - truth) < 0.3 * np.linalg.norm(truth)
    assert fit.converged and fit.residual_sd == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("rule", ["reml", "gcv"])
def test_each_curve_has_its_own_grid_basis_and_smoothing(data, rule):
    rng, days = np.random.default_rng(2), np.arange(1.0, 53)
    season, z = np.cos(2 * np.pi * days / 52), rng.normal(size=(250, 52))
    both = data | {"z": z, "y": data["y"] + z * season @ quadrature_weights(days)}
    fit = fit_to(
        both,
        "y ~ w + x + z + (1 + w + x | id)",
        grid={"x": T, "z": days},
        basis={"z": "fourier"},
        basis_size={"z": 9},
        random_basis_size={"x": 8},
        smoothing={"x": rule, "z": 1e12},
    )
    np.testing.assert_allclose(fit.coef["z"].dropna(), season, atol=0.06)
    assert np.mean((fit.coef["x"].dropna() - SLOPE) ** 2) < 0.1 * np.mean(SLOPE**2)
    assert fit.smoothing.loc["z", "df"] == pytest.approx(3, abs=1e-3)
    assert fit.smoothing["random_smoothing"].isna().tolist() == [False, True]


def test_the_curvature_penalty_of_a_fourier_basis_spares_only_a_constant(data):
    fit = fit_to(data, "y ~ x", basis="fourier", penalty="curvature", period=1, smoothing=1e9)
    assert np.ptp(fit.coef["x"]) < 1e-6


def test_predictions_for_training_rows_known_subjects_and_new_ones(data, fit):
    np.testing.assert_allclose(fit.predict(data), fit.fitted)
    np.testing.assert_allclose(fit.fitted + fit.residuals, data["y"])
    x = data["x"][:2]
    new = fit.predict({"id": [3, 99], "w": [0.0, 0.0], "x": x})
    level = fit.scalar_coef["estimate"]["Intercept"]
    own = fit.random_effects["Intercept"][3] + x[0] * fit.individual_slopes()[3] @ WEIGHTS
    np.testing.assert_allclose(new, level + np.array([own, x[1] * fit.coef["x"] @ WEIGHTS]))
    with pytest.raises(fdalab.InputError, match="x"):
        fit.predict({"id": [3, 99], "w": [0.0, 0.0], "x": x[:, :20]})


def test_denoising_brings_the_fit_closer_to_that_of_the_true_curves():
    clean, noisy = (simulate(subjects=30, visits=6, noise=sd, seed=1) for sd in (0.0, 1.0))
    fits = [
        fdalab.sofr_spline(s.formula, s.data, grid=s.grid, smoothing=1e-7, denoise=denoise)
        for s, denoise in ((clean, False), (noisy, True), (noisy, False))
    ]
    denoised, raw = (np.std(fit.fitted - fits[0].fitted) for fit in fits[1:])
    assert denoised < raw
    assert "denoised by" in repr(fits[1])
    np.testing.assert_allclose(fits[1].predict(noisy.data), fits[1].fitted)


def test_gaps_in_curves_are_filled_and_gaps_in_numbers_are_counted(data, fit):
    x, w = data["x"].copy(), data["w"].copy()
    x[np.random.default_rng(0).random(x.shape) < 0.05] = x[:, 7] = w[:2] = np.nan
    gappy = data | {"x": x, "w": w, "unused": np.full(250, np.nan)}
    found = fit_to(gappy)
    assert len(found.fitted) == 248
    assert "gaps filled" in repr(found) and "rows left out" in repr(found)
    assert np.abs(found.coef - fit.coef).max().item() < 0.3
    np.testing.assert_allclose(found.predict(gappy), found.fitted)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_order_ids_and_units_do_not_matter(data, fit, unit):
    order = np.random.default_rng(0).permutation(250)
    changed = {
        "id": np.array([f"s{99 - k}" for k in data["id"]]),
        "y": unit * data["y"],
        "w": 2000 + data["w"],
        "x": data["x"] / unit,
    }
    found = fit_to({k: v[order] for k, v in changed.items()}, grid=1000 + 50 * T)
    np.testing.assert_allclose(found.fitted / unit, fit.fitted.to_numpy()[order], atol=2e-3)
    for column in ("estimate", "se"):
        np.testing.assert_allclose(
            found.bands()[column] * 50 / unit**2, fit.bands()[column], atol=2e-3
        )


def test_curves_with_one_integral_leave_the_level_of_the_slope_flagged(data):
    x = data["x"] - (data["x"] @ WEIGHTS)[:, None]
    centred, raised = (fit_to(data | {"x": x + level}, "y ~ w + x + (1 | id)") for level in (0, 5))
    assert "undetermined" in repr(centred) and "undetermined" in repr(raised)
    np.testing.assert_allclose(raised.coef, centred.coef, atol=1e-6)
    np.testing.assert_allclose(raised.fitted, centred.fitted, atol=1e-6)


def test_a_variance_of_zero_is_flagged(data, fit):
    """Every subject has the same rows."""
    same = data | {"y": np.tile(data["y"][:10], 25), "x": np.tile(data["x"][:10], (25, 1))}
    found = fit_to(same, "y ~ x + (1 | id)", smoothing=1.0)
    assert "no variance of 'Intercept'" in repr(found)
    assert "Boundary" not in repr(fit)


def test_double_bars_make_the_numbers_independent(data):
    shifted = data | {"w": data["w"] + 3}
    joint, apart = (fit_to(shifted, f"y ~ w + x + (w {bar} id)") for bar in ("|", "||"))
    np.testing.assert_allclose(joint.fitted, fit_to(data, "y ~ w + x + (w | id)").fitted, atol=2e-3)
    assert np.abs(apart.fitted - joint.fitted).max() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "wavelet"}, "basis must be one of"),
        ({"basis": {"xx": "fourier"}}, "Did you mean 'x'"),
        ({"basis": "fourier", "basis_size": 10}, "Use 11"),
        ({"basis": "fourier", "period": -1}, "period"),
        ({"basis_size": 3}, "at least 4"),
        ({"random_basis_size": 5000}, "random_basis_size can be at most"),
        ({"penalty": "harmonic"}, "basis='fourier'"),
        ({"smoothing": 0}, "positive"),
        ({"random_smoothing": "gcv"}, "'reml'"),
        ({"denoise": "yes"}, "True or False"),
        ({"formula": "y ~ w + (1 | id)", "grid": None}, "needs a curve"),
        ({"formula": "x ~ w + (1 | id)"}, "fui"),
        ({"formula": "y ~ ww + x"}, "'w'"),
        ({"formula": "y ~ x + (1 | row)"}, "'row' has one row"),
        ({"formula": "y ~ x + (1 | id) + (1 | visit)"}, "crossed"),
        ({"formula": "y ~ x + (1 | id/half)"}, "one grouping factor"),
        ({"formula": "y ~ x + (group | id)"}, "'group' never varies"),
        ({"formula": "y ~ x + copy"}, "'copy' is aliased with 'x'"),
        ({"formula": "y ~ x + one"}, "'one' is constant"),
        ({"formula": "one ~ x + (1 | id)"}, "'one' is the same"),
        ({"formula": "w ~ x + I(2 * w)"}, "'w'"),
        ({"formula": "group ~ x + (1 | id)"}, "fit 'group' exactly"),
        ({"formula": "group ~ w + x + (1 + w + x | id)"}, "fit 'group' exactly"),
        ({"formula": "y ~ x + infinite"}, "infinite"),
        ({"formula": "y ~ short", "grid": None}, "short"),
    ],
)
def test_bad_input_is_refused_by_name(data, options, message):
    rows = np.arange(250)
    extra = {"row": rows, "visit": rows % 10, "half": rows % 2, "group": data["id"] % 2}
    extra |= {"copy": 2 * data["x"], "one": rows**0, "short": data["x"][:, :2]}
    with pytest.raises(fdalab.InputError, match=message):
        fit_to(data | extra | {"infinite": np.where(rows == 4, np.inf, rows)}, **options)


def test_too_few_rows_and_too_little_memory_are_refused(data, monkeypatch):
    with pytest.raises(fdalab.InputError, match="too few"):
        fit_to({k: v[:5] for k, v in data.items()}, "y ~ w + x")
    monkeypatch.setenv("FDALAB_MEMORY_GIB", "0.0002")
    with pytest.raises(fdalab.InputError, match="sofr_spline on 25 subjects"):
        fit_to(data)


@pytest.mark.parametrize(
    ("reading", "variance"),
    [("printed", 0.5 + 0.5 / 2 + 0.2 / 3), ("sd-normal", 0.25 + 0.25 / 2 + 0.04)],
)
def test_the_simulator_draws_equation_13(reading, variance):
    """Without the integrals and alpha, what is left is the error plus z' gamma."""
    found = simulate(subjects=4000, visits=1, reading=reading, seed=0)
    data = found.data
    left = data["y"] - 3 - data["w1"] - 0.5 * data["w2"]
    for name, own in found.deviations.items():
        left -= data[name] * (found.coef[name].to_numpy() + own) @ quadrature_weights(found.grid)
    assert left.mean() == pytest.approx(0, abs=0.07)
    assert left.var() == pytest.approx(1 + variance, rel=0.08)


def test_the_oracle_is_consistent_and_its_errors_are_orthogonal_to_its_predictions():
    study = simulate(subjects=1500, visits=10, noise=1.0, seed=0)
    for name, (slope, own) in oracle(study).items():
        np.testing.assert_allclose(slope, study.coef[name], atol=0.15)
        assert np.sum(own * study.deviations[name]) == pytest.approx(np.sum(own**2), rel=0.15)


def test_curves_that_vary_in_few_directions_are_noted():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)
    for waves, noted in ((3, True), (12, False)):
        x = rng.normal(size=(60, waves)) @ np.cos(np.pi * np.outer(range(waves), t))
        fit = fdalab.sofr_spline("y ~ x", {"x": x, "y": rng.normal(x @ t)}, grid=t)
        assert ("vary in only" in repr(fit)) == noted
