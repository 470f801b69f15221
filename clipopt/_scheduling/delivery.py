"""Finding out which of a sampler's batches have reached the training loop.

A loader's workers and accelerate read ahead, and Lightning and torchdata drop iterators that have
done so. Nothing public tells a sampler, so this module looks at the loader that is reading it.
All private names of loaders are here; tests/scheduling and tests/frameworks cover each.
"""

import weakref
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

from .._torch_compat import callers, instances_of, is_loader_iterator


class Reader:
    """The ``DataLoader`` iterator that is asking for a batch, and the wrappers around it.

    Attributes:
        under_accelerate: accelerate holds one item back, to know which is the last.
        skips: A wrapper drops the batches of this epoch that came before a checkpoint.
        turn_length: accelerate repeats the first batches until their number is a multiple of this.
    """

    def __init__(self, iterator: Any, wrappers: dict[str, Any]) -> None:
        self._iterator = weakref.ref(iterator)  # a strong reference would keep its workers alive
        self._has_workers = iterator._num_workers > 0
        self._first_item = self._next_item()
        self.under_accelerate = "DataLoaderShard" in wrappers
        self.skips = "SkipBatchSampler" in wrappers or isinstance(iterator._sampler_iter, islice)
        shard = wrappers.get("BatchSamplerShard")
        fills = shard is not None and shard.even_batches and not shard.drop_last
        self.turn_length: int = shard.num_processes if shard is not None and fills else 1

    @classmethod
    def find(cls) -> "Reader | None":
        """Return the reader of the calling sampler, or ``None`` if it is read directly."""
        iterator, wrappers = None, {}
        for frame in callers("torch.utils.data", "torchdata", "accelerate.data_loader"):
            owner = frame.f_locals.get("self")
            wrappers[type(owner).__name__] = owner
            if iterator is None and is_loader_iterator(owner):
                iterator = owner
        return None if iterator is None else cls(iterator, wrappers)

    @property
    def reads_ahead(self) -> bool:
        """Whether a batch is drawn some time before the loop gets it."""
        return self._has_workers or self.under_accelerate

    def current_item(self) -> int:
        """Return the number of the loader's item for which batches are being drawn."""
        return self._next_item() - self._first_item

    def watch(self, on_items: Callable[[float], None]) -> None:
        """Report how many items the loop has had, at each one; infinity when there are no more."""
        iterator = self._iterator()
        # With no workers, the call that fetches the first item is already under way.
        counter = _ItemCounter(on_items, (not self._has_workers) - self.under_accelerate)
        vars(iterator)["_next_data"] = partial(counter.fetch, self._iterator)

    def _next_item(self) -> int:
        iterator: Any = self._iterator()
        return iterator._send_idx if self._has_workers else iterator._num_yielded


class _ItemCounter:
    def __init__(self, on_items: Callable[[float], None], items: int) -> None:
        self._on_items, self._items = on_items, items

    def fetch(self, reference: Callable[[], Any]) -> Any:
        iterator = reference()
        try:
            item = type(iterator)._next_data(iterator)
        except StopIteration:
            self._on_items(float("inf"))
            raise
        except Exception:
            self._count()  # the loader goes on with the next item
            raise
        self._count()
        return item

    def _count(self) -> None:
        self._items += 1
        self._on_items(self._items)


def accelerate_optimizers() -> list[Any]:
    """Return the optimizers of the ``Accelerator`` whose loader is calling."""
    loaders = [frame.f_locals.get("self") for frame in callers("accelerate.data_loader")]
    return [
        optimizer
        for accelerator in instances_of("accelerate.accelerator", "Accelerator")
        if any(loader in loaders for loader in getattr(accelerator, "_dataloaders", ()))
        for optimizer in accelerator._optimizers
    ]
