"""The functional nonlinear mixed-effects model of Kong, Luo, Xie, Zhu and Zhu (2024).

y_ij(s) = f(beta(s) + b_i(s), x_ij) + e_ij(s)                                            (1)
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array, Seed
from fdalab.core.kernels import candidate_bandwidths, kernel_weights, local_polynomial
from fdalab.core.mixed.models import OK
from fdalab.data.arguments import check_count, check_positive, listing, seeded
from fdalab.data.design import Data, Grid
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.means import GrowthCurve
from fdalab.models.fnmem.mean import MeanModel, covariates_of, read_mean
from fdalab.models.fnmem.modes import Panel
from fdalab.models.fnmem.nlmm import NonlinearFit, fit_nlmm, screen
from fdalab.models.fnmem.result import FnmemFit, Smoothed

MAX_NODES = 10_000  # in one subject's integral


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
    check_count("restarts", restarts, 0)
    check_count("draws", draws, 20)
    check_positive("tolerance", tolerance)
    for option, width in (("bandwidth", bandwidth), ("random_bandwidth", random_bandwidth)):
        if width is not None:
            check_positive(option, width)
    model = read_mean(response, mean, data, group, start, random, grid)
    design, q = model.design, len(model.random)
    nodes = _check_size(model, nodes, draws)
    panel = Panel(design.response.values, covariates_of(design), design.subject)
    status = screen(panel, len(model.parameters), q)
    _check_enough(model, status, status == OK)

    # Section 2.1, first step: maximum likelihood at each location, then a kernel smooth.
    with tqdm(
        total=np.sum(status == OK), desc="fnmem", unit="location", delay=2, leave=False
    ) as bar:
        pointwise = fit_nlmm(
            model.mean, panel, model.guess, q,
            nodes=nodes, restarts=restarts, tolerance=min(tolerance, 0.01), progress=bar.update,
        )  # fmt: skip
    _check_enough(model, pointwise.status, pointwise.usable)
    smoothed = _smooth(pointwise, np.asarray(design.response.grid), bandwidth)

    # The second and third steps, and the tests of section 2.2, are the fit's, when asked for.
    multipliers = seeded(seed).standard_normal((draws, panel.subjects))
    return FnmemFit(model, panel, pointwise, smoothed, multipliers, nodes, random_bandwidth)


def _smooth(pointwise: NonlinearFit, grid: Array, bandwidth: float | None) -> Smoothed:
    """Smooth the usable locations' estimates, and find each subject's part in their error."""
    s, beta = grid[pointwise.usable], pointwise.coef[pointwise.usable]

    # Step (II): in the linearised model (2), subject i moves the estimate by H^-1 S_i.
    information = pointwise.information[pointwise.usable].sum(axis=1)
    size = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    size = size[:, None] * size[:, :, None]
    inverse = np.linalg.inv(information / size) / size
    influence = pointwise.scores[pointwise.usable] @ inverse

    # Neighbours' errors are correlated, and the bias adds to the bands' error, so the
    # cross-validated bandwidth is halved. Standard errors put the parameters on one scale.
    if bandwidth is None:
        candidates = candidate_bandwidths(s, 10, steps=1.05, share=0.2)
        scaled = beta / np.sqrt(np.median(np.diagonal(inverse, axis1=1, axis2=2), axis=0))
        scores = [_left_out_error(s, scaled, h) for h in candidates]
        bandwidth = float(candidates[np.argmin(scores)]) / 2
    kernel = local_polynomial(s, bandwidth, degree=0)

    # The bias is beta' m1 + beta'' m2 / 2 with the kernel's moments on this grid, and derivatives
    # from a local quadratic fit. Inside an even grid it is the paper's beta'' h^2 mu_2 / 2.
    pilot, offsets = max(2 * bandwidth, 2.5 * np.median(np.diff(s))), s - s[:, None]
    corrected = kernel.copy()
    for order in (1, 2):
        derivative = np.nan_to_num(local_polynomial(s, pilot, degree=2, derivative=order))
        corrected -= (kernel * offsets**order).sum(axis=1, keepdims=True) / order * derivative
    return Smoothed(
        bandwidth,
        kernel @ beta,
        corrected @ beta,
        np.tensordot(corrected, influence, 1),
        influence,
        inverse,
    )


def _left_out_error(s: Array, beta: Array, bandwidth: float) -> float:
    """CV(h). A location with no other in reach is predicted by its nearest neighbour."""
    weights = kernel_weights(s, bandwidth)
    np.fill_diagonal(weights, 0.0)
    gaps = np.diff(s, prepend=-np.inf, append=np.inf)
    alone = np.flatnonzero(weights.sum(axis=1) == 0)
    weights[alone, alone + np.where(gaps[:-1] < gaps[1:], -1, 1)[alone]] = 1.0
    return float(np.mean((beta - weights @ beta / weights.sum(axis=1, keepdims=True)) ** 2))


def _check_size(model: MeanModel, nodes: int | None, draws: int) -> int:
    """Refuse what is too large, and return the number of nodes."""
    design, p, q = model.design, len(model.parameters), len(model.random)
    if nodes is None:
        nodes = next(n for n in (7, 5, 3, 1) if n**q <= 250)
    check_count("nodes", nodes)
    if nodes > 100 or int(nodes) ** q > MAX_NODES:
        raise InputError(
            f"nodes={nodes} with {q} random parameters is {int(nodes) ** q:,} points for each "
            f"subject; the limits are 100 and {MAX_NODES:,}. Use fewer nodes or random parameters."
        )
    (rows, points), subjects = design.response.values.shape, len(design.random[0].labels)
    if subjects <= max(p, q + 1):
        raise InputError(
            f"{subjects} levels of {design.random[0].group!r} are too few for {p} parameters, of "
            f"which {listing(model.random)} are random. Add subjects, or simplify the mean."
        )
    by_row, by_subject = 3 * (len(design.fixed) + p + 3), p * (8 * p + 3 * q * q + 12)
    numbers = points * (rows * by_row + subjects * by_subject + 12 * points + 3 * draws * p)
    check_memory(8 * numbers, f"fnmem on {rows:,} curves of {points:,} points")
    return nodes


def _check_enough(model: MeanModel, status: Array, usable: Array) -> None:
    """Refuse a model that could be fitted almost nowhere, and say why."""
    if usable.sum() >= 3:
        return
    words, counts = np.unique(status[~usable].astype(str), return_counts=True)
    found = ", ".join(f"{word}: {count}" for word, count in zip(words, counts, strict=True))
    advice = "Try a start of the right order of size, or fewer random parameters."

    # Parameters that the data cannot tell apart have dependent derivatives at every value.
    x = covariates_of(model.design)
    nearby = np.nanmedian(model.guess, axis=0) + model.mean.scale * np.linspace(
        0.01, 0.02, len(model.parameters)
    )
    with np.errstate(all="ignore"):
        slopes = np.reshape(model.mean.with_slopes(nearby[:, None, None], x)[1], (len(nearby), -1))
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
    values, vectors = np.linalg.eigh(slopes @ slopes.T)
    if (tied := (np.abs(vectors[:, values < 1e-10]) > 1e-3).any(axis=1)).any():
        names = [name for name, flag in zip(model.ordered, tied, strict=True) if flag]
        columns = listing(column.name for column in model.design.fixed) or "none"
        advice = (
            f"The data cannot determine {listing(names)}: a parameter is unused or redundant, or "
            f"a column ({columns}) is constant or a copy of another. Drop a parameter."
        )
    raise InputError(
        f"{model.name} could be fitted to {model.design.response.name!r} at only {usable.sum()} "
        f"of {len(status)} locations ({found}). {advice}"
    )
