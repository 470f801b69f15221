"""Whether the labels of some files are classes, and the same ones."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ._text import LibsvmError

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
