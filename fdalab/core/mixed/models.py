"""What the linear and the generalised engine share: set-up, results, influence and resampling."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, TypeVar

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_first, axes_last, blocks, cholesky, diagonal, solve_factored
from fdalab.core.mixed.structure import Structure

T = TypeVar("T")

OK, BOUNDARY, NOT_CONVERGED = "ok", "boundary", "not converged"
CONSTANT, TOO_FEW, SEPARATED = "constant", "too few values", "separated"
ALIASED = 1e-10  # a column is dropped if earlier ones explain all but this share of its length


@dataclass(frozen=True)
class MixedFit:
    """A batch of fits, in the user's units. Where a fit failed, its numbers are NaN."""

    status: Array  # (batch,) one of the words above
    observations: Array  # (batch,)
    deviance: Array  # (batch,) lme4's REML criterion, or -2 log-likelihood
    coef: Array  # (batch, p)
    covariance: Array  # (batch, p, p) of coef, under the model
    theta: Array  # (batch, theta): see Structure
    residual_variance: Array  # (batch,); in a generalised model, a dispersion
    random_covariance: Array  # (batch, q, q)
    effects: Array  # (batch, subject, q) conditional modes
    effects_variance: Array  # (batch, subject, q) conditional variances
    dropped: Array  # (batch, p) columns that add nothing to earlier ones: coef and variance are 0

    @property
    def usable(self) -> Array:
        return (self.status == OK) | (self.status == BOUNDARY)

    @classmethod
    def join(cls, parts: Sequence["MixedFit"]) -> "MixedFit":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class Influence(NamedTuple):
    """How far each subject moves the coefficients, and how far the model expects them to."""

    steps: Array  # (batch, subject, p) the estimate less that without them, by one Newton step
    spreads: Array  # (batch, subject, p) the root of their part of each coefficient's variance
    parts: Array  # (subject, p, p) their part of the covariance, summed over the batch


class Models(ABC):
    """A batch of models with fixed columns ``x`` (batch or 1, row, p) and responses (batch, row).

    A missing response removes its row from that one model. A column that the remaining rows
    cannot tell from earlier ones is dropped from it, as in lme4. The engines work with orthonormal
    columns, so that units and offsets of the covariates cannot cost precision.
    """

    size_of_one: int  # about how many numbers one model's working arrays hold

    def __init__(self, x: Array, y: Array, structure: Structure) -> None:
        self.structure, self.seen = structure, ~np.isnan(y)
        rows, p = x.shape[1:]
        self.dropped = np.zeros((len(y), p), dtype=bool)
        columns, upper = np.linalg.qr(x)
        gram = columns.mT @ (columns if self.seen.all() else self.seen[:, :, None] * columns)
        pivots, lengths = np.abs(upper.diagonal(0, 1, 2)), np.linalg.norm(x, axis=1)
        if rows < p or (pivots <= ALIASED * lengths).any() or np.linalg.eigvalsh(gram).min() < 1e-9:
            # A dropped column becomes zero, but for one extra row of its own in which the response
            # is zero. Its coefficient is then zero, and every matrix keeps its shape and full rank.
            x = self.seen[:, :, None] * x
            self.dropped = _redundant_columns(x)
            extended = np.hstack([x * ~self.dropped[:, None], np.sqrt(rows) * self.pinned])
            columns, upper = np.linalg.qr(extended)
            columns, gram = columns[:, :rows] * ~self.dropped[:, None], np.eye(p)
        self.x = columns * np.sqrt(rows)
        self.gram = np.broadcast_to(gram * rows, (len(y), p, p))
        self.units = np.broadcast_to(np.linalg.inv(upper) * np.sqrt(rows), (len(y), p, p))
        self.rank = p - self.dropped.sum(axis=1)
        too_few = (self.seen.sum(axis=1) <= self.rank) | (self.rank == 0)
        self.status = np.where(too_few, TOO_FEW, OK).astype(object)

    @property
    def pinned(self) -> Array:
        """(batch, p, p): what the extra rows of dropped columns add to any matrix like X'X."""
        return self.dropped[:, :, None] * np.eye(self.dropped.shape[1])

    @abstractmethod
    def fit(self) -> MixedFit:
        """Fit every model."""

    @abstractmethod
    def scores(self, fit: MixedFit, models: Array) -> tuple[Array, Array]:
        """Each subject's information (p, p, model, subject) and score (p, model, subject).

        They are for the orthonormal columns, at the estimates in ``fit`` of usable ``models``.
        """

    @abstractmethod
    def _refit(self, fit: MixedFit, models: Array, weights: Array) -> Array:
        """The coefficients (problem, p) of ``models`` (problem,) under ``weights`` of their own."""

    def influence(self, fit: MixedFit) -> Influence:
        """Solve (all information less a subject's) @ step = the subject's score, for each subject.

        A direction that one subject alone determines has no score and no information left, and
        gets a step of zero.
        """
        usable, n, p = np.flatnonzero(fit.usable), self.structure.subjects, fit.coef.shape[1]
        steps, spreads = np.full((2, len(fit.coef), p, n), np.nan)
        parts = np.zeros((p, p, n))
        rows = len(self.structure.subject) * (1 if len(self.x) == 1 else p * p)
        for block in blocks(len(usable), n * p * p + rows) if len(usable) else ():
            models = usable[block]
            information, score = self.scores(fit, models)
            total = information.sum(axis=-1) + axes_first(self.pinned[models])
            units = self._kept_units(models)
            # With B = (all information)^-1, a subject's part of the covariance is B information B.
            bread = units @ np.linalg.inv(axes_last(total))
            half = bread[:, None] @ information.transpose(2, 0, 1, 3)
            spreads[models] = np.sqrt(np.maximum(np.einsum("mak,mkas->mas", bread, half), 0.0))
            parts += np.tensordot(bread, half, ([0, 2], [0, 1]))
            diagonal(total)[...] *= 1 + 1e-9
            rest = np.subtract(total[..., None], information, out=information)
            steps[models] = units @ solve_factored(cholesky(rest), score).swapaxes(0, 1)
        return Influence(steps.mT, spreads.mT, parts.transpose(2, 0, 1))

    def resample(self, fit: MixedFit, weights: Array) -> Array:
        """Refit from ``fit`` for each row of ``weights`` (draw, subject), as (batch, draw, p).

        A subject with weight k counts as k subjects.
        """
        models, draws = np.nonzero(np.repeat(fit.usable[:, None], len(weights), axis=1))
        coef = np.full((len(fit.coef), len(weights), fit.coef.shape[1]), np.nan)
        for part in blocks(len(models), self.size_of_one) if len(models) else ():
            coef[models[part], draws[part]] = self._refit(fit, models[part], weights[draws[part]])
        return coef

    def _flag(self, flags: Array, status: str) -> None:
        self.status[flags & (self.status == OK)] = status

    def _place(self, models: Array, values: Array) -> Array:
        """Put the results of ``models`` in their places in the batch, with NaN elsewhere."""
        full = np.full((len(self.status), *values.shape[1:]), np.nan)
        full[models] = values
        return full

    def _kept_units(self, models: Array) -> Array:
        """The matrices (model, p, p) that give the user's coefficients, with zero where dropped."""
        return self.units[models] * ~self.dropped[models, :, None]

    def _report(self, models: Array, good: Array, theta: Array, **results: Array) -> MixedFit:
        status = self.status.copy()
        edge = np.where(self.structure.on_boundary(theta), BOUNDARY, OK)
        status[models] = np.where(good, edge, NOT_CONVERGED)
        kept = {k: self._place(models[good], v[good]) for k, v in results.items()}
        theta = self._place(models[good], theta[good])
        rows = self.seen.sum(axis=1)
        return MixedFit(status, rows, theta=theta, dropped=self.dropped, **kept)


def _redundant_columns(x: Array) -> Array:
    """Flag (batch, p) each column of ``x`` (batch, row, p) that the earlier ones explain."""
    frame, redundant = np.zeros(x.shape), np.zeros(x.shape[::2], dtype=bool)
    for j in range(x.shape[2]):
        rest, earlier = x[:, :, j, None], frame[:, :, :j]
        for _ in range(2):  # Gram-Schmidt; a second pass removes the first one's rounding
            rest = rest - earlier @ (earlier.mT @ rest)
        length = np.linalg.norm(rest, axis=(1, 2))
        redundant[:, j] = length <= ALIASED * np.linalg.norm(x[:, :, j], axis=1)
        frame[:, :, j] = rest[:, :, 0] / np.where(redundant[:, j], np.inf, length)[:, None]
    return redundant


def fit_then(models: Models, step: Callable[..., T], *arguments: Array) -> tuple[MixedFit, T]:
    """The fit, and ``step(models, fit, *arguments)``, as one call that a helper can be sent."""
    fit = models.fit()
    return fit, step(models, fit, *arguments)
