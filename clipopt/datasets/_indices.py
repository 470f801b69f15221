"""Whether two files number their features alike."""

from typing import Any

import torch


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
