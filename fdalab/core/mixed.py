"""What the linear and the generalised engine share: set-up, results, and work in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last, blocks, cholesky, diagonal, solve_factored
from fdalab.core.optimise import Minimum
from fdalab.core.structure import Structure

T = TypeVar("T")

OK, BOUNDARY, NOT_CONVERGED = "ok", "boundary", "not converged"
CONSTANT, TOO_FEW, SEPARATED = "constant", "too few values", "separated"


@dataclass(frozen=True)
class MixedFit:
    """A batch of fits, in the user's units. Where a fit failed, its numbers are NaN."""

    status: Array  # (batch,) one of the words above
    observations: Array  # (batch,)
    deviance: Array  # (batch,) lme4's REML criterion, or -2 log-likelihood
    coef: Array  # (batch, p)
    covariance: Array  # (batch, p, p) of coef, under the model
    theta: Array  # (batch, theta): see Structure
    residual_variance: Array  # (batch,); one in a generalised model
    random_covariance: Array  # (batch, q, q)
    effects: Array  # (batch, subject, q) conditional modes
    effects_variance: Array  # (batch, subject, q) conditional variances

    @property
    def usable(self) -> Array:
        return (self.status == OK) | (self.status == BOUNDARY)

    @classmethod
    def join(cls, parts: Sequence["MixedFit"]) -> "MixedFit":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class Models(ABC):
    """A batch of models with fixed columns ``x`` (batch or 1, row, p) and responses (batch, row).

    A missing response removes its row from that one model. The engines work with orthonormal
    columns, so that units and offsets of the covariates cannot cost precision.
    """

    def __init__(self, x: Array, y: Array, structure: Structure) -> None:
        self.structure, self.seen = structure, ~np.isnan(y)
        rows, p = x.shape[1:]
        columns, upper = np.linalg.qr(x)
        pivots = np.abs(np.diagonal(upper, axis1=1, axis2=2))
        aliased = (pivots <= 1e-10 * np.linalg.norm(x, axis=1)).any(axis=1)
        upper[aliased] = np.eye(p)
        self.x = columns * np.sqrt(rows)
        self.units = np.broadcast_to(np.linalg.inv(upper) * np.sqrt(rows), (len(y), p, p))
        self.gram = self.x.mT @ (self.x if self.seen.all() else self.seen[:, :, None] * self.x)
        too_few = aliased | (np.linalg.eigvalsh(self.gram)[:, 0] < 1e-9 * rows)
        self.status = np.where(too_few | (self.seen.sum(axis=1) <= p), TOO_FEW, OK).astype(object)

    @abstractmethod
    def fit(self, weights: Array | None = None) -> MixedFit:
        """Fit every model. A subject with weight k (subject,) counts as k subjects."""

    @abstractmethod
    def influence(self, fit: MixedFit) -> tuple[Array, Array]:
        """How far each subject moves the coefficients, and how far the model expects them to.

        The first, (batch, subject, p), is the estimate less the one without that subject, by one
        Newton step. The second, (subject, p, p), is each subject's part of the model's covariance
        of the estimate, summed over the batch.
        """

    @abstractmethod
    def _refit(self, fit: MixedFit, models: Array, weights: Array) -> Array:
        """The coefficients (problem, p) of ``models`` (problem,) under ``weights`` of their own."""

    @property
    @abstractmethod
    def size_of_one(self) -> int:
        """About how many numbers one model's working arrays hold."""

    def resample(self, fit: MixedFit, weights: Array) -> Array:
        """Refit from ``fit`` for each row of ``weights`` (draw, subject), as (batch, draw, p)."""
        models, draws = np.nonzero(np.repeat(fit.usable[:, None], len(weights), axis=1))
        coef = np.full((len(fit.coef), len(weights), fit.coef.shape[1]), np.nan)
        for part in blocks(len(models), self.size_of_one) if len(models) else ():
            coef[models[part], draws[part]] = self._refit(fit, models[part], weights[draws[part]])
        return coef

    def _flag(self, flags: Array, status: str) -> None:
        self.status[flags & (self.status == OK)] = status

    def _spread(self, models: Array, values: Array) -> Array:
        """Put the results of ``models`` in their places in the batch, with NaN elsewhere."""
        full = np.full((len(self.status), *values.shape[1:]), np.nan)
        full[models] = values
        return full

    def _report(self, models: Array, best: Minimum, theta: Array, **results: Array) -> MixedFit:
        status = self.status.copy()
        edge = np.where(self.structure.on_boundary(theta), BOUNDARY, OK)
        status[models] = np.where(best.converged, edge, NOT_CONVERGED)
        good = best.converged
        kept = {k: self._spread(models[good], v[good]) for k, v in results.items()}
        theta = self._spread(models[good], theta[good])
        return MixedFit(status, self.seen.sum(axis=1), theta=theta, **kept)


def leave_one_out(information: Array, score: Array, units: Array) -> tuple[Array, Array]:
    """Solve (all information less a subject's) @ step = the subject's score, for each subject.

    Takes (p, p, model, subject), (p, model, subject) and the change to the user's units. Returns
    what ``Models.influence`` does. A direction that one subject alone determines has no score and
    no information left, and gets a step of zero.
    """
    total = information.sum(axis=-1, keepdims=True)
    rest = total - information
    diagonal(rest)[...] += 1e-9 * diagonal(total)
    step = solve_factored(cholesky(rest), score).transpose(1, 2, 0) @ units.mT
    bread = units @ np.linalg.inv(axes_last(total[..., 0]))
    parts = np.tensordot(bread, bread @ information.transpose(0, 2, 1, 3), ([0, 2], [1, 0]))
    return step, parts.transpose(2, 0, 1)


def map_blocks(work: Callable[[slice], T], parts: Sequence[slice]) -> Iterator[T]:
    """Do the blocks in order. Long jobs take over the threads that BLAS would have had."""
    threads = 1
    if len(parts) >= 8:
        pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        threads = min([*pools, 4]) if pools else 1
    if threads == 1:
        yield from map(work, parts)
        return
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, parts)
