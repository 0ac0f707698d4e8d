"""Local linear estimates of varying coefficients, by weighted least squares over subjects.

With W_i(s) the weight matrix of subject i's visits, the data enter only through the
*information* X_i' W_i X_i and the *score* X_i' W_i y_i at each location. Both are sums over
subjects, so leaving a subject out is a subtraction. Matrix axes come first, as in ``linalg``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fdalab.core import linalg
from fdalab.core.arrays import Array
from fdalab.core.kernels import WINDOW, epanechnikov, scaled_offsets, smooth, windows
from fdalab.core.mixed.structure import subject_sums

_RIDGE = 1e-10  # keeps a window of one point, or a term that has no data there, solvable


@dataclass(frozen=True)
class Curves:
    """A data set. Only ``starts`` needs its rows to be sorted by subject."""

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
        return subject_sums(self.subject)

    @cached_property
    def seen(self) -> Array:
        """``observed``, or one column if there are no gaps: shared work is then done once."""
        return self.observed[:, :1] if self.observed.all() else self.observed

    def by_subject(self, values: Array) -> Array:
        """Sum (..., row, location) into (..., subject, location)."""
        sums = [self._sums @ layer for layer in values.reshape(-1, *values.shape[-2:])]
        return np.reshape(sums, (*values.shape[:-2], self._sums.shape[0], values.shape[-1]))

    def cross(self, left: Array, right: Array) -> Array:
        """Each subject's cross-products of two sets of columns (column, row, location)."""
        sums = [self.by_subject(right * column) for column in left]
        return np.reshape(sums, (len(left), len(right), self._sums.shape[0], right.shape[-1]))


class VisitWeights:
    """The inverse of ``Z_i Sigma(s) Z_i' + variance(s) I`` over each subject's observed visits.

    ``root`` (random term, random term, location or 1) is a square root of Sigma. By Woodbury's
    identity, nothing larger than it is ever factored.
    """

    def __init__(self, curves: Curves, root: Array, variance: Array) -> None:
        self._curves, self._root, self._variance = curves, root, variance
        self._z = curves.z @ root.swapaxes(0, 1) * curves.seen  # Z root: (term, row, location)
        inner = curves.cross(self._z, self._z)
        linalg.diagonal(inner)[...] += variance
        self._factor = linalg.cholesky(inner)

    def _spherical(self, values: Array) -> Array:
        return linalg.solve_factored(self._factor, self._curves.by_subject(self._z * values))

    def __call__(self, values: Array) -> Array:
        """W times ``values`` (row, location or 1), as (row, location)."""
        own = (self._z * self._spherical(values)[:, self._curves.subject]).sum(axis=0)
        return (values * self._curves.seen - own) / self._variance

    def predict(self, residuals: Array) -> Array:
        """Best linear unbiased predictions (subject, random term, location)."""
        return np.einsum("klm,lim->ikm", self._root, self._spherical(residuals))


class Regression:
    """The regression of ``curves`` on their covariates. ``weigh`` multiplies by the weights W."""

    def __init__(self, curves: Curves, weigh: Callable[[Array], Array]) -> None:
        self.curves, self.weigh, x = curves, weigh, curves.x
        self.weighted_x = np.stack([weigh(column[:, None]) for column in x.T])
        # Each subject's information (term, term, subject, location or 1), and its sum.
        self.own_information = curves.cross(x.T[:, :, None], self.weighted_x)
        total = _with_ridge(self.own_information.sum(axis=2))
        self.information = np.broadcast_to(total, (*total.shape[:2], len(curves.grid)))
        # Constant coefficients are fitted exactly. Taking them out first keeps the scores precise.
        self.level = np.linalg.solve(x.T @ x, x.T @ curves.y.mean(axis=1))[:, None]
        self.own_scores = self.scores(curves.y - x @ self.level)

    def scores(self, values: Array) -> Array:
        """X_i' W_i values_i as (term, subject, location)."""
        return self.curves.by_subject(self.weighted_x * values)

    def solve(self, bandwidth: float, scores: Array) -> Array:
        """The estimator applied to each set of ``scores`` (term, set, location)."""
        return local_linear(self.curves.grid, bandwidth, self.information, scores)

    def coef(self, bandwidth: float) -> Array:
        """The estimate (term, location)."""
        return self.level + self.solve(bandwidth, self.own_scores.sum(axis=1, keepdims=True))[:, 0]

    def cross_validate(self, bandwidths: Array, importance: Array | float = 1.0) -> Array:
        """For each bandwidth, the mean weighted squared error of predicting a left-out subject.

        With b the estimate from the others, that error is y'W y - 2 b' score + b' information b.
        ``importance`` (location,) multiplies it.
        """
        centred, scores = self.curves.y - self.curves.x @ self.level, self.own_scores
        loss = np.full(len(bandwidths), np.vdot(importance * centred, self.weigh(centred)))
        others = scores.sum(axis=1, keepdims=True) - scores
        for k, bandwidth in enumerate(bandwidths):
            b = self._without_each(bandwidth, others)
            loss[k] += np.vdot(importance * b, linalg.apply(self.own_information, b) - 2 * scores)
        return loss / self.curves.observed.sum()

    def jackknife(self, bandwidth: float) -> tuple[Array, Array]:
        """An estimate with little bias, and its steps: that estimate less each subject's refit.

        It adds the smooth of its own residuals to the local linear estimate, which removes the
        bias due to curvature. The axes are (term, location) and (term, subject, location).
        """
        total = self.own_scores.sum(axis=1, keepdims=True)
        centre = self.solve(bandwidth, total)
        centre += self.solve(bandwidth, total - linalg.apply(self.information[:, :, None], centre))
        others = total - self.own_scores
        refits = self._without_each(bandwidth, others)
        refits += self._without_each(bandwidth, others - linalg.apply(self._others, refits))
        return self.level + centre[:, 0], centre - refits

    def covariance_parts(self, bandwidth: float) -> Array:
        """Each subject's part A^-1 A_i A^-1 of the estimate's covariance, up to a factor.

        A is the information, averaged over the window. The axes are (subject, location or 1,
        term, term).
        """
        own = self.own_information
        if own.shape[-1] > 1:
            own = smooth(own, self.curves.grid, bandwidth, degree=0)[0]
        inverse = np.linalg.inv(linalg.axes_last(_with_ridge(own.sum(axis=2))))
        return inverse @ linalg.axes_last(own) @ inverse

    @cached_property
    def _others(self) -> Array:
        """The information of all the subjects but one, laid out like ``own_information``."""
        return _with_ridge(self.own_information.sum(axis=2, keepdims=True)) - self.own_information

    def _without_each(self, bandwidth: float, scores: Array) -> Array:
        """Estimates (term, subject, location) from ``_others`` and the same subjects' scores."""
        grid, others, (terms, subjects, _) = self.curves.grid, self._others, scores.shape
        if others.shape[-1] == 1:  # then the estimate is the smooth of the pointwise estimates
            pointwise = linalg.solve_factored(linalg.cholesky(others), scores)
            return smooth(pointwise, grid, bandwidth)[0]
        upper, entry = np.triu_indices(terms), np.empty((terms, terms), dtype=int)
        entry[upper] = entry.T[upper] = np.arange(len(upper[0]))
        packed, coef = np.concatenate([scores, others[upper]]), np.empty(scores.shape)
        for targets, reach in windows(grid, bandwidth):
            kernels = _moment_kernels(grid[reach], bandwidth, grid[targets])
            for block in linalg.blocks(subjects, 2 * terms**2 * min(len(grid), WINDOW)):
                coef[:, block, targets] = _levels(packed[:, block, reach], entry, kernels)
        return coef


def _with_ridge(information: Array) -> Array:
    """Enlarge the diagonal a little, in place. That spares whatever the data do determine."""
    diagonal = linalg.diagonal(information)
    diagonal += _RIDGE * (diagonal + _RIDGE * diagonal.max())
    return information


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
