"""Use more cores for a long job: as many as BLAS would have, up to four.

Threads are enough while the work is a few large NumPy calls. Many small ones keep threads waiting
for each other, as only one can run Python at a time. Such work goes to helper processes.
"""

import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from subprocess import DEVNULL, PIPE, Popen
from typing import Any, TypeVar

from threadpoolctl import threadpool_info, threadpool_limits

T = TypeVar("T")
Runner = Callable[..., Any]  # run(function, *arguments) gives function(*arguments)

FEWEST_PARTS = 4  # that are worth a second core


def cores_for(parts: int) -> int:
    """How many cores to give a job of so many parts."""
    if parts < FEWEST_PARTS:
        return 1
    pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return min([*pools, 4]) if pools else 1


def map_blocks(work: Callable[[slice], T], parts: Sequence[slice]) -> Iterator[T]:
    """Do the blocks on threads, and yield the results in order."""
    if (threads := cores_for(len(parts))) == 1:
        yield from map(work, parts)
        return
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, parts)


@contextmanager
def helpers(count: int) -> Iterator[Runner]:
    """Start ``count`` processes, and give a runner for the threads of ``map_blocks`` to share.

    A call goes to a free process: this one, or a helper. If a helper cannot start or fails, this
    process does its work, and so raises any error itself. The helpers are new interpreters that
    import only what a call needs. Those of ``multiprocessing`` would run the user's script again,
    or else be forked, which is not safe in a notebook.
    """
    one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    environment = os.environ | one_thread | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    started: list[Popen[bytes]] = []
    with suppress(OSError):
        for _ in range(0 if getattr(sys, "frozen", False) else count):
            command = [sys.executable, "-P", "-m", __name__]
            started.append(Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment))
    free: SimpleQueue[Popen[bytes] | None] = SimpleQueue()
    for each in [None, *started]:  # None is this process
        free.put(each)

    def run(function: Callable[..., T], *arguments: Any) -> T:
        helper = free.get()
        try:
            if helper is not None and helper.stdin and helper.stdout:
                with suppress(OSError, EOFError, pickle.UnpicklingError):
                    pickle.dump((function, arguments), helper.stdin, pickle.HIGHEST_PROTOCOL)
                    helper.stdin.flush()
                    return pickle.load(helper.stdout)
                helper.kill()
                helper = None
            return function(*arguments)
        finally:
            free.put(helper)

    try:
        yield run if started else lambda function, *arguments: function(*arguments)
    finally:
        for process in started:
            with suppress(OSError), process:
                process.kill()


def _serve() -> None:
    """A helper's life: answer calls until the pipe closes."""
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*arguments), sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
