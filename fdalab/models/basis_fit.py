"""What FAMM and WFMM share. Both expand the curves in a basis and end with a posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import p_value, ratio
from fdalab.core.inference.contributions import Contributions
from fdalab.core.inference.draws import Draws
from fdalab.core.kernels import interpolate
from fdalab.core.mixed.structure import Structure, Term, build_structure
from fdalab.core.varying import Curves
from fdalab.data.design import Design, stack
from fdalab.errors import InputError
from fdalab.models.curve_fit import CurveFit
from fdalab.models.local_contributions import local_contributions
from fdalab.models.support import LinearSupport
from fdalab.results.contrasts import Window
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
    support: LinearSupport
    units: Array  # (term, term): the user's coefficients are ``units @ coef``
    random_units: tuple[Array, ...]  # the same for each random term

    @property
    def grid(self) -> Array:
        """The usable locations: those where the response is neither constant nor all missing."""
        return self.support.grid[self.support.usable]

    def coef(self, values: Array) -> Array:
        """Functions (..., term, usable location) for the user's terms, on the whole grid."""
        return self._whole_grid(self.units @ values)

    def effects(self, values: Array) -> list[Array]:
        """Random functions (subject, q, usable location), as ``CurveFit`` takes them."""
        parts = zip(self.random_units, self.structure.by_term(values), strict=True)
        return [self._whole_grid(units @ part) for units, part in parts]

    def _whole_grid(self, values: Array) -> Array:
        if self.support.usable.all():
            return values
        return interpolate(values, self.grid, self.support.grid)

    def contributions(
        self, coef: Array, theta: Array, variance: Array, draws: int, rng: np.random.Generator
    ) -> Contributions:
        """For the robust bands of the estimates ``coef`` (term, location).

        The method has a mixed model for each basis function, with its ``theta`` (model, theta) and
        residual ``variance`` (model,). Their average covariance weights a subject's visits.
        """
        factor = self.structure.factor(theta)
        covariance = np.einsum("akm,bkm,m->ab", factor, factor, variance) / variance.sum()
        observed, structure = ~np.isnan(self.y), self.structure
        y = np.where(observed, self.y, np.nanmean(self.y, axis=0))
        curves = Curves(self.grid, y, observed, self.x, structure.z[0], structure.subject)
        return local_contributions(
            self.design, self.support, curves, covariance, self.units, coef, draws, rng
        )


def standardise(design: Design, reach: float, *, correlations: bool) -> Standardised:
    """Gaps of under ``reach`` locations are bridged.

    Without ``correlations``, ``(x | id)`` has random functions that are independent at the mean x.
    """
    y, name = design.response.values, design.response.name
    support = LinearSupport(design, reach, pooled=True)
    if (count := support.usable.sum()) < MIN_POINTS:
        raise InputError(
            f"{name!r} varies between rows at only {count} of its {y.shape[1]} points, and "
            f"at least {MIN_POINTS} are needed. Check that the right columns were read."
        )

    x = stack(design.fixed)
    units = _centring(x)
    units /= np.sqrt(np.mean((x @ units) ** 2, axis=0))
    x, y = x @ units, y[:, support.usable]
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
    return Standardised(design, x, y, structure, support, units, tuple(random_units))


class PosteriorFit(CurveFit):
    """A fit whose published inference is a sample from its posterior."""

    def test(
        self, terms: Any = None, *, value: Any = 0.0, window: Window = None, statistic: str = "max"
    ) -> HypothesisTest:
        """Test that some terms, or some contrasts, equal ``value`` at every position.

        The options are those of every curve fit. Under ``inference="published"``, "max" is the
        largest standardised distance of all the terms together. ``pvalue`` is then the posterior
        probability outside the joint band that just reaches ``value`` everywhere.
        """
        posterior, rows = self._inference, self._rows(terms)
        used = self._inside(window) & np.all([c.testable for c in self._combinations(rows)], axis=0)
        if not (isinstance(posterior, Draws) and statistic == "max" and used.any()):
            return super().test(terms, value=value, window=window, statistic=statistic)

        matrix = np.array(list(rows.values()))
        value = self._null_value(value, np.tile(used, (len(rows), 1)))
        estimate = (matrix @ posterior.coef - value).T[used, :, None]
        errors = (matrix @ posterior.errors).T[used]  # (location, row, draw)
        scale = np.sqrt(np.mean(errors**2, axis=2, keepdims=True))
        estimate, errors = ratio(estimate, scale), ratio(errors, scale)
        precision = np.linalg.pinv(errors @ errors.mT / errors.shape[2], hermitian=True)

        def distance(values: Array) -> Array:
            return np.sqrt((values * (precision @ values)).sum(axis=1).max(axis=0))

        observed, words = float(distance(estimate)[0]), self._in_words(rows, value, window)
        method = f"joint credible band, {len(posterior.errors)} draws"
        return HypothesisTest(words, observed, p_value(observed, distance(errors)), method)
