"""A scenario's executed notebook: papermill's parameters, and a kernel's outputs."""

import json
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import nbformat
from papermill.parameterize import parameterize_notebook
from papermill.translators import translate_parameters

from fdalab.studies.sweeps.notebook import Simulation


@dataclass
class Transcript:
    """What the cells showed while a kernel ran some replicates of one scenario."""

    scenario: str
    parameters: dict[str, Any]
    outputs: dict[int, list[dict[str, Any]]] = field(default_factory=dict)  # By order of running.
    drawn: bool = False  # The cells with the figures ran too, so this is the scenario's notebook.
    problem: str | None = None  # What went wrong in those cells.
    failed: bool = False  # A replicate failed, or the scenario stopped.

    def stop(self, error: dict[str, Any]) -> None:
        """Put the error that stopped the scenario under the last cell, unless it is there."""
        self.failed = True
        last = self.outputs.setdefault(max(self.outputs, default=0), [])
        if error["evalue"] not in (output.get("evalue") for output in last):
            last.append(error)


def injected_code(parameters: dict[str, Any]) -> str:
    """The cell that papermill writes for these parameters."""
    return _translated(json.dumps(parameters))


@lru_cache(maxsize=10_000)  # Every block asks again, and papermill may call a code formatter.
def _translated(parameters: str) -> str:
    return translate_parameters("python3", "python", json.loads(parameters), "Parameters")


def executed_notebook(simulation: Simulation, transcript: Transcript) -> str:
    """The text of the .ipynb file."""
    notebook = nbformat.from_dict(simulation.notebook)  # A copy.
    notebook.metadata.papermill = {"input_path": simulation.path.name}
    for cell in notebook.cells:
        cell.metadata.setdefault("tags", [])
    notebook = parameterize_notebook(notebook, transcript.parameters)
    before, after, figures = simulation.parts
    injected = before[-1] + 1  # The cells from here on have moved down by one.
    order = [k + (k >= injected) for k in (*before, *after, *figures)]
    order.insert(len(before), injected)
    for number, outputs in transcript.outputs.items():
        count = {"execution_count": number + 1}
        outputs = [o | count if o["output_type"] == "execute_result" else o for o in outputs]
        notebook.cells[order[number]].update(count, outputs=outputs)
    return json.dumps(notebook, indent=1)
