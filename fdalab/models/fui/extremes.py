"""All-zero and separated stretches of binary and count curves, where an estimate is infinite.

If some kind of row never has an event at a location, the likelihood keeps rising as its log odds
or log mean goes to minus infinity. The engine finds that direction, the ``drift``, and fits the
other rows. Here the rows that drift are treated as gaps, whose fitted value is their limit, and a
term that drifts with them gets a one-sided confidence bound.

The bound is the "rule of three", made general. Write t_j for row j's linear predictor, with its
sign turned if it had only successes. The chance of seeing what was seen is at most
exp(-sum_j a_j L(t_j)), where L(t) = -log P(no event), and a_j is one over the number of such rows
of the subject. So each subject counts once, however alike their rows are. Now write the term as

    sum_j pi_j t_j + (something that the other rows estimate),    0 <= pi_j <= a_j / tau.

L is convex, so with m = sum_j pi_j and n = m tau, that chance is below alpha unless

    sum_j pi_j t_j <= m L^-1(-log(alpha) / n).

For one arm's log odds, n is its number of subjects. A linear programme finds the largest tau.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog
from scipy.special import ndtri

from fdalab.core.arrays import Array
from fdalab.core.mixed.models import MixedFit
from fdalab.core.mixed.separation import DRIFTING
from fdalab.data.design import Design
from fdalab.errors import InputError
from fdalab.models.curve_fit import linear_predictor
from fdalab.models.fui.pointwise import columns_at
from fdalab.models.support import LinearSupport
from fdalab.results.functions import Combination, Function, stretches


class Bounds(NamedTuple):
    """One function's one-sided bounds. The arrays are (location,)."""

    side: Array  # -1 where the estimate is minus infinity, 1 where plus infinity, and else 0
    total: Array  # m
    subjects: Array  # n
    rest: Array  # the estimate of what the other rows determine,
    rest_se: Array  # and its standard error under the model
    shape: float  # k in L(t) = k log(1 + exp(t) / k): 1 for binary rows, infinite for a Poisson

    def limits(self, alpha: float | Array) -> tuple[Array, Array]:
        """Lower and upper limits. The two parts of the bound share ``alpha`` equally."""
        with np.errstate(all="ignore"):
            loss = -np.log(alpha / 2) / self.subjects
            mean = np.where(np.isinf(self.shape), loss, self.shape * np.expm1(loss / self.shape))
            reach = self.total * np.log(mean) + ndtri(1 - alpha / 2) * self.rest_se
        upper = np.where(self.side < 0, self.rest + reach, np.inf)
        return np.where(self.side > 0, self.rest - reach, -np.inf), upper


class SupportWithExtremes(LinearSupport):
    """``drift`` (location, term) is zero at ordinary locations: see ``core.mixed.separation``."""

    def __init__(self, design: Design, reach: float, fit: MixedFit, drift: Array) -> None:
        self._whole, self._fit, self._drift = design, fit, drift
        self.extreme: Array = np.asarray(drift.any(axis=1))
        self._sides = self.sides(design) * ~np.isnan(design.response.values)
        rest = np.where(self._sides != 0, np.nan, design.response.values)
        others = replace(design, response=replace(design.response, values=rest))
        super().__init__(others, reach, failed=~fit.usable)

    def sides(self, design: Design) -> Array:
        """(row, location): -1 or 1 if the row's predictor goes to that infinity, and else 0."""
        moves = linear_predictor(design, self._drift.T)
        return (moves > DRIFTING).astype(np.int8) - (moves < -DRIFTING)

    def notes(self, names: Sequence[str]) -> list[str]:
        """Only what is true of real gaps and failures."""
        failed = ~self._fit.usable & ~self.extreme
        return LinearSupport(self._whole, self.reach, failed=failed).notes(names)

    def bounds(self, weights: Array, wanted: Array) -> Bounds:
        """For the sum of the terms with ``weights``, at the extreme locations ``wanted``."""
        design, fit, found = self._whole, self._fit, np.zeros((5, len(self.grid)))
        trials = np.broadcast_to(1.0 if design.trials is None else design.trials, self._sides.shape)
        offset = np.broadcast_to(0.0 if design.offset is None else design.offset, self._sides.shape)
        solved: dict[bytes, tuple[int, Array]] = {}  # a stretch mostly poses one problem
        for s in np.flatnonzero(wanted & self.extreme):
            x, rows = (
                columns_at(design.fixed, slice(s, s + 1))[0],
                np.flatnonzero(self._sides[:, s]),
            )
            turn, subject = -self._sides[rows, s], design.subject[rows]
            shares = trials[rows, s] / np.bincount(subject)[subject]
            problem = turn[:, None] * x[rows], shares, x[self._seen[:, s]]
            if (key := b"".join(part.tobytes() for part in problem)) not in solved:
                solved[key] = _spread_over_rows(weights, *problem)
            side, pi = solved[key]
            rest = (weights + side * pi @ problem[0]) * self._seen[:, s].any()
            if side and (fit.usable[s] or not rest.any()):
                value = np.nan_to_num(fit.coef[s]) @ rest + side * (pi * turn) @ offset[rows, s]
                se = np.sqrt(max(rest @ np.nan_to_num(fit.covariance[s]) @ rest, 0.0))
                some = shares > 0
                found[:, s] = side, pi.sum(), pi.sum() / (pi[some] / shares[some]).max(), value, se
        return Bounds(found[0], found[1], found[2], found[3], found[4], self._shape)

    @cached_property
    def _shape(self) -> float:
        """Zeros say nothing of a negative binomial's shape, so it is that of the other places."""
        if self._whole.family == "negative_binomial":
            return float(np.nanmedian(1 / self._fit.residual_variance))
        return 1.0 if self._whole.family == "binomial" else np.inf


def _spread_over_rows(
    weights: Array, rows: Array, shares: Array, others: Array
) -> tuple[int, Array]:
    """The side of infinity that the term goes to, or 0 if neither, and the weights pi.

    ``rows`` give the t_j. What the ``others`` rows cannot estimate of the term must come from them.
    """
    lengths = np.linalg.norm(np.vstack([rows, others]), axis=0)
    units = np.where(lengths > 0, lengths, 1.0)
    known = np.linalg.qr(np.vstack([others, 0 * weights]) / units, mode="r")
    blind = null_space(known, 1e-9) / units[:, None]
    needed, supplied = weights @ blind, rows @ blind
    length = np.linalg.norm(needed)
    if length > 1e-7 * np.linalg.norm(weights / units):
        cost, limits = np.r_[0 * shares, -1], np.c_[np.zeros(len(rows) + 1), np.r_[shares, np.inf]]
        for side in (-1, 1):
            equations = np.vstack([supplied, side * needed / length]).T
            best = linprog(cost, A_eq=equations, b_eq=0 * needed, bounds=limits)
            if best.success and best.x[-1] > 1e-6:
                return side, best.x[:-1] * length / best.x[-1]
    return 0, 0 * shares


@dataclass(frozen=True, kw_only=True)
class BoundedFunction(Function):
    bounds: Bounds

    def columns(self, level: float) -> dict[str, Array]:
        """The joint bounds hold at all the bounded locations at once, by Bonferroni's rule."""
        table, at = super().columns(level), self.bounds.side != 0
        for prefix, count in (("", 1), ("joint_", at.sum())):
            limits = self.bounds.limits((1 - level) / count)
            for name, limit in zip(("lower", "upper"), limits, strict=True):
                table[prefix + name] = np.where(at, limit, table[prefix + name])
        return table


@dataclass(frozen=True, kw_only=True)
class BoundedCombination(Combination):
    """A function that is infinite at some of the locations where it has no ordinary estimate."""

    bounds: Bounds

    @cached_property
    def values(self) -> Array:
        side, finite = self.bounds.side, np.where(self.uncertain, self.whole.value, self.exact)
        return np.where(side != 0, np.copysign(np.inf, side), finite)

    def function(self, maxima: Array | None = None) -> Function:
        plain = super().function(maxima)
        evidence = plain.fitted | self.bounded
        return BoundedFunction(plain.grid, plain.estimate, plain.band, evidence, bounds=self.bounds)

    def bound_pvalue(self, null: Array, inside: Array) -> float:
        """The smallest error rate at which the joint bounds exclude ``null`` within the window."""
        rates = np.geomspace(1e-4, 1, 401)[:, None]
        lower, upper = self.bounds.limits(rates / self.bounded.sum())
        excluded = (((null < lower) | (null > upper)) & inside).any(axis=1)
        return float(rates[excluded].min(initial=1.0))

    def average(self, inside: Array, level: float) -> dict[str, float]:
        if (infinite := inside & self.bounded).any():
            raise InputError(
                f"The estimate is infinite at s = {stretches(self.grid, infinite)}, so it has no "
                "average there. Choose a window that leaves that out, or another term."
            )
        return super().average(inside, level)


def with_bounds(own: Combination, bounds: Bounds) -> Combination:
    if not bounds.side.any():
        return own
    return BoundedCombination(*(getattr(own, f.name) for f in fields(own)), bounds=bounds)
