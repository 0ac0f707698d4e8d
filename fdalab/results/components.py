"""The leading principal components of a fitted covariance surface."""

from dataclasses import dataclass

import pandas as pd

from fdalab.core.arrays import Array


@dataclass(frozen=True)
class Components:
    """Eigenvalues, their shares of the total, and eigenfunctions: one column a component."""

    values: pd.Series
    shares: pd.Series
    functions: pd.DataFrame

    @classmethod
    def leading(cls, values: Array, functions: Array, index: pd.Index) -> "Components":
        """From all the eigenvalues, and the first few ``functions`` (point, component)."""
        labels = pd.RangeIndex(1, functions.shape[1] + 1, name="component")
        first = pd.Series(values[: len(labels)], labels, name="eigenvalue")
        shares = (first / values.sum()).rename("share")
        return cls(first, shares, pd.DataFrame(functions, index, labels))
