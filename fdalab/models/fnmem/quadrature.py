"""A nonlinear mixed model's likelihood by adaptive Gauss-Hermite quadrature, with its gradient.

The nodes are centred on each unit's mode and scaled by the Gauss-Newton curvature there
(Pinheiro and Bates, 1995); one node is Laplace's approximation. The gradient is that of the
approximation itself, so it follows the nodes as they move. A *unit* is one subject at one
location, and the other names are as in ``modes``.
"""

from functools import cache

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import (
    apply,
    blocks,
    cholesky,
    diagonal,
    product,
    solve_factored,
    solve_lower,
    transpose,
)
from fdalab.models.fnmem.derivatives import Mean
from fdalab.models.fnmem.modes import CACHE_SIZE, Expansion, Law, newton_factor


@cache
def hermite_rule(q: int, nodes: int) -> tuple[Array, Array]:
    """Points z (q, node) and the logarithms of weights that integrate exp(-energy(z))."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * q).reshape(q, -1)
    return points[index], (np.log(weights / weights.sum()) + points**2 / 2)[index].sum(axis=0)


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] * b


def _at_nodes(mean: Mean, data: Array, phi: Array, spread: Array, z: Array) -> tuple[Array, Array]:
    """The rss (node, unit) and J'r (p, node, unit) at the points ``phi + spread @ z``."""
    q, shape = len(z), (z.shape[1], phi.shape[1])
    rss, slope = np.empty(shape), np.empty((len(phi), *shape))
    gappy = not data[1].all()
    for part in blocks(shape[1], shape[0] * data.shape[1], CACHE_SIZE):
        block = data[:, :, None, part]
        points = [*(phi[:q, None, part] + z.T @ spread[..., part]), *phi[q:, part]]
        value, slopes = mean.with_slopes(points, block[2:])
        residual = block[0] - value
        if gappy:
            residual *= block[1]
        np.einsum("vku,vku->ku", residual, residual, out=rss[:, part])
        for column, out in zip(slopes, slope, strict=True):
            np.einsum("vku,vku->ku", column, residual, out=out[:, part])
    return rss, slope


def integrate(
    mean: Mean, data: Array, law: Law, u: Array, mode: Expansion, nodes: int
) -> tuple[Array, Law]:
    """Each unit's negative log-likelihood, and its gradient in beta, the factor and log sigma."""
    q, (_, factor, variance), visits = len(u), law, data[1].sum(axis=0)
    z, log_weights = hermite_rule(q, nodes)
    identity = np.eye(q)[:, :, None]

    # 1. Nodes u + root @ z, where root @ root' is the inverse of the curvature.
    curvature = law.precision(mode.gram)
    root = transpose(solve_lower(cholesky(curvature), identity))
    if nodes == 1:
        rss, slope = mode.rss[None], mode.slope[:, None]
    else:
        rss, slope = _at_nodes(mean, data, mode.phi, product(factor, root), z)
    points = u[:, None] + z.T @ root
    height = log_weights[:, None] - (rss / variance + np.einsum("aku,aku->ku", points, points)) / 2
    if not np.isfinite(slope.sum() + height.sum()):  # a node outside the mean's domain has no mass
        outside = ~np.isfinite(slope.sum(axis=0) + height)
        height[outside], slope[:, outside], rss[outside] = -np.inf, 0.0, 0.0
    peak = height.max(axis=0)
    weight = np.exp(height - peak)
    mass = weight.sum(axis=0)
    weight /= mass
    value = visits * np.log(2 * np.pi * variance) / 2 - peak
    value -= np.log(mass * diagonal(root).prod(axis=0))

    # 2. The gradient with the nodes held still: posterior means of the energy's derivatives.
    weighted = slope * (weight / -variance)
    by_beta, cross = weighted.sum(axis=1), z @ weighted[:q]
    by_factor = _outer(by_beta[:q], u) + product(cross, transpose(root))
    by_sigma = visits - np.einsum("ku,ku->u", weight, rss) / variance

    # 3. The nodes' spread follows the curvature, which depends on the law and on the mode.
    tilt = product(transpose(factor), cross) + z @ (points * weight)  # mean of (d energy / du) z'
    half = (identity - product(transpose(tilt), root)) * (np.tri(q)[:, :, None] - identity / 2)
    by_curvature = product(root, product(half, transpose(root)))
    by_curvature = (by_curvature + transpose(by_curvature)) / 2
    pushed = product(factor, by_curvature) / variance
    by_factor += 2 * product(mode.gram[:q, :q], pushed)
    by_sigma -= 2 * (by_curvature * (curvature - identity)).sum(axis=(0, 1))
    by_phi = np.einsum("abu,abcu->cu", product(pushed, transpose(factor)), mode.gram_slope)

    # 4. Their centre follows the mode, by the implicit function theorem.
    by_centre = apply(transpose(factor), (by_beta + by_phi)[:q]) + (points * weight).sum(axis=1)
    adjoint, pull = solve_factored(newton_factor(law, mode), by_centre), law.pull(mode.slope)
    by_phi -= apply(transpose(mode.hessian[:q]), apply(factor, adjoint)) / variance
    by_factor += _outer(by_phi[:q], u) + _outer(mode.slope[:q] / variance, adjoint)
    by_sigma -= 2 * (adjoint * pull).sum(axis=0)
    value += (adjoint * (pull - u)).sum(axis=0)  # makes up for the Newton step not taken
    return value, Law(by_beta + by_phi, by_factor, by_sigma)


def linear_information(law: Law, mode: Expansion) -> tuple[Array, Array]:
    """X' V^-1 X (p, p, unit) of the model linearised at the modes, and the covariance of u."""
    q = len(law.factor)
    inverse = solve_lower(cholesky(law.precision(mode.gram)), np.eye(q)[:, :, None])
    explained = product(inverse, product(transpose(law.factor), mode.gram[:q])) / law.variance
    information = mode.gram / law.variance - product(transpose(explained), explained)
    return information, product(transpose(inverse), inverse)
