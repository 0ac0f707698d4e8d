"""Scalar-on-function mixed model by penalised splines (Liu, Wang and Cao, 2017). Equation (2):

    y_ij = w_ij' alpha + z_ij' gamma_i + sum over curves of int (beta + b_i)(t) x_ij(t) dt + e_ij

Writing beta and b_i in a basis turns this into a linear mixed model, and penalties on their
roughness keep them smooth.
"""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

from fdalab.core.arrays import Seed
from fdalab.data.design import Data, Grid
from fdalab.models.scalar_design import scalar_design
from fdalab.models.scalar_fit import Estimates
from fdalab.models.scalar_robust import FlexibleModel
from fdalab.models.sofr_spline.design import individual, population, standardise
from fdalab.models.sofr_spline.result import SplineRegression
from fdalab.models.sofr_spline.smoothing import solve
from fdalab.models.sofr_spline.terms import curve_terms

T = TypeVar("T")
PerCurve: TypeAlias = T | Mapping[str, T]

LEAST_DF = 4.0  # that the centre of a robust band keeps beyond what the penalty spares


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
    inference: str = "robust",
    seed: Seed = 0,
) -> SplineRegression:
    """Regress a number on curves, with a smooth slope function for each curve and subject.

    In ``y ~ w + x + (1 + w + x | id)``, the random effects of numbers are correlated (not with
    ``||``), and each curve's random slope is independent of the rest. The options from ``basis``
    to ``denoise`` take one value for all the curves, or a mapping from curve names to values.

    - ``basis``: "bspline" (cubic), or "fourier" for periodic slopes, with ``basis_size``
      functions for the population and ``random_basis_size`` (by default as many) for a subject.
    - ``period``: of a Fourier basis; by default the grid's length plus one step.
    - ``penalty``: "curvature", or "harmonic" acceleration, the default of a Fourier basis.
    - ``smoothing``: the population's lambda: "reml", the paper's "gcv", or a number.
    - ``random_smoothing``: the subjects' lambda: "reml" or a number.
    - ``denoise``: rebuild noisy curves from their principal components. Gaps are always filled.
    - ``inference``: "robust" bands and standard errors leave out one subject at a time, and allow
      for the bias of smoothing. "published" ones are the paper's, from equation (11).
    - ``seed``: for the draws behind the joint bands; ``None`` gives fresh ones.

    Examples
    --------
    >>> from fdalab.simulate.liu2017 import simulate
    >>> study = simulate(subjects=30, visits=5, seed=1)
    >>> fit = sofr_spline("y ~ w1 + x1 + x2 + (1 + x1 | id)", study.data, grid=study.grid)
    >>> fit.coef.shape
    (101, 2)
    """
    design = scalar_design(formula, data, grid, inference, "sofr_spline")

    # 1. Bases (4) and (5), and the curves reconstructed where need be (section 2.5).
    bases = dict(basis=basis, basis_size=basis_size, random_basis_size=random_basis_size)
    penalties = dict(penalty=penalty, smoothing=smoothing, random_smoothing=random_smoothing)
    terms = curve_terms(design.fixed, **bases, **penalties, period=period, denoise=denoise)

    # 2. The linear mixed model (6), in coordinates that make both penalties diagonal. The response
    #    is taken as start + scale * y, so that its units do not matter.
    fixed, random = population(design, terms), individual(design, terms)
    start, scale, y = standardise(design, fixed)

    # 3. The REML-based EM algorithm (section 2.2) and the smoothing parameters (section 2.3).
    found = solve(design, y, fixed, random)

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

    # 5. Robust bands, which the paper does not have, come from the same model with less smoothing.
    flexible = FlexibleModel(fixed, found.smoothing, LEAST_DF) if inference == "robust" else None
    return SplineRegression(design, fixed, random, found, estimates, flexible, seed)
