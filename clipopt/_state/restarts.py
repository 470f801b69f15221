"""Starting a method again: on schedule, by hand, or for a tensor that returns to the run."""

import torch
from torch import Tensor

from .._backends.device_scalars import place, place_vector
from .._backends.torch_ops import flat
from .._formulas.arithmetic import Scalar
from .._interfaces.rule import Rule, is_elementwise
from .._interfaces.tensors import ABSENT, FROZEN, UPDATED, Bucket, State
from .._rules import edits


def restart_after_step(rule: Rule, buckets: list[Bucket], due: Scalar) -> None:
    """Restart from the averaged weights if ``due``: ``True``, or a flag on the device."""
    for bucket in buckets:
        for role in sorted({UPDATED, *bucket.roles.values()} - {ABSENT}):
            restart_bucket(rule, bucket, role, due=due)


@torch.no_grad()
def restart_bucket(
    rule: Rule, bucket: Bucket, role: int, *, training: bool = True, due: Scalar = True
) -> None:
    """Restart the tensors of one role from their averaged weights, or if frozen where they are.

    Elements that were edited start from the edit.
    """
    dtype, names = bucket.tensors[0].dtype, bucket.columns.keys() - {"grad"}
    for part in flat.parts(bucket, bucket.places(role), names, is_elementwise(rule)):
        old = flat.Joined(part)
        point = averaged = rule.averaging.averaged(old)
        if averaged is not None and role != UPDATED:
            written = _iterate(rule, old, bucket.states) if training else averaged
            edited = edits.is_edited(old["param"], written, averaged, dtype)
            point = old["param"].where(edited, written if role == FROZEN else averaged)
        point = old["param"] if point is None else point
        new = {"param": point}
        for spec in rule.state:
            if spec.name in old and spec.initial != "uniform":
                new[spec.name] = point if spec.initial == "weights" else point.new_zeros(())
        old.commit(new, due if due is True else place(due, point))


def _iterate(rule: Rule, old: flat.Joined, states: list[State]) -> Tensor:
    like, names = old["param"], rule.Scalars._fields
    vectors = {name: place_vector([state[name] for state in states], like) for name in names}
    iterate = rule.averaging.iterate(old, flat.Spread(old.part, vectors))
    assert iterate is not None
    return iterate
