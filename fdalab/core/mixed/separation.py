"""A regression without random effects: the generalised engine's start, and its test of separation.

Data are separated if the coefficients can drift in some direction for ever, with the likelihood
still rising: every row that the direction moves is carried towards what it showed, no events or
only successes. An all-zero response is the simplest case. Random effects do not change this.
"""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.mixed.families import POISSON, Binomial, Family
from fdalab.core.mixed.laplace import Responses

DRIFTING = 1e-4  # a row drifts if it moves by this much, where the fastest moves by one


@np.errstate(all="ignore")
def regression(family: Family, data: Responses, models: Array) -> tuple[Array, Array]:
    """Iteratively reweighted least squares for ``models``: beta and the drift, both (batch, p).

    Newton's steps either shrink, and then the drift is zero, or become the drift. If neither
    happens, beta is NaN.
    """
    family = POISSON if family.dispersions else family
    beta, drift = np.zeros((2, data.y.shape[1], data.x.shape[2]))
    eta = family.first_guess(data.y, data.size)[:, models]
    for steps in range(40):
        some = data.select(models)
        slope, weight, _ = family.slopes(some.y, some.size, eta, np.empty(0))
        working = some.project(weight * (eta - some.offset) - slope)
        new = (np.linalg.pinv(some.gram(weight), hermitian=True) @ working[:, :, None])[:, :, 0]
        step, previous, eta = new - beta[models], eta, some.predictor(new)
        done = np.abs(step).max(axis=1) < 1e-2 / np.sqrt(len(eta))
        if steps >= 5:  # ordinary models have mostly finished, and need not pay for the test
            move = (eta - previous) * (some.size > 0)
            fastest = np.abs(move).max(axis=0)
            towards = np.where(some.y == 0, -move, 0.0)
            if isinstance(family, Binomial):
                towards += np.where(some.y == some.size, move, 0.0)
            against = np.where(towards > 0, 0.0, np.abs(move)).max(axis=0)
            separated = ~done & (fastest > 0.5) & (against < 0.01 * DRIFTING * fastest)
            drift[models[separated]] = step[separated] / fastest[separated, None]
            done |= separated
        beta[models] = new
        models, eta = models[~done], eta[:, ~done]
        if not models.size:
            break
    beta[models] = np.nan
    return beta, drift
