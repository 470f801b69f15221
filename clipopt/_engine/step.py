"""One step of any rule: `prepare_step`, `compute_step` and `finish_step`.

The three are separate so that ``torch.compile`` can trace the middle one alone.
"""

from dataclasses import dataclass

from .._backends import native
from .._backends.backend import Backend, Decision, Job, Unsupported
from .._backends.host import can_read, can_wait_for, to_number
from .._backends.native import NativeBackend
from .._matrix import preconditioner
from .._methods.consensus import Votes
from .._methods.rule import Bucket, Settings
from . import modes, records, triton_step
from .run import Run
from .stats import NonFiniteGradientError
from .torch_step import TorchStep
from .tracing import trace_for

LARGE_STEP = 1_000_000  # elements
NO_KERNELS = (
    "clipopt's C kernels were not built, so its steps on the CPU are several times slower. "
    'Reinstall it with a C compiler at hand (pip install -v shows why), or pass backend="torch"'
)


@dataclass(slots=True)
class Step:
    """A job that a backend has taken."""

    run: Run
    job: Job
    backend: Backend
    whitened: dict[int, Bucket]  # those with precondition="matrix" that it updates, by index

    @property
    def is_traceable(self) -> bool:
        """Whether ``torch.compile`` can trace `compute_step`."""
        return isinstance(self.backend, TorchStep) and not self.whitened


def has_work(run: Run, settings: list[Settings], buckets: list[Bucket]) -> bool:
    """Say whether there is a step to take. A rank with no gradient must still answer the others."""
    has_grads = any(grad is not None for bucket in buckets for grad in bucket.columns["grad"])
    may_move = True in [group.lr_nonzero is not False for group in settings]
    return may_move and (has_grads or run.ranks.process_group is not None)


def prepare_step(run: Run, job: Job) -> Step:
    """Return the step on the first backend that takes it."""
    job.across_ranks = run.ranks.reduction(job.buckets)
    whitened = {
        index: bucket
        for index, bucket in enumerate(job.buckets)
        if bucket.to_whiten is not None and bucket.has_updates
    }
    if whitened:
        job.unscale()
    backend = triton_step.prepare(job) if triton_step.is_wanted(job) else None
    return Step(run, job, backend or _other_backend(run, job), whitened)


def compute_step(step: Step) -> Decision:
    """Measure the gradients, decide how to clip them, and update unless one is not finite."""
    backend, replicas = step.backend, step.run.ranks.replicas
    indices, buckets = list(step.whitened), list(step.whitened.values())
    measurement = backend.measure()
    if buckets:
        norms = [measurement.norms[index] for index in indices]
        preconditioner.measure(buckets, norms, measurement.distance_due, replicas)
    decision, gradients = backend.decide(measurement), {}
    if buckets:
        updates = [decision.updates[index] for index in indices]
        columns = preconditioner.apply(buckets, updates, replicas)
        gradients = dict(zip(indices, columns, strict=True))
    backend.apply(decision, gradients)
    return decision


def finish_step(step: Step, decision: Decision) -> bool:
    """Bring the host up to date, and restart if that is due. Return whether it is known to be."""
    job, backend = step.job, step.backend
    rule, run = job.rule, step.run
    if job.nonfinite == "raise" and to_number(decision.skipped):
        raise NonFiniteGradientError(
            'a gradient is non-finite (NaN or infinity); nothing was changed. nonfinite="skip" '
            "drops such steps"
        )
    if isinstance(backend, TorchStep):
        backend.store(decision)
    run.last_backend = backend.name
    if rule.has_consensus:
        run.ranks.average(job.record, records.layout_of(rule).run, Votes._fields)
    if can_read(decision.skipped) and to_number(decision.skipped):
        run.warn_of_skips()
    _count_absences(run, job, decision)
    due = decision.restart_due
    due = to_number(due) if can_read(due) else due
    if due is not False and job.work.restart:
        modes.restart_after_step(rule, job.buckets, due)
    if isinstance(backend, TorchStep):
        run.readback.note(job.record, job.buckets, backend.largest_edit())
    return due is True


def _count_absences(run: Run, job: Job, decision: Decision) -> None:
    idle, taken = run.idle, decision.step_taken
    # What holds only for the first step, or for one in which tensors return, must hold for the
    # next if this one is skipped. These rare steps are worth a host sync.
    is_special = job.late_tensors or not idle.steps
    if can_read(taken) or (is_special and can_wait_for(taken)):
        taken = bool(taken)
    idle.advance(job.idle, taken, job.record)


def _other_backend(run: Run, job: Job) -> Backend:
    """Return the C kernels if they are allowed and take the step, or else torch operations."""
    job.unscale()
    if job.backend_name != "torch":
        try:
            native.check(job)
            return NativeBackend(job, trace_for(job))
        except Unsupported as reason:
            job.refuse_unless_auto(reason)
            _warn_if_kernels_are_missed(run, job)
    job.work = run.readback.look(job.record, job.buckets, job.stages)
    return TorchStep(job)


def _warn_if_kernels_are_missed(run: Run, job: Job) -> None:
    if not native.AVAILABLE and job.example.is_cpu and not run.has_warned(NO_KERNELS):
        numel = sum(tensor.numel() for bucket in job.buckets for tensor in bucket.tensors)
        if numel >= LARGE_STEP:
            run.warn_once(NO_KERNELS)
