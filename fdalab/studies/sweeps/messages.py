"""All that passes between the driver and a kernel: orders one way, reports the other.

Both travel as JSON, in the block's folder. Each report is one line of a file, so what a kernel
had finished outlives it.
"""

import json
from typing import Any, NamedTuple, TypedDict

from fdalab.studies.sweeps.provenance import Library


class Assignment(TypedDict):
    """Replicates ``start`` to ``stop - 1`` of one scenario. See ``plan.Scenario`` for the rest."""

    scenario: str
    given: dict[str, Any]
    stream: int
    start: int
    stop: int


class Orders(TypedDict):
    """What the driver asks of a kernel."""

    seed: int
    plain: bool  # One run of the notebook is one replicate...
    seeded: bool  # ...and takes its random numbers from a parameter `seed`.
    code: tuple[list[str], list[str]]  # The cells up to the parameters, and those after.
    library: Library  # The code that the kernel must turn out to have.
    seconds: float  # When to hand back the rest of the block...
    piece_seconds: float  # ...and the rest of one piece.
    progress: str | None  # A file in which to keep the count of finished replicates.
    pieces: list[Assignment]


class Running(NamedTuple):
    """The kernel has turned to this scenario, which is to blame if it dies."""

    scenario: str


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

    scenario: str
    why: str


class Ended(NamedTuple):
    """The kernel's last report. It ends early if its code differs from the driver's."""

    difference: str | None = None


Report = Running | Chunk | Stopped | Ended
_KINDS = {kind.__name__: kind for kind in Report.__args__}


def encode(report: Report, cpu_seconds: float) -> str:
    return json.dumps([cpu_seconds, type(report).__name__, *report])


def decode(line: bytes) -> tuple[Report, float]:
    cpu_seconds, kind, *fields = json.loads(line)
    return _KINDS[kind](*fields), cpu_seconds
