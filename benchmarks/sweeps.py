"""The sweep runner against a bare loop, and two jobs against one.

    python benchmarks/sweeps.py [SECONDS]         # by the clock; needs two idle cores
    python benchmarks/sweeps.py --cpu [SECONDS]   # in CPU time, part by part; not on Windows

SECONDS is about how long the bare loop takes: by default 300, or 15 with --cpu. Every time is that
of a whole command, start-up included.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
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


def cpu_clock() -> float:
    """The CPU time of the commands that have ended, their kernels included."""
    times = os.times()
    return times.children_user + times.children_system


class Race:
    def __init__(self, folder: Path, clock: Callable[[], float]) -> None:
        self.folder, self.clock = folder, clock
        (folder / "study.py").write_text(NOTEBOOK + SWEPT)

    def seconds(self, *arguments: str) -> float:
        threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
        command, start = [sys.executable, *arguments], self.clock()
        subprocess.run(command, cwd=self.folder, env=os.environ | threads, check=True)
        return self.clock() - start

    def bare_loop(self, replicates: int) -> float:
        (self.folder / "study.toml").write_text(SWEEP.format(replicates))
        plan = read_plan(self.folder / "study.toml")
        scenarios = [(s.stream, s.given["subjects"]) for s in plan.scenarios]
        loop = BARE.format(scenarios=scenarios, replicates=replicates)
        (self.folder / "bare.py").write_text(NOTEBOOK + loop)
        return self.seconds("bare.py")

    def replicates_for(self, seconds: float) -> int:
        start_up = self.bare_loop(1)
        return max(2, round(seconds * 20 / (self.bare_loop(21) - start_up)))

    def sweep(self, *options: str) -> float:
        """The same replicates as the last bare loop, which must give the same numbers."""
        out = tempfile.mkdtemp(dir=self.folder)
        seconds = self.seconds("-m", "fdalab", "sweep", "study.toml", "--out", out, *options)
        results, bare = pd.read_csv(Path(out, "results.csv")), np.load(self.folder / "bare.npy")
        np.testing.assert_allclose(results["largest"], bare, rtol=1e-12)
        return seconds


def by_the_clock(race: Race, seconds: float) -> None:
    replicates = race.replicates_for(seconds)
    bare, one, two = race.bare_loop(replicates), race.sweep("--jobs=1"), race.sweep("--jobs=2")
    overhead, speed_up = one / bare - 1, one / two
    print(f"4 scenarios of {replicates} replicates, with the same numbers each way")
    print(f"bare loop {bare:.1f} s, one job {one:.1f} s, two jobs {two:.1f} s")
    print(f"overhead {overhead:.1%} (target under 10%: {'met' if overhead < 0.1 else 'MISSED'})")
    print(f"speed-up {speed_up:.2f} (target 1.8: {'met' if speed_up >= 1.8 else 'MISSED'})")


def part_by_part(race: Race, seconds: float) -> None:
    """A tiny sweep in one block and in four gives the fixed parts, and a longer one the rest."""
    tiny, one_block = race.bare_loop(1), race.sweep("--jobs=1")
    per_block = (race.sweep("--jobs=1", "--block-size=1") - one_block) / 3
    fixed = one_block - tiny - per_block
    bare = race.bare_loop(race.replicates_for(seconds))
    ratio = (race.sweep("--jobs=1") - one_block) / (bare - tiny)
    print(f"CPU time: {fixed:.2f} s a sweep, and {per_block:.2f} s a block")
    print(f"{bare:.1f} s of replicates take {ratio:.3f} times as long in a kernel")
    print(f"the fixed parts of five blocks are {(fixed + 5 * per_block) / 300:.1%} of five minutes")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("seconds", nargs="?", type=float)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if arguments.cpu:
            part_by_part(Race(Path(name), cpu_clock), arguments.seconds or 15)
        else:
            by_the_clock(Race(Path(name), time.perf_counter), arguments.seconds or 300)
