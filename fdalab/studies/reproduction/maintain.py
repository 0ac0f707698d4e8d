"""For maintainers: keep the committed notebooks and full-scale results up to date."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.files import read_record, write
from fdalab.studies.reproduction.papers import stored_record
from fdalab.studies.reproduction.record import all_rows
from fdalab.studies.reproduction.rerun import choose, counterparts, keep, read_values, run_again
from fdalab.studies.sweeps.folder import manifest_text
from fdalab.studies.sweeps.kernel import execute, scratch_folder
from fdalab.studies.sweeps.notebook import read_notebook, refuse_unknown
from fdalab.studies.sweeps.plan import Plan, read_plan
from fdalab.studies.sweeps.provenance import commit, digest
from fdalab.studies.sweeps.summaries import read_summary, write_table

_STORED_DIGITS = 6
_LARGEST_NOTEBOOK = 2**20


def store(folder: Path) -> list[Path]:
    """Copy a finished sweep's summary, manifest and first replicates into reproduce/results/."""
    summary, manifest = read_summary(folder), read_record(folder / "manifest.json")
    if not manifest["complete"] or manifest["preset"] != "full":
        raise InputError(f"{folder} is not a finished sweep at the full preset. Finish it first.")
    target = bundle.stored_results() / f"{manifest['name']}.csv"
    write_table(target, summary, _STORED_DIGITS)
    write(target.with_suffix(".json"), manifest_text(manifest))
    kept = keep(manifest, read_values(folder, choose(manifest, len(summary))), manifest["commit"])
    return [target, target.with_suffix(".json"), kept]


def refresh(paper: str) -> list[Path]:
    """Execute a paper's notebook on the stored summaries, and store its scorecard."""
    refuse_unknown([paper], bundle.papers(), "paper", "fdalab")
    written = execute_in_place(bundle.root() / "reproduce" / f"{paper}.py")
    target = bundle.stored_results() / f"{paper}_scorecard.csv"
    write_table(target, all_rows([stored_record(paper)]))
    return [*written, target]


def execute_in_place(path: Path) -> list[Path]:
    """Execute a .py notebook into the .ipynb beside it, with nothing of this run or machine."""
    path = path.resolve().with_suffix(".py")
    notebook = read_notebook(path)
    with scratch_folder() as scratch:
        execution = execute(notebook, path.parent, scratch)
    if execution.error:
        for cell in execution.notebook.cells:
            for output in cell.get("outputs", []):
                print(*output.get("traceback", []), sep="\n", end="", file=sys.stderr)
        raise InputError(f"{path.name} stopped: {execution.error}")
    for cell, executed in zip(notebook.cells, execution.notebook.cells, strict=True):
        cell.metadata.pop("lines_to_next_cell", None)
        if cell.cell_type == "code":
            cell.execution_count = executed.execution_count
            # A slider lives only in a running kernel, and has a new id in each.
            live = "slider" in cell.metadata.get("tags", [])
            cell.outputs = [] if live else _clean(executed.outputs, path)
    notebook.metadata = NotebookNode(
        jupytext={"formats": "ipynb,py:percent"},
        kernelspec=notebook.metadata.kernelspec,
        language_info={"name": "python", "pygments_lexer": "ipython3"},
    )
    text = nbformat.writes(notebook) + "\n"
    for place in (bundle.root(), Path(sys.prefix), Path.home(), scratch):
        if len(place.parts) > 2 and str(place) in text:
            raise InputError(f"An output of {path.name} shows the path {place}. Leave it out.")
    if len(text) > _LARGEST_NOTEBOOK:
        print(f"{path.name} executes to {len(text) / 2**20:.1f} MB.", file=sys.stderr)
    write(path.with_suffix(".ipynb"), text)
    return [path.with_suffix(".ipynb")]


def _clean(outputs: list[NotebookNode], path: Path) -> list[NotebookNode]:
    """Printed text in one piece. Warnings name local files, so they go to the terminal."""
    kept: list[NotebookNode] = []
    for output in outputs:
        if output.get("name") == "stderr":
            print(f"{path.name}: {output.text}", end="", file=sys.stderr)
        elif output.get("name") == "stdout" and kept and kept[-1].get("name") == "stdout":
            kept[-1].text += output.text
        else:
            kept.append(output)
    return kept


def stored_sweeps() -> dict[str, Path]:
    """The files of the papers' sweeps, and of any other sweep that has stored results."""
    files = [file for paper in bundle.papers() for file in bundle.sweep_files(paper)]
    for file in sorted((bundle.root() / "simulations").glob("*.toml")):
        if (bundle.stored_results() / f"{file.stem}.json").exists():
            files.append(file)
    return {file.stem: file for file in files}


def status(file: Path, rerun: bool = True) -> str:
    """How a sweep's stored results stand to its notebook, its sweep file and the library.

    The library is checked by running the sweep's kept replicates again, unless ``rerun`` is false.
    """
    path = bundle.stored_results() / f"{file.stem}.json"
    if not path.exists():
        return "not stored"
    manifest, plan = read_record(path), read_plan(file)
    confirmed = manifest.get("confirmed", [])
    changes = _changes(manifest, plan)
    if not (confirmed and confirmed[-1]["sweep_hash"] == _sweep_hash(plan)):
        changes = _edits(manifest, plan) + changes
    details = [f"commit {manifest['commit']}"]
    details += [f"confirmed at {last['commit']}" for last in confirmed[-1:]]
    if rerun:
        count, moved = run_again(manifest, plan)
        if moved:
            changes.append("no data" if "DataUnavailable" in moved[0] else "numbers moved")
            details += _first_of(moved)
        elif count:
            details.append(f"{count} replicates give the same numbers")
        else:
            changes.append("no replicates to rerun")
    return f"{', '.join(dict.fromkeys(changes)) or 'current'} ({'; '.join(details)})"


def confirm(name: str) -> list[Path]:
    """Mark a sweep current again, if its edited notebook still gives the kept replicates."""
    files = stored_sweeps()
    refuse_unknown([name], files, "sweep", "fdalab")
    path, plan = bundle.stored_results() / f"{name}.json", read_plan(files[name])
    remedy = "Run the sweep at the full preset, and store it."
    if not path.exists():
        raise InputError(f"{name} is not stored. {remedy}")
    manifest = read_record(path)
    if changes := _changes(manifest, plan):
        raise InputError(f"{name} cannot be confirmed: {', '.join(changes)}. {remedy}")
    count, moved = run_again(manifest, plan)
    if moved or not count:
        reason = "; ".join(_first_of(moved)) or "none of its replicates were kept"
        raise InputError(f"{name} cannot be confirmed: {reason}. {remedy}")
    confirmation = {
        "commit": commit(),
        "date": f"{datetime.now(UTC):%Y-%m-%d}",
        "sweep_hash": _sweep_hash(plan),
        "replicates": count,
    }
    manifest["confirmed"] = [*manifest.get("confirmed", []), confirmation]
    write(path, manifest_text(manifest))
    return [path]


def _sweep_hash(plan: Plan) -> str:
    return digest([plan.simulation.hash, sorted(scenario.key for scenario in plan.scenarios)])


def _edits(manifest: dict[str, Any], plan: Plan) -> list[str]:
    """Changes that may leave the numbers as they were, as when a notebook gains a parameter."""
    keys = {scenario["key"] for scenario in manifest["scenarios"]}
    differences = {
        "notebook changed": manifest["notebook_hash"] != plan.simulation.hash,
        "scenarios changed": keys != {scenario.key for scenario in plan.scenarios},
    }
    return [name for name, differs in differences.items() if differs]


def _changes(manifest: dict[str, Any], plan: Plan) -> list[str]:
    """Changes that only a new run can mend."""
    today = counterparts(manifest, plan)
    pairs = [(old, today[old["key"]]) for old in manifest["scenarios"] if old["key"] in today]
    differences = {
        "seed changed": manifest["seed"] != plan.seed
        or any(int(old["stream"], 16) != new.stream for old, new in pairs),
        "scenarios changed": not len(manifest["scenarios"]) == len(pairs) == len(plan.scenarios),
        "fewer replicates": any(old["done"] < new.replicates for old, new in pairs),
    }
    return [name for name, differs in differences.items() if differs]


def _first_of(moved: list[str], most: int = 3) -> list[str]:
    return moved[:most] + [f"and {len(moved) - most} more metrics"] * (len(moved) > most)
