"""How many kernels this machine, or this container, has room for."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

import psutil

KERNEL_BYTES = 400 * 2**20  # A kernel that has imported the library and fitted a model, with room.
_KERNEL_FILES = 40  # The driver holds about 29 descriptors for each kernel.
_SPARE_FILES = 64  # For locks, results and imports.
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of Linux's control groups (version 1 or 2) whose limits bind this process."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_CGROUPS / controllers / group for group in (own, *own.parents))


def _words(group: Path, *names: str) -> list[str]:
    """The content of whichever of these files the group has."""
    files = (group / name for name in names)
    return [word for file in files if file.exists() for word in file.read_text().split()]


def cpu_quota() -> int | None:
    """How many cores' time a container may use. It still sees all the cores of its host."""
    quotas = []
    for group in _groups("cpu"):
        with suppress(OSError, ValueError):  # No limit is written as "max", or as -1.
            time, period = map(
                int, _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            )
            if time > 0:
                quotas.append(ceil(time / period))
    return min(quotas, default=None)


def cores() -> int:
    """The cores that this process may use."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(seen, cpu_quota() or seen)


def free_memory() -> int:
    """In bytes."""
    free = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        with suppress(OSError, ValueError):
            (limit,) = map(int, _words(group, "memory.max", "memory.limit_in_bytes"))
            words = _words(group, "memory.stat")
            used = dict(zip(words[::2], words[1::2], strict=True))
            free.append(limit - int(used.get("anon", used.get("total_rss", 0))))
    return min(free)


def make_room_for_files(jobs: int) -> int:
    """Raise the limit on open files as far as ``jobs`` kernels need. Return how many then fit."""
    if sys.platform == "win32":
        return jobs
    import resource

    others = psutil.Process().num_fds() + _SPARE_FILES
    needed = others + jobs * _KERNEL_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return jobs
    with suppress(ValueError, OSError):  # macOS has a ceiling below its "unlimited".
        raised = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    return (soft - others) // _KERNEL_FILES


def usable_jobs(asked: int | None) -> int:
    """The jobs asked for, or one for each core, or as many as there is room for."""
    jobs = asked or cores()
    room = {
        "the container's CPU quota": cpu_quota() or jobs,
        "the free memory": free_memory() // KERNEL_BYTES,
        "the limit on open files (ulimit -n)": make_room_for_files(jobs),
    }
    limit = min(room, key=room.__getitem__)
    fitting = max(1, min(jobs, room[limit]))
    if fitting < jobs:
        print(f"Running {fitting} of {jobs} jobs at once, because of {limit}.", file=sys.stderr)
    return fitting
