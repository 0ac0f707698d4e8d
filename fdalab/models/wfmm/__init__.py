"""``fdalab.wfmm``. Start at ``method.py``."""

from fdalab.models.wfmm.method import wfmm

__all__ = ["wfmm"]
