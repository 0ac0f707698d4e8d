"""Each scenario leaves an executed notebook, and plain papermill runs the bundled notebooks."""

import base64
import os
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
import papermill
import pytest
from sweeping import Study, needs_signals

from fdalab.studies import sweep
from fdalab.studies.sweeps.notebook import parameters, read_notebook
from fdalab.studies.sweeps.plan import read_plan

ROOT = Path(__file__).parents[1]
FIGURE = """
# %%
import matplotlib.pyplot as plt

plt.plot([0, shift]);
"""


def executed(folder):
    """By the parameter `shift`."""
    notebooks = [nbformat.read(path, 4) for path in folder.glob("notebooks/*/*.ipynb")]
    for notebook in notebooks:
        nbformat.validate(notebook)
    by_shift = {notebook.metadata.papermill.parameters.shift: notebook for notebook in notebooks}
    assert len(by_shift) == len(notebooks)
    return by_shift


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    found = (output.get("data", {}).get("image/png") for output in outputs(notebook))
    return [base64.b64decode(text) for text in found if text]


def injected(notebook):
    (cell,) = [c for c in notebook.cells if "injected-parameters" in c.metadata.get("tags", [])]
    return cell


def extend(study, cells):
    study.notebook.write_text(study.notebook.read_text() + cells)


def run_papermill(notebook, out, *options):
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    command = [sys.executable, "-m", "papermill", notebook, out, *options]
    run = subprocess.run(command, cwd=out.parent, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "unknown parameter" not in run.stderr
    return nbformat.read(out, 4)


def test_a_scenarios_notebook_is_what_papermill_makes_of_it(tmp_path):
    study = Study(tmp_path, shifts=(0, 1, 2), setup='print("twice", 2 * shift)')
    extend(study, FIGURE)
    done = sweep(study.file, out=study.out, jobs=1)
    notebooks = executed(study.out)
    assert sorted(notebooks) == [0, 1, 2]
    assert len({pid for _, _, pid in study.calls()}) == 1
    assert len(study.calls()) == 18  # Showing a replicate does not run it again.
    for shift, notebook in notebooks.items():
        printed, table, _ = outputs(notebook)
        assert printed.text == f"twice {2 * shift}\n"
        drawn = done.results.query(f"shift == {shift}")["draw"]
        assert [f"{x:.6f}" in table.data["text/plain"] for x in drawn] == [True] * 3 + [False] * 3
    assert len({pictures(notebook)[0] for notebook in notebooks.values()}) == 3

    jupytext.write(read_notebook(study.notebook), tmp_path / "study.ipynb")
    plain = run_papermill(tmp_path / "study.ipynb", tmp_path / "plain.ipynb", "-p", "shift", "2")
    for ours, theirs in zip(notebooks[2].cells, plain.cells, strict=True):
        assert (ours.source, ours.execution_count) == (theirs.source, theirs.execution_count)
        assert [o.output_type for o in ours.outputs] == [o.output_type for o in theirs.outputs]
    assert pictures(plain) == pictures(notebooks[2])


MEDDLING = """
# %%
from fdalab.studies import sweep

sweep("study.toml", out="again")

# %%
print("still run")
"""


def test_the_cells_that_only_show_can_neither_change_nor_stop_a_sweep(tmp_path, capsys):
    study = Study(tmp_path, setup='# %% tags=["skip-in-sweep"]\nshift = 100\nprint(1)\n\n# %%')
    extend(study, MEDDLING)
    done = sweep(study.file, out=study.out, jobs=1)
    study.assert_exact(done.results)
    assert not done.failures and not (tmp_path / "again").exists()
    assert capsys.readouterr().err.count("do not need failed (InputError: A sweep does not") == 1
    kinds = [output.output_type for output in outputs(executed(study.out)[1])]
    assert kinds == ["stream", "execute_result", "error", "stream"]


@needs_signals
def test_a_figure_that_kills_the_kernel_is_tried_once(tmp_path, capsys):
    study = Study(tmp_path, shifts=[0])
    extend(study, "\n# %%\nos.kill(os.getpid(), 9)\n")
    done = sweep(study.file, out=study.out, jobs=1)
    study.assert_exact(done.results)
    assert len(study.calls()) == 6 and "the kernel died" in capsys.readouterr().err


def test_figures_can_be_left_out_and_drawn_later(tmp_path):
    study = Study(tmp_path, shifts=[1])
    extend(study, FIGURE)
    settings = study.file.read_text()
    study.file.write_text("figures = false\n" + settings)
    sweep(study.file, out=study.out, jobs=1)
    assert not pictures(executed(study.out)[1])

    study.file.write_text(settings + "[quick]\nfigures = false\n")
    assert not read_plan(study.file, "quick").figures
    next(study.out.glob("notebooks/*/*.ipynb")).unlink()
    study.assert_exact(sweep(study.file, out=study.out, jobs=1).results)
    assert pictures(executed(study.out)[1]) and len(study.calls()) == 6 + 3


def test_a_later_blocks_failure_keeps_its_traceback(tmp_path):
    study = Study(tmp_path, shifts=[0], body="assert number != 4, 'bad draw'")
    sweep(study.file, out=study.out, jobs=1, block_size=3)
    assert "bad draw" not in str(outputs(executed(study.out)[0]))
    (failed,) = study.out.glob("notebooks/*/failures/shift=0-*.ipynb")
    assert "assert number != 4" in str(outputs(nbformat.read(failed, 4)))


PLAIN = """\
# %% tags=["parameters"]
shift = 0
seed = 0

# %%
import matplotlib.pyplot as plt

plt.plot([0, shift])
plt.show()
result = {"used": seed}
print(seed)
"""


def test_a_plain_notebook_shows_its_first_replicate(tmp_path):
    (tmp_path / "plain.py").write_text(PLAIN)
    settings = {"notebook": tmp_path / "plain.py", "replicates": 3, "grid": {"shift": [1, 2]}}
    first = sweep(settings, out=tmp_path / "out", jobs=1).results.query("replicate == 0")
    for row in first.itertuples():
        notebook = executed(tmp_path / "out")[row.shift]
        assert f"seed = {row.used:.0f}\n" in injected(notebook).source
        assert outputs(notebook)[0].text == f"{row.used:.0f}\n" and len(pictures(notebook)) == 1


BUNDLED = [
    p for name in ("notebooks", "simulations", "reproduce") for p in ROOT.glob(f"{name}/*.ipynb")
]


@pytest.mark.parametrize("path", sorted(BUNDLED), ids=lambda p: f"{p.parent.name}/{p.name}")
def test_papermill_finds_every_parameter(path):
    found = papermill.inspect_notebook(str(path))
    assert found and found.keys() == parameters(read_notebook(path), path).keys()


@pytest.mark.parametrize(
    ("pattern", "name", "value"),
    [
        ("simulations/example.ipynb", "subjects", "8"),
        ("notebooks/01_*.ipynb", "seed", "2"),
        ("reproduce/liu2017.ipynb", "summaries", "empty"),
    ],
)
def test_papermill_runs_a_bundled_notebook_with_other_parameters(tmp_path, pattern, name, value):
    (path,) = ROOT.glob(pattern)
    (tmp_path / "empty").mkdir()
    ran = run_papermill(path, tmp_path / "out.ipynb", "-p", name, value)
    assert injected(ran).source.replace('"', "") == f"# Parameters\n{name} = {value}\n"
    assert all(cell.metadata.papermill.status == "completed" for cell in ran.cells)
    if name == "subjects":
        assert pictures(ran) and pictures(ran) != pictures(nbformat.read(path, 4))
