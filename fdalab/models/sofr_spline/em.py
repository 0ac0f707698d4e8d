"""One mixed model with roughness penalties on both kinds of effect (Liu, Wang and Cao, 2017).

Subject i has y = W theta + Z b + e, with var(e) = sigma^2 I. Both penalties are diagonal (see
``roughness``): G on theta and P on b, smoothing parameters included. With b ~ N(0, sigma^2 D),
the penalty shrinks D to S = (D^-1 + P)^-1, the paper's D-tilde, and V = Z S Z' + I.

Integrating theta and b out of exp(-H), with H of equation (7), gives the criterion

    -2 log L = [the REML criterion at S] + n log|I + P D|,

as if each subject's P^(1/2) b had been observed to be zero. Section 2.2 is the EM algorithm of
this likelihood. So its penalty does not compound, and any method that lowers the same criterion
may speed it up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array

PLAIN_STEPS = 3  # EM's first steps are long, and its later ones very short
MAX_STEPS = 2000
TOLERANCE = 1e-6  # on the decrease of the criterion in one accelerated step


@dataclass(frozen=True)
class Subjects:
    """Each subject's rows, rotated so that few involve Z, and padded with rows of zeros."""

    random: Array  # (subject, row, random) Z
    fixed: Array  # (subject, row, fixed + 1) W, then y
    rest: Array  # (fixed + 1, fixed + 1) cross-products of the rows left without any Z
    count: int  # of the original rows

    @classmethod
    def gather(cls, y: Array, fixed: Array, random: Array, codes: Array) -> "Subjects":
        table = np.column_stack([random, fixed, y])[np.argsort(codes, kind="stable")]
        sizes, q = np.bincount(codes), random.shape[1]
        firsts = sizes.cumsum() - sizes
        kept = np.zeros((len(sizes), min(q, sizes.max()), table.shape[1]))
        rest = np.zeros((fixed.shape[1] + 1,) * 2)
        for size in np.unique(sizes):
            rows = table[firsts[sizes == size, None] + np.arange(size)]
            if size > q:
                rows = np.asarray(np.linalg.qr(rows, mode="r"))
                rest += np.tensordot(rows[:, q:, q:], rows[:, q:, q:], axes=([0, 1], [0, 1]))
            kept[sizes == size, : min(size, q)] = rows[:, :q]
        return cls(kept[..., :q].copy(), kept[..., q:].copy(), rest, len(y))

    def weigh(self, shrunk: Array) -> tuple[Array, Array, float]:
        """V^-1 (subject, row, row), V^-1 [W y] (subject, row, fixed + 1) and log|V|."""
        marginal = self.random @ shrunk @ self.random.mT + np.eye(self.random.shape[1])
        inverse = np.linalg.inv(marginal)
        return inverse, inverse @ self.fixed, float(np.linalg.slogdet(marginal)[1].sum())


def pooled(a: Array, b: Array) -> Array:
    """The sum over subjects of a' b, for arrays (subject, row, column)."""
    rows = a.shape[0] * a.shape[1]
    return a.reshape(rows, a.shape[2]).T @ b.reshape(rows, b.shape[2])


@dataclass(frozen=True)
class Expectation:
    """Everything that follows from one value of S. Covariances are in units of sigma^2."""

    coef: Array  # (fixed,) theta, equation (8)
    coef_covariance: Array  # (fixed, fixed) equation (11)
    effects: Array  # (subject, random) b, equation (8)
    variance: float  # sigma^2
    deviance: float  # the REML criterion, less terms that are free of S
    information: Array  # (random, random) the sum of Z' H Z
    gradient: Array  # (random, random) of the deviance with respect to S


def expectation(subjects: Subjects, fixed_penalty: Array, shrunk: Array) -> Expectation:
    """Step 1 of section 2.2, with sigma^2 at its best value given S.

    H is V^-1 - V^-1 W (W' V^-1 W + G)^-1 W' V^-1, of which only each subject's block is needed.
    """
    inverse, weighted, log_det = subjects.weigh(shrunk)
    cross = pooled(subjects.fixed, weighted) + subjects.rest
    precision = cross[:-1, :-1] + np.diag(fixed_penalty)
    covariance = np.linalg.inv(precision)
    coef = covariance @ cross[:-1, -1]
    freedom = subjects.count - np.sum(fixed_penalty == 0)
    variance = max(cross[-1, -1] - coef @ cross[:-1, -1], 1e-14 * cross[-1, -1]) / freedom
    deviance = freedom * np.log(variance) + log_det + np.linalg.slogdet(precision)[1]

    residuals = weighted @ np.append(-coef, 1.0)
    scores = (residuals[:, None] @ subjects.random)[:, 0]
    h = inverse - weighted[..., :-1] @ covariance @ weighted[..., :-1].mT
    information = pooled(subjects.random, h @ subjects.random)
    gradient = information - scores.T @ scores / variance
    return Expectation(coef, covariance, scores @ shrunk, variance, deviance, information, gradient)


def shrink(factor: Array, penalty: Array) -> tuple[Array, float]:
    """S and log|I + P D| for D = factor factor'. D may be singular, and usually ends so."""
    inner = np.linalg.cholesky(np.eye(len(factor)) + (factor.T * penalty) @ factor)
    half = np.linalg.solve(inner, factor.T)
    return half.T @ half, 2 * float(np.log(np.diag(inner)).sum())


def em_step(subjects: Subjects, fixed_penalty: Array, shrunk: Array, pattern: Array) -> Array:
    """Step 2: the next D is the mean of E(b b' | y) / sigma^2, within the blocks of ``pattern``."""
    gradient = expectation(subjects, fixed_penalty, shrunk).gradient
    return pattern * (shrunk - shrunk @ gradient @ shrunk / len(subjects.random))


def block_power(matrix: Array, pattern: Array, power: float) -> Array:
    """A power of the diagonal blocks of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(pattern * matrix)
    floor = 1e-14 * values.max(initial=0.0)
    return pattern * ((vectors * np.maximum(values, floor) ** power) @ vectors.T)


def accelerated_em(
    subjects: Subjects,
    fixed_penalty: Array,
    penalty: Array,
    pattern: Array,
    shrunk: Array,
    plain_steps: int = PLAIN_STEPS,
) -> tuple[Array, bool]:
    """EM's limit S from the start ``shrunk``, and whether it was reached.

    ``pattern`` (random, random) flags the blocks of D. As a variance nears zero, plain EM slows
    to a crawl. After a few plain steps, the same E-step therefore feeds quasi-Newton steps in a
    square root of D, where zero is an ordinary point.
    """
    n = len(subjects.random)
    for _ in range(plain_steps):
        factor = block_power(em_step(subjects, fixed_penalty, shrunk, pattern), pattern, 0.5)
        shrunk = shrink(factor, penalty)[0]
    information = expectation(subjects, fixed_penalty, shrunk).information
    scale = block_power(information / n + np.diag(penalty + 1e-6), pattern, -0.5) / np.sqrt(n)

    def unpack(point: Array) -> Array:
        free = np.zeros(pattern.shape)
        free[pattern] = point
        return scale @ free

    def objective(point: Array) -> tuple[float, Array]:
        factor = unpack(point)
        shrunk, log_det = shrink(factor, penalty)
        state = expectation(subjects, fixed_penalty, shrunk)
        damping = np.eye(len(factor)) - penalty[:, None] * shrunk  # (I + P D)^-1
        slope = damping @ state.gradient @ damping.T + n * damping * penalty
        return state.deviance + n * log_det, 2 * (scale @ slope @ factor)[pattern]

    # A root of zero is a stationary point even when it is no minimum, so start a little off it.
    whitened = np.linalg.solve(scale, np.linalg.solve(scale, factor @ factor.T).T)
    start = block_power(whitened + 0.01 * np.eye(len(scale)), pattern, 0.5)
    point, converged = descend(objective, start[pattern], TOLERANCE)
    return shrink(unpack(point), penalty)[0], converged


def descend(
    objective: Callable[[Array], tuple[float, Array]], start: Array, tolerance: float
) -> tuple[Array, bool]:
    """Limited-memory BFGS, which suits the hundreds of entries that D can have."""
    from scipy.optimize import minimize  # slow to import

    first = objective(start)[0]

    def shifted(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        return (value - first) * 1e-6, gradient * 1e-6  # below one, ftol is an absolute tolerance

    options = {"ftol": tolerance * 1e-6, "gtol": 1e-12, "maxiter": MAX_STEPS, "maxcor": 20}
    found = minimize(shifted, start, jac=True, method="L-BFGS-B", options=options)
    return found.x, bool(found.success or np.abs(found.jac).max() < 1e-8)
