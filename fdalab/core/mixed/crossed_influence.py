"""How far each subject, each item and each of their cells moves a crossed model's estimate.

With the variances held at their estimates, leaving out a level takes its rows' products out of the
matrix A of ``crossed``. Eliminating the random effects from what is left gives [X y]'V^-1 [X y] for
the other rows, and so their generalised least squares estimate exactly, with no new search.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import blocks, product, transpose
from fdalab.core.mixed.crossed import CrossedModels, dense_cholesky, eliminate
from fdalab.core.mixed.crossed_cells import Cells, Sums
from fdalab.core.mixed.models import Influence, MixedFit
from fdalab.core.mixed.structure import subject_sums


def two_way_influence(batch: CrossedModels, fit: MixedFit) -> tuple[Influence, Influence, Array]:
    """That of the small factor's levels, of the large one's, and of the cells (batch, cell, p)."""
    models, m = np.flatnonzero(fit.usable), batch.m
    small, large = batch.structure.factors(fit.theta[models])
    z, w, d = batch.columns(models)
    w = np.einsum("arn,abn->brn", w, small)  # from here on, T is part of D
    cells = batch.cells(z, w, d)
    sums = batch.add_up(cells, models)
    half, half_d, dvd, _ = eliminate(large, sums)
    whole = _without_effects(dvd, m)
    inverse = np.linalg.inv(whole[:, :-1, :-1])
    residual = np.hstack([-(inverse @ whole[:, :-1, -1:])[..., 0], np.ones((len(models), 1))])
    units, spread = batch.units[models], batch.base.spread[models, None, None]
    bread = units @ inverse

    def influence(rest: Array) -> Influence:
        """A direction that one level alone determines gets a step of zero."""
        own = whole[:, None] - rest
        score = own[..., :-1, :] @ residual[:, None, :, None]
        step = np.linalg.solve(rest[..., :-1, :-1] + 1e-9 * whole[:, None, :-1, :-1], score)
        parts = bread[:, None] @ own[..., :-1, :-1] @ bread[:, None].mT
        spreads = np.sqrt(np.maximum(np.einsum("ngjj->ngj", parts), 0.0))
        steps = spread * step[..., 0] @ units.mT
        return Influence(
            batch.place(models, steps), batch.place(models, spreads), parts.sum(axis=0)
        )

    # V^-1 takes from each column of [X y] the random effects, b and u, that are predicted from it.
    b = np.linalg.solve(dvd[:, :m, :m] + np.eye(m), dvd[:, :m, m:])
    u = product(transpose(half), half_d[:, m:] - np.einsum("akng,nkc->acng", half_d[:, :m], b))
    b = b.reshape(len(models), cells.levels[1], len(w), len(d))
    vd = d - np.einsum("arn,acnr->crn", z, u[..., batch.structure.large.subject])
    vd -= np.einsum("arn,nrac->crn", w, b[:, batch.structure.small.subject])
    # The noise e moves the estimate by (X'V^-1 X)^-1 X'V^-1 e, a sum over rows. The residuals stand
    # in for it, once they have been given the model's residual variance.
    noise = np.einsum("crn,nc->rn", vd, residual)
    noise *= np.sqrt((fit.residual_variance * fit.observations)[models] / (noise**2).sum(axis=0))
    by_cell = subject_sums(cells.of_row)
    scores = np.array([by_cell @ (column * noise) for column in vd[:-1]]).T
    return (
        influence(_without_each_small(cells, sums, large, m)),
        influence(_without_each_large(cells, half_d, dvd, m)),
        batch.place(models, scores @ bread.mT),
    )


def _without_each_large(cells: Cells, half_d: Array, dvd: Array, m: int) -> Array:
    """A level of the large factor is one block of V_u, so its part of A is simply subtracted."""
    found = []
    for levels in blocks(cells.levels[0], dvd.size):
        explained = half_d[..., levels].transpose(2, 3, 1, 0)
        own = cells.dd_by_level(levels) - explained @ explained.mT
        found.append(_without_effects(dvd[:, None] - own, m))
    return np.hstack(found)


def _without_each_small(cells: Cells, sums: Sums, factor: Array, m: int) -> Array:
    """A level of the small factor has rows in many blocks, which must be eliminated again."""
    found = []
    for level in range(cells.levels[1]):
        own = cells.only(cells.small == level).add_up()
        others = Sums(sums.zz - own.zz, sums.zd - own.zd, sums.dd - own.dd)
        found.append(_without_effects(eliminate(factor, others)[2], m))
    return np.stack(found, axis=1)


def _without_effects(dvd: Array, m: int) -> Array:
    """[X y]'V^-1 [X y] from T'D'V_u^-1 D T (..., k, k): the Schur complement of b in A.

    It may be singular, so the ridge goes on all of the diagonal and comes off again.
    """
    k = dvd.shape[-1]
    corner = dense_cholesky(dvd + np.eye(k))[..., m:, m:]
    return corner @ corner.mT - np.eye(k - m)
