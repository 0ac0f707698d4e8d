"""FMEM: the functional mixed-effects model of Zhu, Chen, Luo, Yuan and Wang (2019).

This file checks the input and runs the steps, which are in ``fmem_steps``.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array, Seed
from fdalab.core.kernels import candidate_bandwidths
from fdalab.core.linalg import orthonormalising
from fdalab.data.arguments import check_choice, check_count, check_positive, listing
from fdalab.data.build import build_design
from fdalab.data.design import Data, Design, Grid, Needs, stack
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fmem import steps
from fdalab.models.fmem.result import SMOOTHERS, FmemFit, Layout
from fdalab.models.fmem.surfaces import gram_matrices
from fdalab.models.fmem.varying import Curves

_NEEDS = Needs("fmem", response="curve", curves="no", nesting=False)


def fmem(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    bandwidths: Mapping[str, float | Sequence[float]] | None = None,
    bins: int = 128,
    draws: int = 1000,
    seed: Seed = 0,
) -> FmemFit:
    """Fit a functional mixed model by local linear smoothing, weighted for repeated visits.

    Lesson 7 of the course builds it by hand.

    ``formula`` has a curve on the left and at most one random term, as in
    ``"fa ~ sex + age + (age | id)"``. ``grid`` overrides the curve's positions.

    ``bandwidths`` maps any of "initial", "subject", "visit", "refined" and "curves" to a
    half-width in the grid's units, or to a list of them to choose from. The others are chosen by
    cross-validation. A grid of more than ``bins`` points is averaged into that many bins to
    estimate the covariance surfaces. ``draws`` and ``seed`` govern the bands and the tests.
    """
    check_count("bins", bins, 4)
    check_count("draws", draws, 20)
    design = build_design(formula, data, grid=grid, needs=_NEEDS)
    _check_memory(design, bins, draws)
    curves, layout = _arrange(design)
    pairs = _covariance_entries(design, curves)
    choice = steps.Bandwidths(_candidates(bandwidths, curves.grid, bins))

    with tqdm(total=4, desc="fmem", unit="step", delay=2, leave=False) as progress:
        initial = steps.initial_estimate(curves, choice)
        _check_residuals(design, initial)
        progress.update()
        covariances = steps.covariances(initial, pairs, bins, choice)
        progress.update()
        refined = steps.refined_estimate(curves, covariances, choice)
        progress.update()
        deviations, effects = steps.individual_curves(refined, covariances, choice)
    return FmemFit(
        design, layout, choice, initial.coef, covariances, refined, deviations, effects, draws, seed
    )


def _check_memory(design: Design, bins: int, draws: int) -> None:
    rows, points = design.response.values.shape
    subjects, terms = design.subject.max() + 1, len(design.fixed)
    random = len(design.random[0].columns) if design.random else 0
    arrays = rows * (8 + 3 * terms + random**2) + subjects * (3 * terms**2 + 2 * random**2)
    surfaces = (12 * (random**2 + 1) + 24) * min(bins, points) ** 2
    check_memory(
        8.0
        * (
            points * (arrays + (terms + 3) * draws) + surfaces + 6 * subjects * (random**2 + 1) ** 2
        ),
        f"fmem on {rows:,} curves of {points:,} points",
        "Use fewer rows, terms, draws or bins, or average neighbouring points.",
    )


def _arrange(design: Design) -> tuple[Curves, Layout]:
    """Sort the rows by subject, standardise the covariates and set unusable locations aside."""
    order = np.argsort(design.subject, kind="stable")
    y, x, z = design.response.values[order], stack(design.fixed)[order], np.empty((len(order), 0))
    x_units, z_units = orthonormalising(x), np.eye(0)
    for term in design.random:
        z = stack(term.columns)[order]
        z_units = orthonormalising(z) if term.correlated else np.diag(np.mean(z**2, 0) ** -0.5)
    x, z, observed = x @ x_units, z @ z_units, ~np.isnan(y)

    status = np.full(y.shape[1], "ok", dtype=object)
    status[np.fmax.reduce(y) == np.fmin.reduce(y)] = "constant"
    if not observed.all():
        cross = np.tensordot(observed, x[:, :, None] * x[:, None], (0, 0))
        too_few = (np.linalg.eigvalsh(cross)[:, 0] < 1e-8) | (observed.sum(axis=0) <= x.shape[1])
        status[too_few] = "missing"
    used, name = status == "ok", design.response.name
    if used.sum() < _NEEDS.min_points:
        raise InputError(
            f"{name!r} varies and has enough values at only {used.sum()} grid points, and fmem "
            f"needs {_NEEDS.min_points}. Supply more points, or use an ordinary mixed model."
        )
    y, observed = y.compress(used, axis=1), observed.compress(used, axis=1)
    if observed.mean() < 0.5:
        raise InputError(
            f"{1 - observed.mean():.0%} of the values of {name!r} are missing, and fmem needs at "
            "least half to estimate its covariances. Average neighbouring points, or use fui."
        )
    y = np.where(observed, y, np.nanmean(y, axis=0))
    assert design.response.grid is not None
    curves = Curves(design.response.grid[used], y, observed, x, z, design.subject[order])
    return curves, Layout(order, status, x_units, z_units)


def _check_residuals(design: Design, initial: steps.Estimate) -> None:
    if np.any(initial.residuals.std(axis=0) <= 1e-10 * initial.curves.y.std(axis=0)):
        raise InputError(
            f"The covariates give {design.response.name!r} exactly, so it has no covariance to "
            "estimate. Check that no term is computed from the response."
        )


def _covariance_entries(design: Design, curves: Curves) -> Array:
    """The entries (2, pair) of Sigma_b to estimate, once it is clear that the visits allow it."""
    size = curves.z.shape[1]
    correlated = all(term.correlated for term in design.random)
    pairs = np.array(np.nonzero(np.ones((size, size)) if correlated else np.eye(size)))
    values = np.linalg.eigvalsh(gram_matrices(curves.z, curves.starts, pairs).sum(axis=0))
    if values[0] < 1e-9 * values[-1]:
        (term,) = design.random
        raise InputError(
            f"The visits cannot separate the covariances of {listing(c.name for c in term.columns)}"
            f" within {term.group!r} from each other and from the noise. Drop a random slope"
            + ("." if correlated else ", or centre its covariate.")
        )
    return pairs


def _candidates(given: object, grid: Array, bins: int) -> dict[str, Array]:
    """The bandwidths to try for each smoother: the user's, or else a range to suit the grid."""
    coarse = steps.bin_means(grid, bins)
    # Sigma_eG(s, s) is smoothed from off the diagonal, so each window needs a second point.
    gaps = np.diff(coarse, prepend=-np.inf, append=np.inf)
    loneliest = np.minimum(gaps[:-1], gaps[1:]).max()
    reach = max(1.5, 1.1 * loneliest / np.median(gaps[1:-1]))
    candidates = dict.fromkeys(SMOOTHERS, candidate_bandwidths(grid))
    candidates["subject"] = candidate_bandwidths(coarse, 6, share=0.25)
    candidates["visit"] = candidate_bandwidths(coarse, 6, steps=reach, share=0.25)

    if given is not None and not isinstance(given, Mapping):
        raise InputError(
            f"bandwidths must map any of {listing(SMOOTHERS)} to numbers, as in "
            "bandwidths={'refined': 0.1}."
        )
    for name, values in (given or {}).items():
        check_choice("A key of bandwidths", name, SMOOTHERS)
        listed = list(np.ravel(np.asarray(values, dtype=object))) or [values]
        for value in listed:
            check_positive(f"bandwidths[{name!r}]", value)
        candidates[name] = np.unique(np.array(listed, dtype=float))
    if candidates["visit"][0] <= loneliest * (1 + 1e-6):
        raise InputError(
            f"bandwidths['visit'] must exceed {loneliest:g}, the largest distance from a point "
            f"to its nearest neighbour, but is {candidates['visit'][0]:g}. Use a wider one."
        )
    return candidates
