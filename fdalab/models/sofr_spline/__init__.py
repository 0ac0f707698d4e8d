"""Scalar-on-function mixed regression by penalised splines (Liu, Wang and Cao, 2017).

Read the files in this order. Numbers in brackets are the paper's equations.

1. ``method.py``: the model (2), and the steps of section 2.
2. ``terms.py``: each curve's bases, (4) and (5), and the integrals B and C of (6). It also rebuilds
   noisy curves from their principal components (section 2.5). ``fourier.py`` is the periodic basis.
3. ``design.py``: the matrices W and Z of the linear mixed model (6).
   ``fdalab.models.scalar_coordinates`` rotates them so that the penalties in (7) are diagonal.
4. ``em.py``: the estimates (8) that minimise (7), their covariance (11), and the EM algorithm for
   the variances (section 2.2).
5. ``smoothing.py``: the smoothing parameters, by GCV (10) or REML (section 2.3), in turn with EM.
   ``fdalab.models.scalar_penalty`` fits all the candidates at once.
6. ``result.py``: what a fit shows. The slope functions, their intervals and the covariance surface
   gamma(s, t) of section 2.4 are built in ``fdalab.models.scalar_fit``. The default, robust
   bands are not in the paper: they come from ``fdalab.models.scalar_robust``.
"""

from fdalab.models.sofr_spline.method import sofr_spline

__all__ = ["sofr_spline"]
