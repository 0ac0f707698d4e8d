"""Scalar-on-function mixed regression by principal components (Ma, Liu, Xiao, Lindquist, 2018).

Read the files in this order. Numbers in brackets are the paper's equations.

1. ``method.py``: the model (1), and the steps of section 3.1. The noisy curves (2) are decomposed
   by ``fdalab.models.fpca``, whose FACE and PACE are in ``fdalab.core.fpca``.
2. ``score_model.py``: the mixed model in the scores, (3) to (5), and its REML fit. Equal variances,
   (6) and (7), are one of the choices of ``ScoreModel.pattern``.
3. ``expansions.py``: the slope functions as sums of eigenfunctions. Its second half serves the
   robust bands of ``fdalab.models.scalar_robust``, which are not in the paper.
4. ``result.py``: what a fit shows, and ``test_random``, the test of section 4. The slope functions
   beta and beta_i, and their covariance C(s, t), are built in ``fdalab.models.scalar_fit``.
5. ``rlrt.py``: the rotation from (8) to (9), and the null distribution of the test's statistic.

Two more files serve only simulations. ``batch.py`` fits and tests many data sets at once, and
``rotated.py`` holds its fast likelihood of (9).
"""

from fdalab.models.sofr_fpca.method import sofr_fpca

__all__ = ["sofr_fpca"]
