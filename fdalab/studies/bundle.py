"""The notebooks that come with the package, in a checkout or in an installed wheel."""

import os
import re
from pathlib import Path

from fdalab.errors import InputError
from fdalab.studies.files import cannot_write

PACKAGE = Path(__file__).resolve().parents[1]
SOLUTION = re.compile(r"\s*<details>\s*<summary>Solution</summary>.*?</details>", re.S)


def root() -> Path:
    """The folder that holds notebooks/, simulations/ and reproduce/."""
    if chosen := os.environ.get("FDALAB_STUDIES"):
        return Path(chosen).resolve()
    return PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent


def papers() -> list[str]:
    return sorted(path.stem for path in (root() / "reproduce").glob("*.py"))


def sweep_files(paper: str) -> list[Path]:
    return sorted((root() / "simulations").glob(f"{paper}_*.toml"))


def stored_results() -> Path:
    return root() / "reproduce" / "results"


def copy_lessons(folder: Path, solutions: bool = True) -> tuple[list[Path], list[Path]]:
    """Copy the course into ``folder``; return the files copied and those left as they were.

    A lesson's .py and .ipynb are a pair, and jupytext takes its cells from the newer one. So a
    lesson of which either half is already there is left alone altogether.
    """
    course = root() / "notebooks"
    names = [path.relative_to(course) for path in sorted(course.rglob("*")) if path.is_file()]
    names = [n for n in names if not any(part.startswith((".", "__")) for part in n.parts)]
    if not names:
        raise InputError(f"There are no lessons in {course}. Reinstall fdalab.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the lessons.")
    kept = [folder / name for name in names if os.path.lexists(folder / name)]
    taken = {path.with_suffix("") for path in kept}
    copied = []
    for name in names:
        target = folder / name
        if target.with_suffix("") not in taken:
            whole = solutions or name.suffix not in (".py", ".ipynb")
            _create(target, (course / name).read_bytes() if whole else _homework(course / name))
            copied.append(target)
    return copied, kept


def _homework(lesson: Path) -> bytes:
    """A lesson without its folded solutions."""
    import jupytext

    notebook = jupytext.read(lesson)
    for cell in list(notebook.cells):
        if cell.cell_type == "markdown":
            cell.source = SOLUTION.sub("", cell.source).strip()
            if not cell.source:
                notebook.cells.remove(cell)
    return jupytext.writes(notebook, lesson.suffix).encode()


def _create(target: Path, content: bytes) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        target.touch(exist_ok=False)
        try:
            target.write_bytes(content)
        except BaseException:
            target.unlink()  # Half a file would pass for the student's work next time.
            raise
    except OSError as error:
        raise cannot_write(target, error) from error
