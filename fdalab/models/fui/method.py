"""Fast univariate inference (Cui, Leroux, Smirnova and Crainiceanu, 2022)."""

from collections import Counter

import numpy as np

from fdalab.core.arrays import Array, Seed
from fdalab.core.inference.contributions import (
    FEW_EFFECTIVE,
    FEW_SUBJECTS,
    RobustErrors,
    effective_subjects,
    robust_errors,
    webb_multipliers,
)
from fdalab.core.splines import Smoother, no_smoother, spline_smoother
from fdalab.data.arguments import check_choice, check_count, check_positive, listing, seeded
from fdalab.data.build import build_design
from fdalab.data.design import Data, Design, Grid, Needs
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.curve_fit import linear_predictor
from fdalab.models.fui.covariances import AnalyticCovariance, BootstrapCovariance, GaussianErrors
from fdalab.models.fui.pointwise import fit_pointwise, random_structure
from fdalab.models.fui.result import FUIFit, Pointwise

MAX_UNEVENNESS = 1e5  # beyond it, rounding swamps the penalty between the widest knots
MAX_EFFECTS = 200  # random effects of one subject, those of its nested groups included


def fui(
    formula: str,
    data: Data,
    *,
    family: str = "gaussian",
    inference: str = "robust",
    grid: Grid = None,
    trials: str | None = None,
    reml: bool = True,
    smoothing: str = "gcv",
    knots: int | None = None,
    period: float | None = None,
    resamples: int = 100,
    draws: int = 2000,
    seed: Seed = 0,
) -> FUIFit:
    """Fit a mixed model at each location of a curve, smooth the estimates, and give their bands.

    Lessons 5 and 6 of the course build it by hand.

    Parameters
    ----------
    formula, data
        Such as ``"y ~ x + (1 | id)"``, with one row of data a curve. A curve on the right acts
        concurrently, and ``offset(...)`` adds a known term.
    family, trials
        "gaussian", "binomial" (logit link) or "poisson" (log link). ``trials`` names the binomial
        totals, as does ``cbind(successes, failures)`` on the left.
    inference
        "robust" holds whatever the correlation within a subject. The paper's "analytic" is for
        Gaussian curves with white noise, and its "bootstrap" refits ``resamples`` times.
    grid
        The positions, if not those in the column names.
    reml
        False fits Gaussian curves by maximum likelihood, to compare fixed effects by AIC.
    smoothing, knots, period
        "gcv" or "reml" chooses each term's penalty, and "none" keeps the pointwise estimates.
        The default is a knot for every second location, up to 50. A ``period``, in the grid's
        units, joins the ends of the curves.
    draws, seed
        The random draws behind joint bands and tests.
    """
    check_choice("inference", inference, ("robust", "analytic", "bootstrap"))
    check_choice("smoothing", smoothing, ("gcv", "reml", "none"))
    check_count("resamples", resamples, 10)
    check_count("draws", draws, 100)
    needs = Needs("fui", response="curve", offset=True)
    design = build_design(formula, data, grid=grid, family=family, trials=trials, needs=needs)
    positions = np.asarray(design.response.grid)
    knots = _check_smoother(positions, smoothing, knots, period)
    _check_job(design, inference, resamples, draws)
    rng, order = seeded(seed), _subject_order(design)
    n = len(order)

    # Step 1, equation (1): a mixed model at each location. A bootstrap sample of subjects
    # (Algorithm 1) is a vector of weights.
    weights = rng.multinomial(n, np.full(n, 1 / n), resamples * (inference == "bootstrap"))
    first = fit_pointwise(
        design, random_structure(design), reml=reml, inference=inference, weights=weights[:, order]
    )
    fit, raw = first.fit, first.fit.coef.T
    if fit.usable.sum() < needs.min_points:
        raise InputError(
            f"{design.response.name!r} could be fitted at only {fit.usable.sum()} locations "
            f"({dict(Counter(fit.status))}), and {needs.min_points} are needed. Look for constant "
            "or empty columns and covariates that predict it perfectly, or use fewer terms."
        )

    # Step 2: smooth along the grid, leaving out the locations that failed.
    if smoothing == "none":
        smoother = no_smoother(fit.usable)
    else:
        smoother = spline_smoother(positions, knots, used=fit.usable, period=period)
    penalty = smoother.choose(raw, smoothing)
    coefficients = smoother.coefficients(raw, penalty)
    effects = first.structure.by_term(fit.effects.transpose(1, 2, 0))  # section 3.3
    effects = [_smooth_alike(smoother, functions, smoothing) for functions in effects]

    # Step 3: the distribution of the errors, from which bands and tests follow (section 4).
    errors: RobustErrors | GaussianErrors
    covariance: AnalyticCovariance | BootstrapCovariance
    notes = []
    if inference == "robust":
        multipliers = webb_multipliers(draws, n, rng)[:, order]
        errors = robust_errors(
            raw, first.steps, first.spreads, first.parts, smoother, penalty, multipliers
        )
        notes += _leverage_notes(design, errors)
    else:
        if inference == "analytic":  # section 3.1
            offset = 0.0 if design.offset is None else design.offset
            residuals = design.response.values - offset - linear_predictor(design, raw)
            covariance = AnalyticCovariance(
                fit, first.loadings, residuals.T, first.structure, smoother, penalty
            )
        else:  # section 3.2
            covariance = BootstrapCovariance(first.refits, positions, smoother, smoothing)
            notes += _bootstrap_notes(covariance, resamples)
        stream = int(rng.integers(2**63))
        errors = GaussianErrors(smoother.basis, coefficients, covariance, draws, stream)

    df = smoother.df(penalty)
    spline = f"{knots} knots, by {smoothing.upper()}: {df.min():.1f} to {df.max():.1f} df"
    return FUIFit(
        design,
        coefficients @ smoother.basis.T,
        effects,
        errors,
        Pointwise(design, fit, first.structure),
        facts={
            "family": family + (", by REML" if reml and family == "gaussian" else ", by ML"),
            "smoothing": "none" if smoothing == "none" else spline,
            "inference": inference + f", {resamples} resamples" * (inference == "bootstrap"),
        },
        notes=notes,
    )


def _smooth_alike(smoother: Smoother, functions: Array, criterion: str) -> Array:
    """Smooth (group, column, location) with one penalty for each column."""
    return smoother(functions, smoother.choose(functions, criterion, pooled=True))


def _subject_order(design: Design) -> Array:
    """Rank the subjects by their data, so that a seed's draws ignore labels and row order."""
    y = design.response.values
    key = np.nan_to_num(y) @ np.cos(np.arange(y.shape[1]) ** 2.0)
    return np.argsort(np.argsort(np.bincount(design.subject, key), kind="stable"))


def _check_smoother(grid: Array, smoothing: str, knots: int | None, period: float | None) -> int:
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


def _check_job(design: Design, inference: str, resamples: int, draws: int) -> None:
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


def _leverage_notes(design: Design, errors: RobustErrors) -> list[str]:
    """Robust bands measure how subjects differ, so they need several subjects for each term."""
    subjects, grid = len(errors.parts), np.asarray(design.response.grid)
    alone, few, thin = [], [], np.zeros(len(grid), dtype=bool)
    for column, unit in zip(design.fixed, np.eye(len(design.fixed)), strict=True):
        shares = errors.shares(unit)
        shares, known = shares[:, shares.any(axis=0)], shares.any(axis=0)
        scarce = effective_subjects(shares) < FEW_EFFECTIVE
        if (shares.max(axis=0) > 0.6).all():
            alone.append(column.name)
        elif scarce.all():
            few.append(column.name)
        elif scarce.any():
            thin[known] |= scarce
    notes = []
    if alone:
        notes.append(f"One subject dominates the estimate of {alone}: those bands are unreliable.")
    if subjects < FEW_SUBJECTS:
        notes.append(f"With only {subjects} subjects the bands are approximate.")
    elif few:
        notes.append(f"Only a few subjects inform {few}, so those bands are approximate.")
    if thin.any():
        notes.append(
            f"Gaps leave only a few subjects at s = {listing(grid[thin].tolist())}. That makes the "
            "joint bands approximate, and wider everywhere: consider trimming the curves."
        )
    return notes


def _bootstrap_notes(covariance: BootstrapCovariance, resamples: int) -> list[str]:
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
