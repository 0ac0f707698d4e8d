"""How often the robust bands of negative binomial fits cover the truth, and how wide they are.

python benchmarks/counts_coverage.py [REPLICATES]
"""

import sys

import numpy as np
import pandas as pd

from fdalab import fui

# Subjects, visits, the mean of the log mean, and the shape k.
DESIGNS = {
    "large, very overdispersed": (50, 5, 4.0, 0.2),
    "moderate": (30, 4, 2.0, 2.0),
    "small counts, few subjects": (15, 6, 0.5, 1.0),
}
S = np.linspace(0, 1, 25)
SHAPES = np.array([np.ones_like(S), np.sin(2 * np.pi * S), np.cos(2 * np.pi * S)])


def replicate(seed: int, subjects: int, visits: int, level: float, shape: float) -> list[dict]:
    """Each subject has a random curve, an arm, and a covariate that changes between visits."""
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(subjects), visits)
    truth = {
        "Intercept": level + 0.8 * np.sin(2 * np.pi * S),
        "arm": 0.5 * np.exp(-(((S - 0.6) / 0.15) ** 2)),
        "x": 0.3 * np.cos(np.pi * S),
    }
    data = {"id": person, "arm": person % 2, "x": rng.normal(size=len(person))}
    eta = truth["Intercept"] + np.outer(data["arm"], truth["arm"]) + np.outer(data["x"], truth["x"])
    eta += (rng.normal(size=(subjects, 3)) * [0.4, 0.3, 0.3] @ SHAPES)[person]
    data["y"] = rng.poisson(np.exp(eta) * rng.gamma(shape, 1 / shape, eta.shape))
    fit = fui("y ~ arm + x + (1 | id)", data, family="negative_binomial", grid=S, seed=seed)
    return [
        {
            "term": term,
            "joint": band["joint_lower"].le(truth[term]).all()
            and band["joint_upper"].ge(truth[term]).all(),
            "pointwise": (band["lower"].le(truth[term]) & band["upper"].ge(truth[term])).mean(),
            "joint width": (band["joint_upper"] - band["joint_lower"]).mean(),
            "bias": (band["estimate"] - truth[term]).mean(),
            "failed locations": (~fit.pointwise.status.isin(["ok", "boundary"])).mean(),
        }
        for term, band in fit.bands().groupby("term")
    ]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for name, design in DESIGNS.items():
        rows = pd.DataFrame([row for seed in range(count) for row in replicate(seed, *design)])
        print(
            f"{name}, {count} replicates",
            rows.groupby("term").mean().round(3),
            sep="\n",
            flush=True,
        )
