"""sofr_spline on the paper's largest design, and its accelerated EM against the plain one."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
from harness import cpu_seconds, in_fresh_process

import fdalab
from fdalab.models.sofr_spline import em
from fdalab.models.sofr_spline.em import (
    accelerated_em,
    block_power,
    em_step,
    expectation,
    shrink,
)
from fdalab.simulate.liu2017 import simulate

LIMIT = 3.0  # CPU seconds for a fit with all its selection
MOST_PLAIN_STEPS = 3000


def seconds(subjects: int, noise: float, rule: str, repeats: int = 3) -> float:
    found = simulate(subjects=subjects, visits=10, noise=noise, seed=0)
    fit = partial(fdalab.sofr_spline, found.formula, found.data, grid=found.grid)
    return cpu_seconds(partial(fit, smoothing=rule, denoise=noise > 0), repeats)


def against_plain_em() -> None:
    """Both solve the first problem that a fit hands to EM, from the same start."""
    found = simulate(subjects=100, visits=10, seed=0)
    with patch.object(em, "accelerated_em", wraps=accelerated_em) as spy:
        fdalab.sofr_spline(found.formula, found.data, grid=found.grid)
    problem = subjects, fixed_penalty, penalty, pattern, shrunk = spy.call_args_list[0].args

    def criterion(s: np.ndarray) -> float:
        prior = np.linalg.slogdet(np.eye(len(s)) - penalty[:, None] * s)[1]
        return expectation(subjects, fixed_penalty, s).deviance - len(subjects.random) * prior

    ours, best = cpu_seconds(lambda: accelerated_em(*problem)), accelerated_em(*problem)[0]
    start = time.process_time()
    for _ in range(MOST_PLAIN_STEPS):
        d = em_step(subjects, fixed_penalty, shrunk, pattern)
        shrunk = shrink(block_power(d, pattern, 0.5), penalty)[0]
    print(
        f"accelerated EM: {ours:.3g} s; {MOST_PLAIN_STEPS} plain steps: "
        f"{time.process_time() - start:.3g} s, ending {criterion(shrunk) - criterion(best):.2g} "
        "above its criterion"
    )


if __name__ == "__main__":
    for noise, rule in ((0.0, "gcv"), (0.0, "reml"), (1.0, "gcv")):
        taken = seconds(100, noise, rule)
        verdict = "met" if taken <= LIMIT else "MISSED"
        print(f"100 x 10 rows, noise {noise:g}, {rule}: {taken:.3g} s (limit {LIMIT:g}: {verdict})")
    taken, peak = in_fresh_process(seconds, 1000, 1.0, "gcv", 2)
    print(f"1,000 x 10 rows, noise 1, gcv: {taken:.3g} s, peak memory {peak:.2f} GiB")
    against_plain_em()
