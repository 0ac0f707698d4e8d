"""Minimise many small smooth functions at once. Every mixed-model engine uses this."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array

# (parameters (m, k), which (m,) of the batch) -> value (m,), gradient (m, k), Hessian or None.
# A value that is not finite means "not here": the step is shortened.
Objective = Callable[[Array, Array], tuple[Array, Array, Array | None]]

STALLED = 1e-4  # a search that cannot descend has converged only if this little was promised


@dataclass(frozen=True)
class Minimum:
    parameters: Array  # (batch, k)
    value: Array  # (batch,)
    hessian: Array  # (batch, k, k)
    converged: Array  # (batch,) flags
    last_step: Array  # (batch, k) the one that promised too little to be tried

    @property
    def refined(self) -> Array:
        """The parameters after that step, where it is short enough to be safe untried."""
        short = np.abs(self.last_step).max(axis=1, keepdims=True) < 0.05
        return self.parameters + short * self.last_step


def minimise(
    objective: Objective,
    start: Array,
    *,
    hessian: Array | None = None,
    renew: Callable[[Array, Array], Array] | None = None,
    confirm: bool = True,
    tolerance: float = 1e-9,
    max_step: float = 1.0,
    max_iterations: int = 200,
) -> Minimum:
    """Damped Newton steps from ``start`` (batch, k), for parameters scaled to about one.

    An objective that returns its Hessian, or an approximation, is taken at its word. Otherwise
    BFGS updates the initial ``hessian``, and with ``confirm`` a solution must hold up under a new
    one, which is returned. New Hessians come from ``renew(parameters, which)``, or else from
    differences of the gradient.

    A problem leaves the batch when its next step promises less than ``tolerance``. No step moves
    a parameter by more than ``max_step`` times the larger of one and its size.
    """
    point = np.array(start, dtype=float)
    everyone = np.arange(len(point))

    def fresh_hessian(which: Array) -> Array:
        if renew is not None:
            return renew(point[which], which)
        return _difference_hessian(objective, point[which], which, gradient[which])

    value, gradient, supplied = objective(point, everyone)
    secant = supplied is None
    if supplied is None:
        supplied = fresh_hessian(everyone) if hessian is None else hessian
    value, gradient, curvature = np.array(value), np.array(gradient), np.array(supplied)
    age = np.full(len(point), int(secant and hessian is not None))  # steps since it was new
    length = np.ones(len(point))
    converged, last_step = np.zeros(len(point), dtype=bool), np.zeros_like(point)
    active = everyone[_finite(value, gradient, curvature)]

    for _ in range(max_iterations):
        step, promise, remaining = _newton_step(
            point[active], gradient[active], curvature[active], max_step
        )
        done = length[active] * promise < tolerance
        solved = done & (remaining < max(STALLED, tolerance))
        doubted = (age[active] > 0) & done & (confirm | ~solved)
        moving = ~done & (age[active] <= 2 * point.shape[1] + 10)
        stale = active[doubted | ~(done | moving)]
        if stale.size and not moving.any():  # they wait, to be renewed together
            fresh = fresh_hessian(stale)
            usable = _finite(fresh)
            curvature[stale[usable]], age[stale], length[stale] = fresh[usable], 0, 1.0
        converged[active[solved & ~doubted]], last_step[active] = True, step
        which, step = active[moving], step[moving] * length[active[moving], None]
        active = active[~done | doubted]
        if not active.size:
            break
        if not which.size:
            continue

        new_value, new_gradient, new_curvature = objective(point[which] + step, which)
        if new_curvature is None:
            new_curvature = _bfgs(curvature[which], step, new_gradient - gradient[which])
        better = _finite(new_value, new_gradient, new_curvature) & (new_value < value[which])
        # A long step can land on the mirror image of its start, and gain almost nothing for ever.
        good = better & (value[which] - new_value > 0.01 * length[which] * promise[moving])
        moved = which[better]
        point[moved] += step[better]
        value[moved], gradient[moved] = new_value[better], new_gradient[better]
        curvature[moved] = new_curvature[better]
        age[moved] += secant
        length[which] = np.where(good, 1.0, length[which] * 0.3)
    return Minimum(point, value, curvature, converged, last_step)


def _difference_hessian(objective: Objective, point: Array, which: Array, gradient: Array) -> Array:
    """The Hessian (m, k, k) by forward differences of the gradient."""
    columns = []
    for unit in np.eye(point.shape[1]):
        width = 1e-5 * np.maximum(1.0, np.abs(point @ unit))[:, None]
        columns.append((objective(point + width * unit, which)[1] - gradient) / width)
    rough = np.stack(columns, axis=-1)
    return (rough + rough.mT) / 2


def _newton_step(
    point: Array, gradient: Array, hessian: Array, max_step: float
) -> tuple[Array, Array, Array]:
    """A downhill step, the decrease that it promises, and the part owed to the slope alone."""
    values, vectors = np.linalg.eigh(hessian)
    slope = np.einsum("bkd,bk->bd", vectors, gradient)
    size = np.abs(values)
    move = -slope / np.maximum(size, 1e-12 * size.max(axis=1, keepdims=True) + 1e-8)
    remaining = -(slope * move).sum(axis=1)
    # A variance of zero is a stationary point even when it is no minimum: step off saddles.
    saddle = values < -1e-6 * size.max(axis=1, keepdims=True)
    move = np.where(saddle, np.copysign(np.maximum(np.abs(move), 0.05), move), move)
    step = np.einsum("bkd,bd->bk", vectors, move)
    reach = (np.abs(step) / np.maximum(1.0, np.abs(point))).max(axis=1)
    shrink = max_step / np.maximum(reach, max_step)
    promise = (saddle * size * move**2 / 2 - slope * move).sum(axis=1)
    return shrink[:, None] * step, shrink * promise, remaining


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """Powell's damped update of the absolute Hessian, which stays positive definite."""
    values, vectors = np.linalg.eigh(hessian)
    hessian = (vectors * np.abs(values)[:, None, :]) @ vectors.mT
    expected = np.einsum("bkl,bl->bk", hessian, step)
    modelled, seen = (expected * step).sum(axis=1), (change * step).sum(axis=1)
    with np.errstate(all="ignore"):
        share = np.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1.0)[:, None]
        change = share * change + (1 - share) * expected
        gained = change[:, :, None] * change[:, None] / (change * step).sum(axis=1)[:, None, None]
        return hessian + gained - expected[:, :, None] * expected[:, None] / modelled[:, None, None]


def _finite(*arrays: Array) -> Array:
    return np.all([np.isfinite(a).all(axis=tuple(range(1, a.ndim))) for a in arrays], axis=0)
