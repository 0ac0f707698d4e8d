"""The Demmler-Reinsch rotation, against dense penalised least squares."""

import numpy as np
import pytest

from fdalab.core.bases import BSplines, demmler_reinsch, difference_penalty, orthonormal_basis

EVEN = np.linspace(0, 1, 40)
WITH_A_GAP = np.r_[EVEN[:10], EVEN[30:]]  # some splines vanish at every point


@pytest.mark.parametrize("grid", [EVEN, WITH_A_GAP])
def test_one_rotation_makes_both_matrices_diagonal(grid):
    basis, penalty = BSplines.even(0, 1, 18)(grid), difference_penalty(18)
    seen, rotation = demmler_reinsch(basis.T @ basis, penalty)
    np.testing.assert_allclose(rotation.T @ basis.T @ basis @ rotation, np.diag(seen), atol=1e-10)
    np.testing.assert_allclose(rotation.T @ penalty @ rotation, np.diag(1 - seen), atol=1e-10)


@pytest.mark.parametrize("grid", [EVEN, WITH_A_GAP])
@pytest.mark.parametrize("order", [1, 2])
def test_rescaling_the_coefficients_is_penalised_least_squares(grid, order):
    basis, penalty = BSplines.even(0, 1, 18)(grid), difference_penalty(18, order)
    functions, roughness = orthonormal_basis(basis, penalty)
    dense = basis @ np.linalg.solve(basis.T @ basis + 0.3 * penalty, basis.T)
    np.testing.assert_allclose(functions / (1 + 0.3 * roughness) @ functions.T, dense, atol=1e-7)
    assert np.sum(roughness == 0) == order
