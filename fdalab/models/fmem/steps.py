"""Steps I to IV of Zhu, Chen, Luo, Yuan and Wang (2019), section 2.2, on arrays.

``method`` states the model and names its parts. Each step is one function here, in order.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fdalab.core import linalg
from fdalab.core.arrays import Array
from fdalab.core.kernels import bridge_gaps, interpolate, smooth
from fdalab.core.varying import Curves, Regression, VisitWeights
from fdalab.models.fmem.surface_scores import subject_scores, visit_scores
from fdalab.models.fmem.surfaces import Surfaces, pointwise_visit_variance

# An estimate of Sigma_eG(s, s) can be zero or negative, and step III divides by it. It is kept
# above this share of the residual variance.
VISIT_FLOOR = 0.02


@dataclass
class Bandwidths:
    """Each smoother's candidates, and then their scores and the choice among them.

    The keys name the paper's bandwidths: "initial" is h_1, "subject" is h_2, "visit" is h_3,
    "refined" is h_beta, and "curves" is step IV's h_s.
    """

    candidates: dict[str, Array]
    scores: dict[str, Array] = field(default_factory=dict)
    chosen: dict[str, float] = field(default_factory=dict)

    def choose(self, name: str, score: Callable[[Array], Array]) -> float:
        """The candidate with the lowest score. A single candidate is taken unscored."""
        candidates, best = self.candidates[name], 0
        if len(candidates) > 1:
            self.scores[name] = score(candidates)
            best = int(np.argmin(self.scores[name]))
        self.chosen[name] = float(candidates[best])
        return self.chosen[name]


@dataclass(frozen=True)
class Covariances:
    """Step II's estimates: surfaces on their own ``grid``, and variances on the curves' grid."""

    grid: Array  # (bin,)
    subject_surface: Array  # (random term, random term, bin, bin)
    visit_surface: Array  # (bin, bin)
    subject_root: Array  # (random term, random term, location), a square root of Sigma_b(s, s)
    visit: Array  # (location,)
    noise: Array  # (location,)
    boundary: Array  # (location,) flags: an estimate had to be raised to be a variance

    @property
    def pooled(self) -> Array:
        """Sigma_b(s, s) over the variance within subjects, each summed along the grid."""
        root = self.subject_root
        return np.einsum("akm,bkm->ab", root, root) / np.sum(self.visit + self.noise)


class Estimate(Regression):
    """A local linear estimate ``beta`` (term, location), at the bandwidth chosen for ``name``."""

    def __init__(
        self, curves: Curves, weigh: Callable[[Array], Array], name: str, bandwidths: Bandwidths
    ) -> None:
        super().__init__(curves, weigh)
        self.bandwidth = bandwidths.choose(name, self.cross_validate)
        self.beta = self.coef(self.bandwidth)

    @property
    def residuals(self) -> Array:
        return self.curves.y - self.curves.x @ self.beta


def initial_estimate(curves: Curves, bandwidths: Bandwidths) -> Estimate:
    """Step I, (2.3) to (2.6): every observed value has the same weight."""
    return Estimate(curves, lambda values: values * curves.seen, "initial", bandwidths)


def bin_means(values: Array, bins: int) -> Array:
    """Section 2.3: average (..., location) over at most ``bins`` runs of neighbouring points."""
    size = values.shape[-1]
    edges = np.linspace(0, size, min(bins, size) + 1).round().astype(int)
    return np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges)


def covariances(initial: Estimate, pairs: Array, bins: int, bandwidths: Bandwidths) -> Covariances:
    """Step II. ``pairs`` (2, pair) lists the entries of Sigma_b that are not held at zero."""
    curves = initial.curves
    residuals = bridge_gaps(initial.residuals, curves.observed, curves.grid)
    coarse = bin_means(curves.grid, bins)

    # (S1) Least squares, (2.7), and (S2) local constant smoothing, (2.8).
    surfaces = Surfaces(coarse, bin_means(residuals, bins), curves, pairs)
    subject = surfaces.subject(bandwidths.choose("subject", partial(subject_scores, surfaces)))
    visit = surfaces.visit(bandwidths.choose("visit", partial(visit_scores, surfaces)))

    # Their diagonals, made into valid variances. The noise is what smoothing left out: it is the
    # paper's Sigma_eL, from the unnumbered formula at the end of step II.
    subject_variance = interpolate(np.einsum("klmm->klm", subject), coarse, curves.grid)
    values, vectors = np.linalg.eigh(linalg.axes_last(subject_variance))
    root = linalg.axes_first(vectors * np.sqrt(np.maximum(values, 0.0))[:, None])
    visit_variance = interpolate(visit.diagonal(), coarse, curves.grid)
    noise = np.maximum(pointwise_visit_variance(residuals, curves, pairs) - visit_variance, 0.0)
    floor = VISIT_FLOOR * np.mean(residuals**2, axis=0)
    boundary = (visit_variance < floor) | (values < 0).any(axis=1)
    return Covariances(
        coarse, subject, visit, root, np.maximum(visit_variance, floor), noise, boundary
    )


def refined_estimate(curves: Curves, found: Covariances, bandwidths: Bandwidths) -> Estimate:
    """Step III, (2.9) and (2.10): weights from the covariance of the smooth parts alone."""
    weights = VisitWeights(curves, found.subject_root, found.visit)
    return Estimate(curves, weights, "refined", bandwidths)


def individual_curves(
    refined: Estimate, found: Covariances, bandwidths: Bandwidths
) -> tuple[Array, Array]:
    """Step IV: u_G (row, location) and the predicted b_i (subject, random term, location)."""
    curves = refined.curves
    residuals = bridge_gaps(refined.residuals, curves.observed, curves.grid)

    # A curve is smoothed with no help from other subjects, so leaving one out would say nothing.
    # Generalised cross-validation, pooled over the curves, takes its place.
    def generalised_score(bandwidth: float) -> float:
        smoothed, leverage = smooth(residuals, curves.grid, bandwidth)
        error, freedom = (residuals - smoothed)[curves.observed], 1 - leverage.mean()
        return error @ error / len(error) / freedom**2 if freedom > 1e-9 else np.inf

    bandwidth = bandwidths.choose("curves", np.vectorize(generalised_score, otypes=[float]))
    weights = VisitWeights(curves, found.subject_root, found.visit + found.noise)
    effects, _ = smooth(weights.predict(residuals), curves.grid, bandwidth)
    return smooth(residuals, curves.grid, bandwidth)[0], effects
