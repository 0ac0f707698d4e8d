"""``fdalab fit``, from a file on disk to the files that it writes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import fdalab
from fdalab.cli import main
from fdalab.fit_command import METHODS

FORMULA = "y ~ x + (1 | id)"
OUTPUTS = ["bands.csv", "coefficients.png", "summary.txt"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    subject, x = np.repeat(np.arange(12), 4), rng.normal(size=48)
    y = x[:, None] + rng.normal(size=(12, 1))[subject] + rng.normal(size=(48, 8))
    table = pd.DataFrame(y).add_prefix("y_").assign(id=subject, x=x)
    table["score"] = y.mean(axis=1) + rng.normal(size=48)
    table.to_csv("curves.csv", index=False)
    return table


def files():
    return sorted(str(path) for path in Path().rglob("*"))


@pytest.mark.parametrize("method", METHODS)
def test_each_method_writes_what_the_library_gives(method, table, capsys):
    formula = "score ~ y + (1 | id)" if method.startswith("sofr") else FORMULA
    table.to_csv("saved.txt", sep=";", decimal=",", encoding="utf-16")
    assert main(["fit", "saved.txt", formula, "--method", method, "--out", "a/b"]) == 0
    assert sorted(path.name for path in Path("a/b").iterdir()) == OUTPUTS
    fit = getattr(fdalab, method)(formula, table, seed=0)
    assert_frame_equal(pd.read_csv("a/b/bands.csv"), fit.bands())
    assert Path("a/b/coefficients.png").read_bytes().startswith(b"\x89PNG")
    assert repr(fit) in capsys.readouterr().out
    assert repr(fit) in Path("a/b/summary.txt").read_text(encoding="utf-8")


def test_family_level_and_warnings(table, capsys):
    binary = (table.filter(like="y_") > 0).astype(int).assign(id=table["id"], âge=table["x"])
    binary.to_csv("binary.csv", index=False, encoding="cp1252")
    assert main(["fit", "binary.csv", "y ~ âge", "--family", "binomial", "--level", "0.9"]) == 0
    expected = fdalab.fui("y ~ âge", binary, family="binomial", seed=0).bands(0.9)
    assert_frame_equal(pd.read_csv("results/bands.csv"), expected)
    assert "Windows-1252" in capsys.readouterr().err
    assert "Windows-1252" in Path("results/summary.txt").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:To put")
@pytest.mark.parametrize(
    ("formula", "method", "points"),
    [(FORMULA, "fui", None), ("score ~ y + (1 | id)", "sofr_fpca", 6)],
)
def test_a_long_file(table, formula, method, points, capsys):
    long = pd.wide_to_long(table.assign(trial=table.index % 4), "y", ["id", "trial"], "t", sep="_")
    long.reset_index().to_csv("long.csv", index=False)
    flags = ["--position", "t", "--by", "id, trial", "--method", method]
    assert main(["fit", "long.csv", formula, *flags, *["--points=6"] * bool(points)]) == 0
    wide = fdalab.from_long(
        long.reset_index(), "y", position="t", by=["id", "trial"], points=points
    )
    expected = getattr(fdalab, method)(formula, wide if points else table).bands()
    assert_frame_equal(pd.read_csv("results/bands.csv"), expected)
    assert ("binned 48 curves" in capsys.readouterr().err) == bool(points)


def test_inference_and_bare_headers(table):
    table.rename(columns=lambda name: name.removeprefix("y_")).to_parquet("bare.parquet")
    assert main(["fit", "bare.parquet", FORMULA, "--curve", "y", "--inference", "analytic"]) == 0
    expected = fdalab.fui(FORMULA, table, inference="analytic").bands()
    assert_frame_equal(pd.read_csv("results/bands.csv"), expected)


def test_a_name_is_never_a_live_formula_in_the_export(table):
    table.rename(columns={"x": "=1+1", "score": "@sum"}).to_csv("curves.csv", index=False)
    assert main(["fit", "curves.csv", "y ~ `=1+1` + `@sum`"]) == 0
    assert set(pd.read_csv("results/bands.csv")["term"]) == {"Intercept", "'=1+1", "'@sum"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", FORMULA], "Cannot read absent.csv"),
        (["curves.csv", "y ~ xx"], "Did you mean 'x'?"),
        (["curves.csv", "y ~ x + (1 | id"], "not closed"),
        (["curves.csv", "score ~ y"], "sofr_fpca"),
        (["curves.csv", "y ~ log(x)"], "in line 3"),
        (["curves.csv", FORMULA, "--family", "binomial"], "must be 0 or 1"),
        (["curves.csv", FORMULA, "--family", "poisson", "--method", "famm"], "use --method fui"),
        (["curves.csv", FORMULA, "--inference", "best"], "inference must be one of"),
        (["curves.csv", FORMULA, "--points", "9"], "needs --position and --by"),
        (["curves.csv", FORMULA, "--position", "x", "--by", "id"], "already a function of 'x'"),
        (["curves.csv", FORMULA, "--level", "95"], "between 0 and 1"),
        (["curves.csv", FORMULA, "--out", "curves.csv/out"], "Name a folder"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, message, table, capsys):
    assert main(["fit", *arguments]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert files() == ["curves.csv"]


def test_a_full_disk_leaves_the_earlier_output_as_it_was(table, monkeypatch, capsys):
    Path("results").mkdir()
    Path("results/bands.csv").write_text("earlier")
    write = Path.write_bytes

    def fill_up(path, content):
        if path.suffix == ".txt":
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert main(["fit", "curves.csv", FORMULA]) == 2
    assert "No space left" in capsys.readouterr().err
    assert files() == ["curves.csv", "results", str(Path("results/bands.csv"))]
    assert Path("results/bands.csv").read_text() == "earlier"
