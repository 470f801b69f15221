"""The update rules in torch operations.

A rule maps joined vectors to their new values, by name: "param", "grad" or a key of the state.
`apply` keeps the new values only where a flag on the device says so.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._formulas.records import Settings, Update
from . import flat
from .batch import SECOND_MOMENT_FLOOR, Batch, state_dtype


class Vectors:
    """One bucket's tensors, each kind joined when it is first read."""

    def __init__(self, batch: Batch, part: slice) -> None:
        columns = {"param": batch.params, "grad": batch.grads, **batch.state}
        self.tensors = {name: column[part] for name, column in columns.items()}
        self._joined: dict[str, Tensor] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.tensors

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._joined:
            self._joined[name] = flat.join(self.tensors[name])
        return self._joined[name]


Rule = Callable[[Vectors, Update, Settings], dict[str, Tensor]]


def apply(rule: Rule, batch: Batch, update: Update, applied: Tensor) -> None:
    """Run an update rule on the batch; if ``applied`` is false, every bit stays as it was."""
    device, dtype = batch.params[0].device, state_dtype(batch.params[0].dtype)
    local = [value.to(device, dtype) if isinstance(value, Tensor) else value for value in update]
    for part in flat.buckets(batch.params):
        lengths = [param.numel() for param in batch.params[part]]
        coefficients = Update(*[flat.spread(value, part, lengths) for value in local])
        old = Vectors(batch, part)
        commit(old, rule(old, coefficients, batch.settings), applied.to(device))


def commit(old: Vectors, new: dict[str, Tensor], flag: Tensor) -> None:
    """Write the new values back if the flag is set."""
    # Choose all before writing any: an old vector may be a view of its tensor.
    chosen = {name: torch.where(flag, vector, old[name]) for name, vector in new.items()}
    for name, vector in chosen.items():
        flat.write(old.tensors[name], vector)


def _clipped(grad: Tensor, update: Update, settings: Settings) -> Tensor:
    if settings.mode == "value":
        return grad.clamp(-update.bound, update.bound).mul_(update.factor)
    return (grad / update.divisor).mul_(update.factor)


def scale(old: Vectors, update: Update, settings: Settings) -> dict[str, Tensor]:
    """Clip the gradients themselves."""
    return {"grad": _clipped(old["grad"], update, settings)}


def sgd(old: Vectors, update: Update, settings: Settings) -> dict[str, Tensor]:
    """Take a step of clipped-SGD."""
    new = {}
    x = old["x"] if "x" in old else old["param"]
    direction = _clipped(old["grad"], update, settings).to(x.dtype)
    if settings.decays:
        direction.addcmul_(x, update.weight_decay)
    if "momentum_buffer" in old:
        velocity = torch.addcmul(direction, old["momentum_buffer"], update.momentum)
        new["momentum_buffer"] = velocity
        direction = direction.addcmul_(velocity, update.momentum) if update.nesterov else velocity
    new["param"] = torch.addcmul(x, direction, update.step, value=-1)
    if "x" in old:
        new["x"] = new["param"]
    if "mean_offset" in old:
        offset = old["mean_offset"]
        new["mean_offset"] = (x - new["x"]).addcmul_(offset, update.weight, value=-1).add_(offset)
    return new


def sstm(old: Vectors, update: Update, settings: Settings) -> dict[str, Tensor]:
    """Take a step of clipped-SSTM."""
    new = {}
    grad = old["grad"]
    if settings.decays:
        # The level B/α falls to 0, so decay that did not shrink with the gradient would win.
        grad = torch.addcmul(grad, old["param"], update.weight_decay)
    direction = _clipped(grad, update, settings).to(old["y"].dtype)
    if "second_moment" in old:
        limit = old["second_moment"].sqrt().mul_(update.entry_limit).mul_(update.unit)
        direction.clamp_(-limit, limit)
        moment = (direction / update.unit).square_().add_(SECOND_MOMENT_FLOOR)
        moment.mul_(update.forgetting).addcmul_(old["second_moment"], 1 - update.forgetting)
        new["second_moment"] = moment
        direction.mul_(update.step).div_(moment.sqrt())
    else:
        direction.mul_(update.step)
    new["z"] = old["z"] - direction
    new["y"] = torch.lerp(old["y"], new["z"], update.weight)
    new["param"] = torch.lerp(new["y"], new["z"], update.lookahead)
    return new
