"""The two covariances of smoothed estimates in Cui et al. (2022), and their bands.

Section 3.1 derives one from the model, section 3.2 takes one from a bootstrap of subjects, and
section 4 simulates Gaussian curves from either to find the joint band's quantile.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import (
    Band,
    band_from_draws,
    covariance_root,
    multiplier_draws,
    ratio,
)
from fdalab.core.mixed.models import MixedFit
from fdalab.core.mixed.structure import Structure
from fdalab.core.splines import Smoother


@dataclass(frozen=True)
class GaussianErrors:
    """Algorithm 2. It simulates spline coefficients, so no principal component need be dropped."""

    basis: Array  # (location, function)
    centre: Array  # (term, function)
    covariance: Callable[[int, int], Array]  # of two terms' coefficients: (function, function)
    draws: int
    seed: int

    def bands(self, contrast: Array) -> list[Band]:
        """One band for each row of ``contrast`` (row, term), all from the same draws."""
        terms = np.flatnonzero(contrast.any(axis=0)).tolist()
        covariance = np.block([[self.covariance(r, t) for t in terms] for r in terms])
        scale = np.sqrt(np.abs(np.diag(covariance)))
        root = covariance_root(ratio(covariance, np.outer(scale, scale))) * scale
        roots = contrast[:, terms] @ root.reshape(len(root), len(terms), -1)
        errors = multiplier_draws(roots, self.draws, np.random.default_rng(self.seed))
        se = np.sqrt(((roots @ self.basis.T) ** 2).sum(axis=0))
        centres = contrast @ self.centre @ self.basis.T
        return [
            band_from_draws(centre, errors[:, k] @ self.basis.T, se[k])
            for k, centre in enumerate(centres)
        ]


class BootstrapCovariance:
    """Algorithm 1, from the pointwise refits ``raw`` (draw, term, location).

    Each resample chooses its own penalties. A refit that failed is interpolated from its
    neighbours, and a resample in which half or more failed is left out.
    """

    def __init__(self, raw: Array, grid: Array, smoother: Smoother, criterion: str) -> None:
        failed = np.isnan(raw[:, 0]) & smoother.used
        kept = failed.sum(axis=1) < smoother.used.sum() / 2
        self.kept, self.interpolated = int(kept.sum()), int(failed[kept].sum())
        raw = raw[kept]
        for draw in np.flatnonzero(failed[kept].any(axis=1)):
            good = ~np.isnan(raw[draw, 0])
            raw[draw] = [np.interp(grid, grid[good], curve[good]) for curve in raw[draw]]
        self.coefficients = smoother.coefficients(raw, smoother.choose(raw, criterion))

    def __call__(self, r: int, t: int) -> Array:
        centred = self.coefficients[:, [r, t]] - self.coefficients[:, [r, t]].mean(axis=0)
        return centred[:, 0].T @ centred[:, 1] / (self.kept - 1)


class AnalyticCovariance:
    """Equation (3) between the smoother's matrices. Residuals are independent along the grid.

    ``residuals`` (location, row) are the responses less the fixed part, NaN where missing, and
    ``loadings`` come from ``LinearModels.loadings``.
    """

    def __init__(
        self,
        fit: MixedFit,
        loadings: Array,
        residuals: Array,
        structure: Structure,
        smoother: Smoother,
        penalty: Array,
    ) -> None:
        used = smoother.used
        self.loadings, self.pointwise = loadings[used], fit.covariance[used]
        self.smoothers = smoother.coefficients(np.eye(len(used))[used], penalty[:, None])

        # G(s, t) = sum_k G_k(s, t) E_k, with one direction E_k for each free entry of a term's G.
        both = np.concatenate([structure.pattern, structure.pattern.mT])
        self.directions = np.unique(both, axis=0)
        surfaces = _moments(np.where(used[:, None], residuals, 0.0), structure, self.directions)
        # At s = t the moments include the noise, and the pointwise fits supply H(s) instead.
        factor = structure.factor(fit.theta)
        own = np.einsum("acs,bcs,kab->ks", factor, factor, self.directions) * fit.residual_variance
        np.einsum("kss->ks", surfaces)[...] = own / self.directions.sum(axis=(1, 2))[:, None]
        shared = smoother.choose(surfaces[:, used].swapaxes(0, 1), "gcv", pooled=True).min()
        smoothed = smoother(smoother(surfaces, shared).mT, shared).mT  # the sandwich smoother
        self.surfaces = smoothed[:, used][:, :, used]

    def __call__(self, r: int, t: int) -> Array:
        left, right = self.loadings[:, :, r], self.loadings[:, :, t]
        raw = np.zeros(self.surfaces.shape[1:])
        for surface, direction in zip(self.surfaces, self.directions, strict=True):
            raw += surface * _over_subjects(left @ direction, right)
        np.fill_diagonal(raw, self.pointwise[:, r, t])
        return self.smoothers[r].T @ raw @ self.smoothers[t]


def _moments(residuals: Array, structure: Structure, directions: Array) -> Array:
    """Equation (4): regress residual products on products of Z, as (direction, s, t).

    Over the pairs of a subject's visits, both sides reduce to that subject's Z'r and Z'Z.
    """
    seen, z = ~np.isnan(residuals), structure.z.T  # z is (q, row, location or 1)
    mask = 1.0 if seen.all() else seen.T
    zr = np.array([structure.sums @ (a * np.where(seen, residuals, 0.0).T) for a in z]).T
    zz = np.array([[structure.sums @ (a * b * mask) for a in z] for b in z]).T
    target = np.array([_over_subjects(zr @ e, zr) for e in directions]).transpose(1, 2, 0)
    normal = np.array(
        [[_over_subjects(zz @ e, f @ zz) for e in directions] for f in directions]
    ).transpose(2, 3, 0, 1)
    normal += 1e-9 * np.eye(len(directions))  # for two locations that share no subject
    solved = np.einsum("...kl,...l->...k", np.linalg.inv(normal), target)
    return solved.transpose(2, 0, 1).copy()


def _over_subjects(a: Array, b: Array) -> Array:
    """Inner products (s, t) of two arrays (location, subject, ...)."""
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T
