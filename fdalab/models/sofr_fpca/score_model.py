"""The linear mixed model in the curves' scores xi, equation (5):

    y_ij = alpha + z_ij (gamma + gamma_i) + sum over k of xi_ijk (theta_k + theta_ik) + e_ij.

It is (4) with estimated scores, and (4) is the infinite sum (3) cut off after K components.
"""

from typing import NoReturn

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.mixed.linear import fit_lmm, working_size
from fdalab.core.mixed.models import CONSTANT, NOT_CONVERGED, MixedFit
from fdalab.core.mixed.structure import Term, build_structure
from fdalab.data.design import Design
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fpca import PrincipalComponents
from fdalab.models.scalar_design import per_subject, random_columns, regressors, spans
from fdalab.models.sofr_fpca import rlrt
from fdalab.models.sofr_fpca.expansions import expansion

EXACT_SPECTRUM = 2000  # subjects times components; see rlrt.spectrum


class ScoreModel:
    """Equation (5), ready to be fitted under any pattern of variances.

    ``x`` holds the regressors of the fixed coefficients (alpha, gamma, theta_k), and ``z`` those of
    a subject's own (gamma_i, theta_ik). ``at`` says which columns of ``z`` belong to each term.
    """

    def __init__(self, design: Design, components: dict[str, PrincipalComponents]) -> None:
        self.design, self.components = design, components
        self.expansions = {name: expansion(c, len(design.rows)) for name, c in components.items()}
        self.x = regressors(design.fixed, self.expansions, len(design.rows))
        self.z = regressors(random_columns(design), self.expansions, len(design.rows))
        self.at = spans(random_columns(design), self.expansions)
        self.sizes = ", ".join(
            f"{len(c.eigenvalues)} of {name!r}" for name, c in components.items()
        )
        if self.x.shape[1] >= len(self.x):
            self._refuse(f"{len(self.x)} rows are too few for {self.x.shape[1]} fixed coefficients")

    def pattern(self, variances: str) -> Array:
        """A label for each column of ``z``: equal labels share a variance, and -1 has none."""
        labels = np.arange(self.z.shape[1])
        for name in self.at.keys() & self.components.keys():
            if variances != "unequal":
                labels[self.at[name]] = self.at[name].start if variances == "equal" else -1
        return labels

    def fit(self, pattern: Array) -> tuple[MixedFit, Array]:
        """The fit, and the covariance (q, q) of all the random coefficients."""
        # Numbers that share a single bar are correlated. All the rest are independent.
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
        products = per_subject(codes, z, np.hstack([z, frame]))
        turned = rlrt.rotate(products[..., :width], products[..., width:])
        mu = rlrt.spectrum(*turned, np.eye(frame.shape[1]), EXACT_SPECTRUM)
        return rlrt.exact_p_value(ratio, mu, len(frame) - frame.shape[1], draws, rng)
