"""How right ``fdalab.power`` is, against fresh simulated studies, and how long it takes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from harness import cpu_seconds
from scipy.special import expit

import fdalab

GRID = np.linspace(0, 1, 24)
SHAPES = np.array([np.cos(np.pi * k * GRID) / (1 + k) for k in range(5)])
BUMP = np.exp(-(((GRID - 0.4) / 0.15) ** 2) / 2)
# For each design: the tested term, its true function, the sizes of study, and the family.
DESIGNS = {
    "within": ("x", 0.7 * BUMP, [10, 20, 40], "gaussian"),
    "between": ("arm", 1.3 * BUMP, [12, 20, 40], "gaussian"),
    "binary": ("x", 0.35 * BUMP, [20, 40], "binomial"),
}


def fitted_study(design: str, subjects: int, rng: np.random.Generator) -> Any:
    """Two equal arms; 2 to 8 visits (binary: 12); slopes that differ; skewed, correlated noise."""
    term, effect, _, family = DESIGNS[design]
    visits = rng.integers(2, 9, subjects) if family == "gaussian" else 12
    person = np.repeat(np.arange(subjects), visits)
    data = {"id": person, "arm": person % 2, "x": rng.normal(size=len(person))}
    own, slope = (rng.normal(size=(2, subjects, 5)) @ SHAPES)[:, person]
    y = own + 0.4 * data["x"][:, None] * slope + np.outer(data[term], effect)
    if family == "gaussian":
        y += (rng.exponential(size=(len(y), 5)) - 1) @ SHAPES + 0.5 * rng.normal(size=y.shape)
    else:
        y = 1.0 * (rng.random(y.shape) < expit(y))
    formula = "y ~ arm + x + " + ("(x | id)" if design == "within" else "(1 | id)")
    return fdalab.fui(formula, data | {"y": y}, family=family, grid=GRID, draws=500, seed=rng)


def accuracy(design: str, rng: np.random.Generator) -> None:
    term, effect, sizes, family = DESIGNS[design]
    runs = 400 if family == "gaussian" else 200
    found = [[fitted_study(design, n, rng).test(term).pvalue for _ in range(runs)] for n in sizes]
    large = fitted_study(design, 1000, rng)
    table = {
        f"fresh ({runs})": np.mean(np.array(found) < 0.05, axis=1),
        "pilot of 1000 (1000)": fdalab.power(large, term, sizes, effect, 1000, seed=rng)["power"],
        "no effect (1000)": fdalab.power(large, term, sizes, 0, 1000, seed=rng)["power"],
    }
    print(f"\n{design}\n{pd.DataFrame(table).set_axis(sizes).round(3)}")
    if family != "gaussian":
        return
    pilots, fresh = (
        [fitted_study(design, 8, rng) for _ in range(30)],
        np.mean(np.less(found[1], 0.05)),
    )
    print(f"30 pilots of 8, each predicting {sizes[1]} subjects from 100 studies (fresh: {fresh})")
    for name, planted in {"true effect": effect, "fitted effect": None, "no effect": 0}.items():
        own = [fdalab.power(fit, term, sizes[1], planted, 100, seed=rng).power[0] for fit in pilots]
        low, high = np.quantile(own, [0.1, 0.9])
        off = "" if name == "no effect" else f", off by {np.mean(abs(own - fresh)):.2f} on average"
        print(f"  {name}: mean {np.mean(own):.3f}, middle 80% {low:.2f} to {high:.2f}{off}")


def gait() -> None:
    fit, sizes = (
        fdalab.fui("force ~ pace + (pace | id)", fdalab.datasets.gait()),
        [8, 12, 20, 30, 50],
    )
    seconds = cpu_seconds(lambda: print(fdalab.power(fit, "pace[fast]", sizes, effect=0)), 1)
    print(f"gait, no effect, five sizes by 500 studies: {seconds:.0f} s (target 60)")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "This effect is estimated|For family=")
    gait()
    for seed, design in enumerate(DESIGNS, start=2026):
        accuracy(design, np.random.default_rng(seed))
