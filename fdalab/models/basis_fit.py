"""What FAMM and WFMM share. Both expand the curves in a basis and end with a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.grid import varies
from fdalab.core.inference.bands import Band, p_value, ratio
from fdalab.core.kernels import interpolate
from fdalab.core.mixed.structure import Structure, Term, build_structure
from fdalab.data.arguments import listing
from fdalab.data.design import Design, stack
from fdalab.errors import InputError
from fdalab.models.plain_fit import CurveFit
from fdalab.results.fit import Function
from fdalab.results.summary import HypothesisTest

MIN_POINTS = 4


def _centring(columns: Array) -> Array:
    """The matrix that centres ``columns`` from the right, if one of them is an intercept."""
    intercept = (columns == 1).all(axis=0)
    return np.eye(len(intercept)) - np.outer(intercept, ~intercept * columns.mean(axis=0))


@dataclass(frozen=True)
class Standardised:
    """A design as the engines want it, and the way back to the user's terms and grid.

    Penalties and priors act on each function separately, so the fit would depend on where a
    covariate has its zero. Centring removes that: the function shrunk is the mean curve.
    """

    design: Design
    x: Array  # (row, term)
    y: Array  # (row, usable location)
    structure: Structure
    grid: Array  # (location,) all of them
    usable: Array  # (location,) flags
    units: Array  # (term, term): the user's coefficients are ``units @ coef``
    random_units: tuple[Array, ...]  # the same for each random term
    notes: list[str]

    def coef(self, values: Array) -> Array:
        """Functions (..., term, usable location) for the user's terms, on the whole grid."""
        return self._whole_grid(self.units @ values)

    def effects(self, values: Array) -> list[Array]:
        """Random functions (subject, q, usable location), as ``CurveFit`` takes them."""
        parts = zip(self.random_units, self.structure.by_term(values), strict=True)
        return [self._whole_grid(units @ part) for units, part in parts]

    def _whole_grid(self, values: Array) -> Array:
        if self.usable.all():
            return values
        return interpolate(values, self.grid[self.usable], self.grid)


def standardise(design: Design, *, correlations: bool) -> Standardised:
    """Without ``correlations``, ``(x | id)`` has functions that are independent at the mean x."""
    y, grid, name = design.response.values, design.response.grid, design.response.name
    assert grid is not None
    usable = varies(y)
    if usable.sum() < MIN_POINTS:
        raise InputError(
            f"{name!r} varies between rows at only {usable.sum()} of its {len(grid)} points, and "
            f"at least {MIN_POINTS} are needed. Check that the right columns were read."
        )
    notes = [
        f"{name} is {problem} at s = {listing(grid[where])}. The fit leaves that out, and takes "
        "its functions and bands there from the neighbouring points: they are no evidence."
        for problem, where in (
            ("all missing", np.isnan(y).all(axis=0)),
            ("constant", ~usable & ~np.isnan(y).all(axis=0)),
        )
        if where.any()
    ]

    x = stack(design.fixed)
    units = _centring(x)
    units /= np.sqrt(np.mean((x @ units) ** 2, axis=0))
    x, y = x @ units, y[:, usable]
    if (whole := y[:, ~np.isnan(y).any(axis=0)]).size:
        left = whole - x @ np.linalg.lstsq(x, whole)[0]
        if left.std() <= 1e-12 * np.abs(whole).max():
            raise InputError(
                f"The fixed effects explain {name!r} exactly, so there is no noise to estimate. "
                "Check that the response was not computed from them."
            )
    terms, random_units = [], []
    for term in design.random:
        z = stack(term.columns)
        random_units.append(_centring(z) if term.correlated else np.eye(z.shape[1]))
        variances = None if term.correlated and correlations else range(z.shape[1])
        terms.append(Term(z @ random_units[-1], term.codes, variances))
    structure = build_structure(terms, len(y))
    return Standardised(design, x, y, structure, grid, usable, units, tuple(random_units), notes)


class PosteriorFit(CurveFit):
    """``errors`` (draw, term, location) is a posterior sample less the centres of ``bands``."""

    def __init__(
        self,
        title: str,
        design: Design,
        bands: Sequence[Band],
        errors: Array,
        effects: Sequence[Array],
        **options: Any,
    ) -> None:
        grid, usable = np.asarray(design.response.grid), varies(design.response.values)
        functions = {
            column.name: Function(grid, band.centre, band, usable)
            for column, band in zip(design.fixed, bands, strict=True)
        }
        super().__init__(title, design, functions, effects, **options)
        self._errors = errors

    def test(self, terms: Any) -> HypothesisTest:
        """Is a term, a list of terms or a contrast zero along the whole grid?

        The statistic is the largest standardised distance from zero. ``pvalue`` is the posterior
        probability outside the joint band that just reaches zero everywhere.
        """
        matrix, hypothesis = self._contrast(terms)
        estimate = (matrix @ self.coef.to_numpy().T).T[:, :, None]
        errors = (matrix @ self._errors).T  # (location, row, draw)
        scale = np.sqrt(np.mean(errors**2, axis=2, keepdims=True))
        estimate, errors = ratio(estimate, scale), ratio(errors, scale)
        precision = np.linalg.pinv(errors @ errors.mT / errors.shape[2], hermitian=True)

        def distance(values: Array) -> Array:
            return np.sqrt((values * (precision @ values)).sum(axis=1).max(axis=0))

        statistic = float(distance(estimate)[0])
        method = f"joint credible band, {len(self._errors)} draws"
        return HypothesisTest(hypothesis, statistic, p_value(statistic, distance(errors)), method)
