"""One module a paper: its simulation designs, each returning the data and the truth.

``stand_ins`` imitates the real data sets. Each module is imported when first used.
"""

from importlib import import_module
from types import ModuleType

__all__ = ["cui2022", "kong2024", "liu2017", "ma2018", "stand_ins", "zhu2019"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
