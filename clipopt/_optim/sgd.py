"""The signatures of clipped-SGD and its restarted form. _methods/sgd.py has the method."""

from torch import Tensor, nn
from torch.distributed import ProcessGroup

from .. import _checks
from .._engine.options import BackendName, ClipLevel, ClipMode, NonFinite
from .._methods.rule import Group
from .._methods.sgd import SGD
from .optimizer import ClippedOptimizer, Params


class ClippedSGD(ClippedOptimizer):
    """Clipped stochastic gradient descent: ``x ← x − lr·clip(g, λ)``.

    Here ``clip(g, λ) = min(1, λ/‖g‖)·g``. With a numeric threshold this is ``clip_grad_norm_``
    followed by ``torch.optim.SGD``, and Algorithm 2 of Gorbunov, Danilova and Gasnikov (2020).

    Args:
        params: The model, or tensors, or groups of them with their own options.
        lr: The learning rate ``γ``.
        model: The model, if ``params`` are tensors or groups. With it, ``model.eval()`` and
            ``model.state_dict()`` give the averaged weights, and training needs no switch back.
        clip: The clipping threshold ``λ`` (``max_norm``);
            ``"auto"`` to follow the gradients; ``None`` for no threshold.
        momentum: As in ``torch.optim.SGD``, applied to the clipped gradient.
        nesterov: Use Nesterov's form of momentum.
        average: Make eval mode show the mean of the points at which gradients were taken, as the
            paper's guarantee needs. Otherwise it shows the last point.
        weight_decay: Adds ``weight_decay·x`` to the gradient after clipping.
        maximize: Climb instead of descending.
        clip_mode: ``"global"`` takes one norm over all groups, ``"tensor"`` one for each tensor,
            and ``"value"`` clamps each element.
        debias: Has no effect: ``clip="auto"`` always tests for bias.
        nonfinite: ``"skip"`` drops a step whose gradient holds NaN or infinity; ``"raise"`` raises.
        backend: ``"fused"`` for compiled kernels (C on a CPU, Triton on CUDA and ROCm),
            ``"triton"`` for those alone, ``"torch"`` for any device, or ``"auto"`` for the first
            that can run.
        process_group: Ranks that hold other parts of the model, such as pipeline stages. DDP and
            DTensors need none.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = ClippedSGD([x], lr=1.0, clip=1.0)
        >>> x.grad = torch.tensor([30.0, 40.0])
        >>> optimizer.step()
        >>> x.detach()
        tensor([-0.6000, -0.8000])
    """

    _name = "ClippedSGD"
    _rule = SGD()

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-3,
        *,
        model: nn.Module | None = None,
        clip: ClipLevel = "auto",
        momentum: float = 0.0,
        nesterov: bool = False,
        average: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        debias: bool = False,
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(params, locals(), process_group)


class RestartedClippedSGD(ClippedOptimizer):
    """`ClippedSGD`, started again from its mean every ``restart_every`` steps.

    This is Algorithm 4 of the paper, for strongly convex problems. Stage ``t`` is a new
    ``ClippedSGD(average=True)`` with the threshold ``clip·clip_decay^t``.

    Args:
        restart_every: The length ``N₀`` of a stage.
        stages: The number ``τ`` of stages; the last goes on for as long as you step. With
            ``None`` restarts never end, and the threshold stops at 1/1024 of ``clip``, with a
            warning.
        clip_decay: Each stage's threshold over the last one's. ``"auto"`` finds its own in each
            stage.

    The other arguments are those of `ClippedSGD`.

    Example:
        >>> import torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> optimizer = RestartedClippedSGD([x], lr=0.5, clip=1.0, restart_every=2)
        >>> for _ in range(2):
        ...     x.grad = x.detach().clone()
        ...     optimizer.step()
        >>> x.item(), optimizer.stats.stage  # the mean of 1 and 0.5
        (0.75, 1)
    """

    _name = "RestartedClippedSGD"
    _rule = SGD()

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-3,
        *,
        model: nn.Module | None = None,
        restart_every: int,
        stages: int | None = None,
        clip: ClipLevel = "auto",
        clip_decay: float = 2**-0.5,
        momentum: float = 0.0,
        nesterov: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        debias: bool = False,
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(params, {**locals(), "average": True}, process_group)

    def _check_group(self, options: Group) -> None:
        allowed = "True, since stages start at the mean"
        _checks.require(options["average"], "average", False, allowed)
