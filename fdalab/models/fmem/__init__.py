"""``fdalab.fmem``: Zhu, Chen, Luo, Yuan and Wang (2019). The numbers are the paper's equations.

Read ``method.py`` first: it states the model, (2.1) and (2.2), and takes the four steps in order.
``steps.py`` has one function for each step. Then look up each formula here. A name starts with its
file in this folder, or with ``core``, which is ``fdalab/core``.

Sections 2.2 and 2.3, estimation. Steps I and III are one estimator with different weights.

    step I     the whole step                      steps.initial_estimate
               (2.3) and (2.4), solved by (2.5)    core.varying.local_linear
               (2.6), CV(h_1)                      core.varying.Regression.cross_validate
    step II    the whole step, and Sigma_eL        steps.covariances
               (S1), (2.7)                         surfaces.Surfaces.least_squares
               (S2), the two lines of (2.8)        surfaces.Surfaces.subject and .visit
               the choice of h_2 and h_3           surface_scores.subject_scores and .visit_scores
               the spectral decompositions         result.FmemFit.components
               the binning of section 2.3          steps.bin_means
    step III   the whole step                      steps.refined_estimate
               the inverse covariance in (2.9)     core.varying.VisitWeights
               (2.9), solved by (2.10)             core.varying.local_linear
               CV(h_beta)                          core.varying.Regression.cross_validate
    step IV    u_G and b_i                         steps.individual_curves

Section 3.3 and the appendix, inference:

    test       the hypothesis (3.2)                inference.Hypothesis
               S_n, (3.3)                          inference.Hypothesis.statistic
               its wild bootstrap                  inference.Hypothesis.null_draws
               the p-value                         core.inference.bands.p_value
    band       each subject's term in G(s)         inference.contributions
               the draws of G(s)                   result._published
               C_l(alpha), (3.4) and (3.5)         core.inference.bands.Band.joint

Pass ``inference="published"`` to get these. Without it, the fit's usual bands and tests come
from ``fdalab.models.local_contributions``, which is not the paper's.

The bias (3.1) is not estimated, so (3.3) and (3.5) have no bias term here. The extensions in the
paper's Remarks 1 and 2, such as a nonlinear mean, are not implemented.

``prepare.py`` checks the input, and ``result.py`` turns the estimates into tables and plots. The
simulated model (4.1) is in ``fdalab/simulate/zhu2019.py``.
"""

from fdalab.models.fmem.method import fmem

__all__ = ["fmem"]
