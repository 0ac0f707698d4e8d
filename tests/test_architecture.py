"""Imports point one way, and importing the package stays cheap."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import fdalab

PACKAGE = Path(fdalab.__file__).parent
MAY_IMPORT = {
    "core": set(),
    "data": {"core", "errors"},
    "results": {"core", "data", "errors"},
    "models": {"core", "data", "errors", "means", "results"},
    "simulate": {"core", "data", "datasets", "errors"},
    "datasets": {"core", "data", "errors"},
    "studies": {"__version__", "data", "datasets", "errors"},
}


def imports(folder):
    for file in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    used = {parts[1] for parts in imports(folder) if parts[0] == "fdalab" and parts[1:]}
    assert used and used <= MAY_IMPORT[folder] | {folder}


METHODS = sorted(path.parent.name for path in PACKAGE.glob("models/*/method.py"))


@pytest.mark.parametrize("method", METHODS)
def test_no_method_imports_another(method):
    used = {parts[2] for parts in imports(f"models/{method}") if parts[:2] == ["fdalab", "models"]}
    assert method in used and not used & {*METHODS, "sofr_batch"} - {method}


def test_the_core_knows_no_tables_or_plots():
    assert not {parts[0] for parts in imports("core")} & {"pandas", "matplotlib"}


def test_the_public_names_load_no_plots_notebooks_or_dask():
    heavy = {"matplotlib", "papermill", "IPython", "dask", "distributed"}
    code = f"from fdalab import *; import sys; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
