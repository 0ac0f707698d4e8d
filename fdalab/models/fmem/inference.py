"""The global test and the bands of FMEM: section 3.3 and the appendix of Zhu et al. (2019).

Given its weights and bandwidth, the refined estimate is linear in the responses. A bootstrap
refit is therefore the same linear map applied to resampled scores. A subject's *score* is
X_i' W_i y_i, where W_i is the inverse covariance in (2.9).

The paper's C and beta_0(s) are ``contrast`` and ``value``. The appendix's bootstrap statistic has
a factor n that (3.3) lacks. Here the data and the draws both use (3.3), so they can be compared.
"""

from dataclasses import dataclass

import numpy as np

from fdalab.core import linalg
from fdalab.core.arrays import Array
from fdalab.core.grid import quadrature_weights
from fdalab.core.inference.bands import multiplier_draws
from fdalab.core.kernels import bridge_gaps, smooth
from fdalab.core.varying import local_linear
from fdalab.models.fmem.steps import Estimate

_DRAW_BLOCK = 4_000_000  # numbers in a block of bootstrap scores


def contributions(refined: Estimate) -> Array:
    """Each subject's share (subject, term, location) of the estimate's error.

    Multiply each share by a standard normal tau_i and add them up: that is one draw of the
    appendix's G(s) / sqrt(n), from which the band (3.5) takes its width.
    """
    return refined.solve(refined.bandwidth, refined.scores(refined.residuals)).swapaxes(0, 1)


@dataclass(frozen=True)
class Hypothesis:
    """``contrast @ beta(s) = value(s)``, (3.2), to be tested on the ``refined`` estimate."""

    refined: Estimate
    contrast: Array  # (constraint, term)
    value: Array  # (constraint, location)
    tested: Array | bool = True  # (location,) flags of what the integral covers

    def statistic(self, coef: Array) -> Array:
        """S_n of (3.3), with no bias term, for each set of ``coef`` (term, set, location)."""
        covariance = np.linalg.inv(linalg.axes_last(self.refined.information))
        factor = linalg.cholesky(linalg.axes_first(self.contrast @ covariance @ self.contrast.T))
        distance = np.tensordot(self.contrast, coef, 1) - self.value[:, None]
        squares = (linalg.solve_lower(factor, distance) ** 2).sum(axis=0)
        return squares @ (self.tested * quadrature_weights(self.refined.curves.grid))

    def null_coef(self) -> Array:
        """Step III under the hypothesis: one solution of it, plus a fit in the free directions."""
        refined, curves = self.refined, self.refined.curves
        free = np.linalg.svd(self.contrast)[2][len(self.contrast) :]  # (direction, term)
        solution = np.linalg.pinv(self.contrast) @ self.value
        information = np.einsum("ak,klm,bl->abm", free, refined.information, free)
        scores = free @ refined.scores(curves.y - curves.x @ solution).sum(axis=1)
        rest = local_linear(curves.grid, refined.bandwidth, information, scores[:, None])[:, 0]
        return solution + free.T @ rest

    def null_scores(self, curve_bandwidth: float | None) -> tuple[Array, Array, Array]:
        """Step 1 of the wild bootstrap: the scores of the three parts of the null fit.

        They are the mean's (term, location), each subject's smooth deviations' (subject, term,
        location), and a square root (location, term, term) of the covariance of the noise's.
        With no ``curve_bandwidth``, nothing is split off as noise.
        """
        refined, curves = self.refined, self.refined.curves
        mean = curves.x @ self.null_coef()
        residuals = bridge_gaps(curves.y - mean, curves.observed, curves.grid)
        deviations = residuals
        if curve_bandwidth is not None:
            deviations, _ = smooth(residuals, curves.grid, curve_bandwidth)
        # Each noise value has a normal multiplier of its own. At one location their weighted sum
        # is exactly normal, so it takes one draw a term in place of one a curve.
        noise = (refined.weighted_x * (residuals - deviations)).T  # (location, row, term)
        root = np.asarray(np.linalg.qr(noise, mode="r"))
        root *= np.where(root.diagonal(axis1=1, axis2=2) < 0, -1.0, 1.0)[..., None]
        return refined.scores(mean).sum(axis=1), refined.scores(deviations).swapaxes(0, 1), root

    def null_draws(
        self, curve_bandwidth: float | None, draws: int, rng: np.random.Generator
    ) -> Array:
        """Steps 2 and 3 of the wild bootstrap: S_n on each of ``draws`` resampled data sets."""
        mean, subjects, root = self.null_scores(curve_bandwidth)
        statistics = np.empty(draws)
        for block in linalg.blocks(draws, mean.size, _DRAW_BLOCK):
            count = block.stop - block.start
            scores = mean + multiplier_draws(subjects, count, rng)
            scores += (root.mT @ rng.standard_normal((*root.shape[:2], count))).T
            refits = self.refined.solve(self.refined.bandwidth, scores.swapaxes(0, 1))
            statistics[block] = self.statistic(refits)
        return statistics
