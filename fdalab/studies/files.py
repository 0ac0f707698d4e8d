"""Files that survive a crash: atomic writes, a folder lock and versioned JSON."""

import errno
import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from fdalab.errors import InputError

FORMAT = 1
_WAITS = (0.0, 0.05, 0.2, 0.5, 1.0)  # Seconds before each try at replacing a file that is open.


class SweepError(RuntimeError):
    """The machine, not the input, stopped a sweep. Running it again resumes it."""


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """A file that appears at ``path`` whole or not at all; if ``durable``, even after a power cut.

    It is written beside its target, and so gets the rights of any new file in that folder.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        _put_in_place(partial, path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _put_in_place(partial: Path, path: Path) -> None:
    """Windows replaces no open file. A virus scanner soon lets go of one, but Excel does not."""
    for wait in _WAITS:
        time.sleep(wait)
        try:
            partial.replace(path)
        except PermissionError:
            continue
        with suppress(OSError):
            _stand_in(path).unlink()
        return
    partial.replace(_stand_in(path))
    print(
        f"{path} is open in another program, so its new content is in {_stand_in(path).name}. "
        "Close it and run the command again to bring it up to date.",
        file=sys.stderr,
    )


def _stand_in(path: Path) -> Path:
    return path.with_suffix(f".new{path.suffix}")


def latest(path: Path) -> Path:
    """``path``, or the file that was written in its place while another program had it open."""
    return _stand_in(path) if _stand_in(path).exists() else path


def move(source: Path, target: Path) -> None:
    """Move a file's latest content. A file that another program has open also stays behind."""
    shutil.copyfile(latest(source), target)
    for path in (source, _stand_in(source)):
        with suppress(FileNotFoundError, PermissionError):
            path.unlink()


def quoted(path: str | Path) -> str:
    """A path as it must be typed in a command."""
    return subprocess.list2cmdline([path]) if sys.platform == "win32" else shlex.quote(str(path))


def write(path: Path, content: str | bytes, durable: bool = True) -> None:
    with replacing(path, durable) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def cannot_write(path: Path, error: OSError) -> SweepError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = "the disk is full" if full else error.strerror or str(error)
    return SweepError(
        f"Cannot write {path}: {cause}. Finished work is kept: "
        f"{'free some space' if full else 'put that right'} and run the same command again."
    )


def read_record(path: Path) -> dict[str, Any]:
    """A manifest or a block, in any format up to this version's."""
    try:
        record = json.loads(latest(path).read_bytes())
        version = int(record["format"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, or was not written by a sweep. Move it away or use another folder."
        ) from None
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a newer fdalab. Upgrade fdalab.")
    return record


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Sole use of a folder. The system drops the lock when the process ends, however it ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".lock").open("a")
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder} is, or is inside, a file. Name a folder.") from None
    except OSError as error:
        raise cannot_write(folder, error) from error
    with file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"Another sweep is writing to {folder}. Wait for it, or use another folder."
            ) from None
        except OSError as error:
            raise SweepError(
                f"Cannot lock {folder}: {error.strerror}. Use a folder on a disk that has locks."
            ) from error
        yield
