"""Put only tracked files in a wheel or a source archive, whatever else lies in the checkout."""

import subprocess
from contextlib import suppress
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

BUNDLED = ("notebooks", "reproduce", "simulations")


def project_files(root: Path) -> list[Path]:
    if (root / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=root, encoding="utf-8")
            return [Path(name) for name in listed.split("\0") if (root / name).is_file()]
    # An unpacked archive has no list. Leave out what Python and Jupyter add.
    files = (path for name in ("fdalab", *BUNDLED) for path in (root / name).rglob("*"))
    names = (path.relative_to(root) for path in files if path.is_file())
    return [n for n in names if not any(p[0] == "." or p == "__pycache__" for p in n.parts)]


class TrackedFiles(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        if version == "editable":
            return
        root, included = Path(self.root), build_data["force_include"]
        for name in project_files(root):
            if self.target_name == "sdist" or name.parts[0] == "fdalab":
                included[str(root / name)] = name.as_posix()
            elif name.parts[0] in BUNDLED:
                included[str(root / name)] = f"fdalab/bundled/{name.as_posix()}"
