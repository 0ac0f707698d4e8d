"""Covariance surfaces between and within subjects, by least squares on products of residuals.

For visits j and j' of one subject, u_j(s) u_j'(t) has mean z_j' Sigma_b(s, t) z_j', plus
Sigma_e(s, t) if j = j'. That is a regression with the same design at every (s, t), and one
coefficient, called a *surface* here, for each entry of Sigma_b and a last one for Sigma_e.
Equation numbers are those of Zhu, Chen, Luo, Yuan and Wang (2019).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.kernels import local_polynomial
from fdalab.core.linalg import blocks


def gram_matrices(z: Array, starts: Array, pairs: Array) -> Array:
    """Each subject's share (subject, surface, surface) of the normal equations of (2.7).

    ``z`` is (row, random term), sorted by subject; ``starts`` has each subject's first row; and
    ``pairs`` (2, pair) lists the entries of Sigma_b that are estimated.
    """
    left, right = pairs
    cross = np.add.reduceat(z[:, :, None] * z[:, None], starts)
    gram = np.empty((len(starts), len(left) + 1, len(left) + 1))
    gram[:, :-1, :-1] = cross[:, left[:, None], left] * cross[:, right[:, None], right]
    gram[:, :-1, -1] = gram[:, -1, :-1] = cross[:, left, right]
    gram[:, -1, -1] = np.diff(starts, append=len(z))
    return gram


def pointwise_visit_variance(residuals: Array, z: Array, starts: Array, pairs: Array) -> Array:
    """The least squares Sigma_e(s, s) alone, at a cost that is linear in the grid's length."""
    sums = np.add.reduceat(z.T[:, :, None] * residuals, starts, axis=1)
    products = np.einsum("kim,lim->klm", sums, sums)[*pairs]
    right = np.vstack([products, (residuals**2).sum(axis=0)])
    return np.linalg.solve(gram_matrices(z, starts, pairs).sum(axis=0), right)[-1]


class Surfaces:
    """The solution of (2.7) for ``residuals`` (row, location), its smooths and their scores.

    A score is what a left-out subject adds to (2.7), summed over subjects and up to a constant.
    """

    def __init__(self, grid: Array, residuals: Array, z: Array, starts: Array, pairs: Array):
        self.grid, self._pairs, self._terms = grid, pairs, z.shape[1]
        self._count = residuals.size * len(grid)
        self._gram = gram_matrices(z, starts, pairs)
        total = self._gram.sum(axis=0)
        # The ridge lets a subject be left out even if the others alone identify too little.
        self._without = np.linalg.inv(total - self._gram + 1e-10 * np.diag(total.diagonal()))
        self._groups = list(_groups(residuals, z, starts, pairs))
        sums = np.add.reduceat(z.T[:, :, None] * residuals, starts, axis=1)
        between = sums[pairs[0]].mT @ sums[pairs[1]]
        self._products = np.concatenate([between, [residuals.T @ residuals]])
        self.least_squares = np.tensordot(np.linalg.inv(total), self._products, 1)

    def subject(self, bandwidth: float) -> Array:
        """Sigma_b by (2.8), as (random term, random term, location, location)."""
        smoother = local_polynomial(self.grid, bandwidth, degree=0)
        covariance = np.zeros((self._terms, self._terms, *smoother.shape))
        covariance[*self._pairs] = smoother @ self.least_squares[:-1] @ smoother.T
        return covariance

    def visit(self, bandwidth: float) -> Array:
        """Sigma_eG by (2.8): the diagonal, which holds the noise, takes no part."""
        smoother = local_polynomial(self.grid, bandwidth, degree=0)
        raw = self.least_squares[-1] * (1 - np.eye(len(self.grid)))
        return smoother @ raw @ smoother.T / (1 - smoother @ smoother.T)

    def subject_scores(self, bandwidths: Array) -> Array:
        """The score of each bandwidth for Sigma_b. The left-out subject fits their own Sigma_e."""
        # Without subject i, the surfaces are `without` times (all products - i's own products).
        # Call that difference, once smoothed, D. The subject's loss is <D, quadratic D> less twice
        # <D, linear own>, after their own Sigma_e is eliminated from the normal equations.
        gram, products, size = self._gram, self._products, len(self.grid)
        eliminate = np.tile(np.eye(len(products)), (len(gram), 1, 1))
        eliminate[:, :, -1] -= gram[:, :, -1] / gram[:, -1:, -1]
        linear = self._without @ eliminate
        quadratic = linear @ gram @ self._without

        smoothers = local_polynomial(self.grid, bandwidths, degree=0)
        # `mixed` sums the subjects' own products under each of the two sets of weights.
        loss, mixed = np.zeros(len(bandwidths)), np.zeros((2, *products.shape))
        for group in self._groups:
            factors, (left, right, surface) = group.factors, group.outer
            weights = np.stack([quadratic[group.members], linear[group.members]])[..., surface]
            sides = weights.swapaxes(1, 2)[..., None] * factors[:, right]
            sides = sides.reshape(2, len(products), -1, size)
            mixed += factors[:, left].reshape(-1, size).T @ sides
            # Inner products of outer products need only the inner products of their factors.
            smoothed = (factors.reshape(-1, size) @ smoothers.mT).reshape(-1, *factors.shape)
            for weight, other in ((weights[0], smoothed), (2 * weights[1], factors)):
                cross = (smoothed @ other.mT.copy()).transpose(2, 3, 0, 1)
                inner = cross[left[:, None], left] * cross[right[:, None], right]
                loss += np.einsum("abhi,iab->h", inner, weight[:, surface])

        # Terms that involve all the products are summed over subjects before they are smoothed.
        mixed[0] = np.tensordot(quadratic.sum(axis=0), products, 1) - 2 * mixed[0]
        for k, smoother in enumerate(smoothers):
            both = smoother @ np.stack([products, mixed[0]]) @ smoother.T
            loss[k] += np.vdot(both[0], both[1] - 2 * mixed[1])
        return loss / self._count

    def visit_scores(self, bandwidths: Array) -> Array:
        """The score of each bandwidth for Sigma_eG, off the diagonal, given the others' Sigma_b."""
        size, products = len(self.grid), self._products.reshape(len(self._products), -1)
        smoothers = local_polynomial(self.grid, bandwidths, degree=0)
        scales = (1 - np.eye(size)) / (1 - smoothers @ smoothers.mT)
        # Two mixtures of the others' surfaces: Sigma_e, and what Sigma_b takes from the subject's
        # own sum of products. Each is a mixture of all products less one of the subject's own.
        of_all = np.zeros((len(self._gram), 2, len(products)))
        of_all[:, 0, -1], of_all[:, 1, :-1] = 1.0, -self._gram[:, -1, :-1]
        of_all = of_all @ self._without
        of_own = of_all.copy()
        of_own[:, 1, -1] -= 1.0

        loss = np.zeros(len(bandwidths))
        for group in self._groups:
            members, factors, (left, right, surface) = group.members, group.factors, group.outer
            visits, parts = self._gram[members[0], -1, -1], []
            for k in range(2):
                weights = of_own[members, k][:, surface, None]
                own = factors[:, left].mT @ (weights * factors[:, right])
                part = (of_all[members, k] @ products).reshape(own.shape) - own
                # As (location, subject, location), smoothing is two plain matrix products.
                parts.append(part.swapaxes(0, 1).copy())
            raw, target = parts
            np.einsum("mim->mi", raw)[...] = 0.0
            for k, (smoother, scale) in enumerate(zip(smoothers, scales, strict=True)):
                fit = (smoother @ raw.reshape(size, -1)).reshape(-1, size) @ smoother.T.copy()
                fit = fit.reshape(raw.shape)
                fit *= scale[:, None]
                loss[k] += visits * np.vdot(fit, fit) - 2 * np.vdot(fit, target)
        return loss / self._count


@dataclass(frozen=True)
class _Group:
    """Subjects with equally many visits. Their own products are sums of a few outer products."""

    members: Array  # (subject,) codes
    factors: Array  # (subject, factor, location): Z_i' U_i, then rows with cross-product U_i' U_i
    outer: Array  # (3, outer product): its left and right factors, and the surface that it adds to


def _groups(residuals: Array, z: Array, starts: Array, pairs: Array) -> Iterator[_Group]:
    visits, size = np.diff(starts, append=len(z)), residuals.shape[1]
    between = np.vstack([pairs, np.arange(pairs.shape[1])])
    for count in np.unique(visits):
        within = z.shape[1] + np.arange(min(count, size))
        outer = np.hstack([between, [within, within, np.full_like(within, pairs.shape[1])]])
        alike = np.flatnonzero(visits == count)
        for block in blocks(len(alike), 10 * size**2):
            rows = starts[alike[block], None] + np.arange(count)
            own = residuals[rows]
            short = np.linalg.qr(own, mode="r") if count > size else own
            yield _Group(alike[block], np.concatenate([z[rows].mT @ own, short], axis=1), outer)
