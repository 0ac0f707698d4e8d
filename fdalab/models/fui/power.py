"""How many subjects does a study need? The power of ``fui``'s test, predicted from a pilot."""

import warnings
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from fdalab.core.arrays import Array, Seed
from fdalab.data.arguments import check_count, check_share, listing, seeded
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fui.crossed import is_crossed
from fdalab.models.fui.pilot import Pilot
from fdalab.models.fui.result import FUIFit
from fdalab.models.fui.smoothing import SmoothedContributions
from fdalab.results.contrasts import Window
from fdalab.results.plots import COLOURS, legend_below, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LARGE_PILOT = 50  # subjects; the effect that such a pilot estimates needs no warning,
MOSTLY_SIGNAL = 0.1  # unless its error makes up more than this share of its mean square


class PowerCurve(pd.DataFrame):
    """A DataFrame with the columns subjects, power and mc_se, whose ``plot()`` draws the curve."""

    def plot(self, *arguments: Any, axes: Any = None, label: str = "power", **options: Any) -> Any:
        """Draw the power with its Monte Carlo error, on a new panel or on ``axes``.

        With any other argument, this is pandas' own ``plot``.
        """
        if arguments or options:
            return pd.DataFrame(self).plot(*arguments, label=label, **options)
        return _draw(self, axes, label)


def power(
    fit: FUIFit,
    term: Any,
    subjects: int | Iterable[int],
    effect: Any = None,
    replicates: int = 500,
    *,
    window: Window = None,
    statistic: str = "max",
    alpha: float = 0.05,
    seed: Seed = 0,
) -> PowerCurve:
    """Predict how often ``fit.test(term)`` would find an effect, in new studies of several sizes.

    Each new study draws its subjects from the pilot, with their covariates, their gaps and their
    real residual curves, and has the ``effect`` planted in it.

    Parameters
    ----------
    fit
        The pilot, fitted by ``fui`` with the formula of the planned analysis.
    term
        What is tested: a term, a factor, a list of them, or a contrast.
    subjects
        The sizes to try. Each is a total, which is split between any arms as in the pilot.
    effect
        The true function on the grid, one for each tested term. A single number is a multiple of
        the fitted function, so 0 gives the false-positive rate, and None is the same as 1.
    replicates
        Studies of each size.
    window, statistic
        As in ``fit.test``.
    alpha
        A study finds the effect if its p-value is below this.

    Returns a DataFrame with the columns subjects, power and mc_se, the Monte Carlo standard error
    of the power. Its ``plot()`` draws them.

    Examples
    --------
    >>> import fdalab, numpy as np
    >>> pilot = fdalab.simulate.cui2022.simulate(subjects=12, points=20, seed=1)
    >>> fit = fdalab.fui("y ~ x + (1 | id)", pilot.data, grid=pilot.grid, draws=200)
    >>> bump = 0.2 * np.sin(np.pi * pilot.grid)
    >>> table = fdalab.power(fit, "x", subjects=[8, 40], effect=bump, replicates=40)
    >>> list(table)
    ['subjects', 'power', 'mc_se']
    >>> table["power"].is_monotonic_increasing
    True
    """
    errors, sizes = _check_pilot(fit), _check_sizes(subjects)
    check_count("replicates", replicates)
    check_share("alpha", alpha)
    fit.test(term, window=window, statistic=statistic)  # refuses whatever cannot be tested
    rows, rng = fit._rows(term), seeded(seed)
    p, pilots, points = errors.steps.shape
    most = points * p * (p + len(rows)) * (pilots + 4 * max(sizes))
    most += 3 * len(errors.multipliers) * max(sizes)
    check_memory(8.0 * most, f"power at {max(sizes):,} subjects", "Try smaller studies.")
    truth = _true_effect(fit, rows, effect, pilots)
    if (family := fit._design.family) != "gaussian":
        warnings.warn(
            f"For family={family!r}, power is a linear approximation around the pilot's fit, and "
            "too high for small studies. Plan for more subjects, or check by simulating curves.",
            stacklevel=2,
        )
    pilot = Pilot(fit._design, errors, rows)

    pvalues = np.full((len(sizes), replicates), np.nan)
    cases = np.ndindex(pvalues.shape)
    for k, run in tqdm(cases, "power", pvalues.size, unit=" studies", delay=2, leave=False):
        study = pilot.study(truth, sizes[k], rng)
        if any((own.testable & fit._inside(window)).any() for own in study.found):
            pvalues[k, run] = study.test(window=window, statistic=statistic).pvalue
    if (failed := np.isnan(pvalues).sum(axis=1)).any():
        counts = ", ".join(
            f"{n} at {size} subjects" for n, size in zip(failed, sizes, strict=True) if n
        )
        warnings.warn(
            f"Some studies had too few subjects who inform {listing(rows)} to test it: of "
            f"{replicates}, {counts}. They count as finding nothing.",
            stacklevel=2,
        )
    share = (pvalues < alpha).mean(axis=1)
    mc_se = np.sqrt(share * (1 - share) / replicates)
    return PowerCurve({"subjects": sizes, "power": share, "mc_se": mc_se})


def _check_pilot(fit: object) -> SmoothedContributions:
    if not isinstance(fit, FUIFit):
        raise InputError(
            f"power needs a pilot fitted by fui, not a {type(fit).__name__}. Pass the result of "
            "fdalab.fui(formula, data)."
        )
    if is_crossed(fit._design):
        raise InputError(
            "power draws independent subjects, and this pilot's groups are crossed. Do not just "
            "drop the items: that overstates the power. Simulate both factors in a notebook of "
            "your own, starting from a copy of simulations/crossed.py."
        )
    if not isinstance(fit._inference, SmoothedContributions):
        raise InputError("power applies the default test. Refit with inference='robust'.")
    return fit._inference


def _check_sizes(subjects: int | Iterable[int]) -> list[int]:
    given = subjects if isinstance(subjects, Iterable) else [subjects]
    sizes = [check_count("subjects", size, 3) for size in given]
    if not sizes:
        raise InputError("subjects is empty. Give the sizes to try, such as [8, 12, 20].")
    return sizes


def _true_effect(fit: FUIFit, rows: dict[str, Array], effect: Any, pilots: int) -> Array:
    """The tested functions (row, location) to plant."""
    fitted, effect = fit._combinations(rows), 1.0 if effect is None else effect
    tested = np.array([own.testable for own in fitted])
    if isinstance(effect, Real) and not isinstance(effect, bool):
        truth = float(effect) * np.where(tested, [own.values for own in fitted], 0.0)
        noise = sum(np.sum(own.estimate.se**2) for own in fitted)
        signal = sum(np.sum(own.estimate.value**2) for own in fitted)
        if effect and (pilots < LARGE_PILOT or noise > MOSTLY_SIGNAL * signal):
            warnings.warn(
                f"This effect is estimated from a pilot of {pilots} subjects, so the power is "
                "likely to be optimistic: the estimate's own error adds to its size, and pilots "
                "with lucky results are the ones that get followed up. Pass the smallest effect "
                "that would matter, as a curve: effect=np.array(...).",
                stacklevel=3,
            )
    else:
        if isinstance(effect, pd.DataFrame) and set(rows) <= set(effect):  # like fit.coef
            effect = effect[list(rows)].T
        try:
            truth = np.atleast_2d(np.asarray(effect, dtype=float))
        except (TypeError, ValueError):
            raise InputError("effect must be a number, or a curve of numbers.") from None
        if truth.shape != tested.shape:
            raise InputError(
                f"effect must be a multiple of the fitted effect, or a curve of {tested.shape[1]} "
                f"points for each of {listing(rows)}, but has the shape {truth.shape}."
            )
    if not np.isfinite(truth[tested]).all():
        raise InputError("effect must be finite wherever the pilot has an estimate.")
    return np.where(tested, truth, 0.0)


def _draw(table: pd.DataFrame, axes: Any, label: str) -> "Figure":
    figure, (panel,) = panels(1, axes, size=(5.5, 3.2))
    table, earlier = table.sort_values("subjects"), len(panel.containers)
    panel.errorbar(
        table["subjects"],
        table["power"],
        1.96 * table["mc_se"],
        color=COLOURS[earlier % len(COLOURS)],
        marker="os^Dv"[earlier % 5],
        markersize=4,
        capsize=3,
        label=f"{plain(label)}, with 95% Monte Carlo interval" if not earlier else plain(label),
    )
    if not earlier:
        panel.axhline(0.8, color="black", lw=0.7, ls=":", label="80% power")
    panel.set(xlabel="subjects in the study", ylabel="power (share of studies)", ylim=(-0.02, 1.02))
    panel.locator_params(axis="x", integer=True)
    if axes is None:
        legend_below(figure)
    else:
        panel.legend(fontsize="small", frameon=False)
    return figure
