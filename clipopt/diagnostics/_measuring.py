"""Measuring a model's gradient noise and smoothness."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .. import _checks
from .._scheduling.sampler import keeping_place
from .._torch_compat import BatchNorm, map_tensors, tree_leaves
from ._report import NoiseReport, summarize_noise

# A model, a loss and data, seen as a pure function of the parameters.

Data = Dataset[Any] | Iterable[Any]
Loss = Callable[[Any, Any], Tensor]
Params = dict[str, Tensor]


class Objective:
    """Evaluates the loss with copies of the buffers, over the same samples at every pass."""

    def __init__(
        self, model: nn.Module, loss_fn: Loss, data: Data, batch_size: int, max_samples: int | None
    ) -> None:
        self.params = {
            name: p.detach().clone() for name, p in model.named_parameters() if p.requires_grad
        }
        if not self.params:
            raise ValueError("the model has no parameters that require gradients")
        if any(param.is_complex() for param in self.params.values()):
            raise ValueError("the diagnostics take only real parameters")
        self._model, self._loss_fn = model, loss_fn
        self._device = next(iter(self.params.values())).device
        self._limit = None if max_samples is None else _checks.integer("max_samples", max_samples)
        self._source: Iterable[Any] = _as_batches(data, _checks.integer("batch_size", batch_size))
        if isinstance(self._source, Iterator):
            self._source = list(self.batches())

    def batches(self) -> Iterator[Any]:
        """Yield batches on the model's device. Shuffles and dropout repeat from pass to pass."""
        with seeded(self._device), keeping_place(self._source):
            seen = 0
            for batch in self._source:
                is_pair = isinstance(batch, list | tuple) and len(batch) >= 2
                _checks.require(is_pair, "each batch", type(batch), "a pair (inputs, targets)")
                sizes = {leaf.shape[:1] for leaf in tree_leaves(batch) if isinstance(leaf, Tensor)}
                allowed = "of the same first dimension; put single samples in a Dataset"
                _checks.require(len(sizes) == 1 and all(sizes), "a batch's tensors", sizes, allowed)
                yield map_tensors(lambda tensor: tensor.to(self._device), tuple(batch))
                seen += size_of(batch)
                if self._limit is not None and seen >= self._limit:
                    return
        if not seen:
            raise ValueError("data has no samples")

    def loss(self, params: Params, batch: Any) -> Tensor:
        """Return the mean loss of a batch."""
        *inputs, targets = batch
        by_name = dict(inputs.pop()) if isinstance(inputs[-1], Mapping) else {}
        state = {name: buffer.clone() for name, buffer in self._model.named_buffers()} | params
        outputs = torch.func.functional_call(self._model, state, tuple(inputs), by_name)
        return self._loss_fn(outputs, targets).mean()

    @torch.enable_grad()
    def gradient(self, batch: Any, along: Tensor | None = None) -> Tensor:
        """Return a batch's gradient as a vector, or its Hessian times the vector ``along``."""
        params = {name: param.detach().requires_grad_() for name, param in self.params.items()}
        leaves = list(params.values())
        gradient = _differentiate(self.loss(params, batch), leaves, along is not None)
        if along is None:
            return gradient
        # Cast before it moves: MPS has no float64.
        return _differentiate(gradient @ along.to(gradient.dtype).to(gradient.device), leaves)

    def mean_gradient(self, along: Tensor | None = None) -> Tensor:
        """Return `gradient` over all the data, in float64 on the CPU."""
        total, samples = torch.zeros((), dtype=torch.float64, device="cpu"), 0
        for batch in self.batches():
            total = total + self.gradient(batch, along).cpu().double() * size_of(batch)
            samples += size_of(batch)
        if not total.isfinite().all():
            raise ValueError("a gradient is not finite at these parameters")
        return total / samples


def _differentiate(output: Tensor, leaves: list[Tensor], again: bool = False) -> Tensor:
    grads = [torch.zeros_like(leaf) for leaf in leaves] if not output.requires_grad else None
    found = grads or torch.autograd.grad(output, leaves, create_graph=again, materialize_grads=True)
    dense = [grad.to_dense().reshape(-1) for grad in found]
    return torch.cat(dense).to(torch.promote_types(dense[0].dtype, torch.float32))


def size_of(batch: Any) -> int:
    """Return the number of samples in a batch."""
    return len(tree_leaves(batch[-1])[0])


def cpu_generator() -> torch.Generator:
    """Return a seeded generator, for draws that name ``device="cpu"``."""
    return torch.Generator("cpu").manual_seed(0)


@contextmanager
def seeded(device: torch.device) -> Iterator[None]:
    """Seed the CPU and a device for a ``with`` block, and then give them their states back."""
    devices = [] if device.type in ("cpu", "meta") else [device]
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cpu"):
        torch.default_generator.manual_seed(0)
        if devices:
            module = torch.get_device_module(device)
            # MPS has one device, and so no way to choose one.
            with module.device(device) if hasattr(module, "device") else nullcontext():
                module.manual_seed(0)
        yield


class _CpuLoader(DataLoader[Any]):
    """torch's loader draws from a CPU generator onto the default device, which may be another."""

    def __iter__(self) -> Any:
        with torch.device("cpu"):
            batches = super().__iter__()
        while True:
            with torch.device("cpu"):
                batch = next(batches, batches)
            if batch is batches:
                return
            yield batch


def _as_batches(data: Data, batch_size: int) -> Iterable[Any]:
    if isinstance(data, Dataset):
        return _CpuLoader(data, batch_size, shuffle=not isinstance(data, IterableDataset))
    if isinstance(data, tuple | list) and data and all(isinstance(item, Tensor) for item in data):
        lengths = [len(tensor) for tensor in data]
        _checks.require(len(set(lengths)) == 1, "the lengths of data", lengths, "equal")
        order = torch.randperm(lengths[0], generator=cpu_generator(), device="cpu")
        slices = order.split(batch_size) if lengths[0] else ()

        def take(samples: Tensor) -> list[Tensor]:
            return [tensor.index_select(0, samples.to(tensor.device)).to_dense() for tensor in data]

        return _CpuLoader(slices, batch_size=None, collate_fn=take)  # type: ignore[arg-type]
    return data


@contextmanager
def frozen_batch_norm(model: nn.Module) -> Iterator[None]:
    """Make BatchNorm use its running statistics, since one sample has none of its own."""
    layers = [layer for layer in model.modules() if isinstance(layer, BatchNorm) and layer.training]
    try:
        for layer in layers:
            layer.eval()
        yield
    finally:
        for layer in layers:
            layer.train()


# Measuring how far single gradients lie from their mean.

BYTES_PER_ENTRY = 24  # a gradient, its joined copy, and its difference from the mean in float64


def measure_noise(
    model: nn.Module,
    loss_fn: Loss,
    data: Data,
    *,
    per_sample: bool = True,
    batch_size: int = 32,
    max_samples: int | None = 10_000,
    max_bytes: int = 2**28,
) -> NoiseReport:
    """Measure ``‖∇f_i(x) − ∇f(x)‖`` at the model's parameters, in two passes over the data.

    Args:
        model: Any module. Per sample, its BatchNorm layers use their running statistics.
        loss_fn: Takes the outputs and the targets, and returns the mean loss. Class weights cancel
            in the mean of one sample, so measure such a loss per batch.
        data: A pair of tensors ``(inputs, targets)``, a data set of pairs, or any iterable of such
            batches. Several inputs, or a dict of them, may come before the targets.
        per_sample: Measure each sample. Otherwise measure each batch, as the optimizer sees it.
        batch_size: For data that is not yet in batches.
        max_samples: Stop after the batch that reaches this many; ``None`` reads everything.
        max_bytes: About the most memory to give to per-sample gradients at a time.

    Example:
        >>> inputs = torch.ones(5000, 1)
        >>> targets = torch.distributions.StudentT(2.0).sample((5000, 1))
        >>> measure_noise(nn.Linear(1, 1), nn.functional.mse_loss, (inputs, targets)).verdict
        'heavy-tailed'
    """
    _checks.integer("max_bytes", max_bytes)
    objective = Objective(model, loss_fn, data, batch_size, max_samples)
    with frozen_batch_norm(model) if per_sample else nullcontext():
        mean = objective.mean_gradient()
        if per_sample:
            at_once = max(1, max_bytes // (BYTES_PER_ENTRY * len(mean)))
            parts = [(_distances(g, mean), 1) for g in _sample_gradients(objective, at_once)]
        else:
            batches = objective.batches()
            parts = [(_distances(objective.gradient(b)[None], mean), size_of(b)) for b in batches]
    if len(parts) == 1 and len(parts[0][0]) == 1:
        raise ValueError("one gradient has no noise to measure; give more data, or smaller batches")
    # A short last batch is noisier; scale it to the size of the rest.
    size = max(samples for _, samples in parts)
    norms = torch.cat([distances * (samples / size) ** 0.5 for distances, samples in parts])
    return summarize_noise(norms, batch_size=size, mean_norm=mean.norm().item())


def _distances(gradients: Tensor, mean: Tensor) -> Tensor:
    return gradients.cpu().double().sub_(mean).norm(dim=1)


def _sample_gradients(objective: Objective, at_once: int) -> Iterator[Tensor]:
    can_vectorize = True
    for batch in objective.batches():
        for start in range(0, size_of(batch), at_once):
            part = _slice(batch, start, start + at_once)
            if can_vectorize:
                try:
                    yield _vectorized(objective, part)
                    continue
                except RuntimeError:
                    # vmap cannot run recurrent layers, or code that branches on values.
                    can_vectorize = False
            for i in range(size_of(part)):
                yield objective.gradient(_slice(part, i, i + 1))[None]


def _vectorized(objective: Objective, batch: Any) -> Tensor:
    def loss_of_one(params: Params, sample: Any) -> Tensor:
        return objective.loss(params, map_tensors(lambda tensor: tensor[None], sample))

    each = torch.func.vmap(torch.func.grad(loss_of_one), (None, 0), randomness="different")
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        grads = each(objective.params, batch)
    return torch.cat([grad.reshape(len(grad), -1) for grad in grads.values()], dim=1)


def _slice(batch: Any, start: int, stop: int) -> Any:
    return map_tensors(lambda tensor: tensor[start:stop], batch)


# Estimating the smoothness constant.

LANCZOS_VECTORS = 8


def estimate_smoothness(
    model: nn.Module,
    loss_fn: Loss,
    data: Data,
    *,
    batch_size: int = 256,
    max_samples: int | None = 10_000,
    tolerance: float = 1e-3,
) -> float:
    """Return the Hessian's largest eigenvalue in size, from Hessian-vector products.

    This is ``L`` at the model's present parameters; elsewhere it may be larger. For logistic
    regression it is largest at zero. ``tolerance`` is relative, and the other arguments are those
    of `measure_noise`.

    Example:
        >>> data = (torch.tensor([[1.0, 0.0], [0.0, 3.0]]), torch.zeros(2, 1))
        >>> round(estimate_smoothness(nn.Linear(2, 1, bias=False), nn.functional.mse_loss, data), 3)
        9.0
    """
    _checks.positive("tolerance", tolerance)
    linalg = _checks.import_extra("scipy.sparse.linalg", "diagnostics")
    objective = Objective(model, loss_fn, data, batch_size, max_samples)
    size = sum(param.numel() for param in objective.params.values())

    def multiply(vector: Any) -> Any:
        along = torch.as_tensor(vector, device="cpu").reshape(-1)
        return objective.mean_gradient(along).numpy()

    # The fast kernels for attention and recurrent layers have no second derivative.
    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False):
        if size <= LANCZOS_VECTORS:
            rows = [objective.mean_gradient(along=unit) for unit in torch.eye(size, device="cpu")]
            return torch.linalg.matrix_norm(torch.stack(rows), 2).item()
        start = multiply(torch.randn(size, generator=cpu_generator(), device="cpu"))
        if not start.any():
            return 0.0
        hessian = linalg.LinearOperator((size, size), multiply, dtype=float)
        found = linalg.eigsh(hessian, k=1, v0=start, ncv=LANCZOS_VECTORS, tol=tolerance)
    return abs(float(found[0][0]))
