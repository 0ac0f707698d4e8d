"""Coordinates in which a design's columns are orthonormal and its penalty is diagonal.

This is the Demmler-Reinsch form. It frees the fit from the units of the data and the grid, and
it sets aside the functions that no observed curve responds to: curves of rank six need six
coordinates, however large the basis.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fdalab.core.arrays import Array
from fdalab.core.linalg import orthonormalising
from fdalab.data.design import Design
from fdalab.models.scalar_design import Expansion, regressors, spans

NEGLIGIBLE = 1e-7  # a singular value this far below the columns' size counts as zero


@dataclass(frozen=True)
class Coordinates:
    """Basis coefficients are ``transform @ coordinates``."""

    transform: Array  # (function, coordinate); the columns times this have mean squares of one
    roughness: Array  # (coordinate,) the penalty's diagonal: zeros first, then rising
    unseen: Array  # (function, direction) of unit roughness, and with no effect on any row
    undetermined: int  # directions that neither the rows nor the penalty constrain


def coordinates(columns: Array, penalty: Array, spared: int) -> Coordinates:
    """Diagonalise ``columns`` (row, function) and a ``penalty`` that has ``spared`` zero roots."""
    values, vectors = np.linalg.eigh(penalty)
    triangle = np.asarray(np.linalg.qr(columns / np.sqrt(len(columns)), mode="r"))
    free, rough = vectors[:, :spared], vectors[:, spared:] / np.sqrt(values[spared:])
    free, _, lost = _whiten(triangle, free, float(np.linalg.norm(triangle)))
    size = float(np.linalg.norm(triangle @ rough))
    rough = rough - free @ ((triangle @ free).T @ (triangle @ rough))  # leaves roughness as it is
    rough, singular, unseen = _whiten(triangle, rough, size)
    roughness = np.concatenate([np.zeros(free.shape[1]), singular**-2])
    return Coordinates(np.hstack([free, rough]), roughness, unseen, lost.shape[1])


@dataclass(frozen=True)
class Penalised:
    """A model's terms in such coordinates. Their coefficients are ``transform @ coordinates``."""

    expansions: dict[str, Expansion]
    columns: Array  # (row, coordinate)
    transform: Array  # (coefficient, coordinate)
    roughness: Array  # (curve, coordinate) each curve's diagonal penalty
    owners: Array  # (coordinate,) the name of each one's term


@dataclass(frozen=True)
class FixedTerms(Penalised):
    """The lists have an entry for each curve, as in ``Coordinates``."""

    unseen: list[Array]  # (coefficient, direction)
    undetermined: list[int]


def fixed_terms(
    design: Design, expansions: dict[str, Expansion], penalties: dict[str, tuple[Array, int]]
) -> FixedTerms:
    """The numbers' coordinates, then each curve's, for what the numbers leave unexplained.

    ``penalties`` holds each curve's penalty, and the number of directions that it spares.
    """
    rows = len(design.rows)
    raw, at = regressors(design.fixed, expansions, rows), spans(design.fixed, expansions)
    select = np.eye(raw.shape[1])
    owners = [name for name in at if name not in expansions]
    scalars = select[:, [at[name].start for name in owners]]
    scalars = scalars @ orthonormalising(raw @ scalars)
    parts, roughness, unseen, undetermined = [scalars], [np.zeros((0, len(owners)))], [], []
    for name in expansions:
        apart = select[:, at[name]] - scalars @ ((raw @ scalars).T @ raw[:, at[name]]) / rows
        own = coordinates(raw @ apart, *penalties[name])
        parts.append(apart @ own.transform)
        roughness.append(own.roughness[None])
        unseen.append(apart @ own.unseen)
        undetermined.append(own.undetermined)
        owners += [name] * len(own.roughness)
    transform, penalty = np.hstack(parts), block_diag(*roughness)
    return FixedTerms(
        expansions, raw @ transform, transform, penalty, np.array(owners), unseen, undetermined
    )


def _whiten(columns: Array, directions: Array, size: float) -> tuple[Array, Array, Array]:
    """The directions that move the columns, scaled; their singular values; and the others."""
    _, singular, rotation = np.linalg.svd(columns @ directions)
    rank = int(np.sum(singular > NEGLIGIBLE * size))
    rotated = directions @ rotation.T
    return rotated[:, :rank] / singular[:rank], singular[:rank], rotated[:, rank:]
