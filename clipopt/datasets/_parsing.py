"""From a file as someone saved it to rows of numbers."""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Iterator
from functools import partial
from operator import lt
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .. import _checks

if TYPE_CHECKING:
    from numpy import ndarray
    from scipy.sparse import csr_matrix

# From a file as someone saved it to lines of text.

MAX_LINE = 100_000_000  # characters: some millions of values


class LibsvmError(ValueError):
    """A file is not valid LIBSVM data. The message names the file, the line and the cause."""

    def __init__(self, cause: str = "", *, advice: str | None = None) -> None:
        super().__init__(cause if advice is None else f"{cause}; {advice}")
        self.cause = cause  # without the advice, which is for Python code


def read_lines(path: Path) -> Iterator[str]:
    """Yield the lines, whatever the compression, Unicode encoding and line ends."""
    xopen = _checks.import_extra("xopen", "datasets").xopen
    # Downloads are often renamed. Given no name, xopen goes by the content.
    with path.open("rb") as file, open(file.fileno(), "rb", closefd=False) as nameless:
        try:
            with xopen(nameless, "rb", threads=0) as stream:
                yield from _decoded_lines(stream, path)
        except (LibsvmError, MemoryError):
            raise
        except Exception as error:  # each decompressor has errors of its own
            raise LibsvmError(f"{path}: the file is damaged or cut short ({error})") from error


def _decoded_lines(stream: io.BufferedReader, path: Path) -> Iterator[str]:
    head = stream.peek(4)[:4]
    if head == b"PK\x03\x04":
        raise LibsvmError(f"{path}: this is a zip archive or a spreadsheet; unpack or export it")
    # Comments may be in any code page; a stray byte among the numbers is refused later.
    with io.TextIOWrapper(stream, json.detect_encoding(head), errors="replace") as text:
        for number, line in enumerate(iter(partial(text.readline, MAX_LINE + 1), ""), start=1):
            if len(line) > MAX_LINE and not line.endswith("\n"):
                raise LibsvmError(
                    f"{path}, line {number}: it is longer than the limit of {MAX_LINE:,} "
                    "characters; is this LIBSVM data?"
                )
            yield line


# Parsing lines into a sparse matrix and labels. An error names the line and the cause.

MAX_INDEX = 2**31 - 2
NO_LABEL = "nan"

_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_IS_NUMBER = re.compile(_NUMBER).fullmatch
_IS_ROW = re.compile(rf"{_NUMBER}(?: [0-9]{{1,18}}:{_NUMBER})*").fullmatch
_HAS_LARGE_EXPONENT = re.compile(r"e\+?[0-9]{2}").search
_IS_COUNTS = re.compile(r"[0-9]{1,18}(?: [0-9]{1,18})+").fullmatch
_IS_QUERY = re.compile(r"qid:[0-9]+").fullmatch
_INDICES = re.compile(r" ([0-9]+):").findall
# Byte-order marks left by joining files, DOS's end-of-file byte, and a word processor's minus sign.
_TIDY = str.maketrans({"\ufeff": None, "\x1a": None, "\u2212": "-"})


class Counts(NamedTuple):
    """A first line of two or three counts: the rows, the features, and perhaps the classes."""

    line: int
    numbers: list[int]


def clean_rows(path: Path, needs_labels: bool = True) -> Iterator[str | Counts]:
    """Yield each row as ``label index:value ...`` with rising indices, or raise `LibsvmError`."""
    is_first = True
    for number, line in enumerate(read_lines(path), start=1):
        content = line.partition("#")[0]
        tokens = (content if content.isascii() else content.translate(_TIDY)).strip("\x1a").split()
        if not tokens:
            continue
        try:
            if is_first and len(tokens) < 4 and _IS_COUNTS(" ".join(tokens)):
                yield Counts(number, list(map(int, tokens)))
            elif not needs_labels and ":" in tokens[0]:
                yield NO_LABEL + _clean(["0", *tokens])[1:]
            else:
                yield _clean(tokens)
        except ValueError as cause:
            raise LibsvmError(f"{path}, line {number}: {cause}") from None
        is_first = False


def _clean(tokens: list[str]) -> str:
    if len(tokens) > 1 and _IS_QUERY(tokens[1]):
        del tokens[1]
    row = " ".join(tokens)
    may_overflow = _HAS_LARGE_EXPONENT(row.lower()) or max(map(len, tokens)) > 200
    if may_overflow or not _IS_ROW(row):
        _check_label(tokens[0])
        for token in tokens[1:]:
            _check_feature(token)
    indices = list(map(int, _INDICES(row)))
    if indices and max(indices) > MAX_INDEX:
        raise ValueError(f"index {max(indices)} is above the limit of {MAX_INDEX}")
    return row if all(map(lt, indices, indices[1:])) else _sorted(tokens, indices)


def _sorted(tokens: list[str], indices: list[int]) -> str:
    features: dict[int, str] = {}
    for index, token in zip(indices, tokens[1:], strict=True):
        if index in features:
            raise ValueError(f"index {index} is repeated")
        features[index] = token
    return " ".join([tokens[0], *(features[index] for index in sorted(features))])


def _check_label(token: str) -> None:
    if token.startswith("<"):
        raise ValueError("this is HTML or XML, not LIBSVM data; a download may have failed")
    if re.fullmatch(r"[0-9]+:.*", token):
        raise ValueError(f"the row starts with the feature {_shown(token)} and has no label")
    if "," in token or ";" in token:
        raise ValueError(
            f"{_shown(token)} is not one label: CSV files, decimal commas and rows with several "
            "labels are not read; write 'label index:value ...' with decimal points"
        )
    _check_number("label", token)


def _check_feature(token: str) -> None:
    index, colon, value = token.partition(":")
    if not colon:
        raise ValueError(f"{_shown(token)} is not index:value; tables such as CSV are not read")
    if not (index.isascii() and index.isdigit()):
        raise ValueError(f"the index in {_shown(token)} is not a whole number of at least 0")
    if len(index) > 18:
        raise ValueError(f"index {_shown(index)} is above the limit of {MAX_INDEX}")
    if "," in value:
        raise ValueError(f"{_shown(token)} has a comma; use a decimal point, not a decimal comma")
    _check_number(f"value of feature {index}", value)


def _check_number(what: str, token: str) -> None:
    if token.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        raise ValueError(f"the {what} is {_shown(token)}; NaN and infinity are not allowed")
    if not _IS_NUMBER(token):
        raise ValueError(f"the {what}, {_shown(token)}, is not a number")
    if math.isinf(float(token)):
        raise ValueError(f"the {what}, {_shown(token)}, is too large for a float")


def _shown(token: str) -> str:
    return repr(token if len(token) <= 40 else token[:40] + "...")


class Parsed(NamedTuple):
    """A file's content."""

    matrix: csr_matrix  # CSR; a column's number is its index in the file
    labels: ndarray
    spellings: dict[float, str]  # how each label is first written


def parse(path: Path, needs_labels: bool = True) -> Parsed:
    """Read a file, or raise `LibsvmError`. A row with no label, if allowed, gets NaN."""
    _checks.import_extra("scipy.sparse", "datasets")  # if it is missing, say so before a long read
    rows = list(clean_rows(path, needs_labels))
    if not rows:
        raise LibsvmError(f"{path}, line 1: the file is empty: it has no rows of data")
    counts = rows[0] if isinstance(rows[0], Counts) else None
    parsed = _parse_clean([row for row in rows if isinstance(row, str)])
    if counts is not None:
        _check_counts(path, counts, parsed)
        return parsed
    return _without_row_count(parsed)


def _parse_clean(rows: list[str]) -> Parsed:
    """Convert rows that are known to be valid. scikit-learn's parser takes four times as long."""
    np, sparse = (_checks.import_extra(name, "datasets") for name in ("numpy", "scipy.sparse"))
    labels, starts, pairs = [], [0], [np.zeros(0)]
    spellings: dict[float, str] = {}
    for row in rows:
        label, _, features = row.partition(" ")
        labels.append(math.nan if label == NO_LABEL else float(label))
        spellings.setdefault(labels[-1], label)
        if features:
            pairs.append(np.fromstring(features.replace(":", " "), sep=" "))
        starts.append(starts[-1] + features.count(":"))
    indices, values = np.concatenate(pairs).reshape(-1, 2).T
    arrays = values.copy(), indices.astype(np.int32), np.array(starts)
    matrix = sparse.csr_matrix(arrays, shape=(len(rows), int(indices.max(initial=0)) + 1))
    return Parsed(matrix, np.array(labels), spellings)


def _check_counts(path: Path, counts: Counts, parsed: Parsed) -> None:
    rows, features = counts.numbers[:2]
    indices = parsed.matrix.indices
    width = int(indices.max()) + (indices.min() == 0) if len(indices) else 0
    if rows != len(parsed.labels) or features < width:
        raise LibsvmError(
            f"{path}, line {counts.line}: this looks like a line of counts, for {rows} rows and "
            f"{features} features, but the file has {len(parsed.labels)} rows and {width} "
            "features; is it cut short? If not, remove the line"
        )


def _without_row_count(parsed: Parsed) -> Parsed:
    """Drop a first row that is only the number of the others, and no label of theirs."""
    matrix, labels, spellings = parsed
    count = len(labels) - 1
    if count < 3 or labels[0] != count or matrix.indptr[1] or (labels[1:] == count).any():
        return parsed
    others = {label: text for label, text in spellings.items() if label != count}
    return Parsed(matrix[1:], labels[1:], others)
