"""``fdalab.fmem``: Zhu, Chen, Luo, Yuan and Wang (2019). The numbers are the paper's equations.

Read in this order:

1. ``method``: the model, (2.1) and (2.2), and the four steps of section 2.2.
2. ``steps``: one function for each step. ``bin_means`` is the binning of section 2.3.
3. ``core.varying``: the estimator of steps I and III. ``local_linear`` solves (2.4) and (2.9),
   which gives (2.5) and (2.10). ``VisitWeights`` is the inverse covariance in (2.9), and
   ``Regression.cross_validate`` is the score (2.6).
4. ``surfaces``: step II. ``Surfaces`` solves (2.7), and its two methods are (2.8).
   ``surface_scores`` chooses their bandwidths, and can be skipped.
5. ``inference``: ``Hypothesis`` is (3.2), with the statistic (3.3) and the appendix's wild
   bootstrap. ``contributions`` gives the process behind the simultaneous band (3.5).

``prepare`` checks the input, and ``result`` turns the estimates into tables and plots. The
default bands are not the paper's: they are in ``models.local_contributions``.
"""

from fdalab.models.fmem.method import fmem

__all__ = ["fmem"]
