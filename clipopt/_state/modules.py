"""The modules around an optimizer's parameters, as far as a switch of the weights concerns them.

FSDP1 keeps gathered copies of the weights, and BatchNorm keeps statistics of them. An optimizer
that was given bare parameters puts nothing on its model. It finds it in a forward pass, by torch's
global hook, which then removes itself. If the model has BatchNorm, the hook is set again now and
then, for one pass, to copy a batch.
"""

import warnings
import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._backends.host import can_wait_for, to_numbers
from .._torch_compat import is_in_backward, without_wrappers
from .statistics import Statistics, has_statistics

SEARCH_STEPS = 2  # the first forward pass may have come before the optimizer
SAMPLING_PERIOD = 7  # steps; a prime, so that tasks that take turns all come up


class Modules:
    """Those that are known to hold some of the parameters."""

    def __init__(self) -> None:
        self.known: weakref.WeakSet[nn.Module] = weakref.WeakSet()  # with all their parts
        self.were_stale = False  # the statistics of a checkpoint, whose layers may not be known yet
        self._counts: weakref.WeakKeyDictionary[Any, Tensor] = weakref.WeakKeyDictionary()
        self._missing: set[int] = set()
        self._steps_left = 0
        self._stop_listening: Any = lambda: None
        self._sampled: tuple[nn.Module, Statistics] | None = None

    def search(self, params: Iterable[Tensor]) -> None:
        """Look for the modules of these parameters in the coming forward passes."""
        self._missing |= {id(param) for param in params if isinstance(param, nn.Parameter)}
        if self._missing:
            # torch warns that a global hook runs once more around a compiled model, which is fine.
            warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are")
            self._listen(SEARCH_STEPS)

    def add(self, model: nn.Module, is_whole: bool = False) -> None:
        """Note a module, if it holds a parameter that is looked for or is the whole model."""
        if not is_whole and (model in self.known or self._missing.isdisjoint(_ids_in(model))):
            return
        self.known.update(model.modules())
        layers = list(filter(has_statistics, model.modules()))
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

    def see_forward(self, module: nn.Module, args: Any) -> None:
        """Take what is wanted from a forward pass of any module."""
        self.add(module)
        if self._sampled is not None:
            model, statistics = self._sampled
            if without_wrappers(module) is not model or not torch.is_grad_enabled():
                return
            statistics.record(model, args, {}, follows_another=is_in_backward())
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

    def _listen(self, steps: int) -> None:
        self._stop_listening()
        handle = nn.modules.module.register_module_forward_pre_hook(_Listener(self))
        self._stop_listening, self._steps_left = weakref.finalize(self, handle.remove), steps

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
    """The global hook. It does not keep the optimizer alive."""

    def __init__(self, modules: Modules) -> None:
        self._modules = weakref.ref(modules)

    def __call__(self, module: nn.Module, args: Any) -> None:
        if not torch.compiler.is_compiling() and (modules := self._modules()) is not None:
            modules.see_forward(module, args)
