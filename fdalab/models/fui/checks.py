"""What ``fui`` refuses, and what its summary has to say about locations and resamples."""

from collections import Counter

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.mixed.models import MixedFit
from fdalab.data.arguments import check_count, check_positive
from fdalab.data.design import Design
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fui.covariances import BootstrapCovariance
from fdalab.models.support import Support
from fdalab.results.functions import stretches

MIN_POINTS = 4
MAX_UNEVENNESS = 1e5  # beyond it, rounding swamps the penalty between the widest knots
MAX_EFFECTS = 200  # random effects of one subject, those of its nested groups included


def check_smoother(grid: Array, smoothing: str, knots: int | None, period: float | None) -> int:
    """Returns the number of knots."""
    if period is not None:
        check_positive("period", period)
        if period < grid[-1] - grid[0]:
            raise InputError(
                f"period is {period:g}, but the grid spans {grid[-1] - grid[0]:g}. Give the length "
                "of one cycle in the grid's units, such as 1440 for the minutes of a day."
            )
    if knots is None:
        knots = min(max(len(grid) // 2, min(len(grid), 10)), 50)
    check_count("knots", knots, 4)
    if knots > len(grid):
        raise InputError(f"knots is {knots}, but the grid has {len(grid)} points. Use fewer.")
    steps = np.diff(np.quantile(grid, np.linspace(0, 1, knots)))
    if smoothing != "none" and steps.max() > MAX_UNEVENNESS * steps.min():
        raise InputError(
            f"The grid is too uneven for one spline: its knots are from {steps.min():.2g} to "
            f"{steps.max():.2g} apart. Round positions that should coincide, or pass their "
            "logarithms as grid=."
        )
    return knots


def check_job(design: Design, inference: str, resamples: int, draws: int) -> None:
    """Refuse at once what cannot be done, or would not fit in memory."""
    if inference == "analytic" and design.family != "gaussian":
        raise InputError(
            f"inference='analytic' is for Gaussian curves, not family={design.family!r}. "
            "Use 'robust' or 'bootstrap'."
        )
    (rows, points), p, n = design.response.values.shape, len(design.fixed), design.subject.max() + 1
    if n < 3 and inference != "analytic":
        raise InputError(
            f"inference={inference!r} compares subjects, and {design.random[0].group!r} has only "
            f"{n} levels. Make it a fixed effect, or use inference='analytic'."
            if design.random
            else f"inference={inference!r} needs at least 3 curves. Add rows."
        )
    q = 0
    for term in design.random:
        owners = design.subject[np.unique(term.codes, return_index=True)[1]]
        q += len(term.columns) * np.bincount(owners).max()
        if q > MAX_EFFECTS:
            raise InputError(
                f"With {term.group!r}, one subject has {q} random effects, and the limit is "
                f"{MAX_EFFECTS}. Drop that term: robust inference does not need it to be valid."
            )
    curves = sum(column.is_curve for term in design.random for column in term.columns)
    entries = sum(len(t.columns) ** (1 + t.correlated) for t in design.random)
    own = {
        "robust": n * (2 * (p + 4) * points + 2 * draws),
        "analytic": points * (n * q * (2 * p + 4 * q) + points * (2 * entries**2 + 2 * p + 8)),
        "bootstrap": resamples * (n + 3 * p * points + 10_000 * p),
    }
    numbers = own[inference] + points * (rows * (2 + 3 * q * curves) + 6 * n * q + 4 * draws)
    check_memory(8.0 * (numbers + 20 * n * q * q), f"fui on {rows:,} curves of {points:,} points")


def check_fitted(design: Design, fit: MixedFit) -> None:
    if fit.usable.sum() < MIN_POINTS:
        raise InputError(
            f"{design.response.name!r} could be fitted at only {fit.usable.sum()} locations "
            f"({dict(Counter(fit.status))}), and {MIN_POINTS} are needed. "
            + " ".join(design.notes)
            + " Look for constant or empty columns and covariates that predict it perfectly, or "
            "use fewer terms."
        )


def location_notes(fit: MixedFit, support: Support) -> list[str]:
    failed = ~fit.usable & ~support.constant & (fit.observations > 0)
    return [
        f"Not fitted ({word}): s = {stretches(support.grid, failed & (fit.status == word))}."
        for word in sorted(set(fit.status[failed]))
    ]


def bootstrap_notes(covariance: BootstrapCovariance, resamples: int) -> list[str]:
    if covariance.kept < max(resamples / 2, 5):
        raise InputError(
            f"Only {covariance.kept} of {resamples} bootstrap resamples could be fitted: too few "
            "subjects inform some term. Use inference='robust', or drop rare factor levels."
        )
    if covariance.kept == resamples and not covariance.interpolated:
        return []
    return [
        f"{resamples - covariance.kept} of {resamples} resamples failed and were left out; in the "
        f"others, {covariance.interpolated} failed refits were interpolated from their neighbours."
    ]
