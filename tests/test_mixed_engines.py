"""The engines against slow, dense versions of the same formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import approx_fprime

from fdalab.core.linalg import (
    BLOCK_SIZE,
    axes_first,
    axes_last,
    blocks,
    cholesky,
    product,
    solve_factored,
)
from fdalab.core.mixed.families import FAMILIES
from fdalab.core.mixed.generalised import GeneralisedModels
from fdalab.core.mixed.laplace_derivatives import Derivatives
from fdalab.core.mixed.linear import LinearModels, criterion, fit_lmm
from fdalab.core.mixed.linear_derivatives import derivatives
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.core.optimise import minimise

ONE, ZERO = np.ones((1, 1)), np.zeros((1, 1))


def sample(family="gaussian", subjects=30, seed=0):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), rng.integers(4, 10, subjects))
    x = np.column_stack([np.ones(len(subject)), rng.normal(size=(len(subject), 2))])
    u = rng.normal(size=(3, subjects, 2))[:, subject]
    eta = x @ [0.2, 0.5, -0.3] + u[..., 0] + 0.7 * u[..., 1] * x[:, 1]
    if family == "gaussian":
        return x, rng.normal(eta), subject
    if family == "negative_binomial":
        return x, 1.0 * rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, eta.shape)), subject
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.random(eta.shape).round(9)
    return x, (y if family == "poisson" else y < 1 / (1 + np.exp(-eta))) * 1.0, subject


def models(family, x, y, subject, random=True):
    structure = build_structure([Term(x[:, :2], subject)] if random else [], len(x))
    return engine_of(family, x[None], y, structure)


def engine_of(family, x, y, structure):
    if family == "gaussian":
        return LinearModels(x, y, structure)
    return GeneralisedModels(x, y, structure, FAMILIES[family], ONE, ZERO)


def dense_covariance(fit, location, x, subject):
    z = x[:, :2]
    shared = (subject[:, None] == subject) * (z @ fit.random_covariance[location] @ z.T)
    return shared + fit.residual_variance[location] * np.eye(len(x))


def test_reml_criterion_and_estimates_equal_the_dense_formulas():
    x, y, subject = sample()
    fit = models("gaussian", x, y, subject).fit()
    inverse = np.linalg.inv(dense_covariance(fit, 1, x, subject))
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ y[1])
    r = y[1] - x @ beta
    criterion = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1] + r @ inverse @ r
    assert fit.deviance[1] == pytest.approx(criterion + (len(x) - 3) * np.log(2 * np.pi))
    np.testing.assert_allclose(fit.coef[1], beta)
    np.testing.assert_allclose(fit.covariance[1], np.linalg.inv(information))


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("inner_groups", [2, 14])
def test_linear_gradient_and_hessian_are_exact(reml, inner_groups):
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(5), 28)
    inner = subject * inner_groups + np.arange(140) % inner_groups
    x = np.column_stack([np.ones(140), rng.normal(size=140)])
    structure = build_structure([Term(x, subject), Term(x[:, :1], inner)], 140)
    engine = LinearModels(x[None], rng.normal(size=(1, 140)), structure, reml=reml)
    data = engine._products(np.array([0]), np.array([[1.0, 2, 0, 1, 3]]))

    def everything(theta):
        factor = structure.factor(theta[None])
        at = criterion(factor, data, reml)
        return at.deviance[0], *(d[0] for d in derivatives(at, factor, structure.pattern, reml))

    theta = np.array([0.8, -0.3, 0.5, 0.6])
    _, gradient, hessian = everything(theta)
    slope, bend = (approx_fprime(theta, lambda t, k=k: everything(t)[k], 1e-7) for k in (0, 1))
    np.testing.assert_allclose(gradient, slope, atol=1e-4)
    np.testing.assert_allclose(hessian, bend, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("nested", [False, True])
def test_laplace_gradient_and_hessian_are_exact(family, nested):
    x, y, subject = sample(family, subjects=8)
    y[0, 3] = np.nan
    inner = [Term(x[:, :1], 2 * subject + np.arange(len(x)) % 2)] * nested
    structure = build_structure([Term(x[:, :2], subject), *inner], len(x))
    engine, rng = engine_of(family, x[None], y[:1], structure), np.random.default_rng(3)
    weights, effects = rng.integers(0, 3, (1, 8)), np.zeros((structure.z.shape[2], 1, 8))

    def everything(parameters):
        at = engine.laplace(engine.data, parameters[None], effects, 1e-20)
        slopes = Derivatives(engine.laplace, at, weights)
        by_subject = slopes.by_subject()[0] @ weights[0]
        return at.deviance[0] @ weights[0], slopes.gradient()[0], slopes.hessian()[0], by_subject

    point = rng.normal(0.3, 0.5, engine.start.shape[1])
    _, gradient, hessian, by_subject = everything(point)
    slope, bend = (approx_fprime(point, lambda t, k=k: everything(t)[k], 1e-7) for k in (0, 1))
    np.testing.assert_allclose(gradient, slope, atol=1e-4)
    np.testing.assert_allclose(hessian, bend, atol=1e-4)
    np.testing.assert_allclose(by_subject, gradient)


@pytest.mark.parametrize("k", [0.1, 30, 999, 1001, 1e5])
def test_the_negative_binomial_loss_and_its_slopes_in_the_shape(k):
    family, y = FAMILIES["negative_binomial"], np.array([[0.0], [3], [40], [5000]])
    eta, alpha = np.log([[2.0], [2], [55], [4000]]), np.log([[k]])
    loss = family.loss(y, ONE, eta, alpha, None) + family.constant(y, ONE)
    np.testing.assert_allclose(loss, -stats.nbinom.logpmf(y, k, k / (k + np.exp(eta))))
    first, second = family.by_alpha(y, ONE, eta, alpha)
    below, above = (family.loss(y, ONE, eta, alpha + h, None) for h in (-1e-4, 1e-4))
    np.testing.assert_allclose(first[0], (above - below) / 2e-4, rtol=1e-5, atol=1e-6)
    below, above = (family.by_alpha(y, ONE, eta, alpha + h)[0][0] for h in (-1e-4, 1e-4))
    np.testing.assert_allclose(second[0], (above - below) / 2e-4, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", *FAMILIES])
def test_a_weight_counts_a_subject_that_many_times(family):
    x, y, subject = sample(family)
    weights = np.random.default_rng(2).multinomial(30, np.full(30, 1 / 30))
    copies = [np.flatnonzero(subject == i) for i in np.repeat(np.arange(30), weights)]
    rows, renamed = np.concatenate(copies), np.repeat(np.arange(30), list(map(len, copies)))
    literal = models(family, x[rows], y[:, rows], renamed).fit()
    engine = models(family, x, y, subject)
    warm = engine.resample(engine.fit(), weights[None])[:, 0]
    assert (
        np.abs(warm - literal.coef) < 0.05 * np.einsum("sjj->sj", literal.covariance) ** 0.5
    ).all()


def test_linear_influence_is_the_change_from_dropping_a_subject():
    x, y, subject = sample()
    engine = models("gaussian", x, y, subject)
    fit = engine.fit()
    keep = subject != 4
    covariance = dense_covariance(fit, 0, x, subject)[keep][:, keep]
    without = sm.GLS(y[0, keep], x[keep], covariance).fit().params
    steps, spreads, parts = engine.influence(fit)
    np.testing.assert_allclose(steps[0, 4], fit.coef[0] - without, rtol=1e-6)
    total = (fit.covariance / fit.residual_variance[:, None, None]).sum(axis=0)
    np.testing.assert_allclose(parts.sum(axis=0), total)
    np.testing.assert_allclose((spreads**2).sum(axis=0), np.einsum("ijj->ij", parts))


@pytest.mark.parametrize("family", FAMILIES)
def test_generalised_influence_is_close_to_real_refits(family):
    x, y, subject = sample(family, subjects=80)
    engine = models(family, x, y[:1], subject)
    fit = engine.fit()
    steps = engine.influence(fit)[0][0, :8]
    real = fit.coef[0] - engine.resample(fit, 1 - np.eye(80)[:8])[0]
    assert np.linalg.norm(steps - real) < 0.15 * np.linalg.norm(real)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_no_random_term_is_an_ordinary_regression(family):
    x, y, subject = sample(family)
    fit = models(family, x, y, subject, random=False).fit()
    expected = sm.GLM(y[2], x, getattr(sm.families, family.title())()).fit()
    np.testing.assert_allclose(fit.coef[2], expected.params, atol=1e-6)
    np.testing.assert_allclose(fit.covariance[2], expected.cov_params(), rtol=1e-3, atol=1e-7)
    assert set(fit.status) == {"ok"}


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_column_that_adds_nothing_is_fitted_as_if_it_were_absent(family):
    x, y, subject = sample(family)
    structure = build_structure([Term(x[:, :2], subject)], len(x))
    late = 1.0 * (subject >= 25)
    y[2, late > 0] = np.nan
    extra = [0 * late, 3 - 2 * x[:, 1], late]  # all zero, aliased, and zero where observed
    wide = np.array([np.insert(x, 2, column, axis=1) for column in extra])
    full, plain = engine_of(family, wide, y, structure), engine_of(family, x[None], y, structure)
    ours, theirs = full.fit(), plain.fit()
    assert ours.usable.all() and (ours.dropped == [False, False, True, False]).all()
    np.testing.assert_allclose(ours.deviance, theirs.deviance, atol=1e-4)
    weights = np.random.default_rng(2).multinomial(30, np.full(30, 1 / 30), 2)
    for found, expected in [
        (ours.coef, theirs.coef),
        (ours.covariance[:, [0, 1, 3]], theirs.covariance),
        (full.influence(ours).steps, plain.influence(theirs).steps),
        (full.influence(ours).spreads, plain.influence(theirs).spreads),
        (full.resample(ours, weights), plain.resample(theirs, weights)),
    ]:
        assert (found[..., 2] == 0).all()
        np.testing.assert_allclose(found[..., [0, 1, 3]], expected, atol=0.01)


def test_tied_variances_are_equal_in_the_users_units():
    x, y, subject = sample()
    x[:, 2] *= 5
    fit = fit_lmm(x, y, build_structure([Term(x, subject, (0, 1, 1))], len(x)))
    variances = np.einsum("sjj->sj", fit.random_covariance)
    np.testing.assert_allclose(variances[:, 1], variances[:, 2])
    assert np.count_nonzero(fit.random_covariance[0]) == 3


@pytest.mark.parametrize("family", FAMILIES)
def test_starting_from_a_neighbour_finds_the_same_minimum(family):
    x, y, subject = sample(family)
    y = np.vstack([y, np.random.default_rng(0).permuted(y, axis=1), y])  # unlike neighbours too
    chained = models(family, x, y, subject)
    chained.size_of_one = BLOCK_SIZE // 2
    warm, cold = chained.fit(), models(family, x, y, subject).fit()
    assert warm.usable.all()
    np.testing.assert_allclose(warm.deviance, cold.deviance, atol=2e-3)
    np.testing.assert_allclose(warm.coef, cold.coef, atol=2e-3)


def test_hopeless_models_are_flagged_and_spare_the_rest():
    x, y, subject = sample("binomial")
    bad = np.array([0 * y[0], 0 * y[0] + 1, x[:, 1] > 0, np.nan * y[0]])
    fit = models("binomial", x, np.vstack([bad, y]), subject).fit()
    assert list(fit.status[:4]) == ["constant", "constant", "separated", "too few values"]
    assert np.isnan(fit.coef[:4]).all()
    only_bad = models("binomial", x, bad, subject)
    assert np.isnan(only_bad.influence(only_bad.fit()).steps).all()
    np.testing.assert_allclose(
        fit.coef[4:], models("binomial", x, y, subject).fit().coef, atol=2e-3
    )


@pytest.mark.parametrize("exact", [True, False])
def test_the_optimiser_leaves_a_saddle_and_reports_a_failure(exact):
    def objective(point, which):
        value = np.where(which == 2, -point[:, 0], (point[:, 0] ** 2 - 1) ** 2)
        gradient = np.where(which[:, None] == 2, -1.0, 4 * point * (point**2 - 1))
        hessian = np.where(which[:, None] == 2, 0.0, 12 * point**2 - 4)[:, :, None]
        return value, gradient, hessian if exact else None

    best = minimise(objective, np.array([[0.0], [7.0], [1.0]]))
    np.testing.assert_allclose(np.abs(best.parameters[:2]), 1, atol=1e-4)
    assert list(best.converged) == [True, True, False]


@pytest.mark.parametrize("size", [1, 3, 9])
def test_stacked_algebra_matches_numpy(size):
    a, b = np.random.default_rng(0).normal(size=(2, 4, size, size))
    spd = a @ a.mT + np.eye(size)
    np.testing.assert_allclose(axes_last(product(axes_first(a), axes_first(b))), a @ b)
    solved = solve_factored(cholesky(axes_first(spd)), b[:, 0].T)
    np.testing.assert_allclose(solved.T, np.linalg.solve(spd, b[:, 0, :, None])[..., 0])
    assert [k for part in blocks(10, size, 8) for k in range(10)[part]] == list(range(10))
