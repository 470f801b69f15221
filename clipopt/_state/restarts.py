"""Starting a method again: on schedule, by hand, or for a tensor that returns to the run."""

import torch

from .. import _torch_compat
from .._backends.host import place
from .._backends.torch_ops import flat
from .._formulas.arithmetic import Scalar
from .._interfaces.rule import Rule, is_elementwise
from .._interfaces.tensors import ABSENT, FROZEN, UPDATED, Bucket, state_dtype
from .._rules import edits
from .records import layout_of


@torch.no_grad()
def restart_after_step(rule: Rule, buckets: list[Bucket], due: Scalar) -> None:
    """Restart from the averaged weights if ``due``: ``True``, or a flag on the device."""
    for bucket in buckets:
        for role in sorted({UPDATED, *bucket.roles.values()} - {ABSENT}):
            if due is True and role == UPDATED:
                _restart_in_place(rule, bucket)
            else:
                restart_bucket(rule, bucket, role, due=due)


@torch.no_grad()
def restart_bucket(
    rule: Rule, bucket: Bucket, role: int, *, training: bool = True, due: Scalar = True
) -> None:
    """Restart the tensors of one role from their averaged weights, or if frozen where they are.

    Elements that were edited start from the edit.
    """
    dtype, names = bucket.tensors[0].dtype, bucket.columns.keys() - {"grad"}
    fields, scalars = layout_of(rule).tensor, {}
    if role != UPDATED and training:
        table = fields.gather(bucket.states, bucket.tensors[0].device, state_dtype(dtype))
        scalars = dict(zip(fields.names, table.unbind(), strict=True))
    for part in flat.parts(bucket, bucket.places(role), names, is_elementwise(rule)):
        old = flat.Joined(part)
        point = averaged = rule.averaging.averaged(old)
        if averaged is not None and role != UPDATED:
            written = rule.averaging.iterate(old, flat.Spread(part, scalars)) if training else point
            assert written is not None
            edited = edits.is_edited(old["param"], written, averaged, dtype)
            point = old["param"].where(edited, written if role == FROZEN else averaged)
        point = old["param"] if point is None else point
        new = {"param": point}
        for spec in rule.state:
            if spec.name in old and spec.initial != "uniform":
                new[spec.name] = point if spec.initial == "weights" else point.new_zeros(())
        old.commit(new, due if due is True else place(due, point))


def _restart_in_place(rule: Rule, bucket: Bucket) -> None:
    """Restart tensors that were updated a moment ago, and so cannot have been edited since.

    Unlike `restart_bucket` it makes no temporary tensor, so a fused step allocates nothing.
    """
    columns = bucket.selected(bucket.places(), bucket.columns)
    if not columns["param"]:
        return
    terms = [name for name in rule.averaging.averaged_terms if name in columns]
    first, *others = terms or ["param"]
    for name in others:
        _torch_compat.foreach_add_(columns[first], columns[name])
    specs = [spec for spec in rule.state if spec.name in columns]
    for name in ("param", *(spec.name for spec in specs if spec.initial == "weights")):
        if name != first:
            _torch_compat.foreach_copy_(columns[name], columns[first])
    for spec in specs:
        if spec.initial == "zeros":
            _torch_compat.foreach_zero_(columns[spec.name])
