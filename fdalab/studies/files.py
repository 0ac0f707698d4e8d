"""Files that survive a crash: atomic writes, a folder lock and versioned JSON."""

import errno
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from fdalab.errors import InputError

FORMAT = 1


class SweepError(RuntimeError):
    """The machine, not the input, stopped a sweep. Running it again resumes it."""


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears at ``path`` whole or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write(path: Path, content: str | bytes) -> None:
    with replacing(path) as file:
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
        record = json.loads(path.read_bytes())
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
