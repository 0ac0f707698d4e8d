"""Shared by the benchmarks: one core each, CPU time, and R peers run from the same script."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits


def cpu_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median CPU time of ``work`` on one thread; several repeats get a warm-up first."""
    times = []
    with threadpool_limits(1):
        if repeats > 1:
            work()
        for _ in range(repeats):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return median(times)


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    status = Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) / 2**20


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a module-level function, and its process's peak memory in GiB (Linux)."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def run_r(script: str, **tables: pd.DataFrame) -> Any:
    """Run R on one thread, with each table as a data frame, and return its variable ``result``.

    In the script, ``cpu(expression)`` gives an expression's CPU seconds.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lines = ["cpu <- function(e) sum(system.time(e)[1:2])"]
        for key, table in tables.items():
            table.to_csv(folder / f"{key}.csv", index=False)
            lines.append(f'{key} <- read.csv("{key}.csv")')
        save = 'jsonlite::write_json(result, "out.json", auto_unbox=TRUE, digits=NA, na="null")'
        (folder / "peer.R").write_text("\n".join([*lines, script, save]))
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        try:
            subprocess.run(["Rscript", "peer.R"], cwd=folder, env=os.environ | threads, check=True)
        except FileNotFoundError:
            sys.exit("This script needs R: see docs/benchmarks.md for the packages.")
        return json.loads((folder / "out.json").read_text())


def peak_mib(work: Callable[[], object]) -> float:
    """The most memory that ``work`` has allocated at one time."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def report(what: str, ours: float, peer: float, target: float) -> None:
    """Print one comparison, and whether it meets its target."""
    verdict = "met" if peer / ours >= target else "MISSED"
    print(
        f"{what}: {ours:.3g} s against {peer:.3g} s, {peer / ours:.1f} times faster "
        f"(target {target:g}: {verdict})"
    )
