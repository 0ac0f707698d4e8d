"""The last cell of a block's notebook: run the block's replicates, inside the kernel.

papermill has just run the notebook with the first scenario's parameters. For each further
scenario the same cells run again, so whatever they derive from a parameter is right. Results are
appended to a file about once a second, and outlive the kernel.
"""

import json
import linecache
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from IPython.core.inputtransformer2 import TransformerManager
from IPython.utils.capture import capture_output

from fdalab.errors import InputError
from fdalab.studies.sweeps import messages, replicates
from fdalab.studies.sweeps.messages import Assignment, Chunk, Ended, Orders, Running, Stopped
from fdalab.studies.sweeps.provenance import library_difference
from fdalab.studies.sweeps.rows import Rows, describe

_CHUNK_SECONDS = 1.0


class _Notebook:
    """The notebook's cells, to run again in its own namespace, emptied each time."""

    def __init__(self, job: Orders, namespace: dict[str, Any]) -> None:
        self.job, self.namespace = job, namespace
        self.interpreters_own = set(namespace["get_ipython"]().user_ns_hidden)
        self.before, self.after = ([_compiled(cell) for cell in cells] for cells in job["code"])
        # IPython sets last_value when a cell fails. If none did, the first run is already made.
        self.already_run = not hasattr(sys, "last_value")

    def value(self, name: str, parameters: dict[str, Any]) -> Any:
        """The variable ``name`` after a run with these parameters."""
        if not self.already_run:
            # A variable left over from another scenario would hide this one's failure to set it.
            for old in self.namespace.keys() - self.interpreters_own:
                del self.namespace[old]
            for cell in self.before:
                exec(cell, self.namespace)
            self.namespace.update(deepcopy(parameters))
            for cell in self.after:
                exec(cell, self.namespace)
        self.already_run = False
        return self.namespace.get(name)

    def steps(self, piece: Assignment) -> tuple[Any, Any]:
        """The labels, and a function that runs from a replicate number and says where it got."""
        seed, stream = self.job["seed"], piece["stream"]

        def run_cells(rows: Rows, number: int) -> tuple[int, Exception | None]:
            own = {"seed": replicates.integer_seed(seed, stream, number)}
            try:
                result = self.value("result", piece["given"] | (own if self.job["seeded"] else {}))
            except replicates.MACHINE_ERRORS:
                raise
            except Exception as error:
                rows.fail(number, error)
                return number + 1, error
            rows.add([number], result)
            return number + 1, None

        def run_function(rows: Rows, number: int) -> tuple[int, Exception | None]:
            size = study.batch or 1
            stop = min(piece["stop"], (number // size + 1) * size)
            return stop, study.run(rows, seed, stream, range(number, stop))

        if self.job["plain"]:
            return (), run_cells
        study = self.value(replicates.STUDY_NAME, piece["given"])
        if study is None:
            raise InputError("The notebook did not reach its call of run_replicates.")
        return study.labels, run_function


def _compiled(source: str) -> Any:
    """A cell's code, filed under a name so that tracebacks can quote it."""
    source = TransformerManager().transform_cell(source)
    name = f"<cell {len(linecache.cache)}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    return compile(source, name, "exec")


def _chunks(notebook: _Notebook, piece: Assignment, deadline: float) -> Iterator[Chunk | Stopped]:
    """A piece's results, a second's worth at a time, until it or the time is up."""
    number, shown = piece["start"], False
    try:
        with capture_output():
            labels, step = notebook.steps(piece)
        deadline = min(deadline, time.monotonic() + notebook.job["piece_seconds"])
        while number < piece["stop"]:
            rows, start, began, failure = Rows(labels), number, time.monotonic(), None
            pause = min(deadline, began + _CHUNK_SECONDS)
            with capture_output():
                while number == start or (number < piece["stop"] and time.monotonic() < pause):
                    number, error = step(rows, number)
                    failure = failure or error
                    if pyplot := sys.modules.get("matplotlib.pyplot"):
                        pyplot.close("all")
            seconds = time.monotonic() - began
            yield Chunk(piece["scenario"], start, number, seconds, **rows.record())
            if failure and not shown:
                _show(f"A replicate of {piece['given']} failed:", failure)
                shown = True
            if time.monotonic() >= deadline:
                return
    except (Exception, SystemExit) as error:
        _show(f"The scenario {piece['given']} stopped:", error)
        yield Stopped(piece["scenario"], describe(error))


def _show(title: str, error: BaseException) -> None:
    print(title, "".join(traceback.format_exception(error)), sep="\n", file=sys.stderr)


def run_block(namespace: dict[str, Any]) -> None:
    folder = Path(os.environ[replicates.BLOCK_VARIABLE])
    job: Orders = json.loads((folder / "job.json").read_bytes())
    notebook, done, checked = _Notebook(job, namespace), 0, 0
    deadline = time.monotonic() + job["seconds"]
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.switch_backend("agg")  # Nobody will see the later runs' figures: do not render them.

    with (folder / "chunks.jsonl").open("w", encoding="utf-8") as spool:

        def send(report: messages.Report) -> None:
            print(messages.encode(report, time.process_time()), file=spool, flush=True)

        for piece in job["pieces"]:
            send(Running(piece["scenario"]))
            for chunk in _chunks(notebook, piece, deadline):
                if len(sys.modules) != checked:
                    checked = len(sys.modules)
                    if difference := library_difference(job["library"]):
                        return send(Ended(difference))
                send(chunk)
                done += chunk.stop - chunk.start if isinstance(chunk, Chunk) else 0
                if job["progress"]:
                    with suppress(OSError):
                        Path(job["progress"]).write_text(str(done))
            if time.monotonic() >= deadline:
                break
        send(Ended())
    print(f"Ran {done:,} replicates.")
