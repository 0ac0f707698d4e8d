"""From the user's design and options to what the steps take, refusing what they cannot fit."""

from collections.abc import Mapping

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.grid import varies
from fdalab.core.kernels import candidate_bandwidths
from fdalab.core.linalg import orthonormalising
from fdalab.core.varying import Curves
from fdalab.data.arguments import check_choice, check_positive, listing
from fdalab.data.design import Design, Needs, stack
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fmem import steps
from fdalab.models.fmem.result import SMOOTHERS, Layout
from fdalab.models.fmem.surfaces import gram_matrices
from fdalab.models.local_contributions import working_size
from fdalab.models.support import LinearSupport

NEEDS = Needs("fmem", response="curve", curves="no", nesting=False)


def check_size(design: Design, bins: int, draws: int) -> None:
    """Refuse a fit that would not fit in memory."""
    rows, points = design.response.values.shape
    subjects, terms = design.subject.max() + 1, len(design.fixed)
    random = len(design.random[0].columns) if design.random else 0
    arrays = rows * (8 + 3 * terms + random**2) + subjects * (3 * terms**2 + 2 * random**2)
    surfaces = (12 * (random**2 + 1) + 24) * min(bins, points) ** 2
    surfaces += 6 * subjects * (random**2 + 1) ** 2
    check_memory(
        8.0 * (points * (arrays + (terms + 3) * draws) + surfaces + working_size(design, draws)),
        f"fmem on {rows:,} curves of {points:,} points",
        "Use fewer rows, terms, draws or bins, or average neighbouring points.",
    )


def arrange(design: Design) -> tuple[Curves, Layout]:
    """Sort the rows by subject, standardise the covariates and set unusable locations aside."""
    order = np.argsort(design.subject, kind="stable")
    y, x, z = design.response.values[order], stack(design.fixed)[order], np.empty((len(order), 0))
    x_units, z_units = orthonormalising(x), np.eye(0)
    for term in design.random:
        z = stack(term.columns)[order]
        z_units = orthonormalising(z) if term.correlated else np.diag(np.mean(z**2, 0) ** -0.5)
    x, z, observed = x @ x_units, z @ z_units, ~np.isnan(y)

    used, name = varies(y) & (observed.sum(axis=0) > x.shape[1]), design.response.name
    if used.sum() < NEEDS.min_points:
        raise InputError(
            f"{name!r} varies and has enough values at only {used.sum()} grid points, and fmem "
            f"needs {NEEDS.min_points}. Supply more points, or use an ordinary mixed model."
        )
    y, observed = y.compress(used, axis=1), observed.compress(used, axis=1)
    if observed.mean() < 0.5:
        raise InputError(
            f"{1 - observed.mean():.0%} of the values of {name!r} are missing, and fmem needs at "
            "least half to estimate its covariances. Put the curves on fewer points with "
            "from_long(..., points=20), or use famm."
        )
    y = np.where(observed, y, np.nanmean(y, axis=0))
    assert design.response.grid is not None
    curves = Curves(design.response.grid[used], y, observed, x, z, design.subject[order])
    return curves, Layout(order, LinearSupport(design, failed=~used), x_units, z_units)


def check_residuals(design: Design, initial: steps.Estimate) -> None:
    """Refuse a response that step I fits exactly."""
    if np.any(initial.residuals.std(axis=0) <= 1e-10 * initial.curves.y.std(axis=0)):
        raise InputError(
            f"The covariates give {design.response.name!r} exactly, so it has no covariance to "
            "estimate. Check that no term is computed from the response."
        )


def covariance_entries(design: Design, curves: Curves) -> Array:
    """The entries (2, pair) of Sigma_b to estimate, once it is clear that the visits allow it."""
    size = curves.z.shape[1]
    correlated = all(term.correlated for term in design.random)
    pairs = np.array(np.nonzero(np.ones((size, size)) if correlated else np.eye(size)))
    values = np.linalg.eigvalsh(gram_matrices(curves, pairs).sum(axis=0))
    if values[0] < 1e-9 * values[-1]:
        (term,) = design.random
        raise InputError(
            f"The visits cannot separate the covariances of {listing(c.name for c in term.columns)}"
            f" within {term.group!r} from each other and from the noise. Drop a random slope"
            + ("." if correlated else ", or centre its covariate.")
        )
    return pairs


def bandwidths_to_try(given: object, grid: Array, bins: int) -> dict[str, Array]:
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
