"""``run_replicates``: where a simulation notebook hands over its function."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fdalab.data.arguments import check_count
from fdalab.errors import InputError
from fdalab.studies.sweeps.rows import Rows

if TYPE_CHECKING:
    import pandas as pd

# These say nothing about the data drawn, so the scenario stops and is tried again next time.
MACHINE_ERRORS = (ImportError, MemoryError, OSError)


def generator(seed: int, stream: int, replicate: int) -> np.random.Generator:
    """A replicate's random numbers. Changing this would change every stored result."""
    sequence = np.random.SeedSequence(seed, spawn_key=(stream, replicate))
    return np.random.Generator(np.random.PCG64(sequence))


def integer_seed(seed: int, stream: int, replicate: int) -> int:
    """For a plain notebook: 32 bits, which every library takes, and distinct within a scenario."""
    start = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(1)[0]
    return (int(start) + replicate) % 2**32


@dataclass(frozen=True)
class Study:
    """A notebook's function, with one scenario's arguments."""

    function: Callable[..., Any]
    arguments: dict[str, Any]
    batch: int | None
    labels: Sequence[str]

    def run(self, rows: Rows, seed: int, stream: int, replicates: range) -> Exception | None:
        """Run one replicate or one batch into ``rows``; return the last failure."""
        generators = [generator(seed, stream, number) for number in replicates]
        try:
            result = self.function(generators if self.batch else generators[0], **self.arguments)
        except MACHINE_ERRORS:
            raise
        except Exception as error:
            if len(replicates) == 1:
                rows.fail(replicates[0], error)
                return error
            # Halve the batch until the replicates at fault stand alone.
            middle = len(replicates) // 2
            first = self.run(rows, seed, stream, replicates[:middle])
            return self.run(rows, seed, stream, replicates[middle:]) or first
        rows.add(replicates, result, batched=bool(self.batch))
        return None


# In a sweep's kernel: what runs the scenario's replicates, and returns the first few.
runner: "Callable[[Study, int], pd.DataFrame] | None" = None


def as_table(record: dict[str, Any]) -> "pd.DataFrame":
    from fdalab.studies.sweeps.summaries import tidy

    table = tidy([({}, record)])
    return table if record["errors"] else table.drop(columns="error")


def run_replicates(
    function: Callable[..., Any],
    *,
    replicates: int = 3,
    batch: int | None = None,
    labels: Sequence[str] = (),
) -> "pd.DataFrame":
    """Run a simulation notebook's function, and return a few replicates as a table.

    ``function(rng, ...)`` returns a row (a dict), a list of rows or a DataFrame. Its other
    arguments are filled by name from the notebook's variables. Text entries label a row, as do
    the numeric entries named in ``labels``; the rest are metrics. With ``batch=n`` the function
    takes a list of up to n generators, and each metric is an array with a value for each.
    ``replicates`` is how many to return. A notebook opened by itself runs only those. In a sweep,
    the sweep file says how many to run.

    Examples
    --------
    >>> table = run_replicates(lambda rng: {"mean": rng.standard_normal(20).mean()}, replicates=2)
    >>> list(table.columns), len(table)
    (['replicate', 'mean'], 2)
    """
    check_count("replicates", replicates)
    if batch is not None:
        check_count("batch", batch)
    frame: Any = inspect.currentframe()
    namespace, arguments = frame.f_back.f_globals, {}
    for name, parameter in list(inspect.signature(function).parameters.items())[1:]:
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            raise InputError(f"Name each argument of the function, in place of {parameter}.")
        if name in namespace:
            arguments[name] = namespace[name]
        elif parameter.default is parameter.empty:
            raise InputError(
                f"The function takes {name!r}. Give it a default in the parameters cell."
            )
    study = Study(function, arguments, batch, [labels] if isinstance(labels, str) else labels)
    if runner:
        return runner(study, replicates)

    rows, step = Rows(study.labels), batch or 1
    errors = [
        study.run(rows, 0, 0, range(replicates)[k : k + step]) for k in range(0, replicates, step)
    ]
    record = rows.record()
    if not record["tables"] and errors[-1]:
        raise errors[-1]
    return as_table(record)
