"""Many binomial or Poisson mixed models at once, by the Laplace approximation.

The parameters are beta and theta together, as in glmmTMB and lme4's default.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import apply, axes_last, product, transpose
from fdalab.core.mixed.families import Family
from fdalab.core.mixed.laplace import Evaluation, Laplace, Responses
from fdalab.core.mixed.models import CONSTANT, OK, SEPARATED, Influence, MixedFit, Models
from fdalab.core.mixed.structure import Structure
from fdalab.core.optimise import Minimum, difference_hessian, minimise


class GeneralisedModels(Models):
    """``size`` (the trials) and ``offset`` are (batch or 1, row). The batch shares one Z."""

    def __init__(
        self, x: Array, y: Array, structure: Structure, family: Family, size: Array, offset: Array
    ) -> None:
        super().__init__(x, np.where(size > 0, y, np.nan), structure)
        if len(structure.z) > 1:
            raise ValueError("Random columns that vary along the batch need one model a batch.")
        self.p, self.laplace = x.shape[2], Laplace(family, structure)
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
        self.constant = -2 * family.constant(self.data.y, self.data.size).sum(axis=0)
        self._flag(self.data.y.sum(axis=0) == 0, CONSTANT)
        self.start, finite = self._regression()
        self._flag(~finite & (self.data.y == self.data.size).all(axis=0), CONSTANT)
        self._flag(~finite, SEPARATED)
        # The latest modes and Hessians: warm starts, and the bread of the sandwich.
        self.modes = np.zeros((structure.z.shape[2], structure.subjects, len(y)))
        self.hessian = np.zeros((len(y), *[self.p + len(structure.pattern)] * 2))

    def fit(self) -> MixedFit:
        models, structure, p = np.flatnonzero(self.status == OK), self.structure, self.p
        start = np.hstack([self.start[models], np.tile(0.7 * structure.start, (len(models), 1))])
        modes = self.modes[:, :, models]
        best = self._minimise(models, None, start, modes)
        self.modes[:, :, models], self.hessian[models] = modes, np.nan_to_num(best.hessian)

        beta, theta = best.parameters[:, :p], best.parameters[:, p:]
        state, units = self._evaluate(models, beta, theta), self._kept_units(models)
        effects = apply(structure.factor(theta)[:, :, None], state.modes)
        half = np.einsum("absm,cb->acsm", state.half, structure.units)
        return self._report(
            models,
            best,
            theta,
            deviance=best.value + self.constant[models],
            coef=np.einsum("mjk,mk->mj", units, beta),
            covariance=2 * units @ self._inverse_hessian(models)[:, :p, :p] @ units.mT,
            residual_variance=np.ones(len(models)),
            random_covariance=structure.covariance(theta),
            effects=effects.T @ structure.units.T,
            effects_variance=(half**2).sum(axis=0).T,
        )

    def influence(self, fit: MixedFit) -> Influence:
        """Here beta and theta are not orthogonal, so the step moves both."""
        models, p, sums = np.flatnonzero(fit.usable), self.p, self.structure.sums
        state = self._evaluate(models, self._beta(fit, models), fit.theta[models])
        x = self.data.select(models).x.T  # (p, row, model or 1)
        beta_score = np.stack([sums @ (column * state.row_slope) for column in x])
        theta_score = np.tensordot(self.structure.pattern, state.factor_slope, axes=2)
        scores = np.concatenate([beta_score, theta_score]).transpose(2, 0, 1)
        step = -self._inverse_hessian(models)[:, :p] @ scores  # (model, p, subject)

        # Without the subject there is also less information, by its X'V^-1 X.
        weighted = x * state.weight
        zwx = np.stack([self.laplace.z.vector(column) for column in weighted], axis=1)
        half_x = product(state.half, zwx)
        information = -product(transpose(half_x), half_x)
        for j, k in zip(*np.triu_indices(p), strict=True):
            information[j, k] += sums @ (weighted[j] * x[k])
            information[k, j] = information[j, k]
        information = np.ascontiguousarray(information.swapaxes(2, 3))
        score = (axes_last(information.sum(axis=-1)) @ step).swapaxes(0, 1)
        return self._leave_one_out(models, information, score)

    def _refit(self, fit: MixedFit, models: Array, weights: Array) -> Array:
        theta = self.structure.off_boundary(fit.theta[models])
        start = np.hstack([self._beta(fit, models), theta])
        best = self._minimise(
            models, weights.T, start, self.modes[:, :, models], self.hessian[models]
        )
        # A resample can be separated, or lose every subject that informs some coefficient.
        beta, columns = best.parameters[:, : self.p], self.data.select(models)
        counted = weights.T[self.structure.subject] * self.seen[models].T
        gram = (columns.x.mT * counted.T[:, None]) @ columns.x + self.pinned[models]
        identified = np.linalg.eigvalsh(gram)[:, 0] > min(1e-9 * len(counted), 0.1)
        curvature = np.linalg.eigvalsh(np.nan_to_num(best.hessian[:, : self.p, : self.p]))[:, 0]
        good = best.converged & identified & (curvature > 1e-2)
        coef = np.einsum("mjk,mk->mj", self._kept_units(models), beta)
        return np.where(good[:, None], coef, np.nan)

    @np.errstate(all="ignore")
    def _minimise(
        self,
        models: Array,
        weights: Array | None,
        start: Array,
        modes: Array,
        warm: Array | None = None,
    ) -> Minimum:
        """``weights`` is (subject, problem), ``warm`` a nearby Hessian. Updates ``modes``."""
        p, structure, everything = self.p, self.structure, self.data.select(models)
        ones = np.ones(structure.subjects)

        def objective(parameters: Array, which: Array) -> tuple[Array, Array, None]:
            data = everything if len(which) == len(models) else everything.select(which)
            state = self.laplace(data, parameters[:, :p], parameters[:, p:], modes.take(which, 2))
            deviance, row_slope, factor_slope = state[:3]
            if weights is not None:
                w = weights.take(which, axis=1)
                deviance, factor_slope = w * deviance, w * factor_slope
                row_slope = w[structure.subject] * row_slope
            value = ones @ deviance
            good = np.isfinite(value)
            modes[:, :, which[good]] = state.modes if good.all() else state.modes[:, :, good]
            theta_slope = np.tensordot(ones @ factor_slope, structure.pattern, ([0, 1], [1, 2]))
            pinned = self.dropped[models[which]] * parameters[:, :p]
            beta_slope = data.project(row_slope) + 2 * pinned
            return value + (pinned**2).sum(axis=1), np.hstack([beta_slope, theta_slope]), None

        if warm is not None:
            return minimise(objective, start, hessian=warm, confirm=False, tolerance=1e-3)
        # Neighbours in a batch are alike, so one model's Hessian is a fair first guess for all.
        middle = np.arange(len(models))[len(models) // 2 :][:1]
        slope = objective(start[middle], middle)[1]
        guess = np.nan_to_num(difference_hessian(objective, start[middle], middle, slope))
        return minimise(objective, start, hessian=guess.repeat(len(models), 0), tolerance=1e-5)

    def _regression(self) -> tuple[Array, Array]:
        """Fit without random effects. Separated data show as steps that never shrink."""
        family, data = self.laplace.family, self.data
        beta = np.zeros((len(self.status), self.p))
        finite = np.zeros(len(beta), dtype=bool)
        active = np.flatnonzero(self.status == OK)
        eta = family.first_guess(data.y, data.size)[:, active]
        for _ in range(25):
            some = data.select(active)
            rate = family.inverse_link(eta)
            weight = family.weight(rate, some.size * rate)
            xwx = np.stack([some.project(weight * column) for column in some.x.T], axis=1)
            working = weight * (eta - some.offset) + some.y - some.size * rate
            new = (np.linalg.pinv(xwx, hermitian=True) @ some.project(working)[:, :, None])[:, :, 0]
            settled = np.abs(new - beta[active]).max(axis=1) < 1e-4
            beta[active], finite[active] = new, settled
            active, eta = active[~settled], some.predictor(new)[:, ~settled]
            if not active.size:
                break
        return beta, finite

    def _beta(self, fit: MixedFit, models: Array) -> Array:
        return np.linalg.solve(self.units[models], fit.coef[models, :, None])[:, :, 0]

    def _evaluate(self, models: Array, beta: Array, theta: Array) -> Evaluation:
        return self.laplace(self.data.select(models), beta, theta, self.modes[:, :, models])

    def _inverse_hessian(self, models: Array) -> Array:
        """On the boundary some directions of theta are flat. They do not move beta."""
        values, vectors = np.linalg.eigh(self.hessian[models])
        return (vectors / np.maximum(np.abs(values), 1e-4)[:, None]) @ vectors.mT


def working_size(structure: Structure, p: int) -> int:
    """About how many numbers the working arrays of one generalised model hold."""
    return 4 * len(structure.subject) + structure.subjects * (structure.z.shape[2] ** 2 + p)
