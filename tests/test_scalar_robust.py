"""Robust bands of both scalar-response models, against refits and against the truth."""

import pickle

import numpy as np
import pytest

import fdalab
from fdalab.core import fpca
from fdalab.core.grid import quadrature_weights
from fdalab.models.sofr_fpca.expansions import _flexible_expansion
from fdalab.simulate.ma2018 import simulate

T = np.linspace(0, 1, 25)
WEIGHTS = quadrature_weights(T)
WAVES = np.cos(np.pi * np.arange(6)[:, None] * T)
SLOPE = WAVES[0] + 2 * WAVES[3]
METHODS = [fdalab.sofr_fpca, fdalab.sofr_spline]


def study(seed, subjects=15, visits=12, spread=0.0):
    """The slope leans on a shape that holds under 2% of the curves' variance."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(subjects), visits)
    x = rng.normal(size=(len(ids), 6)) * [3, 3, 2, 0.6, 0.3, 0.2] @ WAVES
    own = spread * rng.normal(size=(subjects, 3)) @ WAVES[:3]
    y = x * (SLOPE + own[ids]) @ WEIGHTS + rng.normal(size=subjects)[ids]
    return {"id": ids, "x": x, "y": y + 0.5 * rng.normal(size=len(ids))}


def covers(fit):
    bands = fit.bands()
    return ((bands["joint_lower"] <= SLOPE) & (bands["joint_upper"] >= SLOPE)).all()


def test_standard_errors_are_those_of_refits_without_each_subject():
    data = simulate(subjects=10, visits=8, slope_variance=0.5, seed=0).data.iloc[3:]
    fit = fdalab.sofr_fpca("y ~ z + x + (0 + z || id)", data)
    x = np.column_stack([np.ones(len(data)), data["z"], fit.components["x"].scores])
    ids, z, y = (data[name].to_numpy() for name in ("id", "z", "y"))
    v = np.outer(z, z) * (ids[:, None] == ids) * fit.variances["z"] / fit.residual_sd**2
    weighted = np.linalg.solve(v + np.eye(len(v)), x)

    def without(subject):
        kept = ids != subject
        return np.linalg.solve(weighted[kept].T @ x[kept], weighted[kept].T @ y[kept])[:2]

    steps = np.array([without(None) - without(k) for k in range(1, 11)])
    np.testing.assert_allclose(fit.scalar_coef["se"] ** 2, 0.9 * (steps**2).sum(axis=0), rtol=1e-6)


def test_a_curves_pull_on_the_eigenfunctions_is_that_of_leaving_it_out():
    rng = np.random.default_rng(0)
    curves = rng.normal(size=(400, 2)) * [2, 1] @ WAVES[1:3] + 0.2 * rng.normal(size=(400, 25))
    centred, (basis, roughness) = curves - curves.mean(axis=0), fpca.smoother_basis(T, 12, 3)

    def decomposed(rows):
        moments, total = basis.T @ rows.T @ rows @ basis / 400, np.sum(rows**2) / 400
        return fpca.face(WEIGHTS, basis, roughness, moments, np.asarray(total), 0.0)

    found, coef = decomposed(centred), np.array([1.0, -2.0])
    steps = fpca.eigenfunction_steps(coef, found, centred, basis, WEIGHTS)
    slope, others = found.functions[:, :2] @ coef, decomposed(centred[1:]).functions[:, :2]
    moved = slope - others @ (slope * WEIGHTS @ others)
    assert np.linalg.norm(steps[0] - moved) < 0.25 * np.linalg.norm(moved)


@pytest.mark.parametrize("method", METHODS)
def test_bands_hold_though_the_formula_ignores_the_subjects_slopes(method):
    covered = {
        inference: sum(
            covers(method("y ~ x + (1 | id)", study(k, spread=1.0), grid=T, inference=inference))
            for k in range(20)
        )
        for inference in ("robust", "published")
    }
    assert covered["robust"] >= 17 and covered["published"] <= 14


def test_bands_allow_for_the_dropped_components_and_stay_useful():
    robust, published = (
        fdalab.sofr_fpca("y ~ x + (1 | id)", study(0, 40), grid=T, components=3, inference=name)
        for name in ("robust", "published")
    )
    assert covers(robust) and not covers(published)
    assert (robust.bands()["joint_lower"] > 0).any()


@pytest.mark.parametrize("method", METHODS)
def test_inference_and_seeds_move_only_the_bands(method):
    def fit(**options):
        return method("y ~ x + (1 + x | id)", study(0, spread=1.0), grid=T, **options)

    robust, published = fit(), fit(inference="published")
    assert robust.coef.equals(published.coef) and robust.fitted.equals(published.fitted)
    assert robust.scalar_coef["estimate"].equals(published.scalar_coef["estimate"])
    assert "robust" in repr(robust) and "published" in repr(published)
    assert robust.bands().equals(pickle.loads(pickle.dumps(fit())).bands())
    fresh = fit(seed=None).bands(), fit(seed=None).bands()
    assert fresh[0]["se"].equals(fresh[1]["se"]) and not fresh[0].equals(fresh[1])
    with pytest.raises(fdalab.InputError, match="inference must be one of 'robust', 'published'"):
        fit(inference=None)


def test_many_independent_rows_left_out_in_groups_give_the_textbook_error():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(3000, 3)) @ WAVES[:3], "y": rng.normal(size=3000)}
    fit = fdalab.sofr_fpca("y ~ x", data, components=3)
    assert fit.scalar_coef["se"].item() == pytest.approx(3000**-0.5, rel=0.12)


@pytest.mark.parametrize("method", METHODS)
def test_an_effect_that_one_subject_decides_is_not_made_precise(method):
    data = study(0)
    data["odd"] = 1.0 * (data["id"] == 0)
    robust, published = (
        method("y ~ odd + x + (1 | id)", data, grid=T, inference=name).scalar_coef.loc["odd"]
        for name in ("robust", "published")
    )
    assert robust["se"] > 0.95 * published["se"] and robust["pvalue"] > published["pvalue"]


@pytest.mark.parametrize("method", METHODS)
def test_three_subjects_get_wide_finite_bands(method):
    few, many = (method("y ~ x + (1 | id)", study(0, n), grid=T).bands() for n in (3, 30))
    assert np.isfinite(few.iloc[:, 1:]).all(axis=None)
    assert (
        few["joint_upper"] - few["joint_lower"] > many["joint_upper"] - many["joint_lower"]
    ).all()


def test_a_direction_that_the_curves_barely_span_does_not_swamp_the_band():
    """A straight line is nearly a sum of the cosines."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 6)) @ np.vstack([WAVES[:5], T])
    data = {"x": x, "y": x * (2 + T**2) @ WEIGHTS + rng.normal(size=300)}
    robust, published = (
        fdalab.sofr_spline("y ~ x", data, grid=T, inference=name).bands()["se"].mean()
        for name in ("robust", "published")
    )
    assert robust < 3 * published


@pytest.mark.parametrize("felt", [0, 1])
def test_bands_hold_whether_or_not_the_response_feels_the_curves_noise(felt):
    covered = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        smooth, noise = rng.normal(size=(1000, 4)) @ WAVES[:4], 1.5 * rng.normal(size=(1000, 25))
        y = (smooth + felt * noise) * SLOPE @ WEIGHTS + 0.3 * rng.normal(size=1000)
        covered += covers(fdalab.sofr_fpca("y ~ x", {"x": smooth + noise, "y": y}, grid=T))
    assert covered >= 8


def test_centred_curves_get_a_note_whose_remedy_finds_the_slopes_shape():
    rng = np.random.default_rng(0)
    x, slope = rng.normal(size=(400, 25)).cumsum(axis=1), 2 * WAVES[1]
    data = {"x": x - x.mean(axis=1, keepdims=True)}
    data["y"] = data["x"] * slope @ WEIGHTS + rng.normal(size=400)
    assert "mean zero" in str(fdalab.sofr_spline("y ~ x", data, grid=T).summary())
    assert "mean zero" not in str(fdalab.sofr_spline("y ~ x", data | {"x": x}, grid=T).summary())
    bands = fdalab.sofr_fpca("y ~ x", data, grid=T).bands()
    assert ((bands["joint_lower"] <= slope) & (slope <= bands["joint_upper"])).all()
    assert (bands["joint_lower"] > 0).any() and (bands["joint_upper"] < 0).any()


def test_the_bands_centre_lies_halfway_to_the_fit_on_the_recorded_curves_on_an_uneven_grid():
    rng, t = np.random.default_rng(0), T**3
    x = rng.normal(size=(500, 3)) @ np.cos(np.pi * np.outer(range(3), t)) + rng.normal(
        size=(500, 25)
    )
    components = fdalab.fpca(x, grid=t, components="aic")
    functions, scores = components.eigenfunctions.to_numpy(), components.scores.to_numpy()
    unshrunk = np.linalg.lstsq(functions, (x - components.mean.to_numpy()).T)[0].T
    flat = np.linalg.lstsq(unshrunk, scores)[0]  # coefficients on the scores, as those on these

    expansion = _flexible_expansion(components, x)
    coef = rng.normal(size=len(flat))
    centre = expansion.basis @ coef
    to_whole_steps, to_recorded = expansion.basis_error(centre)
    recorded = functions @ flat @ coef
    assert (
        np.abs(centre - to_recorded + to_whole_steps - recorded).max()
        < 0.1 * np.abs(to_recorded).max()
    )


def test_the_smoothers_bias_is_not_taken_for_components_when_curves_are_many():
    def width(visits):
        study = simulate(
            subjects=200, visits=visits, slope_variance=0.08, signal_to_noise=3, seed=2
        )
        bands = fdalab.sofr_fpca(study.formula, study.data).bands()
        return (bands["joint_upper"] - bands["joint_lower"]).mean()

    assert width(50) < width(20)
