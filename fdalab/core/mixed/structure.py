"""The random part of a mixed model, laid out so that each subject is one small block.

A subject's random effects have covariance ``factor @ factor.T``, and the factor is linear in
the parameters theta. Any theta gives a valid covariance, so a variance of zero needs no
constraint. Groups nested in a subject each get their own columns in the subject's block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from fdalab.core.arrays import Array


@dataclass(frozen=True)
class Term:
    """Random coefficients on ``values`` (row, column) or (batch, row, column), for each group.

    ``variances`` is None for an unstructured covariance. Otherwise the columns are independent,
    it labels each, and columns with the same label share one variance.
    """

    values: Array
    codes: Array  # (row,) each row's group, from 0
    variances: Sequence[int] | None = None


@dataclass(frozen=True)
class Structure:
    z: Array  # (batch or 1, row, q), standardised
    subject: Array  # (row,) codes
    sums: csr_array  # (subject, row): ``sums @ v`` adds up each subject's rows
    pattern: Array  # (theta, q, q): the factor is ``sum(theta * pattern)``
    units: Array  # (q, q): effects in the user's units are ``units @ effects``
    places: tuple[tuple[Array, Array], ...]  # per term: each group's subject, and its columns

    @property
    def subjects(self) -> int:
        return self.sums.shape[0]

    @property
    def parameters(self) -> int:
        return len(self.pattern) if self.places else 0

    @property
    def start(self) -> Array:
        """The theta of an identity factor."""
        return np.einsum("kaa->ka", self.pattern).max(axis=1)

    def factor(self, theta: Array) -> Array:
        """The factors (q, q, batch) of ``theta`` (batch, theta)."""
        return np.tensordot(self.pattern, theta, axes=(0, 1))

    def covariance(self, theta: Array) -> Array:
        """Relative covariances (batch, q, q) in the user's units."""
        factor = self.units @ self.factor(theta).transpose(2, 0, 1)
        return factor @ factor.mT

    def on_boundary(self, theta: Array) -> Array:
        """Flags (batch,) of a variance of zero or a correlation of one."""
        return np.linalg.svd(self.factor(theta).transpose(2, 0, 1), compute_uv=False)[:, -1] < 1e-3

    def off_boundary(self, theta: Array) -> Array:
        """A warm start. At a variance of exactly zero there is no slope to follow."""
        return np.where((self.start > 0) & (np.abs(theta) < 0.2), np.copysign(0.2, theta), theta)

    def by_term(self, effects: Array) -> list[Array]:
        """Split (subject, q, ...) into one array (group, column, ...) for each term."""
        return [effects[owner[:, None], columns] for owner, columns in self.places]

    def select(self, block: slice) -> "Structure":
        """The structure of part of the batch."""
        return self if len(self.z) == 1 else replace(self, z=self.z[block])


def build_structure(terms: Sequence[Term], rows: int) -> Structure:
    """Lay out ``terms``, whose groups all nest in the first's, the subjects.

    With no terms each row is a subject with one column of zeros, so the engines need no special
    case: they then fit ordinary regressions.
    """
    present = bool(terms)
    terms = terms or [Term(np.zeros((rows, 1)), np.arange(rows))]
    subject = terms[0].codes
    batch = max(len(term.values) if term.values.ndim == 3 else 1 for term in terms)
    columns, patterns, units, places = [], [], [], []
    width = 0
    for term in terms:
        values = term.values.reshape(-1, rows, term.values.shape[-1])
        size = values.shape[-1]
        pattern, unit = _pattern_and_units(values, term.variances)
        # The k-th group within its subject takes the k-th set of columns.
        owner = np.zeros(term.codes.max() + 1, dtype=int)
        owner[term.codes] = subject
        order = np.argsort(owner, kind="stable")
        slot = np.empty_like(owner)
        slot[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
        copies = np.eye(slot.max() + 1)
        spread = copies[slot[term.codes]][:, :, None] * (values @ unit)[:, :, None, :]
        columns.append(np.broadcast_to(spread, (batch, *spread.shape[1:])).reshape(batch, rows, -1))
        patterns.append((width, np.kron(copies, pattern)))
        units.append(np.kron(copies, unit))
        places.append((owner, width + size * slot[:, None] + np.arange(size)))
        width += size * len(copies)
    padded = [np.pad(p, [(0, 0), *[(at, width - at - p.shape[1])] * 2]) for at, p in patterns]
    return Structure(
        z=np.concatenate(columns, axis=-1),
        subject=subject,
        sums=subject_sums(subject),
        pattern=np.concatenate(padded),
        units=block_diag(*units),
        places=tuple(places) if present else (),
    )


def subject_sums(codes: Array) -> csr_array:
    """The matrix (subject, row) that adds up the rows of each code, from 0."""
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def subject_products(
    sums: csr_array, left: Array | list[Array], right: Array | list[Array], models: int = 1
) -> Array:
    """Each subject's cross-products left_i' right_i, as (left, right, model, subject).

    Both sides list their columns. A column is (row, model), or (row,) or (row, 1) if all the
    ``models`` share it.
    """
    products = np.empty((len(left), len(right), models, sums.shape[0]))
    for i, j in np.ndindex(products.shape[:2]):
        mirrored = left is right and j < i
        products[i, j] = products[j, i] if mirrored else (sums @ (left[i] * right[j])).T
    return products


def _pattern_and_units(values: Array, variances: Sequence[int] | None) -> tuple[Array, Array]:
    """One term's pattern, and the change of units that brings its columns to size one.

    Only changes that leave the model as it is are allowed: correlated columns are whitened,
    independent ones scaled, and tied ones scaled alike.
    """
    size = values.shape[-1]
    flat = values.reshape(-1, size)
    squares = np.mean(flat**2, axis=0)
    squares[squares == 0] = 1.0
    if variances is not None:
        members = np.unique(variances)[:, None] == np.asarray(variances)
        shared = (members @ squares / members.sum(axis=1)) @ members
        return members[:, :, None] * np.eye(size), np.diag(shared**-0.5)
    pattern = np.eye(size * size).reshape(size, size, size, size)[np.tril_indices(size)]
    upper = np.asarray(np.linalg.qr(flat / np.sqrt(squares * len(flat)), mode="r"))
    if len(upper) < size or np.abs(np.diag(upper)).min() < 1e-8:
        upper = np.eye(size)
    return pattern, np.linalg.inv(upper * np.sign(np.diag(upper))[:, None] * np.sqrt(squares))
