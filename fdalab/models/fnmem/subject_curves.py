"""Each subject's random functions in a nonlinear model, by local linear nonlinear least squares.

Around a position s, b_i(s_m) is taken as ``level + slope * (s_m - s) / h``, and the two minimise
the kernel-weighted sum of squares of the subject's curves. The fitted law of b_i(s) acts as a
ridge on both, for a subject's visits may say nothing about a parameter. It fades as the window
fills. At half the law's weight, what it shrinks away about equals the variance that noise adds, so
the functions' covariance is nearly unbiased.
"""

from collections.abc import Callable, Iterable

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.kernels import epanechnikov
from fdalab.core.optimise import minimise
from fdalab.models.fnmem.modes import Panel
from fdalab.models.fnmem.nlmm import NonlinearFit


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
    """The functions (subject, q, usable location).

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
def cross_validate(
    fit: NonlinearFit,
    panel: Panel,
    grid: Array,
    subject: Array,
    candidates: Array,
    progress: Callable[[Array], Iterable[float]] = iter,
) -> float:
    """The bandwidth that best predicts the curves at a location left out, over up to 25 of them."""
    usable = np.flatnonzero(fit.usable)
    targets = np.unique(np.linspace(0, len(usable) - 1, 25).round().astype(int))
    y, seen, *x = panel.table[:, :, usable[targets]]
    scores = []
    for bandwidth in progress(candidates):
        b = local_linear_effects(fit, panel, grid, bandwidth, targets)[subject]
        phi = list(fit.coef[usable[targets]].T)
        phi[: b.shape[1]] = [beta + own for beta, own in zip(phi, b.swapaxes(0, 1), strict=False)]
        squares = (y - fit.mean.value(phi, x)) ** 2 / fit.residual_variance[usable[targets]]
        scores.append(np.sum(squares, where=seen > 0))
    return float(candidates[np.argmin(np.nan_to_num(scores, nan=np.inf))])
