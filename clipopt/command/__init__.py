"""The ``clipopt`` command, and its error reporting for other scripts. It imports no torch."""

from ._errors import Parser, run_command
from ._options import main

__all__ = ["Parser", "main", "run_command"]
