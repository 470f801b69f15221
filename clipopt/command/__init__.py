"""The ``clipopt`` command, and its error reporting for other scripts. It imports no torch."""

from collections.abc import Sequence

from ._options import Parser, read_options, run_command

__all__ = ["Parser", "main", "run_command"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run ``clipopt train``, ``predict`` or ``diagnose``."""
    options = read_options(arguments)

    def act() -> None:
        from . import _actions  # which imports torch

        getattr(_actions, options.action)(options)

    run_command(act)
