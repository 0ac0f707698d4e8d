"""The Laplace approximation to a generalised mixed model's deviance (-2 log-likelihood).

A subject's rows have linear predictors eta = offset + X beta + Z b, and their random effects b are
normal with covariance Psi = factor factor'. The likelihood is an integral over b. Laplace's method
replaces the integrand by a normal curve around its mode, which gives the subject's deviance

    2 sum_j loss(eta_j) + b'Psi^-1 b + log|I + Psi A|,    A = Z'WZ,

at the mode b. W holds the rows' weights (see ``families``). At the mode, b = Psi s for the score
s = -Z' loss'(eta), so Psi is never inverted, and may be singular.

Arrays are (row, model), or (matrix axes, model, subject). The parameters of a model are beta, then
the family's alpha if it has one, then theta.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fdalab.core.arrays import Array
from fdalab.core.linalg import apply, product, transpose
from fdalab.core.mixed.families import Family
from fdalab.core.mixed.linear import woodbury
from fdalab.core.mixed.structure import Structure


class Responses(NamedTuple):
    """The data of a set of models."""

    x: Array  # (model or 1, row, p)
    y: Array  # (row, model)
    size: Array  # (row, model), or (1, 1) where it is one throughout
    offset: Array  # (row, model), or (1, 1) where it is zero throughout

    def select(self, which: Array) -> "Responses":
        columns = (a if a.size == 1 else a.take(which, axis=1) for a in self[1:])
        return Responses(self.x if len(self.x) == 1 else self.x[which], *columns)

    def predictor(self, beta: Array) -> Array:
        """offset + X beta."""
        shared = len(self.x) == 1
        return self.offset + (
            self.x[0] @ beta.T if shared else np.einsum("mrp,mp->rm", self.x, beta)
        )

    def gram(self, weights: Array) -> Array:
        """X'WX, as (model, p, p)."""
        if len(self.x) != 1:
            return (self.x.mT * weights.T[:, None]) @ self.x
        columns = self.x[0].T.copy()
        return np.tensordot(columns[:, None] * columns, weights, 1).transpose(2, 0, 1)

    def project(self, values: Array) -> Array:
        """X' values, as (model, p)."""
        shared = len(self.x) == 1
        return values.T @ self.x[0] if shared else np.einsum("mrp,rm->mp", self.x, values)


class SubjectSums:
    """Sums over each subject's rows j, and their adjoints, for the columns ``z`` (row, q).

    Each is one product with a sparse matrix that is built once.
    """

    def __init__(self, z: Array, subject: Array) -> None:
        self.q, self.n = q, n = z.shape[1], subject.max() + 1
        row, column = np.nonzero(z)
        self.first = csr_array((z[row, column], (column * n + subject[row], row)), (q * n, len(z)))
        entry, other = np.nonzero(z[row])
        row, column = row[entry], column[entry]
        place = (column * q + other) * n + subject[row]
        self.second = csr_array((z[row, column] * z[row, other], (place, row)), (q * q * n, len(z)))
        self.first_adjoint, self.second_adjoint = self.first.T.tocsr(), self.second.T.tocsr()
        self.by_subject = np.argsort(subject, kind="stable")
        self.visits = np.bincount(subject)

    def totals(self, values: Array, columns: Array) -> Array:
        """sum_j values_j c_j for ``columns`` (model or 1, row, k), as (k, model, subject).

        This sparse matrix holds the values, so it is built each time. That pays for many columns.
        """
        (rows, models), k = values.shape, columns.shape[2]
        places = self.by_subject + rows * (np.arange(models) % len(columns))[:, None]
        edges = np.r_[0, np.tile(self.visits, models).cumsum()]
        entries = values[self.by_subject].T.ravel(), places.ravel(), edges
        sums = csr_array(entries, (models * self.n, len(columns) * rows)) @ columns.reshape(-1, k)
        return sums.T.copy().reshape(k, models, self.n)

    def vector(self, values: Array) -> Array:
        """sum_j values_j z_j, as (q, model, subject)."""
        return (self.first @ values).reshape(self.q, self.n, values.shape[1]).mT.copy()

    def matrix(self, values: Array) -> Array:
        """sum_j values_j z_j z_j', as (q, q, model, subject)."""
        return (self.second @ values).reshape(self.q, self.q, self.n, values.shape[1]).mT.copy()

    def rows(self, vectors: Array) -> Array:
        """z_j'v for each row j, with its subject's vector v."""
        return self.first_adjoint @ vectors.mT.reshape(self.first.shape[0], vectors.shape[-2])

    def quadratic(self, matrices: Array) -> Array:
        """z_j'M z_j for each row j, with its subject's matrix M."""
        return self.second_adjoint @ matrices.mT.reshape(self.second.shape[0], matrices.shape[-2])


class Mode(NamedTuple):
    """The deviance at some parameters, and the by-products that its derivatives need."""

    deviance: Array  # (model, subject), without the family's constant
    data: Responses
    alpha: Array  # (0 or 1, model)
    factor: Array  # (q, q, model)
    effects: Array  # b (q, model, subject)
    score: Array  # s (q, model, subject)
    information: Array  # A (q, q, model, subject)
    variance: Array  # S = (Psi^-1 + A)^-1, the conditional variance of b
    pull: Array  # d (q, model, subject), the slope of the log-determinant in b
    eta: Array  # (row, model)
    slopes: tuple[Array, ...]  # the loss's first four derivatives in eta
    eta_variance: Array  # v = z'Sz (row, model)
    last_step: Array  # (q, model, subject): eta and its slopes are from before it


class Laplace:
    def __init__(self, family: Family, structure: Structure) -> None:
        self.family, self.structure = family, structure
        self.z = SubjectSums(structure.z[0], structure.subject)
        reach = np.zeros((structure.subjects, structure.z.shape[2]))
        np.maximum.at(reach, structure.subject, np.abs(structure.z[0]))
        self.reach = reach.T[:, None].copy()  # each subject's largest |z|

    @np.errstate(all="ignore")
    def __call__(self, data: Responses, parameters: Array, effects: Array, allowed: float) -> Mode:
        """Evaluate at ``parameters`` (model, parameter), searching for b from ``effects``.

        The search stops once it leaves less than the ``allowed`` error in a model's deviance.
        """
        family, z, p = self.family, self.z, data.x.shape[2]
        beta, alpha, theta = np.split(parameters, [p, p + family.dispersions], axis=1)
        fixed, factor = data.predictor(beta), self.structure.factor(theta)

        # Step 1: each subject's mode by Newton's method, which moves b to S (s + A b).
        for _ in range(60):
            eta = z.rows(effects)
            eta += fixed
            slope, weight, rate = family.slopes(data.y, data.size, eta, alpha.T)
            score, information = -z.vector(slope), z.matrix(weight)
            half, log_det = woodbury(factor[..., None], information)  # S = half'half
            target = score + apply(information, effects)
            step = apply(transpose(half), apply(half, target)) - effects
            move = (self.reach * np.abs(step)).sum(axis=0)  # a bound on the move in eta
            fall = apply(information, step)  # of the score
            error = (move * (move + (step * fall).sum(axis=0))).sum(axis=1)  # of step 3, roughly
            if not (error > allowed).any():
                break
            if np.fmax.reduce(move, axis=None) > 1:
                # No weight changes faster than exp(eta), so a move cut to 1 + log(move) descends.
                far = np.maximum(move, 1.0)
                step *= (1 + np.log(far)) / far
            effects = effects + step

        # Step 2: the deviance, with b'Psi^-1 b = b's.
        loss = (self.structure.sums @ family.loss(data.y, data.size, eta, alpha.T, rate)).T
        deviance = 2 * loss + (effects * score).sum(axis=0) + log_det
        deviance[error > allowed] = np.nan

        # Step 3: take the last, tiny step by Taylor's formula, which saves a pass over the rows.
        slopes = (slope, weight, *family.higher_slopes(rate, weight))
        variance = product(transpose(half), half)
        eta_variance = z.quadratic(variance)
        pull = z.vector(eta_variance * slopes[2])
        deviance += ((pull - target) * step).sum(axis=0)
        effects, score = effects + step, score - fall
        by_subject = effects, score, information, variance, pull
        return Mode(deviance, data, alpha.T, factor, *by_subject, eta, slopes, eta_variance, step)
