"""Fast univariate inference (Cui, Leroux, Smirnova and Crainiceanu, 2022)."""

import numpy as np

from fdalab.core.arrays import Seed
from fdalab.core.inference.contributions import webb_multipliers
from fdalab.core.inference.estimate import Inference
from fdalab.data.arguments import check_choice, check_count, check_flag, seeded
from fdalab.data.build import build_design
from fdalab.data.design import Data, Design, Grid, Needs
from fdalab.models.curve_fit import linear_predictor, subject_order
from fdalab.models.fui import checks, crossed
from fdalab.models.fui.counts import CountFit, CountPointwise, support_of
from fdalab.models.fui.covariances import AnalyticCovariance, BootstrapCovariance, GaussianErrors
from fdalab.models.fui.pointwise import PointwiseFits, fit_pointwise, random_structure
from fdalab.models.fui.result import FUIFit, Pointwise
from fdalab.models.fui.smoothing import SmoothedContributions, Splines

_NEEDS = Needs("fui", response="curve", offset=True, crossed=True, min_points=checks.MIN_POINTS)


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
        concurrently, and ``offset(...)`` adds a known term. Gaussian curves may have two crossed
        factors, as in ``(x | id) + (1 | item)``.
    family, trials
        "gaussian", "binomial" (logit link), "poisson" (log link), or "negative_binomial" (log
        link) for counts that vary more than a Poisson's. ``trials`` names the binomial totals, as
        does ``cbind(successes, failures)`` on the left.
    inference
        "robust" holds whatever the correlation within a subject. The paper's "analytic" is for
        Gaussian curves with white noise, and its "bootstrap" refits ``resamples`` times.
        "published" is the first of those for Gaussian curves, and otherwise the second.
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

    Examples
    --------
    >>> import fdalab
    >>> study = fdalab.simulate.cui2022.simulate(subjects=20, points=20, seed=1)
    >>> fit = fdalab.fui("y ~ x + (1 | id)", study.data, grid=study.grid)
    >>> list(fit.coef)
    ['Intercept', 'x']
    >>> fit.test("x", window=(0.4, 0.8)).pvalue < 0.01
    True
    """
    check_choice("inference", inference, ("robust", "published", "analytic", "bootstrap"))
    check_choice("smoothing", smoothing, ("gcv", "reml", "none"))
    check_flag("reml", reml)
    check_count("resamples", resamples, 10)
    check_count("draws", draws, 100)
    design = build_design(formula, data, grid=grid, family=family, trials=trials, needs=_NEEDS)
    if inference == "published":
        inference = "analytic" if family == "gaussian" else "bootstrap"
    positions = np.asarray(design.response.grid)
    knots = checks.check_smoother(positions, smoothing, knots, period)
    rng, order = seeded(seed), subject_order(design)
    n = len(order)

    # Step 1, equation (1): a mixed model at each location. A bootstrap sample of subjects
    # (Algorithm 1) is a vector of weights.
    first: PointwiseFits | crossed.CrossedFits
    if crossed.is_crossed(design):  # subjects by items, which goes beyond the paper
        crossed.check_job(design, inference, draws)
        first = crossed.fit_pointwise(design, reml=reml)
    else:
        checks.check_job(design, inference, resamples, draws)
        counts = rng.multinomial(n, np.full(n, 1 / n), resamples * (inference == "bootstrap"))
        structure, weights = random_structure(design), counts[:, order]
        first = fit_pointwise(design, structure, reml=reml, inference=inference, weights=weights)
    checks.check_fitted(design, first.fit)
    raw = first.fit.coef.T

    # Step 2: smooth each term along the grid, over the locations at which it was estimated. Only
    # gaps shorter than the knots' spacing are bridged.
    spacing = 0.0 if smoothing == "none" else (len(positions) - 1) / (knots - 1)
    support = support_of(design, spacing, first)
    splines = Splines(support, knots, period, smoothing, raw)
    coef = support.completed(splines.smooth(), raw)
    effects = first.structure.by_term(first.fit.effects.transpose(1, 2, 0))  # section 3.3
    effects = [splines.alike(functions) for functions in effects]

    # Step 3: the distribution of the errors, from which bands and tests follow (section 4).
    errors: Inference
    notes = checks.location_notes(first.fit, support)
    if isinstance(first, crossed.CrossedFits):
        errors = crossed.two_way_errors(design, first, splines, draws, rng)
        inference = "robust, two-way (crossed groups)"
    elif inference == "robust":
        multipliers = webb_multipliers(draws, n, rng)[:, order]
        errors = SmoothedContributions(
            splines, first.steps, first.spreads, first.parts, multipliers
        )
    else:
        errors = _published(inference, design, first, splines, draws, rng)
        if isinstance(errors.covariance, BootstrapCovariance):
            notes += checks.bootstrap_notes(errors.covariance, resamples)

    facts: dict[str, object] = {
        "family": family + (", by REML" if reml and family == "gaussian" else ", by ML"),
        "smoothing": splines.describe(),
        "inference": inference + f", {resamples} resamples" * (inference == "bootstrap"),
    }
    parts = design, coef, effects, errors, support
    if family == "gaussian":
        pointwise = Pointwise(design, first.fit, first.structure)
        return FUIFit(*parts, pointwise, facts=facts, notes=notes)
    pointwise = CountPointwise(design, first.fit, first.structure, support)
    return CountFit(splines, *parts, pointwise, facts=facts, notes=notes)


def _published(
    inference: str,
    design: Design,
    first: PointwiseFits,
    splines: Splines,
    draws: int,
    rng: np.random.Generator,
) -> GaussianErrors:
    """Algorithm 2, on the covariance of section 3.1 ("analytic") or of section 3.2."""
    smoothers = [smoother for smoother, _ in splines.by_term]
    covariance: AnalyticCovariance | BootstrapCovariance
    if inference == "analytic":
        offset = 0.0 if design.offset is None else design.offset
        residuals = design.response.values - offset - linear_predictor(design, splines.raw)
        everywhere = splines.on(splines.support.fitted)
        covariance = AnalyticCovariance(
            first.fit, first.loadings, residuals.T, first.structure, everywhere, splines.by_term
        )
    else:
        grid = splines.support.grid
        covariance = BootstrapCovariance(first.refits, grid, smoothers, splines.criterion)
    method, seed = f"{inference}, {draws} draws", int(rng.integers(2**63))
    return GaussianErrors(splines.smooth(), smoothers, covariance, method, draws, seed)
