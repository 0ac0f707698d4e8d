"""Cross-validation of the two bandwidths in (2.8). Read ``surfaces`` first.

Subject i has the share G_i of ``gram`` and the share P_i of ``products``. Write <A, B> for the sum
over (s, t) of A(s, t) B(s, t). Up to a constant, the subject's squared error in (2.7) is

    <surfaces, G_i surfaces> - 2 <surfaces, P_i>.                                         (1)

A bandwidth's score is the sum over subjects of (1), at the smooth of the other subjects' solution,

    W_i (products - P_i),  where W_i = (gram - G_i)^-1.                                   (2)

The labels (1) and (2) belong to this file. They are not equations of the paper.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.kernels import local_polynomial
from fdalab.core.linalg import blocks
from fdalab.models.fmem.surfaces import Surfaces


@dataclass(frozen=True)
class _Batch:
    """Subjects with equally many visits. Their shares P_i are sums of a few outer products f g'.

    Entry (a, b) of Sigma_b has one: of rows a and b of Z_i' U_i, where U_i holds the residual
    curves. Sigma_e has one for each curve, with itself.
    """

    members: Array  # (subject,) codes
    factors: Array  # (subject, factor, location): the rows of Z_i' U_i, then those of U_i
    left: Array  # (outer product,) the factor that is its f
    right: Array  # (outer product,) the factor that is its g
    surface: Array  # (surface, outer product) flags of the surface that it adds to

    def products(self) -> Array:
        """P_i as (subject, surface, location, location)."""
        f, g = self.factors[:, self.left], self.factors[:, self.right]
        return np.stack([f[:, own].mT @ g[:, own] for own in self.surface], axis=1)

    def inner(self, a: Array, b: Array) -> Array:
        """<P_i, P_i> as (..., subject, surface, surface), with the factors ``a`` and then ``b``.

        The inner product of f g' and u v' is (f'u) (g'v).
        """
        cross = a @ b.mT
        both = (
            cross[..., self.left[:, None], self.left] * cross[..., self.right[:, None], self.right]
        )
        return self.surface @ both @ self.surface.T


def visit_scores(found: Surfaces, bandwidths: Array) -> Array:
    """The score of each bandwidth for Sigma_eG, off the diagonal, given the others' Sigma_b."""
    size, without = len(found.grid), _without_each(found.gram)
    smoothers = local_polynomial(found.grid, bandwidths, degree=0)
    off_diagonal, loss = 1 - np.eye(size), np.zeros(len(bandwidths))
    scales = off_diagonal / (1 - smoothers @ smoothers.mT)  # as in Surfaces.visit
    for batch in _batches(found):
        own, gram = batch.products(), found.gram[batch.members, -1]
        others = without[batch.members] @ (found.products - own).reshape(len(own), -1, size**2)
        # With Sigma_b held fixed, (1) is visits * <Sigma_e, Sigma_e> - 2 <Sigma_e, target>.
        target = own[:, -1] - (gram[:, None, :-1] @ others[:, :-1]).reshape(-1, size, size)
        raw = others[:, -1].reshape(target.shape) * off_diagonal
        for k, smoother in enumerate(smoothers):
            fit = smoother @ raw @ smoother.T.copy() * scales[k]
            loss[k] += gram[0, -1] * np.vdot(fit, fit) - 2 * np.vdot(fit, target)
    return loss / (found.residuals.size * size)


def subject_scores(found: Surfaces, bandwidths: Array) -> Array:
    """The score of each bandwidth for Sigma_b. The left-out subject fits their own Sigma_e.

    Eliminating Sigma_e from their normal equations multiplies G_i and P_i by a matrix E_i. Put
    L_i = W_i E_i and Q_i = L_i G_i W_i, and let T and S_i be the smooths of ``products`` and P_i.
    Then (1) and (2) give

        <T - S_i, Q_i (T - S_i)> - 2 <T - S_i, L_i P_i>
            = <S_i, Q_i S_i + 2 L_i P_i> + <T, Q_i T - 2 Q_i S_i - 2 L_i P_i>.

    The first term needs only the subject's few curves. In the second, the sum over subjects can be
    taken before anything is smoothed. So no subject's own surfaces are ever smoothed.
    """
    gram, without, unit = found.gram, _without_each(found.gram), np.eye(len(found.products))
    linear = without @ (unit - gram[:, :, -1:] / gram[:, -1:, -1:] * unit[-1])
    quadratic = linear @ gram @ without

    smoothers = local_polynomial(found.grid, bandwidths, degree=0)
    loss, sums = np.zeros(len(bandwidths)), np.zeros((2, *found.products.shape))
    for batch in _batches(found):
        q, el = quadratic[batch.members], linear[batch.members]
        smoothed = np.moveaxis(np.tensordot(batch.factors, smoothers, (2, 2)), 2, 0)
        first = q * batch.inner(smoothed, smoothed) + 2 * el * batch.inner(smoothed, batch.factors)
        loss += first.sum(axis=(1, 2, 3))
        sums += np.tensordot([q, el], batch.products(), ([1, 3], [0, 1]))  # Q_i P_i and L_i P_i

    unsmoothed = np.tensordot(quadratic.sum(axis=0), found.products, 1) - 2 * sums[0]
    for k, smoother in enumerate(smoothers):
        total, mixed = smoother @ np.stack([found.products, unsmoothed]) @ smoother.T
        loss[k] += np.vdot(total, mixed - 2 * sums[1])
    return loss / (found.residuals.size * len(found.grid))


def _without_each(gram: Array) -> Array:
    """W_i. The ridge lets a subject be left out even if the others alone identify too little."""
    total = gram.sum(axis=0)
    return np.linalg.inv(total - gram + 1e-10 * np.diag(total.diagonal()))


def _batches(found: Surfaces) -> Iterator[_Batch]:
    curves, size, pairs = found.curves, len(found.grid), found.pairs
    visits, surfaces = np.bincount(curves.subject), np.arange(len(found.products))
    for count in np.unique(visits):
        within = curves.z.shape[1] + np.arange(min(count, size))
        left, right = np.hstack([pairs, [within, within]])
        surface = surfaces[:, None] == np.minimum(np.arange(len(left)), surfaces[-1])
        alike = np.flatnonzero(visits == count)
        for block in blocks(len(alike), 10 * size**2):
            rows = curves.starts[alike[block], None] + np.arange(count)
            u = found.residuals[rows]
            short = np.linalg.qr(u, mode="r") if count > size else u  # fewer rows, the same U'U
            factors = np.concatenate([curves.z[rows].mT @ u, short], axis=1)
            yield _Batch(alike[block], factors, left, right, surface)
