"""One step of any rule, for an optimizer or a clipper: `prepare`, `compute` and `finish`.

The three are separate so that ``torch.compile`` can trace the middle one alone.
"""

from dataclasses import dataclass
from typing import Any

from .._backends import native
from .._backends.host import can_read, can_wait_for, to_number
from .._backends.native import NativeBackend
from .._interfaces.backend import Backend, Decision, Unsupported
from .._interfaces.rule import Preconditioner
from .._state import records, restarts
from .._state.stats import NonFiniteGradientError
from . import triton_step
from .request import Request
from .torch_step import TorchStep
from .tracing import trace_for

LARGE_STEP = 1_000_000  # elements
NO_KERNELS = (
    "clipopt's C kernels were not built, so its steps on the CPU are several times slower. "
    'Reinstall it with a C compiler at hand (pip install -v shows why), or pass backend="torch"'
)


@dataclass(slots=True)
class Step:
    """A request that a backend has taken."""

    request: Request
    backend: Backend
    preconditioners: dict[Preconditioner, list[int]]  # each with the indices of its buckets

    @property
    def is_traceable(self) -> bool:
        """Whether ``torch.compile`` can trace `compute`."""
        return isinstance(self.backend, TorchStep) and not self.preconditioners


def prepare(request: Request) -> Step:
    """Return the step on the first backend that takes it."""
    rule, settings = request.rule, request.settings
    request.across_ranks = request.run.ranks.reduction(request.buckets)
    preconditioners: dict[Preconditioner, list[int]] = {}
    for index, bucket in enumerate(request.buckets):
        if bucket.to_precondition is not None and bucket.has_updates:
            name = str(settings[bucket.group].precondition)
            preconditioners.setdefault(rule.preconditioners[name], []).append(index)
    if preconditioners:
        request.unscale()
    backend = triton_step.prepare(request) if triton_step.is_wanted(request) else None
    return Step(request, backend or _other_backend(request), preconditioners)


def compute(step: Step) -> Decision:
    """Measure the gradients, decide how to clip them, and update unless one is not finite."""
    backend, replicas = step.backend, step.request.run.ranks.replicas
    work = [
        (preconditioner, indices, [step.request.buckets[index] for index in indices])
        for preconditioner, indices in step.preconditioners.items()
    ]
    measurement = backend.measure()
    for preconditioner, indices, buckets in work:
        norms = [measurement.norms[index] for index in indices]
        preconditioner.measure(buckets, norms, measurement.distance_due, replicas)
    decision = backend.decide(measurement)
    gradients: dict[int, list[Any]] = {}
    for preconditioner, indices, buckets in work:
        updates = [decision.updates[index] for index in indices]
        columns = preconditioner.apply(buckets, updates, replicas)
        gradients.update(zip(indices, columns, strict=True))
    backend.apply(decision, gradients)
    return decision


def finish(step: Step, decision: Decision) -> bool:
    """Bring the host up to date, and restart if that is due. Return whether it is known to be."""
    request, backend = step.request, step.backend
    rule, run = request.rule, request.run
    if request.nonfinite == "raise" and to_number(decision.skipped):
        raise NonFiniteGradientError(
            'a gradient is non-finite (NaN or infinity); nothing was changed. nonfinite="skip" '
            "drops such steps"
        )
    if isinstance(backend, TorchStep):
        backend.store(decision)
    run.last_backend = backend.name
    if rule.voting is not None:
        run.ranks.average(request.record, records.layout_of(rule).run, rule.voting.Votes._fields)
    if can_read(decision.skipped) and to_number(decision.skipped):
        run.warn_of_skips()
    _count_absences(request, decision)
    due = decision.restart_due
    due = to_number(due) if can_read(due) else due
    if due is not False and request.work.restart:
        restarts.restart_after_step(rule, request.buckets, due)
    if isinstance(backend, TorchStep):
        run.readback.note(request.record, request.buckets, backend.largest_edit())
    return due is True


def _count_absences(request: Request, decision: Decision) -> None:
    idle, taken = request.run.idle, decision.step_taken
    # What holds only for the first step, or for one in which tensors return, must hold for the
    # next if this one is skipped. These rare steps are worth a host sync.
    is_special = request.late_tensors or not idle.steps
    if can_read(taken) or (is_special and can_wait_for(taken)):
        taken = bool(taken)
    idle.advance(request.idle, taken, request.record)


def _other_backend(request: Request) -> Backend:
    """Return the C kernels if they are allowed and take the step, or else torch operations."""
    request.unscale()
    if request.backend_name != "torch":
        try:
            native.check(request)
            return NativeBackend(request, trace_for(request))
        except Unsupported as reason:
            request.refuse_unless_auto(reason)
            _warn_if_kernels_are_missed(request)
    request.work = request.run.readback.look(request.record, request.buckets, request.stages)
    return TorchStep(request)


def _warn_if_kernels_are_missed(request: Request) -> None:
    run = request.run
    if not native.AVAILABLE and request.example.is_cpu and not run.has_warned(NO_KERNELS):
        numel = sum(tensor.numel() for bucket in request.buckets for tensor in bucket.tensors)
        if numel >= LARGE_STEP:
            run.warn_once(NO_KERNELS)
