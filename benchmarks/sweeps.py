"""The sweep runner against a bare loop, and two jobs against one.

    python benchmarks/sweeps.py [SECONDS]

SECONDS is about how long the bare loop takes (default 180). These are wall-clock times of whole
commands, start-up included, so run this on an idle machine with two cores or more.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from fdalab.studies.sweeps.plan import read_plan

NOTEBOOK = """\
# %% tags=["parameters"]
subjects = 100

# %%
import numpy as np


def one_replicate(rng, subjects):
    y = rng.standard_normal((subjects, 200))
    resamples = (y[rng.integers(subjects, size=subjects)] for _ in range(10))
    return {"largest": np.mean([np.linalg.eigvalsh(np.cov(r.T))[-1] for r in resamples])}

"""
SWEPT = """
from fdalab.studies import run_replicates

run_replicates(one_replicate)
"""
BARE = """
from fdalab.studies.sweeps.replicates import generator

rows = [
    one_replicate(generator(0, stream, k), subjects)["largest"]
    for stream, subjects in {scenarios}
    for k in range({replicates})
]
np.save("bare.npy", rows)
"""
SWEEP = 'notebook = "study.py"\nreplicates = {}\n[grid]\nsubjects = [50, 100, 200, 400]\n'


def wall_seconds(folder: Path, *arguments: str) -> float:
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=os.environ | threads, check=True)
    return time.perf_counter() - start


def bare_loop(folder: Path, replicates: int) -> float:
    (folder / "study.toml").write_text(SWEEP.format(replicates))
    scenarios = [
        (s.stream, s.given["subjects"]) for s in read_plan(folder / "study.toml").scenarios
    ]
    loop = BARE.format(scenarios=scenarios, replicates=replicates)
    (folder / "bare.py").write_text(NOTEBOOK + loop)
    return wall_seconds(folder, "bare.py")


def swept(folder: Path, jobs: int) -> float:
    options = ["--jobs", str(jobs), "--out", f"jobs{jobs}"]
    seconds = wall_seconds(folder, "-m", "fdalab", "sweep", "study.toml", *options)
    results = pd.read_csv(folder / f"jobs{jobs}" / "results.csv")
    np.testing.assert_allclose(results["largest"], np.load(folder / "bare.npy"), rtol=1e-12)
    return seconds


def main(seconds: float) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "study.py").write_text(NOTEBOOK + SWEPT)
        replicates = max(2, round(seconds * 20 / bare_loop(folder, 20)))
        bare, one, two = bare_loop(folder, replicates), swept(folder, 1), swept(folder, 2)
    overhead, speed_up = one / bare - 1, one / two
    print(f"4 scenarios of {replicates} replicates, with the same numbers each way")
    print(f"bare loop {bare:.1f} s, one job {one:.1f} s, two jobs {two:.1f} s")
    print(f"overhead {overhead:.1%} (target under 10%: {'met' if overhead < 0.1 else 'MISSED'})")
    print(f"speed-up {speed_up:.2f} (target 1.8: {'met' if speed_up >= 1.8 else 'MISSED'})")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 180)
