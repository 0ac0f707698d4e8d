"""Model (4.1) of Zhu, Chen, Luo, Yuan and Wang (2019): up to three curves a subject."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.errors import InputError

READINGS = ("printed", "unit-norm")


@dataclass(frozen=True)
class Simulation:
    """One data set, with columns id, x1, x2 and ``y_<position>``, and the truth behind it."""

    formula: ClassVar[str] = "y ~ x1 + x2 + (x2 | id)"

    data: pd.DataFrame
    grid: Array  # (location,)
    coef: pd.DataFrame  # like a fit's: index = grid, columns Intercept, x1, x2
    random_effects: Array  # (subject, random term, location)
    smooth_deviations: Array  # (curve, location): z'b_i + e_G, without the noise
    subject_eigenvalues: Array  # (component,)
    subject_eigenfunctions: Array  # (component, random term, location), unit L2 norm on [0, 1]
    visit_eigenvalues: Array  # (component,)
    visit_eigenfunctions: Array  # (component, location)
    noise_variance: float

    @property
    def arrays(self) -> dict[str, Array]:
        """The same data with ``y`` as one array (curve, location), for use with ``grid=``."""
        covariates = {name: self.data[name].to_numpy() for name in ("id", "x1", "x2")}
        return covariates | {"y": self.data.iloc[:, 3:].to_numpy()}


def simulate(
    *,
    subjects: int = 100,
    locations: int = 40,
    effect: float = 1.0,
    reading: str = "printed",
    seed: Seed = None,
) -> Simulation:
    """Draw one data set; the paper calls the three numbers n, M and c.

    ``effect`` multiplies the coefficient of x2 and changes nothing else that a seed draws.
    ``reading="unit-norm"`` gives the eigenfunctions unit Euclidean norm on the grid, which
    divides the eigenvalues by the number of locations.

    Examples
    --------
    >>> study = simulate(subjects=20, locations=10, seed=1)
    >>> study.arrays["y"].shape, list(study.coef)
    ((52, 10), ['Intercept', 'x1', 'x2'])
    """
    if reading not in READINGS:
        raise InputError(f"reading={reading!r} is unknown; use 'printed' or 'unit-norm'.")
    if subjects < 2 or locations < 2:
        raise InputError("subjects and locations must each be at least 2.")
    rng = np.random.default_rng(seed)
    s = (np.arange(locations) + 0.5) / locations
    coef = np.array([s**2, (1 - s) ** 2, effect * (4 * s * (1 - s) - 0.4)])
    sine, cosine = np.sin(2 * np.pi * s), np.cos(2 * np.pi * s)
    subject_functions = np.array([[sine, cosine], [np.full(locations, np.sqrt(0.5)), sine]])
    visit_functions = np.array([np.sqrt(3) * (2 * s - 1), np.sqrt(5) * (6 * s**2 - 6 * s + 1)])
    eigenvalues = np.array([1.0, 0.5]) / (locations if reading == "unit-norm" else 1)
    noise_variance = 0.01

    # 5%, 30% and 65% of the subjects have one, two and three visits.
    visits = 1 + np.searchsorted([0.05, 0.35], (np.arange(subjects) + 0.5) / subjects)
    subject, visit = np.nonzero(np.arange(3) < visits[:, None])
    x1 = rng.normal(size=subjects)[subject]
    x2 = rng.uniform(size=(subjects, 3)).cumsum(axis=1)[subject, visit]
    x1, x2 = ((x - x.mean()) / x.std(ddof=1) for x in (x1, x2))

    spread = np.sqrt(eigenvalues)
    effects = np.tensordot(spread * rng.normal(size=(subjects, 2)), subject_functions, 1)
    deviations = effects[subject, 0] + x2[:, None] * effects[subject, 1]
    deviations += spread * rng.normal(size=(len(subject), 2)) @ visit_functions
    y = coef[0] + np.outer(x1, coef[1]) + np.outer(x2, coef[2]) + deviations
    y += np.sqrt(noise_variance) * rng.normal(size=y.shape)

    names = [f"y_{np.format_float_positional(position)}" for position in s]
    covariates = pd.DataFrame({"id": subject + 1, "x1": x1, "x2": x2})
    return Simulation(
        data=pd.concat([covariates, pd.DataFrame(y, columns=names)], axis=1),
        grid=s,
        coef=pd.DataFrame(coef.T, index=pd.Index(s, name="s"), columns=["Intercept", "x1", "x2"]),
        random_effects=effects,
        smooth_deviations=deviations,
        subject_eigenvalues=eigenvalues,
        subject_eigenfunctions=subject_functions,
        visit_eigenvalues=eigenvalues,
        visit_eigenfunctions=visit_functions,
        noise_variance=noise_variance,
    )
