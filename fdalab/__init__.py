"""Functional mixed models: repeated curves per subject, as responses or as predictors.

The public interface is what ``__all__`` lists here and in ``fdalab.datasets``,
``fdalab.simulate`` and ``fdalab.studies``. Each name is imported when first used, which keeps
the command line and every sweep's kernel quick to start.
"""

from importlib import import_module
from typing import Any

from fdalab.errors import InputError

__version__ = "0.2.0"

_SUBPACKAGES = ("datasets", "means", "simulate", "studies")
_HOMES = {
    "famm": "models.famm",
    "fmem": "models.fmem",
    "fnmem": "models.fnmem",
    "fpca": "models.fpca",
    "from_long": "data.long",
    "fui": "models.fui",
    "power": "models.fui.power",
    "read": "data.files.reading",
    "sofr_spline": "models.sofr_spline",
    "wfmm": "models.wfmm",
    "sofr_fpca": "models.sofr_fpca",
}
__all__ = ["InputError", *_SUBPACKAGES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"fdalab.{name}")
    if name in _HOMES:
        return getattr(import_module(f"fdalab.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fdalab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
