"""The signature of `AutoSSTM`. _rules/auto_sstm.py has the method."""

from typing import Any, Literal

from torch import Tensor, nn

from .. import _checks
from .._header import StateDict
from .._interfaces.rule import Group
from .._matrix.preconditioner import MatrixPreconditioner
from .._rules import auto_sstm
from .._state.options import BackendName, NonFinite
from .optimizer import ClippedOptimizer, Params

FIXED_OPTIONS = {"clip": "auto", "clip_mode": "tensor"}


class AutoSSTM(ClippedOptimizer):
    """An optimizer to train or fine-tune with, that needs no learning rate, schedule or clipping.

    It is `ClippedSSTM` with Adam's preconditioner, in which each tensor finds its own clipping
    threshold and step size ``s``. With ``g`` the clipped gradient and ``v`` its second moment::

        z ← z − lr·s·(g/√v + weight_decay·z)
        y ← y + w_k·(z − y)                     the averaged weights
        x ← momentum·y + (1 − momentum)·z       the training weights

    Pass it the model, which then has the averaged weights whenever it is validated or saved. With
    bare parameters, do both inside `evaluating`.

    Args:
        params: The model, or tensors, or groups of them with their own options.
        lr: Leave it at 1, or keep the rate of an AdamW script. A rate, which is anything under
            0.09, holds the step size to 3 times itself. Once any group has had more, or a torch
            scheduler plans more, each ``lr`` multiplies the step instead. A group at 0 does
            not move.
        max_step_size: An upper limit on ``s``, in the units of AdamW's learning rate. Give it to a
            group that must move slowly, such as a pretrained backbone.
        weight_decay: Decoupled, as in AdamW, and of the same size: 0.01 to 0.1.
        momentum: The usual share of ``y`` in the training weights. It rises while successive
            gradients point in opposite directions, and falls while they keep agreeing;
            `Stats.momentum` shows it.
        pretrained: Whether a group's matrices have been trained; by default their spectra tell.
            Random ones have nothing to lose, so ``s`` has a floor. For trained ones it has a low
            ceiling. It is read at a tensor's first step.
        precondition: ``"diagonal"``: a second moment for each element. ``"matrix"`` first whitens
            the gradients of matrices and convolutions, which takes more time and memory for each
            step, and fewer steps; see docs/algorithms.md.
        replicas: Under DDP, its process group. With ``"matrix"`` each rank then keeps and whitens
            only its share of the matrices, so all must call `step` together; save
            `full_state_dict`. FSDP2 shares them without this.

    The other arguments are those of `ClippedSGD`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = AutoSSTM([x])
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     (x - torch.tensor([3.0, -1.0])).square().sum().backward()
        ...     optimizer.step()
        >>> with optimizer.evaluating():
        ...     print(x.detach().round(decimals=1))
        tensor([ 3., -1.])
    """

    _name = "AutoSSTM"
    _rule = auto_sstm.AutoSSTM({"matrix": MatrixPreconditioner()})

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        *,
        model: nn.Module | None = None,
        weight_decay: float = 0.0,
        momentum: float = 0.6,
        max_step_size: float | None = None,
        pretrained: bool | None = None,
        precondition: Literal["diagonal", "matrix"] = "diagonal",
        maximize: bool = False,
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: Any = None,
        replicas: Any = None,
    ) -> None:
        super().__init__(params, {**locals(), **FIXED_OPTIONS}, process_group, replicas)

    def full_state_dict(self) -> StateDict:
        """Return `state_dict` with the matrices of all ``replicas``, each of which must call it."""
        return self._state_dict(whole=True)

    def _check_group(self, options: Group) -> None:
        for name, fixed in FIXED_OPTIONS.items():
            allowed = "left out, since AutoSSTM finds a threshold for each tensor"
            _checks.require(options[name] == fixed, name, options[name], allowed)
