"""Every private name of torch that clipopt uses, and every probe of a wrapper.

tests/test_torch_compat.py has a test for each, so a new torch that changes one fails there first.
"""

import gc
import inspect
import sys
from collections.abc import Callable, Iterator
from operator import attrgetter
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map_only as tree_map_only

BatchNorm = torch.nn.modules.batchnorm._BatchNorm
foreach_add = torch._foreach_add
foreach_add_ = torch._foreach_add_
foreach_copy_ = torch._foreach_copy_
foreach_mul_ = torch._foreach_mul_
foreach_norm = torch._foreach_norm
foreach_zero_ = torch._foreach_zero_
version_of = attrgetter("_version")
# Unlike torch.compiler.disable, this does not import the compiler until the first call.
never_compiled = torch._disable_dynamo

# With this attribute, GradScaler leaves unscaling to the optimizer's fused step.
UNSCALES_BY_ITSELF = "_step_supports_amp_scaling"
# Fused Adam skips its step, on the device, if this attribute holds 1.
SKIP_FLAG = "found_inf"
# GradScaler sets this attribute and the last on an optimizer that unscales by itself.
LOSS_SCALE = "grad_scale"


def is_asked_by_grad_scaler() -> bool:
    """Say whether the calling property is being read by ``GradScaler``, outside accelerate.

    Lightning reads `UNSCALES_BY_ITSELF` too, and then refuses ``gradient_clip_val``. accelerate
    takes any call of ``step()`` to mean that nothing overflowed. And a wrapper that forwards the
    question would not forward the scale.
    """
    asker = sys._getframe(2).f_globals["__name__"]
    return asker == "torch.amp.grad_scaler" and not any(_callers_in("accelerate.optimizer"))


def flatten_tensors(tensors: list[Tensor]) -> Tensor:
    """Return the elements of several tensors as one new vector."""
    if torch.compiler.is_compiling():
        return torch.cat([tensor.reshape(-1) for tensor in tensors])
    return torch._C._nn.flatten_dense_tensors(tensors)


def unflatten(vector: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """Undo `flatten_tensors`, with views."""
    lengths = [tensor.numel() for tensor in tensors]
    if torch.compiler.is_compiling() or not all(lengths):  # torch gives an empty one no shape
        return [
            it.view(like.shape) for it, like in zip(vector.split(lengths), tensors, strict=True)
        ]
    return list(torch._C._nn.unflatten_dense_tensors(vector, tensors))


def is_dtensor(tensor: Tensor) -> bool:
    """Say whether this is a DTensor, without the cost of importing the class."""
    return hasattr(tensor, "device_mesh")


def is_fsdp1_flattened(param: Tensor) -> bool:
    """Say whether ``FullyShardedDataParallel`` has made this a part of a flat parameter."""
    return getattr(param, "_fsdp_flattened", False)


def fsdp2_modules() -> list[Any]:
    """Return every module of this process that ``fully_shard`` has sharded."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None:
        return []
    registry = sys.modules["torch.distributed._composable_state"]._module_state_mapping
    return [module for module in list(registry) if isinstance(module, fsdp.FSDPModule)]


def enclosing_zero_optimizer() -> Any:
    """Return the ``ZeroRedundancyOptimizer`` that is building the caller, if one is.

    It builds an optimizer over one rank's parameters and does not say so. Its frame on the stack
    is the only sign, and missing it would silently give a wrong norm.
    """
    frames = _callers_in("torch.distributed.optim.zero_redundancy_optimizer")
    return next((it.f_locals["self"] for it in frames if "self" in it.f_locals), None)


def broadcast_zero_parameters(zero: Any) -> None:
    """Send each rank's parameters to the other ranks of a ``ZeroRedundancyOptimizer``."""
    with torch.no_grad():
        zero._sync_params()


def flattened_group_entry(group: dict[str, Any], key: str) -> Any:
    """Return a saved group's entry that ``set_state_dict`` has left out, or ``None``.

    From a flattened state dict it passes on only the keys that the live groups have.
    """
    for frame in _callers_in("torch.distributed.checkpoint.state_dict"):
        if frame.f_code.co_name == "_load_optim_state_dict":
            return frame.f_locals["state_dict"].get(f"param_groups.{group['params'][0]}.{key}")
    return None


def cyclic_peak_rates(optimizer: Optimizer) -> list[float]:
    """Return the ``max_lr`` of a ``CyclicLR`` on this optimizer, or an empty list.

    It is the one scheduler that keeps its peak out of the groups, and an optimizer is not told
    its schedulers. This searches the heap, which takes some milliseconds.
    """
    for found in gc.get_referrers(CyclicLR, *CyclicLR.__subclasses__()):
        if issubclass(type(found), CyclicLR) and hasattr(found, "max_lrs"):
            groups = found.optimizer.param_groups
            if groups[0] is optimizer.param_groups[0]:
                return list(found.max_lrs)
    return []


def wrapped_optimizer(wrapper: Any) -> Any:
    """Return the optimizer that steps this one's very groups, or ``None``.

    accelerate, Lightning, Lookahead and SAM all keep it in an attribute, each of another name.
    """
    groups = getattr(wrapper, "param_groups", None)
    for name, found in getattr(wrapper, "__dict__", {}).items():
        # A clipper's attribute on its optimizer points the other way.
        if isinstance(found, Optimizer) and found is not wrapper and name != "_clipopt_clipper":
            inner = found.param_groups
            if groups and len(inner) == len(groups) and inner[0] is groups[0]:
                return found
    return None


def zero_local_optimizer(optimizer: Any) -> Any:
    """Return this rank's optimizer inside a ``ZeroRedundancyOptimizer``, or ``None``."""
    inner = vars(optimizer).get("optim")
    return inner if hasattr(inner, "param_groups") else None


def runs_hooks(optimizer: Any) -> bool:
    """Say whether ``Optimizer.__init__`` has set this object up for hooks."""
    return isinstance(optimizer, Optimizer) and "_optimizer_state_dict_post_hooks" in vars(
        optimizer
    )


def once_a_step(hook: Callable[..., Any]) -> Callable[..., Any]:
    """Return a step hook that ignores the second call that ``super().step()`` causes."""

    def outermost(optimizer: Optimizer, *args: Any) -> Any:
        # A flag would stay set after an exception; the stack cannot.
        has_two_steps = sum("step" in vars(cls) for cls in type(optimizer).__mro__) > 2
        if has_two_steps and _is_nested(sys._getframe(1), optimizer):
            return None
        return hook(optimizer, *args)

    return outermost


def _is_nested(wrapper: FrameType, optimizer: Optimizer) -> bool:
    return any(
        frame.f_code is wrapper.f_code and frame.f_locals.get("self") is optimizer
        for frame in _callers_of(wrapper)
    )


def _callers_in(module_name: str) -> Iterator[FrameType]:
    module = sys.modules.get(module_name)
    frames = () if module is None else _callers_of(inspect.currentframe())
    return (frame for frame in list(frames) if frame.f_globals is vars(module))


def _callers_of(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame
