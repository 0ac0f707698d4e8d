"""``fdalab.wfmm``: the wavelet-based functional mixed model of Morris and Carroll (2006).

Read in this order. The numbers are those of the equations in ``method``.

1. ``method``: the model (1), and the five steps of a fit.
2. ``wavelets``: ``wavelet_matrix`` is the transform that turns (1) into the models (2).
3. ``spike_slab``: ``empirical_bayes`` fits the prior (3). ``Sampler`` draws the fixed effects in
   ``_draw_coef`` and the variances in ``_move_theta``, and ``convergence`` judges the draws.
4. ``core.mixed.cross_products``: the likelihood of (2), for all the coefficients at once.

``checks`` refuses what cannot be fitted, ``result`` makes the credible bands and the summary, and
``models.basis_fit`` has what WFMM shares with FAMM.
The default bands are not the paper's: they are in ``models.local_contributions``.
"""

from fdalab.models.wfmm.method import wfmm

__all__ = ["wfmm"]
