"""What the rows observed at each location can determine: the linear algebra behind ``Support``.

A weighted sum w'beta is estimable at a location just when w has no part in the null space of X'X
over the rows observed there. The columns are first made orthonormal over the whole data set, so
that one tolerance serves covariates in any units.
"""

import numpy as np
from scipy.sparse import csr_array

from fdalab.core.arrays import Array
from fdalab.core.linalg import blocks, orthonormalising
from fdalab.core.mixed.structure import subject_sums
from fdalab.data.design import Design, stack
from fdalab.data.groups import outermost

EMPTY = 1e-10  # an eigenvalue of X'X below this, of a full one's 1, is zero
FLAT_DF = 5.0  # the weight, in curves, of a level line in ``within_variance``


def columns_at(design: Design, places: Array | slice) -> Array:
    """The fixed columns (location or 1, row, term). A gap becomes zero: its response is absent."""
    values = [c.values.T[places] if c.is_curve else c.values[None] for c in design.fixed]
    return np.nan_to_num(np.stack(np.broadcast_arrays(*values), axis=-1), copy=False)


class Estimability:
    """``seen`` (row, location) flags the values observed.

    Matrices are (location, term, term), with a single location if all are alike.
    """

    def __init__(self, design: Design, seen: Array) -> None:
        (rows, self._count), p = seen.shape, len(design.fixed)
        curves = np.array([column.is_curve for column in design.fixed])
        self._units = _whitener(design, seen)
        places = 1 if seen.all() and not curves.any() else self._count
        self._gram, self._lone = np.empty((places, p, p)), np.zeros((places, p, p))
        # Where items are crossed with the subjects, a lone item is as bad as a lone subject.
        factors = [term.codes for term in outermost(design.random)] or [design.subject]
        for part in blocks(places, rows * p):
            x = seen.T[part, :, None] * (columns_at(design, part) @ self._units)
            self._gram[part] = x.mT @ x
            # The subjects' leverages add up to p, so few can have a direction all to themselves.
            leverage = np.einsum("srk,srk->rs", x @ _inverse(self._gram[part]), x)
            for codes in factors:
                for subject, place in np.argwhere(subject_sums(codes) @ leverage > 1 - 1e-8):
                    others = x[place, codes != subject]
                    self._lone[part.start + place] += _null_space(others.T @ others)
        self._blind, self._inverse = _null_space(self._gram), _inverse(self._gram)
        # Concurrent columns (location, term) that add nothing to earlier ones, as if left out.
        self.flat = np.broadcast_to(_redundant(self._gram) & curves, (self._count, p))
        self._blind_aside = self._blind
        if self.flat.any():
            known = self.flat[:, :, None] * (
                self._units / np.linalg.norm(self._units, axis=1)[:, None]
            )
            self._blind_aside = _null_space(self._gram + known.mT @ known)

    def _part(self, matrices: Array, weights: Array) -> Array:
        """w' M w at each location, for w of length one."""
        own = weights @ self._units
        return np.broadcast_to(matrices @ own @ own / max(own @ own, 1e-300), self._count)

    def determines(self, weights: Array, *, flat_aside: bool = False) -> Array:
        """Flags (location,): is w'beta estimable? ``flat_aside`` drops the flat columns first."""
        plainly = self._part(self._blind, weights) < 1e-12
        if not flat_aside:
            return plainly
        needs_flat = self.flat[:, weights != 0].any(axis=1)
        return plainly | (~needs_flat & (self._part(self._blind_aside, weights) < 1e-12))

    def rests_on_one(self, weights: Array) -> Array:
        """Flags (location,): is it estimable, but no longer without some one subject?"""
        return self.determines(weights) & (self._part(self._lone, weights) > 1e-12)

    def variance(self, weights: Array) -> Array:
        """The variance (location,) of its least-squares estimate under white noise, to a factor."""
        return np.maximum(self._part(self._inverse, weights), 0.0)

    def predicts(self, design: Design) -> Array:
        """Flags (row or 1, location): is the mean of each row of ``design`` estimable?"""
        blind = np.broadcast_to(self._blind, (self._count, *self._blind.shape[1:]))
        places = np.flatnonzero(blind.any(axis=(1, 2)))
        known = np.ones((len(design.rows) if len(places) else 1, self._count), dtype=bool)
        for part in blocks(len(places), len(design.rows) * len(self._units)) if len(places) else ():
            x = columns_at(design, places[part]) @ self._units
            outside = ((x @ blind[places[part]]) ** 2).sum(axis=2)
            known[:, places[part]] = (outside <= 1e-12 * (x**2).sum(axis=2)).T
        return known

    def closest(self, coef: Array, target: Array) -> Array:
        """Fill the NaN of ``coef`` (term, location) so that X coef is nearest to X ``target``."""
        free, coef = np.isnan(coef).T, coef.copy()
        back = np.linalg.inv(self._units)
        for s in np.flatnonzero(free.any(axis=1) & ~np.isnan(target).any(axis=0)):
            gram = self._gram[s % len(self._gram)]
            missed = back @ np.nan_to_num(target[:, s] - coef[:, s])
            frame, triangle = np.linalg.qr(back[:, free[s]])
            change = _inverse(frame.T @ gram @ frame) @ frame.T @ gram @ missed
            coef[free[s], s] = target[free[s], s] + np.linalg.solve(triangle, change)
        return coef


def _whitener(design: Design, seen: Array) -> Array:
    """The triangular matrix that makes X'X the identity at an average complete location."""
    count = seen.shape[1] if any(column.is_curve for column in design.fixed) else 1
    parts = blocks(count, len(seen) * len(design.fixed))
    stacks = (columns_at(design, part).reshape(-1, len(design.fixed)) for part in parts)
    roots = np.vstack([np.linalg.qr(stacked, mode="r") for stacked in stacks])
    return orthonormalising(roots) * np.sqrt(count / len(roots))


def _null_space(gram: Array) -> Array:
    """The projection on the directions in which ``gram`` is zero."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors * (values < EMPTY)[..., None, :]) @ vectors.mT


def _inverse(gram: Array) -> Array:
    """The inverse within the other directions."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.where(values < EMPTY, np.inf, values)[..., None, :]) @ vectors.mT


def _redundant(gram: Array) -> Array:
    """Flags (location, term) of the columns that earlier ones explain, by Gaussian elimination."""
    rest, found = gram.copy(), np.zeros(gram.shape[:2], dtype=bool)
    for k in range(gram.shape[1]):
        found[:, k] = rest[:, k, k] < EMPTY
        pivot = np.where(found[:, k], np.inf, rest[:, k, k])
        rest = rest - rest[:, :, k, None] * rest[:, None, k] / pivot[:, None, None]
    return found


def within_variance(design: Design) -> Array:
    """The noise's variance (location,) about each subject's own regression, on the link's scale.

    Those residuals are independent of how the subjects differ, so this can moderate the variance
    between subjects without counting the same data twice. Where they are few, it is nearly level.
    """
    y, subject = design.response.values, design.subject
    y = y / design.trials if design.trials is not None else y
    y = y - design.offset if design.offset is not None and design.family == "gaussian" else y
    seen, sums = ~np.isnan(y), subject_sums(subject)
    complete = seen.all()
    y = y if complete else np.where(seen, y, 0.0)
    totals, counts = sums @ y, sums.sum(axis=1)[:, None] if complete else sums @ seen.astype(float)
    y = y - (totals / np.maximum(counts, 1))[subject]
    y = y if complete else y * seen
    squares, lost = np.einsum("rs,rs->s", y, y), np.ones(len(counts))

    numbers = tuple(c for c in design.fixed if not c.is_curve and np.ptp(c.values) > 0)
    if numbers:  # Give each subject's centred covariates an orthonormal basis, and project on it.
        x = stack(numbers) / stack(numbers).std(axis=0)
        x -= (sums @ x / sums.sum(axis=1)[:, None])[subject]
        rows = len(x)
        gram = np.stack([sums @ (x * column[:, None]) for column in x.T], axis=1)
        values, vectors = np.linalg.eigh(gram)
        vectors /= np.sqrt(np.where(values > 1e-8, values, np.inf))[:, None]
        lost += (values > 1e-8).sum(axis=1)
        for k in np.flatnonzero((values > 1e-8).any(axis=0)):
            along = np.einsum("rj,rj->r", x, vectors[subject, :, k])
            squares -= ((csr_array((along, (subject, np.arange(rows)))) @ y) ** 2).sum(axis=0)
    df = np.broadcast_to(np.maximum(counts - lost[:, None], 0).sum(axis=0), squares.shape)
    squares = np.maximum(squares, 0.0) * (df > 0)
    level = squares.sum() / df.sum() if squares.any() else 1.0
    variance = (squares + FLAT_DF * level) / (df + FLAT_DF)
    if design.family == "gaussian":
        return variance
    # The delta method: an error in the mean is divided by the slope of the inverse link.
    mean = (totals.sum(axis=0) + 0.5) / (counts.sum(axis=0) + 1)
    return variance / (mean * (1 - mean) if design.family == "binomial" else mean) ** 2
