"""Shared by the tests of sweeps: small notebooks, and the command as a process of its own."""

import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from textwrap import dedent, indent

import numpy as np
import psutil
import pytest

from fdalab.studies.sweeps.plan import read_plan
from fdalab.studies.sweeps.replicates import generator

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

NOTEBOOK = """\
# %% tags=["parameters"]
shift = 0.0

# %%
import os
import time
from pathlib import Path

from fdalab.studies import run_replicates

{setup}

def one_replicate(rng, shift):
    number = rng.bit_generator.seed_seq.spawn_key[-1]
    with open({log!r}, "a") as log:
        print(shift, number, os.getpid(), file=log)
{body}
    return {{"draw": shift + rng.standard_normal()}}


run_replicates(one_replicate)
"""


class Study:
    """A sweep whose replicates each log that they ran, and in which process."""

    def __init__(self, folder, *, setup="", body="", replicates=6, shifts=(0, 1)):
        self.folder, self.out = folder, folder / "out"
        self.file, self.notebook = folder / "study.toml", folder / "study.py"
        self.log = folder / "log"
        self.log.touch()
        code = {"setup": dedent(setup), "body": indent(dedent(body), "    ")}
        self.notebook.write_text(NOTEBOOK.format(log=str(self.log), **code))
        self.file.write_text(
            f'notebook = "study.py"\nseed = 3\nreplicates = {replicates}\n'
            f"[grid]\nshift = {list(shifts)}\n"
        )

    def calls(self):
        lines = (line.split() for line in self.log.read_text().splitlines())
        return [(int(shift), int(number), int(pid)) for shift, number, pid in lines]

    def ran(self):
        return sorted(call[:2] for call in self.calls())

    def assert_exact(self, results, replicates=None):
        """Every replicate once, with the value that a bare loop gives."""
        plan = read_plan(self.file, replicates=replicates)
        expected = [
            (s.given["shift"], k, s.given["shift"] + generator(3, s.stream, k).standard_normal())
            for s in plan.scenarios
            for k in range(s.replicates)
        ]
        np.testing.assert_array_equal(results[["shift", "replicate", "draw"]], expected)

    def wait_for_kernels_to_end(self):
        pids = {pid for _, _, pid in self.calls()}
        assert pids
        wait_until(lambda: not any(map(alive, pids)))


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


@contextmanager
def driver(*arguments):
    """``fdalab sweep`` in a process that takes Ctrl-C, even where the tests' shell ignores it."""
    code = (
        "import signal, sys; from fdalab.cli import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    command = [sys.executable, "-c", code, "sweep", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
