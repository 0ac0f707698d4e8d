"""Run a notebook's cells inside a kernel that is already busy, and record what they show."""

import ast
import linecache
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import CodeType
from typing import Any

from IPython.core.inputtransformer2 import TransformerManager
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output

Output = dict[str, Any]  # One output of a cell, as an .ipynb file holds it.


@cache
def _compiled(source: str) -> tuple[CodeType, CodeType]:
    """A cell's statements and the expression that it shows, filed so tracebacks can quote them."""
    source = TransformerManager().transform_cell(source)
    name = f"<cell {len(linecache.cache)}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    tree, shown = ast.parse(source, name), ast.parse("None", mode="eval")
    last = tree.body[-1] if tree.body else None
    if isinstance(last, ast.Expr) and not source.rstrip().endswith(";"):
        shown.body = last.value
        tree.body.pop()
    return compile(tree, name, "exec"), compile(shown, name, "eval")


def error_output(error: BaseException) -> Output:
    return {
        "output_type": "error",
        "ename": type(error).__name__,
        "evalue": str(error),
        "traceback": "".join(traceback.format_exception(error)).splitlines(),
    }


class Cells:
    """Runs cells in the kernel's own namespace, as Jupyter would."""

    def __init__(self) -> None:
        self._shell = InteractiveShell.instance()
        self.namespace = self._shell.user_ns
        self._interpreters_own = set(self._shell.user_ns_hidden)

    def clear(self) -> None:
        """A variable left over from another scenario would hide this one's failure to set it."""
        for name in self.namespace.keys() - self._interpreters_own:
            del self.namespace[name]

    def render(self, wanted: bool) -> None:
        """Whether to turn tables and figures into text and pictures, which takes time."""
        formatter: Any = self._shell.display_formatter
        formatter.active_types = formatter.format_types if wanted else []

    def run(self, source: str) -> Any:
        statements, shown = _compiled(source)
        exec(statements, self.namespace)
        return eval(shown, self.namespace)

    def record(self, source: str) -> tuple[list[Output], BaseException | None]:
        """Run a cell, and return its outputs and the error that stopped it, if one did."""
        formatter: Any = self._shell.display_formatter
        last, error = [], None
        with capture_output() as captured:
            try:
                if (value := self.run(source)) is not None:
                    data, metadata = formatter.format(value)
                    result = {"output_type": "execute_result", "data": data, "metadata": metadata}
                    last = [result] if data else []
            except (Exception, SystemExit) as stopped:
                last, error = [error_output(stopped)], stopped
            displayed = len(captured.outputs)
            self._shell.events.trigger("post_execute")  # Matplotlib shows its open figures now.
        printed = [
            {"output_type": "stream", "name": name, "text": text}
            for name, text in (("stdout", captured.stdout), ("stderr", captured.stderr))
            if text
        ]
        displays = [
            {"output_type": "display_data", "data": shown.data, "metadata": shown.metadata}
            for shown in captured.outputs
        ]
        return [*printed, *displays[:displayed], *last, *displays[displayed:]], error


@contextmanager
def unseen() -> Iterator[None]:
    """Drop whatever is printed, and do not render figures."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    with capture_output():
        if pyplot is None:
            yield
            return
        backend = pyplot.get_backend()
        pyplot.switch_backend("agg")
        try:
            yield
        finally:
            pyplot.switch_backend(backend)


def close_figures() -> None:
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
