"""Penalised least squares along a whole range of one curve's smoothing parameter.

With A = W' V^-1 W and a diagonal penalty G, the estimate is (A + G)^-1 W' V^-1 y. One decomposition
makes A and that curve's part of G diagonal, after which each candidate only rescales coefficients.
"""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array

GRID_STEP = 0.05  # in decades of a smoothing parameter
MARGIN = 4  # decades past the values at which the first and the last coordinate are halved


@dataclass(frozen=True)
class PenaltyPath:
    """For each candidate, (A + G)^-1 is ``axes @ diag(kept) @ axes.T``."""

    candidates: Array  # (candidate,) smoothing parameters, from the smoothest fit to the roughest
    axes: Array  # (coordinate, axis)
    kept: Array  # (candidate, axis)
    coef: Array  # (candidate, coordinate)
    df: Array  # (candidate,) degrees of freedom left to the curve's penalised coordinates
    reml: Array  # (candidate,) -2 log restricted likelihood, up to a constant


def candidates(roughness: Array, rows: int) -> Array:
    """For the ``roughness`` (coordinate,) of columns whose mean squares are one."""
    halving = np.log10(rows / roughness[roughness > 0])
    return 10 ** np.arange(halving.max() + MARGIN, halving.min() - MARGIN, -GRID_STEP)


def penalty_path(
    cross: Array, rows: int, roughness: Array, smoothing: Array, curve: int
) -> PenaltyPath:
    """Vary ``smoothing[curve]``, and hold the other curves' values.

    ``cross`` is [W y]' V^-1 [W y], and G is the diagonal ``smoothing @ roughness``.
    """
    own, lightest = roughness[curve], smoothing.copy()
    trials = candidates(own, rows)
    lightest[curve] = trials[-1]
    root = np.linalg.inv(np.linalg.cholesky(cross[:-1, :-1] + np.diag(lightest @ roughness)))
    rotation, singular, _ = np.linalg.svd(root * np.sqrt(own))
    axes = root.T @ rotation
    kept = 1 / (1 + np.outer(trials - trials[-1], singular**2))
    coef = (kept * (cross[-1, :-1] @ axes)) @ axes.T

    squares = np.maximum(cross[-1, -1] - coef @ cross[-1, :-1], 1e-14 * cross[-1, -1])
    log_dets = np.log(kept).sum(axis=1) + np.sum(own > 0) * np.log(trials)
    freedom = rows - np.sum(~roughness.any(axis=0))
    df = np.sum(own > 0) - trials * (kept @ singular**2)
    return PenaltyPath(trials, axes, kept, coef, df, freedom * np.log(squares) - log_dets)
