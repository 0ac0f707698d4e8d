"""Where the data determine each parameter of a nonlinear mean, and what the summary says of it.

A parameter is determined at a location if the information matrix is not blind to it there, and
would not be without any one subject.
"""

from collections.abc import Sequence

import numpy as np

from fdalab.core.arrays import Array
from fdalab.core.grid import varies
from fdalab.core.mixed.models import CONSTANT
from fdalab.data.arguments import listing
from fdalab.data.design import Design
from fdalab.models.fnmem.mean import MeanModel, covariates_of
from fdalab.models.fnmem.nlmm import NonlinearFit
from fdalab.models.fnmem.published import Linearised
from fdalab.models.fnmem.stages import split_information
from fdalab.models.support import ENOUGH_TO_BE_CONSTANT, Support
from fdalab.results.functions import stretches


class ParameterSupport(Support):
    """``known`` (location, p) flags the estimates that are smoothed and reported.

    Where the response is constant, that ``level`` is the fit, and the parameters are NaN.
    """

    def __init__(
        self, model: MeanModel, fit: NonlinearFit, linear: Linearised, bandwidth: float
    ) -> None:
        grid, y = np.asarray(model.design.response.grid), model.design.response.values
        # A gap is bridged if it is one location, or is shorter than the bandwidth.
        super().__init__(grid, fit.usable, reach=max(2.0, bandwidth / np.median(np.diff(grid))))
        enough = fit.observations >= min(len(y) / 2, ENOUGH_TO_BE_CONSTANT)
        self.constant, self.level = (fit.status == CONSTANT) & enough, np.fmax.reduce(y, axis=0)
        self._model, self._fit, self._blind = model, fit, linear.blind

        determined = ~linear.blind.any(axis=2)
        self._lone = determined & _needs_one_subject(linear)
        # What rests on one subject all along the grid is reported, but gets no robust band.
        self._alone = (self._lone == determined).all(axis=0)
        self.known = determined & (self._alone | ~self._lone)
        self.known &= self.known.sum(axis=0) > 1

    def used(self, weights: Array, *, strict: bool = False) -> Array:
        return self.known[:, weights != 0].all(axis=1)

    def alone(self, weights: Array) -> bool:
        return bool(self._alone[weights != 0].any())

    @property
    def reported(self) -> Array:
        """Flags (p, location): ``known``, and the short gaps."""
        return np.array([self.uncertain(unit) for unit in np.eye(self.known.shape[1])])

    @np.errstate(all="ignore")
    def predictable(self, design: Design) -> Array:
        """A row cannot be predicted if its mean changes along a direction that the data miss."""
        known, model = np.tile(self.anywhere, (len(design.rows), 1)), self._model
        at = np.flatnonzero(self.fitted & ~self.reported.all(axis=0))
        x = [np.broadcast_to(column, known.shape)[:, at] for column in covariates_of(design)]
        slopes = np.stack(model.mean.with_slopes(self._fit.coef[at].T, x)[1], axis=-1)
        change = slopes[..., model.order, None] * self._blind[at]  # (row, location, p, direction)
        known[:, at] = (np.abs(change.sum(axis=2)) <= 1e-4 * np.abs(change).sum(axis=2)).all(axis=2)
        return known

    def notes(self, names: Sequence[str]) -> list[str]:
        notes, design = super().notes(names), self._model.design
        if self.constant.any():
            notes.append("The parameters have no meaning where the response is constant: NaN.")
        causes = np.full(len(self.grid), "the mean's parameters cannot be told apart there", object)
        for column, x in zip(design.fixed, covariates_of(design), strict=True):
            flat = ~varies(np.where(np.isnan(design.response.values), np.nan, x))
            causes[flat] = f"{column.name!r} is the same in all the curves observed there"
        lone = "a single subject informs that, so its error cannot be measured"
        terms: dict[tuple[str, str], list[str]] = {}
        for k, unknown in enumerate(self.fitted & ~self.reported):
            own = np.where(self._lone[:, k], lone, causes)
            for cause in dict.fromkeys(own[unknown]):
                where = stretches(self.grid, unknown & (own == cause))
                terms.setdefault((where, cause), []).append(names[k])
        return notes + [
            f"No estimate of {listing(own)} at s = {where}: {cause}."
            for (where, cause), own in terms.items()
        ]


def _needs_one_subject(linear: Linearised) -> Array:
    """Flags (location, p) of the parameters that would be lost without some one subject."""
    # The subjects' leverages add up to p, so few can have a direction all to themselves.
    leverage = np.einsum("sab,siab->si", linear.inverse, linear.information)
    lone = np.zeros(linear.beta.shape, dtype=bool)
    for place, subject in np.argwhere(leverage > 1 - 1e-8):
        others = np.delete(linear.information[place], subject, axis=0).sum(axis=0)
        lone[place] |= split_information(others)[1].any(axis=1)
    return lone
