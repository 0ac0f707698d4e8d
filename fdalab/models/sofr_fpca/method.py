"""Scalar-on-function mixed regression by principal components (Ma, Liu, Xiao, Lindquist, 2018).

    y_ij = z_ij'(gamma + gamma_i) + integral of (beta(t) + beta_i(t)) x_ij(t) dt + e_ij        (1)

Writing beta and beta_i in the eigenfunctions of x turns this into a linear mixed model in the
curves' scores.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fdalab.core.arrays import Seed
from fdalab.data.arguments import check_choice, listing
from fdalab.data.design import Data, Design, Grid
from fdalab.errors import InputError
from fdalab.models.fpca import decompose
from fdalab.models.scalar_design import scalar_design
from fdalab.models.sofr_fpca.expansions import flexible_model
from fdalab.models.sofr_fpca.result import FpcaRegression
from fdalab.models.sofr_fpca.score_model import ScoreModel


def sofr_fpca(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    components: int | float | str | Mapping[str, int | float | str] = 0.95,
    variances: str = "unequal",
    basis_size: int | None = None,
    degree: int = 3,
    penalty: float | None = None,
    inference: str = "robust",
    seed: Seed = 0,
) -> FpcaRegression:
    """Regress a number on curves, with slope functions that may differ between subjects.

    Lesson 9 of the course builds it by hand.

    formula: such as ``"y ~ z + x + (0 + z + x || id)"``, where x is a curve.
    components: as in ``fpca``, or a mapping from curve names to that.
    variances: of a subject's coefficients on the eigenfunctions. ``"unequal"`` gives each
        component its own, ``"equal"`` one for all, and ``"none"`` sets them to zero.
    basis_size, degree, penalty: the smoother of ``fpca``. By default FACE smooths less here, as
        the eigenfunctions' bias would pass into the slope functions.
    inference: ``"robust"`` bands and standard errors leave out one subject at a time, and allow
        for the components that were dropped. ``"published"`` ones trust the fitted model.
    seed: for the joint bands; ``None`` gives fresh draws.

    Examples
    --------
    >>> from fdalab.simulate.ma2018 import simulate
    >>> data = simulate(subjects=20, visits=20, slope_variance=0.5, seed=1).data
    >>> fit = sofr_fpca("y ~ z + x + (0 + z + x || id)", data)
    >>> fit.individual_slopes().shape
    (80, 20)
    >>> fit.test_random("x").pvalue < 0.001
    True
    """
    check_choice("variances", variances, ("unequal", "equal", "none"))
    design = scalar_design(formula, data, grid, inference, "sofr_fpca")
    counts = _for_each_curve(components, design)

    # 1. Each noisy curve (2) gives eigenfunctions phi_k, their number K, and its scores xi_ijk.
    found, smoother = {}, ("auto", basis_size, degree, penalty)
    for curve in (column for column in design.fixed if column.is_curve):
        where = curve.values, np.asarray(curve.grid), curve.name, design.rows
        found[curve.name] = decompose(*where, counts[curve.name], *smoother, undersmooth=True)

    # 2. With beta = sum of theta_k phi_k, and beta_i likewise, the integral in (1) becomes a sum
    #    over the scores. That is the linear mixed model (5), which is fitted by REML.
    model = ScoreModel(design, found)
    reml, random_covariance = model.fit(model.pattern(variances))

    # 3. The estimated theta_k and the predicted theta_ik give back the slope functions.
    #    Robust bands, which the paper does not have, come from a fit with more components.
    flexible = flexible_model(design, found) if inference == "robust" else None
    return FpcaRegression(model, variances, reml, random_covariance, flexible, seed)


def _for_each_curve(components: Any, design: Design) -> Mapping[str, Any]:
    names = [column.name for column in design.fixed if column.is_curve]
    counts = components if isinstance(components, Mapping) else dict.fromkeys(names, components)
    if set(counts) != set(names):
        raise InputError(
            f"components must name the curves {listing(names)}, not {listing(counts)}."
        )
    return counts
