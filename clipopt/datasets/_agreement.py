"""Whether some files number their features alike, and have the same classes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from ._parsing import LibsvmError


class NumberingWarning(UserWarning):
    """One file seems to count its features from 0, and another from 1."""


def numbering_mismatch(known: Any, other: Any, name: object) -> str | None:
    """Return a message if a file's indices look like the training file's, moved by one.

    Both are the rising indices in use. A file that is numbered lower lacks the highest index, and
    one that is numbered higher lacks the lowest.
    """
    if not len(known) or not len(other):
        return None
    known, other = (torch.as_tensor(indices, device="cpu").long() for indices in (known, other))

    def count_unknown(shift: int) -> int:
        places = torch.searchsorted(known, other + shift).clamp(max=len(known) - 1)
        return int((known[places] != other + shift).sum())

    def fits_better(shift: int) -> bool:
        return 2 * len(other) >= len(known) and 2 * count_unknown(shift) < count_unknown(0)

    if known[-1] not in other and (other[0] == 0 < known[0] or fits_better(1)):
        first = 0
    elif known[0] not in other and fits_better(-1):
        first = 1
    else:
        return None
    return (
        f"{name} seems to count its features from {first}, and the training file from {1 - first}. "
        "If so, each value meets another feature's weight, and the results are wrong; save both "
        "files with the same first index"
    )


Spellings = Mapping[float, str]


def classes_of(files: Sequence[Path], spellings: Sequence[Spellings]) -> list[float]:
    """Return the labels of all the files in rising order, unless they are quantities."""
    classes = sorted({value for in_file in spellings for value in in_file})
    if len(classes) > 2 and not all(value.is_integer() for value in classes):
        raise LibsvmError(
            f"{' and '.join(map(str, files))}: the labels are real-valued targets "
            f"({len(classes)} values), not classes",
            advice='load them with task="regression"',
        )
    return classes


def check_same_labels(files: Sequence[Path], spellings: Sequence[Spellings]) -> None:
    """Refuse files that name the same classes in two ways, such as 0 and 1 beside −1 and +1."""
    first = spellings[0]
    for file, in_file in zip(files[1:], spellings[1:], strict=True):
        is_as_many = len(in_file) == len(first) > 1 or (len(first), len(in_file)) == (2, 1)
        shares_none = len(first) > 1 and in_file.keys().isdisjoint(first)
        if shares_none or (is_as_many and in_file.keys() - first.keys()):
            raise LibsvmError(
                f"{files[0]} is labelled {_listed(first)}, but {file} is labelled "
                f"{_listed(in_file)}; give a class the same label in both"
            )


def _listed(spellings: Spellings) -> str:
    texts = [spellings[value] for value in sorted(spellings)]
    return "/".join(texts if len(texts) <= 5 else [*texts[:3], "...", texts[-1]])
