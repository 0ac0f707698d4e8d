import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from threadpoolctl import threadpool_limits

import fdalab
from fdalab.core.inference.contributions import PRIOR_DF, Jackknife
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.models.fui.covariances import _moments
from fdalab.simulate.cui2022 import simulate

FORMULA = "y ~ x + (1 | id)"
KINDS = ["robust", "analytic", "bootstrap"]


def small(**options):
    return simulate(**{"subjects": 20, "points": 12, "seed": 1} | options).data


def joint(fit):
    return fit.bands()[["estimate", "se", "joint_lower", "joint_upper"]].to_numpy()


@pytest.mark.parametrize("inference", KINDS)
def test_row_order_labels_and_units_do_not_matter(inference):
    data = small()
    rows = np.random.default_rng(0).permutation(len(data["x"]))
    other = {"id": [f"m{97 - i}" for i in data["id"][rows]], "x": data["x"][rows]}
    other["y"] = 1e-8 * data["y"][rows]
    first, second = (fdalab.fui(FORMULA, d, inference=inference, seed=1) for d in (data, other))
    np.testing.assert_allclose(1e8 * joint(second), joint(first), atol=1e-6)
    np.testing.assert_allclose(1e8 * second.fitted, first.fitted.iloc[rows], atol=1e-6)


@pytest.mark.parametrize("inference", KINDS)
@pytest.mark.parametrize("smoothing", ["gcv", "none"])
def test_bands_nest_and_agree_with_the_test(inference, smoothing):
    fit = fdalab.fui(FORMULA, small(slope=0.25), inference=inference, smoothing=smoothing, seed=2)
    ordered = fit.bands()[["joint_lower", "lower", "estimate", "upper", "joint_upper"]]
    assert (np.diff(ordered, axis=1) >= 0).all()
    p = fit.test("x").pvalue
    assert 0.002 < p < 0.9
    for level, excluded in ((1 - p - 0.002, True), (1 - p + 0.002, False)):
        band = fit.bands(level).query("term == 'x'")
        assert ((band.joint_lower > 0) | (band.joint_upper < 0)).any() == excluded


def test_robust_errors_without_random_terms_are_the_hc3_sandwich():
    data = small()
    fit = fdalab.fui("y ~ x", data, smoothing="none")
    ols, n = sm.OLS(data["y"][:, 3], sm.add_constant(data["x"])).fit(), len(data["x"])
    np.testing.assert_allclose(fit.coef.iloc[3], ols.params)
    np.testing.assert_allclose(fit.bands().query("s == 4").se, ols.HC3_se * np.sqrt(1 - 1 / n))


@pytest.mark.parametrize("moderated", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_wild_bootstrap_equals_redoing_the_jackknife_in_each_draw(gaps, moderated):
    rng = np.random.default_rng(0)
    steps, signs = rng.normal(size=(6, 4)), rng.choice([-1.0, 1.0], (5, 6))
    share, noise = rng.dirichlet(np.full(6, 3), 4 if gaps else 1).T, rng.uniform(1, 3, 4)
    found = Jackknife(np.zeros(4), np.zeros(4), steps, share, signs, noise if moderated else None)
    expected, share = [], np.broadcast_to(share, steps.shape)
    prior, df = PRIOR_DF * moderated, 1 / (share**2).sum(axis=0) - 1
    for sign in signs:  # the estimate is a mean of the subjects' values, weighted by share
        values = sign[:, None] * np.sqrt(1 - share) / share * steps
        mean = np.average(values, 0, share)
        without = [np.average(values, 0, share * keep[:, None]) for keep in 1 - np.eye(6)]
        variance = 5 / 6 * ((mean - without) ** 2).sum(0)
        variance = (df * variance + prior * noise * variance.sum() / noise.sum()) / (df + prior)
        expected.append(np.max(np.abs(mean) / np.sqrt(variance)))
    np.testing.assert_allclose(found.band.maxima, expected)


def two_arms(seed, treated):
    """Thirty subjects of two visits, with no difference between the arms."""
    rng, subject, s = np.random.default_rng(seed), np.arange(30).repeat(2), np.arange(10)
    own = rng.normal(size=(30, 3)) @ [s**0, np.sin(s / 1.5), np.cos(s / 1.5)]
    return {"id": subject, "x": treated(subject), "y": rng.normal(own[subject], 0.5)}


@pytest.mark.parametrize("design", ["small arm", "unequal lengths"])
def test_the_test_keeps_its_size_where_few_subjects_inform_a_term(design):
    rejections = 0
    for seed in range(60):
        data = two_arms(seed, (lambda i: i < 3) if design == "small arm" else (lambda i: i % 2))
        if design == "unequal lengths":
            data["y"][np.arange(10) >= np.maximum(10 - data["id"][:, None] // 3, 5)] = np.nan
        fit = fdalab.fui(FORMULA, data, draws=200)
        rejections += fit.test("x").pvalue <= 0.05
    assert rejections <= stats.binom.ppf(0.995, 60, 0.05)
    assert "few subjects" in repr(fit)


def test_a_location_left_to_one_subject_is_flagged():
    data = two_arms(0, lambda i: i % 2)
    data["y"][(data["x"] == 1) & (data["id"] > 1), -1] = np.nan
    data["y"][(data["x"] == 1) & (data["id"] > 3), -2] = np.nan
    fit = fdalab.fui(FORMULA, data, smoothing="none")
    assert fit.coef.isna().stack().loc[lambda unknown: unknown].index.tolist() == [(10, "x")]
    assert "'x' at s = 10: gaps leave that to a single subject" in repr(fit)

    data["x"] = data["id"] == 0  # So it is everywhere, and the gaps are not to blame.
    fit = fdalab.fui(FORMULA, data)
    assert "too few" not in repr(fit) and "One subject dominates" in repr(fit)
    assert fit.bands().groupby("term", sort=False).se.count().tolist() == [10, 0]


def test_a_term_is_named_as_in_the_formula():
    data = small()
    rows = np.arange(len(data["x"]))
    data |= {"g": np.array(["a", "b"])[rows % 2], "h": np.array(["u", "v", "w"])[rows % 3]}
    fit = fdalab.fui("y ~ g * h + poly(x, 2) + (1 | id)", data)
    for term, columns in {
        "g:h": ["g[b]:h[v]", "g[b]:h[w]"],
        "h:g": ["g[b]:h[v]", "g[b]:h[w]"],
        "h": ["h[v]", "h[w]"],
        "poly(x,2)": ["poly(x, 2)[1]", "poly(x, 2)[2]"],
    }.items():
        assert fit.test(term) == fit.test(columns)


def test_a_balanced_mean_gets_students_interval():
    y = np.random.default_rng(0).normal(size=(9, 5))
    band = fdalab.fui("y ~ 1", {"y": y}, smoothing="none").bands()
    expected = stats.ttest_1samp(y, 0).confidence_interval()
    np.testing.assert_allclose(band[["lower", "upper"]].T, expected, rtol=1e-6)


def test_moments_equal_the_regression_over_pairs_of_visits():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(8), 4)
    structure = build_structure([Term(rng.normal(size=(32, 2)), subject)], 32)
    r, z = rng.normal(size=(2, 32)), structure.z[0]
    r[rng.random(r.shape) < 0.2] = np.nan
    pairs = [
        [r[0, j] * r[1, k], *np.outer(z[j], z[k]).ravel()]
        for j, k in itertools.product(range(32), repeat=2)
        if subject[j] == subject[k]
    ]
    table = pd.DataFrame(pairs).dropna().to_numpy()
    expected = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    np.testing.assert_allclose(
        _moments(r, structure, np.eye(4).reshape(4, 2, 2))[:, 0, 1], expected
    )


def test_analytic_covariance_is_equation_three():
    data = small()
    fit = fdalab.fui(FORMULA, data, inference="analytic", smoothing="none")
    x, same = sm.add_constant(data["x"]), data["id"][:, None] == data["id"]
    r = data["y"] - x @ fit.pointwise.coef.to_numpy().T

    def gls(s):
        between, within = fit.pointwise.variances.iloc[s]
        inverse = np.linalg.inv(between * same + within * np.eye(len(x)))
        return np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)

    g = np.outer(r[:, 2], r[:, 7])[same].mean()
    expected = gls(2) @ (g * same) @ gls(7).T
    for a, b in itertools.product(range(2), repeat=2):
        assert fit._inference.covariance(a, b)[2, 7] == pytest.approx(expected[a, b])
    np.testing.assert_allclose(fit.bands().se, fit.pointwise.se.T.to_numpy().ravel())


def test_the_three_kinds_agree_where_all_are_valid():
    data = small(subjects=150)
    robust, analytic, bootstrap = (
        fdalab.fui(FORMULA, data, inference=kind, smoothing="none", resamples=200, seed=1).bands()
        for kind in KINDS
    )
    for other in (robust, bootstrap):
        assert (other.se / analytic.se).groupby(other.term).median().between(0.85, 1.15).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("random", ["(1 | id)", "(w | id)"])
def test_a_concurrent_model_uses_each_locations_own_covariate(family, random):
    data, rng = small(points=5), np.random.default_rng(3)
    data["w"] = rng.normal(size=data["y"].shape)
    data["y"] = rng.poisson(np.exp(data["y"] + data["w"] / 2)).astype(float)
    data["w"][0, 2] = np.nan
    curve = fdalab.fui(f"y ~ w + {random}", data, family=family).pointwise
    scalar = fdalab.fui(f"y ~ w + {random}", data | {"w": data["w"][:, 2]}, family=family).pointwise
    assert curve.deviance[3] == pytest.approx(scalar.deviance[3], abs=1e-4)
    np.testing.assert_allclose(curve.coef.loc[3], scalar.coef.loc[3], atol=1e-3)
    assert abs(curve.coef.w[1] - scalar.coef.w[1]) > 0.1


def test_contrasts():
    data = small()
    data["arm"] = np.array(list("abc"))[data["id"] % 3]
    fit = fdalab.fui("y ~ arm + (1 | id)", data, smoothing="none", seed=1)
    difference = fit.test({"arm[c]": 1, "arm[b]": -1})
    assert difference.pvalue == fit.test([[0, -1, 1]]).pvalue
    data["arm"] = pd.Categorical(data["arm"], list("bac"))
    relevelled = fdalab.fui("y ~ arm + (1 | id)", data, smoothing="none", seed=1).test("arm[c]")
    assert difference.statistic == pytest.approx(relevelled.statistic)
    assert fit.test("arm").statistic == max(fit.test(f"arm[{k}]").statistic for k in "bc")
    for bad in ("age", [1, 2], [0, 0, 0], []):
        with pytest.raises(fdalab.InputError, match="arm"):
            fit.test(bad)


def test_predictions_for_known_and_new_subjects():
    data = small(family="binomial")
    fit = fdalab.fui(FORMULA, data, family="binomial")
    pd.testing.assert_frame_equal(fit.predict(data), fit.fitted)
    np.testing.assert_allclose(fit.residuals + fit.fitted, data["y"], atol=1e-12)
    eta = fit.coef.Intercept + 2 * fit.coef.x
    own = fit.random_effects.loc["id", 3, "Intercept"]
    new = fit.predict({"id": [3, 999], "x": [2.0, 2.0]})
    np.testing.assert_allclose(np.log(new / (1 - new)), [eta + own, eta])


def test_failed_locations_are_counted_and_left_out_of_the_smoothing():
    data = small(family="binomial", points=20)
    data["y"][:, 4], data["y"][:, 9] = 0, data["x"] > 0
    for inference in ("robust", "bootstrap"):
        fit = fdalab.fui(FORMULA, data, family="binomial", inference=inference, resamples=10)
        assert list(fit.pointwise.status[[5, 10]]) == ["constant", "separated"]
        assert np.abs(joint(fit)).max() < 3
        assert "1 separated" in repr(fit) and "s = 10" in repr(fit)
        assert "understate" in repr(fit)


def test_the_summary_says_where_the_joint_band_excludes_zero():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 10)) + 5 * np.array([1, 1, 1, 0, 0, 0, 0, -1, 0, 0])
    fit = fdalab.fui("y ~ 1", {"y": y}, smoothing="none", seed=1)
    assert "1 to 3 (+), 8 (-)" in repr(fit) and "1 to 3 (+), 8 (-)" in fit._repr_html_()
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_aic_prefers_the_true_random_structure():
    data = small(subjects=60)
    without, true = (fdalab.fui(f, data).pointwise for f in ("y ~ x", FORMULA))
    assert true.aic.sum() < without.aic.sum() - 50


def test_blocks_and_threads_do_not_change_the_fit(monkeypatch):
    data = small(points=24)
    whole = fdalab.fui(FORMULA, data, seed=1)
    monkeypatch.setattr("fdalab.core.mixed.linear.working_size", lambda *_: 200_000)
    with threadpool_limits(2):
        np.testing.assert_allclose(joint(fdalab.fui(FORMULA, data, seed=1)), joint(whole))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inference": "sandwich"}, "'robust'"),
        ({"inference": "analytic", "family": "binomial"}, "Gaussian"),
        ({"knots": 40}, "12 points"),
        ({"grid": np.logspace(0, 9, 12)}, "logarithms"),
        ({"period": 5}, "spans 11"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fdalab.InputError, match=message):
        fdalab.fui(FORMULA, small(family="binomial"), **options)
