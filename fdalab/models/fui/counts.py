"""What binary and count curves need beyond the paper's three steps.

A link function bends the scale, and that has three consequences. The mean sets the variance, so
the data can be overdispersed. A mean of logs is not the log of a mean, so smoothed curves come out
too low. And an estimate can be infinite: see ``extremes``.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio
from fdalab.core.mixed.families import FAMILIES
from fdalab.core.mixed.models import CONSTANT, SEPARATED, MixedFit
from fdalab.core.mixed.structure import Structure, subject_sums
from fdalab.data.design import Design, stack
from fdalab.models.curve_fit import linear_predictor
from fdalab.models.fui.crossed import CrossedFits
from fdalab.models.fui.extremes import SupportWithExtremes, with_bounds
from fdalab.models.fui.pointwise import PointwiseFits
from fdalab.models.fui.result import FUIFit, Pointwise
from fdalab.models.fui.smoothing import Splines
from fdalab.models.support import LinearSupport
from fdalab.results.functions import Combination, stretches

OVERDISPERSED = 1.5  # a Pearson dispersion above this, and beyond chance, is worth a note
CONTRADICTED = 7.0  # events expected where none was seen: a chance of about 1 in 1,000

_BOUNDED = (
    "Some or all kinds of curve never have an event there, or always do, and are fitted so. A term "
    "that this makes infinite has a one-sided bound, and one that it leaves open is NaN."
)
_BRIDGED = (
    "Some effect is extreme there. The curves bridge those short gaps, and understate it. For rare "
    "events, add up neighbouring points."
)


def support_of(design: Design, reach: float, first: PointwiseFits | CrossedFits) -> LinearSupport:
    """Where the pointwise fits support an estimate."""
    if isinstance(first, PointwiseFits) and first.drift.any():
        return SupportWithExtremes(design, reach, first.fit, first.drift)
    return LinearSupport(design, reach, failed=~first.fit.usable)


class CountPointwise(Pointwise):
    """At a separated location, only the terms that the other rows determine have estimates."""

    def __init__(
        self, design: Design, fit: MixedFit, structure: Structure, support: LinearSupport
    ) -> None:
        shown, self._support = fit, support
        if isinstance(support, SupportWithExtremes):
            known = np.transpose([support.used(unit) for unit in np.eye(len(design.fixed))])
            coef = np.where(support.extreme[:, None] & ~known, np.nan, 0.0)
            status = np.where(support.extreme & (fit.status != CONSTANT), SEPARATED, fit.status)
            covariance = fit.covariance + coef[:, None]
            shown = replace(fit, status=status, coef=fit.coef + coef, covariance=covariance)
        super().__init__(design, shown, structure)
        self._fit = fit

    @property
    def dispersion(self) -> pd.Series:
        """The negative binomial's shape k, or else Pearson's ratio of variance seen to expected.

        A negative binomial count has variance mean + mean^2 / k, so a small k is a large spread.
        """
        if self._design.family == "negative_binomial":
            return pd.Series(1 / self._fit.residual_variance, self._grid, name="shape")
        return pd.Series(self._fit.residual_variance, self._grid, name="pearson")

    @property
    def fitted(self) -> pd.DataFrame:
        """Each visit's raw prediction."""
        if isinstance(self._support, SupportWithExtremes):
            sides = self._support.sides(self._design)
            return super().fitted.mask(sides != 0, _limits(self._design, sides))
        return super().fitted


class CountFit(FUIFit):
    """Binomial predictions are probabilities, and the others are expected counts."""

    pointwise: CountPointwise

    def __init__(self, splines: Splines, *fit: Any, **options: Any) -> None:
        super().__init__(*fit, **options)
        self._splines, design, support = splines, self._design, self._support
        self._extremes = support if isinstance(support, SupportWithExtremes) else None
        if design.family != "binomial" or (design.trials is not None and design.trials.max() > 1):
            dispersion = self.pointwise.dispersion
            low, middle, high = dispersion.quantile([0.1, 0.5, 0.9])
            name = "shape k" if dispersion.name == "shape" else "Pearson ratio"
            self._facts["dispersion"] = f"{name} {middle:.3g} ({low:.3g} to {high:.3g} at 80% of s)"
            self._notes += _overdispersion_notes(design, self.pointwise._fit)

    # Infinite estimates

    @cached_property
    def _contradicted(self) -> Array:
        """Flags (location,) of where the smoothed curves expect many events, and none was seen."""
        design = self._design
        if self._extremes is None:
            return np.zeros(len(self._grid), dtype=bool)
        sides = self._extremes.sides(design) * ~np.isnan(design.response.values)
        missed = np.abs(self._expected(design, self._effects) - self._observed)
        missed *= 1.0 if design.trials is None else design.trials
        return np.nansum(np.where(sides != 0, missed, 0.0), axis=0) > CONTRADICTED

    def _combine(self, rows: Array, *, strict: bool = False) -> list[Combination]:
        found = super()._combine(rows, strict=strict)
        if self._extremes is None:
            return found
        # A short gap stays bridged, unless the data contradict the bridge at neighbouring places.
        wrong = np.pad(self._contradicted, 1)
        broken = wrong[1:-1] & (wrong[:-2] | wrong[2:])
        for k, (weights, own) in enumerate(zip(rows, found, strict=True)):
            uncertain = own.uncertain & (~broken | self._support.used(weights, strict=strict))
            bounds = self._extremes.bounds(weights, ~uncertain)
            found[k] = with_bounds(replace(own, uncertain=uncertain), bounds)
        return found

    def predict(self, new: Any = None, *, population: bool = False) -> pd.DataFrame:
        """Expected curves, one row for each row of ``new``, or of the training data.

        A known subject gets their own curve. A new one gets that of a subject whose random effects
        are zero, as everyone does with ``population=True``. Where such rows never had an event,
        or always had, the value is 0 or 1.
        """
        curves = super().predict(new, population=population)
        if self._extremes is None:
            return curves
        design = self._design if new is None else self._design.for_new(new)
        sides = self._extremes.sides(design)
        at_limit = (sides != 0) & (curves.isna().to_numpy() | self._contradicted)
        return curves.mask(at_limit, _limits(design, sides))

    def _all_notes(self) -> list[str]:
        if self._extremes is None:
            return super()._all_notes()
        grid, status, notes = self._support.grid, self.pointwise.status.to_numpy(), []
        bridged = np.isfinite(self.coef.to_numpy()).all(axis=1)
        for at, meaning in ((~bridged, _BOUNDED), (bridged, _BRIDGED)):
            kinds = {w: at & self._extremes.extreme & (status == w) for w in (CONSTANT, SEPARATED)}
            places = [f"{w} at s = {stretches(grid, own)}" for w, own in kinds.items() if own.any()]
            if places:
                notes.append(f"The response is {', and '.join(places)}. {meaning}")
        return [*notes, *super()._all_notes()]

    # Fitted means

    @cached_property
    def _own_effects(self) -> list[Array]:
        """The smoothed random effects, with their intercepts moved so that the means come right.

        Smoothing averages on the link's scale. The exponential of an average is below the average
        of the exponentials, and the more so the noisier the pointwise effects are. Two shifts undo
        that: one for each group, and then a smooth function that all groups share.
        """
        design, effects = self._design, super()._own_effects
        if self._splines.criterion == "none" or (level := _intercept(design)) is None:
            return effects
        (k, ones), family = level, FAMILIES[design.family]
        eta = linear_predictor(design, self._coef, effects)
        eta += 0.0 if design.offset is None else design.offset
        counted = ~np.isnan(design.response.values + eta) & self._support.predictable(design)
        if self._extremes is not None:
            counted &= ~self._contradicted | (self._extremes.sides(design) == 0)
        eta[~counted], size = 0.0, 1.0 if design.trials is None else design.trials

        def shift(target: Array, cells: Array, total: Callable[[Array], Array]) -> Array:
            """Newton's step for a shift of eta that brings each ``total`` to the target's."""
            mean = family.inverse_link(eta)
            slope = mean * (1 - mean) if design.family == "binomial" else mean
            sums = (total(np.where(cells, size * a, 0.0)) for a in (target - mean, slope))
            return np.clip(ratio(*sums), -3.0, 3.0)

        # 1. A group's total over the grid is what the pointwise models gave it.
        codes, raw = design.random[k].codes, self.pointwise.fitted.to_numpy()
        groups, own, both = subject_sums(codes), np.zeros(1), counted & ~np.isnan(raw)
        for _ in range(4):
            step = shift(raw, both, lambda cells: groups @ cells.sum(axis=1))
            own, eta = own + step, eta + step[codes, None]

        # 2. The total over the curves follows the observed one along the grid.
        smoother, shared = self._splines.on(counted.any(axis=0)), np.zeros(len(self._grid))
        for _ in range(4):
            wanted = shared + shift(self._observed, counted, lambda cells: cells.sum(axis=0))
            step = smoother(wanted, smoother.choose(wanted, self._splines.criterion)) - shared
            step = np.where(counted.any(axis=0), step, 0.0)
            shared, eta = shared + step, eta + step

        effects[k] = effects[k] + ones[:, None] * (own[:, None] + shared)[:, None]
        return effects


def _intercept(design: Design) -> tuple[int, Array] | None:
    """The first random term that holds an intercept, and the weights of its columns that do."""
    for k, term in enumerate(design.random):
        numbers = [j for j, column in enumerate(term.columns) if not column.is_curve]
        if numbers:
            z, ones = stack(tuple(term.columns[j] for j in numbers)), np.zeros(len(term.columns))
            ones[numbers] = np.linalg.lstsq(z, np.ones(len(z)))[0]
            if np.allclose(z @ ones[numbers], 1.0):
                return k, ones
    return None


def _limits(design: Design, sides: Array) -> Array:
    """The mean as the predictor goes to minus or plus infinity. No count has the latter."""
    return np.where(sides < 0, 0.0, 1.0 if design.family == "binomial" else np.nan)


def _overdispersion_notes(design: Design, fit: MixedFit) -> list[str]:
    pearson, df = fit.residual_variance[fit.usable], fit.observations[fit.usable]
    over = (pearson > OVERDISPERSED) & (chdtrc(df, df * pearson) < 0.001)
    if design.family == "negative_binomial" or over.mean() < 0.1:
        return []
    remedy = {
        "poisson": "Use family='negative_binomial'.",
        "binomial": "Add random terms for what the trials share, or fit the proportions with "
        "family='gaussian'.",
    }[design.family]
    return [
        f"The response is overdispersed at {over.mean():.0%} of the locations: there it varies "
        f"about {np.median(pearson[over]):.3g} times as much as family={design.family!r} allows. "
        "That distorts the estimates and the random effects, and pointwise.se and the AIC cannot "
        f"be trusted. {remedy}"
    ]
