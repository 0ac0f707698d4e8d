"""What ``fdalab.fnmem`` returns: the results of the paper's steps, as tables and plots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.grid import eigenfunctions, quadrature_weights
from fdalab.core.inference.bands import p_value
from fdalab.core.inference.draws import Draws
from fdalab.core.inference.estimate import Inference
from fdalab.data.arguments import check_choice, check_count, check_flag, listing
from fdalab.data.design import Design
from fdalab.errors import InputError
from fdalab.models.curve_fit import CurveFit, effects_table
from fdalab.models.fnmem.checks import check_smoothing
from fdalab.models.fnmem.determined import ParameterSupport
from fdalab.models.fnmem.mean import MeanModel, covariates_of
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.other_starts import better_maxima
from fdalab.models.fnmem.published import Linearised
from fdalab.models.fnmem.smoothing import KernelSmoother
from fdalab.models.fnmem.subject_curves import SubjectFunctions, covariance
from fdalab.models.pointwise_table import PointwiseTable
from fdalab.results.components import Components
from fdalab.results.contrasts import Window
from fdalab.results.functions import stretches
from fdalab.results.summary import HypothesisTest


class Pointwise(PointwiseTable):
    """The paper's NMEM: each location by itself, with sandwich standard errors."""

    def __init__(self, model: MeanModel, raw: NonlinearFit, linear: Linearised, known: Array):
        grid, q = pd.Index(model.design.response.grid, name="s"), len(model.random)
        coef = pd.DataFrame(linear.beta, grid, model.parameters).where(known)
        se = np.where(known, np.linalg.norm(linear.influence, axis=1), np.nan)
        super().__init__(raw, coef, se, coef.shape[1] + q * (q + 1) // 2 + 1)
        self.restarts = pd.Series(raw.restarts, grid, name="restarts")


class FnmemFit(CurveFit):
    """A fitted FNMEM. ``coef`` is the kernel smooth; bands are centred on a less biased one."""

    _support: ParameterSupport

    def __init__(
        self,
        model: MeanModel,
        raw: NonlinearFit,
        linear: Linearised,
        smoother: KernelSmoother,
        subjects: SubjectFunctions,
        errors: Inference,
        support: ParameterSupport,
        global_test: Callable[..., tuple[float, Array]],
        again: Callable[[float | str, str], "FnmemFit"],
    ) -> None:
        self._model, self._raw, self._subjects = model, raw, subjects
        self._global_test, self._again = global_test, again
        self._published, nodes = isinstance(errors, Draws), raw.likelihood.nodes
        self._random = [model.parameters.index(name) for name in model.random]
        self.pointwise = Pointwise(model, raw, linear, support.known)
        self.bandwidth = smoother.bandwidth

        facts: dict[str, object] = {
            "formula": model.design.formula.replace(" ~ f(", f" ~ {model.name}(", 1),
            "random": ", ".join(model.random),
            "likelihood": "Laplace" if nodes == 1 else f"adaptive quadrature, {nodes} nodes",
            "locations": repr(self.pointwise),
            "bandwidth": f"{self.bandwidth:.3g}",
            "inference": errors.method,
        }
        notes = []
        if flagged := np.sum(~raw.complete):
            notes.append(
                f"{flagged} of {len(support.grid)} locations are flagged in fit.pointwise.status."
            )
        if self._published and (count := model.panel.subjects) < 30:
            notes.append(f"With only {count} subjects, the published bands may be too narrow.")
        term = model.design.random[0]
        columns = tuple(replace(term.columns[0], name=name) for name in model.random)
        # Predictions need a value even for a parameter that does not matter to the rows at hand.
        arbitrary = support.fitted & ~support.reported
        super().__init__(
            "Functional nonlinear mixed-effects model (FNMEM)",
            replace(model.design, random=(replace(term, columns=columns),)),
            np.where(arbitrary, linear.beta.T, smoother.average(linear.beta).T),
            subjects, errors, support,
            names=model.parameters, facts=facts, units="value", notes=notes,
        )  # fmt: skip

    def update(
        self, *, bandwidth: float | str | None = None, inference: str | None = None
    ) -> "FnmemFit":
        """A new fit with another ``bandwidth`` or ``inference``, from the same pointwise fits."""
        if inference is None:
            inference = "published" if self._published else "robust"
        check_smoothing(bandwidth, inference)
        return self._again(bandwidth or self.bandwidth, inference)

    def test(
        self,
        terms: Any = None,
        *,
        value: Any = 0.0,
        window: Window = None,
        statistic: str | None = None,
        smooth: bool | None = None,
    ) -> HypothesisTest:
        """Test that parameters, or contrasts of them, equal ``value`` at every position.

        ``terms``, ``value`` and ``window`` are as for every fit. So is ``statistic`` under robust
        inference, where "max" is the default.

        Under published inference, or if ``smooth`` is given, the default is "integrated": the
        paper's S_N with its score bootstrap. ``smooth=False`` computes it from the unsmoothed
        estimates, which is the authors' NMEM. ``statistic="as-coded"`` is S_N as their script
        computes it, with the variance of the smoothed estimate.
        """
        papers_own = self._published or smooth is not None or statistic == "as-coded"
        if statistic is None:
            statistic = "integrated" if papers_own else "max"
        check_choice("statistic", statistic, ("max", "integrated", "as-coded"))
        if smooth is not None:
            check_flag("smooth", smooth)
            if statistic == "max":
                raise InputError("smooth belongs to the paper's integrated test. Drop it or 'max'.")
        if statistic == "max" or not papers_own:
            return super().test(terms, value=value, window=window, statistic=statistic)

        rows, inside = self._rows(terms), self._inside(window)
        used = inside & self._support.used(np.any(list(rows.values()), axis=0))
        if not used.any():
            raise InputError(
                f"There is nothing to test: {listing(rows)} has no estimate at these positions. "
                "The summary says why. Choose another term or window."
            )
        contrast, value, _ = self._hypothesis(terms, value, used)
        words = self._in_words(rows, value, window)
        if (skipped := inside & ~used).any():
            words += f" (not tested at s = {stretches(self._support.grid, skipped)})"
        version = "text" if statistic == "integrated" else statistic
        version = version if smooth is None or smooth else "unsmoothed"
        observed, null = self._global_test(contrast, value.T, used, version)
        method = f"S_N{'' if version == 'text' else f' {version}'}, score bootstrap"
        return HypothesisTest(
            words, observed, p_value(observed, null), f"{method}, {len(null)} draws"
        )

    def means(self, by: str | Sequence[str], *, at: Mapping[str, Any] | None = None) -> NoReturn:
        """Refused: a nonlinear mean curve is not a weighted sum of the parameters."""
        raise InputError(
            "means and compare need a model that is linear in its terms, and fnmem's is not. For "
            "the curves at chosen values of the columns, use fit.predict(new). To compare groups, "
            "give the mean a 0/1 column and a parameter for their difference, as in "
            "(asymptote + difference * treated), and use fit.test('difference')."
        )

    compare = means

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

    def _all_notes(self) -> list[str]:
        gain = self.better_maxima.iloc[:, 0]
        if gain.empty:
            return super()._all_notes()
        return [
            f"Other starts find a better maximum of the likelihood at {len(gain)} of "
            f"{len(self._grid)} locations (s = {listing(gain.index.tolist())}), with a deviance up "
            f"to {gain.max():.1f} lower: see fit.better_maxima. Bands and tests describe only the "
            "maximum that was reached first. If the two differ much, the data do not settle the "
            "parameters: use a mean with fewer of them.",
            *super()._all_notes(),
        ]

    @property
    def variances(self) -> pd.DataFrame:
        """By location, the maximum likelihood variance of each random parameter and the noise."""
        own = np.diagonal(self._raw.random_covariance, axis1=1, axis2=2)
        own = np.where(self._support.known[:, self._random], own, np.nan)
        names = [f"{self._design.random[0].group}: {name}" for name in self._model.random]
        table = np.column_stack([own, self._raw.residual_variance])
        return pd.DataFrame(table, self._grid, [*names, "noise"])

    @property
    def random_bandwidth(self) -> float:
        """h_2, which smooths the subjects' functions, as ``bandwidth`` does the population's."""
        return self._subjects.bandwidth

    def _expected(self, design: Design, effects: Sequence[Array]) -> Array:
        phi, codes = list(self._coef[np.argsort(self._model.order)]), design.random[0].codes
        for own in effects:
            for k in range(own.shape[1]):
                phi[k] = phi[k] + np.where(codes[:, None] < 0, 0.0, own[codes, k])
        with np.errstate(all="ignore"):  # where nothing was estimated, which is then blanked
            curves = self._model.mean.function(phi, covariates_of(design))
        curves = np.broadcast_to(curves, (len(codes), len(self._grid))).copy()
        for column in (c for c in design.fixed if c.is_curve):
            curves[np.isnan(column.values)] = np.nan
        return np.where(self._support.constant, self._support.level, curves)

    @property
    def _functions_of_subjects(self) -> Array:
        """b_i (subject, random parameter, location), NaN where that parameter has no estimate."""
        shown = self._support.reported[self._random] | self._support.constant
        return np.where(shown, self._own_effects[0], np.nan)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The subjects' functions: one row a (group, level, parameter), one column a position."""
        return effects_table(self._design, [self._functions_of_subjects])

    def covariance(self, parameter: str | None = None) -> pd.DataFrame:
        """The covariance surface of the subjects' functions, weighted by visits.

        Rows and columns are the positions of one random ``parameter``, or (term, position) of all.
        """
        functions, names = self._functions_of_subjects, self._model.random
        index = pd.MultiIndex.from_product([names, self._grid], names=["term", "s"])
        if parameter is not None:
            check_choice("parameter", parameter, names)
            functions, index = functions[:, names.index(parameter)], self._grid
        return pd.DataFrame(covariance(functions, self._design.subject), index, index)

    def components(self, parameter: str | None = None, count: int = 3) -> Components:
        """The first ``count`` eigenvalues and eigenfunctions of ``covariance(parameter)``."""
        check_count("count", count)
        surface = self.covariance(parameter)
        weights = np.resize(quadrature_weights(self._grid.to_numpy()), len(surface))
        values, functions = eigenfunctions(np.nan_to_num(surface.to_numpy()), weights)
        functions[np.isnan(np.diag(surface))] = np.nan
        return Components.leading(values, functions[:, :count], surface.index)
