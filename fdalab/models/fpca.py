"""Functional principal component analysis of dense, gappy or sparse curves."""

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core import fpca as core
from fdalab.core.arrays import Array
from fdalab.data.arguments import check_choice, check_positive
from fdalab.data.build import build_curves
from fdalab.data.design import Data, Grid
from fdalab.data.limits import check_memory
from fdalab.data.terms import same_grid
from fdalab.errors import InputError
from fdalab.models.curve_support import CurveSupport, curve_support
from fdalab.results.plots import COLOURS, legend_below, panels, plain
from fdalab.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_CURVES = 3
BASIS_SIZE = {"face": 38, "pace": 12}  # the defaults, on a grid that is long enough
LARGEST_BASIS = {"face": 2000, "pace": 40}  # PACE solves for the square of this many unknowns


def fpca(
    curves: Any,
    data: Data | None = None,
    *,
    grid: Grid = None,
    components: int | float | str = 0.95,
    method: str = "auto",
    basis_size: int | None = None,
    degree: int = 3,
    penalty: float | None = None,
) -> "PrincipalComponents":
    """The mean, eigenfunctions and scores of noisy curves.

    Lesson 3 of the course builds them by hand.

    curves: an array or a table with one row a curve and NaN in its gaps, or the name of a curve
        in ``data``. The positions are ``grid``, or the numbers in column names, or else 1, 2, ...
    components: their number, the share of variance that they must reach, or ``"aic"``.
    method: ``"face"`` needs complete curves and ``"pace"`` does not; ``"auto"`` goes by the gaps.
    basis_size, degree: the B-splines that smooth the covariance.
    penalty: their smoothing parameter, by default chosen by cross-validation.

    Where all the curves have one value, that is the mean and the eigenfunctions are zero. Where
    none has a value both are NaN, unless the gap is short enough to bridge.

    Examples
    --------
    >>> from fdalab.simulate.ma2018 import simulate
    >>> found = fpca("x", simulate(signal_to_noise=3, seed=1).data)
    >>> found.eigenfunctions.shape
    (80, 3)
    """
    curve, rows = build_curves(curves, data, grid=grid)
    options = components, method, basis_size, degree, penalty
    return decompose(curve.values, np.asarray(curve.grid), curve.name, rows, *options)


def decompose(
    values: Array,
    grid: Array,
    name: str,
    rows: pd.Index,
    components: int | float | str = 0.95,
    method: str = "auto",
    basis_size: int | None = None,
    degree: int = 3,
    penalty: float | None = None,
    undersmooth: bool = False,
) -> "PrincipalComponents":
    """``fpca`` of ``values`` (row, point), which messages call ``name``.

    FACE's cross-validation suits a single curve, and leaves a bias that more curves do not remove.
    With ``undersmooth`` it only counts the components, which are then found with its penalty
    divided by the number of curves.
    """
    used = values[~np.isnan(values).all(axis=1)]
    _check_curves(used, name)
    _check_basis(basis_size, degree, len(grid))
    intervals = max((basis_size or BASIS_SIZE["pace"]) - degree, 1)  # only PACE meets gaps
    support = curve_support(used, grid, np.ptp(grid) / intervals, name)
    used, points, weights = used[:, support.estimated], grid[support.estimated], support.weights
    method = _method(method, used, name)
    size = _basis_size(basis_size, degree, method, len(points))
    if penalty is not None:
        check_positive("penalty", penalty, zero=True)
    per_curve = 5 * len(grid) + (3 * size**2 if method == "pace" else size)
    check_memory(8 * len(values) * per_curve, f"fpca of {len(values):,} curves of {name!r}")

    basis, roughness = core.smoother_basis(points, size, degree)
    if method == "face":
        mean, total = used.mean(axis=0), np.asarray(used.var(axis=0).sum())
        coordinates = (used - mean) @ basis
        moments = coordinates.T @ coordinates / len(used)
        found = core.face(weights, basis, roughness, moments, total, penalty)
        aic = core.face_aic(found, basis, moments, total, len(used))
    else:
        mean, found, aic = core.pace(points, weights, used, size, degree, penalty)
    count = _count(components, found.values, aic, name)
    left_out = found.values[count:].sum()
    if undersmooth and method == "face" and penalty is None:
        sharp = core.face(weights, basis, roughness, moments, total, None, len(used))
        found = replace(sharp, noise=found.noise)
        aic = core.face_aic(found, basis, moments, total, len(used))  # or that bias seems signal
    counts = count, int(aic.argmin()) + 1
    return PrincipalComponents(
        values, support, rows, mean, found, counts, left_out, (basis, roughness)
    )


class PrincipalComponents:
    """What ``fpca`` returns. Components are numbered from 1, largest first.

    ``mean`` and ``eigenfunctions`` are indexed by position, and ``scores`` by curve.
    ``variance_share`` is each component's share of the smooth variance, which leaves out
    ``noise_variance``.
    """

    def __init__(
        self,
        values: Array,
        support: CurveSupport,
        rows: pd.Index,
        mean: Array,
        found: core.Decomposition,
        counts: tuple[int, int],
        left_out: float,
        splines: tuple[Array, Array],
    ) -> None:
        """``mean``, ``found`` and ``splines`` cover only the positions that are estimated.

        ``counts`` are of the components kept, and of those that AIC can tell from noise.
        ``left_out`` is the variance of the components that are not kept.
        """
        count, self._signal = counts[0], max(counts)
        positions = pd.Index(support.grid, name="s")
        numbers = pd.RangeIndex(1, count + 1, name="component")
        self._support, self._mean, self._found = support, mean, found
        self._basis, self._roughness = splines
        self.method = "pace" if found.kept is None else "face"
        self.mean = pd.Series(support.widen(mean, support.constant), positions, name="mean")
        self.eigenvalues = pd.Series(found.values[:count], numbers, name="eigenvalue")
        flat = np.where(np.isnan(support.constant), np.nan, 0.0)
        functions = support.widen(found.functions[:, :count], flat)
        self.eigenfunctions = pd.DataFrame(functions, positions, numbers)
        total = self.eigenvalues.sum() + left_out
        self.variance_share = (self.eigenvalues / total).rename("variance share")
        self.noise_variance = float(found.noise)
        self.scores = pd.DataFrame(self._score(values), rows, numbers)
        self._gaps, self._notes = int(np.isnan(values).sum()), support.notes()
        if empty := int(np.isnan(values).all(axis=1).sum()):
            self._notes.append(f"{empty} curves have no values; their scores are zero.")

    def _centred(self, values: Array) -> Array:
        return values[:, self._support.estimated] - self._mean

    def _score(self, values: Array, count: int | None = None) -> Array:
        first = slice(count or len(self.eigenvalues))
        eigenvalues, functions = self._found.values[first], self._found.functions[:, first]
        return core.scores(self._centred(values), eigenvalues, functions, self.noise_variance)

    def transform(self, curves: Any) -> pd.DataFrame:
        """The scores of other curves on the same grid. They may have gaps."""
        (new, rows), grid = build_curves(curves), self.mean.index.to_numpy()
        positions = np.asarray(new.grid)
        unnamed = same_grid(positions, np.arange(1.0, len(grid) + 1))
        if not (unnamed or same_grid(positions, grid)):
            raise InputError(
                f"These curves have {len(positions)} points from {positions[0]:g} to "
                f"{positions[-1]:g}, but the components have {len(grid)} from {grid[0]:g} to "
                f"{grid[-1]:g}. Put them on the same grid, with NaN where they have no value."
            )
        return pd.DataFrame(self._score(new.values), rows, self.eigenvalues.index)

    def reconstruct(self, curves: Any = None) -> pd.DataFrame:
        """The training curves, or others on their grid, with noise removed and gaps filled."""
        scores = self.scores if curves is None else self.transform(curves)
        return scores @ self.eigenfunctions.T + self.mean

    def summary(self) -> Summary:
        """The data used and each component's share of the variance."""
        grid = self.mean.index
        facts: dict[str, object] = {
            "curves": len(self.scores),
            "grid": f"{len(grid)} points from {grid[0]:g} to {grid[-1]:g}",
            "missing values": self._gaps,
            "noise variance": f"{self.noise_variance:.4g}",
        }
        running = self.variance_share.cumsum().rename("cumulative")
        table = pd.concat([self.eigenvalues, self.variance_share, running], axis=1)
        title = f"Functional principal components ({self.method.upper()})"
        return Summary(title, facts, {"Components": table}, self._notes)

    def plot(self, *, axes: Any = None, xlabel: str = "position s") -> "Figure":
        """Draw the mean and up to six eigenfunctions on two panels, and return the figure."""
        figure, (left, right) = panels(2, axes, size=(4.0, 3.0))
        left.plot(self.mean, color="black")
        left.set(title="Mean", xlabel=plain(xlabel), ylabel="value")
        for k, share in self.variance_share.iloc[:6].items():
            right.plot(self.eigenfunctions[k], color=COLOURS[k - 1], label=f"{k}: {share:.0%}")
        right.set(title="Eigenfunctions", xlabel=plain(xlabel), ylabel="value at unit norm")
        if axes is None:
            legend_below(figure)
        else:
            right.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _check_curves(used: Array, name: str) -> None:
    if len(used) < FEWEST_CURVES:
        raise InputError(f"{name!r} has {len(used)} curves. Supply at least {FEWEST_CURVES}.")
    if ((~np.isnan(used)).sum(axis=1) > 1).sum() < FEWEST_CURVES:
        raise InputError(
            f"A covariance needs at least {FEWEST_CURVES} curves of {name!r} with two or more "
            "values each. Put a curve's values in one row."
        )


def _method(method: str, used: Array, name: str) -> str:
    gaps = int(np.isnan(used).sum())
    check_choice("method", method, ("auto", "face", "pace"))
    if method == "face" and gaps:
        raise InputError(f'FACE needs complete curves, but {name!r} has {gaps} gaps. Use "pace".')
    return method if method != "auto" else "pace" if gaps else "face"


def _check_basis(size: int | None, degree: int, points: int) -> None:
    if not isinstance(degree, Integral) or not 1 <= degree < points:
        raise InputError(f"degree must be a whole number from 1 to {points - 1}, not {degree!r}.")
    least, most = max(degree + 1, 3), min(points, LARGEST_BASIS["face"])
    if size is not None and not (isinstance(size, Integral) and least <= size <= most):
        raise InputError(f"basis_size must be a whole number from {least} to {most}, not {size!r}.")


def _basis_size(size: int | None, degree: int, method: str, points: int) -> int:
    if size is None:
        return max(min(BASIS_SIZE[method], 3 * points // 4), degree + 1, 3)
    if size > LARGEST_BASIS[method]:
        raise InputError(
            f"basis_size can be at most {LARGEST_BASIS[method]} with gaps, not {size}."
        )
    return int(size)


def _count(components: Any, values: Array, aic: Array, name: str) -> int:
    available = int((values > 0).sum())
    if not available:
        raise InputError(f"The curves of {name!r} show no smooth variation, only noise.")
    if isinstance(components, str) and components.lower() == "aic":
        return int(aic.argmin()) + 1
    if isinstance(components, float) and 0 < components < 1:
        return int(core.count_for_share(values, components))
    if isinstance(components, bool) or not isinstance(components, Integral) or int(components) < 1:
        raise InputError(
            "components must be a count such as 3, a share of variance such as 0.95, or "
            f'"aic", but is {components!r}.'
        )
    if int(components) > available:
        raise InputError(
            f"{name!r} has only {available} components with any variance, but components is "
            f"{components}. Ask for fewer, or raise basis_size."
        )
    return int(components)
