"""``fdalab.fnmem`` as users meet it, and its steps against the paper's equations written slowly."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import fdalab
from fdalab import InputError, means
from fdalab.models.fnmem.smoothing import KernelSmoother
from fdalab.simulate.kong2024 import simulate

STUDY = simulate(model=3, subjects=30, locations=9, seed=1)
START = {"beta1": 0.5, "beta2": 0.5}


def fit_study(mean=STUDY.mean, data=STUDY.arrays, **options):
    defaults = {"group": "id", "start": START, "grid": STUDY.grid, "nodes": 3, "seed": 1}
    return fdalab.fnmem("y", mean, data, **defaults | {"draws": 50} | options)


@pytest.fixture(scope="module")
def fit():
    return fit_study(bandwidth=0.2, random_bandwidth=0.3, tolerance=1e-10, inference="published")


def epanechnikov(s, bandwidth):
    return np.maximum(1 - ((STUDY.grid - s) / bandwidth) ** 2, 0)


def linearised(fit, m):
    """Model (2) at one location: each subject's X, Sigma^-1 and working response."""
    raw, data = fit._raw, STUDY.arrays
    for i, b in enumerate(raw.effects[m]):
        rows, phi = data["id"] == i + 1, raw.coef[m] + b
        x = data["x1"][rows], data["x2"][rows]
        z = np.transpose([STUDY.mean(*x, *phi + 1e-20j * e).imag * 1e20 for e in np.eye(2)])
        sigma = raw.residual_variance[m] * np.eye(5) + z @ raw.random_covariance[m] @ z.T
        yield z, np.linalg.inv(sigma), data["y"][rows, m] - STUDY.mean(*x, *phi) + z @ phi


def corrected(fit, values):
    known = np.ones(fit.coef.shape, dtype=bool)
    return KernelSmoother(fit.coef.index.to_numpy(), known, fit.bandwidth).corrected(values)


@pytest.mark.parametrize("contrast", [[[0.0, 1.0]], [[1.0, 0.0], [1.0, -1.0]]])
def test_global_test_follows_the_paper(fit, contrast):
    r, statistic, null = np.array(contrast), 0.0, 0.0
    tau = np.random.default_rng(1).standard_normal((50, 30))
    value = r @ STUDY.coef.T.to_numpy() + 0.05
    weights, centres = np.array([0.5, *[1] * 7, 0.5]) / 8, corrected(fit, fit._raw.coef)
    for m, (beta, centre) in enumerate(zip(fit._raw.coef, centres, strict=True)):
        parts = list(linearised(fit, m))
        inverse = np.linalg.inv(sum(x.T @ w @ x for x, w, _ in parts))
        star = beta - inverse @ r.T @ np.linalg.solve(r @ inverse @ r.T, r @ beta - value[:, m])
        own, under_null = (
            np.array([r @ inverse @ x.T @ w @ (omega - x @ at) for x, w, omega in parts])
            for at in (beta, star)
        )
        d = r @ centre - value[:, m]
        statistic += weights[m] * d @ np.linalg.solve(own.T @ own, d)
        null += weights[m] * np.array(
            [t @ under_null @ np.linalg.solve(own.T * t**2 @ own, t @ under_null) for t in tau]
        )
    result = fit.test(contrast, value=value)
    assert result.statistic == pytest.approx(statistic, rel=1e-4)
    assert 0 < np.sum(null >= statistic) < len(null)
    assert result.pvalue == (1 + np.sum(null >= statistic)) / (1 + len(null))


def test_the_scripts_statistics_divide_by_their_own_variance(fit):
    influence = []
    for m, beta in enumerate(fit._raw.coef):
        parts = list(linearised(fit, m))
        inverse = np.linalg.inv(sum(x.T @ w @ x for x, w, _ in parts))
        influence.append([inverse[0] @ x.T @ w @ (omega - x @ beta) for x, w, omega in parts])
    smoothed = corrected(fit, np.dstack([influence, influence]))[..., 0]
    script = corrected(fit, fit._raw.coef)[:, 0] ** 2 / np.square(smoothed).sum(axis=1)
    nmem = fit._raw.coef[:, 0] ** 2 / np.square(influence).sum(axis=1)
    found = fit.test("beta1", statistic="as-coded"), fit.test("beta1", smooth=False)
    assert_allclose([t.statistic for t in found], np.trapezoid([script, nmem], STUDY.grid), 1e-4)
    late = fit.test("beta1", smooth=False, window=(0.5, 1)).statistic
    assert late == pytest.approx(2 * np.trapezoid(nmem[4:], STUDY.grid[4:]), rel=1e-4)


def test_coef_is_the_kernel_average_and_the_band_has_constant_width(fit):
    slow = [np.average(fit.pointwise.coef, 0, epanechnikov(s, 0.2)) for s in STUDY.grid]
    assert_allclose(fit.coef, slow)
    band = fit.bands(0.99).query("term == 'beta1'")
    width = band["joint_upper"] - band["joint_lower"]
    assert_allclose(width, width.mean())
    assert (width > band["upper"] - band["lower"] - 1e-12).all()


def test_bias_correction_restores_a_quadratic_on_an_uneven_grid():
    rng, s = np.random.default_rng(1), np.linspace(0, 1, 15) ** 1.3
    subject, x = np.arange(12).repeat(3), rng.normal(size=36)
    y = 10 * s**2 + (rng.normal(size=12)[subject] + x + rng.normal(size=36))[:, None]
    data, start = {"y": y, "x": x, "id": subject}, {"a": 0, "b": 0}
    fit = fit_study(lambda x, a, b: a + b * x, data, start=start, random="a", grid=s, bandwidth=0.3)
    band, raw = fit.bands(0.9999).query("term == 'a'"), fit.pointwise.coef["a"]
    assert np.abs(fit.coef["a"] - raw).max() > 0.5
    assert_allclose((band["joint_lower"] + band["joint_upper"])[3:9] / 2, raw.iloc[3:9], atol=1e-3)
    assert_allclose(corrected(fit, fit._raw.coef)[:, 0], raw, atol=1e-3)


def test_cross_validation_smooths_flat_curves_more_than_rough_ones():
    rng, subject = np.random.default_rng(1), np.arange(12).repeat(3)
    noise = rng.normal(size=(12, 40))[subject] + rng.normal(size=(36, 40))
    data, options = {"id": subject, "x": np.ones(36)}, {"start": {"a": 0}, "grid": None}
    flat, rough = (
        fit_study(lambda x, a: a * x, data | {"y": y}, **options)
        for y in (noise, noise + 10 * np.sin(np.arange(40) / 2))
    )
    assert rough.bandwidth < 1 < 2 < flat.bandwidth
    assert rough.update(bandwidth="as-coded").bandwidth == pytest.approx(1.05)
    assert flat.update(bandwidth="as-coded").bandwidth == flat.bandwidth


@pytest.mark.parametrize(("subject", "m"), [(0, 0), (7, 4)])
def test_subject_functions_solve_the_local_problem(fit, subject, m):
    raw, data, s = fit._raw, STUDY.arrays, STUDY.grid
    rows, kernel = data["id"] == subject + 1, epanechnikov(s[m], 0.3)
    root = np.linalg.cholesky(2 * np.average(raw.random_covariance, 0, kernel))

    def residuals(point):
        level, slope = point.reshape(2, 2)
        phi = raw.coef + level + np.outer((s - s[m]) / 0.3, slope)
        error = data["y"][rows] - STUDY.mean(data["x1"][rows, None], data["x2"][rows, None], *phi.T)
        ridge = np.linalg.solve(root, point.reshape(2, 2).T)
        return np.append(error * np.sqrt(kernel / raw.residual_variance), ridge)

    found = fit.random_effects.loc[("id", subject + 1)].iloc[:, m]
    assert_allclose(found, least_squares(residuals, np.zeros(4)).x[:2], atol=1e-3)


def test_recovers_the_subjects_functions_and_their_components():
    study = simulate(model=1, subjects=80, seed=2)
    fit = fit_study(study.mean, study.data, grid=None, tolerance=0.01)
    error = fit.random_effects.to_numpy().reshape(80, 2, -1) - study.random_effects
    unsmoothed = fit._raw.effects.transpose(1, 2, 0) - study.random_effects
    assert error.std() < 0.8 * unsmoothed.std()
    found, true = fit.components("beta2", 2), study.random_effects[:, 1]
    true = true - true.mean(axis=0)  # The sample mean goes into beta.
    assert_allclose(found.values, np.linalg.svd(true)[1][:2] ** 2 / 80 / 24, rtol=0.25)
    assert found.shares.sum() > 0.9
    assert_allclose(fit.covariance().loc["beta2", "beta2"], fit.covariance("beta2"))
    assert fit.residuals.to_numpy().var() == pytest.approx(0.1, rel=0.2)
    assert fit.test("beta1").pvalue < 0.02 < fit.test("beta1", value=study.coef["beta1"]).pvalue


def test_predictions(fit):
    assert_allclose(fit.predict(STUDY.arrays), fit.fitted)
    new = pd.DataFrame({"id": [1, 999], "x1": 0.5, "x2": -1.0})
    population = STUDY.mean(0.5, -1.0, *fit.coef.to_numpy().T)
    own = STUDY.mean(0.5, -1.0, *fit.coef.to_numpy().T + fit.random_effects.to_numpy()[:2])
    assert_allclose(fit.predict(new), [own, population])
    assert_allclose(fit.predict(new, population=True), [population] * 2)
    with pytest.raises(InputError, match="x2"):
        fit.predict(new[["id", "x1"]])


def test_a_fit_can_be_saved(fit):
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(STUDY.arrays), fit.fitted)


def test_calendar_years_are_refused_by_a_mean_that_starts_at_zero():
    data = STUDY.arrays | {"year": 2000 + np.arange(150) % 5}
    with pytest.raises(InputError, match="Subtract 2000 from 'year'"):
        fit_study(means.exponential("year"), data, start=None)


def test_summary_and_plot(fit):
    assert "double_exponential(x1, x2)" in repr(fit)
    assert "3 nodes" in fit._repr_html_()
    assert fit.better_maxima.empty and "better maximum" not in repr(fit)
    assert [panel.get_title() for panel in fit.plot().axes] == ["beta1", "beta2"]


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_row_order_ids_and_units_do_not_matter(fit, unit):
    def scaled(x1, x2, beta1, beta2):
        return unit * STUDY.mean(x1, x2, beta1 / unit, beta2)

    order = np.random.default_rng(1).permutation(150)
    data = {name: values[order] for name, values in STUDY.arrays.items()}
    data |= {"y": data["y"] * unit, "id": [f"child {i:02}" for i in data["id"]]}
    start = START | {"beta1": unit / 2}
    other = fit_study(scaled, data, start=start, bandwidth=0.2, random_bandwidth=0.3)
    assert_allclose(other.coef / [unit, 1], fit.coef, atol=1e-3)
    assert_allclose(other.fitted / unit, fit.fitted.iloc[order], atol=2e-3)
    for inference in ("robust", "published"):
        ours, theirs = (own.update(inference=inference).test("beta1") for own in (fit, other))
        assert theirs.statistic == pytest.approx(ours.statistic, rel=1e-2)


def test_any_subset_can_be_random_and_any_elementwise_function_works():
    def swapped(x1, x2, beta2, beta1, floor=-50.0):
        return np.where(x1 > floor, STUDY.mean(x1, x2, beta1, beta2), 0.0)

    traced, differenced = fit_study(random="beta2"), fit_study(swapped, random=["beta2"])
    assert not differenced._raw.mean.traceable
    assert list(differenced.coef) == ["beta2", "beta1"]
    assert list(traced.variances) == ["id: beta2", "noise"]
    assert_allclose(differenced.coef[["beta1", "beta2"]], traced.coef, atol=1e-3)
    assert_allclose(differenced.test([0, 1]).statistic, traced.test([1, 0]).statistic, rtol=1e-3)


@pytest.mark.parametrize(
    ("ready", "truth", "origin"),
    [
        (means.exponential, [5.0, 1.0, 0.4], 0),
        (means.exponential, [1.0, 8.0, 0.3], 0),
        (means.logistic, [5.0, 4.0, 0.9], 0),
        (means.logistic, [5.0, 2004.0, -0.9], 2000),
        (means.gompertz, [5.0, 3.0, 0.6], 0),
        (means.modified_gompertz, [5.0, 2.0, 0.4, 0.02], 0),
    ],
)
def test_ready_made_means_start_themselves(ready, truth, origin):
    rng, mean, subject = np.random.default_rng(1), ready("age (y)"), np.arange(30).repeat(5)
    age = origin + rng.uniform(0, 10, 150)
    asymptote = truth[0] + rng.normal(0, 0.2, (30, 4))[subject]
    y = mean.function(age[:, None], asymptote, *truth[1:]) + rng.normal(0, 0.1, (150, 4))
    y[::7, 1] = np.nan
    data = {"y": y, "age (y)": age, "id": subject}
    raw = fdalab.fnmem("y", mean, data, group="id", random="asymptote").pointwise
    assert (np.abs(raw.coef - truth) < 4 * raw.se).all(axis=None)
    assert (raw.se < 0.2 * np.abs(truth)).all(axis=None)


def test_gaps_and_useless_locations_are_counted_and_the_rest_is_fitted(fit):
    data = {name: values.astype(float) for name, values in STUDY.arrays.items()}
    data["y"][:, 0], data["y"][:, 4], data["y"][:5, 6] = 0.0, np.nan, np.nan
    other = fit_study(data=data | {"unused": np.full(150, np.nan)})
    assert list(other.pointwise.status.iloc[[0, 4]]) == ["constant", "too few values"]
    assert_allclose(other.pointwise.coef.iloc[1:4], fit.pointwise.coef.iloc[1:4], atol=1e-3)
    assert np.isfinite(other.bands().query("s > 0").iloc[:, 1:]).all(axis=None)
    assert np.isfinite(other.fitted).all(axis=None)
    assert "2 of 9 locations are flagged" in repr(other)
    assert other.test("beta1").pvalue < 0.05
    data["x1"][[3, 8]] = np.nan
    assert fit_study(data=data).summary().facts["rows left out"].startswith("2 ")


def test_a_covariate_may_be_a_curve(fit):
    x1 = STUDY.arrays["x1"][:, None] * (1 + STUDY.grid)
    x1[0, 0] = np.nan
    other = fit_study(data=STUDY.arrays | {"x1": x1})
    rescaled = other.pointwise.coef["beta1"] * (1 + STUDY.grid)
    assert_allclose(rescaled.iloc[1:], fit.pointwise.coef["beta1"].iloc[1:], atol=1e-3)
    assert other.fitted.isna().sum(axis=None).sum() == 1


def in_place(x1, beta1, beta2):
    x1 -= 1
    return beta1 + beta2 * x1


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda x1, beta1, beta2: beta1 * np.exp(4000 * beta2 * x1), "overflows.*beta2 = 0.5"),
        (lambda x1, beta1, beta2: beta1 * np.log(beta2 * x1), "undefined.*x1 = -"),
        (lambda x1, beta1, beta2: (beta1 + beta2 * x1).sum(axis=0), r"shape \(9,\) where"),
        (lambda x1, beta1, beta2: np.stack([beta1 * x1, beta2 * x1]), r"returned shape \(2, "),
        (lambda x1, beta1, beta2: None, "returned a NoneType"),
        (lambda x1, beta1, beta2: beta1 + beta2 * (x1 - x1.mean()), "mixes values"),
        (lambda x1, beta1, beta2: beta1 * math.exp(beta2 * x1), "TypeError.*element by"),
        (in_place, "read-only"),
        (lambda x11, beta1, beta2: beta1 + beta2 * x11, "'x11'.*Did you mean 'x1'"),
        (lambda x1, beta1, beta2: beta1 * x1, "cannot determine 'beta2'"),
        (lambda x1, beta1, beta2: (beta1 + beta2) * x1, "cannot determine 'beta1', 'beta2'"),
        (lambda x1, beta1: beta1 * x1, "start names 'beta2'"),
        (lambda beta1, beta2: beta1 + beta2, "uses no column"),
        ("gompertz", "fdalab.means.gompertz"),
        (means.gompertz, "which column holds the time"),
    ],
)
def test_a_bad_mean_gets_a_clear_error(mean, message):
    with pytest.raises(InputError, match=message):
        fit_study(mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [0.5, 0.5]}, "start must map"),
        ({"start": {"beta1": 0.5}}, "'beta2'.*give it a rough value"),
        ({"start": START | {"beta1": [1, 2]}}, "each of the 9 locations"),
        ({"start": START | {"beta1": np.nan}}, "beta1 = nan"),
        ({"random": ["beta"]}, "Did you mean 'beta"),
        ({"random": []}, "at least one"),
        ({"nodes": 0}, "nodes must be"),
        ({"nodes": 101}, "fewer nodes"),
        ({"bandwidth": -1}, "bandwidth must be"),
        ({"bandwidth": "auto"}, "'as-coded'"),
        ({"inference": "bootstrap"}, "'robust', 'published'"),
        ({"seed": "x"}, "seed must be"),
        ({"group": "subject"}, "'subject'"),
        ({"mean": means.logistic("time"), "start": None}, "'time'"),
        ({"data": STUDY.arrays | {"id": np.arange(150)}}, "'id'"),
        ({"data": STUDY.arrays | {"id": np.arange(150) % 2}}, "2 levels of 'id' are too few"),
        ({"data": STUDY.arrays | {"x2": STUDY.arrays["x1"]}}, "'x1', 'x2'.* a copy"),
        ({"data": STUDY.arrays | {"x2": np.full(150, np.inf)}}, "'x2'"),
        ({"data": STUDY.arrays | {"y": np.ones((150, 9))}}, "'y' is the same"),
    ],
)
def test_bad_arguments_and_data_get_a_clear_error(options, message):
    with pytest.raises(InputError, match=message):
        fit_study(**options)


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("FDALAB_MEMORY_GIB", "0.01")
    with pytest.raises(InputError, match="fnmem on 150 curves of 9 points needs about"):
        fit_study(draws=1_000_000)


def test_the_simulator_follows_each_reading():
    for reading, variance, next_door, shared in (("printed", 0.1, 1, 0), ("as-coded", 0.01, 0, 1)):
        study = simulate(model=1, subjects=2000, reading=reading, seed=1)
        data, b = study.arrays, study.random_effects
        phi = (study.coef.to_numpy().T + b)[data["id"] - 1].swapaxes(0, 1)
        noise = data["y"] - study.mean(data["x1"][:, None], data["x2"][:, None], *phi)
        assert noise.var() == pytest.approx(variance, rel=0.03)
        assert np.corrcoef(noise[::5, 0], noise[1::5, 0])[0, 1] == pytest.approx(shared, abs=0.1)
        assert np.corrcoef(b[:, 0, 0], b[:, 0, 1])[0, 1] == pytest.approx(next_door, abs=0.1)
        assert_allclose(np.cov(b[:, :, 6].T), [[0.1, 0.03], [0.03, 0.1]], atol=0.01)
