"""What ``fdalab.famm`` returns."""

import numpy as np
import pandas as pd

from fdalab.core.inference.contributions import Contributions
from fdalab.core.inference.draws import Draws
from fdalab.data.arguments import listing
from fdalab.data.design import Design
from fdalab.models.basis_fit import PosteriorFit, Standardised
from fdalab.models.famm.additive import AdditiveFit


class FammFit(PosteriorFit):
    """``standard_deviations`` has the size of each random part of a curve, over rows and grid."""

    def __init__(
        self,
        arrays: Standardised,
        fit: AdditiveFit,
        errors: Contributions | Draws,
        notes: list[str],
    ) -> None:
        design, published = arrays.design, isinstance(errors, Draws)
        names = [f"{c.name} | {term.group}" for term in design.random for c in term.columns]
        names = [*names, "smooth residual"][: len(fit.variances)]
        spreads = pd.Series(np.sqrt([*fit.variances, fit.noise_variance]), [*names, "noise"])
        self.standard_deviations, self.converged = spreads.rename("sd"), fit.converged
        edf = [f"{edf:.1f} ({c.name})" for c, edf in zip(design.fixed, fit.edf, strict=True)]
        super().__init__(
            "Functional additive mixed model (FAMM)",
            design,
            errors.coef,
            arrays.effects(fit.effects),
            errors,
            arrays.support,
            facts={
                "inference": "published" if published else "robust",
                "effective degrees of freedom": ", ".join(edf),
            },
            tables={"Typical size of each random part of a curve": spreads.to_frame("sd")},
            notes=notes + _notes(design, fit, spreads, published),
        )


def _notes(design: Design, fit: AdditiveFit, spreads: pd.Series, published: bool) -> list[str]:
    notes = []
    if not fit.converged:
        notes.append(
            "REML did not converge, so the smoothing parameters have not settled. Try fewer random "
            "terms, or a smaller basis_size."
        )
    if full := [
        c.name for c, edf, k in zip(design.fixed, fit.edf, fit.sizes, strict=True) if edf > 0.95 * k
    ]:
        notes.append(
            f"The estimate of {listing(full)} uses nearly all of its splines, and may miss sharp "
            "features. Try a larger basis_size, or intercept_basis_size for the intercept."
        )
    if vanished := list(spreads.index[spreads < 0.01 * spreads["noise"]]):
        notes.append(f"Boundary fit: the variance is zero for {', '.join(vanished)}.")
    if any(term.correlated and len(term.columns) > 1 for term in design.random):
        notes.append(
            "A group's random functions are taken as independent at the covariates' means."
        )
    if fit.correlation > 0.2:
        harm = "the bands may be too narrow" if published else "the penalties may be too small"
        remedy = "a larger basis_size" if "smooth residual" in spreads else "smooth_residual=True"
        notes.append(
            f"Neighbouring residuals have correlation {fit.correlation:.2f} where the model has "
            f"none, so {harm}. Try {remedy}."
        )
    return notes
