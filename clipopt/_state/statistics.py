"""BatchNorm's running statistics for the averaged weights, from a model's recent batches.

Training gathers them at the training weights. With the averaged weights they can be far enough off
to ruin a network.
"""

import random
import sys
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _torch_compat

BATCHES = 8
NO_BATCH = "no whole training batch was seen; call the model itself, and not its layers in turn"

Moments = tuple[Tensor, Tensor]  # a layer's mean and variance


def has_statistics(layer: Any) -> bool:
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
        return [buffer for layer in self._layers for buffer in _moments_of(layer)]

    def record(self, module: nn.Module, args: Any, kwargs: Any, follows_another: bool) -> None:
        """Keep a batch. One that came out of other layers holds what the training weights made."""
        layers = self._layers_in.get(module)
        if layers is None or True not in [layer.training for layer in layers]:
            return
        call, weight = None, next(module.parameters(), layers[0].running_mean)
        tensors = [x for x in _torch_compat.tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if not follows_another or True not in [tensor.requires_grad for tensor in tensors]:
            kind = weight.device.type
            casts = kind in ("cpu", "cuda", "xpu", "mps") and torch.is_autocast_enabled(kind)
            inputs = _torch_compat.map_tensors(lambda x: x.detach().clone(), (args, kwargs))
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
        self._calls.clear()
        self._unrepeatable.clear()
        self._averaged, self._last_compiled = {layer: _copy(layer) for layer in self._layers}, None
        self._training = None if self._training is None else {}

    def show_averaged(self, stale: set[nn.Module]) -> str | None:
        """Give these layers the statistics of the weights in the model, or say why it cannot."""
        self.collect()
        self._training = {}
        with torch.inference_mode(False), torch.no_grad():
            training = {layer: _copy(layer) for layer in self._layers}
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

    def _keep(self, module: nn.Module, call: Call | None) -> None:
        if call is None:
            self._unrepeatable.add(module)
        else:
            self._calls[module].append(call)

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
            for module, calls in self._calls.items():
                with _without_side_effects(module):
                    for call in calls:
                        _repeat(module, call)
        if not all(part.isfinite().all() for each in found.values() for part in _mean(each, None)):
            raise FloatingPointError("a recent batch gives statistics that are not finite")
        return dict(found)


def _repeat(module: nn.Module, call: Call) -> None:
    weight = next(module.parameters(), None)
    device, dtype = (call.device, call.dtype) if weight is None else (weight.device, weight.dtype)

    def follow_model(tensor: Tensor) -> Tensor:  # which may have been moved or cast
        to_device = device if tensor.device == call.device else tensor.device
        return tensor.to(to_device, dtype if tensor.dtype == call.dtype else None, copy=True)

    args, kwargs = _torch_compat.map_tensors(follow_model, call.inputs)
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
            buffer.data.copy_(values) if buffer.shape == values.shape else buffer.set_(values)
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
