"""Read a notebook without running it: its parameters, and the cells that a sweep needs."""

import ast
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jupytext
from nbformat import NotebookNode

from fdalab.data.arguments import suggest
from fdalab.errors import InputError
from fdalab.studies.sweeps.provenance import digest

_ARITHMETIC = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop),
)


def refuse_unknown(names: Iterable[str], known: Iterable[str], kind: str, where: str) -> None:
    """Refuse the first name that is not known, with its near match."""
    known = list(known)
    for name in names:
        if name not in known:
            hint = suggest(str(name), known, f"Its {kind}s") if known else "It has none."
            raise InputError(f"{where} has no {kind} {name!r}. {hint}")


def read_notebook(path: Path) -> NotebookNode:
    """A .py (jupytext) or .ipynb notebook, without outputs and with repeatable cell ids."""
    if not path.is_file():
        raise InputError(f"There is no notebook {path}. Check the name.")
    try:
        text = path.read_text(encoding="utf-8-sig")
        notebook = jupytext.reads(text, fmt=path.suffix)
    except Exception as error:  # jupytext, nbformat, json and yaml each have their own kinds.
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is not a .py or .ipynb notebook: {cause}") from None
    notebook.cells = [c for c in notebook.cells if not _tagged(c, "injected-parameters")]
    notebook.nbformat_minor = 5
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    notebook.metadata.kernelspec = NotebookNode(
        display_name="Python 3", language="python", name="python3"
    )
    return notebook


def _tagged(cell: NotebookNode, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])


def _parse(source: str, path: Path) -> ast.Module:
    try:
        return ast.parse(source)
    except SyntaxError:  # Perhaps only a magic, such as %matplotlib.
        from IPython.core.inputtransformer2 import TransformerManager

        try:
            return ast.parse(TransformerManager().transform_cell(source))
        except SyntaxError as error:
            line = (error.text or "").strip()
            raise InputError(f"{path} is not valid Python: {error.msg}, at {line!r}.") from None


def parameters(notebook: NotebookNode, path: Path) -> dict[str, ast.expr]:
    """The expression that the parameters cell assigns to each name."""
    cells = [c for c in notebook.cells if c.cell_type == "code" and _tagged(c, "parameters")]
    if len(cells) != 1:
        raise InputError(
            f"{path} has {len(cells) or 'no'} parameters cell{'s' if cells else ''}. Tag one cell "
            '"parameters" (in a .py file: # %% tags=["parameters"]) and set the defaults there.'
        )
    return _assignments(_parse(cells[0].source, path))


def _assignments(tree: ast.Module) -> dict[str, ast.expr]:
    """What a cell assigns to plain names, outside any function, loop or condition."""
    found: dict[str, ast.expr] = {}
    for statement in tree.body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            for target in targets:
                pairs = [(target, statement.value)]
                if isinstance(target, ast.Tuple) and isinstance(statement.value, ast.Tuple):
                    pairs = list(zip(target.elts, statement.value.elts, strict=False))
                found |= {name.id: value for name, value in pairs if isinstance(name, ast.Name)}
    return found


def _default(expression: ast.expr) -> Any:
    """The value of a literal, or of arithmetic on literals; for anything else, its text."""
    text = ast.unparse(expression)
    with suppress(ArithmeticError, TypeError, ValueError):
        if all(isinstance(node, _ARITHMETIC) for node in ast.walk(expression)):
            return json.loads(json.dumps(eval(text, {})))
    return text


def _names(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _calls_run_replicates(tree: ast.Module) -> bool:
    called = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return any(getattr(f, "id", getattr(f, "attr", "")) == "run_replicates" for f in called)


def _local_modules(trees: list[ast.Module], folder: Path) -> set[str]:
    """The Python files beside a notebook that it imports, directly or through each other."""
    found: set[str] = set()
    trees = list(trees)
    while trees:
        for node in ast.walk(trees.pop()):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom) and node.module:
                modules = [node.module]
            for top in (folder / module.split(".")[0] for module in modules):
                for path in [top.with_suffix(".py"), *top.rglob("*.py")]:
                    name = path.relative_to(folder).as_posix()
                    if path.is_file() and name not in found:
                        found.add(name)
                        trees.append(_parse(path.read_text("utf-8-sig", "replace"), path))
    return found


@dataclass(frozen=True)
class Simulation:
    """A simulation notebook. Its results come from the cells up to its call of ``run_replicates``.

    A ``plain`` notebook has no such call: one run of it is one replicate.
    """

    path: Path
    notebook: NotebookNode
    # The positions of the code cells: up to the parameters, on to that call, and all the others.
    parts: tuple[list[int], list[int], list[int]]
    expressions: dict[str, ast.expr]
    plain: bool
    files: dict[str, bytes]

    @property
    def defaults(self) -> dict[str, Any]:
        """Each scenario parameter's default. A plain notebook's seed is the runner's to set."""
        names = [name for name in self.expressions if not (self.plain and name == "seed")]
        return {name: _default(self.expressions[name]) for name in names}

    @property
    def code(self) -> tuple[list[str], list[str]]:
        """The code that computes: up to and including the parameters, and after them."""
        before, after = ([self.notebook.cells[k].source for k in part] for part in self.parts[:2])
        return before, after

    @property
    def figure_code(self) -> list[str]:
        return [self.notebook.cells[k].source for k in self.parts[2]]

    @property
    def hash(self) -> str:
        """Covers what runs, so that editing narrative, comments or layout costs no results."""
        code = [[ast.unparse(_parse(cell, self.path)) for cell in cells] for cells in self.code]
        return digest([code, {name: digest(data) for name, data in self.files.items()}])

    @property
    def unlisted_files(self) -> list[str]:
        """Files in the notebook's folder that its code names, but that ``hash`` does not cover."""
        trees = (_parse(cell, self.path) for cells in self.code for cell in cells)
        texts = {n.value for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Constant)}
        names = {os.path.normpath(t) for t in texts if isinstance(t, str) and not os.path.isabs(t)}
        return sorted(n for n in names - self.files.keys() if os.path.isfile(self.path.parent / n))

    def check_settable(self, names: Iterable[str]) -> None:
        names = list(names)
        if self.plain and "seed" in names:
            raise InputError("Each replicate gets its own seed. Put seed at the top of the sweep.")
        refuse_unknown(
            names, self.defaults, "parameter", f"The parameters cell of {self.path.name}"
        )
        for name, expression in self.expressions.items():
            if name not in names and (used := _names(expression) & {*names, "seed"}):
                raise InputError(
                    f"The parameters cell of {self.path.name} computes {name} from {min(used)}, "
                    f"before a sweep can set that. Move {name} to a later cell."
                )
        for cell in self.code[1]:
            for name, expression in _assignments(_parse(cell, self.path)).items():
                if name in names and name not in _names(expression):
                    raise InputError(
                        f"After its parameters cell, {self.path.name} sets {name} = "
                        f"{ast.unparse(expression):.40}, which would undo the sweep's value. "
                        "Remove that line, or use another name there."
                    )


def read_simulation(path: Path, files: Iterable[str] = ()) -> Simulation:
    notebook = read_notebook(path)
    expressions = parameters(notebook, path)
    before: list[int] = []
    after: list[int] = []
    figures, trees, plain, part = [], [], True, before
    for position, cell in enumerate(notebook.cells):
        if cell.cell_type != "code":
            continue
        if not plain or (_tagged(cell, "skip-in-sweep") and not _tagged(cell, "parameters")):
            figures.append(position)
            continue
        part.append(position)
        trees.append(_parse(cell.source, path))
        plain = not _calls_run_replicates(trees[-1])
        if _tagged(cell, "parameters"):
            part = after
    if plain and not any("result" in _names(tree) for tree in trees):
        raise InputError(
            f"{path} gives a sweep nothing to record. Assign a dict of numbers to `result`, "
            "or pass a function to fdalab.studies.run_replicates, in a cell with no %%magic."
        )
    if not plain and not after:
        raise InputError(f"In {path}, call run_replicates in a cell after the parameters cell.")
    contents = {}
    for name in sorted({*files, *_local_modules(trees, path.parent)}):
        if (
            Path(name).is_absolute()
            or ".." in Path(name).parts
            or not (path.parent / name).is_file()
        ):
            raise InputError(f"files lists {name!r}, which is not a file inside {path.parent}.")
        contents[name] = (path.parent / name).read_bytes()
    return Simulation(path, notebook, (before, after, figures), expressions, plain, contents)
