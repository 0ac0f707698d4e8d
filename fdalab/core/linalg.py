"""Stacks of tiny matrices, stored with the matrix axes first: (row, column, ...).

LAPACK spends microseconds on each call, far more than a 2 x 2 problem needs. With the long axes
last, each step of a factorisation is one NumPy operation over the whole stack.
"""

import numpy as np

from fdalab.core.arrays import Array

BLOCK_SIZE = 400_000  # numbers in a block's main array: enough to amortise calls, yet in cache


def _keep_freed_memory() -> None:
    """Have the C library reuse the memory of NumPy's temporary arrays.

    glibc hands a freed array of over 128 KiB back to the system, and the next temporary must then
    fault its pages in again, which takes a third of a fit's time. It raises that threshold to the
    size of the largest array that it has seen freed, up to 32 MiB (see M_MMAP_THRESHOLD in
    ``man mallopt``). So we make and free one such array. Its pages are never touched: this costs
    no memory, changes no result, and does nothing under another C library.
    """
    np.empty(4_000_000)


_keep_freed_memory()


def transpose(a: Array) -> Array:
    return a.swapaxes(0, 1)


def axes_last(a: Array) -> Array:
    """A view (..., row, column), as ``numpy.linalg`` and ``@`` expect."""
    return a.transpose(*range(2, a.ndim), 0, 1)


def axes_first(a: Array) -> Array:
    """The inverse of ``axes_last``."""
    return a.transpose(a.ndim - 2, a.ndim - 1, *range(a.ndim - 2))


def product(a: Array, b: Array) -> Array:
    """Matrix products of (i, j, ...) and (j, k, ...)."""
    if a.shape[1] == 1:
        return a * b
    if min(*a.shape[:2], b.shape[1]) > 6:
        return axes_first(np.ascontiguousarray(axes_last(a)) @ np.ascontiguousarray(axes_last(b)))
    if a.ndim == b.ndim == 4 and a.shape[3] == 1 and b.shape[3] > 200:
        # One matrix serves a long last axis, so BLAS can take that whole axis in a call.
        return (axes_last(a[..., 0]) @ b.transpose(1, 2, 0, 3)).transpose(2, 0, 1, 3)
    return np.einsum("ij...,jk...->ik...", a, b)


def apply(a: Array, v: Array) -> Array:
    """Matrices (i, j, ...) times vectors (j, ...)."""
    return product(a, v[:, None])[:, 0]


def diagonal(a: Array) -> Array:
    """A writable view (i, ...) of the diagonals."""
    return np.einsum("ii...->i...", a)


def cholesky(a: Array) -> Array:
    """Lower factors. A matrix that is not positive definite gives NaN, and spares the others."""
    factor = np.zeros(a.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(len(a)):
            column = a[j:, j] - apply(factor[j:, :j], factor[j, :j]) if j else a[:, 0]
            factor[j:, j] = column / np.sqrt(column[0])
    return factor


def solve_lower(factor: Array, b: Array) -> Array:
    """Solve ``factor @ x = b`` for lower factors (i, i, ...) and right sides (i, k, ...)."""
    x = np.empty(b.shape[:2] + np.broadcast_shapes(factor.shape[2:], b.shape[2:]))
    for j in range(len(factor)):
        rest = b[j] - product(factor[j : j + 1, :j], x[:j])[0] if j else b[0]
        np.divide(rest, factor[j, j], out=x[j])
    return x


def solve_factored(factor: Array, v: Array) -> Array:
    """Solve ``factor @ factor.T @ x = v`` for vectors (i, ...)."""
    half = solve_lower(factor, v[:, None])
    return solve_lower(transpose(factor)[::-1, ::-1], half[::-1])[::-1, 0]


def orthonormalising(columns: Array) -> Array:
    """The matrix that makes one set of ``columns`` (row, k) orthogonal, with mean squares of 1."""
    triangle = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns))
    return np.linalg.inv(triangle) * np.sign(triangle.diagonal())


def blocks(count: int, size_of_one: int, block_size: int = BLOCK_SIZE) -> list[slice]:
    """Cut ``range(count)`` into even slices that each hold about ``block_size`` numbers."""
    pieces = min(count, -(-count * size_of_one // block_size))
    edges = np.linspace(0, count, max(pieces, 1) + 1).round().astype(int)
    return [slice(*pair) for pair in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)]
