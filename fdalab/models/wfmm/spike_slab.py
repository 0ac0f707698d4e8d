"""Bayesian mixed models with a spike-and-slab prior on the fixed effects, sampled as one batch.

Model m has y_m ~ N(X beta_m, sigma_m^2 V(theta_m)), with the random effects integrated out. Each
entry of beta_m is zero or, with probability ``inclusion``, drawn from N(0, ``slab``). The prior of
log sigma is flat, and each entry of theta is standard Cauchy.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from fdalab.core.arrays import Array
from fdalab.core.linalg import apply, axes_first, cholesky, solve_factored
from fdalab.core.mixed.cross_products import CrossProducts, residual_weights
from fdalab.core.mixed.structure import Structure

_FLAT = 1e8  # a slab this many times the sampling variance shrinks nothing
_FLOOR = 1e-10  # added to each mean square, so that a model which fits exactly stays finite


@dataclass(frozen=True)
class Prior:
    inclusion: Array  # (model, p)
    slab: Array  # (model, p) variances


@dataclass(frozen=True)
class Posterior:
    coef: Array  # (draw, model, p)
    variance: Array  # (draw, model) of the residual
    effects: Array  # (subject, q, model) posterior means


def empirical_bayes(estimate: Array, variance: Array, level: Array) -> Prior:
    """Fit by EM, for each term and ``level`` (model,), the prior behind ``estimate`` (model, p).

    A z-score is N(0, 1) under the spike and N(0, 1 + T) under the slab. Half an observation for
    either side keeps the inclusion probability off 0 and 1, and T is at least 1: the plain
    maximum can delete a level, and its uncertainty with it. Level 0 is not shrunk.
    """
    squares = estimate**2 / variance
    members = (level == np.unique(level)[:, None]).astype(float)
    peers = members.T @ members  # sums over the models of the same level
    count = peers.sum(axis=1, keepdims=True)
    inclusion, ratio = np.full(squares.shape, 0.5), np.maximum(peers @ squares / count, 1.0)
    for _ in range(500):
        included = expit(logit(inclusion) + (squares * ratio / (1 + ratio) - np.log1p(ratio)) / 2)
        total, before = peers @ included, inclusion
        inclusion = (total + 0.5) / (count + 1)
        ratio = np.maximum(peers @ (included * squares) / total - 1, 1.0)
        if np.abs(inclusion - before).max() < 1e-6:
            break
    smooth = level[:, None] == 0
    slab = np.where(smooth, _FLAT * (variance + estimate**2), ratio * variance)
    return Prior(np.where(smooth, 1.0, inclusion), slab)


class Sampler:
    """The chains of responses ``y`` (model, row), of size about one, on ``x`` (row, p).

    They start from ``theta`` (model, theta), and from the generalised least-squares ``estimate``,
    with ``sampling_variance``, and the residual ``variance`` that go with it.
    """

    def __init__(self, x: Array, y: Array, structure: Structure, theta: Array) -> None:
        self.rows, self.theta = len(x), theta.copy()
        self.origin = np.linalg.lstsq(x, y.T)[0].T  # taken out, so that no digits are lost
        self.products = CrossProducts(x, y - self.origin @ x.T, structure)
        self.gram, self.log_det = self.products.weigh(theta)[:2]
        inverse = np.linalg.inv(self.gram[:, :-1, :-1])
        self.estimate = self.origin + (inverse @ self.gram[:, :-1, -1:])[:, :, 0]
        self.variance = self._squares(self.gram, self.estimate) / (len(x) - x.shape[1])
        self.sampling_variance = self.variance[:, None] * inverse.diagonal(0, 1, 2)

    def run(
        self,
        prior: Prior,
        draws: int,
        burn_in: int,
        rng: np.random.Generator,
        *,
        progress: Callable[[range], Iterable[int]] = iter,
    ) -> Posterior:
        """Alternate between the fixed effects and the variances."""
        included = rng.uniform(size=prior.slab.shape) < np.maximum(prior.inclusion, 0.5)
        subjects = self.products.structure.subjects
        widths = 3 * (0.5 + np.abs(self.theta)) / np.sqrt(subjects)
        coef, variance = np.empty((draws, *included.shape)), np.empty((draws, len(included)))
        effects, thinned = np.zeros(()), range(0, draws, max(draws // 25, 1))
        for step in progress(range(-burn_in, draws)):
            beta = self._draw_coef(prior, included, rng)
            if count := self.products.structure.parameters:
                k = step % count
                accepted = self._move_theta(beta, k, widths[:, k], rng)
                if step < 0:  # tune towards the best acceptance rate for one dimension
                    widths[:, k] *= np.exp((accepted - 0.44) / 4)
            self.variance = self._squares(self.gram, beta) / rng.chisquare(self.rows, len(beta))
            if step >= 0:
                coef[step], variance[step] = beta, self.variance
            if step in thinned:
                effects = effects + self.products.effects(self.theta, beta - self.origin)
        return Posterior(coef, variance, effects / len(thinned))

    def _squares(self, gram: Array, beta: Array) -> Array:
        weights = residual_weights(beta - self.origin)
        return np.einsum("mi,mij,mj->m", weights, gram, weights) + _FLOOR * self.rows

    def _draw_coef(self, prior: Prior, included: Array, rng: np.random.Generator) -> Array:
        """Update the flags ``included`` in place, then draw beta given them.

        Each flag is drawn with all of beta integrated out, so correlated covariates mix well.
        """
        # Arrays are (term, model) or (term, term, model) here, as ``linalg`` wants them.
        scaled, flags = axes_first(self.gram[:, :-1]).copy() / self.variance, included.T.copy()
        score = scaled[:, -1] + apply(scaled[:, :-1], self.origin.T)
        # In units of the slab, the prior precision is the identity.
        sd, identity = np.sqrt(prior.slab.T.copy()), np.eye(len(flags))[:, :, None]
        information, score = sd[:, None] * scaled[:, :-1] * sd, sd * score

        def precision_root() -> Array:
            return cholesky(identity + information * (flags[:, None] & flags))

        odds = logit(prior.inclusion) + rng.logistic(size=included.shape)
        for a, unit in enumerate(identity):
            flags[a] = True
            row = solve_factored(precision_root(), unit)
            mean, variance = (row * score * flags).sum(axis=0), row[a]
            # Savage and Dickey: the Bayes factor is the prior over the posterior density at zero.
            included[:, a] = flags[a] = odds[:, a] + (np.log(variance) + mean**2 / variance) / 2 > 0
        root = precision_root()
        noise = apply(root, rng.standard_normal(included.shape).T)
        return (flags * sd * solve_factored(root, score + noise)).T

    def _move_theta(self, beta: Array, k: int, width: Array, rng: np.random.Generator) -> Array:
        """A random-walk Metropolis step for entry k of theta, with sigma integrated out."""

        def deviance(theta: Array, gram: Array, log_det: Array) -> Array:
            fit = self.rows * np.log(self._squares(gram, beta))
            return log_det + fit + 2 * np.log1p(theta[:, k] ** 2)

        theta = self.theta.copy()
        theta[:, k] += width * rng.standard_normal(len(theta))
        gram, log_det = self.products.weigh(theta)[:2]
        loss = deviance(theta, gram, log_det) - deviance(self.theta, self.gram, self.log_det)
        accepted = loss / 2 < rng.exponential(size=len(theta))
        for current, proposed in (self.theta, theta), (self.gram, gram), (self.log_det, log_det):
            current[accepted] = proposed[accepted]
        return accepted


def convergence(sample: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size of ``sample`` (draw, chain, ...).

    Both are those of Gelman and others' Bayesian Data Analysis. The autocorrelations are summed
    in pairs, as long as the pairs are positive.
    """
    n = len(sample) // 2
    halves = np.concatenate([sample[:n], sample[n : 2 * n]], axis=1)
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(axis=0), 2 * n, axis=0)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(axis=1), axis=0)[:n] / n
    within = autocovariance[0] * n / (n - 1)
    total = autocovariance[0] + halves.mean(axis=0).var(axis=0, ddof=1)
    correlation = 1 - (within - autocovariance) / total
    pairs = correlation[: n - 1 : 2] + correlation[1::2]
    time = 2 * (pairs * np.logical_and.accumulate(pairs > 0)).sum(axis=0) - 1
    return np.sqrt(total / within), n * halves.shape[1] / np.maximum(time, 1.0)
