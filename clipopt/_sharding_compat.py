"""The private names of FSDP, ZeRO and DeepSpeed that clipopt uses.

tests/frameworks runs each of them on real ranks.
"""

import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.utils.hooks import RemovableHandle

from ._torch_compat import callers


def is_fsdp1_flattened(param: Tensor) -> bool:
    """Say whether ``FullyShardedDataParallel`` has made this a part of a flat parameter."""
    return getattr(param, "_fsdp_flattened", False)


def fsdp2_modules_of(params: set[Tensor]) -> list[Any]:
    """Return the modules that ``fully_shard`` has made the keepers of any of these parameters."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None:
        return []
    registry = sys.modules["torch.distributed._composable_state"]._module_state_mapping
    modules = [module for module in list(registry) if isinstance(module, fsdp.FSDPModule)]
    return [module for module in modules if not params.isdisjoint(_sharded_params(module))]


def _sharded_params(module: Any) -> list[Tensor]:
    # While the parameters are gathered, module.parameters() gives other tensors.
    state = module._get_fsdp_state()
    groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
    return [param.sharded_param for group in groups if group for param in group.fsdp_params]


def fsdp1_modules_among(modules: Iterable[nn.Module | None]) -> list[Any]:
    """Return those that are a ``FullyShardedDataParallel``."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return [m for m in modules if isinstance(m, fsdp.FullyShardedDataParallel)] if fsdp else []


def reshard_fsdp1(module: Any) -> None:
    """Free the parameters that a ``FullyShardedDataParallel`` has kept from its last forward."""
    handle = module._handle
    is_initialised = module._is_root is not None
    if handle and is_initialised and handle.uses_sharded_strategy and not handle.needs_unshard():
        if handle._training_state.name == "SUMMON_FULL_PARAMS":
            raise RuntimeError("switch the optimizer's mode before summon_full_params, not inside")
        sys.modules["torch.distributed.fsdp._runtime_utils"]._reshard(module, handle, True)


def register_first_state_dict_hook(module: Any, hook: Callable[..., None]) -> RemovableHandle:
    """Register a hook that runs before FSDP's own, which gathers the parameters."""
    handle = torch.nn.Module.register_state_dict_pre_hook(module, hook)
    module._state_dict_pre_hooks.move_to_end(handle.id, last=False)
    return handle


def gather(tensor: Tensor, group: ProcessGroup) -> Tensor:
    """Return every rank's tensor, stacked. An offloaded one travels by the group's device."""
    device = device_for_group(group, tensor.device)
    # Ranks must send one dtype, though the backend and the parameters of each choose its own.
    dtype = torch.float64 if device.type in ("cpu", "cuda") else torch.float32
    sent = tensor.to(device, dtype).contiguous()
    gathered = sent.new_empty(dist.get_world_size(group), *sent.shape)
    dist.all_gather(list(gathered.unbind()), sent, group=group)
    return gathered.to(tensor)


def device_for_group(group: Any, device: torch.device) -> torch.device:
    """Return this device if the process group has a backend for it, or else one that it has."""
    types = [device.type for device in group._device_types]
    if not types or device.type in types:
        return device
    return torch.device("cpu" if "cpu" in types else types[0])


def can_checkpoint_spans() -> bool:
    """Say whether a distributed checkpoint can take a plain tensor as spans of a larger one."""
    from torch.distributed import checkpoint

    return hasattr(checkpoint, "CheckpointableTensor")


class DeepSpeedWrapper(NamedTuple):
    """How one of DeepSpeed's optimizers steps its own copy of the weights."""

    is_sharded: bool
    calls_per_step: int


def deepspeed_wrapper() -> DeepSpeedWrapper | None:
    """Describe the DeepSpeed optimizer that is calling, if one is."""
    runtime = "deepspeed.runtime"
    for frame in callers(f"{runtime}.zero", f"{runtime}.bf16_optimizer", f"{runtime}.fp16"):
        module, names = frame.f_globals["__name__"], vars(frame.f_locals.get("self", object))
        groups = names.get("bit16_groups", names.get("fp16_groups", ()))
        calls = len(groups) if module.startswith(f"{runtime}.zero") else 1
        return DeepSpeedWrapper(not module.startswith(f"{runtime}.fp16"), calls)
    return None


def enclosing_zero_optimizer() -> Any:
    """Return the ``ZeroRedundancyOptimizer`` that is building the caller, if one is.

    It builds an optimizer over one rank's parameters and does not say so. Its frame on the stack
    is the only sign, and missing it would silently give a wrong norm.
    """
    frames = callers("torch.distributed.optim.zero_redundancy_optimizer")
    return next((frame.f_locals["self"] for frame in frames if "self" in frame.f_locals), None)


def broadcast_zero_parameters(zero: Any) -> None:
    """Send each rank's parameters to the other ranks of a ``ZeroRedundancyOptimizer``."""
    with torch.no_grad():
        zero._sync_params()
