"""The wavelet-based functional mixed model of Morris and Carroll (2006)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from fdalab.core.arrays import Array, Seed
from fdalab.core.inference.bands import Band, band_from_draws
from fdalab.core.kernels import bridge_gaps
from fdalab.core.mixed.linear import fit_lmm
from fdalab.data.arguments import check_count, seeded, show
from fdalab.data.build import build_design
from fdalab.data.design import Data, Design, Grid, Needs
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.basis_fit import MIN_POINTS, PosteriorFit, Standardised, standardise
from fdalab.models.wfmm.spike_slab import Prior, Sampler, convergence, empirical_bayes
from fdalab.models.wfmm.wavelets import orthogonal_wavelets, wavelet_matrix

_NEEDS = Needs("wfmm", response="curve", curves="no", min_points=MIN_POINTS)
_CHAINS = 2
_MAX_MISSING = 0.2
_MAX_RHAT, _MIN_EFFECTIVE = 1.05, 100


def wfmm(
    formula: str,
    data: Data,
    *,
    grid: Grid = None,
    wavelet: str = "db4",
    draws: int = 1000,
    burn_in: int = 150,
    seed: Seed = 0,
) -> "WfmmFit":
    """Fit a Bayesian mixed model to each wavelet coefficient of the curves.

    Small coefficients are shrunk to zero and large ones kept, so peaks survive. ``wavelet`` is an
    orthogonal wavelet of PyWavelets. Two chains each discard ``burn_in`` steps, and together keep
    ``draws``; ``fit.convergence`` says whether that was enough.
    """
    if wavelet not in orthogonal_wavelets():
        raise InputError(
            "wavelet must name an orthogonal wavelet, such as 'haar', 'db4', 'sym8' or 'coif2', "
            f"not {show(wavelet)}."
        )
    check_count("draws", draws, 100)
    check_count("burn_in", burn_in, 0)
    design = build_design(formula, data, grid=grid, needs=_NEEDS)
    arrays = standardise(design, correlations=True)
    _check_size(arrays, design.response.name, draws)
    x, structure = arrays.x, arrays.structure

    # 1. Complete and transform each curve. The overall level is set aside: no prior shrinks it.
    mean = np.nanmean(arrays.y, axis=0)
    y = mean + bridge_gaps(arrays.y - mean, ~np.isnan(arrays.y), arrays.grid[arrays.usable])
    constant = np.linalg.lstsq(x, np.full(len(x), y.mean()))[0] * (x == 1).all(axis=0)
    y -= (x @ constant)[:, None]
    spread = y.std()
    transform, level = wavelet_matrix(y.shape[1], wavelet)
    d = transform @ y.T / spread

    # 2. Fit each coefficient's mixed model by REML: the start of the sampler.
    theta = fit_lmm(x, d, structure).theta
    theta = np.where(np.isnan(theta), structure.start, theta)
    sampler = Sampler(x, _per_chain(d), structure, _per_chain(theta))

    # 3. Estimate the spike-and-slab prior of each term and level from those fits.
    prior = empirical_bayes(sampler.estimate[: len(d)], sampler.sampling_variance[: len(d)], level)

    # 4. Sample every coefficient of every chain at once.
    posterior = sampler.run(
        Prior(_per_chain(prior.inclusion), _per_chain(prior.slab)),
        -(-draws // _CHAINS),
        burn_in,
        seeded(seed),
        progress=partial(tqdm, desc="wfmm", unit="step", delay=5, leave=False),
    )

    # 5. Transform each draw back to functions: (draw, chain, term, location).
    back = spread * transform
    sample = posterior.coef.reshape(-1, _CHAINS, len(d), x.shape[1]).mT @ back
    sample = arrays.coef(sample + constant[:, None])
    effects = posterior.effects.reshape(structure.subjects, -1, _CHAINS, len(d)).mean(axis=2) @ back

    notes = list(arrays.notes)
    # Fine detail seldom differs between subjects, so half of these are on the boundary as a rule.
    if design.random and (singular := structure.on_boundary(theta).sum()) > 0.75 * len(d):
        notes.append(
            f"Boundary fit: REML finds a zero variance or a correlation of one in the random "
            f"effects at {singular} of {len(d)} wavelet coefficients."
        )
    if gaps := np.isnan(arrays.y).sum():
        notes.append(f"{gaps} missing values were interpolated, and then treated as observed.")
    if np.ptp(steps := np.diff(arrays.grid)) > 0.1 * steps.mean():
        notes.append("The grid is uneven, but wavelets treat its points as equally spaced.")
    sampling = f"{_CHAINS} chains of {len(sample)} draws, after {burn_in} discarded"
    facts = {"wavelet": f"{wavelet}, {level.max()} levels of detail", "sampler": sampling}
    return WfmmFit(design, sample, arrays.effects(effects), notes, facts=facts)


@dataclass(frozen=True)
class _CredibleBand(Band):
    """A spike makes the posterior skewed, so the pointwise band is made of its quantiles."""

    errors: Array = field(kw_only=True)  # (draw, location)

    def pointwise(self, level: float) -> tuple[Array, Array]:
        lower, upper = np.quantile(self.errors, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self.centre + lower, self.centre + upper


class WfmmFit(PosteriorFit):
    """``convergence`` has each term's worst split R-hat and effective sample size on the grid."""

    def __init__(
        self,
        design: Design,
        sample: Array,
        effects: Sequence[Array],
        notes: list[str],
        **options: Any,
    ) -> None:
        mean = sample.mean(axis=(0, 1))
        errors = (sample - mean).reshape(-1, *mean.shape)
        bands = [
            _CredibleBand(**vars(band_from_draws(centre, own)), errors=own)
            for centre, own in zip(mean, errors.swapaxes(0, 1), strict=True)
        ]
        rhat, effective = convergence(sample)
        self.convergence = pd.DataFrame(
            {"rhat": rhat.max(axis=1), "effective_draws": effective.min(axis=1).round()},
            index=[column.name for column in design.fixed],
        )
        self.converged = bool(rhat.max() <= _MAX_RHAT and effective.min() >= _MIN_EFFECTIVE)
        if not self.converged:
            notes = [
                f"Not converged: R-hat is above {_MAX_RHAT}, or there are fewer than "
                f"{_MIN_EFFECTIVE} effective draws. Raise draws and burn_in.",
                *notes,
            ]
        title = "Wavelet-based functional mixed model (WFMM)"
        tables = {"Convergence, at the worst point of the grid": self.convergence}
        super().__init__(
            title, design, bands, errors, effects, tables=tables, notes=notes, **options
        )


def _per_chain(values: Array) -> Array:
    return np.tile(values, (_CHAINS, 1))


def _check_size(arrays: Standardised, name: str, draws: int) -> None:
    (rows, points), terms, q = arrays.y.shape, arrays.x.shape[1], arrays.structure.z.shape[2]
    if (share := np.isnan(arrays.y).mean()) > _MAX_MISSING:
        raise InputError(
            f"{share:.0%} of {name!r} is missing. wfmm needs whole curves, and interpolates at "
            f"most {_MAX_MISSING:.0%}. Use famm or fui, which fit the observed values alone."
        )
    per_model = (2 * terms + 8) * rows + 5 * arrays.structure.subjects * q * (q + terms + 1)
    numbers = points * (_CHAINS * per_model + 10 * draws * terms + 4 * points)
    check_memory(8 * numbers, f"wfmm on {rows:,} curves of {points:,} points")
