"""Where blocks run: kernels on this machine, or on the workers of a Dask cluster."""

import logging
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

from fdalab.data.arguments import check_count
from fdalab.errors import InputError
from fdalab.studies.files import SweepError
from fdalab.studies.sweeps.block import Job, Outcome, run_job
from fdalab.studies.sweeps.kernel import scratch_folder
from fdalab.studies.sweeps.machine import make_room_for_files, usable_jobs
from fdalab.studies.sweeps.rows import describe


class Local:
    """A thread for each kernel. The threads only wait; the kernels compute."""

    def __init__(self, jobs: int, scratch: Path) -> None:
        self._jobs, self._scratch = jobs, scratch
        self._pool = ThreadPoolExecutor(jobs)
        self._stop = threading.Event()
        self._counters: dict[Any, tuple[Path, int]] = {}

    def slots(self) -> int:
        return self._jobs

    def submit(self, job: Job) -> Any:
        counter = self._scratch / uuid4().hex
        job.orders["progress"] = str(counter)
        future = self._pool.submit(run_job, job, self._stop.is_set)
        self._counters[future] = counter, 0
        return future

    def progress(self, future: Any) -> int:
        """How many replicates a running block has finished."""
        counter, count = self._counters[future]
        try:
            count = int(counter.read_text())
        except (OSError, ValueError):  # Not written yet, or being written.
            return count
        self._counters[future] = counter, count
        return count

    def outcome(self, future: Any) -> Outcome:
        self._counters.pop(future, None)
        return future.result()

    def stop(self) -> None:
        """Kill the kernels. Their blocks then end, with what they had finished."""
        self._stop.set()
        self._pool.shutdown()


class Cluster:
    """A block for each worker thread. Workers may come and go, and need not share our files."""

    def __init__(self, address: str, jobs: int | None) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('A scheduler needs Dask: pip install "fdalab[cluster]".') from None
        try:
            self._client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). "
                "Give the address that `dask scheduler` prints."
            ) from None
        self._address, self._jobs, self._waiting = address, jobs, False

    def slots(self) -> int:
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:  # Dask has many ways to say that the connection is gone.
            raise self._lost() from error
        if not threads and not self._waiting:
            print(f"Waiting for a worker to join {self._address}.", file=sys.stderr)
        self._waiting = not threads
        return min(threads, self._jobs or threads)

    def submit(self, job: Job) -> Any:
        key = f"fdalab-block-{uuid4().hex}"
        return self._client.submit(_run_on_worker, [replace(job, folder=None)], key, key=key)

    def progress(self, future: Any) -> int:
        return 0

    def outcome(self, future: Any) -> Outcome:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            return Outcome(crash="the workers that ran it died")
        except (CancelledError, OSError) as error:
            raise self._lost() from error
        except SweepError:
            raise
        except Exception as error:
            raise SweepError(
                f"The cluster could not run a block ({describe(error)}). "
                "Install the same fdalab for the scheduler and every worker."
            ) from error

    def stop(self) -> None:
        logger = logging.getLogger("distributed.client")
        muted, logger.disabled = logger.disabled, True  # It logs a traceback if reconnecting.
        try:
            self._client.close()
        finally:
            logger.disabled = muted

    def _lost(self) -> SweepError:
        return SweepError(
            f"Lost the scheduler at {self._address}. Finished work is kept: run the command again."
        )


def _run_on_worker(jobs: list[Job], name: str) -> Outcome:
    from distributed import get_worker

    worker = get_worker()
    make_room_for_files(worker.state.nthreads)

    def abandoned() -> bool:
        """Dask cannot stop a running task, but marks it once its client has gone."""
        state = getattr(worker.state.tasks.get(name), "state", "cancelled")
        return state == "cancelled" or worker.status.name in ("closing", "closed")

    return run_job(jobs[0], abandoned)


Workers = Local | Cluster


@contextmanager
def open_workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    if jobs is not None:
        check_count("jobs", jobs)
    with scratch_folder() as scratch:
        workers = Cluster(scheduler, jobs) if scheduler else Local(usable_jobs(jobs), scratch)
        try:
            yield workers
        finally:
            workers.stop()
