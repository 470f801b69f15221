"""Reporting a user's mistake in one line."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Mapping
from itertools import takewhile
from typing import Any, NoReturn

OPTION = re.compile(r"--?[A-Za-z]\S*")


class Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line."""

    def __init__(self, *args: Any, hints: Mapping[str, str] | None = None, **kwargs: Any) -> None:
        """``hints`` say what to do instead of some short options that other programs have."""
        self._hints, self._flags = hints or {}, list[str]()
        super().__init__(*args, **kwargs)

    def add_argument(self, *args: Any, **kwargs: Any) -> argparse.Action:
        """Note its flags too."""
        action = super().add_argument(*args, **kwargs)
        self._flags += action.option_strings
        return action

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Name an unknown option first, or its value would be reported as a missing file."""
        words = takewhile("--".__ne__, sys.argv[1:] if args is None else args)
        for word in () if self._subparsers else filter(OPTION.fullmatch, words):
            name = word.partition("=")[0]
            if word[:2] not in self._flags and not any(f.startswith(name) for f in self._flags):
                hint = self._hints.get(word[:2])
                self.error(f"there is no option {name}" + (f": {hint}" if hint else ""))
        return super().parse_known_args(args, namespace)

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
    except (MemoryError, RuntimeError) as error:
        # On a CPU, torch reports it as a plain RuntimeError.
        if isinstance(error, RuntimeError) and "DefaultCPUAllocator" not in str(error):
            raise
        sys.exit("error: out of memory; use fewer rows or features, or a larger machine")
    except KeyboardInterrupt:
        sys.exit("interrupted")
