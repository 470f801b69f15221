"""The signature of `HolderSSTM`. _rules/holder_sstm.py has the method."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._interfaces.rule import Group
from .._rules import holder_sstm
from .._state.options import BackendName, ClipMode, NonFinite
from .optimizer import ClippedOptimizer


class HolderSSTM(ClippedOptimizer):
    """`ClippedSSTM` for convex objectives that need not be smooth, such as a hinge loss.

    This is the method of Gorbunov, Danilova, Shibaev, Dvurechensky and Gasnikov (2021), as their
    code runs it. Starting from ``y = z = x``, the ``j``-th gradient ``g`` gives::

        α_j = (lr/2)·j^(2ν/(1+ν))        w_j = max(α_j/(α_1 + … + α_j), 1 − max_history)
        z ← z − α_j·clip(g, B/α_j)
        y ← y + w_j·(z − y)
        x ← y + w_{j+1}·(z − y)

    Validate and save inside `evaluating`, which shows the averaged weights ``y``.

    Args:
        params: Tensors, or groups of them with their own options.
        lr: The paper's ``1/(aL)``.
        nu: The gradient's Hölder exponent ``ν``: 1 for a smooth loss, 0 for a hinge or an absolute
            one.
        clip: ``B``, which bounds the move of ``z``, or ``None`` for no clipping.
        max_history: The most that ``y`` keeps of its old value in a step. A value such as 0.999
            keeps a long run from slowing down.

    The other arguments are those of `ClippedSSTM`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = HolderSSTM([x], lr=0.1, nu=0.0, clip=1.0, max_history=0.9)
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     (x - torch.tensor([3.0, -1.0])).abs().sum().backward()
        ...     optimizer.step()
        >>> with optimizer.evaluating():
        ...     print(x.detach().round(decimals=1))
        tensor([ 3., -1.])
    """

    _name = "HolderSSTM"
    _rule = holder_sstm.HolderSSTM()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        nu: float,
        clip: float | Tensor | None,
        max_history: float = 1.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: Any = None,
    ) -> None:
        super().__init__(params, locals(), process_group)

    def _check_group(self, options: Group) -> None:
        holder_sstm.require_fixed_clip(options)
