"""``sofr_fpca`` and its tests for many balanced data sets at once, as simulations need.

The model is ``y ~ z + x + (0 + z + x || id)``. Only cross-products within subjects are used, so a
subject's rows may have been rotated, and rows of zeros dropped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fdalab.core import fpca
from fdalab.core.arrays import Array
from fdalab.core.grid import quadrature_weights
from fdalab.core.mixed.linear import LinearModels
from fdalab.core.mixed.models import MixedFit
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.models.sofr_fpca import rlrt
from fdalab.models.sofr_fpca.rotated import Rotated, likelihood_ratio

EXACT_SPECTRUM = 100  # subjects times components; see rlrt.spectrum
SCORES = slice(2, -1)


@dataclass(frozen=True)
class Batch:
    """Data sets with the same number of components."""

    columns: Array  # (batch, subject, row, [1, z, scores, y])
    visits: int  # rows of a subject before any were dropped

    @property
    def components(self) -> int:
        return self.columns.shape[-1] - 3

    def rotated(self, tested: slice = SCORES) -> Rotated:
        rows = self.columns.shape[1] * self.visits
        return Rotated.of(self.columns.mT @ self.columns, rows, 1, tested)

    def fit(self, variances: Sequence[int]) -> MixedFit:
        """REML fits. ``variances`` labels z and each score; -1 is for no random slope."""
        count, subjects, rows, width = self.columns.shape
        flat, kept = (
            self.columns.reshape(count, -1, width),
            np.flatnonzero(np.array(variances) >= 0),
        )
        codes = np.repeat(np.arange(subjects), rows)
        term = Term(flat[..., 1 + kept], codes, [v for v in variances if v >= 0])
        structure = build_structure([term], len(codes))
        # The dropped rows of zeros are observations too.
        return LinearModels(flat[..., :-1], flat[..., -1], structure, counts=self.visits).fit()

    def mean_squared_residual(self, fit: MixedFit) -> Array:
        """For a fit whose random slopes are those of z and of the first scores, if any."""
        coef = np.repeat(fit.coef[:, None], self.columns.shape[1], axis=1)
        coef[..., 1 : 1 + fit.effects.shape[-1]] += fit.effects
        residuals = self.columns[..., -1:] - self.columns[..., :-1] @ coef[..., None]
        return (residuals**2).sum(axis=(2, 3)).mean(axis=1) / self.visits


def with_estimated_scores(
    batch: Batch,
    coordinates: Array,
    frame: Array,
    outside: Array,
    *,
    grid: Array,
    basis: Array,
    components: float | str,
) -> Iterator[tuple[Array, Batch, Array]]:
    """Replace the scores by those of unpenalised FACE in the orthonormal ``basis`` (location, k).

    The curves are ``coordinates`` (batch, subject, row, direction) in ``frame`` (location,
    direction), plus a part orthogonal to it and to ``basis`` with the sum of squares ``outside``.
    For each number of components chosen, yields the positions of the data sets, their batch and
    their eigenfunctions (batch, location, component).
    """
    count, subjects, height, _ = coordinates.shape
    rows = subjects * batch.visits
    flat = coordinates.reshape(count, subjects * height, -1)
    ones = batch.columns[..., :1].reshape(count, -1, 1)
    mean = ones.mT @ flat / rows
    covariance = flat.mT @ flat / rows - mean.mT @ mean
    moments = basis.T @ frame @ covariance @ frame.T @ basis
    total = np.einsum("bii->b", covariance) + outside / rows
    no_penalty = np.zeros(basis.shape[1])
    found = fpca.face(quadrature_weights(grid), basis, no_penalty, moments, total, 0.0)
    if isinstance(components, str):
        chosen = fpca.face_aic(found, basis, moments, total, rows).argmin(axis=1) + 1
    else:
        chosen = fpca.count_for_share(found.values, components)

    for k in np.unique(chosen):
        which = np.flatnonzero(chosen == k)
        functions = found.functions[which, :, :k]
        weights = frame.T @ fpca.score_weights(
            found.values[which, :k], functions, found.noise[which]
        )
        scores = flat[which] @ weights - ones[which] * (mean[which] @ weights)
        old = batch.columns[which]
        parts = old[..., :2], scores.reshape(-1, subjects, height, k), old[..., -1:]
        yield which, Batch(np.concatenate(parts, axis=-1), batch.visits), functions


def _p_values(
    model: Rotated, ratios: Array, levels: tuple[float, ...], rngs: Sequence[np.random.Generator]
) -> Array:
    """Sequential p-values. A ratio of zero needs no draws, and a failed fit's is NaN."""
    p_values = np.where(np.isnan(ratios), np.nan, 1.0)
    if (some := np.flatnonzero(ratios >= rlrt.ZERO)).size:
        products = model.tied[some, :-1].transpose(0, 2, 3, 1)
        gram = model.total[some, :-1, :-1]
        mu = rlrt.spectrum(model.lengths[some], products, gram, EXACT_SPECTRUM)
        streams = [rngs[k] for k in some.tolist()]
        p_values[some] = rlrt.sequential_p_values(ratios[some], mu, model.df, levels, streams)
    return p_values


def exact_test(
    batch: Batch, rngs: Sequence[np.random.Generator], level: float = 0.05
) -> dict[str, Array]:
    """The statistic and p-value of ``test_random``, the latter precise only near ``level``."""
    model = batch.rotated()
    ratios, converged = likelihood_ratio(model)
    ratios[~converged] = np.nan
    return {"statistic": ratios, "exact": _p_values(model, ratios, (level,), rngs)}


def all_tests(
    batch: Batch, rngs: Sequence[np.random.Generator], level: float = 0.05
) -> dict[str, Array]:
    """``exact_test``, and the p-values of the tests that section 5.3 compares it with."""
    results, count = exact_test(batch, rngs, level), batch.components
    batch = Batch(np.asarray(np.linalg.qr(batch.columns, mode="r")), batch.visits)
    labels = list(range(count + 1))
    full, levels = batch.fit(labels), tuple(level * k / count for k in labels[1:])
    each = np.empty((len(rngs), count))
    for k in labels[1:]:
        ratios = batch.fit([-1 if j == k else j for j in labels]).deviance - full.deviance
        each[:, k - 1] = _p_values(batch.rotated(slice(k + 1, k + 2)), ratios, levels, rngs)
    return results | {
        "asymptotic": rlrt.mixture_p_value(results["statistic"]),
        "bonferroni": rlrt.bonferroni(each),
        "benjamini-hochberg": rlrt.benjamini_hochberg(each),
    }
