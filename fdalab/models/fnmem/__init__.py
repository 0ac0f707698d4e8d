"""``fdalab.fnmem``: the functional nonlinear mixed-effects model of Kong et al. (2024).

Read ``method.py`` first: it takes the paper's steps in order. Then, for the paper's equations:

    smoothing.py        section 2.1, first step: the kernel smooth, CV(h_1), and the bias
    subject_curves.py   second step: b_i by minimising S_M; third step: their covariance
    published.py        section 2.2: model (2), the statistic S_N, its bootstrap, and the band (3)
    robust.py           the default inference, which is not the paper's

The paper takes the maximum likelihood fit of model (1) at one location for granted. Here it is
computed at all locations at once. From the top down:

    nlmm.py             the whole fit
    stages.py           from a rough guess to a maximum
    restarts.py         second attempts, from a neighbour's estimates
    other_starts.py     a search for better maxima, which the summary reports
    marginal.py         the likelihood L of section 3, and its maximisation
    quadrature.py       one subject's integral in L, and the matrix X' Sigma^-1 X of model (2)
    modes.py            the peak of that integrand
    derivatives.py      the derivatives of the user's mean f

``mean.py`` and ``checks.py`` read and check the user's input, ``determined.py`` says where each
parameter has an estimate, and ``result.py`` is what users see. The growth curve (4) is in
``fdalab/means.py``, and the simulated Models 1 to 3 are in ``fdalab/simulate/kong2024.py``.
"""

from fdalab.models.fnmem.method import fnmem

__all__ = ["fnmem"]
