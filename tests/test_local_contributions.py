"""The robust inference of FMEM, FAMM and WFMM, and what they report where data are absent."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fdalab
from fdalab.core.varying import Curves, Regression, VisitWeights

S = np.linspace(0, 1, 31)
FORMULA = "y ~ arm + (1 | id)"
METHODS = {
    "fmem": partial(fdalab.fmem, grid=S, draws=200),
    "famm": partial(fdalab.famm, grid=S, draws=200),
    "wfmm": partial(fdalab.wfmm, grid=S, draws=100, burn_in=10),
}
TRUTH = np.array([5 + np.sin(4 * S), S, -(S**2)])


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(24), 3)
    arm = subject % 3
    y = TRUTH[0] + np.eye(3)[arm, 1:] @ TRUTH[1:] + 0.1 * rng.normal(size=(72, 31))
    y += 0.15 * rng.normal(size=(24, 2))[subject] @ np.array([np.ones(31), np.cos(3 * S)])
    return {"id": subject, "arm": np.array(["a", "b", "c"])[arm], "y": y}


def twiced_by_hand(grid, y, x, subject, h):
    """Stacked generalised least squares at each position, and then again on the residuals."""

    def fit(values):
        coef = []
        for s in grid:
            left, right = 0, 0
            for m in np.flatnonzero(abs(grid - s) < h):
                seen = ~np.isnan(values[:, m])
                v = np.eye(seen.sum()) + 0.49 * (subject[seen, None] == subject[seen])
                design = np.hstack([x[seen], x[seen] * (grid[m] - s)])
                weighted = (1 - ((grid[m] - s) / h) ** 2) * np.linalg.solve(v, design).T
                left, right = left + weighted @ design, right + weighted @ values[seen, m]
            coef.append(np.linalg.solve(left, right)[: x.shape[1]])
        return np.array(coef).T

    once = fit(y)
    return once + fit(y - x @ once)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_the_steps_are_those_of_real_refits(missing):
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, 9) ** 1.2
    subject = rng.permutation(np.repeat(np.arange(7), [1, 2, 3, 4, 2, 3, 3]))
    x, y = np.column_stack([np.ones(18), rng.normal(size=18)]), rng.normal(size=(18, 9))
    observed = rng.uniform(size=y.shape) >= missing
    curves = Curves(grid, y, observed, x, np.ones((18, 1)), subject)
    weights = VisitWeights(curves, np.full((1, 1, 1), 0.7), np.ones(1))
    centre, steps = Regression(curves, weights).jackknife(0.3)

    y = np.where(observed, y, np.nan)
    np.testing.assert_allclose(centre, twiced_by_hand(grid, y, x, subject, 0.3), atol=1e-7)
    for i in range(7):
        rest = subject != i
        refit = twiced_by_hand(grid, y[rest], x[rest], subject[rest], 0.3)
        np.testing.assert_allclose(steps[:, i], centre - refit, atol=1e-7)


def test_without_smoothing_the_standard_error_is_the_jackknife_of_a_mean():
    y = np.random.default_rng(0).normal(size=(12, 31)) + 50 * (-1) ** np.arange(31) * (S < 0.5)
    y[:, 15:] = y[:, 15:] + 500 * np.sin(20 * S[15:])  # no window wider than a point will do
    bands = fdalab.famm("y ~ 1", {"y": y}, draws=100).bands()
    np.testing.assert_allclose(bands["se"], y.std(axis=0, ddof=1) / np.sqrt(12), rtol=1e-5)


def test_both_inferences_share_their_estimates_and_answer_every_question(method, data):
    robust, published = method(FORMULA, data), method(FORMULA, data, inference="published")
    pd.testing.assert_frame_equal(robust.coef, published.coef)
    assert not np.allclose(robust.bands()["joint_upper"], published.bands()["joint_upper"])
    for fit in (robust, published):
        difference = fit.contrast({"arm[b]": 1, "arm[c]": -1})
        np.testing.assert_allclose(difference.coef.iloc[:, 0], S + S**2, atol=0.3)
        np.testing.assert_allclose(fit.means("arm").coef.iloc[:, 0], fit.coef["Intercept"])
        assert fit.compare("arm").coef.shape == (31, 3)
        mean = fit.average("arm[b]", window=(0.5, 1)).iloc[0]
        assert mean["lower"] < mean["estimate"] < mean["upper"] < mean["lower"] + 0.5
        assert mean["estimate"] == pytest.approx(0.75, abs=0.2)
        for statistic in ("max", "integrated"):
            test = partial(fit.test, "arm[b]", statistic=statistic)
            assert test().pvalue < 0.02 < test(value=S).pvalue
            wrong_later = np.where(S > 0.6, 9, S)
            assert test(value=wrong_later).pvalue < 0.02
            assert test(value=wrong_later, window=(0, 0.4)).pvalue > 0.02
        assert len(fit.plot_diagnostics().axes) == 3
    plt.close("all")
    with pytest.raises(fdalab.InputError, match=r"inference.*'published'"):
        method(FORMULA, data, inference="bayes")


def test_a_contrast_has_the_error_of_the_refit_with_another_reference(method, data):
    contrast = method(FORMULA, data).contrast({"arm[c]": 1, "arm[b]": -1}).bands()
    relevelled = data | {"arm": pd.Categorical(data["arm"], ["b", "a", "c"])}
    refit = method(FORMULA, relevelled).bands().query("term == 'arm[c]'")
    np.testing.assert_allclose(contrast["se"], refit["se"], rtol=1e-3)


def test_no_seed_gives_fresh_draws(method, data):
    first, second = (method(FORMULA, data, seed=None).bands() for _ in range(2))
    assert not first["joint_upper"].equals(second["joint_upper"])


def test_the_old_options_of_fmem_ask_for_the_published_inference(data):
    robust, published = (
        METHODS["fmem"](FORMULA, data, inference=k) for k in ("robust", "published")
    )
    pd.testing.assert_frame_equal(robust.bands(constant_width=True), published.bands())
    assert robust.test("arm[b]", value=S, bootstrap="split") == published.test("arm[b]", value=S)
    for fit in (robust, published):
        assert fit.test("arm[b]", draws=999).pvalue < 1 / 201
        assert len({fit.test("arm[b]", value=S, seed=None).pvalue for _ in range(8)}) > 1
    with pytest.raises(fdalab.InputError, match="integrated"):
        robust.test("arm", bootstrap="split", statistic="max")


def test_the_band_covers_a_peak_that_the_splines_cannot_draw(data):
    truth = S + 3.0 * (np.arange(31) == 12)
    data["y"][data["arm"] == "b", 12] += 3.0

    def covers(inference):
        band = METHODS["famm"](FORMULA, data, inference=inference).bands().query("term == 'arm[b]'")
        return ((band["joint_lower"] <= truth) & (truth <= band["joint_upper"])).all()

    assert covers("robust") and not covers("published")


def test_sparse_growth_curves_give_few_false_positives_and_find_a_real_effect():
    def pvalue(seed, effect):
        rng = np.random.default_rng(seed)
        rows = [
            (child, child % 2, age, 50 + 8 * age + effect * (child % 2) + own + rng.normal())
            for child, own in enumerate(rng.normal(0, 3, 100))
            for age in np.unique(rng.uniform(0, 10, 6).round(1))
        ]
        long = pd.DataFrame(rows, columns=["id", "sex", "age", "height"])
        data = fdalab.from_long(long, "height", position="age", by=["id"])
        sizes = {"basis_size": 5, "intercept_basis_size": 5}
        return fdalab.famm("height ~ sex", data, draws=200, **sizes).test("sex").pvalue

    assert sum(pvalue(seed, 0) < 0.05 for seed in range(12)) <= 2
    assert pvalue(12, 4) < 0.05


def test_a_constant_stretch_is_its_own_fit_and_bends_nothing(method, data):
    rest = method(FORMULA, data | {"y": data["y"][:, :20]}, grid=S[:20])
    data["y"][:, 20:] = -40.0
    fit = method(FORMULA, data)
    pd.testing.assert_frame_equal(fit.coef.iloc[:20], rest.coef)
    assert (fit.coef.iloc[20:] == [-40, 0, 0]).all(axis=None)
    assert (fit.fitted.iloc[:, 20:] == -40).all(axis=None)
    assert (fit.bands().query("s > 0.66")["se"] == 0).all()
    assert fit.test("arm").statistic == pytest.approx(rest.test("arm").statistic, rel=0.02)


@pytest.mark.parametrize("inference", ["robust", "published"])
def test_an_arm_that_ends_early_costs_only_its_own_term(method, data, inference):
    data["y"][data["arm"] == "c", 10:] = np.nan
    fit = method(FORMULA, data, inference=inference)
    assert fit.coef.notna().sum().tolist() == [31, 31, 10]
    assert (fit.coef - TRUTH.T).abs().max(axis=None) < 0.25
    assert (fit.fitted.isna() == np.isnan(data["y"])).all(axis=None)
    assert "No estimate of 'arm[c]'" in repr(fit)
    assert fit.test("arm[c]", value=TRUTH[2]).pvalue > 0.02 > fit.test("arm[b]").pvalue


def test_when_the_reference_arm_ends_the_other_means_keep_their_bands(method, data):
    data["y"][data["arm"] == "a", 15:] = np.nan
    band = method(FORMULA, data).means("arm").bands().query("term == 'arm[b]'")
    observed = data["y"][data["arm"] == "b"].mean(axis=0)
    np.testing.assert_allclose((band["joint_lower"] + band["joint_upper"]) / 2, observed, atol=0.1)


def test_nothing_is_drawn_beyond_the_data_or_across_a_long_gap(method, data):
    absent = (S < 0.1) | ((S > 0.4) & (S < 0.7))
    data["y"][:, absent] = np.nan
    fit = method(FORMULA, data)
    assert (fit.coef.isna().to_numpy() == absent[:, None]).all()
    assert (fit.bands()["joint_upper"].isna() == np.tile(absent, 3)).all()
    assert (fit.coef - TRUTH.T).abs().max(axis=None) < 0.25


@pytest.mark.parametrize("name", ["famm", "wfmm"])
def test_a_short_gap_in_one_arm_at_a_peak_of_the_mean_makes_up_no_effect(name, data):
    data["y"] += 40 * np.exp(-(((S - 0.5) / 0.05) ** 2))
    data["y"][data["arm"] == "b", 15] = np.nan
    fit = METHODS[name](FORMULA, data)
    assert fit.coef.notna().all(axis=None)
    assert fit.test("arm[b]", value=S).pvalue > 0.02
