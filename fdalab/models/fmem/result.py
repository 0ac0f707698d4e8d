"""What ``fdalab.fmem`` returns: the estimates in the user's units, with bands and tests."""

from dataclasses import dataclass, replace
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.core.grid import eigenfunctions, quadrature_weights
from fdalab.core.inference.bands import multiplier_draws, p_value
from fdalab.core.inference.contributions import Contributions
from fdalab.core.inference.draws import Draws
from fdalab.core.inference.estimate import Inference
from fdalab.core.kernels import interpolate
from fdalab.data.arguments import check_choice, check_count, check_flag, listing, seeded
from fdalab.data.design import Design
from fdalab.errors import InputError
from fdalab.models.curve_fit import CurveFit
from fdalab.models.fmem.inference import Hypothesis, contributions
from fdalab.models.fmem.steps import Bandwidths, Covariances, Estimate
from fdalab.models.local_contributions import local_contributions, subject_signs
from fdalab.models.support import LinearSupport
from fdalab.results.components import Components
from fdalab.results.contrasts import STATISTICS, Window
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.results.summary import HypothesisTest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SMOOTHERS = ("initial", "subject", "visit", "refined", "curves")  # h_1, h_2, h_3, h_beta, h_s
_FEW_SUBJECTS = 30


@dataclass(frozen=True)
class Layout:
    """How the arrays that were fitted map back to the user's rows, grid and units."""

    order: Array  # (row,) the design's rows, sorted by subject
    support: LinearSupport  # its ``fitted`` locations are those that took part
    x_units: Array  # (term, term): the user's coefficients are ``x_units @ coef``
    z_units: Array  # (random term, random term), likewise

    def widen(self, values: Array) -> Array:
        """Put (..., location fitted) on the whole grid: zero where constant, and else NaN."""
        wide = np.tile(np.where(self.support.constant, 0.0, np.nan), (*values.shape[:-1], 1))
        wide[..., self.support.fitted] = values
        return wide


def _published(coef: Array, shares: Array, draws: int, rng: np.random.Generator) -> Draws:
    """The band (3.5). The appendix's process G(s) gives each subject's share a normal weight."""
    process, method = multiplier_draws(shares, draws, rng), f"published, {draws} draws"
    return Draws(coef, process, method, root=shares, constant_width=True, df=len(shares) - 1)


class FmemFit(CurveFit):
    """A fitted FMEM. ``coef`` is the refined estimate of step III.

    Examples
    --------
    >>> from fdalab.simulate.zhu2019 import simulate
    >>> study = simulate(subjects=40, locations=20, reading="unit-norm", seed=1)
    >>> fit = fdalab.fmem(study.formula, study.data)
    >>> fit.test("x2", bootstrap="split").method
    'wild bootstrap of split residuals, 1000 draws'
    >>> fit.covariance("visit").shape, fit.components("visit", 2).functions.shape
    ((20, 20), (20, 2))
    """

    def __init__(
        self,
        design: Design,
        layout: Layout,
        bandwidths: Bandwidths,
        initial: Array,
        covariances: Covariances,
        refined: Estimate,
        individual: tuple[Array, Array],
        inference: str,
        draws: int,
        seed: Seed,
    ) -> None:
        self._layout, self._bandwidths, self._initial = layout, bandwidths, initial
        self._covariances, self._refined = covariances, refined
        self._deviations, effects = individual
        rng, units = seeded(seed), layout.x_units
        self._draws, self._test_seed = draws, int(rng.integers(2**63))

        coef = layout.widen(units @ refined.beta)
        shares = layout.widen(units @ contributions(refined))
        self._paper = _published(coef, shares, draws, rng)  # constant_width= needs it on any fit
        errors: Inference = self._paper
        if inference == "robust":
            data = (design, layout.support, refined.curves, covariances.pooled)
            errors = local_contributions(*data, units, coef, draws, rng, refined.bandwidth)

        chosen = ", ".join(f"{name} {h:.3g}" for name, h in bandwidths.chosen.items())
        super().__init__(
            "Functional mixed-effects model (FMEM)",
            design,
            coef,
            [layout.widen(layout.z_units @ effects)] if design.random else [],
            errors,
            layout.support,
            facts={"inference": inference, "bandwidths": chosen},
        )

    def _all_notes(self) -> list[str]:
        found, curves, notes = self._covariances, self._refined.curves, []
        tried, chosen = self._bandwidths.candidates["refined"], self._refined.bandwidth
        if len(tried) > 1 and chosen in (tried[0], tried[-1]):
            notes.append(
                f"The bandwidth of the estimates has not settled: {chosen:.3g} is at the end of "
                "those tried. See plot_cross_validation(), and list others in bandwidths=."
            )
        if count := found.boundary.sum():
            notes.append(
                f"At {count} of {len(self._grid)} locations a variance was raised to its boundary. "
                "This affects the weights, not the validity of bands and tests; see fit.status."
            )
        if len(found.grid) < len(curves.grid):
            notes.append(f"The covariance surfaces were estimated on {len(found.grid)} bins.")
        if self._inference is self._paper:  # the robust bands have notes of their own on these
            if (subjects := len(curves.starts)) < _FEW_SUBJECTS:
                notes.append(f"With {subjects} subjects, these bands tend to be too narrow.")
            units = zip(self._names, np.eye(len(self._names)), strict=True)
            if alone := [name for name, unit in units if self._support.alone(unit)]:
                notes.append(f"{listing(alone)} rests on one subject: its bands are not valid.")
        return notes + super()._all_notes()

    def bands(self, level: float = 0.95, *, constant_width: bool | None = None) -> pd.DataFrame:
        """Pointwise and simultaneous (joint) confidence bands: one row a term and position.

        Naming ``constant_width`` asks for the published bands, whatever the fit's inference. True
        gives the paper's joint band (3.5), equally wide everywhere. False gives a multiple of the
        standard error, which leaves less room for smoothing bias.
        """
        if constant_width is None:
            return super().bands(level)
        check_flag("constant_width", constant_width)
        return self._using(replace(self._paper, constant_width=constant_width)).bands(level)

    def test(
        self,
        terms: Any = None,
        *,
        value: Any = 0.0,
        window: Window = None,
        statistic: str | None = None,
        bootstrap: str | None = None,
        draws: int | None = None,
        seed: Seed | EllipsisType = ...,
    ) -> HypothesisTest:
        """Test that some terms, or some contrasts, equal ``value`` at every position.

        ``terms``, ``value``, ``window`` and ``statistic`` are those of every curve fit. The
        statistic defaults to "max" under robust inference. Under published inference it defaults
        to "integrated", which is the paper's S_n. ``draws`` and ``seed`` default to the fit's.

        Naming ``bootstrap`` asks for the paper's test, whatever the fit's inference. The paper's
        ``"split"`` gives a subject's smoothed residuals one multiplier and each remaining value
        its own. ``"whole"`` gives the unsmoothed residuals one, and so keeps the correlation that
        smoothing leaves in the remainder.
        """
        published = bootstrap is not None or self._inference is self._paper
        statistic = ("integrated" if published else "max") if statistic is None else statistic
        check_choice("statistic", statistic, STATISTICS if bootstrap is None else ["integrated"])
        redraw = draws is not None or seed is not ...
        draws = check_count("draws", self._draws if draws is None else draws)
        rng = seeded(self._test_seed if seed is ... else seed)
        if published and statistic == "integrated":
            bootstrap = "split" if bootstrap is None else bootstrap
            return self._paper_test(terms, value, window, bootstrap, draws, rng)
        options = {"value": value, "window": window, "statistic": statistic}
        if not redraw:
            return super().test(terms, **options)
        errors: Inference = self._inference
        if isinstance(errors, Contributions):
            errors = replace(errors, multipliers=subject_signs(self._design, draws, rng))
        else:
            errors = _published(self._paper.coef, np.asarray(self._paper.root), draws, rng)
        return self._using(errors).test(terms, **options)

    def _using(self, inference: Inference) -> CurveFit:
        """The same estimates under another inference."""
        return CurveFit(
            self._title, self._design, self._coef, [], inference, self._support, facts={}
        )

    def _paper_test(
        self,
        terms: Any,
        value: Any,
        window: Window,
        bootstrap: str,
        draws: int,
        rng: np.random.Generator,
    ) -> HypothesisTest:
        check_choice("bootstrap", bootstrap, ("split", "whole"))
        refined, units, fitted = self._refined, self._layout.x_units, self._support.fitted
        asked = self._rows(terms)
        tested = self._inside(window) & np.all([c.testable for c in self._combinations(asked)], 0)
        if not tested.any():
            raise InputError(
                "There is nothing to test: no position here has estimates of all of "
                f"{listing(asked)}. The summary says why. Choose other terms or another window."
            )
        contrast, given, _ = self._hypothesis(terms, value, tested)
        # Where nothing is tested, the hypothesis is made to hold, so that it constrains nothing.
        value = contrast @ units @ refined.beta
        value[:, tested[fitted]] = given

        # Orthonormal rows state the same hypothesis, whatever the units of the covariates.
        rows, triangle = np.linalg.qr((contrast @ units).T)
        hypothesis = Hypothesis(refined, rows.T, np.linalg.solve(triangle.T, value), tested[fitted])
        observed = float(hypothesis.statistic(refined.beta[:, None])[0])
        split_at = self._bandwidths.chosen["curves"] if bootstrap == "split" else None
        null = hypothesis.null_draws(split_at, draws, rng)
        method = f"wild bootstrap of {bootstrap} residuals, {draws} draws"
        words = self._in_words(asked, given, window)
        return HypothesisTest(words, observed, p_value(observed, null), method)

    @property
    def initial_coef(self) -> pd.DataFrame:
        """Step I's estimate, which ignores that visits share a subject. Laid out like ``coef``."""
        initial = self._support.settled(self._layout.widen(self._layout.x_units @ self._initial))
        return pd.DataFrame(initial.T, self._grid, self._names).where(self.coef.notna())

    @property
    def smoothed(self) -> pd.DataFrame:
        """Each curve without its noise: the fixed part plus step IV's smooth deviation."""
        deviations = self._layout.widen(self._deviations)[np.argsort(self._layout.order)]
        return self.predict(population=True) + deviations

    @property
    def status(self) -> pd.Series:
        """By location: "ok", "boundary", "constant", or "missing" where there is no estimate."""
        status = np.where(self._support.constant, "constant", "missing").astype(object)
        status[self._support.fitted] = np.where(self._covariances.boundary, "boundary", "ok")
        return pd.Series(status, index=self._grid, name="status")

    @property
    def variances(self) -> pd.DataFrame:
        """By location, the variance of each random term, of the visit part and of the noise."""
        found = self._covariances
        subject = np.sum(np.tensordot(self._layout.z_units, found.subject_root, 1) ** 2, axis=1)
        names = [f"{t.group}: {c.name}" for t in self._design.random for c in t.columns]
        table = self._layout.widen(np.vstack([subject, found.visit, found.noise]))
        return pd.DataFrame(table.T, index=self._grid, columns=[*names, "visit", "noise"])

    def covariance(self, part: str) -> pd.DataFrame:
        """The smoothed covariance surface of the "subject" or the "visit" part.

        Rows and columns are positions (the bins', on a long grid), or (term, position).
        """
        check_choice("part", part, ("subject", "visit") if self._design.random else ("visit",))
        found, units = self._covariances, self._layout.z_units
        index, surface = self._index(part, found.grid), found.visit_surface
        if part == "subject":
            surface = np.einsum("ak,klmn,bl->ambn", units, found.subject_surface, units)
        return pd.DataFrame(surface.reshape(len(index), -1), index=index, columns=index)

    def components(self, part: str, count: int = 3) -> Components:
        """The first ``count`` eigenvalues and eigenfunctions of ``covariance(part)``.

        An eigenfunction of the subject part has a piece for each random term, and their squares
        integrate to one together.
        """
        check_count("count", count)
        surface, coarse = self.covariance(part).to_numpy(), self._covariances.grid
        weights = np.tile(quadrature_weights(coarse), len(surface) // len(coarse))
        values, functions = eigenfunctions(surface, weights)
        count, grid = min(count, len(values)), self._grid.to_numpy()
        pieces = functions.T[:count].reshape(count, -1, len(coarse))
        pieces = self._layout.widen(interpolate(pieces, coarse, self._refined.curves.grid))
        return Components.leading(values, pieces.reshape(count, -1).T, self._index(part, grid))

    def _index(self, part: str, grid: Array) -> pd.Index:
        if part == "visit":
            return pd.Index(grid, name="s")
        terms = [column.name for column in self._design.random[0].columns]
        return pd.MultiIndex.from_product([terms, grid], names=["term", "s"])

    @property
    def bandwidths(self) -> dict[str, float]:
        """The bandwidth of each smoother, in the form that ``fmem(bandwidths=...)`` takes."""
        return dict(self._bandwidths.chosen)

    @property
    def cross_validation(self) -> pd.DataFrame:
        """Columns smoother, bandwidth and score, for each bandwidth that was not fixed."""
        rows = [
            (name, bandwidth, score)
            for name, scores in self._bandwidths.scores.items()
            for bandwidth, score in zip(self._bandwidths.candidates[name], scores, strict=True)
        ]
        return pd.DataFrame(rows, columns=["smoother", "bandwidth", "score"])

    def plot_cross_validation(self, *, axes: Any = None) -> "Figure":
        """Draw each smoother's scores against its bandwidth, and mark the choice."""
        found = self._bandwidths
        if not found.scores:
            raise InputError(
                f"All of {listing(found.chosen)} were fixed, so there are no scores to plot. "
                "Leave one out of bandwidths=, or give it a list."
            )
        figure, drawn = panels(len(found.scores), axes, columns=3)
        for panel, (name, scores) in zip(drawn, found.scores.items(), strict=True):
            tried = found.candidates[name]
            panel.plot(tried, scores - scores.min(), "o-", color=COLOURS[0], label="candidate")
            panel.axvline(found.chosen[name], color=COLOURS[1], ls="--", label="chosen")
            panel.set(title=name, xlabel="bandwidth (units of s)", ylabel="score above the lowest")
            panel.set_xscale("log")
            ticks = np.geomspace(tried[0], tried[-1], 4)
            panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
            panel.minorticks_off()
        if axes is None:
            legend_below(figure)
        return figure
