"""Simulation studies: sweeps of parameterised notebooks, and the scorecards of the five papers.

Each name is imported when first used, so a kernel that only runs replicates starts quickly.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Scorecard": "reproduction.scorecard",
    "SweepError": "files",
    "boxes": "sweeps.summaries",
    "estimate_cost": "sweeps.cost",
    "pick": "sweeps.summaries",
    "read_summary": "sweeps.summaries",
    "reproduce": "reproduction.papers",
    "run_replicates": "sweeps.replicates",
    "sweep": "sweeps.runner",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
