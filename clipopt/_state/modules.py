"""The modules around an optimizer's parameters, as far as a switch of the weights concerns them.

FSDP1 keeps gathered copies of the weights, and BatchNorm keeps statistics of them. An optimizer
that was given bare parameters finds its modules in their first forward pass, by torch's global
hook, which it then removes. It holds them weakly, and puts nothing on them.
"""

import warnings
import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._backends.host import can_wait_for, to_numbers

SEARCH_STEPS = 2  # the first forward pass may have come before the optimizer


def has_statistics(layer: Any) -> bool:
    """Say whether this is a normalisation layer that keeps running statistics."""
    is_tracking = vars(layer).get("track_running_stats", False)
    return is_tracking and getattr(layer, "num_batches_tracked", None) is not None


class Modules:
    """Those that are known to hold some of the parameters."""

    def __init__(self) -> None:
        self.known: weakref.WeakSet[nn.Module] = weakref.WeakSet()  # with all their parts
        self.were_stale = False  # the statistics of a checkpoint, whose layers may not be known yet
        self._counts: weakref.WeakKeyDictionary[Any, Tensor] = weakref.WeakKeyDictionary()
        self._missing: set[int] = set()
        self._steps_left = 0
        self._stop_search: Any = lambda: None

    def search(self, params: Iterable[Tensor]) -> None:
        """Look for the modules of these parameters in the coming forward passes."""
        self._stop_search()
        self._missing |= {id(param) for param in params if isinstance(param, nn.Parameter)}
        if self._missing:
            # torch warns that a global hook runs once more around a compiled model, which is fine.
            warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are glo")
            handle = nn.modules.module.register_module_forward_pre_hook(_Finder(self))
            self._stop_search, self._steps_left = (
                weakref.finalize(self, handle.remove),
                SEARCH_STEPS,
            )

    def add(self, model: nn.Module, is_whole: bool = False) -> None:
        """Note a module, if it holds a parameter that is looked for or is the whole model."""
        if not is_whole and (model in self.known or self._missing.isdisjoint(_ids_in(model))):
            return
        self.known.update(model.modules())
        for layer in filter(has_statistics, model.modules()):
            self._counts.setdefault(layer, layer.num_batches_tracked.clone())
        self._missing = set() if is_whole else self._missing.difference(_ids_in(model))
        if not self._missing:
            self._stop_search()

    def count_step(self) -> None:
        """Give up on the parameters that no module has shown."""
        self._steps_left -= 1
        if self._steps_left == 0:
            self._stop_search()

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


class _Finder:
    """The global hook. It does not keep the optimizer alive."""

    def __init__(self, modules: Modules) -> None:
        self._modules = weakref.ref(modules)

    def __call__(self, module: nn.Module, args: Any) -> None:
        if not torch.compiler.is_compiling() and (modules := self._modules()) is not None:
            modules.add(module)
