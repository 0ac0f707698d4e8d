"""A sweep's output folder: finished blocks, executed notebooks, tables and the manifest.

Blocks are filed under a fingerprint of all that decides a replicate's value, bar its scenario
and number. Results of different code or seeds therefore never meet, and none is ever deleted.
"""

import json
import re
import sys
import time
from array import array
from collections import Counter, defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from fdalab.errors import InputError
from fdalab.studies.files import FORMAT, cannot_write, move, read_record, write
from fdalab.studies.sweeps import provenance
from fdalab.studies.sweeps.block import Outcome
from fdalab.studies.sweeps.executed import Transcript, executed_notebook
from fdalab.studies.sweeps.plan import Plan, Scenario
from fdalab.studies.sweeps.summaries import Record, summarise, text_columns, tidy, write_table

_OUTPUTS = ("results.csv", "summary.csv", "manifest.json")
_CHANGES = {
    "notebook_hash": "notebook",
    "library_hash": "library",
    "packages": "package versions",
    "seed": "seed",
    "seed_by": "seed_by",
}


class Folder:
    """The caller holds the folder's lock."""

    def __init__(self, path: Path, plan: Plan, library: provenance.Library) -> None:
        self.path, self.plan, self.library = path, plan, library
        self.identity = {
            "notebook_hash": plan.simulation.hash,
            "library_hash": provenance.digest(library["modules"]),
            "packages": library["packages"],
            "seed": plan.seed,
            "seed_by": plan.seed_by,
        }
        self.fingerprint = provenance.digest(self.identity)
        self._commit = provenance.commit()
        self._blocks: list[dict[str, Any]] = []
        self._chunks: dict[str, list[dict[str, Any]]] = defaultdict(list)
        for file in sorted((path / "blocks" / self.fingerprint).glob("*.json")):
            self._remember(read_record(file))
        self._scenarios = {scenario.key: scenario for scenario in plan.scenarios}
        self._notebooks = path / "notebooks" / self.fingerprint
        # Each scenario's executed notebook, by the key with which its name ends.
        self.notebooks = {f.stem.split("-")[-1]: f for f in self._notebooks.glob("*.ipynb")}
        self._warned = False

    def _remember(self, block: dict[str, Any]) -> None:
        chunks = block.pop("chunks")
        self._blocks.append(block | {"scenarios": {chunk["scenario"] for chunk in chunks}})
        for chunk in chunks:
            for table in chunk["tables"]:  # An array takes a quarter of a list's memory.
                table["values"] = {name: array("d", v) for name, v in table["values"].items()}
            self._chunks[chunk["scenario"]].append(chunk)

    def begin(self) -> None:
        """Set aside the tables of a different sweep, and record what this one is."""
        for name in self.plan.simulation.unlisted_files:
            print(
                f"{self.plan.name}: the notebook names {name}. If it reads that file, list it in "
                "the sweep's `files`, or a change to it will go unnoticed.",
                file=sys.stderr,
            )
        manifest = self.path / "manifest.json"
        if not manifest.exists():
            for name in _OUTPUTS:
                if (self.path / name).exists():
                    raise InputError(
                        f"{self.path / name} is not from a sweep, and would be overwritten. "
                        "Use another folder."
                    )
        else:
            old = read_record(manifest)
            changed = [word for key, word in _CHANGES.items() if old.get(key) != self.identity[key]]
            if {s["key"] for s in old.get("scenarios", [])} != {s.key for s in self.plan.scenarios}:
                changed.append("scenarios")
            elif sum(s["done"] for s in old["scenarios"]) > sum(
                s.replicates for s in self.plan.scenarios
            ):
                changed.append("fewer replicates")
            if not changed:
                return
            self._set_aside(changed)
        write(manifest, manifest_text(self.manifest()))

    def _set_aside(self, changed: list[str]) -> None:
        number = 1
        while (earlier := self.path / "earlier" / str(number)).exists():
            number += 1
        try:
            earlier.mkdir(parents=True)
            for name in _OUTPUTS:
                if (self.path / name).exists():
                    move(self.path / name, earlier / name)
        except OSError as error:
            raise cannot_write(earlier, error) from error
        print(
            f"{self.plan.name}: changed since the last run: {', '.join(changed)}. "
            f"That run's tables are now in {earlier}.",
            file=sys.stderr,
        )

    def missing(self, scenario: Scenario) -> list[range]:
        """The replicates that no stored block holds."""
        gaps, reached = [], 0
        for start, stop in sorted((c["start"], c["stop"]) for c in self._chunks[scenario.key]):
            gaps.append(range(reached, min(start, scenario.replicates)))
            reached = max(reached, stop)
        return [gap for gap in [*gaps, range(reached, scenario.replicates)] if gap]

    def evidence(self, scenario: Scenario) -> Path:
        """The notebook that shows why a scenario failed."""
        failed = self._notebooks / "failures" / _file_name(scenario)
        return failed if failed.exists() else self.notebooks.get(scenario.key, failed)

    def store(self, outcome: Outcome) -> None:
        """Keep a block's results and executed notebooks."""
        name = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid4().hex[:6]}"
        if outcome.chunks:
            block = {
                "format": FORMAT,
                "name": name,
                "commit": self._commit,
                "hardware": outcome.hardware,
                "ended": time.time(),
                "wall_seconds": outcome.wall_seconds,
                "cpu_seconds": outcome.cpu_seconds,
                "chunks": [chunk._asdict() for chunk in outcome.chunks],
            }
            write(self.path / "blocks" / self.fingerprint / f"{name}.json", json.dumps(block))
            self._remember(block)
        for transcript in outcome.transcripts:
            self._store_notebook(transcript)

    def _store_notebook(self, transcript: Transcript) -> None:
        folder = self._notebooks if transcript.drawn else self._notebooks / "failures"
        path = folder / _file_name(self._scenarios[transcript.scenario])
        write(path, executed_notebook(self.plan.simulation, transcript), durable=False)
        if transcript.drawn:
            self.notebooks[transcript.scenario] = path
        if transcript.problem and not self._warned:
            self._warned = True
            print(
                f"{self.plan.name}: a cell that the results do not need failed "
                f"({transcript.problem}). It is in {path}.",
                file=sys.stderr,
            )

    def record(self, scenario: Scenario) -> Record:
        """A scenario's stored replicates, each once and no more than the plan asks for."""
        tables, errors, reached = [], [], 0
        for chunk in sorted(self._chunks[scenario.key], key=lambda chunk: chunk["start"]):
            wanted = range(max(reached, chunk["start"]), min(chunk["stop"], scenario.replicates))
            reached = max(reached, chunk["stop"])
            errors += [error for error in chunk["errors"] if error[0] in wanted]
            whole = len(wanted) == chunk["stop"] - chunk["start"]
            tables += [table if whole else _part(table, wanted) for table in chunk["tables"]]
        return {"tables": [table for table in tables if table["replicate"]], "errors": errors}

    def total_failure(self, scenario: Scenario) -> tuple[str, Path] | None:
        """The message and notebook of a scenario in which no replicate has succeeded."""
        record = self.record(scenario)
        if record["tables"] or not record["errors"]:
            return None
        return f"every replicate failed ({record['errors'][0][1]})", self.evidence(scenario)

    def not_finite(self) -> dict[str, int]:
        """For each metric that replicates gave as NaN or infinite, how often they did."""
        counts: Counter[str] = Counter()
        for table in (t for s in self.plan.scenarios for t in self.record(s)["tables"]):
            counts.update({k: int((~np.isfinite(v)).sum()) for k, v in table["values"].items()})
        return dict(+counts)

    def manifest(self) -> dict[str, Any]:
        plan, keys = self.plan, {scenario.key for scenario in self.plan.scenarios}
        blocks = [block for block in self._blocks if block["scenarios"] & keys]
        scenarios = [
            {
                "key": s.key,
                "parameters": s.parameters,
                "stream": f"{s.stream:016x}",
                "replicates": s.replicates,
                "done": s.replicates - sum(map(len, self.missing(s))),
                "failed": len(self.record(s)["errors"]),
            }
            for s in plan.scenarios
        ]
        ended = max((block["ended"] for block in blocks), default=time.time())
        return {
            "format": FORMAT,
            "name": plan.name,
            "notebook": plan.simulation.path.name,
            "preset": plan.preset,
            "complete": all(s["done"] == s["replicates"] for s in scenarios),
            **self.identity,
            "fingerprint": self.fingerprint,
            "commit": blocks[0]["commit"] if blocks else self._commit,
            "hardware": sorted({block["hardware"] for block in blocks}),
            "date": f"{datetime.fromtimestamp(ended, UTC):%Y-%m-%d}",
            "blocks": len(blocks),
            "wall_seconds": round(_busy_seconds(blocks), 1),
            "cpu_seconds": round(sum(block["cpu_seconds"] for block in blocks), 1),
            "text_columns": [],
            "scenarios": scenarios,
        }

    def finish(self) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
        """Write and return the results, the summary and the manifest."""
        records = [(s.parameters, self.record(s)) for s in self.plan.scenarios]
        results, summary = tidy(records), summarise(records)
        manifest = self.manifest() | {"text_columns": text_columns(summary)}
        write_table(self.path / "results.csv", results)
        write_table(self.path / "summary.csv", summary)
        write(self.path / "manifest.json", manifest_text(manifest))
        return results, summary, manifest


def _file_name(scenario: Scenario) -> str:
    """Readable, allowed on every system, and short enough for Windows."""
    words = ",".join(f"{name}={value}" for name, value in scenario.given.items()) or "defaults"
    return f"{re.sub(r'[^A-Za-z0-9_=,.+-]+', '_', words)[:80]}-{scenario.key}.ipynb"


def manifest_text(manifest: dict[str, Any]) -> str:
    """JSON with one line for each entry and for each scenario."""
    lines = [f" {json.dumps(k)}: {json.dumps(v)}," for k, v in manifest.items() if k != "scenarios"]
    scenarios = ",\n".join(f"  {json.dumps(scenario)}" for scenario in manifest["scenarios"])
    return "\n".join(["{", *lines, ' "scenarios": [', scenarios, " ]", "}", ""])


def _part(table: dict[str, Any], wanted: range) -> dict[str, Any]:
    kept = [k for k, number in enumerate(table["replicate"]) if number in wanted]
    return {
        "labels": table["labels"],
        "replicate": [table["replicate"][k] for k in kept],
        "values": {name: [column[k] for k in kept] for name, column in table["values"].items()},
    }


def _busy_seconds(blocks: list[dict[str, Any]]) -> float:
    """The time during which any block was running, which leaves out pauses between runs."""
    total = reached = 0.0
    for start, end in sorted((b["ended"] - b["wall_seconds"], b["ended"]) for b in blocks):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
