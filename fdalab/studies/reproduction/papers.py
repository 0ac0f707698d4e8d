"""``reproduce``: run the papers' sweeps and notebooks, and write the report."""

import json
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from fdalab.data.arguments import check_count, check_flag
from fdalab.datasets.files import download_for
from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.files import locked, read_record, write
from fdalab.studies.reproduction.headline import OUTCOMES, item_verdicts
from fdalab.studies.reproduction.record import PaperRecord, all_rows, read_outputs
from fdalab.studies.reproduction.report import write_report
from fdalab.studies.sweeps import provenance
from fdalab.studies.sweeps.kernel import Execution, execute, scratch_folder
from fdalab.studies.sweeps.notebook import parameters, read_notebook, refuse_unknown
from fdalab.studies.sweeps.plan import read_plan
from fdalab.studies.sweeps.runner import run_plans
from fdalab.studies.sweeps.summaries import write_table


@dataclass(frozen=True, repr=False)
class Reproduction:
    """``problems`` lists what failed to run. A verdict of "differs" is not a problem."""

    scorecard: pd.DataFrame
    report: Path
    problems: list[str]

    @property
    def verdicts(self) -> pd.DataFrame:
        """The one verdict of each table and figure, from this run's rows."""
        return item_verdicts(self.scorecard)

    def __repr__(self) -> str:
        verdicts = self.verdicts
        counts = pd.crosstab(verdicts["verdict"], verdicts["paper"])
        counts = counts.reindex(OUTCOMES, fill_value=0).rename_axis(index=None, columns=None)
        shown = counts.to_string() if len(verdicts) else "None."
        return f"Tables and figures, as this run judges them:\n{shown}\nReport: {self.report}"


def reproduce(
    papers: str | Sequence[str] = (),
    *,
    out: str | Path = "results",
    preset: str = "quick",
    replicates: int | None = None,
    quick_extensions: bool = False,
    data: Mapping[str, str | Path] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Reproduction:
    """Reproduce some papers, or all of them, into the folder ``out``.

    ``data`` names files of your own: ``{"regions": path}`` sets a notebook's ``regions_file``.
    ``quick_extensions`` runs our own studies at the quick preset, whatever ``preset`` is.
    The other options are those of ``sweep``. Only the sweeps go to a ``scheduler``; the papers'
    notebooks run here, where the data are.
    """
    names = list(dict.fromkeys([papers] if isinstance(papers, str) else papers)) or bundle.papers()
    refuse_unknown(names, bundle.papers(), "paper", "fdalab")
    out = Path(out)
    settings = _settings(
        names, {"summaries": str(out.resolve() / "sweeps"), "preset": preset}, data
    )
    owners = {file: paper for paper in names for file in bundle.sweep_files(paper)}
    check_flag("quick_extensions", quick_extensions)
    plans = {}
    for file in owners:
        plan = read_plan(file, preset, replicates)
        shorten = quick_extensions and plan.extension
        plans[out / "sweeps" / file.stem] = read_plan(file, "quick") if shorten else plan
    if jobs is not None:
        check_count("jobs", jobs)
    with locked(out):
        for paper in names:  # Here, because a kernel would hide the progress of a download.
            download_for(_source(paper).read_text(encoding="utf-8"))
        sweeps = run_plans(plans, jobs, scheduler, progress=progress)
        executions = _execute_all(settings, min(jobs or len(names), provenance.cores()), progress)
        records = {}
        for paper, execution in executions.items():
            path = out / "notebooks" / f"{paper}.ipynb"
            write(path, json.dumps(execution.notebook, indent=1))
            records[paper] = read_outputs(paper, execution.notebook)
            if execution.error:
                records[paper].problems.append(f"{paper} stopped: {execution.error}\n  See {path}")
        for paper, done in zip(owners.values(), sweeps, strict=True):
            records[paper].manifests.append(done.manifest)
            records[paper].problems += [f"{done.folder.name}: {f}" for f in done.failures]
        ours = list(records.values())
        write_table(out / "scorecard.csv", all_rows(ours))
        write_table(out / "verdicts.csv", item_verdicts(all_rows(ours)))
        report = write_report(out, preset, ours, [stored_record(paper) for paper in names])
    return Reproduction(all_rows(ours), report, [p for record in ours for p in record.problems])


def _source(paper: str) -> Path:
    return bundle.root() / "reproduce" / f"{paper}.py"


def _settings(
    papers: list[str], common: dict[str, Any], data: Mapping[str, str | Path] | None
) -> dict[str, dict[str, Any]]:
    """For each paper, the values of those parameters that its notebook has."""
    declared = {p: parameters(read_notebook(_source(p)), _source(p)) for p in papers}
    files = [n.removesuffix("_file") for d in declared.values() for n in d if n.endswith("_file")]
    refuse_unknown(data or {}, files, "data file", f"The reproduction of {', '.join(papers)}")
    values = dict(common)
    for name, path in (data or {}).items():
        path = Path(path).expanduser()
        if not path.exists():
            raise InputError(f"There is no file {path} for the data {name!r}. Check the name.")
        values[f"{name}_file"] = str(path.resolve())
    for paper, names in declared.items():
        refuse_unknown(["summaries"], names, "parameter", f"reproduce/{paper}.py")
    return {p: {n: v for n, v in values.items() if n in names} for p, names in declared.items()}


def _execute_all(settings: dict[str, dict], jobs: int, progress: bool) -> dict[str, Execution]:
    stop = threading.Event()

    def run(paper: str) -> Execution:
        path = _source(paper)
        with scratch_folder() as scratch:
            return execute(
                read_notebook(path),
                path.parent,
                scratch,
                parameters=settings[paper],
                stop=stop.is_set,
            )

    pool = ThreadPoolExecutor(jobs)
    try:
        done = pool.map(run, settings)
        bar = tqdm(done, total=len(settings), unit=" papers", delay=2, disable=not progress)
        return dict(zip(settings, bar, strict=True))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def stored_record(paper: str) -> PaperRecord:
    """The full-scale results that come with the package: the paper's executed notebook."""
    path = _source(paper).with_suffix(".ipynb")
    record = read_outputs(paper, json.loads(path.read_bytes()) if path.exists() else {"cells": []})
    manifests = sorted(bundle.stored_results().glob(f"{paper}_*.json"))
    record.manifests = [read_record(manifest) for manifest in manifests]
    return record
