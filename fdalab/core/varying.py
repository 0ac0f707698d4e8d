"""Local linear estimates of varying coefficients, by weighted least squares over subjects.

With W_i(s) the weight matrix of subject i's visits, the data enter only through the
*information* X_i' W_i X_i and the *score* X_i' W_i y_i at each location. Both are sums over
subjects, so leaving a subject out is a subtraction. Matrix axes come first, as in ``linalg``.
"""

from dataclasses import dataclass

import numpy as np

from fdalab.core import linalg
from fdalab.core.arrays import Array
from fdalab.core.kernels import KERNELS, local_polynomial, scaled_offsets, windows

_RIDGE = 1e-10  # keeps a window of one point, or a level held by one subject, solvable


@dataclass(frozen=True)
class Curves:
    """A data set whose rows are sorted by subject."""

    grid: Array  # (location,)
    y: Array  # (row, location), with any finite value in the gaps
    observed: Array  # (row, location) flags
    x: Array  # (row, term)
    z: Array  # (row, random term)
    subject: Array  # (row,) codes 0, 1, ...

    @property
    def starts(self) -> Array:
        """The first row of each subject."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    def by_subject(self, values: Array) -> Array:
        """Sum (..., row, location) into (..., subject, location)."""
        return np.add.reduceat(values, self.starts, axis=-2)

    def information(self, weighted_x: Array) -> Array:
        """X_i' W_i X_i as (term, term, subject, location), from W X (term, row, location)."""
        return np.stack([self.by_subject(weighted_x * column[:, None]) for column in self.x.T])


class VisitWeights:
    """The inverse of ``Z_i Sigma(s) Z_i' + variance(s) I`` over each subject's observed visits.

    ``root`` (random term, random term, location) is a square root of Sigma. By Woodbury's
    identity, nothing larger than it is ever factored.
    """

    def __init__(self, curves: Curves, root: Array, variance: Array) -> None:
        self._curves, self._root, self._variance = curves, root, variance
        self._z = curves.z @ root.swapaxes(0, 1) * curves.observed  # Z root: (term, row, location)
        inner = curves.by_subject(self._z[:, None] * self._z)
        linalg.diagonal(inner)[...] += variance
        self._factor = linalg.cholesky(inner)

    def _spherical(self, values: Array) -> Array:
        return linalg.solve_factored(self._factor, self._curves.by_subject(self._z * values))

    def __call__(self, values: Array) -> Array:
        """W times ``values`` (row, location or 1), as (row, location)."""
        own = (self._z * self._spherical(values)[:, self._curves.subject]).sum(axis=0)
        return (values * self._curves.observed - own) / self._variance

    def predict(self, residuals: Array) -> Array:
        """Best linear unbiased predictions (subject, random term, location)."""
        return np.einsum("klm,lim->ikm", self._root, self._spherical(residuals))


def _moment_kernels(grid: Array, bandwidth: float, at: Array) -> Array:
    """K(u), u K(u) and u^2 K(u), as (power, location, target)."""
    offsets = scaled_offsets(grid, bandwidth, at).T
    weights = KERNELS["epanechnikov"](offsets)
    return np.stack([weights, weights * offsets, weights * offsets**2])


def _normal_matrix(moments: Array) -> Array:
    """The matrix (2 term, 2 term, ...) for slopes and then levels, from (power, term, term, ...)."""
    terms = moments.shape[1]
    matrix = np.empty((2, terms, 2, terms, *moments.shape[3:]))
    for row, column in np.ndindex(2, 2):
        matrix[row, :, column] = moments[2 - row - column]
    return matrix.reshape(2 * terms, 2 * terms, *moments.shape[3:])


def local_linear(grid: Array, bandwidth: float, information: Array, scores: Array) -> Array:
    """Coefficients (term, set, location) for each set of ``scores`` (term, set, location).

    ``information`` (term, term, location) is the sum over all subjects. The estimate is linear in
    the scores, so the sets may be subjects' contributions or bootstrap draws.
    """
    terms, sets, _ = scores.shape
    rows = scores.reshape(terms * sets, len(grid))
    estimates = np.empty(scores.shape)
    for targets, reach in windows(grid, bandwidth) if terms else ():
        kernels = _moment_kernels(grid[reach], bandwidth, grid[targets])
        matrix = _normal_matrix(information[..., reach] @ kernels[:, None])
        diagonal = linalg.diagonal(matrix)
        diagonal[:terms] += _RIDGE * diagonal[terms:]
        levels = np.linalg.inv(linalg.axes_last(matrix))[:, terms:]  # (target, term, 2 term)
        right = (rows[:, reach] @ kernels[1::-1]).reshape(2 * terms, sets, -1)
        estimates[..., targets] = np.einsum("akt,kst->ast", linalg.axes_first(levels).copy(), right)
    return estimates


def held_out_loss(grid: Array, bandwidths: Array, information: Array, scores: Array) -> Array:
    """The sum over subjects of ``b' information b - 2 b' score``, for each bandwidth.

    Here b is the local linear estimate without that subject. Adding y' W y makes this the weighted
    error of leave-one-subject-out cross-validation. ``scores`` is (term, subject, location) and
    ``information`` (term, term, subject, location), or (..., 1) if the same at all locations.
    """
    terms, subjects, _ = scores.shape
    total = information.sum(axis=2, keepdims=True)
    others, other_scores = total - information, scores.sum(axis=1, keepdims=True) - scores
    linalg.diagonal(others)[...] += _RIDGE * linalg.diagonal(total)
    separable = information.shape[-1] == 1  # then the estimate is the smooth of pointwise ones
    if separable:
        pointwise = linalg.solve_factored(linalg.cholesky(others), other_scores)
        information = np.broadcast_to(information, (terms, *scores.shape))

    loss = np.zeros(len(bandwidths))
    for k, bandwidth in enumerate(bandwidths):
        for targets, reach in windows(grid, bandwidth):
            if separable:
                smoother = local_polynomial(grid[reach], bandwidth, at=grid[targets])
            else:
                kernels = _moment_kernels(grid[reach], bandwidth, grid[targets])
            for block in linalg.blocks(subjects, 4 * terms**2 * len(grid[targets])):
                if separable:
                    coef = pointwise[:, block, reach] @ smoother.T
                else:
                    coef = _levels(
                        others[..., block, reach], other_scores[:, block, reach], kernels
                    )
                own = linalg.apply(information[..., block, targets], coef)
                loss[k] += np.vdot(coef, own - 2 * scores[:, block, targets])
    return loss


def _levels(information: Array, scores: Array, kernels: Array) -> Array:
    """Local linear coefficients (term, subject, target), each subject with a system of its own."""
    terms = len(scores)
    matrix = _normal_matrix(information @ kernels[:, None, None])
    diagonal = linalg.diagonal(matrix)
    diagonal[:terms] += _RIDGE * diagonal[terms:]
    factor = linalg.cholesky(matrix)
    right = (scores @ kernels[1::-1, None]).reshape(2 * terms, 1, *matrix.shape[2:])
    # The levels come last, so back substitution can stop before it reaches the slopes.
    half = linalg.solve_lower(factor, right)[terms:]
    upper = linalg.transpose(factor[terms:, terms:])
    return linalg.solve_lower(upper[::-1, ::-1], half[::-1])[::-1, 0]
