"""Step II's covariance surfaces: (2.7) and (2.8) of Zhu, Chen, Luo, Yuan and Wang (2019).

Take the residual curves u_j and u_k of two visits by one subject. Their product has the mean

    E u_j(s) u_k(t) = z_j' Sigma_b(s, t) z_k + 1(j = k) Sigma_e(s, t).

At each (s, t) that is a linear regression, with a row for every pair of visits. Its coefficients
are the entries of Sigma_b and, last, Sigma_e. As a function of (s, t), each is called a *surface*.
The regressors are the same at every (s, t), so one set of normal equations gives all the surfaces:

    gram @ surfaces = products.

Both sides are sums over subjects, which ``surface_scores`` uses to leave one subject out.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.kernels import local_polynomial
from fdalab.core.varying import Curves


def gram_matrices(curves: Curves, pairs: Array) -> Array:
    """Each subject's cross-products of the regressors, as (subject, surface, surface).

    ``pairs`` (2, pair) lists the entries of Sigma_b that are estimated. Entry (a, b) has the
    regressor z_ja z_kb, so its sums over j and k factor into entries of Z_i' Z_i.
    """
    (left, right), z = pairs, curves.z
    zz = np.add.reduceat(z[:, :, None] * z[:, None], curves.starts)
    gram = np.empty((len(zz), len(left) + 1, len(left) + 1))
    gram[:, :-1, :-1] = zz[:, left[:, None], left] * zz[:, right[:, None], right]
    gram[:, :-1, -1] = gram[:, -1, :-1] = zz[:, left, right]
    gram[:, -1, -1] = np.bincount(curves.subject)
    return gram


class Surfaces:
    """The regression (2.7) for ``residuals`` (row, location) on ``grid``.

    Its solution is ``least_squares``: the paper's Sigma_b^LS, entry by entry, and then Sigma_e^LS.
    It comes from the normal equations above, and not from the closed form printed under (2.7).
    """

    def __init__(self, grid: Array, residuals: Array, curves: Curves, pairs: Array) -> None:
        self.grid, self.residuals, self.curves, self.pairs = grid, residuals, curves, pairs
        self.gram = gram_matrices(curves, pairs)
        # The right side, as (surface, location, location). It too factors, through Z_i' U_i.
        zu = curves.by_subject(curves.z.T[:, :, None] * residuals)
        self.products = np.concatenate([zu[pairs[0]].mT @ zu[pairs[1]], [residuals.T @ residuals]])
        self.least_squares = np.tensordot(np.linalg.inv(self.gram.sum(axis=0)), self.products, 1)

    def subject(self, bandwidth: float) -> Array:
        """Sigma_b by the first line of (2.8), as (random term, random term, location, location)."""
        smoother, terms = local_polynomial(self.grid, bandwidth, degree=0), self.curves.z.shape[1]
        covariance = np.zeros((terms, terms, *smoother.shape))
        covariance[*self.pairs] = smoother @ self.least_squares[:-1] @ smoother.T
        return covariance

    def visit(self, bandwidth: float) -> Array:
        """Sigma_eG by the second line of (2.8), as (location, location).

        The diagonal holds the noise, and is left out. The divisor is the weight that remains.
        """
        smoother = local_polynomial(self.grid, bandwidth, degree=0)
        off_diagonal = self.least_squares[-1] * (1 - np.eye(len(self.grid)))
        return smoother @ off_diagonal @ smoother.T / (1 - smoother @ smoother.T)


def pointwise_visit_variance(residuals: Array, curves: Curves, pairs: Array) -> Array:
    """The least squares Sigma_e(s, s) alone, at a cost that is linear in the grid's length."""
    zu = curves.by_subject(curves.z.T[:, :, None] * residuals)
    products = np.vstack([np.einsum("kim,lim->klm", zu, zu)[*pairs], (residuals**2).sum(axis=0)])
    return np.linalg.solve(gram_matrices(curves, pairs).sum(axis=0), products)[-1]
