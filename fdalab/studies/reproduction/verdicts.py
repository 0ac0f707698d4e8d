"""The rule that turns a printed number and ours into a verdict."""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from math import hypot, isclose, isfinite, sqrt

import pandas as pd

from fdalab.errors import InputError

VERDICTS = ("agrees", "consistent", "differs", "not run")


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


def tolerance(
    published: str, ours: Estimate, paper_replicates: int | None, published_se: float | None
) -> float:
    """Three combined Monte Carlo standard errors, plus half a unit of the printed rounding.

    The paper's standard error, unless given, is ours at the paper's replicate count. Two rates
    are pooled, because a few replicates that all agree have a standard error of zero.
    """
    value, rounding = printed_number(published)
    mine, theirs = ours.mc_se or 0.0, published_se or 0.0
    if ours.replicates and paper_replicates and published_se is None:
        n, m = ours.replicates, paper_replicates
        if ours.rate_of and 0 <= value / ours.rate_of <= 1:
            pooled = (n * ours.value + m * value) / (n + m) / ours.rate_of
            mine = abs(ours.rate_of) * sqrt(max(pooled * (1 - pooled), 0) / n)
        theirs = mine * sqrt(n / m)
    return 3 * hypot(mine, theirs) + rounding


def judge_number(
    published: str, ours: Estimate, paper_replicates: int | None, published_se: float | None = None
) -> tuple[str, str]:
    """The verdict, and a remark where it needs one."""
    allowed = tolerance(published, ours, paper_replicates, published_se)
    if ours.replicates == 1 and not isfinite(allowed):
        return "not run", "One replicate gives no Monte Carlo error to judge by."
    if not isfinite(ours.value):
        return "differs", "We obtained no value."
    gap = abs(ours.value - printed_number(published)[0])
    return judge_claim(gap <= allowed * (1 + 1e-9), ours, paper_replicates)


def judge_claim(holds: bool, ours: Estimate, paper_replicates: int | None) -> tuple[str, str]:
    run = None if ours.replicates is None else ours.replicates + ours.failed
    fewer = run is not None and paper_replicates is not None and run < paper_replicates
    remark = f"{ours.failed:,} of {run:,} replicates failed." if ours.failed else ""
    return ("differs" if not holds else "consistent" if fewer else "agrees"), remark
