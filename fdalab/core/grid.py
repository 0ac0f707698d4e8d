"""Curves on a grid: where they vary, their integrals, and the eigenfunctions those define."""

import numpy as np

from fdalab.core.arrays import Array


def quadrature_weights(grid: Array) -> Array:
    """Trapezoid weights: ``f @ weights`` integrates ``f`` over an even or uneven grid."""
    steps = np.diff(grid)
    return (np.append(steps, 0.0) + np.append(0.0, steps)) / 2


def varies(curves: Array) -> Array:
    """Flags (location,) of where curves (row, location) differ, gaps aside."""
    return np.fmax.reduce(curves, axis=0) > np.fmin.reduce(curves, axis=0)


def fix_signs(functions: Array) -> Array:
    """Flip each function of (..., location, component) so that its largest excursion is upwards."""
    peak = np.abs(functions).argmax(axis=-2, keepdims=True)
    return functions * np.where(np.take_along_axis(functions, peak, axis=-2) < 0, -1.0, 1.0)


def eigenfunctions(covariance: Array, weights: Array) -> tuple[Array, Array]:
    """Decompose a covariance surface (..., location, location) under quadrature ``weights``.

    Returns the eigenvalues (..., component), largest first and trimmed at zero, and the
    eigenfunctions (..., location, component), of unit L2 norm and with a fixed sign.
    """
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(root[:, None] * covariance * root)
    return np.maximum(values[..., ::-1], 0.0), fix_signs(vectors[..., ::-1] / root[:, None])
