"""All that passes between the driver and a kernel: orders one way, reports the other.

Both travel as JSON, in the block's folder. Each report is one line of a file, so what a kernel
had finished outlives it.
"""

import json
from base64 import b64encode
from typing import Any, NamedTuple, TypedDict

from fdalab.studies.sweeps.provenance import Library

DRAWING_VARIABLE = "FDALAB_DRAWING"  # Set while a kernel runs the cells with a scenario's figures.
FAILURES_TO_JUDGE = 20  # A dry run gives up on a scenario whose first so many replicates fail.


class Assignment(TypedDict):
    """Replicates ``start`` to ``stop - 1`` of one scenario. See ``plan.Scenario`` for the rest."""

    scenario: str
    parameters: dict[str, Any]
    injected: str  # The cell that sets them.
    stream: int
    start: int
    stop: int
    show: bool  # Whether this run is to be the scenario's executed notebook.


class Orders(TypedDict):
    """What the driver asks of a kernel."""

    seed: int
    plain: bool  # One run of the notebook is one replicate...
    seeded: bool  # ...and takes its random numbers from a parameter `seed`.
    code: tuple[list[str], list[str]]  # The cells up to the parameters, and those after.
    figures: list[str]  # The cells that no result depends on.
    library: Library  # The code that the kernel must turn out to have.
    seconds: float  # When to hand back the rest of the block...
    piece_seconds: float  # ...and the rest of one piece.
    progress: str | None  # A file in which to keep the count of finished replicates.
    pieces: list[Assignment]


class Running(NamedTuple):
    """The kernel has turned to this one of the pieces. The reports that follow are about it."""

    piece: int


class Shown(NamedTuple):
    """Outputs of a cell, in the form of an .ipynb file. Cells count in their order of running."""

    cell: int
    outputs: list[dict[str, Any]]


class Drawn(NamedTuple):
    """The cells with the figures have run, and this is the first thing that went wrong in them."""

    problem: str | None


class Chunk(NamedTuple):
    """Finished replicates, as ``Rows.record`` gives them. A block's file stores these fields."""

    scenario: str
    start: int
    stop: int
    seconds: float
    tables: list[dict[str, Any]]
    errors: list[tuple[int, str]]


class Stopped(NamedTuple):
    """A scenario cannot go on. The kernel turns to the next."""

    why: str
    error: dict[str, Any]  # As a cell's output, with the traceback.


class Ended(NamedTuple):
    """The kernel's last report. It ends early if its code differs from the driver's."""

    difference: str | None = None


Report = Running | Shown | Drawn | Chunk | Stopped | Ended
_KINDS = {kind.__name__: kind for kind in Report.__args__}


def encode(report: Report, cpu_seconds: float) -> str:
    return json.dumps([cpu_seconds, type(report).__name__, *report], default=_as_text)


def _as_text(picture: bytes) -> str:
    return b64encode(picture).decode()


def decode(line: bytes) -> tuple[Report, float]:
    cpu_seconds, kind, *fields = json.loads(line)
    return _KINDS[kind](*fields), cpu_seconds
