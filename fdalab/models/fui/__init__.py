"""``fdalab.fui``. Start at ``method.py``."""

from fdalab.models.fui.method import fui

__all__ = ["fui"]
