"""One verdict for each table or figure of a paper, computed from its rows."""

import re
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from fdalab.studies.reproduction.verdicts import MATCHES, VERDICTS

KINDS = ("result", "sample", "claim", "extension")
# From best to worst. "inconclusive" is for a run with too few replicates to decide anything.
OUTCOMES = (
    *("reproduced as printed", "reproduced under another reading", "reproduced in part"),
    *("not reproduced", "inconclusive", "no data"),
)
AS_PRINTED, OTHER_READING, IN_PART, NOT_REPRODUCED, INCONCLUSIVE, NO_DATA = OUTCOMES


@dataclass(frozen=True)
class Outcome:
    verdict: str
    reading: str = ""  # The reading that does best.
    checks: str = ""  # How the checks fell under it, in words.
    matched: float = 0.0  # The share of them that match.


def is_numbered(name: str) -> bool:
    """Whether an item is one of the paper's tables and figures, which make up the headline."""
    return bool(re.fullmatch(r"(Table|Figure) \w+", name))


def judge_item(rows: pd.DataFrame) -> Outcome:
    """The best outcome that any one reading of the paper gives an item.

    Our extensions never count. A description of the sample counts only in an item that has
    nothing else, for the right number of subjects reproduces no result.
    """
    counted = rows[rows["kind"].isin(["result", "claim"])]
    if counted.empty:
        counted = rows[rows["kind"] == "sample"]
    checks = _settle_cells(counted)
    readings = dict.fromkeys(["printed", *checks["reading"]])
    outcomes = [_judge_reading(_under(checks, reading), reading) for reading in readings]
    return min(outcomes, key=lambda outcome: (OUTCOMES.index(outcome.verdict), -outcome.matched))


def _settle_cells(rows: pd.DataFrame) -> pd.DataFrame:
    """Say of each check whether it ``matches`` and whether it ``fails``, in its group's light.

    If a group matches as a whole, all its cells do. If it differs, all fail, though a cell that
    matches by itself still counts as a part that was reproduced.
    """
    is_whole = rows["quantity"] == rows["group"]
    wholes = {(row.reading, row.group): row.verdict for row in rows[is_whole].itertuples()}
    cells = rows[~is_whole]
    keys = zip(cells["reading"], cells["group"], strict=True)
    whole = pd.Series([wholes.get(key, "") for key in keys], cells.index, dtype=object)
    return cells.assign(
        matches=cells["verdict"].isin(MATCHES) | whole.isin(MATCHES),
        fails=(whole == "differs") | ((cells["verdict"] == "differs") & ~whole.isin(MATCHES)),
    )


def _under(checks: pd.DataFrame, reading: str) -> pd.DataFrame:
    """A reading's checks, with the printed ones that it does not repeat: it cannot drop any.

    The reading "a, b" refines "a", and takes what it lacks from there first.
    """
    own = checks[checks["reading"] == reading]
    if reading == "printed":
        return own
    inherited = _under(checks, reading.rpartition(", ")[0] or "printed")
    return pd.concat([own, inherited[~inherited["quantity"].isin(own["quantity"])]])


def _judge_reading(checks: pd.DataFrame, reading: str) -> Outcome:
    matches, fails = checks["matches"], checks["fails"]
    absent = checks["verdict"] == "not run"
    decided = matches | fails
    if absent.all():
        return Outcome(NO_DATA)
    if not decided.any():
        verdict = INCONCLUSIVE
    elif not (fails | absent).any() and matches.mean() > 1 / 2:
        verdict = AS_PRINTED if reading == "printed" else OTHER_READING
    else:
        verdict = IN_PART if matches[decided].mean() >= 1 / 3 else NOT_REPRODUCED
    counts = {
        "matched": matches & ~fails,
        "matched singly but not as a whole": matches & fails,
        "differed": fails & ~matches,
        "inconclusive": ~decided & ~absent,
        "not run": absent,
    }
    words = ", ".join(f"{found.sum()} {name}" for name, found in counts.items() if found.any())
    return Outcome(verdict, reading, words, (matches & ~fails).mean())


def item_verdicts(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each table and figure in a scorecard: paper, item, verdict, reading and checks."""
    found = []
    for (paper, name), own in rows.groupby(["paper", "item"], sort=False):
        if is_numbered(name):
            outcome = judge_item(own)
            found.append((paper, name, outcome.verdict, outcome.reading, outcome.checks))
    found.sort(key=lambda row: (row[0], place(row[1])))
    return pd.DataFrame(found, columns=["paper", "item", "verdict", "reading", "checks"])


def place(name: str) -> tuple[int, list[int]]:
    """Tables, then figures, then the rest, each in the paper's order."""
    kind = 0 if name.startswith("Table") else 1 if name.startswith("Figure") else 2
    return kind, [int(number) for number in re.findall(r"\d+", name)]


def tally(rows: pd.DataFrame) -> str:
    """The count of each verdict in words, with our extensions apart."""
    extension = rows["kind"] == "extension"
    counts = Counter(rows["verdict"][~extension])
    parts = [f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict]]
    if extension.any():
        parts.append(f"{extension.sum()} of our own")
    return ", ".join(parts) or "no rows"


def worst_first(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows in the order in which a reader wants them: those that differ first, extensions last."""
    order = ("differs", "inconclusive", "consistent", "agrees", "not run")
    keys = pd.DataFrame(
        {
            "extension": rows["kind"] == "extension",
            "verdict": rows["verdict"].map(order.index),
            "cell": rows["quantity"] != rows["group"],
        }
    )
    return rows.loc[keys.sort_values(list(keys), kind="stable").index]
