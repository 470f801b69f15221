"""This library's clipping, for any other optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .._formulas.arithmetic import Scalar
from .._formulas.methods import scaling_coefficients
from .._formulas.records import Settings
from .._kernels import torch_updates
from .._versions import StateDict, marks
from . import checkpoint
from .advance import advance
from .backends import Method, to_number
from .base import ClippedOptimizer
from .engine import EMPTY_HISTORY, Engine, new_record
from .hooks import once_a_step
from .options import (
    BackendName,
    ClipLevel,
    ClipMode,
    Group,
    NonFinite,
    arguments,
    check_options,
    check_shared,
    read_level,
    read_mode,
)
from .parcels import Parcel, State, aligned_grad, are_ordinary, pack
from .stats import Stats, make_stats

NAME = "GradientClipper"
FIRST_LEVEL = 1.0  # the customary fixed level, for a first gradient that nothing vouches for

_SCALING = Method(scaling_coefficients, torch_updates.scale, "scale")


class GradientClipper(Optimizer):
    """Gives any torch optimizer the safe norm, the automatic level and the skipping of bad steps.

    It hooks into ``optimizer.step()``, so the loop stays as it is, and it can also stand in for
    the optimizer. Like ``clip_grad_norm_`` it scales ``.grad`` in place. Its options and history
    live in the optimizer's groups, so either object's state dict holds the state of both.

    To skip a step it has to read one flag, which waits for a GPU, unless the optimizer is
    ``Adam`` or ``AdamW`` with ``fused=True``.

    Args:
        optimizer: The optimizer whose gradients to clip.
        clip: The level; ``"auto"`` for three times the typical norm; ``None`` only to skip.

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
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: Any = None,
    ) -> None:
        options = arguments(locals())
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
        if isinstance(optimizer, ClippedOptimizer | GradientClipper) or clipper_of(optimizer):
            raise ValueError("this optimizer already clips; set its own clip level instead")
        # Optimizer.__init__ is left out: the groups, the state and the hooks are the optimizer's.
        self.optimizer = optimizer
        self._options = check_options(options, options)
        self._engine = Engine(process_group)
        if "progress" in optimizer.param_groups[0]:
            # The options of an earlier clipper give way, except levels set for each group.
            differ = len({repr(group["clip"]) for group in optimizer.param_groups}) > 1
            for group in optimizer.param_groups:
                group.update(self._options, **({"clip": group["clip"]} if differ else {}))
        self._attach()

    def __getattr__(self, name: str) -> Any:
        if name == "optimizer":
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("optimizer", "_options", "_engine")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()

    @property
    def param_groups(self) -> list[Group]:
        """The optimizer's groups, each with its ``"clip"``."""
        if "progress" not in self.optimizer.param_groups[-1] and clipper_of(self.optimizer):
            self._equip_groups()
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        self.optimizer.param_groups = groups

    @property
    def stats(self) -> Stats:
        """The last step and the totals."""
        return self._engine.stats(self._record)

    @property
    def stats_nowait(self) -> Stats:
        """`stats` without waiting: on the torch backend its fields are tensors on the device."""
        return make_stats(self._record, wait=False)

    @property
    def active_backend(self) -> str | None:
        """``"fused"`` or ``"torch"``, whichever clipped last; ``None`` before the first step."""
        return self._engine.last_backend

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the optimizer, which clips first."""
        return self.optimizer.step() if closure is None else self.optimizer.step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the optimizer's gradients."""
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group to the optimizer; it may have its own ``"clip"``."""
        self._options_for(param_group)
        self.optimizer.add_param_group(param_group)
        self._equip_groups()

    def state_dict(self) -> StateDict:
        """Return the state of the optimizer and of the clipping."""
        return self.optimizer.state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load both. A state dict saved without a clipper starts the clipping afresh."""
        self.optimizer.load_state_dict(state_dict)

    def remove(self) -> None:
        """Leave the optimizer as it would be without clipping."""
        for handle in self._handles:
            handle.remove()
        for name in ("_clipopt_clipper", "_step_supports_amp_scaling"):
            vars(self.optimizer).pop(name, None)
        vars(self.optimizer).update(self._overridden)
        for group in self.param_groups:
            for name in (*self._options, "progress", "histories", *marks(NAME)):
                group.pop(name, None)

    def _attach(self) -> None:
        optimizer, flag = self.optimizer, "_step_supports_amp_scaling"
        self._equip_groups()
        self._hidden: dict[Tensor, Tensor | None] = {}
        self._handles: list[RemovableHandle] = [
            optimizer.register_step_pre_hook(once_a_step(self._before_step)),
            optimizer.register_step_post_hook(once_a_step(self._after_step)),
            optimizer.register_state_dict_post_hook(self._export),
            optimizer.register_load_state_dict_pre_hook(self._check_loaded),
            optimizer.register_load_state_dict_post_hook(lambda _: self._equip_groups()),
        ]
        # With this flag GradScaler leaves unscaling to a fused step, which is after clipping.
        self._overridden = {flag: vars(optimizer)[flag]} if flag in vars(optimizer) else {}
        vars(optimizer).update({flag: False, "_clipopt_clipper": self})

    def _options_for(self, group: Group) -> Group:
        options = check_options({**self._options, **group}, self._options)
        check_shared(options, {**self._options, **self.optimizer.param_groups[0]})
        return options

    def _equip_groups(self) -> None:
        groups = self.optimizer.param_groups
        options = [self._options_for(group) for group in groups]
        self._record = groups[0].get("progress") or new_record()
        for group, checked in zip(groups, options, strict=True):
            group.update(checked, progress=self._record, **marks(NAME))
            _histories(group)
        self._checked = False

    def _export(self, optimizer: Optimizer, packed: StateDict) -> None:
        self._equip_groups()
        for saved, group in zip(packed["param_groups"], self.param_groups, strict=True):
            saved.update({name: value for name, value in group.items() if name not in saved})
            saved["progress"] = checkpoint.with_numbers(group["progress"])
            if "histories" in group:
                saved["histories"] = list(map(checkpoint.with_numbers, group["histories"]))

    def _check_loaded(self, optimizer: Optimizer, saved: StateDict) -> StateDict:
        groups = saved.get("param_groups")
        if groups and not any("format_version" in group for group in groups):
            kept = [{name: group[name] for name in self._options} for group in self.param_groups]
            merged = [{**group, **ours} for group, ours in zip(groups, kept, strict=False)]
            return {**saved, "param_groups": merged + groups[len(merged) :]}
        checkpoint.check_groups(groups, self.param_groups, NAME, self._options)
        backend = self.param_groups[0]["backend"]
        return {**saved, "param_groups": [{**g, "backend": backend} for g in saved["param_groups"]]}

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

    def _after_step(self, *_: Any) -> None:
        vars(self.optimizer).pop("found_inf", None)
        while self._hidden:
            param, grad = self._hidden.popitem()
            param.grad = grad

    @torch._disable_dynamo
    def _clip_or_hide(self) -> None:
        applied = self._clip()
        if isinstance(applied, Tensor) and self._skips_on_device():
            vars(self.optimizer)["found_inf"] = applied.logical_not().float()
        elif not to_number(applied):
            # A hook cannot cancel a step, but optimizers pass over parameters with no gradient.
            for group in self.param_groups:
                for param in group["params"]:
                    self._hidden[param], param.grad = param.grad, None

    def _skips_on_device(self) -> bool:
        is_adam = type(self.optimizer) in (torch.optim.Adam, torch.optim.AdamW)
        return is_adam and all(group["fused"] for group in self.param_groups)

    def _clip(self) -> Scalar:
        groups = self.param_groups
        if not self._checked:
            for group in groups:
                self._engine.scope.check(group["params"], group["clip_mode"])
            self._checked = True
        settings = list(map(_read_settings, groups))
        parcels = [p for pair in zip(groups, settings, strict=True) for p in _pack_grads(*pair)]
        job = self._engine.plan(_SCALING, groups, settings, parcels)
        if job is None:
            return True
        with torch.no_grad():
            outcome = advance(job)
        self._engine.store(job, outcome, groups, parcels)
        return outcome.applied


def clipper_of(optimizer: Any) -> GradientClipper | None:
    """Return the clipper that is attached to an optimizer, if one is."""
    return getattr(optimizer, "_clipopt_clipper", None)


def _read_settings(group: Group) -> Settings:
    clip, auto = read_level(group)
    mode = read_mode(group)
    return Settings(1.0, clip, 0.0, 0.0, FIRST_LEVEL, auto, mode, False, False, False, False, 1.0)


def _histories(group: Group) -> list[State]:
    """Return each tensor's history. The state is no place for them: optimizers expect it empty."""
    if group["clip_mode"] != "tensor":
        return [{}] * len(group["params"])
    if "histories" not in group:
        group["histories"] = [dict(EMPTY_HISTORY) for _ in group["params"]]
    return group["histories"]


def _pack_grads(group: Group, settings: Settings) -> list[Parcel]:
    params = group["params"]
    active = [index for index, param in enumerate(params) if param.grad is not None]
    if not active:
        return []
    grads = [_writable_grad(params[index]) for index in active]
    histories = _histories(group)
    states = [histories[index] for index in active]
    return pack(settings, grads, grads, states, lambda _: (), are_ordinary(grads))


def _writable_grad(param: Any) -> Tensor:
    grad = param.grad
    if grad.is_sparse:
        # Rows that repeat must be summed before the norm is taken.
        param.grad = grad.coalesce()
        return param.grad.values()
    resolved = aligned_grad(param, grad).resolve_conj().resolve_neg()
    if resolved is not grad:
        param.grad = resolved
    return resolved
