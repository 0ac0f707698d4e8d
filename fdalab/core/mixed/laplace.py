"""The Laplace approximation to a generalised mixed model's deviance, and its exact gradient.

With eta = offset + X beta + Z factor u and u standard normal, a subject's deviance is

    -2 log p(y | u) + |u|^2 + log |I + factor' Z'WZ factor|

at the mode of u. Arrays are (row, problem) or (matrix axes, subject, problem), so that every
sum over a subject's rows is one sparse product.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fdalab.core.arrays import Array
from fdalab.core.linalg import (
    apply,
    cholesky,
    diagonal,
    product,
    solve_factored,
    solve_lower,
    transpose,
)
from fdalab.core.mixed.families import Family
from fdalab.core.mixed.structure import Structure


class Responses(NamedTuple):
    """The data of a set of problems."""

    x: Array  # (problem or 1, row, p)
    y: Array  # (row, problem)
    size: Array  # (row, problem), or (1, 1) where it is one throughout
    offset: Array  # (row, problem), or (1, 1) where it is zero throughout

    def select(self, which: Array) -> "Responses":
        columns = (a if a.size == 1 else a.take(which, axis=1) for a in self[1:])
        return Responses(self.x if len(self.x) == 1 else self.x[which], *columns)

    def times_size(self, values: Array) -> Array:
        return values if self.size.size == 1 else self.size * values

    def predictor(self, beta: Array) -> Array:
        """offset + X beta."""
        shared = len(self.x) == 1
        return self.offset + (
            self.x[0] @ beta.T if shared else np.einsum("mrp,mp->rm", self.x, beta)
        )

    def project(self, values: Array) -> Array:
        """X' values, as (problem, p)."""
        shared = len(self.x) == 1
        return values.T @ self.x[0] if shared else np.einsum("mrp,rm->mp", self.x, values)


class SubjectSums:
    """Each subject's C'v and C'WC for the columns ``c`` (row, k), and their adjoints."""

    def __init__(self, c: Array, subject: Array) -> None:
        self.shape = k, n = c.shape[1], subject.max() + 1
        row, column = np.nonzero(c)
        self.first = csr_array((c[row, column], (column * n + subject[row], row)), (k * n, len(c)))
        entry, other = np.nonzero(c[row])
        row, column = row[entry], column[entry]
        place = (column * k + other) * n + subject[row]
        self.second = csr_array((c[row, column] * c[row, other], (place, row)), (k * k * n, len(c)))
        self.first_adjoint, self.second_adjoint = self.first.T.tocsr(), self.second.T.tocsr()

    def vector(self, values: Array) -> Array:
        return (self.first @ values).reshape(*self.shape, values.shape[1])

    def matrix(self, weights: Array) -> Array:
        return (self.second @ weights).reshape(self.shape[0], *self.shape, weights.shape[1])

    def rows(self, vectors: Array) -> Array:
        """c_j' v for each row j, with its subject's vector (k, subject, problem)."""
        return self.first_adjoint @ vectors.reshape(self.first.shape[0], vectors.shape[-1])

    def quadratic(self, matrices: Array) -> Array:
        """c_j' M c_j for each row j."""
        return self.second_adjoint @ matrices.reshape(self.second.shape[0], matrices.shape[-1])


class Evaluation(NamedTuple):
    deviance: Array  # (subject, problem), without the family's constant
    row_slope: Array  # (row, problem): the gradient in beta is X' row_slope
    factor_slope: Array  # (q, q, subject, problem) gradient in the factor
    modes: Array  # (q, subject, problem) of u
    half: Array  # (q, q, subject, problem): half'half is the conditional variance of factor u
    weight: Array  # (row, problem)


class Laplace:
    def __init__(self, family: Family, structure: Structure) -> None:
        self.family, self.structure = family, structure
        self.z = SubjectSums(structure.z[0], structure.subject)
        self.reach = np.zeros((structure.subjects, structure.z.shape[2]))
        np.maximum.at(self.reach, structure.subject, np.abs(structure.z[0]))

    @np.errstate(all="ignore")
    def __call__(self, data: Responses, beta: Array, theta: Array, modes: Array) -> Evaluation:
        """Evaluate at ``beta`` (problem, p) and ``theta``, searching for u from ``modes``."""
        family, z = self.family, self.z
        # Broadcasting along a short last axis is slow, so small arrays are written out in full.
        factor = np.repeat(self.structure.factor(theta)[:, :, None], modes.shape[1], axis=2)
        reach = np.repeat(self.reach.T[:, :, None], len(theta), axis=2)
        fixed, effects = data.predictor(beta), apply(factor, modes)

        # Step 1: Newton's method for each subject's mode.
        for steps in range(60):
            eta = z.rows(effects)
            eta += fixed
            rate = family.inverse_link(eta)
            mean = data.times_size(rate)
            residual, weight = data.y - mean, family.weight(rate, mean)
            score, zwz = z.vector(residual), z.matrix(weight)
            zwz_factor = product(zwz, factor)
            inner = product(transpose(factor), zwz_factor)
            diagonal(inner)[...] += 1.0
            root = cholesky(inner)
            step = solve_factored(root, apply(transpose(factor), score) - modes)
            change = apply(factor, step)
            move = (reach * np.abs(change)).sum(axis=0)  # a bound on the move in eta
            largest = np.fmax.reduce(move, axis=None, initial=0.0)
            if largest < (1e-7 if steps else 1e-10):
                break
            if largest > 1:
                # Both families have |w'| <= w, so a move cut to 1 + log(move) always descends.
                move = np.maximum(move, 1.0)
                cut = (1 + np.log(move)) / move
                step, change = cut * step, cut * change
            modes, effects = modes + step, effects + change

        # Step 2: the deviance.
        likelihood = self.structure.sums @ (
            data.y * eta - data.times_size(family.cumulant(eta, rate))
        )
        deviance = (modes**2).sum(axis=0) + 2 * (np.log(diagonal(root).prod(axis=0)) - likelihood)
        deviance[move > 1e-7] = np.nan

        # Step 3: the gradient. The first two terms are stationary in u. The determinant is not:
        # it feels eta through the weights, both directly and by way of the moving mode.
        half = solve_lower(root, transpose(factor))
        variance = product(transpose(half), half)
        direct = z.quadratic(variance) * family.weight_slope(rate, weight)
        direct_pull = z.vector(direct)
        shift = apply(variance, direct_pull)
        row_slope = direct - weight * z.rows(shift) - 2 * residual
        pull = direct_pull - apply(zwz, shift)
        factor_slope = (
            2 * (zwz_factor - product(product(zwz, variance), zwz_factor))
            + (pull - 2 * score)[:, None] * modes
            + score[:, None] * apply(transpose(factor), pull)
        )
        deviance += (direct_pull * change).sum(axis=0)  # what the last, untaken step would add
        return Evaluation(deviance, row_slope, factor_slope, modes, half, weight)
