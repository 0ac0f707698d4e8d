"""Choose the smoothing parameters of ``penalised_em`` (section 2.3 of Liu, Wang and Cao)."""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.models.sofr_spline.penalised_em import Subjects, descend, expectation, pooled

GRID_STEP = 0.05  # in decades of a smoothing parameter
MARGIN = 4  # decades past the values at which the first and the last coordinate are halved


def choose_fixed(
    subjects: Subjects, shrunk: Array, roughness: Array, current: Array, rules: list[str | None]
) -> Array:
    """The population slopes' smoothing parameters (curve,) given S, one curve at a time.

    ``roughness`` is (curve, fixed). A curve's rule is "gcv", "reml", or None to keep its value.
    GCV is equation (10) with the matrix that really maps y to the fitted values, I - H: it is
    |H y|^2 / trace(H)^2. One decomposition serves a whole grid of candidates.
    """
    inverse, weighted, _ = subjects.weigh(shrunk)
    cross = pooled(subjects.fixed, weighted) + subjects.rest  # [W y]' V^-1 [W y]
    squares = pooled(weighted, weighted) + subjects.rest  # [W y]' V^-2 [W y]
    trace = subjects.count - np.sum(1 - np.einsum("ijj->ij", inverse))  # of V^-1
    freedom = subjects.count - np.sum(~roughness.any(axis=0))
    chosen = current.copy()
    for _ in range(10 if len(chosen) > 1 else 1):
        before = chosen.copy()
        for curve, (own, rule) in enumerate(zip(roughness, rules, strict=True)):
            if rule is None or not own.any():
                continue
            halving = np.log10(subjects.count / own[own > 0])
            grid = 10 ** np.arange(halving.max() + MARGIN, halving.min() - MARGIN, -GRID_STEP)
            chosen[curve] = grid[-1]
            root = np.linalg.inv(np.linalg.cholesky(cross[:-1, :-1] + np.diag(chosen @ roughness)))
            rotation, singular, _ = np.linalg.svd(root * np.sqrt(own))
            axes = root.T @ rotation
            kept = 1 / (1 + np.outer(grid - grid[-1], singular**2))  # (candidate, fixed)
            coef = (kept * (cross[-1, :-1] @ axes)) @ axes.T
            if rule == "gcv":
                error = np.column_stack([-coef, np.ones(len(grid))])
                left = trace - kept @ np.sum(axes * (squares[:-1, :-1] @ axes), axis=0)
                score = np.sum(error @ squares * error, axis=1) / left**2
            else:
                total = np.maximum(cross[-1, -1] - coef @ cross[-1, :-1], 1e-14 * cross[-1, -1])
                log_dets = np.log(kept).sum(axis=1) + np.sum(own > 0) * np.log(grid)
                score = freedom * np.log(total) - log_dets
            chosen[curve] = grid[score.argmin()]
        if np.array_equal(chosen, before):
            break
    return chosen


def choose_random(
    subjects: Subjects, fixed_penalty: Array, roughness: Array, pattern: Array
) -> tuple[Array, Array]:
    """The random slopes' smoothing parameters (curve,) by REML, and the S that goes with them.

    ``roughness`` is (curve, random). Beside a free D, REML would always choose zero, since every
    S is then within reach. So REML first fits the covariance of a smoothing spline, in which a
    rough coordinate has variance s = 1 / (weight roughness). EM's penalty acts on that variance
    as a prior (1 - lambda roughness s)^(n/2), and lambda = 2 weight / (n + 4) makes REML's value
    the mean of this prior. The weight itself would leave REML's value as an upper limit.
    """
    n, rough = len(subjects.random), roughness.any(axis=0)
    free = pattern & np.outer(~rough, ~rough)
    shapes = np.divide(1, roughness, out=np.zeros(roughness.shape), where=roughness > 0)
    sizes = np.where(roughness.any(axis=1), shapes.sum(axis=1), 1.0)
    shapes = np.sqrt(shapes / sizes[:, None])
    unit = 1 / np.sqrt(subjects.count)

    def unpack(point: Array) -> Array:
        factor = np.diag(point[: len(shapes)] @ shapes)
        factor[free] = point[len(shapes) :]
        return unit * factor

    def objective(point: Array) -> tuple[float, Array]:
        factor = unpack(point)
        state = expectation(subjects, fixed_penalty, factor @ factor.T)
        slope = 2 * unit * state.gradient @ factor
        return state.deviance, np.concatenate([shapes @ np.diag(slope), slope[free]])

    start = np.sqrt(n) * np.concatenate([np.ones(len(shapes)), np.eye(len(free))[free]])
    point, _ = descend(objective, start, 1e-4)
    factor = unpack(point)
    spread = np.maximum(np.abs(point[: len(shapes)]), 1e-2) * unit
    return 2 / (n + 4) * sizes / spread**2, factor @ factor.T
