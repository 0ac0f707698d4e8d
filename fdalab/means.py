"""Ready-made growth curves for ``fdalab.fnmem``. Each finds its own starting values."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature

import numpy as np
from scipy.special import expit

from fdalab.core.arrays import Array

__all__ = ["exponential", "gompertz", "logistic", "modified_gompertz"]

_SPEEDS = np.geomspace(0.5, 40, 12)  # of the curves tried as starts, in e-folds over the data


@dataclass(frozen=True, repr=False)
class GrowthCurve:
    """A mean ``function(t, *parameters)`` of the column ``time``."""

    name: str
    time: str
    function: Callable[..., Array]
    # Given the times, values to try for each parameter in which the mean is not linear.
    trials: Callable[[Array], dict[str, Array]]
    from_zero: bool = True  # whether a parameter describes the curve at time zero

    @property
    def parameters(self) -> list[str]:
        return list(signature(self.function).parameters)[1:]

    def __repr__(self) -> str:
        return f"{self.name}({self.time}; {', '.join(self.parameters)})"

    @np.errstate(all="ignore")
    def start(self, time: Array, response: Array) -> dict[str, Array]:
        """At each location of ``response`` (row, location), the best of the trial curves.

        The parameters that enter linearly are solved for, so only the others need trying.
        Locations share the trial that suits the grid best unless their own is far better, for
        neighbours that start alike tend to end in the same maximum.
        """
        trials = self.trials(time)
        crossed = np.broadcast_arrays(*trials.values())
        shapes = {name: a.reshape(-1, 1) for name, a in zip(trials, crossed, strict=True)}
        linear = [name for name in self.parameters if name not in shapes]
        units = [dict(zip(linear, row, strict=True)) for row in np.eye(len(linear))]
        basis = np.stack([self.function(time, **shapes, **unit) for unit in units], axis=1)
        size = np.linalg.norm(basis, axis=2, keepdims=True)
        basis = np.nan_to_num(basis / size)  # (trial, linear parameter, row)
        gram = np.moveaxis((basis[:, None] * basis[:, :, None]) @ np.isfinite(response), 3, 1)
        moments = (basis @ np.nan_to_num(response)).mT  # (trial, location, linear parameter)
        coef = np.linalg.solve(gram + 1e-10 * np.eye(len(linear)), moments[..., None])[..., 0]
        rss = np.nansum(response**2, axis=0) - (coef * moments).sum(axis=2)
        misfit = np.nan_to_num(rss / rss.min(axis=0), nan=1.0).clip(1.0, 100.0)
        common = np.log(misfit).sum(axis=1).argmin()
        best = np.where(misfit[common] < 1.5, common, rss.argmin(axis=0))
        coef = coef[best, np.arange(len(best))] / size[best, :, 0]
        return dict(zip(linear, coef.T, strict=True)) | {k: v[best, 0] for k, v in shapes.items()}


def _exponential(t: Array, asymptote: Array, initial: Array, rate: Array) -> Array:
    return asymptote + (initial - asymptote) * np.exp(-rate * t)


def _exponential_trials(t: Array) -> dict[str, Array]:
    return {"rate": np.append(_SPEEDS, -_SPEEDS[:6]) / np.ptp(t)}


def exponential(time: str) -> GrowthCurve:
    """``asymptote + (initial - asymptote) * exp(-rate * time)``, which levels off."""
    return GrowthCurve("exponential", time, _exponential, _exponential_trials)


def _logistic(t: Array, asymptote: Array, midpoint: Array, rate: Array) -> Array:
    return asymptote * expit(rate * (t - midpoint))


def _logistic_trials(t: Array) -> dict[str, Array]:
    return {
        "midpoint": t.min() + np.ptp(t) * np.linspace(-0.2, 1.2, 15)[:, None],
        "rate": np.append(_SPEEDS, -_SPEEDS) / np.ptp(t),
    }


def logistic(time: str) -> GrowthCurve:
    """``asymptote / (1 + exp(-rate * (time - midpoint)))``."""
    return GrowthCurve("logistic", time, _logistic, _logistic_trials, from_zero=False)


def _gompertz(t: Array, asymptote: Array, delay: Array, rate: Array) -> Array:
    return asymptote * np.exp(-delay * rate**t)


def _gompertz_trials(t: Array) -> dict[str, Array]:
    rate = np.exp(-_SPEEDS / np.ptp(t))
    at_first = np.append(np.geomspace(0.02, 20, 19), -np.geomspace(0.02, 2, 7))[:, None]
    return {"delay": at_first / rate ** t.min(), "rate": rate}


def gompertz(time: str) -> GrowthCurve:
    """``asymptote * exp(-delay * rate**time)``, where a smaller ``rate`` is faster growth."""
    return GrowthCurve("gompertz", time, _gompertz, _gompertz_trials)


def _modified(t: Array, asymptote: Array, delay: Array, rate: Array, growth: Array) -> Array:
    return asymptote * np.exp(growth * t - delay * rate**t)


def _modified_trials(t: Array) -> dict[str, Array]:
    growth = np.array([-0.3, -0.1, 0.0, 0.1, 0.3]) / np.ptp(t)
    return _gompertz_trials(t) | {"growth": growth[:, None, None]}


def modified_gompertz(time: str) -> GrowthCurve:
    """``asymptote * exp(-delay * rate**time + growth * time)``: equation (4) of Kong et al."""
    return GrowthCurve("modified_gompertz", time, _modified, _modified_trials)
