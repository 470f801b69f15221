"""The signatures of the SSTM classes. _methods/ has their mathematics."""

from typing import Literal

from torch import Tensor, nn
from torch.distributed import ProcessGroup

from .. import _checks
from .._checks import StateDict
from .._engine.options import BackendName, ClipLevel, ClipMode, NonFinite
from .._methods import auto_sstm, holder_sstm
from .._methods.rule import Group
from .._methods.sstm import SSTM
from .optimizer import ClippedOptimizer, Params


class ClippedSSTM(ClippedOptimizer):
    """The clipped stochastic similar triangles method, an accelerated method.

    With a numeric threshold ``B`` this is Algorithm 1 of Gorbunov, Danilova and Gasnikov (2020).
    Starting from ``y = z = x``, step ``k`` takes the gradient ``g`` at the parameters ``x``::

        α = lr·(k+2)/2        w_k = 2(k+2)/((k+1)(k+4))
        z ← z − α·clip(g, B/α)
        y ← y + w_k·(z − y)
        x ← y + w_{k+1}·(z − y)

    Validate and save inside `evaluating`, which shows the averaged weights ``y``. For neural
    networks, and above all to fine-tune, use `AutoSSTM`.

    Args:
        params: The model, or tensors, or groups of them with their own options.
        lr: The paper's ``1/(aL)``. With ``clip="auto"`` it is only an upper limit on the step.
        clip: ``B``, which bounds the move of ``z`` before decay and preconditioning; ``None`` for
            plain SSTM; ``"auto"`` to find the threshold and the step size from the run, and cap
            momentum.
        precondition: Divide each element of the step by the running RMS of its clipped gradient.
            Use it for unscaled features.
        pretrained: Whether the model has been trained; by default its matrices' spectra tell. With
            ``clip="auto"`` a trained model's steps have a low ceiling.
        weight_decay: Minimise ``f + weight_decay·‖x‖²/2``. The decay is left out of the norm, but
            is scaled down with the gradient. This is not AdamW's decoupled decay.

    The other arguments are those of `ClippedSGD`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = ClippedSSTM([x])
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     (x - torch.tensor([3.0, -1.0])).square().sum().backward()
        ...     optimizer.step()
        >>> with optimizer.evaluating():
        ...     print(x.detach().round(decimals=1))
        tensor([ 3., -1.])
    """

    _name = "ClippedSSTM"
    _rule = SSTM()

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        *,
        model: nn.Module | None = None,
        clip: ClipLevel = "auto",
        precondition: bool = False,
        pretrained: bool | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(params, locals(), process_group)


class RestartedClippedSSTM(ClippedOptimizer):
    """`ClippedSSTM`, started again from ``y`` every ``restart_every`` steps.

    This is Algorithm 3 of the paper, for strongly convex problems. Stage ``t`` is a new
    ``ClippedSSTM`` with the threshold ``clip·clip_decay^t``.

    Args:
        restart_every: The length ``N₀`` of a stage.
        stages: The number ``τ`` of stages; the last goes on for as long as you step. With
            ``None`` restarts never end, and the threshold stops at 1/1024 of ``clip``, with a
            warning.
        clip_decay: Each stage's threshold over the last one's. The default is what the paper's
            proof needs; its theorem prints 0.5. ``"auto"`` finds its own in each stage.

    The other arguments are those of `ClippedSSTM`.

    Example:
        >>> import torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> optimizer = RestartedClippedSSTM([x], lr=0.1, clip=1.0, restart_every=10, stages=3)
        >>> for _ in range(30):
        ...     x.grad = x.detach().clone()
        ...     optimizer.step()
        >>> optimizer.stats.stage, optimizer.stats.stage_steps
        (2, 10)
    """

    _name = "RestartedClippedSSTM"
    _rule = SSTM()

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        *,
        model: nn.Module | None = None,
        restart_every: int,
        stages: int | None = None,
        clip: ClipLevel = "auto",
        clip_decay: float = 2**-0.5,
        precondition: bool = False,
        pretrained: bool | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(params, locals(), process_group)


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
        params: The model, or tensors, or groups of them with their own options.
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
        params: Params,
        lr: float | Tensor,
        *,
        model: nn.Module | None = None,
        nu: float,
        clip: float | Tensor | None,
        max_history: float = 1.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(params, locals(), process_group)

    def _check_group(self, options: Group) -> None:
        holder_sstm.require_fixed_clip(options)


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
            0.09, holds the step size to 3 times itself, or 1.5 in a trained model. Once any group
            has had more, or a torch scheduler plans more, each ``lr`` multiplies the step instead.
            A group at 0 does not move.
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
    _rule = auto_sstm.AutoSSTM()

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
        process_group: ProcessGroup | None = None,
        replicas: ProcessGroup | None = None,
    ) -> None:
        super().__init__(params, {**locals(), **FIXED_OPTIONS}, process_group, replicas)

    def full_state_dict(self) -> StateDict:
        """Return `state_dict` with the matrices of all ``replicas``, each of which must call it."""
        return self._state_dict(whole=True)

    def _check_group(self, options: Group) -> None:
        for name, fixed in FIXED_OPTIONS.items():
            allowed = "left out, since AutoSSTM finds a threshold for each tensor"
            _checks.require(options[name] == fixed, name, options[name], allowed)
