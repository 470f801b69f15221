"""A few steps of a small model on the Triton and torch backends, which must agree.

The small model has a bucket of each kind that the real one has, so it runs the very kernels that
the real one will. Its steps cover a spike, an edit, a skip and a restart.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._backends.backend import Bucket, State, to_number
from .._backends.torch_ops import TorchBackend
from .._backends.triton.layout import BLOCK_LENGTH, MIN_CHUNK_LENGTH, kind_of
from .._formulas.automatic import History
from .._formulas.widening import BiasTest
from .._rules.rule import Rule, Settings, state_dtype
from .distributed import Ranks
from .restarts import restart_after_step
from .run_state import Run, new_record
from .step import Clock, Request, compute, prepare, write_tables
from .triton_trace import TritonStep

if TYPE_CHECKING:
    from .._backends.triton.launcher import Program

# Two chunks with a tail; a tensor that is not aligned; an empty one.
LENGTHS_AND_OFFSETS = ((MIN_CHUNK_LENGTH + 3, 0), (BLOCK_LENGTH + 1, 1), (0, 0))
GRADIENT_SCALES = (1.0, math.nan, 100.0)
TOLERANCE = 1e-3  # of the furthest that an element has moved


@torch.no_grad()
def compare_with_torch(real: Request, program: "Program") -> None:
    """Raise if the program does not compile, or gives other results than the torch backend."""
    ours, theirs, start = _miniature(real), _miniature(real), _miniature(real)
    for at, scale in enumerate(GRADIENT_SCALES):
        if math.isnan(scale) and real.nonfinite == "raise":
            continue
        for request in (ours, theirs):
            _disturb(request, scale, seed=at, is_last=at == len(GRADIENT_SCALES) - 1)
        TritonStep.prepare(ours, None).replay(program)
        if not real.buckets:  # a rank with no gradient has only to compile
            return
        step = prepare(theirs, TorchBackend(real.rule, theirs.buckets, real.example, {}))
        decision = compute(step)
        write_tables(step, decision.new)
        if to_number(decision.restart_due):
            restart_after_step(real.rule, theirs.buckets, True)
    for (name, found), (_, expected), (_, first) in zip(
        *map(_tensors, (ours, theirs, start)), strict=True
    ):
        rounding = 4 * torch.finfo(expected.dtype).eps
        found, expected = found.float(), expected.float()
        allowed = TOLERANCE * (expected - first).abs().max() + rounding * expected.abs()
        if not ((found - expected).abs() <= allowed).all():
            raise ArithmeticError(f"{name} differs from the torch backend's")
    for name in ("steps", "skipped_steps", "clipped_steps", "stage", "grad_norm"):
        found_number, expected_number = (to_number(it.record[name]) for it in (ours, theirs))
        if not math.isclose(found_number, expected_number, rel_tol=TOLERANCE):
            raise ArithmeticError(f"{name} is {found_number}, and not {expected_number}")


def _miniature(real: Request) -> Request:
    by_kind = {kind_of(it, real.settings[it.group]): it for it in real.buckets}
    return replace(
        real,
        run=Run(Ranks(None, None)),
        record=new_record(),
        settings=list(map(_ordinary, real.settings)),
        buckets=[_small_bucket(real.rule, bucket) for bucket in by_kind.values()],
        late_tensors=0,
    )


def _ordinary(settings: Settings) -> Settings:
    """Replace the rate and the thresholds, with which a warm-up may hardly move."""
    return replace(settings, lr=0.5, lr_nonzero=True, clip=200.0, first_threshold=math.inf)


def _small_bucket(rule: Rule, real: Bucket) -> Bucket:
    device, dtype = real.tensors[0].device, real.tensors[0].dtype
    initial = {spec.name: spec.initial for spec in rule.state} | {"param": "weights"}
    columns: dict[str, list[Tensor]] = {name: [] for name in real.columns}
    for length, offset in LENGTHS_AND_OFFSETS:
        values = {
            "weights": _random(length, 9).to(dtype),
            "uniform": torch.tensor(1e-4, device="cpu"),
        }
        for name, column in columns.items():
            own = state_dtype(dtype) if name not in ("param", "grad") else dtype
            column.append(torch.zeros(offset + length, dtype=own, device=device)[offset:])
            if initial.get(name, "zeros") != "zeros":
                column[-1].copy_(values[initial[name]])
    fresh: State = {}
    for record_type in (rule.Scalars, History, BiasTest, Clock):
        fresh |= record_type()._asdict()
    states = [{it: fresh[it] for it in real.states[0] if it in fresh} for _ in LENGTHS_AND_OFFSETS]
    return replace(real, columns=columns, params=[], states=states, shard=None, sample_offsets={})


def _disturb(request: Request, scale: float, seed: int, is_last: bool) -> None:
    """Set the gradients. Before the last step, edit some weights and make a restart due."""
    for bucket in request.buckets:
        for grad in bucket.columns.get("grad", ()):
            grad.copy_(_random(len(grad), seed) * scale)
        for param in bucket.columns.get("param", ()) if is_last else ():
            param[:3] = 100.0
    if is_last and request.stages is not None:
        request.record["stage_steps"] = request.stages.length - 1


def _random(length: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(length, generator=generator, dtype=torch.float32, device="cpu")


def _tensors(request: Request) -> Iterator[tuple[str, Tensor]]:
    """Yield each column. The edited elements go apart, as their travel would hide the others'."""
    for bucket in request.buckets:
        for name, column in bucket.columns.items():
            if name != "grad" or "param" not in bucket.columns:
                yield name, torch.cat([tensor[3:] for tensor in column])
                yield f"{name} after an edit", torch.cat([tensor[:3] for tensor in column])
