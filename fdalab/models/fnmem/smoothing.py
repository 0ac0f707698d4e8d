"""Section 2.1, first step: the kernel smooth of the pointwise estimates, and its bias.

A smoother is a matrix (target, location), so ``smoother @ beta`` smooths ``beta`` (location, p).
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.kernels import candidate_bandwidths, kernel_weights, local_polynomial


def choose_bandwidth(s: Array, beta: Array, covariance: Array) -> float:
    """h_1: half of the bandwidth that minimises CV(h), as in the authors' script.

    It is halved because neighbours' errors are correlated, and the bias adds to the bands' error.
    Typical standard errors, from ``covariance`` (location, p, p), put the parameters on one scale.
    """
    se = np.sqrt(np.median(np.diagonal(covariance, axis1=1, axis2=2), axis=0))
    candidates = candidate_bandwidths(s, 10, steps=1.05, share=0.2)
    scores = [_left_out_error(s, beta / se, h) for h in candidates]
    return float(candidates[np.argmin(scores)]) / 2


def _left_out_error(s: Array, beta: Array, bandwidth: float) -> float:
    """CV(h). A location with no other in reach is predicted by its nearest neighbour."""
    weights = kernel_weights(s, bandwidth)
    np.fill_diagonal(weights, 0.0)
    gaps = np.diff(s, prepend=-np.inf, append=np.inf)
    alone = np.flatnonzero(weights.sum(axis=1) == 0)
    weights[alone, alone + np.where(gaps[:-1] < gaps[1:], -1, 1)[alone]] = 1.0
    return float(np.mean((beta - weights @ beta / weights.sum(axis=1, keepdims=True)) ** 2))


def smoothers(s: Array, bandwidth: float) -> tuple[Array, Array]:
    """The kernel average, and the smoother that gives that average less its estimated bias.

    The bias is ``beta' m1 + beta'' m2 / 2``, with the kernel's moments m1 and m2 on this grid and
    derivatives from a local quadratic fit. Inside an even grid it is the paper's
    ``beta'' h^2 mu_2 / 2``.
    """
    kernel = local_polynomial(s, bandwidth, degree=0)
    pilot, offsets = max(2 * bandwidth, 2.5 * np.median(np.diff(s))), s - s[:, None]
    corrected = kernel.copy()
    for order in (1, 2):
        derivative = np.nan_to_num(local_polynomial(s, pilot, degree=2, derivative=order))
        corrected -= (kernel * offsets**order).sum(axis=1, keepdims=True) / order * derivative
    return kernel, corrected
