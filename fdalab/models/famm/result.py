"""What ``fdalab.famm`` returns."""

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import band_from_draws
from fdalab.data.design import Design
from fdalab.models.basis_fit import PosteriorFit, Standardised
from fdalab.models.famm.additive import AdditiveFit


class FammFit(PosteriorFit):
    """``standard_deviations`` has the size of each random part of a curve, over rows and grid."""

    def __init__(self, arrays: Standardised, fit: AdditiveFit, errors: Array) -> None:
        design, coef = arrays.design, arrays.coef(fit.coef)
        se = np.linalg.norm(arrays.coef(fit.root), axis=0)
        names = [f"{c.name} | {term.group}" for term in design.random for c in term.columns]
        names = [*names, "smooth residual"][: len(fit.variances)]
        spreads = pd.Series(np.sqrt([*fit.variances, fit.noise_variance]), [*names, "noise"])
        self.standard_deviations, self.converged = spreads.rename("sd"), fit.converged
        edf = [f"{edf:.1f} ({c.name})" for c, edf in zip(design.fixed, fit.edf, strict=True)]
        super().__init__(
            "Functional additive mixed model (FAMM)",
            design,
            [band_from_draws(coef[a], errors[:, a], se[a]) for a in range(len(coef))],
            errors,
            arrays.effects(fit.effects),
            facts={"effective degrees of freedom": ", ".join(edf)},
            tables={"Typical size of each random part of a curve": spreads.to_frame("sd")},
            notes=arrays.notes + _notes(design, spreads, fit.correlation, fit.converged),
        )


def _notes(design: Design, spreads: pd.Series, correlation: float, converged: bool) -> list[str]:
    notes = []
    if not converged:
        notes.append("REML did not converge. Try fewer random terms, or a smaller basis_size.")
    if vanished := list(spreads.index[spreads < 0.01 * spreads["noise"]]):
        notes.append(f"Boundary fit: the variance is zero for {', '.join(vanished)}.")
    if any(term.correlated and len(term.columns) > 1 for term in design.random):
        notes.append(
            "A group's random functions are taken as independent at the covariates' means."
        )
    if correlation > 0.2:
        remedy = "a larger basis_size" if "smooth residual" in spreads else "smooth_residual=True"
        notes.append(
            f"Neighbouring residuals have correlation {correlation:.2f} where the model has none, "
            f"so the bands may be too narrow. Try {remedy}."
        )
    return notes
