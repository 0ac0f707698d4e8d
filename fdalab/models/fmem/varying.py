"""Local linear estimates of varying coefficients, by weighted least squares over subjects.

With W_i(s) the weight matrix of subject i's visits, the data enter only through the
*information* X_i' W_i X_i and the *score* X_i' W_i y_i at each location. Both are sums over
subjects, so leaving a subject out is a subtraction. Matrix axes come first, as in ``linalg``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fdalab.core import linalg
from fdalab.core.arrays import Array
from fdalab.core.kernels import WINDOW, epanechnikov, local_polynomial, scaled_offsets, windows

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

    @cached_property
    def starts(self) -> Array:
        """The first row of each subject."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def _sums(self) -> csr_array:
        rows = len(self.subject)
        return csr_array((np.ones(rows), np.arange(rows), np.append(self.starts, rows)))

    def by_subject(self, values: Array) -> Array:
        """Sum (..., row, location) into (..., subject, location)."""
        sums = [self._sums @ layer for layer in values.reshape(-1, *values.shape[-2:])]
        return np.reshape(sums, (*values.shape[:-2], len(self.starts), values.shape[-1]))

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
    offsets = -scaled_offsets(at, bandwidth, grid)
    weights = epanechnikov(offsets)
    return np.array([weights, weights * offsets, weights * offsets**2])


def _normal_matrix(moments: Array) -> Array:
    """(2 term, 2 term, ...), slopes before levels, from moments (power, term, term, ...)."""
    terms = moments.shape[1]
    matrix = np.empty((2, terms, 2, terms, *moments.shape[3:]))
    for row, column in np.ndindex(2, 2):
        matrix[row, :, column] = moments[2 - row - column]
    matrix = matrix.reshape(2 * terms, 2 * terms, *moments.shape[3:])
    diagonal = linalg.diagonal(matrix)
    diagonal[:terms] += _RIDGE * diagonal[terms:]
    return matrix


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
    # Where the information is constant, the estimate is the smooth of the pointwise estimates.
    separable = information.shape[-1] == 1
    if separable:
        pointwise = linalg.solve_factored(linalg.cholesky(others), other_scores)
        information = np.broadcast_to(information, (terms, *scores.shape))
    else:
        upper, entry = np.triu_indices(terms), np.empty((terms, terms), dtype=int)
        entry[upper] = entry.T[upper] = np.arange(len(upper[0]))
        packed = np.concatenate([other_scores, others[upper]])

    loss = np.zeros(len(bandwidths))
    blocks = linalg.blocks(subjects, 2 * terms**2 * min(len(grid), WINDOW))
    for k, bandwidth in enumerate(bandwidths):
        for targets, reach in windows(grid, bandwidth):
            if separable:
                smoother = local_polynomial(grid[reach], bandwidth, at=grid[targets])
            else:
                kernels = _moment_kernels(grid[reach], bandwidth, grid[targets])
            for block in blocks:
                if separable:
                    coef = pointwise[:, block, reach] @ smoother.T
                else:
                    coef = _levels(packed[:, block, reach], entry, kernels)
                own = linalg.apply(information[..., block, targets], coef)
                loss[k] += np.vdot(coef, own - 2 * scores[:, block, targets])
    return loss


def _levels(packed: Array, entry: Array, kernels: Array) -> Array:
    """Local linear coefficients (term, subject, target), each subject with a system of its own.

    ``packed`` (entry, subject, location) holds the scores, then the information's upper triangle,
    whose entries ``entry`` (term, term) numbers. Most of a fit's time is spent here, so only that
    triangle is ever smoothed or eliminated.
    """
    shape = (-1, packed.shape[1], kernels.shape[2])
    flat, first = packed.reshape(-1, packed.shape[2]), len(entry) * packed.shape[1]
    right = (flat[:first] @ kernels[:2]).reshape(2, *shape)
    moments = (flat[first:] @ kernels).reshape(3, *shape)

    # Each equation from its diagonal on, with its right side last. The slopes' come first.
    slopes, levels, terms = [], [], len(entry)
    for j, row in enumerate(entry):
        upper = slice(row[j], row[-1] + 1)
        slopes.append(np.concatenate([moments[2, upper], moments[1, row], right[1, j : j + 1]]))
        levels.append(np.concatenate([moments[0, upper], right[0, j : j + 1]]))
        slopes[j][0] += _RIDGE * levels[j][0]
    equations = slopes + levels
    for j, pivot in enumerate(equations):
        unit = pivot[1:] / pivot[0]
        for k, later in enumerate(equations[j + 1 :]):
            later -= pivot[k + 1] * unit[k:]
        equations[j] = unit
    coef = np.empty((terms, *right.shape[2:]))
    for j in reversed(range(terms)):  # back substitution stops before it reaches the slopes
        unit = equations[terms + j]
        coef[j] = unit[-1] - (unit[:-1] * coef[j + 1 :]).sum(axis=0)
    return coef
