"""The ``fdalab`` command. It parses arguments and prints; the work is done elsewhere."""

import argparse
import sys
from pathlib import Path
from typing import Any

from fdalab import __version__, fit_command, studies
from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.files import SweepError, quoted

_PROBLEMS_SHOWN = 10


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("fdalab", description="Functional mixed models.")
    parser.add_argument("--version", action="version", version=f"fdalab {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        made.set_defaults(run=run)
        return made

    reproduce = command("reproduce", _reproduce, "reproduce the papers and write a report")
    add = reproduce.add_argument
    add("papers", nargs="*", metavar="PAPER", help=f"default: {' '.join(bundle.papers())}")
    _add_run_options(reproduce, "quick", "results")
    add("--quick-extensions", action="store_true", help="keep our own studies at the quick preset")
    add("--data", action="append", default=[], metavar="NAME=FILE", help="a data file of your own")

    sweep = command("sweep", _sweep, "run a notebook over scenarios and replicates")
    add = sweep.add_argument
    add("file", type=Path, metavar="SWEEP.toml")
    _add_run_options(sweep, "full", "results/sweeps/SWEEP")
    add("--block-size", type=int, metavar="N", help="the most replicates that one kernel runs")
    add("--dry-run", action="store_true", help="estimate the cost, and write nothing")

    fit_command.add_arguments(command("fit", fit_command.run, "fit a model to a file of curves"))

    lessons = command("lessons", _lessons, "copy the course to a folder, overwriting nothing")
    lessons.add_argument("folder", type=Path, metavar="DIR")
    lessons.add_argument("--without-solutions", action="store_true", help="for setting homework")
    return parser


def _add_run_options(parser: argparse.ArgumentParser, preset: str, out: str) -> None:
    add = parser.add_argument
    add("--preset", choices=("quick", "full"), default=preset, help=f"default: {preset}")
    add("--replicates", type=int, metavar="N", help="for every scenario, in place of the preset's")
    add("--jobs", type=int, metavar="N", help="kernels at once (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run the replicates on this Dask cluster")
    add("--out", type=Path, metavar="DIR", help=f"default: {out}")


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    names = ("preset", "replicates", "out", *names)
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _conclude(result: object, problems: list[Any]) -> int:
    print(result)
    for problem in problems[:_PROBLEMS_SHOWN]:
        print(problem, file=sys.stderr)
    if len(problems) > _PROBLEMS_SHOWN:
        print(f"And {len(problems) - _PROBLEMS_SHOWN} more.", file=sys.stderr)
    return 1 if problems else 0


def _reproduce(args: argparse.Namespace) -> int:
    if malformed := [pair for pair in args.data if "=" not in pair]:
        raise InputError(f"--data takes NAME=FILE, not {malformed[0]!r}.")
    data = dict(pair.split("=", 1) for pair in args.data)
    options = _given(args, "jobs", "scheduler", "quick_extensions")
    done = studies.reproduce(args.papers, data=data, **options)
    return _conclude(done, done.problems)


def _sweep(args: argparse.Namespace) -> int:
    if args.dry_run:
        from fdalab.studies.sweeps.cost import describe_cost

        cost = studies.estimate_cost(args.file, **_given(args))
        failing = [f"Scenario {r.scenario} failed: {r.error}" for r in cost.itertuples() if r.error]
        return _conclude(describe_cost(cost, args.jobs), failing)
    done = studies.sweep(args.file, **_given(args, "jobs", "scheduler", "block_size"))
    return _conclude(done, done.failures)


def _lessons(args: argparse.Namespace) -> int:
    copied, kept = bundle.copy_lessons(args.folder, solutions=not args.without_solutions)
    left = f", and left alone the {len(kept)} already there" if kept else ""
    print(f"Copied {len(copied)} files to {args.folder}{left}.")
    if kept and args.without_solutions:
        print("Those may still hold solutions. Name a new folder for a copy that has none.")
    print(f"Open them with: jupyter lab {quoted(args.folder)}")
    print("If you lack Jupyter: pip install jupyter")
    return 0


def main(argv: list[str] | None = None) -> int:
    """Returns 0, or 1 if something failed to run, 2 for bad input and 130 after Ctrl-C."""
    args = _parser().parse_args(argv)
    try:
        return args.run(args)
    except (InputError, SweepError) as error:
        print(f"fdalab: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        resumes = " Run the same command to resume." if args.run in (_sweep, _reproduce) else ""
        print(f"fdalab: interrupted.{resumes}", file=sys.stderr)
        return 130
