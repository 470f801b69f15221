"""From a file as someone saved it to lines of text."""

import bz2
import gzip
import io
import json
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

MAX_LINE = 100_000_000  # characters: some millions of values
# By their first bytes, since downloads are often renamed.
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}


class LibsvmError(ValueError):
    """A file is not valid LIBSVM data. The message names the file, the line and the cause."""

    def __init__(self, cause: str = "", *, advice: str | None = None) -> None:
        super().__init__(cause if advice is None else f"{cause}; {advice}")
        self.cause = cause  # without the advice, which is for Python code


def read_lines(path: Path) -> Iterator[str]:
    """Yield the lines, whatever the compression, Unicode encoding and line ends."""
    with ExitStack() as stack:
        stream = stack.enter_context(path.open("rb"))
        head = stream.peek(8)
        if head.startswith(b"PK\x03\x04"):
            raise LibsvmError(
                f"{path}: this is a zip archive or a spreadsheet; unpack or export it"
            )
        for magic, module in _COMPRESSIONS.items():
            if head.startswith(magic):
                stream = stack.enter_context(module.open(stream))
        try:
            # Comments may be in any code page; a stray byte among the numbers is refused later.
            encoding = json.detect_encoding(stream.peek(4)[:4])
            text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors="replace"))
            for number, line in enumerate(iter(partial(text.readline, MAX_LINE + 1), ""), start=1):
                if len(line) > MAX_LINE and not line.endswith("\n"):
                    raise LibsvmError(
                        f"{path}, line {number}: it is longer than the limit of {MAX_LINE:,} "
                        "characters; is this LIBSVM data?"
                    )
                yield line
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise LibsvmError(f"{path}: the file is damaged or cut short ({error})") from error
