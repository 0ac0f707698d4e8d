"""Many binomial, Poisson or negative binomial mixed models at once.

Newton's method minimises the deviance of ``laplace`` in all the parameters together, as glmmTMB
does, with the exact derivatives of ``laplace_derivatives``.
"""

from functools import cached_property

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last, blocks, product, transpose
from fdalab.core.mixed.families import Family
from fdalab.core.mixed.laplace import Laplace, Responses
from fdalab.core.mixed.laplace_derivatives import Derivatives
from fdalab.core.mixed.models import CONSTANT, OK, SEPARATED, TOO_FEW, MixedFit, Models
from fdalab.core.mixed.separation import DRIFTING, regression
from fdalab.core.mixed.structure import Structure
from fdalab.core.optimise import Minimum, minimise


class GeneralisedModels(Models):
    """``size`` (the trials) and ``offset`` are (batch or 1, row). The batch shares one Z.

    Where the data are separated, ``drift`` (batch, p) is the direction in which the coefficients go
    to infinity. In that limit the rows that it moves are fitted exactly and add nothing to the
    deviance, so the model is fitted to the other rows.

    In the fit, ``residual_variance`` is 1 / k for a negative binomial of shape k. For the other
    families it is Pearson's dispersion, which is near one if they suit the data.
    """

    def __init__(
        self, x: Array, y: Array, structure: Structure, family: Family, size: Array, offset: Array
    ) -> None:
        if len(structure.z) > 1:
            raise ValueError("Random columns that vary along the batch need one model a batch.")
        self.p, self.family, self.laplace = x.shape[2], family, Laplace(family, structure)
        self.thetas = slice(self.p + family.dispersions, None)  # their place among the parameters
        self.size_of_one = working_size(structure, self.p)

        def by_row(values: Array, usual: float | None = None) -> Array:
            if usual is not None and (values == usual).all():
                return np.full((1, 1), usual)
            return np.ascontiguousarray(np.broadcast_to(values, y.shape).T, dtype=float)

        def set_up(y: Array) -> tuple[Array, Array]:
            Models.__init__(self, x, y, structure)
            own, trials, known = (np.where(self.seen, a, 0.0) for a in (y, size, offset))
            self.data = Responses(self.x, by_row(own), by_row(trials, 1.0), by_row(known, 0.0))
            return regression(family, self.data, np.flatnonzero(self.status == OK))

        y = np.where(size > 0, y, np.nan)
        beta, drift = set_up(y)
        self.drift = np.einsum("mjk,mk->mj", self._kept_units(np.arange(len(y))), drift)
        if drift.any():
            moves = np.where(self.seen, (x @ self.drift[:, :, None])[:, :, 0], np.nan)
            beta, drift = set_up(np.where(np.abs(moves) > DRIFTING, np.nan, y))
            self.status[self.drift.any(axis=1) & (self.status == TOO_FEW)] = SEPARATED
            for side in (-1, 1):
                alike = ~(side * moves <= DRIFTING).any(axis=1)
                self.status[self.drift.any(axis=1) & alike] = CONSTANT
        self._flag(drift.any(axis=1) | np.isnan(beta).any(axis=1), SEPARATED)
        self.constant = 2 * family.constant(self.data.y, self.data.size).sum(axis=0)
        others = np.r_[np.zeros(family.dispersions), 0.7 * structure.start]
        self.start = np.hstack([beta, np.tile(others, (len(y), 1))])

    def fit(self) -> MixedFit:
        models, structure, p = np.flatnonzero(self.status == OK), self.structure, self.p
        # What ``_solve`` finds for each model. The gradients are each subject's own.
        (count, k), n, q = self.start.shape, structure.subjects, structure.z.shape[2]
        self.parameters, self.hessian = np.zeros((count, k)), np.zeros((count, k, k))
        self.converged, self.gradients = np.zeros(count, dtype=bool), np.zeros((count, k, n))
        self.flat = np.zeros(count, dtype=bool)
        self.deviance, self.pearson = np.zeros((2, count))
        self.row_weights = np.zeros(self.seen.shape)
        self.effects, self.variance = np.zeros((q, count, n)), np.zeros((q, q, count, n))

        self._solve_in_turn(models)
        if self.family.dispersions and structure.parameters:
            self._try_other_starts(models)
        for some in self._in_blocks(np.flatnonzero(self.converged & self.flat)):
            self._solve(some, self.parameters[some], 1e-5)

        beta, alpha, theta = np.split(self.parameters[models], [p, self.thetas.start], axis=1)
        units, own = self._kept_units(models), structure.units
        variance = np.tensordot(own, self.variance[:, :, models], 1)
        return self._report(
            models,
            self.converged[models],
            theta,
            deviance=self.deviance[models],
            coef=np.einsum("mjk,mk->mj", units, beta),
            covariance=2 * units @ self._inverse_hessian(models)[:, :p, :p] @ units.mT,
            residual_variance=np.exp(-alpha[:, 0])
            if self.family.dispersions
            else self.pearson[models],
            random_covariance=structure.covariance(theta),
            effects=self.effects[:, models].transpose(1, 2, 0) @ own.T,
            effects_variance=np.einsum("ab,abms->msa", own, variance),
        )

    def scores(self, fit: MixedFit, models: Array) -> tuple[Array, Array]:
        """The information is X'V^-1 X = X'WX - X'WZ S Z'WX.

        Here beta is not orthogonal to the other parameters. So the score is the one that, with
        this information, gives beta's part of a Newton step in them all.
        """
        totals, weight = self.laplace.z.totals, self.row_weights[models].T
        xx, zx = self._shared_products if len(self.x) == 1 else self._products(self.x[models])
        zwx = totals(weight, zx).reshape(len(self.effects), self.p, len(models), -1)
        information = product(transpose(zwx), product(-self.variance[:, :, models], zwx))
        for j, k, sums in zip(*np.triu_indices(self.p), totals(weight, xx), strict=True):
            information[j, k] += sums
            information[k, j] = information[j, k]
        step = -self._inverse_hessian(models)[:, : self.p] @ self.gradients[models]
        return information, (axes_last(information.sum(axis=-1)) @ step).swapaxes(0, 1)

    def _products(self, x: Array) -> tuple[Array, Array]:
        """Each row's products x_j x_k for j <= k, and z_a x_k: both are (model or 1, row, pair)."""
        j, k = np.triu_indices(self.p)
        zx = self.structure.z[..., None] * x[:, :, None]
        return np.ascontiguousarray(x[..., j] * x[..., k]), zx.reshape(*x.shape[:2], -1)

    @cached_property
    def _shared_products(self) -> tuple[Array, Array]:
        return self._products(self.x)

    def _in_blocks(self, models: Array) -> list[Array]:
        return [models[block] for block in blocks(len(models), self.size_of_one) if models.size]

    def _solve_in_turn(self, models: Array) -> None:
        """Neighbours in a batch are alike, so each block borrows from the latest solutions.

        It takes their Hessian, and how far they moved from their starts. A long batch begins with
        a single model. Whatever fails from a borrowed start is tried again from its own.
        """
        parts = self._in_blocks(models)
        for some in parts if len(parts) <= 1 else [parts[0][:1], parts[0][1:], *parts[1:]]:
            if some.size and self.converged.any():
                latest = np.flatnonzero(self.converged)[-len(some) :]
                shift = np.median(self.parameters[latest] - self.start[latest], axis=0)
                hessian = np.tile(self.hessian[latest].mean(axis=0), (len(some), 1, 1))
                start = self._nudged(self.start[some] + shift)
                rough, self.effects[:, some] = self._minimise(some, start, 3e-2, hessian)
                self._solve(some, rough.refined, 5e-3)
            if (rest := some[~self.converged[some]]).size:
                self.effects[:, rest] = 0.0
                self._solve(rest, self.start[rest], 1e-4)

    def _try_other_starts(self, models: Array) -> None:
        """Keep the lowest of several minima, for negative binomial counts that are mostly zero.

        A small shape explains many zeros, and so do subjects who differ hugely about a low level.
        The deviance can have a minimum for each account, and others between them.
        """
        zeros = (self.seen & (self.data.y.T == 0)).sum(axis=1) > self.seen.sum(axis=1) / 2
        models = models[(zeros & (self.parameters[:, self.p] < np.log(0.3)))[models]]
        for some in self._in_blocks(models):
            level = self.data.select(some).project(self.seen[some].T / self.seen.shape[1])
            for spread in (1.0, 5.0, 10.0):  # of the first random effect
                start = self.start[some]
                start[:, : self.p] -= spread * level
                start[:, self.thetas.start] = spread
                other = self._minimise(some, start, 1e-3)[0]
                known = np.where(self.converged[some], self.deviance[some], np.inf)
                better = other.converged & (other.value + self.constant[some] < known - 0.005)
                if better.any():
                    self._solve(some[better], other.refined[better], 1e-4)

    @np.errstate(all="ignore")
    def _solve(self, models: Array, start: Array, tolerance: float) -> None:
        """Find the minimum by Newton's method, and keep what the results need."""
        best, effects = self._minimise(models, start, tolerance)
        at = self.laplace(self.data.select(models), best.refined, effects, 1e-6)
        self.parameters[models], self.hessian[models] = best.refined, np.nan_to_num(best.hessian)
        self.deviance[models] = at.deviance.sum(axis=1) + self.constant[models]
        self.converged[models] = best.converged & np.isfinite(self.deviance[models])
        self.effects[:, models], self.variance[:, :, models] = at.effects, at.variance
        residual, weight = at.slopes[:2]
        self.row_weights[models] = weight.T
        # The random effects use up degrees of freedom: the sum of the rows' leverages, w v.
        df = self.seen[models].sum(axis=1) - self.rank[models]
        df = np.maximum(df - np.einsum("rm,rm->m", weight, at.eta_variance), 1.0)
        self.pearson[models] = (residual**2 / np.maximum(weight, 1e-300)).sum(axis=0) / df
        self.gradients[models] = Derivatives(self.laplace, at).by_subject()
        # A long step that promises little shows a flat direction, where Newton's method is slow.
        self.flat[models] = np.abs(best.last_step[:, self.thetas]).max(axis=1) > 0.01

    def _refit(self, fit: MixedFit, models: Array, weights: Array) -> Array:
        start = self._nudged(self.parameters[models])
        best = self._minimise(models, start, 1e-3, self.hessian[models], weights)[0]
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
        self,
        models: Array,
        start: Array,
        tolerance: float,
        hessian: Array | None = None,
        weights: Array | None = None,
    ) -> tuple[Minimum, Array]:
        """The solutions, and their modes. ``weights`` (model, subject) make them resamples.

        Each step computes the Hessian, which costs about three gradients. Given a ``hessian`` from
        nearby, the steps update that by BFGS instead.
        """
        everything, effects = self.data.select(models), self.effects[:, models]

        def evaluate(parameters: Array, which: Array) -> tuple[Array, Derivatives]:
            data = everything if len(which) == len(models) else everything.select(which)
            at = self.laplace(data, parameters, effects[:, which], tolerance / 5)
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

        def renew(parameters: Array, which: Array) -> Array:
            return exact(evaluate(parameters, which)[1], which)

        best = minimise(
            objective, start, hessian=hessian, renew=renew, confirm=False, tolerance=tolerance
        )
        return best, effects

    def _inverse_hessian(self, models: Array) -> Array:
        """On the boundary some directions of theta are flat. They do not move beta."""
        values, vectors = np.linalg.eigh(self.hessian[models])
        return (vectors / np.maximum(np.abs(values), 1e-4)[:, None]) @ vectors.mT


def working_size(structure: Structure, p: int) -> int:
    """About how many numbers the working arrays of one generalised model hold."""
    return 2 * len(structure.subject) + structure.subjects * (structure.z.shape[2] ** 2 + p)
