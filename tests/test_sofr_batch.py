"""The shortcuts that the simulations take, each against the long way round."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import f as f_distribution
from scipy.stats import ks_2samp
from statsmodels.stats.multitest import multipletests

import fdalab
from fdalab.core.fpca import smoother_basis
from fdalab.models.sofr_fpca import batch as sofr_batch
from fdalab.models.sofr_fpca import rlrt
from fdalab.models.sofr_fpca.batch import Batch
from fdalab.simulate.ma2018 import EIGENFUNCTIONS, GRID, Scenario, Simulation, condense, simulate

BASIS = smoother_basis(GRID, 12, 5)[0]


def streams(count, seed=0):
    return np.random.default_rng(seed).spawn(count)


def as_batch(truths, subjects):
    """Whole data sets, and their curves in the frame that ``condense`` uses."""
    frame = np.linalg.qr(np.hstack([EIGENFUNCTIONS, BASIS])).Q
    tables = np.array([truth.data.to_numpy() for truth in truths])
    scores, curves = np.array([truth.scores for truth in truths]), tables[..., 3:]
    columns = np.dstack([np.ones(tables.shape[:2]), tables[..., 2], scores, tables[..., 1]])
    shape = len(truths), subjects, tables.shape[1] // subjects, -1
    outside = (curves - curves @ frame @ frame.T).var(axis=1).sum(axis=1) * tables.shape[1]
    return Batch(columns.reshape(shape), shape[2]), (curves @ frame).reshape(shape), frame, outside


def estimated(*sample, components=0.9):
    options = {"grid": GRID, "basis": BASIS, "components": components}
    return list(sofr_batch.with_estimated_scores(*sample, **options))


@pytest.mark.parametrize(("components", "ratio"), [(0.95, 3), ("aic", 3), ("aic", 0)])
def test_the_batch_gives_what_sofr_fpca_gives(components, ratio):
    truth = simulate(subjects=12, visits=10, slope_variance=0.25, signal_to_noise=ratio, seed=3)
    options = {"components": components, "basis_size": 12, "degree": 5, "penalty": 0}
    fit = fdalab.sofr_fpca(Simulation.formula, truth.data, **options)
    ((_, batch, functions),) = estimated(*as_batch([truth], 12), components=components)
    np.testing.assert_allclose(functions[0], fit.components["x"].eigenfunctions, atol=1e-8)
    shorter = Batch(np.linalg.qr(batch.columns, mode="r"), 10)
    found = shorter.fit(range(batch.components + 1))
    assert found.deviance[0] == pytest.approx(fit.deviance, abs=1e-6)
    assert shorter.mean_squared_residual(found)[0] == pytest.approx((fit.residuals**2).mean(), 1e-4)
    results = sofr_batch.all_tests(batch, streams(1))
    assert results["statistic"][0] == pytest.approx(fit.test_random().statistic, abs=1e-6)
    for method in ("exact", "asymptotic", "bonferroni", "benjamini-hochberg"):
        expected = fit.test_random(method=method).pvalue
        assert results[method][0] == pytest.approx(expected, rel=0.5, abs=0.02)


@pytest.mark.parametrize(("visits", "count", "variance"), [(20, 3, 0), (5, 2, 0.2), (12, 8, 3.0)])
def test_the_rotation_leaves_the_likelihood_ratio_unchanged(visits, count, variance):
    scenario = Scenario(15, visits, variance, regressors=count)
    batch = Batch(condense(scenario, streams(60), BASIS).columns, visits)
    expected = batch.fit([0] + [-1] * count).deviance - batch.fit([0] + [1] * count).deviance
    found = sofr_batch.exact_test(batch, streams(60))["statistic"]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("visits", "ratio"), [(6, 0.3), (25, 3)])
def test_condensed_data_are_distributed_like_whole_data(visits, ratio):
    options = {"subjects": 4, "visits": visits, "slope_variance": 1.0, "signal_to_noise": ratio}
    options |= {"variances": "unequal"}
    whole = as_batch([simulate(**options, seed=rng) for rng in streams(300, 1)], 4)
    short = condense(Scenario(**options), streams(900, 2), BASIS)

    def statistics(columns, coordinates, outside):
        rows = np.concatenate([columns, coordinates], axis=-1)
        return (rows.mT @ rows).reshape(-1, rows.shape[-1] ** 2).T[1:].round(9), outside

    one = statistics(whole[0].columns, whole[1], whole[3])
    other = statistics(short.columns, short.coordinates, short.outside)
    assert ks_2samp(one[0], other[0], axis=1, method="asymp").pvalue.min() > 0.001 / len(one[0])
    assert ks_2samp(one[1], other[1]).pvalue > 0.001


def spectra(subjects, count, visits=20):
    columns = condense(Scenario(subjects, visits, regressors=count), streams(1), BASIS).columns[0]
    x, products = columns[..., :-1], columns.mT @ columns
    turned = rlrt.rotate(products[:, 2:-1, 2:-1], products[:, 2:-1, :-1])
    gram = products.sum(axis=0)[:-1, :-1]
    return x, rlrt.spectrum(*turned, gram, 10**6), rlrt.spectrum(*turned, gram, 0)


def test_the_spectrum_is_that_of_the_projected_design():
    x, exact, _ = spectra(7, 3)
    z, x = block_diag(*x[..., 2:]), x.reshape(-1, 5)
    residual = z - x @ np.linalg.lstsq(x, z)[0]
    np.testing.assert_allclose(exact, np.linalg.eigvalsh(residual.T @ residual), atol=1e-9)


def test_balanced_anova_has_the_p_value_of_the_f_test():
    between, within, f = 5, 18, 2.5
    df = between + within
    statistic = df * np.log((between * f + within) / df) - between * np.log(f)
    expected, mu = f_distribution.sf(f, between, within), np.full(between, 4.0)
    found = rlrt.exact_p_value(statistic, mu, df, 400_000, np.random.default_rng(0))
    assert found == pytest.approx(expected, abs=3 * np.sqrt(expected / 400_000))


@pytest.mark.parametrize(("subjects", "count"), [(20, 2), (20, 6)])
def test_pooling_and_the_diagonal_spectrum_keep_the_p_value(subjects, count):
    _, exact, diagonal = spectra(subjects, count)
    df, draws, rng = subjects * 20 - count - 2, 100_000, np.random.default_rng(0)
    expected = rlrt.exact_p_value(2.5, exact, df, draws, rng)
    values, counts = rlrt.pool(diagonal[None])
    assert (values * counts).sum() == pytest.approx(exact.sum())
    weights = rlrt._boundary(np.array([2.5]), values, counts, df)[0]
    found = rlrt._exceedances(weights, np.append(df - counts.sum(), counts), draws, rng) / draws
    assert found == pytest.approx(expected, abs=3 * np.sqrt(2 * 0.05 / draws))


def test_stopping_early_keeps_the_decisions():
    mu, df = spectra(20, 2)[1], 396
    statistics = np.repeat([0.5, 2.0, 3.0, 9.0], 25)
    found = rlrt.sequential_p_values(statistics, np.tile(mu, (100, 1)), df, (0.05,), streams(100))
    expected = [rlrt.exact_p_value(s, mu, df, 50_000, streams(1)[0]) for s in statistics[::25]]
    np.testing.assert_array_equal(found <= 0.05, np.repeat(expected, 25) <= 0.05)
    assert (found[-25:] >= 1 / (1 + rlrt.LOOKS[1])).all()


def test_adjusted_p_values_are_those_of_statsmodels():
    for p in np.random.default_rng(0).random((20, 4)) ** 2:
        assert rlrt.bonferroni(p) == pytest.approx(multipletests(p, method="bonferroni")[1].min())
        assert rlrt.benjamini_hochberg(p) == pytest.approx(
            multipletests(p, method="fdr_bh")[1].min()
        )


def test_a_replicate_does_not_depend_on_its_neighbours():
    def run(rngs):
        columns = condense(Scenario(20, 20, 0.01, regressors=2), rngs, BASIS).columns
        return sofr_batch.exact_test(Batch(columns, 20), rngs)["exact"]

    np.testing.assert_array_equal(run(streams(12))[7:], run(streams(12)[7:]))
