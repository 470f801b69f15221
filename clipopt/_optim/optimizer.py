"""The public face that all the optimizers share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, overload

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .._backends.backend import Bucket, State, is_readable_at_once, to_number
from .._backends.torch_ops import TorchBackend
from .._rules.rule import Group, Rule, Settings
from .._torch_compat import is_asked_by_grad_scaler, never_compiled
from .._versions import StateDict, marks
from . import checkpoint, format1_pickles, modes, restarts, triton_step
from .buckets import sort_into_buckets
from .distributed import Ranks, any_parameter, drop_gathered_copies
from .loss_scale import loss_scale_of
from .matrices import refuse_capture
from .options import (
    check_known,
    check_options,
    check_shared,
    constructor_options,
    read_settings,
    read_stages,
)
from .param_state import ParamStates, join_late
from .rates import RateWatch
from .run_state import Run, add_report, copy_sharing_ranks, new_record
from .stats import Stats, make_stats
from .step import Decision, Request, Step, choose_backend, compute, has_work, prepare, store
from .trainers import warn_if_result_is_unused


@dataclass(slots=True)
class _Pending:
    """A step that is prepared, but not yet computed."""

    request: Request
    idle: dict[Tensor, bool]
    step: Step


class ClippedOptimizer(Optimizer):
    """The base class of clipopt's optimizers, for type hints and ``isinstance``.

    In train mode the parameters hold the training weights ``x``, where gradients are taken. The
    result, which you validate and save, may be an average: `eval` puts it in the parameters, and
    `train` puts ``x`` back.
    """

    _name: ClassVar[str]
    _rule: ClassVar[Rule]

    def __init__(self, params: ParamsT, defaults: Group, process_group: Any) -> None:
        self._start(Run(Ranks.find(process_group)))
        defaults = constructor_options(self._rule, defaults)
        super().__init__(params, check_options(self._rule, defaults, defaults))
        restarts.warn_of_vanishing_threshold(self.param_groups)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "run": self._run.to_builtins()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # load_state_dict calls this too, with the state and the groups alone.
        state = format1_pickles.migrate(state)
        if "run" in state:
            self._start(Run.from_builtins(state.pop("run")))
        super().__setstate__(state)
        self._rates.reset(self.param_groups)
        self._states.forget()

    def __deepcopy__(self, memo: dict[int, Any]) -> "ClippedOptimizer":
        return copy_sharing_ranks(self, self._run, memo)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. Late in a run, it starts as it would in a new optimizer."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        first = self.param_groups[0] if self.param_groups else None
        given = {**self.defaults, **param_group}
        options = check_options(
            self._rule, given, [*self.defaults, *given.keys() & self._rule.options]
        )
        check_shared(options, first or options)
        self._check_group(options)
        check_known(param_group, options, self._name)
        super().add_param_group(param_group)
        record = first["progress"] if first else new_record()
        param_group.update(options, progress=record, **marks(self._name))
        if self._rule.widens(options):
            add_report(record)
        self._run.idle.add(param_group["params"])
        self._rates.add(param_group)

    @property
    def stats(self) -> Stats:
        """The last step and the totals. Reading this waits for a GPU; a step does not."""
        stats = self._run.stats(self._record)
        restarts.warn_of_floor(self.param_groups, stats.stage, self._run)
        return stats

    @property
    def stats_nowait(self) -> Stats:
        """`stats` without a wait. Except on the C backend, its fields are device tensors."""
        return make_stats(self._record, wait=False)

    @property
    def active_backend(self) -> str | None:
        """``"fused"`` (C), ``"triton"`` or ``"torch"``: what ran the last step, or ``None``."""
        return self._run.last_backend

    @property
    def in_train_mode(self) -> bool:
        """Whether the parameters hold the training weights, and not the result."""
        return self._record["training"]

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Clip the gradients and take a step. ``.grad`` is left as it is.

        Args:
            closure: Computes the loss and its gradients; its result is returned.
        """
        loss = None
        if closure is not None:
            if not self._run.is_tied:  # or the closure may set the mode, as skorch's does
                self._require_train_mode()
            with torch.enable_grad():
                loss = closure()
        pending = self._step_unless_traceable()
        if pending is not None:
            with torch.no_grad():
                decision = compute(pending.step)
            self._finish_pending(pending, decision)
        return loss

    def eval(self) -> None:
        """Put the result in the parameters, to validate or save the model."""
        self._switch(training=False)

    def train(self, mode: bool = True) -> None:
        """Put the training weights back in the parameters, bit for bit."""
        self._switch(training=mode)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Hold the result in the parameters for the length of a ``with`` block."""
        was_training = self.in_train_mode
        self.eval()
        try:
            yield
        finally:
            self.train(was_training)

    def restart(self) -> None:
        """Start the method again from its result, as a new optimizer would. Totals go on."""
        was_training, record = self.in_train_mode, self._record
        self.eval()
        with torch.inference_mode(False), torch.no_grad():
            for _, param, state in list(self._states.stateful(self)):
                restarts.restart_bucket(self._rule, self._alone(param), "result", training=False)
                modes.drop_saved_weights(self._rule, state)
                state.pop("joined_at", None)
                state.update(self._rule.Scalars()._asdict())
                self._states.note_writes([param])
        for state in (record, *(self.state.get(param, {}) for param in self._all_params())):
            restarts.forget_history(state)
        record.update(training=True, stage=to_number(record["stage"]) + 1, stage_steps=0)
        restarts.warn_of_floor(self.param_groups, record["stage"], self._run)
        self._states.forget()
        self.train(was_training)

    def state_dict(self) -> StateDict:
        """Return the state, which ``torch.load(weights_only=True)`` can read back."""
        self._run.stats(self._record)  # warns of a skip that only the GPU knew of
        export = partial(checkpoint.export, self._name, self._rule, self._run)
        with checkpoint.hooked(self.register_state_dict_post_hook(export, prepend=True)):
            return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load a copy of the state, or raise and change nothing. The backend stays as it is."""
        # torch casts state to the parameters' dtype, so ours goes around it, inside users' hooks.
        loader = checkpoint.Loader(self._name, self._rule, self._run, self._states)
        before = self.register_load_state_dict_pre_hook(loader.set_aside)
        after = self.register_load_state_dict_post_hook(loader.install, prepend=True)
        with checkpoint.hooked(before, after):
            super().load_state_dict(state_dict)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Whether ``GradScaler`` should hand over its scale, and not wait for the device."""
        # Lightning's wrapper is of our class too, but would keep the scale to itself.
        is_wrapper = "_run" not in vars(self)
        return not is_wrapper and self._run.last_backend == "triton" and is_asked_by_grad_scaler()

    @property
    def _record(self) -> State:
        return self.param_groups[0]["progress"]

    def _start(self, run: Run) -> None:
        # Lightning's wrapper forwards reads but not writes, so these are never assigned again.
        self._run = run
        self._states = ParamStates(self._rule, run)
        self._rates = RateWatch(self._rule, run)

    def _check_group(self, options: Group) -> None:
        """Refuse options that this class cannot have."""

    def _before_first_step(self) -> None:
        """Warn of a use that this class serves badly."""

    @never_compiled
    def _require_train_mode(self) -> None:
        if not self.in_train_mode:
            raise RuntimeError("step() was called in eval mode; call optimizer.train() first")

    @never_compiled
    def _step_unless_traceable(self) -> _Pending | None:
        """Take the step, or return it if a compiler should see it computed."""
        groups, record, run, rule = self.param_groups, self._record, self._run, self._rule
        if not record["training"]:
            self._require_train_mode()
        run.read_step_count(record)
        if run.last_backend is None and not run.idle.steps:
            self._before_first_step()
        if run.last_backend is None and any(map(rule.averages, groups)):
            warn_if_result_is_unused(run)
        settings = [
            read_settings(rule, group, self._rates.peak_lr(self, index, group))
            for index, group in enumerate(groups)
        ]
        buckets, idle = self._states.buckets(self, settings)
        if not has_work(run, settings, buckets):
            return None
        returning = run.idle.returning(idle)
        if returning:
            self._start_afresh(returning, settings)
            buckets, idle = self._states.buckets(self, settings)
        request = Request(
            rule,
            run,
            record,
            settings,
            buckets,
            example=buckets[0].tensors[0] if buckets else any_parameter(groups),
            backend_name=groups[0]["backend"],
            nonfinite=groups[0]["nonfinite"],
            stages=read_stages(groups[0]),
            late_tensors=len(returning),
        )
        refuse_capture(buckets)
        loss_scale = loss_scale_of(self)
        if triton_step.is_wanted(request) and (taken := triton_step.take(request, loss_scale)):
            self._finish(request, idle, *taken)
            return None
        if loss_scale is not None and not loss_scale.unscale(buckets):
            return None
        prepared = prepare(request, choose_backend(request))
        if prepared.backend.traceable and not any(bucket.matrices for bucket in buckets):
            return _Pending(request, idle, prepared)
        with torch.no_grad():
            decision = compute(prepared)
        self._finish(request, idle, prepared, decision)
        return None

    @never_compiled
    def _finish_pending(self, pending: _Pending, decision: Decision) -> None:
        self._finish(pending.request, pending.idle, pending.step, decision)

    def _finish(
        self, request: Request, idle: dict[Tensor, bool], prepared: Step, decision: Decision
    ) -> None:
        groups, buckets = self.param_groups, request.buckets
        store(request, prepared, decision, idle)
        due = decision.restart_due
        due = to_number(due) if is_readable_at_once(due) else due
        if due is not False and request.outlook.restart:
            restarts.restart_after_step(self._rule, buckets, due)
        if due is True:
            restarts.warn_of_floor(groups, to_number(self._record["stage"]), self._run)
        for bucket in buckets:
            if bucket.shard is not None or self._states.shares_memory:
                self._states.note_writes(bucket.params)
        if isinstance(prepared.backend, TorchBackend):
            self._run.foresight.note(request.record, buckets, prepared.backend.largest_edit())
        self._rates.review(groups, request, decision)

    def _start_afresh(self, returning: list[Tensor], settings: list[Settings]) -> None:
        """Let parameters that were long idle learn as they would at the start of a run."""
        chosen = set(returning)
        for group, own in zip(self.param_groups, settings, strict=True):
            for param in filter(chosen.__contains__, self._states.distinct(group)):
                restarts.forget_history(self.state[param])
                if own.averages:
                    restarts.restart_bucket(self._rule, self._alone(param), "iterate")
                    self.state[param].update(self._rule.Scalars()._asdict())
                    join_late(self.state[param], self._record)
        self._states.forget()

    def _alone(self, param: Tensor) -> Bucket:
        member = self._states.member(param, self.state[param], None, per_tensor=True, idle=True)
        return sort_into_buckets(0, [member])[0]

    def _all_params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    @never_compiled
    def _switch(self, training: bool) -> None:
        self._run.mode_was_set = True
        if training == self._record["training"]:
            return
        # Lightning validates in inference mode, whose tensors training could not use later.
        with torch.inference_mode(False), torch.no_grad():
            if any(map(self._rule.averages, self.param_groups)):
                drop_gathered_copies(self._all_params(), self._run.cache)
            if training:
                modes.show_training_weights(self._rule, self, self._states)
            else:
                modes.show_result(self._rule, self, self._states, self._run)
        self._record["training"] = bool(training)
        self._run.ranks.share_parameters()
