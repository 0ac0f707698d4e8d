"""What WFMM cannot fit."""

import numpy as np

from fdalab.data.arguments import show
from fdalab.data.limits import check_memory
from fdalab.errors import InputError
from fdalab.models.basis_fit import Standardised
from fdalab.models.local_contributions import working_size
from fdalab.models.wfmm.wavelets import orthogonal_wavelets

_MAX_MISSING = 0.2


def check_wavelet(wavelet: str) -> None:
    if wavelet not in orthogonal_wavelets():
        raise InputError(
            "wavelet must name an orthogonal wavelet, such as 'haar', 'db4', 'sym8' or 'coif2', "
            f"not {show(wavelet)}."
        )


def check_size(arrays: Standardised, chains: int, draws: int) -> None:
    """Refuse curves with too many gaps to fill, and a fit that would not fit in memory."""
    name = arrays.design.response.name
    (rows, points), terms, q = arrays.y.shape, arrays.x.shape[1], arrays.structure.z.shape[2]
    # A stretch where a whole arm is absent is not reported, so what fills it does not matter.
    reported = arrays.support.predictable(arrays.design)[:, arrays.support.usable]
    if (share := np.mean(np.isnan(arrays.y) & reported)) > _MAX_MISSING:
        raise InputError(
            f"{share:.0%} of {name!r} is missing. wfmm needs whole curves, and interpolates at "
            f"most {_MAX_MISSING:.0%}. Use famm or fui, which fit the observed values alone."
        )
    per_model = (2 * terms + 8) * rows + 5 * arrays.structure.subjects * q * (q + terms + 1)
    numbers = points * (chains * per_model + 10 * draws * terms + 4 * points)
    numbers += working_size(arrays.design, draws)
    check_memory(8 * numbers, f"wfmm on {rows:,} curves of {points:,} points")
