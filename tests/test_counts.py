"""Binary and count curves: the negative binomial, overdispersion, fitted means and bounds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import fdalab
from fdalab.datasets.files import opened

STORED = json.loads((Path(__file__).parent / "reference" / "counts.json").read_text())
PERSON = np.repeat(np.arange(40), 5)
ARM = PERSON % 2
FORMULA = "y ~ arm + (1 | id)"


def assert_matches_glmmtmb(data, case):
    ours = fdalab.fui(case["formula"], data, family="negative_binomial").pointwise
    peer = {key: np.array([fit[key] for fit in case["fits"]], float) for key in case["fits"][0]}
    assert ours.status.isin(["ok", "boundary"]).all()
    # Where the counts are Poisson the shape is infinite, and glmmTMB's deviance loses its digits.
    assert (ours.deviance <= peer["deviance"] + 0.01)[peer["shape"] < 1e9].all()
    # It can also stop short, or in a higher minimum than ours.
    same = ours.deviance.to_numpy() > peer["deviance"] - 0.01
    sound = same & (peer["converged"] > 0) & (peer["shape"] < 1e4)
    assert same.mean() > 0.6 and sound.mean() >= 0.5
    np.testing.assert_allclose(ours.aic - ours.deviance, 2 * peer["parameters"])
    np.testing.assert_allclose(ours.dispersion[sound], peer["shape"][sound], rtol=0.01)
    np.testing.assert_allclose(ours.se[sound], peer["se"][sound], rtol=0.01)
    assert (np.abs(ours.coef.to_numpy() - peer["coef"]) < 0.05 * peer["se"])[sound].all()


@pytest.mark.parametrize("name", [name for name in STORED if name != "nhanes"])
def test_negative_binomial_fits_match_glmmtmb(name):
    assert_matches_glmmtmb(pd.DataFrame(**STORED[name]["data"]), STORED[name])


@pytest.mark.real_data
def test_negative_binomial_fits_of_nhanes_counts_match_glmmtmb():
    names = {f"MIN{minute}": f"y_{minute}" for minute in STORED["nhanes"]["minutes"]}
    with opened("nhanes/age18_30_wave_2005_2006.csv.gz") as path:
        days = pd.read_csv(path, usecols=["SEQN", "DAY", "Gender", "age", "WEEKDAY", *names])
    assert_matches_glmmtmb(days.rename(columns=names), STORED["nhanes"])


def curves(family, shape=None, level=0.0, points=24, seed=0):
    rng = np.random.default_rng(seed)
    eta = level + np.sin(np.arange(points) / 6) + 0.4 * rng.normal(size=(40, 1))[PERSON]
    if family == "binomial":
        y = rng.random(eta.shape) < expit(eta)
    else:
        y = rng.poisson(np.exp(eta) * (rng.gamma(shape, 1 / shape, eta.shape) if shape else 1))
    return {"y": 1.0 * y, "id": PERSON, "arm": ARM}


def test_a_negative_binomial_fit_of_poisson_counts_is_the_poisson_fit():
    data = curves("poisson", level=3)
    plain, wider = (fdalab.fui(FORMULA, data, family=f) for f in ("poisson", "negative_binomial"))
    gain = plain.pointwise.deviance - wider.pointwise.deviance
    assert gain.between(-0.01, stats.chi2.ppf(0.999, 1)).all() and (gain < 0.01).sum() > 5
    assert 0.9 < plain.pointwise.dispersion.mean() < 1.1
    assert "overdispersed" not in repr(plain)


def test_overdispersed_counts_are_noted_and_their_fitted_means_are_not_low():
    data = curves("poisson", shape=0.2, level=4)
    plain, wider = (fdalab.fui(FORMULA, data, family=f) for f in ("poisson", "negative_binomial"))
    assert "family='negative_binomial'" in repr(plain) and "overdispersed" not in repr(wider)
    assert wider.pointwise.dispersion.median() == pytest.approx(0.2, rel=0.1)
    for fit in (plain, wider):
        for arm in (0, 1):
            ours, theirs = fit.fitted.to_numpy()[arm == ARM], data["y"][arm == ARM]
            assert ours.mean() == pytest.approx(theirs.mean(), rel=0.07)


def test_overdispersed_proportions_are_noted_and_the_remedy_works():
    rng = np.random.default_rng(1)
    data = {"y": rng.binomial(30, rng.beta(2, 3, (200, 10))), "n": np.full(200, 30)}
    data |= {"id": PERSON, "arm": ARM}
    fit = fdalab.fui(FORMULA, data, family="binomial", trials="n")
    assert "overdispersed at 100%" in repr(fit) and "family='gaussian'" in repr(fit)
    shares = fdalab.fui(FORMULA, data | {"y": data["y"] / 30})
    np.testing.assert_allclose(shares.coef["Intercept"], 0.4, atol=0.05)
    data["y"] = rng.binomial(30, 0.4, (200, 10))
    assert "overdispersed" not in repr(fdalab.fui(FORMULA, data, family="binomial", trials="n"))


def band(fit, term, at):
    table = fit.bands()
    return table[table["term"] == term].iloc[at]


@pytest.mark.parametrize("inference", ["robust", "bootstrap"])
@pytest.mark.parametrize(("family", "value"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_a_constant_stretch_gets_the_exact_one_sided_bound(family, value, inference):
    data = curves(family)
    data["y"][:, 16:] = value
    fit = fdalab.fui(FORMULA, data, family=family, inference=inference, resamples=10)
    assert (fit.fitted.iloc[:, 16:] == value).all(axis=None)
    assert np.isfinite(fit.fitted).all(axis=None) and np.isfinite(fit.coef[:16]).all(axis=None)

    # No events among the reference arm's 20 subjects: Clopper and Pearson's or Garwood's limit.
    exact = logit(stats.beta.ppf(0.975, 1, 20))
    exact = exact if family == "binomial" else np.log(stats.gamma.ppf(0.975, 1) / 20)
    own, sign = band(fit, "Intercept", slice(16, None)), 2 * value - 1
    near, far = ("lower", "upper") if value else ("upper", "lower")
    np.testing.assert_allclose(own[near], -sign * exact)
    assert (own[["estimate", far, f"joint_{far}"]] == sign * np.inf).all(axis=None)
    assert (sign * own[f"joint_{near}"] < sign * own[near]).all()
    assert band(fit, "arm", slice(16, None)).drop(columns=["term", "s"]).isna().all(axis=None)
    np.testing.assert_allclose(fit.means("arm").bands()[near].iloc[-1], -sign * exact)
    assert "s = 17 to 24" in repr(fit) and "one-sided" in repr(fit) and "missing" not in repr(fit)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
@pytest.mark.parametrize("silent", [0, 1])
def test_an_arm_without_events_bounds_its_effect_and_leaves_the_other_arm_fitted(family, silent):
    data = curves(family, shape=2 if family == "negative_binomial" else None, level=0.5)
    data["y"][silent == ARM, 4:12] = 0
    fit = fdalab.fui(FORMULA, data, family=family)
    assert (fit.pointwise.status.iloc[4:12] == "separated").all()
    assert not np.isfinite(fit.pointwise.coef["arm"].iloc[4:12]).any()
    for fitted in (fit.fitted.to_numpy(), fit.pointwise.fitted.to_numpy()):
        assert (fitted[silent == ARM, 4:12] == 0).all()
        ours, theirs = fitted[silent != ARM, 4:12], data["y"][silent != ARM, 4:12]
        assert ours.mean() == pytest.approx(theirs.mean(), rel=0.07)
    new = fit.predict({"id": [99, 99], "arm": [silent, 1 - silent]}).iloc[:, 8]
    assert new[0] == 0 and new[1] > 0.5

    effect, sign = band(fit, "arm", slice(4, 12)), 1 - 2 * silent
    assert (effect["estimate"] == sign * np.inf).all()
    assert (sign * effect["upper" if silent else "lower"]).between(1, 4).all()
    assert np.isfinite(fit.coef["Intercept"]).all() == bool(silent)
    assert fit.test("arm").pvalue < 0.05 and fit.compare("arm").test().pvalue < 0.05
    limit = sign * (sign * effect["joint_upper" if silent else "joint_lower"]).max()
    at_limit = fit.test("arm", value=limit, window=(5, 12))
    assert at_limit.pvalue == pytest.approx(0.05, rel=0.05) and "bound" in at_limit.method
    with pytest.raises(fdalab.InputError, match="infinite at s = 5 to 12"):
        fit.average("arm")


def test_bounds_follow_units_offsets_and_the_order_of_rows():
    data = curves("poisson", level=1) | {"age": np.linspace(20, 60, 200), "t": np.ones(200)}
    data["y"][ARM == 1, 18:] = 0
    order = np.random.default_rng(0).permutation(200)
    other = {k: v[order] for k, v in (data | {"t": 10 * data["t"], "arm": 1000.0 * ARM}).items()}
    other["age"] = other["age"] * 365 + 1e5
    formula = "y ~ arm + age + offset(log(t)) + (1 | id)"
    first, second = (
        band(fdalab.fui(formula, d, family="poisson"), "arm", -1) for d in (data, other)
    )
    assert -4 < first["upper"] < -1
    assert 1000 * second["upper"] == pytest.approx(first["upper"], rel=0.01)


def test_a_perfect_predictor_bounds_its_slope_from_below():
    data = curves("binomial") | {"x": np.random.default_rng(2).normal(size=200)}
    data["y"][:, :6] = (data["x"] > 0.2)[:, None]
    fit = fdalab.fui("y ~ x + (1 | id)", data, family="binomial")
    np.testing.assert_array_equal(fit.fitted.iloc[:, :6], data["y"][:, :6])
    slope = band(fit, "x", slice(6))
    assert (slope["upper"] == np.inf).all() and (slope["lower"] > 1).all()


def test_short_gaps_are_bridged_only_where_the_data_allow_it():
    rare, common = curves("binomial", level=-4.5, points=40), curves("binomial", points=40)
    common["y"][:, 10:12] = 0
    fit = fdalab.fui("y ~ 1 + (1 | id)", rare, family="binomial", knots=6)
    inner = fit.pointwise.status.iloc[5:30]
    assert (inner == "constant").any() and np.isfinite(fit.coef.iloc[5:30]).all(axis=None)
    assert fit.fitted.to_numpy().mean() == pytest.approx(rare["y"].mean(), rel=0.1)
    fit = fdalab.fui("y ~ 1 + (1 | id)", common, family="binomial", knots=6)
    assert list(np.flatnonzero(np.isinf(fit.coef["Intercept"]))) == [10, 11]
    assert (fit.fitted.iloc[:, 10:12] == 0).all(axis=None)
