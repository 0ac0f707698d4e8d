"""``fdalab.fmem``. Start at ``method.py``."""

from fdalab.models.fmem.method import fmem

__all__ = ["fmem"]
