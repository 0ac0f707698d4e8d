"""WFMM's transform, its sampler against exact posteriors, and its gain on spiky signals."""

from itertools import product

import numpy as np
import pytest
import pywt
from scipy.special import softmax

import fdalab
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.models.wfmm.spike_slab import Prior, Sampler, convergence, empirical_bayes
from fdalab.models.wfmm.wavelets import wavelet_matrix

CHAINS = 100
SUBJECT = np.repeat(np.arange(8), 3)
SAME = SUBJECT[:, None] == SUBJECT


@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym8"])
@pytest.mark.parametrize("size", [4, 9, 40, 93, 127])
def test_transform_is_orthogonal_for_any_length(size, wavelet):
    matrix, level = wavelet_matrix(size, wavelet)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(size), atol=1e-10)
    assert np.bincount(level).min() >= 4


def test_transform_of_a_dyadic_grid_is_the_usual_one():
    signal = np.random.default_rng(0).normal(size=64)
    usual = np.concatenate(pywt.wavedec(signal, "db2", mode="periodization", level=4))
    np.testing.assert_allclose(wavelet_matrix(64, "db2")[0] @ signal, usual)


@pytest.mark.parametrize("size", [45, 60, 93, 125])
def test_independent_coefficients_keep_about_the_right_variance_at_the_ends(size):
    s = np.linspace(0, 1, size)
    covariance = 0.5 + 0.5 * np.exp(-((s[:, None] - s) ** 2) / 0.05)
    matrix = wavelet_matrix(size, "db4")[0]
    sd = np.sqrt(np.diag(matrix @ covariance @ matrix.T) @ matrix**2)
    assert np.all((sd > 2 / 3) & (sd < 3 / 2))


def one_model(rng):
    """Many chains for one model, whose covariates are correlated and whose effects are doubtful."""
    first = rng.normal(size=24)
    x = np.column_stack([np.ones(24), first, first + 0.5 * rng.normal(size=24)])
    y = x @ [0.5, 0.4, 0.0] + rng.normal(size=8)[SUBJECT] + 0.8 * rng.normal(size=24)
    structure = build_structure([Term(np.ones((24, 1)), SUBJECT)], 24)
    sampler = Sampler(x, np.tile(y, (CHAINS, 1)), structure, np.full((CHAINS, 1), 1.2))
    inclusion, slab = np.array([0.5, 0.3, 0.6]), np.array([1.0, 0.5, 0.3])
    return x, y, sampler, Prior(np.tile(inclusion, (CHAINS, 1)), np.tile(slab, (CHAINS, 1)))


def exact_posterior(x, y, prior, theta, variance):
    """Sum over the 8 sets of non-zero effects, and over equally weighted pairs of variances.

    Returns each effect's probability of being non-zero, mean and sd, and the mean of sigma^2.
    """
    flags = np.array(list(product([0, 1], repeat=3)))
    slabs = (flags * prior.slab[0])[:, None, :, None] * np.eye(3)
    total = variance[:, None, None] * (np.eye(24) + theta[:, None, None] ** 2 * SAME)
    total = total + x @ slabs @ x.T
    inverse = np.linalg.inv(total)
    log_prior = np.log(np.where(flags, prior.inclusion[0], 1 - prior.inclusion[0])).sum(axis=1)
    weight = softmax(log_prior[:, None] - (np.linalg.slogdet(total)[1] + inverse @ y @ y) / 2)
    gain = slabs @ x.T @ inverse
    means, variances = gain @ y, (slabs - gain @ x @ slabs).diagonal(0, 2, 3)
    mean = np.tensordot(weight, means, 2)
    sd = np.sqrt(np.tensordot(weight, variances + means**2, 2) - mean**2)
    return weight.sum(axis=1) @ flags, mean, sd, weight.sum(axis=0) @ variance


def test_sampler_draws_from_the_exact_posterior():
    rng = np.random.default_rng(1)
    x, y, sampler, prior = one_model(rng)
    # Quadrature on grids that are uniform under the priors.
    theta = np.tan(np.pi / 2 * (np.arange(30) + 0.5) / 30)
    theta, variance = (a.ravel() for a in np.meshgrid(theta, np.geomspace(0.05, 8, 25)))
    included, mean, sd, noise = exact_posterior(x, y, prior, theta, variance)
    assert np.all((included > 0.1) & (included < 0.9))

    posterior = sampler.run(prior, 400, 60, rng)
    np.testing.assert_allclose((posterior.coef != 0).mean(axis=(0, 1)), included, atol=0.015)
    assert np.abs((posterior.coef.mean(axis=(0, 1)) - mean) / sd).max() < 0.03
    np.testing.assert_allclose(posterior.coef.std(axis=(0, 1)), sd, rtol=0.03)
    assert posterior.variance.mean() == pytest.approx(noise, rel=0.02)


def test_empirical_bayes_recovers_each_levels_prior():
    rng = np.random.default_rng(0)
    level = np.repeat([0, 1, 2], [4, 1000, 1000])
    inclusion, ratio = np.array([1.0, 0.6, 0.1])[level], np.array([1.0, 100.0, 25.0])[level]
    z = rng.normal(0, np.sqrt(1 + ratio * (rng.uniform(size=len(level)) < inclusion)))
    prior = empirical_bayes(2 * z[:, None], np.full((len(z), 1), 4.0), level)
    np.testing.assert_allclose(prior.inclusion[:, 0], inclusion, atol=0.05)
    np.testing.assert_allclose(prior.slab[4:, 0], 4 * ratio[4:], rtol=0.35)


def test_convergence_measures_autocorrelation_and_disagreement():
    sample = np.random.default_rng(0).normal(size=(4000, 2, 20))
    for t in range(1, len(sample)):
        sample[t] += 0.6 * sample[t - 1]
    rhat, effective = convergence(sample)
    assert rhat.max() < 1.01
    assert effective.mean() == pytest.approx(8000 * 0.4 / 1.6, rel=0.1)
    assert convergence(sample + np.array([[0.0], [1.5]]))[0].min() > 1.1


def spiky(seed):
    rng = np.random.default_rng(seed)
    s, subject = np.linspace(0, 1, 150), np.repeat(np.arange(25), 3)
    truth = sum(h * np.exp(-np.abs(s - at) / 0.008) for at, h in [(0.2, 2), (0.5, -1.5), (0.8, 2)])
    x = rng.normal(size=75)
    y = x[:, None] * truth + rng.normal(size=25)[subject, None] * np.sin(2 * np.pi * s)
    return {"id": subject, "x": x, "y": y + rng.normal(size=y.shape)}, truth


def test_beats_the_smooth_methods_on_a_spiky_signal():
    data, truth = spiky(0)
    formula = "y ~ x + (1 | id)"

    def error(fit):
        return np.mean((fit.coef["x"] - truth) ** 2)

    fit = fdalab.wfmm(formula, data, inference="published", seed=1)
    smooth = [method(formula, data) for method in (fdalab.famm, fdalab.fui, fdalab.fmem)]
    assert error(fit) < min(map(error, smooth))
    assert fit.converged
    bands = fit.bands().query("term == 'x'")
    assert np.mean((bands["lower"] < truth) & (truth < bands["upper"])) > 0.85


def test_chains_that_disagree_are_reported(monkeypatch):
    run = Sampler.run

    def drifting(*arguments, **options):
        posterior = run(*arguments, **options)
        posterior.coef[:25] += 1.0
        return posterior

    monkeypatch.setattr(Sampler, "run", drifting)
    fit = fdalab.wfmm("y ~ x", spiky(0)[0], draws=100, burn_in=0, seed=1)
    assert fit.convergence.loc["x", "rhat"] > 1.05
    assert "Not converged" in repr(fit)


def test_a_gap_at_a_peak_of_the_mean_curve_does_not_flatten_it():
    s = np.linspace(0, 1, 21)
    y = np.random.default_rng(0).normal(5.0 * (s == 0.5), 0.1, size=(40, 21))
    y[:20, 10] = np.nan
    fit = fdalab.wfmm("y ~ 1", {"y": y}, draws=100, burn_in=10, seed=1)
    assert fit.coef["Intercept"].iloc[10] == pytest.approx(5, abs=0.1)
    assert "20 missing values were interpolated" in repr(fit)


def test_mostly_missing_curves_are_refused():
    data, _ = spiky(0)
    data["y"][::2, :100] = np.nan
    with pytest.raises(fdalab.InputError, match=r"34% of 'y' is missing.*famm or fui"):
        fdalab.wfmm("y ~ x", data)


@pytest.mark.parametrize("option", [{"wavelet": "bior2.2"}, {"draws": 5}, {"burn_in": -1}])
def test_bad_options_are_named(option):
    with pytest.raises(fdalab.InputError, match=next(iter(option))):
        fdalab.wfmm("y ~ x", spiky(0)[0], **option)
