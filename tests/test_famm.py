"""FAMM against stored mgcv fits, and against the same model written out densely."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import fdalab
from fdalab.core.bases import BSplines, difference_penalty, orthonormal_basis
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.models.famm.additive import AdditiveModel, _search
from fdalab.simulate import cui2022

STORED = json.loads((Path(__file__).parent / "reference" / "famm.json").read_text())


def stored_data(curves="y"):
    data = {name: STORED[name] for name in ("id", "session", "x")}
    return data | {"y": np.array(STORED[curves], dtype=float)}


@pytest.mark.parametrize(
    ("case", "random", "smooth_residual"),
    [
        ("intercept", "(1 | id)", False),
        ("slope", "(x | id)", False),
        ("nested", "(1 | id/session)", False),
        ("residual", "(x | id)", True),
        ("gaps", "(x | id)", True),
    ],
)
def test_matches_mgcv(case, random, smooth_residual):
    data, mgcv = stored_data("gappy" if case == "gaps" else "y"), STORED["fits"][case]
    fit = fdalab.famm(
        f"y ~ x + {random}",
        data,
        basis_size=6,
        intercept_basis_size=9,
        smooth_residual=smooth_residual,
        inference="published",
    )
    estimate, se = (np.transpose(mgcv[key]).ravel() for key in ("estimate", "se"))
    bands = fit.bands()
    assert np.abs((bands["estimate"] - estimate) / se).max() < 0.02
    np.testing.assert_allclose(bands["se"], se, rtol=0.005)
    assert fit.standard_deviations["noise"] ** 2 == pytest.approx(mgcv["noise"], rel=0.005)
    if not smooth_residual:  # mgcv counts a curve's own residual as fitted
        np.testing.assert_allclose(fit.fitted.iloc[:, :2].T.stack(), mgcv["fitted"], atol=0.005)


def test_blocks_and_gaps_equal_the_stacked_model():
    rng = np.random.default_rng(0)
    subject, s = np.array([2, 0, 1, 0, 2, 1, 2]), np.linspace(0, 1, 9) ** 1.3
    x = np.column_stack([np.ones(7), rng.normal(size=7)])
    y = rng.normal(size=(7, 9))
    y[rng.uniform(size=y.shape) < 0.2] = np.nan
    bases = [BSplines.even(0, 1, size)(s) for size in (6, 4)]
    random = BSplines.even(0, 1, 5)(s)
    structure = build_structure([Term(x, subject, [0, 1])], 7)
    model = AdditiveModel(x, y, structure, bases, random, smooth_residual=True)
    fixed, penalties = np.array([0.7, 2.0]), np.array([0.5, 1.0, 2.0, 0.3, 1.5, 0.8])

    differences = difference_penalty(5, 1)
    differences /= np.median(orthonormal_basis(random, differences)[1])
    surfaces = [
        random @ np.linalg.solve(ridge * random.T @ random + rough * differences, random.T)
        for ridge, rough in penalties.reshape(3, 2)
    ]
    z, same = structure.z[0], subject[:, None] == subject
    links = [same * np.outer(z[:, 0], z[:, 0]), same * np.outer(z[:, 1], z[:, 1]), np.eye(7)]
    seen = ~np.isnan(y).ravel()
    parts = [np.kron(link, surface) for link, surface in zip(links, surfaces, strict=True)]
    v = (np.eye(63) + sum(parts))[np.ix_(seen, seen)]
    design = np.hstack([np.kron(x[:, [a]], bases[a]) for a in (0, 1)])[seen]
    penalty = block_diag(0.7 * difference_penalty(6, 1), 2.0 * difference_penalty(4, 1))
    weighted = np.linalg.solve(v, design).T
    alpha = np.linalg.solve(weighted @ design + penalty, weighted @ y.ravel()[seen])
    blup = (parts[0] + parts[1])[:, seen] @ np.linalg.solve(v, y.ravel()[seen] - design @ alpha)

    fit = model._report(fixed, penalties, True)
    assert model._weigh(penalties)[1] == pytest.approx(np.linalg.slogdet(v)[1])
    np.testing.assert_allclose(fit.coef, [bases[0] @ alpha[:6], bases[1] @ alpha[6:]])
    np.testing.assert_allclose(np.einsum("cq,cql->cl", x, fit.effects[subject]).ravel(), blup)


def test_summary_asks_for_a_smooth_residual_only_when_the_curves_have_one():
    def summary(deviation, **options):
        sample = cui2022.simulate(subjects=20, visit_deviation=deviation, seed=1)
        return repr(fdalab.famm("y ~ x + (1 | id)", sample.data, inference="published", **options))

    assert "smooth_residual=True" in summary(1.5)
    assert "too narrow" not in summary(1.5, smooth_residual=True)
    assert "too narrow" not in summary(0.0)


def test_a_random_function_that_is_absent_is_flagged():
    rng = np.random.default_rng(0)
    half = rng.normal(size=(10, 1, 12))  # a subject's two curves cancel
    data = {"id": np.repeat(np.arange(10), 2), "y": np.hstack([half, -half]).reshape(20, 12)}
    assert "variance is zero for Intercept | id" in repr(fdalab.famm("y ~ 1 + (1 | id)", data))


def test_a_sharp_mean_curve_is_not_drawn_by_the_random_functions():
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 100)
    mean = 4 * (s > 0.42) * np.exp(-np.abs(s - 0.42) / 0.08)
    subject = np.repeat(np.arange(6), 60)
    y = mean + 0.3 * rng.normal(size=(6, 1))[subject] + 0.2 * rng.normal(size=(360, 100))
    fit = fdalab.famm("y ~ 1 + (1 | id)", {"id": subject, "y": y})
    assert "Every function has 20 splines" in repr(fit)
    assert np.abs(fit.coef["Intercept"] - y.mean(axis=0)).mean() < 0.2


def test_too_many_gaps_for_one_subject_are_refused():
    rng = np.random.default_rng(0)
    y = np.where(rng.uniform(size=(200, 100)) < 0.3, np.nan, rng.normal(size=(200, 100)))
    with pytest.raises(fdalab.InputError, match=r"missing values.*use fui"):
        fdalab.famm("y ~ 1 + (1 | id)", {"id": np.arange(200) % 2, "y": y})


@pytest.mark.parametrize(
    "option", [{"basis_size": 3}, {"intercept_basis_size": 7.5}, {"smooth_residual": "no"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(fdalab.InputError, match=next(iter(option))):
        fdalab.famm("y ~ x + (1 | id)", stored_data(), **option)


def test_a_search_that_stalls_where_a_penalty_no_longer_matters_starts_again():
    def deviance(logs):  # flat at the start in the first penalty, and least at (-4.5, 1)
        return (logs[:, 1] - 1) ** 2 - 3 * np.exp(-2 * (logs[:, 0] + 4.5) ** 2)

    best = _search(deviance, np.zeros(2), terms=1)
    assert best.converged[0] and np.allclose(best.parameters[0], [-4.5, 1], atol=0.01)
