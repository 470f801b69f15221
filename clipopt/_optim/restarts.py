"""Starting a method again: on schedule, by hand, or for a tensor that returns to the run."""

import warnings
from typing import Literal

import torch
from torch import Tensor

from .. import _torch_compat
from .._backends import flat
from .._backends.backend import Bucket, State
from .._backends.device_scalars import place, place_vector
from .._formulas.arithmetic import Scalar
from .._formulas.automatic import History
from .._formulas.stages import OPEN_ENDED_FLOOR
from .._formulas.widening import BiasTest
from .._rules import edits, whitening
from .._rules.rule import Group, Rule
from .run_state import NEW_CONSENSUS, Run

NEGLIGIBLE_RATIO = 1e-12


@torch.no_grad()
def restart_after_step(rule: Rule, buckets: list[Bucket], due: Scalar) -> None:
    """Move the tensors to the result if ``due``, which is ``True`` or a flag on the device."""
    for bucket in buckets:
        if due is True and not bucket.idle:
            _restart_in_place(rule, bucket)
        else:
            restart_bucket(rule, bucket, "iterate" if bucket.frozen else "result", due=due)


@torch.no_grad()
def restart_bucket(
    rule: Rule,
    bucket: Bucket,
    start: Literal["iterate", "result"],
    *,
    training: bool = True,
    due: Scalar = True,
) -> None:
    """Start again from one of the two points. Elements that were edited start from the edit."""
    dtype = bucket.tensors[0].dtype
    for part in flat.parts(bucket, rule.is_elementwise):
        old = flat.Joined(part)
        point = result = rule.result(old)
        if result is not None and (bucket.idle or not training):
            written = _iterate(rule, old, bucket.states) if training else result
            point = written if start == "iterate" else result
            point = old["param"].where(edits.is_edited(old["param"], written, result, dtype), point)
        point = old["param"] if point is None else point
        new = {"param": point}
        for spec in rule.state:
            if spec.name in old and spec.initial != "uniform":
                new[spec.name] = point if spec.initial == "weights" else point.new_zeros(())
        old.commit(new, due if due is True else place(due, point))


def forget_history(state: State) -> None:
    """Clear the history in a record or in a parameter's state, if it has one."""
    if "typical_norm" in state:
        state.update(History()._asdict())
    if "widening" in state:
        state.update(BiasTest()._asdict())
    if "lookahead_scale" in state:
        state.update(NEW_CONSENSUS)
    if whitening.STEPS in state:
        state[whitening.STEPS] = 0


def _iterate(rule: Rule, old: flat.Joined, states: list[State]) -> Tensor:
    like = old["param"]
    vectors = {
        it: place_vector([state[it] for state in states], like) for it in rule.Scalars._fields
    }
    iterate = rule.iterate(old, flat.Spread(old.part, vectors))
    assert iterate is not None
    return iterate


def _restart_in_place(rule: Rule, bucket: Bucket) -> None:
    """Restart tensors that were updated a moment ago, with no temporary tensor."""
    columns = bucket.columns
    first, *others = [name for name in rule.result_terms if name in columns] or ["param"]
    for name in others:
        _torch_compat.foreach_add_(columns[first], columns[name])
    specs = [spec for spec in rule.state if spec.name in columns]
    for name in ("param", *(spec.name for spec in specs if spec.initial == "weights")):
        if name != first:
            _torch_compat.foreach_copy_(columns[name], columns[first])
    for spec in specs:
        if spec.initial == "zeros":
            _torch_compat.foreach_zero_(columns[spec.name])


def warn_of_floor(groups: list[Group], stage: int, run: Run) -> None:
    """Say so once the threshold of an open-ended run has stopped falling."""
    if stage and any(
        group.get("stages", 1) is None and _decay_at(group, stage) < OPEN_ENDED_FLOOR * 0.999
        for group in groups
    ):
        run.warn_once(
            "the clipping threshold has decayed to 1/1024 of its first value and will stay there; "
            "set stages= to choose the number of stages, or clip_decay=1 to keep the threshold"
        )


def warn_of_vanishing_threshold(groups: list[Group]) -> None:
    """Say so at once if the stages that were asked for leave no threshold to speak of."""
    ratio = min(_decay_at(group, (group.get("stages") or 1) - 1) for group in groups)
    if ratio < NEGLIGIBLE_RATIO:
        message = f"the last stage's threshold is {ratio:.0e} of the first; raise clip_decay"
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _decay_at(group: Group, stage: int) -> float:
    is_fixed = group.get("clip") is not None and not isinstance(group["clip"], str)
    return group.get("clip_decay", 1.0) ** stage if is_fixed else 1.0
