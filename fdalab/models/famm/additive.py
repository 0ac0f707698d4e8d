"""REML for penalised-spline coefficient functions and random functions on a shared grid.

Curve c is  y_c = sum_a x_ca B_a alpha_a + sum_r z_cr b_r + e_c + white noise.  Each alpha_a has a
difference penalty. Each random function b_r, and the curve's own smooth residual e_c, is a spline
with two penalties: its sum of squares over the grid, and its differences.

One basis Phi makes both of those diagonal. Along its k-th function the curves then follow an
ordinary mixed model whose variances are sigma^2 / (ridge + roughness * d_k), and off its span
they are white noise. So one evaluation of REML is a small batch of mixed models and one system
the size of alpha: the stacked design is never formed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fdalab.core.arrays import Array
from fdalab.core.bases import difference_penalty, orthonormal_basis
from fdalab.core.linalg import apply, blocks, product, transpose
from fdalab.core.mixed.cross_products import CrossProducts, Weighted, residual_weights
from fdalab.core.mixed.structure import Structure
from fdalab.core.optimise import Minimum, minimise


@dataclass(frozen=True)
class AdditiveFit:
    coef: Array  # (term, location)
    root: Array  # (component, term, location): its cross-product is the posterior covariance
    sizes: Array  # (term,) numbers of splines
    edf: Array  # (term,) effective degrees of freedom
    noise_variance: float
    variances: Array  # (random function,) averaged over the grid; the smooth residual is last
    theta: Array  # (k, theta) of the mixed model along each function of Phi
    inflation: Array  # (k,) the residual variance of each of those models, over sigma^2
    effects: Array  # (subject, q, location)
    correlation: float  # of neighbouring residuals, which the model takes to be zero
    converged: bool


class _Gaps(NamedTuple):
    """Missing values (subject, gap) of subjects who have about as many, padded to one length."""

    curve: Array
    location: Array
    real: Array  # flags: False for padding


def _group_gaps(missing: Array, subject: Array) -> list[_Gaps]:
    order = np.argsort(subject, kind="stable")
    curve, location = np.nonzero(missing[order])
    _, first, counts = np.unique(subject[order][curve], return_index=True, return_counts=True)
    sizes, groups = np.ceil(np.log2(counts)), []
    for size in np.unique(sizes):
        slots = np.arange(counts[sizes == size].max())
        real = slots < counts[sizes == size, None]
        places = first[sizes == size, None] + slots * real
        groups.append(_Gaps(order[curve[places]], location[places], real))
    return groups


class AdditiveModel:
    """``x`` (row, term) has columns of size one, and ``y`` (row, location) has NaN in its gaps.

    ``bases`` (location, function) belong to the columns of ``x``, and ``random_basis`` to every
    random function. The columns of ``structure`` are independent.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        structure: Structure,
        bases: Sequence[Array],
        random_basis: Array,
        *,
        smooth_residual: bool = False,
    ) -> None:
        missing = np.isnan(y)
        y = np.where(missing, np.nanmean(y, axis=0), y)  # any value will do: see _gap_equations
        # Constant functions carry no penalty, so removing them changes nothing but saves digits.
        self.origin = np.linalg.lstsq(x, y.mean(axis=1))[0]
        y = y - (x @ self.origin)[:, None]
        self.spread = y.std()
        self.x, self.y, self.structure = x, y / self.spread, structure
        self.gaps = _group_gaps(missing, structure.subject)
        self.df = y.size - missing.sum() - x.shape[1]
        self.smooth_residual = smooth_residual

        differences = difference_penalty(random_basis.shape[1], 1)
        self.phi, roughness = orthonormal_basis(random_basis, differences)
        self.roughness = roughness / np.median(roughness)
        self.products = CrossProducts(x, (self.y @ self.phi).T, structure)

        # Column j of the stacked design would be column term[j] of x times splines[:, j].
        self.sizes = np.array([basis.shape[1] for basis in bases])
        self.splines, self.term = np.hstack(bases), np.repeat(np.arange(len(bases)), self.sizes)
        self.penalty = block_diag(*(difference_penalty(size, 1) for size in self.sizes))
        self.columns = np.append(self.term, len(bases))  # the same for D = [design, y]
        self.on_phi = np.column_stack([self.phi.T @ self.splines, np.ones(len(roughness))])
        self.splines_off = self.splines - self.phi @ self.on_phi[:, :-1]
        self.y_off = self.y - self.y @ self.phi @ self.phi.T
        xx = (x.T @ x)[np.ix_(self.term, self.term)] * (self.splines_off.T @ self.splines_off)
        xy = ((self.y_off.T @ x)[:, self.term] * self.splines_off).sum(axis=0)
        self.gram_off = np.block([[xx, xy[:, None]], [xy, np.sum(self.y_off**2)]])

    def fit(self) -> AdditiveFit:
        """Maximise REML over the logs of the penalties: the terms', then the random functions'."""
        terms, (rows, locations) = len(self.sizes), self.y.shape
        weigh = lru_cache(1024)(lambda penalties: self._weigh(np.array(penalties)))

        def deviance(logs: Array) -> Array:
            """The criterion at each row of ``logs``. Many rows share their random penalties."""
            fixed, random = np.split(np.exp(np.clip(logs, -40, 40)), [terms], axis=1)
            grams, log_dets = zip(*(weigh(tuple(own)) for own in random.tolist()), strict=True)
            try:
                pivots = np.linalg.cholesky(self._penalise(np.array(grams), fixed)).diagonal(
                    0, 1, 2
                )
            except np.linalg.LinAlgError:
                return np.full(len(logs), np.nan)
            log_det = log_dets + 2 * np.log(pivots[:, :-1]).sum(axis=1)
            log_det -= np.log(fixed) @ (self.sizes - 1)
            return log_det + self.df * np.log(pivots[:, -1] ** 2 / self.df)

        functions = self.structure.parameters + self.smooth_residual
        start = np.r_[0.05 * rows * locations / self.sizes, [2 / locations, 1.0] * functions]
        best = _search(deviance, np.log(start), terms)
        penalties = np.exp(np.clip(best.parameters[0], -40, 40))
        return self._report(penalties[:terms], penalties[terms:], bool(best.converged[0]))

    def _ratios(self, penalties: Array) -> Array:
        """Variances (k, random function) over sigma^2, from each function's two penalties."""
        return 1 / (penalties[0::2] + penalties[1::2] * self.roughness[:, None])

    def _split(self, penalties: Array) -> tuple[Array, Array]:
        """Theta (k, theta) and the factor (k,) by which a smooth residual multiplies each V_k."""
        ratios, count = self._ratios(penalties), self.structure.parameters
        inflation = 1 + ratios[:, count:].sum(axis=1)
        theta = np.sqrt(ratios[:, :count] / inflation[:, None])
        return theta if count else np.zeros((len(theta), 1)), inflation

    def _weigh(self, penalties: Array) -> tuple[Array, float]:
        """D'V^-1 D and log |V| of the stacked data."""
        theta, inflation = self._split(penalties)
        weighted = self.products.weigh(theta)
        grams = (weighted.gram / inflation[:, None, None])[:, self.columns][:, :, self.columns]
        gram = self.gram_off + np.einsum("kij,ki,kj->ij", grams, self.on_phi, self.on_phi)
        log_det = weighted.log_det.sum() + len(self.y) * np.log(inflation).sum()
        for gaps in self.gaps:
            own, cross = self._gap_equations(gaps, weighted, inflation)
            gram -= np.tensordot(cross, np.linalg.solve(own, cross), axes=([0, 1], [0, 1]))
            log_det += np.linalg.slogdet(own)[1].sum()
        return gram, log_det

    def _gap_equations(
        self, gaps: _Gaps, weighted: Weighted, inflation: Array
    ) -> tuple[Array, Array]:
        """G'V^-1 G (subject, gap, gap) and G'V^-1 D, where G has an indicator for each gap.

        A value with a free parameter of its own is as good as absent (Bartlett's device), so
        eliminating those parameters leaves exactly the REML of the observed values.
        """
        curves, back = np.unique(gaps.curve, return_inverse=True)
        subject = self.structure.subject[curves]
        half_z = apply(weighted.half[..., subject], self.products.z[curves].T[:, None])
        explained = product(transpose(weighted.half_d[..., subject]), half_z[:, None])[:, 0]
        solved = (self.products.d[:, curves] - explained.transpose(1, 2, 0)).swapaxes(0, 1)

        phi, real = self.phi[gaps.location], gaps.real[:, :, None]
        along = solved[:, :, self.columns] * self.on_phi / inflation[:, None]
        cross = (phi[:, :, None] @ along[back])[:, :, 0]
        cross[..., :-1] += self.x[gaps.curve][..., self.term] * self.splines_off[gaps.location]
        cross[..., -1] += self.y_off[gaps.curve, gaps.location]

        shared = half_z.T[back] * (phi / np.sqrt(inflation))[..., None]
        shared = shared.reshape(*back.shape, -1)
        same_curve = back[:, :, None] == back[:, None, :]
        smooth = same_curve * ((phi * (1 - 1 / inflation)) @ phi.mT) + shared @ shared.mT
        return np.eye(back.shape[1]) - smooth * (real & real.mT), cross * real

    def _penalise(self, gram: Array, penalties: Array) -> Array:
        total = gram.copy()
        total[..., :-1, :-1] += self.penalty * penalties[..., None, self.term]
        return total

    def _report(self, fixed: Array, random: Array, converged: bool) -> AdditiveFit:
        gram = self._weigh(random)[0]
        whitener = np.linalg.inv(np.linalg.cholesky(self._penalise(gram, fixed)))
        alpha, root = -whitener[-1, :-1] / whitener[-1, -1], whitener[:-1, :-1]
        variance = (self.spread / whitener[-1, -1]) ** 2 / self.df
        members = self.term == np.arange(len(fixed))[:, None]
        to_curves = members.T[:, :, None] * self.splines.T[:, None]  # (j, term, location)
        coef = np.tensordot(alpha, to_curves, 1)

        # With each gap at its prediction, the complete-data formula gives the random functions.
        theta, inflation = self._split(random)
        weighted, y = self.products.weigh(theta), self.y.copy()
        for gaps in self.gaps:
            own, cross = self._gap_equations(gaps, weighted, inflation)
            excess = np.linalg.solve(own, cross) @ residual_weights(alpha)
            y[gaps.curve[gaps.real], gaps.location[gaps.real]] -= excess[gaps.real]
        filled = CrossProducts(self.x, (y @ self.phi).T, self.structure)
        effects = filled.effects(theta, (coef @ self.phi).T)
        standard = np.linalg.solve(self.structure.units, effects)[self.structure.subject]
        residual = y - self.x @ coef - np.einsum("cq,cqk->ck", filled.z, standard) @ self.phi.T
        residual -= (residual @ self.phi * (1 - 1 / inflation)) @ self.phi.T
        return AdditiveFit(
            coef=self.origin[:, None] + self.spread * coef,
            root=np.sqrt(variance) * np.tensordot(root, to_curves, 1),
            sizes=self.sizes,
            edf=members @ (root.T @ root * gram[:-1, :-1]).sum(axis=1),
            noise_variance=float(variance),
            variances=variance * self._ratios(random).sum(axis=0) / len(self.phi),
            theta=theta,
            inflation=inflation,
            effects=self.spread * effects @ self.phi.T,
            correlation=np.sum(residual[:, 1:] * residual[:, :-1]) / np.sum(residual**2),
            converged=converged,
        )


@np.errstate(all="ignore")
def _search(deviance: Callable[[Array], Array], start: Array, terms: int) -> Minimum:
    """Minimise, and start again wherever a quite different penalty on one term does better.

    The criterion is flat once a penalty has made its term constant, so a search can stall there.
    """
    tries = start[:terms, None] + np.arange(-6, 7, 2)
    for _ in range(terms + 1):
        best = minimise(
            lambda logs, _: _differences(deviance, logs[0]), start[None], tolerance=5e-5
        )
        others = np.tile(best.parameters, (*tries.shape, 1))  # (term, try, penalty)
        others[np.arange(terms), :, np.arange(terms)] = tries
        gains = np.nan_to_num([best.value - deviance(own) for own in others])
        if gains.max() < 0.01:
            break
        start = others[np.unravel_index(gains.argmax(), gains.shape)]
    return best


def _differences(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian by finite differences, each as a batch of one."""
    width, size = 4e-3, len(point)
    steps, (i, j) = width * np.eye(size), np.triu_indices(size, 1)
    points = point + np.vstack([np.zeros(size), steps, -steps, steps[i] + steps[j]])
    # A point takes a matrix with a row for each spline: about 20 for each penalty.
    values = np.concatenate([function(points[part]) for part in blocks(len(points), 400 * size**2)])
    value, up, down, both = np.split(values, [1, 1 + size, 1 + 2 * size])
    hessian = np.diag(up + down - 2 * value)
    hessian[i, j] = hessian[j, i] = both - up[i] - up[j] + value
    return value, (up - down)[None] / (2 * width), hessian[None] / width**2
