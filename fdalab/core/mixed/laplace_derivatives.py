"""The exact gradient and Hessian of the deviance in ``laplace``. Read that file first.

The mode b moves with the parameters. The first two terms of the deviance are at their minimum in
b, and do not feel that. The log-determinant does, through the weights. All its dependence on a row
is gathered by treating v = z'Sz and m = z'Sd as constants in

    Phi(eta, alpha) = 2 loss - m loss' + v loss''.

Let E be the direction in which a parameter moves Psi: it is zero unless that is a theta. With
N = I - S A, G = A N and t = N'd, the gradient is

    beta:   sum_j Phi_eta x_j                                                          (1)
    alpha:  sum_j Phi_alpha                                                            (2)
    theta:  sum_i tr(slope E),   slope = G + (t - s) s'                                (3)

For the Hessian, write Ds, Db, Deta and DA for the derivatives of s, b, eta and A in one parameter,
as the mode follows it. Differentiating b = Psi s gives

    Ds = N'(push - A E s),   Db = Psi Ds + E s,   Deta = x + z'Db,                      (4)

where push is the derivative of s at a fixed b, and x is zero unless the parameter is a beta. For
two parameters, marked 1 and 2, the Hessian is

    sum_j Phi_eta,eta Deta1 Deta2   (and the like terms in alpha)                      (5)
    + sum_i 2 Ds1' Psi Ds2 - tr(S DA1 S DA2)                                           (6)
    + sum_i tr(N E1 N' DA2) + t'E1 Ds2,   and the same with 1 and 2 exchanged          (7)
    - sum_i tr(G E1 G E2) + the term of (3) for the curvature of Psi in theta.         (8)
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import apply, axes_last, diagonal, product, transpose
from fdalab.core.mixed.families import NegativeBinomial
from fdalab.core.mixed.laplace import Laplace, Mode
from fdalab.core.mixed.linear_derivatives import factor_curvature, psi_directions, traces


class Derivatives:
    """``weights`` (model, subject) say how often each subject counts, if not once."""

    def __init__(self, laplace: Laplace, at: Mode, weights: Array | None = None) -> None:
        self.z, self.structure, self.at, self.weights = laplace.z, laplace.structure, at, weights
        self.n = -product(at.variance, at.information)
        diagonal(self.n)[...] += 1.0
        self.g, self.t = product(at.information, self.n), apply(transpose(self.n), at.pull)
        self.slope = self.g + (self.t - at.score)[:, None] * at.score
        self.directions = psi_directions(self.structure.pattern, at.factor)  # (model, theta, q, q)
        # Taking twice the last step from Sd brings the rows' slopes up to date with it.
        self.m = self.z.rows(apply(at.variance, at.pull) - 2 * at.last_step)
        self.phi_eta = self._phi(*at.slopes[:3])
        self.by_alpha = []  # for each alpha, the first and second derivatives of the losses
        if isinstance(laplace.family, NegativeBinomial):
            self.by_alpha = [laplace.family.by_alpha(at.data.y, at.data.size, at.eta, at.alpha)]

    def gradient(self) -> Array:
        """Equations (1) to (3), as (model, parameter)."""
        beta = self.at.data.project(self._weigh_rows(self.phi_eta))
        alpha = [self._weigh_rows(self._phi(*first[:3])).sum(axis=0) for first, _ in self.by_alpha]
        theta = np.einsum("abm,mkab->mk", self._weigh(self.slope).sum(axis=-1), self.directions)
        return np.column_stack([beta, *alpha, theta])

    def by_subject(self) -> Array:
        """Each subject's part of the gradient, as (model, parameter, subject)."""
        sums, x = self.structure.sums, self.at.data.x
        beta = self.z.totals(self.phi_eta, x).swapaxes(0, 1)
        alpha = [(sums @ self._phi(*first[:3])).T[:, None] for first, _ in self.by_alpha]
        return np.hstack([beta, *alpha, np.einsum("abms,mkab->mks", self.slope, self.directions)])

    def hessian(self) -> Array:
        """Equations (4) to (8), as (model, parameter, parameter)."""
        at, z, x = self.at, self.z, self.at.data.x.T.copy()
        p, thetas = len(x), slice(len(x) + len(self.by_alpha), None)
        factor = at.factor[..., None]

        # (4). The parameters are the second axis of Ds and Db, and the third of DA.
        e = self.directions.transpose(2, 3, 1, 0)[..., None]
        es = apply(e, at.score[:, None])
        push = [z.vector(column * at.slopes[1]) for column in x]
        push += [z.vector(first[1]) for first, _ in self.by_alpha]
        pushes = np.hstack([np.stack(push, axis=1), product(at.information, es)])
        ds = product(-transpose(self.n), pushes)
        du = product(transpose(factor), ds)
        db = product(factor, du)
        db[:, thetas] += es
        deta = np.empty((len(at.deviance), db.shape[1], len(at.eta)))  # (model, parameter, row)
        da = np.empty((*at.information.shape[:2], *db.shape[1:]))
        for k in range(db.shape[1]):
            moved = z.rows(db[:, k])
            if k < p:
                moved += x[k]
            deta[:, k], da[:, :, k] = moved.T, z.matrix(at.slopes[2] * moved)

        # (5)
        bend = self._weigh_rows(self._phi(*at.slopes[1:]))
        hessian = (deta * bend.T.copy()[:, None]) @ deta.mT
        one_way = np.zeros_like(hessian)  # terms that also enter with 1 and 2 exchanged
        for first, second in self.by_alpha:
            da[:, :, p] += z.matrix(first[2])
            one_way[:, p] = np.einsum("mkr,rm->mk", deta, self._weigh_rows(self._phi(*first[1:])))
            hessian[:, p, p] += self._weigh_rows(self._phi(*second)).sum(axis=0)

        # (6)
        sda = product(at.variance[:, :, None], da)
        hessian += 2 * self._inner(du, du) - self._inner(sda, transpose(sda))

        # (7)
        n = self.n[:, :, None]
        nen, et = product(product(n, e), transpose(n)), apply(e, self.t[:, None])
        one_way[:, thetas] += self._inner(nen, da) + self._inner(et, ds)

        # (8)
        slope = axes_last(self._weigh(self.slope).sum(axis=-1))
        hessian[:, thetas, thetas] -= traces(self._weigh(self.g), self.g, self.directions)
        hessian[:, thetas, thetas] += factor_curvature(self.structure.pattern, slope + slope.mT) / 2
        return hessian + one_way + one_way.mT

    def _phi(self, loss: Array, slope: Array, weight: Array) -> Array:
        """Phi, or one of its derivatives, from the same derivative of loss, loss' and loss''."""
        return 2 * loss - self.m * slope + self.at.eta_variance * weight

    def _inner(self, a: Array, b: Array) -> Array:
        """Inner products (model, k, l) of (..., k, model, subject) and (..., l, model, subject)."""
        each = self._weigh(a).swapaxes(-3, -2) @ np.moveaxis(b, -3, -1)
        return each.sum(axis=tuple(range(each.ndim - 3)))

    def _weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def _weigh_rows(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights.T[self.structure.subject]
