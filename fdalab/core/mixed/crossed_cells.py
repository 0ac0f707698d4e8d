"""The cross-products of a crossed model, kept for each cell: one subject with one item.

The names are those of ``crossed``. Z and W are the large and the small factor's columns, and
D = [W X y] has a set of W's columns for each level of the small factor. A cell touches only one
of those sets, so its products are tiny. Adding up all the cells, or only some, gives the model's.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from fdalab.core.arrays import Array
from fdalab.core.linalg import axes_last
from fdalab.core.mixed.structure import subject_products, subject_sums


class Sums(NamedTuple):
    """All that the criterion knows of the data."""

    zz: Array  # (q, q, model, level of the large factor) Z'Z
    zd: Array  # (q, k, model, level of the large factor) Z'D
    dd: Array  # (model, k, k) D'D

    def select(self, models: Array) -> "Sums":
        return Sums(self.zz.take(models, axis=2), self.zd.take(models, axis=2), self.dd[models])


@dataclass(frozen=True)
class Cells:
    """Only the cells that have rows are kept."""

    products: Array  # (column, column, model, cell) for the columns of Z, W and [X y] in turn
    large: Array  # (cell,) the level of the large factor
    small: Array  # (cell,) the level of the small factor
    of_row: Array  # (row,) each row's cell, among all of them
    levels: tuple[int, int]  # how many the large and the small factor have
    widths: tuple[int, int]  # the columns of Z and of W that one level has

    @classmethod
    def of(cls, z: Array, w: Array, d: Array, large: Array, small: Array) -> "Cells":
        """From Z, W and [X y], each (column, row, model), and each row's two levels."""
        levels = large.max() + 1, small.max() + 1
        cells, of_row = np.unique(large * levels[1] + small, return_inverse=True)
        columns = [*z, *w, *d]
        products = subject_products(subject_sums(of_row), columns, columns, d.shape[-1])
        return cls(products, *np.divmod(cells, levels[1]), of_row, levels, (len(z), len(w)))

    def only(self, keep: Array) -> "Cells":
        """The cells that ``keep`` (cell,) flags."""
        products = self.products[..., keep]
        return replace(self, products=products, large=self.large[keep], small=self.small[keep])

    def add_up(self) -> Sums:
        """The products of all these cells' rows."""
        (q, width), (large, small), models = self.widths, self.levels, self.products.shape[2]
        by_large = _totals(self.products[:q], self.large, large)
        zw = np.zeros((q, small, width, models, large))
        zw[:, self.small, :, :, self.large] = np.moveaxis(self.products[:q, q : q + width], -1, 0)
        zd = np.hstack([zw.reshape(q, small * width, models, large), by_large[:, q + width :]])
        dd = self._lay_out(_totals(self.products[q:, q:], self.small, small))
        return Sums(by_large[:, :q], zd, dd)

    def dd_by_level(self, levels: slice) -> Array:
        """D'D (model, level, k, k) of each of these ``levels`` of the large factor."""
        some, q = (
            self.only((levels.start <= self.large) & (self.large < levels.stop)),
            self.widths[0],
        )
        products = some.products[q:, q:]
        table = np.zeros((*products.shape[:3], levels.stop - levels.start, self.levels[1]))
        table[..., some.large - levels.start, some.small] = products
        return self._lay_out(table)

    def _lay_out(self, products: Array) -> Array:
        """D'D (..., k, k) from each small level's products of W, X and y (c, c, ..., level)."""
        width, levels, own = self.widths[1], self.levels[1], axes_last(products)
        m, batch, fixed = levels * width, own.shape[:-3], len(products) - width
        columns = np.arange(m).reshape(levels, width)
        dd = np.zeros((*batch, m + fixed, m + fixed))
        dd[..., columns[:, :, None], columns[:, None]] = own[..., :width, :width]
        dd[..., :m, m:] = own[..., :width, width:].reshape(*batch, m, fixed)
        dd[..., m:, :m] = dd[..., :m, m:].mT
        dd[..., m:, m:] = own[..., width:, width:].sum(axis=-3)
        return dd


def _totals(values: Array, codes: Array, count: int) -> Array:
    """Add up ``values`` (..., cell) for each of ``count`` codes."""
    cells = len(codes)
    sums = csc_array((np.ones(cells), codes, np.arange(cells + 1)), shape=(count, cells))
    return (sums @ values.reshape(-1, cells).T).T.reshape(*values.shape[:-1], count)
