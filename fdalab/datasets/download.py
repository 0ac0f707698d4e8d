"""One verified download, tried again while the server is busy."""

import hashlib
import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

_WAITS = (1, 2, 4, 8, 16)  # seconds before each further attempt, unless the server asks for more
_LONGEST_WAIT = 120


class DownloadError(Exception):
    """The message completes the sentence "The file is not in the cache, and ..."."""


def download(url: str, checksum: str, target: Path, report: Callable[[float, str], None]) -> Path:
    """Download to ``target``, which appears only when whole and verified. Returns the file.

    ``report`` gets the share of the file that has arrived, and a remark for the user.
    """
    # Beside its target: made in a temporary folder, it would keep that folder's owner-only rights.
    partial = target.with_name(f".{uuid4().hex[:8]}-{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _transfer_patiently(url, partial, report)
        if not matches(partial, checksum):
            raise DownloadError(f"the file at {url} has the wrong checksum")
        try:
            return partial.replace(target)
        except PermissionError:  # Windows replaces no file that another process has open
            return target if matches(target, checksum) else partial.replace(spare(target))
    except OSError as error:  # which the errors of the requests library are, too
        status = _status(error)
        cause = f"HTTP {status}" if status else error.strerror or type(error).__name__
        raise DownloadError(f"the download from {url} failed ({cause})") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def spare(target: Path) -> Path:
    """Where a download goes while a damaged ``target`` cannot be replaced."""
    return target.with_name(f"new-{target.name}")


def matches(path: Path, checksum: str) -> bool:
    """Check a ``sha256:`` digest, or the ``git-blob-sha1:`` by which Git names a file."""
    kind, _, expected = checksum.partition(":")
    try:
        header = b"blob %d\0" % path.stat().st_size
        digest = hashlib.sha1(header) if kind == "git-blob-sha1" else hashlib.new(kind)
        with path.open("rb") as file:
            return hashlib.file_digest(file, lambda: digest).hexdigest() == expected
    except OSError:
        return False


def _transfer_patiently(url: str, path: Path, report: Callable[[float, str], None]) -> None:
    import requests

    for attempt, wait in enumerate(_WAITS):
        try:
            return _transfer(url, path, report)
        except requests.HTTPError as error:
            if _status(error) != 429 and _status(error) < 500:
                raise
            wait = max(wait, _retry_after(error.response))
            if wait > _LONGEST_WAIT:
                raise DownloadError(
                    f"{url} is busy (HTTP {_status(error)}), and asks for a wait of {wait} seconds"
                ) from None
        except requests.RequestException:
            if attempt:  # without a network, the lessons should soon turn to their stand-ins
                raise
        report(0, f"trying again in {wait} s")
        time.sleep(wait)
    return _transfer(url, path, report)


def _transfer(url: str, path: Path, report: Callable[[float, str], None]) -> None:
    import requests

    with requests.get(url, stream=True, timeout=30) as response, path.open("wb") as file:
        response.raise_for_status()
        size = int(response.headers.get("Content-Length", 0))
        for block in response.iter_content(2**16):
            file.write(block)
            report(min(response.raw.tell() / size, 1) if size else 0, "")


def _status(error: OSError) -> int:
    return getattr(getattr(error, "response", None), "status_code", 0)


def _retry_after(response: Any) -> int:
    """The seconds that the header Retry-After asks for. It holds a number or a date."""
    from urllib3.exceptions import InvalidHeader
    from urllib3.util import Retry

    try:
        return math.ceil(Retry().parse_retry_after(response.headers.get("Retry-After", "0")))
    except InvalidHeader:
        return 0
