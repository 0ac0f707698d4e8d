"""Maintainers' commands: ``python -m fdalab.studies {store,refresh,execute,status}``."""

import argparse
import sys
from pathlib import Path

from fdalab.errors import InputError
from fdalab.studies import bundle
from fdalab.studies.files import SweepError
from fdalab.studies.reproduction import maintain

_COMMANDS = {
    "store": (maintain.store, Path, "FOLDER"),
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
    commands.add_parser("status", help="Say which stored results are out of date.")
    arguments = parser.parse_args(argv)
    try:
        if arguments.command == "status":
            for file in (file for paper in bundle.papers() for file in bundle.sweep_files(paper)):
                print(f"{file.stem}: {maintain.status(file)}")
        else:
            for target in arguments.targets:
                print(*arguments.action(target), sep="\n")
    except (InputError, SweepError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
