"""Execute one notebook with papermill, in a private kernel of the running interpreter."""

import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import papermill
import zmq
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode

from fdalab.studies.bundle import PACKAGE

_ONE_THREAD = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
_LONGEST_SOCKET_FOLDER = 80  # A socket's whole path may have about 100 bytes.

# Every failure is returned to the caller, who says it once.
logging.getLogger("papermill").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Execution:
    notebook: NotebookNode  # As far as it got.
    error: str | None


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private temporary folder, with a path short enough for sockets."""
    long = len(os.fsencode(tempfile.gettempdir())) + 16 > _LONGEST_SOCKET_FOLDER
    parent = "/tmp" if long and os.access("/tmp", os.W_OK) else None
    with tempfile.TemporaryDirectory("", "fdalab-", parent, ignore_cleanup_errors=True) as name:
        yield Path(name)


def _environment(scratch: Path) -> dict[str, str]:
    environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in _ONE_THREAD}
    if paths := environment.get("PYTHONPATH"):  # The kernel has another working directory.
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
    for name in ("FDALAB_DATA", "FDALAB_STUDIES"):
        if environment.get(name):
            environment[name] = os.path.abspath(os.path.expanduser(environment[name]))
    return environment | {
        "VECLIB_MAXIMUM_THREADS": "1",
        "IPYTHONDIR": str(scratch / "ipython"),  # No start-up files of the user's.
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        "TQDM_DISABLE": "1",
    }


def _manager(scratch: Path, folder: Path, made: list) -> type:
    """A kind of kernel manager that looks up no registered kernel."""
    launcher = [sys.executable, str(Path(__file__).with_name("launch.py"))]
    arguments = [str(os.getpid()), str(PACKAGE.parent), "{connection_file}"]
    spec = KernelSpec(argv=[*launcher, *arguments], language="python")

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            return spec

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            self.connection_file = str(scratch / "kernel.json")
            short = len(os.fsencode(scratch)) <= _LONGEST_SOCKET_FOLDER
            if os.name == "posix" and zmq.has("ipc") and short:
                self.transport, self.ip = "ipc", str(scratch / "socket")
            made.append(self)
            with (scratch / "kernel.log").open("wb") as log:
                await super().start_kernel(
                    **options | {"cwd": str(folder), "env": _environment(scratch)},
                    stdout=subprocess.DEVNULL,
                    stderr=log,
                )

    return Manager


def execute(
    notebook: NotebookNode,
    folder: Path,
    scratch: Path,
    *,
    parameters: dict[str, Any] | None = None,
    stop: Callable[[], bool] = lambda: False,
) -> Execution:
    """Run a notebook in ``folder``. The kernel is killed as soon as ``stop()`` is true."""
    managers: list[AsyncKernelManager] = []
    running: list[NotebookNode] = []
    finished, error = threading.Event(), None

    def kill() -> None:
        for manager in managers:
            process = getattr(manager.provisioner, "process", None)
            if process and process.poll() is None:
                if sys.platform != "win32":
                    with suppress(OSError):  # With any children that the notebook started.
                        os.killpg(process.pid, signal.SIGKILL)
                process.kill()

    def watch() -> None:
        while not finished.wait(0.1):
            if stop():
                kill()

    threading.Thread(target=watch, daemon=True).start()
    try:
        papermill.execute_notebook(
            notebook,
            None,
            parameters,
            kernel_name="python3",
            language="python",
            progress_bar=False,
            request_save_on_cell_execute=False,
            start_timeout=300,
            kernel_manager_class=_manager(scratch, folder, managers),
            extra_arguments=["--HistoryManager.enabled=False"],
            shutdown_kernel="immediate",
            on_notebook_start=lambda notebook: running.append(notebook),
        )
    except papermill.PapermillExecutionError as failure:
        message = re.sub(r"\x1b\[[0-9;]*m", "", failure.evalue).strip().partition("\n")[0]
        error = f"{failure.ename}: {message}"
    except (RuntimeError, TimeoutError) as failure:
        error = "the kernel died"
        if not running:
            said = (scratch / "kernel.log").read_text(errors="replace").strip().splitlines()
            error = f"the kernel did not start: {said[-1] if said else failure}"
    finally:
        finished.set()
        kill()
    return Execution(running[0] if running else notebook, error)
