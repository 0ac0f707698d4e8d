"""Many linear mixed models at once, by REML or maximum likelihood.

Subject i has y_i = X_i beta + Z_i u_i + e_i, with Var(y_i) = sigma^2 V_i, where

    V_i = I + Z_i Psi Z_i'   and   Psi = factor factor'.

Given Psi, the best beta is generalised least squares, and the best sigma^2 is r'V^-1 r / df for
its residuals r. Putting both into -2 log-likelihood leaves a criterion of Psi alone, as in lme4:

    REML:  sum_i log|V_i| + log|X'V^-1 X| + df (1 + log(2 pi r'V^-1 r / df)),  df = rows - p
    ML:    sum_i log|V_i|                 + df (1 + log(2 pi r'V^-1 r / df)),  df = rows

``criterion`` computes it, ``linear_derivatives`` has its gradient and Hessian, and
``LinearModels`` minimises it. The data enter only through each subject's cross-products of Z and
D = [X y], so a step costs the same whatever the number of visits. Arrays are (matrix axes, model,
subject), for p fixed and q random columns.
"""

from functools import partial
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
from fdalab.core.mixed.linear_derivatives import derivatives
from fdalab.core.mixed.models import CONSTANT, OK, TOO_FEW, MixedFit, Models
from fdalab.core.mixed.structure import Structure, subject_products
from fdalab.core.optimise import Minimum, minimise


class Products(NamedTuple):
    """All that the criterion knows of the data."""

    zz: Array  # (q, q, model, subject) Z_i'Z_i
    zd: Array  # (q, p + 1, model, subject) Z_i'D_i
    dd: Array  # (p + 1, p + 1, model) D'D, over all subjects
    df: Array  # (model,)
    weights: Array | None  # (model, subject) how often each subject counts, if not once

    def select(self, which: Array) -> "Products":
        zz, zd, dd = (a.take(which, axis=2) for a in self[:3])
        weights = None if self.weights is None else self.weights[which]
        return Products(zz, zd, dd, self.df[which], weights)

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights


def woodbury(factor: Array, zz: Array) -> tuple[Array, Array]:
    """Each subject's H (q, q, ...) and log|V|, where V^-1 = I - Z H'H Z'.

    With L L' = I + factor' Z'Z factor, which is only q x q, H = L^-1 factor' and |V| = |L|^2.
    """
    inner = product(transpose(factor), transpose(product(transpose(factor), zz)))
    diagonal(inner)[...] += 1.0
    root = cholesky(inner)
    return solve_lower(root, transpose(factor)), 2 * np.log(diagonal(root).prod(axis=0))


@np.errstate(all="ignore")
def criterion(factor: Array, data: Products, reml: bool) -> "Solved":
    """The criterion above, at ``factor`` (q, q, model)."""
    # 1. Each subject's V^-1 and log|V|.
    half, log_det_v = woodbury(factor[..., None], data.zz)

    # 2. D'V^-1 D = D'D - sum_i (H_i Z_i'D_i)' (H_i Z_i'D_i).
    half_d = product(half, data.zd)
    explained = half_d.transpose(0, 2, 1, 3) @ data.weigh(half_d).transpose(0, 2, 3, 1)
    dvd = data.dd - axes_first(explained.sum(axis=0))

    # 3. Its Cholesky factor holds the rest: the squares of the first p pivots multiply to
    # |X'V^-1 X|, and the square of the last is r'V^-1 r.
    root = cholesky(dvd)
    log_det_x, squares = 2 * np.log(diagonal(root)[:-1]).sum(axis=0), root[-1, -1] ** 2
    deviance = data.weigh(log_det_v).sum(axis=-1) + reml * log_det_x
    deviance += data.df * (1 + np.log(2 * np.pi * squares / data.df))
    whitener = axes_last(solve_lower(root, np.eye(len(root))[:, :, None]))
    return Solved(deviance, data, half, half_d, np.ascontiguousarray(whitener))


class Solved(NamedTuple):
    """The criterion at one Psi, and the estimates that follow from its by-products."""

    deviance: Array  # (model,)
    data: Products
    half: Array  # H (q, q, model, subject)
    half_d: Array  # H Z'D (q, p + 1, model, subject)
    whitener: Array  # (model, p + 1, p + 1) inverse Cholesky factor of D'V^-1 D

    @property
    def residual(self) -> Array:
        """(-beta, 1), which turns the columns of D into the residual: (model, p + 1)."""
        return self.whitener[:, -1] / self.whitener[:, -1, -1:]

    @property
    def unscaled_covariance(self) -> Array:
        """(X'V^-1 X)^-1."""
        return self.whitener[:, :-1, :-1].mT @ self.whitener[:, :-1, :-1]

    def against_z(self) -> tuple[Array, Array]:
        """Each subject's Z'V^-1 Z and Z'V^-1 D."""
        zz, zd = self.data.zz, self.data.zd
        half_z = product(self.half, zz)
        return zz - product(transpose(half_z), half_z), zd - product(transpose(half_z), self.half_d)


class LinearModels(Models):
    """``counts`` is each subject's number of observations, if rows of zeros were left out."""

    def __init__(
        self, x: Array, y: Array, structure: Structure, *, reml: bool = True, counts: int = 0
    ) -> None:
        super().__init__(x, y, structure)
        self.reml, self.size_of_one = reml, working_size(structure, x.shape[2])
        # Work with standardised least-squares residuals: the cross-products then lose no digits.
        y = np.where(self.seen, y, 0.0)
        self.origin = np.linalg.solve(self.gram, self.x.mT @ y[:, :, None])[:, :, 0]
        residual = self.seen * (y - (self.x @ self.origin[:, :, None])[:, :, 0])
        spread = np.sqrt(np.mean(residual**2, axis=1))
        self._flag(spread <= 1e-12 * np.abs(y).max(axis=1), CONSTANT)
        self.spread = np.where(spread > 0, spread, 1.0)

        seen = 1.0 if self.seen.all() else self.seen.T
        z, d = seen * structure.z.T, [*(seen * self.x.T), (residual / self.spread[:, None]).T]
        cross = partial(subject_products, structure.sums, models=len(y))
        self.zz, self.zd, self.dd = cross(z, z), cross(z, d), cross(d, d)
        self.counts = (structure.sums @ self.seen.T.astype(float)).T
        self.counts[:] = counts or self.counts

    def fit(self) -> MixedFit:
        models = np.flatnonzero(self.status == OK)
        data = self._products(models)
        best = self._minimise(data, self._start()[models])
        solved = self._solve(best.parameters, data)

        units, spread = self._kept_units(models), self.spread[models]
        variance = (spread / solved.whitener[:, -1, -1]) ** 2 / data.df
        deviance = best.value + 2 * data.df * np.log(spread)
        if self.reml:
            deviance -= 2 * np.linalg.slogdet(self.units[models])[1]
        # The conditional mean of u is H'H Z'r, and its conditional variance sigma^2 H'H.
        half = np.einsum("abms,cb->acms", solved.half, self.structure.units)
        effects = apply(transpose(half), apply(solved.half_d, solved.residual.T[:, :, None]))
        return self._report(
            models,
            best.converged,
            best.parameters,
            deviance=deviance,
            coef=self._coef(solved, models),
            covariance=variance[:, None, None] * (units @ solved.unscaled_covariance @ units.mT),
            residual_variance=variance,
            random_covariance=variance[:, None, None] * self.structure.covariance(best.parameters),
            effects=(effects * spread[:, None]).transpose(1, 2, 0),
            effects_variance=((half**2).sum(axis=0) * variance[:, None]).transpose(1, 2, 0),
        )

    def scores(self, fit: MixedFit, models: Array) -> tuple[Array, Array]:
        """X_i'V_i^-1 X_i and X_i'V_i^-1 r_i."""
        solved = self._solve(fit.theta[models], self._products(models))
        xvd = self.dd[:-1, :, models] - product(transpose(solved.half_d)[:-1], solved.half_d)
        score = apply(xvd, (solved.residual * self.spread[models, None]).T[:, :, None])
        return xvd[:, :-1], score

    def loadings(self, fit: MixedFit) -> Array:
        """(X'V^-1 X)^-1 X_i'V_i^-1 Z_i: how each standardised random effect enters the estimate.

        The axes are (batch, subject, p, q).
        """
        models = np.flatnonzero(fit.usable)
        solved = self._solve(fit.theta[models], self._products(models))
        inverse = self._kept_units(models) @ solved.unscaled_covariance
        return self._place(models, inverse[:, None] @ axes_last(solved.against_z()[1][:, :-1]).mT)

    def _refit(self, fit: MixedFit, models: Array, weights: Array) -> Array:
        data = self._products(models, weights)
        best = self._minimise(data, self.structure.off_boundary(fit.theta[models]), 1e-5)
        solved = self._solve(best.parameters, data)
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

    def _products(self, models: Array, weights: Array | None = None) -> Products:
        zz, zd, dd = (a.take(models, axis=2) for a in (self.zz, self.zd, self.dd))
        counts = self.counts[models]
        if weights is not None:
            dd, counts = dd * weights, counts * weights
        df = counts.sum(axis=1) - self.reml * self.rank[models]
        dd = dd.sum(axis=-1)
        dd[:-1, :-1] += axes_first(self.pinned[models])
        return Products(zz, zd, dd, df, weights)

    def _solve(self, theta: Array, data: Products) -> Solved:
        return criterion(self.structure.factor(theta), data, self.reml)

    def _coef(self, solved: Solved, models: Array) -> Array:
        standard = self.origin[models] - self.spread[models, None] * solved.residual[:, :-1]
        return np.einsum("mjk,mk->mj", self._kept_units(models), standard)

    @np.errstate(all="ignore")
    def _minimise(self, data: Products, start: Array, tolerance: float = 1e-8) -> Minimum:
        def objective(theta: Array, which: Array) -> tuple[Array, Array, Array]:
            factor = self.structure.factor(theta)
            some = data if len(which) == len(start) else data.select(which)
            at = criterion(factor, some, self.reml)
            return at.deviance, *derivatives(at, factor, self.structure.pattern, self.reml)

        return minimise(objective, start, tolerance=tolerance)


def working_size(structure: Structure, p: int) -> int:
    """About how many numbers the working arrays of one linear model hold."""
    k, q, _ = structure.pattern.shape
    each = q * (q + p + 1) + (p + 1) ** 2 // 4 + (k * q * q if q > 12 else 0)
    return structure.subjects * each + len(structure.subject) + min(q, 12) ** 4


def fit_lmm(x: Array, y: Array, structure: Structure, *, reml: bool = True) -> MixedFit:
    """Fit ``y`` (batch, row) on ``x`` (row, p) or (batch, row, p), a block at a time.

    A model that cannot determine all its coefficients is given up.
    """

    def fit(block: slice) -> MixedFit:
        columns = x[block] if x.ndim == 3 else x[None]
        models = LinearModels(columns, y[block], structure.select(block), reml=reml)
        models.status[models.dropped.any(axis=1)] = TOO_FEW
        return models.fit()

    return MixedFit.join([fit(b) for b in blocks(len(y), working_size(structure, x.shape[-1]))])
