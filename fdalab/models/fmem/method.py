"""FMEM: the functional mixed-effects model of Zhu, Chen, Luo, Yuan and Wang (2019).

At visit j, subject i gives the curve of equations (2.1) and (2.2):

    y_ij(s) = x_ij' beta(s) + z_ij' b_i(s) + e_ij,G(s) + e_ij,L(s).

The random functions b_i are the *subject* part, with covariance Sigma_b(s, t). The smooth e_G is
the *visit* part, with covariance Sigma_eG(s, t). The *noise* e_L is independent between positions.
"""

from collections.abc import Mapping, Sequence

from tqdm import tqdm

from fdalab.core.arrays import Seed
from fdalab.data.arguments import check_choice, check_count
from fdalab.data.build import build_design
from fdalab.data.design import Data, Grid
from fdalab.models.fmem import prepare, steps
from fdalab.models.fmem.result import FmemFit


def fmem(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    bandwidths: Mapping[str, float | Sequence[float]] | None = None,
    bins: int = 128,
    inference: str = "robust",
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
    estimate the covariance surfaces.

    ``inference="robust"`` gives bands and tests that allow for smoothing bias and for few subjects.
    ``"published"`` gives the paper's. The estimates are the same. ``draws`` and ``seed`` govern the
    joint bands and the tests.

    Examples
    --------
    >>> from fdalab.simulate.zhu2019 import simulate
    >>> study = simulate(subjects=40, reading="unit-norm", seed=1)
    >>> fit = fmem("y ~ x1 + x2 + (x2 | id)", study.data)
    >>> list(fit.coef), fit.test("x2").pvalue < 0.01
    (['Intercept', 'x1', 'x2'], True)
    """
    check_choice("inference", inference, ("robust", "published"))
    check_count("bins", bins, 4)
    check_count("draws", draws, 20)
    design = build_design(formula, data, grid=grid, needs=prepare.NEEDS)
    prepare.check_size(design, bins, draws)
    curves, layout = prepare.arrange(design)
    pairs = prepare.covariance_entries(design, curves)
    choice = steps.Bandwidths(prepare.bandwidths_to_try(bandwidths, curves.grid, bins))

    with tqdm(total=4, desc="fmem", unit="step", delay=2, leave=False) as progress:
        # Step I, (2.3) to (2.6). Estimate beta by local lines, as if all values were independent.
        initial = steps.initial_estimate(curves, choice)
        prepare.check_residuals(design, initial)
        progress.update()

        # Step II, (2.7) and (2.8). Estimate the covariances from products of step I's residuals.
        covariances = steps.covariances(initial, pairs, bins, choice)
        progress.update()

        # Step III, (2.9) and (2.10). Estimate beta again, weighting visits by those covariances.
        refined = steps.refined_estimate(curves, covariances, choice)
        progress.update()

        # Step IV. Smooth each residual curve, and predict each subject's b_i.
        own = steps.individual_curves(refined, covariances, choice)

    # Section 3.3. The fit's bands and tests resample the subjects' residuals from step III.
    return FmemFit(
        design, layout, choice, initial.beta, covariances, refined, own, inference, draws, seed
    )
