"""Run the docstrings' examples, and every committed notebook with nbval, in this interpreter.

A lesson's printed text and tables must equal the stored ones. Its exercises' solutions then run in
the same kernel, and must print the text that is shown under them. Other notebooks only have to
run, as does a lesson that has fallen back on simulated data. Cells tagged ``nbval-check-output``
are compared in every case, and cells tagged ``nbval-ignore-output`` or ``slider`` in none.
"""

import os
import re
from collections import defaultdict

import pytest
from nbformat.v4 import new_code_cell, new_output
from nbval.plugin import IPyNbCell, IPyNbFile

from fdalab.studies.bundle import SOLUTION

CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```\s+```text\n(.*?)```", re.S)
KERNEL_VARIABLES = {
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    "TQDM_DISABLE": "1",
    "FDALAB_OFFLINE": "1",
}


def pytest_configure(config):
    if folder := os.environ.get("FDALAB_DATA"):  # Kernels and examples run in other folders.
        os.environ["FDALAB_DATA"] = os.path.abspath(os.path.expanduser(folder))
    config.option.doctestmodules = True
    config.option.nbval_current_env = True
    config.option.nbval_kernel_startup_timeout = 300
    if getattr(config.option, "dist", None) == "load":  # A notebook's cells share one kernel.
        config.option.dist = "loadscope"


@pytest.hookimpl(wrapper=True)
def pytest_collect_file(file_path, parent):
    found = yield
    if file_path.suffix == ".ipynb":
        return [Notebook.from_parent(parent, path=file_path)]
    if file_path.is_relative_to(parent.config.rootpath / "fdalab"):
        return found
    # A search for doctests imports the file, which would run a notebook's .py half.
    return [collector for collector in found if type(collector) is pytest.Module]


@pytest.fixture(autouse=True)
def doctest_surroundings(request):
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    import matplotlib.pyplot as plt
    import numpy as np
    import pandas as pd

    import fdalab

    request.getfixturevalue("doctest_namespace").update(fdalab=fdalab, np=np, pd=pd)
    patch = request.getfixturevalue("monkeypatch")
    patch.chdir(request.getfixturevalue("tmp_path"))
    patch.setenv("FDALAB_OFFLINE", "1")
    plt.switch_backend("agg")
    yield
    plt.close("all")


class Notebook(IPyNbFile):
    def __init__(self, **options):
        super().__init__(**options)
        self.is_lesson, self.simulated = self.path.parent.name == "notebooks", False
        self.skip_compare += ("text/html", "stderr")
        self.sanitize_patterns[r"<Figure size .*>"] = "<Figure>"

    def setup(self):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in KERNEL_VARIABLES.items():
                patch.setenv(name, value)
            super().setup()

    def collect(self):
        cells = [(item.name, item.cell, dict(item.options)) for item in super().collect()]
        prose = "\n".join(cell.source for cell in self.nb.cells if cell.cell_type == "markdown")
        pairs = [pair for text in SOLUTION.findall(prose) for pair in CODE_AND_OUTPUT.findall(text)]
        for number, (code, text) in enumerate(pairs, start=1):
            shown = [new_output("stream", name="stdout", text=text)]
            cell = new_code_cell(code, execution_count=number, outputs=shown)
            cells.append((f"Solution {number}", cell, {}))
        for number, (name, cell, options) in enumerate(cells):
            options = defaultdict(bool, options, check=True)  # Cell.compare_outputs decides.
            yield Cell.from_parent(self, name=name, cell_num=number, cell=cell, options=options)


class Cell(IPyNbCell):
    def __init__(self, **options):
        super().__init__(**options)
        self.output_timeout = 120  # nbval's five seconds are too few on a busy machine.

    def compare_outputs(self, test, ref, skip_compare=None):
        notebook, tags = self.parent, self.cell.metadata.get("tags", [])
        if any("SIMULATED stand-in" in output.get("text", "") for output in test):
            if os.environ.get("CI"):
                self.raise_cell_error("CI has the real data, but this cell could not load them.")
            notebook.simulated = True
        ignored = {"nbval-ignore-output", "slider"} & set(tags)
        usual = notebook.is_lesson and not notebook.simulated and not ignored
        if usual or "nbval-check-output" in tags:
            return super().compare_outputs(test, ref, skip_compare)
        return True
