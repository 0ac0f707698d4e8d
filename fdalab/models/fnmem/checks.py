"""What ``fnmem`` refuses, and how it says so. The mean and its start are checked in ``mean``."""

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.mixed.models import OK
from fdalab.data.arguments import check_choice, check_count, check_positive, listing
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.fnmem.mean import MeanModel, covariates_of
from fdalab.models.fnmem.nlmm import screen

MAX_NODES = 10_000  # in one subject's integral


def check_options(restarts: int, draws: int, tolerance: float, random_bandwidth: object) -> None:
    check_count("restarts", restarts, 0)
    check_count("draws", draws, 20)
    check_positive("tolerance", tolerance)
    if random_bandwidth is not None:
        check_positive("random_bandwidth", random_bandwidth)


def check_smoothing(bandwidth: object, inference: object) -> None:
    check_choice("inference", inference, ("robust", "published"))
    if isinstance(bandwidth, str):
        if bandwidth != "as-coded":
            raise InputError(f"bandwidth must be a number, None or 'as-coded', not {bandwidth!r}.")
    elif bandwidth is not None:
        check_positive("bandwidth", bandwidth)


def check_size(model: MeanModel, nodes: int | None, draws: int) -> int:
    """Refuse a job that is too large, or data that are too few, and return the number of nodes."""
    design, p, q = model.design, len(model.parameters), len(model.random)
    if nodes is None:
        nodes = next(n for n in (7, 5, 3, 1) if n**q <= 250)
    check_count("nodes", nodes)
    if nodes > 100 or int(nodes) ** q > MAX_NODES:
        raise InputError(
            f"nodes={nodes} with {q} random parameters is {int(nodes) ** q:,} points for each "
            f"subject; the limits are 100 and {MAX_NODES:,}. Use fewer nodes or random parameters."
        )
    (rows, points), subjects = design.response.values.shape, len(design.random[0].labels)
    if subjects <= max(p, q + 1):
        raise InputError(
            f"{subjects} levels of {design.random[0].group!r} are too few for {p} parameters, of "
            f"which {listing(model.random)} are random. Add subjects, or simplify the mean."
        )
    by_row, by_subject = 3 * (len(design.fixed) + p + 3), p * (8 * p + 3 * q * q + 12)
    numbers = points * (rows * by_row + subjects * by_subject + 12 * points + 3 * draws * p)
    check_memory(8 * numbers, f"fnmem on {rows:,} curves of {points:,} points")
    status = screen(model.panel, p, q)
    check_enough(model, status, status == OK)
    return nodes


def check_enough(model: MeanModel, status: Array, usable: Array) -> None:
    """Refuse a model that could be fitted almost nowhere, and say why."""
    if usable.sum() >= 3:
        return
    words, counts = np.unique(status[~usable].astype(str), return_counts=True)
    found = ", ".join(f"{word}: {count}" for word, count in zip(words, counts, strict=True))
    advice = "Try a start of the right order of size, or fewer random parameters."

    # Parameters that the data cannot tell apart have dependent derivatives at every value.
    x = covariates_of(model.design)
    nudge = model.mean.scale * np.linspace(0.01, 0.02, len(model.parameters))
    nearby = np.nanmedian(model.guess, axis=0) + nudge
    with np.errstate(all="ignore"):
        slopes = np.reshape(model.mean.with_slopes(nearby[:, None, None], x)[1], (len(nearby), -1))
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
    values, vectors = np.linalg.eigh(slopes @ slopes.T)
    if (tied := (np.abs(vectors[:, values < 1e-10]) > 1e-3).any(axis=1)).any():
        names = [name for name, flag in zip(model.ordered, tied, strict=True) if flag]
        columns = listing(column.name for column in model.design.fixed) or "none"
        advice = (
            f"The data cannot determine {listing(names)}: a parameter is unused or redundant, or "
            f"a column ({columns}) is constant or a copy of another. Drop a parameter."
        )
    raise InputError(
        f"{model.name} could be fitted to {model.design.response.name!r} at only {usable.sum()} "
        f"of {len(status)} locations ({found}). {advice}"
    )
