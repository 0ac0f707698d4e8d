"""One block of work in one kernel. A job and its outcome are plain data, so they can travel."""

import errno
import json
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from pathlib import Path

import nbformat

from fdalab.studies.files import cannot_write
from fdalab.studies.sweeps import messages
from fdalab.studies.sweeps.kernel import execute, scratch_folder
from fdalab.studies.sweeps.messages import Assignment, Chunk, Ended, Orders, Running, Stopped
from fdalab.studies.sweeps.plan import Plan, Scenario
from fdalab.studies.sweeps.provenance import Library, hardware
from fdalab.studies.sweeps.replicates import BLOCK_VARIABLE, integer_seed

Piece = tuple[Scenario, range]  # Some replicates of one scenario.

_LAST_CELL = """\
# Added by the sweep: run this block's replicates, of this scenario and then of the others.
from fdalab.studies.sweeps.inside import run_block

run_block(globals())"""
_MIXED = (
    "Stopped, so as not to mix results: {}. "
    "Use the same code everywhere, and leave it alone while a sweep runs."
)


@dataclass
class Job:
    notebook: str
    folder: str | None  # The notebook's own folder; None on a worker that may not see it.
    files: dict[str, bytes]
    orders: Orders


@dataclass
class Outcome:
    chunks: list[Chunk] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # Why a scenario stopped, by its key.
    crash: str | None = None  # Why the block as a whole stopped early.
    running: str | None = None  # The scenario that was then running, if the kernel had started.
    fatal: str | None = None  # Why the whole sweep must stop.
    notebook: str = ""
    hardware: str = ""
    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0


def make_job(
    plan: Plan, pieces: list[Piece], library: Library, seconds: float, piece_seconds: float = inf
) -> Job:
    """A job that works through ``pieces`` in order, and stops early after ``seconds``."""
    simulation = plan.simulation
    orders: Orders = {
        "seed": plan.seed,
        "plain": simulation.plain,
        "seeded": simulation.plain and "seed" in simulation.expressions,
        "code": simulation.code,
        "library": library,
        "seconds": seconds,
        "piece_seconds": piece_seconds,
        "progress": None,
        "pieces": [
            Assignment(scenario=s.key, given=s.given, stream=s.stream, start=r.start, stop=r.stop)
            for s, r in pieces
        ],
    }
    return Job(
        json.dumps(simulation.notebook), str(simulation.path.parent), simulation.files, orders
    )


def run_job(job: Job, stop: Callable[[], bool]) -> Outcome:
    try:
        with scratch_folder() as scratch:
            return _run(job, scratch, stop)
    except OSError as error:
        raise cannot_write(Path(error.filename or tempfile.gettempdir()), error) from error


def _run(job: Job, scratch: Path, stop: Callable[[], bool]) -> Outcome:
    began, first = time.monotonic(), job.orders["pieces"][0]
    (scratch / "job.json").write_text(json.dumps(job.orders))
    folder = Path(job.folder or scratch / "files")
    if job.folder is None:
        folder.mkdir()
        for name, content in job.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
    for name, content in job.files.items():
        if not (folder / name).is_file() or (folder / name).read_bytes() != content:
            return Outcome(fatal=_MIXED.format(f"{name} has changed since the sweep started"))
    notebook = nbformat.from_dict(json.loads(job.notebook))
    notebook.cells.append(nbformat.v4.new_code_cell(_LAST_CELL))
    parameters = dict(first["given"])
    if job.orders["seeded"]:
        parameters["seed"] = integer_seed(job.orders["seed"], first["stream"], first["start"])

    # The last cell must run even if the first scenario fails, for the sake of the others.
    execution = execute(
        notebook,
        folder,
        scratch,
        parameters=parameters,
        variables={BLOCK_VARIABLE: str(scratch)},
        keep_going=True,
        stop=stop,
    )
    outcome = Outcome(
        crash=execution.error or "the kernel stopped early",
        running=first["scenario"] if execution.started else None,
        notebook=json.dumps(execution.notebook, indent=1),
        hardware=hardware(),
        wall_seconds=time.monotonic() - began,
    )
    # A kernel that died leaves no file, or half a last line.
    with suppress(FileNotFoundError, ValueError), (scratch / "chunks.jsonl").open("rb") as spool:
        for line in spool:
            _receive(outcome, line)
    if os.strerror(errno.ENOSPC) in (outcome.crash or ""):
        outcome.fatal = str(cannot_write(scratch, OSError(errno.ENOSPC, "")))
    return outcome


def _receive(outcome: Outcome, line: bytes) -> None:
    report, outcome.cpu_seconds = messages.decode(line)
    match report:
        case Running(scenario):
            outcome.running = scenario
        case Chunk():
            outcome.chunks.append(report)
        case Stopped(scenario, why):
            outcome.failures[scenario] = why
        case Ended(difference):
            outcome.crash, outcome.fatal = None, difference and _MIXED.format(difference)
