"""Keep a few replicates of each stored sweep, and run them again to see if its numbers moved.

A hash of the library would change with every edit. A replicate's numbers change only when the
edit matters, and a few seconds' worth of replicates are enough to show most such edits.
"""

import json
import random
from collections import defaultdict
from collections.abc import Container
from dataclasses import replace
from math import isfinite
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from fdalab.studies import bundle
from fdalab.studies.files import read_record, write
from fdalab.studies.sweeps.plan import Plan, Scenario
from fdalab.studies.sweeps.runner import run_plans

_SECONDS = 3.0  # The CPU time that one sweep's kept replicates should take.
_MOST_REPLICATES = 20  # Of one scenario.
_MOST_NUMBERS = 5000
_TOLERANCE = 1e-3  # Relative. It lets through another machine's rounding, or an optimiser's.
# The published joint bands of fui and sofr_fpca draw along eigenvectors whose signs depend on the
# processor. So their widths repeat only to Monte Carlo error, and a verdict of 0 or 1 may flip.
_VERDICTS = ("joint", "joint_intercept", "covers", "excludes_zero", "found", "rejection")
_REDRAWN_TOLERANCE = 0.1

# For each scenario's key, then each "metric" or "metric (labels)": a value for each replicate.
Values = dict[str, dict[str, list[float | None]]]


def kept_file(name: str) -> Path:
    return bundle.stored_results() / "replicates" / f"{name}.json"


def choose(manifest: dict[str, Any], summary_rows: int) -> dict[str, int]:
    """How many replicates to keep of which scenarios: all scenarios, unless they are too slow."""
    scenarios = manifest["scenarios"]
    each = max(manifest["cpu_seconds"], 0.1) / sum(s["done"] for s in scenarios)
    affordable = max(2, int(_SECONDS / each))
    chosen = random.Random(0).sample(scenarios, min(affordable, len(scenarios)))
    count = min(affordable // len(chosen), _MOST_REPLICATES, _MOST_NUMBERS // summary_rows or 1)
    return {s["key"]: min(count, s["done"]) for s in scenarios if s in chosen}


def read_values(folder: Path, counts: dict[str, int]) -> Values:
    """The first replicates of some scenarios in a sweep's folder. None is a missing value."""
    fingerprint = read_record(folder / "manifest.json")["fingerprint"]
    values: Values = {key: {} for key in counts}
    for block in sorted((folder / "blocks" / fingerprint).glob("*.json")):
        for chunk in read_record(block)["chunks"]:
            key = chunk["scenario"]
            for table in chunk["tables"] if chunk["start"] < counts.get(key, 0) else []:
                labels = ", ".join(f"{k} = {v}" for k, v in sorted(table["labels"].items()))
                for metric in table["values"].keys() - {"seconds"}:  # No timing repeats.
                    name = f"{metric} ({labels})" if labels else metric
                    for k, value in zip(table["replicate"], table["values"][metric], strict=True):
                        if k < counts[key] and isfinite(value):
                            found = values[key].setdefault(name, [None] * counts[key])
                            found[k] = float(f"{value:.6g}")
    return values


def keep(manifest: dict[str, Any], values: Values, commit: str | None) -> Path:
    """Write the replicates that ``commit`` computed for a stored sweep, one scenario a line."""
    lines = [f"{json.dumps(key)}: {json.dumps(own, sort_keys=True)}" for key, own in values.items()]
    head = json.dumps({"format": 1, "fingerprint": manifest["fingerprint"], "commit": commit})
    path = kept_file(manifest["name"])
    write(path, head.removesuffix("}") + ', "values": {\n' + ",\n".join(lines) + "\n}}\n")
    return path


def kept_values(manifest: dict[str, Any]) -> Values:
    """The replicates kept with this very run of a sweep, if there are any."""
    path = kept_file(manifest["name"])
    record = read_record(path) if path.exists() else {}
    return record["values"] if record.get("fingerprint") == manifest["fingerprint"] else {}


def counterparts(manifest: dict[str, Any], plan: Plan) -> dict[str, Scenario]:
    """The scenario of today that each stored one has become, allowing for new parameters."""
    found = {}
    for stored in manifest["scenarios"]:
        alike = [s for s in plan.scenarios if s.key == stored["key"]] or [
            s for s in plan.scenarios if stored["parameters"].items() <= s.parameters.items()
        ]
        if len(alike) == 1:
            found[stored["key"]] = alike[0]
    return found


def run_again(manifest: dict[str, Any], plan: Plan) -> tuple[int, list[str]]:
    """Run the kept replicates with today's code: how many there were, and what has moved."""
    today = counterparts(manifest, plan)
    kept = {key: own for key, own in kept_values(manifest).items() if key in today and own}
    if not kept:
        return 0, []
    counts = {today[key].key: len(next(iter(own.values()))) for key, own in kept.items()}
    scenarios = [replace(s, replicates=counts[s.key]) for s in plan.scenarios if s.key in counts]
    with TemporaryDirectory() as scratch:
        folder = Path(scratch, plan.name)
        few = replace(plan, scenarios=scenarios, figures=False)
        (done,) = run_plans({folder: few}, 1, None, progress=False)
        found = read_values(folder, counts)
    failures = [failure.message for failure in done.failures[:1]]
    now = {key: found[today[key].key] for key in kept}
    redrawn = [key for key in kept if _is_redrawn(today[key].parameters)]
    return sum(counts.values()), failures or moved(kept, now, redrawn)


def _is_redrawn(parameters: dict[str, Any]) -> bool:
    published = parameters.get("inference", "robust") != "robust"
    return published and parameters.get("method", "fui") in ("fui", "sofr_fpca")


def moved(before: Values, now: Values, redrawn: Container[str] = ()) -> list[str]:
    """For each metric that has moved, its first value to do so. A new or lost metric has too.

    In the ``redrawn`` scenarios, the joint bands may differ as they would with other draws.
    """
    sizes: dict[str, list[float]] = defaultdict(list)
    for own in before.values():
        for name, values in own.items():
            sizes[name] += [abs(value) for value in values if value is not None]
    first: dict[str, str] = {}
    for key, own in before.items():
        for name in sorted(own.keys() | now[key].keys()):
            absent: list[float | None] = [None] * _MOST_REPLICATES
            typical = median(sizes[name] or [0])  # So that a value near zero has some leeway.
            metric, tolerance = name.partition(" (")[0], _TOLERANCE
            if key in redrawn and metric in _VERDICTS:
                continue
            if key in redrawn and metric == "width":
                tolerance = _REDRAWN_TOLERANCE
            for old, new in zip(own.get(name, absent), now[key].get(name, absent), strict=False):
                if old is None or new is None:
                    same = old is new
                else:
                    same = abs(new - old) <= tolerance * max(abs(old), typical) + 1e-12
                if not same:
                    first.setdefault(metric, f"{name} went from {old} to {new}")
    return list(first.values())
