"""The smoothing parameters lambda^beta of the population and lambda^b of the subjects."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.data.design import Design
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.scalar_penalty import GRID_STEP, penalty_path
from fdalab.models.sofr_spline import em
from fdalab.models.sofr_spline.design import Individual, Population
from fdalab.models.sofr_spline.em import Subjects, expectation, pooled

EXACT = 1e-12  # noise below this share of the response's variance is rounding error
ROUNDS = 8


@dataclass(frozen=True)
class Solution:
    state: em.Expectation
    shrunk: Array  # (random, random) S
    smoothing: Array  # (curve,) lambda^beta
    random_smoothing: Array  # (random curve,) lambda^b
    converged: bool  # EM, at these smoothing parameters
    settled: bool  # the rules, asked once more, would keep these smoothing parameters


def solve(design: Design, y: Array, fixed: Population, random: Individual) -> Solution:
    """``fit_penalised``, refusing a model that is too large or that leaves no noise."""
    sizes, p, q = np.bincount(design.subject), fixed.columns.shape[1], random.columns.shape[1]
    padded = max(len(sizes) * max(min(sizes.max(), q) * 2, q), sizes.sum())
    job = f"sofr_spline on {len(sizes):,} subjects with {p} + {q} coefficients"
    check_memory(32.0 * padded * (p + q), job, "Lower basis_size, or use fewer curves.")
    subjects = Subjects.gather(y, fixed.columns, random.columns, design.subject)
    with suppress(np.linalg.LinAlgError):  # the variances grew without bound beside the noise
        if (found := fit_penalised(subjects, fixed, random)).state.variance >= EXACT:
            return found
    raise InputError(
        f"The terms and their random effects fit {design.response.name!r} exactly, so it has "
        "no noise to estimate. Check that it varies within subjects, or drop random terms."
    )


def fit_penalised(subjects: Subjects, fixed: Population, random: Individual) -> Solution:
    """Fit the model and choose its smoothing parameters, in turn, until they settle.

    Each curve's term gives its two smoothing parameters as a number, or as the name of a rule.
    """
    roughness, random_roughness, pattern = fixed.roughness, random.roughness, random.pattern
    smoothing = [term.smoothing for term in fixed.terms.values()]
    random_smoothing = [fixed.terms[name].random_smoothing for name in random.expansions]
    given = np.array([1.0 if isinstance(k, str) else k for k in smoothing])
    rules = [k if isinstance(k, str) else None for k in smoothing]
    shrunk = np.diag(1.0 * ~random_roughness.any(axis=0)) * len(subjects.random) / subjects.count
    if not len(shrunk):
        chosen = choose_fixed(subjects, shrunk, roughness, given, rules)
        state = expectation(subjects, chosen @ roughness, shrunk)
        settled = _same(choose_fixed(subjects, shrunk, roughness, chosen, rules), chosen)
        return Solution(state, shrunk, chosen, np.empty(0), True, settled)

    # 1. lambda^b, and a start for EM. While V is only a guess, REML is the safer rule for theta.
    chosen = choose_fixed(subjects, shrunk, roughness, given, [k and "reml" for k in rules])
    own, shrunk = choose_random(subjects, chosen @ roughness, random_roughness, pattern)
    own = np.where([isinstance(k, str) for k in random_smoothing], own, 0.0)
    own += [0.0 if isinstance(k, str) else k for k in random_smoothing]

    # 2. lambda^beta given the variances, and the variances given lambda^beta.
    proposed = choose_fixed(subjects, shrunk, roughness, chosen, rules)
    for _ in range(ROUNDS):
        chosen = proposed
        shrunk, converged = em.accelerated_em(
            subjects, chosen @ roughness, own @ random_roughness, pattern, shrunk
        )
        proposed = choose_fixed(subjects, shrunk, roughness, chosen, rules)
        if _same(proposed, chosen):
            break
    state = expectation(subjects, chosen @ roughness, shrunk)
    return Solution(state, shrunk, chosen, own, converged, _same(proposed, chosen))


def _same(proposed: Array, chosen: Array) -> bool:
    """Whether smoothing parameters differ by at most one step of the search."""
    return bool(np.abs(np.log10(proposed / chosen)).max() < 1.5 * GRID_STEP)


def choose_fixed(
    subjects: Subjects, shrunk: Array, roughness: Array, current: Array, rules: list[str | None]
) -> Array:
    """The population slopes' smoothing parameters (curve,) given S, one curve at a time.

    ``roughness`` is (curve, fixed). A curve's rule is "gcv", "reml", or None to keep its value.
    GCV is equation (10) with the matrix that really maps y to the fitted values, I - H: it is
    |H y|^2 / trace(H)^2.
    """
    inverse, weighted, _ = subjects.weigh(shrunk)
    cross = pooled(subjects.fixed, weighted) + subjects.rest  # [W y]' V^-1 [W y]
    squares = pooled(weighted, weighted) + subjects.rest  # [W y]' V^-2 [W y]
    trace = subjects.count - np.sum(1 - np.einsum("ijj->ij", inverse))  # of V^-1
    chosen = current.copy()
    for _ in range(10 if len(chosen) > 1 else 1):
        before = chosen.copy()
        for curve, (own, rule) in enumerate(zip(roughness, rules, strict=True)):
            if rule is None or not own.any():
                continue
            path = penalty_path(cross, subjects.count, roughness, chosen, curve)
            score = path.reml
            if rule == "gcv":
                error = np.column_stack([-path.coef, np.ones(len(path.coef))])
                used = np.sum(path.axes * (squares[:-1, :-1] @ path.axes), axis=0)
                score = np.sum(error @ squares * error, axis=1) / (trace - path.kept @ used) ** 2
            chosen[curve] = path.candidates[score.argmin()]
        if np.array_equal(chosen, before):
            break
    return chosen


def choose_random(
    subjects: Subjects, fixed_penalty: Array, roughness: Array, pattern: Array
) -> tuple[Array, Array]:
    """The random slopes' smoothing parameters (curve,) by REML, and the S that goes with them.

    ``roughness`` is (curve, random). Beside a free D, REML would always choose zero, since every
    S is then within reach. So REML first fits the covariance of a smoothing spline, in which a
    rough coordinate has variance s = 1 / (weight roughness). EM's penalty acts on that variance
    as a prior (1 - lambda roughness s)^(n/2), and lambda = 2 weight / (n + 4) makes REML's value
    the mean of this prior. The weight itself would leave REML's value as an upper limit.
    """
    n, rough = len(subjects.random), roughness.any(axis=0)
    free = pattern & np.outer(~rough, ~rough)
    shapes = np.divide(1, roughness, out=np.zeros(roughness.shape), where=roughness > 0)
    sizes = np.where(roughness.any(axis=1), shapes.sum(axis=1), 1.0)
    shapes = np.sqrt(shapes / sizes[:, None])
    unit = 1 / np.sqrt(subjects.count)

    def unpack(point: Array) -> Array:
        factor = np.diag(point[: len(shapes)] @ shapes)
        factor[free] = point[len(shapes) :]
        return unit * factor

    def objective(point: Array) -> tuple[float, Array]:
        factor = unpack(point)
        state = expectation(subjects, fixed_penalty, factor @ factor.T)
        slope = 2 * unit * state.gradient @ factor
        return state.deviance, np.concatenate([shapes @ np.diag(slope), slope[free]])

    start = np.sqrt(n) * np.concatenate([np.ones(len(shapes)), np.eye(len(free))[free]])
    point, _ = em.descend(objective, start, 1e-4)
    factor = unpack(point)
    spread = np.maximum(np.abs(point[: len(shapes)]), 1e-2) * unit
    return 2 / (n + 4) * sizes / spread**2, factor @ factor.T
