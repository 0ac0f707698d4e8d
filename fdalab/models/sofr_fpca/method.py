"""Scalar-on-function mixed regression by principal components (Ma, Liu, Xiao, Lindquist, 2018).

    y_ij = z_ij'(gamma + gamma_i) + integral of (beta(t) + beta_i(t)) x_ij(t) dt + e_ij        (1)

Writing beta and beta_i in the eigenfunctions of x turns this into a linear mixed model in the
curves' scores.
"""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.core.mixed.linear import fit_lmm, working_size
from fdalab.core.mixed.models import BOUNDARY, CONSTANT, NOT_CONVERGED, MixedFit
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.data.arguments import check_choice, check_count, listing, seeded
from fdalab.data.build import build_design
from fdalab.data.design import Data, Design, Grid, Needs
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fpca import PrincipalComponents, decompose
from fdalab.models.scalar_fit import (
    Estimates,
    Expansion,
    ScalarFit,
    check_scalar_design,
    random_columns,
    regressors,
    spans,
    subject_products,
)
from fdalab.models.sofr_fpca import rlrt
from fdalab.results.summary import HypothesisTest

VARIANCES = ("unequal", "equal", "none")
TESTS = ("exact", "asymptotic", "bonferroni", "benjamini-hochberg")
EXACT_SPECTRUM = 2000  # subjects times components; see core.rlrt.spectrum
_NEEDS = Needs("sofr_fpca", response="number", curves="required")


def sofr_fpca(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    components: int | float | str | Mapping[str, int | float | str] = 0.95,
    variances: str = "unequal",
    basis_size: int | None = None,
    degree: int = 3,
    penalty: float | None = None,
    seed: Seed = 0,
) -> "FpcaRegression":
    """Regress a number on curves, with slope functions that may differ between subjects.

    Lesson 9 of the course builds it by hand.

    formula: such as ``"y ~ z + x + (0 + z + x || id)"``, where x is a curve.
    components: as in ``fpca``, or a mapping from curve names to that.
    variances: of a subject's coefficients on the eigenfunctions. ``"unequal"`` gives each
        component its own, ``"equal"`` one for all, and ``"none"`` sets them to zero.
    basis_size, degree, penalty: the smoother of ``fpca``. By default FACE smooths less here, as
        the eigenfunctions' bias would pass into the slope functions.
    seed: for the joint bands.
    """
    check_choice("variances", variances, VARIANCES)
    design = build_design(formula, data, grid=grid, needs=_NEEDS)
    check_scalar_design(design, "sofr_fpca")

    # 1. Eigenfunctions and predicted scores of each noisy curve (2).
    curves = [column for column in design.fixed if column.is_curve]
    names = [curve.name for curve in curves]
    counts = (
        dict(components) if isinstance(components, Mapping) else dict.fromkeys(names, components)
    )
    if set(counts) != set(names):
        raise InputError(
            f"components must name the curves {listing(names)}, not {listing(counts)}."
        )
    found = {}
    for curve in curves:
        where = curve.values, np.asarray(curve.grid), curve.name, design.rows
        smoother = "auto", basis_size, degree, penalty
        found[curve.name] = decompose(*where, counts[curve.name], *smoother, undersmooth=True)

    # 2. The mixed model in the scores (5), by REML.
    return FpcaRegression(_ScoreModel(design, found), variances, seed)


class _ScoreModel:
    """Equation (5), ready to be fitted under any pattern of variances.

    A pattern labels each random coefficient: equal labels share a variance, and -1 has none.
    """

    def __init__(self, design: Design, components: dict[str, PrincipalComponents]) -> None:
        self.design, self.components = design, components
        self.expansions = {
            name: Expansion(found.eigenfunctions.to_numpy(), found._score, found._error)
            for name, found in components.items()
        }
        self.x = regressors(design.fixed, self.expansions, len(design.rows))
        self.z = regressors(random_columns(design), self.expansions, len(design.rows))
        self.at = spans(random_columns(design), self.expansions)
        self.sizes = ", ".join(
            f"{len(c.eigenvalues)} of {name!r}" for name, c in components.items()
        )
        if self.x.shape[1] >= len(self.x):
            self._refuse(f"{len(self.x)} rows are too few for {self.x.shape[1]} fixed coefficients")

    def pattern(self, variances: str) -> Array:
        labels = np.arange(self.z.shape[1])
        for name in self.at.keys() & self.components.keys():
            if variances != "unequal":
                labels[self.at[name]] = self.at[name].start if variances == "equal" else -1
        return labels

    def fit(self, pattern: Array) -> tuple[MixedFit, Array]:
        """The fit, and the covariance (q, q) of all the random coefficients."""
        terms, order = [], []
        for bar in self.design.random:
            numbers = [self.at[c.name].start for c in bar.columns if not c.is_curve]
            if bar.correlated and len(numbers) > 1:
                terms.append(Term(self.z[:, numbers], bar.codes))
                order += numbers
        rest = [k for k in np.flatnonzero(pattern >= 0) if k not in order]
        if rest:
            terms.append(Term(self.z[:, rest], self.design.subject, pattern[rest].tolist()))
        order += rest
        structure = build_structure(terms, len(self.x))
        check_memory(
            100 * working_size(structure, self.x.shape[1]),
            f"sofr_fpca with {structure.subjects:,} subjects and the components {self.sizes}",
            "Use fewer components.",
        )
        found = fit_lmm(self.x, self.design.response.values[None], structure)
        self._check(found.status[0], found.usable[0])
        covariance = np.zeros((len(pattern), len(pattern)))
        if order:
            covariance[np.ix_(order, order)] = found.random_covariance[0]
        return found, covariance

    def _check(self, status: str, usable: bool) -> None:
        if usable:
            return
        response = self.design.response.name
        if status == CONSTANT:
            raise InputError(f"The fixed terms give {response!r} exactly. Drop the one that does.")
        self._refuse(
            f"REML did not converge: the random effects may leave no noise in {response!r}"
            if status == NOT_CONVERGED
            else "The scores are aliased with the other terms"
        )

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{cause}. Use fewer components than {self.sizes}, or drop a term.")

    def statistic(self, pattern: Array, tested: slice, full: MixedFit) -> float:
        """The restricted likelihood ratio of ``full`` to ``pattern`` without ``tested``."""
        reduced = pattern.copy()
        reduced[tested] = -1
        ratio = float(self.fit(reduced)[0].deviance[0] - full.deviance[0])
        return ratio if ratio >= rlrt.ZERO else 0.0

    def p_value(self, ratio: float, tested: slice, draws: int, rng: np.random.Generator) -> float:
        """The exact p-value, from the spectrum of the ``tested`` coefficients' regressors."""
        z, frame = self.z[:, tested], np.linalg.qr(self.x).Q
        codes, width = self.design.subject, z.shape[1]
        products = subject_products(codes, codes.max() + 1, z, np.hstack([z, frame]))
        turned = rlrt.rotate(products[..., :width], products[..., width:])
        mu = rlrt.spectrum(*turned, np.eye(frame.shape[1]), EXACT_SPECTRUM)
        return rlrt.exact_p_value(ratio, mu, len(frame) - frame.shape[1], draws, rng)


class FpcaRegression(ScalarFit):
    """What ``sofr_fpca`` returns.

    ``components`` maps each curve's name to its ``fpca``. ``variances`` lists the variance of
    each random effect, and ``deviance`` is lme4's REML criterion.
    """

    def __init__(self, model: _ScoreModel, variances: str, seed: Seed) -> None:
        self._model, self._pattern = model, model.pattern(variances)
        found, covariance = model.fit(self._pattern)
        self.components, self.deviance = model.components, float(found.deviance[0])
        index = [
            f"{name}[{k + 1}]" if name in self.components else name
            for name, at in model.at.items()
            for k in range(at.stop - at.start)
        ]
        added = np.diag(covariance) * (model.z**2).mean(axis=0) / found.residual_variance[0]
        self.variances = pd.Series(np.diag(covariance) * (added > 1e-6), index, name="variance")

        facts: dict[str, Any] = {
            f"components of {name}": f"{len(c.eigenvalues)} by {c.method.upper()}, with "
            f"{c.variance_share.sum():.1%} of the variance"
            for name, c in self.components.items()
        }
        if model.at.keys() & self.components.keys():
            facts["slope variances"] = variances
        table = pd.concat([self.variances, np.sqrt(self.variances).rename("sd")], axis=1)
        super().__init__(
            "Scalar-on-function mixed model by principal components",
            model.design,
            model.expansions,
            model.expansions,
            Estimates(found.coef[0], found.covariance[0], covariance, found.residual_variance[0]),
            facts=facts | {"REML criterion": f"{self.deviance:.2f}"},
            tables={"Random effects": table} if index else {},
            notes=self._remarks(found),
            seed=seed,
        )

    def _remarks(self, found: MixedFit) -> list[str]:
        model = self._model
        notes = [f"{name}: {n}" for name, c in self.components.items() for n in c.summary().notes]
        if found.status[0] == BOUNDARY and (self._pattern >= 0).any():
            zero = self.variances.index[(self.variances == 0) & (self._pattern >= 0)]
            what = f"no variance for {listing(zero)}" if len(zero) else "a singular covariance"
            notes.append(f"The fit is on the boundary, with {what}.")
        for bar in model.design.random:
            if bar.correlated and any(column.is_curve for column in bar.columns):
                notes.append("A random slope function is independent of the other random effects.")
        return list(dict.fromkeys(notes))

    def test_random(
        self,
        term: str | None = None,
        *,
        method: str = "exact",
        draws: int = 10_000,
        seed: Seed = 0,
    ) -> HypothesisTest:
        """Test whether a curve's slope function differs between subjects (section 4).

        ``"exact"`` gives the curve's components one variance (6), whatever the fit gave them, and
        refers the restricted likelihood ratio to ``draws`` of its finite-sample distribution.
        ``"asymptotic"`` refers it to the usual mixture of chi-squares. ``"bonferroni"`` and
        ``"benjamini-hochberg"`` test each component's own variance exactly, and report the
        largest ratio with the smallest adjusted p-value.
        """
        check_choice("method", method, TESTS)
        check_count("draws", draws)
        name, model, rng = self._varying(term), self._model, seeded(seed)
        at, pattern, tied = model.at[name], self._pattern.copy(), method in ("exact", "asymptotic")
        pattern[at] = model.pattern("equal" if tied else "unequal")[at]
        full = model.fit(pattern)[0]
        tested = [at] if tied else [slice(k, k + 1) for k in range(at.start, at.stop)]
        ratios = [model.statistic(pattern, part, full) for part in tested]

        how = "restricted likelihood ratio, "
        if method == "asymptotic":
            pvalue, how = rlrt.mixture_p_value(np.array(ratios[0])), how + "chi-square mixture"
        else:
            each = [model.p_value(*pair, draws, rng) for pair in zip(ratios, tested, strict=True)]
            adjust = rlrt.bonferroni if method == "bonferroni" else rlrt.benjamini_hochberg
            pvalue, how = adjust(np.array(each)), how + f"{draws:,} exact null draws"
            how += "" if tied else f", {method.title()} over {len(tested)} components"
        hypothesis = f"the slope function of {name} is the same for every subject"
        return HypothesisTest(hypothesis, max(ratios), float(pvalue), how)
