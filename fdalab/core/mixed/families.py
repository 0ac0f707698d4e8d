"""The two canonical-link families of the generalised engine.

``size`` is the number of trials, or one for a count. A missing response has size zero, which
removes it from every formula here.
"""

import numpy as np
from scipy.special import gammaln

from fdalab.core.arrays import Array


class Binomial:
    @staticmethod
    def inverse_link(eta: Array) -> Array:
        odds_against = np.negative(eta)
        with np.errstate(over="ignore"):
            np.exp(odds_against, out=odds_against)
        odds_against += 1.0
        return np.reciprocal(odds_against, out=odds_against)

    @staticmethod
    def weight(rate: Array, mean: Array) -> Array:
        """The variance, given ``rate = inverse_link(eta)`` and ``mean = size * rate``."""
        return mean * (1 - rate)

    @staticmethod
    def weight_slope(rate: Array, weight: Array) -> Array:
        """The derivative of the weight in eta."""
        return weight * (1 - 2 * rate)

    @staticmethod
    def cumulant(eta: Array, rate: Array) -> Array:
        """The log-likelihood is ``y * eta - size * cumulant + constant``."""
        return eta - np.log(rate)

    @staticmethod
    def constant(y: Array, size: Array) -> Array:
        if size.max(initial=0) <= 1:
            return np.zeros_like(y)
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    @staticmethod
    def first_guess(y: Array, size: Array) -> Array:
        return np.log((y + 0.5) / (size - y + 0.5))


class Poisson:
    @staticmethod
    def inverse_link(eta: Array) -> Array:
        return np.exp(np.minimum(eta, 200.0))

    @staticmethod
    def weight(rate: Array, mean: Array) -> Array:
        return mean

    @staticmethod
    def weight_slope(rate: Array, weight: Array) -> Array:
        return weight

    @staticmethod
    def cumulant(eta: Array, rate: Array) -> Array:
        return rate

    @staticmethod
    def constant(y: Array, size: Array) -> Array:
        return -gammaln(y + 1)

    @staticmethod
    def first_guess(y: Array, size: Array) -> Array:
        return np.log(y + 0.5)


Family = Binomial | Poisson
FAMILIES: dict[str, Family] = {"binomial": Binomial(), "poisson": Poisson()}
