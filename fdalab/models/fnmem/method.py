"""The functional nonlinear mixed-effects model of Kong, Luo, Xie, Zhu and Zhu (2024).

y_ij(s) = f(beta(s) + b_i(s), x_ij) + e_ij(s)                                            (1)
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fdalab.core.arrays import Array, Seed
from fdalab.core.inference.contributions import webb_multipliers
from fdalab.core.inference.estimate import Inference
from fdalab.data.arguments import seeded
from fdalab.data.design import Data, Grid
from fdalab.means import GrowthCurve
from fdalab.models.curve_fit import subject_order
from fdalab.models.fnmem import checks, published, robust
from fdalab.models.fnmem.determined import ParameterSupport
from fdalab.models.fnmem.mean import MeanModel, read_mean
from fdalab.models.fnmem.nlmm import NonlinearFit, fit_nlmm
from fdalab.models.fnmem.result import FnmemFit
from fdalab.models.fnmem.smoothing import KernelSmoother, choose_bandwidth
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
    bandwidth: float | str | None = None,
    random_bandwidth: float | None = None,
    restarts: int = 4,
    tolerance: float = 1e-6,
    inference: str = "robust",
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
    approximation. A troubled location is started again from a neighbour up to ``restarts`` times.
    ``tolerance`` is the log-likelihood that may be left ungained.

    ``bandwidth`` and ``random_bandwidth``, in the grid's units, smooth the population's and the
    subjects' functions, and are cross-validated by default. ``bandwidth="as-coded"`` keeps the
    first at 1.05 grid steps or more, as the authors' script does.

    ``inference`` is "robust", or "published" for the paper's own bands and test. The estimates are
    the same. ``draws`` sizes the bootstrap, and ``seed=None`` gives fresh draws.

    Examples
    --------
    >>> from fdalab.simulate.kong2024 import simulate
    >>> def mean(x1, x2, beta1, beta2):
    ...     return 1 + 0.1 * (x1 * beta1 + x2 * beta2 + 2) ** 3
    >>> data = simulate(model=1, subjects=30, locations=9, seed=1).data
    >>> fit = fnmem("y", mean, data, group="id", start={"beta1": 0.5, "beta2": 0.5})
    >>> fit.coef.shape
    (9, 2)
    >>> fit.test("beta1").pvalue < 0.01
    True
    """
    checks.check_options(restarts, draws, tolerance, random_bandwidth)
    checks.check_smoothing(bandwidth, inference)
    model, rng = read_mean(response, mean, data, group, start, random, grid), seeded(seed)
    nodes = checks.check_size(model, nodes, draws)

    # Section 2.1, first step: maximise the likelihood of (1) at each location by itself.
    pointwise = fit_nlmm(
        model.mean, model.panel, model.guess, len(model.random),
        nodes=nodes, restarts=restarts, tolerance=min(tolerance, 0.01),
    )  # fmt: skip
    checks.check_enough(model, pointwise.status, pointwise.complete)

    # Second step: the subjects' functions b_i. Nothing below needs them, so they are computed on
    # first use. The third step, their covariance, runs when the user calls ``fit.covariance``.
    subjects = SubjectFunctions(model, pointwise, random_bandwidth)

    # Each bootstrap draw gives each subject a random multiplier. The paper's are the normal tau_i,
    # and ``signs`` take their place in the robust inference.
    tau = rng.standard_normal((draws, model.panel.subjects))
    signs = webb_multipliers(draws, model.panel.subjects, rng)[:, subject_order(model.design)]
    return _smooth_and_infer(model, pointwise, subjects, tau, signs, bandwidth, inference)


def _smooth_and_infer(
    model: MeanModel,
    pointwise: NonlinearFit,
    subjects: SubjectFunctions,
    tau: Array,
    signs: Array,
    bandwidth: float | str | None,
    inference: str,
) -> FnmemFit:
    """The cheap part of the method, which ``FnmemFit.update`` runs again."""
    # Section 2.2, step (I): linearise the model around its estimates, which gives model (2).
    linear = published.Linearised(pointwise, model.order)

    # Section 2.1, the rest of the first step: smooth the estimates with a kernel of bandwidth h_1.
    grid, at = np.asarray(model.design.response.grid), pointwise.complete
    if bandwidth is None or isinstance(bandwidth, str):
        floor = bandwidth == "as-coded"
        bandwidth = choose_bandwidth(grid[at], linear.beta[at], linear.inverse[at], floor=floor)
    support = ParameterSupport(model, pointwise, linear, bandwidth)
    smoother = KernelSmoother(grid, support.known, bandwidth)

    # Section 2.2: steps (II) and (III) are the global test, and step (IV) is the bands.
    global_test = partial(published.global_test, linear, smoother, tau)
    errors: Inference
    if inference == "published":
        errors = published.bands(linear, smoother, tau)
    else:
        errors = robust.contributions(pointwise, model.order, linear, smoother, signs)

    again = partial(_smooth_and_infer, model, pointwise, subjects, tau, signs)
    return FnmemFit(
        model, pointwise, linear, smoother, subjects, errors, support, global_test, again
    )
