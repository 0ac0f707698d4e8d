import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

from fdalab.core.bases import BSplines, difference_penalty
from fdalab.core.splines import spline_smoother

RNG = np.random.default_rng(0)
GRID = np.sort(np.r_[0, RNG.uniform(size=38) ** 2, 1])
CURVE = np.sin(6 * GRID) + 0.2 * RNG.normal(size=40)


def test_a_knot_at_every_point_gives_scipys_smoothing_spline():
    identity = make_smoothing_spline(GRID, np.eye(40), lam=1e-4)(GRID)
    smoother = spline_smoother(GRID, 40)
    penalty = smoother.penalty_for(np.trace(identity))
    np.testing.assert_allclose(smoother(CURVE, penalty), identity @ CURVE, atol=2e-3)


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_the_chosen_penalty_minimises_the_dense_criterion(criterion):
    smoother = spline_smoother(GRID, 12)

    def dense(penalty):
        left = np.eye(40) - smoother(np.eye(40), penalty)
        if criterion == "gcv":
            return np.sum((left @ CURVE) ** 2) / np.trace(left) ** 2
        return 38 * np.log(CURVE @ left @ CURVE) - np.log(np.linalg.eigvalsh(left)[2:]).sum()

    best = min(map(dense, np.logspace(-3, 6, 500)))
    assert dense(smoother.choose(CURVE, criterion)) == pytest.approx(best, rel=1e-4)


def test_a_periodic_smooth_does_not_care_where_the_day_starts():
    hours = np.arange(40.0)
    smoother = spline_smoother(hours, 11, period=40)
    np.testing.assert_allclose(smoother(np.roll(CURVE, 8), 3.0), np.roll(smoother(CURVE, 3.0), 8))
    np.testing.assert_allclose(smoother(CURVE, 1e12), CURVE.mean(), atol=1e-6)


def test_unused_locations_are_ignored_and_filled_in():
    used = (np.arange(40) < 10) | (np.arange(40) > 24)
    line = np.where(used, 2 + 3 * GRID, np.nan)
    smoother = spline_smoother(GRID, 20, used=used)
    np.testing.assert_allclose(
        smoother(line, smoother.choose(line, "gcv")), 2 + 3 * GRID, atol=1e-6
    )


def test_twicing_adds_back_the_smoothed_residuals():
    smoother = spline_smoother(GRID, 12)
    once = smoother(CURVE, 5.0)
    twice = smoother.coefficients(CURVE, 5.0, twice=True) @ smoother.basis.T
    np.testing.assert_allclose(twice, once + smoother(CURVE - once, 5.0))


def test_penalties_have_their_closed_forms():
    splines = BSplines.even(0, 2, 9)
    points = np.linspace(0, 2, 50)
    cube = np.linalg.lstsq(splines(points), points**3)[0]
    assert cube @ splines.gram(2) @ cube == pytest.approx(96)  # the integral of (6 s)^2
    squares = np.arange(9.0) ** 2
    assert squares @ difference_penalty(9) @ squares == 7 * 2**2
