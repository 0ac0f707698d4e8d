"""``fdalab fit``: a file and a formula in; bands, a figure and a summary out."""

import argparse
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import fdalab
from fdalab.data.arguments import check_count, check_share
from fdalab.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from fdalab.results.fit import Fit

METHODS = ("fui", "fmem", "famm", "wfmm", "sofr_fpca", "sofr_spline")
_FILES = ("bands.csv", "coefficients.png", "summary.txt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="CSV, TSV, .xlsx, parquet, feather, R, MATLAB, Stata, SPSS or SAS")
    add("formula", help='such as "y ~ x + (1 | id)", for columns id, x, y_1, y_2, ...')
    add("--method", choices=METHODS, default="fui", help="default: fui")
    add("--family", default="gaussian", help="for fui, also binomial, poisson, negative_binomial")
    add("--inference", metavar="KIND", help="robust (default), or published: the paper's own")
    add("--level", type=float, default=0.95, help="of the bands (default: 0.95)")
    add("--seed", type=int, default=0, help="of the random draws behind the bands (default: 0)")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add = parser.add_argument_group("for a long file, with one row a point").add_argument
    add("--position", metavar="COLUMN", help="the time or place along the curve")
    add("--by", metavar="A,B", help="the columns that together identify a curve")
    add("--points", type=int, metavar="N", help="of a common grid, if curves' positions differ")
    add = parser.add_argument_group("where the file itself does not tell").add_argument
    add("--sheet", metavar="NAME", help="of a workbook, or a table in an .rda or .mat file")
    add("--curve", metavar="NAME", help="of the columns that are headed by bare numbers")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--separator", metavar="CHARACTER", help="such as ';' or tab")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--header", type=int, metavar="LINE", help="the line with the column names, from 1")
    add("--missing", action="append", default=[], metavar="TEXT", help="such as --missing=-999")
    add("--keep", action="append", default=[], metavar="TEXT", help="a level, such as NA or null")


def run(args: argparse.Namespace) -> int:
    """Fit, and only then write: a failure at any step leaves nothing in ``--out``."""
    from fdalab.data.files.reading import read_by_line

    check_share("--level", args.level)
    check_count("--seed", args.seed, minimum=0)
    if args.family != "gaussian" and args.method != "fui":
        raise InputError(f"{args.method} fits Gaussian responses. For --family, use --method fui.")
    if bool(args.position) != bool(args.by) or (args.points is not None and not args.by):
        raise InputError("A long file needs --position and --by, as in --position t --by id,trial.")
    if not _nearest(args.out).is_dir():
        raise InputError(f"--out {args.out} is, or is inside, a file. Name a folder.")
    if taken := [name for name in _FILES if (args.out / name).is_dir()]:
        raise InputError(f"{args.out / taken[0]} is a folder. Move it, or choose another --out.")

    # Under an ASCII locale, the letters of an accented name arrive as escaped bytes.
    formula = args.formula.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    options = {"family": args.family} if args.method == "fui" else {}
    if args.inference is not None:
        options["inference"] = args.inference
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        table = read_by_line(
            args.file, args.sheet, args.encoding, args.separator, args.decimal, args.header,
            args.missing, args.keep, args.curve,
        )  # fmt: skip
        if args.position:
            table = _from_long(table, formula, args)
        fit = getattr(fdalab, args.method)(formula, table, seed=args.seed, **options)
    doubts = list(dict.fromkeys(str(warning.message) for warning in caught))
    summary = repr(fit.summary(args.level))
    _write(fit, args.level, "\n".join([summary, *(f"Warning: {d}" for d in doubts), ""]), args.out)

    for doubt in doubts:
        print(f"warning: {doubt}", file=sys.stderr)
    report = f"{summary}\n\nWrote {', '.join(_FILES)} to {args.out}"
    codec = sys.stdout.encoding or "utf-8"  # a legacy console may lack a letter of some name
    print(report.encode(codec, "replace").decode(codec))
    return 0


def _from_long(table: "pd.DataFrame", formula: str, args: argparse.Namespace) -> "pd.DataFrame":
    """One row a curve. The formula's curves are its variables that change along most curves."""
    from fdalab.data.formula import ALIAS, parse
    from fdalab.data.long import curve_codes, from_long
    from fdalab.data.table import Table

    columns, parsed = Table(table), parse(formula)
    by = [name.strip() for name in args.by.split(",")]
    grouped = table.groupby(curve_codes(columns, by))
    responses = ALIAS.findall(f"{parsed.response} {parsed.failures}")
    curves = set()
    for alias, variable in parsed.variables.items():
        source = columns.require(variable.name)
        if source.name == columns.require(args.position).name:
            raise InputError(f"Every term is already a function of {source.name!r}. Drop it.")
        changes = (grouped[table.columns[source.columns[0]]].nunique() > 1).mean() >= 0.5
        if changes or (alias in responses and not args.method.startswith("sofr")):
            curves.add(source.name)
    if not curves:
        raise InputError(
            f"No variable of the formula changes within a curve. Check --by {args.by}."
        )
    return from_long(table, sorted(curves), position=args.position, by=by, points=args.points)


def _write(fit: "Fit", level: float, summary: str, out: Path) -> None:
    """Write to a scratch folder on the same disk, and copy from there once every file is whole."""
    import matplotlib.pyplot as plt

    from fdalab.studies.files import write
    from fdalab.studies.sweeps.summaries import write_table

    plt.switch_backend("Agg")
    bands, figure = fit.bands(level), fit.plot(level=level)
    try:
        with TemporaryDirectory(dir=_nearest(out), prefix=".fdalab-") as scratch:
            table, image, text = paths = [Path(scratch) / name for name in _FILES]
            write_table(table, bands)
            figure.savefig(image, dpi=150)
            text.write_bytes(summary.encode())
            for path in paths:  # a moved file would keep the scratch folder's owner-only rights
                write(out / path.name, path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another.") from None
    finally:
        plt.close(figure)


def _nearest(path: Path) -> Path:
    """The path itself if it exists, or else the nearest of its parents that does."""
    return next(place for place in (path, *path.parents) if place.exists())
