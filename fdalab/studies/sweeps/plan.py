"""A sweep file, checked and expanded into scenarios."""

import json
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from fdalab.data.arguments import check_count, check_flag
from fdalab.errors import InputError
from fdalab.studies.sweeps.notebook import Simulation, read_simulation, refuse_unknown
from fdalab.studies.sweeps.provenance import digest

MOST_SCENARIOS = 100_000
_QUICK_REPLICATES = 5
_SETTINGS = {
    "notebook": (str, 'a file name, as in notebook = "study.py"'),
    "seed": (int, "a whole number"),
    "replicates": (int, "a whole number"),
    "seed_by": (list, 'a list of parameters, as in seed_by = ["subjects"]'),
    "files": (list, 'a list of file names, as in files = ["design.csv"]'),
    "figures": (bool, "true or false"),
    "extension": (bool, "true or false"),
    "fixed": (dict, "a table: [fixed]"),
    "grid": (dict, "a table: [grid]"),
    "scenarios": (list, "a list of tables: [[scenarios]]"),
    "quick": (dict, "a table: [quick]"),
}


@dataclass(frozen=True)
class Scenario:
    key: str  # Files its results: a hash of the parameters, in which 1 and 1.0 differ.
    parameters: dict[str, Any]  # All of the notebook's, defaults included.
    given: dict[str, Any]  # Those that the sweep sets.
    stream: int  # With the seed and the replicate number, fixes the random numbers.
    replicates: int

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.given.items()) or "defaults"


@dataclass(frozen=True)
class Plan:
    name: str
    simulation: Simulation
    seed: int
    seed_by: list[str]
    preset: str
    scenarios: list[Scenario]
    figures: bool = True  # Whether the executed notebooks get their figures.
    extension: bool = False  # A study that goes beyond the paper with whose sweeps it stands.


def read_plan(
    source: str | Path | Mapping[str, Any], preset: str = "full", replicates: int | None = None
) -> Plan:
    """The plan of a sweep file, or of a mapping with the same content."""
    if preset not in ("quick", "full"):
        raise InputError(f'preset must be "quick" or "full", not {preset!r}.')
    settings, folder, name = _load(source)
    path = (folder / settings["notebook"]).resolve()
    simulation = read_simulation(path, map(str, settings.get("files", [])))
    defaults = simulation.defaults
    seed_by = settings.get("seed_by", list(defaults))
    refuse_unknown(seed_by, defaults, "parameter", f"The parameters cell of {path.name}")

    listed = list(_expand(settings))
    for names in dict.fromkeys(tuple(given) for given, _ in listed):
        simulation.check_settable(names)
    quick = _quick(settings.get("quick", {}), listed, simulation)
    figures = settings.get("figures", True)
    if preset == "quick":
        listed, figures = quick, settings.get("quick", {}).get("figures", figures)
    if replicates is not None:
        listed = [(given, check_count("replicates", replicates)) for given, _ in listed]

    scenarios: dict[str, Scenario] = {}
    for given, count in listed:
        values = defaults | given
        stream = int(digest(_canonical({name: values[name] for name in seed_by})), 16)
        same = digest(_canonical(values))
        first = scenarios.get(same, Scenario(digest(values), values, given, stream, count))
        scenarios[same] = replace(first, replicates=max(count, first.replicates))
    repeated = any(scenario.replicates > 1 for scenario in scenarios.values())
    if simulation.plain and repeated and "seed" not in simulation.expressions:
        raise InputError(
            f"{path.name} has no parameter `seed`, so its replicates could not be repeated. "
            "Add seed = 0 to the parameters cell, and draw random numbers from it."
        )
    seed = check_count("seed", settings.get("seed", 0), 0)
    return Plan(
        name or path.stem,
        simulation,
        seed,
        sorted(seed_by),
        preset,
        list(scenarios.values()),
        figures,
        settings.get("extension", False),
    )


def _load(source: str | Path | Mapping[str, Any]) -> tuple[dict[str, Any], Path, str | None]:
    if isinstance(source, Mapping):
        settings, folder, name, where = dict(source), Path(), None, "A sweep"
    else:
        path = Path(source)
        folder, name, where = path.parent, path.stem, "A sweep file"
        try:
            settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"Cannot read the sweep file {path}: {error.strerror}.") from None
        except ValueError as error:
            raise InputError(f"{path} is not a TOML sweep file: {error}.") from None
    settings = json.loads(json.dumps(settings, default=_plain_value))
    refuse_unknown(settings, _SETTINGS, "setting", where)
    for key, (kind, form) in _SETTINGS.items():
        needed = key in ("notebook", "replicates")
        if (needed or key in settings) and not isinstance(settings.get(key), kind):
            place = "" if key in settings else ", set above the first [table]"
            raise InputError(f"{where} needs `{key}` to be {form}{place}.")
    return settings, folder, name


def _plain_value(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range):
        return list(value)
    if isinstance(value, Path):
        return str(value)
    raise InputError(f"A sweep cannot hold {value!r}. Use numbers, text, booleans and lists.")


def _canonical(value: Any) -> Any:
    """The same for 1 and 1.0, so that how a number is typed does not change the draws."""
    if isinstance(value, dict):
        return {name: _canonical(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _table(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table of names and values, not {value!r}.")
    return dict(value)


def _expand(settings: dict[str, Any]) -> Iterator[tuple[dict[str, Any], int]]:
    """Each listed scenario crossed with the grid, and its replicate count."""
    fixed, shared, total = settings.get("fixed", {}), settings.get("grid", {}), 0
    if both := fixed.keys() & shared.keys():
        raise InputError(f"{min(both)} is in both [fixed] and [grid]. Keep one.")
    for entry in settings.get("scenarios") or [{}]:
        entry = _table(entry, "Each of scenarios")
        count = check_count("replicates", entry.pop("replicates", settings["replicates"]))
        grid = shared | _table(entry.pop("grid", {}), "A scenario's grid")
        grid = {name: values for name, values in grid.items() if name not in entry}
        for name, values in grid.items():
            if not isinstance(values, list) or not values:
                raise InputError(f"In a grid, {name} needs a list of values, not {values!r}.")
        total += prod(map(len, grid.values()))
        if total > MOST_SCENARIOS:
            raise InputError(
                f"The sweep has {total:,} scenarios or more; the limit is {MOST_SCENARIOS:,}. "
                "Use a coarser grid."
            )
        for values in product(*grid.values()):
            yield fixed | entry | dict(zip(grid, values, strict=True)), count


def _quick(
    quick: dict[str, Any], listed: list[tuple[dict[str, Any], int]], simulation: Simulation
) -> list[tuple[dict[str, Any], int]]:
    """The quick preset's part of the full list."""
    refuse_unknown(quick, ("replicates", "only", "fixed", "figures"), "setting", "[quick]")
    check_flag("[quick] figures", quick.get("figures", True))
    most = check_count("[quick] replicates", quick.get("replicates", _QUICK_REPLICATES))
    fixed, only = _table(quick.get("fixed", {}), "[quick] fixed"), quick.get("only", {})
    filters = [_table(f, "[quick] only") for f in (only if isinstance(only, list) else [only])]
    defaults = simulation.defaults
    refuse_unknown([n for f in filters for n in f], defaults, "parameter", simulation.path.name)
    if fixed:
        simulation.check_settable(listed[0][0] | fixed)

    def wanted(values: dict[str, Any]) -> bool:
        return any(
            all(values[n] == v or (isinstance(v, list) and values[n] in v) for n, v in f.items())
            for f in filters
        )

    kept = [(given | fixed, min(most, n)) for given, n in listed if wanted(defaults | given)]
    if not kept:
        raise InputError(f"[quick] only = {only} matches no scenario. Use values from the sweep.")
    return kept
