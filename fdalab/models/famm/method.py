"""The Gaussian functional additive mixed model of Scheipl, Staicu and Greven (2015)."""

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.core.bases import BSplines
from fdalab.core.inference.bands import band_from_draws, multiplier_draws
from fdalab.data.arguments import check_count, seeded
from fdalab.data.build import build_design
from fdalab.data.design import Data, Design, Grid, Needs
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.basis_fit import MIN_POINTS, PosteriorFit, Standardised, standardise
from fdalab.models.famm.additive import AdditiveFit, AdditiveModel

_NEEDS = Needs("famm", response="curve", curves="no", min_points=MIN_POINTS)
_MAX_GAP_WORK = 2e10  # the sum over subjects of their number of missing values, cubed


class FammFit(PosteriorFit):
    """The fit of ``famm``."""

    standard_deviations: pd.Series  # of each random part of a curve, over rows and the grid
    converged: bool


def famm(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    basis_size: int = 15,
    intercept_basis_size: int = 20,
    smooth_residual: bool = False,
    draws: int = 2000,
    seed: Seed = 0,
) -> FammFit:
    """Fit all the curves at once, with every function a penalised cubic B-spline.

    The mean curve has ``intercept_basis_size`` splines; every other coefficient function, and
    every random function, has ``basis_size``. The noise is independent along the grid, unless
    ``smooth_residual`` gives each curve a random function of its own, as most real curves need.
    REML chooses all the penalties, and the bands are Bayesian. ``draws`` and ``seed`` affect
    only the joint bands and the tests.
    """
    check_count("basis_size", basis_size, 4)
    check_count("intercept_basis_size", intercept_basis_size, 4)
    check_count("draws", draws, 100)
    if smooth_residual not in (True, False):
        raise InputError(f"smooth_residual must be True or False, not {smooth_residual!r}.")
    design = build_design(formula, data, grid=grid, needs=_NEEDS)
    arrays = standardise(design, correlations=False)
    sizes = [intercept_basis_size if (c.values == 1).all() else basis_size for c in design.fixed]
    s, notes = arrays.grid[arrays.usable], list(arrays.notes)

    def fit_splines(sizes: list[int], random_size: int) -> AdditiveFit:
        _check_size(arrays, sum(sizes), random_size, draws)
        # 1. Expand every function in B-splines, with a penalty on first differences.
        *bases, random = (BSplines.even(s[0], s[-1], size)(s) for size in [*sizes, random_size])
        # 2. Penalties are inverse variances, so REML estimates them.
        return AdditiveModel(
            arrays.x, arrays.y, arrays.structure, bases, random, smooth_residual=smooth_residual
        ).fit()

    fit = fit_splines(sizes, basis_size)
    if set(sizes) != {basis_size} and design.random and _off_centre(fit.effects[:, 0]):
        size = max(*sizes, basis_size)
        fit = fit_splines([size] * len(sizes), size)
        notes.append(
            f"Every function has {size} splines: with two bases, the random functions took over "
            "part of the mean curve. It has sharp features, so try a larger basis_size."
        )

    # 3. Given the penalties, the coefficient functions have a Gaussian posterior.
    coef, root = arrays.coef(fit.coef), arrays.coef(fit.root)
    se = np.linalg.norm(root, axis=0)
    errors = multiplier_draws(root, draws, seeded(seed))
    bands = [band_from_draws(coef[a], errors[:, a], se[a]) for a in range(len(coef))]

    names = [f"{column.name} | {term.group}" for term in design.random for column in term.columns]
    names += ["smooth residual", "noise"] if smooth_residual else ["noise"]
    spreads = pd.Series(np.sqrt([*fit.variances, fit.noise_variance]), names, name="sd")
    edf = [f"{edf:.1f} ({c.name})" for c, edf in zip(design.fixed, fit.edf, strict=True)]
    result = FammFit(
        "Functional additive mixed model (FAMM)",
        design,
        bands,
        errors,
        arrays.effects(fit.effects),
        facts={"effective degrees of freedom": ", ".join(edf)},
        tables={"Typical size of each random part of a curve": spreads.to_frame()},
        notes=notes + _notes(design, spreads, fit.correlation, fit.converged),
    )
    result.standard_deviations, result.converged = spreads, fit.converged
    return result


def _off_centre(functions: Array) -> bool:
    """Is the mean of the subjects' ``functions`` (subject, location) 4 standard errors from zero?

    Two bases together span more than either. If the mean curve is too sharp for its own, REML
    may draw it as a huge intercept that all the subjects' functions cancel.
    """
    return len(functions) * np.sum(functions.mean(axis=0) ** 2) > 16 * functions.var(axis=0).sum()


def _notes(design: Design, spreads: pd.Series, correlation: float, converged: bool) -> list[str]:
    notes = []
    if not converged:
        notes.append("REML did not converge. Try fewer random terms, or a smaller basis_size.")
    if vanished := list(spreads.index[spreads < 0.01 * spreads["noise"]]):
        notes.append(f"Boundary fit: the variance is zero for {', '.join(vanished)}.")
    if any(term.correlated and len(term.columns) > 1 for term in design.random):
        notes.append(
            "A group's random functions are taken as independent at the covariates' means."
        )
    if correlation > 0.2:
        remedy = "a larger basis_size" if "smooth residual" in spreads else "smooth_residual=True"
        notes.append(
            f"Neighbouring residuals have correlation {correlation:.2f} where the model has none, "
            f"so the bands may be too narrow. Try {remedy}."
        )
    return notes


def _check_size(arrays: Standardised, coefficients: int, basis_size: int, draws: int) -> None:
    (rows, points), terms, q = arrays.y.shape, arrays.x.shape[1], arrays.structure.z.shape[2]
    gaps = arrays.structure.sums @ np.isnan(arrays.y).sum(axis=1)
    if (gaps**3).sum() > _MAX_GAP_WORK:
        raise InputError(
            f"The curves have {gaps.sum():,.0f} missing values, up to {gaps.max():,.0f} for one "
            f"subject. famm solves for each: {(gaps**3).sum():.1e} operations a step, past its "
            f"limit of {_MAX_GAP_WORK:.0e}. Trim the grid to the part observed, or use fui."
        )
    numbers = (
        8 * rows * points
        + 3 * (draws + coefficients) * terms * points
        + 6 * basis_size * arrays.structure.subjects * q * (q + terms)
        + (basis_size + 10) * coefficients**2
        + 3 * basis_size * coefficients * gaps.sum()
        + 16 * (gaps**2).sum()
    )
    check_memory(8 * numbers, f"famm on {rows:,} curves of {points:,} points")
