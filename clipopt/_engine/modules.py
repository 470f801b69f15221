"""BatchNorm's statistics for both sets of weights, and finding the modules of the parameters.

FSDP1 keeps gathered copies of the weights, and BatchNorm keeps statistics of them. An optimizer
that was given bare parameters puts nothing on its model. It finds it in a forward pass, by torch's
global hook, which then removes itself. If the model has BatchNorm, the hook is set again now and
then, for one pass, to copy a batch.
"""

import inspect
import random
import sys
import warnings
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .. import _torch_compat
from .._backends.host import can_wait_for, to_numbers
from .._torch_compat import is_in_backward, without_wrappers

# Training gathers BatchNorm's running statistics at the training weights. With the averaged ones
# they can be far enough off to ruin a network, so they are recomputed from recent batches.

BATCHES = 8
NO_BATCH = "no whole training batch was seen; call the model itself, and not its layers in turn"

Moments = tuple[Tensor, Tensor]  # a layer's mean and variance


def has_statistics(layer: nn.Module) -> bool:
    """Say whether this is a normalisation layer that keeps running statistics."""
    is_tracking = vars(layer).get("track_running_stats", False)
    return is_tracking and getattr(layer, "num_batches_tracked", None) is not None


class Call(NamedTuple):
    """A forward pass of training."""

    inputs: Any  # a copy of the positional and the named arguments
    device: torch.device  # of the weights then, as is the dtype
    dtype: torch.dtype
    autocast: torch.dtype | None


class Statistics:
    """The two sets of statistics of one model."""

    def __init__(self, model: nn.Module) -> None:
        self._layers_in = {
            module: layers
            for module in model.modules()
            if (layers := list(filter(has_statistics, module.modules())))
            and not _torch_compat.is_compiled_wrapper(module)
        }
        self._layers: list[Any] = list(filter(has_statistics, model.modules()))
        self._calls: dict[nn.Module, deque[Call]] = defaultdict(lambda: deque(maxlen=BATCHES))
        self._last_compiled: tuple[nn.Module, Call | None] | None = None
        self._repeated: dict[nn.Module, deque[Call]] = {}  # kept until there are newer ones
        self._unrepeatable: set[nn.Module] = set()
        self._averaged: dict[nn.Module, Moments] = {}  # as they were last shown
        self._training: dict[nn.Module, Moments] | None = None  # while those are shown
        self._versions: list[int] = []

    @property
    def are_averaged(self) -> bool:
        """Whether `show_averaged` has been called, and not undone."""
        return self._training is not None

    @property
    def is_settled(self) -> bool:
        """Whether the averaged weights need nothing more."""
        return self._training is not None or not self._layers

    def buffers(self) -> list[Tensor]:
        """Return the tensors that are switched."""
        return [buffer for layer in self._built() for buffer in _moments_of(layer)]

    def record(
        self,
        module: nn.Module,
        args: tuple[object, ...],
        kwargs: dict[str, object],
        follows_another: bool,
    ) -> None:
        """Copy a batch to repeat, unless other layers computed it from the training weights."""
        layers = self._layers_in.get(module)
        if layers is None or True not in [layer.training for layer in layers]:
            return
        call, weight = None, next(module.parameters(), _moments_of(layers[0])[0])
        tensors = [x for x in _torch_compat.tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if not follows_another or True not in [tensor.requires_grad for tensor in tensors]:
            kind = weight.device.type
            casts = kind in ("cpu", "cuda", "xpu", "mps") and torch.is_autocast_enabled(kind)
            inputs = _copy_inputs(lambda x: x.detach().clone(), (args, kwargs))
            autocast = torch.get_autocast_dtype(kind) if casts else None
            call = Call(inputs, weight.device, weight.dtype, autocast)
        if torch.compiler.is_compiling():  # which would guard on the length of any list
            self._last_compiled = module, call
        else:
            self._keep(module, call)

    def collect(self) -> None:
        """Keep the last batch of a compiled model."""
        if self._last_compiled is not None:
            self._keep(*self._last_compiled)
            self._last_compiled = None

    def forget(self) -> None:
        """Keep the statistics that the model has now, for both sets of weights."""
        self._repeated = dict(self._calls) or self._repeated
        self._calls.clear()
        self._unrepeatable.clear()
        self._averaged, self._last_compiled = self._copies(), None
        self._training = None if self._training is None else {}

    def show_averaged(self, stale: set[nn.Module]) -> str | None:
        """Give these layers the statistics of the weights in the model, or say why it cannot."""
        self.collect()
        self._training = {}
        with torch.inference_mode(False), torch.no_grad():
            training = self._copies()
            try:
                found = self._measure(stale) if stale else {}
            except Exception as error:  # the model's own code may raise anything
                return " ".join(f"{type(error).__name__}: {error}".split())[:200]
            except BaseException:
                self._training = None
                raise
            finally:
                _write(training)
            skipped = {layer for module in self._unrepeatable for layer in self._layers_in[module]}
            if stale and (not found or (stale & skipped) - found.keys()):
                return NO_BATCH
            for layer in stale:
                earlier = self._averaged.pop(layer, None)
                if layer in found:
                    self._averaged[layer] = _mean(found[layer], earlier)
            self._repeated = dict(self._calls) or self._repeated
            self._calls.clear()
            self._unrepeatable.clear()
            self._training = training
            _write(self._averaged)
        self._versions = list(map(_torch_compat.version_of, self.buffers()))
        return None

    def show_training(self) -> None:
        """Put the training weights' statistics back, unless the user has set others."""
        self.collect()
        training, self._training = self._training, None
        if training and self._versions == list(map(_torch_compat.version_of, self.buffers())):
            _write(training)
        elif training:
            self.forget()

    def refresh(self, stale: set[nn.Module]) -> bool:
        """Replace the statistics for good, keep the batches, and say whether that could be done."""
        calls, self._averaged = {module: each.copy() for module, each in self._calls.items()}, {}
        is_done = stale.issubset(self._layers) and self.show_averaged(stale) is None
        self._calls.update(calls)
        self._training = None
        return is_done

    def _built(self) -> list[Any]:
        return [layer for layer in self._layers if not is_lazy(layer.running_mean)]

    def _copies(self) -> dict[nn.Module, Moments]:
        return {layer: _copy(layer) for layer in self._built()}

    def _keep(self, module: nn.Module, call: Call | None) -> None:
        if call is None:
            self._unrepeatable.add(module)
        else:
            self._calls[module].append(call)
            self._repeated = {}

    def _measure(self, layers: set[nn.Module]) -> dict[nn.Module, list[Moments]]:
        """Repeat the batches in eval mode, where nothing drops out and no layer talks to a rank."""
        found: dict[nn.Module, list[Moments]] = defaultdict(list)

        def normalise_by_batch(layer: Any, args: Any) -> None:
            inputs = args[0].to(torch.promote_types(args[0].dtype, torch.float32))
            variance, mean = torch.var_mean(inputs, [0, *range(2, inputs.dim())], correction=0)
            _write({layer: (mean, variance)})
            count = inputs.numel() / len(mean)
            found[layer].append((mean, variance * (count / max(count - 1, 1))))

        if not all(isinstance(layer, _torch_compat.BatchNorm) for layer in layers):
            raise TypeError("a layer with running statistics is no BatchNorm")
        with ExitStack() as stack:
            for layer in layers:
                stack.enter_context(layer.register_forward_pre_hook(normalise_by_batch))
            stack.enter_context(_torch_compat.run_eagerly())
            for module, calls in (self._calls or self._repeated).items():
                with _without_side_effects(module):
                    for call in calls:
                        _repeat(module, call)
        if not all(part.isfinite().all() for each in found.values() for part in _mean(each, None)):
            raise FloatingPointError("a recent batch gives statistics that are not finite")
        return dict(found)


def _copy_inputs(copy_tensor: Callable[[Tensor], Tensor], inputs: Any) -> Any:
    """A forward pass may assign to a batch of a library's own class, so that is copied too."""

    def copy_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return copy_tensor(leaf)
        return copy(leaf) if hasattr(leaf, "to") and not isinstance(leaf, nn.Module) else leaf

    return _torch_compat.map_leaves(copy_leaf, inputs)


def _repeat(module: nn.Module, call: Call) -> None:
    weight = next(module.parameters(), None)
    device, dtype = (call.device, call.dtype) if weight is None else (weight.device, weight.dtype)

    def follow_model(tensor: Tensor) -> Tensor:  # which may have been moved or cast
        to_device = device if tensor.device == call.device else tensor.device
        return tensor.to(to_device, dtype if tensor.dtype == call.dtype else None, copy=True)

    args, kwargs = _copy_inputs(follow_model, call.inputs)
    with torch.autocast(device.type, call.autocast, enabled=call.autocast is not None):
        module(*args, **kwargs)


@contextmanager
def _without_side_effects(model: nn.Module) -> Iterator[None]:
    """Hold a model in eval mode, and then put back its buffers and the random streams."""
    modes = {module: module.training for module in model.modules()}
    buffers = [
        (module, name, buffer, buffer.clone())
        for module in modes
        for name, buffer in module.named_buffers(recurse=False)
    ]
    streams = [(random.setstate, random.getstate())]
    if (numpy := sys.modules.get("numpy")) is not None:
        streams.append((numpy.random.set_state, numpy.random.get_state()))
    devices = list({param.device for param in model.parameters() if not param.is_cpu})
    try:
        with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cuda"):
            for module in modes:
                module.training = False
            yield
    finally:
        for module, training in modes.items():
            module.training = training
        for module, name, buffer, values in buffers:
            if buffer.shape == values.shape:
                buffer.data.copy_(values)
            else:  # as a quantiser resizes its own
                buffer.data = values
            setattr(module, name, buffer)
        for restore, state in streams:
            restore(state)


def _moments_of(layer: Any) -> Moments:
    return layer.running_mean, layer.running_var


def _copy(layer: Any) -> Moments:
    return layer.running_mean.clone(), layer.running_var.clone()


def _write(statistics: dict[Any, Moments]) -> None:
    """Autograd has saved these buffers but does not read them, so it is not told."""
    for layer, moments in statistics.items():
        for buffer, values in zip(_moments_of(layer), moments, strict=True):
            buffer.data.copy_(values)


def _mean(of_batches: list[Moments], earlier: Moments | None) -> Moments:
    """Earlier statistics fill up to `BATCHES`, so a refresh repeats no batch a second time."""
    filling = [] if earlier is None else [earlier] * (BATCHES - len(of_batches))
    like = of_batches[0][0]
    means, variances = zip(*of_batches, *filling, strict=True)
    return (
        torch.stack([mean.to(like) for mean in means]).mean(0),
        torch.stack([variance.to(like) for variance in variances]).mean(0),
    )


# Finding the modules that hold the parameters, and which of them have stale statistics.

SEARCH_STEPS = 2  # the first forward pass may have come before the optimizer
SAMPLING_PERIOD = 7  # steps; a prime, so that tasks that take turns all come up


class Modules:
    """The modules that hold an optimizer's parameters, and which have stale statistics."""

    def __init__(self) -> None:
        self.known: weakref.WeakSet[nn.Module] = weakref.WeakSet()  # with all their parts
        self.were_stale = False  # the statistics of a checkpoint, whose layers may not be known yet
        self._counts: weakref.WeakKeyDictionary[Any, Tensor] = weakref.WeakKeyDictionary()
        self._seen: weakref.WeakSet[nn.Module] = weakref.WeakSet()  # in this search
        self._roots = 0  # modules that the loop calls in turn, of which one may feed another
        self._missing: set[int] = set()
        self._steps_left = 0
        self._stop_listening: Any = lambda: None
        self._sampled: tuple[nn.Module, Statistics] | None = None

    def search(self, params: Iterable[Tensor], forgets: bool = False) -> None:
        """Look for the modules of these parameters in the coming forward passes."""
        if forgets:
            self._seen, self._roots = weakref.WeakSet(), 0
        self._missing |= {id(param) for param in params if isinstance(param, nn.Parameter)}
        if self._missing:
            # torch warns that a global hook runs once more around a compiled model, which is fine.
            warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are")
            self._listen(SEARCH_STEPS)

    def add(self, model: nn.Module, is_whole: bool = False) -> None:
        """Note a module, if it holds a parameter that is looked for or is the whole model."""
        if not is_whole and (model in self._seen or self._missing.isdisjoint(_ids_in(model))):
            return
        self.known.update(model.modules())
        self._seen.update(model.modules())
        self._roots += 1
        layers: list[Any] = list(filter(has_statistics, model.modules()))
        for layer in layers:
            self._counts.setdefault(layer, layer.num_batches_tracked.clone())
        if layers and not is_whole and self._sampled is None:
            self._sampled = without_wrappers(model), Statistics(without_wrappers(model))
        self._missing = set() if is_whole else self._missing.difference(_ids_in(model))

    def hand_over(self, model: nn.Module) -> None:
        """Note the whole model, whose link sees every batch."""
        self.add(model, is_whole=True)
        self._sampled = None
        self._stop_listening()

    def see_forward(self, module: nn.Module, args: tuple[object, ...]) -> None:
        """Take what is wanted from a forward pass of any module."""
        self.add(module)
        if self._sampled is not None:
            model, statistics = self._sampled
            if without_wrappers(module) is not model or not torch.is_grad_enabled():
                return
            if len(inspect.signature(model.forward).parameters) > len(args):
                self._listen(self._steps_left, "see_keywords")
                return
            statistics.record(model, args, {}, self._roots > 1 or is_in_backward())
        if not self._missing:
            self._stop_listening()

    def count_step(self, step: int) -> None:
        """Give up on what no forward pass has shown, or ask for another batch."""
        self._steps_left -= 1
        if self._steps_left == 0:
            self._missing.clear()
            self._stop_listening()
        if self._sampled is not None and (step + 1) % SAMPLING_PERIOD == 0:
            self._listen(1)

    def refresh(self) -> bool:
        """Give the statistics to the weights that are now shown, and say whether they have them."""
        if self._sampled is not None:
            self._stop_listening()
            if self._sampled[1].refresh(set(self.stale_layers())):
                self.mark_fresh()
        return not self.are_stale()

    def see_keywords(
        self, module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object], _: object
    ) -> None:
        """Copy the batch after its pass, since the global hook before one is given no keywords."""
        if self._sampled is not None and without_wrappers(module) is self._sampled[0]:
            self._stop_listening()
            self._sampled[1].record(self._sampled[0], args, kwargs, self._roots > 1)

    def _listen(self, steps: int, handler: str = "see_forward") -> None:
        self._stop_listening()
        self._stop_listening, self._steps_left = _Listener(self, handler).remove, steps

    def stale_layers(self) -> list[Any]:
        """Return those that have learnt statistics since `mark_fresh`. It is a host sync."""
        pairs = [(layer, then) for layer, then in self._counts.items() if can_wait_for(then)]
        pairs = [(layer, then) for layer, then in pairs if has_statistics(layer)]
        counts = to_numbers(
            [count for layer, then in pairs for count in (layer.num_batches_tracked, then)]
        )
        changed = [now != then for now, then in zip(counts[::2], counts[1::2], strict=True)]
        return [
            layer for (layer, _), new in zip(pairs, changed, strict=True) if new or self.were_stale
        ]

    def are_stale(self) -> bool:
        """Say whether any statistics belong to the training weights."""
        return self.were_stale or bool(self.stale_layers())

    def mark_fresh(self, keeps_note: bool = False) -> None:
        """Note that the statistics now belong to the averaged weights."""
        self.were_stale = self.were_stale and keeps_note
        for layer in list(filter(has_statistics, self._counts)):
            self._counts[layer] = layer.num_batches_tracked.clone()


def _ids_in(model: nn.Module) -> Iterable[int]:
    return map(id, model.parameters())


class _Listener:
    """A global hook. It does not keep the optimizer alive, and goes when that does."""

    def __init__(self, modules: Modules, handler: str) -> None:
        self._modules, self._handler = weakref.ref(modules), handler
        self._finalizer = weakref.finalize(modules, self._orphaned)
        self._finalizer.atexit = False
        if handler == "see_forward":
            self._handle = nn.modules.module.register_module_forward_pre_hook(self)
        else:
            self._handle = nn.modules.module.register_module_forward_hook(self, with_kwargs=True)

    def __call__(self, *args: Any) -> None:
        if torch.compiler.is_compiling():
            return
        if (modules := self._modules()) is None:
            self.remove()
        else:
            getattr(modules, self._handler)(*args)

    def remove(self) -> None:
        """Take the hook away."""
        self._finalizer.detach()
        self._handle.remove()
        _torch_compat.global_hooks_with_keywords().pop(self._handle.id, None)

    def _orphaned(self) -> None:
        # The garbage collector may run while torch.compile reads the hooks, which must then stay.
        if not _torch_compat.is_compiler_running():
            self.remove()
