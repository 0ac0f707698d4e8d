"""Many binomial, Poisson or negative binomial mixed models at once.

Newton's method minimises the deviance of ``laplace`` in all the parameters together, as glmmTMB
does, with the exact derivatives of ``laplace_derivatives``.
"""

from functools import cached_property

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last, blocks, product, transpose
from fdalab.core.mixed.families import POISSON, Family
from fdalab.core.mixed.laplace import Laplace, Mode, Responses
from fdalab.core.mixed.laplace_derivatives import Derivatives
from fdalab.core.mixed.models import CONSTANT, OK, SEPARATED, MixedFit, Models
from fdalab.core.mixed.structure import Structure
from fdalab.core.optimise import Minimum, minimise


class GeneralisedModels(Models):
    """``size`` (the trials) and ``offset`` are (batch or 1, row). The batch shares one Z."""

    def __init__(
        self, x: Array, y: Array, structure: Structure, family: Family, size: Array, offset: Array
    ) -> None:
        super().__init__(x, np.where(size > 0, y, np.nan), structure)
        if len(structure.z) > 1:
            raise ValueError("Random columns that vary along the batch need one model a batch.")
        self.p, self.family, self.laplace = x.shape[2], family, Laplace(family, structure)
        self.thetas = slice(self.p + family.dispersions, None)  # their place among the parameters
        self.size_of_one = working_size(structure, self.p)

        def by_row(values: Array, usual: float | None = None) -> Array:
            if usual is not None and (values == usual).all():
                return np.full((1, 1), usual)
            return np.ascontiguousarray(np.broadcast_to(values, y.shape).T, dtype=float)

        self.data = Responses(
            self.x,
            by_row(np.where(self.seen, y, 0.0)),
            by_row(np.where(self.seen, size, 0.0), 1.0),
            by_row(np.where(self.seen, offset, 0.0), 0.0),
        )
        self._flag(self.data.y.sum(axis=0) == 0, CONSTANT)
        beta, finite = self._regression()
        self._flag(~finite & (self.data.y == self.data.size).all(axis=0), CONSTANT)
        self._flag(~finite, SEPARATED)
        # Each model's parameters, modes and Hessian. ``fit`` moves them from here to the solution.
        rest = np.r_[np.zeros(family.dispersions), 0.7 * structure.start]
        self.start = np.hstack([beta, np.tile(rest, (len(y), 1))])
        self.parameters = self.start.copy()
        self.effects = np.zeros((structure.z.shape[2], len(y), structure.subjects))
        self.hessian = np.zeros((*self.start.shape, self.start.shape[1]))

    def fit(self) -> MixedFit:
        models, structure, p = np.flatnonzero(self.status == OK), self.structure, self.p
        deviance, converged = np.zeros(len(self.status)), np.zeros(len(self.status), dtype=bool)
        variance = np.zeros((len(self.status), structure.subjects, len(self.effects)))

        def solve(some: Array, start: Array, hessian: Array | None = None) -> None:
            best, self.effects[:, some] = self._minimise(some, start, hessian)
            # A short Newton step on the exact Hessian is safe untried, and squares the error.
            short = np.abs(best.last_step).max(axis=1, keepdims=True) < 0.05
            self.parameters[some] = best.parameters + short * best.last_step
            self.hessian[some] = np.nan_to_num(best.hessian)
            at, units = self._at(some), structure.units
            constant = self.family.constant(at.data.y, at.data.size).sum(axis=0)
            deviance[some], converged[some] = at.deviance.sum(axis=1) + 2 * constant, best.converged
            self.effects[:, some] = at.effects
            variance[some] = np.einsum("ca,cams->msc", units, np.tensordot(units, at.variance, 1))

        # Neighbours in a batch are alike. So a long one starts with a single model, and each block
        # then borrows from the latest solution: its Hessian, and its distance from its own start.
        parts = [models[block] for block in blocks(len(models), self.size_of_one)]
        for some in parts if len(parts) == 1 else [parts[0][:1], parts[0][1:], *parts[1:]]:
            if some.size and converged.any():
                last = np.flatnonzero(converged)[-1]
                start = self._nudged(self.start[some] + self.parameters[last] - self.start[last])
                solve(some, start, np.tile(self.hessian[last], (len(some), 1, 1)))
            if (rest := some[~converged[some]]).size:
                self.effects[:, rest] = 0.0
                solve(rest, self.start[rest])

        beta, alpha, theta = np.split(self.parameters[models], [p, self.thetas.start], axis=1)
        units = self._kept_units(models)
        return self._report(
            models,
            converged[models],
            theta,
            deviance=deviance[models],
            coef=np.einsum("mjk,mk->mj", units, beta),
            covariance=2 * units @ self._inverse_hessian(models)[:, :p, :p] @ units.mT,
            residual_variance=np.exp(-alpha.sum(axis=1)),
            random_covariance=structure.covariance(theta),
            effects=self.effects[:, models].transpose(1, 2, 0) @ structure.units.T,
            effects_variance=variance[models],
        )

    def scores(self, fit: MixedFit, models: Array) -> tuple[Array, Array]:
        """The information is X'V^-1 X = X'WX - X'WZ S Z'WX.

        Here beta is not orthogonal to the other parameters. So the score is the one that, with
        this information, gives beta's part of a Newton step in them all.
        """
        at, p, z = self._at(models), self.p, self.structure.z
        x, weight, totals = at.data.x, at.slopes[1], self.laplace.z.totals
        xx, zx = self._outer if len(x) == 1 else (_pairs(x), _outer(z, x))
        zwx = totals(weight, zx).reshape(z.shape[2], p, *at.deviance.shape)
        information = product(transpose(zwx), product(-at.variance, zwx))
        for j, k, sums in zip(*np.triu_indices(p), totals(weight, xx), strict=True):
            information[j, k] += sums
            information[k, j] = information[j, k]
        step = -self._inverse_hessian(models)[:, :p] @ Derivatives(self.laplace, at).scores()
        return information, (axes_last(information.sum(axis=-1)) @ step).swapaxes(0, 1)

    @cached_property
    def _outer(self) -> tuple[Array, Array]:
        return _pairs(self.x), _outer(self.structure.z, self.x)

    def _refit(self, fit: MixedFit, models: Array, weights: Array) -> Array:
        start = self._nudged(self.parameters[models])
        best = self._minimise(models, start, self.hessian[models], weights)[0]
        # A resample can be separated, or lose every subject that informs some coefficient.
        counted = weights[:, self.structure.subject] * self.seen[models]
        gram = self.data.select(models).gram(counted.T) / counted.shape[1] + self.pinned[models]
        identified = np.linalg.eigvalsh(gram)[:, 0] > 1e-9
        curvature = np.linalg.eigvalsh(np.nan_to_num(best.hessian[:, : self.p, : self.p]))[:, 0]
        good = best.converged & identified & (curvature > 1e-2)
        coef = np.einsum("mjk,mk->mj", self._kept_units(models), best.parameters[:, : self.p])
        return np.where(good[:, None], coef, np.nan)

    def _nudged(self, parameters: Array) -> Array:
        """A warm start, moved off the flat places: a variance of zero, or a Poisson's shape."""
        beta, alpha, theta = np.split(parameters, [self.p, self.thetas.start], axis=1)
        return np.hstack([beta, np.minimum(alpha, 5.0), self.structure.off_boundary(theta)])

    @np.errstate(all="ignore")
    def _minimise(
        self, models: Array, start: Array, hessian: Array | None, weights: Array | None = None
    ) -> tuple[Minimum, Array]:
        """The solutions, and their modes. ``weights`` (model, subject) make them resamples.

        A Hessian costs about three gradients. Given a ``hessian`` from nearby, BFGS updates serve
        until the end. Without one, every step computes it.
        """
        everything, effects = self.data.select(models), self.effects[:, models]

        def evaluate(parameters: Array, which: Array) -> tuple[Array, Derivatives]:
            data = everything if len(which) == len(models) else everything.select(which)
            at = self.laplace(data, parameters, effects[:, which])
            counts = None if weights is None else weights[which]
            value = (at.deviance if counts is None else counts * at.deviance).sum(axis=1)
            effects[:, which[np.isfinite(value)]] = at.effects[:, np.isfinite(value)]
            return value, Derivatives(self.laplace, at, counts)

        def exact(derivatives: Derivatives, which: Array) -> Array:
            found = derivatives.hessian()
            found[:, : self.p, : self.p] += self.pinned[models[which]]
            return found

        def objective(parameters: Array, which: Array) -> tuple[Array, Array, Array | None]:
            value, derivatives = evaluate(parameters, which)
            curvature = exact(derivatives, which) if hessian is None else None
            return value, derivatives.gradient(), curvature

        best = minimise(
            objective,
            start,
            hessian=hessian,
            renew=lambda parameters, which: exact(evaluate(parameters, which)[1], which),
            confirm=weights is None,
            tolerance=1e-4 if hessian is None else 1e-3,
        )
        return best, effects

    def _regression(self) -> tuple[Array, Array]:
        """Fit without random effects. Separated data show as steps that never shrink."""
        family, data = POISSON if self.family.dispersions else self.family, self.data
        beta = np.zeros((len(self.status), self.p))
        finite = np.zeros(len(beta), dtype=bool)
        active = np.flatnonzero(self.status == OK)
        eta = family.first_guess(data.y, data.size)[:, active]
        for _ in range(25):
            some = data.select(active)
            slope, weight, _ = family.slopes(some.y, some.size, eta, np.empty(0))
            xwx = some.gram(weight)
            working = weight * (eta - some.offset) - slope
            new = (np.linalg.pinv(xwx, hermitian=True) @ some.project(working)[:, :, None])[:, :, 0]
            settled = np.abs(new - beta[active]).max(axis=1) < 1e-4
            beta[active], finite[active] = new, settled
            active, eta = active[~settled], some.predictor(new)[:, ~settled]
            if not active.size:
                break
        return beta, finite

    def _at(self, models: Array) -> Mode:
        data = self.data.select(models)
        return self.laplace(data, self.parameters[models], self.effects[:, models])

    def _inverse_hessian(self, models: Array) -> Array:
        """On the boundary some directions of theta are flat. They do not move beta."""
        values, vectors = np.linalg.eigh(self.hessian[models])
        return (vectors / np.maximum(np.abs(values), 1e-4)[:, None]) @ vectors.mT


def _outer(a: Array, b: Array) -> Array:
    return (a[..., None] * b[..., None, :]).reshape(*b.shape[:2], -1)


def _pairs(x: Array) -> Array:
    j, k = np.triu_indices(x.shape[2])
    return np.ascontiguousarray(x[..., j] * x[..., k])


def working_size(structure: Structure, p: int) -> int:
    """About how many numbers the working arrays of one generalised model hold."""
    return 4 * len(structure.subject) + structure.subjects * (structure.z.shape[2] ** 2 + p)
