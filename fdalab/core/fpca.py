"""Principal components of noisy curves: FACE for complete curves, PACE for curves with gaps.

Both estimate the covariance surface as ``basis @ middle @ basis.T`` for a small spline basis, so
they share the eigenfunctions, the choice of their number and the scores. FACE is that of Xiao,
Zipunnikov, Ruppert and Crainiceanu (2016), and PACE that of Yao, Müller and Wang (2005), with
penalised splines as its smoother.
"""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.bases import BSplines, difference_penalty, orthonormal_basis
from fdalab.core.grid import fix_signs
from fdalab.core.linalg import blocks

NEGLIGIBLE = 1e-10  # a variance below this share of the largest is rounding error
FOLDS = 5


@dataclass(frozen=True)
class Decomposition:
    """Every component, before their number is chosen. FACE allows leading batch axes."""

    values: Array  # (..., component), largest first; zero where negligible
    functions: Array  # (..., location, component), of unit L2 norm
    noise: Array  # (...) variance of the measurement error
    kept: Array | None = None  # (..., function) FACE's shrinkage of each basis function


def smoother_basis(grid: Array, size: int, degree: int) -> tuple[Array, Array]:
    """Splines (location, function), orthonormal on the grid, and their diagonal penalty."""
    splines = BSplines.even(grid[0], grid[-1], size, degree)(grid)
    return orthonormal_basis(splines, difference_penalty(size))


def face(
    weights: Array,
    basis: Array,
    roughness: Array,
    moments: Array,
    total: Array,
    penalty: float | None,
    relief: float = 1.0,
) -> Decomposition:
    """Smooth both sides of the sample covariance, which is never formed.

    ``weights`` (location,) integrate over the grid. ``moments`` (..., function, function) is the
    covariance of the curves' coordinates in ``basis``, and ``total`` (...) the sum of their
    variances over the grid. ``penalty=None`` chooses the smoothing by pooled generalised
    cross-validation. The penalty is then divided by ``relief``.
    """
    candidates = np.geomspace(1e-6, 1e8, 113) if penalty is None else np.array([penalty])
    shrinkage = 1 / (1 + candidates[:, None] * roughness)  # (candidate, function)
    variances = np.einsum("...ii->...i", moments)
    outside = np.maximum(total - variances.sum(axis=-1), NEGLIGIBLE * total)
    residual = outside[..., None] + variances @ ((1 - shrinkage) ** 2).T
    free = np.maximum(len(basis) - shrinkage.sum(axis=1), NEGLIGIBLE)
    chosen = candidates[np.argmin(residual / free**2, axis=-1)] / relief
    kept = 1 / (1 + chosen[..., None] * roughness)

    residual = outside + (variances * (1 - kept) ** 2).sum(axis=-1)
    free = len(basis) - len(roughness) + ((1 - kept) ** 2).sum(axis=-1)
    middle = kept[..., :, None] * moments * kept[..., None, :]
    noise = residual / np.maximum(free, 1.0)
    return Decomposition(*_eigenfunctions(weights, basis, middle), noise, kept)


def face_aic(found: Decomposition, basis: Array, moments: Array, total: Array, count: int) -> Array:
    """AIC (..., component) of 1, 2, ... components plus white noise, for ``count`` curves."""
    frame = np.linalg.qr(basis.T @ found.functions).Q
    along = np.einsum("...fk,...fk->...k", frame, moments @ frame)
    floor = NEGLIGIBLE * total[..., None]
    free = np.maximum(len(basis) - np.arange(1, along.shape[-1] + 1), 1)
    noise = np.maximum(total[..., None] - along.cumsum(axis=-1), floor) / free
    deviance = np.log(np.maximum(along, floor)).cumsum(axis=-1) + free * np.log(noise)
    return _aic(count * deviance, found)


def _aic(deviance: Array, found: Decomposition) -> Array:
    """Each component costs its variance and the directions left to its eigenfunction."""
    cost = (found.values.shape[-1] - np.arange(deviance.shape[-1])).cumsum()
    return np.where(found.values[..., : cost.shape[-1]] > 0, deviance + 2 * cost, np.inf)


def count_for_share(values: Array, share: float) -> Array:
    """The fewest components whose eigenvalues (..., component) reach ``share`` of their sum."""
    running = values.cumsum(axis=-1)
    return 1 + (running < share * running[..., -1:]).sum(axis=-1)


def _eigenfunctions(weights: Array, basis: Array, middle: Array) -> tuple[Array, Array]:
    """``core.grid.eigenfunctions`` of ``basis @ middle @ basis.T``, at the size of ``middle``."""
    root = np.sqrt(weights)[:, None]
    frame, triangle = np.linalg.qr(root * basis)
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    values = np.where(values > NEGLIGIBLE * np.abs(values[..., -1:]), values, 0.0)
    return values[..., ::-1], fix_signs(frame / root @ vectors[..., ::-1])


def pace(
    grid: Array, weights: Array, curves: Array, size: int, degree: int, penalty: float | None
) -> tuple[Array, Decomposition, Array]:
    """The mean, the components and their AIC, from curves (curve, location) with NaN in gaps.

    ``penalty=None`` chooses both smoothers by cross-validation over whole curves.
    """
    basis, rough = BSplines.even(grid[0], grid[-1], size, degree)(grid), difference_penalty(size)
    seen = ~np.isnan(curves)
    # Folds go by the curves' own values, so that the order of the rows does not matter.
    ranked = np.lexsort([*np.nan_to_num(curves).T, np.nanmean(curves, axis=1)])
    folds = [ranked[k::FOLDS] for k in range(FOLDS)]

    # 1. The mean, from all the observations pooled.
    level = np.nanmean(curves)
    grams = np.array([basis.T * seen[rows].sum(axis=0) @ basis for rows in folds])
    sums = np.array([np.nansum(curves[rows] - level, axis=0) @ basis for rows in folds])
    mean = level + basis @ _penalised(grams, sums, rough, penalty)
    centred = np.where(seen, curves - mean, 0.0)

    # 2. The surface, from products within a curve. Squares hold the noise and are left out.
    pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(grid), -1)
    grams, sums = np.empty((FOLDS, size**2, size**2)), np.empty((FOLDS, size**2))
    for k, rows in enumerate(folds):
        counts, coordinates = seen[rows] @ pairs, centred[rows] @ basis
        gram = counts.T @ counts - pairs.T * seen[rows].sum(axis=0) @ pairs
        grams[k] = gram.reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
        sums[k] = (coordinates.T @ coordinates).ravel() - (centred[rows] ** 2).sum(axis=0) @ pairs
    both_ways = np.kron(rough, np.eye(size)) + np.kron(np.eye(size), rough)
    middle = _penalised(grams, sums, both_ways, penalty)
    values, functions = _eigenfunctions(weights, basis, middle.reshape(size, size))

    # 3. The noise variance and the AIC, from the Gaussian likelihood of what was observed.
    rank = max(int((values > 0).sum()), 1)
    gram, projected = _normal_equations(centred, seen, (functions * np.sqrt(values))[:, :rank])
    squares, observed = float((centred**2).sum()), int(seen.sum())
    noise, deviance = np.transpose(
        [_noise(gram[:, :k, :k], projected[:, :k], squares, observed) for k in range(1, rank + 1)]
    )
    found = Decomposition(values, functions, noise[-1])
    return mean, found, _aic(deviance, found)


def _penalised(grams: Array, sums: Array, rough: Array, penalty: float | None) -> Array:
    """Penalised least squares from each fold's normal equations."""
    gram, total = grams.sum(axis=0), sums.sum(axis=0)
    size = np.trace(gram) / len(gram)
    ridged = gram + NEGLIGIBLE * size * np.eye(len(gram))

    def held_out_error(weight: float) -> float:
        fits = np.linalg.solve(ridged - grams + weight * rough, (total - sums)[..., None])
        return float((fits * (grams @ fits - 2 * sums[..., None])).sum())

    if penalty is None:
        penalty = min(size * np.geomspace(1e-4, 1e3, 15), key=held_out_error)
    return np.linalg.solve(ridged + penalty * rough, total)


def _noise(gram: Array, projected: Array, squares: float, observed: int) -> tuple[float, float]:
    """The most likely noise variance given the components, and its deviance."""
    values, vectors = np.linalg.eigh(gram)
    values, along = np.maximum(values, 0.0), np.einsum("nk,nkd->nd", projected, vectors) ** 2

    def deviance(noise: float) -> float:
        residual = max(squares - (along / (values + noise)).sum(), 0.0)
        return np.log1p(values / noise).sum() + observed * np.log(noise) + residual / noise

    best = squares / observed * 1e-4
    for reach in (1e4, 10, 1.8, 1.16, 1.04):
        best = min(best * np.geomspace(1 / reach, reach, 9), key=deviance)
    return best, deviance(best)


def _normal_equations(centred: Array, seen: Array, loadings: Array) -> tuple[Array, Array]:
    """Each curve's cross-products (curve, k, k) and (curve, k) over the points that it has."""
    pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
    count = loadings.shape[1]
    return (seen @ pairs).reshape(-1, count, count), np.where(seen, centred, 0.0) @ loadings


def eigenfunction_error(
    function: Array, found: Decomposition, count: int, basis: Array, weights: Array, curves: int
) -> Array:
    """A root (direction, location) of the covariance that FACE's noise gives to ``function``.

    It is a combination of the first ``count`` eigenfunctions. To first order, the k-th of them is
    off by smoothed white noise of variance ``noise / (curves * value_k)``. Error within their
    span changes only the coefficients.
    """
    functions = found.functions[:, :count]
    integrals = weights[:, None] * functions
    variance = found.noise * ((function @ integrals) ** 2 / found.values[:count]).sum() / curves
    smoothed = (basis * found.kept).T
    return np.sqrt(variance) * (smoothed - smoothed @ integrals @ functions.T)


def eigenfunction_steps(
    coef: Array, found: Decomposition, centred: Array, basis: Array, weights: Array
) -> Array:
    """Each curve's share (curve, location) of the error in ``sum of coef_k phi_k``, to first order.

    A curve with score xi_k turns the k-th eigenfunction by xi_k / (curves * value_k) times its own
    smoothed residual. Unlike ``eigenfunction_error``, this does not take that to be white noise.
    """
    values, functions = found.values[: len(coef)], found.functions[:, : len(coef)]
    own, seen = scores(centred, values, functions, float(found.noise)), ~np.isnan(centred)
    residuals = np.where(seen, centred - own @ functions.T, 0.0) / np.maximum(seen.sum(axis=0), 1)
    smoothed = (residuals @ basis * (1.0 if found.kept is None else found.kept)) @ basis.T
    outside = smoothed - (smoothed * weights) @ functions @ functions.T
    return (own @ (coef / values))[:, None] * outside


def score_weights(values: Array, functions: Array, noise: Array) -> Array:
    """The matrix (..., location, component) from a complete, centred curve to its scores."""
    ridge = (noise[..., None] / values)[..., None] * np.eye(values.shape[-1])
    return functions @ np.linalg.inv(functions.mT @ functions + ridge)


def scores(centred: Array, values: Array, functions: Array, noise: float) -> Array:
    """Each score's expectation given its centred curve (curve, location), which may have gaps."""
    found = centred @ score_weights(values, functions, np.asarray(noise))
    gappy = np.flatnonzero(np.isnan(centred).any(axis=1))
    for block in blocks(len(gappy), len(values) ** 2) if len(gappy) else ():
        rows = gappy[block]
        gram, projected = _normal_equations(centred[rows], ~np.isnan(centred[rows]), functions)
        found[rows] = np.linalg.solve(gram + np.diag(noise / values), projected[..., None])[..., 0]
    return found
