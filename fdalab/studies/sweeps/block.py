"""One block of work in one kernel. A job and its outcome are plain data, so they can travel."""

import errno
import json
import os
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any

from nbformat.v4 import new_code_cell, new_notebook

from fdalab.studies.files import cannot_write
from fdalab.studies.sweeps import messages
from fdalab.studies.sweeps.executed import Transcript, injected_code
from fdalab.studies.sweeps.kernel import execute, scratch_folder
from fdalab.studies.sweeps.messages import Assignment, Chunk, Orders
from fdalab.studies.sweeps.plan import Plan, Scenario
from fdalab.studies.sweeps.provenance import Library, hardware
from fdalab.studies.sweeps.replicates import integer_seed

Piece = tuple[Scenario, range]  # Some replicates of one scenario.

_RUN_BLOCK = "from fdalab.studies.sweeps.inside import run_block\nrun_block({!r})"
_MIXED = (
    "Stopped, so as not to mix results: {}. "
    "Use the same code everywhere, and leave it alone while a sweep runs."
)


@dataclass
class Job:
    folder: str | None  # The notebook's own folder; None on a worker that may not see it.
    files: dict[str, bytes]
    orders: Orders


@dataclass
class Outcome:
    chunks: list[Chunk] = field(default_factory=list)
    transcripts: list[Transcript] = field(default_factory=list)  # Those that are worth keeping.
    failures: dict[str, str] = field(default_factory=dict)  # Why a scenario stopped, by its key.
    crash: str | None = None  # Why the block as a whole stopped early.
    running: str | None = None  # The scenario that was then running, if the kernel had started.
    fatal: str | None = None  # Why the whole sweep must stop.
    hardware: str = ""
    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0


def make_job(
    plan: Plan,
    pieces: list[Piece],
    library: Library,
    seconds: float,
    piece_seconds: float = inf,
    show: Collection[str] = (),
) -> Job:
    """A job that works through ``pieces`` in order, and stops early after ``seconds``.

    For each scenario whose key is in ``show``, the first piece also makes the executed notebook.
    """
    simulation, to_show, assignments = plan.simulation, set(show), []
    seeded = simulation.plain and "seed" in simulation.expressions
    for scenario, replicates in pieces:
        parameters: dict[str, Any] = dict(scenario.given)
        if seeded:
            parameters["seed"] = integer_seed(plan.seed, scenario.stream, replicates.start)
        assignments.append(
            Assignment(
                scenario=scenario.key,
                parameters=parameters,
                injected=injected_code(parameters),
                stream=scenario.stream,
                start=replicates.start,
                stop=replicates.stop,
                show=scenario.key in to_show,
            )
        )
        to_show.discard(scenario.key)
    orders = Orders(
        seed=plan.seed,
        plain=simulation.plain,
        seeded=seeded,
        code=simulation.code,
        figures=simulation.figure_code if plan.figures else [],
        library=library,
        seconds=seconds,
        piece_seconds=piece_seconds,
        progress=None,
        pieces=assignments,
    )
    return Job(str(simulation.path.parent), simulation.files, orders)


def run_job(job: Job, stop: Callable[[], bool]) -> Outcome:
    try:
        with scratch_folder() as scratch:
            return _run(job, scratch, stop)
    except OSError as error:
        raise cannot_write(Path(error.filename or tempfile.gettempdir()), error) from error


def _run(job: Job, scratch: Path, stop: Callable[[], bool]) -> Outcome:
    began = time.monotonic()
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

    notebook = new_notebook(cells=[new_code_cell(_RUN_BLOCK.format(str(scratch)))])
    execution = execute(notebook, folder, scratch, stop=stop)
    outcome = Outcome(
        crash=execution.error or "the kernel stopped early",
        hardware=hardware(),
        wall_seconds=time.monotonic() - began,
    )
    # A kernel that died leaves no file, or half a last line.
    with suppress(FileNotFoundError, ValueError), (scratch / "reports.jsonl").open("rb") as spool:
        for line in spool:
            _receive(outcome, job.orders, line)
    if outcome.crash and outcome.transcripts:
        if stop():
            outcome.transcripts.pop()  # Cut short from outside: the next run makes it again.
        else:
            outcome.transcripts[-1].failed = True
    outcome.transcripts = [t for t in outcome.transcripts if t.drawn or t.failed]
    if os.strerror(errno.ENOSPC) in (outcome.crash or ""):
        outcome.fatal = str(cannot_write(scratch, OSError(errno.ENOSPC, "")))
    return outcome


def _receive(outcome: Outcome, orders: Orders, line: bytes) -> None:
    report, outcome.cpu_seconds = messages.decode(line)
    if isinstance(report, messages.Running):
        piece = orders["pieces"][report.piece]
        outcome.running = piece["scenario"]
        outcome.transcripts.append(Transcript(piece["scenario"], piece["parameters"]))
    transcript = outcome.transcripts[-1]
    match report:
        case Chunk():
            outcome.chunks.append(report)
            transcript.failed |= bool(report.errors)
        case messages.Shown(cell, outputs):
            transcript.outputs.setdefault(cell, []).extend(outputs)
        case messages.Drawn(problem):
            transcript.drawn, transcript.problem = True, problem
        case messages.Stopped(why, error):
            outcome.failures[transcript.scenario] = why
            transcript.stop(error)
        case messages.Ended(difference):
            outcome.crash, outcome.fatal = None, difference and _MIXED.format(difference)
