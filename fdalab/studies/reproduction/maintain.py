"""For maintainers: keep the committed notebooks and full-scale results up to date."""

import sys
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.files import read_record, write
from fdalab.studies.reproduction.papers import stored_record
from fdalab.studies.reproduction.record import all_rows
from fdalab.studies.sweeps.folder import manifest_text
from fdalab.studies.sweeps.kernel import execute, scratch_folder
from fdalab.studies.sweeps.notebook import read_notebook, refuse_unknown
from fdalab.studies.sweeps.plan import read_plan
from fdalab.studies.sweeps.provenance import digest
from fdalab.studies.sweeps.summaries import read_summary, write_table

_STORED_DIGITS = 6
_LARGEST_NOTEBOOK = 2**20


def store(folder: Path) -> list[Path]:
    """Copy a finished sweep's summary and manifest into reproduce/results/."""
    summary, manifest = read_summary(folder), read_record(folder / "manifest.json")
    if not manifest["complete"] or manifest["preset"] != "full":
        raise InputError(f"{folder} is not a finished sweep at the full preset. Finish it first.")
    target = bundle.stored_results() / f"{manifest['name']}.csv"
    write_table(target, summary, _STORED_DIGITS)
    write(target.with_suffix(".json"), manifest_text(manifest))
    return [target, target.with_suffix(".json")]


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
            cell.outputs = _clean(executed.outputs, path)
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


def status(file: Path) -> str:
    """How a sweep's stored results stand to its present notebook and sweep file."""
    path = bundle.stored_results() / f"{file.stem}.json"
    if not path.exists():
        return "not stored"
    manifest, plan = read_record(path), read_plan(file)
    done = {digest(s["parameters"]): s["done"] for s in manifest["scenarios"]}
    differences = {
        "notebook changed": manifest["notebook_hash"] != plan.simulation.hash,
        "seed changed": (manifest["seed"], manifest["seed_by"]) != (plan.seed, plan.seed_by),
        "scenarios changed": done.keys() != {scenario.key for scenario in plan.scenarios},
        "fewer replicates": any(
            done.get(s.key, s.replicates) < s.replicates for s in plan.scenarios
        ),
    }
    found = ", ".join(name for name, differs in differences.items() if differs)
    return f"{found or 'current'} (commit {manifest['commit']})"
