"""One step of any rule on any backend, from top to bottom.

The caller has sorted the tensors into buckets. `prepare` reads the scalars into a backend.
`compute` measures, reduces over ranks, decides and applies; it is what ``torch.compile`` and the
Triton backend trace, so it never branches on a value. `store` writes the new scalars.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from .._backends import native, transfer
from .._backends.backend import (
    Backend,
    Bucket,
    Reduction,
    ScalarTable,
    State,
    Unsupported,
    is_readable_at_once,
    to_number,
)
from .._backends.native import NativeBackend
from .._backends.torch_ops import TorchBackend
from .._formulas import automatic
from .._formulas.arithmetic import LARGEST, Arithmetic, Scalar, replaced
from .._formulas.automatic import History, Thresholds
from .._formulas.clipping import Clip, Norms, bounded_norm, decide_clip
from .._formulas.consensus import Consensus, Votes, count_votes
from .._formulas.stages import Stages, is_stage_over, threshold_ratio
from .._formulas.widening import BiasTest
from .._rules.rule import Row, Rule, Settings
from .foresight import Outlook
from .matrices import first_freshness, whitened_gradients, with_travel
from .run_state import Progress, Report, Run, add_consensus, add_report
from .stats import NonFiniteGradientError

LARGE_STEP = 1_000_000  # elements
NO_KERNELS = (
    "clipopt's C kernels were not built, so its steps on the CPU are several times slower. "
    'Reinstall it with a C compiler at hand (pip install -v shows why), or pass backend="torch"'
)

Records = dict[str, list[Any]]
"""The scalars of the run or of a bucket: each table's name, and its rows."""


class Clock(NamedTuple):
    """The step of the stage at which a tensor joined the run late."""

    joined_at: Scalar = 0.0


@dataclass(slots=True)
class Request:
    """The step that an optimizer or a clipper asks for."""

    rule: Rule
    run: Run
    record: State
    settings: list[Settings]  # of every group, even one with no gradient on this rank
    buckets: list[Bucket]
    example: Tensor  # the scalars go on its device
    backend_name: str
    nonfinite: str
    stages: Stages | None = None
    late_tensors: int = 0
    outlook: Outlook = Outlook()  # noqa: RUF009 (immutable)


@dataclass(slots=True)
class Step:
    """All that `compute` reads. In the last two lists the run comes first, then each bucket."""

    rule: Rule
    backend: Backend
    settings: list[Settings]  # of each bucket
    stages: Stages | None
    is_wanted: Scalar  # false if every lr is 0
    first_threshold: Scalar
    value_mode: bool  # in any group
    measures_distance: bool
    sketches: bool
    late_tensors: Scalar
    across_ranks: Reduction | None
    tables: list[dict[str, ScalarTable]]
    old: list[Records]


@dataclass(slots=True)
class Decision:
    """What `compute` found."""

    step_taken: Scalar
    skipped: Scalar
    restart_due: Scalar
    coefficients: Sequence[list[Any]]
    new: list[Records]


def has_work(run: Run, settings: list[Settings], buckets: list[Bucket]) -> bool:
    """Say whether there is a step to take. A rank with no gradient must still answer the others."""
    has_grads = True in ["grad" in bucket.columns for bucket in buckets]
    may_move = True in [group.lr_nonzero is not False for group in settings]
    return may_move and (has_grads or run.ranks.process_group is not None)


def choose_backend(request: Request) -> Backend:
    """Return the C kernels if they are allowed and take the step, or else torch operations."""
    arguments = request.rule, request.buckets, request.example, request.run.cache
    if request.backend_name != "torch":
        try:
            return NativeBackend(*arguments)
        except Unsupported as reason:
            refuse_unless_auto(request, reason)
            _warn_if_kernels_are_missed(request)
    request.outlook = request.run.foresight.look(request.record, request.buckets, request.stages)
    return TorchBackend(*arguments, request.outlook.edits)


def _warn_if_kernels_are_missed(request: Request) -> None:
    run = request.run
    if not native.AVAILABLE and request.example.is_cpu and not run.has_warned(NO_KERNELS):
        numel = sum(it.numel() for bucket in request.buckets for it in bucket.tensors)
        if numel >= LARGE_STEP:
            run.warn_once(NO_KERNELS)


def refuse_unless_auto(request: Request, reason: Unsupported) -> None:
    """Raise if the user asked for the backend that has declined."""
    if request.backend_name != "auto":
        message = f'backend="{request.backend_name}" cannot run here: {reason}. Use backend="auto".'
        raise RuntimeError(message) from None


def prepare(request: Request, backend: Backend) -> Step:
    """Read the scalars into a backend."""
    rule, settings, placed = request.rule, request.settings, []
    tables = [_tables_of_run(backend, rule, request.record, settings)]
    for index, bucket in enumerate(backend.buckets):
        own = settings[bucket.group]
        own = replace(own, whitens=False) if own.whitens and not bucket.matrices else own
        tables.append(_tables_of_bucket(backend, rule, index, own))
        placed.append(backend.place_settings(index, own))
    is_wanted: Scalar = False
    first_threshold, keeps_history, value_mode = math.inf, False, False
    for group in settings:
        is_wanted = is_wanted is True or group.lr_nonzero | is_wanted
        first_threshold = _lower(group.first_threshold, first_threshold)
        keeps_history = keeps_history or group.keeps_history
        value_mode = value_mode or group.mode == "value"
    return Step(
        rule=rule,
        backend=backend,
        settings=placed,
        stages=request.stages,
        is_wanted=is_wanted,
        first_threshold=backend.place("first_threshold of the model", first_threshold),
        value_mode=value_mode,
        measures_distance=keeps_history
        and rule.distance_from is not None
        and request.outlook.distance,
        sketches="report" in tables[0],
        late_tensors=request.late_tensors,
        across_ranks=request.run.ranks.reduction(request.buckets),
        tables=tables,
        old=[{name: table.read() for name, table in own.items()} for own in tables],
    )


def compute(step: Step) -> Decision:
    """Measure the gradients, decide how to clip them, and update unless one is not finite."""
    backend, ops = step.backend, step.backend.arithmetic()
    (old_run, *old_buckets), (progress,) = step.old, step.old[0]["progress"]

    # Measure, and reduce over ranks.
    distance_due = step.measures_distance and automatic.is_distance_due(progress.stage_steps)
    any_due = _any_distance_due(ops, step, distance_due)
    measured = backend.measure(any_due, step.sketches)
    norms, total = backend.reduce(measured, step.late_tensors, step.across_ranks)
    is_finite = ops.isfinite(total.scaled_sum_sq)
    step_taken, skipped = is_finite & step.is_wanted, ops.not_(is_finite) & step.is_wanted

    # Decide and apply, a bucket at a time.
    shared = _observe_model(ops, step, total, distance_due)
    last_norm = ops.minimum(progress.grad_norm, LARGEST)
    k, consensus = ops.real(progress.stage_steps), None
    if step.rule.takes_votes:
        consensus = count_votes(ops, old_run["consensus"][0], old_run["votes"][0], k)
    model = _Model(k, last_norm, total, shared, distance_due, consensus)
    clips, all_coefficients, new_buckets, votes = [], [], [], []
    for index, bucket in enumerate(backend.buckets):
        old, new = old_buckets[index], dict(old_buckets[index])
        settings = _for_stage(ops, step, step.settings[index], progress.stage)
        rows = norms[index] if bucket.per_tensor else [total]
        if settings.whitens and (not transfer.can_read(any_due) or any_due):
            rows = with_travel(bucket, rows)
        thresholds = [shared] * len(rows)
        if "history" in old:
            thresholds = _observe_tensors(ops, step, settings, old, rows, model)
            new.update(_observed(ops, old, thresholds, step_taken))
        moves, coefficients = False, []
        if not bucket.idle:
            moves = step_taken & settings.lr_nonzero if settings.averages else step_taken
            decided = _decide_bucket(ops, step.rule, settings, old, rows, thresholds, model, bucket)
            clips += [clip for clip, _ in decided]
            coefficients = [own for _, own in decided]
            if consensus is not None:
                votes.append(_sum_votes(ops, step.rule, coefficients, rows, moves))
            if settings.whitens:
                _whiten_and_update(step, index, settings, decided, moves)
            else:
                backend.update(index, settings, coefficients, moves)
        if "scalars" in old:
            new["scalars"] = _remember(ops, old["scalars"], coefficients, moves, step_taken)
        all_coefficients.append(coefficients)
        new_buckets.append(new)

    # Count the step.
    new_run = {"progress": [_count(ops, progress, total, clips, step_taken, skipped)]}
    new_run.update(_observed(ops, old_run, [shared], step_taken))
    if "report" in old_run:
        report = _report(ops, step, norms, all_coefficients, [new_run, *new_buckets])
        new_run["report"] = [ops.choose(step_taken, report, old_run["report"][0])]
    if consensus is not None:
        all_votes = Votes(*[sum(of_buckets) for of_buckets in zip(Votes(), *votes, strict=True)])
        new_run["consensus"] = [ops.choose(step_taken, consensus, old_run["consensus"][0])]
        new_run["votes"] = [ops.choose(step_taken, all_votes, old_run["votes"][0])]
    restart_due = step.stages is not None and _end_stage(ops, step.stages, new_run, new_buckets)
    return Decision(step_taken, skipped, restart_due, all_coefficients, [new_run, *new_buckets])


def store(request: Request, step: Step, decision: Decision, idle: dict[Tensor, bool]) -> None:
    """Store the new scalars, or raise if the user asked to hear of a bad gradient."""
    if request.nonfinite == "raise" and to_number(decision.skipped):
        raise NonFiniteGradientError(
            'a gradient is non-finite (NaN or infinity); nothing was changed. nonfinite="skip" '
            "drops such steps"
        )
    write_tables(step, decision.new)
    run = request.run
    run.last_backend = step.backend.name
    if request.rule.takes_votes:
        run.ranks.average(request.record, Votes._fields)
    if is_readable_at_once(decision.skipped) and to_number(decision.skipped):
        run.warn_of_skips()
    else:
        run.idle.advance(idle)


def write_tables(step: Step, new: list[Records]) -> None:
    """Write new scalars to the tables that the old ones came from."""
    for tables, records in zip(step.tables, new, strict=True):
        for name, rows in records.items():
            tables[name].write(rows)


def _lower(first: Scalar, second: Scalar) -> Scalar:
    if isinstance(first, Tensor):
        return first.clamp(max=second)
    return _lower(second, first) if isinstance(second, Tensor) else min(first, second)


def _tables_of_run(
    backend: Backend, rule: Rule, record: State, settings: list[Settings]
) -> dict[str, ScalarTable]:
    wanted: dict[str, Any] = {"progress": Progress}
    for group in settings:
        if group.keeps_history and group.mode != "tensor":
            wanted["history"] = History
        if group.widens:
            add_report(record)
            wanted["report"] = Report
        if group.widens and group.mode == "global":
            wanted["bias_test"] = BiasTest
    if rule.takes_votes:
        add_consensus(record)
        wanted |= {"consensus": Consensus, "votes": Votes}
    return {name: backend.scalar_table("run", it, [record], False) for name, it in wanted.items()}


def _tables_of_bucket(
    backend: Backend, rule: Rule, index: int, settings: Settings
) -> dict[str, ScalarTable]:
    bucket, tables = backend.buckets[index], {}
    if "missed" in bucket.states[0]:
        tables["scalars"] = backend.scalar_table(index, rule.Scalars, bucket.states, False)
    if bucket.per_tensor and settings.keeps_history:
        tables["history"] = backend.scalar_table(index, History, bucket.states, True)
    if settings.widens and settings.mode == "tensor":
        for state in bucket.states:
            if "widening" not in state:
                state.update(BiasTest()._asdict())
        tables["bias_test"] = backend.scalar_table(index, BiasTest, bucket.states, True)
    if bucket.late:
        tables["clock"] = backend.scalar_table(index, Clock, bucket.states, True)
    return tables


def _any_distance_due(ops: Arithmetic, step: Step, due: Scalar) -> Scalar:
    """Tensors that joined late need their distance as often as a new run does."""
    stage_steps = step.old[0]["progress"][0].stage_steps
    for old in step.old if step.measures_distance else ():
        for clock in old.get("clock", ()):
            due = due | ops.any(_is_due_early(stage_steps - clock.joined_at))
    return due


def decide_row(
    ops: Arithmetic,
    rule: Rule,
    settings: Settings,
    k: Scalar,
    norms: Norms,
    own: Thresholds,
    scalars: Any,
    clipped_by: tuple[Norms, Thresholds],
    last_norm: Scalar,
    consensus: Consensus | None,
    freshness: Scalar = 0.0,
) -> tuple[Clip, Any]:
    """Return a row's clipping, and the rule's coefficients."""
    clip_norms, thresholds = clipped_by
    if not settings.auto:
        threshold = rule.fixed_threshold(ops, settings, k)
    else:
        threshold = thresholds.value if settings.mode == "value" else thresholds.norm
    clip, recent_rms = decide_clip(ops, clip_norms, threshold, settings.mode), 0.0
    if settings.averages:
        recent = ops.maximum(
            bounded_norm(ops, norms), ops.maximum(last_norm, own.history.typical_norm)
        )
        root = ops.sqrt(ops.maximum(norms.numel, 1.0))
        allowed = threshold if settings.mode == "value" else threshold / root
        recent_rms = ops.minimum(recent / root, allowed)
    row = Row(
        k=k,
        norms=norms,
        history=own.history,
        typical_norm=own.typical_norm,
        distance_due=own.distance_due,
        clip=clip,
        scalars=scalars,
        recent_rms=recent_rms,
        consensus=consensus,
        freshness=freshness,
    )
    return clip, rule.coefficients(ops, settings, row)


@dataclass(slots=True)
class _Model:
    """What a step has found out about the model as a whole."""

    k: Scalar
    last_norm: Scalar
    norms: Norms
    thresholds: Thresholds
    distance_due: Scalar
    consensus: Consensus | None


def _observe_tensors(
    ops: Arithmetic, step: Step, settings: Settings, old: Records, norms: list[Norms], model: _Model
) -> list[Thresholds]:
    """Return the thresholds of tensors that each have a history."""
    dues = [model.distance_due] * len(norms)
    if "clock" in old and step.measures_distance:
        dues = [model.distance_due | _is_due_early(model.k - it.joined_at) for it in old["clock"]]
    tests = old.get("bias_test", [None] * len(norms))
    return [
        automatic.observe(
            ops,
            history,
            tests[at],
            norms[at],
            settings.first_threshold,
            value_mode=False,
            distance_due=dues[at],
            headroom=step.rule.headroom(ops, history.strides),
            widening_factor=step.rule.widening_factor,
            next_radius=step.rule.next_radius,
        )
        for at, history in enumerate(old["history"])
    ]


def _observed(
    ops: Arithmetic, old: Records, thresholds: list[Thresholds], taken: Scalar
) -> Records:
    """Return the histories and the tests for bias that a step leaves."""
    return {
        name: [
            ops.choose(taken, getattr(thresholds[at], name), it) for at, it in enumerate(old[name])
        ]
        for name in ("history", "bias_test")
        if name in old
    }


def _decide_bucket(
    ops: Arithmetic,
    rule: Rule,
    settings: Settings,
    old: Records,
    norms: list[Norms],
    thresholds: list[Thresholds],
    model: _Model,
    bucket: Bucket,
) -> list[tuple[Clip, Any]]:
    """Return the clipping and the coefficients for all of a bucket's tensors, or for each."""
    whitens = settings.whitens and settings.lr_nonzero is not False
    freshness = first_freshness(bucket, norms) if whitens else [0.0] * len(norms)

    def decide(at: int, scalars: Any) -> Any:
        row, own = norms[at], thresholds[at]
        last_norm = model.last_norm
        if bucket.per_tensor:
            last_norm = last_norm * ops.sqrt(row.numel / ops.maximum(model.norms.numel, 1.0))
        # A tensor that joined late has its own step size, but in global mode not its own clipping.
        clipped_by = (row, own) if settings.mode == "tensor" else (model.norms, model.thresholds)
        k = model.k - old["clock"][at].joined_at if "clock" in old else model.k
        return decide_row(
            ops,
            rule,
            settings,
            k,
            row,
            own,
            scalars,
            clipped_by,
            last_norm,
            model.consensus,
            freshness[at],
        )

    scalars = old.get("scalars", [None])
    if len(scalars) == 1:
        return [decide(at, scalars[0]) for at in range(len(norms))]
    if len(norms) > 1:
        return [decide(at, own) for at, own in enumerate(scalars)]
    # One row, whose tensors have missed different numbers of steps.
    decided = {own: decide(0, own) for own in set(scalars)}
    return [decided[own] for own in scalars]


def _sum_votes(
    ops: Arithmetic, rule: Rule, coefficients: list[Any], norms: list[Norms], moves: Scalar
) -> list[Scalar]:
    """Return each field of `Votes`, summed over those tensors of a bucket that move."""
    votes = [rule.vote(ops, own, row.numel) for own, row in zip(coefficients, norms, strict=True)]
    return [ops.total(sum(field) * moves) for field in zip(*votes, strict=True)]


def _whiten_and_update(
    step: Step, index: int, settings: Settings, decided: list[tuple[Clip, Any]], moves: Scalar
) -> None:
    if not transfer.can_read(moves) or moves:
        backend, bucket = step.backend, step.backend.buckets[index]
        backend.replace_gradients(index, whitened_gradients(bucket, decided, moves))
        coefficients = [step.rule.after_whitening(own) for _, own in decided]
        backend.update(index, settings, coefficients, moves)


def _remember(
    ops: Arithmetic, old: list[Any], coefficients: list[Any], moves: Scalar, taken: Scalar
) -> list[Any]:
    """Return the tensors' scalars after a step. They take coefficients by their names."""
    record_type = type(old[0])
    if moves is not True:
        waiting = [replaced(it, missed=it.missed + taken) for it in old]
        if moves is False:
            return waiting
    moved = [
        record_type(
            *[0.0 if name == "missed" else getattr(own, name) for name in record_type._fields]
        )
        for own in coefficients
    ]
    return moved if moves is True else [ops.choose(moves, moved[0], waiting[0])]


def _is_due_early(k: Scalar) -> Scalar:
    return (k < automatic.EARLY_STEPS) & automatic.is_distance_due(k)


def _observe_model(ops: Arithmetic, step: Step, total: Norms, distance_due: Scalar) -> Thresholds:
    if "history" not in step.old[0]:
        return automatic.NO_THRESHOLDS
    return automatic.observe(
        ops,
        step.old[0]["history"][0],
        step.old[0].get("bias_test", [None])[0],
        total,
        step.first_threshold,
        value_mode=step.value_mode,
        distance_due=distance_due,
        headroom=step.rule.headroom(ops, step.old[0]["history"][0].strides),
        widening_factor=step.rule.widening_factor,
        next_radius=step.rule.next_radius,
    )


def _report(
    ops: Arithmetic,
    step: Step,
    norms: list[list[Norms]],
    coefficients: list[list[Any]],
    new: list[Records],
) -> Report:
    widening, weighted_lr, numel = 1.0, 0.0, 0.0
    for records in new:
        for test in records.get("bias_test", ()):
            widening = ops.maximum(ops.greatest(test.widening), widening)
    for index, rows in enumerate(coefficients if step.rule.reports_effective_lr else ()):
        for at, own in enumerate(rows):
            weighted_lr = weighted_lr + ops.total(own.effective_lr * norms[index][at].numel)
            numel = numel + ops.total(norms[index][at].numel)
    return Report(effective_lr=weighted_lr / ops.maximum(numel, 1.0), clip_widening=widening)


def _for_stage(ops: Arithmetic, step: Step, settings: Settings, stage: Scalar) -> Settings:
    if step.stages is None:
        return settings
    ratio = threshold_ratio(ops, step.stages, settings.clip_decay, stage)
    return replace(settings, clip=settings.clip * ratio)


def _count(
    ops: Arithmetic, old: Progress, total: Norms, clips: list[Clip], taken: Scalar, skipped: Scalar
) -> Progress:
    threshold = math.inf if clips else old.clip_level
    clipped = taken & False
    for clip in clips:
        threshold = ops.minimum(ops.least(clip.threshold), threshold)
        clipped = clipped | ops.any(clip.active)
    return Progress(
        steps=old.steps + taken,
        clipped_steps=old.clipped_steps + (clipped & taken),
        skipped_steps=old.skipped_steps + skipped,
        stage=old.stage,
        stage_steps=old.stage_steps + taken,
        grad_norm=ops.where(taken, total.max_abs * ops.sqrt(total.scaled_sum_sq), old.grad_norm),
        clip_level=ops.where(taken, threshold, old.clip_level),
        clipped=ops.where(taken, clipped, old.clipped),
        skipped=skipped | (old.skipped & ops.not_(taken)),
    )


def _end_stage(ops: Arithmetic, stages: Stages, run: Records, buckets: list[Records]) -> Scalar:
    """If this step ends a stage, set the new scalars to those of the next. Return whether."""
    (progress,) = run["progress"]
    due = is_stage_over(stages, progress.stage, progress.stage_steps)
    if due is not False:
        stage_steps = progress.stage_steps * ops.not_(due)
        run["progress"] = [replaced(progress, stage=progress.stage + due, stage_steps=stage_steps)]
        for records in (run, *buckets):
            for name in ("history", "bias_test", "clock"):
                if name in records:
                    records[name] = [ops.choose(due, type(it)(), it) for it in records[name]]
    return due
