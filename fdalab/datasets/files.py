"""Where a data file comes from: the user's folder, the cache, or a verified download."""

import csv
import hashlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory


class DataUnavailable(RuntimeError):
    """A data set's files cannot be had. The message says which, why, and what to do."""


@cache
def sources() -> dict[str, dict[str, str]]:
    """The checksum and address of each file, by its path within the data folder."""
    with Path(__file__).with_name("sources.csv").open(encoding="utf-8", newline="") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


def cache_folder() -> Path:
    with warnings.catch_warnings(action="ignore"):  # in a notebook, its tqdm asks for widgets
        import pooch

    return pooch.os_cache("fdalab")


def fetch(name: str) -> Path:
    """The path of one file. A copy under ``FDALAB_DATA`` is the user's own, and is not checked."""
    folder = os.environ.get("FDALAB_DATA")
    if folder and (own := Path(folder).expanduser() / name).is_file():
        return own
    cached, source = cache_folder() / name, sources().get(name)
    if cached.is_file() and (source is None or _matches(cached, source["checksum"])):
        return cached

    state = "is damaged in the cache" if cached.is_file() else "is not in FDALAB_DATA or the cache"
    if source is None:
        reason = "it has no download address"
    elif os.environ.get("FDALAB_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        reason = "FDALAB_OFFLINE forbids a download"
    elif not (reason := _download(source["url"], source["checksum"], cached)):
        return cached
    raise DataUnavailable(
        f"{name} {state}, and {reason}. Put a copy at that path in the folder named by FDALAB_DATA."
    )


@contextmanager
def opened(name: str) -> Iterator[Path]:
    """``fetch``, for a block that parses the file: one that will not parse is unavailable too."""
    path = fetch(name)
    try:
        yield path
    except (DataUnavailable, MemoryError):
        raise
    except Exception as error:  # each format's parser has errors of its own
        raise DataUnavailable(
            f"{name} cannot be read ({type(error).__name__}: {error}). Replace or remove the copy."
        ) from error


def _download(url: str, checksum: str, target: Path) -> str:
    """Download to ``target``, which appears only when whole and verified. Returns any failure."""
    import pooch

    download = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), chunk_size=2**16, timeout=30)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=target.parent) as scratch:
            partial = Path(scratch) / target.name
            download(url, str(partial), None)
            if not _matches(partial, checksum):
                return f"the file at {url} has the wrong checksum"
            partial.replace(target)
    except OSError as error:  # which the errors of the requests library are, too
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"HTTP {status}" if status else error.strerror or type(error).__name__
        return f"the download from {url} failed ({cause})"
    return ""


def _matches(path: Path, checksum: str) -> bool:
    """Check a ``sha256:`` digest, or the ``git-blob-sha1:`` by which Git names a file."""
    kind, _, expected = checksum.partition(":")
    header = b"blob %d\0" % path.stat().st_size
    digest = hashlib.sha1(header) if kind == "git-blob-sha1" else hashlib.new(kind)
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: digest).hexdigest() == expected
