"""The nonlinear engine against the linear one, brute-force integration, nlme and differences."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import maximum_filter
from scipy.special import expit, logsumexp

import fdalab
from fdalab.core.mixed.linear import fit_lmm
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.models.fnmem import nlmm
from fdalab.models.fnmem.derivatives import _RULES, Mean
from fdalab.models.fnmem.marginal import Likelihood
from fdalab.models.fnmem.modes import Law, Panel, find_modes
from fdalab.models.fnmem.quadrature import integrate
from fdalab.simulate.kong2024 import simulate


def engine_inputs(study):
    data = study.arrays
    mean = Mean(lambda phi, x: study.mean(*x, *phi), np.ones(2))
    panel = Panel(data["y"], [data["x1"], data["x2"]], data["id"] - 1)
    return mean, panel, np.full((len(study.grid), 2), 0.5)


@pytest.mark.parametrize("operation", _RULES, ids=lambda operation: operation.__name__)
def test_each_rule_matches_differences(operation):
    def function(phi, x):
        return phi[0] * operation(*[phi[1] * x[0], phi[0]][: operation.nin]) + phi[1] ** 3

    phi, x = np.array([[1.3], [0.7]]), [np.linspace(0.5, 2, 5)]
    traced = Mean(function, np.ones(2)).checked(phi, x)
    assert traced.traceable
    value, slopes = traced.with_slopes(phi, x)
    assert_allclose(value, function(phi, x))
    assert_allclose(slopes, Mean(function, np.ones(2), False).with_slopes(phi, x)[1], atol=1e-8)


def test_powers_of_zero_have_finite_slopes():
    mean = Mean(lambda phi, x: x[0] ** phi[0] + phi[1] ** x[0], np.ones(2))
    slopes = mean.with_slopes(np.array([[2.0], [0.0]]), [np.zeros(1)])[1]
    assert_allclose(slopes, 0.0)


@pytest.mark.parametrize(("q", "nodes"), [(1, 1), (2, 1), (2, 4)])
def test_linear_mean_gives_the_linear_engine(q, nodes):
    rng = np.random.default_rng(1)
    subject = np.arange(40).repeat(rng.integers(1, 9, 40))
    x = np.column_stack([np.ones(len(subject)), rng.normal(size=(len(subject), 2))])
    b = rng.normal(size=(40, 2, 5)) * [[1.0] * 5, [0.7, 0.7, 0.3, 0.0, 0.0]]
    y = np.einsum("rk,rkm->rm", x[:, :2], b[subject]) + rng.normal(2.0, 0.5, (len(subject), 5))
    y[rng.uniform(size=y.shape) < 0.1] = np.nan
    linear = fit_lmm(x, y.T, build_structure([Term(x[:, :q], subject)], len(x)), reml=False)

    mean = Mean(lambda phi, x: phi[0] + phi[1] * x[0] + phi[2] * x[1], np.ones(3))
    panel = Panel(y, list(x.T[1:]), subject)
    fit = nlmm.fit_nlmm(mean, panel, np.zeros((5, 3)), q, nodes=nodes, tolerance=1e-10)
    assert_allclose(fit.deviance, linear.deviance, atol=1e-6, rtol=0)
    for name in ("coef", "random_covariance", "residual_variance", "effects"):
        assert_allclose(getattr(fit, name), getattr(linear, name), atol=1e-4, equal_nan=False)
    assert_allclose(np.linalg.inv(fit.information.sum(axis=1)), linear.covariance, atol=1e-5)
    assert list(fit.status) == list(linear.status)


def brute_force(study, fit):
    """Each subject's joint log density (subject, u1, u2) at s = 1, for a plain Riemann sum."""
    axis = np.linspace(-6, 6, 151)
    u = np.reshape(np.meshgrid(axis, axis), (2, -1))
    phi = fit.coef[-1, :, None] + np.linalg.cholesky(fit.random_covariance[-1]) @ u
    data, variance = study.arrays, fit.residual_variance[-1]
    residual = data["y"][:, -1:] - study.mean(data["x1"][:, None], data["x2"][:, None], *phi)
    by_row = -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2
    prior = np.log((axis[1] - axis[0]) ** 2 / (2 * np.pi)) - (u**2).sum(axis=0) / 2
    return (by_row.reshape(-1, 5, u.shape[1]).sum(axis=1) + prior).reshape(-1, 151, 151)


@pytest.mark.parametrize("model", [1, 3])
def test_likelihood_is_that_of_brute_force(model):
    study, errors = simulate(model=model, subjects=20, locations=2, seed=1), {}
    for nodes in (1, 31):
        fit = nlmm.fit_nlmm(*engine_inputs(study), 2, nodes=nodes)
        errors[nodes] = abs(fit.deviance[-1] + 2 * logsumexp(brute_force(study, fit), (1, 2)).sum())
    assert errors[31] < 0.005 < 0.1 < errors[1]


def test_with_several_modes_the_likelihood_misses_at_most_the_lesser_ones():
    """In Model 2 a subject's density can have peaks that the nodes around the highest miss."""
    study = simulate(model=2, subjects=20, locations=2, seed=1)
    mean, panel, guess = engine_inputs(study)
    fit = nlmm.fit_nlmm(mean, panel, guess, 2, nodes=3, tolerance=0.01)
    ((_, _, data),) = panel.blocks(np.array([1]))
    factor = np.linalg.cholesky(fit.random_covariance[-1])
    law = Law(*(np.stack([a] * 20, -1) for a in (fit.coef[-1], factor, fit.residual_variance[-1])))
    u, mode = find_modes(mean, data, law, np.linalg.solve(factor, fit.effects[-1].T), 20, 1e-10)
    density = brute_force(study, fit)
    missed = logsumexp(density, (1, 2)) + integrate(mean, data, law, u, mode, 61)[0]
    peaks = density == maximum_filter(density, 5, axes=(1, 2))
    lone = (peaks & (density > density.max(axis=(1, 2), keepdims=True) - 7)).sum(axis=(1, 2)) == 1
    print(missed.round(3), lone)
    assert 5 < lone.sum() < 20
    assert np.abs(missed[lone]).max() < 0.01
    assert -0.02 < missed.min() <= missed.max() < np.log(2)


@pytest.mark.parametrize(("nodes", "anchored"), [(1, False), (3, False), (3, True)])
@pytest.mark.parametrize("q", [1, 2])
def test_gradient_is_that_of_the_approximation(q, nodes, anchored):
    mean, panel, guess = engine_inputs(simulate(subjects=15, locations=2, seed=2))
    likelihood, which = Likelihood(mean, panel, q, nodes, 1e-12), np.arange(2)
    factor = np.array([[0.4, 0.0], [0.1, 0.3]])[:q, :q, None].repeat(2, axis=2)
    law = Law(guess.T, factor, np.full(2, 0.15))
    likelihood.update_modes(law, which, 10, ())
    point, to_beat = likelihood.pack(law) + 0.02, None if anchored else np.full(2, -np.inf)

    def at(step):
        return likelihood.evaluate(likelihood.unpack(point + step), which, to_beat).sum(axis=2)

    differences = [(at(h)[0] - at(-h)[0]) / 2e-5 for h in 1e-5 * np.eye(point.shape[1])]
    assert_allclose(at(0.0)[1:], differences, atol=1e-3, equal_nan=False)


def test_agrees_with_nlme_where_the_noise_is_small():
    stored = json.loads((Path(__file__).parent / "reference" / "fnmem.json").read_text())
    nlme = {name: np.array([fit[name] for fit in stored["fits"]]) for name in stored["fits"][0]}
    data, mean = pd.DataFrame(stored["data"]), fdalab.means.logistic("age")
    fit = fdalab.fnmem("y", mean, data, group="id", random=["asymptote", "midpoint"])
    assert np.abs((fit.pointwise.coef - nlme["coef"]) / nlme["se"]).to_numpy().max() < 0.2
    assert_allclose(fit.variances, nlme["variances"], rtol=0.01)
    assert_allclose(fit.pointwise.deviance, nlme["deviance"], atol=0.05)


def test_quadrature_removes_the_bias_of_laplace():
    """Model 3 at s = 1, where beta1 is 1 and the error variance is 0.1."""
    study = simulate(model=3, subjects=4000, locations=2, seed=1)
    laplace, quadrature = (
        nlmm.fit_nlmm(*engine_inputs(study), 2, nodes=nodes, tolerance=1e-3).coef[-1, 0]
        for nodes in (1, 7)
    )
    assert abs(quadrature - 1) < 0.03
    assert laplace < quadrature - 0.03


def test_subjects_are_not_left_in_lesser_modes():
    """With little noise, one subject in a wrong mode of Model 2 multiplies the error variance."""
    study = simulate(model=2, reading="as-coded", seed=1)
    fit = nlmm.fit_nlmm(*engine_inputs(study), 2, nodes=3, tolerance=0.01)
    assert fit.usable.all()
    assert fit.residual_variance.max() < 2 * study.noise_variance


def waves(frequency, guess, restarts):
    """A sine wave's frequency has a maximum of the likelihood near almost any start."""
    rng = np.random.default_rng(1)
    subject, t = np.arange(25).repeat(6), rng.uniform(0, 10, 150)
    y = rng.normal(3, 0.3, (25, 1))[subject] * np.sin(np.outer(t, frequency))
    panel = Panel(y + rng.normal(0, 0.2, y.shape), [t], subject)
    mean = Mean(lambda phi, x: phi[0] * np.sin(phi[1] * x[0]), np.ones(2))
    start = np.column_stack([np.full(len(guess), 3.0), guess])
    return nlmm.fit_nlmm(mean, panel, start, 1, nodes=1, restarts=restarts)


def test_a_stretch_in_another_mode_is_restarted_from_its_ends():
    truth, guess = np.ones(12), np.repeat([1.0, 2.3, 1.0], [5, 3, 4])
    assert not np.allclose(waves(truth, guess, 0).coef[:, 1], 1, atol=0.5)
    fit = waves(truth, guess, 4)
    assert_allclose(fit.coef[:, 1], 1, atol=0.01)
    assert fit.restarts[5:8].min() > 0 == fit.restarts[0]


def test_a_lone_location_whose_best_mode_is_another_is_flagged():
    truth = np.repeat([1.0, 2.0, 1.0], [4, 1, 4])
    rng = np.random.default_rng(1)
    subject, t = np.arange(25).repeat(6), rng.uniform(0, 10, 150)
    both = np.sin(t)[:, None] + 1.3 * (truth > 1) * np.sin(2 * t)[:, None]
    y = both + rng.normal(0, 1.0, both.shape) * np.where(truth > 1, 0.5, 1.0)
    mean = Mean(lambda phi, x: phi[0] * np.sin(phi[1] * x[0]), np.ones(2))
    start = np.column_stack([np.ones(9), truth])
    fit = nlmm.fit_nlmm(mean, Panel(y, [t], subject), start, 1, nodes=1)
    assert list(np.flatnonzero(~fit.usable)) == [4]
    assert fit.status[4] == "other mode"
    assert np.isnan(fit.coef[4]).all()


def test_a_real_step_in_the_curve_is_kept():
    truth = np.repeat([1.0, 1.1], 5)
    fit = waves(truth, truth, 4)
    assert fit.usable.all()
    assert_allclose(fit.coef[:, 1], truth, atol=0.01)


def test_a_location_that_keeps_failing_is_flagged_after_the_last_restart():
    rng = np.random.default_rng(1)
    subject, x = np.arange(20).repeat(4), rng.normal(size=(80, 5))
    x[:, 2] = 0.0  # Here the slope has no effect.
    y = expit(x + rng.normal(size=(20, 5))[subject]) + rng.normal(0, 0.05, x.shape)
    mean = Mean(lambda phi, x: expit(phi[0] + phi[1] * x[0]), np.ones(2))
    fit = nlmm.fit_nlmm(mean, Panel(y, [x], subject), np.full((5, 2), 0.5), 1, nodes=3, restarts=3)
    assert list(fit.status) == ["ok", "ok", "not identified", "ok", "ok"]
    assert fit.restarts[2] == 3


def test_other_starts_find_the_maximum_that_a_bad_start_misses():
    """Two waves of similar size: from near the smaller one, every location stays with it."""
    rng = np.random.default_rng(1)
    subject, t = np.arange(25).repeat(6), rng.uniform(0, 6, 150)
    y = (np.sin(t) + 1.2 * np.sin(2 * t))[:, None] + rng.normal(0, 1.0, (150, 4))

    def wave(t, size, frequency):
        return size * np.sin(frequency * t)

    def fit_from(frequency):
        start, data = {"size": 1, "frequency": frequency}, {"y": y, "t": t, "id": subject}
        return fdalab.fnmem("y", wave, data, group="id", start=start, random="size", nodes=1)

    poor, good = fit_from(1.0), fit_from(2.0)
    gain = poor.pointwise.deviance - good.pointwise.deviance
    found = poor.better_maxima
    assert list(found.index) == list(gain.index[gain > 3.84]) != []
    assert_allclose(found["deviance lower by"], gain[found.index], atol=0.1)
    assert_allclose(found["frequency"].abs(), 2, atol=0.1)
    assert f"better maximum of the likelihood at {len(found)} of 4" in repr(poor)
    assert list(good.better_maxima.index) == list(gain.index[gain < -3.84])
