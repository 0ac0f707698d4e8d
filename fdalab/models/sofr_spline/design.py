"""The linear mixed model (6) behind ``sofr_spline``, with its penalties made diagonal."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import orthonormalising
from fdalab.data.arguments import listing
from fdalab.data.checks import check_aliasing
from fdalab.data.design import Column, Design
from fdalab.errors import InputError
from fdalab.models.scalar_coordinates import FixedTerms, Penalised, coordinates, fixed_terms
from fdalab.models.scalar_design import Expansion, random_columns, regressors, spans
from fdalab.models.sofr_spline.terms import CurveTerm


@dataclass(frozen=True)
class Population(FixedTerms):
    """Its ``columns`` are the paper's W-tilde."""

    terms: dict[str, CurveTerm]

    def notes(self) -> Iterator[str]:
        """What the curves cannot say about their slopes."""
        for k, (name, term) in enumerate(self.terms.items()):
            if self.unseen[k].shape[1] > 2 * (seen := np.sum(self.owners == name)):
                yield (
                    f"The curves of {name} vary in only {seen} directions, so many slopes fit "
                    "equally well. This is the smoothest, and its bands may miss the truth."
                )
            if self.undetermined[k]:
                yield (
                    f"The curves of {name} leave {self.undetermined[k]} unpenalised part(s) of its "
                    "slope undetermined, such as its level when all curves have the same integral. "
                    "These are set to zero, and the bands do not allow for them."
                )
            elif term.centred:
                yield (
                    f"The curves of {name} each have mean zero, so they say almost nothing of "
                    "the slope's level, and its bands are very wide. To study the slope's shape, "
                    "use sofr_fpca, which sets that level to zero."
                )


@dataclass(frozen=True)
class Individual(Penalised):
    """Its ``columns`` are the paper's Z-tilde."""

    pattern: Array  # (coordinate, coordinate) flags the blocks of D


def _expand(term: CurveTerm, functions: Array) -> Expansion:
    return Expansion(term.support, functions, partial(term.integrals, functions=functions))


def population(design: Design, terms: dict[str, CurveTerm]) -> Population:
    expansions = {name: _expand(term, term.fixed.values) for name, term in terms.items()}
    penalties = {name: (term.fixed.penalty, term.fixed.spared) for name, term in terms.items()}
    return Population(**vars(fixed_terms(design, expansions, penalties)), terms=terms)


def individual(design: Design, terms: dict[str, CurveTerm]) -> Individual:
    """One block of D for each curve, and one for each set of correlated numbers."""
    columns, expansions, rough = random_columns(design), {}, {}
    for column in columns:
        if column.is_curve:
            term = terms[column.name]
            basis = term.random
            own = coordinates(
                term.integrals(column.values, basis.values), basis.penalty, basis.spared
            )
            expansions[column.name] = _expand(term, basis.values @ own.transform)
            rough[column.name] = own.roughness
    raw, at = regressors(columns, expansions, len(design.rows)), spans(columns, expansions)
    width = raw.shape[1]
    transform, blocks, roughness = np.eye(width), np.arange(width), np.zeros((len(rough), width))
    for k, name in enumerate(rough):
        blocks[at[name]], roughness[k, at[name]] = at[name].start, rough[name]
    for bar in design.random:
        numbers = [at[column.name].start for column in bar.columns if not column.is_curve]
        for block in [numbers] if bar.correlated else [[k] for k in numbers]:
            transform[np.ix_(block, block)] = orthonormalising(raw[:, block])
            blocks[block] = block[:1]
    owners = np.repeat(list(at), [span.stop - span.start for span in at.values()])
    pattern = blocks[:, None] == blocks
    return Individual(expansions, raw @ transform, transform, roughness, owners, pattern)


def standardise(design: Design, fixed: Population) -> tuple[Array, float, Array]:
    """The unpenalised terms' least-squares fit, and its residuals with their scale taken out."""
    y, name, free = design.response.values, design.response.name, ~fixed.roughness.any(axis=0)
    if len(y) < free.sum() + 2:
        raise InputError(
            f"{len(y)} rows are too few: the terms {listing(dict.fromkeys(fixed.owners))} have "
            f"{free.sum()} unpenalised coefficients. Add rows, or drop terms."
        )
    pairs = zip(fixed.owners[free].tolist(), fixed.columns.T[free], strict=True)
    check_aliasing(tuple(Column(k, values, term=k) for k, values in pairs), "the formula")
    start = np.zeros(len(fixed.owners))
    start[free] = np.linalg.lstsq(fixed.columns[:, free], y)[0]
    residuals = y - fixed.columns @ start
    scale = float(residuals.std())
    if scale <= 1e-13 * np.abs(y).max():
        raise InputError(
            f"{name!r} is an exact function of the terms, so it has no noise to "
            "estimate. Check that it is the right column, and is not among the terms."
        )
    return start, scale, residuals / scale
