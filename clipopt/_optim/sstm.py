"""clipped-SSTM and its restarted form."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._formulas.methods import sstm_coefficients, sstm_weight
from .._kernels import restarting, torch_updates
from .._kernels.batch import state_dtype
from .._kernels.device_scalars import place
from .advance import Outcome
from .backends import Method
from .base import ClippedOptimizer
from .options import BackendName, ClipLevel, ClipMode, Group, NonFinite, arguments
from .parcels import Parcel, State
from .upkeep import copy_like

# How far, in roundings, x as a kernel computed it may lie from x computed again here.
ROUNDING_SLACK = 4


class _SSTM(ClippedOptimizer):
    _method = Method(sstm_coefficients, torch_updates.sstm, "sstm", sstm_weight)
    _restart_rule = restarting.SSTM
    _first_move = math.inf  # the stride already bounds every move
    _tensor_names = frozenset({"y", "z", "origin", "second_moment", "x"})  # x only in eval mode
    _scalar_state: ClassVar = {"lookahead": 0.0}
    _inseparable = dict.fromkeys(
        [*_tensor_names, "lookahead"], ("y", "z", "lookahead", "missed", "epsilon")
    )

    def _state_names(self, group: Group, dtype: torch.dtype) -> tuple[str, ...]:
        if group["precondition"]:
            return ("y", "z", "origin", "second_moment")
        return ("y", "z", "origin") if isinstance(group["clip"], str) else ("y", "z")

    def _initial(self, name: str, param: Tensor, state: State) -> Tensor:
        if name != "second_moment":
            return copy_like(param, state.get("y", param))
        # A typical value, for a tensor that joins late; the first step of a stage overwrites it.
        moment = torch.empty_like(param, dtype=state_dtype(param.dtype))
        typical = 1.0 / max(self._count_entries(), 1)
        return moment.fill_(complex(typical, typical) if param.is_complex() else typical)

    def _point(self, state: State, training: bool) -> Tensor | None:
        return _iterate(state) if training else state["y"]

    def _adopt_edits(self, param: Tensor, state: State, training: bool) -> None:
        y, z = state["y"], state["z"]
        if training:
            x = _iterate(state)
            slack = (y.abs() + z.abs()) * (ROUNDING_SLACK * torch.finfo(y.dtype).eps)
            edited = (param < (x - slack).to(param.dtype)) | (param > (x + slack).to(param.dtype))
        else:
            edited = param != y.to(param.dtype)
        if "origin" in state:
            # An edit is no distance travelled.
            state["origin"].add_(torch.where(edited, param - y, 0.0))
        for name in state.keys() & {"x", "y", "z"}:
            state[name].copy_(torch.where(edited, param, state[name]))

    def _show(self, param: Tensor, state: State, training: bool) -> None:
        if not training:
            state["x"] = copy_like(param, param)
            param.copy_(state["y"])
        else:
            # A distributed checkpoint loads only the keys that a new optimizer has, so not x.
            param.copy_(state.pop("x") if "x" in state else _iterate(state))

    def _note_updates(self, parcels: list[Parcel], outcome: Outcome) -> None:
        if outcome.applied is False:
            return
        for parcel, updates in zip(parcels, outcome.updates, strict=True):
            if not updates:
                continue
            new = updates[0].lookahead
            if outcome.applied is True:
                for state in parcel.states:
                    state["lookahead"] = new
                continue
            # Tensors that stepped together share one scalar, so this is one launch, not one each.
            keys = [_identity(state["lookahead"]) for state in parcel.states]
            olds = {key: s["lookahead"] for key, s in zip(keys, parcel.states, strict=True)}
            kept = {k: torch.where(outcome.applied, new, place(v, new)) for k, v in olds.items()}
            for key, state in zip(keys, parcel.states, strict=True):
                state["lookahead"] = kept[key]

    def _count_entries(self) -> int:
        return sum(map(Tensor.numel, self._all_params()))


def _identity(scalar: Any) -> Any:
    return id(scalar) if isinstance(scalar, Tensor) else scalar


def _iterate(state: State) -> Tensor:
    share = state["lookahead"]
    share = share.to(state["y"].device) if isinstance(share, Tensor) else share
    return state["y"] + (state["z"] - state["y"]) * share


class ClippedSSTM(_SSTM):
    """The clipped stochastic similar triangles method, an accelerated method.

    With a numeric level ``B`` this is Algorithm 1 of Gorbunov, Danilova and Gasnikov (2020).
    Starting from ``y = z = x``, step ``k`` takes the gradient ``g`` at the parameters ``x``::

        α = lr·(k+2)/2        w_k = 2(k+2)/((k+1)(k+4))
        z ← z − α·clip(g, B/α)
        y ← y + w_k·(z − y)
        x ← y + w_{k+1}·(z − y)

    The result is ``y``: validate and save inside `evaluating`.

    Args:
        params: Tensors, or groups of them with their own options.
        lr: The paper's ``1/(aL)``. With ``clip="auto"`` it only bounds the step from above.
        clip: ``B``, which bounds the move of ``z`` before decay and preconditioning; ``None`` for
            plain SSTM; ``"auto"`` to find the level and the step from the run, and cap momentum.
        precondition: Divide each entry of the step by the running RMS of its clipped gradient.
            Use it for unscaled features and for transformers.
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

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        clip: ClipLevel = "auto",
        precondition: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: Any = None,
    ) -> None:
        super().__init__(params, arguments(locals()), process_group)


class RestartedClippedSSTM(_SSTM):
    """`ClippedSSTM`, started again from ``y`` every ``restart_every`` steps.

    This is Algorithm 3 of the paper, for strongly convex problems. Stage ``t`` is a new
    ``ClippedSSTM`` with the level ``clip·clip_decay^t``.

    Args:
        restart_every: The length ``N₀`` of a stage.
        stages: The number ``τ`` of stages; the last goes on for as long as you step. With
            ``None`` restarts never end, and the level stops, with a warning, at 1/1024 of ``clip``.
        clip_decay: Each stage's level over the last one's. The default is what the paper's proof
            needs; its theorem prints 0.5. ``"auto"`` finds its own level in each stage.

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

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        restart_every: int,
        stages: int | None = None,
        clip: ClipLevel = "auto",
        clip_decay: float = 2**-0.5,
        precondition: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        clip_mode: ClipMode = "global",
        nonfinite: NonFinite = "skip",
        backend: BackendName = "auto",
        process_group: Any = None,
    ) -> None:
        super().__init__(params, arguments(locals()), process_group)
