"""Maintainers' commands: ``python -m fdalab.studies {store,confirm,refresh,execute,status}``."""

import argparse
import sys
from pathlib import Path

from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.files import SweepError
from fdalab.studies.reproduction import maintain
from fdalab.studies.sweeps.notebook import refuse_unknown

_COMMANDS = {
    "store": (maintain.store, Path, "FOLDER"),
    "confirm": (maintain.confirm, str, "SWEEP"),
    "refresh": (maintain.refresh, str, "PAPER"),
    "execute": (maintain.execute_in_place, Path, "NOTEBOOK.py"),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m fdalab.studies", description=maintain.__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (action, kind, shown) in _COMMANDS.items():
        command = commands.add_parser(name, help=action.__doc__)
        command.add_argument("targets", nargs="+", type=kind, metavar=shown)
        command.set_defaults(action=action)
    add = commands.add_parser("status", help="Say which stored results are stale.").add_argument
    add("names", nargs="*", metavar="NAME", help="papers or sweeps (default: all)")
    add("--no-rerun", action="store_true", help="compare the files only, and run no replicates")
    add("--strict", action="store_true", help="exit with status 1 unless all are current")
    arguments = parser.parse_args(argv)
    try:
        if arguments.command == "status":
            if not _status(arguments.names, not arguments.no_rerun) and arguments.strict:
                sys.exit(1)
        else:
            for target in arguments.targets:
                print(*arguments.action(target), sep="\n")
    except (InputError, SweepError) as error:
        sys.exit(str(error))


def _status(names: list[str], rerun: bool) -> bool:
    """Print each sweep's status, and return whether all are current."""
    files = maintain.stored_sweeps()
    refuse_unknown(names, [*bundle.papers(), *files], "paper or sweep", "fdalab")
    current = True
    for name, file in files.items():
        if not names or name in names or name.partition("_")[0] in names:
            found = maintain.status(file, rerun)
            print(f"{file.stem}: {found}", flush=True)
            current &= found.startswith("current")
    return current


if __name__ == "__main__":
    main()
