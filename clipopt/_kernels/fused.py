"""The gate to the C kernels. No address passes it without a check made in the same step."""

from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._formulas.records import Sizes, Update
from .batch import Batch, state_dtype

try:
    from . import _native

    AVAILABLE = True
except ImportError:
    AVAILABLE = False

PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})

# The codes of the C source.
_DTYPES = {torch.float32: 0, torch.float64: 1, torch.bfloat16: 2}
# For each rule: its code, and the order of its columns.
_RULES = {
    "scale": (0, ("grad",)),
    "sgd": (1, ("grad", "param", "momentum_buffer", "x", "mean_offset")),
    "sstm": (2, ("grad", "param", "y", "z", "second_moment")),
}
_UNCLIPPED = (torch.inf, 1.0, 1.0)
_SURVEYED = ("grad", "y", "origin", "second_moment")

_dtype_of, _is_cpu = attrgetter("dtype"), attrgetter("is_cpu")
_address_of, _length_of = Tensor.data_ptr, Tensor.numel
_is_contiguous, _is_negated = Tensor.is_contiguous, Tensor.is_neg


class Unfit(Exception):
    """The C kernels cannot take these tensors; the message says why."""


class Vetted(NamedTuple):
    """Parameters and state that passed every check.

    Their memory is pinned, so no other tensor can turn up at these addresses, and a later step
    that finds the same addresses can skip the other checks.
    """

    dtype: torch.dtype
    lengths: list[int]
    addresses: dict[str, list[int]]
    pinned: list[Tensor]


class Table(NamedTuple):
    """A batch as addresses."""

    batch: Batch
    vetted: Vetted
    addresses: dict[str, list[int]]
    grads: list[Tensor]  # keeps any copies alive


def tabulate(batch: Batch, vetted: Vetted | None) -> Table:
    """Check the batch and return its addresses, or raise `Unfit`."""
    if vetted is None or not _is_unchanged(batch, vetted):
        vetted = _vet(batch)
    grads = batch.grads
    if not grads:
        return Table(batch, vetted, vetted.addresses, grads)
    if grads is batch.params:
        return Table(batch, vetted, {"grad": vetted.addresses["param"]}, grads)
    if any(map(_is_negated, grads)) or not all(map(_is_contiguous, grads)):
        grads = [grad.resolve_neg().contiguous() for grad in grads]
    addresses = {"grad": _addresses("gradient", grads, vetted.dtype, vetted.lengths)}
    return Table(batch, vetted, addresses | vetted.addresses, grads)


def _is_unchanged(batch: Batch, vetted: Vetted) -> bool:
    for name, column in (("param", batch.params), *batch.state.items()):
        if list(map(_address_of, column)) != vetted.addresses.get(name):
            return False
    return (
        len(vetted.addresses) == 1 + len(batch.state)
        and list(map(_length_of, batch.params)) == vetted.lengths
        and all(map(_is_contiguous, batch.params))
    )


def _vet(batch: Batch) -> Vetted:
    if not AVAILABLE:
        raise Unfit("the C extension was not built; reinstall clipopt with a C compiler")
    dtype = batch.params[0].dtype
    if dtype not in _DTYPES:
        raise Unfit(f"it takes float32, float64 and bfloat16, not {dtype}")
    lengths = list(map(_length_of, batch.params))
    vetted = Vetted(dtype, lengths, {}, [])
    for name, column in {"param": batch.params, **batch.state}.items():
        wanted = dtype if name == "param" else state_dtype(dtype)
        vetted.addresses[name] = _addresses(name, column, wanted, lengths)
        if not all(map(_is_contiguous, column)):
            raise Unfit(f"a {name} has gaps in memory, or another layout than its parameter")
        if batch.grads is not batch.params:
            vetted.pinned.extend(map(Tensor.detach, column))
    return vetted


def _addresses(
    name: str, tensors: list[Tensor], dtype: torch.dtype, lengths: list[int]
) -> list[int]:
    if not PLAIN_TYPES.issuperset(map(type, tensors)) or not all(map(_is_cpu, tensors)):
        raise Unfit(f"a {name} is not a plain CPU tensor")
    if set(map(_dtype_of, tensors)) != {dtype}:
        raise Unfit(f"a {name} is not {dtype}")
    if list(map(_length_of, tensors)) != lengths:
        raise Unfit(f"a {name} has another size than its parameter")
    return list(map(_address_of, tensors))


def measure(table: Table, survey: bool) -> list[Sizes]:
    """Return the sizes of each tensor in tensor mode, and otherwise of all together."""
    per_tensor = table.batch.settings.mode == "tensor"
    columns = list(map(table.addresses.get, _SURVEYED if survey else _SURVEYED[:1]))
    dtype, lengths = _DTYPES[table.vetted.dtype], table.vetted.lengths
    rows = _native.measure(dtype, lengths, columns, per_tensor, torch.get_num_threads())
    return list(map(Sizes._make, rows))


def apply(rule: str, table: Table, updates: list[Update]) -> None:
    """Run an update rule, with one set of coefficients for all tensors or one for each."""
    if rule == "scale" and all(update[:3] == _UNCLIPPED for update in updates):
        return
    code, names = _RULES[rule]
    columns = list(map(table.addresses.get, names))
    dtype, lengths = _DTYPES[table.vetted.dtype], table.vetted.lengths
    _native.update(code, dtype, lengths, columns, updates, torch.get_num_threads())
    # Autograd cannot see writes through an address.
    written = table.batch.params.copy()
    for name, column in table.batch.state.items():
        if name in names:
            written += column
    torch.autograd.graph.increment_version(written)
