"""Each subject's most likely parameters in a nonlinear mixed model, at many locations at once.

A *unit* is one subject at one location, and is the last axis of every array here. Its parameters
are ``phi = beta + factor @ u`` with u standard normal; the q random ones come first of the p.
The mode minimises the *energy* ``(rss(phi) / sigma**2 + |u|**2) / 2``.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtri, ndtri

from fdalab.core.arrays import Array
from fdalab.core.linalg import apply, blocks, cholesky, diagonal, product, solve_factored, transpose
from fdalab.models.fnmem.derivatives import Mean

CACHE_SIZE = 16_000  # values of the mean in one call, so that its intermediates stay in cache
ROUGH = 1e-2  # of energy: near enough to a mode for a start
# A search for better modes: (how rarely the right mode fits this badly, points scanned, refined)
SCANS = ((0.1, 64, 2), (0.002, 1024, 8))
Arrays = TypeVar("Arrays", bound=tuple)


class Panel:
    """The data, served in blocks (2 + covariate, visit, unit) of y, seen and the covariates.

    ``response`` is (row, location) with NaN for gaps; a covariate is (row,) or (row, location).
    Subjects with similar numbers of visits share a block, padded with visits that are not seen.
    """

    def __init__(self, response: Array, covariates: list[Array], subject: Array) -> None:
        self.locations, self.subjects = response.shape[1], int(subject.max()) + 1
        seen = np.isfinite(response)
        columns = [np.broadcast_to(x.reshape(len(x), -1), seen.shape) for x in covariates]
        self.table = np.stack([np.where(seen, response, 0.0), seen, *columns])
        self.counts = seen.sum(axis=0)
        visits, order = np.bincount(subject), np.argsort(subject, kind="stable")
        first, size_class = np.cumsum(visits) - visits, np.ceil(2 * np.log2(visits))
        self._classes = []
        for members in (np.flatnonzero(size_class == k) for k in np.unique(size_class)):
            visit = np.arange(visits[members].max())[:, None]
            real = visit < visits[members]
            self._classes.append((members, order[first[members] + visit * real], real))

    def blocks(self, which: Array, size: int = 40_000) -> Iterator[tuple[Array, Array, Array]]:
        """Each block of the locations ``which``: its units' place in that, subject and data.

        Given windows (point, location) of locations, the data are (..., visit, point, unit).
        """
        flat, windows = self.table.reshape(len(self.table), -1), np.atleast_2d(which)
        for members, rows, real in self._classes:
            for part in blocks(windows.shape[1] * len(members), len(rows) * len(windows), size):
                place, member = np.divmod(np.arange(part.start, part.stop), len(members))
                index = rows.take(member, 1)[:, None] * self.locations + windows.take(place, 1)
                data = flat.take(index, axis=1)
                data[1] *= real.take(member, 1)[:, None]
                yield place, members[member], data if which.ndim == 2 else data[:, :, 0]


class Law(NamedTuple):
    """The model's parameters, by location or by unit."""

    beta: Array  # (p, ...)
    factor: Array  # (q, q, ...) lower Cholesky factor of the random effects' covariance
    variance: Array  # (...) of the errors

    def phi(self, u: Array) -> Array:
        """Parameters (p, ...) from standardised random effects (q, ...)."""
        phi = self.beta.copy()
        phi[: len(u)] += apply(self.factor, u)
        return phi

    def precision(self, curvature: Array) -> Array:
        """The energy's curvature (q, q, ...) in u, given that of rss / 2 in phi."""
        q = len(self.factor)
        inner = product(transpose(self.factor), product(curvature[:q, :q], self.factor))
        inner /= self.variance
        diagonal(inner)[...] += 1
        return inner

    def pull(self, slope: Array) -> Array:
        """How the data pull on u (q, ...), given ``slope`` = J'r."""
        return apply(transpose(self.factor), slope[: len(self.factor)]) / self.variance


class Expansion(NamedTuple):
    """A unit's sum of squares around ``phi``, with residuals r and the mean's Jacobian J."""

    phi: Array  # (p, ...)
    rss: Array  # (...)
    slope: Array  # (p, ...) J'r
    gram: Array  # (p, p, ...) J'J
    hessian: Array  # (p, p, ...) of rss / 2
    gram_slope: Array  # (q, q, p, ...) how the random part of J'J changes with phi


def take(arrays: Arrays, index: Array) -> Arrays:
    """The same arrays, at ``index`` along their last axis."""
    return type(arrays)(*(a.take(index, axis=-1) for a in arrays))


def put(arrays: Sequence[Array], index: Any, values: Sequence[Array]) -> None:
    """The reverse of ``take``, in place."""
    for array, value in zip(arrays, values, strict=True):
        array[..., index] = value


def expand(mean: Mean, data: Array, phi: Array, q: int, *, curved: bool) -> Expansion:
    """With ``curved``, second derivatives come from p nudged copies of each unit; else none."""
    p, width = len(phi), 1e-6 * mean.scale[:, None]
    points = phi[:, None] + (np.eye(p, 1 + p * curved, 1) * width)[:, :, None]
    value, slopes = mean.with_slopes(points, data[2:, :, None])
    seen = data[1, :, None]
    residual, jacobian = (data[0, :, None] - value) * seen, np.stack(slopes) * seen
    rss = np.einsum("vu,vu->u", residual[:, 0], residual[:, 0])
    slope = np.einsum("avku,vku->aku", jacobian, residual)
    gram = np.einsum("avku,bvku->abku", jacobian, jacobian)
    if curved:
        hessian = (slope[:, :1] - slope[:, 1:]) / width
        gram_slope = (gram[:q, :q, 1:] - gram[:q, :q, :1]) / width
    else:
        hessian, gram_slope = gram[:, :, 0], np.zeros((q, q, *phi.shape))
    return Expansion(phi, rss, slope[:, 0], gram[:, :, 0], hessian, gram_slope)


def energy(law: Law, rss: Array, u: Array) -> Array:
    return (rss / law.variance + (u * u).sum(axis=0)) / 2


def predict_modes(law: Law, last: Expansion) -> Array:
    """The modes (q, unit) if the mean were linear around ``last``: a warm start for a new law."""
    slope = last.slope + apply(last.gram, last.phi - law.beta)
    return solve_factored(cholesky(law.precision(last.gram)), law.pull(slope))


def linearised_modes(law: Law, last: Expansion) -> tuple[Array, Expansion]:
    """Like ``find_modes``, for the mean that is linear around ``last``. Only ``rss`` is stale."""
    u = predict_modes(law, last)
    phi = law.phi(u)
    slope = last.slope - apply(last.gram, phi - last.phi)
    return u, Expansion(phi, last.rss, slope, last.gram, last.gram, 0 * last.gram_slope)


def newton_factor(law: Law, here: Expansion) -> Array:
    """The Cholesky factor of the energy's curvature, or of Gauss-Newton's where it is concave."""
    factor = cholesky(law.precision(here.hessian))
    if (concave := np.isnan(factor[-1, -1])).any():
        factor = np.where(concave, cholesky(law.precision(here.gram)), factor)
    return factor


def find_modes(
    mean: Mean, data: Array, law: Law, u: Array, steps: int, tolerance: float = ROUGH
) -> tuple[Array, Expansion]:
    """Damped Newton steps from ``u`` (q, unit), or Gauss-Newton's at the default tolerance.

    A unit drops out once its next step promises less than ``tolerance``.
    """
    u, curved = u.copy(), tolerance < ROUGH
    here = expand(mean, data, law.phi(u), len(u), curved=curved)
    active, length = np.arange(u.shape[1]), np.ones(u.shape[1])
    own, at, point = law, here, u
    for _ in range(steps):
        downhill = own.pull(at.slope) - point
        step = solve_factored(newton_factor(own, at), downhill)
        step *= length / np.maximum(1.0, np.abs(step).max(axis=0))
        moving = np.flatnonzero((step * downhill).sum(axis=0) > tolerance)
        if not moving.size:
            break
        before = energy(own, at.rss, point)[moving]
        active, own, trial = active[moving], take(own, moving), (point + step).take(moving, 1)
        at = expand(mean, data.take(active, -1), own.phi(trial), len(u), curved=curved)
        better = energy(own, at.rss, trial) < before
        if not better.all():
            worse = np.flatnonzero(~better)
            put(at, worse, take(here, active[worse]))
            trial[:, worse] = u[:, active[worse]]
        put(here, active, at)
        u[:, active] = point = trial
        length = np.where(better, 1.0, 0.3 * length[moving])
    return u, here


@cache
def scatter(q: int, count: int) -> Array:
    """Evenly spread points (q, count) of a normal law, half as wide again as that of u."""
    root = 2.0
    for _ in range(30):  # the generalised golden ratio, whose powers fill a cube most evenly
        root = (1 + root) ** (1 / (q + 1))
    return 1.5 * ndtri((0.5 + np.outer(root ** -np.arange(1.0, q + 1), np.arange(count))) % 1)


def _best_points(mean: Mean, data: Array, law: Law, count: int, kept: int) -> Array:
    """The ``kept`` points (q, kept * unit) of least energy in a scan over the whole range of u."""
    q, points = len(law.factor), scatter(len(law.factor), count)
    best = np.empty((kept, data.shape[2]), dtype=int)
    for part in blocks(data.shape[2], count * data.shape[1], CACHE_SIZE):
        own, block = Law(*(a[..., None, part] for a in law)), data[:, :, None, part]
        phi = [*(own.beta[:q] + points.T @ law.factor[..., part]), *own.beta[q:]]
        residual = (block[0] - mean.value(phi, block[2:])) * block[1]
        scanned = energy(own, np.einsum("vku,vku->ku", residual, residual), points[:, :, None])
        best[:, part] = np.argpartition(scanned, kept, axis=0)[:kept]
    return points[:, best.ravel()]


def search_modes(
    mean: Mean, data: Array, law: Law, u: Array, here: Expansion, scans: Sequence[tuple] = SCANS
) -> tuple[Array, Expansion]:
    """Look afresh for the modes of the units that fit worst, which may be stuck in a lesser one.

    At the right mode, twice the energy is about chi-squared on the number of visits. The further
    out in that law a unit is, the finer its scan. Returns the units that found a better mode, and
    their expansions there.
    """
    now, visits = energy(law, here.rss, u), data[1].sum(axis=0).astype(int)
    tried, starts = [], []
    for chance, count, kept in scans:
        suspects = np.flatnonzero(2 * now > chdtri(np.arange(len(data[1]) + 1), chance)[visits])
        if suspects.size:
            tried.append(np.tile(suspects, kept))
            own = take(law, suspects)
            starts.append(_best_points(mean, data.take(suspects, -1), own, count, kept))
    if not tried:
        return suspects, take(here, suspects)
    units = np.concatenate(tried)
    own = take(law, units)
    u, there = find_modes(mean, data.take(units, -1), own, np.hstack(starts), 4)
    gain = now[units] - energy(own, there.rss, u)
    order = np.argsort(-gain)[: np.sum(gain > 0.5)]
    improved, first = np.unique(units[order], return_index=True)
    return improved, take(there, order[first])
