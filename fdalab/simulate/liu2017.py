"""The simulation of Liu, Wang and Cao (2017), section 3: two curve predictors, equation (13)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.core.grid import quadrature_weights
from fdalab.errors import InputError

FORMULA = "y ~ w1 + w2 + x1 + x2 + (1 + w1 + w2 + x1 + x2 | id)"
READINGS = ("printed", "sd-normal")


@dataclass(frozen=True)
class Simulation:
    """``data`` holds the arrays id, y, w1, w2, x1 and x2; the curves lie on ``grid``."""

    data: dict[str, Array]
    grid: Array
    scalar_coef: pd.Series  # alpha: Intercept, w1, w2
    coef: pd.DataFrame  # the population slopes (position, curve)
    deviations: dict[str, Array]  # each curve's random slopes (subject, position)
    formula: str = FORMULA


def simulate(
    *,
    subjects: int = 50,
    visits: int = 5,
    noise: float = 0.0,
    reading: str = "printed",
    seed: Seed = None,
) -> Simulation:
    """Draw one data set. ``noise`` is the standard deviation of the error in the curves.

    As ``printed``, w2 is uniform and the scalar random effects have variances (0.5, 0.5, 0.2).
    ``sd-normal`` takes those numbers as standard deviations, and w2 as standard normal.
    """
    if reading not in READINGS:
        raise InputError(f"reading must be one of {READINGS}, but is {reading!r}.")
    if min(subjects, visits) < 1 or not noise >= 0:
        raise InputError("subjects and visits must be at least 1, and noise at least 0.")
    rng, printed = np.random.default_rng(seed), reading == "printed"
    t, rows = np.linspace(0, 1, 101), subjects * visits
    ids = np.repeat(np.arange(subjects), visits)

    w1 = rng.binomial(1, 0.5, rows).astype(float)
    w2 = rng.uniform(size=rows) if printed else rng.standard_normal(rows)
    alpha = pd.Series({"Intercept": 3.0, "w1": 1.0, "w2": 0.5})
    gamma = rng.standard_normal((subjects, 3)) * np.array([0.5, 0.5, 0.2]) ** (
        0.5 if printed else 1
    )
    y = np.sum(np.column_stack([np.ones(rows), w1, w2]) * (alpha.to_numpy() + gamma[ids]), axis=1)
    y += rng.standard_normal(rows)

    waves = np.array([f(k * np.pi * t) for k in (2, 4) for f in (np.sin, np.cos)])
    shapes = {"x1": [t**0, t**2, np.exp(-3 * t)], "x2": [t**0, waves[0], waves[1]]}
    curves, slopes, deviations = {}, {}, {}
    for name, shape in shapes.items():
        slopes[name] = np.array([1.0, 2.0, 1.0]) @ shape
        deviations[name] = rng.normal(0, [0.2, 0.4, 0.2], (subjects, 3)) @ shape
        level, arch = rng.uniform(-2, 2, (subjects, 1)), rng.normal(0, 2, (subjects, 1))
        scores = rng.normal(0, np.sqrt(2 / 2 ** np.arange(1, 5)), (rows, 4))
        x = (level + arch * np.sin(np.pi * t))[ids] + np.sqrt(2) * scores @ waves
        y += (x * (slopes[name] + deviations[name][ids])) @ quadrature_weights(t)
        curves[name] = x + noise * rng.standard_normal(x.shape)

    data = {"id": ids, "y": y, "w1": w1, "w2": w2, **curves}
    return Simulation(data, t, alpha, pd.DataFrame(slopes, pd.Index(t, name="s")), deviations)
