"""What ``fdalab.fnmem`` returns: the results of the paper's steps, as tables and plots."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.grid import eigenfunctions, quadrature_weights
from fdalab.core.inference.bands import band_from_draws, p_value
from fdalab.core.kernels import interpolate
from fdalab.data.arguments import check_choice, check_count, listing
from fdalab.data.design import Design
from fdalab.models.fnmem.mean import MeanModel, covariates_of
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.other_starts import better_maxima
from fdalab.models.fnmem.published import Linearised, global_test
from fdalab.models.fnmem.subject_curves import SubjectFunctions
from fdalab.models.plain_fit import CurveFit
from fdalab.models.pointwise_table import PointwiseTable
from fdalab.results.components import Components
from fdalab.results.fit import Function
from fdalab.results.summary import HypothesisTest, Summary


class Smoothed(NamedTuple):
    bandwidth: float  # h_1
    kernel: Array  # (location, location) among the fitted ones
    corrected: Array  # the same, less its bias


class Pointwise(PointwiseTable):
    """The paper's NMEM: each location by itself, with sandwich standard errors."""

    def __init__(self, model: MeanModel, raw: NonlinearFit, linear: Linearised) -> None:
        grid, q = pd.Index(model.design.response.grid, name="s"), len(model.random)
        se = np.full(raw.coef.shape, np.nan)
        se[raw.usable] = np.linalg.norm(linear.influence, axis=1)
        coef = pd.DataFrame(raw.coef[:, model.order], grid, model.parameters)
        super().__init__(raw, coef, se[:, model.order], coef.shape[1] + q * (q + 1) // 2 + 1)
        self.restarts = pd.Series(raw.restarts, grid, name="restarts")


class FnmemFit(CurveFit):
    """A fitted FNMEM. ``coef`` is the kernel smooth; bands are centred on it less its bias."""

    def __init__(
        self,
        model: MeanModel,
        raw: NonlinearFit,
        linear: Linearised,
        smoothed: Smoothed,
        subjects: SubjectFunctions,
        multipliers: Array,
        nodes: int,
    ) -> None:
        self._model, self._raw, self._linear, self._smoothed = model, raw, linear, smoothed
        self._subjects, self._multipliers = subjects, multipliers
        self.pointwise, self.bandwidth = Pointwise(model, raw, linear), smoothed.bandwidth
        grid = np.asarray(model.design.response.grid)

        # Step (IV): the process G(s) is the subjects' influences under random multipliers.
        functions = {}
        for name, k in zip(model.parameters, model.order, strict=True):
            estimate = interpolate(smoothed.kernel @ linear.beta[:, k], linear.s, grid)
            centre = interpolate(smoothed.corrected @ linear.beta[:, k], linear.s, grid)
            influence = interpolate(
                (smoothed.corrected @ linear.influence[..., k]).T, linear.s, grid
            )
            errors, se = multipliers @ influence, np.linalg.norm(influence, axis=0)
            band = band_from_draws(centre, errors, se, constant_width=True)  # (3)
            functions[name] = Function(grid, estimate, band, raw.usable)

        facts: dict[str, object] = {
            "formula": model.design.formula.replace(" ~ f(", f" ~ {model.name}(", 1),
            "random": ", ".join(model.random),
            "likelihood": "Laplace" if nodes == 1 else f"adaptive quadrature, {nodes} nodes",
            "locations": repr(self.pointwise),
            "bandwidth": f"{smoothed.bandwidth:.3g}",
        }
        notes = []
        if flagged := np.sum(~raw.usable):
            notes.append(
                f"{flagged} of {len(grid)} locations are flagged in fit.pointwise.status. They are "
                "left out of smoothing and tests, and filled in from their neighbours."
            )
        if (count := model.panel.subjects) < 30:
            notes.append(f"With only {count} subjects, the bands may be too narrow.")
        term = model.design.random[0]
        columns = tuple(replace(term.columns[0], name=name) for name in model.random)
        super().__init__(
            "Functional nonlinear mixed-effects model (FNMEM)",
            replace(model.design, random=(replace(term, columns=columns),)),
            functions, subjects, facts=facts, units="value", notes=notes,
        )  # fmt: skip

    def test(self, terms: Any, *, value: Any = 0.0, smooth: bool = True) -> HypothesisTest:
        """Test ``R beta(s) = value(s)`` along the whole grid, by the score bootstrap.

        ``terms`` is a parameter, a list of them, a mapping from parameters to weights, or the
        matrix R. ``value`` is a number, a curve on the grid, or one such curve for each row of R.
        ``smooth=False`` tests the unsmoothed estimates.
        """
        contrast, value, words = self._hypothesis(terms, value, self._raw.usable)
        smoother = self._smoothed.corrected if smooth else np.eye(len(self._linear.s))
        rows = contrast[:, np.argsort(self._model.order)]
        statistic, null = global_test(self._linear, smoother, rows, value.T, self._multipliers)
        method = f"score bootstrap, {len(null)} draws"
        return HypothesisTest(words, statistic, p_value(statistic, null), method)

    @cached_property
    def better_maxima(self) -> pd.DataFrame:
        """The locations where other starts find a clearly higher likelihood, and what they find.

        The column ``deviance lower by`` comes first. The search runs on first use, as by
        ``summary``, and changes nothing in the fit.
        """
        places, gain, coef = better_maxima(self._raw)
        table = pd.DataFrame(coef[:, self._model.order], self._grid[places], self._model.parameters)
        table.insert(0, "deviance lower by", gain)
        return table

    def summary(self, level: float = 0.95) -> Summary:
        """As for every fit, with a note if other starts find a clearly better maximum."""
        summary = super().summary(level)
        if self.better_maxima.empty:
            return summary
        gain = self.better_maxima.iloc[:, 0]
        note = (
            f"Other starts find a better maximum of the likelihood at {len(gain)} of "
            f"{len(self._grid)} locations (s = {listing(gain.index.tolist())}), with a deviance up "
            f"to {gain.max():.1f} lower: see fit.better_maxima. Bands and tests describe "
            "only the maximum that was reached first. If the two differ much, the data do not "
            "settle the parameters: use a mean with fewer of them."
        )
        return replace(summary, notes=[*summary.notes, note])

    @property
    def variances(self) -> pd.DataFrame:
        """By location, the maximum likelihood variance of each random parameter and the noise."""
        own = np.diagonal(self._raw.random_covariance, axis1=1, axis2=2)
        names = [f"{self._design.random[0].group}: {name}" for name in self._model.random]
        table = np.column_stack([own, self._raw.residual_variance])
        return pd.DataFrame(table, self._grid, [*names, "noise"])

    @property
    def random_bandwidth(self) -> float:
        """h_2, which smooths the subjects' functions, as ``bandwidth`` does the population's."""
        return self._subjects.bandwidth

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
        """The covariance surface of the subjects' functions, weighted by visits.

        Rows and columns are the positions of one random ``parameter``, or (term, position) of all.
        """
        names = self._model.random
        if parameter is None:
            index = pd.MultiIndex.from_product([names, self._grid], names=["term", "s"])
            return pd.DataFrame(self._subjects.covariance(slice(None)), index, index)
        check_choice("parameter", parameter, names)
        surface = self._subjects.covariance(names.index(parameter))
        return pd.DataFrame(surface, self._grid, self._grid)

    def components(self, parameter: str | None = None, count: int = 3) -> Components:
        """The first ``count`` eigenvalues and eigenfunctions of ``covariance(parameter)``."""
        check_count("count", count)
        surface = self.covariance(parameter)
        weights = np.resize(quadrature_weights(self._grid.to_numpy()), len(surface))
        values, functions = eigenfunctions(surface.to_numpy(), weights)
        return Components.leading(values, functions[:, :count], surface.index)
