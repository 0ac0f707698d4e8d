"""Slope functions written in their curves' eigenfunctions, for the estimate and for its bands."""

from functools import partial
from typing import Any

import numpy as np

from fdalab.core import fpca
from fdalab.core.arrays import Array
from fdalab.data.design import Design
from fdalab.models.fpca import PrincipalComponents
from fdalab.models.scalar_coordinates import fixed_terms
from fdalab.models.scalar_design import Expansion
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

    The estimate reads the data in two ways that they cannot confirm. In each case the band is
    centred halfway between the two readings, and allows for the rest.

    - Its integral runs from the first position to the last. But each value may as well stand for a
      whole step, as in the paper, which adds half a step at either end.
    - It takes the curves' noise for measurement error, and shrinks their scores. But the response
      may as well depend on the curves as they were recorded.
    """
    support, found, count = components._support, components._found, components._signal
    functions, steps = found.functions[:, :count], np.diff(support.grid)
    beyond = np.zeros(len(support.grid))
    beyond[[0, -1]] = steps[[0, -1]] / 2
    ends = functions.T * beyond[support.estimated] @ functions / 2

    # If the response feels the noise, the slope is that on the unshrunk scores. If it does not, the
    # slope is steeper by the scores' noise over their signal, which is capped at a factor of two.
    noise, values = found.noise * np.linalg.inv(functions.T @ functions), found.values[:count]
    signal = values - np.diag(noise) * (components.method == "face")  # FACE's hold the noise too
    steeper, one = noise / np.maximum(signal, np.diag(noise))[:, None] / 2, np.eye(count)
    flat = np.linalg.inv((one + noise / values[:, None]) @ (one + ends))
    halfway = functions @ (one + steeper) @ flat
    gaps = functions @ np.array([ends, steeper @ np.linalg.inv(one + steeper)])
    the_rest = partial(_errors, gaps, functions.T * support.weights)

    known: dict[str, Any] = {"found": found, "basis": components._basis, "weights": support.weights}
    shares = partial(fpca.eigenfunction_steps, centred=components._centred(curves), **known)
    scores = partial(components._score, count=count)
    return Expansion(support, halfway, scores, the_rest, shares)


def _errors(gaps: Array, to_coefficients: Array, slope: Array) -> Array:
    """How far ``slope`` (position,) lies from either reading, as (case, position)."""
    return gaps @ (to_coefficients @ slope)


def _penalty(components: PrincipalComponents) -> tuple[Array, int]:
    """On the slope's coefficients, and the number that it spares: those that the estimate keeps.

    It is the inverse of the covariance that two beliefs together give to the dropped coefficients.
    One is that the slope is smooth. The other is that it leans on the earlier components, so that
    the k-th of them is as likely to matter as the k-th smoothest function is.
    """
    kept, count = len(components.eigenvalues), components._signal
    roughness = components._roughness[::-1]  # of the smoother's functions: two lines, then a bend
    variances = 1 / (roughness + roughness[2])  # which gives the lines a finite variance too
    dropped = components._basis.T[::-1] @ components._found.functions[:, kept:count]
    dropped /= np.linalg.norm(dropped, axis=0)
    covariance = dropped.T * variances @ dropped + np.diag(variances[kept:count])
    return np.pad(np.linalg.inv(covariance), (kept, 0)), kept


def flexible_model(design: Design, components: dict[str, PrincipalComponents]) -> FlexibleModel:
    """The fit behind robust bands, which also has the components that the estimate drops."""
    curves = (column for column in design.fixed if column.is_curve)
    expansions = {c.name: _flexible_expansion(components[c.name], c.values) for c in curves}
    terms = fixed_terms(design, expansions, {name: _penalty(c) for name, c in components.items()})
    return FlexibleModel(terms, np.full(len(expansions), NO_LIMIT), LEAST_DF)
