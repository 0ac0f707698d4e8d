"""What ``fdalab.fnmem`` returns: bands and tests (section 2.2), and the subjects' functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from fdalab.core.arrays import Array
from fdalab.core.grid import eigenfunctions, quadrature_weights
from fdalab.core.inference.bands import band_from_draws, p_value
from fdalab.core.kernels import candidate_bandwidths, interpolate
from fdalab.core.linalg import axes_first, blocks, cholesky, solve_lower
from fdalab.data.arguments import check_choice, check_count
from fdalab.data.design import Design
from fdalab.models.curve_fit import CurveFit
from fdalab.models.fnmem.mean import MeanModel, covariates_of
from fdalab.models.fnmem.modes import Panel
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.subject_curves import cross_validate, local_linear_effects
from fdalab.results.components import Components
from fdalab.results.fit import Function
from fdalab.results.summary import HypothesisTest


@dataclass(frozen=True)
class Smoothed:
    """The population's functions at the usable locations, random parameters first."""

    bandwidth: float  # h_1
    estimate: Array  # (location, p) the kernel smooth
    corrected: Array  # (location, p) less its bias
    influence: Array  # (location, subject, p) of each subject on ``corrected``
    raw_influence: Array  # the same, on the unsmoothed estimates: H^-1 S_i
    inverse: Array  # (location, p, p) H^-1


@dataclass(frozen=True)
class Pointwise:
    """The ordinary nonlinear mixed model at each location, before any smoothing."""

    coef: pd.DataFrame
    se: pd.DataFrame
    deviance: pd.Series
    aic: pd.Series
    bic: pd.Series
    status: pd.Series
    restarts: pd.Series


class FnmemFit(CurveFit):
    """A fitted FNMEM. ``coef`` is the kernel smooth; bands are centred on it less its bias."""

    def __init__(
        self,
        model: MeanModel,
        panel: Panel,
        raw: NonlinearFit,
        smoothed: Smoothed,
        multipliers: Array,
        nodes: int,
        random_bandwidth: float | None,
    ) -> None:
        self._model, self._panel, self._raw, self._smoothed = model, panel, raw, smoothed
        self._multipliers, self._given_bandwidth = multipliers, random_bandwidth
        self._order = [model.ordered.index(name) for name in model.parameters]
        self._positions = grid = np.asarray(model.design.response.grid)
        self._used = grid[raw.usable]

        # Step (IV): the process G(s) is the subjects' influences under random multipliers.
        functions = {}
        for name, k in zip(model.parameters, self._order, strict=True):
            estimate, centre = (
                self._fill(smoothed.estimate[:, k]),
                self._fill(smoothed.corrected[:, k]),
            )
            influence = self._fill(smoothed.influence[:, :, k].T)
            errors, se = multipliers @ influence, np.linalg.norm(influence, axis=0)
            band = band_from_draws(centre, errors, se, constant_width=True)  # (3)
            functions[name] = Function(grid, estimate, band, raw.usable)

        words, counts = np.unique(raw.status.astype(str), return_counts=True)
        facts: dict[str, object] = {
            "formula": model.design.formula.replace(" ~ f(", f" ~ {model.name}(", 1),
            "random": ", ".join(model.random),
            "likelihood": "Laplace" if nodes == 1 else f"adaptive quadrature, {nodes} nodes",
            "locations": ", ".join(f"{n} {word}" for word, n in zip(words, counts, strict=True)),
            "bandwidth": f"{smoothed.bandwidth:.3g}",
        }
        notes = []
        if flagged := np.sum(~raw.usable):
            notes.append(
                f"{flagged} of {len(grid)} locations are flagged in fit.pointwise.status. They are "
                "left out of smoothing and tests, and filled in from their neighbours."
            )
        if panel.subjects < 30:
            notes.append(f"With only {panel.subjects} subjects, the bands may be too narrow.")
        term = model.design.random[0]
        columns = tuple(replace(term.columns[0], name=name) for name in model.random)
        super().__init__(
            "Functional nonlinear mixed-effects model (FNMEM)",
            replace(model.design, random=(replace(term, columns=columns),)),
            functions, (), facts=facts, units="value", notes=notes,
        )  # fmt: skip
        del self._effects  # leaves them to the property below: bands and tests do without

    def _fill(self, values: Array) -> Array:
        """Put (..., usable location) on the whole grid."""
        return (
            values if self._raw.usable.all() else interpolate(values, self._used, self._positions)
        )

    def test(self, terms: Any, *, value: Any = 0.0, smooth: bool = True) -> HypothesisTest:
        """Test ``R beta(s) = value(s)`` along the whole grid, by the score bootstrap.

        ``terms`` is a parameter, a list of them, a mapping from parameters to weights, or the
        matrix R. ``value`` is a number, a curve on the grid, or one such curve for each row of R.
        ``smooth=False`` tests the unsmoothed estimates.
        """
        raw, found = self._raw, self._smoothed
        contrast, value, words = self._hypothesis(terms, value, raw.usable)
        rows, value = contrast[:, np.argsort(self._order)].T, value.T
        weights = quadrature_weights(self._used) / np.ptp(self._used)

        # Step (II): S_N integrates d' (R Sigma R')^-1 d, with the unsmoothed sandwich Sigma.
        excess, influence = raw.coef[raw.usable] @ rows - value, found.raw_influence @ rows
        distance = found.corrected @ rows - value if smooth else excess
        statistic = float(weights @ _wald(distance.T, axes_first(influence.mT @ influence)))

        # Step (III): the scores at beta*, the best fit of the linearised model (2) under H0.
        pulled = found.inverse @ rows
        shift = pulled @ np.linalg.solve(rows.T @ pulled, excess[:, :, None])
        under_null = influence + (raw.information[raw.usable] @ shift[:, None])[..., 0] @ pulled
        tau, null = self._multipliers.T, np.zeros(len(self._multipliers))
        for part in blocks(len(weights), len(null) * len(contrast) ** 2):
            own = influence[part].transpose(2, 0, 1)
            sums = under_null[part].transpose(2, 0, 1) @ tau
            null += weights[part] @ _wald(sums, (own[:, None] * own) @ tau**2)
        method = f"score bootstrap, {len(null)} draws"
        return HypothesisTest(words, statistic, p_value(statistic, null), method)

    @cached_property
    def pointwise(self) -> Pointwise:
        """The paper's NMEM: each location by itself, with sandwich standard errors."""
        raw, q = self._raw, len(self._model.random)
        se = np.full(raw.coef.shape, np.nan)
        se[raw.usable] = np.linalg.norm(self._smoothed.raw_influence, axis=1)
        size = raw.coef.shape[1] + q * (q + 1) // 2 + 1
        bic = raw.deviance + size * np.log(np.maximum(raw.observations, 1))
        return Pointwise(
            *(
                pd.DataFrame(a[:, self._order], self._grid, self._model.parameters)
                for a in (raw.coef, se)
            ),
            *(
                pd.Series(a, self._grid)
                for a in (raw.deviance, raw.deviance + 2 * size, bic, raw.status, raw.restarts)
            ),
        )

    @property
    def variances(self) -> pd.DataFrame:
        """By location, the maximum likelihood variance of each random parameter and the noise."""
        own = np.diagonal(self._raw.random_covariance, axis1=1, axis2=2)
        names = [f"{self._design.random[0].group}: {name}" for name in self._model.random]
        table = np.column_stack([own, self._raw.residual_variance])
        return pd.DataFrame(table, self._grid, [*names, "noise"])

    @property
    def bandwidth(self) -> float:
        """h_1, which smooths the population's functions."""
        return self._smoothed.bandwidth

    @cached_property
    def random_bandwidth(self) -> float:
        """h_2, which smooths the subjects' functions."""
        return self._given_bandwidth or cross_validate(
            self._raw, self._panel, self._positions, self._design.subject,
            candidate_bandwidths(self._used, 6, share=0.2),
            partial(tqdm, desc="fnmem: subjects", unit="bandwidth", delay=2, leave=False),
        )  # fmt: skip

    @cached_property
    def _effects(self) -> Sequence[Array]:  # type: ignore[override]
        """Section 2.1, second step."""
        found = local_linear_effects(self._raw, self._panel, self._positions, self.random_bandwidth)
        return [self._fill(found)]

    def _expected(self, design: Design, effects: Sequence[Array]) -> Array:
        phi = list(self.coef[self._model.ordered].to_numpy().T)
        codes = design.random[0].codes
        for own in effects:
            for k in range(own.shape[1]):
                phi[k] = phi[k] + np.where(codes[:, None] < 0, 0.0, own[codes, k])
        curves = np.broadcast_to(
            self._model.mean.function(phi, covariates_of(design)), (len(codes), len(self._grid))
        ).copy()
        for column in (c for c in design.fixed if c.is_curve):
            curves[np.isnan(column.values)] = np.nan
        return curves

    def covariance(self, parameter: str | None = None) -> pd.DataFrame:
        """Third step: the covariance surface of the subjects' functions, weighted by visits.

        Rows and columns are the positions of one random ``parameter``, or (term, position) of all.
        """
        functions, names = self._effects[0], self._model.random
        index = pd.MultiIndex.from_product([names, self._grid], names=["term", "s"])
        if parameter is not None:
            check_choice("parameter", parameter, names)
            functions, index = functions[:, names.index(parameter)], self._grid
        functions, visits = functions.reshape(len(functions), -1), np.bincount(self._design.subject)
        return pd.DataFrame(functions.T * (visits / visits.sum()) @ functions, index, index)

    def components(self, parameter: str | None = None, count: int = 3) -> Components:
        """The first ``count`` eigenvalues and eigenfunctions of ``covariance(parameter)``."""
        check_count("count", count)
        surface = self.covariance(parameter)
        weights = np.resize(quadrature_weights(self._positions), len(surface))
        values, functions = eigenfunctions(surface.to_numpy(), weights)
        return Components.leading(values, functions[:, :count], surface.index)


def _wald(distance: Array, covariance: Array) -> Array:
    """``d' covariance^-1 d`` for stacks (row, ...) and (row, row, ...)."""
    return (solve_lower(cholesky(covariance), distance[:, None])[:, 0] ** 2).sum(axis=0)
