"""``fdalab.fnmem``: the functional nonlinear mixed-effects model of Kong et al. (2024).

Read ``method.py`` first: it takes the paper's steps in order. Then look up each formula here.
A name starts with its file in this folder, or with ``core``, which is ``fdalab/core``.

Section 2.1, estimation:

    first step    beta-hat, at each location   nlmm.fit_nlmm
                  beta-tilde, its smooth       smoothing.KernelSmoother.average
                  CV(h_1)                      smoothing.choose_bandwidth
    second step   S_M and its iteration        subject_curves.local_linear_effects
                  the choice of h_2            subject_curves.cross_validate
    third step    the covariance Sigma^b       subject_curves.covariance
                  its spectral decomposition   result.FnmemFit.components

Section 2.2, inference. The top of ``published.py`` translates the paper's symbols.

    step (I)      the linear model (2)         published.Linearised
    step (II)     beta-tilde less its BIAS     smoothing.KernelSmoother.corrected
                  the sandwich, and S_N        published.global_test
    step (III)    the bootstrap draws of S_N   published.global_test
                  the p-value                  core.inference.bands.p_value
    step (IV)     the process G(s)             published.bands
                  C_l(alpha), the band (3)     core.inference.bands.Band.joint

Pass ``inference="published"`` to get steps (II) to (IV). Without it, the fit's usual bands
and tests come from ``robust.py``, which is not the paper's.

The paper takes the maximum likelihood fit of model (1) at one location for granted. Here it is
computed at all locations at once. From the top down:

    nlmm.py             the whole fit
    stages.py           from a rough guess to a maximum
    restarts.py         second attempts, from a neighbour's estimates
    other_starts.py     a search for better maxima, which the summary reports
    marginal.py         ``Likelihood`` is L of section 3, and its method ``maximise`` climbs it
    quadrature.py       ``integrate`` is one subject's integral in L
    modes.py            the peak of that integrand, which is the subject's most likely b_i
    derivatives.py      ``Mean`` evaluates the user's f of model (1), and its derivatives

``mean.py`` and ``checks.py`` read and check the user's input, ``determined.py`` says where each
parameter has an estimate, and ``result.py`` is what users see. The growth curve (4) is
``fdalab.means.modified_gompertz``, and the simulated Models 1 to 3 are in
``fdalab/simulate/kong2024.py``.
"""

from fdalab.models.fnmem.method import fnmem

__all__ = ["fnmem"]
