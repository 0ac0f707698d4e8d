"""The committed notebooks, sweep files and full-scale results fit together."""

import json
from pathlib import Path

import jupytext
import pytest

from fdalab.studies import bundle, read_summary
from fdalab.studies.reproduction.maintain import status
from fdalab.studies.reproduction.papers import stored_record
from fdalab.studies.reproduction.record import all_rows
from fdalab.studies.sweeps.plan import read_plan
from fdalab.studies.sweeps.summaries import write_table

ROOT = Path(__file__).parents[1]


def each(*patterns, suffix=None):
    paths = [path for pattern in patterns for path in ROOT.glob(pattern)]
    paths = sorted({path.with_suffix(suffix or path.suffix) for path in paths})
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


def cells(notebook):
    return [(c.cell_type, c.source, c.metadata.get("tags", [])) for c in notebook.cells]


FOLDERS = ("notebooks", "simulations", "reproduce")


@each(*(f"{folder}/*.{kind}" for folder in FOLDERS for kind in ("py", "ipynb")), suffix=".py")
def test_each_script_and_its_executed_notebook_are_in_step(path):
    remedy = f"run: python -m fdalab.studies execute {path.relative_to(ROOT)}"
    twin = path.with_suffix(".ipynb")
    assert path.exists() and twin.exists(), remedy
    executed = jupytext.read(twin)
    assert cells(executed) == cells(jupytext.read(path)), remedy
    code = [cell for cell in executed.cells if cell.cell_type == "code" and cell.source]
    code = [cell for cell in code if "skip-execution" not in cell.metadata.get("tags", [])]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1)), remedy
    assert twin.stat().st_size <= 2**20


@each("simulations/*.toml")
def test_each_sweep_file_is_valid_and_its_quick_preset_is_smaller(path):
    quick, full = (read_plan(path, preset).scenarios for preset in ("quick", "full"))
    assert sum(s.replicates for s in quick) < sum(s.replicates for s in full)


def test_stored_results_belong_to_a_sweep_and_are_whole():
    for path in bundle.stored_results().glob("*.json"):
        manifest, summary = json.loads(path.read_text()), read_summary(path.with_suffix(".csv"))
        assert (ROOT / "simulations" / f"{path.stem}.toml").exists()
        assert manifest["complete"] and manifest["commit"] and manifest["hardware"], path.name
        most = max(scenario["replicates"] for scenario in manifest["scenarios"])
        assert (summary["replicates"] + summary["failed"]).max() == most, path.name


def test_each_stored_scorecard_is_its_notebooks(tmp_path):
    for paper in bundle.papers():
        write_table(tmp_path / "rows.csv", all_rows([stored_record(paper)]))
        stored = (bundle.stored_results() / f"{paper}_scorecard.csv").read_bytes()
        remedy = f"run: python -m fdalab.studies refresh {paper}"
        assert stored.splitlines() == (tmp_path / "rows.csv").read_bytes().splitlines(), remedy


@each("simulations/*_*.toml")
def test_each_papers_sweep_is_stored_as_its_files_now_describe_it(path):
    assert status(path, rerun=False).startswith("current"), "rerun the sweep, and store it"


@pytest.mark.parametrize(
    ("paper", "tables", "figures"),
    [("cui2022", 1, 6), ("zhu2019", 2, 6), ("kong2024", 2, 7), ("ma2018", 3, 6), ("liu2017", 2, 5)],
)
def test_every_table_and_figure_of_a_paper_has_rows(paper, tables, figures):
    printed = {f"Table {k + 1}" for k in range(tables)}
    printed |= {f"Figure {k + 1}" for k in range(figures)}
    assert printed <= set(all_rows([stored_record(paper)])["item"])
