"""The finite-sample null distribution of the restricted likelihood ratio for one variance.

Crainiceanu and Ruppert (2004) show that it depends only on the residual degrees of freedom and
on the eigenvalues ``mu`` of Z'(I - H)Z, where Z holds the tested random effects' regressors and
H projects on the fixed ones. With independent chi-squares w, and r for the remaining degrees of
freedom, the statistic is distributed as the largest value over variance ratios ``lam`` of

    df * log((sum(w) + r) / (sum(w / (1 + lam * mu)) + r)) - sum(log(1 + lam * mu)).

Other variances in the model are taken as known, after Greven et al. (2008).
"""

from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy.special import bdtr, bdtrc, chdtrc

from fdalab.core.arrays import Array
from fdalab.core.linalg import blocks

STEPS = np.minimum(0.01 * 1.5 ** np.arange(48), 0.125)  # between ratios, in standard errors
POOLS = 24  # of eigenvalues, each spanning a factor of sqrt(2)
LOOKS = (160, 400, 1000, 2500, 5000, 10_000)  # draws after which a decision may be taken
RISK = 1e-3  # that one look decides otherwise than endless draws would
ZERO = 1e-6  # a smaller statistic is the optimiser's rounding of zero


def rotate(gram: Array, products: Array) -> tuple[Array, Array]:
    """Turn each subject's tested regressors so that they are orthogonal (Ma et al., section 4.1).

    ``gram`` (..., subject, k, k) is their cross-product, and ``products`` (..., subject, k,
    column) that with other columns. Returns their squared lengths and the turned ``products``.
    """
    lengths, vectors = np.linalg.eigh(gram)
    return np.maximum(lengths, 0.0), vectors.mT @ products


def spectrum(lengths: Array, products: Array, fixed_gram: Array, exact_up_to: int) -> Array:
    """``mu`` (..., subject * k), from the output of ``rotate`` for the fixed regressors.

    Z'(I - H)Z is then diagonal but for a term of rank p. Past ``exact_up_to`` eigenvalues, that
    term moves them so little that the diagonal stands in for them.
    """
    lengths = lengths.reshape(*lengths.shape[:-2], -1)
    whiten = np.linalg.inv(np.linalg.cholesky(fixed_gram)).mT
    explained = products.reshape(*lengths.shape, products.shape[-1]) @ whiten
    if lengths.shape[-1] > exact_up_to:
        return np.maximum(lengths - np.einsum("...p,...p->...", explained, explained), 0.0)
    whole = lengths[..., None] * np.eye(lengths.shape[-1]) - explained @ explained.mT
    return np.maximum(np.linalg.eigvalsh(whole), 0.0)


def _boundary(statistic: Array, mu: Array, counts: Array, df: int) -> Array:
    """Weights (batch, ratio, 1 + eigenvalue) of (r, w): a draw exceeds where their sum is positive.

    Each ``mu`` (batch, eigenvalue) occurs ``counts`` times. The ratios are evenly spaced in Fisher
    information, out to five standard errors, which suits any spectrum.
    """
    ratio, ratios = np.zeros((len(mu), 1)), []
    for step in STEPS:
        slope = mu / (1 + ratio * mu)
        information = (counts * slope**2).sum(axis=1) - (counts * slope).sum(axis=1) ** 2 / df
        least = (slope.max(axis=1) * step) ** 2
        ratio = ratio + step / np.sqrt(np.maximum(information / 2, least))[:, None]
        ratios.append(ratio)
    scaled = np.stack(ratios, axis=1) * np.pad(mu, ((0, 0), (1, 0)))[:, None]
    log_det = np.log1p(scaled[..., 1:]) @ counts[..., None]
    return 1 - np.exp(np.minimum((statistic[:, None, None] + log_det) / df, 500)) / (1 + scaled)


def _exceedances(weights: Array, dfs: Array, draws: int, rng: np.random.Generator) -> int:
    """How many of ``draws`` null statistics cross the boundary. Chi-squares have any scale."""
    chi_squares = rng.standard_gamma(dfs[:, None] / 2, (len(dfs), draws))
    return int(np.count_nonzero((weights @ chi_squares).max(axis=0) > 0))


def exact_p_value(
    statistic: float, mu: Array, df: int, draws: int, rng: np.random.Generator
) -> float:
    """The Monte Carlo p-value, counting the observed statistic as one of the draws."""
    if statistic < ZERO:
        return 1.0
    mu = np.sort(mu)[::-1][:df]
    weights = _boundary(np.array([statistic]), mu[None], np.ones((1, len(mu))), df)[0]
    dfs = np.append(df - len(mu), np.ones(len(mu)))
    sizes = [block.stop - block.start for block in blocks(draws, len(dfs))]
    return (1 + sum(_exceedances(weights, dfs, size, rng) for size in sizes)) / (1 + draws)


def pool(mu: Array) -> tuple[Array, Array]:
    """Merge close eigenvalues (batch, eigenvalue), keeping their sum and their sum of squares.

    Returns values and counts (batch, pool). A draw then costs the same for any number of subjects.
    """
    with np.errstate(divide="ignore"):
        rank = np.minimum(-2 * np.log2(mu / mu.max(axis=1, keepdims=True)), POOLS - 1).astype(int)
    cell = (rank + POOLS * np.arange(len(mu))[:, None]).ravel()
    first, second = (
        np.bincount(cell, power.ravel(), POOLS * len(mu)).reshape(-1, POOLS)
        for power in (mu, mu**2)
    )
    used = first > 1e-10 * first[:, :1]
    values = np.divide(second, first, out=np.zeros_like(first), where=used)
    return values, np.divide(first, values, out=np.zeros_like(first), where=used)


def sequential_p_values(
    statistics: Array,
    mu: Array,
    df: int,
    levels: tuple[float, ...],
    rngs: Iterable[np.random.Generator],
) -> Array:
    """P-values (batch,) for ``mu`` (batch, eigenvalue), only as precise as decisions need.

    Drawing stops once it is clear on which side of each of ``levels`` a p-value lies.
    """
    values, counts = pool(mu)
    boundaries = _boundary(statistics, values, counts, df)
    dfs = np.column_stack([np.maximum(df - counts.sum(axis=1), 0.0), counts])
    p_values = np.ones(len(statistics))
    for b, rng in enumerate(rngs):
        used, hits, done = dfs[b] > 0, 0, 0
        for total in LOOKS:
            hits += _exceedances(boundaries[b][:, used], dfs[b, used], total - done, rng)
            done = total
            if not _doubtful(total, levels)[hits]:
                break
        p_values[b] = (1 + hits) / (1 + done)
    return p_values


@cache
def _doubtful(draws: int, levels: tuple[float, ...]) -> Array:
    """Flags for 0 to ``draws`` exceedances: is the count plausible for a p-value at some level?"""
    hits, level = np.arange(draws + 1), np.array(levels)[:, None]
    return (np.minimum(bdtr(hits, draws, level), bdtrc(hits - 1, draws, level)) > RISK).any(axis=0)


def benjamini_hochberg(p_values: Array) -> Array:
    """The least false discovery rate at which any of ``p_values`` (..., test) is rejected."""
    count = p_values.shape[-1]
    return (np.sort(p_values, axis=-1) * count / np.arange(1, count + 1)).min(axis=-1)


def bonferroni(p_values: Array) -> Array:
    """The least family-wise error rate at which any of ``p_values`` (..., test) is rejected."""
    return np.minimum(p_values.min(axis=-1) * p_values.shape[-1], 1.0)


def mixture_p_value(statistic: Array) -> Array:
    """The large-sample p-value: half a point mass at zero, half a chi-square on one df."""
    return np.where(statistic < ZERO, 1.0, chdtrc(1, np.maximum(statistic, 0.0)) / 2)
