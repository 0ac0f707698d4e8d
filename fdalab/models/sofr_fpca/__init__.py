"""``fdalab.sofr_fpca``. Start at ``method.py``."""

from fdalab.models.sofr_fpca.method import sofr_fpca

__all__ = ["sofr_fpca"]
