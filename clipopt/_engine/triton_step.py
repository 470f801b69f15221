"""Preparing a step on the Triton backend, once its kernels have proved right on this device.

For that, a small model takes a few steps on the Triton and torch backends, which must agree. It has
the real one's trace, devices and dtypes, so it runs the very kernels that the real one will. Its
steps cover a spike, an edit, a skip, a restart, an idle tensor and a late one.
"""

import math
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._backends import triton
from .._backends.backend import Backend, Decision, Job, Unsupported
from .._backends.host import CAPTURED_TOO_SOON, is_capturing, to_number
from .._backends.table import SCALARS
from .._backends.tracing import Trace, kind_of
from .._backends.triton import TritonBackend
from .._backends.triton.chunks import BLOCK_LENGTH, MIN_CHUNK_LENGTH
from .._methods import packing
from .._methods.packing import PACKED
from .._methods.rule import IDLE, Bucket, Settings, state_dtype
from . import records
from .modes import restart_after_step
from .stats import make_stats
from .torch_step import TorchStep
from .tracing import trace_for

_CHECKED: set[Hashable] = set()
_FAILURES: dict[torch.device, str] = {}


def is_wanted(job: Job) -> bool:
    """Say whether to try this backend first."""
    name = job.backend_name
    return name == "triton" or (name != "torch" and job.example.is_cuda)


def prepare(job: Job) -> TritonBackend | None:
    """Return the backend, or change nothing and return ``None`` if another must take the step."""
    home = job.example.device
    try:
        if home in _FAILURES:
            raise Unsupported(_FAILURES[home])
        triton.check(job)
        trace = trace_for(job)
        backend = TritonBackend(job, trace)
        # Each device and dtype has compiled kernels of its own, and nothing else changes them.
        variants = {(trace, home, *place) for place in backend.places or [()]}
        if not variants <= _CHECKED:
            _check(job, trace)
            _CHECKED.update(variants)
    except Unsupported as reason:
        job.refuse_unless_auto(reason)
        return None
    return backend


def _check(job: Job, trace: Trace) -> None:
    device = job.example.device
    if is_capturing(device):
        raise RuntimeError(CAPTURED_TOO_SOON)
    try:
        compare_with_torch(job, trace)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler and its driver raise many kinds
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        _FAILURES[device] = f"the Triton kernels failed their check on {device} ({cause[:500]})"
        if job.backend_name == "auto":
            remedy = 'clipopt uses its slower backend there; backend="torch" silences this'
            warnings.warn(f"{_FAILURES[device]}; {remedy}", RuntimeWarning, stacklevel=2)
        raise Unsupported(_FAILURES[device]) from error


# The small model's tensors: an empty, idle one; one just over a chunk long; a misaligned one.
LENGTHS_AND_OFFSETS = ((0, 0), (MIN_CHUNK_LENGTH + 3, 0), (BLOCK_LENGTH + 1, 1))
OF_LATE_TENSORS = ((5, 0), (7, 0))  # the first is idle
GRADIENT_SCALES = (1.0, math.nan, 100.0)
TOLERANCE = 1e-3  # of the furthest that an element has moved
PACKED_TOLERANCE = 2e-2  # for the few elements that the backends round to neighbouring words


@torch.no_grad()
def compare_with_torch(real: Job, trace: Trace) -> None:
    """Raise if the kernels do not compile, or give other results than the torch backend."""
    on_triton, on_torch, start = _miniature(real), _miniature(real), _miniature(real)
    for i, scale in enumerate(GRADIENT_SCALES):
        if math.isnan(scale) and real.nonfinite == "raise":
            continue
        for job in (on_triton, on_torch):
            _disturb(job, scale, seed=i, is_last=i == len(GRADIENT_SCALES) - 1)
        _run(TritonBackend(on_triton, trace))
        if not real.buckets:  # a rank with no gradient has only to compile
            return
        backend = TorchStep(on_torch)
        backend.store(decision := _run(backend))
        if to_number(decision.restart_due):
            restart_after_step(real.rule, on_torch.buckets, True)
    is_packed = any(PACKED.name in bucket.columns for bucket in real.buckets)
    tolerance = PACKED_TOLERANCE if is_packed else TOLERANCE
    columns = zip(*map(_tensors, (on_triton, on_torch, start)), strict=True)
    for (name, found), (_, expected), (_, first) in columns:
        rounding = 4 * torch.finfo(expected.dtype).eps
        found, expected = found.float(), expected.float()
        excess = (found - expected).abs() - rounding * expected.abs()
        travel = (expected - first).abs().max()
        are_few = (excess > TOLERANCE * travel).sum() <= 2 + 0.05 * len(excess)
        if not (are_few and (excess <= tolerance * travel).all()):
            raise ArithmeticError(f"{name} differs from the torch backend's")
    stats = [make_stats(real.rule, job.record, wait=True) for job in (on_triton, on_torch)]
    for name in ("steps", "skipped_steps", "clipped_steps", "stage", "grad_norm"):
        actual, wanted = (getattr(of_backend, name) for of_backend in stats)
        if not math.isclose(actual, wanted, rel_tol=TOLERANCE):
            raise ArithmeticError(f"{name} is {actual}, and not {wanted}")


def _run(backend: Backend) -> Decision:
    decision = backend.decide(backend.measure())
    backend.apply(decision, {})
    return decision


def _miniature(real: Job) -> Job:
    distinct = {}
    for bucket in real.buckets:
        kind = kind_of(real.settings[bucket.group], False, bucket.to_whiten is not None)
        leader = bucket.tensors[0]
        distinct[kind, leader.device, leader.dtype, tuple(bucket.columns)] = bucket
    buckets = [
        _small_bucket(real, bucket, late)
        for bucket in distinct.values()
        for late in sorted({False, real.settings[bucket.group].averages})
    ]
    return replace(
        real,
        record=records.new_record(real.rule),
        settings=list(map(_ordinary, real.settings)),
        buckets=buckets,
        cache={},
        across_ranks=None,
        late_tensors=0,
        loss_scale=None,
        overflow=0.0,
    )


def _ordinary(settings: Settings) -> Settings:
    """Replace the rate and the thresholds, with which a warm-up may hardly move."""
    return replace(settings, lr=0.5, lr_nonzero=True, clip=200.0, first_threshold=math.inf)


def _small_bucket(job: Job, real: Bucket, late: bool) -> Bucket:
    rule, settings = job.rule, job.settings[real.group]
    device, dtype = real.tensors[0].device, real.tensors[0].dtype
    initial = {spec.name: spec.initial for spec in rule.state} | {"param": "weights"}
    columns: dict[str, list[Tensor]] = {name: [] for name in real.columns}
    sizes = OF_LATE_TENSORS if late else LENGTHS_AND_OFFSETS
    for length, offset in sizes:
        weights = _random(length, 9).to(dtype)
        values = {"weights": weights, "uniform": torch.tensor(1e-4, device="cpu")}
        for name, column in columns.items():
            column_dtype = state_dtype(dtype) if name not in ("param", "grad") else dtype
            column_dtype = torch.int32 if name == PACKED.name else column_dtype
            column.append(torch.zeros(offset + length, dtype=column_dtype, device=device)[offset:])
            if name == PACKED.name:
                column[-1].copy_(packing.pack(0 * values["uniform"], values["uniform"]))
            elif initial.get(name, "zeros") != "zeros":
                column[-1].copy_(values[initial[name]])
    new = {SCALARS: records.layout_of(rule).tensor.defaults, "epsilon": 0.0}
    return Bucket(
        real.group,
        columns,
        params=[],
        states=[{key: new[key] for key in new if key in real.states[0]} for _ in sizes],
        per_tensor=late or settings.mode == "tensor",
        late=late,
        roles={0: IDLE},
        to_whiten=real.to_whiten,  # it selects the formulas, and is not read
    )


def _disturb(job: Job, scale: float, seed: int, is_last: bool) -> None:
    """Set the gradients. Before the last step, edit some weights and make a restart due."""
    for bucket in job.buckets:
        for grad in bucket.columns["grad"]:
            grad.copy_(_random(len(grad), seed) * scale)
        for param in bucket.columns.get("param", ()) if is_last else ():
            param[:3] = 100.0
    if is_last and job.stages is not None:
        records.RUN_COUNTS.write([job.record], {"stage_steps": job.stages.length - 1})


def _random(length: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(length, generator=generator, dtype=torch.float32, device="cpu")


def _tensors(job: Job) -> Iterator[tuple[str, Tensor]]:
    """Yield each column. The edited elements go apart, as their travel would hide the others'."""
    for bucket in job.buckets:
        columns = dict(bucket.columns)
        if words := columns.pop(PACKED.name, None):
            columns["z − y"] = list(map(packing.lead_in, words))
            columns["second_moment"] = list(map(packing.moment_in, words))
        for name, column in columns.items():
            if name != "grad" or "param" not in bucket.columns:
                yield name, torch.cat([tensor[3:] for tensor in column])
                yield f"{name} after an edit", torch.cat([tensor[:3] for tensor in column])
