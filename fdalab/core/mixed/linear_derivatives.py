"""The exact gradient and Hessian of the criterion in ``linear``. Read that file first.

Newton's method needs them only to find the minimum quickly: they do not change the estimates.

They are taken along directions E and F of Psi. With W the inverse Cholesky factor of D'V^-1 D,
each subject has three small matrices:

    G_i = Z_i'V_i^-1 Z_i                                (q, q)
    R_i = Z_i'V_i^-1 D_i W' diag(1, ..., 1, sqrt(df))   (q, p + 1)
    U_i = R_i R_i'                                      (q, q)

The last column of R_i is Z_i'V_i^-1 r_i / sigma, for the residuals r_i. The others come from
log|X'V^-1 X|, so under ML only the last one enters U_i. Then

    slope(E)        = sum_i tr((G_i - U_i) E)                                          (1)
    curvature(E, F) = sum_i tr(G_i E (2 U_i - G_i) F)                                  (2)
                      - sum_jk share_jk S(E)_jk S(F)_jk,   S(E) = sum_i R_i'E R_i      (3)

Term (3) is there because beta and sigma move with Psi. Last, the chain rule turns these into
derivatives in theta. The factor is sum_k theta_k P_k, for the structure's patterns P_k, so

    d Psi / d theta_k             = P_k factor' + factor P_k'                          (4)
    d^2 Psi / d theta_k d theta_l = P_k P_l' + P_l P_k'                                (5)
"""

from typing import TYPE_CHECKING

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last

if TYPE_CHECKING:
    from fdalab.core.mixed.linear import Solved


def derivatives(at: "Solved", factor: Array, pattern: Array, reml: bool) -> tuple[Array, Array]:
    """The gradient (model, theta) and Hessian (model, theta, theta) at ``factor`` (q, q, model)."""
    data, (g, zvd) = at.data, at.against_z()
    scaled = at.whitener.copy()
    scaled[:, -1] *= np.sqrt(data.df)[:, None]
    r = scaled[:, None] @ zvd.transpose(2, 0, 1, 3)  # (model, q, p + 1, subject)
    counted = r if reml else r[:, :, -1:]
    u = np.einsum("maks,mbks->abms", counted, counted)

    directions = psi_directions(pattern, factor)

    slope = axes_last(data.weigh(g - u).sum(axis=-1))  # (1) is tr(slope E)
    gradient = np.einsum("mab,mkab->mk", slope, directions)
    hessian = traces(data.weigh(g), 2 * u - g, directions)  # (2)
    hessian -= _profiling(r, data.weights, directions, data.df, reml)  # (3)
    hessian += factor_curvature(pattern, slope)
    return gradient, (hessian + hessian.mT) / 2


def psi_directions(pattern: Array, factor: Array) -> Array:
    """Equation (4), as (model, theta, q, q)."""
    moved = pattern @ axes_last(factor).mT[:, None]
    return moved + moved.mT


def factor_curvature(pattern: Array, slope: Array) -> Array:
    """tr(slope E) for each E of equation (5), given a symmetric ``slope`` (model, q, q)."""
    return 2 * np.tensordot(slope[:, None] @ pattern, pattern, ([2, 3], [1, 2]))


def traces(g: Array, m: Array, directions: Array) -> Array:
    """sum_i tr(G_i E M_i F) for each pair of directions E and F, as (model, theta, theta)."""
    count, k, q, _ = directions.shape
    n = g.shape[-1]
    g, m = g.transpose(2, 0, 1, 3), m.transpose(2, 0, 1, 3)
    if q <= 12:
        # The trace is sum_abcd G_ab E_bc M_cd F_da. First add up G_ab M_cd over the subjects:
        # that makes q^4 sums, but in a single pass.
        pairs = g.reshape(count, q * q, n) @ m.reshape(count, q * q, n).mT
        pairs = pairs.reshape(count, q, q, q, q).swapaxes(2, 3).reshape(count, q * q, q * q)
        flat = directions.reshape(count, k, q * q)
        return flat @ pairs @ flat.mT
    # For large q, form every E G_i and F M_i, and take their inner products.
    eg, fm = ((directions @ a.reshape(count, 1, q, q * n)).reshape(-1, k, q, q, n) for a in (g, m))
    return eg.reshape(count, k, q * q * n) @ fm.swapaxes(2, 3).reshape(count, k, q * q * n).mT


def _profiling(r: Array, weights: Array | None, directions: Array, df: Array, reml: bool) -> Array:
    """sum_jk share_jk S(E)_jk S(F)_jk for each pair of directions, as (model, theta, theta).

    The share is 1 / df where j and k are both y (from sigma), one where just one is (from beta),
    and, where neither is, one under REML and zero under ML (from log|X'V^-1 X|).
    """
    count, q, d, n = r.shape
    weighted = r if weights is None else r * weights[:, None, None]
    # S(E)_jk = sum_ab E_ab sum_i R_aj R_bk. The inner sums serve every direction.
    moments = weighted.reshape(count, q * d, n) @ r.reshape(count, q * d, n).mT
    moments = moments.reshape(count, q, d, q, d).swapaxes(2, 3).reshape(count, q * q, d * d)
    s = directions.reshape(*directions.shape[:2], q * q) @ moments
    share = np.ones((count, d, d))
    share[:, :-1, :-1], share[:, -1, -1] = reml, 1 / df
    return (s * share.reshape(count, 1, d * d)) @ s.mT
