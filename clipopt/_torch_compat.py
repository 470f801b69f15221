"""The private names of torch that clipopt uses, and the probes of wrappers.

tests/test_torch_compat.py has a test for each, so a new torch that changes one fails there first.
None is needed to import clipopt, and those that only save time have a public fallback.
Those of sharding are in _sharding_compat.py, and a loader's attributes in _scheduling/sampler.py.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import repeat
from operator import attrgetter
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer


def _or_else(path: str, fallback: Any) -> Any:
    """Return what torch has under a dotted name, or the fallback if that is gone."""
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        return fallback


def _foreach(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def one_by_one(tensors: Any, *others: Any) -> list[Any]:
        columns = [other if isinstance(other, list | tuple) else repeat(other) for other in others]
        return list(map(function, tensors, *columns))

    return _or_else(f"_foreach_{name}", one_by_one)


foreach_add, foreach_add_ = _foreach("add", torch.add), _foreach("add_", Tensor.add_)
foreach_copy_, foreach_mul_ = _foreach("copy_", Tensor.copy_), _foreach("mul_", Tensor.mul_)
foreach_norm = _foreach("norm", torch.linalg.vector_norm)
foreach_zero_ = _foreach("zero_", Tensor.zero_)
_PUBLIC_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
BatchNorm = _or_else("nn.modules.batchnorm._BatchNorm", _PUBLIC_BATCH_NORMS)
# Unlike torch.compiler.disable, this does not import the compiler until the first call.
never_compiled = _or_else("_disable_dynamo", torch.compiler.disable)
_TensorGuards = _or_else("_C._dynamo.guards.TensorGuards", None)
_flatten = _or_else("_C._nn.flatten_dense_tensors", None)
_unflatten = _or_else("_C._nn.unflatten_dense_tensors", None)
is_exporting = _or_else("compiler.is_exporting", lambda: False)
version_of = attrgetter("_version")
# Of a DTensor. Its public to_local() and placements take ten times as long.
local_tensor_of, placements_of = attrgetter("_local_tensor"), attrgetter("_spec.placements")

# With this attribute, GradScaler leaves unscaling to the optimizer's fused step.
UNSCALES_BY_ITSELF = "_step_supports_amp_scaling"
# Fused Adam skips its step, on the device, if this attribute holds 1.
SKIP_FLAG = "found_inf"
# GradScaler sets this attribute and the last on an optimizer that unscales by itself.
LOSS_SCALE = "grad_scale"


def is_asked_by_grad_scaler() -> bool:
    """Say whether the calling property is being read by a plain ``GradScaler``, outside accelerate.

    Lightning reads `UNSCALES_BY_ITSELF` too, and then refuses ``gradient_clip_val``. accelerate
    takes any call of ``step()`` to mean that nothing overflowed. A wrapper that forwards the
    question would not forward the scale. And a subclass may do more than unscale, which a handover
    would leave out: ``ShardedGradScaler`` tells the other ranks of an overflow.
    """
    asker = sys._getframe(2)
    if asker.f_globals["__name__"] != "torch.amp.grad_scaler" or callers("accelerate.optimizer"):
        return False
    scaler_type, plain = type(asker.f_locals.get("self")), torch.amp.GradScaler
    methods = [name for name, member in vars(plain).items() if inspect.isfunction(member)]
    methods.remove("__init__")
    return all(getattr(scaler_type, name, None) is getattr(plain, name) for name in methods)


def metadata_check(tensors: list[Tensor]) -> Callable[[list[Tensor]], bool]:
    """Return a function that says whether a list is like this one in all but values and addresses.

    It compares type, device, layout, lazy negation, dtype, ``requires_grad``, shape and strides in
    one call, with the guard that ``torch.compile`` uses. A tensor that is listed twice fails it.
    """
    if _TensorGuards is None:
        return lambda others: False
    count = len(tensors)
    guards = _TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None)
    return lambda others: len(others) == count and guards.check(*others)


def flatten_tensors(tensors: list[Tensor]) -> Tensor:
    """Return the elements of several tensors as one new vector."""
    if _flatten is None or torch.compiler.is_compiling():
        return torch.cat([tensor.reshape(-1) for tensor in tensors])
    return _flatten(tensors)


def unflatten(vector: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """Undo `flatten_tensors`, with views."""
    lengths = [tensor.numel() for tensor in tensors]
    # torch gives an empty tensor no shape.
    if _unflatten is None or torch.compiler.is_compiling() or not all(lengths):
        pairs = zip(vector.split(lengths), tensors, strict=True)
        return [piece.view(like.shape) for piece, like in pairs]
    return list(_unflatten(vector, tensors))


def is_dtensor(tensor: Tensor) -> bool:
    """Say whether this is a DTensor, without the cost of importing the class."""
    return hasattr(tensor, "device_mesh")


def map_tensors(function: Callable[[Tensor], object], tree: object) -> Any:
    """Return nested containers with a function applied to each tensor."""
    return torch.utils._pytree.tree_map_only(Tensor, function, tree)


def map_leaves(function: Callable[[Any], object], tree: object) -> Any:
    """Return nested containers with a function applied to each item."""
    return torch.utils._pytree.tree_map(function, tree)


def global_hooks_with_keywords() -> dict[int, bool]:
    """Return the table in which removing a global forward hook leaves its entry."""
    return nn.modules.module._global_forward_hooks_with_kwargs


def tree_leaves(tree: object) -> list[Any]:
    """Return the items of nested containers."""
    return torch.utils._pytree.tree_leaves(tree)


def local_part(tensor: Tensor) -> Tensor:
    """Return the plain tensor that holds this rank's elements."""
    return local_tensor_of(tensor) if is_dtensor(tensor) else tensor


def local_view(tensor: Tensor) -> Tensor:
    """Return the elements that this rank holds, as real numbers, outside autograd.

    The packed state of a complex parameter is int64, and so is split in pairs too.
    """
    tensor = local_part(tensor).detach()
    if tensor.dtype == torch.int64:
        return tensor.unsqueeze(-1).view(torch.int32)
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_shape(tensor: Tensor) -> torch.Size:
    """Return the shape that a rule sees, in which a complex number is a pair of reals."""
    return torch.Size([*tensor.shape, 2]) if tensor.is_complex() else tensor.shape


def is_detached(value: Any) -> bool:
    """Say whether this is a dense tensor or a DTensor, and no parameter."""
    return (
        type(value) is not nn.Parameter
        and type(local_part(value)) is Tensor
        and not value.is_sparse
    )


def is_compiled_wrapper(module: nn.Module) -> bool:
    """Say whether this is what ``torch.compile`` returns for a module."""
    return "_orig_mod" in module._modules


def without_wrappers(module: nn.Module) -> nn.Module:
    """Return the module inside those that only pass a call on, or on to other ranks."""
    if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return without_wrappers(module.module)
    return without_wrappers(module._modules["_orig_mod"]) if is_compiled_wrapper(module) else module  # type: ignore[arg-type]


def is_replica(module: nn.Module) -> bool:
    """Say whether ``DataParallel`` has made this module for one pass. It shares the hooks."""
    return getattr(module, "_is_replica", False)


def is_compiler_running() -> bool:
    """Say whether this thread is inside the compiler, and not in code that it traces."""
    return torch._guards.CompileContext.try_get() is not None


def is_in_backward() -> bool:
    """Say whether autograd is running, as it is when a checkpointed pass is computed again."""
    return torch._C._current_graph_task_id() != -1


def run_while_tracing(function: Any) -> Any:
    """Mark a function as ``torch.compiler.assume_constant_result`` does, with no slow import."""
    function._dynamo_marked_constant = True
    return function


def run_eagerly() -> AbstractContextManager[object]:
    """Keep compiled modules from compiling again."""
    return torch.compiler.set_stance("force_eager")


@contextmanager
def outside_tracing() -> Iterator[None]:
    """Work on real tensors, unrecorded, while ``torch.export`` or ``torch.jit.trace`` runs."""
    tracer, set_tracer = torch._C._get_tracing_state(), vars(torch._C)["_set_tracing_state"]
    set_tracer(None)
    try:
        with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
            yield
    finally:
        set_tracer(tracer)


def set_versions(tensors: list[Tensor], versions: list[int]) -> None:
    """Tell autograd that tensors hold again what they held at these versions."""
    for tensor, version in zip(tensors, versions, strict=True):
        try:
            torch._C._autograd._unsafe_set_version_counter((tensor,), (version,))
        except TypeError:  # torch 2.6 takes one tensor
            torch._C._autograd._unsafe_set_version_counter(tensor, version)  # type: ignore[arg-type]


def wrapped_optimizer(wrapper: object) -> Any:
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


def zero_local_optimizer(optimizer: object) -> Any:
    """Return this rank's optimizer inside a ``ZeroRedundancyOptimizer``, or ``None``."""
    inner = getattr(optimizer, "__dict__", {}).get("optim")
    return inner if hasattr(inner, "param_groups") else None


def runs_hooks(optimizer: object) -> bool:
    """Say whether ``Optimizer.__init__`` has set this object up for hooks."""
    hooks = "_optimizer_state_dict_post_hooks"
    return isinstance(optimizer, Optimizer) and hooks in vars(optimizer)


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
    same_code = (frame for frame in _callers_of(wrapper) if frame.f_code is wrapper.f_code)
    return any(frame.f_locals.get("self") is optimizer for frame in same_code)


def is_loader_iterator(value: object) -> bool:
    """Say whether this is what ``iter`` returns for a ``DataLoader``."""
    return isinstance(value, torch.utils.data.dataloader._BaseDataLoaderIter)


def register_collate(kind: type, collate: Callable[..., Any]) -> None:
    """Teach ``default_collate`` a type, in the way that it documents."""
    torch.utils.data._utils.collate.default_collate_fn_map[kind] = collate


def callers(*packages: str) -> list[FrameType]:
    """Return the frames of the stack that run code of these packages, the innermost first."""
    prefixes = tuple(f"{package}." for package in packages if package in sys.modules)
    frames = _callers_of(inspect.currentframe()) if prefixes else ()
    return [frame for frame in frames if f"{frame.f_globals.get('__name__')}.".startswith(prefixes)]


def _callers_of(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame


def without_autocast(tensor: Tensor) -> AbstractContextManager[object]:
    """Keep the products on a tensor's device in the precision of their inputs."""
    kind = tensor.device.type
    has_autocast = torch.amp.is_autocast_available(kind)
    return torch.autocast(kind, enabled=False) if has_autocast else nullcontext()


def gathered(tensor: Any) -> Tensor:
    """Return all of a tensor that may be a DTensor."""
    return tensor.to(tensor.device_mesh.device_type).full_tensor() if is_dtensor(tensor) else tensor
