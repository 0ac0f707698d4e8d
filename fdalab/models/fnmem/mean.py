"""From a user's mean function, start and data to what the nonlinear engine needs, with checks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from inspect import signature
from typing import Any

import numpy as np

from fdalab.core.arrays import Array
from fdalab.data.arguments import listing, suggest
from fdalab.data.build import build_from_columns
from fdalab.data.design import Data, Design, Grid, Needs
from fdalab.data.table import Table
from fdalab.errors import InputError
from fdalab.means import GrowthCurve
from fdalab.models.fnmem.derivatives import Mean
from fdalab.models.fnmem.modes import Panel

_ELEMENTWISE = (
    "Its arguments are arrays that broadcast against each other, so it must work element by "
    "element: NumPy functions, np.where in place of if, and no sums, indexing or changes in place."
)


@dataclass(frozen=True)
class MeanModel:
    """The engine wants the random parameters first; users see them in the mean's own order."""

    name: str
    design: Design
    parameters: list[str]  # in the mean's order
    random: list[str]
    mean: Mean  # takes the parameters in the order of ``ordered``
    guess: Array  # (location, parameter), likewise

    @property
    def ordered(self) -> list[str]:
        return self.random + [name for name in self.parameters if name not in self.random]

    @property
    def order(self) -> list[int]:
        """Where each of ``parameters`` stands in ``ordered``."""
        return [self.ordered.index(name) for name in self.parameters]

    @cached_property
    def panel(self) -> Panel:
        return Panel(self.design.response.values, covariates_of(self.design), self.design.subject)


def covariates_of(design: Design) -> list[Array]:
    """Arrays (row, 1) or (row, location). A curve's gaps get its mean, and are never used."""
    return [
        np.nan_to_num(c.values, nan=np.nanmean(c.values)) if c.is_curve else c.values[:, None]
        for c in design.fixed
    ]


def read_mean(
    response: str,
    mean: Callable[..., Array] | GrowthCurve,
    data: Data,
    group: str,
    start: Mapping[str, Any] | None,
    random: str | Sequence[str] | None,
    grid: Grid,
) -> MeanModel:
    start = {} if start is None else start
    if not isinstance(start, Mapping):
        raise InputError("start must map each parameter to a rough value, as in {'rate': 0.5}.")
    if isinstance(mean, GrowthCurve):
        name, function, parameters = mean.name, mean.function, mean.parameters
        columns = {"t": mean.time}
    else:
        name, function = getattr(mean, "__name__", "mean"), mean
        parameters, columns = _split_arguments(mean, name, start, Table(data))
    chosen = parameters if random is None else [random] if isinstance(random, str) else list(random)
    for option, names in (("start", start), ("random", chosen)):
        for unknown in (k for k in names if k not in parameters):
            hint = suggest(str(unknown), parameters, "Its parameters")
            raise InputError(f"{option} names {unknown!r}, which is no parameter of {name}. {hint}")
    if not chosen:
        raise InputError(f"random must name at least one of {listing(parameters)}.")

    needs = Needs("fnmem", response="curve", random="required", nesting=False)
    names = list(columns.values())
    design = build_from_columns(response, names, data, group=group, grid=grid, needs=needs)
    if isinstance(mean, GrowthCurve):
        time = design.fixed[0]
        if time.is_curve or len(np.unique(time.values)) < len(parameters):
            raise InputError(
                f"{name} needs {time.name!r} to be one number a row, with at least "
                f"{len(parameters)} different values. Choose another column, or a simpler mean."
            )
        if mean.from_zero and np.abs(time.values).min() > np.ptp(time.values):
            raise InputError(
                f"{name} has a parameter that describes time zero, but {time.name!r} runs from "
                f"{time.values.min():g} to {time.values.max():g}, too far away to determine it. "
                f"Subtract {time.values.min():g} from {time.name!r}."
            )
        start = mean.start(time.values, design.response.values) | dict(start)

    random = [k for k in parameters if k in chosen]
    ordered = random + [k for k in parameters if k not in random]
    guess = np.column_stack([_start_of(k, start[k], design) for k in ordered])
    size = np.median(np.abs(np.nan_to_num(guess)), axis=0)

    call = partial(_by_name, function, [*ordered, *columns])
    traced = Mean(call, np.where(size > 0, size, 1))
    model = MeanModel(name, design, parameters, random, traced, guess)
    return replace(model, mean=_probe(model))


def _by_name(
    function: Callable[..., Array], names: list[str], phi: Sequence[Any], x: Sequence[Array]
) -> Array:
    return function(**dict(zip(names, [*phi, *x], strict=True)))


def _split_arguments(
    mean: Any, name: str, start: Mapping[str, Any], table: Table
) -> tuple[list[str], dict[str, str]]:
    """An argument in ``start`` is a parameter; any other without a default is a column."""
    try:
        arguments = signature(mean).parameters
    except (TypeError, ValueError):
        arguments = None
    if not arguments or any(
        a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments.values()
    ):
        raise InputError(
            "mean must be a function whose arguments are named after columns and parameters, or "
            f"a ready-made one such as fdalab.means.gompertz('age'), not {mean!r}."
        )
    if getattr(mean, "__module__", None) == GrowthCurve.__module__:
        raise InputError(f"Tell {name} which column holds the time, as in {name}('age').")
    for unknown in (k for k in start if k not in arguments):
        hint = suggest(str(unknown), arguments, "Its arguments")
        raise InputError(f"start names {unknown!r}, which is no argument of {name}. {hint}")
    columns = [k for k, a in arguments.items() if k not in start and a.default is a.empty]
    for unknown in (k for k in columns if not table.find(k)):
        raise InputError(
            f"The argument {unknown!r} of {name} is neither a column of the data nor a parameter "
            f"in start. {suggest(unknown, table.variables(), 'The columns')} "
            f"If it is a parameter, give it a rough value: start={{{unknown!r}: ...}}."
        )
    if not start:
        raise InputError(f"start must give a rough value for each parameter of {name}.")
    if not columns:
        raise InputError(
            f"{name} uses no column of the data. Add one as an argument, or use fui for a mean "
            "curve alone."
        )
    return [k for k in arguments if k in start], {k: k for k in columns}


def _start_of(name: str, value: Any, design: Design) -> Array:
    locations = design.response.values.shape[1]
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), locations)
    except (TypeError, ValueError):
        raise InputError(
            f"start[{name!r}] must be a number, or one for each of the {locations} locations."
        ) from None


@np.errstate(all="ignore")
def _probe(model: MeanModel) -> Mean:
    """Try the mean at the start, on arrays like those that the engine will give it."""
    design, y = model.design, model.design.response.values

    def attempt(phi: Sequence[Array], x: Sequence[Array]) -> Array:
        # Views that cannot be written to, in case the mean tries.
        phi, x = ([np.broadcast_to(a, a.shape) for a in group] for group in (phi, x))
        try:
            value = model.mean.function(phi, x)
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise InputError(f"The mean {model.name} raised {problem}. {_ELEMENTWISE}") from error
        wanted = np.broadcast(*phi, *x).shape
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
            found = f"a {getattr(value, 'dtype', type(value).__name__)} result"
            raise InputError(
                f"The mean {model.name} returned {found}, not an array of real numbers of shape "
                f"{wanted}. {_ELEMENTWISE}"
            )
        if value.shape != wanted:
            raise InputError(
                f"The mean {model.name} returned shape {value.shape} where {wanted} was due. "
                f"It must use each of its arguments. {_ELEMENTWISE}"
            )
        return value

    phi, x = list(model.guess.T), [np.broadcast_to(a, y.shape) for a in covariates_of(design)]
    value = np.broadcast_to(attempt(phi, x), y.shape)
    rows, q = len(y) // 2 + 1, len(model.random)
    part_phi = [np.stack([a[1:]] * 2) if k < q else a[1:] for k, a in enumerate(phi)]
    part_x = [a[:rows, None, 1:] for a in x]
    if not np.allclose(attempt(part_phi, part_x), value[:rows, None, 1:], 1e-9, 0, equal_nan=True):
        raise InputError(
            f"The mean {model.name} mixes values of different rows or locations. {_ELEMENTWISE}"
        )

    mean = model.mean.checked(part_phi, part_x)
    broken = ~np.isfinite(value**2 + sum(slope**2 for slope in mean.with_slopes(phi, x)[1]))
    fitted = np.isfinite(y).any(axis=0)
    if (broken & fitted).any():
        row, location = np.argwhere(broken & fitted)[0]
        values = dict(zip(model.ordered, model.guess[location], strict=True))
        values |= {c.name: a[row, location] for c, a in zip(design.fixed, x, strict=True)}
        at = ", ".join(f"{k} = {v:.4g}" for k, v in values.items())
        raise InputError(
            f"The mean {model.name} or its derivative overflows or is undefined at the start: it "
            f"gives {value[row, location]:.4g} in row {design.rows[row]} for {at}. Change start, "
            "or centre and rescale the covariates."
        )
    return mean
