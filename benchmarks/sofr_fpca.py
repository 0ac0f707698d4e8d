"""The exact test at I = 50, J = 20 against lme4 and RLRsim: python benchmarks/sofr_fpca.py

Our time is a whole sweep's CPU time a replicate, with its kernel, simulation and FPCA. R is handed
the scores, already rotated, and is timed on three lmer fits and exactRLRT alone.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from harness import cpu_seconds, report, run_r

import fdalab
from fdalab.models.sofr_fpca import rlrt
from fdalab.simulate.ma2018 import EIGENFUNCTIONS, Scenario, Simulation, condense, simulate
from fdalab.studies import sweep

ROOT = Path(__file__).parents[1]
DESIGN = {"subjects": 50, "visits": 20, "signal_to_noise": 3}
REPLICATES, PEER_REPLICATES, TARGET = 2000, 8, 20
PEER = """
turned <- lapply(split(table, table$replicate), rotate)
invisible(three_fits_and_test(turned[[1]]))
result <- cpu(for (one in turned) three_fits_and_test(one)) / length(turned)
"""


def in_a_sweep(variance: float) -> float:
    study = {
        "notebook": str(ROOT / "simulations" / "ma2018_tests.py"),
        "replicates": REPLICATES,
        "fixed": DESIGN | {"slope_variance": variance},
    }
    with TemporaryDirectory() as folder:
        return sweep(study, out=folder, jobs=1).manifest["cpu_seconds"] / REPLICATES


def compare(variance: float) -> None:
    tables = [
        simulate(**DESIGN, slope_variance=variance, seed=k).data for k in range(PEER_REPLICATES)
    ]
    fits = [fdalab.sofr_fpca(Simulation.formula, table, components=3) for table in tables]
    scored = [
        table[["id", "y", "z"]].join(fit.components["x"].scores.add_prefix("a")).assign(replicate=k)
        for k, (table, fit) in enumerate(zip(tables, fits, strict=True))
    ]
    functions = (ROOT / "tests" / "reference" / "sofr_fpca_test.R").read_text()
    peer = run_r(functions + PEER, table=pd.concat(scored))
    report(f"tau^2 = {variance}, a test inside a sweep", in_a_sweep(variance), peer, TARGET)
    alone = cpu_seconds(lambda: [fit.test_random() for fit in fits], repeats=1) / len(fits)
    print(f"tau^2 = {variance}, test_random alone: {alone:.3g} s, {peer / alone:.1f} times faster")


def price_of_the_shortcuts(draws: int = 1_000_000) -> None:
    """One p-value from the exact spectrum, and from the pooled diagonal one that sweeps use."""
    rng = np.random.default_rng(0)
    columns = condense(Scenario(50, 20, regressors=3), [rng], EIGENFUNCTIONS).columns[0]
    products, df = (columns.mT @ columns)[:, :-1, :-1], 50 * 20 - 5
    parts = *rlrt.rotate(products[:, 2:, 2:], products[:, 2:]), products.sum(axis=0)
    exact = rlrt.exact_p_value(2.5, rlrt.spectrum(*parts, exact_up_to=150), df, draws, rng)
    values, counts = rlrt.pool(rlrt.spectrum(*parts, exact_up_to=0)[None])
    weights = rlrt._boundary(np.array([2.5]), values, counts, df)[0]
    dfs = np.append(df - counts.sum(), counts)
    short = sum(rlrt._exceedances(weights, dfs, draws // 100, rng) for _ in range(100)) / draws
    se = np.sqrt(2 * exact * (1 - exact) / draws)
    print(f"p-value of a ratio of 2.5: {exact:.4f} exactly, {short:.4f} in sweeps (se {se:.4f})")


if __name__ == "__main__":
    compare(0.0)
    compare(0.04)
    price_of_the_shortcuts()
