"""This library's clipping for any other optimizer, and finding it behind a framework's wrapper."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .. import _torch_compat
from .._backends.backend import Job
from .._backends.host import to_number
from .._backends.pointer_table import PLAIN_TYPES
from .._checks import StateDict
from .._engine import records
from .._engine.buckets import Traits, aligned_grad, are_dense, plan_buckets
from .._engine.options import (
    BackendName,
    ClipLevel,
    ClipMode,
    NonFinite,
    check_options,
    constructor_options,
    read_settings,
)
from .._engine.ranks import Ranks, any_parameter, shard_of
from .._engine.run import IdleLog, Run, RunOwner, is_autograd_used, without_gradients
from .._engine.stats import Names, Tracked, name_parameters
from .._engine.step import compute_step, finish_step, has_work, prepare_step
from .._methods.arithmetic import Scalar
from .._methods.rule import Bucket, Group
from . import clipper_groups, migrations
from .clipper_groups import FIELDS, RULE
from .optimizer import ClippedOptimizer

_grad_of, _place_of = attrgetter("grad"), attrgetter("dtype", "device")


class GradientClipper(RunOwner, Optimizer):
    """Gives any torch optimizer overflow-safe, automatic clipping, and skips non-finite steps.

    It hooks into ``optimizer.step()``, so the loop stays as it is, and it can also stand in for
    the optimizer. Like ``clip_grad_norm_`` it scales ``.grad`` in place. Its options and history
    live in the optimizer's groups, so either object's state dict holds the state of both.

    To skip a step it has to read one flag, which is a host sync, unless the optimizer is
    ``Adam`` or ``AdamW`` with ``fused=True``.

    Args:
        optimizer: The optimizer whose gradients to clip. It may be wrapped, by accelerate,
            Lightning or Lookahead.
        clip: The clipping threshold (``max_norm``); ``"auto"`` for one that begins at 1 and
            follows the typical norm, closely for an optimizer with ``betas`` or ``eps``;
            ``None`` only to skip.

    The other arguments are those of `ClippedSGD`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch.optim.AdamW([x])
        >>> clipper = GradientClipper(optimizer, clip=1.0)
        >>> x.grad = torch.tensor([30.0, 40.0])
        >>> optimizer.step()
        >>> x.grad, clipper.stats.grad_norm
        (tensor([0.6000, 0.8000]), 50.0)
    """

    def __init__(
        self,
        optimizer: Optimizer,
        clip: ClipLevel = "auto",
        *,
        clip_mode: ClipMode = "global",
        debias: bool = False,
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: ProcessGroup | None = None,
    ) -> None:
        options = constructor_options(RULE, locals())
        inner = innermost(optimizer)
        if not _torch_compat.runs_hooks(inner):
            raise TypeError(
                "optimizer must be a torch optimizer, or a wrapper that shares one's param_groups, "
                f"got {type(optimizer).__name__}"
            )
        if isinstance(inner, ClippedOptimizer) or clipper_of(inner):
            raise ValueError("this optimizer already clips, so it needs no GradientClipper")
        # Optimizer.__init__ is left out: the groups, the state and the hooks are the optimizer's.
        self.optimizer = optimizer
        self._options = check_options(RULE, options, options)
        self._run = Run(RULE, Ranks.find(process_group))
        was_clipped = clipper_groups.has_clipping(inner.param_groups[0])
        self._attach()
        if was_clipped:
            # The options of an earlier clipper give way, except thresholds set for each group.
            clips = [clipper_groups.read_options(group)["clip"] for group in inner.param_groups]
            for group, group_clip in zip(inner.param_groups, clips, strict=True):
                kept = {"clip": group_clip} if len(set(map(repr, clips))) > 1 else {}
                clipper_groups.set_options(inner, group, self._options | kept)

    def __getattr__(self, name: str) -> Any:
        if name in ("optimizer", "_inner"):
            raise AttributeError(name)
        # The hook tables are the inner optimizer's, and not every wrapper forwards them.
        return getattr(self._inner if name.startswith("_") else self.optimizer, name)

    def __getstate__(self) -> StateDict:
        run = self._run.to_builtins()
        return {"optimizer": self.optimizer, "_options": self._options, "run": run}

    def __setstate__(self, state: StateDict) -> None:
        state = migrations.migrate_pickle(state, clipper_groups.NAME)
        self._run = Run.from_builtins(RULE, state.pop("run"))
        vars(self).update(state)
        self._attach()

    @property
    def param_groups(self) -> list[Group]:
        """The optimizer's groups, each with its ``"clip"``."""
        groups = self._inner.param_groups
        if self._handles and not all(clipper_groups.is_equipped(g, self._run) for g in groups):
            self._equip()
        return groups

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        self.optimizer.param_groups = groups

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the optimizer, which clips first."""
        return self.optimizer.step() if closure is None else self.optimizer.step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the optimizer's gradients."""
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group to the optimizer; it may have its own ``"clip"``."""
        clipper_groups.options_for(self._inner, param_group, self._options)
        self.optimizer.add_param_group(param_group)
        self._equip()

    def state_dict(self) -> StateDict:
        """Return the state of the optimizer and of the clipping."""
        return self.optimizer.state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load both. A state dict saved without a clipper starts the clipping afresh."""
        self.optimizer.load_state_dict(state_dict)

    def remove(self) -> None:
        """Leave the optimizer as it would be without clipping."""
        if not self._handles:
            return
        self._equip()
        while self._handles:
            self._handles.pop().remove()
        for name in ("_clipopt_clipper", _torch_compat.UNSCALES_BY_ITSELF):
            vars(self._inner).pop(name, None)
        vars(self._inner).update(self._overridden)
        clipper_groups.strip(self._inner)

    @property
    def _current_run(self) -> Run:
        self.param_groups  # noqa: B018  # this takes in groups that a wrapper has loaded
        return self._run

    def _tracked(self, names: Names) -> list[Tracked]:
        name_of, tracked = name_parameters(self.param_groups, names), []
        for group in self.param_groups:
            mode = clipper_groups.holder_of(group, "clip_mode")["clip_mode"]
            histories = clipper_groups.histories(group)
            for param, history in zip(group["params"], histories, strict=True):
                tracked.append(Tracked(name_of[param], param, history, FIELDS, mode, True))
        return tracked

    def _attach(self) -> None:
        self._inner = inner = innermost(self.optimizer)
        self._equip()
        self._hidden: dict[Tensor, Tensor | None] = {}
        self._handles: list[RemovableHandle] = [
            inner.register_step_pre_hook(_torch_compat.once_a_step(self._before_step)),
            inner.register_step_post_hook(_torch_compat.once_a_step(self._after_step)),
            inner.register_state_dict_pre_hook(lambda _: self._equip()),
            inner.register_state_dict_post_hook(self._export),
            inner.register_load_state_dict_pre_hook(self._before_load),
            inner.register_load_state_dict_post_hook(self._after_load),
        ]
        # A fused step would unscale the gradients after they were clipped.
        flag = _torch_compat.UNSCALES_BY_ITSELF
        self._overridden = {flag: vars(inner)[flag]} if flag in vars(inner) else {}
        vars(inner).update({flag: False, "_clipopt_clipper": self})

    def _equip(self) -> None:
        clipper_groups.equip(self._inner, self._options, self._run)
        self._checked = False

    def _export(self, optimizer: Optimizer, packed: StateDict) -> None:
        clipper_groups.export(optimizer, self._run, packed)

    def _before_load(self, optimizer: Optimizer, saved: StateDict) -> StateDict:
        self._equip()
        return clipper_groups.read_state_dict(optimizer, saved)

    def _after_load(self, optimizer: Optimizer) -> None:
        self._run.idle = IdleLog()
        self._equip()

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._clip_or_hide()
            return None

        def clipping_closure() -> Any:
            self._after_step()
            with torch.enable_grad():
                loss = closure()
            self._clip_or_hide()
            return loss

        if len(args) > 1:
            return (args[0], clipping_closure, *args[2:]), kwargs
        return args, {**kwargs, "closure": clipping_closure}

    def _after_step(self, *_: object) -> None:
        vars(self._inner).pop(_torch_compat.SKIP_FLAG, None)
        while self._hidden:
            param, grad = self._hidden.popitem()
            param.grad = grad

    @_torch_compat.never_compiled
    def _clip_or_hide(self) -> None:
        step_taken = self._clip()
        if isinstance(step_taken, Tensor) and self._skips_on_device():
            flag = torch.empty_like(step_taken, dtype=torch.float32)
            vars(self._inner)[_torch_compat.SKIP_FLAG] = torch.logical_not(step_taken, out=flag)
        elif not to_number(step_taken):
            # A hook cannot cancel a step, but optimizers pass over parameters with no gradient.
            for group in self.param_groups:
                for param in dict.fromkeys(group["params"]):
                    self._hidden[param], param.grad = param.grad, None

    def _skips_on_device(self) -> bool:
        is_adam = type(self._inner) in (torch.optim.Adam, torch.optim.AdamW)
        return is_adam and all(group["fused"] for group in self.param_groups)

    def _clip(self) -> Scalar:
        """Clip the gradients, and return whether the optimizer should take its step."""
        groups, run = self.param_groups, self._run
        options = list(map(clipper_groups.read_options, groups))
        shared = {"lr": 1.0, "is_adaptive": "eps" in groups[0] or "betas" in groups[0]}
        settings = [read_settings(RULE, group_options | shared) for group_options in options]
        if not self._checked:
            for group, setting in zip(groups, settings, strict=True):
                run.ranks.check(group["params"], setting)
            self._checked = True
        idle: dict[Tensor, bool] = {}
        buckets: list[Bucket] = []
        uses_autograd = is_autograd_used(groups)
        for index, (group, setting) in enumerate(zip(groups, settings, strict=True)):
            grads = list(map(_grad_of, group["params"]))
            idle |= without_gradients(group["params"], grads, uses_autograd)
            buckets += _buckets(group, index, grads, setting.mode == "tensor")
        if not has_work(run, settings, buckets):
            return True
        run.read_step_count()
        returning = set(run.idle.returning(idle, run.record))
        for bucket in buckets if returning else ():
            pairs = zip(bucket.params, bucket.states, strict=True)
            records.reset_tensors(RULE, [history for param, history in pairs if param in returning])
        job = Job(
            RULE,
            run.record,
            settings,
            buckets,
            example=buckets[0].tensors[0] if buckets else any_parameter(groups),
            cache=run.cache,
            late_tensors=len(returning),
            backend_name=options[0]["backend"],
            nonfinite=options[0]["nonfinite"],
            idle=idle,
        )
        step = prepare_step(run, job)
        with torch.no_grad():
            decision = compute_step(step)
        finish_step(step, decision)
        return decision.step_taken


def innermost(optimizer: object) -> Any:
    """Return the optimizer inside any wrappers that share its groups."""
    inner = _torch_compat.wrapped_optimizer(optimizer)
    return optimizer if inner is None else innermost(inner)


def clipper_of(optimizer: object) -> GradientClipper | None:
    """Return the clipper that is attached to an optimizer, if one is."""
    return getattr(optimizer, "_clipopt_clipper", None)


def _buckets(group: Group, index: int, grads: list[Any], per_tensor: bool) -> list[Bucket]:
    """Return the buckets of a group's gradients."""
    params, histories = group["params"], clipper_groups.histories(group)
    # A gradient that is listed twice is measured and scaled once.
    firsts = dict(zip(map(id, reversed(grads)), reversed(range(len(grads))), strict=True))
    firsts.pop(id(None), None)
    places = sorted(firsts.values())
    params, grads = [params[i] for i in places], [grads[i] for i in places]
    histories = [histories[i] for i in places]
    if _are_ordinary(grads):
        return [Bucket(index, {"grad": grads}, params, histories, per_tensor)]
    grads = list(map(_writable_grad, params))
    return [
        plan.bucket(index, plan.pick(params), plan.pick(histories), {"grad": plan.pick(grads)})
        for plan in plan_buckets(grads, [Traits(per_tensor=per_tensor)] * len(grads))
    ]


def _are_ordinary(grads: list[Tensor]) -> bool:
    """Say whether gradients can form one bucket just as they are."""
    return (
        PLAIN_TYPES.issuperset(map(type, grads))
        and len(set(map(_place_of, grads))) == 1
        and not grads[0].is_complex()
        and are_dense(grads)
        and all(map(Tensor.is_contiguous, grads))
        and not any(map(Tensor.is_neg, grads))
    )


def _writable_grad(param: Any) -> Tensor:
    grad = param.grad
    if grad.is_sparse:
        # Rows that repeat must be summed before the norm is taken.
        param.grad = grad.coalesce()
        return param.grad.values()
    resolved = aligned_grad(grad, shard_of(param)).resolve_conj().resolve_neg()
    if resolved is not grad:
        param.grad = resolved
    return resolved


def unwrap(optimizer: object) -> Any:
    """Return the optimizer inside the wrappers of accelerate, Lightning, ZeRO and the clipper."""
    inner = innermost(optimizer)
    local = _torch_compat.zero_local_optimizer(inner)
    return inner if local is None or clipper_of(inner) else unwrap(local)


def find_clipping(optimizer: object) -> ClippedOptimizer | GradientClipper | None:
    """Return the object that clips for this optimizer and has its ``stats``, if there is one.

    It looks inside wrappers, such as accelerate's, Lightning's and ``ZeroRedundancyOptimizer``.

    Example:
        >>> import torch
        >>> adam = torch.optim.Adam([torch.zeros(1)])
        >>> GradientClipper(adam) is find_clipping(adam)
        True
    """
    inner = unwrap(optimizer)
    return inner if isinstance(inner, ClippedOptimizer) else clipper_of(inner)
