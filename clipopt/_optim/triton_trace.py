"""`step.compute` on the Triton backend: traced once, and then replayed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._backends.backend import Bucket
from .._backends.triton import TritonBackend
from .._formulas.arithmetic import Scalar
from .loss_scale import LossScale
from .step import Decision, Request, Step, compute, prepare, write_tables

if TYPE_CHECKING:
    from .._backends.triton.launcher import Launcher, Program


class TritonStep(NamedTuple):
    """A prepared step, all of whose numbers are inputs of a kernel."""

    request: Request
    backend: TritonBackend
    step: Step
    loss_scale: LossScale | None
    unscale: Scalar

    @classmethod
    def prepare(cls, request: Request, loss_scale: LossScale | None) -> "TritonStep":
        """Return the step, or raise `Unsupported`."""
        backend = TritonBackend(
            request.rule, request.buckets, request.settings, request.example, request.run.cache
        )
        step = prepare(request, backend)
        scale, overflow = loss_scale or (None, 0.0)
        is_wanted = backend.place("is_wanted", step.is_wanted) > 0.0
        step.is_wanted = is_wanted & (backend.place("overflow", overflow) == 0.0)
        # Across ranks the count travels with the norms.
        late_tensors = 0 if step.across_ranks else request.late_tensors
        step.late_tensors = backend.place("late_tensors", late_tensors)
        unscale = 1.0 / backend.place("loss_scale", 1.0 if scale is None else scale)
        return cls(request, backend, step, loss_scale, unscale)

    def signature(self) -> tuple[Any, ...]:
        """Return all that `trace` depends on."""
        step, kinds = self.step, tuple(self.backend.layout.kinds)
        of_run = step.stages, step.value_mode, step.measures_distance, *step.tables[0]
        return type(step.rule), self.backend.device, kinds, self.request.nonfinite, of_run

    def trace(self) -> "Program":
        """Run the formulas on expressions, and return them as kernels."""
        step, backend, ops = self.step, self.backend, self.backend.arithmetic()
        decision = compute(step)
        if self.request.nonfinite == "raise":
            (old,), (new,) = step.old[0]["progress"], decision.new[0]["progress"]
            decision.new[0]["progress"] = [ops.choose(decision.skipped, old, new)]
        write_tables(step, decision.new)
        for index, bucket in enumerate(backend.buckets):
            values = {"restarts": decision.restart_due, "is_frozen": bucket.frozen}
            for scalars in decision.new[1 + index].get("scalars", ()):
                values |= {f"stored_{name}": it for name, it in scalars._asdict().items()}
            backend.pass_to_kernel(index, {**values, "unscale": self.unscale})
        return backend.generate(decision.step_taken, decision.skipped)

    def replay(self, program: "Program") -> Decision:
        """Take the step. The kernels store the scalars and restart, so the host is left neither."""
        scale = None if self.loss_scale is None else self.loss_scale.scale
        results = self.backend.launch(
            program, scale, self.step.across_ranks, self.request.late_tensors
        )
        return Decision(
            step_taken=results.step_taken,
            skipped=results.skipped,
            restart_due=False,
            coefficients=_LazyCoefficients(results, self.request.buckets),
            new=[{} for _ in self.step.tables],
        )


class _LazyCoefficients(Sequence[list[Any]]):
    """Each bucket's coefficients, which few steps look at."""

    def __init__(self, results: "Launcher", buckets: list[Bucket]) -> None:
        self._results, self._buckets = results, buckets

    def __len__(self) -> int:
        return len(self._buckets)

    def __getitem__(self, index: Any) -> Any:
        return [] if self._buckets[index].idle else [self._results.coefficients_of(index)]
