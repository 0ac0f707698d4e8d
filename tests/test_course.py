"""The course's form and its stand-in data. The root conftest.py has nbval run the lessons."""

import itertools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
import numpy as np
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

import fdalab
from fdalab.simulate import stand_ins
from fdalab.studies.bundle import SOLUTION

ROOT = Path(__file__).parents[1]
COURSE = ROOT / "notebooks"
LESSONS = sorted(COURSE.glob("[0-9][0-9]_*.py"))
SETS = ["canadian_weather", "dti", "fmri_pain", "ndar", "nhanes", "photometry"]
each_lesson = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)


def read_cells(path, kind):
    return [cell for cell in jupytext.read(path).cells if cell.cell_type == kind]


def read_prose(path):
    return "\n".join(cell.source for cell in read_cells(path, "markdown"))


@each_lesson
def test_a_lesson_has_every_part(path):
    prose, cells = read_prose(path), read_cells(path, "code")
    code = "\n".join(cell.source for cell in cells)
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in cells) == 1
    assert "real_or_simulated(" in code and "\n## Exercises" in prose
    if not path.name.startswith("00"):  # "Your own study" uses the library and builds nothing.
        assert re.search(r"^ *assert ", code, re.M)
        assert "\n## The library gives the same numbers" in prose and "\n## How it fails" in prose


@each_lesson
def test_every_exercise_has_a_solution_that_nbval_runs(path):
    exercises = [c.source for c in read_cells(path, "markdown") if "**Exercise " in c.source]
    assert len(exercises) >= 3
    for text in exercises:
        (solution,) = SOLUTION.findall(text)
        checked = re.findall(r"```python\n[^`]+```\s+```text\n[^`]+```", solution)
        assert len(checked) == solution.count("```python")


@each_lesson
def test_a_lesson_can_be_set_as_homework(path):
    prose, number = read_prose(path), int(path.name[:2])
    labels = re.findall(r"\*\*Exercise (\d+)\.(\d+)", prose)
    assert labels == [(str(number), str(k + 1)) for k in range(len(labels))]
    assert "(derivation).**" in prose or number == 0
    assert "\n## Summary" in prose and "\n## Further reading" in prose
    assert "(glossary.md)" in prose and "(notation.md)" in prose


@each_lesson
def test_every_figure_has_alt_text_and_is_followed_by_words(path):
    cells = nbformat.read(path.with_suffix(".ipynb"), 4).cells
    for cell, following in itertools.pairwise(cells):
        images = sum("image/png" in out.get("data", {}) for out in cell.get("outputs", []))
        if images and "slider" not in cell.metadata.get("tags", []):
            assert images == 1 and "# Alt text: " in cell.source, cell.source
            assert following.cell_type == "markdown", cell.source
            assert not following.source.startswith("#"), cell.source


@pytest.mark.parametrize("number", [2, 4, 5])
def test_a_slider_comes_after_a_static_picture(number):
    cells = read_cells(LESSONS[number], "code")
    (at,) = [k for k, cell in enumerate(cells) if "slider" in cell.metadata.get("tags", [])]
    (drawing,) = re.findall(r"def (draw_\w+)", cells[at - 1].source)
    assert f"{drawing}(" in cells[at].source and "except ImportError" in cells[at].source
    assert "skip-execution" in cells[at].metadata["tags"]  # A widget can stall an unattended run.


def test_the_notation_gives_each_symbol_one_row():
    table = (COURSE / "notation.md").read_text(encoding="utf-8")
    symbols = re.findall(r"\$(.+?)\$", " ".join(re.findall(r"^\| (\$.*?) \|", table, re.M)))
    assert len(symbols) == len(set(symbols)) > 50


@each_lesson
def test_a_lesson_uses_only_the_public_interface(path):
    text = path.read_text(encoding="utf-8")
    for module in re.findall(r"(?:from|import) fdalab\.([\w.]+)", text):
        assert module == "results.plots" or module.split(".")[0] in fdalab.__all__
    assert not re.findall(r"[\w)\]]\._[a-z]\w*", text)


def test_the_index_lists_every_notebook_and_links_stay_within_the_course():
    index = (COURSE / "README.md").read_text(encoding="utf-8")
    assert len(LESSONS) == 12
    assert set(re.findall(r"\]\((\w+\.ipynb)\)", index)) == {p.name for p in COURSE.glob("*.ipynb")}
    for path in [*LESSONS, *COURSE.glob("*.md")]:  # They must work in a student's copy too.
        for link in re.findall(r"\]\(([\w./]+\.\w+)\)", path.read_text(encoding="utf-8")):
            assert "/" not in link and (COURSE / link).is_file(), f"{path.name}: {link}"


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore:Using NHANES")
@pytest.mark.parametrize("name", SETS)
def test_a_stand_in_has_the_columns_of_the_real_data(name):
    def outline(table):
        """Each column's kind. Positions may differ, but not their number."""
        names = [re.sub(r"_[\d.]+$", "_", column) for column in table]
        kinds = [
            list(kind.categories) if kind == "category" else kind.kind in "iuf"
            for kind in table.dtypes
        ]
        return list(zip(names, kinds, strict=True))

    real = getattr(fdalab.datasets, name)()
    assert outline(stand_ins.simulate(name, seed=1)) == outline(real)


def test_a_stand_in_is_used_only_without_the_data_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr(fdalab.datasets, "ndar", lambda: "the real table")
    assert stand_ins.real_or_simulated("ndar") == ("the real table", "NDAR data")
    assert not capsys.readouterr().out

    def absent():
        raise fdalab.datasets.DataUnavailable("the file is absent.")

    monkeypatch.setattr(fdalab.datasets, "ndar", absent)
    table, label = stand_ins.real_or_simulated("ndar")
    notice = capsys.readouterr().out
    assert "SIMULATED stand-in" in label and "SIMULATED stand-in" in notice
    assert "the file is absent" in notice
    assert np.array_equal(table["age"], stand_ins.real_or_simulated("ndar")[0]["age"])
    with pytest.raises(fdalab.InputError, match="ndar"):
        stand_ins.real_or_simulated("ndra")


def run_nbval(folder, environment):
    shutil.copy(ROOT / "conftest.py", folder)
    command = [sys.executable, "-m", "pytest", "-q", "--color=no", "notebooks"]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return run.stdout


# IPython runs this as the kernel starts. The estimator oversmooths, but raises no error and leaves
# the pointwise fits alone, so none of the lesson's own assertions can notice.
WRONG_ESTIMATOR = """
from fdalab.core.splines import Smoother

gcv_choice = Smoother.choose
Smoother.choose = lambda *arguments, **options: 1000 * gcv_choice(*arguments, **options)
"""


def test_nbval_fails_a_wrong_estimator(tmp_path):
    """It runs without the real data, so it also shows that the rest of the lesson then passes."""
    (tmp_path / "notebooks").mkdir()
    shutil.copy(COURSE / "01_curves_as_data.ipynb", tmp_path / "notebooks")
    startup = tmp_path / "ipython" / "profile_default" / "startup"
    startup.mkdir(parents=True)
    (startup / "wrong.py").write_text(WRONG_ESTIMATOR)
    hide_data = "import fdalab.datasets.files as f\nf.cache_folder = lambda: f.Path('absent')\n"
    (startup / "no_data.py").write_text(hide_data)
    environment = {k: v for k, v in os.environ.items() if k not in ("CI", "FDALAB_DATA")}
    report = run_nbval(tmp_path, environment | {"IPYTHONDIR": str(tmp_path / "ipython")})
    assert re.search(r"\b1 failed, \d+ passed", report), report
    assert "Cell outputs differ" in report and "estimated effect at the centre" in report


def test_nbval_compares_a_solution_with_the_text_under_it(tmp_path):
    solution = "<details><summary>Solution</summary>\n\n```python\nprint(a + 1)\n```\n\n"
    cells = [new_code_cell("a = 1", execution_count=1)]
    cells += [new_markdown_cell(f"{solution}```text\n{shown}\n```\n</details>") for shown in (2, 3)]
    (tmp_path / "notebooks").mkdir()
    nbformat.write(new_notebook(cells=cells), tmp_path / "notebooks" / "lesson.ipynb")
    report = run_nbval(tmp_path, os.environ)
    assert "1 failed, 2 passed" in report and "lesson.ipynb::Solution 2" in report
