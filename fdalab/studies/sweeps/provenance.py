"""What produced a result: code, packages and hardware. Never a path or a host name."""

import hashlib
import json
import os
import platform
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TypedDict

from fdalab import __version__
from fdalab.studies.bundle import PACKAGE
from fdalab.studies.sweeps.machine import cores

_NUMERICAL = ("numpy", "scipy", "pandas", "statsmodels", "formulaic", "PyWavelets")
_MODULE_NAMES = {"PyWavelets": "pywt"}


class Library(TypedDict):
    packages: dict[str, str]  # The version of each package that computes.
    modules: dict[str, str]  # A hash of each of fdalab's modules.


def digest(content: Any) -> str:
    """A hash of bytes, or of anything that JSON can hold."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def _source_hash(path: Path) -> str:
    return digest(path.read_bytes().replace(b"\r\n", b"\n"))


def library() -> Library:
    paths = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    return {
        "packages": {"fdalab": __version__} | {name: metadata.version(name) for name in _NUMERICAL},
        "modules": {n: _source_hash(p) for n, p in paths.items() if not n.startswith("bundled/")},
    }


def library_difference(expected: Library) -> str | None:
    """How the code that this process has imported departs from the driver's, if it does."""
    for name, version in expected["packages"].items():
        if _MODULE_NAMES.get(name, name) in sys.modules:
            found = __version__ if name == "fdalab" else metadata.version(name)
            if found != version:
                return f"{name} is {found} in the kernel, but {version} where the sweep started"
    for name, module in list(sys.modules.items()):
        if name.startswith("fdalab.") and module.__file__:
            path = Path(module.__file__).resolve()
            key = path.relative_to(PACKAGE).as_posix()
            if expected["modules"].get(key) != _source_hash(path):
                return f"the kernel's fdalab/{key} is not the one that the sweep started with"
    return None


def commit() -> str | None:
    """fdalab's commit, ending in "-modified" if its code has been edited since."""
    if (PACKAGE.parent / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            edited = _git("status", "--porcelain", "--", "fdalab", "simulations")
            return _git("rev-parse", "HEAD") + ("-modified" if edited else "")
    with suppress(metadata.PackageNotFoundError):
        origin = json.loads(metadata.distribution("fdalab").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(PACKAGE.parent), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def hardware() -> str:
    processor, memory = platform.machine(), ""
    with suppress(OSError, IndexError):
        line = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
        processor = line.split(":", 1)[1].strip()
    with suppress(AttributeError, ValueError, OSError):
        memory = f", {os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GiB"
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {cores()} cores{memory}, {system}"
