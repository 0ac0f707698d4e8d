"""What ``sofr_fpca`` returns, and its test of whether slope functions differ (section 4)."""

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array, Seed
from fdalab.core.mixed.models import BOUNDARY, MixedFit
from fdalab.data.arguments import check_choice, check_count, listing, seeded
from fdalab.models.scalar_fit import Estimates, ScalarFit
from fdalab.models.scalar_robust import FlexibleModel
from fdalab.models.sofr_fpca import rlrt
from fdalab.models.sofr_fpca.score_model import ScoreModel
from fdalab.results.summary import HypothesisTest

TESTS = ("exact", "asymptotic", "bonferroni", "benjamini-hochberg")


class FpcaRegression(ScalarFit):
    """What ``sofr_fpca`` returns.

    ``components`` maps each curve's name to its ``fpca``. ``variances`` lists the variance of
    each random effect, and ``deviance`` is lme4's REML criterion.
    """

    def __init__(
        self,
        model: ScoreModel,
        variances: str,
        found: MixedFit,
        covariance: Array,
        flexible: FlexibleModel | None,
        seed: Seed,
    ) -> None:
        self._model, self._pattern = model, model.pattern(variances)
        self.components, self.deviance = model.components, float(found.deviance[0])
        index = [
            f"{name}[{k + 1}]" if name in self.components else name
            for name, at in model.at.items()
            for k in range(at.stop - at.start)
        ]
        added = np.diag(covariance) * (model.z**2).mean(axis=0) / found.residual_variance[0]
        self.variances = pd.Series(np.diag(covariance) * (added > 1e-6), index, name="variance")

        facts: dict[str, object] = {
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
            flexible,
            facts=facts | {"REML criterion": f"{self.deviance:.2f}"},
            tables={"Random effects": table} if index else {},
            notes=self._remarks(found),
            seed=seed,
        )

    def _remarks(self, found: MixedFit) -> list[str]:
        model, notes = self._model, []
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

        # 1. Fit with and without the tested variance: the shared one, or each component's in turn.
        at, pattern, tied = model.at[name], self._pattern.copy(), method in ("exact", "asymptotic")
        pattern[at] = model.pattern("equal" if tied else "unequal")[at]
        full = model.fit(pattern)[0]
        tested = [at] if tied else [slice(k, k + 1) for k in range(at.start, at.stop)]
        ratios = [model.statistic(pattern, part, full) for part in tested]

        # 2. Refer each ratio to its distribution under the null hypothesis.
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
