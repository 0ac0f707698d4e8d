"""``fdalab.famm``. Start at ``method.py``."""

from fdalab.models.famm.method import famm

__all__ = ["famm"]
