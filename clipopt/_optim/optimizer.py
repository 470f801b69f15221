"""The public face that all the optimizers share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar, overload

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .. import _checks, _torch_compat
from .._backends.backend import Decision, Job
from .._checks import FORMAT_VERSION, StateDict, header
from .._engine import modes, records
from .._engine.atomic import call_with_hooks, complete, replace_entries
from .._engine.buckets import scatter_used_rows
from .._engine.options import (
    check_known,
    check_options,
    check_shared,
    constructor_options,
    peak_lr,
    read_settings,
    read_stages,
)
from .._engine.param_state import ParamStates
from .._engine.ranks import Ranks, any_parameter, drop_gathered_copies
from .._engine.records import RECORD
from .._engine.run import IdleLog, Run, RunOwner
from .._engine.state_tensors import IN_TRAIN_MODE, PENDING_EDIT, TRAINING_WEIGHTS, tensors_in
from .._engine.stats import Names, Stats, Tracked, name_parameters
from .._engine.step import Step, compute_step, finish_step, has_work, prepare_step
from .._methods.rule import FROZEN, IDLE, Group, Rule, Settings, State
from . import advice, migrations, state_dicts
from .link import NO_PARAMETERS, Link

Params = ParamsT | nn.Module


class ClippedOptimizer(RunOwner, Optimizer):
    """The base class of clipopt's optimizers, for type hints and ``isinstance``.

    In train mode the parameters hold the training weights ``x``, where gradients are taken. Most
    methods also keep averaged weights, which are the ones to validate and save: `eval` puts them
    in the parameters, and `train` puts ``x`` back. An optimizer that was given its model does both
    by itself.
    """

    _name: ClassVar[str]
    _rule: ClassVar[Rule]

    def __init__(
        self,
        params: Params,
        defaults: Group,
        process_group: ProcessGroup | None,
        replicas: ProcessGroup | None = None,
    ) -> None:
        self._start(Run(self._rule, Ranks.find(process_group, replicas)))
        model, defaults = defaults.get("model"), constructor_options(self._rule, defaults)
        _checks.require(isinstance(model, nn.Module | None), "model", model, "a torch.nn.Module")
        if isinstance(params, nn.Module) and not isinstance(params, nn.ParameterList):
            model, params = params if model is None else model, params.parameters()
        super().__init__(params, check_options(self._rule, defaults, defaults))
        advice.warn_of_vanishing_threshold(self.param_groups)
        if self._run.ranks.zero is not None:
            self._run.ranks.zero().register_state_dict_post_hook(self._add_notes_for_zero)
        if model is not None:
            if set(self._all_params()).isdisjoint(model.parameters()):
                raise ValueError(NO_PARAMETERS)
            Link.join(self, model)
            self._given_model = model

    def __getstate__(self) -> StateDict:
        linked = {}
        if self._run.link is not None and self._run.idle.steps:
            self.eval()  # as a copy of the model does
        if self._run.link is not None and "_given_model" in vars(self):
            linked["_given_model"] = self._given_model
        return {"run": self._current_run.to_builtins(), **linked, **super().__getstate__()}

    def __setstate__(self, state: StateDict) -> None:
        # load_state_dict calls this too, with the state and the groups alone.
        state = migrations.migrate_pickle(state, self._name)
        run = state.pop("run", None)
        super().__setstate__(state)
        if run is not None:
            self._start(Run.from_builtins(self._rule, run))
            # A model that holds its optimizer is still empty here.
            if "_given_model" in state and vars(self._given_model):
                self._run.record["training"] = self.param_groups[0][RECORD]["training"]
                Link.join(self, self._given_model)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. Late in a run, it starts as it would in a new optimizer."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        record = self._record if self.param_groups else records.new_record(self._rule)
        first = self.param_groups[0] if self.param_groups else None
        given = {**self.defaults, **param_group}
        names = [*self.defaults, *given.keys() & self._rule.options]
        options = check_options(self._rule, given, names)
        check_shared(options, first or options)
        self._check_group(options)
        check_known(param_group, options, self._name)
        advice.warn_of_adam_options(param_group, self._name, self._run)
        super().add_param_group(param_group)
        param_group.update({**options, **header(self._name), RECORD: record})
        self._run.record = record
        self._run.idle.add(param_group["params"])
        self._rates.add(param_group)
        if self._run.link is not None:
            self._run.link.attach()
        elif self._rule.averaging.is_on(param_group):
            self._run.modules.search(param_group["params"])

    @property
    def stats(self) -> Stats:
        """The last step and the totals. Reading this is a host sync on a GPU; a step is not."""
        stats = super().stats
        advice.warn_of_floor(self.param_groups, stats.stage, self._run)
        return stats

    @property
    def in_train_mode(self) -> bool:
        """Whether the parameters hold the training weights, and not the averaged ones."""
        return self._record["training"]

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], object]) -> Any: ...
    def step(self, closure: Callable[[], object] | None = None) -> Any:
        """Clip the gradients and take a step. ``.grad`` is left as it is.

        Args:
            closure: Computes the loss and its gradients; its result is returned.
        """
        loss = None
        if closure is not None:
            if self._run.link is None:
                self._require_train_mode()
            else:
                self._run.link.expect_gradients()
            with torch.enable_grad():
                loss = closure()
        step = self._step_unless_traceable()
        if step is not None:  # the torch backend's; a compiled kernel's has been taken
            with torch.no_grad():
                decision = compute_step(step)
            self._finish_traced(step, decision)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients. To a linked model this announces a training pass."""
        super().zero_grad(set_to_none)
        if self._run.link is not None:
            self._run.link.expect_gradients()

    def unlink(self) -> None:
        """Take the optimizer's hooks off its model. The parameters keep the weights they hold."""
        if self._run.link is not None:
            self._run.link.leave(self)
            self._run.modules.search(self._all_params(), forgets=True)

    def eval(self) -> None:
        """Put the averaged weights in the parameters, to validate or save the model.

        BatchNorm's statistics are recomputed for them, from recent batches. Where that cannot be
        done, the training weights stay, to which the statistics belong.
        """
        self.train(False)

    def train(self, mode: bool = True) -> None:
        """Put the training weights back in the parameters, bit for bit."""
        if self._run.link is not None:
            self._run.link.show(mode)
        elif mode != self.in_train_mode:
            self._set_mode(mode)
            if not mode and self._run.modules.are_stale() and not self._run.modules.refresh():
                self._set_mode(training=True)
                self._set_mode(training=False, averages=False)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Hold the averaged weights in the parameters for the length of a ``with`` block."""
        was_training = self.in_train_mode
        self.eval()
        try:
            with nullcontext() if self._run.link is None else self._run.link.pinned():
                yield
        finally:
            self.train(was_training)

    def restart(self) -> None:
        """Start the method again from its averaged weights. The totals in `stats` go on."""
        was_training, record, rule = self.in_train_mode, self._record, self._rule
        if self._run.modules.are_stale():  # eval mode may be showing the training weights
            self.train()
        self._set_mode(training=False)
        with torch.inference_mode(False), torch.no_grad():
            for _, param, state in list(self._states.stateful(self)):
                alone = self._states.alone(param, state, IDLE)
                modes.restart_bucket(rule, alone, IDLE, training=False)
                state |= {records.LATE: False} | IN_TRAIN_MODE if TRAINING_WEIGHTS in state else {}
                self._states.note_writes([param])
        states = [self.state.get(param, {}) for param in self._all_params()]
        records.reset_tensors(rule, states, rule.Scalars)
        self._states.set_first_scalars(list(self._states.stateful(self)))
        records.begin_stage(rule, record)
        record["training"] = True
        advice.warn_of_floor(self.param_groups, records.count(record, "stage"), self._run)
        self._states.forget()
        self.train(was_training)

    def select_rows(self, param: Tensor, rows: Tensor) -> nn.Parameter:
        """Return a new parameter of some of another's rows, which takes its place and their state.

        It is for code that clones or prunes rows, as Gaussian splatting does. Put the result in
        the model. With ``precondition="matrix"`` its whitening begins again.

        Args:
            param: One of the optimizer's parameters.
            rows: Indices, which may repeat, or a mask.
        """
        if not any(param is other for other in self._all_params()):
            raise ValueError("param is none of this optimizer's parameters")
        new, state = nn.Parameter(param.detach()[rows], param.requires_grad), self.state.get(param)
        if state is not None:
            names = (spec.name for spec in tensors_in(self._rule, state) if spec.shape is None)
            self.state[new] = state | {name: state[name][rows] for name in names}
            del self.state[param]
        for group in self.param_groups:
            group["params"] = [new if other is param else other for other in group["params"]]
        if param in (absences := self._run.idle.absences):
            absences[new] = absences.pop(param)
        return new

    def state_dict(self) -> StateDict:
        """Return the state, which ``torch.load(weights_only=True)`` can read back."""
        return self._state_dict(whole=False)

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load a copy of the state, or raise and change nothing. The backend stays as it is."""
        run, loaded = self._current_run, []
        state, groups, record, idle = self.state, self.param_groups, run.record, run.idle

        # torch casts state to the parameters' dtype, so ours goes around it, inside users' hooks.
        def take_state(_: Optimizer, saved: StateDict) -> StateDict:
            loaded.append(self._read(saved, copies=True))
            keys = {key for group in saved["param_groups"] for key in group["params"]}
            others = {k: deepcopy(value) for k, value in saved["state"].items() if k not in keys}
            placeholders = [{"params": group["params"]} for group in saved["param_groups"]]
            return {"state": others, "param_groups": placeholders}

        def undo() -> None:
            self.state, self.param_groups, run.record, run.idle = state, groups, record, idle

        try:
            call_with_hooks(
                partial(super().load_state_dict, state_dict),
                (self.register_load_state_dict_pre_hook, take_state),
                (
                    partial(self.register_load_state_dict_post_hook, prepend=True),
                    lambda _: self._install(*loaded),
                ),
            )
        except BaseException:
            complete(undo)
            raise

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Whether ``GradScaler`` should hand over its scale, and call step() on an overflow too.

        That spares the Triton backend a host sync. Where a step makes collectives, it is so on any
        backend: ranks that fell back to another one must still make the same calls.
        """
        # Lightning's wrapper is of our class too, but would keep the scale to itself.
        if "_run" not in vars(self) or not _torch_compat.is_asked_by_grad_scaler():
            return False
        if self._run.last_backend == "triton" or self._run.ranks.process_group is not None:
            return True
        return any(map(_torch_compat.is_dtensor, self._all_params()))

    @property
    def _current_run(self) -> Run:
        """The run, once it has taken in groups that were loaded around `load_state_dict`."""
        first = self.param_groups[0]
        if first.get(RECORD) is not self._run.record or first["format_version"] != FORMAT_VERSION:
            self._adopt()
        return self._run

    @property
    def _record(self) -> State:
        return self._current_run.record

    def _read(self, saved: StateDict, copies: bool) -> state_dicts.Loaded:
        return state_dicts.read(self, saved, name=self._name, keeper=self._states, copies=copies)

    def _adopt(self) -> None:
        """Take in groups and states that pickle, ZeRO or a wrapper has put here as they were."""
        loaded = self._read({"state": self.state, "param_groups": self.param_groups}, copies=False)
        loaded.idle.absences = loaded.idle.absences or self._run.idle.absences  # as pickled
        loaded.on_model.update(self._run.notes_on_model() | loaded.on_model)
        complete(partial(self._install, loaded))

    def _install(self, loaded: state_dicts.Loaded) -> None:
        run = self._run
        zero = None if run.ranks.zero is None else run.ranks.zero()
        self.state.update(loaded.states)
        # ZeRO copies its own groups over ours before each step.
        for groups in (self.param_groups, *([zero.param_groups] if zero else ())):
            for group, new in zip(groups, loaded.groups, strict=True):
                kept = {key: group[key] for key in ("params", "param_names") if key in group}
                replace_entries(group, kept | new | {"params": group["params"]})
        run.record, run.idle = loaded.groups[0][RECORD], loaded.idle
        run.read_notes_on_model(loaded.on_model)
        run.showed_averaged = self._shows_unedited_average()
        run.cache.clear()
        self._rates.reset(self.param_groups)
        self._states.forget()

    def _add_notes_for_zero(self, _: Optimizer, packed: StateDict) -> None:
        """ZeRO saves its own groups, and takes only the parameters' states from `state_dict`."""
        notes = state_dicts.notes_as_text(state_dicts.notes_on_run(self._run), IdleLog(), [])
        for group in packed["param_groups"]:
            group.update({**header(self._name), RECORD: notes})

    def _start(self, run: Run) -> None:
        # Lightning's wrapper forwards reads but not writes, so these are never assigned again.
        self._run = run
        self._states = ParamStates(run)
        self._rates = advice.RateWatch(run)

    def _tracked(self, names: Names) -> list[Tracked]:
        link = self._run.link
        name_of = name_parameters(
            self.param_groups, link.model if names is None and link else names
        )
        fields = records.layout_of(self._current_run.rule).tensor
        return [
            Tracked(name_of[param], param, self.state.get(param, {}), fields, group["clip_mode"])
            for group in self.param_groups
            for param in self._states.distinct(group)
        ]

    def _state_dict(self, whole: bool) -> StateDict:
        self._current_run.stats()  # warns of a skip that only the GPU knew of
        write = partial(state_dicts.write, name=self._name, keeper=self._states, whole=whole)
        register = partial(self.register_state_dict_post_hook, prepend=True)
        # A linked model saves its averaged weights, so the optimizer must save the others.
        is_linked = self._run.link is not None and self._run.idle.steps > 0
        with self.evaluating() if is_linked else nullcontext():
            return call_with_hooks(super().state_dict, (register, write))

    def _check_group(self, options: Group) -> None:
        """Refuse options that this class cannot have."""

    @_torch_compat.never_compiled
    def _require_train_mode(self) -> None:
        if not self.in_train_mode:
            raise RuntimeError("step() was called in eval mode; call optimizer.train() first")

    @_torch_compat.never_compiled
    def _step_unless_traceable(self) -> Step | None:
        """Take the step, or return it if a compiler should see it computed."""
        step, states = None, self._states
        try:
            step = self._prepare_step()
            if step is None or (step.is_traceable and states.undo is None):
                return step
            with torch.no_grad():
                decision = compute_step(step)
        except BaseException:
            # Once weights have moved, the state that was made for them must stay.
            if states.undo is not None and (step is None or not step.backend.writes):
                complete(states.undo)
            raise
        finally:
            states.undo = None
        self._finish(step, decision)
        return None

    def _prepare_step(self) -> Step | None:
        run, groups, rule = self._current_run, self.param_groups, self._rule
        record = run.record
        if run.link is not None:
            run.link.before_step()
        run.modules.count_step(run.idle.steps)
        # torch.distributed.checkpoint has a new optimizer make its state by a step at lr=0.
        if not record["training"] and (self.state or any(group["lr"] for group in groups)):
            self._require_train_mode()
        run.read_step_count()
        if (run.showed_averaged or run.model_was_loaded) and record["training"]:
            with torch.no_grad():
                modes.Switch(self, self._states).restart_average_if_replaced()
            run.showed_averaged = run.model_was_loaded = False
        settings = [read_settings(rule, g, peak_lr(rule, g, not run.idle.steps)) for g in groups]
        buckets, idle = self._states.buckets(self, settings)
        if not has_work(run, settings, buckets):
            return None
        returning = run.idle.returning(idle, record)
        if returning:
            self._start_afresh(returning, settings)
            buckets, idle = self._states.buckets(self, settings)
        job = Job(
            rule,
            record,
            settings,
            buckets,
            example=buckets[0].tensors[0] if buckets else any_parameter(groups),
            cache=run.cache,
            late_tensors=len(returning),
            loss_scale=vars(self).get(_torch_compat.LOSS_SCALE),
            overflow=vars(self).get(_torch_compat.SKIP_FLAG, 0.0),
            backend_name=groups[0]["backend"],
            nonfinite=groups[0]["nonfinite"],
            idle=idle,
            stages=read_stages(groups[0]),
        )
        return prepare_step(run, job)

    def _finish(self, step: Step, decision: Decision) -> None:
        groups = self.param_groups
        for bucket in step.job.buckets:
            if bucket.used_rows:
                complete(partial(scatter_used_rows, bucket))
        if finish_step(step, decision):
            advice.warn_of_floor(groups, records.count(self._record, "stage"), self._run)
        for bucket in step.job.buckets:
            if bucket.shard is not None or self._states.shares_memory:
                self._states.note_writes(bucket.updated(bucket.params))
        self._rates.review(groups, step.job, decision)

    _finish_traced = _torch_compat.never_compiled(_finish)

    def _start_afresh(self, returning: list[Tensor], settings: list[Settings]) -> None:
        """Let parameters that were long idle learn as they would at the start of a run."""
        chosen, every, averaged = set(returning), [], []
        for group, group_settings in zip(self.param_groups, settings, strict=True):
            for param in filter(chosen.__contains__, self._states.distinct(group)):
                every.append(state := self.state[param])
                if group_settings.averages:
                    alone = self._states.alone(param, state, FROZEN)
                    modes.restart_bucket(self._rule, alone, FROZEN)
                    averaged.append((group, param, state))
        records.reset_tensors(self._rule, every)
        records.start_late(self._rule, [state for _, _, state in averaged], self._record)
        self._states.set_first_scalars(averaged)
        self._states.forget()

    def _shows_unedited_average(self) -> bool:
        states = (state for state in self.state.values() if isinstance(state, dict))
        return not self._run.record["training"] and all(s.get(PENDING_EDIT, 0) <= 0 for s in states)

    def _all_params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    @_torch_compat.never_compiled
    def _set_mode(self, training: bool, averages: bool = True) -> None:
        """Switch this optimizer's weights. Unless it ``averages``, eval mode changes none."""
        run, params = self._run, self._all_params()
        if training == self._record["training"]:
            return
        run.idle.settle(self._record)
        trained = [param for param in params if self.state.get(param)]
        before = list(map(_torch_compat.version_of, trained))
        # Lightning validates in inference mode, whose tensors training could not use later.
        with torch.inference_mode(False), torch.no_grad():
            if any(map(self._rule.averaging.is_on, self.param_groups)):
                drop_gathered_copies(params, run.modules.known)
            switch = modes.Switch(self, self._states)
            if training:
                switch.show_training_weights()
            else:
                switch.show_averaged(partial(advice.warn_of_projection, run), averages)
        run.ranks.share_parameters()
        torch.clear_autocast_cache()
        # With nothing changed since the last switch, a graph from before it can still be used.
        if run.versions is not None and run.versions[1] == before:
            _torch_compat.set_versions(trained, run.versions[0])
        run.versions = before, list(map(_torch_compat.version_of, trained))
        run.showed_averaged = run.showed_averaged or self._shows_unedited_average()
