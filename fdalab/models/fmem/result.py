"""What ``fdalab.fmem`` returns: the estimates in the user's units, with bands and tests."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.core.grid import eigenfunctions, quadrature_weights
from fdalab.core.inference.bands import band_from_draws, multiplier_draws, p_value
from fdalab.core.kernels import interpolate
from fdalab.data.arguments import check_choice, check_count, listing, seeded
from fdalab.data.design import Design
from fdalab.errors import InputError
from fdalab.models.fmem.inference import Hypothesis, contributions
from fdalab.models.fmem.steps import Bandwidths, Covariances, Estimate
from fdalab.models.plain_fit import CurveFit
from fdalab.results.components import Components
from fdalab.results.fit import Function, band_table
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
    status: Array  # (location,) "ok" where a location took part, else why it did not
    x_units: Array  # (term, term): the user's coefficients are ``x_units @ coef``
    z_units: Array  # (random term, random term), likewise

    def widen(self, values: Array) -> Array:
        """Put (..., location used) on the whole grid, with NaN at the other locations."""
        wide = np.full((*values.shape[:-1], len(self.status)), np.nan)
        wide[..., self.status == "ok"] = values
        return wide


class FmemFit(CurveFit):
    """A fitted FMEM. ``coef`` is the refined estimate of step III."""

    def __init__(
        self,
        design: Design,
        layout: Layout,
        bandwidths: Bandwidths,
        initial: Array,
        covariances: Covariances,
        refined: Estimate,
        deviations: Array,
        effects: Array,
        draws: int,
        seed: Seed,
    ) -> None:
        self._layout, self._bandwidths, self._initial = layout, bandwidths, initial
        self._covariances, self._refined, self._deviations = covariances, refined, deviations
        rng = seeded(seed)
        self._draws, self._test_seed = draws, int(rng.integers(2**63))

        # The appendix's process G(s), for both shapes of joint band.
        assert design.response.grid is not None
        grid, functions, self._tapered = design.response.grid, {}, {}
        shares = layout.x_units @ contributions(refined)
        process = multiplier_draws(shares, draws, rng)
        for k, coef in enumerate(layout.widen(layout.x_units @ refined.coef)):
            name, errors = design.fixed[k].name, process[:, k]
            se = np.sqrt(np.sum(shares[:, k] ** 2, axis=0))
            band = band_from_draws(coef, errors, se)
            band = replace(band, se=layout.widen(se), scale=None, df=len(shares) - 1)
            self._tapered[name] = Function(grid, coef, band)
            level = replace(band, maxima=np.abs(errors).max(axis=1), scale=np.ones(len(grid)))
            functions[name] = Function(grid, coef, level)

        chosen = ", ".join(f"{name} {h:.3g}" for name, h in bandwidths.chosen.items())
        super().__init__(
            "Functional mixed-effects model (FMEM)",
            design,
            functions,
            [layout.widen(layout.z_units @ effects)] if design.random else [],
            facts={"bandwidths": chosen},
            notes=self._remarks(list(functions)),
        )

    def _remarks(self, terms: list[str]) -> list[str]:
        status, curves, notes = self._layout.status, self._refined.curves, []
        for flag, words in (("constant", "are constant"), ("missing", "have too few values")):
            if count := np.sum(status == flag):
                notes.append(f"{count} of {len(status)} locations {words} and have no estimate.")
        if count := self._covariances.boundary.sum():
            notes.append(
                f"At {count} of {len(status)} locations a variance was raised to its boundary. "
                "This affects the weights, not the validity of bands and tests; see fit.status."
            )
        if (bins := len(self._covariances.grid)) < len(curves.grid):
            notes.append(f"The covariance surfaces were estimated on {bins} bins.")
        if (subjects := len(curves.starts)) < _FEW_SUBJECTS:
            notes.append(
                f"With {subjects} subjects, bands tend to be too narrow and bandwidths erratic."
            )
        # One subject's residuals say nothing of the error of an effect that they alone determine.
        cross = np.add.reduceat(curves.x[:, :, None] * curves.x[:, None], curves.starts)
        leverages, directions = np.linalg.eigh(cross / len(curves.x))
        units = self._layout.x_units
        alone = units @ directions.mT[leverages > 1 - 1e-8].T
        for k in np.flatnonzero(
            np.linalg.norm(alone, axis=1) > 1e-6 * np.linalg.norm(units, axis=1)
        ):
            notes.append(f"{terms[k]!r} rests on one subject, so its bands and test are not valid.")
        return notes

    def bands(self, level: float = 0.95, *, constant_width: bool = True) -> pd.DataFrame:
        """Pointwise and joint bands: one row a term and position.

        The joint band is the paper's (3.5), equally wide everywhere. Without ``constant_width``
        it is a multiple of the standard error, which leaves less room for smoothing bias.
        """
        return band_table(self._functions if constant_width else self._tapered, level)

    def test(
        self,
        terms: Any,
        *,
        value: Any = 0.0,
        bootstrap: str = "split",
        draws: int | None = None,
        seed: Seed = None,
    ) -> HypothesisTest:
        """Test ``C beta(s) = value(s)`` along the whole grid, by the wild bootstrap.

        ``terms`` is a term, a list of terms, a mapping from terms to weights, or the matrix C.
        ``value`` is a number, a curve on the grid, or one such curve for each row of C.
        ``draws`` and ``seed`` default to the fit's.

        The paper's ``bootstrap="split"`` gives a subject's smoothed residuals one multiplier and
        each remaining value its own. ``"whole"`` gives the unsmoothed residuals one, and so keeps
        the correlation that smoothing leaves in the remainder.
        """
        check_choice("bootstrap", bootstrap, ("split", "whole"))
        contrast, value, words = self._hypothesis(terms, value, self._layout.status == "ok")
        draws = self._draws if draws is None else draws
        check_count("draws", draws)

        # Orthonormal rows state the same hypothesis, whatever the units of the covariates.
        rows, triangle = np.linalg.qr((contrast @ self._layout.x_units).T)
        hypothesis = Hypothesis(self._refined, rows.T, np.linalg.solve(triangle.T, value))
        statistic = float(hypothesis.statistic(self._refined.coef[:, None])[0])
        rng = seeded(self._test_seed if seed is None else seed)
        split_at = self._bandwidths.chosen["curves"] if bootstrap == "split" else None
        null = hypothesis.null_draws(split_at, draws, rng)
        method = f"wild bootstrap of {bootstrap} residuals, {draws} draws"
        return HypothesisTest(words, statistic, p_value(statistic, null), method)

    @property
    def initial_coef(self) -> pd.DataFrame:
        """Step I's estimate, which ignores that visits share a subject. Laid out like ``coef``."""
        coef = self._layout.widen(self._layout.x_units @ self._initial)
        return pd.DataFrame(coef.T, index=self._grid, columns=list(self._functions))

    @property
    def smoothed(self) -> pd.DataFrame:
        """Each curve without its noise: the fixed part plus step IV's smooth deviation."""
        curves = self._refined.curves.x @ self._refined.coef + self._deviations
        curves = self._layout.widen(curves)[np.argsort(self._layout.order)]
        return pd.DataFrame(curves, index=self._design.rows, columns=self._grid)

    @property
    def status(self) -> pd.Series:
        """By location: "ok", "boundary", or, with no estimate, "constant" or "missing"."""
        status = self._layout.status.copy()
        status[status == "ok"] = np.where(self._covariances.boundary, "boundary", "ok")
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
        pieces = interpolate(functions.T[:count].reshape(count, -1, len(coarse)), coarse, grid)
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
