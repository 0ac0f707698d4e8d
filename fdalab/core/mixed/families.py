"""The distributions of the generalised engine: binomial, Poisson and negative binomial.

A row's loss is minus its log-likelihood, as a function of its linear predictor eta. The engine
needs the loss and its first four derivatives in eta. The first is minus a residual, and the second
is the row's weight.

``size`` is the number of trials, or one for a count. A missing response has size zero, which
removes it from every formula here. ``alpha`` (dispersions, model) is the log of the negative
binomial's shape; for the other families it is empty.
"""

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from fdalab.core.arrays import Array

# Differences of gamma functions lose their digits as a negative binomial nears the Poisson. Past
# this shape they come from Stirling's series, whose error is then below 1e-11.
LARGE_SHAPE = 1000.0


class Binomial:
    """The loss is size log(1 + exp(eta)) - y eta."""

    dispersions = 0

    def inverse_link(self, eta: Array) -> Array:
        return _logistic(eta)

    def first_guess(self, y: Array, size: Array) -> Array:
        return np.log((y + 0.5) / (size - y + 0.5))

    def slopes(self, y: Array, size: Array, eta: Array, alpha: Array) -> tuple[Array, Array, Array]:
        """The loss's first two derivatives, and the rate from which the rest follows."""
        rate = _logistic(eta)
        mean = rate if size.size == 1 else size * rate
        return mean - y, mean * (1 - rate), rate

    def higher_slopes(self, rate: Array, weight: Array) -> tuple[Array, Array]:
        """The third and fourth derivatives."""
        return weight * (1 - 2 * rate), weight * (1 - 6 * rate * (1 - rate))

    def loss(self, y: Array, size: Array, eta: Array, alpha: Array, rate: Array) -> Array:
        """The loss, less its ``constant``."""
        return size * (eta - np.log(rate)) - y * eta

    def constant(self, y: Array, size: Array) -> Array:
        """The part of the loss that no parameter changes."""
        if size.max(initial=0) <= 1:
            return np.zeros_like(y)
        return gammaln(y + 1) + gammaln(size - y + 1) - gammaln(size + 1)


class Poisson:
    """The loss is exp(eta) - y eta. The methods are those of ``Binomial``."""

    dispersions = 0

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, 200.0))

    def first_guess(self, y: Array, size: Array) -> Array:
        return np.log(y + 0.5)

    def slopes(self, y: Array, size: Array, eta: Array, alpha: Array) -> tuple[Array, Array, Array]:
        mean = size * self.inverse_link(eta)
        return mean - y, mean, mean

    def higher_slopes(self, rate: Array, weight: Array) -> tuple[Array, Array]:
        return weight, weight

    def loss(self, y: Array, size: Array, eta: Array, alpha: Array, rate: Array) -> Array:
        return rate - y * eta

    def constant(self, y: Array, size: Array) -> Array:
        return gammaln(y + 1)


class NegativeBinomial(Poisson):
    """Counts with mean mu = exp(eta) and variance mu + mu^2 / k, as glmmTMB's ``nbinom2``.

    The shape is k = exp(alpha). In eta, the loss is that of y successes in y + k binomial trials
    with log odds eta - alpha:

        (y + k) log(1 + mu / k) - y (eta - alpha) - log Gamma(y + k) + log Gamma(k) + log y!
    """

    dispersions = 1

    def slopes(self, y: Array, size: Array, eta: Array, alpha: Array) -> tuple[Array, Array, Array]:
        return BINOMIAL.slopes(y, size * (y + np.exp(alpha)), eta - alpha, alpha)

    def higher_slopes(self, rate: Array, weight: Array) -> tuple[Array, Array]:
        return BINOMIAL.higher_slopes(rate, weight)

    def loss(self, y: Array, size: Array, eta: Array, alpha: Array, rate: Array) -> Array:
        k = np.exp(alpha)
        return size * ((y + k) * np.log1p(np.exp(eta - alpha)) - y * eta - _gamma_ratio(y, k))

    def by_alpha(
        self, y: Array, size: Array, eta: Array, alpha: Array
    ) -> tuple[list[Array], list[Array]]:
        """How the loss and its derivatives in eta change with alpha.

        The first list is d / d alpha of the loss and three derivatives, and the second is
        d^2 / d alpha^2 of the loss and two. Alpha lowers the log odds and adds to the trials, so
        the first is always (the same thing for k trials) - (the next derivative in eta).
        """
        k = np.exp(alpha)
        *slopes, rate = self.slopes(y, size, eta, alpha)
        slopes += self.higher_slopes(rate, slopes[1])
        digammas, trigammas = _polygamma_differences(y, k)
        log_term = np.log1p(np.exp(eta - alpha)) - digammas
        spread = rate * (1 - rate)
        of_k = [size * k * a for a in (log_term, rate, spread, spread * (1 - 2 * rate))]
        first = [own - slope for own, slope in zip(of_k, slopes, strict=True)]
        second = [of_k[j] - of_k[j + 1] - first[j + 1] for j in range(3)]
        second[0] -= size * k**2 * trigammas
        return first, second


def _gamma_ratio(y: Array, k: Array) -> Array:
    """log(Gamma(y + k) / (Gamma(k) k^y)), which tends to zero as k grows."""
    n = y + k
    series = (n - 0.5) * np.log1p(y / k) - y + (1 / n - 1 / k) / 12
    return np.where(k > LARGE_SHAPE, series, gammaln(n) - gammaln(k) - y * np.log(k))


def _polygamma_differences(y: Array, k: Array) -> tuple[Array, Array]:
    """The first two derivatives in k of log Gamma(y + k) - log Gamma(k)."""
    n = y + k
    inverses, squares, cubes = -y / (n * k), n**-2 - k**-2, n**-3 - k**-3
    first, second = (
        np.log1p(y / k) - inverses / 2 - squares / 12,
        inverses + squares / 2 + cubes / 6,
    )
    return (
        np.where(k > LARGE_SHAPE, first, digamma(n) - digamma(k)),
        np.where(k > LARGE_SHAPE, second, polygamma(1, n) - polygamma(1, k)),
    )


def _logistic(eta: Array) -> Array:
    """1 / (1 + exp(-eta)), in place: several times faster than SciPy's ``expit``."""
    odds_against = np.negative(eta)
    with np.errstate(over="ignore"):
        np.exp(odds_against, out=odds_against)
    odds_against += 1.0
    return np.reciprocal(odds_against, out=odds_against)


Family = Binomial | Poisson
BINOMIAL, POISSON = Binomial(), Poisson()
FAMILIES: dict[str, Family] = {
    "binomial": BINOMIAL,
    "poisson": POISSON,
    "negative_binomial": NegativeBinomial(),
}
