"""What ``fdalab.wfmm`` returns: credible bands, and whether the chains converged."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import Band
from fdalab.core.inference.contributions import Contributions
from fdalab.core.inference.draws import Draws
from fdalab.models.basis_fit import PosteriorFit, Standardised
from fdalab.models.wfmm.spike_slab import convergence
from fdalab.results.functions import Function

_MAX_RHAT, _MIN_EFFECTIVE = 1.05, 100


@dataclass(frozen=True)
class _CredibleBand(Band):
    """A spike makes the posterior skewed, so the pointwise band is made of its quantiles."""

    errors: Array = field(kw_only=True)  # (draw, location)

    def pointwise(self, level: float) -> tuple[Array, Array]:
        lower, upper = np.quantile(self.errors, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self.centre + lower, self.centre + upper


class WfmmFit(PosteriorFit):
    """``convergence`` has each term's worst split R-hat and effective sample size on the grid."""

    def __init__(
        self,
        arrays: Standardised,
        sample: Array,
        effects: Array,
        theta: Array,
        errors: Contributions | Draws,
        facts: dict[str, object],
    ) -> None:
        """``sample`` is (draw, chain, term, location), and ``theta`` has step 2's REML fits."""
        design, notes = arrays.design, _notes(arrays, theta)
        rhat, effective = convergence(sample[..., arrays.support.usable])
        self.convergence = pd.DataFrame(
            {"rhat": rhat.max(axis=1), "effective_draws": effective.min(axis=1).round()},
            index=[column.name for column in design.fixed],
        )
        self.converged = bool(rhat.max() <= _MAX_RHAT and effective.min() >= _MIN_EFFECTIVE)
        if not self.converged:
            notes.append(
                f"Not converged: R-hat is above {_MAX_RHAT}, or there are fewer than "
                f"{_MIN_EFFECTIVE} effective draws. Raise draws and burn_in."
            )
        title = "Wavelet-based functional mixed model (WFMM)"
        tables = {"Convergence, at the worst point of the grid": self.convergence}
        own = arrays.effects(effects)
        super().__init__(
            title,
            design,
            errors.coef,
            own,
            errors,
            arrays.support,
            facts=facts,
            tables=tables,
            notes=notes,
        )

    def _make_functions(self) -> dict[str, Function]:
        functions = super()._make_functions()
        if isinstance(self._inference, Draws):
            for k, (name, own) in enumerate(functions.items()):
                errors = self._inference.errors[:, k] * own.fitted
                functions[name] = replace(own, band=_CredibleBand(**vars(own.band), errors=errors))
        return functions


def _notes(arrays: Standardised, theta: Array) -> list[str]:
    notes, singular = [], arrays.structure.on_boundary(theta)
    # Fine detail seldom differs between subjects, so half of these are on the boundary as a rule.
    if arrays.design.random and singular.mean() > 0.75:
        notes.append(
            f"Boundary fit: REML finds a zero variance or a correlation of one in the random "
            f"effects at {singular.sum()} of {len(theta)} wavelet coefficients."
        )
    if gaps := np.isnan(arrays.y).sum():
        notes.append(
            f"For the sampler, {gaps} missing values were interpolated and taken as observed."
        )
    if np.ptp(steps := np.diff(arrays.support.grid)) > 0.1 * steps.mean():
        notes.append("The grid is uneven, but wavelets treat its points as equally spaced.")
    return notes
