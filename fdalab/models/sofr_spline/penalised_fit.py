"""Fit ``penalised_em``'s model and choose its smoothing parameters, in turn, until they settle."""

from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.models.sofr_spline.penalised_choice import GRID_STEP, choose_fixed, choose_random
from fdalab.models.sofr_spline.penalised_em import (
    Expectation,
    Subjects,
    accelerated_em,
    expectation,
)

ROUNDS = 8


@dataclass(frozen=True)
class Solution:
    state: Expectation
    shrunk: Array  # (random, random) S
    smoothing: Array  # (curve,) lambda^beta
    random_smoothing: Array  # (random curve,) lambda^b
    converged: bool


def fit_penalised(
    subjects: Subjects,
    roughness: Array,
    random_roughness: Array,
    pattern: Array,
    smoothing: list[str | float],
    random_smoothing: list[str | float],
) -> Solution:
    """Each roughness is (curve, coordinate), and each smoothing has one number or rule a curve."""
    given = np.array([1.0 if isinstance(k, str) else k for k in smoothing])
    rules = [k if isinstance(k, str) else None for k in smoothing]
    shrunk = np.diag(1.0 * ~random_roughness.any(axis=0)) * len(subjects.random) / subjects.count
    if not len(shrunk):
        chosen = choose_fixed(subjects, shrunk, roughness, given, rules)
        state = expectation(subjects, chosen @ roughness, shrunk)
        return Solution(state, shrunk, chosen, np.empty(0), True)

    # 1. lambda^b, and a start for EM. While V is only a guess, REML is the safer rule for theta.
    chosen = choose_fixed(subjects, shrunk, roughness, given, [k and "reml" for k in rules])
    own, shrunk = choose_random(subjects, chosen @ roughness, random_roughness, pattern)
    own = np.where([isinstance(k, str) for k in random_smoothing], own, 0.0)
    own += [0.0 if isinstance(k, str) else k for k in random_smoothing]

    # 2. lambda^beta given the variances, and the variances given lambda^beta.
    for turn in range(ROUNDS):
        proposed = choose_fixed(subjects, shrunk, roughness, chosen, rules)
        if turn and np.abs(np.log10(proposed / chosen)).max() < 1.5 * GRID_STEP:
            break
        chosen = proposed
        shrunk, converged = accelerated_em(
            subjects, chosen @ roughness, own @ random_roughness, pattern, shrunk
        )
    state = expectation(subjects, chosen @ roughness, shrunk)
    return Solution(state, shrunk, chosen, own, converged)
