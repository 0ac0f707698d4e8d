"""A batch of mixed models on the same rows, evaluated at given variance parameters.

A model has V = I + Z Psi Z', as in ``linear``. Here nothing is profiled out, because FAMM couples
its models' coefficients through penalties and WFMM samples them. Both need only log |V| and
D'V^-1 D, for D = [X y].
"""

from typing import NamedTuple

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import apply, axes_last, product, transpose
from fdalab.core.mixed.linear import woodbury
from fdalab.core.mixed.structure import Structure, subject_products


class Weighted(NamedTuple):
    gram: Array  # D'V^-1 D (model, p + 1, p + 1)
    log_det: Array  # log |V| (model,)
    half: Array  # H (q, q, model, subject), where V^-1 = I - Z H'H Z'
    half_d: Array  # H Z'D (q, p + 1, model, subject)


class CrossProducts:
    """Each subject's cross-products, for ``x`` (row, p) and responses ``y`` (model, row)."""

    def __init__(self, x: Array, y: Array, structure: Structure) -> None:
        self.structure, self.z = structure, structure.z[0]
        self.d = np.concatenate([np.broadcast_to(x, (len(y), *x.shape)), y[:, :, None]], axis=2)
        self.dd = self.d.mT @ self.d
        z = self.z.T[:, :, None]
        self.zz = subject_products(structure.sums, z, z)
        self.zd = subject_products(structure.sums, z, self.d.T, len(y))

    def weigh(self, theta: Array) -> Weighted:
        """Woodbury's identity at ``theta`` (model, theta)."""
        half, log_det = woodbury(self.structure.factor(theta)[..., None], self.zz)
        half_d = product(half, self.zd)
        explained = (half_d.transpose(0, 2, 1, 3) @ half_d.transpose(0, 2, 3, 1)).sum(axis=0)
        return Weighted(self.dd - explained, log_det.sum(axis=1), half, half_d)

    def effects(self, theta: Array, coef: Array) -> Array:
        """The random effects' conditional means (subject, q, model) at ``coef`` (model, p)."""
        _, _, half, half_d = self.weigh(theta)
        standard = apply(transpose(half), apply(half_d, residual_weights(coef).T[:, :, None]))
        return self.structure.units @ axes_last(standard)


def residual_weights(coef: Array) -> Array:
    """(-coef, 1) along the last axis, which turns the columns of D into the residual."""
    return np.concatenate([-coef, np.ones((*coef.shape[:-1], 1))], axis=-1)
