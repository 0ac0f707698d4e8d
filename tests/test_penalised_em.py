"""The EM of liu2017 and its selection rules, against dense formulas with N x N matrices."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from fdalab.core.bases import BSplines
from fdalab.models.scalar_coordinates import coordinates
from fdalab.models.sofr_spline.em import (
    Subjects,
    accelerated_em,
    block_power,
    em_step,
    expectation,
    shrink,
)
from fdalab.models.sofr_spline.fourier import Fourier
from fdalab.models.sofr_spline.smoothing import choose_fixed, choose_random

PATTERN = block_diag(np.ones((1, 1)), np.ones((3, 3))) > 0
FIXED_ROUGHNESS = np.array([[0, 0, 1.0, 9.0, 0, 0], [0, 0, 0, 0, 1.0, 25.0]])
RANDOM_ROUGHNESS = np.array([[0, 0, 1.0, 4.0]])
FIXED_PENALTY = np.array([2.0, 5.0]) @ FIXED_ROUGHNESS


class Dense:
    """Sixteen subjects with 1 to 12 shuffled rows: fewer and more than the random effects."""

    def __init__(self, spread=(1.0, 0.9, 0.8, 0.6)):
        rng = np.random.default_rng(1)
        self.n = 16
        self.codes = rng.permutation(np.repeat(np.arange(self.n), [1, 3, 10, 12] * 4))
        self.w = np.column_stack([self.codes * 0 + 1, rng.normal(size=(len(self.codes), 5))])
        self.z = self.w[:, :4]
        own = rng.normal(size=(self.n, 4)) * spread
        self.y = self.w @ [1, 1, 0.8, 0.3, 0.5, 0.1] + (self.z * own[self.codes]).sum(axis=1)
        self.y += rng.normal(size=len(self.y))
        self.subjects = Subjects.gather(self.y, self.w, self.z, self.codes)

    def parts(self, s, fixed_penalty):
        v = (self.codes[:, None] == self.codes) * (self.z @ s @ self.z.T) + np.eye(len(self.y))
        weighted = np.linalg.solve(v, self.w)
        precision = self.w.T @ weighted + np.diag(fixed_penalty)
        return v, precision, np.linalg.inv(v) - weighted @ np.linalg.solve(precision, weighted.T)

    def reml(self, s, fixed_penalty=FIXED_PENALTY):
        v, precision, h = self.parts(s, fixed_penalty)
        dets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(precision)[1]
        dets -= np.log(fixed_penalty[fixed_penalty > 0]).sum()
        return dets + (len(self.y) - np.sum(fixed_penalty == 0)) * np.log(self.y @ h @ self.y)

    def criterion(self, s, penalty):
        return self.reml(s) - self.n * np.linalg.slogdet(np.eye(4) - penalty[:, None] * s)[1]

    def direct(self, penalty):
        """S at the optimum, found with numerical derivatives of the dense criterion."""

        def unpack(point):
            factor = np.zeros((4, 4))
            factor[np.tril(PATTERN)] = point
            d = factor @ factor.T
            return d @ np.linalg.inv(np.eye(4) + penalty[:, None] * d)

        start = np.eye(4)[np.tril(PATTERN)]
        return unpack(minimize(lambda point: self.criterion(unpack(point), penalty), start).x)


def test_one_step_solves_the_penalised_least_squares_of_equation_7():
    case, s = Dense(), PATTERN * (0.2 + 0.5 * np.eye(4))
    z = (np.eye(case.n)[case.codes][:, :, None] * case.z[:, None]).reshape(len(case.y), -1)
    both = np.hstack([case.w, z])
    penalty = block_diag(np.diag(FIXED_PENALTY), *[np.linalg.inv(s)] * case.n)
    inverse = np.linalg.inv(both.T @ both + penalty)
    solution = inverse @ both.T @ case.y
    state = expectation(case.subjects, FIXED_PENALTY, s)
    np.testing.assert_allclose(np.append(state.coef, state.effects), solution, atol=1e-10)
    np.testing.assert_allclose(state.coef_covariance, inverse[:6, :6], atol=1e-10)

    given = np.einsum("iaib->ab", inverse[6:, 6:].reshape(case.n, 4, case.n, 4))
    moments = (state.effects.T @ state.effects / state.variance + given) / case.n
    np.testing.assert_allclose(em_step(case.subjects, FIXED_PENALTY, s, PATTERN), PATTERN * moments)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_plain_and_accelerated_em_reach_the_optimum_of_direct_reml(smoothing):
    case, penalty = Dense(), smoothing * RANDOM_ROUGHNESS[0]
    best = case.direct(penalty)
    start = plain = shrink(np.eye(4), penalty)[0]
    path = []
    for step in range(400):
        d = em_step(case.subjects, FIXED_PENALTY, plain, PATTERN)
        plain = shrink(block_power(d, PATTERN, 0.5), penalty)[0]
        if step < 15:
            path.append(case.criterion(plain, penalty))
    fast, converged = accelerated_em(case.subjects, FIXED_PENALTY, penalty, PATTERN, start)
    assert converged and np.all(np.diff(path) < 0)
    assert case.criterion(fast, penalty) == pytest.approx(case.criterion(best, penalty), abs=1e-5)
    np.testing.assert_allclose(fast, best, atol=2e-3)
    np.testing.assert_allclose(plain, best, atol=2e-3)


@pytest.mark.parametrize("start", [1.0, 1e-12])
def test_acceleration_reaches_a_singular_optimum_even_from_a_start_at_zero(start):
    case, penalty = Dense(spread=(1.0, 0.8, 0.0, 0.0)), 3 * RANDOM_ROUGHNESS[0]
    best = case.direct(penalty)
    first = shrink(start * np.eye(4), penalty)[0]
    fast, _ = accelerated_em(case.subjects, FIXED_PENALTY, penalty, PATTERN, first)
    assert np.linalg.eigvalsh(best)[0] < 1e-6
    assert case.criterion(fast, penalty) == pytest.approx(case.criterion(best, penalty), abs=1e-4)


@pytest.mark.parametrize("rule", ["gcv", "reml"])
def test_the_population_smoothing_minimises_the_dense_criterion(rule):
    case, s = Dense(), 0.5 * np.eye(4)

    def score(smoothing):
        if rule == "reml":
            return case.reml(s, smoothing @ FIXED_ROUGHNESS)
        h = case.parts(s, smoothing @ FIXED_ROUGHNESS)[2]
        return len(h) * np.log(np.sum((h @ case.y) ** 2) / np.trace(h) ** 2)

    chosen = choose_fixed(case.subjects, s, FIXED_ROUGHNESS, np.ones(2), [rule] * 2)
    best = minimize(lambda logs: score(np.exp(logs)), np.zeros(2), method="Nelder-Mead")
    assert score(chosen) == pytest.approx(best.fun, abs=5e-3)


def test_the_random_smoothing_centres_the_penalty_on_the_dense_reml_estimate():
    case = Dense()
    best = minimize(
        lambda logs: case.reml(np.diag(np.exp(logs[[0, 1, 2, 2]]) / [1, 1, 1, 4])), np.zeros(3)
    )
    chosen, _ = choose_random(case.subjects, FIXED_PENALTY, RANDOM_ROUGHNESS, PATTERN)
    variances = np.linspace(0, 1 / chosen[0], 10_001)[:-1]
    prior = (1 - chosen[0] * variances) ** (case.n / 2)
    assert np.average(variances, weights=prior) == pytest.approx(np.exp(best.x[2]), rel=0.01)


def test_coordinates_whiten_the_columns_and_diagonalise_the_penalty():
    rng, penalty = np.random.default_rng(0), BSplines.even(0, 365, 12).gram(2)
    columns = rng.normal(size=(40, 5)) @ rng.normal(size=(5, 12))
    found = coordinates(columns, penalty, 2)
    both = np.hstack([found.transform, found.unseen])
    np.testing.assert_allclose(
        both.T @ columns.T @ columns @ both / 40, np.diag([1.0] * 5 + [0.0] * 7), atol=1e-8
    )
    np.testing.assert_allclose(
        both.T @ penalty @ both, np.diag(np.append(found.roughness, np.ones(7))), atol=1e-8
    )


def test_fourier_derivatives_and_penalties_match_numerical_ones():
    basis, t, omega = Fourier(7, 365.0), np.arange(365.0), 2 * np.pi / 365
    np.testing.assert_allclose(basis(t).T @ basis(t), np.eye(7), atol=1e-12)
    for order in range(3):
        change = (basis(t + 1e-3, order) - basis(t - 1e-3, order)) / 2e-3
        np.testing.assert_allclose(basis(t, order + 1), change, atol=1e-9 * omega**order)
    harmonic = basis(t, 3) + omega**2 * basis(t, 1)
    np.testing.assert_allclose(basis.harmonic_acceleration(), harmonic.T @ harmonic, atol=1e-20)
    np.testing.assert_allclose(basis.gram(2), basis(t, 2).T @ basis(t, 2), atol=1e-18)
    assert np.count_nonzero(basis.harmonic_acceleration()) == 4
