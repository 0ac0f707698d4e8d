"""The crossed engine against the same model written with matrices of rows by rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from fdalab.core.mixed.crossed import CrossedModels, cross_structures
from fdalab.core.mixed.crossed_influence import two_way_influence
from fdalab.core.mixed.structure import Term


class Example:
    """Six people by nine items, unbalanced, with repeats, gaps and a covariate that is a curve."""

    def __init__(self, kind, reml=True):
        rng = np.random.default_rng(4)
        self.person, self.item = person, item = rng.integers(6, size=110), rng.integers(9, size=110)
        self.x = x = np.dstack([np.ones((3, 110)), 5 + 3 * rng.normal(size=(3, 110))])
        self.y = rng.normal(size=(3, 6))[:, person] * x[..., 1] / 3 + rng.normal(size=(3, 110))
        self.y += 2 * rng.normal(size=(3, 9))[:, item] + 100
        self.y[1, rng.random(110) < 0.2] = self.y[2, (person == 0) | (item == 3)] = np.nan
        one, session = np.ones((3, 110, 1)), 2 * person + rng.integers(2, size=110)
        self.terms, small, large = {
            "intercepts": ([Term(one, person), Term(one, item)], [0], [1]),
            "slopes": ([Term(x, person), Term(x, item, [0, 1])], [0], [1]),
            "nested": ([Term(one, person), Term(x, item), Term(one, session)], [0, 2], [1]),
        }[kind]
        self.structure, self.reml = cross_structures(self.terms, small, large), reml
        self.models = CrossedModels(x, self.y, self.structure, reml=reml)
        self.fit = self.models.fit()

    def dense(self, model, theta):
        """X, y, Z, the relative covariance of all the effects, V, and the rows present."""
        seen, covariance = ~np.isnan(self.y[model]), self.structure.covariance(theta[None])[0]
        zs, sizes = (
            [],
            np.cumsum([0, *((t.codes.max() + 1) * t.values.shape[2] for t in self.terms)]),
        )
        psi = np.zeros((sizes[-1], sizes[-1]))
        for k, (term, (_, columns)) in enumerate(
            zip(self.terms, self.structure.places, strict=True)
        ):
            levels, own = np.eye(term.codes.max() + 1), slice(sizes[k], sizes[k + 1])
            zs.append((levels[term.codes, :, None] * term.values[model, :, None]).reshape(110, -1))
            psi[own, own] = np.kron(levels, covariance[np.ix_(columns[0], columns[0])])
        z = np.hstack(zs)[seen]
        return (
            self.x[model, seen],
            self.y[model, seen],
            z,
            psi,
            np.eye(len(z)) + z @ psi @ z.T,
            seen,
        )

    def criterion(self, theta, model):
        x, y, _, _, v, _ = self.dense(model, theta)
        r, df = y - x @ gls(x, y, v), len(y) - 2 * self.reml
        determinants = np.linalg.slogdet(v)[1]
        determinants += self.reml * np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1]
        return determinants + df * (1 + np.log(2 * np.pi * (r @ np.linalg.solve(v, r)) / df))


def gls(x, y, v):
    weighted = np.linalg.solve(v, x).T
    return np.linalg.solve(weighted @ x, weighted @ y)


KINDS = ["intercepts", "slopes", "nested"]


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_minimises_the_dense_criterion(kind, reml):
    example = Example(kind, reml)
    fit = example.fit
    assert_allclose(fit.deviance, [example.criterion(fit.theta[k], k) for k in range(3)])
    best = minimize(example.criterion, example.structure.start, args=(1,))
    assert fit.deviance[1] < best.fun + 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_estimates_and_random_effects_equal_the_dense_ones(kind):
    example = Example(kind)
    fit = example.fit
    for k in range(3):
        x, y, z, psi, v, _ = example.dense(k, fit.theta[k])
        r, inverse = y - x @ gls(x, y, v), np.linalg.inv(v)
        variance = r @ inverse @ r / (len(y) - 2)
        effects, variances = (
            np.concatenate([a.ravel() for a in example.structure.by_term(values[k])])
            for values in (fit.effects, fit.effects_variance)
        )
        assert_allclose(fit.coef[k], gls(x, y, v))
        assert_allclose(fit.covariance[k], variance * np.linalg.inv(x.T @ inverse @ x))
        assert_allclose(effects, psi @ z.T @ inverse @ r, atol=1e-8)
        left = np.diag(psi - psi @ z.T @ inverse @ z @ psi)
        assert_allclose(variances, variance * left, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_leaving_out_a_level_equals_the_dense_refit(kind):
    example = Example(kind)
    fit = example.fit
    people, items, cells = two_way_influence(example.models, fit)
    cell = np.unique(6 * example.item + example.person, return_inverse=True)[1]
    for k in range(3):
        x, y, _, _, v, seen = example.dense(k, fit.theta[k])
        for codes, found in ((example.person, people), (example.item, items)):
            kept = codes[seen] != np.arange(codes.max() + 1)[:, None]
            refits = [gls(x[rows], y[rows], v[np.ix_(rows, rows)]) for rows in kept]
            assert_allclose(found.steps[k], fit.coef[k] - refits, atol=1e-7)
        weighted, errors = np.linalg.solve(v, x).T, np.linalg.solve(v, y - x @ fit.coef[k])
        errors *= np.sqrt(fit.residual_variance[k] / np.mean(errors**2))
        by_row = np.linalg.solve(weighted @ x, weighted) * errors
        assert_allclose(cells[k], np.eye(cell.max() + 1)[cell[seen]].T @ by_row.T, atol=1e-9)


@pytest.mark.parametrize("good", [0, 1])
def test_hopeless_models_are_flagged_and_spare_the_others(good):
    example = Example("intercepts")
    y = np.array([np.full(110, 2.0), np.full(110, np.nan), example.y[0]])[: 2 + good]
    terms = [Term(np.ones((110, 1)), codes) for codes in (example.person, example.item)]
    models = CrossedModels(example.x[:1], y, cross_structures(terms, [0], [1]))
    fit = models.fit()
    assert list(fit.status[:2]) == ["constant", "too few values"]
    assert_allclose(fit.coef[2:], example.fit.coef[:good])
    steps = two_way_influence(models, fit)[0].steps
    assert np.isnan(steps[:2]).all() and np.isfinite(steps[2:]).all()


def test_a_column_that_one_model_cannot_determine_is_dropped_from_it():
    example = Example("intercepts")
    x = np.dstack([example.x, 2 * example.x[..., 1]])
    models = CrossedModels(x, example.y, example.structure)
    fit = models.fit()
    assert fit.dropped[:, 2].all() and not fit.coef[:, 2].any()
    assert_allclose(fit.coef[:, :2], example.fit.coef, rtol=1e-6)
    assert_allclose(fit.deviance, example.fit.deviance)
    steps, expected = two_way_influence(models, fit), two_way_influence(example.models, example.fit)
    assert_allclose(steps[1].steps[..., :2], expected[1].steps, atol=1e-6)
