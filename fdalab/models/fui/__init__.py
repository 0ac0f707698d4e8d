"""``fdalab.fui``: fast univariate inference (Cui, Leroux, Smirnova and Crainiceanu, 2022).

Read in this order:

1. ``method``: the paper's three steps, in one function.
2. ``pointwise``: step 1, equation (1) at each location. The engines are in ``core.mixed``.
3. ``smoothing``: step 2, and our robust inference, which continues in ``core.inference``.
4. ``covariances``: the paper's own step 3. Equations (3) and (4) are ``AnalyticCovariance`` and
   ``_moments``, Algorithm 1 is ``BootstrapCovariance``, and Algorithm 2 is ``GaussianErrors``.
5. ``result``: what the user gets. ``checks`` holds the refusals and the summary's notes.
6. Beyond the paper: ``crossed`` has steps 1 and 3 for subjects crossed with items. ``power``
   plans a study's size, with the new studies that ``pilot`` makes. ``counts`` and ``extremes``
   have what binary and count curves need.
"""

from fdalab.models.fui.method import fui

__all__ = ["fui"]
