"""Follow the driver's orders, inside the kernel.

One kernel serves many scenarios, so the library is imported once. For each scenario the notebook's
cells run afresh, with the cell of parameters that papermill wrote, so whatever they derive from a
parameter is right. Results are reported about once a second.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from fdalab.errors import InputError
from fdalab.studies.sweeps import messages, replicates
from fdalab.studies.sweeps.cells import Cells, close_figures, error_output, unseen
from fdalab.studies.sweeps.messages import Assignment, Chunk, Drawn, Ended, Orders, Shown
from fdalab.studies.sweeps.provenance import library_difference
from fdalab.studies.sweeps.rows import Rows, describe

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_SECONDS = 1.0

# Runs from a replicate's number into some rows. Returns the next number, and any failure.
Step = Callable[[Rows, int], tuple[int, Exception | None]]


class _OtherCode(BaseException):
    """The kernel's code is not the driver's. No handler in a notebook should catch this."""


class _Block:
    """What the pieces of a block share: the orders, the clock and the way back to the driver."""

    def __init__(self, orders: Orders, spool: IO[str]) -> None:
        self.orders, self.cells, self._spool = orders, Cells(), spool
        self.deadline = time.monotonic() + orders["seconds"]
        self._done = self._modules_checked = 0

    def send(self, report: messages.Report) -> None:
        print(messages.encode(report, time.process_time()), file=self._spool, flush=True)

    def send_results(self, chunk: Chunk) -> None:
        if len(sys.modules) != self._modules_checked:
            self._modules_checked = len(sys.modules)
            if difference := library_difference(self.orders["library"]):
                raise _OtherCode(difference)
        self.send(chunk)
        self._done += chunk.stop - chunk.start
        if self.orders["progress"]:
            with suppress(OSError):
                Path(self.orders["progress"]).write_text(str(self._done))


class _Piece:
    """Some replicates of one scenario."""

    def __init__(self, block: _Block, assignment: Assignment) -> None:
        self.block, self.cells, self.assignment = block, block.cells, assignment
        before, after = block.orders["code"]
        self.setting = [*before, assignment["injected"]]
        self.computing = [*self.setting, *after]
        self.calls = 0  # Of run_replicates.
        self.completed = False  # Whether its first call came to an end.

    def run_function(self) -> None:
        """Run the cells. When they call ``run_replicates``, it calls ``_take_over``."""
        replicates.runner = self._take_over
        try:
            error = self._record_computing()
        finally:
            replicates.runner = None
        if not self.calls and not error:
            raise InputError("The notebook did not reach its call of run_replicates.")
        if error and (self.calls > 1 or not self.completed):
            raise error
        self._draw(error)

    def _take_over(self, study: replicates.Study, shown: int) -> "pd.DataFrame":
        self.calls += 1
        if self.calls > 1:
            raise InputError("A sweep takes one call of run_replicates. Return labelled rows.")
        seed, stream = self.block.orders["seed"], self.assignment["stream"]
        start, stop, size = self.assignment["start"], self.assignment["stop"], study.batch or 1

        def step(rows: Rows, number: int) -> tuple[int, Exception | None]:
            end = min(stop, (number // size + 1) * size)
            return end, study.run(rows, seed, stream, range(number, end))

        chunks = self._replicate(step, start, study.labels, keep=shown)
        self.completed = True
        table = replicates.as_table(
            {
                "tables": [table for chunk in chunks for table in chunk.tables],
                "errors": [error for chunk in chunks for error in chunk.errors],
            }
        )
        return table[table["replicate"] < start + shown].copy()

    def run_plain(self) -> None:
        """Run the cells once for each replicate. The first run is the one that is recorded."""
        orders, start = self.block.orders, self.assignment["start"]

        def collect(rows: Rows, number: int, error: BaseException | None) -> Exception | None:
            if error is None:
                rows.add([number], self.cells.namespace.get("result"))
            elif isinstance(error, replicates.MACHINE_ERRORS) or not isinstance(error, Exception):
                raise error
            else:
                rows.fail(number, error)
            return error

        def step(rows: Rows, number: int) -> tuple[int, Exception | None]:
            self.cells.clear()
            try:
                for cell in self.setting:
                    self.cells.run(cell)
                if orders["seeded"]:
                    seed = replicates.integer_seed(
                        orders["seed"], self.assignment["stream"], number
                    )
                    self.cells.namespace["seed"] = seed
                for cell in orders["code"][1]:
                    self.cells.run(cell)
            except Exception as error:
                return number + 1, collect(rows, number, error)
            return number + 1, collect(rows, number, None)

        rows, began = Rows(), time.monotonic()
        collect(rows, start, self._record_computing())
        self._send_rows(rows, start, start + 1, began)
        self._draw(None)
        if time.monotonic() < self.block.deadline:
            self._replicate(step, start + 1)

    def _record_computing(self) -> BaseException | None:
        self.cells.clear()
        self.cells.render(self.assignment["show"])
        for number, cell in enumerate(self.computing):
            outputs, error = self.cells.record(cell)
            self.block.send(Shown(number, outputs))
            if error:
                return error
        return None

    def _replicate(
        self, step: Step, number: int, labels: Sequence[str] = (), keep: int = 0
    ) -> list[Chunk]:
        """Run from ``number`` until the piece or the time is up. Return the first chunks."""
        first, stop, kept = number, self.assignment["stop"], []
        deadline = min(self.block.deadline, time.monotonic() + self.block.orders["piece_seconds"])
        succeeded = explained = False
        while number < stop:
            rows, start, began, failure = Rows(labels), number, time.monotonic(), None
            pause = min(deadline, began + _CHUNK_SECONDS)
            with unseen():
                while number == start or (number < stop and time.monotonic() < pause):
                    number, error = step(rows, number)
                    failure = failure or error
                    close_figures()
            chunk = self._send_rows(rows, start, number, began)
            if start < first + keep:
                kept.append(chunk)
            if failure and not explained:
                self.block.send(Shown(len(self.computing) - 1, [error_output(failure)]))
                explained = True
            # A dry run gives a piece little time, but must not judge it by its first replicates.
            succeeded = succeeded or bool(chunk.tables)
            judged = succeeded or number - first >= messages.FAILURES_TO_JUDGE
            if time.monotonic() >= (deadline if judged else self.block.deadline):
                break
        return kept

    def _send_rows(self, rows: Rows, start: int, stop: int, began: float) -> Chunk:
        seconds = time.monotonic() - began
        chunk = Chunk(self.assignment["scenario"], start, stop, seconds, **rows.record())
        self.block.send_results(chunk)
        return chunk

    def _draw(self, problem: BaseException | None) -> None:
        """Run the other cells. They come last and may fail, so they cannot change a result."""
        if not self.assignment["show"]:
            return
        self.block.send(Drawn("the kernel died"))  # Stands unless the report below follows it.
        os.environ[messages.DRAWING_VARIABLE] = "1"
        with warnings.catch_warnings(), np.errstate():
            for number, cell in enumerate(self.block.orders["figures"], len(self.computing)):
                outputs, error = self.cells.record(cell)
                self.block.send(Shown(number, outputs))
                problem = problem or error
        del os.environ[messages.DRAWING_VARIABLE]
        self.block.send(Drawn(describe(problem) if problem else None))


def run_block(folder: str) -> None:
    orders: Orders = json.loads(Path(folder, "job.json").read_bytes())
    with Path(folder, "reports.jsonl").open("w", encoding="utf-8") as spool:
        block = _Block(orders, spool)
        for number, assignment in enumerate(orders["pieces"]):
            block.send(messages.Running(number))
            piece = _Piece(block, assignment)
            try:
                piece.run_plain() if orders["plain"] else piece.run_function()
            except _OtherCode as difference:
                return block.send(Ended(str(difference)))
            except (Exception, SystemExit) as error:
                block.send(messages.Stopped(describe(error), error_output(error)))
            if time.monotonic() >= block.deadline:
                break
        block.send(Ended())
