"""The Fourier basis of periodic functions, and its roughness penalties."""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array


@dataclass(frozen=True)
class Fourier:
    """A constant, then a sine and a cosine of each frequency: orthonormal over one ``period``."""

    size: int  # odd, so that the fit does not depend on where the period starts
    period: float

    @property
    def frequencies(self) -> Array:
        """The angular frequency (function,) of each member: 0, w, w, 2w, 2w, ..."""
        return 2 * np.pi / self.period * ((np.arange(self.size) + 1) // 2)

    def __call__(self, points: Array, derivative: int = 0) -> Array:
        """The basis, or a derivative of it, as (point, function)."""
        member = np.arange(self.size)
        phase = (derivative - member % 2) * np.pi / 2
        height = np.sqrt(np.where(member, 2, 1) / self.period) * self.frequencies**derivative
        return height * np.cos(np.outer(points, self.frequencies) + phase)

    def gram(self, derivative: int = 0) -> Array:
        """Exact integrals of products of derivatives: 2 gives the curvature penalty."""
        return np.diag(self.frequencies ** (2 * derivative))

    def harmonic_acceleration(self) -> Array:
        """The penalty on f''' + w^2 f', which spares a constant and the first sine and cosine."""
        frequency, first = self.frequencies, 2 * np.pi / self.period
        return np.diag((frequency * (first - frequency) * (first + frequency)) ** 2)
