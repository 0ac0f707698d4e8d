"""How far each subject, each item and each of their cells moves a crossed model's estimate.

With the variances held at their estimates, leaving out a level takes its rows' products out of the
matrix A of ``crossed``. Eliminating the random effects from what is left gives [X y]'V^-1 [X y] for
the other rows, and so their generalised least squares estimate exactly, with no new search.
"""

from typing import NamedTuple

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import blocks, product, transpose
from fdalab.core.mixed.crossed import CrossedModels, dense_cholesky, eliminate
from fdalab.core.mixed.crossed_cells import Sums
from fdalab.core.mixed.models import MixedFit
from fdalab.core.mixed.structure import subject_sums


class Deletions(NamedTuple):
    """The results of leaving out each level of one factor."""

    steps: Array  # (batch, level, p) the estimate less that without the level
    parts: Array  # (level, p, p) its part of the estimate's covariance, summed over the batch


def two_way_influence(batch: CrossedModels, fit: MixedFit) -> tuple[Deletions, Deletions, Array]:
    """For the small factor, for the large one, and each cell's contribution (batch, cell, p)."""
    models, m = np.flatnonzero(fit.usable), batch.m
    small, large = batch.structure.factors(fit.theta[models])
    z, w, d = batch.columns(models)
    w = np.einsum("arn,abn->brn", w, small)  # T is now part of D
    cells = batch.cells(z, w, d)
    sums = batch.add_up(cells, models)
    half, half_d, dvd, _ = eliminate(large, sums)
    whole, (count, k, _) = _without_effects(dvd, m), dvd.shape

    # A level of the large factor is a block of V_u, so its part of A is simply subtracted.
    without_large = np.empty((count, cells.levels[0], k - m, k - m))
    for some in blocks(cells.levels[0], max(count, 1) * k * k):
        explained = half_d[..., some].transpose(2, 3, 1, 0)
        own = cells.dd_by_level(some) - explained @ explained.mT
        without_large[:, some] = _without_effects(dvd[:, None] - own, m)

    # A level of the small factor has rows in many blocks, which must be eliminated again.
    without_small = np.empty((count, cells.levels[1], k - m, k - m))
    for level in range(cells.levels[1]):
        rows = cells.only(cells.small == level).add_up()
        others = Sums(sums.zz - rows.zz, sums.zd - rows.zd, sums.dd - rows.dd)
        without_small[:, level] = _without_effects(eliminate(large, others)[2], m)

    # The estimate's error is (X'V^-1 X)^-1 X'V^-1 e, a sum over rows. V^-1 takes from each column
    # of [X y] the random effects that are predicted from it.
    b = np.linalg.solve(dvd[:, :m, :m] + np.eye(m), dvd[:, :m, m:])
    u = np.einsum("akng,nkc->acng", half_d, np.hstack([-b, np.tile(np.eye(k - m), (count, 1, 1))]))
    u = product(transpose(half), u)[..., batch.structure.large.subject]
    b = b.reshape(count, cells.levels[1], len(w), k - m)[:, batch.structure.small.subject]
    vd = d - np.einsum("arn,acnr->crn", z, u) - np.einsum("arn,nrac->crn", w, b)
    bread = np.linalg.inv(whole[:, :-1, :-1])
    residual = np.hstack([-(bread @ whole[:, :-1, -1:])[..., 0], np.ones((count, 1))])
    errors = np.einsum("crn,nc->rn", vd, residual)
    # Residuals are smaller than errors: give them the model's residual variance.
    observations = fit.observations[models]
    errors *= np.sqrt(fit.residual_variance[models] * observations / (errors**2).sum(axis=0))
    by_cell = subject_sums(cells.of_row)
    units, spread = batch.units[models], batch.base.spread[models]
    scores = np.array([by_cell @ (column * errors) for column in vd[:-1]]).T
    contributions = scores @ (units @ bread).mT

    def deletions(rest: Array) -> Deletions:
        """A direction that one level alone determines gets a step of zero."""
        own = whole[:, None] - rest
        score = own[..., :-1, :] @ (residual * spread[:, None])[:, None, :, None]
        ridge = 1e-9 * whole[:, None, :-1, :-1]
        steps = np.linalg.solve(rest[..., :-1, :-1] + ridge, score)[..., 0] @ units.mT
        outer = (units @ bread)[:, None]
        parts = (outer @ own[..., :-1, :-1] @ outer.mT).sum(axis=0)
        return Deletions(batch.place(models, steps), parts)

    return deletions(without_small), deletions(without_large), batch.place(models, contributions)


def _without_effects(dvd: Array, m: int) -> Array:
    """[X y]'V^-1 [X y] from T'D'V_u^-1 D T (..., k, k): the Schur complement of b in A.

    It may be singular, so the ridge goes on all of the diagonal and comes off again.
    """
    k = dvd.shape[-1]
    corner = dense_cholesky(dvd + np.eye(k))[..., m:, m:]
    return corner @ corner.mT - np.eye(k - m)
