"""How often fui's default test rejects a true hypothesis where few subjects inform the term."""

import numpy as np

import fdalab

RUNS, SUBJECTS, POINTS = 500, 30, 20
subject, s = np.arange(SUBJECTS).repeat(2), np.arange(POINTS)
shapes = np.array([s**0, np.sin(s / 3), np.cos(s / 3)])

for design in ("3 in an arm", "2 in an arm", "unequal lengths"):
    rng, rejected = np.random.default_rng(2026), 0
    for _ in range(RUNS):
        y = rng.normal((rng.normal(size=(SUBJECTS, 3)) @ shapes)[subject], 0.5)
        if design == "unequal lengths":  # Four subjects reach the last position.
            arm = subject % 2
            y[s >= np.maximum(POINTS - subject[:, None] // 4 * 2, POINTS // 2)] = np.nan
        else:
            arm = subject < int(design[0])
        fit = fdalab.fui("y ~ arm + (1 | id)", {"y": y, "arm": arm, "id": subject}, seed=rng)
        rejected += fit.test("arm").pvalue <= 0.05
    print(f"{design}: {rejected / RUNS:.1%} of {RUNS} runs")
