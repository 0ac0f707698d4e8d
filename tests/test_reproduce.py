"""``fdalab reproduce``, its report and the maintainers' commands, on a made-up paper."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest

from fdalab import InputError
from fdalab.cli import main
from fdalab.studies import bundle, reproduce, sweep
from fdalab.studies.__main__ import main as maintainer
from fdalab.studies.reproduction import maintain, rerun

TOY = Path(__file__).with_name("toy_paper")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The paper as its maintainer leaves it: run in full, stored and refreshed."""
    work = tmp_path_factory.mktemp("maintainer")
    toy = shutil.copytree(TOY, work / "toy")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FDALAB_STUDIES", str(toy))
        sweep(toy / "simulations" / "toy_mean.toml", out=work / "run", jobs=1)
        maintainer(["store", str(work / "run")])
        maintainer(["refresh", "toy"])
    return toy


@pytest.fixture
def toy(stored, tmp_path, monkeypatch):
    monkeypatch.setenv("FDALAB_STUDIES", str(tmp_path / "toy"))
    return shutil.copytree(stored, tmp_path / "toy")


def test_the_stored_scorecard_and_notebook(stored):
    rows = pd.read_csv(stored / "reproduce" / "results" / "toy_scorecard.csv")
    cells, wholes = ["agrees", "agrees", "agrees", "differs"], ["agrees", "differs"]
    assert list(rows["verdict"]) == [*cells, *wholes, "not run", "agrees"]
    assert rows["quantity"].iloc[-1].startswith("'=")
    text = (stored / "reproduce" / "toy.ipynb").read_text()
    nbformat.validate(nbformat.reads(text, 4))
    assert "toy: 5 agrees, 2 differs, 1 not run" in text
    opening = next(cell for cell in nbformat.reads(text, 4).cells if cell.get("outputs"))
    (shown,) = (output.data["text/html"] for output in opening.outputs)
    assert all(part in shown for part in ("Nobody (1900).", "&lt;wrong&gt;: 1", "in part"))
    assert "papermill" not in text and "iopub" not in text and str(stored) not in text


def test_the_report(toy, tmp_path, capsys):
    out, heights = tmp_path / "out", tmp_path / "heights.txt"
    heights.write_text("1.703")
    assert main(["reproduce", "--out", str(out), "--jobs=1", f"--data=heights={heights}"]) == 0
    assert "index.html" in capsys.readouterr().out
    header = "paper,item,quantity,reading,published,ours,mc_se,replicates,verdict,note,kind,group\n"
    assert (out / "scorecard.csv").read_text().startswith(header)
    verdicts = pd.read_csv(out / "scorecard.csv")["verdict"]
    assert list(verdicts) == [
        "inconclusive",
        "not run",
        "consistent",
        "not run",
        "agrees",
        "consistent",
    ]

    page = (out / "index.html").read_text()
    tiles = re.findall(r'class="tile ([\w-]+)" href="#toy-([\w-]+)"', page.partition("<h2")[0])
    assert tiles == [
        ("reproduced-in-part", "table-1"),
        ("reproduced-as-printed", "table-2"),  # From this run: the stored one had no heights.
        ("reproduced-as-printed", "figure-1"),
    ]
    assert "Table 2 †" in page and "<b>2</b> reproduced as printed" in page
    for text in ("Nobody (1900).", "&lt;wrong&gt;: 1", "</b> Intervals cover as they should."):
        assert text in page
    first_rows = page.partition('<details class="rows">')[2].partition("</details>")[0]
    assert re.findall(r'class="verdict (\w+)', first_rows) == ["differs"] * 2 + ["agrees"] * 4
    assert "<b>mean</b>" not in page
    manifest = json.loads((toy / "reproduce" / "results" / "toy_mean.json").read_text())
    assert manifest["hardware"][0] in page and (manifest["commit"] or "unknown")[:10] in page
    links = set(re.findall(r'(?:href|src)="([^"]+)"', page))
    assert {"figures/toy-figure-1.png", "full-scale/tables/toy-table-1.csv"} <= links
    assert "full-scale/figures/toy-table-1.png" in links  # Ours against the paper's numbers.
    for link in links:
        assert f'id="{link[1:]}"' in page if link.startswith("#") else (out / link).is_file()


def test_extensions_can_be_kept_quick(toy, tmp_path):
    edit(toy / "simulations" / "toy_mean.toml", "seed = 7", "seed = 7\nextension = true")
    arguments = ["--out", str(tmp_path), "--jobs=1", "--preset=full", "--quick-extensions"]
    assert main(["reproduce", *arguments]) == 0
    assert pd.read_csv(tmp_path / "scorecard.csv")["replicates"].max() == 50


def test_failures_are_reported_and_the_rest_is_kept(toy, tmp_path):
    simulation, paper = toy / "simulations" / "mean.py", toy / "reproduce" / "toy.py"
    simulation.write_text(simulation.read_text().replace("    mean = ", "    mean = 1 / 0 + "))
    paper.write_text(paper.read_text() + "\n# %%\nraise KeyError('late')\n")
    done = reproduce("toy", out=tmp_path / "out", jobs=1)
    assert "toy stopped: KeyError: 'late'" in done.problems[0]
    assert "every replicate failed (ZeroDivisionError" in done.problems[1]
    assert list(done.scorecard["verdict"]) == ["not run"] * 3
    assert done.report.read_text().count('class="problem"') == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["toys"], "no paper 'toys'. Did you mean 'toy'?"),
        (["--data", "height=x"], "Did you mean 'heights'?"),
        (["--data", "heights=absent.csv"], "There is no file absent.csv"),
        (["--data", "heights"], "NAME=FILE"),
        (["--replicates", "0"], "at least 1"),
        (["--jobs", "0"], "at least 1"),
    ],
)
def test_bad_arguments(toy, tmp_path, capsys, arguments, message):
    assert main(["reproduce", "--out", str(tmp_path / "out"), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_status_notices_stale_results(toy):
    file = toy / "simulations" / "toy_mean.toml"
    assert maintain.status(file, rerun=False).startswith("current")
    file.write_text(file.read_text().replace("400", "500").replace("seed = 7", "seed = 8"))
    assert maintain.status(file, rerun=False).startswith("seed changed, fewer replicates")
    with pytest.raises(InputError, match="cannot be confirmed: seed changed"):
        maintain.confirm("toy_mean")
    with pytest.raises(SystemExit, match="1"):
        maintainer(["status", "toy", "--no-rerun", "--strict"])


def test_status_notices_numbers_that_moved_though_no_file_did(toy):
    """As if the stored run had come from a library that gave one other number."""
    path = toy / "reproduce" / "results" / "replicates" / "toy_mean.json"
    kept = json.loads(path.read_text())
    next(iter(kept["values"].values()))["estimate"][-1] += 0.01
    path.write_text(json.dumps(kept))
    assert maintain.status(toy / "simulations" / "toy_mean.toml").startswith("numbers moved")
    with pytest.raises(InputError, match="estimate went from"):
        maintain.confirm("toy_mean")
    path.unlink()
    assert maintain.status(toy / "simulations" / "toy_mean.toml").startswith("no replicates")


def test_an_edit_that_moves_no_number_is_confirmed(toy):
    file, notebook = toy / "simulations" / "toy_mean.toml", toy / "simulations" / "mean.py"
    path = toy / "reproduce" / "results" / "toy_mean.json"
    before = json.loads(path.read_text())
    edit(notebook, "n = 10", "n = 10\nquantile = 1.96")
    edit(notebook, "< 1.96", "< quantile")
    edit(file, "seed = 7", 'seed = 7\nseed_by = ["n"]')
    assert maintain.status(file, rerun=False).startswith("notebook changed")
    maintainer(["confirm", "toy_mean"])
    assert maintain.status(file, rerun=False).startswith("current")
    after = json.loads(path.read_text())
    assert after.pop("confirmed")[0]["replicates"] == 40 and after == before
    edit(file, "[grid]", "[grid]\nquantile = [1.64]")
    assert maintain.status(file, rerun=False).startswith("notebook changed")


@pytest.mark.parametrize(
    ("now", "count"),
    [
        ({"x": [1.0005, 1e-4]}, 0),
        ({"x": [1.002, 0.0]}, 1),
        ({"x": [1.0, None]}, 1),
        ({"y": [1]}, 2),
    ],
)
def test_what_counts_as_moved(now, count):
    assert len(rerun.moved({"a": {"x": [1.0, 0.0]}}, {"a": now})) == count


@pytest.mark.parametrize(
    ("change", "exact", "redrawn"),
    [
        ({"width": [1.03], "joint": [0.0]}, 2, 0),
        ({"width": [1.2]}, 1, 1),
        ({"ise": [1.03]}, 1, 1),
    ],
)
def test_only_the_joint_bands_of_redrawn_scenarios_may_differ(change, exact, redrawn):
    before = {"a": {"width": [1.0], "joint": [1.0], "ise": [1.0]}}
    now = {"a": before["a"] | change}
    assert len(rerun.moved(before, now, ["b"])) == exact
    assert len(rerun.moved(before, now, ["a"])) == redrawn


@pytest.mark.parametrize("change", [{"complete": False}, {"preset": "quick"}])
def test_only_a_finished_full_sweep_is_stored(stored, toy, tmp_path, change):
    manifest = shutil.copytree(stored.parent / "run", tmp_path / "run") / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(InputError, match="not a finished sweep"):
        maintain.store(manifest.parent)


def test_a_notebook_that_shows_a_local_path_is_not_written(toy):
    (toy / "where.py").write_text("# %%\nimport os\n\nos.getcwd()\n")
    with pytest.raises(InputError, match="shows the path"):
        maintain.execute_in_place(toy / "where.py")
    assert not (toy / "where.ipynb").exists()


def test_the_layout_of_a_wheel_runs_from_anywhere(stored, tmp_path):
    """Building a real wheel needs pip's index, so .ci/wheel does that."""
    package = shutil.copytree(bundle.PACKAGE, tmp_path / "site" / "fdalab")
    shutil.copytree(stored, package / "bundled")
    (work := tmp_path / "work").mkdir()
    command = [sys.executable, "-m", "fdalab", "reproduce", "toy", "--jobs", "1"]
    subprocess.run(command, cwd=work, env=os.environ | {"PYTHONPATH": "../site"}, check=True)
    assert "Stored full-scale results" in (work / "results" / "index.html").read_text()


def test_lessons_never_overwrite(toy, tmp_path, capsys):
    course, mine = toy / "notebooks", tmp_path / "my" / "course"
    assert main(["lessons", str(mine)]) == 2
    (course / "__pycache__").mkdir(parents=True)
    for name in ("1.py", "1.ipynb", "2.py", "2.ipynb", "3.py", "3.ipynb", "__pycache__/1.pyc"):
        (course / name).write_text("new")
    assert main(["lessons", str(mine)]) == 0
    assert "Copied 6 files" in capsys.readouterr().out

    (mine / "1.ipynb").write_text("mine")
    (mine / "2.ipynb").write_text("mine")
    for name in ("2.py", "3.py", "3.ipynb"):
        (mine / name).unlink()
    assert main(["lessons", str(mine)]) == 0
    assert {path.name: path.read_text() for path in mine.iterdir()} == {
        **{"1.py": "new", "1.ipynb": "mine", "2.ipynb": "mine", "3.py": "new", "3.ipynb": "new"}
    }
    assert main(["lessons", str(mine / "1.py")]) == 2


def test_the_command_starts_without_heavy_imports():
    code = "import sys, fdalab.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"papermill", "jupytext", "matplotlib", "distributed"} & {*loaded.stdout.split()}
