"""The exact test at I = 50, J = 20 against lme4 and RLRsim: python benchmarks/sofr_fpca.py

Our time is a whole sweep's CPU time a replicate, with its kernel, simulation and FPCA. R is handed
the scores, already rotated, and is timed on three lmer fits and exactRLRT alone.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from harness import cpu_seconds, report, run_r

import fdalab
from fdalab.simulate.ma2018 import Simulation, simulate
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


if __name__ == "__main__":
    compare(0.0)
    compare(0.04)
