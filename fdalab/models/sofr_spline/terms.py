"""The options of ``sofr_spline``, checked and turned into each curve's bases and penalties."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.bases import BSplines
from fdalab.data.arguments import check_choice, check_count, check_flag, check_positive, suggest
from fdalab.data.design import Column
from fdalab.errors import InputError
from fdalab.models.curve_support import curve_support
from fdalab.models.fpca import BASIS_SIZE, PrincipalComponents, decompose
from fdalab.models.sofr_spline.fourier import Fourier

MAX_BASIS_SIZE = 201
CENTRED = 0.01  # curves whose means are within this share of their spread from zero are centred
DEFAULTS = {
    "basis": "bspline",
    "basis_size": 17,
    "random_basis_size": None,
    "period": None,
    "penalty": None,
    "smoothing": "reml",
    "random_smoothing": "reml",
    "denoise": False,
}


@dataclass(frozen=True)
class Basis:
    values: Array  # (estimated position, function)
    penalty: Array  # (function, function)
    spared: int  # the number of functions without roughness


class CurveTerm:
    """One curve predictor: how it is read, and how its two slope functions are written."""

    def __init__(self, column: Column, options: dict[str, Any]) -> None:
        assert column.grid is not None
        self.name, self.grid = column.name, column.grid
        self.kind, self.period = options["basis"], options["period"]
        check_choice("basis", self.kind, ("bspline", "fourier"))
        self.penalty = options["penalty"] or ("harmonic" if self.kind == "fourier" else "curvature")
        check_choice("penalty", self.penalty, ("curvature", "harmonic"))
        if self.kind != "fourier" and (self.penalty == "harmonic" or self.period is not None):
            raise InputError(
                f"period= and penalty='harmonic' are for periodic slopes, but {self.name!r} has "
                "B-splines. Add basis='fourier'."
            )
        # Gaps are filled by PACE, so a bridge can span neither its knots nor the slope's.
        size = self._check_size("basis_size", options["basis_size"])
        spacing = np.ptp(self.grid) / (max(size, BASIS_SIZE["pace"]) - 3)
        self.support = curve_support(column.values, self.grid, spacing, self.name)
        self.fixed = self.random = self._basis(size)
        if (own_size := options["random_basis_size"]) is not None:
            self.random = self._basis(self._check_size("random_basis_size", own_size))
        self.smoothing = _rule("smoothing", options["smoothing"], ("reml", "gcv"), zero=False)
        self.random_smoothing = _rule(
            "random_smoothing", options["random_smoothing"], ("reml",), zero=True
        )
        self.denoise = options["denoise"]
        check_flag("denoise", self.denoise)
        self._training = column.values
        self._components: PrincipalComponents | None = None
        curves = self._reconstruct(column.values)
        self._weighted = curves * self.support.weights
        self.centred = bool(
            np.abs(curves.mean(axis=1)).mean() < CENTRED * curves.std(axis=0).mean()
        )

    def _check_size(self, option: str, size: int) -> int:
        check_count(option, size, 3 if self.kind == "fourier" else 4)
        if size > MAX_BASIS_SIZE:
            raise InputError(f"{option} can be at most {MAX_BASIS_SIZE}, but is {size}.")
        if self.kind == "fourier" and size % 2 == 0:
            raise InputError(
                f"A Fourier basis is a constant and pairs of a sine and a cosine, so {option} "
                f"must be odd. Use {size + 1} for {self.name!r}."
            )
        return size

    def _basis(self, size: int) -> Basis:
        points = self.grid[self.support.estimated]
        if self.kind == "bspline":
            splines = BSplines.even(points[0], points[-1], size)
            return Basis(splines(points), splines.gram(2), 2)
        span = self.grid[-1] - self.grid[0]
        period = span + span / (len(self.grid) - 1) if self.period is None else self.period
        check_positive("period", period)
        waves = Fourier(size, period)
        if self.penalty == "harmonic":
            return Basis(waves(points), waves.harmonic_acceleration(), 3)
        return Basis(waves(points), waves.gram(2), 1)

    def _reconstruct(self, curves: Array) -> Array:
        """Section 2.5: principal components replace a noisy curve, or else fill only its gaps.

        Only the positions at which a slope can be estimated are returned.
        """
        kept = curves[:, self.support.estimated]
        gaps = np.isnan(kept)
        if not (self.denoise or gaps.any()):
            return kept
        if self._components is None:
            rows = pd.RangeIndex(len(self._training))
            self._components = decompose(self._training, self.grid, self.name, rows, "aic")
        smooth = self._components.reconstruct(curves).to_numpy()[:, self.support.estimated]
        return smooth if self.denoise else np.where(gaps, smooth, kept)

    def integrals(self, curves: Array, functions: Array) -> Array:
        """B and C of equation (6): curves (row, point) against functions (point, k)."""
        if curves is self._training:
            return self._weighted @ functions
        return self._reconstruct(curves) * self.support.weights @ functions

    def describe(self) -> str:
        size = self.fixed.values.shape[1]
        kind = "B-splines" if self.kind == "bspline" else "Fourier functions"
        text = f"{len(self.grid)} points; {size} {kind}, {self.penalty} penalty"
        if self._components is None:
            return text
        gaps = np.isnan(self._training[:, self.support.estimated]).sum()
        done = "denoised" if self.denoise else f"{gaps} gaps filled"
        return f"{text}; {done} by {len(self._components.eigenvalues)} principal components"


def _rule(option: str, value: Any, rules: tuple[str, ...], *, zero: bool) -> str | float:
    if isinstance(value, str):
        check_choice(option, value, rules)
        return value
    check_positive(option, value, zero=zero)
    return float(value)


def curve_terms(columns: tuple[Column, ...], **options: Any) -> dict[str, CurveTerm]:
    """Each option is one value for all the curves, or a mapping from some of their names."""
    curves = {column.name: column for column in columns if column.is_curve}
    for option, value in options.items():
        for name in value if isinstance(value, Mapping) else ():
            if name not in curves:
                hint = suggest(str(name), curves, "The curves")
                raise InputError(f"{option} names {name!r}, which is no curve term. {hint}")

    def own(name: str) -> dict[str, Any]:
        return {
            option: value.get(name, DEFAULTS[option]) if isinstance(value, Mapping) else value
            for option, value in options.items()
        }

    return {name: CurveTerm(column, own(name)) for name, column in curves.items()}
