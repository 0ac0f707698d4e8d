"""The marginal likelihood of a nonlinear mixed model at every location, and its maximum.

    y_ij = f(beta + b_i, x_ij) + e_ij,   b_i ~ N(0, factor @ factor.T),   e_ij ~ N(0, sigma**2)

The first q of the p parameters are random. ``modes`` finds each subject's b_i, ``quadrature``
integrates over it, and ``stages`` supplies starting values.
"""

from collections.abc import Sequence

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last, product, transpose
from fdalab.core.optimise import STALLED, minimise
from fdalab.models.fnmem.derivatives import Mean
from fdalab.models.fnmem.modes import (
    Expansion,
    Law,
    Panel,
    find_modes,
    linearised_modes,
    predict_modes,
    put,
    search_modes,
    take,
)
from fdalab.models.fnmem.quadrature import integrate, linear_information


class Likelihood:
    """The likelihood at each location. It remembers the subjects' modes between calls."""

    def __init__(self, mean: Mean, panel: Panel, q: int, nodes: int, tolerance: float) -> None:
        self.mean, self.panel, self.q, self.nodes, self.tolerance = mean, panel, q, nodes, tolerance
        p, units = len(mean.scale), panel.locations * panel.subjects
        shapes = [(p,), (), (p,), (p, p), (p, p), (q, q, p)]
        self.modes = Expansion(*(np.zeros((*shape, units)) for shape in shapes))
        self._lower = np.tril_indices(q)
        self._scale = np.concatenate([mean.scale, mean.scale[self._lower[0]], [1.0]])

    def afresh(self) -> "Likelihood":
        """The same likelihood with no modes remembered: the next search starts from b = 0."""
        return Likelihood(self.mean, self.panel, self.q, self.nodes, self.tolerance)

    def units(self, which: Array) -> Array:
        return (which[:, None] * self.panel.subjects + np.arange(self.panel.subjects)).ravel()

    def at_modes(self, law: Law, which: Array) -> tuple[Law, Expansion]:
        """The law and the remembered mode of each unit of ``which``, location by location."""
        place = np.arange(len(which)).repeat(self.panel.subjects)
        return take(law, place), take(self.modes, self.units(which))

    def by_location(self, values: Array) -> Array:
        """A view (..., location, subject) of (..., unit)."""
        n = self.panel.subjects
        return values.reshape(*values.shape[:-1], values.shape[-1] // n, n)

    def update_modes(self, law: Law, which: Array, steps: int, scans: Sequence[tuple]) -> Array:
        """Take a few steps towards the modes. Returns how many units jumped, by location."""
        jumped = np.zeros(len(which))
        for place, subject, data in self.panel.blocks(which):
            own, units = take(law, place), which[place] * self.panel.subjects + subject
            start = predict_modes(own, take(self.modes, units))
            u, mode = find_modes(self.mean, data, own, start, steps)
            if scans:
                moved, better = search_modes(self.mean, data, own, u, mode, scans)
                put(mode, moved, better)
                jumped += np.bincount(place[moved], minlength=len(which))
            put(self.modes, units, mode)
        return jumped

    def evaluate(self, law: Law, which: Array, to_beat: Array | None) -> Array:
        """Each subject's negative log-likelihood and its gradient, as (1 + k, location, subject).

        The k parameters are those of ``pack``. The modes are remembered only where a location's
        total beats ``to_beat``: a wild trial step must not leave subjects in other modes. With None
        the nodes are *anchored*: they are placed by the mean linearised at the remembered modes,
        which makes the value smooth in the law.
        """
        terms, found = np.empty((1 + len(self._scale), len(which), self.panel.subjects)), []
        nodes = max(self.nodes, 3) if to_beat is None else self.nodes
        precision = float(np.clip(self.tolerance / 30, 1e-12, 1e-3))
        size = min(40_000, 2_000_000 // nodes**self.q + 1)
        for place, subject, data in self.panel.blocks(which, size):
            own, units = take(law, place), which[place] * self.panel.subjects + subject
            if to_beat is None:
                u, mode = linearised_modes(own, take(self.modes, units))
            else:
                start = predict_modes(own, take(self.modes, units))
                u, mode = find_modes(self.mean, data, own, start, 12, precision)
                found.append((place, units, mode))
            value, by = integrate(self.mean, data, own, u, mode, nodes)
            terms[:, place, subject] = [value, *by.beta, *by.factor[self._lower], by.variance]
        for place, units, mode in found:
            kept = np.flatnonzero((terms[0].sum(axis=1) < to_beat)[place])
            put(self.modes, units[kept], take(mode, kept))
        return terms

    def pack(self, law: Law) -> Array:
        """Rows (location, k) of beta, the factor's lower triangle and log sigma."""
        return np.vstack([law.beta, law.factor[self._lower], np.log(law.variance) / 2]).T

    def unpack(self, rows: Array) -> Law:
        p, factor = len(self.mean.scale), np.zeros((self.q, self.q, len(rows)))
        factor[self._lower] = rows.T[p:-1]
        return Law(rows.T[:p].copy(), factor, np.exp(2 * rows[:, -1]))

    def information(self, law: Law, which: Array) -> Array:
        """Fisher's information (location, k, k) in the linearised model: the first Hessian."""
        own, mode = self.at_modes(law, which)
        (p, q), (rows, columns) = (len(law.beta), self.q), self._lower
        of_beta, posterior = linear_information(own, mode)
        pulled = product(of_beta[:q, :q], own.factor)  # Z' V^-1 Z @ factor
        inner = product(transpose(own.factor), pulled)
        across = pulled[rows[:, None], columns]
        full = np.zeros((len(self._scale), len(self._scale), len(own.variance)))
        full[:p, :p] = of_beta
        full[p:-1, p:-1] = of_beta[rows[:, None], rows] * inner[columns[:, None], columns]
        full[p:-1, p:-1] += across * transpose(across)
        full[p:-1, -1] = full[-1, p:-1] = 2 * product(pulled, posterior)[rows, columns]
        full[-1, -1] = 2 * ((posterior**2).sum(axis=(0, 1)) - q)
        total = self.by_location(full).sum(axis=-1)
        total[-1, -1] += 2 * self.panel.counts[which]
        return axes_last(total)

    def maximise(
        self, law: Law, which: Array, *, anchored: bool, steps: int
    ) -> tuple[Law, Array, Array]:
        """From ``law``: the best law, its negative log-likelihood and whether it converged."""
        origin, best = self.pack(law), np.full(len(which), np.inf)

        weight = min(1.0, STALLED / 10 / self.tolerance)  # a loose tolerance loosens that one too

        def objective(point: Array, among: Array) -> tuple[Array, Array, None]:
            trial = self.unpack(origin[among] + point * self._scale)
            terms = self.evaluate(trial, which[among], None if anchored else best[among])
            value, gradient = terms[0].sum(axis=1), terms[1:].sum(axis=2).T
            best[among] = np.fmin(best[among], value)
            return weight * value, weight * gradient * self._scale, None

        found = minimise(
            objective,
            np.zeros(origin.shape),
            hessian=weight * self.information(law, which) * np.outer(self._scale, self._scale),
            confirm=False,
            tolerance=weight * self.tolerance,
            max_iterations=steps,
        )
        return (
            self.unpack(origin + found.parameters * self._scale),
            found.value / weight,
            found.converged,
        )
