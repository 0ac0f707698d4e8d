"""A dry run: time a few replicates of each scenario, and store nothing."""

import random
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd

from fdalab.data.arguments import check_count
from fdalab.studies.files import SweepError
from fdalab.studies.reproduction.report import duration
from fdalab.studies.sweeps import provenance
from fdalab.studies.sweeps.block import make_job
from fdalab.studies.sweeps.folder import Folder
from fdalab.studies.sweeps.machine import usable_jobs
from fdalab.studies.sweeps.messages import FAILURES_TO_JUDGE, Chunk
from fdalab.studies.sweeps.plan import read_plan
from fdalab.studies.sweeps.runner import counted, default_folder
from fdalab.studies.sweeps.workers import open_workers

_PILOT_SECONDS = 20.0


def estimate_cost(
    source: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    preset: str = "full",
    replicates: int | None = None,
) -> pd.DataFrame:
    """What ``sweep`` would still have to do, from a pilot of about 20 seconds at most.

    One row a scenario: ``replicates`` to run, ``seconds`` on one core of this machine, and
    ``error``. Where ``timed`` is false the pilot ran out of time, and the others' mean stands in.
    A scenario has an ``error`` if its cells raise, or if its first 20 replicates all fail.

    Examples
    --------
    >>> from pathlib import Path
    >>> cells = '# %% tags=["parameters"]\\nn = 1\\n\\n# %%\\nresult = {"square": n**2}'
    >>> _ = Path("study.py").write_text(cells)
    >>> plan = {"notebook": "study.py", "replicates": 1, "grid": {"n": [2, 3]}}
    >>> estimate_cost(plan)[["scenario", "replicates", "timed"]]
      scenario  replicates  timed
    0      n=2           1   True
    1      n=3           1   True
    """
    plan, library = read_plan(source, preset, replicates), provenance.library()
    folder = Folder(default_folder(plan) if out is None else Path(out), plan, library)
    left = {s.key: sum(map(len, folder.missing(s))) for s in plan.scenarios}
    pieces = [(s, range(s.replicates)) for s in plan.scenarios if left[s.key]]
    random.Random(0).shuffle(pieces)  # So that those reached in time are a fair sample.
    chunks: dict[str, list[Chunk]] = defaultdict(list)
    errors: dict[str, str] = {}
    if pieces:
        warm_up = (pieces[0][0], range(1))  # The first replicate also pays for imports.
        share = min(0.5, _PILOT_SECONDS / 4 / len(pieces))
        with open_workers(1, None) as workers:
            job = make_job(plan, [warm_up, *pieces], library, _PILOT_SECONDS, share)
            outcome = workers.outcome(workers.submit(job))
        if outcome.fatal or outcome.crash:
            raise SweepError(outcome.fatal or f"The pilot run stopped: {outcome.crash}.")
        errors = outcome.failures
        for chunk in outcome.chunks:
            if chunk.start == 0:  # This drops the warm-up, once its scenario has been timed.
                chunks[chunk.scenario].clear()
            chunks[chunk.scenario].append(chunk)
    each = {key: sum(c.seconds for c in ran) / ran[-1].stop for key, ran in chunks.items()}
    for scenario in plan.scenarios:
        ran = chunks[scenario.key]
        enough = ran and ran[-1].stop >= min(FAILURES_TO_JUDGE, scenario.replicates)
        if enough and not any(chunk.tables for chunk in ran):
            errors.setdefault(scenario.key, ran[0].errors[0][1])
    typical = fmean(each.values()) if each else 0.0
    return pd.DataFrame(
        {
            "scenario": str(scenario),
            "replicates": left[scenario.key],
            "seconds": left[scenario.key] * each.get(scenario.key, typical),
            "timed": scenario.key in each,
            "error": errors.get(scenario.key, ""),
        }
        for scenario in plan.scenarios
    )


def describe_cost(cost: pd.DataFrame, jobs: int | None) -> str:
    jobs = usable_jobs(None if jobs is None else check_count("jobs", jobs))
    total, left = cost["seconds"].sum(), cost[cost["replicates"] > 0]
    if left.empty:
        return "Nothing is left to run."
    lines = [
        f"{counted(left['replicates'].sum(), 'replicate')} of {counted(len(left), 'scenario')} "
        f"to run: about {duration(total)} on one core, "
        f"or {duration(total / jobs)} with --jobs {jobs}.",
        f"Timed {left['timed'].sum():,} of the scenarios. The dearest:",
        *(
            f"{duration(r.seconds):>10}  {r.scenario}"
            for r in left.nlargest(5, "seconds").itertuples()
        ),
    ]
    return "\n".join(lines)
