"""``fdalab.fnmem``'s robust inference, and its stretches where nothing can be estimated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

import fdalab
from fdalab import InputError
from fdalab.models.fnmem.robust import _inverse_information, _least_biased
from fdalab.models.fnmem.smoothing import KernelSmoother
from fdalab.simulate.kong2024 import simulate

STUDY = simulate(model=3, subjects=30, locations=5, seed=1)
BOTH = pytest.mark.parametrize("inference", ["robust", "published"])


def fit_study(data=STUDY.arrays, **options):
    options = {"start": {"beta1": 0.5, "beta2": 0.5}, "nodes": 3, "draws": 200} | options
    return fdalab.fnmem("y", STUDY.mean, data, group="id", grid=STUDY.grid, **options)


@pytest.fixture(scope="module")
def fit():
    return fit_study(bandwidth=0.1)  # less than a step of the grid, so nothing is smoothed


def test_robust_standard_errors_are_near_those_of_refits_without_each_subject(fit):
    start = {name: fit.coef[name].to_numpy() for name in fit.coef}
    refits = []
    for subject in range(1, 31):
        rest = {name: a[STUDY.arrays["id"] != subject] for name, a in STUDY.arrays.items()}
        refits.append(fit_study(rest, start=start, tolerance=1e-4).pointwise.coef)
    jackknife = np.sqrt(29 * np.var(refits, axis=0)).T.ravel()
    robust, published = fit.bands()["se"], fit.update(inference="published").bands()["se"]
    assert_allclose(robust, jackknife, rtol=0.25)
    assert abs(np.mean(robust / jackknife) - 1) < min(0.06, 1 - np.mean(published / jackknife))


def test_the_robust_information_is_the_curvature_of_the_profile_likelihood():
    """With one parameter, fitting the variances alone at three values of it gives the curvature."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(400), 4)
    x = rng.normal(size=1600)
    y = np.tanh(x * (1 + 0.6 * rng.normal(size=400))[ids]) + 0.3 * rng.normal(size=1600)
    fit = fdalab.fnmem(
        "y", lambda x, b: np.tanh(x * b), {"y": np.tile(y[:, None], 4), "x": x, "id": ids},
        group="id", start={"b": 1.0}, nodes=25,
    )  # fmt: skip
    z, weights = np.polynomial.hermite_e.hermegauss(150)

    def negative_log_likelihood(log_sds, b):
        spread, noise = np.exp(log_sds)
        each = norm.pdf(y[:, None], np.tanh(np.outer(x, b + spread * z)), noise)
        return -np.log(each.reshape(400, 4, -1).prod(axis=1) @ weights).sum()

    values = fit.coef["b"].iloc[0] + np.array([-0.04, 0, 0.04])
    profile = [minimize(negative_log_likelihood, [-0.5, -1.2], args=(b,)).fun for b in values]
    curvature = np.diff(profile, 2)[0] / 0.04**2
    assert 1 / _inverse_information(fit._raw)[0, 0, 0] == pytest.approx(curvature, rel=0.05)
    assert fit._raw.information[0].sum() > 1.2 * curvature


def test_robust_bands_follow_a_kink_that_the_smoother_flattens():
    rng, ids, label = np.random.default_rng(0), np.repeat(np.arange(40), 4), np.tile([0, 1], 80)
    kinked = np.abs(np.arange(15) - 7.0)
    y = np.outer(label, kinked) + rng.normal(size=(40, 1))[ids] + 0.2 * rng.normal(size=(160, 15))
    fit = fdalab.fnmem(
        "y", lambda label, a, b: a + b * label, {"y": y, "label": label, "id": ids},
        group="id", start={"a": 0, "b": 0}, random="a", bandwidth=3,
    )  # fmt: skip
    for inference, holds in (("robust", True), ("published", False)):
        band = fit.update(inference=inference).bands().query("term == 'b'")
        assert ((band["joint_lower"] <= kinked) & (kinked <= band["joint_upper"])).all() == holds


def test_a_stretch_that_was_not_fitted_does_not_change_the_bands_elsewhere():
    study = simulate(model=3, subjects=30, locations=12, seed=2)

    def se(y):
        options = {"start": {"beta1": 0.5, "beta2": 0.5}, "nodes": 3, "bandwidth": 4}
        fit = fdalab.fnmem("y", study.mean, study.arrays | {"y": y}, group="id", **options)
        return fit.bands()["se"].dropna()

    y = study.arrays["y"]
    assert_allclose(se(np.hstack([np.zeros((len(y), 20)), y])), se(y), rtol=1e-3)


def test_inference_changes_no_estimate_and_update_equals_a_new_fit(fit):
    published = fit_study(bandwidth=0.4, inference="published")
    robust = fit.update(bandwidth=0.4)
    pd.testing.assert_frame_equal(robust.coef, published.coef)
    pd.testing.assert_frame_equal(robust.update(inference="published").bands(), published.bands())
    assert robust.test("beta1", smooth=True) == published.test("beta1")
    assert "largest |t|" in robust.test("beta1").method


@BOTH
def test_only_a_seed_of_none_gives_fresh_draws(inference):
    def upper(seed):
        return fit_study(inference=inference, seed=seed, tolerance=0.01).bands()["joint_upper"]

    assert upper(3).equals(upper(3)) and not upper(None).equals(upper(None))


@BOTH
def test_a_contrast_equals_the_fit_in_which_it_is_a_parameter(fit, inference):
    def shifted(x1, x2, gap, beta2):
        return STUDY.mean(x1, x2, gap + beta2, beta2)

    options = {"start": {"gap": 0, "beta2": 0.5}, "grid": STUDY.grid, "nodes": 9, "draws": 200}
    options |= {"bandwidth": 0.3, "inference": inference}
    refit = fdalab.fnmem("y", shifted, STUDY.arrays, group="id", **options)
    own, weights = fit_study(nodes=9, bandwidth=0.3, inference=inference), {"beta1": 1, "beta2": -1}
    expected = refit.bands().query("term == 'gap'").iloc[:, 1:]
    assert_allclose(own.contrast(weights).bands().iloc[:, 1:], expected, atol=0.01)
    average = own.average(weights, window=(0.5, 1))
    assert average["estimate"][0] == pytest.approx(
        2 * np.trapezoid(expected["estimate"][2:], dx=0.25), abs=0.01
    )
    for statistic in ("max", "integrated"):
        assert own.test(weights, window=(0.75, 1), statistic=statistic).pvalue < 0.01
        assert own.test(weights, value=own.coef @ [1, -1], statistic=statistic).pvalue > 0.2
    assert len(own.plot_diagnostics().axes) == 3


def test_questions_that_fnmem_cannot_answer_are_refused(fit):
    for ask in (fit.means, fit.compare):
        with pytest.raises(InputError, match=r"fit\.predict\(new\)"):
            ask("x1")
    with pytest.raises(InputError, match="smooth belongs"):
        fit.test("beta1", smooth=False, statistic="max")
    with pytest.raises(InputError, match="smooth must be"):
        fit.test("beta1", smooth="no")
    with pytest.raises(InputError, match="inference must be"):
        fit.update(inference="")


def growth(age, treated, asymptote, difference, rate):
    return (asymptote + difference * treated) * (1 - np.exp(-rate * age))


def trial():
    rng, subject = np.random.default_rng(1), np.arange(24).repeat(5)
    age, treated = rng.uniform(0.2, 6, 120), 1.0 * (subject % 2)
    asymptote = 5 + np.sin(np.arange(20) / 5) + rng.normal(0, 0.3, (24, 1))[subject]
    y = growth(age[:, None], treated[:, None], asymptote, 1.0, 0.8) + rng.normal(0, 0.1, (120, 20))
    return {"y": y, "age": age, "treated": treated, "id": subject}


def fit_trial(data, **options):
    options = {"random": "asymptote", "nodes": 1, "draws": 200, "bandwidth": 1.5} | options
    start = {"asymptote": 4, "difference": 0.5, "rate": 1}
    return fdalab.fnmem("y", growth, data, group="id", start=start, grid=np.arange(20), **options)


def blank(fit, name):
    return list(np.flatnonzero(fit.coef[name].isna()))


@BOTH
def test_a_constant_stretch_is_its_own_fit_and_bends_nothing(inference):
    data = trial()
    whole = fit_trial(data)
    data["y"][:, 14:] = 0.0
    fit = fit_trial(data, inference=inference)
    assert (fit.fitted.iloc[:, 14:] == 0).all(axis=None)
    assert (fit.random_effects.iloc[:, 14:] == 0).all(axis=None)
    assert blank(fit, "rate") == list(range(14, 20))
    assert fit.bands().query("s >= 14").iloc[:, 2:].isna().all(axis=None)
    assert_allclose(fit.coef[:14], whole.coef[:14], atol=0.08)
    assert "constant at s = 14 to 19" in repr(fit)
    assert "14 to 19" in fit.test("difference").hypothesis
    with pytest.raises(InputError, match="nothing to test"):
        fit.test("rate", window=(15, 19))


@BOTH
def test_short_gaps_are_bridged_and_nothing_is_extrapolated(inference):
    data = trial()
    data["y"][:, [0, 4, 9, 10, 11, 12, 19]] = np.nan
    fit = fit_trial(data, inference=inference)
    assert blank(fit, "asymptote") == [0, 9, 10, 11, 12, 19]
    for table in (fit.fitted, fit.random_effects, fit.components().functions.T):
        assert list(np.flatnonzero(table.isna().any())) == blank(fit, "asymptote")
    assert_allclose(fit.coef.loc[4], fit.coef.loc[[3, 5]].mean())
    assert len(fit.plot().axes) == len(fit.plot_diagnostics().axes) == 3


@BOTH
@pytest.mark.parametrize(
    ("ended", "unknown", "cause"),
    [
        (range(1, 24, 2), ["difference"], "'treated' is the same"),
        (range(0, 24, 2), ["asymptote", "difference"], "'treated' is the same"),
        (range(3, 24, 2), ["difference"], "a single subject"),
    ],
)
def test_an_arm_that_ends_early_blanks_only_its_own_parameters(inference, ended, unknown, cause):
    data = trial()
    gone = np.isin(data["id"], ended)
    data["y"][gone, 13:] = np.nan
    fit = fit_trial(data, inference=inference)
    for name in fit.coef:
        assert blank(fit, name) == (list(range(13, 20)) if name in unknown else [])
    assert (fit.bands()["joint_upper"].isna() == fit.bands()["estimate"].isna()).all()
    assert_allclose(fit.coef["rate"], 0.8, atol=0.05)
    assert np.abs(fit.residuals.to_numpy()[~gone]).max() < 0.6
    assert fit.fitted[gone].iloc[:, 13:].isna().all(axis=None) == (cause != "a single subject")
    assert f"'difference' at s = 13 to 19: {cause}" in repr(fit)
    assert fit.test("difference").pvalue < 0.01


def test_a_concurrent_covariate_that_is_off_blanks_its_parameter():
    data = trial()
    data["treated"] = np.outer(data["treated"], np.arange(20) >= 6)
    fit = fit_trial(data)
    assert blank(fit, "difference") == list(range(6)) and not blank(fit, "asymptote")
    assert fit.fitted.notna().all(axis=None)
    always = fit.predict(data | {"treated": np.ones((120, 20))})
    assert list(np.flatnonzero(always.isna().any())) == list(range(6))


@pytest.mark.parametrize("seed", range(5))
def test_fitted_values_stay_near_the_data_whatever_is_blanked_or_flattened(seed):
    rng, data = np.random.default_rng(seed), trial()
    for rows, value in (
        (..., np.nan),
        (..., rng.normal(0, 5)),
        (data["treated"] == seed % 2, np.nan),
    ):
        first = rng.integers(18)
        data["y"][rows, first : first + rng.integers(1, 6)] = value
    fit = fit_trial(data, bandwidth=None)
    assert np.nanmax(np.abs(fit.residuals)) < 0.7
    assert fit.residuals.notna().sum(axis=None).sum() == np.isfinite(data["y"]).sum()


def test_a_fit_that_runs_off_to_an_exploding_mean_is_not_reported():
    """With flat curves, a rate of -8 and slopes of exp(200) seem best, through rounding error."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(15), 2)
    age = rng.uniform(1, 25, 30)
    y = 0.6 + 0.05 * rng.normal(size=(15, 8))[ids] + 0.03 * rng.normal(size=(30, 8))
    fit = fdalab.fnmem(
        "y", lambda age, top, first, rate: top + (first - top) * np.exp(-rate * age),
        {"y": y, "age": age, "id": ids}, group="id", start={"top": 0.6, "first": 0.4, "rate": 3},
        random="top", nodes=1, tolerance=0.01,
    )  # fmt: skip
    assert fit.pointwise.coef["rate"].min() > -1
    assert_allclose(fit.coef["top"].dropna(), 0.6, atol=0.1)


@pytest.mark.parametrize("bandwidth", [1.1, 1.2, 1.3, 1.4])
def test_the_bands_centre_moves_with_the_origin_of_a_parameter(bandwidth):
    """At the ends the smoother returns the data, and its rounding error is no sign of a kink."""
    rng = np.random.default_rng(0)
    smoother = KernelSmoother(np.arange(20.0), np.ones((20, 1), dtype=bool), bandwidth)
    beta, steps = rng.normal(size=(20, 1)), rng.normal(size=(20, 30, 1)) / np.sqrt(30)
    near, far = (_least_biased(smoother, beta + origin, steps)[0] for origin in (0, 100))
    assert_allclose(far - 100, near, atol=1e-9)
