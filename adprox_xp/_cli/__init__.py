"""The command line."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from .. import __version__
from .._backend.libraries import installed
from . import check, demo


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0 if all is well, 1 for a wrong answer, 2 for a bad request."""
    parser = argparse.ArgumentParser(
        prog="python -m adprox_xp",
        description="Solve a built-in Lasso problem, or check this installation.",
    )
    parser.add_argument(
        "command",
        nargs="?",
        choices=["check"],
        help="compare each installed backend and each fused kernel with NumPy, and time them",
    )
    parser.add_argument(
        "--backend",
        choices=installed.NAMES,
        help="the array library to use (default: the best one found; for check, all of them)",
    )
    parser.add_argument("--version", action="version", version=f"adprox_xp {__version__}")
    options = parser.parse_args(argv)
    try:
        chosen = installed.load(options.backend) if options.backend else None
    except (ImportError, OSError, RuntimeError) as error:
        parser.error(f"cannot use {options.backend}: {error}. Set it up, or leave out --backend.")
    if options.command == "check":
        return check.run([chosen.name] if chosen else installed.NAMES)
    return demo.run(chosen or installed.best())
