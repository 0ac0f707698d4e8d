"""Size limits, and the guard that refuses a job before it exhausts the memory."""

import os
from pathlib import Path

from fdalab.errors import InputError

MAX_ROWS = 1_000_000
MAX_POINTS = 50_000
MAX_VALUES = 250_000_000  # rows x points of one curve variable
MAX_COLUMNS = 500  # of the fixed effects, or of one random term
MAX_FILE_BYTES = 2**31  # once unpacked

_FEWER = "Use fewer rows, or average neighbouring points."
_GIB = 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_size(name: str, rows: int, points: int = 1, remedy: str = _FEWER) -> None:
    """Refuse a variable past the stated limits, or too large to hold, before it is copied."""
    if rows > MAX_ROWS or points > MAX_POINTS or rows * points > MAX_VALUES:
        raise InputError(
            f"{name!r} has {rows:,} rows of {points:,} points, {_amount(8 * rows * points)} as "
            f"numbers. The limits are {MAX_ROWS:,} rows, {MAX_POINTS:,} points and "
            f"{MAX_VALUES:,} values. {remedy}"
        )
    check_memory(
        3 * 8 * rows * points, f"Holding {name!r} ({rows:,} rows of {points:,} points)", remedy
    )


def check_file_size(name: str, size: int) -> None:
    """Refuse a file that is, or unpacks to, ``size`` bytes, if that is past the limit."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds at least {_amount(size)}, and the limit is {_amount(MAX_FILE_BYTES)}. "
            "Save only the rows and columns that the model uses."
        )
    check_memory(4 * size, f"Reading {name}")


def check_memory(estimate: float, job: str, remedy: str = _FEWER) -> None:
    """Refuse a ``job`` whose peak, ``estimate`` bytes, is more than the memory that is free.

    ``job`` starts the message: "fui on 8,765 curves of 1,440 points".
    """
    stated = os.environ.get("FDALAB_MEMORY_GIB")
    if stated:
        try:
            free = float(stated) * _GIB
        except ValueError:
            raise InputError(f"FDALAB_MEMORY_GIB must be a number, not {stated!r}.") from None
    elif estimate < _GIB / 16:  # not worth asking the system, in each of many small fits
        return
    else:
        free = _free_memory()
    if estimate > free:
        raise InputError(
            f"{job} needs about {_amount(estimate)} of memory, and {_amount(free)} is available. "
            f"{remedy} FDALAB_MEMORY_GIB sets the amount available."
        )


def _free_memory() -> float:
    """Bytes that the machine has free, or the container's limit if that is less."""
    import psutil

    free = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return free


def _amount(size: float) -> str:
    return f"{size / _GIB:,.1f} GiB" if size >= _GIB else f"{size / 2**20:,.1f} MiB"
