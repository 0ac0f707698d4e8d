"""Cross-validation of the two bandwidths in (2.8). Read ``surfaces`` first.

Subject i has the share G_i of ``gram`` and the share P_i of ``products``. Write <A, B> for the sum
over (s, t) of A(s, t) B(s, t). Up to a constant, the subject's squared error in (2.7) is

    <surfaces, G_i surfaces> - 2 <surfaces, P_i>.                                         (1)

A bandwidth's score is the sum over subjects of (1), at the smooth of the other subjects' solution,

    W_i (products - P_i),  where W_i = (gram - G_i)^-1.                                   (2)
"""

from collections.abc import Iterator

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.kernels import local_polynomial
from fdalab.core.linalg import blocks
from fdalab.models.fmem.surfaces import Surfaces


def visit_scores(found: Surfaces, bandwidths: Array) -> Array:
    """The score of each bandwidth for Sigma_eG, off the diagonal, given the others' Sigma_b."""
    size, without = len(found.grid), _without_each(found.gram)
    smoothers = local_polynomial(found.grid, bandwidths, degree=0)
    off_diagonal, loss = 1 - np.eye(size), np.zeros(len(bandwidths))
    scales = off_diagonal / (1 - smoothers @ smoothers.mT)  # as in Surfaces.visit
    for members, curves, regressors in _batches(found, 10 * size**2):
        own, gram = _sandwich(curves.mT, regressors), found.gram[members, -1]
        others = without[members] @ (found.products - own).reshape(len(members), -1, size**2)
        # With Sigma_b held fixed, (1) is visits * <Sigma_e, Sigma_e> - 2 <Sigma_e, target>.
        target = own[:, -1] - (gram[:, None, :-1] @ others[:, :-1]).reshape(-1, size, size)
        raw = others[:, -1].reshape(target.shape) * off_diagonal
        for k, smoother in enumerate(smoothers):
            fit = smoother @ raw @ smoother.T.copy() * scales[k]
            loss[k] += gram[0, -1] * np.vdot(fit, fit) - 2 * np.vdot(fit, target)
    return loss / (found.residuals.size * size)


def subject_scores(found: Surfaces, bandwidths: Array) -> Array:
    """The score of each bandwidth for Sigma_b. The left-out subject fits their own Sigma_e.

    Eliminating Sigma_e from their normal equations multiplies G_i and P_i by a matrix E_i. With D
    the smooth of ``products - P_i``, (1) and (2) then give

        <D, W_i E_i G_i W_i D> - 2 <D, W_i E_i P_i>.

    Only inner products of surfaces appear, and those come from the subject's few curves. So no
    subject's own surfaces are formed, and smoothing them is just smoothing the curves.
    """
    gram, without, unit = found.gram, _without_each(found.gram), np.eye(len(found.products))
    linear = without @ (unit - gram[:, :, -1:] / gram[:, -1:, -1:] * unit[-1])
    quadratic = linear @ gram @ without

    loss, batches = np.zeros(len(bandwidths)), list(_batches(found, 1))
    for k, smoother in enumerate(local_polynomial(found.grid, bandwidths, degree=0)):
        total = smoother @ found.products @ smoother.T
        total_total = np.tensordot(total, total, ([1, 2], [1, 2]))
        for members, curves, regressors in batches:
            smoothed = curves @ smoother.T
            # Inner products (subject, surface, surface) of the smoothed products of everyone
            # (total) and of the subject (own), and of the subject's unsmoothed ones (raw).
            total_own = _inner(_sandwich(smoothed, total), regressors)
            total_raw = _inner(_sandwich(curves, total), regressors)
            own_own = _inner(_sandwich(smoothed @ smoothed.mT, regressors), regressors)
            own_raw = _inner(_sandwich(curves @ smoothed.mT, regressors), regressors)
            loss[k] += np.vdot(quadratic[members], total_total - 2 * total_own + own_own)
            loss[k] -= 2 * np.vdot(linear[members], total_raw - own_raw)
    return loss / (found.residuals.size * len(found.grid))


def _without_each(gram: Array) -> Array:
    """W_i. The ridge lets a subject be left out even if the others alone identify too little."""
    total = gram.sum(axis=0)
    return np.linalg.inv(total - gram + 1e-10 * np.diag(total.diagonal()))


def _batches(found: Surfaces, size_of_one: int) -> Iterator[tuple[Array, Array, Array]]:
    """Subjects with equally many visits: their codes, residual curves U_i and regressors A_i.

    U_i is (visit, location) and A_i is (surface, visit, visit), so that P_i = U_i' A_i U_i, and
    <surface, P_i> = <U_i surface U_i', A_i>.
    """
    curves, (left, right), terms = found.curves, found.pairs, found.curves.z.shape[1]
    visits, table = np.bincount(curves.subject), np.hstack([curves.z, found.residuals])
    for count in np.unique(visits):
        alike = np.flatnonzero(visits == count)
        for block in blocks(len(alike), size_of_one):
            rows = table[curves.starts[alike[block], None] + np.arange(count)]
            if count > table.shape[1]:  # only cross-products matter, and fewer rows have the same
                rows = np.asarray(np.linalg.qr(rows, mode="r"))
            between = rows.mT[:, left, :, None] * rows.mT[:, right, None, :]
            within = np.tile(np.eye(rows.shape[1]), (len(rows), 1, 1, 1))
            yield alike[block], rows[..., terms:], np.concatenate([between, within], axis=1)


def _sandwich(outer: Array, middle: Array) -> Array:
    """``outer @ middle @ outer.T`` for each subject's ``outer`` and each surface of ``middle``."""
    return outer[:, None] @ middle @ outer.mT[:, None]


def _inner(a: Array, b: Array) -> Array:
    """Inner products (subject, surface, surface) of two arrays (subject, surface, visit, visit)."""
    return np.einsum("iajk,ibjk->iab", a, b)
