"""The buffers of a step on the device, and the launches that use them.

A step is one copy to the device and at most five kernels: whether distance is due, `measure`,
`merge`, the decision, and the update. `measure` and the update run once for each device and dtype.
"""

from array import array
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ..._formulas.arithmetic import Scalar
from ..._formulas.clipping import Norms
from ..._rules.rule import Rule
from ..backend import Reduction
from ..device_scalars import place_vector
from ..transfer import Mailbox, upload
from . import measure, update
from .layout import BLOCK_LENGTH, Layout, Site
from .source import LANES

DTYPES = {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}
FIELDS = len(Norms._fields)


class Program(NamedTuple):
    """The kernels that were generated from a step's formulas."""

    check_distance: Any  # None if the rule measures none
    decide: Any
    slots: list[Hashable]  # the names of the integers that they read
    sketches: bool


class Inputs(NamedTuple):
    """What the host sends at each step."""

    grads: list[int]  # addresses, by lane
    numbers: dict[str, list[Scalar]]  # one for each group, or one for the run
    cells: dict[Hashable, int]  # the addresses of the scalar tables


def compiler_options(dtype: Any, warp_size: int) -> dict[str, Any]:
    """Return the options of a kernel on parameters of a dtype, or on scalars if it is ``None``."""
    # A thread takes 128 bits of a block. With more, fewer threads would find registers.
    threads = LANES if dtype is None else BLOCK_LENGTH * dtype.primitive_bitwidth // 128
    # Without fused multiply-adds, a kernel finds again the very x that it wrote.
    options = {"num_warps": threads // warp_size, "enable_fp_fusion": False}
    # NVIDIA's assembler would spill to make room for more programs, of which there are none.
    return options | {"maxnreg": 255} if dtype is None and warp_size == 32 else options


def coefficient_names(rule: Rule) -> list[str]:
    """Return the numbers for each tensor that a rule's kernel, or the host, reads."""
    names = update.KERNELS[str(rule.kernel)].arg_names
    own = [it for it in names if not it.startswith("chunk_") and not it.endswith(("_at", "DTYPE"))]
    return own + ["lr_has_effect"] * rule.lr_is_upper_limit


class Launcher:
    """All that changes does so in place, so a CUDA graph can replay the launches."""

    def __init__(
        self, rule: Rule, layout: Layout, program: Program, inputs: Inputs, home: torch.device
    ) -> None:
        self.layout, self.program, self._home = layout, program, home
        self._update, self._names = update.KERNELS[str(rule.kernel)], coefficient_names(rule)
        lanes, numbers = _padded(len(layout.lengths)), sum(map(len, inputs.numbers.values()))
        self._sections = {
            "distance_due": 2,
            "grad_at": lanes,
            "slots": _padded(len(program.slots)),
            "number_at": numbers,
            "numbers": numbers,  # as float32, so they fill half of it
        }
        self._mailbox = Mailbox(sum(self._sections.values()), home)
        self._mail = _split(self._mailbox.words, self._sections)
        floats: dict[str, Any] = {"dtype": torch.float32, "device": home}
        self._coefficients = torch.zeros(len(self._names), lanes, **floats)
        self._chunk_norms = torch.zeros(len(layout.chunk_tensor) + 1, FIELDS, **floats)
        self._row_norms = torch.zeros(len(layout.first_chunk), FIELDS, **floats)
        self._no_scale = torch.ones((), **floats)
        self.step_taken, self.skipped = torch.zeros(2, dtype=torch.bool, device=home)
        self._tables = _upload_all(
            home,
            groups=layout.groups,
            rows=[row * FIELDS for row in layout.rows],
            first_chunk=layout.first_chunk,
            end_chunk=layout.end_chunk,
        )
        self._sites = [self._equip(rule, site) for site in layout.sites]
        self._slots = self._fixed_slots(inputs)

    def coefficients_of(self, bucket: int) -> Any:
        """Return views of the last coefficients of a bucket's tensors."""
        own = self._coefficients[:, self.layout.lanes[bucket]]
        return SimpleNamespace(**dict(zip(self._names, own, strict=True)))

    def launch(
        self,
        inputs: Inputs,
        loss_scale: Tensor | None,
        across_ranks: Reduction | None,
        late_tensors: int,
    ) -> None:
        """Queue a step on the current stream of each device."""
        # Held until the launches are queued; torch then reuses their memory in stream order.
        numbers = [_as_float32(it, self._home) for own in inputs.numbers.values() for it in own]
        scale = self._no_scale if loss_scale is None else _as_float32(loss_scale, self._home)
        slots = {"slots": self._mail["slots"]}
        with _current_device(self._home):
            self._mailbox.send(self._write_mail(inputs, numbers), keep_for_graph=self)
            if self.program.check_distance is not None:
                _launch(self.program.check_distance, 1, slots)
            for site in self._sites:
                site.run(measure.measure, "mail", "chunk_norms")
            norms = {"chunk_norms": self._chunk_norms, "row_norms": self._row_norms}
            arguments = {**self._tables, **norms, "loss_scale": scale}
            _launch(measure.merge, len(self._row_norms), arguments)
            if across_ranks is not None:
                self._reduce(across_ranks, late_tensors)
            _launch(self.program.decide, 1, slots)
            for site in self._sites:
                site.run(self._update, "coefficients", None)

    def _reduce(self, across_ranks: Reduction, late_tensors: int) -> None:
        # On a CPU, under the interpreter, the other backends send float64.
        like = self._no_scale.double() if self._no_scale.is_cpu else self._no_scale
        extra = place_vector(Norms(late_tensors=late_tensors), like).unsqueeze(0)
        rows = self._row_norms[:-1].split(self.layout.row_counts) if self.layout.kinds else ()
        tables, total = across_ranks(list(rows), extra)
        self._row_norms.copy_(torch.cat([*tables, total.unsqueeze(0)]))

    def _write_mail(self, inputs: Inputs, numbers: list[Scalar]) -> bytearray:
        known, first = self._slots | inputs.cells, self._mail["numbers"].data_ptr()
        sections: dict[str, array[Any]] = {
            "distance_due": array("q"),
            "grad_at": array("q", inputs.grads),
            "slots": array("q", map(known.__getitem__, self.program.slots)),
            "number_at": array("q"),
            "numbers": array("f"),
        }
        for at, number in enumerate(numbers):
            is_sent = not isinstance(number, Tensor)
            sections["number_at"].append(first + 4 * at if is_sent else number.data_ptr())
            sections["numbers"].append(number if is_sent else 0.0)
        pieces = [sections[it].tobytes().ljust(8 * n, b"\0") for it, n in self._sections.items()]
        return bytearray().join(pieces)

    def _fixed_slots(self, inputs: Inputs) -> dict[Hashable, int]:
        slots: dict[Hashable, int] = {
            "distance_due": self._mail["distance_due"].data_ptr(),
            "step_taken": self.step_taken.data_ptr(),
            "skipped": self.skipped.data_ptr(),
        }
        for at, field in enumerate(Norms._fields):
            slots["norms", field] = self._row_norms[0, at].data_ptr()
            slots["total", field] = self._row_norms[-1, at].data_ptr()
        counts = {name: len(own) for name, own in inputs.numbers.items()}
        for name, addresses in _split(self._mail["number_at"], counts).items():
            slots["number", name] = addresses.data_ptr()
        for kind in range(len(self.layout.kinds)):
            lanes = self.layout.lanes_of_kind(kind)
            slots["tensors", kind] = lanes.stop - lanes.start
            vectors = {**self._tables, **dict(zip(self._names, self._coefficients, strict=True))}
            for name in ("groups", "rows", *self._names):
                slots[name, kind] = vectors[name][lanes].data_ptr()
        return slots

    def _equip(self, rule: Rule, site: Site) -> "_SiteLauncher":
        layout = self.layout
        shared = {
            "mail": self._mailbox.words,
            "coefficients": self._coefficients,
            "chunk_norms": self._chunk_norms[site.chunks],
        }
        local = {name: _mirror(it, site.device) for name, it in shared.items()}
        columns = {it.removesuffix("_at") for it in self._update.arg_names if it.endswith("_at")}
        distinct = {id(offsets): offsets for offsets in layout.sample_offsets.values()}
        tables = {key: upload(offsets.tolist(), site.device) for key, offsets in distinct.items()}
        offsets_at = [0] * len(layout.lengths)
        for lane, offsets in layout.sample_offsets.items():
            offsets_at[lane] = tables[id(offsets)].data_ptr()
        arguments: dict[str, Any] = _upload_all(
            site.device,
            chunk_tensor=layout.chunk_tensor[site.chunks],
            chunk_start=layout.chunk_start[site.chunks],
            chunk_end=layout.chunk_end[site.chunks],
            lengths=layout.lengths,
            sample_offsets_at=offsets_at,
            distance_from_at=layout.addresses(rule.distance_from),
            **{f"{it}_at": layout.addresses(it) for it in sorted({*columns, "y", "second_moment"})},
        )
        arguments["keep_alive"] = tables
        arguments |= _split(local["mail"], self._sections)
        arguments |= dict(zip(self._names, local["coefficients"], strict=True))
        arguments |= {"chunk_norms": local["chunk_norms"], "DTYPE": DTYPES[site.dtype]}
        return _SiteLauncher(site, {**arguments, "SKETCHES": self.program.sketches}, shared, local)


class _SiteLauncher(NamedTuple):
    """On another device than the scalars, kernels work on copies of the shared buffers."""

    site: Site
    arguments: dict[str, Any]
    shared: dict[str, Tensor]
    local: dict[str, Tensor]

    def run(self, kernel: Any, reads: str, writes: str | None) -> None:
        is_remote = self.local[reads] is not self.shared[reads]
        with _current_device(self.site.device):
            if is_remote:
                self.local[reads].copy_(self.shared[reads], non_blocking=True)
            _launch(kernel, self.site.chunks.stop - self.site.chunks.start, self.arguments)
            if is_remote and writes is not None:
                self.shared[writes].copy_(self.local[writes], non_blocking=True)


def _launch(kernel: Any, programs: int, arguments: dict[str, Any]) -> None:
    options = compiler_options(arguments.get("DTYPE"), 64 if torch.version.hip else 32)
    kernel[(programs,)](*map(arguments.__getitem__, kernel.arg_names), **options)


def _current_device(device: torch.device) -> AbstractContextManager[Any]:
    """Triton launches on the current device, whatever its arguments are on."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _mirror(buffer: Tensor, device: torch.device) -> Tensor:
    return buffer if buffer.device == device else torch.zeros_like(buffer, device=device)


def _as_float32(number: Scalar, device: torch.device) -> Scalar:
    return number.to(device, torch.float32) if isinstance(number, Tensor) else number


def _padded(length: int) -> int:
    """Keep each vector aligned to 16 bytes. Triton compiles again when an alignment changes."""
    return length // 4 * 4 + 4


def _split(vector: Tensor, lengths: dict[str, int]) -> dict[str, Tensor]:
    return dict(zip(lengths, vector.split(list(lengths.values())), strict=True))


def _upload_all(device: torch.device, **vectors: list[int]) -> dict[str, Tensor]:
    lengths, words = {name: _padded(len(it)) for name, it in vectors.items()}, []
    for name, vector in vectors.items():
        words += vector + [0] * (lengths[name] - len(vector))
    return _split(upload(words, device), lengths)
