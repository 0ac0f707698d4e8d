"""The two covariances of smoothed estimates in Cui et al. (2022), and their bands.

Section 3.1 derives one from the model, section 3.2 takes one from a bootstrap of subjects, and
section 4 simulates Gaussian curves from either to find the joint band's quantile.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import covariance_root, multiplier_draws, ratio
from fdalab.core.inference.draws import Simulated
from fdalab.core.linalg import axes_last
from fdalab.core.mixed.models import MixedFit
from fdalab.core.mixed.structure import Structure, subject_products
from fdalab.core.splines import Smoother


@dataclass(frozen=True)
class GaussianErrors:
    """Algorithm 2. It simulates spline coefficients, so no principal component need be dropped."""

    coef: Array  # (term, location) smoothed
    smoothers: Sequence[Smoother]  # of each term
    covariance: Callable[[int, int], Array]  # of two terms' coefficients: (function, function)
    method: str
    draws: int
    seed: int
    terms: Sequence[int] = ()  # those that are simulated together

    def among(self, rows: Array) -> "GaussianErrors":
        """Ready to ``combine`` each of these ``rows`` of weights, from the same draws."""
        return replace(self, terms=np.flatnonzero(rows.any(axis=0)).tolist())

    @cached_property
    def _root(self) -> Array:
        covariance = np.block([[self.covariance(r, t) for t in self.terms] for r in self.terms])
        scale = np.sqrt(np.abs(np.diag(covariance)))
        return covariance_root(ratio(covariance, np.outer(scale, scale))) * scale

    def combine(self, weights: Array, noise: Array | None = None) -> Simulated:
        basis = np.hstack([weights[k] * self.smoothers[k].basis for k in self.terms])
        root, value = self._root @ basis.T, weights @ self.coef
        errors = multiplier_draws(root, self.draws, np.random.default_rng(self.seed))
        return Simulated(value, value, errors, root)


class BootstrapCovariance:
    """Algorithm 1, from the pointwise refits ``raw`` (draw, term, location).

    Each resample chooses its own penalties. A refit that failed is interpolated from its
    neighbours, and a resample in which half or more failed is left out.
    """

    def __init__(
        self, raw: Array, grid: Array, smoothers: Sequence[Smoother], criterion: str
    ) -> None:
        used = np.array([smoother.used for smoother in smoothers])
        failed = np.isnan(raw[:, 0]) & used.any(axis=0)
        kept = failed.sum(axis=1) < used.any(axis=0).sum() / 2
        self.kept, self.interpolated = int(kept.sum()), int(failed[kept].sum())
        raw = raw[kept]
        for draw, term in np.argwhere((failed[kept, None] & used).any(axis=2)):
            good = used[term] & ~np.isnan(raw[draw, term])
            raw[draw, term] = (
                np.interp(grid, grid[good], raw[draw, term, good]) if good.any() else 0
            )
        self.centred = []
        for curves, smoother in zip(raw.swapaxes(0, 1), smoothers, strict=True):
            coefficients = smoother.coefficients(curves, smoother.choose(curves, criterion))
            self.centred.append(coefficients - coefficients.sum(axis=0) / max(self.kept, 1))

    def __call__(self, r: int, t: int) -> Array:
        return self.centred[r].T @ self.centred[t] / (self.kept - 1)


class AnalyticCovariance:
    """Equation (3) between the smoother's matrices. Residuals are independent along the grid.

    ``residuals`` (location, row) are the responses less the fixed part, NaN where missing, and
    ``loadings`` come from ``LinearModels.loadings``. ``smoother`` reads every location that was
    fitted, and ``by_term`` has each term's own smoother and penalty.
    """

    def __init__(
        self,
        fit: MixedFit,
        loadings: Array,
        residuals: Array,
        structure: Structure,
        smoother: Smoother,
        by_term: Sequence[tuple[Smoother, Array]],
    ) -> None:
        used = smoother.used
        self.loadings, self.pointwise = loadings[used], fit.covariance[used]
        self.smoothers = [own.coefficients(np.eye(len(used))[used], k) for own, k in by_term]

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
    seen, z = ~np.isnan(residuals.T), structure.z.T  # z is (q, row, location or 1)
    z = z if seen.all() else z * seen
    zr = subject_products(structure.sums, z, [np.where(seen, residuals.T, 0.0)], len(residuals))
    zz = subject_products(structure.sums, z, z, z.shape[2])
    zr, zz = zr[:, 0].transpose(1, 2, 0), axes_last(zz)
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
