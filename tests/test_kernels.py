from math import factorial

import numpy as np
import pytest

from fdalab.core import kernels

GRID = np.sort(np.random.default_rng(0).uniform(3, 13, 60))
CURVE = np.random.default_rng(1).normal(size=60)


def test_the_kernel_is_a_density():
    grid = np.linspace(-10, 10, 20001)
    weights = kernels.kernel_weights(grid, np.array([0.5, 1.5]), at=np.zeros(1))
    np.testing.assert_allclose(np.trapezoid(weights, grid), 1, atol=1e-5)


@pytest.mark.parametrize(("degree", "derivative"), [(0, 0), (1, 0), (1, 1), (2, 2), (3, 1), (3, 2)])
def test_smoothers_match_weighted_polynomial_fits(degree, derivative):
    at, bandwidths = np.array([3.2, 7.0, 12.9]), np.array([1.7, 4.0])
    matrices = kernels.local_polynomial(
        GRID, bandwidths, degree=degree, derivative=derivative, at=at
    )
    for matrix, h in zip(matrices, bandwidths, strict=True):
        for row, s in zip(matrix, at, strict=True):
            root = np.sqrt(kernels.epanechnikov((GRID - s) / h))
            taylor = np.polynomial.polynomial.polyfit(GRID - s, CURVE, degree, w=root)
            assert row @ CURVE == pytest.approx(factorial(derivative) * taylor[derivative])


def test_a_window_of_one_point_returns_the_data_and_no_slope():
    grid = np.linspace(0, 1, 11)
    np.testing.assert_allclose(kernels.local_polynomial(grid, 0.1), np.eye(11))
    assert np.isnan(kernels.local_polynomial(grid, 0.1, derivative=1)).all()
    assert np.isnan(kernels.local_polynomial(grid, 0.01, at=np.array([0.05]))).all()


@pytest.mark.parametrize("bandwidth", [1e-9, 0.03, 2.0])
def test_smoothing_in_blocks_equals_the_whole_matrix(bandwidth):
    rng = np.random.default_rng(2)
    grid, curves = np.sort(rng.uniform(size=300)), rng.normal(size=(2, 3, 300))
    matrix = kernels.local_polynomial(grid, bandwidth)
    smoothed, leverage = kernels.smooth(curves, grid, bandwidth)
    np.testing.assert_allclose(smoothed, curves @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(leverage, matrix.diagonal())


def test_candidates_follow_the_units_of_the_grid():
    candidates = kernels.candidate_bandwidths(np.arange(41.0) * 60, 5)
    np.testing.assert_allclose(candidates[[0, -1]], [90, 1200])


def test_interpolation_and_bridged_gaps_match_numpy():
    at = np.linspace(2, 14, 31)
    np.testing.assert_allclose(kernels.interpolate(CURVE, GRID, at), np.interp(at, GRID, CURVE))
    observed = np.random.default_rng(3).uniform(size=(8, 60)) < 0.4
    bridged = kernels.bridge_gaps(np.where(observed, CURVE, np.nan), observed, GRID)
    np.testing.assert_allclose(bridged, [np.interp(GRID, GRID[k], CURVE[k]) for k in observed])
