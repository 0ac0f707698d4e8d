"""``fdalab.sofr_spline``. Start at ``method.py``."""

from fdalab.models.sofr_spline.method import sofr_spline

__all__ = ["sofr_spline"]
