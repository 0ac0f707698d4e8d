"""Start a kernel that cannot outlive its parent.

Run as a script: PARENT_PID HOME CONNECTION_FILE, where HOME is the folder that holds the package.
"""

import os
import shutil
import signal
import sys
import threading
import time
from pathlib import Path


def _die_with(parent: int, scratch: Path) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    shutil.rmtree(scratch, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)  # The kernel leads its own group, so its children go too.


def main(parent: str, home: str, connection: str, *options: str) -> None:
    if os.name == "posix":
        # ipykernel's own watch misses a parent that dies while the kernel is still starting.
        os.environ.pop("JPY_PARENT_PID", None)
        scratch = Path(connection).parent
        threading.Thread(target=_die_with, args=(int(parent), scratch), daemon=True).start()
    if not sys.flags.safe_path:
        del sys.path[0]  # This script's folder. IPython adds the notebook's.
    if home not in sys.path:  # The parent's fdalab, even if it is not the installed one.
        sys.path.insert(0, home)
    # Nobody debugs or completes code in this kernel, and these are slow to import.
    sys.modules.update(dict.fromkeys(["debugpy", "jedi"]))  # type: ignore[arg-type]

    from ipykernel.kernelapp import launch_new_instance

    launch_new_instance(["-f", connection, *options])


if __name__ == "__main__":
    main(*sys.argv[1:])
