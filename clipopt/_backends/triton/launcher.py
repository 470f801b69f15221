"""The buffers of a step on the device, and the launches that use them.

A step is one copy to the device and at most five kernels: one that says whether this step
measures how far the weights have travelled, `measure`, `merge`, the decision, and the update.
`measure` and the update run once for each device and dtype.
"""

from __future__ import annotations

from array import array
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ..._methods.arithmetic import Scalar
from ..._methods.clipping import Norms
from .. import tracing as tables
from ..backend import Job
from ..host import StagingBuffer, upload
from ..table import Tables
from ..tracing import Cell, Store, Trace, cast, group_numbers, run_numbers
from . import measure, source, update
from .chunks import BLOCK_LENGTH, Chunks, LaunchGroup

if TYPE_CHECKING:
    from triton import JITFunction

DTYPES = {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}
FIELDS = measure.FIELDS.value


class Program(NamedTuple):
    """The kernels that were generated from a trace."""

    check_distance: JITFunction | None  # None if the rule measures none
    decide: JITFunction
    slots: list[Hashable]  # the names of the integers that they read
    coefficients: list[str]  # the numbers for each tensor that the update, or the host, reads


@lru_cache(maxsize=256)
def program_for(trace: Trace) -> Program:
    """Return the kernels that decide as a trace does. Triton compiles each at its first launch."""
    arguments = update.KERNELS[str(trace.rule.kernel)].arg_names
    names = [name for name in arguments if not name.startswith("chunk_")]
    names = [name for name in names if not name.endswith(("_at", "DTYPE"))] + [*trace.read_by_host]
    slots: dict[Hashable, int] = {}

    def kernel(name: str, flags: dict[str, type], stores: list[Store]) -> JITFunction:
        for flag, dtype in flags.items():
            stores.append(Store(Cell(tables.FLAGS, flag), cast(trace.flags[flag], dtype)))
        return source.load_kernel(name, source.write_kernel(name, stores, slots))

    check = kernel("check_distance", {"distance_due": int}, []) if trace.measures_distance else None
    stores = trace.new_records + trace.coefficient_stores(names)
    decide = kernel("decide", {"step_taken": bool, "skipped": bool}, stores)
    return Program(check, decide, list(slots), names)


def compiler_options(kernel: Any, dtype: Any, warp_size: int) -> dict[str, Any]:
    """Return the options of a kernel on parameters of a dtype, or on scalars if it is ``None``."""
    threads = source.LANES
    if dtype is not None:
        # Each thread loads 128 bits of the widest column. More would take too many registers.
        has_state = "param_at" in kernel.arg_names
        threads = BLOCK_LENGTH * (32 if has_state else dtype.primitive_bitwidth) // 128
    # Without fused multiply-adds, x recomputed from y and z equals the stored x bit for bit.
    options = {"num_warps": threads // warp_size, "enable_fp_fusion": False}
    # A scalar kernel runs as one program, so it may have every register and need not spill.
    return options | {"maxnreg": 255} if dtype is None and warp_size == 32 else options


class Launcher:
    """All that changes does so in place, so a CUDA graph can replay the launches."""

    def __init__(self, job: Job, trace: Trace, chunks: Chunks, scalars: Tables) -> None:
        self.chunks, self._trace, self._scalars = chunks, trace, scalars
        self._program, self._home = program_for(trace), job.example.device
        self._update = update.KERNELS[str(trace.rule.kernel)]
        lanes = _padded(chunks.lanes.count)
        numbers = len(tables.RUN_NUMBERS) + len(job.settings) * len(trace.group_numbers)
        self._sections = {
            "distance_due": 2,
            "grad_at": lanes,
            "roles": lanes,
            "number_at": numbers,
            "numbers": numbers,  # as float32, so they fill half of it
        }
        self._staging = StagingBuffer(sum(self._sections.values()), self._home)
        self._staged = _split(self._staging.words, self._sections)
        floats: dict[str, Any] = {"dtype": torch.float32, "device": self._home}
        self._coefficients = torch.zeros(len(self._program.coefficients), lanes, **floats)
        self._chunk_norms = torch.zeros(len(chunks.lane) + 1, FIELDS, **floats)
        self._row_norms = torch.zeros(len(chunks.first_of_row), FIELDS, **floats)
        self._no_scale = torch.ones((), **floats)
        self.norm_rows = self._row_norms[:, : len(Norms._fields)]
        self.columns = dict(zip(self._program.coefficients, self._coefficients, strict=True))
        self.distance_due = trace.measures_distance and self._staged["distance_due"][0]
        self.step_taken, self.skipped = torch.zeros(2, dtype=torch.bool, device=self._home)
        self._tables = _upload_all(
            self._home,
            groups=[group * len(trace.group_numbers) for group in chunks.lanes.groups],
            rows=[row * FIELDS for row in chunks.lanes.rows],
            first_chunk=chunks.first_of_row,
            end_chunk=chunks.end_of_row,
        )
        self._slots = {"slots": upload(list(map(self._slot, self._program.slots)), self._home)}
        self._groups = list(map(self._equip, chunks.launch_groups))
        self._held: list[Scalar] = []

    def measure(self, job: Job, grads: list[int]) -> None:
        """Queue the inputs and the measuring, on the current stream of each device."""
        scale = self._no_scale if job.loss_scale is None else job.loss_scale.to(self._no_scale)
        with _current_device(self._home):
            self._send(job, grads)
            if self._program.check_distance is not None:
                _launch(self._program.check_distance, 1, self._slots)
            for group in self._groups:
                group.run(measure.measure, "staged", "chunk_norms")
            norms = {"chunk_norms": self._chunk_norms, "row_norms": self._row_norms}
            arguments = {**self._tables, **norms, "loss_scale": scale}
            _launch(measure.merge, len(self._row_norms), arguments)
            if job.across_ranks is not None:
                self.chunks.lanes.merge_across_ranks(job, self.norm_rows)

    def decide(self) -> None:
        """Queue the decision."""
        with _current_device(self._home):
            _launch(self._program.decide, 1, self._slots)
        self._held = []  # torch reuses their memory in stream order

    def replace_gradients(self, job: Job, grads: list[int]) -> None:
        """Queue the addresses of other gradients than those that were measured."""
        with _current_device(self._home):
            self._send(job, grads)
        for group in self._groups:
            group.fetch("staged")

    def apply(self) -> None:
        """Queue the update."""
        for group in self._groups:
            group.run(self._update, "coefficients", None)

    def _send(self, job: Job, grads: list[int]) -> None:
        numbers, first = run_numbers(job) + group_numbers(job), self._staged["numbers"].data_ptr()
        addresses = array("q", range(first, first + 4 * len(numbers), 4))
        self._held = []
        for i, number in enumerate(numbers):
            if isinstance(number, Tensor):
                # The decision reads it by its address, so it must outlive this call.
                self._held.append(number.to(self._home, torch.float32))
                addresses[i], numbers[i] = self._held[-1].data_ptr(), 0.0
        sections: dict[str, array[Any]] = {
            "distance_due": array("q"),
            "grad_at": array("q", grads),
            "roles": array("q", self.chunks.lanes.roles(job.buckets)),
            "number_at": addresses,
            "numbers": array("f", numbers),
        }
        lengths = self._sections.items()
        pieces = [sections[name].tobytes().ljust(8 * length, b"\0") for name, length in lengths]
        self._staging.send(bytearray().join(pieces), keep_for_graph=self)

    def _slot(self, name: Any) -> int:
        """Return an integer that a generated kernel reads: a count of lanes, or an address."""
        kind = name[-1]
        lanes = slice(0, 0) if kind is None else self.chunks.lanes.of_kind[kind]
        if name[0] == source.LANE_COUNT:
            return lanes.stop - lanes.start
        if not isinstance(name, Cell):
            return self._tables[name[0]][lanes.start :].data_ptr()
        return self._first_of(name, lanes.start).data_ptr()

    def _first_of(self, cell: Cell, lane: int) -> Tensor:
        """Return a view that begins at a cell of the run, or where a kind's indices count from."""
        table, field, kind = cell
        if table == tables.FLAGS:
            return getattr(self, field)
        if table == tables.NORMS:
            return self._row_norms[-1 if kind is None else 0, Norms._fields.index(field)]
        if table == tables.NUMBERS:
            names = (*tables.RUN_NUMBERS, *self._trace.group_numbers)
            skipped = 0 if kind is None else len(tables.RUN_NUMBERS)
            return self._staged["number_at"][names.index(field, skipped)]
        if table in (tables.ROLES, tables.COEFFICIENTS):
            return (self._staged["roles"] if table == tables.ROLES else self.columns[field])[lane:]
        kept = self._scalars.holding(table, kind is None)
        first = self.chunks.lanes.first_column(self._scalars, kind)
        return kept.values[kept.fields.rows[field], first:]

    def _equip(self, group: LaunchGroup) -> _GroupLauncher:
        chunks = self.chunks
        shared = {
            "staged": self._staging.words,
            "coefficients": self._coefficients,
            "chunk_norms": self._chunk_norms[group.chunks],
        }
        local = {name: _mirror(buffer, group.device) for name, buffer in shared.items()}
        columns = {name for name in self._update.arg_names if name.endswith("_at")}
        columns |= {"y_at", "second_moment_at", "packed_at"}  # which `measure` takes
        distinct = {id(offsets): offsets for offsets in chunks.sample_offsets.values()}
        copies = {key: upload(offsets.tolist(), group.device) for key, offsets in distinct.items()}
        offsets_at = [0] * chunks.lanes.count
        for lane, offsets in chunks.sample_offsets.items():
            offsets_at[lane] = copies[id(offsets)].data_ptr()
        arguments: dict[str, Any] = _upload_all(
            group.device,
            chunk_tensor=chunks.lane[group.chunks],
            chunk_start=chunks.start[group.chunks],
            chunk_end=chunks.end[group.chunks],
            lengths=chunks.lengths,
            sample_offsets_at=offsets_at,
            distance_from_at=chunks.addresses(self._trace.rule.controller.distance_from),
            **{name: chunks.addresses(name.removesuffix("_at")) for name in sorted(columns)},
        )
        arguments["keep_alive"] = copies
        arguments |= _split(local["staged"], self._sections)
        arguments |= dict(zip(self._program.coefficients, local["coefficients"], strict=True))
        arguments |= {"chunk_norms": local["chunk_norms"], "DTYPE": DTYPES[group.dtype]}
        arguments["SKETCHES"] = self._trace.sketches
        return _GroupLauncher(group, arguments, shared, local)


class _GroupLauncher(NamedTuple):
    """On another device than the scalars, kernels work on copies of the shared buffers."""

    group: LaunchGroup
    arguments: dict[str, Any]
    shared: dict[str, Tensor]
    local: dict[str, Tensor]

    def fetch(self, name: str) -> None:
        if self.local[name] is not self.shared[name]:
            with _current_device(self.group.device):
                self.local[name].copy_(self.shared[name], non_blocking=True)

    def run(self, kernel: JITFunction, reads: str, writes: str | None) -> None:
        self.fetch(reads)
        with _current_device(self.group.device):
            _launch(kernel, self.group.chunks.stop - self.group.chunks.start, self.arguments)
            if writes is not None and self.local[writes] is not self.shared[writes]:
                self.shared[writes].copy_(self.local[writes], non_blocking=True)


def _launch(kernel: Any, programs: int, arguments: dict[str, Any]) -> None:
    options = compiler_options(kernel, arguments.get("DTYPE"), 64 if torch.version.hip else 32)
    kernel[(programs,)](*map(arguments.__getitem__, kernel.arg_names), **options)


def _current_device(device: torch.device) -> AbstractContextManager[object]:
    """Triton launches on the current device, whatever its arguments are on."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _mirror(buffer: Tensor, device: torch.device) -> Tensor:
    return buffer if buffer.device == device else torch.zeros_like(buffer, device=device)


def _padded(length: int) -> int:
    """Keep each vector aligned to 16 bytes. Triton compiles again when an alignment changes."""
    return length // 4 * 4 + 4


def _split(vector: Tensor, lengths: dict[str, int]) -> dict[str, Tensor]:
    return dict(zip(lengths, vector.split(list(lengths.values())), strict=True))


def _upload_all(device: torch.device, **vectors: list[int]) -> dict[str, Tensor]:
    lengths, words = {name: _padded(len(vector)) for name, vector in vectors.items()}, []
    for name, vector in vectors.items():
        words += vector + [0] * (lengths[name] - len(vector))
    return _split(upload(words, device), lengths)
