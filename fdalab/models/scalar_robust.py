"""Robust bands for slope functions, from leaving out one subject at a time.

Both methods buy a stable estimate with bias: one drops the later components, and the other
penalises roughness. A band around such an estimate misses the truth. So the band is built around a
second, more flexible fit, in four steps.

1. Lighten the penalty: at least to the lightest that the data find about as likely as the best.
2. Fit by penalised generalised least squares, with the variances that the method estimated.
3. Leave out each subject in turn. That has a closed form, and gives the jackknife of
   ``core.inference.contributions``, which holds even if those variances are wrong.
4. Add an allowance for the bias that is left. The penalty is read as a normal prior on the slope,
   so the part of the slope that the fit shrinks away, or never sees, has a known variance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio
from fdalab.core.inference.contributions import Jackknife, webb_multipliers
from fdalab.core.linalg import orthonormalising
from fdalab.core.mixed.structure import subject_sums
from fdalab.data.design import Design
from fdalab.models.scalar_coordinates import FixedTerms
from fdalab.models.scalar_design import per_subject, spans
from fdalab.models.scalar_penalty import candidates, penalty_path

SLACK = 0.5  # in -2 log likelihood: smoothing parameters this close to the best are as likely
REACH = 3000.0  # a bend this many times harder to see than the first would swamp a band with noise
MOST_OF = 0.8  # a curve with few coordinates keeps this share of their degrees of freedom
# The prior makes all directions equally rough, but a smooth slope has less of those that no curve
# responds to, which are the finest. They get this share of the prior's standard deviation.
UNSEEN = 0.5
DRAWS = 4000
MOST_UNITS = 400  # more subjects than this are left out in groups, which bounds time and memory
LONE = 1e-8  # a direction with less of its information left has lost its only subject


@dataclass(frozen=True)
class FlexibleModel:
    """The second fit, as a method hands it over."""

    terms: FixedTerms
    smoothing: Array  # (curve,) the estimate's own smoothing parameters, which are upper limits
    least_df: float  # degrees of freedom that a curve's penalised coordinates keep in the centre


class RobustFit:
    """``weigh`` multiplies columns (row, k) by V^-1, where V is var(y) over ``noise_variance``."""

    def __init__(
        self,
        flexible: FlexibleModel,
        design: Design,
        weigh: Callable[[Array], Array],
        noise_variance: float,
    ) -> None:
        model = flexible.terms
        self._model, self._at = model, spans(design.fixed, model.expansions)
        self._unit, y = _units(design), design.response.values

        # To save digits, whiten the unpenalised columns and take their fit out of y.
        free, turn = ~model.roughness.any(axis=0), np.eye(model.columns.shape[1])
        turn[np.ix_(free, free)] = orthonormalising(model.columns[:, free])
        x, transform = model.columns @ turn, model.transform @ turn
        start = free * (y @ x) / len(y)
        both = np.column_stack([x, y - x @ start])
        cross = per_subject(self._unit, both, weigh(both))  # each subject's [W y]' V^-1 [W y]
        total = cross.sum(axis=0)

        # Steps 1 and 2. ``root`` is such that (A + G)^-1 = root root', with A = W' V^-1 W.
        prior, smoothing = _smoothing(total, len(y), flexible)
        penalty = smoothing @ model.roughness
        root = np.linalg.inv(np.linalg.cholesky(total[:-1, :-1] + np.diag(penalty))).T
        coef = root @ (total[-1, :-1] @ root)
        self._centre, self._to_coef = transform @ (start + coef), transform @ root

        # Step 3. Without subject i, the fit moves by (A + G - A_i)^-1 W_i' V_i^-1 residuals_i.
        self._leverage = root.T @ cross[:, :-1, :-1] @ root
        left, axes = np.linalg.eigh(np.eye(len(root)) - self._leverage)
        scores = (cross[:, :-1] @ np.append(-coef, 1.0)) @ root
        along = ratio(np.einsum("ip,ipk->ik", scores, axes), left * (left > LONE))
        self._steps = np.einsum("ipk,ik->ip", axes, along) @ self._to_coef.T

        # Step 4. The bias is (A + G)^-1 G theta, and the prior says how large theta is.
        # What one subject alone determines has no jackknife, so it takes the model's variance.
        shrunk = self._to_coef @ root.T * ratio(penalty, np.sqrt(prior @ model.roughness))
        unseen = [UNSEEN * own / np.sqrt(k) for own, k in zip(model.unseen, prior, strict=True)]
        lone = self._to_coef @ axes.mT[left <= LONE].T
        self._allowance = np.sqrt(noise_variance) * np.hstack([shrunk, *unseen, lone]).T

    def estimate(self, name: str, value: Array, seed: int) -> Jackknife:
        """One term, a curve or a number, whose reported estimate is ``value``."""
        at, expansion = self._at[name], self._model.expansions.get(name)
        basis = np.ones((1, 1)) if expansion is None else expansion.basis
        centre, steps = basis @ self._centre[at], self._steps[:, at] @ basis.T
        allowance = self._allowance[:, at] @ basis.T
        if expansion is not None and expansion.basis_error is not None:
            allowance = np.vstack([allowance, expansion.basis_error(centre)])
        if expansion is not None and expansion.basis_steps is not None:
            steps += subject_sums(self._unit) @ expansion.basis_steps(self._centre[at])
        loadings = basis @ self._to_coef[at]
        shares = np.array([np.sum(loadings @ own * loadings, axis=1) for own in self._leverage])
        shares = np.maximum(shares, 0.0)

        # The allowance enters as further subjects without leverage. Its symmetric square root has
        # many small rows, so that their sum with random signs is close to normal.
        _, sizes, shapes = np.linalg.svd(allowance, full_matrices=False)
        extra = (shapes.T * sizes @ shapes)[: len(basis) * sizes.any()]
        shares = np.vstack([ratio(shares, shares.sum(axis=0)), np.zeros_like(extra)])
        draws = 0 if expansion is None else DRAWS
        multipliers = webb_multipliers(len(shares), draws, np.random.default_rng(seed)).T
        return Jackknife(value, centre, np.vstack([steps, extra]), shares, multipliers)


def _units(design: Design) -> Array:
    """Number each row's subject, or group of subjects, whatever the labels and the row order."""
    ranks = np.argsort(np.argsort(np.bincount(design.subject, design.response.values)))
    # Groups dealt out in order of the response would be too much alike, so shuffle the ranks.
    shuffled = np.random.default_rng(0).permutation(len(ranks))[ranks]
    return shuffled[design.subject] % MOST_UNITS


def _smoothing(cross: Array, rows: int, model: FlexibleModel) -> tuple[Array, Array]:
    """Each curve's smoothing parameter for the prior, and for the band's centre.

    The best value often gives a straight line, only because the data are too weak to show a bend.
    The least within ``SLACK`` of the best says how large a bend could have gone unnoticed, and sets
    the prior. The centre may smooth less still, so that the first few bends are never assumed away.
    """
    roughness = model.terms.roughness
    prior, rough = model.smoothing.copy(), np.flatnonzero(roughness.any(axis=1))
    for curve in rough:
        prior[curve] = min(prior[curve], candidates(roughness[curve], rows)[0])
    centre = prior.copy()
    for curve in rough:
        path = penalty_path(cross, rows, roughness, prior, int(curve))
        likely = path.candidates[path.reml <= path.reml.min() + SLACK]
        prior[curve] = min(prior[curve], likely.min())
        supple = path.candidates[path.df >= min(model.least_df, MOST_OF * path.df.max())]
        lightest = path.candidates[-1]  # It stands in if the curves can show no bend at all.
        first_bend = path.candidates[path.df >= 0.5].max(initial=lightest)
        light_enough = max(supple.max(initial=lightest), first_bend / REACH)
        centre[curve] = min(prior[curve], light_enough)
    return prior, centre
