"""The functional nonlinear mixed-effects model of Kong, Luo, Xie, Zhu and Zhu (2024).

y_ij(s) = f(beta(s) + b_i(s), x_ij) + e_ij(s)                                            (1)
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fdalab.core.arrays import Array, Seed
from fdalab.data.arguments import seeded
from fdalab.data.design import Data, Grid
from fdalab.means import GrowthCurve
from fdalab.models.fnmem import checks, published, smoothing
from fdalab.models.fnmem.mean import read_mean
from fdalab.models.fnmem.nlmm import fit_nlmm
from fdalab.models.fnmem.result import FnmemFit, Smoothed
from fdalab.models.fnmem.subject_curves import SubjectFunctions


def fnmem(
    response: str,
    mean: Callable[..., Array] | GrowthCurve,
    data: Data,
    *,
    group: str,
    start: Mapping[str, Any] | None = None,
    random: str | Sequence[str] | None = None,
    grid: Grid = None,
    nodes: int | None = None,
    bandwidth: float | None = None,
    random_bandwidth: float | None = None,
    restarts: int = 4,
    tolerance: float = 1e-6,
    draws: int = 1000,
    seed: Seed = 0,
) -> FnmemFit:
    """Fit a nonlinear ``mean`` whose parameters are smooth functions of the position on a curve.

    Lesson 8 of the course builds it by hand.

    ``mean`` is one of ``fdalab.means``, or an elementwise NumPy function. Its arguments that
    ``start`` names are parameters, and the others are columns of ``data``. ``start`` gives each
    parameter a rough value, or one for each location. Those in ``random``, by default all, differ
    between the levels of ``group``.

    ``nodes`` is the number of quadrature points for each random parameter; one is Laplace's
    approximation. ``bandwidth`` and ``random_bandwidth``, in the grid's units, smooth the
    population's and the subjects' functions, and are cross-validated by default. A troubled
    location is started again from a neighbour up to ``restarts`` times. ``tolerance`` is the
    log-likelihood that may be left ungained. ``draws`` sizes the bootstrap of bands and tests.
    """
    checks.check_options(
        restarts, draws, tolerance, bandwidth=bandwidth, random_bandwidth=random_bandwidth
    )
    model = read_mean(response, mean, data, group, start, random, grid)
    nodes = checks.check_size(model, nodes, draws)

    # Section 2.1, first step: maximise the likelihood of (1) at each location by itself,
    pointwise = fit_nlmm(
        model.mean, model.panel, model.guess, len(model.random),
        nodes=nodes, restarts=restarts, tolerance=min(tolerance, 0.01),
    )  # fmt: skip
    checks.check_enough(model, pointwise.status, pointwise.usable)
    linear = published.Linearised(pointwise, np.asarray(model.design.response.grid))

    # and smooth the estimates with a kernel of bandwidth h_1.
    bandwidth = bandwidth or smoothing.choose_bandwidth(linear.s, linear.beta, linear.inverse)
    smoothed = Smoothed(bandwidth, *smoothing.smoothers(linear.s, bandwidth))

    # Second and third steps: the subjects' functions b_i, and their covariance. Bands and tests
    # do without them, so they are computed on first use.
    subjects = SubjectFunctions(model, pointwise, random_bandwidth)

    # Section 2.2: bands and tests give each subject's score a random multiplier tau_i.
    multipliers = seeded(seed).standard_normal((draws, model.panel.subjects))
    return FnmemFit(model, pointwise, linear, smoothed, subjects, multipliers, nodes)
