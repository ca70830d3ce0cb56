"""The command line.

Modules here import NumPy, Arrow and Numba inside functions only, so that `--help` is quick.
"""

import io
import sys
from collections.abc import Sequence

from streamsketch._cli.app import app
from streamsketch._cli.messages import plain_messages


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name may not exist in the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = sys.argv[1:] if arguments is None else arguments
    with plain_messages():
        sys.exit(app(arguments or ["--help"], prog_name="streamsketch", standalone_mode=False))
