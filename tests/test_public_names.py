"""The notebooks, which users copy, import only the names that docs/interface.md makes public."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = [
    str(path.relative_to(ROOT))
    for folder in ("notebooks", "simulations", "reproduce")
    for path in sorted((ROOT / folder).glob("*.py"))
]


def public_names():
    packages = ["fdalab", "fdalab.datasets", "fdalab.means", "fdalab.simulate", "fdalab.studies"]
    names = {f"{package}.{name}" for package in packages for name in import_module(package).__all__}
    page = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    for module, listed in re.findall(r"(?m)^\| `(fdalab\.[\w.]+)` \|(.*?)\|", page):
        names |= {module, *(f"{module}.{name}" for name in re.findall(r"`(\w+)`", listed))}
    return names


def used_names(text):
    """Found in the text and not by parsing, so that the solutions within comments count too."""
    imports = r"from (fdalab[\w.]*) import (\([^)]*\)|.*)"
    for module, listed in re.findall(imports, text):
        yield from (
            f"{module}.{name}" for name in re.findall(r"\w+", re.sub(r" as \w+", "", listed))
        )
    yield from re.findall(r"(?<![\w/])fdalab(?:\.[a-zA-Z]\w*)+", re.sub(imports, "", text))


def test_every_public_name_exists():
    for name in public_names():
        module, _, attribute = name.rpartition(".")
        assert hasattr(import_module(module), attribute) or import_module(name)


def test_private_names_are_noticed():
    text = "# from fdalab.core.grid import (\n  hidden as h,\n)\nfdalab.data.table.Table(1)"
    assert set(used_names(text)) == {"fdalab.core.grid.hidden", "fdalab.data.table.Table"}


@pytest.mark.parametrize("notebook", NOTEBOOKS)
def test_notebooks_use_only_public_names(notebook):
    text = (ROOT / notebook).read_text(encoding="utf-8")
    assert not set(used_names(text)) - public_names()


def test_the_simulators_need_only_a_plain_import():
    code = "import fdalab; print(len(fdalab.simulate.cui2022.simulate(points=7).grid))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "7"
