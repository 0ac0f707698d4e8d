import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fdalab
from fdalab.core.grid import quadrature_weights
from fdalab.simulate.ma2018 import Simulation, simulate

FORMULA = Simulation.formula
STORED = json.loads((Path(__file__).parent / "reference" / "sofr_fpca.json").read_text())


@pytest.fixture(scope="module")
def data():
    return simulate(subjects=12, visits=10, slope_variance=0.5, signal_to_noise=3, seed=0).data


@pytest.fixture(scope="module")
def fit(data):
    return fdalab.sofr_fpca(FORMULA, data, components=3)


@pytest.mark.parametrize("case", STORED, ids=lambda case: f"seed {case['options']['seed']}")
def test_against_lme4_and_rlrsim(case):
    data = simulate(**case["options"]).data
    data = data.drop(data.index[:: case["step"]]) if case["step"] else data
    options = {"components": case["components"], "inference": "published"}
    for variances in ("none", "equal", "unequal"):
        fit = fdalab.sofr_fpca(FORMULA, data, variances=variances, **options)
        assert fit.deviance == pytest.approx(case["deviance"][variances], abs=1e-6)
    np.testing.assert_allclose(fit.scalar_coef["estimate"], case["coef"][:2], atol=1e-4)
    np.testing.assert_allclose(fit.scalar_coef["se"], case["se"][:2], atol=1e-4)
    slope = fit.components["x"].eigenfunctions @ case["coef"][2:]
    np.testing.assert_allclose(fit.coef["x"], slope, atol=1e-4)
    np.testing.assert_allclose([*fit.variances, fit.residual_sd**2], case["variances"], atol=1e-3)
    np.testing.assert_allclose(fit.fitted.iloc[:12], case["fitted"], atol=1e-3)
    correlated = fdalab.sofr_fpca("y ~ z + x + (z + x | id)", data, **options)
    assert -0.1 < correlated.deviance - case["correlated"] < 1e-5  # lme4 can stop at a boundary

    test, p, draws = fit.test_random("x", draws=40_000), case["pvalue"], 40_000
    assert test.statistic == pytest.approx(case["statistic"], abs=1e-6)
    assert abs(test.pvalue - p) <= 3 * np.sqrt(p * (1 - p) * (1 / draws + 1 / case["draws"]))


@pytest.mark.parametrize("deviation", [False, True])
def test_individual_bands_solve_the_mixed_model_equations(deviation):
    data = simulate(subjects=12, visits=10, slope_variance=0.5, seed=0).data
    fit = fdalab.sofr_fpca(FORMULA, data)
    found = fit.components["x"]
    x = np.column_stack([np.ones(len(data)), data["z"], found.scores])
    member = pd.get_dummies(data["id"]).to_numpy()
    both = np.hstack([x, (member[:, :, None] * x[:, None, 1:]).reshape(len(x), -1)])
    prior = np.append(np.zeros(5), np.tile(1 / np.maximum(fit.variances, 1e-12), 12))
    covariance = np.linalg.inv(both.T @ both / fit.residual_sd**2 + np.diag(prior))
    solution = covariance @ both.T @ data["y"] / fit.residual_sd**2
    pick = np.zeros((80, len(solution)))  # the second subject's slope function
    pick[:, 10:13], pick[:, 2:5] = found.eigenfunctions, found.eigenfunctions * (not deviation)
    bands = fit.individual_bands(deviation=deviation).query("subject == 2")
    np.testing.assert_allclose(bands["estimate"], pick @ solution, atol=1e-6)
    np.testing.assert_allclose(fit.individual_slopes(deviation=deviation)[2], bands["estimate"])
    np.testing.assert_allclose(bands["se"] ** 2, np.diag(pick @ covariance @ pick.T), atol=1e-6)
    np.testing.assert_allclose(fit.random_effects["z"], solution[5::4], atol=1e-6)
    assert (bands["joint_upper"] > bands["upper"]).all()


def test_the_slope_functions_are_recovered():
    truth = simulate(subjects=60, visits=40, slope_variance=0.5, signal_to_noise=3, seed=1)
    fit = fdalab.sofr_fpca(FORMULA, truth.data)
    bands = fit.bands(0.99)
    assert ((bands["joint_lower"] < truth.slope) & (truth.slope < bands["joint_upper"])).all()
    own = fit.individual_bands(deviation=True)
    deviations = truth.deviations.ravel()
    assert 0.9 < ((own["lower"] < deviations) & (deviations < own["upper"])).mean() < 0.99
    total = np.diag(fit.slope_covariance()) @ quadrature_weights(truth.grid)
    assert total == pytest.approx(fit.variances.iloc[1:].sum())
    assert total == pytest.approx(1.5, rel=0.35)


@pytest.mark.parametrize("inference", ["robust", "published"])
def test_bands_hold_the_error_of_the_eigenfunctions(inference):
    truth, rng, slopes = simulate(seed=2), np.random.default_rng(0), []
    smooth = truth.scores @ truth.eigenfunctions.T
    y = truth.scores.sum(axis=1) + 1e-3 * rng.standard_normal(len(smooth))
    for _ in range(30):
        table = {"y": y, "x": smooth + 0.5 * rng.standard_normal(smooth.shape)}
        fit = fdalab.sofr_fpca(
            "y ~ x", table, components=3, basis_size=30, penalty=0, inference=inference
        )
        slopes.append(fit.coef["x"])
    # The response is all but exact, so nearly all of the spread comes from the eigenfunctions.
    assert (fit.bands()["se"] ** 2).mean() == pytest.approx(np.var(slopes, axis=0).mean(), rel=0.2)


def test_the_rival_tests(data, fit):
    exact, asymptotic = fit.test_random(), fit.test_random(method="asymptotic")
    assert asymptotic.statistic == exact.statistic
    adjusted = [fit.test_random(method=m).pvalue for m in ("benjamini-hochberg", "bonferroni")]
    assert adjusted[0] <= adjusted[1] < 1
    single = fdalab.sofr_fpca(FORMULA, data, components=1)
    assert single.test_random(method="bonferroni").pvalue == single.test_random().pvalue


def test_the_test_does_not_depend_on_the_fitted_variances(data, fit):
    other = fdalab.sofr_fpca(FORMULA, data, components=3, variances="none")
    assert other.test_random() == fit.test_random()
    assert (other.individual_slopes(deviation=True) == 0).all(axis=None)


def test_predict(data, fit):
    pd.testing.assert_series_equal(fit.predict(data.drop(columns="y")), fit.fitted)
    np.testing.assert_allclose(fit.fitted + fit.residuals, data["y"])
    population = fit.predict(population=True)
    assert np.abs(population - fit.fitted).max() > 0.5
    np.testing.assert_allclose(fit.predict(data.assign(id=99)), population)
    np.testing.assert_allclose(fit.predict(data.drop(columns="id")), population)
    np.testing.assert_allclose(fit.predict(data.iloc[[17]]), fit.fitted.iloc[[17]])
    gappy = data.assign(**{"x_0.5": np.nan})
    assert 0 < np.abs(fit.predict(gappy) - fit.fitted).max() < 0.5
    with pytest.raises(fdalab.InputError, match="79 points"):
        fit.predict(data.drop(columns="x_0.5"))


def test_an_unseen_level_is_refused(data):
    labelled = data.assign(z=np.where(data["z"], "hot", "warm"))
    with pytest.raises(fdalab.InputError, match="cold"):
        fdalab.sofr_fpca(FORMULA, labelled).predict(labelled.assign(z="cold"))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_order_labels_and_units_change_nothing(data, fit, unit):
    other = data.sample(frac=1, random_state=0)
    other = other.assign(y=other["y"] * unit, id="s" + other["id"].astype(str), z=other["z"] / unit)
    other.loc[:, "x_0.0125":] = other.loc[:, "x_0.0125":] * 1e4 + 2000
    again = fdalab.sofr_fpca(FORMULA, other.sort_index(axis=1), components=3)
    np.testing.assert_allclose(again.fitted.sort_index() / unit, fit.fitted, atol=1e-4)
    columns = ["estimate", "se", "joint_upper"]
    np.testing.assert_allclose(again.bands()[columns] * 1e4 / unit, fit.bands()[columns], atol=1e-4)
    assert again.test_random().statistic == pytest.approx(fit.test_random().statistic, abs=1e-6)


def test_a_covariate_near_2000(data):
    year = np.arange(len(data)) % 7
    formula = "y ~ year + x + (year | id) + (0 + x | id)"
    near, far = (fdalab.sofr_fpca(formula, data.assign(year=year + s)) for s in (0, 2000))
    np.testing.assert_allclose(far.fitted, near.fitted, atol=1e-3)


def test_two_curves_on_their_own_grids(data):
    rng = np.random.default_rng(0)
    w = rng.normal(size=(len(data), 2)) @ rng.normal(size=(2, 9))
    table = {"id": data["id"], "y": data["y"], "x": data.filter(like="x_").to_numpy(), "w": w}
    fit = fdalab.sofr_fpca(
        "y ~ x + w + (0 + w + x || id)",
        table,
        grid={"w": np.arange(9) + 0.5},
        components={"x": 3, "w": 1},
    )
    assert fit.coef.count().to_dict() == {"x": 80, "w": 9}
    assert list(fit.variances.index) == ["w[1]", "x[1]", "x[2]", "x[3]"]
    assert fit.individual_slopes("w").shape == (9, 12)
    with pytest.raises(fdalab.InputError, match="Name one"):
        fit.test_random()


def test_without_random_terms_it_is_least_squares(data):
    fit = fdalab.sofr_fpca("y ~ z + x", data)
    x = np.column_stack([np.ones(len(data)), data["z"], fit.components["x"].scores])
    np.testing.assert_allclose(fit.fitted, x @ np.linalg.lstsq(x, data["y"])[0])
    assert "boundary" not in repr(fit)
    with pytest.raises(fdalab.InputError, match="No curve has a random slope"):
        fit.test_random("x")


def test_gaps_are_counted_and_flagged(data):
    gappy = data.assign(unused=np.nan, **{"x_0.5": np.nan, "x_0.0125": 0.0})
    gappy.loc[:2, "y"], gappy["z"] = np.nan, data["z"].where(data.index != 9)
    fit = fdalab.sofr_fpca(FORMULA, gappy)
    assert len(fit.fitted) == len(data) - 4
    assert fit.coef.index[fit.coef["x"].isna()].tolist() == [0.0125]
    for words in ("rows left out", "PACE", "have no values", "are constant"):
        assert words in repr(fit)


def test_a_variance_of_zero_is_flagged():
    fit = fdalab.sofr_fpca(FORMULA, simulate(**STORED[-1]["options"]).data)
    assert "boundary, with no variance for 'x[" in repr(fit)


def test_displays_keep_text_as_text(data):
    renamed = data.rename(columns=lambda name: name.replace("x_", "<$x$>_"))
    fit = fdalab.sofr_fpca("y ~ `<$x$>` + (0 + `<$x$>` | id)", renamed)
    assert "<$x$>" not in fit._repr_html_()
    for figure in (fit.plot(), fit.plot_individual()):
        assert figure.axes[0].get_title() == r"<\$x\$>"


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x + (1 | id)", {"id": np.arange(120)}, {}, "'id' has one row"),
        ("y ~ z + w + x", {"w": lambda d: 2 * d["z"]}, {}, "aliased"),
        ("y ~ w + x + (0 + w | id)", {"w": lambda d: d["id"] % 3}, {}, "never varies"),
        (FORMULA, {"x_0.5": np.inf}, {}, "x"),
        ("y ~ zz + x", {}, {}, "Did you mean 'z'"),
        ("y ~ x + (1 | id) + (1 | z)", {}, {}, "crossed"),
        ("y ~ x + (1 | id/z)", {}, {}, "one grouping factor"),
        ("x ~ z", {}, {}, "is a curve"),
        ("y ~ z", {}, {}, "needs a curve"),
        ("y ~ z + (0 + x | id)", {}, {}, "Add x to the fixed"),
        (FORMULA, {"y": lambda d: 3.0 * d["z"]}, {}, "exactly"),
        (FORMULA, {}, {"variances": "same"}, "variances must be one of"),
        (FORMULA, {}, {"components": {"w": 2}}, "must name the curves 'x'"),
    ],
)
def test_bad_input(data, formula, change, options, message):
    with pytest.raises(fdalab.InputError, match=message):
        fdalab.sofr_fpca(formula, data.assign(**change), **options)


def test_more_components_than_the_rows_support(data):
    with pytest.raises(fdalab.InputError, match="fewer components"):
        fdalab.sofr_fpca(FORMULA, data.iloc[5:13], components=7)
    try:  # seven random effects from three visits: flagged or refused, but never silent
        answer = repr(fdalab.sofr_fpca(FORMULA, data.groupby("id").head(3), components=6))
    except fdalab.InputError as error:
        answer = str(error)
    assert "on the boundary" in answer or "fewer components than 6 of 'x'" in answer


@pytest.mark.real_data
def test_the_fmri_data():
    data = fdalab.datasets.fmri_pain()
    fit = fdalab.sofr_fpca("rating ~ hot + bold + (0 + hot + bold || id)", data)
    assert fit.individual_slopes().shape == (23, 20)
    assert fit.scalar_coef.loc["hot", "pvalue"] < 1e-6
    assert 0 < fit.test_random("bold").pvalue <= 1
