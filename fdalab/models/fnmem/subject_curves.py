"""Section 2.1, second and third steps: each subject's random functions, and their covariance.

Around a position s, b_i(s_m) is taken as ``level + slope * (s_m - s) / h``, and the two minimise
the kernel-weighted sum of squares of the subject's curves, which the paper calls S_M.

The fitted law of b_i(s) acts as a ridge on both, for a subject's visits may say nothing about a
parameter. The ridge fades as the window fills. At half the law's weight, what it shrinks away about
equals the variance that noise adds, so the functions' covariance is nearly unbiased.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array
from fdalab.core.kernels import candidate_bandwidths, epanechnikov, interpolate
from fdalab.core.optimise import minimise
from fdalab.models.fnmem.mean import MeanModel
from fdalab.models.fnmem.modes import Panel
from fdalab.models.fnmem.nlmm import NonlinearFit


class SubjectFunctions(Sequence[Array]):
    """The ``effects`` of a ``CurveFit`` with one random term, computed on first use."""

    def __init__(self, model: MeanModel, fit: NonlinearFit, bandwidth: float | None) -> None:
        self._panel, self._subject, self._fit = model.panel, model.design.subject, fit
        self._grid, self._given = np.asarray(model.design.response.grid), bandwidth

    @cached_property
    def bandwidth(self) -> float:
        """h_2."""
        return self._given or cross_validate(self._fit, self._panel, self._grid, self._subject)

    @cached_property
    def values(self) -> Array:
        """Second step: the functions b_i, as (subject, random parameter, location)."""
        found = local_linear_effects(self._fit, self._panel, self._grid, self.bandwidth)
        return interpolate(found, self._grid[self._fit.usable], self._grid)

    def __len__(self) -> int:
        return 1

    def __getitem__(self, term: Any) -> Any:
        return [self.values][term]


def covariance(functions: Array, subject: Array) -> Array:
    """Third step: the mean of b_i(s) b_i(t)' over the subjects, weighted by their visits."""
    visits = np.bincount(subject)
    functions = functions.reshape(len(visits), -1)
    return functions.T * (visits / visits.sum()) @ functions


def _windows(grid: Array, bandwidth: float) -> tuple[Array, Array, Array]:
    """For each position: the locations in reach, their offsets and weights, all (point, target)."""
    first, last = np.searchsorted(grid, [grid - bandwidth, grid + bandwidth])
    index = first + np.arange((last - first).max())[:, None]
    inside, index = index < last, np.minimum(index, len(grid) - 1)
    offsets = inside * (grid[index] - grid) / bandwidth
    return index, offsets, inside * epanechnikov(offsets) / epanechnikov(np.zeros(1))


@np.errstate(all="ignore")
def local_linear_effects(
    fit: NonlinearFit, panel: Panel, grid: Array, bandwidth: float, targets: Array | None = None
) -> Array:
    """Minimise S_M, which gives the functions b_i as (subject, q, usable location).

    The paper's iteration with W_ij and A_ij is the Gauss-Newton method. In ``objective`` below,
    ``jacobian`` is A_ij, weighted and rescaled. W_ij is never built: ``minimise`` finds each step
    from the gradient and curvature that ``objective`` returns. q counts the random parameters.

    Given ``targets``, places among the usable locations, each is estimated without its own data.
    """
    usable, q = np.flatnonzero(fit.usable), fit.effects.shape[2]
    index, offsets, weights = _windows(grid[usable], bandwidth)
    # Parameters are in units of the random effects' local spread, so the ridge is the identity.
    spread = np.einsum("wt,wtab->tab", weights, fit.random_covariance[usable[index]])
    spread = spread / weights.sum(axis=0)[:, None, None] + np.diag(1e-6 * fit.mean.scale[:q]) ** 2
    root = np.linalg.cholesky(2 * spread * (1 + 1e-9 * np.eye(q)))
    if targets is not None:
        weights = weights * (index != np.arange(len(usable)))
        index, offsets, weights = index[:, targets], offsets[:, targets], weights[:, targets]
        root = root[targets]
    index = usable[index]
    # The start is the kernel average of the conditional modes.
    start = np.einsum("wt,wtia->tai", weights, fit.effects[index])
    start = np.linalg.solve(root, start / np.maximum(weights.sum(axis=0), 1e-9)[:, None, None])
    weights = weights / fit.residual_variance[index]

    def solve(place: Array, subject: Array, data: Array) -> Array:
        def objective(point: Array, among: Array) -> tuple[Array, Array, Array]:
            at, (y, seen, *x) = place[among], data.take(among, axis=-1)
            level, slope = (root[at] @ point.reshape(-1, 2, q).mT).T
            phi = fit.coef.T[:, index[:, at]]
            phi[:q] += level[:, None] + slope[:, None] * offsets[:, at]
            value, slopes = fit.mean.with_slopes(phi, x)
            weight = np.sqrt(weights[:, at]) * seen
            residual = np.where(weight > 0, (y - value) * weight, 0.0).reshape(-1, len(at)).T
            z = np.where(weight > 0, np.stack(slopes[:q]) * weight, 0.0)
            jacobian = np.stack([z, z * offsets[:, at]]).reshape(2, q, -1, len(at))
            jacobian = root[at, None].mT @ jacobian.transpose(3, 0, 1, 2)
            jacobian = jacobian.reshape(len(at), 2 * q, -1)
            return (
                ((residual**2).sum(axis=1) + (point**2).sum(axis=1)) / 2,
                point - (jacobian @ residual[:, :, None])[:, :, 0],
                np.eye(2 * q) + jacobian @ jacobian.mT,
            )

        first = np.hstack([start[place, :, subject], np.zeros((len(place), q))])
        tolerance = 1e-7 if targets is None else 1e-2
        found = minimise(objective, first, tolerance=tolerance, max_iterations=40).parameters
        return (root[place] @ found[:, :q, None])[:, :, 0]

    effects = np.empty((panel.subjects, q, index.shape[1]))
    for place, subject, data in panel.blocks(index, 100_000):
        effects[subject, :, place] = solve(place, subject, data)
    return effects


@np.errstate(all="ignore")
def cross_validate(fit: NonlinearFit, panel: Panel, grid: Array, subject: Array) -> float:
    """The bandwidth that best predicts the curves at a location left out, over up to 25 of them."""
    usable = np.flatnonzero(fit.usable)
    targets = np.unique(np.linspace(0, len(usable) - 1, 25).round().astype(int))
    y, seen, *x = panel.table[:, :, usable[targets]]
    candidates, scores = candidate_bandwidths(grid[usable], 6, share=0.2), []
    for bandwidth in tqdm(candidates, "fnmem: subjects", unit="bandwidth", delay=2, leave=False):
        b = local_linear_effects(fit, panel, grid, bandwidth, targets)[subject]
        phi = list(fit.coef[usable[targets]].T)
        phi[: b.shape[1]] = [beta + own for beta, own in zip(phi, b.swapaxes(0, 1), strict=False)]
        squares = (y - fit.mean.value(phi, x)) ** 2 / fit.residual_variance[usable[targets]]
        scores.append(np.sum(squares, where=seen > 0))
    return float(candidates[np.argmin(np.nan_to_num(scores, nan=np.inf))])
