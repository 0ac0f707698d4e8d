"""B-spline bases, their roughness penalties, and the rotation that makes a penalty diagonal."""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array


@dataclass(frozen=True)
class BSplines:
    """B-splines between ``breaks``, which include both ends of the domain.

    The knots continue past the ends at the same spacing, as P-splines need. A periodic basis
    wraps around instead, and treats the two ends as the same point.
    """

    breaks: Array
    degree: int = 3
    periodic: bool = False

    @classmethod
    def even(cls, low: float, high: float, size: int, degree: int = 3) -> "BSplines":
        """``size`` functions on equally spaced knots."""
        return cls(np.linspace(low, high, size - degree + 1), degree)

    @property
    def size(self) -> int:
        return len(self.breaks) - 1 + (0 if self.periodic else self.degree)

    def __call__(self, points: Array, derivative: int = 0) -> Array:
        """The basis, or a derivative of it, as (point, function)."""
        from scipy.interpolate import BSpline  # slow to import

        steps, degree = np.diff(self.breaks), self.degree
        before = np.resize(steps[::-1] if self.periodic else steps[0], degree)
        after = np.resize(steps if self.periodic else steps[-1], degree)
        knots = np.concatenate(
            [self.breaks[0] - before.cumsum()[::-1], self.breaks, self.breaks[-1] + after.cumsum()]
        )
        members = np.eye(self.size)[np.arange(len(steps) + degree) % self.size]
        spline = BSpline(knots, members, degree, extrapolate="periodic" if self.periodic else True)
        return spline(points, nu=derivative)

    def gram(self, derivative: int = 0) -> Array:
        """Exact integrals of products of derivatives: 2 gives the curvature penalty."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        half = np.diff(self.breaks)[:, None] / 2
        values = self((self.breaks[:-1, None] + half * (nodes + 1)).ravel(), derivative)
        return values.T @ ((half * weights).reshape(-1, 1) * values)


def difference_penalty(size: int, order: int = 2) -> Array:
    """The P-spline penalty: the sum of squared differences of neighbouring coefficients."""
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def demmler_reinsch(gram: Array, penalty: Array) -> tuple[Array, Array]:
    """Make a basis's cross-product ``gram`` and its ``penalty`` diagonal at once.

    Returns ``seen`` (function,), which rises from 0 to 1, and ``rotation`` (function, function):

        rotation' gram rotation = diag(seen),    rotation' penalty rotation = diag(1 - seen).

    So the roughest function comes first, and those that the penalty spares come last. Only the
    sum of the two matrices is inverted, which is safe even where a gap leaves a spline no data.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(gram + penalty)).T
    seen, vectors = np.linalg.eigh(whiten.T @ gram @ whiten)
    return seen, whiten @ vectors


def orthonormal_basis(basis: Array, penalty: Array) -> tuple[Array, Array]:
    """Orthonormal functions (location, k) that span ``basis``, and the penalty (k,) on each.

    Smoothing with weight lambda then divides the k-th coefficient by 1 + lambda * penalty_k.
    Combinations of the basis that vanish at every location are dropped.
    """
    seen, rotation = demmler_reinsch(basis.T @ basis, penalty)
    rotation, seen = rotation[:, seen > 1e-10], seen[seen > 1e-10]
    return basis @ (rotation / np.sqrt(seen)), np.where(seen < 1 - 1e-12, 1 / seen - 1, 0.0)
