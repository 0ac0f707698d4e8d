"""Many linear mixed models with two crossed factors, such as subjects and items.

    y = X beta + Z u + W v + e

Z belongs to the factor with more random effects, the large one, and W to the small one. No group
is independent of the others, so V = I + Z Psi_u Z' + W Psi_v W' has no blocks. But its first two
terms, V_u = I + Z Psi_u Z', have one for each level of the large factor, just as in ``linear``.

So write v = factor b, where b has independent entries of variance sigma^2, and treat b as m more
coefficients with a ridge penalty. With D = [W X y], and T the matrix that puts the factor on
W's columns, Henderson's equations for b and beta are in the dense matrix

    A = T' D'V_u^-1 D T + diag(1 for each of b, 0 for the rest).

In its Cholesky factor, the squares of the first m pivots multiply to |V| / |V_u|, those of the next
p to |X'V^-1 X|, and the square of the last is r'V^-1 r. That is all of ``linear``'s criterion.
A step costs (levels of the large factor) x m^2. Below, k = m + p + 1 is the width of D.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import vstack

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_first, axes_last, cholesky, product, transpose
from fdalab.core.mixed.crossed_cells import Cells, Sums
from fdalab.core.mixed.linear import LinearModels, woodbury
from fdalab.core.mixed.models import BOUNDARY, NOT_CONVERGED, OK, MixedFit
from fdalab.core.mixed.structure import Structure, Term, build_structure
from fdalab.core.optimise import minimise


@dataclass(frozen=True)
class CrossedStructure(Structure):
    """Two structures side by side. Its "subjects" are the small factor's levels, then the large's.

    Columns and parameters are in that order too, so results are read as for nested groups.
    """

    small: Structure
    large: Structure

    def select(self, block: slice) -> "CrossedStructure":
        return replace(self, small=self.small.select(block), large=self.large.select(block))

    def factors(self, theta: Array) -> tuple[Array, Array]:
        """The small and the large factor's covariance factors (q, q, model)."""
        split = self.small.parameters
        return self.small.factor(theta[:, :split]), self.large.factor(theta[:, split:])


def cross_structures(
    terms: Sequence[Term], small: Sequence[int], large: Sequence[int]
) -> CrossedStructure:
    """Lay out ``terms``. Each side lists the positions of a factor and of those nested in it."""
    rows = len(terms[0].codes)
    a, b = (build_structure([terms[k] for k in side], rows) for side in (small, large))
    (width, other), batch = (len(a.units), len(b.units)), max(len(a.z), len(b.z))
    places = [*a.places, *((owner + a.subjects, columns + width) for owner, columns in b.places)]
    patterns = [
        np.pad(a.pattern, [(0, 0), (0, other), (0, other)]),
        np.pad(b.pattern, [(0, 0), (width, 0), (width, 0)]),
    ]
    return CrossedStructure(
        z=np.dstack([np.broadcast_to(side.z, (batch, *side.z.shape[1:])) for side in (a, b)]),
        subject=a.subject,
        sums=vstack([a.sums, b.sums], format="csr"),
        pattern=np.concatenate(patterns),
        units=block_diag(a.units, b.units),
        places=tuple(places[k] for k in np.argsort([*small, *large])),
        small=a,
        large=b,
    )


class Solved(NamedTuple):
    """The criterion at one theta, and its by-products."""

    deviance: Array  # (model,)
    half: Array  # H (q, q, model, level) of the large factor, where V_u^-1 = I - Z H'H Z'
    half_d: Array  # H Z'D (q, k, model, level)
    dvd: Array  # (model, k, k) D'V_u^-1 D
    whitener: Array  # (model, k, k) inverse Cholesky factor of A
    scaled: Array  # (model, k, k) whitener T'


def eliminate(factor: Array, sums: Sums) -> tuple[Array, Array, Array, Array]:
    """Take out the large factor, a level at a time. Returns H, H Z'D, D'V_u^-1 D and log|V_u|."""
    half, log_det = woodbury(factor[..., None], sums.zz)
    half_d = product(half, sums.zd)
    by_model = half_d.transpose(0, 2, 1, 3)
    return half, half_d, sums.dd - (by_model @ by_model.mT).sum(axis=0), log_det.sum(axis=-1)


def dense_cholesky(a: Array) -> Array:
    """Lower factors (..., k, k), with NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:  # LAPACK gives up the whole stack for one failure
        return axes_last(cholesky(axes_first(a)))


class CrossedModels:
    """A batch of models with columns ``x`` (batch or 1, row, p) and responses ``y`` (batch, row).

    A missing response removes its row from that one model.
    """

    def __init__(
        self, x: Array, y: Array, structure: CrossedStructure, *, reml: bool = True
    ) -> None:
        self.structure, self.reml = structure, reml
        self.m = structure.small.subjects * len(structure.small.units)
        # The model without the small factor standardises X and y, and finds the hopeless ones.
        self.base = base = LinearModels(x, y, structure.large, reml=reml)
        residual = np.nan_to_num(y) - (base.x @ base.origin[:, :, None])[:, :, 0]
        self.y = residual / base.spread[:, None]
        self.df = base.seen.sum(axis=1) - reml * base.rank
        self.units = base.units * ~base.dropped[:, :, None]  # to the user's coefficients

    def columns(self, models: Array) -> tuple[Array, Array, Array]:
        """Z, W and [X y] of ``models``, each as (column, row, model), with zeros at the gaps."""
        seen = self.base.seen[models].T
        z, w, x = (
            seen * (a if len(a) == 1 else a[models]).T
            for a in (self.structure.large.z, self.structure.small.z, self.base.x)
        )
        return z, w, np.concatenate([x, (seen * self.y[models].T)[None]])

    def cells(self, z: Array, w: Array, d: Array) -> Cells:
        return Cells.of(z, w, d, self.structure.large.subject, self.structure.small.subject)

    def add_up(self, cells: Cells, models: Array) -> Sums:
        """All the cells' products, and the rows that hold dropped columns' coefficients at 0."""
        sums = cells.add_up()
        sums.dd[:, self.m : -1, self.m : -1] += self.base.pinned[models]
        return sums

    def fit(self) -> MixedFit:
        """Fit every model."""
        models = np.flatnonzero(self.base.status == OK)
        sums, df = self.add_up(self.cells(*self.columns(models)), models), self.df[models]

        def objective(theta: Array, which: Array) -> tuple[Array, Array, Array]:
            some = sums.select(which)
            solved = self._solve(theta, some, df[which])
            return solved.deviance, *self._derivatives(theta, some, df[which], solved)

        with np.errstate(all="ignore"):
            start = np.tile(0.5 * self.structure.start, (len(models), 1))
            best = minimise(objective, start, tolerance=1e-8)
        status, good = self.base.status.copy(), best.converged
        edge = np.where(self.structure.on_boundary(best.parameters), BOUNDARY, OK)
        status[models] = np.where(good, edge, NOT_CONVERGED)
        theta, models = best.parameters[good], models[good]
        solved = self._solve(theta, sums.select(np.flatnonzero(good)), df[good])
        results = self._estimates(models, theta, solved)
        placed = {name: self.place(models, values) for name, values in results.items()}
        rows = self.base.seen.sum(axis=1)
        return MixedFit(status, rows, dropped=self.base.dropped, **placed)

    def place(self, models: Array, values: Array) -> Array:
        """Put the results of ``models`` in their places in the batch, with NaN elsewhere."""
        full = np.full((len(self.y), *values.shape[1:]), np.nan)
        full[models] = values
        return full

    def _solve(self, theta: Array, sums: Sums, df: Array) -> Solved:
        small, large = self.structure.factors(theta)
        half, half_d, dvd, log_det_u = eliminate(large, sums)
        m, k = self.m, dvd.shape[-1]
        t = np.tile(np.eye(k), (len(theta), 1, 1))
        t[:, :m, :m] = np.kron(np.eye(self.structure.small.subjects), axes_last(small))
        root = dense_cholesky(t.mT @ dvd @ t + np.diag(np.arange(k) < m))
        logs = 2 * np.log(np.einsum("nii->ni", root))
        deviance = (
            log_det_u
            + logs[:, :m].sum(axis=1)
            + self.reml * logs[:, m:-1].sum(axis=1)
            + df * (1 + np.log(2 * np.pi / df) + logs[:, -1])
        )
        whitener = np.linalg.inv(np.where(np.isfinite(deviance)[:, None, None], root, np.eye(k)))
        return Solved(deviance, half, half_d, dvd, whitener, whitener @ t.mT)

    def _derivatives(
        self, theta: Array, sums: Sums, df: Array, solved: Solved
    ) -> tuple[Array, Array]:
        """The exact gradient, and the "average information" in place of the Hessian.

        Write Z for the columns of one level of either factor, and R = Z'V_u^-1 D T whitener'. The
        slope in that factor's Psi is the sum over its levels of Z'V_u^-1 Z - R diag(c) R', where c
        is the weight of each pivot in the criterion: 1 for b, 1 for X under REML, and df for y.

        R's last column is Z'V^-1 r / sqrt(r'V^-1 r). A parameter that moves Psi by E pulls on the
        data with the vector a = Z E R_last, over all levels. The curvature between two parameters
        is about df a'Q a, where Q is V^-1 with X and y projected out.
        """
        small, large, m, count = self.structure.small, self.structure.large, self.m, len(theta)
        c = np.ones(solved.dvd.shape[:2])
        c[:, m:-1], c[:, -1] = self.reml, df

        # Z'V_u^-1 Z (model, q, q, level) and Z'V_u^-1 D (model, q, k, level) of both factors.
        half_z, shape = product(solved.half, sums.zz), (small.subjects, len(small.units))
        zvz = (sums.zz - product(transpose(half_z), half_z)).transpose(2, 0, 1, 3)
        zvd = (sums.zd - product(transpose(half_z), solved.half_d)).transpose(2, 0, 1, 3)
        wvw = np.einsum("njajb->nabj", solved.dvd[:, :m, :m].reshape(count, *shape, *shape))
        wvd = solved.dvd[:, :m].reshape(count, *shape, solved.dvd.shape[-1]).transpose(0, 2, 3, 1)

        gradients, bends, pulls, projected = [], [], [], []
        factors = self.structure.factors(theta)
        for side, factor, own, with_d in zip(
            (small, large), factors, (wvw, zvz), (wvd, zvd), strict=True
        ):
            r = solved.scaled[:, None] @ with_d
            squares = np.vecdot(r[:, :, None], r[:, None])
            slope = own.sum(axis=-1) - np.einsum("nabk,nk->nab", squares, c)
            moved = side.pattern @ axes_last(factor).mT[:, None]
            directions = moved + moved.mT  # d Psi / d theta: (model, theta, q, q)
            gradients.append(np.einsum("nab,ntab->nt", slope, directions))
            # Psi is quadratic in theta, so its slope adds to the curvature.
            bends.append(2 * np.einsum("nab,tbc,uac->ntu", slope, side.pattern, side.pattern))
            pulls.append(directions @ r[:, None, :, -1])  # (model, theta, q, level)
            projected.append((pulls[-1].swapaxes(1, 2) @ r.mT).sum(axis=1))

        # a'Q a = a'V_u^-1 a - |whitener T'D'V_u^-1 a|^2.
        on_v, on_u = pulls[0].mT.reshape(count, small.parameters, m), pulls[1]
        both = (on_u.swapaxes(1, 2) @ zvd[:, :, :m].mT).sum(axis=1) @ on_v.mT
        within_v = on_v @ solved.dvd[:, :m, :m] @ on_v.mT
        within_u = np.einsum("ntag,nuag->ntu", on_u, np.einsum("nabg,nubg->nuag", zvz, on_u))
        weight, away = df[:, None, None], np.hstack(projected)
        hessian = np.block(
            [
                [weight * within_v + bends[0], weight * both.mT],
                [weight * both, weight * within_u + bends[1]],
            ]
        )
        return np.hstack(gradients), hessian - weight * (away @ away.mT)

    def _estimates(self, models: Array, theta: Array, solved: Solved) -> dict[str, Array]:
        """The fields of ``MixedFit``, in the user's units."""
        base, structure, m = self.base, self.structure, self.m
        units, spread, df = self.units[models], base.spread[models], self.df[models]
        last = solved.whitener[:, -1, -1]
        variance = (spread / last) ** 2 / df
        # The whitener's last row, scaled to end in 1, is (-b, -beta, 1), which gives the residual.
        residual = solved.scaled[:, -1] * (spread / last)[:, None]
        root = units @ solved.whitener[:, m:-1, m:-1].mT
        deviance = solved.deviance + 2 * df * np.log(spread)
        deviance -= 2 * self.reml * np.linalg.slogdet(base.units[models])[1]

        # Given the data and beta, v has the covariance sigma^2 S S'. Given v too, a level's u has
        # the mean H'H Z'(y - X beta - W v) and the covariance sigma^2 H'H.
        levels, width = structure.small.subjects, len(structure.small.units)
        s = solved.scaled[:, :m, :m].mT
        v = -residual[:, :m].reshape(-1, levels, width) @ structure.small.units.T
        v_variance = ((structure.small.units @ s.reshape(-1, levels, width, m)) ** 2).sum(axis=-1)
        half = np.einsum("abng,cb->acng", solved.half, structure.large.units)
        gain = product(transpose(half), solved.half_d).transpose(2, 0, 3, 1)  # H'H Z'D
        u = np.einsum("nagk,nk->nga", gain, residual)
        through_v = ((gain[..., :m] @ s[:, None]) ** 2).sum(axis=-1).mT
        u_variance = (half**2).sum(axis=0).transpose(1, 2, 0) + through_v

        def side_by_side(small: Array, large: Array) -> Array:
            both = np.zeros((len(models), structure.subjects, len(structure.units)))
            both[:, :levels, :width], both[:, levels:, width:] = small, large
            return both

        scale = variance[:, None, None]
        return {
            "deviance": deviance,
            "coef": np.einsum("njk,nk->nj", units, base.origin[models] - residual[:, m:-1]),
            "covariance": scale * (root @ root.mT),
            "theta": theta,
            "residual_variance": variance,
            "random_covariance": scale * structure.covariance(theta),
            "effects": side_by_side(v, u),
            "effects_variance": scale * side_by_side(v_variance, u_variance),
        }
