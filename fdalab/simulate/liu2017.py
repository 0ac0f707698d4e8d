"""The simulation of Liu, Wang and Cao (2017), section 3: two curve predictors, equation (13)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.core.grid import quadrature_weights
from fdalab.errors import InputError

FORMULA = "y ~ w1 + w2 + x1 + x2 + (1 + w1 + w2 + x1 + x2 | id)"
READINGS = ("printed", "sd-normal")
GRID = np.linspace(0, 1, 101)
WAVES = np.array([f(k * np.pi * GRID) for k in (2, 4) for f in (np.sin, np.cos)])
# Each slope, of the population or of a subject, is a sum of three functions.
SHAPES = {
    "x1": np.array([GRID**0, GRID**2, np.exp(-3 * GRID)]),
    "x2": np.array([GRID**0, WAVES[0], WAVES[1]]),
}
SHAPE_SD = np.array([0.2, 0.4, 0.2])


@dataclass(frozen=True)
class Simulation:
    """``data`` holds the arrays id, y, w1, w2, x1 and x2; the curves lie on ``grid``."""

    data: dict[str, Array]
    grid: Array
    scalar_coef: pd.Series  # alpha: Intercept, w1, w2
    scalar_sd: Array  # of their random effects
    coef: pd.DataFrame  # the population slopes (position, curve)
    deviations: dict[str, Array]  # each curve's random slopes (subject, position)
    curves: dict[str, Array]  # x1 and x2 without their noise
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
    rows, ids = subjects * visits, np.repeat(np.arange(subjects), visits)

    w1 = rng.binomial(1, 0.5, rows).astype(float)
    w2 = rng.uniform(size=rows) if printed else rng.standard_normal(rows)
    alpha = pd.Series({"Intercept": 3.0, "w1": 1.0, "w2": 0.5})
    scalar_sd = np.array([0.5, 0.5, 0.2]) ** (0.5 if printed else 1)
    own = rng.normal(alpha, scalar_sd, (subjects, 3))[ids]
    y = own[:, 0] + own[:, 1] * w1 + own[:, 2] * w2 + rng.standard_normal(rows)

    data, curves, slopes, deviations = {"id": ids, "w1": w1, "w2": w2}, {}, {}, {}
    for name, shapes in SHAPES.items():
        slopes[name] = np.array([1.0, 2.0, 1.0]) @ shapes
        deviations[name] = rng.normal(0, SHAPE_SD, (subjects, 3)) @ shapes
        level, arch = rng.uniform(-2, 2, (subjects, 1)), rng.normal(0, 2, (subjects, 1))
        scores = rng.normal(0, np.sqrt(2 / 2 ** np.arange(1, 5)), (rows, 4))
        x = curves[name] = (level + arch * np.sin(np.pi * GRID))[ids] + np.sqrt(2) * scores @ WAVES
        y += (x * (slopes[name] + deviations[name][ids])) @ quadrature_weights(GRID)
        data[name] = x + noise * rng.standard_normal(x.shape)

    coef = pd.DataFrame(slopes, pd.Index(GRID, name="s"))
    return Simulation(data | {"y": y}, GRID.copy(), alpha, scalar_sd, coef, deviations, curves)


def oracle(study: Simulation) -> dict[str, tuple[Array, Array]]:
    """Each curve's population slope (position,) and deviations (subject, position), at their best.

    This is generalised least squares that knows the three functions behind each slope, every
    variance and the noiseless curves: a yardstick for the errors of any real estimator.
    """
    data, weights = study.data, quadrature_weights(GRID)
    integrals = [study.curves[name] * weights @ shapes.T for name, shapes in SHAPES.items()]
    columns = np.column_stack([np.ones(len(data["y"])), data["w1"], data["w2"], *integrals])
    x = columns.reshape(data["id"].max() + 1, -1, columns.shape[1])  # (subject, visit, coefficient)
    y = data["y"].reshape(len(x), -1, 1)
    variances = np.concatenate([study.scalar_sd, SHAPE_SD, SHAPE_SD]) ** 2
    weighted = np.linalg.solve(x * variances @ x.mT + np.eye(x.shape[1]), x).mT  # X' V^-1
    coef = np.linalg.solve((weighted @ x).sum(axis=0), (weighted @ y).sum(axis=0))
    effects = variances * (weighted @ (y - x @ coef))[..., 0]
    return {
        name: (coef[at, 0] @ shapes, effects[:, at] @ shapes)
        for (name, shapes), at in zip(SHAPES.items(), (slice(3, 6), slice(6, 9)), strict=True)
    }
