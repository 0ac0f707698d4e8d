"""FAMM: the Gaussian functional additive mixed model of Scheipl, Staicu and Greven (2015).

At visit j, subject i gives the curve

    y_ij(s) = x_ij' beta(s) + z_ij' b_i(s) + e_ij(s) + white noise of variance sigma^2.        (1)

Every function is a B-spline, B(s)' alpha. With Delta for first differences, the penalties are

    lambda |Delta alpha|^2                                  for each term's beta,              (2)
    ridge * sum_s (B(s)' alpha)^2 + rough |Delta alpha|^2   for each b_i, and for e_ij if any. (3)

A penalty is a normal prior, so (3) gives the N observed values y a covariance sigma^2 V. Let X be
the design of all the beta's coefficients and P the sum of (2). REML minimises

    log |V| + log |X'V^-1 X + P| - log |P|+ + (N - terms) log (penalised sum of squares),      (4)

where |P|+ is the product of P's non-zero eigenvalues. Given the penalties, those coefficients are

    normal, with mean (X'V^-1 X + P)^-1 X'V^-1 y and covariance sigma^2 (X'V^-1 X + P)^-1.     (5)
"""

from fdalab.core.arrays import Seed
from fdalab.core.bases import BSplines
from fdalab.core.inference.bands import multiplier_draws
from fdalab.core.inference.draws import Draws
from fdalab.data.arguments import check_choice, check_count, check_flag, seeded
from fdalab.data.build import build_design
from fdalab.data.design import Data, Grid, Needs
from fdalab.models.basis_fit import standardise
from fdalab.models.famm.additive import AdditiveFit, AdditiveModel
from fdalab.models.famm.checks import check_size, off_centre
from fdalab.models.famm.result import FammFit


def famm(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    basis_size: int = 15,
    intercept_basis_size: int = 20,
    smooth_residual: bool = False,
    inference: str = "robust",
    draws: int = 2000,
    seed: Seed = 0,
) -> FammFit:
    """Fit all the curves at once, with every function a penalised cubic B-spline.

    The mean curve has ``intercept_basis_size`` splines; every other coefficient function, and
    every random function, has ``basis_size``. The noise is independent along the grid, unless
    ``smooth_residual`` gives each curve a random function of its own, as most real curves need.
    REML chooses all the penalties.

    ``inference="robust"`` measures the error from how subjects differ, and allows for the bias of
    the splines. ``"published"`` gives the paper's Bayesian bands, which are far too narrow on most
    real curves. The estimates are the same. ``draws`` and ``seed`` affect only the joint bands and
    the tests.

    Examples
    --------
    >>> from fdalab.simulate.cui2022 import simulate
    >>> study = simulate(subjects=20, seed=1)
    >>> fit = famm("y ~ x + (1 | id)", study.data)
    >>> list(fit.coef), fit.test("x").pvalue < 0.01
    (['Intercept', 'x'], True)
    """
    check_choice("inference", inference, ("robust", "published"))
    check_count("basis_size", basis_size, 4)
    check_count("intercept_basis_size", intercept_basis_size, 4)
    check_count("draws", draws, 100)
    check_flag("smooth_residual", smooth_residual)
    design = build_design(formula, data, grid=grid, needs=Needs("famm", "curve", curves="no"))
    between_knots = design.response.values.shape[1] / (max(basis_size, intercept_basis_size) - 3)
    arrays, rng = standardise(design, between_knots, correlations=False), seeded(seed)
    s, notes = arrays.grid, []

    def fit_splines(sizes: list[int], random_size: int) -> AdditiveFit:
        check_size(arrays, sum(sizes), random_size, draws)
        # 1. Expand every function of (1) in B-splines.
        *bases, random = (BSplines.even(s[0], s[-1], size)(s) for size in [*sizes, random_size])
        # 2. The penalties (2) and (3) are inverse variances, so REML (4) estimates them.
        return AdditiveModel(
            arrays.x, arrays.y, arrays.structure, bases, random, smooth_residual=smooth_residual
        ).fit()

    sizes = [intercept_basis_size if (c.values == 1).all() else basis_size for c in design.fixed]
    fit = fit_splines(sizes, basis_size)
    if set(sizes) != {basis_size} and design.random and off_centre(fit.effects[:, 0]):
        size = max(*sizes, basis_size)
        fit = fit_splines([size] * len(sizes), size)
        notes.append(
            f"Every function has {size} splines: with two bases, the random functions took over "
            "part of the mean curve. It has sharp features, so try a larger basis_size."
        )

    # 3. The paper's bands come from the posterior (5). The robust ones leave out each subject.
    coef = arrays.coef(fit.coef)
    if inference == "published":
        root = arrays.coef(fit.root)
        errors = Draws(
            coef, multiplier_draws(root, draws, rng), f"posterior, {draws} draws", root=root
        )
        return FammFit(arrays, fit, errors, notes)
    return FammFit(
        arrays, fit, arrays.contributions(coef, fit.theta, fit.inflation, draws, rng), notes
    )
