"""The ``clipopt`` command, and its manners for other scripts. Importing it does not load torch."""

from ._errors import Parser, run_command
from ._options import main

__all__ = ["Parser", "main", "run_command"]
