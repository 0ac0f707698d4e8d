"""Where a data file comes from: the user's folder, the cache, or a verified download."""

import csv
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from tqdm import tqdm

from fdalab.datasets.download import DownloadError, download, matches, spare

# Any other file belongs to the loader that its folder is named after, which has a stand-in.
_OWN_LOADER = {"fmri_pain/realdata.Rdata": "fmri_regions"}
_BAR = "{l_bar}{bar}| {n:.0f}/{total} files [{elapsed}{postfix}]"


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
    """The path of one file. If it must be downloaded, so is the rest of its data set."""
    if path := _at_hand(name):
        return path
    copy = "a copy at that path in the folder named by FDALAB_DATA"
    advice = f"Put {copy}."
    if name not in sources():
        reason = "it has no download address"
    elif _offline():
        reason = f"FDALAB_OFFLINE forbids its download from {sources()[name]['url']}"
    else:
        try:
            return _download_set(_loader(name)).get(name) or fetch(name)
        except DownloadError as error:
            name, reason = error.__notes__[0], str(error)
            advice = f"Running again resumes, as finished files are kept. Or put {copy}."
    if name not in _OWN_LOADER:
        advice += (
            f" For a simulated stand-in: fdalab.simulate.stand_ins.simulate({_loader(name)!r})."
        )
    is_damaged = (cache_folder() / name).is_file()
    state = "is damaged in the cache" if is_damaged else "is not in FDALAB_DATA or the cache"
    raise DataUnavailable(f"{name} {state}, and {reason}. {advice}")


def download_for(code: str) -> None:
    """Download the data sets whose loaders some ``code`` names, if they can be had.

    A notebook's kernel hides its progress bars, so whoever starts one calls this first. The
    notebook then meets any failure itself, and reports it.
    """
    words = set(re.findall(r"\w+", re.sub(r"#.*", "", code)))
    for loader in [] if _offline() else sorted(words & set(map(_loader, sources()))):
        with suppress(DownloadError):
            _download_set(loader)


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


def _at_hand(name: str) -> Path | None:
    """A copy under ``FDALAB_DATA`` is the user's own, and is not checked. One in the cache is."""
    folder = os.environ.get("FDALAB_DATA")
    if folder and (own := Path(folder).expanduser() / name).is_file():
        return own
    cached, source = cache_folder() / name, sources().get(name)
    if source is None:
        return cached if cached.is_file() else None
    return next((p for p in (cached, spare(cached)) if matches(p, source["checksum"])), None)


def _offline() -> bool:
    return os.environ.get("FDALAB_OFFLINE", "").lower() not in ("", "0", "false", "no")


def _loader(name: str) -> str:
    return _OWN_LOADER.get(name) or name.partition("/")[0]


def _download_set(loader: str) -> dict[str, Path]:
    """Download a loader's missing files under one progress bar. A failure notes the file's name."""
    missing = [name for name in sources() if _loader(name) == loader and not _at_hand(name)]
    paths: dict[str, Path] = {}
    if not missing:
        return paths
    with tqdm(desc=f"Downloading {loader}", total=len(missing), bar_format=_BAR, miniters=0) as bar:

        def report(share: float, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=bool(remark))
            bar.n = len(paths) + share
            bar.update(0)

        for name in missing:
            url, checksum = sources()[name]["url"], sources()[name]["checksum"]
            try:
                paths[name] = download(url, checksum, cache_folder() / name, report)
            except DownloadError as error:
                error.add_note(name)
                raise
            report(0, "")
    return paths
