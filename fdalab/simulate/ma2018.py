"""The designs of Ma, Liu, Xiao and Lindquist (2018): a number regressed on a noisy curve.

``simulate`` draws one table. ``condense`` draws what the likelihood sees of many, which is how a
million replicates become affordable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.data.arguments import check_choice, check_count, check_positive

GRID = np.arange(1, 81) / 80
EIGENFUNCTIONS = np.sqrt(2) * np.column_stack(
    [np.sin(2 * np.pi * GRID), np.cos(4 * np.pi * GRID), np.sin(4 * np.pi * GRID)]
)
EIGENVALUES = {"printed": 0.5 ** np.arange(1, 4), "as-coded": 0.5 ** np.arange(3)}
INTERCEPT, EFFECT, SLOPE = 0.5, 2.0, 2.0  # alpha, gamma and every theta_k


@dataclass(frozen=True)
class Scenario:
    """The options of ``simulate``. With ``regressors=K``, the supplement's design replaces the
    curve by K standard normal regressors, which are observed directly.
    """

    subjects: int = 20
    visits: int = 20
    slope_variance: float = 0.0
    variances: str = "equal"
    signal_to_noise: float = 0.0
    reading: str = "printed"
    regressors: int = 0

    def __post_init__(self) -> None:
        check_count("subjects", self.subjects, 2)
        check_count("visits", self.visits, 3)
        check_count("regressors", self.regressors, 0)
        check_positive("slope_variance", self.slope_variance, zero=True)
        check_positive("signal_to_noise", self.signal_to_noise, zero=True)
        check_choice("variances", self.variances, ("equal", "unequal"))
        check_choice("reading", self.reading, EIGENVALUES)

    @property
    def eigenvalues(self) -> Array:
        return np.ones(self.regressors) if self.regressors else EIGENVALUES[self.reading]

    @property
    def effect_sd(self) -> Array:
        """Of gamma_i, then of each theta_ik."""
        decay = 0.5 if self.variances == "unequal" else 1.0
        return np.sqrt([1.0, *self.slope_variance * decay ** np.arange(len(self.eigenvalues))])

    @property
    def noise_variance(self) -> float:
        return self.eigenvalues.sum() / self.signal_to_noise if self.signal_to_noise else 0.0


@dataclass(frozen=True)
class Simulation:
    """One data set, with columns id, y, z and ``x_<position>``, and the truth behind it."""

    formula: ClassVar[str] = "y ~ z + x + (0 + z + x || id)"

    data: pd.DataFrame
    grid: Array  # (location,)
    slope: Array  # (location,) beta
    deviations: Array  # (subject, location) beta_i
    scores: Array  # (row, component)
    eigenvalues: Array  # (component,)
    eigenfunctions: Array  # (location, component)
    noise_variance: float  # of the curves


def simulate(
    *,
    subjects: int = 20,
    visits: int = 20,
    slope_variance: float = 0.0,
    variances: str = "equal",
    signal_to_noise: float = 0.0,
    reading: str = "printed",
    seed: Seed = None,
) -> Simulation:
    """Draw one data set of section 5.1; the paper's I, J, tau^2 and r are the four numbers.

    ``variances="unequal"`` halves tau^2 from each component to the next. As in the paper,
    ``signal_to_noise=0`` means no noise. ``reading="as-coded"`` doubles the eigenvalues.
    """
    scenario = Scenario(subjects, visits, slope_variance, variances, signal_to_noise, reading)
    rng, rows = np.random.default_rng(seed), subjects * visits
    effects = rng.standard_normal((subjects, 4)) * scenario.effect_sd
    z = rng.integers(2, size=rows)
    scores = rng.standard_normal((rows, 3)) * np.sqrt(scenario.eigenvalues)
    shape = subjects, visits, -1
    regressors = np.column_stack([np.ones(rows), z, scores]).reshape(shape)
    y = _expected(regressors, effects).ravel() + rng.standard_normal(rows)
    noise = rng.normal(0.0, np.sqrt(scenario.noise_variance), (rows, len(GRID)))
    curves = pd.DataFrame(scores @ EIGENFUNCTIONS.T + noise, columns=[f"x_{t:g}" for t in GRID])
    ids = np.repeat(np.arange(1, subjects + 1), visits)
    return Simulation(
        data=pd.concat([pd.DataFrame({"id": ids, "y": y, "z": z}), curves], axis=1),
        grid=GRID,
        slope=SLOPE * EIGENFUNCTIONS.sum(axis=1),
        deviations=effects[:, 1:] @ EIGENFUNCTIONS.T,
        scores=scores,
        eigenvalues=scenario.eigenvalues,
        eigenfunctions=EIGENFUNCTIONS,
        noise_variance=scenario.noise_variance,
    )


def _expected(regressors: Array, effects: Array) -> Array:
    """Model (4), from (..., subject, row, [1, z, scores]) and (..., subject, [z, scores])."""
    coef = np.full((*effects.shape[:-1], regressors.shape[-1]), SLOPE)
    coef[..., :2] = INTERCEPT, EFFECT
    coef[..., 1:] += effects
    return (regressors @ coef[..., None])[..., 0]


@dataclass(frozen=True)
class Condensed:
    """Data sets in which each subject's rows have been rotated, so that most are zero and go."""

    columns: Array  # (batch, subject, row, [1, z, true scores, y]), all rotated alike
    coordinates: Array  # (batch, subject, row, direction) of the observed curves
    frame: Array  # (location, direction), orthonormal
    outside: Array  # (batch,) the centred curves' sum of squares outside the frame
    deviations: Array  # (batch, subject, component) theta_ik


def condense(scenario: Scenario, rngs: Sequence[np.random.Generator], basis: Array) -> Condensed:
    """One data set for each generator, for an estimator that smooths in ``basis`` (location, k).

    Any statistic of the subjects' cross-products has exactly the distribution that it has under
    ``simulate``. Rotate a subject's rows so that the first is the scaled mean of the visits with
    z = 1, and the second that of the rest. Independent normal columns stay so, and what remains of
    them can be rotated into a triangle, whose distribution is Bartlett's.
    """
    subjects, visits, count = scenario.subjects, scenario.visits, len(scenario.eigenvalues)
    noise_sd = np.sqrt(scenario.noise_variance)
    frame = np.linalg.qr(np.hstack([EIGENFUNCTIONS, basis]) if noise_sd else EIGENFUNCTIONS).Q
    width = count + 1 + (frame.shape[1] if noise_sd else 0)
    steps = np.arange(min(visits - 2, width))
    row, column = np.triu_indices(len(steps) + 2, -1, width)
    beyond = (subjects * visits - 1) * (len(GRID) - frame.shape[1])

    rows = np.zeros((len(rngs), len(steps) + 2, 2 + width, subjects))
    effects, outside = np.empty((len(rngs), subjects, count + 1)), np.empty(len(rngs))
    for b, rng in enumerate(rngs):
        hot = rng.binomial(visits, 0.5, subjects)
        rows[b, 0, :2], rows[b, 1, 0] = np.sqrt(hot), np.sqrt(visits - hot)
        rows[b, row, column + 2] = rng.standard_normal((len(row), subjects))
        squares = rng.chisquare(visits - 2 - steps[:, None], (len(steps), subjects))
        rows[b, steps + 2, steps + 2] = np.sqrt(squares)
        effects[b] = rng.normal(size=(subjects, count + 1))
        outside[b] = noise_sd**2 * rng.chisquare(beyond)

    effects *= scenario.effect_sd
    rows = np.ascontiguousarray(rows.transpose(0, 3, 1, 2))
    columns = rows[..., : count + 3] * np.sqrt([1.0, 1.0, *scenario.eigenvalues, 1.0])
    columns[..., -1] += _expected(columns[..., :-1], effects)
    coordinates = columns[..., :0]
    if not scenario.regressors:
        mixing = np.zeros((2 + width, frame.shape[1]))
        mixing[2 : 2 + count] = (EIGENFUNCTIONS * np.sqrt(scenario.eigenvalues)).T @ frame
        mixing[count + 3 :] = noise_sd * np.eye(width - count - 1, frame.shape[1])
        coordinates = (rows.reshape(-1, 2 + width) @ mixing).reshape(*rows.shape[:3], -1)
    return Condensed(columns, coordinates, frame, outside, effects[..., 1:])
