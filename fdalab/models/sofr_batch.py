"""The public names of ``sofr_fpca.batch``: its tests for many simulated data sets at once."""

from fdalab.models.sofr_fpca.batch import Batch, all_tests, exact_test, with_estimated_scores

__all__ = ["Batch", "all_tests", "exact_test", "with_estimated_scores"]
