"""Deal the missing replicates of some sweeps to the workers, and store what comes back.

No cost is known beforehand. So each free worker gets an equal share of every scenario, which
balances the load whatever the scenarios cost, and a time limit, after which it hands back what
it has not reached. A short sweep thus starts one kernel a worker, and a long one is saved often.
"""

import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from fdalab.studies.files import SweepError
from fdalab.studies.sweeps.block import Outcome, Piece, make_job
from fdalab.studies.sweeps.folder import Folder
from fdalab.studies.sweeps.workers import Workers

# A block's time limit is a quarter of the time spent so far, within these bounds.
BLOCK_SECONDS = (60.0, 300.0)
_SHOWN_AGAIN = 3
_MOST_CRASHES = 3  # In a row, with nothing finished between them.


@dataclass(frozen=True)
class Failure:
    """A scenario that could not be run, and the executed notebook that shows why."""

    scenario: str
    message: str
    notebook: Path

    def __str__(self) -> str:
        where = f"\n  See {self.notebook}" if self.notebook.exists() else ""
        return f"Scenario {self.scenario} failed: {self.message}{where}"


class Share(NamedTuple):
    """A block's replicates, and the scenarios whose executed notebooks it is to make."""

    pieces: list[Piece]
    show: set[str]


class Backlog:
    """One sweep's replicates that are neither stored nor running."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.scenarios = {scenario.key: scenario for scenario in folder.plan.scenarios}
        self.pending = {k: gaps for k, s in self.scenarios.items() if (gaps := folder.missing(s))}
        self.unshown = self.scenarios.keys() - folder.notebooks.keys()  # Nor is a block at it.
        for key, scenario in self.scenarios.items():
            if key in self.unshown:  # If its results are all there, a few are run again to show.
                self.pending.setdefault(key, [range(min(_SHOWN_AGAIN, scenario.replicates))])
        self.failures: dict[str, Failure] = {}
        self.running = 0
        self._crashes: Counter[str | None] = Counter()

    def __len__(self) -> int:
        return sum(len(gap) for gaps in self.pending.values() for gap in gaps)

    def take(self, parts: int, most: int | None) -> Share:
        """One of ``parts`` equal shares of every scenario, up to ``most`` replicates in all."""
        pieces, seen, taken = [], 0, 0
        for key, gaps in list(self.pending.items()):
            seen += sum(map(len, gaps))
            target = min(-(-seen // parts), most or seen)
            while gaps and taken < target:
                head, gaps[0] = gaps[0][: target - taken], gaps[0][target - taken :]
                pieces.append((self.scenarios[key], head))
                taken += len(head)
                if not gaps[0]:
                    del gaps[0]
            if not gaps:
                del self.pending[key]
        self.running += 1
        show = self.unshown & {scenario.key for scenario, _ in pieces}
        self.unshown -= show
        return Share(pieces, show)

    def settle(self, share: Share, outcome: Outcome) -> int:
        """Store a block, take back what it left, and return how many replicates it finished."""
        self.running -= 1
        self.folder.store(outcome)
        self.unshown |= share.show - self.folder.notebooks.keys()
        if outcome.fatal:
            raise SweepError(outcome.fatal)
        reached: dict[str, dict[int, int]] = defaultdict(dict)
        for chunk in outcome.chunks:
            reached[chunk.scenario][chunk.start] = chunk.stop
            self._crashes[chunk.scenario] = self._crashes[None] = 0
        for scenario, replicates in share.pieces:
            start = replicates.start
            while start in reached[scenario.key] and start < replicates.stop:
                start = reached[scenario.key][start]
            if start < replicates.stop and scenario.key not in self.failures:
                gaps = [*self.pending.get(scenario.key, []), range(start, replicates.stop)]
                self.pending[scenario.key] = sorted(gaps, key=lambda gap: gap.start)

        failed = dict(outcome.failures)
        if outcome.crash:
            self._crashes[outcome.running] += 1
            if self._crashes[outcome.running] >= _MOST_CRASHES:
                if outcome.running is None:
                    raise SweepError(
                        f"{self.folder.plan.name} stopped after {_MOST_CRASHES} tries: "
                        f"{outcome.crash}. Finished work is kept."
                    )
                failed[outcome.running] = f"{outcome.crash}, {_MOST_CRASHES} times in a row"
        for key, message in failed.items():
            scenario = self.scenarios[key]
            notebook = self.folder.evidence(scenario)
            self.failures.setdefault(key, Failure(str(scenario), message, notebook))
            self.pending.pop(key, None)
        return sum(chunk.stop - chunk.start for chunk in outcome.chunks)


def work_through(
    backlogs: list[Backlog], workers: Workers, block_size: int | None, progress: bool
) -> None:
    running: dict[Any, tuple[Backlog, Share]] = {}
    began, finished = time.monotonic(), 0
    bar = tqdm(
        total=sum(map(len, backlogs)),
        unit=" replicates",
        delay=2,
        smoothing=0,
        miniters=0,
        mininterval=1 if sys.stderr.isatty() else 10,  # Spare a log file.
        disable=not progress,
    )
    try:
        while running or any(backlog.pending for backlog in backlogs):
            waiting = [backlog for backlog in backlogs if backlog.pending]
            slots = workers.slots() if waiting else 0
            if len(running) < slots:
                # While there are more sweeps than workers, a sweep needs only one kernel.
                backlog = min(waiting, key=lambda backlog: backlog.running)
                parts = max(1, -(-(slots - backlog.running) // len(waiting)))
                share = backlog.take(parts, block_size)
                seconds = min(
                    max((time.monotonic() - began) / 4, BLOCK_SECONDS[0]), BLOCK_SECONDS[1]
                )
                plan, library = backlog.folder.plan, backlog.folder.library
                job = make_job(plan, share.pieces, library, seconds, show=share.show)
                running[workers.submit(job)] = backlog, share
                continue
            time.sleep(0.1)
            for future in [future for future in running if future.done()]:
                backlog, share = running.pop(future)
                finished += backlog.settle(share, workers.outcome(future))
            bar.update(max(0, finished + sum(map(workers.progress, running)) - bar.n))
    except BaseException:
        workers.stop()
        for future, (backlog, _) in running.items():
            with suppress(Exception):  # Keep what can be kept; the first error is the one to tell.
                if future.done() and (outcome := workers.outcome(future)).chunks:
                    backlog.folder.store(outcome)
        raise
    finally:
        bar.close()
