"""A model whose response is a number and whose predictors include curves, as a matrix.

Write a slope function in a basis, beta(t) = sum of c_k phi_k(t). The integral of beta(t) x(t) is
then the sum of c_k times a number that depends only on the curve x: an ordinary regressor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.mixed.structure import subject_products, subject_sums
from fdalab.data.arguments import check_choice
from fdalab.data.build import build_design
from fdalab.data.design import Column, Data, Design, Grid, Needs
from fdalab.errors import InputError
from fdalab.models.curve_support import CurveSupport


@dataclass(frozen=True)
class Expansion:
    """A slope function as ``basis @ coefficients``, and the regressors of those coefficients."""

    support: CurveSupport  # the positions at which the slope can be estimated
    basis: Array  # (estimated position, k)
    regressors: Callable[[Array], Array]  # curves (row, position) -> (row, k)
    # An estimated basis has errors of its own. One known by formula is a map from a slope to a
    # root (direction, estimated position) of its covariance. One measured from the data is a map
    # from the coefficients to each row's share of it (row, estimated position).
    basis_error: Callable[[Array], Array] | None = None
    basis_steps: Callable[[Array], Array] | None = None

    def on_grid(self, coefficients: Array) -> Array:
        """Coefficients (k, ...) as functions (position, ...), NaN where nothing is estimated."""
        return self.support.widen(self.basis @ coefficients, np.nan)


def scalar_design(formula: str, data: Data, grid: Grid, inference: str, method: str) -> Design:
    """Read the formula, and refuse the random terms that no scalar-response model takes."""
    check_choice("inference", inference, ("robust", "published"))
    design = build_design(formula, data, grid=grid, needs=Needs(method, "number", "required"))
    curves = [column.name for column in design.fixed if column.is_curve]
    if len(groups := list(dict.fromkeys(term.group for term in design.random))) > 1:
        raise InputError(f"{method} takes one grouping factor, but got {groups}. Keep one of them.")
    for column in random_columns(design):
        if column.is_curve and column.name not in curves:
            raise InputError(
                f"{column.name!r} has a random slope function but no population one. "
                f"Add {column.name} to the fixed terms."
            )
    return design


def random_columns(design: Design) -> tuple[Column, ...]:
    """The columns of all the random terms, which share one grouping factor."""
    return tuple(column for term in design.random for column in term.columns)


def regressors(columns: Sequence[Column], expansions: dict[str, Expansion], rows: int) -> Array:
    """The matrix (row, coefficient): one column for a number, and its expansion's for a curve."""
    parts = [expansions[c.name].regressors(c.values) if c.is_curve else c.values for c in columns]
    return np.column_stack([np.empty((rows, 0)), *parts])


def spans(columns: Sequence[Column], expansions: dict[str, Expansion]) -> dict[str, slice]:
    """Where each column's coefficients lie in ``regressors``."""
    widths = [expansions[c.name].basis.shape[1] if c.is_curve else 1 for c in columns]
    edges = pairwise(np.cumsum([0, *widths]).tolist())
    return {column.name: slice(*edge) for column, edge in zip(columns, edges, strict=True)}


def per_subject(codes: Array, left: Array, right: Array) -> Array:
    """Each subject's ``left.T @ right`` as (subject, i, j), for matrices with a row each."""
    return subject_products(subject_sums(codes), left.T, right.T)[:, :, 0].transpose(2, 0, 1)
