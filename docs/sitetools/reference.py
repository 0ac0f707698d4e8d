"""The API reference: a page for each public function, and for each kind of result."""

import inspect
import re
import typing
from collections.abc import Container, Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

from sphinx.ext.napoleon.docstring import NumpyDocstring

import fdalab

INTRODUCTION = """\
# API reference

These pages are made from the docstrings, and the tests run every example in them. The examples take
`import fdalab`, `import numpy as np` and `import pandas as pd` as given.
[The interface](../interface.md) says what will keep working in later releases.
"""


def read_docstring(app: Any, what: str, name: str, value: Any, options: Any, lines: list) -> None:
    """NumPy's style, in which a docstring may also write |t|, and an option as "name: text"."""
    end = lines.index("Examples") if "Examples" in lines else len(lines)
    text = re.sub(r"``.*?``|\|", lambda m: r"\|" if m[0] == "|" else m[0], "\n".join(lines[:end]))
    if inspect.isfunction(value):
        option = f"(?:{'|'.join(inspect.signature(value).parameters) or '$^'})"
        text = re.sub(rf"(?m)^({option}(?:, {option})*): ", r"\1\n    ", text)
    lines[:] = NumpyDocstring([*text.split("\n"), *lines[end:]]).lines()


def _public(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """The functions and classes that a module lists, or else those that it defines."""
    own = (n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__)
    for name in getattr(module, "__all__", None) or [n for n in own if not n.startswith("_")]:
        if callable(value := getattr(module, name)):
            yield f"{module.__name__}.{name}", value


def _sections() -> dict[str, dict[str, Any]]:
    simulators = {}
    for name in fdalab.simulate.__all__:
        found = dict(_public(import_module(f"fdalab.simulate.{name}")))
        simulators |= {n: f for n, f in found.items() if n.endswith(("simulate", "simulated"))}
    return {
        "Models and data": dict(_public(fdalab)),
        "Nonlinear means": dict(_public(fdalab.means)),
        "Data sets": dict(_public(fdalab.datasets)),
        "Simulators": simulators,
        "Simulation studies": dict(_public(fdalab.studies)),
    }


def _ours(value: Any) -> bool:
    return value.__module__.startswith("fdalab.")


def _returned(function: Any) -> type | None:
    """The library's own class that a function returns, if it returns one."""
    kind = getattr(function, "__annotations__", {}).get("return")
    if isinstance(kind, str):
        kind = function.__globals__.get(kind)
    kind = typing.get_origin(kind) or kind
    return kind if inspect.isclass(kind) and _ours(kind) else None


def _results(values: list[Any]) -> dict[str, type]:
    """What these functions return, and what the methods of that return in turn."""
    found: dict[str, type] = {}
    waiting = list(values)
    while waiting:
        value = waiting.pop(0)
        if inspect.isclass(value):
            members = inspect.getmembers(value, inspect.isfunction)
            waiting += [member for name, member in members if name[0] != "_" and _ours(member)]
        elif (kind := _returned(value)) and kind not in (*found.values(), *values):
            found[f"{kind.__module__}.{kind.__name__}"] = kind
            waiting.append(kind)
    return found


def _page(name: str, value: Any, names: dict[Any, str]) -> str:
    text = f"# `{name.rpartition('.')[2]}`\n\n"
    if not inspect.isclass(value):
        text += f"```{{eval-rst}}\n.. autofunction:: {name}\n```\n"
        kind = _returned(value)
        return text + (f"\nIt returns a [`{kind.__name__}`]({names[kind]}.md).\n" if kind else "")
    if issubclass(value, Exception):
        return text + f"```{{eval-rst}}\n.. autoexception:: {name}\n```\n"
    foreign = ", ".join(base.__name__ for base in value.__mro__ if not _ours(base))
    options = f"   :members:\n   :undoc-members:\n   :inherited-members: {foreign}\n"
    called = "" if name.rpartition(".")[0] != value.__module__ else "()"  # Users make no results.
    return text + f"```{{eval-rst}}\n.. autoclass:: {name}{called}\n{options}```\n"


def files(pages: Container[str]) -> dict[str, str]:
    sections = _sections()
    sections["Results"] = _results([v for section in sections.values() for v in section.values()])
    names = {value: name for section in sections.values() for name, value in section.items()}
    made, index = {}, INTRODUCTION
    for heading, section in sections.items():
        index += f"\n## {heading}\n\n| Name | Purpose |\n|---|---|\n"
        for name, value in section.items():
            made[f"api/{name}.md"] = _page(name, value, names)
            if (manual := f"methods/{name.removeprefix('fdalab.')}.md") in pages:
                made[f"api/{name}.md"] += f"\n[The manual](../{manual}) explains the method.\n"
            purpose = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
            purpose = (
                "" if purpose.startswith(f"{value.__name__}(") else purpose.replace("|", r"\|")
            )
            short = value.__name__ if heading == "Results" else name.removeprefix("fdalab.")
            index += f"| [`{short}`]({name}.md) | {purpose} |\n"
        index += "\n```{toctree}\n:hidden:\n\n"
        index += (
            "".join(f"{name.removeprefix('fdalab.')} <{name}.md>\n" for name in section) + "```\n"
        )
    return made | {"api/index.md": index}
