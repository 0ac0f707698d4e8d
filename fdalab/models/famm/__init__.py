"""``fdalab.famm``: the functional additive mixed model of Scheipl, Staicu and Greven (2015).

Read in this order. The numbers are those of the equations in ``method``.

1. ``method``: the model (1), its penalties (2) and (3), and the three steps of a fit.
2. ``additive``: ``AdditiveModel.fit`` minimises the REML criterion (4). ``_ratios`` turns (3) into
   variances, ``_penalise`` adds (2), and ``_report`` gives the posterior (5). ``_gap_equations``
   removes missing values, and can be skipped.
3. ``core.mixed.cross_products``: the small mixed models that the criterion is built from.

``checks`` refuses what cannot be fitted, ``result`` writes the summary, and ``models.basis_fit``
has what FAMM shares with WFMM.
The default bands are not the paper's: they are in ``models.local_contributions``.
"""

from fdalab.models.famm.method import famm

__all__ = ["famm"]
