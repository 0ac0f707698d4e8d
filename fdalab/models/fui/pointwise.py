"""The first step of FUI: one mixed model at each location of a design's grid."""

from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array
from fdalab.core.linalg import BLOCK_SIZE, blocks
from fdalab.core.mixed import generalised, linear
from fdalab.core.mixed.families import FAMILIES
from fdalab.core.mixed.models import MixedFit, Models, fit_then
from fdalab.core.mixed.structure import Structure, Term, build_structure
from fdalab.core.parallel import cores_for, helpers, map_blocks
from fdalab.data.design import Column, Design


@dataclass(frozen=True)
class PointwiseFits:
    """The fits, and whatever the chosen inference needs from the engine."""

    fit: MixedFit
    structure: Structure
    steps: Array  # robust: (term, subject, location); see mixed.Influence
    spreads: Array | None  # robust, if gaps or a covariate's curve vary the design: likewise
    parts: Array  # robust: (subject, term, term)
    loadings: Array  # analytic: (location, subject, term, q)
    refits: Array  # bootstrap: (resample, term, location)
    drift: Array  # (location, term): zero, unless some estimate is infinite there


def columns_at(columns: tuple[Column, ...], block: slice = slice(None)) -> Array:
    """Columns as (location or 1, row, column). A gap becomes zero: its response is missing too."""
    values = [c.values.T[block] if c.is_curve else c.values[None] for c in columns]
    return np.nan_to_num(np.stack(np.broadcast_arrays(*values), axis=-1), copy=False)


def random_structure(design: Design) -> Structure:
    terms = [
        Term(columns_at(t.columns), t.codes, None if t.correlated else range(len(t.columns)))
        for t in design.random
    ]
    return build_structure(terms, len(design.rows))


def location_blocks(design: Design, structure: Structure) -> list[slice]:
    """The stretches of the grid that are fitted together."""
    count, p = design.response.values.shape[1], len(design.fixed)
    if design.family == "gaussian":
        return blocks(count, linear.working_size(structure, p))
    if len(structure.z) > 1:
        return [slice(k, k + 1) for k in range(count)]
    # This engine cuts a stretch into blocks itself, and starts each from the one before.
    return blocks(count, generalised.working_size(structure, p), 7 * BLOCK_SIZE)


def models_at(design: Design, structure: Structure, block: slice, reml: bool) -> Models:
    """The mixed models of one stretch of the grid, ready to be fitted."""
    y = design.response.values

    def at(values: Array | None, otherwise: float) -> Array:
        if values is None:
            return np.full((1, 1), otherwise)
        return np.broadcast_to(values, y.shape).T[block]

    x, random = columns_at(design.fixed, block), structure.select(block)
    size, offset = at(design.trials, 1.0), at(design.offset, 0.0)
    if design.family == "gaussian":
        return linear.LinearModels(x, y.T[block] - offset, random, reml=reml)
    return generalised.GeneralisedModels(
        x, y.T[block], random, FAMILIES[design.family], size, offset
    )


def fit_pointwise(
    design: Design, structure: Structure, *, reml: bool, inference: str, weights: Array
) -> PointwiseFits:
    """Work through the grid in blocks. ``weights`` (resample, subject) serve the bootstrap."""
    y, p, n = design.response.values, len(design.fixed), structure.subjects
    count, q = y.shape[1], structure.z.shape[2]
    steps = np.empty((p, n, count if inference == "robust" else 0))
    varies = np.isnan(y).any() or any(column.is_curve for column in design.fixed)
    spreads = np.empty_like(steps) if inference == "robust" and varies else None
    loadings = np.empty((count if inference == "analytic" else 0, n, p, q))
    refits, drift = np.empty((len(weights), p, count)), np.zeros((count, p))

    def work(block: slice) -> tuple[MixedFit, Array]:
        models, parts = models_at(design, structure, block, reml), np.zeros((1, 1, 1))
        if isinstance(models, generalised.GeneralisedModels):
            drift[block] = models.drift
        if inference == "robust":
            fit, (step, spread, parts) = run(fit_then, models, Models.influence)
            steps[:, :, block] = step.T
            if spreads is not None:
                spreads[:, :, block] = spread.T
        elif inference == "bootstrap":
            fit, coef = run(fit_then, models, Models.resample, weights)
            refits[:, :, block] = coef.transpose(1, 2, 0)
        else:
            fit, loadings[block] = run(fit_then, models, linear.LinearModels.loadings)
        return fit, parts

    fits, total, pieces = [], np.zeros((n, p, p)), location_blocks(design, structure)
    with (
        helpers(0 if design.family == "gaussian" else cores_for(len(pieces)) - 1) as run,
        tqdm(total=count, desc="fui", unit=" locations", delay=2, leave=False) as progress,
    ):
        for fit, parts in map_blocks(work, pieces):
            fits.append(fit)
            total += parts
            progress.update(len(fit.status))
    fit = MixedFit.join(fits)
    return PointwiseFits(fit, structure, steps, spreads, total, loadings, refits, drift)
