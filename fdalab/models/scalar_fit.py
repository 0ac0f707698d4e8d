"""The fit of a model whose response is a number and whose predictors include curves.

Once each slope function is written in a basis, such a model is a linear mixed model. A method
supplies the bases and its estimates; everything else follows from them here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from fdalab.core.arrays import Array, Seed
from fdalab.core.inference.bands import Band, band_from_draws, multiplier_draws, scaled_root
from fdalab.data.arguments import seeded
from fdalab.data.design import Design
from fdalab.errors import InputError
from fdalab.models.curve_fit import describe
from fdalab.models.curve_support import CurveSupport
from fdalab.models.scalar_design import Expansion, per_subject, random_columns, regressors, spans
from fdalab.models.scalar_robust import FlexibleModel, RobustFit
from fdalab.results.fit import Fit, Function
from fdalab.results.plots import COLOURS, legend_below, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND_DRAWS = 10_000
ABSENT = 1e-4  # a random effect with less than this share of the noise variance counts as absent
COLLAPSED = 0.99  # of the random slopes' variance, in a single direction


@dataclass(frozen=True)
class Estimates:
    """Coefficients are in the order of ``regressors``: p fixed ones, and q for each subject."""

    coef: Array  # (p,)
    coef_covariance: Array  # (p, p)
    random_covariance: Array  # (q, q) in the response's units; may be singular
    noise_variance: float


def _on_grid(support: CurveSupport, estimate: Array, band: Band) -> Function:
    """A slope and its band at the estimated positions, with NaN at all the others."""
    df = np.broadcast_to(band.df, estimate.shape)
    estimate, centre, se, df = (
        support.widen(values, np.nan) for values in (estimate, band.centre, band.se, df)
    )
    return Function(support.grid, estimate, Band(centre, se, band.maxima, df=df))


class ScalarFit(Fit):
    """``fixed`` and ``random`` expand each curve's population and subject-specific slopes.

    Given a ``flexible`` model, the population's bands and standard errors are robust. Otherwise
    they are Gaussian and take the variances as known. The other options are those of ``Fit``.
    """

    def __init__(
        self,
        title: str,
        design: Design,
        fixed: dict[str, Expansion],
        random: dict[str, Expansion],
        estimates: Estimates,
        flexible: FlexibleModel | None,
        *,
        facts: dict[str, object],
        tables: dict[str, pd.DataFrame] | None = None,
        notes: Sequence[str] = (),
        seed: Seed = 0,
    ) -> None:
        self._design, self._fixed, self._random, self._estimates = design, fixed, random, estimates
        self._at, self._own_at = spans(design.fixed, fixed), spans(random_columns(design), random)
        self._labels = design.random[0].labels if design.random else pd.Index([])
        self._grids = {c.name: c.grid for c in design.fixed if c.grid is not None}
        self._seed = int(seeded(seed).integers(2**63))
        self._x, self._z = self._matrices(design)
        self._predict_effects()
        self._flexible = flexible
        own = {"Scalar coefficients": self.scalar_coef} if len(self.scalar_coef) else {}
        shared = {
            "residual sd": f"{self.residual_sd:.4g}",
            "inference": "published" if flexible is None else "robust",
        }
        super().__init__(
            title,
            {},
            facts=describe(design) | facts | shared,
            units=f"slope of {design.response.name}",
            tables=own | (tables or {}),
            notes=[*design.notes, *self._cautions(), *notes],
        )

    def _make_functions(self) -> dict[str, Function]:
        functions, found = {}, self._estimates
        for name, expansion in self._fixed.items():
            at = self._at[name]
            if self._robust is None:
                parts = expansion.basis, found.coef[at], found.coef_covariance[at, at]
                functions[name] = self._gaussian(name, *parts)
            else:
                own = self._robust.estimate(name, expansion.basis @ found.coef[at], self._seed)
                functions[name] = _on_grid(expansion.support, own.value, own.band)
        return functions

    @cached_property
    def _robust(self) -> RobustFit | None:
        if self._flexible is None:
            return None
        return RobustFit(self._flexible, self._design, self._weigh, self._estimates.noise_variance)

    def _cautions(self) -> Iterator[str]:
        """What a reader should know before trusting the fit."""
        response = self._design.response
        if len(values := np.unique(response.values)) == 2:
            yield (
                f"{response.name!r} takes only the values {values[0]:g} and {values[1]:g}, but "
                "this model is for a continuous response. Its slopes are not log odds, and its "
                "predictions can fall outside that range. For a logistic model, use the scores "
                "from fpca as covariates in a binomial mixed model, such as R's lme4::glmer."
            )
        for name, expansion in self._fixed.items():
            yield from (f"{name}: {note}" for note in expansion.support.notes())
        for name in filter(self._collapsed, self._random):
            yield (
                f"The random slopes of {name} have collapsed to one direction: each subject's "
                "deviation is a multiple of the same function. The data show no second way in "
                "which subjects differ, so do not read the shape of any one subject's slope."
            )

    def _collapsed(self, name: str) -> bool:
        """Whether a curve's random slopes matter, could have several shapes, and have only one."""
        if name not in self._own_at:
            return False
        at, expansion = self._own_at[name], self._random[name]
        root = scaled_root(self._estimates.random_covariance[at, at])
        added = np.mean(np.sum((self._z[:, at] @ root.T) ** 2, axis=1))
        shapes = root @ expansion.basis.T * np.sqrt(expansion.support.weights)
        variances = np.linalg.svdvals(shapes) ** 2  # of the slopes' own principal components
        present = added > ABSENT * self._estimates.noise_variance
        return bool(present and len(root) > 1 and variances[0] > COLLAPSED * variances.sum())

    def _matrices(self, design: Design) -> tuple[Array, Array]:
        count = len(design.rows)
        x = regressors(design.fixed, self._fixed, count)
        return x, regressors(random_columns(design), self._random, count)

    def _predict_effects(self) -> None:
        """Each subject's best linear unbiased predictor, and the parts of its error."""
        found, design, x, z = self._estimates, self._design, self._x, self._z
        root = scaled_root(found.random_covariance / found.noise_variance)
        self._white = z @ root.T  # regressors of independent effects with the noise's variance
        gram = per_subject(design.subject, self._white, self._white)
        self._gain = root.T @ np.linalg.inv(gram + np.eye(len(root)))
        self._given_coef = found.noise_variance * self._gain @ root  # (subject, q, q) covariance
        predicted = self._blup(np.column_stack([x, design.response.values - x @ found.coef]))
        self._effects = predicted[..., -1]  # (subject, q)
        self._pull = predicted[..., :-1]  # (subject, q, p) minus d effects / d coef

    def _blup(self, columns: Array) -> Array:
        """The effects (subject, q, k) that each of ``columns`` (row, k) would give as residuals."""
        return self._gain @ per_subject(self._design.subject, self._white, columns)

    def _weigh(self, columns: Array) -> Array:
        """V^-1 ``columns`` (row, k), which is what is left of them after the random effects."""
        predicted, codes = self._blup(columns), self._design.subject
        return columns - sum(z[:, None] * predicted[codes, k] for k, z in enumerate(self._z.T))

    def _gaussian(self, name: str, basis: Array, coef: Array, covariance: Array) -> Function:
        """The slope ``basis @ coef``, with the bands of the coefficients' ``covariance``."""
        root, estimate = scaled_root(covariance) @ basis.T, basis @ coef
        if (basis_error := self._fixed[name].basis_error) is not None:
            root = np.vstack([root, basis_error(estimate)])
        errors = multiplier_draws(root, BAND_DRAWS, np.random.default_rng(self._seed))
        band = band_from_draws(estimate, errors, np.linalg.norm(root, axis=0))
        return _on_grid(self._fixed[name].support, estimate, band)

    @property
    def coef(self) -> pd.DataFrame:
        """The slope functions, one column a curve. Each is NaN where it was not estimated."""
        slopes = {name: pd.Series(self._slope(name), grid) for name, grid in self._grids.items()}
        return pd.DataFrame(slopes).rename_axis("s").sort_index()

    def _slope(self, name: str) -> Array:
        return self._fixed[name].on_grid(self._estimates.coef[self._at[name]])

    @property
    def residual_sd(self) -> float:
        """The estimated standard deviation of the errors."""
        return float(np.sqrt(self._estimates.noise_variance))

    @property
    def scalar_coef(self) -> pd.DataFrame:
        """The terms that are numbers: estimate, standard error and two-sided p-value."""
        rows, found = {}, self._estimates
        for name in (name for name in self._at if name not in self._grids):
            at = self._at[name]
            value = centre = found.coef[at]
            se, df = np.sqrt(np.diag(found.coef_covariance)[at]), np.full(1, np.inf)
            if self._robust is not None:
                own = self._robust.estimate(name, value, self._seed)
                centre, se, df = own.centre, own.se, own.df
            rows[name] = np.concatenate([value, se, 2 * stdtr(df, -np.abs(centre / se))])
        return pd.DataFrame.from_dict(rows, "index", float, ["estimate", "se", "pvalue"])

    def predict(self, new: Any = None, *, population: bool = False) -> pd.Series:
        """The expected response for each row of ``new``, or of the training data.

        A known subject gets their own slopes. A new one gets the population's, as everyone does
        with ``population=True``.
        """
        design = self._design if new is None else self._design.for_new(new)
        x, z = self._matrices(design)
        expected = x @ self._estimates.coef
        if design.random and not population:
            codes = design.subject
            expected += np.where(codes < 0, 0.0, (z * self._effects[codes]).sum(axis=1))
        return pd.Series(expected, index=design.rows, name=self._design.response.name)

    @cached_property
    def fitted(self) -> pd.Series:
        """``predict`` on the training rows."""
        return self.predict()

    @property
    def residuals(self) -> pd.Series:
        """Observed minus fitted responses."""
        return self._design.response.values - self.fitted

    @property
    def random_effects(self) -> pd.DataFrame:
        """Predicted random effects of the terms that are numbers: one row a subject."""
        at = {name: span.start for name, span in self._own_at.items() if name not in self._grids}
        effects = self._effects[:, list(at.values())]
        return pd.DataFrame(effects, index=self._labels, columns=list(at))

    def _varying(self, term: str | None) -> str:
        """The curve with a random slope function that ``term`` names, or else the only one."""
        names = [name for name in self._own_at if name in self._grids]
        if not names:
            raise InputError(
                "No curve has a random slope function in this fit. Add one to the formula, "
                f"as in (0 + {next(iter(self._grids))} || id)."
            )
        if term in names or (term is None and len(names) == 1):
            return term or names[0]
        raise InputError(f"Name one of the curves with a random slope, {names}, not {term!r}.")

    def individual_slopes(
        self, term: str | None = None, *, deviation: bool = False
    ) -> pd.DataFrame:
        """Each subject's slope function: one row a grid position, one column a subject.

        ``deviation=True`` gives the difference from the population's slope function.
        """
        name = self._varying(term)
        slopes = self._random[name].on_grid(self._effects[:, self._own_at[name]].T)
        if not deviation:
            slopes += self._slope(name)[:, None]
        return pd.DataFrame(slopes, pd.Index(self._grids[name], name="s"), self._labels)

    def individual_bands(
        self, term: str | None = None, *, level: float = 0.95, deviation: bool = False
    ) -> pd.DataFrame:
        """``bands`` for ``individual_slopes``: one row a subject and position.

        They are prediction bands, and include the error of the population's coefficients. They
        trust the fitted model, whatever ``inference`` was: one subject cannot be left out.
        """
        name = self._varying(term)
        at, own_at, found = self._at[name], self._own_at[name], self._estimates
        shared = np.eye(len(found.coef))[at] * (not deviation)
        basis = np.hstack([self._fixed[name].basis, self._random[name].basis])
        tables = []
        for effect, given, pull in zip(self._effects, self._given_coef, self._pull, strict=True):
            through = np.vstack([shared, -pull[own_at]])
            covariance = through @ found.coef_covariance @ through.T
            covariance[len(shared) :, len(shared) :] += given[own_at, own_at]
            coef = np.append(shared @ found.coef, effect[own_at])
            tables.append(self._gaussian(name, basis, coef, covariance).table(level))
        joined = pd.concat(tables, keys=self._labels, names=["subject", None])
        return joined.reset_index(0).reset_index(drop=True)

    def slope_covariance(self, term: str | None = None) -> pd.DataFrame:
        """The covariance surface of the subjects' slope functions, on the curve's grid."""
        name = self._varying(term)
        at, on_grid = self._own_at[name], self._random[name].on_grid
        grid = pd.Index(self._grids[name], name="s")
        surface = on_grid(on_grid(self._estimates.random_covariance[at, at]).T)
        return pd.DataFrame(surface, grid, grid)

    def plot_individual(
        self, term: str | None = None, *, axes: Any = None, xlabel: str = "position s"
    ) -> "Figure":
        """Draw every subject's slope function around the population's, and return the figure."""
        name = self._varying(term)
        slopes = self.individual_slopes(name)
        figure, (panel,) = panels(1, axes)
        lines = panel.plot(slopes.index, slopes.to_numpy(), color=COLOURS[5], lw=0.7, alpha=0.7)
        lines[0].set_label("subjects")
        panel.plot(slopes.index, self._slope(name), color=COLOURS[1], lw=2, label="population")
        panel.set(title=plain(name), xlabel=plain(xlabel), ylabel=plain(self._units))
        if axes is None:
            legend_below(figure)
        else:
            panel.legend(fontsize="small", frameon=False)
        return figure
