"""Keeping each parameter's state ready for a step, and putting the two into buckets."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import repeat
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._backends.pointer_table import PLAIN_TYPES
from .._backends.table import SCALARS
from .._matrix import state as matrix_state
from .._methods.rule import ABSENT, FROZEN, IDLE, Bucket, Group, NewTensor, Settings, State
from .._sharding_compat import is_fsdp1_flattened
from .._torch_compat import (
    gathered,
    is_dtensor,
    local_part,
    local_tensor_of,
    local_view,
    real_shape,
)
from . import records, state_tensors
from .atomic import replace_entries
from .buckets import (
    BucketPlan,
    SharedMemory,
    Traits,
    aligned_grad,
    are_dense,
    find_shared_memory,
    gather_used_rows,
    plan_buckets,
)
from .run import Run, drop_leftover_zeros, is_autograd_used, without_gradients
from .state_tensors import FSDP1_KEYS, IN_TRAIN_MODE

_grad_of = attrgetter("grad")


class GroupPlan(NamedTuple):
    """A group as it was when its state was last brought up to date."""

    fingerprint: tuple[object, ...]
    params: list[Tensor]  # with each piece of memory once
    states: list[State | None]  # None for a parameter that has never had a gradient
    stateless: list[int]  # the places of those
    buckets: list[BucketPlan]
    keep_alive: list[object]  # so that no other object takes an id of the fingerprint


class ParamStates:
    """The keeper of ``optimizer.state``. All that it remembers can be found out again."""

    def __init__(self, run: Run) -> None:
        self._rule, self.run = run.rule, run
        self._plans: dict[int, GroupPlan] = {}
        self._shared: dict[Tensor, SharedMemory] = {}
        # Set when a step changes the set-up, until that step has ended. It takes the change back.
        self.undo: Callable[[], None] | None = None

    def forget(self) -> None:
        """Make the next step look at every parameter again."""
        self._plans.clear()

    def buckets(
        self, optimizer: Optimizer, settings: list[Settings]
    ) -> tuple[list[Bucket], dict[Tensor, bool]]:
        """Return a step's buckets, and its idle parameters, each with whether it is frozen."""
        buckets: list[Bucket] = []
        idle: dict[Tensor, bool] = {}
        plans, uses_autograd = self._plans, is_autograd_used(optimizer.param_groups)
        now = map(self._fingerprint, repeat(optimizer), optimizer.param_groups, settings)
        stale = [i for i, new in enumerate(now) if i not in plans or plans[i].fingerprint != new]
        if stale:
            self._refresh(optimizer, stale, settings)
        of_groups = [
            self._gradients(plans[index].params, uses_autograd and setting.averages, group)
            for index, (setting, group) in enumerate(
                zip(settings, optimizer.param_groups, strict=True)
            )
        ]
        joining = [
            index
            for index, grads in enumerate(of_groups)
            if any(grads[place] is not None for place in plans[index].stateless)
        ]
        if joining:
            self._refresh(optimizer, joining, settings)
        for index, (grads, setting) in enumerate(zip(of_groups, settings, strict=True)):
            plan = plans[index]
            idle |= without_gradients(plan.params, grads, uses_autograd)
            if is_paused := setting.averages and setting.lr_nonzero is False:
                # At lr=0 an average would still move, and the gradient would enter the threshold.
                idle |= dict.fromkeys(plan.params, True)
                grads = [None] * len(grads) if setting.auto else grads
            for bucket_plan in plan.buckets:
                buckets.append(self._bucket(index, bucket_plan, plan.params, plan.states, grads))
                buckets[-1].roles = self._roles(buckets[-1], idle, is_paused)
                if self._rule.is_rowwise(optimizer.param_groups[index]) and not are_dense(grads):
                    gather_used_rows(buckets[-1])
        return buckets, idle

    def alone(self, param: Tensor, state: State, role: int) -> Bucket:
        """Return a bucket of one parameter, with no gradient."""
        (plan,) = plan_buckets([self.whole(param)], [self._traits(state, per_tensor=True)])
        bucket = self._bucket(0, plan, [param], [state], [None])
        bucket.roles = {0: role}
        return bucket

    def distinct(self, group: Group) -> list[Tensor]:
        """Return a group's parameters, with each piece of memory once."""
        shared, params = self._shared, dict.fromkeys(group["params"])
        return [p for p in params if p not in shared or shared[p].members[0] is p]

    def whole(self, param: Tensor) -> Tensor:
        """Return the tensor that a parameter's state describes; see `SharedMemory`."""
        shared = self._shared.get(param)
        return shared.whole if shared is not None and shared.members[0] is param else param

    def stateful(self, optimizer: Optimizer) -> Iterator[tuple[Group, Tensor, State]]:
        """Yield the parameters that have state tensors, once the state has followed them."""
        self.find_shared(optimizer)
        training = self.run.record["training"]
        for group in optimizer.param_groups:
            for param in self.distinct(group):
                state = optimizer.state.get(param, {})
                if records.has_rule_state(state) and not is_lazy(param):
                    state_tensors.follow_parameter(self._rule, self.whole(param), state, training)
                    yield group, param, state

    def prepare_whitening(self, groups: Sequence[Group], states: Mapping[Tensor, State]) -> bool:
        """Bring the whitening entries of these states up to date. Return whether any was lost."""
        is_chosen = list(map(self._rule.whitens, groups))
        entries = (states.get(param, {}) for group in groups for param in group["params"])
        if not any(is_chosen) and not any(map(matrix_state.is_whitened, entries)):
            return False
        members = [
            matrix_state.Member(index, self.whole(param), states.get(param), is_chosen[index])
            for index, group in enumerate(groups)
            for param in self.distinct(group)
            if not is_lazy(param)
        ]
        return matrix_state.prepare(members, self.run.ranks.replicas)

    def set_first_scalars(self, beginning: Sequence[tuple[Group, Tensor, State]]) -> None:
        """Let the rule look at the weights from which some parameters begin, or begin again."""
        tensors = [
            NewTensor(group, real_shape(whole), partial(_real_weights, whole))
            for group, whole in ((group, self.whole(param)) for group, param, _ in beginning)
        ]
        for (_, _, state), first in zip(beginning, self._rule.first_scalars(tensors), strict=True):
            records.set_first_scalars(self._rule, state, first)

    def find_shared(self, optimizer: Optimizer) -> None:
        """Look for parameters that share memory."""
        groups = {
            param: i for i, group in enumerate(optimizer.param_groups) for param in group["params"]
        }
        found = find_shared_memory(groups)
        if any(len({groups[member] for member in overlap.members}) > 1 for overlap in found):
            self.run.warn_once(
                "parameters of different groups share memory; they are stepped as one, with the "
                "options of the largest one's group"
            )
        shared = {member: overlap for overlap in found for member in overlap.members}
        if shared.keys() != self._shared.keys():
            self.forget()
        self._shared = shared

    def note_writes(self, params: Iterable[Tensor]) -> None:
        """Tell autograd of writes that went through another tensor than the user's."""
        if shared := self._shared:
            params = [user for p in params for user in (shared[p].members if p in shared else [p])]
        torch.autograd.graph.increment_version(list(params))

    @property
    def shares_memory(self) -> bool:
        """Whether any parameters overlap."""
        return bool(self._shared)

    def _gradients(
        self, params: list[Tensor], drops_zeros: bool, group: Group
    ) -> list[Tensor | None]:
        """Return gradients, which are dense unless the rule can take their rows alone."""
        if shared := self._shared:
            grads = [shared[p].gradient() if p in shared else p.grad for p in params]
        else:
            grads = list(map(_grad_of, params))
        if drops_zeros:
            grads = drop_leftover_zeros(params, grads)
        if not are_dense(grads):
            takes_rows = self._rule.is_rowwise(group)
            grads = [
                grad if grad is None or (takes_rows and _has_rows(grad)) else grad.to_dense()
                for grad in grads
            ]
        return grads

    def _bucket(
        self,
        index: int,
        plan: BucketPlan,
        params: list[Tensor],
        states: list[Any],
        grads: list[Any],
    ) -> Bucket:
        params, states, grads = plan.pick(params), plan.pick(states), plan.pick(grads)
        if plan.shard is not None:
            grads = [aligned_grad(grad, plan.shard) for grad in grads]
        wholes = list(map(self.whole, params)) if self._shared else params
        columns = {"param": wholes, "grad": grads}
        columns |= {name: list(map(itemgetter(name), states)) for name in plan.traits.state}
        return plan.bucket(index, params, states, columns)

    def _roles(self, bucket: Bucket, idle: dict[Tensor, bool], is_paused: bool) -> dict[int, int]:
        places = [i for i, grad in enumerate(bucket.columns["grad"]) if is_paused or grad is None]
        if not records.has_rule_state(bucket.states[0]):
            return dict.fromkeys(places, ABSENT)
        params, is_frozen = bucket.params, self.run.idle.is_frozen
        return {i: FROZEN if idle.get(params[i]) or is_frozen(params[i]) else IDLE for i in places}

    def _traits(self, state: State, per_tensor: bool) -> Traits:
        names = tuple(spec.name for spec in self._rule.state if spec.name in state)
        late = state[records.LATE]
        return Traits(names, per_tensor or late, late, matrix_state.is_whitened(state))

    def _fingerprint(
        self, optimizer: Optimizer, group: Group, settings: Settings
    ) -> tuple[Any, ...]:
        """Return values that change if a user replaces, moves or casts a parameter or its state."""
        params = group["params"]
        states = list(map(optimizer.state.get, params))
        return (
            list(map(id, params)),
            _addresses(params),
            list(map(id, states)),
            sum(map(bool, states)),
            self._rule.state_for(group, torch.float32),
            settings.auto_threshold,
            settings.mode,
            settings.whitens,
        )

    def _refresh(self, optimizer: Optimizer, stale: list[int], settings: list[Settings]) -> None:
        """Make the state of some groups complete, and suited to their parameters and options."""
        self.undo = self.undo or self._snapshot(optimizer)
        groups = optimizer.param_groups
        everything = [param for group in groups for param in group["params"]]
        for setting in {(setting.mode, setting.averages): setting for setting in settings}.values():
            self.run.ranks.check(everything, setting)
        self.find_shared(optimizer)
        stale = sorted({*stale, *range(len(groups)) - self._plans.keys()})
        model_numel = sum(param.numel() for param in everything if not is_lazy(param))
        new: list[tuple[Group, Tensor, State]] = []  # with averaged weights
        with torch.no_grad():
            for index in stale:
                for param in self.distinct(groups[index]):
                    users = self._shared[param].members if param in self._shared else [param]
                    has_grad = any(user.grad is not None for user in users)
                    if not is_lazy(param) and (has_grad or param in optimizer.state):
                        state = optimizer.state[param]
                        if settings[index].averages and not records.has_rule_state(state):
                            new.append((groups[index], param, state))
                        self._complete(groups[index], param, state, model_numel)
                    for other in users[1:]:
                        optimizer.state.pop(other, None)
            if new and self.run.idle.is_late(self.run.record):
                records.start_late(self._rule, [state for _, _, state in new], self.run.record)
            self.set_first_scalars(new)
            self.prepare_whitening(groups, optimizer.state)
        self._plans |= {i: self._plan(optimizer, groups[i], settings[i]) for i in stale}

    def _snapshot(self, optimizer: Optimizer) -> Callable[[], None]:
        states = dict(optimizer.state)
        holders = [self.run.record, *(state for state in states.values() if type(state) is dict)]
        copies = list(map(dict, holders))

        def undo() -> None:
            self.forget()
            for holder, entries in zip((optimizer.state, *holders), (states, *copies), strict=True):
                replace_entries(holder, entries)

        return undo

    def _plan(self, optimizer: Optimizer, group: Group, settings: Settings) -> GroupPlan:
        params, per_tensor = self.distinct(group), settings.mode == "tensor"
        states = [None if is_lazy(param) else optimizer.state.get(param) for param in params]
        traits = [None if state is None else self._traits(state, per_tensor) for state in states]
        return GroupPlan(
            self._fingerprint(optimizer, group, settings),
            params,
            states,
            stateless=[place for place, state in enumerate(states) if state is None],
            buckets=plan_buckets(list(map(self.whole, params)), traits),
            keep_alive=[*group["params"], *map(optimizer.state.get, group["params"])],
        )

    def _complete(self, group: Group, param: Tensor, state: State, model_numel: int) -> None:
        rule, whole = self._rule, self.whole(param)
        _refuse_unusable_subclass(param)
        state_tensors.follow_parameter(rule, whole, state, training=True)
        specs = rule.state_for(group, param.dtype)
        for spec in set(rule.state).difference(specs):
            state.pop(spec.name, None)
        terms = (state[name] for name in rule.averaging.averaged_terms if name in state)
        weights = next(terms, whole)
        for spec in specs:
            if spec.name not in state:
                state[spec.name] = state_tensors.initial_tensor(spec, whole, weights, model_numel)
        state |= {SCALARS: records.layout_of(rule).tensor.defaults, records.LATE: False} | state
        state |= FSDP1_KEYS if is_fsdp1_flattened(param) else {}
        if specs:
            state.setdefault("epsilon", torch.finfo(param.dtype).eps)
        for name in IN_TRAIN_MODE:
            state.pop(name, None)
        state |= IN_TRAIN_MODE if rule.averaging.is_on(group) else {}


def _has_rows(grad: Tensor) -> bool:
    """Say whether a gradient is dense, or sparse in a way that `gather_used_rows` takes."""
    is_plain = type(grad) is Tensor and not grad.is_complex()
    return grad.layout == torch.strided or (is_plain and grad.is_sparse and grad.sparse_dim() > 0)


def _refuse_unusable_subclass(param: Tensor) -> None:
    """A wrapper of other tensors, such as a quantised weight, may lack what a step does with it."""
    local = local_part(param).detach()
    if hasattr(type(local), "__tensor_flatten__"):
        try:
            torch.empty_like(local, dtype=torch.float32).copy_(local).lerp(local, 0.5).flatten()
        except (NotImplementedError, AssertionError) as error:
            raise TypeError(
                f"clipopt cannot train a {type(local).__name__}, which lacks operations that a "
                "step needs; keep such weights in a plain dtype, or give them to another optimizer"
            ) from error


def _real_weights(param: Tensor) -> Tensor:
    return local_view(gathered(param.detach()))


def _addresses(params: list[Tensor]) -> list[object]:
    if not PLAIN_TYPES.issuperset(map(type, params)):
        params = [local_tensor_of(param) if is_dtensor(param) else param for param in params]
    if PLAIN_TYPES.issuperset(map(type, params)):
        return list(map(Tensor.data_ptr, params))
    return list(map(_any_address, params))


def _any_address(param: Tensor) -> object:
    if is_lazy(param):
        return None
    return param.data_ptr() if type(param) in PLAIN_TYPES else (param.device, param.dtype)
