"""The subjects' contributions that FMEM, FAMM and WFMM hand over for robust inference.

All three estimates are biased: by a kernel, by a small basis and its penalty, or by a prior. On
real curves that bias can be many standard errors. So their robust bands are centred on a fit that
smooths as little as the data allow: local lines in a narrow window, with their residuals smoothed
and added back. A subject's visits are weighted by the method's own covariance, averaged along the
grid: weights that are estimated afresh at each position can leave everything to a few subjects.
Given the weights that fit is linear, so each subject is left out exactly, with no refit.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import covariance_root, ratio
from fdalab.core.inference.contributions import Contributions, webb_multipliers
from fdalab.core.kernels import candidate_bandwidths, interpolate
from fdalab.core.varying import Curves, Regression, VisitWeights
from fdalab.data.design import Design
from fdalab.models.curve_fit import subject_order
from fdalab.models.estimable import within_variance
from fdalab.models.support import LinearSupport, Support

# Cross-validation's bandwidth leaves a bias as large as the standard error at a sharp peak. This
# much narrower a window removes most of it.
NARROWER = 3.0
# Smoothing is not worth any bias unless it cuts the standard error by more than this factor.
WORTHWHILE = 1.1


def local_contributions(
    design: Design,
    support: Support,
    curves: Curves,
    covariance: Array,
    units: Array,
    coef: Array,
    draws: int,
    rng: np.random.Generator,
    bandwidth: float | None = None,
) -> Contributions:
    """For the method's estimates ``coef`` (term, location), on the whole grid and in user's units.

    ``curves`` may lack some of the grid, and the user's terms are ``units`` times theirs.
    ``covariance`` is that of their random effects, over the residual variance. ``bandwidth`` is one
    that suits a local linear estimate; without it, cross-validation finds one.
    """
    weights = VisitWeights(curves, covariance_root(covariance)[:, :, None], np.ones(1))
    regression, grid = Regression(curves, weights), support.grid
    present = np.isin(grid, curves.grid)
    if bandwidth is None:
        # Errors count in units of the noise there, so that a quiet stretch is not neglected.
        tried, noise = candidate_bandwidths(curves.grid), within_variance(design)[present]
        bandwidth = float(tried[regression.cross_validate(tried, 1 / noise).argmin()])
    step = float(np.median(np.diff(curves.grid)))
    narrow, centre, steps = _least_smoothing(regression, bandwidth, step)
    centre = interpolate(units @ centre, curves.grid, grid)
    steps = interpolate(np.tensordot(units, steps, 1), curves.grid, grid)
    parts = units @ regression.covariance_parts(narrow) @ units.T
    if parts.shape[1] > 1:  # a location that is absent borrows from the one before it
        parts = parts[:, np.maximum(present.cumsum() - 1, 0)]

    # The method may bridge a short gap in one term that this narrow window does not span. That
    # term is joined across it by a straight line.
    if support.reach and not curves.observed.all():
        windows = LinearSupport(design, 2 * int(0.99 * narrow / step), pooled=True)
        for k, unit in enumerate(np.eye(len(units))):
            known = windows.used(unit)
            if (gaps := support.uncertain(unit) & ~known).any() and known.sum() > 1:
                for own in (centre[k], steps[k]):
                    own[..., gaps] = interpolate(own[..., known], grid[known], grid[gaps])
    return Contributions(coef, centre, steps, parts, subject_signs(design, draws, rng))


def working_size(design: Design, draws: int) -> int:
    """About how many numbers ``local_contributions`` holds at once, for the memory checks."""
    y, terms, subjects = design.response.values, len(design.fixed), int(design.subject.max()) + 1
    per_term = 8 + 6 * terms * np.isnan(y).any()  # gaps make the information differ by location
    return int(terms * (2 * y.size + per_term * subjects * y.shape[1]) + 3 * draws * subjects)


def _least_smoothing(
    regression: Regression, bandwidth: float, step: float
) -> tuple[float, Array, Array]:
    """The bandwidth for the bands, with its centre and steps. ``step`` is the grid's."""
    # The narrowest window holds as many values as there are curves: without gaps, one position.
    least = min(bandwidth, step / 2 / regression.curves.observed.mean())
    centre, steps = regression.jackknife(least)
    if (usual := bandwidth / NARROWER) > max(least, step):
        smooth_centre, smooth_steps = regression.jackknife(usual)
        gain = ratio(np.linalg.norm(steps, axis=1), np.linalg.norm(smooth_steps, axis=1))
        if np.median(gain, axis=1).max() > WORTHWHILE:
            return usual, smooth_centre, smooth_steps
    return least, centre, steps


def subject_signs(design: Design, draws: int, rng: np.random.Generator) -> Array:
    """The wild bootstrap's multipliers (draw, subject), whatever the labels and the row order."""
    order = subject_order(design)
    return webb_multipliers(draws, len(order), rng)[:, order]
