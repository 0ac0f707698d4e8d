"""``fdalab lessons`` for setting homework."""

import jupytext
import nbformat

from fdalab.cli import main
from fdalab.studies import bundle

LESSON = """\
# %% [markdown]
# <details><summary>Derivation</summary>
#
# Kept.
#
# </details>
#
# **Exercise 1.** Ask.
#
# <details><summary>Solution</summary>
#
# Secret.
#
# </details>
#
# **Exercise 2.** Ask again.

# %% [markdown]
# <details>
# <summary>Solution</summary>
#
# Secret too.
# </details>

# %%
print("code")
"""


def test_only_the_solutions_are_left_out(tmp_path, monkeypatch, capsys):
    (course := tmp_path / "notebooks").mkdir()
    (course / "one.py").write_text(LESSON)
    jupytext.write(jupytext.read(course / "one.py"), course / "one.ipynb")
    monkeypatch.setenv("FDALAB_STUDIES", str(tmp_path))
    folder = tmp_path / "home work"
    assert main(["lessons", str(folder), "--without-solutions"]) == 0
    assert f"jupyter lab '{folder}'" in capsys.readouterr().out.replace('"', "'")
    for name in ("one.py", "one.ipynb"):
        prose, code = (cell.source for cell in jupytext.read(folder / name).cells)
        assert "Kept." in prose and "Secret" not in prose and code == 'print("code")'
        assert prose.endswith("**Exercise 1.** Ask.\n\n**Exercise 2.** Ask again.")

    assert main(["lessons", str(course), "--without-solutions"]) == 0
    assert "may still hold solutions" in capsys.readouterr().out
    assert (course / "one.py").read_text() == LESSON


def test_the_real_course_keeps_its_exercises_and_outputs(tmp_path):
    copied, _ = bundle.copy_lessons(tmp_path, solutions=False)
    lessons = [path for path in copied if path.suffix == ".ipynb"]
    assert lessons
    for path in lessons:
        source = bundle.root() / "notebooks" / path.name
        ours, whole = nbformat.read(path, 4), nbformat.read(source, 4)
        nbformat.validate(ours)
        text, script = path.read_text("utf-8"), path.with_suffix(".py")
        assert "Solution</summary>" not in text + script.read_text("utf-8")
        assert text.count("**Exercise") == source.read_text("utf-8").count("**Exercise")
        code = [[cell for cell in n.cells if cell.cell_type == "code"] for n in (ours, whole)]
        assert code[0] == code[1]
        assert [c.source for c in jupytext.read(script).cells] == [c.source for c in ours.cells]
