"""The verdicts that the README and the manual quote are those of the stored scorecards."""

from pathlib import Path

import pandas as pd
import pytest

from fdalab.studies import bundle
from fdalab.studies.reproduction.headline import OUTCOMES, item_verdicts

ROOT = Path(__file__).parents[1]
FIVE = [outcome for outcome in OUTCOMES if outcome != "inconclusive"]


def stored_verdicts():
    files = sorted(bundle.stored_results().glob("*_scorecard.csv"))
    rows = pd.concat([pd.read_csv(f, keep_default_na=False) for f in files], ignore_index=True)
    return item_verdicts(rows)


def table_rows(verdicts):
    for paper, own in verdicts.groupby("paper"):
        names = own["item"].str.replace("Table ", "T").str.replace("Figure ", "F")
        cells = [", ".join(names[own["verdict"] == outcome]) for outcome in FIVE]
        yield f"| [{paper}](papers/{paper}.md) | {' | '.join(cells)} |"
    counts = [str((verdicts["verdict"] == outcome).sum()) for outcome in FIVE]
    yield f"| All {len(verdicts)} | {' | '.join(counts)} |"


def sentence(verdicts):
    counts = [(verdicts["verdict"] == outcome).sum() for outcome in FIVE]
    return (
        "Of the papers' 40 tables and figures, {} are reproduced as printed, {} under another "
        "reading and {} in part; {} are not reproduced, and {} lack data."
    ).format(*counts)


@pytest.fixture(scope="module")
def verdicts():
    return stored_verdicts()


def test_full_scale_decides_every_item(verdicts):
    assert len(verdicts) == 40 and set(verdicts["verdict"]) <= set(FIVE)


def test_the_manual_lists_them(verdicts):
    page = (ROOT / "docs" / "differences.md").read_text(encoding="utf-8")
    table = "\n".join(table_rows(verdicts))
    assert table in page, f"The table should read:\n{table}"


def test_the_readme_counts_them(verdicts):
    page = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    assert sentence(verdicts) in page, f"It should say: {sentence(verdicts)}"
