"""WFMM: the wavelet-based functional mixed model of Morris and Carroll (2006).

With one row for each curve, and one column for each position, the model is

    Y = X B + Z U + E.                                                                         (1)

An orthogonal wavelet transform W acts along the positions. The columns of D = Y W' are taken as
independent, so wavelet coefficient k has an ordinary mixed model with variances of its own:

    d_k = X beta_k + Z u_k + e_k.                                                              (2)

Each entry of beta_k has a spike-and-slab prior, which shrinks small effects and keeps large ones:

    zero with probability 1 - inclusion, and otherwise N(0, slab).                             (3)
"""

from functools import partial

import numpy as np
from tqdm import tqdm

from fdalab.core.arrays import Array, Seed
from fdalab.core.inference.contributions import Contributions
from fdalab.core.inference.draws import Draws
from fdalab.core.kernels import bridge_gaps
from fdalab.core.mixed.linear import fit_lmm
from fdalab.data.arguments import check_choice, check_count, seeded
from fdalab.data.build import build_design
from fdalab.data.design import Data, Grid, Needs
from fdalab.models.basis_fit import standardise
from fdalab.models.wfmm.checks import check_size, check_wavelet
from fdalab.models.wfmm.result import WfmmFit
from fdalab.models.wfmm.spike_slab import Prior, Sampler, empirical_bayes
from fdalab.models.wfmm.wavelets import wavelet_matrix

_CHAINS = 2
_REACH = 3  # locations: a shorter gap is bridged


def wfmm(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    wavelet: str = "db4",
    inference: str = "robust",
    draws: int = 1000,
    burn_in: int = 150,
    seed: Seed = 0,
) -> WfmmFit:
    """Fit a Bayesian mixed model to each wavelet coefficient of the curves.

    Small coefficients are shrunk to zero and large ones kept, so peaks survive. ``wavelet`` is an
    orthogonal wavelet of PyWavelets. Two chains each discard ``burn_in`` steps, and together keep
    ``draws``; ``fit.convergence`` says whether that was enough.

    ``inference="robust"`` measures the error from how subjects differ, and allows for the bias of
    the shrinkage. ``"published"`` gives the paper's credible bands. The estimates are the same.

    Examples
    --------
    >>> from fdalab.simulate.cui2022 import simulate
    >>> study = simulate(subjects=20, seed=1)
    >>> fit = wfmm("y ~ x + (1 | id)", study.data, draws=200, burn_in=20)
    >>> list(fit.coef), fit.test("x").pvalue < 0.01
    (['Intercept', 'x'], True)
    """
    check_choice("inference", inference, ("robust", "published"))
    check_wavelet(wavelet)
    check_count("draws", draws, 100)
    check_count("burn_in", burn_in, 0)
    design = build_design(formula, data, grid=grid, needs=Needs("wfmm", "curve", curves="no"))
    arrays = standardise(design, _REACH, correlations=True)
    check_size(arrays, _CHAINS, draws)
    x, structure, rng = arrays.x, arrays.structure, seeded(seed)

    # 1. Complete and transform each curve. The overall level is set aside: no prior shrinks it.
    mean = np.nanmean(arrays.y, axis=0)
    y = mean + bridge_gaps(arrays.y - mean, ~np.isnan(arrays.y), arrays.grid)
    constant = np.linalg.lstsq(x, np.full(len(x), y.mean()))[0] * (x == 1).all(axis=0)
    y -= (x @ constant)[:, None]
    spread = y.std()
    transform, level = wavelet_matrix(y.shape[1], wavelet)
    d = transform @ y.T / spread

    # 2. Fit each coefficient's mixed model (2) by REML: the start of the sampler.
    theta = fit_lmm(x, d, structure).theta
    theta = np.where(np.isnan(theta), structure.start, theta)
    sampler = Sampler(x, _per_chain(d), structure, _per_chain(theta))
    variance = sampler.variance[: len(d)]

    # 3. Estimate the prior (3) of each term and level from those fits.
    prior = empirical_bayes(sampler.estimate[: len(d)], sampler.sampling_variance[: len(d)], level)

    # 4. Sample every coefficient of every chain at once.
    posterior = sampler.run(
        Prior(_per_chain(prior.inclusion), _per_chain(prior.slab)),
        -(-draws // _CHAINS),
        burn_in,
        rng,
        progress=partial(tqdm, desc="wfmm", unit="step", delay=5, leave=False),
    )

    # 5. Transform each draw back to functions: (draw, chain, term, location).
    back = spread * transform
    sample = posterior.coef.reshape(-1, _CHAINS, len(d), x.shape[1]).mT @ back
    sample = arrays.coef(sample + constant[:, None])
    effects = posterior.effects.reshape(structure.subjects, -1, _CHAINS, len(d)).mean(axis=2) @ back

    # The paper's bands come from those draws. The robust ones leave out each subject.
    coef = sample.mean(axis=(0, 1))
    errors: Contributions | Draws
    if inference == "published":
        errors = Draws(coef, (sample - coef).reshape(-1, *coef.shape), f"posterior, {draws} draws")
    else:
        errors = arrays.contributions(coef, theta, variance, draws, rng)
    facts: dict[str, object] = {
        "inference": inference,
        "wavelet": f"{wavelet}, {level.max()} levels of detail",
        "sampler": f"{_CHAINS} chains of {len(sample)} draws, after {burn_in} discarded",
    }
    return WfmmFit(arrays, sample, effects, theta, errors, facts)


def _per_chain(values: Array) -> Array:
    return np.tile(values, (_CHAINS, 1))
