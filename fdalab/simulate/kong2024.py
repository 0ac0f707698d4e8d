"""Models 1 to 3 of Kong, Luo, Xie, Zhu and Zhu (2024): a nonlinear function of a random index."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.data.arguments import check_choice, check_count
from fdalab.errors import InputError

READINGS = ("printed", "as-coded")


def cubic(x1: Array, x2: Array, beta1: Array, beta2: Array) -> Array:
    """Model 1."""
    return 1 + 0.1 * (x1 * beta1 + x2 * beta2 + 2) ** 3


def sine_cubed(x1: Array, x2: Array, beta1: Array, beta2: Array) -> Array:
    """Model 2."""
    return 5 * np.sin(x1 * beta1 + x2 * beta2) ** 3


def double_exponential(x1: Array, x2: Array, beta1: Array, beta2: Array) -> Array:
    """Model 3."""
    return 1 - 2.5 * np.exp(-np.exp(x1 * beta1 + x2 * beta2))


MEANS = {1: cubic, 2: sine_cubed, 3: double_exponential}


@dataclass(frozen=True)
class Simulation:
    """One data set, with columns id, x1, x2 and ``y_<position>``, and the truth behind it."""

    arrays: dict[str, Array]  # id, x1, x2 (row,) and y (row, location): ``data`` without names
    mean: Callable[..., Array]  # of x1, x2, beta1 and beta2
    grid: Array  # (location,)
    coef: pd.DataFrame  # like a fit's: index = grid, columns beta1, beta2
    random_effects: Array  # (subject, parameter, location)
    noise_variance: float

    @cached_property
    def data(self) -> pd.DataFrame:
        names = [f"y_{np.format_float_positional(s, trim='0')}" for s in self.grid]
        covariates = pd.DataFrame({name: self.arrays[name] for name in ("id", "x1", "x2")})
        return pd.concat([covariates, pd.DataFrame(self.arrays["y"], columns=names)], axis=1)


def simulate(
    *,
    model: int = 3,
    subjects: int = 50,
    locations: int = 25,
    visits: int = 5,
    effect: float = 1.0,
    reading: str = "printed",
    seed: Seed = None,
) -> Simulation:
    """Draw one data set; the paper calls the four sizes n, M, n_i and c.

    ``effect`` multiplies beta1 and changes nothing else that a seed draws. With
    ``reading="as-coded"`` the error has standard deviation 0.1, not variance 0.1, and is shared by
    a subject's visits, and the random effects' scores are drawn anew at every location.
    """
    check_choice("reading", reading, READINGS)
    if model not in MEANS:
        raise InputError(f"model must be 1, 2 or 3, not {model!r}.")
    for name, size in (("subjects", subjects), ("locations", locations), ("visits", visits)):
        check_count(name, size, 2)
    rng, printed = np.random.default_rng(seed), reading == "printed"
    s = np.linspace(0, 1, locations)
    coef = np.array([effect * s**2, (1 - s) ** 2])
    root = np.linalg.cholesky([[1.0, 0.3], [0.3, 1.0]])

    subject = np.arange(subjects).repeat(visits)
    x1, x2 = root @ rng.normal(size=(2, len(subject)))
    sine, cosine = root @ rng.normal(size=(2, subjects, 2, 1 if printed else locations))
    effects = np.sqrt(0.1) * sine * np.sin(2 * np.pi * s)
    effects += np.sqrt(0.2) * cosine * np.cos(2 * np.pi * s)
    noise_variance = 0.1 if printed else 0.01
    noise = np.sqrt(noise_variance) * rng.normal(size=(len(subject), locations))
    phi = (coef + effects)[subject]
    y = MEANS[model](x1[:, None], x2[:, None], phi[:, 0], phi[:, 1])
    y += noise if printed else noise[subject]

    return Simulation(
        arrays={"id": subject + 1, "x1": x1, "x2": x2, "y": y},
        mean=MEANS[model],
        grid=s,
        coef=pd.DataFrame(coef.T, index=pd.Index(s, name="s"), columns=["beta1", "beta2"]),
        random_effects=effects,
        noise_variance=noise_variance,
    )
