"""Scalar-on-function mixed model by penalised splines (Liu, Wang and Cao, 2017).

    y_ij = w_ij' alpha + z_ij' gamma_i + sum over curves of int (beta + b_i)(t) x_ij(t) dt + e_ij

The estimator is in ``core.penalised_em``, and its smoothing in ``core.penalised_choice``.
"""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from fdalab.core.arrays import Seed
from fdalab.data.arguments import listing
from fdalab.data.build import build_design
from fdalab.data.design import Data, Design, Grid, Needs
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fpca import gap_notes
from fdalab.models.scalar_fit import (
    Estimates,
    ScalarFit,
    check_scalar_design,
)
from fdalab.models.sofr_spline.design import (
    Individual,
    Population,
    individual,
    population,
    standardise,
)
from fdalab.models.sofr_spline.penalised_em import Subjects
from fdalab.models.sofr_spline.penalised_fit import Solution, fit_penalised
from fdalab.models.sofr_spline.terms import curve_terms

T = TypeVar("T")
PerCurve: TypeAlias = T | Mapping[str, T]

BOUNDARY = 1e-4  # a random effect with less than this share of the noise variance counts as absent
EXACT = 1e-12  # noise below this share of the response's variance is rounding error


class SplineRegression(ScalarFit):
    """The result of ``sofr_spline``."""

    smoothing: pd.DataFrame  # one row a curve: both smoothing parameters, and the slope's df
    converged: bool


def sofr_spline(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    basis: PerCurve[str] = "bspline",
    basis_size: PerCurve[int] = 17,
    random_basis_size: PerCurve[int] | None = None,
    period: PerCurve[float] | None = None,
    penalty: PerCurve[str] | None = None,
    smoothing: PerCurve[str | float] = "reml",
    random_smoothing: PerCurve[str | float] = "reml",
    denoise: PerCurve[bool] = False,
    seed: Seed = 0,
) -> SplineRegression:
    """Regress a number on curves, with a smooth slope function for each curve and subject.

    In ``y ~ w + x + (1 + w + x | id)``, the random effects of numbers are correlated (not with
    ``||``), and each curve's random slope is independent of the rest. Every option but ``seed``
    takes one value for all the curves, or a mapping from curve names to values.

    - ``basis``: "bspline" (cubic), or "fourier" for periodic slopes, with ``basis_size``
      functions for the population and ``random_basis_size`` (by default as many) for a subject.
    - ``period``: of a Fourier basis; by default the grid's length plus one step.
    - ``penalty``: "curvature", or "harmonic" acceleration, the default of a Fourier basis.
    - ``smoothing``: the population's lambda: "reml", the paper's "gcv", or a number.
    - ``random_smoothing``: the subjects' lambda: "reml" or a number.
    - ``denoise``: rebuild noisy curves from their principal components. Gaps are always filled.
    - ``seed``: for the draws behind the joint bands.
    """
    design = build_design(
        formula, data, grid=grid, needs=Needs("sofr_spline", "number", "required")
    )
    check_scalar_design(design, "sofr_spline")
    options = {
        "basis": basis,
        "basis_size": basis_size,
        "random_basis_size": random_basis_size,
        "period": period,
        "penalty": penalty,
        "smoothing": smoothing,
        "random_smoothing": random_smoothing,
        "denoise": denoise,
    }

    # 1. Bases (4) and (5), and the curves reconstructed where need be (section 2.5).
    terms = curve_terms(design.fixed, options)

    # 2. The linear mixed model (6), in coordinates that make both penalties diagonal.
    fixed, random = population(design, terms), individual(design, terms)
    start, scale, y = standardise(design, fixed)
    _check_memory(design, fixed.columns.shape[1], random.columns.shape[1])
    subjects = Subjects.gather(y, fixed.columns, random.columns, design.subject)

    # 3. The REML-based EM algorithm (section 2.2) and the smoothing parameters (section 2.3).
    try:
        found = fit_penalised(
            subjects,
            fixed.roughness,
            random.roughness,
            random.pattern,
            [term.smoothing for term in terms.values()],
            [terms[name].random_smoothing for name in random.expansions],
        )
    except np.linalg.LinAlgError:  # the variances grew without bound beside that of the noise
        found = None
    if found is None or found.state.variance < EXACT:
        raise InputError(
            f"The terms and their random effects fit {design.response.name!r} exactly, so it has "
            "no noise to estimate. Check that it varies within subjects, or drop random terms."
        )

    # 4. Estimates (8) and covariances (11). The penalty alone bounds what the curves never see.
    variance = scale**2 * found.state.variance
    covariance = fixed.transform @ found.state.coef_covariance @ fixed.transform.T
    for unseen, weight in zip(fixed.unseen, found.smoothing, strict=True):
        covariance += unseen @ unseen.T / weight
    estimates = Estimates(
        coef=fixed.transform @ (start + scale * found.state.coef),
        coef_covariance=variance * covariance,
        random_covariance=variance * random.transform @ found.shrunk @ random.transform.T,
        noise_variance=variance,
    )
    table = _smoothing_table(fixed, random, found)
    fit = SplineRegression(
        "Scalar-on-function mixed model by penalised splines",
        design,
        fixed.expansions,
        random.expansions,
        estimates,
        facts={f"curve {name}": term.describe() for name, term in terms.items()},
        tables={"Smoothing": table},
        notes=fixed.notes + _warnings(design, random, found),
        seed=seed,
    )
    fit.smoothing, fit.converged = table, found.converged
    return fit


def _check_memory(design: Design, fixed: int, random: int) -> None:
    sizes = np.bincount(design.subject)
    padded = max(len(sizes) * max(min(sizes.max(), random) * 2, random), sizes.sum())
    job = f"sofr_spline on {len(sizes):,} subjects with {fixed} + {random} coefficients"
    check_memory(32.0 * padded * (fixed + random), job, "Lower basis_size, or use fewer curves.")


def _smoothing_table(fixed: Population, random: Individual, found: Solution) -> pd.DataFrame:
    kept = 1 - np.diag(found.state.coef_covariance) * (found.smoothing @ fixed.roughness)
    table = pd.DataFrame({"smoothing": found.smoothing}, index=list(fixed.expansions))
    table["df"] = [kept[fixed.owners == name].sum() for name in table.index]
    table["random_smoothing"] = pd.Series(found.random_smoothing, list(random.expansions))
    return table


def _warnings(design: Design, random: Individual, found: Solution) -> list[str]:
    """A curve's D is singular as a rule, so it is flagged only when nothing is left of it."""
    notes = [] if found.converged else ["EM did not converge. Try fewer random terms."]
    for curve in design.fixed:
        if curve.grid is not None:
            notes += [f"{curve.name}: {note}" for note in gap_notes(curve.values, curve.grid)]
    for block in np.unique(random.pattern, axis=0)[::-1]:
        names = list(dict.fromkeys(random.owners[block].tolist()))
        values = np.linalg.eigvalsh(found.shrunk[np.ix_(block, block)])
        if values[-1 if names[0] in random.expansions else 0] < BOUNDARY:
            what = "no variance" if len(names) == 1 else "a singular covariance"
            group = design.random[0].group
            notes.append(f"Boundary fit: {what} of {listing(names)} between levels of {group}.")
    return notes
