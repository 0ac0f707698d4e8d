"""``sweep``: run a notebook over scenarios and replicates, resuming whatever is already there."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fdalab.data.arguments import check_count
from fdalab.errors import InputError
from fdalab.studies.files import locked
from fdalab.studies.sweeps import provenance
from fdalab.studies.sweeps.folder import Folder
from fdalab.studies.sweeps.messages import DRAWING_VARIABLE
from fdalab.studies.sweeps.plan import Plan, read_plan
from fdalab.studies.sweeps.schedule import Backlog, Failure, work_through
from fdalab.studies.sweeps.workers import open_workers


@dataclass(frozen=True, repr=False)
class Sweep:
    """A finished sweep. The tables and the manifest are also files in ``folder``."""

    results: pd.DataFrame
    summary: pd.DataFrame
    manifest: dict[str, Any]
    failures: list[Failure]
    folder: Path
    not_finite: dict[str, int]  # How often each metric was NaN or infinite, if it ever was.

    def __repr__(self) -> str:
        scenarios = self.manifest["scenarios"]
        done, failed = (sum(s[key] for s in scenarios) for key in ("done", "failed"))
        parts = [
            f"{self.manifest['name']}: {counted(done, 'replicate')} of "
            f"{counted(len(scenarios), 'scenario')}, {failed:,} failed, in {self.folder}"
        ]
        if self.failures:
            parts.append(f"{counted(len(self.failures), 'scenario')} failed")
        parts += [f"{k} was not finite {counted(n, 'time')}" for k, n in self.not_finite.items()]
        return "; ".join(parts)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def default_folder(plan: Plan) -> Path:
    return Path("results", "sweeps", plan.name)


def sweep(
    source: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    preset: str = "full",
    replicates: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    block_size: int | None = None,
    progress: bool = True,
) -> Sweep:
    """Run a sweep file, or a mapping with the same content, into the folder ``out``.

    ``replicates`` overrides every scenario's count. ``jobs`` is the number of kernels at once: by
    default one for each core, or for each worker thread of the Dask ``scheduler``. ``block_size``
    caps the replicates that one kernel runs. None of the last three changes the numbers.
    A scenario that fails does not raise an error: it is listed in the result's ``failures``.

    Examples
    --------
    >>> from pathlib import Path
    >>> cells = '# %% tags=["parameters"]\\nn = 1\\n\\n# %%\\nresult = {"square": n**2}'
    >>> _ = Path("study.py").write_text(cells)
    >>> plan = {"notebook": "study.py", "replicates": 1, "grid": {"n": [2, 3]}}
    >>> sweep(plan, progress=False).results[["n", "square"]]
       n  square
    0  2     4.0
    1  3     9.0
    """
    plan = read_plan(source, preset, replicates)
    folder = default_folder(plan) if out is None else Path(out)
    return run_plans({folder: plan}, jobs, scheduler, block_size, progress)[0]


def run_plans(
    plans: dict[Path, Plan],
    jobs: int | None,
    scheduler: str | None,
    block_size: int | None = None,
    progress: bool = True,
) -> list[Sweep]:
    """Run several sweeps, each into its folder, on one set of workers."""
    if DRAWING_VARIABLE in os.environ:  # A notebook that ends by sweeping itself would never end.
        raise InputError("A sweep does not start another. Move this call to a notebook of its own.")
    if block_size is not None:
        check_count("block_size", block_size)
    library = provenance.library()
    with ExitStack() as stack:
        workers = stack.enter_context(open_workers(jobs, scheduler))
        backlogs = []
        for path, plan in plans.items():
            stack.enter_context(locked(path))
            folder = Folder(path, plan, library)
            folder.begin()
            backlogs.append(Backlog(folder))
        work_through(backlogs, workers, block_size, progress)
        return [_finish(backlog) for backlog in backlogs]


def _finish(backlog: Backlog) -> Sweep:
    folder, failures = backlog.folder, []
    for scenario in folder.plan.scenarios:
        if scenario.key in backlog.failures:
            failures.append(backlog.failures[scenario.key])
        elif found := folder.total_failure(scenario):
            failures.append(Failure(str(scenario), *found))
    return Sweep(*folder.finish(), failures, folder.path, folder.not_finite())
