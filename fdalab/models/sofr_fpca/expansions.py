"""Slope functions written in their curves' eigenfunctions, for the estimate and for its bands."""

from functools import partial
from typing import Any

import numpy as np

from fdalab.core import fpca
from fdalab.core.arrays import Array
from fdalab.data.design import Design
from fdalab.models.fpca import PrincipalComponents
from fdalab.models.scalar_design import Expansion, regressors, spans
from fdalab.models.scalar_robust import FlexibleModel

LEAST_DF = 2.0  # that the dropped components keep, between them, in the band's centre
NO_LIMIT = 1e300  # the estimate's own penalty on a dropped component is infinite


def expansion(components: PrincipalComponents, curves: int) -> Expansion:
    """The estimate's, in eigenfunctions found from so many ``curves``. Scores are regressors."""
    support, found, count = components._support, components._found, len(components.eigenvalues)
    error = None  # PACE's has no formula
    if components.method == "face":
        known: dict[str, Any] = {
            "count": count,
            "basis": components._basis,
            "weights": support.weights,
        }
        error = partial(fpca.eigenfunction_error, found=found, curves=curves, **known)
    return Expansion(support, found.functions[:, :count], components._score, error)


def _flexible_expansion(components: PrincipalComponents, curves: Array) -> Expansion:
    """In all the eigenfunctions that can be told from noise.

    The estimate's integral runs from the first position to the last. But each value may as well
    stand for a whole step, as in the paper, which adds half a step at either end and flattens the
    slope a little. The data cannot tell, so the band is centred halfway and allows for the rest.
    """
    support, found, count = components._support, components._found, components._signal
    functions, steps = found.functions[:, :count], np.diff(support.grid)
    beyond = np.zeros(len(support.grid))
    beyond[[0, -1]] = steps[[0, -1]] / 2
    ends = functions.T * beyond[support.estimated]  # integrates against phi_k beyond the grid
    halfway = functions @ np.linalg.inv(np.eye(count) + ends @ functions / 2)
    the_rest = partial(_half_the_gap, halfway, ends)

    known: dict[str, Any] = {"found": found, "basis": components._basis, "weights": support.weights}
    shares = partial(fpca.eigenfunction_steps, centred=components._centred(curves), **known)
    scores = partial(components._score, count=count)
    return Expansion(support, halfway, scores, the_rest, shares)


def _half_the_gap(halfway: Array, ends: Array, slope: Array) -> Array:
    """How far ``slope`` (position,) lies from the slope under either rule, as (1, position)."""
    return (halfway @ ends @ slope / 2)[None]


def flexible_model(design: Design, components: dict[str, PrincipalComponents]) -> FlexibleModel:
    """The fit behind robust bands, which also has the components that the estimate drops.

    Each is penalised by its eigenfunction's roughness, on the belief that the slope is smooth.
    """
    curves = (column for column in design.fixed if column.is_curve)
    expansions = {c.name: _flexible_expansion(components[c.name], c.values) for c in curves}
    x, at = regressors(design.fixed, expansions, len(design.rows)), spans(design.fixed, expansions)
    scale = 1 / np.sqrt(np.mean(x**2, axis=0))
    roughness = np.zeros((len(expansions), len(scale)))
    for row, name in zip(roughness, expansions, strict=True):
        own, kept = components[name], len(components[name].eigenvalues)
        dropped = slice(at[name].start + kept, at[name].stop)
        in_splines = own._basis.T @ own._found.functions[:, kept : own._signal]
        row[dropped] = scale[dropped] ** 2 * (own._roughness @ in_splines**2)
    limits, unseen = np.full(len(roughness), NO_LIMIT), [np.empty((len(scale), 0))] * len(roughness)
    return FlexibleModel(expansions, x * scale, np.diag(scale), roughness, limits, unseen, LEAST_DF)
