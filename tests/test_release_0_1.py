"""A program written against release 0.1.0: every model, option and result that its manual names.

This file and test_release_0_1_studies.py pass on that release, and must pass on every later one.
Never edit them to suit a change. Estimates may be corrected, so they are only held near the truth.
"""

import pickle
from operator import attrgetter

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fdalab
from fdalab.cli import main
from fdalab.simulate import kong2024, liu2017, ma2018

ROWS, GRID = 120, np.linspace(0, 1, 16)
SLOPE = 1 + np.sin(2 * np.pi * GRID)
BANDS = ["term", "s", "estimate", "se", "lower", "upper", "joint_lower", "joint_upper"]
FORMULA = "y ~ x + (1 | id)"


@pytest.fixture(scope="module")
def data():
    rng, person = np.random.default_rng(0), np.arange(ROWS) // 6
    x, own = rng.normal(size=ROWS), rng.normal(0, 0.5, (20, 2))[person]
    mean = np.outer(x, SLOPE) + own[:, :1] + own[:, 1:] * GRID
    successes = rng.binomial(8, 1 / (1 + np.exp(-mean)))
    return {
        **{"id": person, "litter": person // 2, "visit": np.arange(ROWS) % 3, "x": x},
        **{"age": rng.uniform(1, 3, ROWS), "arm": np.tile(["drug", "placebo"], ROWS // 2)},
        **{"y": rng.normal(mean, 0.3), "w": rng.normal(size=mean.shape), "n": np.full(ROWS, 8)},
        **{"hits": successes, "misses": 8 - successes, "score": rng.normal(x + own[:, 0])},
    }


def has(result, names):
    for name in names.split():
        assert attrgetter(name)(result) is not None, name


def check_test(test):
    assert np.isfinite(test.statistic) and 0 <= test.pvalue <= 1 and repr(test)


def check_fit(fit, term, new):
    """What every fit has."""
    bands = fit.bands(level=0.9)
    assert list(bands)[:8] == BANDS and len(bands) == len(fit.bands())
    assert (bands["joint_lower"] < bands["joint_upper"]).all()
    assert term in repr(fit) and term in repr(fit.summary(level=0.9)) and "<" in fit._repr_html_()
    axes = plt.subplots()[1]
    assert fit.plot(terms=term, level=0.9, axes=axes, xlabel="hours") is axes.figure
    assert axes.get_xlabel() == "hours" and isinstance(fit.plot([term]), Figure)
    assert_allclose(fit.predict(), fit.fitted)
    assert fit.predict(new=new).shape == fit.predict(new, population=True).shape
    assert fit.residuals.shape == fit.fitted.shape and len(fit.random_effects)


def check_slope(fit):
    assert np.abs(fit.coef["x"].to_numpy() - SLOPE).mean() < 0.25


OPTIONS = {
    "fui": dict(family="gaussian", trials=None, inference="robust", reml=False, knots=6),
    "fmem": dict(bandwidths={"initial": 0.2, "subject": [0.2, 0.3], "curves": 0.2}, bins=12),
    "famm": dict(basis_size=6, intercept_basis_size=7, smooth_residual=True),
    "wfmm": dict(wavelet="haar", burn_in=20),
}
HOLDS = {
    "fui": """pointwise.coef pointwise.se pointwise.variances pointwise.random_effects
        pointwise.random_effects_se pointwise.fitted pointwise.deviance pointwise.aic
        pointwise.bic pointwise.status""",
    "fmem": "initial_coef bandwidths cross_validation variances smoothed status",
    "famm": "standard_deviations converged",
    "wfmm": "convergence converged",
}


@pytest.mark.parametrize("method", OPTIONS)
def test_curves_as_responses(data, method):
    fit = getattr(fdalab, method)(FORMULA, data, grid=GRID, draws=200, seed=1, **OPTIONS[method])
    check_fit(fit, "x", {"id": [0, -1], "x": [1.0, 1.0]})
    check_slope(fit)
    has(fit, HOLDS[method])
    assert list(fit.coef) == ["Intercept", "x"] and list(fit.coef.index) == list(GRID)
    assert list(fit.random_effects.index.names) == ["group", "level", "term"]
    assert_allclose(fit.fitted + fit.residuals, data["y"], atol=1e-8)
    assert fit.test(terms="x").pvalue < 0.05
    for terms in (["Intercept", "x"], {"x": 1, "Intercept": -1}):
        check_test(fit.test(terms))
    assert_allclose(pickle.loads(pickle.dumps(fit)).coef, fit.coef)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, dict(inference="analytic", smoothing="reml", seed=None)),
        (FORMULA, dict(inference="bootstrap", resamples=10, smoothing="gcv")),
        (FORMULA, dict(smoothing="none", seed=np.random.default_rng(0))),
        (FORMULA, dict(period=16 / 15, grid={"y": GRID})),
        ("hits ~ x + (1 | id)", dict(family="binomial", trials="n")),
        ("cbind(hits, misses) ~ x + (1 | id)", dict(family="binomial")),
        ("y ~ x + w + offset(log(age)) + (x || id)", {}),
        ("y ~ x + (1 | litter/id)", {}),
        ("y ~ 0 + x + (1 | litter) + (0 + x | id)", {}),
        ("y ~ x + (x | id) - 1", {}),
    ],
)
def test_the_options_of_fui(data, formula, options):
    fit = fdalab.fui(formula, data, draws=100, **options)
    check_slope(fit)
    assert set(fit.pointwise.status) <= {"ok", "boundary"} and len(fit.bands())


def test_counts(data):
    fit = fdalab.fui("hits ~ x + offset(log(n)) + (1 | id)", data, family="poisson", draws=100)
    assert fit.fitted.to_numpy().mean() == pytest.approx(data["hits"].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("arm * age", ["arm[placebo]", "age", "arm[placebo]:age"]),
        ("log(age) + I(age^2) + np.where(x > 0, 1, 0)", 3),
        ("log2(age) + log1p(age) + exp(x) + sqrt(age) + abs(x) + sin(x) + cos(x) + tanh(x)", 8),
        ("log10(age) + tan(x) + I(x**2) + center(x) + scale(age)", 5),
        ("poly(x, 2) + bs(age, df=4)", 6),
        ('cr(x, df=4, constraints="center") + cc(age, df=3, constraints="center")', 7),
        ('C(visit) + C(arm, contr.treatment("placebo"))', 3),
        ("factor(visit) + `AGE`", 3),
    ],
)
def test_the_formula_language(data, terms, columns):
    fit = fdalab.fui(f"y ~ {terms}", data, draws=100)
    names = list(fit.coef)[1:]
    assert columns in (names, len(names))
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-8)


def test_what_only_fmem_has(data):
    fit = fdalab.fmem("y ~ x + (x || id)", data, grid=GRID, draws=50)
    assert set(fit.bandwidths) == {"initial", "subject", "visit", "refined", "curves"}
    again = fdalab.fmem(FORMULA, data, grid=GRID, bandwidths=fit.bandwidths | {"refined": 0.2})
    assert again.bandwidths["refined"] == 0.2 and list(fit.bands(constant_width=False))[:8] == BANDS
    for bootstrap in ("split", "whole"):
        check_test(fit.test("x", value=SLOPE, bootstrap=bootstrap, draws=50, seed=1))
    check_test(fit.test(np.array([[0.0, 1.0]]), value=0))
    for part, size in (("subject", 32), ("visit", 16)):
        assert fit.covariance(part=part).shape == (size, size)
        has(fit.components(part=part, count=2), "values functions shares")
    assert isinstance(fit.plot_cross_validation(), Figure)


def test_fnmem():
    study = kong2024.simulate(model=3, subjects=20, locations=8, visits=5, effect=1.0, seed=1)
    fit = fdalab.fnmem(
        "y", study.mean, study.arrays, group="id", start={"beta1": 0.5, "beta2": np.full(8, 0.5)},
        random=["beta1", "beta2"], grid=study.grid, nodes=1, bandwidth=0.3, random_bandwidth=0.4,
        restarts=1, tolerance=1e-3, draws=50, seed=1,
    )  # fmt: skip
    check_fit(fit, "beta1", study.data.head())
    assert (fit.coef - study.coef).abs().to_numpy().mean() < 0.3
    has(fit.pointwise, "coef se deviance aic bic status restarts")
    assert (fit.bandwidth, fit.random_bandwidth, len(fit.variances)) == (0.3, 0.4, 8)
    check_test(fit.test({"beta1": 1, "beta2": 1}, value=0, smooth=False))
    assert fit.covariance(parameter="beta1").shape == (8, 8) and fit.covariance().shape == (16, 16)
    has(fit.components(parameter="beta1", count=2), "values functions shares")
    has(fit.components(), "values")


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("exponential", "asymptote initial rate"),
        ("logistic", "asymptote midpoint rate"),
        ("gompertz", "asymptote delay rate"),
        ("modified_gompertz", "asymptote delay growth rate"),
    ],
)
def test_the_ready_made_means(name, parameters):
    rng, child, age = np.random.default_rng(0), np.arange(96) // 8, np.tile(np.arange(8.0), 12)
    size = rng.normal(2, 0.2, 12)[child] * np.exp(-1.5 * 0.5**age)
    data = {"id": child, "age": age, "y": rng.normal(size[:, None], 0.03, (96, 6))}
    mean = getattr(fdalab.means, name)("age")
    fit = fdalab.fnmem("y", mean, data, group="id", random="asymptote", nodes=1, draws=20)
    assert sorted(fit.coef) == parameters.split()
    assert fit.coef["asymptote"].mean() == pytest.approx(2, abs=0.3)


def check_scalar_fit(fit, term, data):
    check_fit(fit, term, data)
    own, deviations = fit.individual_slopes(term), fit.individual_slopes(term, deviation=True)
    assert_allclose(own.sub(fit.coef[term], axis=0), deviations, atol=1e-8)
    assert len(fit.individual_bands(term)) == len(fit.individual_bands(term, deviation=True))
    assert fit.plot_individual(term, axes=plt.subplots()[1], xlabel="hours").axes
    assert fit.slope_covariance(term).shape == (len(fit.coef),) * 2
    assert {"estimate", "se"} <= set(fit.scalar_coef) and fit.residual_sd > 0


def test_sofr_fpca():
    study = ma2018.simulate(subjects=10, visits=10, slope_variance=0.2, signal_to_noise=3, seed=1)
    fit = fdalab.sofr_fpca(
        study.formula, study.data, grid={"x": study.grid}, components={"x": 3},
        variances="unequal", basis_size=12, degree=5, penalty=0.01, seed=1,
    )  # fmt: skip
    check_scalar_fit(fit, "x", study.data)
    assert np.corrcoef(fit.coef["x"], study.slope)[0, 1] > 0.9
    has(fit, "variances deviance")
    assert len(fit.components["x"].eigenvalues) == 3
    for method in ("exact", "asymptotic", "bonferroni", "benjamini-hochberg"):
        check_test(fit.test_random(term="x", method=method, draws=200, seed=0))
    for components, variances in ((0.95, "equal"), ("aic", "none")):
        other = fdalab.sofr_fpca(
            study.formula, study.data, components=components, variances=variances
        )
        assert np.corrcoef(other.coef["x"], study.slope)[0, 1] > 0.9


def test_sofr_spline():
    study = liu2017.simulate(subjects=15, visits=6, noise=0.5, reading="printed", seed=1)
    fit = fdalab.sofr_spline(
        "y ~ w1 + x1 + x2 + (1 + x1 | id)", study.data, grid=study.grid, basis={"x2": "fourier"},
        basis_size=7, random_basis_size=5, period={"x2": 1.0}, smoothing="gcv", denoise=True,
        penalty={"x1": "curvature", "x2": "harmonic"}, random_smoothing=0.1, seed=1,
    )  # fmt: skip
    check_scalar_fit(fit, "x1", study.data)
    has(fit, "smoothing converged")
    for smoothing in ("reml", 0.5):
        options = dict(basis="bspline", smoothing=smoothing, random_smoothing="reml")
        assert fdalab.sofr_spline("y ~ x1", study.data, **options).coef.shape == (101, 1)


@pytest.mark.parametrize(("method", "components"), [("auto", 0.95), ("face", 2), ("pace", "aic")])
def test_fpca(data, method, components):
    found = fdalab.fpca(
        "y", data, grid=GRID, components=components, method=method, basis_size=8, degree=3,
        penalty=None,
    )  # fmt: skip
    has(found, "mean eigenvalues variance_share noise_variance method")
    assert abs(np.corrcoef(found.eigenfunctions[1], SLOPE)[0, 1]) > 0.9
    assert_allclose(found.transform(curves=data["y"]), found.scores, atol=1e-8)
    assert_allclose(found.reconstruct(curves=data["y"]), found.reconstruct(), atol=1e-8)
    assert repr(found.summary()) and isinstance(found.plot(), Figure)
    assert len(fdalab.fpca(data["y"]).scores) == ROWS


@pytest.mark.parametrize("style", ["y_{}", "y.{}", "y {}", "y{}", "arrays", "frame", "long"])
def test_the_ways_to_give_a_curve(data, style):
    table, points = pd.DataFrame({"id": data["id"], "x": data["x"]}), range(1, 17)
    if style == "arrays":
        table["y"] = list(data["y"])
    elif style == "frame":
        table = {**table, "y": pd.DataFrame(data["y"], columns=points)}
    elif style == "long":
        table = table.reset_index().merge(pd.DataFrame({"s": points}), how="cross")
        table["y"] = data["y"].ravel()
        table = fdalab.from_long(table, values=["y"], position="s", by=["id", "index"])
    else:
        table[[style.format(s) for s in points]] = data["y"]
    expected = fdalab.fui("y ~ x", data, draws=100).coef
    pd.testing.assert_frame_equal(fdalab.fui("y ~ x", table, draws=100).coef, expected)


def test_files_and_the_fit_command(data, tmp_path):
    table = pd.DataFrame({name: data[name] for name in ("id", "x", "score")})
    table[[f"y_{s}" for s in range(16)]] = data["y"]
    table.to_excel(tmp_path / "a.xlsx", sheet_name="data", index=False)
    table.to_csv(tmp_path / "a.csv.gz", sep=";", decimal=",", index=False, encoding="cp1250")
    options = dict(encoding="cp1250", separator=";", decimal=",", header=1)
    text = fdalab.read(path=tmp_path / "a.csv.gz", missing=[-999], keep=["null"], **options)
    for found in (text, fdalab.read(tmp_path / "a.xlsx", sheet="data")):
        pd.testing.assert_frame_equal(found, table, check_dtype=False)

    flags = [f"--{name}={value}" for name, value in options.items()]
    flags += ["--missing=-999", "--keep=null", "--family=gaussian", "--level=0.9", "--seed=1"]
    out = ["--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "a.csv.gz"), FORMULA, *flags, *out]) == 0
    flags = ["--sheet=data", "--method=sofr_fpca"]
    assert main(["fit", str(tmp_path / "a.xlsx"), "score ~ y + (1 | id)", *flags, *out]) == 0
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written >= {"bands.csv", "coefficients.png", "summary.txt"}
    assert main(["fit", str(tmp_path / "a.xlsx"), "absent ~ x", *out]) == 2


def test_bad_input_and_the_memory_setting(data, monkeypatch):
    assert issubclass(fdalab.InputError, ValueError)
    monkeypatch.setenv("FDALAB_MEMORY_GIB", "1e-9")
    with pytest.raises(fdalab.InputError, match="memory"):
        fdalab.fui(FORMULA, data)
