"""FUI for two crossed factors, such as subjects who all see the same items.

The three steps are the same. Step 1 uses the engine in ``core.mixed.crossed``, and step 3 leaves
out the levels of both factors: see ``core.inference.two_way``.
"""

from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array
from fdalab.core.inference.contributions import webb_multipliers
from fdalab.core.inference.two_way import TwoWayContributions
from fdalab.core.linalg import blocks
from fdalab.core.mixed.crossed import CrossedModels, CrossedStructure, cross_structures
from fdalab.core.mixed.crossed_influence import two_way_influence
from fdalab.core.mixed.models import Influence, MixedFit
from fdalab.core.mixed.structure import Term
from fdalab.core.parallel import map_blocks
from fdalab.data.design import Design, RandomTerm
from fdalab.data.groups import hierarchies, most_within, outermost, refuse_crossed
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.curve_fit import subject_order
from fdalab.models.fui.checks import MAX_EFFECTS
from fdalab.models.fui.pointwise import columns_at
from fdalab.models.fui.smoothing import SmoothedContributions, Splines

MAX_SMALL = 500  # random effects of the smaller factor, over all its levels
BLOCK_SIZE = 2_000_000  # numbers in a block of locations; its steps are few and large


@dataclass(frozen=True)
class CrossedFits:
    """The fit at each location, and how far each level and each cell moves it."""

    fit: MixedFit
    structure: CrossedStructure
    factors: list[Influence]  # in the order of the design's terms
    cells: Array  # (location, cell, term)


def is_crossed(design: Design) -> bool:
    return len(hierarchies(design.random)) > 1


def crossed_structure(design: Design) -> CrossedStructure:
    terms = [
        Term(columns_at(t.columns), t.codes, None if t.correlated else range(len(t.columns)))
        for t in design.random
    ]
    return cross_structures(terms, *_sides(design))


def location_blocks(design: Design) -> list[slice]:
    """The stretches of the grid that are fitted together."""
    return blocks(design.response.values.shape[1], _working_size(design), BLOCK_SIZE)


def fit_pointwise(design: Design, *, reml: bool) -> CrossedFits:
    """Step 1. Work through the grid in blocks."""
    structure = crossed_structure(design)
    y = design.response.values - (0.0 if design.offset is None else design.offset)

    def work(block: slice) -> tuple[MixedFit, Influence, Influence, Array]:
        x = columns_at(design.fixed, block)
        models = CrossedModels(x, y.T[block], structure.select(block), reml=reml)
        fit = models.fit()
        return fit, *two_way_influence(models, fit)

    done, count = [], y.shape[1]
    with tqdm(total=count, desc="fui", unit=" locations", delay=2, leave=False) as progress:
        for result in map_blocks(work, location_blocks(design)):
            done.append(result)
            progress.update(len(result[0].status))
    fits, small, large, cells = zip(*done, strict=True)
    factors = [_join(small), _join(large)]
    if 0 not in _sides(design)[0]:  # Slopes have made the factor of fewer levels the large one.
        factors.reverse()
    return CrossedFits(MixedFit.join(fits), structure, factors, np.concatenate(cells))


def two_way_errors(
    design: Design, first: CrossedFits, splines: Splines, draws: int, rng: np.random.Generator
) -> TwoWayContributions:
    """Step 3. Both factors' contributions, and the cells', are smoothed like a subject's."""
    y, found = design.response.values, []
    uneven = np.isnan(y).any() or any(column.is_curve for column in design.fixed)
    for term, own in zip(outermost(design.random), first.factors, strict=True):
        order = subject_order(design, term.codes)
        multipliers = webb_multipliers(draws, len(order), rng)[:, order]
        spreads = own.spreads.T if uneven else None
        found.append(SmoothedContributions(splines, own.steps.T, spreads, own.parts, multipliers))
    _, cells, p = first.cells.shape  # They only add up to a variance: no leverage, and no draws.
    nothing = np.broadcast_to(0.0, (cells, p, p)), np.empty((0, cells))
    shared = SmoothedContributions(splines, first.cells.T, None, *nothing)
    return TwoWayContributions(found[0], found[1], shared)


def check_job(design: Design, inference: str, draws: int) -> None:
    """Refuse at once what cannot be done with crossed factors, or would not fit in memory."""
    pair = outermost(design.random)
    if design.family != "gaussian":
        reason = (
            f"Crossed groups can be fitted only to Gaussian curves, not family={design.family!r}. "
            "With family='gaussian', the effects on a rate or a count are differences of means, "
            "and their robust bands still hold."
        )
        refuse_crossed(pair[0], pair[1], reason)
    if inference != "robust":
        reason = "The paper's inference needs independent subjects, so use inference='robust'."
        refuse_crossed(pair[0], pair[1], reason)
    if (levels := len(pair[0].labels)) < 3:
        raise InputError(
            f"{pair[0].group!r} is crossed with {pair[1].group!r} and has only {levels} levels, "
            f"too few to measure how they vary. Make it a fixed effect, as in C({pair[0].group})."
        )
    small, large = ([design.random[k] for k in side] for side in _sides(design))
    if (effects := len(small[0].labels) * _width(small)) > MAX_SMALL:
        reason = (
            f"The smaller factor, {small[0].group!r}, has {effects:,} random effects "
            f"({len(small[0].labels):,} levels with {_width(small)} each), and the limit is "
            f"{MAX_SMALL}. Drop its slopes and nested terms, which robust inference does not need "
            "to be valid, or analyse a random sample of its levels."
        )
        refuse_crossed(pair[0], pair[1], reason)
    if _width(large) > MAX_EFFECTS:
        raise InputError(
            f"With {large[-1].group!r}, one {large[0].group} has {_width(large)} random effects, "
            f"and the limit is {MAX_EFFECTS}. Drop that term: robust inference does not need it."
        )
    (rows, points), p = design.response.values.shape, len(design.fixed)
    levels, width = len(small[0].labels) + len(large[0].labels), _width(small) + _width(large)
    kept = points * (rows * (3 * p + 4) + levels * (4 * p + 6 * width)) + 3 * draws * levels
    job = f"fui on {rows:,} curves of {points:,} points"
    check_memory(8.0 * (kept + 4 * _working_size(design)), job)


def _sides(design: Design) -> list[list[int]]:
    """The positions of the small factor's terms, then of the large one's, by number of effects."""

    def effects(side: list[int]) -> int:
        return len(design.random[side[0]].labels) * _width([design.random[k] for k in side])

    return sorted(hierarchies(design.random), key=effects)


def _width(side: list[RandomTerm]) -> int:
    """The random effects of one level of a factor, with those of the groups nested in it."""
    return sum(len(term.columns) * most_within(term, side[0]) for term in side)


def _working_size(design: Design) -> int:
    """About how many numbers the working arrays of one location hold."""
    small, large = ([design.random[k] for k in side] for side in _sides(design))
    fixed, levels = len(design.fixed) + 1, len(large[0].labels)
    k, columns = len(small[0].labels) * _width(small) + fixed, _width(small) + _width(large) + fixed
    cells = min(len(design.rows), levels * len(small[0].labels))
    return cells * columns**2 + len(design.rows) * columns + 2 * k * (levels * _width(large) + k)


def _join(found: tuple[Influence, ...]) -> Influence:
    steps, spreads, parts = zip(*found, strict=True)
    return Influence(np.concatenate(steps), np.concatenate(spreads), np.sum(parts, axis=0))
