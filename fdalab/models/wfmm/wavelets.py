"""An orthogonal wavelet transform for a grid of any length."""

import numpy as np
import pywt

from fdalab.core.arrays import Array

# Splitting stops before the smooth part, or a level, would have fewer coefficients than this.
_FEWEST = 4


def orthogonal_wavelets() -> list[str]:
    """The names that ``wavelet_matrix`` accepts."""
    return [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]


def wavelet_matrix(size: int, wavelet: str) -> tuple[Array, Array]:
    """The orthogonal matrix (coefficient, location) of the transform, and each row's level.

    Level 0 is the smooth part and the highest level has the finest details. The ends of the
    grid wrap round. An odd length is shortened instead of padded, so there are as many
    coefficients as locations and white noise stays white.
    """
    smooth, details = np.eye(size), []
    while len(smooth) >= 2 * _FEWEST:
        even = len(smooth) // 2 * 2
        if even < len(smooth):
            smooth[-3:] = _three_into_two(smooth[-3:])
        low, high = pywt.dwt(smooth[:even], wavelet, mode="periodization", axis=0)
        details.append(np.vstack([high, smooth[even:]]))
        smooth = low
    blocks = [smooth, *reversed(details)]
    return np.vstack(blocks), np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])


def _three_into_two(rows: Array) -> Array:
    """Reflect three orthonormal rows so that the last is a detail: it is zero for a flat curve."""
    flat = rows.sum(axis=1)
    wanted = flat * [1, 1, 0]
    normal = flat / np.linalg.norm(flat) - wanted / np.linalg.norm(wanted)
    return rows - 2 * np.outer(normal, normal @ rows) / (normal @ normal)
