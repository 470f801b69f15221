"""Checking and tidying lines, and naming the line and the cause of a mistake."""

import math
import re
from collections.abc import Iterator
from operator import lt
from pathlib import Path
from typing import NamedTuple

from ._text import LibsvmError, read_lines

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
