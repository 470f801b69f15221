"""What a preconditioner provides. _matrix/ is an implementation.

It transforms whole gradients, between the decision and the rule's elementwise update. Its argument
``replicas`` is the process group among which the user lets it share its work, or ``None``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .._formulas.arithmetic import Arithmetic, Scalar
from .._formulas.clipping import Norms
from .scalars import BucketUpdate, ClipUnit, Settings
from .tensors import Bucket, State


class Member(NamedTuple):
    """One of the optimizer's parameters."""

    group: int
    param: Tensor
    state: State | None  # None until it has had a gradient
    is_chosen: bool  # its group asks for this preconditioner


class Preconditioner(Protocol):
    """Its tensors get buckets of their own. It must pass over those in `Bucket.roles`."""

    # The key of its step count. Only its tensors' states have it, and a restart sets it to 0.
    counter: str
    reads: tuple[str, ...]  # the fields of the coefficients that `apply` needs
    projection_warning: str  # given if the user projects those tensors between steps
    lost_state_warning: str  # given if a state dict lacks some of its state

    def prepare(self, members: Sequence[Member], replicas: Any) -> bool:
        """Make, move or drop its entries in states that are live, or as `saved` left them.

        It is called when a parameter or an option has changed, and on loading. It returns whether
        it had to make up state that should have been there.
        """

    def saved(self, param: Tensor, state: State, replicas: Any, whole: bool) -> State:
        """Return a state as it is saved: if ``whole``, with what the other replicas hold."""

    def measure(
        self, buckets: Sequence[Bucket], norms: Sequence[Norms], distance_due: Scalar, replicas: Any
    ) -> None:
        """Before the decision: change, in place, any of the vectors in ``norms``."""

    def coefficients(self, ops: Arithmetic, settings: Settings, unit: ClipUnit) -> tuple[Any, Any]:
        """Stand in for `Rule.coefficients`. If `apply` clips, ``divisor`` and ``factor`` are 1."""

    def apply(
        self, buckets: Sequence[Bucket], updates: Sequence[BucketUpdate], replicas: Any
    ) -> list[list[Any]]:
        """After the decision: return each bucket's column of gradients for `Rule.update`.

        The gradients are not yet clipped. It also runs in a skipped step, and must then change no
        state: see `BucketUpdate.apply_update`.
        """
