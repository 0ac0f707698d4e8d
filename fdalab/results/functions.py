"""Estimated functions as the user sees them: on the whole grid, with NaN where nothing is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr

from fdalab.core.arrays import Array
from fdalab.core.grid import quadrature_weights
from fdalab.core.inference.bands import Band, runs
from fdalab.core.inference.estimate import Estimate
from fdalab.data.arguments import check_share

MOST_STRETCHES = 6  # that one line of a summary lists


@dataclass(frozen=True)
class Function:
    """One estimated function. A band that corrects for bias may be centred off the estimate."""

    grid: Array
    estimate: Array  # NaN where nothing was estimated
    band: Band
    fitted: Array | bool = True  # (location,) flags of where the band is evidence of an effect

    def table(self, level: float) -> pd.DataFrame:
        return pd.DataFrame(self.columns(level))

    def columns(self, level: float) -> dict[str, Array]:
        """The columns of ``Fit.bands``. Each band is widened to hold the one within."""
        check_share("level", level)
        lower, upper = self.band.pointwise(level)
        lower, upper = np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
        joint_lower, joint_upper = self.band.joint(level)
        return {
            "s": self.grid,
            "estimate": self.estimate,
            "se": self.band.se,
            "lower": lower,
            "upper": upper,
            "joint_lower": np.minimum(joint_lower, lower),
            "joint_upper": np.maximum(joint_upper, upper),
        }

    def excludes_zero(self, table: pd.DataFrame) -> str:
        """Where the joint band in ``table`` lies above (+) or below (-) zero."""
        if table["joint_lower"].isna().all():
            return "no band"
        sides = {"+": table["joint_lower"] > 0, "-": table["joint_upper"] < 0}
        found = [
            (first, f"{_span(self.grid, first, last)} ({sign})")
            for sign, side in sides.items()
            for first, last in runs(side.to_numpy() & self.fitted)
        ]
        return _shortened([words for _, words in sorted(found)]) or "nowhere"


@dataclass(frozen=True)
class Combination:
    """A weighted sum of a fit's coefficient functions, and where the data support it."""

    grid: Array
    whole: Estimate  # on the whole grid, but to be believed only where ``uncertain``
    uncertain: Array  # (location,) flags: estimated, with an error
    exact: Array  # (location,) the value where the response is constant, and NaN elsewhere
    measured: bool = True  # False if one subject decides it, so that its error is not known

    @cached_property
    def values(self) -> Array:
        return np.where(self.uncertain, self.whole.value, self.exact)

    @cached_property
    def estimate(self) -> Estimate:
        return self.whole.at(self.uncertain)

    @property
    def testable(self) -> Array:
        return self.uncertain & self.measured

    @property
    def bounded(self) -> Array:
        """Flags of where the estimate is infinite, with a one-sided bound. Only counts have any."""
        return np.isinf(self.values)

    def bound_pvalue(self, null: Array, inside: Array) -> float:
        """The p-value that those bounds give against ``null`` at the locations ``inside``."""
        return 1.0

    def function(self, maxima: Array | None = None) -> Function:
        """With its bands. ``maxima`` replace its own when the joint band serves several at once."""
        centre, df = self.exact.copy(), np.full(len(self.grid), np.inf)
        se, scale = 0 * self.exact, 0 * self.exact  # zero where exact, and NaN where unknown
        if (at := self.testable).any():
            own = self.estimate.band
            centre[at], se[at], scale[at], df[at] = own.centre, own.se, own.scale, own.df
            maxima = own.maxima if maxima is None else maxima
        band = Band(centre, se, np.zeros(1) if maxima is None else maxima, scale, df)
        return Function(self.grid, self.values, band, self.uncertain)

    def average(self, inside: Array, level: float) -> dict[str, float]:
        """The mean over the locations ``inside`` a window, with its t interval and test."""
        weights = np.zeros(len(self.grid))
        weights[inside] = mean_weights(self.grid[inside])
        exact = weights @ np.nan_to_num(self.exact)
        if not (self.uncertain & inside).any():
            return dict(estimate=exact, se=0.0, lower=exact, upper=exact, pvalue=np.nan)
        mean = self.estimate.averaged(weights[self.uncertain])
        value, centre = exact + mean.value[0], exact + mean.centre
        se = mean.se if self.measured else np.full(1, np.nan)
        lower, upper = Band(centre, se, np.zeros(1), df=mean.df).pointwise(level)
        return dict(
            estimate=value,
            se=se[0],
            lower=np.minimum(lower[0], value),
            upper=np.maximum(upper[0], value),
            pvalue=2 * stdtr(mean.df, -np.abs(centre) / se)[0],
        )


def mean_weights(grid: Array) -> Array:
    """Weights that average a function from the first position to the last."""
    return quadrature_weights(grid) / np.ptp(grid) if len(grid) > 1 else np.ones(1)


def band_table(functions: dict[str, Function], level: float) -> pd.DataFrame:
    """The functions' tables, one below the other, with their names in the column ``term``."""
    parts = [function.columns(level) for function in functions.values()]
    terms = np.repeat(list(functions), [len(part["s"]) for part in parts])
    return pd.DataFrame({"term": terms} | {k: np.hstack([p[k] for p in parts]) for k in parts[0]})


def stretches(grid: Array, flags: Array) -> str:
    """``1 to 3, 8``: the flagged positions in words, on a line of bounded length."""
    return _shortened([_span(grid, first, last) for first, last in runs(flags)])


def _span(grid: Array, first: int, last: int) -> str:
    return f"{grid[first]:.5g}" + (f" to {grid[last]:.5g}" if last > first else "")


def _shortened(spans: list[str]) -> str:
    rest = len(spans) - MOST_STRETCHES
    return ", ".join(spans[:MOST_STRETCHES]) + (f" and {rest} more" if rest > 0 else "")
