"""What ``sofr_spline`` returns: its smoothing parameters, and notes on a doubtful fit."""

import numpy as np
import pandas as pd

from fdalab.core.arrays import Seed
from fdalab.data.arguments import listing
from fdalab.data.design import Design
from fdalab.models.scalar_fit import ABSENT, Estimates, ScalarFit
from fdalab.models.scalar_robust import FlexibleModel
from fdalab.models.sofr_spline.design import Individual, Population
from fdalab.models.sofr_spline.smoothing import Solution


class SplineRegression(ScalarFit):
    """The result of ``sofr_spline``.

    ``smoothing`` has a row for each curve: both smoothing parameters, and the degrees of freedom
    of its population slope. ``converged`` says whether EM reached its optimum.
    """

    def __init__(
        self,
        design: Design,
        fixed: Population,
        random: Individual,
        found: Solution,
        estimates: Estimates,
        flexible: FlexibleModel | None,
        seed: Seed,
    ) -> None:
        self.smoothing, self.converged = _smoothing_table(fixed, random, found), found.converged
        super().__init__(
            "Scalar-on-function mixed model by penalised splines",
            design,
            fixed.expansions,
            random.expansions,
            estimates,
            flexible,
            facts={f"curve {name}": term.describe() for name, term in fixed.terms.items()},
            tables={"Smoothing": self.smoothing},
            notes=[*fixed.notes(), *_warnings(design, random, found)],
            seed=seed,
        )


def _smoothing_table(fixed: Population, random: Individual, found: Solution) -> pd.DataFrame:
    kept = 1 - np.diag(found.state.coef_covariance) * (found.smoothing @ fixed.roughness)
    table = pd.DataFrame({"smoothing": found.smoothing}, index=list(fixed.expansions))
    table["df"] = [kept[fixed.owners == name].sum() for name in table.index]
    table["random_smoothing"] = pd.Series(found.random_smoothing, list(random.expansions))
    return table


def _warnings(design: Design, random: Individual, found: Solution) -> list[str]:
    """A curve's D is singular as a rule, so it is flagged only when nothing is left of it."""
    notes = [] if found.converged else ["EM did not converge. Try fewer random terms."]
    if not found.settled:
        notes.append(
            "The smoothing parameters had not settled when the search stopped, so the slopes may "
            "be too rough or too smooth. Give smoothing= a number, such as the one in the table, "
            "and see how much the slopes change with it."
        )
    for block in np.unique(random.pattern, axis=0)[::-1]:
        names = list(dict.fromkeys(random.owners[block].tolist()))
        values = np.linalg.eigvalsh(found.shrunk[np.ix_(block, block)])
        if values[-1 if names[0] in random.expansions else 0] < ABSENT:
            what = "no variance" if len(names) == 1 else "a singular covariance"
            group = design.random[0].group
            notes.append(f"Boundary fit: {what} of {listing(names)} between levels of {group}.")
    return notes
