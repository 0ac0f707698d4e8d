"""The designs of Cui, Leroux, Smirnova and Crainiceanu (2022), section 5.1."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from fdalab.core.arrays import Array, Seed
from fdalab.errors import InputError

__all__ = ["Sample", "simulate"]


@dataclass(frozen=True)
class Sample:
    data: dict[str, Array]  # id, x and the curves y, for "y ~ x + (1 | id)"
    grid: Array
    coef: pd.DataFrame  # the true functions, laid out like a fit's


def simulate(
    *,
    effects: str = "S1",
    family: str = "gaussian",
    subjects: int = 50,
    visits: float = 5,
    points: int = 50,
    snr_random: float = 0.5,
    snr_noise: float = 1.0,
    visit_deviation: float = 0.0,
    slope: float = 1.0,
    seed: Seed = None,
) -> Sample:
    """One data set: eta = b0(s) + x b1(s) + u_i(s), with Gaussian noise or as binary curves.

    ``visits`` is the Poisson mean of a subject's number of visits, which is at least one.
    ``snr_random`` is sd(fixed part) / sd(u), and ``snr_noise`` is sd(eta) / sd(noise).

    Two options are not in the paper, and leave the sizes of u and the noise as they are.
    ``visit_deviation`` adds a smooth curve for each visit, drawn like u and that many times as
    large. ``slope`` multiplies b1, so that zero gives a true null hypothesis.
    """
    if family not in ("gaussian", "binomial"):
        raise InputError(f"family must be 'gaussian' or 'binomial', not {family!r}.")
    rng = np.random.default_rng(seed)
    s = np.linspace(0, 1, points)
    coef = _fixed_effects(effects, s)
    subject = np.repeat(np.arange(subjects), np.maximum(rng.poisson(visits, subjects), 1))
    x = rng.normal(0, 2, len(subject))
    fixed = coef[0] + x[:, None] * coef[1]

    shapes = np.array([1.5 - np.sin(2 * np.pi * s) - np.cos(2 * np.pi * s), np.sin(4 * np.pi * s)])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)

    def deviations(owner: Array) -> Array:
        curves = (rng.normal(0, [np.sqrt(2), 1], (owner.max() + 1, 2)) @ shapes)[owner]
        return curves * fixed.std() / curves.std() / snr_random

    eta = fixed + deviations(subject)
    noise_sd = eta.std() / snr_noise
    eta += (slope - 1) * x[:, None] * coef[1]
    coef[1] *= slope
    if visit_deviation:
        eta += visit_deviation * deviations(np.arange(len(subject)))
    y = rng.normal(eta, noise_sd) if family == "gaussian" else rng.binomial(1, expit(eta))
    truth = pd.DataFrame(coef.T, index=pd.Index(s, name="s"), columns=["Intercept", "x"])
    return Sample({"id": subject, "x": x, "y": y}, s, truth)


def _fixed_effects(name: str, s: Array) -> Array:
    def bump(mean: float, sd: float) -> Array:
        return np.exp(-(((s - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))

    if name == "S1":
        intercept = -0.15 - 0.1 * np.sin(2 * np.pi * s) - 0.1 * np.cos(2 * np.pi * s)
        return np.array([intercept, bump(0.6, 0.15) / 20])
    if name == "S2":
        # The text prints a sine for the last term; the authors' script has this cosine.
        intercept = 0.53 + 0.06 * np.sin(3 * np.pi * s) - 0.03 * np.cos(6.5 * np.pi * s)
        slope = bump(0.2, 0.1) / 60 + bump(0.35, 0.1) / 200 - bump(0.65, 0.06) / 250
        return np.array([intercept, slope + bump(1, 0.07) / 60])
    raise InputError(f"effects must be 'S1' or 'S2', not {name!r}.")
