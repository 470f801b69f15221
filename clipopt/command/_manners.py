"""Reporting a user's mistake in one line."""

import argparse
import os
import sys
from collections.abc import Callable
from typing import NoReturn


class Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        """Leave out the usage."""
        self.exit(2, f"error: {message} (see --help)\n")


def run_command(action: Callable[[], None]) -> None:
    """Call a function, and exit with one line if it meets bad input or is interrupted."""
    try:
        action()
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ImportError, OSError, ValueError) as error:
        # The rest of a LibsvmError is advice for Python code.
        sys.exit(f"error: {getattr(error, 'cause', error)}")
    except KeyboardInterrupt:
        sys.exit("interrupted")
