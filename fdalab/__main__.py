"""``python -m fdalab``, for where the ``fdalab`` command is not on the path."""

import sys

from fdalab.cli import main

if __name__ == "__main__":
    sys.exit(main())
