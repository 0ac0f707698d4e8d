"""The rules that turn the paper's numbers and ours into verdicts.

A check asks two questions. Is the gap within the tolerance? If not, the number *differs*. Was the
tolerance narrow enough to catch a gap that matters? If not, the check is *inconclusive*.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from math import hypot, isclose, isfinite, sqrt
from statistics import NormalDist, fmean

import pandas as pd

from fdalab.errors import InputError

VERDICTS = ("agrees", "consistent", "inconclusive", "differs", "not run")
MATCHES = ("agrees", "consistent")
MEASURES = ("error", "rate", "bias")
SIGMAS = 3  # A gap of more standard errors than this is not put down to chance.


@dataclass(frozen=True)
class Estimate:
    """Our value. One that involves no simulation has no ``replicates``."""

    value: float
    mc_se: float | None = None
    replicates: int | None = None  # Those that gave a value.
    failed: int = 0
    rate_of: float | None = None  # For the share of replicates with an event: the value of "all".


def from_summary(row: pd.Series, statistic: str, scale: float) -> Estimate:
    """A statistic of a summary's row, with its Monte Carlo standard error."""
    mean, n = row["mean"], int(row["replicates"])
    if statistic == "root_mean":
        value = sqrt(mean)
        se = row["mc_se"] / (2 * value) if value else 0.0
    elif statistic in ("mean", "sd", "median"):
        value, se = row[statistic], row["mc_se" if statistic == "mean" else f"{statistic}_se"]
    else:
        raise InputError(f"statistic must be mean, sd, median or root_mean, not {statistic!r}.")
    # Of all values between 0 and 1, only zeros and ones reach the binomial variance.
    binary = {row["min"], row["max"]} <= {0, 1} and isclose(
        row["sd"] ** 2 * (n - 1), n * mean * (1 - mean), rel_tol=1e-4, abs_tol=1e-12
    )
    rate_of = scale if binary and statistic == "mean" else None
    return Estimate(value * scale, se * abs(scale), n, int(row["failed"]), rate_of)


def printed_number(text: str) -> tuple[float, float]:
    """The value of a printed number, and half a unit of its last digit."""
    if not isinstance(text, str):
        raise InputError(f'Give the published value as text, such as "0.90", not {text!r}.')
    try:
        number = Decimal(text.strip().removesuffix("%").replace(",", "").replace("\u2212", "-"))
        return float(number), 0.5 * 10.0 ** int(number.as_tuple().exponent)
    except (InvalidOperation, ValueError):
        raise InputError(f"{text!r} is not a number. Record a bound as a claim.") from None


@dataclass(frozen=True)
class Check:
    """A printed number beside ours, with all that is needed to judge the gap."""

    printed: float
    rounding: float
    ours: Estimate
    se: float  # Of the gap: the paper's Monte Carlo error and ours together.
    measure: str = "error"
    unit: float = 1.0  # An error's printed size, a rate's "all", or the spread about a bias.
    data_sets: Hashable = None  # Equal for checks that come from the same simulated data.

    @property
    def gap(self) -> float:
        return self.ours.value - self.printed

    def tolerance(self, sigmas: float = SIGMAS) -> float:
        return sigmas * self.se + self.rounding

    def passes(self, sigmas: float = SIGMAS) -> bool:
        return abs(self.gap) <= self.tolerance(sigmas) * (1 + 1e-9)

    @property
    def gap_that_matters(self) -> float:
        """A check whose tolerance is wider than this could hardly have failed."""
        if self.measure == "error":
            return self.unit / 3
        if self.measure == "bias":
            return self.unit / 2  # So much bias takes a 95% interval's coverage down to 92%.
        # Twice as many misses or false rejections matter. So does a third of a rate near one
        # half, while less than one point never does.
        rate = self.printed / self.unit
        return self.unit * min(max(min(rate, 1 - rate), 0.01), 1 / 6)


def gap_se(
    printed: float, ours: Estimate, paper_replicates: int | None, published_se: float | None
) -> float:
    """The Monte Carlo standard error of the gap between the paper's number and ours.

    The paper's standard error, unless given, is ours at the paper's replicate count. Two rates
    are pooled, because a few replicates that all agree have a standard error of zero.
    """
    mine, theirs = ours.mc_se or 0.0, published_se or 0.0
    if ours.replicates and paper_replicates and published_se is None:
        n, m = ours.replicates, paper_replicates
        if ours.rate_of and 0 <= printed / ours.rate_of <= 1:
            pooled = (n * ours.value + m * printed) / (n + m) / ours.rate_of
            mine = abs(ours.rate_of) * sqrt(max(pooled * (1 - pooled), 0) / n)
        theirs = mine * sqrt(n / m)
    return hypot(mine, theirs)


def judge_number(check: Check, paper_replicates: int | None) -> tuple[str, str]:
    """The verdict, and a remark where it needs one."""
    ours = check.ours
    if ours.replicates == 1 and not isfinite(check.se):
        return "not run", "One replicate gives no Monte Carlo error to judge by."
    if not isfinite(ours.value):
        return "differs", "We obtained no value."
    verdict, remark = judge_claim(check.passes(), ours, paper_replicates)
    simulated = ours.mc_se is not None
    if verdict in MATCHES and simulated and check.tolerance() > check.gap_that_matters:
        wide = f"Any value within {check.tolerance():.2g} of the paper's would have passed."
        return "inconclusive", f"{wide} {remark}".strip()
    return verdict, remark


def judge_claim(holds: bool, ours: Estimate, paper_replicates: int | None) -> tuple[str, str]:
    run = None if ours.replicates is None else ours.replicates + ours.failed
    fewer = run is not None and paper_replicates is not None and run < paper_replicates
    remark = f"{ours.failed:,} of {run:,} replicates failed." if ours.failed else ""
    return ("differs" if not holds else "consistent" if fewer else "agrees"), remark


def judge_range(
    low: float, high: float, ours: Estimate, paper_replicates: int | None
) -> tuple[str, str]:
    """The claim that a value lies from ``low`` to ``high``.

    It holds if our 95% interval lies inside the range, and fails if we are more than three
    standard errors outside. In between, the replicates cannot tell.
    """
    se = ours.mc_se or 0.0
    if ours.rate_of and ours.replicates:
        # Agresti and Coull's: a few replicates that all agree still leave doubt.
        n = ours.replicates + 4
        rate = (ours.replicates * ours.value / ours.rate_of + 2) / n
        se = ours.rate_of * sqrt(rate * (1 - rate) / n)
    inside_by = min(ours.value - low, high - ours.value)
    holds, fails = inside_by >= 2 * se, inside_by < -SIGMAS * se or not isfinite(ours.value)
    verdict, remark = judge_claim(holds, ours, paper_replicates)
    if holds or fails:
        return verdict, remark
    return "inconclusive", f"Ours is within Monte Carlo error of the limit. {remark}".strip()


def average(checks: Sequence[Check]) -> Check:
    """Like cells of a table as one check, which sees a shift too small for any one cell to show.

    Rates are averaged as they are, errors as ratios to the printed ones, and biases as gaps in
    standard deviations. Cells from the same data sets are taken as perfectly correlated, so their
    standard errors add. Other cells are independent, so their variances add.
    """
    measure = checks[0].measure
    printed = {"rate": fmean(c.printed for c in checks), "error": 1.0, "bias": 0.0}[measure]
    unit = checks[0].unit if measure == "rate" else 1.0
    weights = [unit / check.unit / len(checks) for check in checks]

    def mean(values: list[float]) -> float:
        return sum(weight * value for weight, value in zip(weights, values, strict=True))

    def se_of_mean(errors: list[float]) -> float:
        shared: dict[Hashable, float] = defaultdict(float)
        for check, weight, se in zip(checks, weights, errors, strict=True):
            shared[check.data_sets] += weight * se
        return hypot(*shared.values())

    ours = Estimate(
        printed + mean([check.gap for check in checks]),
        se_of_mean([check.ours.mc_se or 0.0 for check in checks]),
        min((check.ours.replicates or 0) + check.ours.failed for check in checks) or None,
    )
    rounding = mean([check.rounding for check in checks])
    return Check(printed, rounding, ours, se_of_mean([c.se for c in checks]), measure, unit)


def beyond_chance(check: Check, cells: int) -> bool:
    """Whether a cell is too far out even for the worst of so many, by Bonferroni's rule."""
    normal = NormalDist()
    return not check.passes(-normal.inv_cdf(normal.cdf(-SIGMAS) / cells))
