"""Section 2.1, first step: the kernel smooth of the pointwise estimates, and its bias."""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.kernels import candidate_bandwidths, interpolate, kernel_weights, local_polynomial

LEAST_STEPS = 1.05  # of the grid, in the least bandwidth at which the kernel reaches a neighbour


def choose_bandwidth(s: Array, beta: Array, covariance: Array, *, floor: bool) -> float:
    """h_1: half of the bandwidth that minimises CV(h), for estimates ``beta`` (location, p).

    It is halved because neighbours' errors are correlated, and the bias adds to the bands' error.
    That can leave no smoothing at all, so the authors' script has a ``floor``. Typical standard
    errors, from ``covariance`` (location, p, p), put the parameters on one scale.
    """
    se = np.sqrt(np.median(np.diagonal(covariance, axis1=1, axis2=2), axis=0))
    candidates = candidate_bandwidths(s, 10, steps=LEAST_STEPS, share=0.2)
    scores = [_left_out_error(s, beta / se, h) for h in candidates]
    return float(max(candidates[np.argmin(scores)] / 2, candidates[0] if floor else 0.0))


def _left_out_error(s: Array, beta: Array, bandwidth: float) -> float:
    """CV(h). A location with no other in reach is predicted by its nearest neighbour."""
    weights = kernel_weights(s, bandwidth)
    np.fill_diagonal(weights, 0.0)
    gaps = np.diff(s, prepend=-np.inf, append=np.inf)
    alone = np.flatnonzero(weights.sum(axis=1) == 0)
    weights[alone, alone + np.where(gaps[:-1] < gaps[1:], -1, 1)[alone]] = 1.0
    return float(np.mean((beta - weights @ beta / weights.sum(axis=1, keepdims=True)) ** 2))


class KernelSmoother:
    """Smooths arrays (location, ..., p), each parameter over the locations where it is ``known``.

    The other locations are filled by straight lines. The fit shows that only across short gaps.
    """

    def __init__(self, grid: Array, known: Array, bandwidth: float) -> None:
        self.grid, self.known, self.bandwidth = grid, known, bandwidth
        self._groups = [  # Usually there is one, with all the parameters.
            (at, (at == known.T).all(axis=1), _matrices(grid[at], bandwidth))
            for at in np.unique(known.T, axis=0)
            if at.any()
        ]

    def average(self, values: Array) -> Array:
        """The kernel average, which the paper writes with a tilde."""
        return self._apply(values, 0)

    def corrected(self, values: Array) -> Array:
        """That average less its estimated bias."""
        return self._apply(values, 1)

    def unsmoothed(self, values: Array) -> Array:
        """The values themselves, with the same gaps filled."""
        return self._apply(values, None)

    def _apply(self, values: Array, matrix: int | None) -> Array:
        smooth = np.zeros(values.shape)
        for at, parameters, matrices in self._groups:
            found = values[at][..., parameters]
            if matrix is not None:
                found = np.tensordot(matrices[matrix], found, axes=1)
            smooth[..., parameters] = interpolate(found.T, self.grid[at], self.grid).T
        return smooth


def _matrices(s: Array, bandwidth: float) -> tuple[Array, Array]:
    """The weights (target, location) of the kernel average, and of that average less its bias.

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
