"""``fdalab.fnmem``. Start at ``method.py``."""

from fdalab.models.fnmem.method import fnmem

__all__ = ["fnmem"]
