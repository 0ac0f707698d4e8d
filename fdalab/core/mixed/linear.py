"""Many linear mixed models at once, by REML or maximum likelihood.

Subject i has y_i = X_i beta + Z_i u_i + e_i, with Var(y_i) = sigma^2 V_i and
V_i = I + Z_i Psi Z_i'. Here Psi = factor @ factor.T, and beta and sigma are profiled out as in
lme4. The data enter only through each subject's cross-products of Z and D = [X y], so a step
costs the same whatever the number of visits. Arrays are (matrix axes, model, subject).
"""

from typing import NamedTuple

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import (
    apply,
    axes_first,
    axes_last,
    blocks,
    cholesky,
    diagonal,
    product,
    solve_lower,
    transpose,
)
from fdalab.core.mixed.models import CONSTANT, OK, Influence, MixedFit, Models
from fdalab.core.mixed.structure import Structure
from fdalab.core.optimise import Minimum, minimise


class _Solved(NamedTuple):
    """The model at one theta."""

    deviance: Array  # (model,)
    half: Array  # H (q, q, model, subject), where V^-1 = I - Z H'H Z'
    half_d: Array  # H Z'D
    zvz: Array  # Z'V^-1 Z
    zvd: Array  # Z'V^-1 D
    whitener: Array  # (model, p + 1, p + 1) inverse Cholesky factor of D'V^-1 D

    @property
    def residual(self) -> Array:
        """(-beta, 1), which turns the columns of D into the residual: (model, p + 1)."""
        return self.whitener[:, -1] / self.whitener[:, -1, -1:]

    @property
    def unscaled_covariance(self) -> Array:
        """(X'V^-1 X)^-1."""
        return self.whitener[:, :-1, :-1].mT @ self.whitener[:, :-1, :-1]


class _Problems(NamedTuple):
    """Models with subject weights: what the optimiser sees."""

    models: Array  # (problem,) positions in the batch
    weights: Array | None  # (problem, subject)
    dd: Array  # (p + 1, p + 1, problem) weighted sum of D'D
    df: Array  # (problem,)

    def select(self, which: Array) -> "_Problems":
        weights = None if self.weights is None else self.weights[which]
        return _Problems(self.models[which], weights, self.dd[:, :, which], self.df[which])

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights


class LinearModels(Models):
    def __init__(self, x: Array, y: Array, structure: Structure, *, reml: bool = True) -> None:
        super().__init__(x, y, structure)
        self.reml = reml
        # Work with standardised least-squares residuals: the cross-products then lose no digits.
        y = np.where(self.seen, y, 0.0)
        gram = np.where((self.status == OK)[:, None, None], self.gram, np.eye(x.shape[2]))
        self.origin = np.linalg.solve(gram, self.x.mT @ y[:, :, None])[:, :, 0]
        residual = self.seen * (y - (self.x @ self.origin[:, :, None])[:, :, 0])
        spread = np.sqrt(np.mean(residual**2, axis=1))
        self._flag(spread <= 1e-12 * np.abs(y).max(axis=1), CONSTANT)
        self.spread = np.where(spread > 0, spread, 1.0)

        seen = np.ones((y.shape[1], 1)) if self.seen.all() else self.seen.T
        z, d = list(structure.z.T), [*self.x.T, (residual / self.spread[:, None]).T]

        def cross(left: list[Array], right: list[Array]) -> Array:
            sums = np.empty((len(left), len(right), len(y), structure.subjects))
            for i, j in np.ndindex(sums.shape[:2]):
                mirrored = left is right and j < i
                sums[i, j] = (
                    sums[j, i] if mirrored else (structure.sums @ (seen * left[i] * right[j])).T
                )
            return sums

        self.zz, self.zd, self.dd = cross(z, z), cross(z, d), cross(d, d)
        self.counts = (structure.sums @ self.seen.T.astype(float)).T

    @property
    def size_of_one(self) -> int:
        return working_size(self.structure, self.x.shape[2])

    def fit(self, weights: Array | None = None) -> MixedFit:
        models = np.flatnonzero(self.status == OK)
        problems = self._problems(
            models, None if weights is None else np.tile(weights, (len(models), 1))
        )
        best = self._minimise(problems, self._start()[models])
        solved = self._solve(best.parameters, problems)

        units, spread = self.units[models], self.spread[models]
        variance = (spread / solved.whitener[:, -1, -1]) ** 2 / problems.df
        deviance = best.value + 2 * problems.df * np.log(spread)
        if self.reml:
            deviance -= 2 * np.linalg.slogdet(units)[1]
        # The conditional mean of u is H'H Z'r, and its conditional variance sigma^2 H'H.
        half = np.einsum("abms,cb->acms", solved.half, self.structure.units)
        effects = apply(transpose(half), apply(solved.half_d, solved.residual.T[:, :, None]))
        return self._report(
            models,
            best,
            best.parameters,
            deviance=deviance,
            coef=self._coef(solved, models),
            covariance=variance[:, None, None] * (units @ solved.unscaled_covariance @ units.mT),
            residual_variance=variance,
            random_covariance=variance[:, None, None] * self.structure.covariance(best.parameters),
            effects=(effects * spread[:, None]).transpose(1, 2, 0),
            effects_variance=((half**2).sum(axis=0) * variance[:, None]).transpose(1, 2, 0),
        )

    def influence(self, fit: MixedFit) -> Influence:
        models, solved = self._at(fit)
        xvd = self.dd[:-1, :, models] - product(transpose(solved.half_d)[:-1], solved.half_d)
        score = apply(xvd, (solved.residual * self.spread[models, None]).T[:, :, None])
        return self._leave_one_out(models, xvd[:, :-1], score)

    def loadings(self, fit: MixedFit) -> Array:
        """(X'V^-1 X)^-1 X_i'V_i^-1 Z_i: how each standardised random effect enters the estimate.

        The axes are (batch, subject, p, q).
        """
        models, solved = self._at(fit)
        inverse = self.units[models] @ solved.unscaled_covariance
        return self._place(models, inverse[:, None] @ axes_last(solved.zvd[:, :-1]).mT)

    def _refit(self, fit: MixedFit, models: Array, weights: Array) -> Array:
        problems = self._problems(models, weights)
        best = self._minimise(problems, self.structure.off_boundary(fit.theta[models]), 1e-5)
        solved = self._solve(best.parameters, problems)
        # A resample can lose every subject that informs some coefficient.
        identified = diagonal(axes_first(solved.whitener)).max(axis=0) < 1e4
        return np.where((best.converged & identified)[:, None], self._coef(solved, models), np.nan)

    @np.errstate(all="ignore")
    def _start(self) -> Array:
        """An analysis of variance for the first random column, and a modest size for the rest."""
        zz, zy, rows = self.zz[0, 0], self.zd[0, -1], self.counts.sum(axis=1)
        between, groups = np.nansum(zy**2 / zz, axis=1), (zz > 0).sum(axis=1)
        within = (self.dd[-1, -1].sum(axis=1) - between) / (rows - groups)
        size = np.nan_to_num(np.sqrt((between / within - groups) / zz.sum(axis=1)))
        start = np.tile(0.5 * self.structure.start, (len(rows), 1))
        start[:, 0] = np.clip(size, 0.3, 1e4)
        return start

    def _problems(self, models: Array, weights: Array | None = None) -> _Problems:
        dd, counts = self.dd[:, :, models], self.counts[models]
        if weights is not None:
            dd, counts = dd * weights, counts * weights
        df = counts.sum(axis=1) - self.reml * self.x.shape[2]
        return _Problems(models, weights, dd.sum(axis=-1), df)

    def _at(self, fit: MixedFit) -> tuple[Array, _Solved]:
        models = np.flatnonzero(fit.usable)
        return models, self._solve(fit.theta[models], self._problems(models))

    def _coef(self, solved: _Solved, models: Array) -> Array:
        standard = self.origin[models] - self.spread[models, None] * solved.residual[:, :-1]
        return np.einsum("mjk,mk->mj", self.units[models], standard)

    def _minimise(self, problems: _Problems, start: Array, tolerance: float = 1e-8) -> Minimum:
        def objective(theta: Array, which: Array) -> tuple[Array, Array, Array]:
            some = problems.select(which)
            solved = self._solve(theta, some)
            return solved.deviance, *self._derivatives(theta, some, solved)

        with np.errstate(all="ignore"):
            return minimise(objective, start, tolerance=tolerance)

    @np.errstate(all="ignore")
    def _solve(self, theta: Array, problems: _Problems) -> _Solved:
        zz, zd = self.zz.take(problems.models, axis=2), self.zd.take(problems.models, axis=2)
        factor = self.structure.factor(theta)[..., None]
        # Woodbury: V^-1 and |V| come from the q x q matrix I + factor' Z'Z factor.
        inner = product(product(transpose(factor), zz), factor)
        diagonal(inner)[...] += 1.0
        root = cholesky(inner)
        half = solve_lower(root, transpose(factor))
        half_z, half_d = product(half, zz), product(half, zd)
        # The Cholesky factor of D'V^-1 D ends in the root of the residual sum of squares.
        explained = half_d.transpose(0, 2, 1, 3) @ problems.weigh(half_d).transpose(0, 2, 3, 1)
        outer = cholesky(problems.dd - axes_first(explained.sum(axis=0)))
        pivots, df = diagonal(outer), problems.df
        deviance = (
            2 * problems.weigh(np.log(diagonal(root).prod(axis=0))).sum(axis=-1)
            + 2 * self.reml * np.log(pivots[:-1]).sum(axis=0)
            + df * (1 + np.log(2 * np.pi * pivots[-1] ** 2 / df))
        )
        whitener = axes_last(solve_lower(outer, np.eye(len(outer))[:, :, None]))
        zz -= product(transpose(half_z), half_z)
        zd -= product(transpose(half_z), half_d)
        return _Solved(deviance, half, half_d, zz, zd, np.ascontiguousarray(whitener))

    def _derivatives(
        self, theta: Array, problems: _Problems, solved: _Solved
    ) -> tuple[Array, Array]:
        """The exact gradient and Hessian of the profiled deviance.

        Write G = Z'V^-1 Z, R = Z'V^-1 D whitener', and U = R diag(c) R', where c is df for y,
        and for X is one under REML and zero under ML. Along directions E and F of Psi, the slope
        is sum tr((G - U) E), and the curvature is sum tr(G E (2U - G) F) less a term in
        sum R'ER, which accounts for profiling.
        """
        pattern, count, (q, m) = self.structure.pattern, len(theta), solved.zvd.shape[:2]
        c = np.ones((count, m))
        c[:, -1] = problems.df
        scaled = (np.sqrt(c)[:, :, None] * solved.whitener)[:, None]
        r = scaled @ solved.zvd.transpose(2, 0, 1, 3)  # R sqrt(c): (model, q, m, subject)
        counted = r if self.reml else r[:, :, -1:]
        weighted = r if problems.weights is None else r * problems.weights[:, None, None]
        u = np.einsum("naks,nbks->abns", counted, counted)
        slope = axes_last(problems.weigh(solved.zvz - u).sum(axis=-1))

        moved = pattern @ axes_last(self.structure.factor(theta)).mT[:, None]
        directions = moved + moved.mT  # d Psi / d theta: (model, theta, q, q)
        gradient = np.einsum("nab,nkab->nk", slope, directions)

        hessian = _traces(problems.weigh(solved.zvz), 2 * u - solved.zvz, directions)
        shape = count, q * m, r.shape[-1]
        moments = (weighted.reshape(shape) @ r.reshape(shape).mT).reshape(count, q, m, q, m)
        rer = directions.reshape(count, len(pattern), q * q) @ (
            moments.swapaxes(2, 3).reshape(count, q * q, m * m)
        )
        share = np.ones((count, m, m))
        share[:, :-1, :-1], share[:, -1, -1] = self.reml, 1 / problems.df
        hessian -= (rer * share.reshape(count, 1, m * m)) @ rer.mT
        # Psi is quadratic in theta, so its slope adds to the curvature.
        hessian += 2 * np.tensordot(slope[:, None] @ pattern, pattern, axes=([2, 3], [1, 2]))
        return gradient, (hessian + hessian.mT) / 2


def _traces(g: Array, m: Array, directions: Array) -> Array:
    """Sum over subjects of tr(G E M F) for each pair of directions, as (model, theta, theta)."""
    count, k, q, _ = directions.shape
    n = g.shape[-1]
    g, m = g.transpose(2, 0, 1, 3), m.transpose(2, 0, 1, 3)
    if q <= 12:  # q^4 sums, but in a single pass over the subjects
        pairs = g.reshape(count, q * q, n) @ m.reshape(count, q * q, n).mT
        pairs = pairs.reshape(count, q, q, q, q).swapaxes(2, 3).reshape(count, q * q, q * q)
        flat = directions.reshape(count, k, q * q)
        return flat @ pairs @ flat.mT
    eg, fm = ((directions @ a.reshape(count, 1, q, q * n)).reshape(-1, k, q, q, n) for a in (g, m))
    return eg.reshape(count, k, q * q * n) @ fm.swapaxes(2, 3).reshape(count, k, q * q * n).mT


def working_size(structure: Structure, p: int) -> int:
    """About how many numbers the working arrays of one linear model hold."""
    k, q, _ = structure.pattern.shape
    each = q * (q + p + 1) + (p + 1) ** 2 // 4 + (k * q * q if q > 12 else 0)
    return structure.subjects * each + len(structure.subject) + min(q, 12) ** 4


def fit_lmm(
    x: Array, y: Array, structure: Structure, *, reml: bool = True, weights: Array | None = None
) -> MixedFit:
    """Fit ``y`` (batch, row) on ``x`` (row, p) or (batch, row, p), a block at a time."""

    def fit(block: slice) -> MixedFit:
        columns = x[block] if x.ndim == 3 else x[None]
        return LinearModels(columns, y[block], structure.select(block), reml=reml).fit(weights)

    return MixedFit.join([fit(b) for b in blocks(len(y), working_size(structure, x.shape[-1]))])
