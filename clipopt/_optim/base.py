"""The public face that all four optimizers share."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from types import NoneType
from typing import Any, ClassVar, overload

import torch
from torch.optim.optimizer import ParamsT

from .._formulas.arithmetic import Scalar
from .._formulas.stages import is_stage_over
from .._kernels.restarting import Restart
from .._versions import StateDict, marks
from . import checkpoint, restarts
from .advance import Job, Outcome, advance
from .backends import Method
from .engine import Engine, new_record
from .hooks import wrap_step
from .keeper import StateKeeper
from .options import Group, check_known, check_options, check_shared, read_settings
from .parcels import Parcel
from .stats import Stats, make_stats
from .upkeep import Watch

_grad_of = attrgetter("grad")


class ClippedOptimizer(StateKeeper):
    """The base class of clipopt's optimizers, for type hints and ``isinstance``.

    The parameters hold the point ``x`` where the next gradient is taken. The method's result may
    be another point: `eval` puts it in the parameters and `train` puts ``x`` back.
    """

    _name: ClassVar[str]
    _method: ClassVar[Method]
    _restart_rule: ClassVar[Restart]
    _first_move: ClassVar[float]
    _inseparable: ClassVar[dict[str, tuple[str, ...]]]  # state that is useless without other state

    profile_hook_step = staticmethod(wrap_step)

    def __init__(self, params: ParamsT, defaults: Group, process_group: Any) -> None:
        # Lightning's wrapper forwards reads but not writes, so these are never assigned again.
        self._engine = Engine(process_group)
        self._watches = defaultdict(Watch)
        super().__init__(params, check_options(defaults, defaults))
        restarts.warn_of_vanishing_level(self.param_groups)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_engine": self._engine, "_watches": defaultdict(Watch)}

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. It joins the run at the current step, starting from its present values."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        first = self.param_groups[0] if self.param_groups else None
        options = check_options({**self.defaults, **param_group}, self.defaults)
        check_shared(options, first or options)
        self._check_group(options)
        check_known(param_group, self.defaults, self._name)
        super().add_param_group(param_group)
        if len(set(param_group["params"])) < len(param_group["params"]):
            self.param_groups.pop()
            raise ValueError("params holds the same tensor twice; list each parameter once")
        record = first["progress"] if first else new_record()
        param_group.update(options, progress=record, **marks(self._name))

    @property
    def stats(self) -> Stats:
        """The last step and the totals. Reading this waits for a GPU; a step does not."""
        stats = self._engine.stats(self._record)
        restarts.warn_of_floor(self.param_groups, stats.stage, self._engine)
        return stats

    @property
    def stats_nowait(self) -> Stats:
        """`stats` without the wait: on the torch backend its fields are tensors on the device."""
        return make_stats(self._record, wait=False)

    @property
    def active_backend(self) -> str | None:
        """``"fused"`` or ``"torch"``, whichever ran the last step; ``None`` before the first."""
        return self._engine.last_backend

    @property
    def in_train_mode(self) -> bool:
        """Whether the parameters hold ``x``, and not the result."""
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
            self._require_train_mode()
            with torch.enable_grad():
                loss = closure()
        job, parcels = self._begin_step()
        if job is not None:
            with torch.no_grad():
                outcome = advance(job)
            self._end_step_eagerly(job, outcome, parcels)
        return loss

    def eval(self) -> None:
        """Put the method's result in the parameters, to validate or save the model."""
        self._switch(training=False)

    def train(self, mode: bool = True) -> None:
        """Put ``x`` back in the parameters, bit for bit."""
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
        was_training = self.in_train_mode
        self.train()
        self._begin_stage(True)
        self._engine.scope.share_parameters()
        self.train(was_training)

    def state_dict(self) -> StateDict:
        """Return the state, which ``torch.load(weights_only=True)`` can read back."""
        self._engine.stats(self._record)  # warns of a skip that a GPU has kept to itself
        export = partial(checkpoint.export, self._tensor_names)
        with checkpoint.hooked(self.register_state_dict_post_hook(export, prepend=True)):
            return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load a copy of the state, or raise and change nothing. The backend stays as it is."""
        # torch casts state to the parameters' dtype, so ours goes around it, inside users' hooks.
        loader = checkpoint.Loader(self._name, self._tensor_names, self._inseparable)
        before = self.register_load_state_dict_pre_hook(loader.set_aside)
        after = self.register_load_state_dict_post_hook(loader.install, prepend=True)
        with checkpoint.hooked(before, after):
            super().load_state_dict(state_dict)
        self._watches.clear()
        self._engine.vetted.clear()
        self._engine.may_have_rested = True

    def _check_group(self, options: Group) -> None:
        """Refuse options that this class cannot have."""

    def _note_updates(self, parcels: list[Parcel], outcome: Outcome) -> None:
        """Keep whatever `_adopt_edits` needs to know about a step."""

    @torch._disable_dynamo
    def _require_train_mode(self) -> None:
        if not self.in_train_mode:
            raise RuntimeError("step() was called in eval mode; call optimizer.train() first")

    @torch._disable_dynamo
    def _begin_step(self) -> tuple[Job | None, list[Parcel]]:
        """Return the job that is left for a compiler to trace; a fused one is simply done."""
        groups = self.param_groups
        if not groups[0]["progress"]["training"]:
            self._require_train_mode()
        settings, parcels, resting = [], [], []
        for index, group in enumerate(groups):
            settings.append(read_settings(group, self._first_move))
            params = group["params"]
            grads = list(map(_grad_of, params))
            if NoneType in map(type, grads):
                params = [param for param in params if param.grad is not None]
                grads = list(map(_grad_of, params))
                resting += self._pack_resting(index, settings[index])
            parcels += self._pack(index, settings[index], params, grads)
        parcels += resting
        stages = restarts.stages_of(groups[0])
        job = self._engine.plan(self._method, groups, settings, parcels, stages)
        if job is None or job.backend.name != "fused":
            return job, parcels
        self._end_step(job, advance(job), parcels)
        return None, parcels

    def _end_step(self, job: Job, outcome: Outcome, parcels: list[Parcel]) -> None:
        self._note_writes(parcels)
        self._engine.store(job, outcome, self.param_groups, parcels)
        self._note_updates(parcels, outcome)
        due = job.stages is not None and is_stage_over(job.stages, outcome.progress)
        if due is not False:
            self._begin_stage(due)

    _end_step_eagerly = torch._disable_dynamo(_end_step)

    def _begin_stage(self, due: Scalar) -> None:
        parcels = []
        for index, group in enumerate(self.param_groups):
            params = [param for param in group["params"] if param in self.state]
            parcels += self._pack(index, read_settings(group, self._first_move), params, params)
        restarts.begin_stage(self._restart_rule, self.param_groups, parcels, due, self._engine)
        self._note_writes(parcels)
