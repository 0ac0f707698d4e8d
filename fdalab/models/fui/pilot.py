"""New studies made from a pilot's own subjects, for ``power``.

At given variances, a mixed model's estimate depends on subject i only through their information
H_i = X_i'V_i^-1 X_i and their score s_i = X_i'V_i^-1 e_i, where e_i are their errors:

    estimate = truth + (sum of H_i)^-1 (sum of s_i).

So a new study needs no new search. It draws subjects from the pilot, gives each one's real residual
curves a random sign, and adds up. The sign makes the mean error zero, and makes two copies of one
subject independent. Steps 2 and 3 of ``fui``, and the test, then run as they do on real data.
"""

from dataclasses import replace

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.contributions import webb_multipliers
from fdalab.core.linalg import (
    apply,
    axes_first,
    axes_last,
    cholesky,
    product,
    solve_lower,
    transpose,
)
from fdalab.data.design import Design
from fdalab.models.fui.pointwise import location_blocks, models_at, random_structure
from fdalab.models.fui.smoothing import SmoothedContributions
from fdalab.models.support import Support
from fdalab.results.contrasts import Curves
from fdalab.results.functions import Combination

RIDGE = 1e-9  # on information, of which the whole pilot has 1 in every direction
UNKNOWN = 1e5  # times the pilot's variance: only the ridge keeps such a variance finite


class Study(Curves):
    """One simulated study's estimates of the tested functions. It has a fit's own ``test``."""

    def __init__(self, found: dict[str, Combination], grid: Array) -> None:
        super().__init__("A simulated study", list(found), grid, "robust", facts={}, units="")
        self.found = list(found.values())

    def _combine(self, rows: Array, *, strict: bool = False) -> list[Combination]:
        return [self.found[k] for k in rows.argmax(axis=1)]  # It is asked for no sums.


class Pilot:
    """What new studies of the functions ``rows`` (name: weights on the terms) are made from."""

    def __init__(
        self, design: Design, errors: SmoothedContributions, rows: dict[str, Array]
    ) -> None:
        self.errors, self.names, self.strata = errors, list(rows), _strata(design)
        support = errors.splines.support
        self.used = [support.used(weights, strict=True) for weights in rows.values()]
        self.noise = [support.noise(weights) for weights in rows.values()]
        self.information, self.score, units = _whitened_scores(design)
        self.weights = axes_first((np.array(list(rows.values())) @ units).mT)[..., None]

    def study(self, truth: Array, subjects: int, rng: np.random.Generator) -> Study:
        """A study of so many ``subjects``, whose functions are ``truth`` (row, location)."""
        multipliers = webb_multipliers(len(self.errors.multipliers), subjects, rng)
        error, steps, parts, known = self.estimate(*self.recruit(subjects, rng))

        found, pilot = {}, self.errors.splines
        grid, reach = pilot.support.grid, pilot.support.reach
        for k, name in enumerate(self.names):
            support, one = Support(grid, self.used[k] & known[k], reach), np.ones(1)
            raw = np.where(support.fitted, truth[k] + error[k], 0.0)
            own = SmoothedContributions(
                replace(pilot, support=support, raw=raw[None]),
                steps[k].T[None],
                None if self.errors.spreads is None else np.sqrt(parts[k].T[None]),
                parts[k, support.fitted].sum(axis=0)[:, None, None],
                multipliers,
            )
            whole = own.combine(one, self.noise[k])
            found[name] = Combination(grid, whole, support.uncertain(one), support.exact(one))
        return Study(found, grid)

    def recruit(self, subjects: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw subjects, keeping the arms in proportion, and a sign for each.

        Nobody is used again until all of their arm have been: real studies have no duplicates.
        """
        evenly = (np.arange(subjects) + rng.random()) * len(self.strata) / subjects
        arms, counts = np.unique(np.sort(self.strata)[evenly.astype(int)], return_counts=True)
        chosen = [
            np.resize(rng.permutation(np.flatnonzero(self.strata == arm)), count)
            for arm, count in zip(arms, counts, strict=True)
        ]
        return np.concatenate(chosen), rng.choice([-1.0, 1.0], subjects)

    def estimate(self, chosen: Array, signs: Array) -> tuple[Array, Array, Array, Array]:
        """Step 1 for the ``chosen`` subjects, whose residuals get these ``signs``.

        Returns each function's error (row, location); each subject's leave-one-out step and part
        of the variance (row, location, subject); and flags of where the study can estimate it.
        """
        information, score = self.information[..., chosen], self.score[..., chosen] * signs
        ridge = RIDGE * np.eye(len(score))[:, :, None, None]
        total = information.sum(axis=-1, keepdims=True) + ridge
        inverse = axes_first(np.linalg.inv(axes_last(total)))
        error, gain = (
            apply(inverse, score.sum(axis=-1, keepdims=True)),
            product(inverse, self.weights),
        )
        parts = np.maximum((gain * product(information, gain)).sum(axis=0), 0.0)

        # Without subject i, the estimate moves by (total - H_i)^-1 times their residuals' score.
        root = cholesky(total - information)
        weights = solve_lower(root, self.weights)
        steps = (weights * solve_lower(root, (score - apply(information, error))[:, None])).sum(
            axis=0
        )
        without_one = (weights**2).sum(axis=0).max(axis=-1)
        known = without_one < UNKNOWN * (self.weights**2).sum(axis=(0, 3))
        return apply(transpose(self.weights), error)[..., 0], steps, parts, known


def _whitened_scores(design: Design) -> tuple[Array, Array, Array]:
    """H (p, p, location, subject) and s (p, location, subject), in units in which H adds up to I.

    The third result (location, term, p) turns coefficients in those units into the user's.
    """
    structure, p = random_structure(design), len(design.fixed)
    shape = design.response.values.shape[1], structure.subjects
    information, score = np.zeros((p, p, *shape)), np.zeros((p, *shape))
    units = np.zeros((shape[0], p, p))
    for block in location_blocks(design, structure):
        models = models_at(design, structure, block, True)
        fit = models.fit()
        if not (usable := np.flatnonzero(fit.usable)).size:
            continue
        own, residual = models.scores(fit, usable)
        total = axes_last(own.sum(axis=-1)) + models.pinned[usable]
        whitener, at = np.linalg.inv(np.linalg.cholesky(total)), block.start + usable
        own = whitener[:, None] @ axes_last(own) @ whitener[:, None].mT
        residual = whitener[:, None] @ axes_last(residual[:, None])
        # Residuals are shrunken: their score has the variance H (I - H), and the errors' has H.
        leverage, directions = np.linalg.eigh(own)
        left = np.where(leverage < 1 - 1e-6, 1 - leverage, np.inf)[..., None]
        score[:, at] = axes_first(directions @ (directions.mT @ residual / np.sqrt(left)))[:, 0]
        information[:, :, at] = axes_first(own)
        units[at] = models.units[usable] * ~models.dropped[usable, :, None] @ whitener.mT
    return information, score, units


def _strata(design: Design) -> Array:
    """Codes (subject,) of the arms: the combinations of the factors that belong to the subject."""
    first = np.unique(design.subject, return_index=True)[1]
    factors = [
        column.values[first]
        for column in design.fixed
        if not column.is_curve
        and len(np.unique(column.values)) == 2
        and np.array_equal(column.values, column.values[first][design.subject])
    ]
    table = np.column_stack([np.zeros(len(first)), *factors])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()
