"""Keeping each parameter's state ready for a step, and putting the two into buckets."""

from collections.abc import Iterable, Iterator
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._backends.backend import Bucket, State
from .._backends.pointer_table import PLAIN_TYPES
from .._formulas.automatic import History
from .._formulas.widening import BiasTest
from .._rules import whitening
from .._rules.rule import Group, Rule, Settings
from .._torch_compat import is_dtensor
from . import state_tensors
from .buckets import Member, aligned_grad, are_dense, are_ordinary, local_view, sort_into_buckets
from .idle import drop_leftover_zeros, without_gradients
from .run_state import Run
from .shared_memory import SharedMemory, find_shared_memory

_grad_of = attrgetter("grad")


class Checked(NamedTuple):
    """A group as it was when its state was last brought up to date."""

    fingerprint: tuple[Any, ...]
    is_one_bucket: bool
    keep_alive: list[Any]  # so that no other object takes an id of the fingerprint


class ParamStates:
    """The keeper of ``optimizer.state``. All that it remembers can be found out again."""

    def __init__(self, rule: Rule, run: Run) -> None:
        self._rule, self._run = rule, run
        self._checked: dict[int, Checked] = {}
        self._shared: dict[Tensor, SharedMemory] = {}

    def forget(self) -> None:
        """Make the next step look at every parameter again."""
        self._checked.clear()

    def buckets(
        self, optimizer: Optimizer, settings: list[Settings]
    ) -> tuple[list[Bucket], dict[Tensor, bool]]:
        """Return a step's buckets, and its idle parameters, each with whether it is frozen."""
        buckets: list[Bucket] = []
        idle: dict[Tensor, bool] = {}
        for index, group in enumerate(optimizer.param_groups):
            params, own = group["params"], settings[index]
            grads = list(map(_grad_of, params))
            if own.averages:
                grads = drop_leftover_zeros(params, grads, optimizer.param_groups)
            states: list[Any] = list(map(optimizer.state.get, params))
            checked = self._checked.get(index)
            if checked is None or checked.fingerprint != self._fingerprint(group, own, states):
                checked = self._refresh(optimizer, index, own)
                states = list(map(optimizer.state.get, params))
            if checked.is_one_bucket and are_dense(grads) and not _is_paused(own):
                columns = {"param": params, "grad": grads}
                for spec in self._rule.state_for(group, params[0].dtype):
                    columns[spec.name] = list(map(itemgetter(spec.name), states))
                buckets.append(Bucket(index, columns, params, states, own.mode == "tensor"))
            else:
                buckets += sort_into_buckets(index, self._members(optimizer, index, own, idle))
        return buckets, idle

    def distinct(self, group: Group) -> list[Tensor]:
        """Return a group's parameters, with each piece of memory once."""
        shared = self._shared
        unique = dict.fromkeys(group["params"])
        return [it for it in unique if it not in shared or shared[it].members[0] is it]

    def whole(self, param: Tensor) -> Tensor:
        """Return the tensor that a parameter's state describes; see `SharedMemory`."""
        shared = self._shared.get(param)
        return shared.whole if shared is not None and shared.members[0] is param else param

    def stateful(self, optimizer: Optimizer) -> Iterator[tuple[Group, Tensor, State]]:
        """Yield the parameters that have state tensors, once the state has followed them."""
        self.find_shared(optimizer)
        training = optimizer.param_groups[0]["progress"]["training"]
        for group in optimizer.param_groups:
            for param in self.distinct(group):
                state = optimizer.state.get(param, {})
                if "missed" in state and not is_lazy(param):
                    state_tensors.follow_parameter(self._rule, self.whole(param), state, training)
                    yield group, param, state

    def member(self, param: Tensor, state: State, grad: Tensor | None, **flags: bool) -> Member:
        """Return a parameter with its state tensors, ready for a bucket."""
        columns = {"param": self.whole(param)}
        if grad is not None:
            dense = grad if grad.layout == torch.strided else grad.to_dense()
            columns["grad"] = aligned_grad(param, dense)
        columns |= {spec.name: state[spec.name] for spec in self._rule.state if spec.name in state}
        return Member(param, columns, state, **flags)

    def find_shared(self, optimizer: Optimizer) -> None:
        """Look for parameters that share memory."""
        groups = {it: i for i, group in enumerate(optimizer.param_groups) for it in group["params"]}
        found = find_shared_memory(groups)
        if any(len({groups[member] for member in it.members}) > 1 for it in found):
            self._run.warn_once(
                "parameters of different groups share memory; they are stepped as one, with the "
                "options of the largest one's group"
            )
        shared = {member: it for it in found for member in it.members}
        if shared.keys() != self._shared.keys():
            self.forget()
        self._shared = shared

    def note_writes(self, params: Iterable[Tensor]) -> None:
        """Tell autograd of writes that went through another tensor than the user's."""
        for param in params:
            if param in self._shared:
                torch.autograd.graph.increment_version(self._shared[param].members)
            elif is_dtensor(param):
                torch.autograd.graph.increment_version(param)

    @property
    def shares_memory(self) -> bool:
        """Whether any parameters overlap."""
        return bool(self._shared)

    def _members(
        self, optimizer: Optimizer, index: int, settings: Settings, idle: dict[Tensor, bool]
    ) -> list[Member]:
        """Return a group's members, and add those that will not be updated to ``idle``."""
        group, paused = optimizer.param_groups[index], _is_paused(settings)
        params, shared = self.distinct(group), self._shared
        grads = [shared[it].gradient() if it in shared else it.grad for it in params]
        if settings.averages:
            grads = drop_leftover_zeros(params, grads, optimizer.param_groups)
        idle |= without_gradients(params, grads, optimizer.param_groups)
        idle |= dict.fromkeys(params if paused else (), True)
        pairs = list(zip(params, grads, strict=True))
        if any(grad is not None and it not in optimizer.state for it, grad in pairs):
            self._refresh(optimizer, index, settings)
        members = []
        for param, grad in pairs:
            state = optimizer.state.get(param, {})
            if paused and settings.auto:
                grad = None  # or it would set the threshold and the step size of the others
            if grad is not None or "missed" in state:
                is_idle, late = paused or grad is None, "joined_at" in state
                flags = {"per_tensor": late or settings.mode == "tensor", "late": late}
                frozen = is_idle and (idle.get(param, False) or self._run.idle.is_frozen(param))
                flags |= {"idle": is_idle, "whitened": whitening.STEPS in state and not is_idle}
                members.append(self.member(param, state, grad, **flags, frozen=frozen))
        return members

    def _fingerprint(self, group: Group, settings: Settings, states: list[Any]) -> tuple[Any, ...]:
        """Return values that change if a user replaces, moves or casts a parameter or its state."""
        params = group["params"]
        address_of = Tensor.data_ptr if PLAIN_TYPES.issuperset(map(type, params)) else _any_address
        return (
            list(map(id, params)),
            list(map(address_of, params)),
            list(map(id, states)),
            sum(map(bool, states)),
            self._rule.state_for(group, torch.float32),
            settings.keeps_history,
            settings.mode,
            settings.whitens,
        )

    @torch.no_grad()
    def _refresh(self, optimizer: Optimizer, index: int, settings: Settings) -> Checked:
        """Make the state of a group complete, and suited to its parameters and options."""
        self._checked.pop(index, None)  # if this raises, the next step must look again
        group = optimizer.param_groups[index]
        everything = [param for it in optimizer.param_groups for param in it["params"]]
        self._run.ranks.check(everything, settings)
        self.find_shared(optimizer)
        model_numel = sum(param.numel() for param in everything if not is_lazy(param))
        for param in self.distinct(group):
            users = self._shared[param].members if param in self._shared else [param]
            if is_lazy(param):
                continue
            if param in optimizer.state or any(it.grad is not None for it in users):
                self._complete(group, settings, param, optimizer.state[param], model_numel)
            for other in users[1:]:
                optimizer.state.pop(other, None)
        params = group["params"]
        states = list(map(optimizer.state.get, params))
        is_one_bucket = (
            are_ordinary(params)
            and len(set(params)) == len(params)
            and self._shared.keys().isdisjoint(params)
            and all(state is not None and "joined_at" not in state for state in states)
            and not any(whitening.STEPS in state for state in states if state)
        )
        fingerprint = self._fingerprint(group, settings, states)
        self._checked[index] = Checked(fingerprint, is_one_bucket, [*params, *states])
        return self._checked[index]

    def _complete(
        self, group: Group, settings: Settings, param: Tensor, state: State, model_numel: int
    ) -> None:
        rule, whole = self._rule, self.whole(param)
        state_tensors.follow_parameter(rule, whole, state, training=True)
        specs = rule.state_for(group, param.dtype)
        if settings.whitens and (more := whitening.state_for(state_tensors.real_shape(whole))):
            specs += tuple(more)
            if any(spec.name not in state for spec in more) or whitening.STEPS not in state:
                state[whitening.STEPS] = 0
        else:
            state.pop(whitening.STEPS, None)
        for spec in {*rule.state, *whitening.STATE}.difference(specs):
            state.pop(spec.name, None)
        weights = next((state[name] for name in rule.result_terms if name in state), whole)
        for spec in specs:
            if spec.name not in state:
                state[spec.name] = state_tensors.initial_tensor(spec, whole, weights, model_numel)
        if settings.averages and "missed" not in state and self._run.idle.is_late:
            join_late(state, group["progress"])
        scalars: State = {}
        if specs:
            scalars = {**rule.Scalars()._asdict(), "epsilon": torch.finfo(param.dtype).eps}
        if settings.keeps_history and (settings.mode == "tensor" or "joined_at" in state):
            scalars |= History()._asdict()
        if settings.widens and settings.mode == "tensor":
            scalars |= BiasTest()._asdict()
        state |= scalars | state


def join_late(state: State, record: State) -> None:
    """Give a tensor a step count of its own, which begins now."""
    state["joined_at"] = record["stage_steps"] + 0.0  # a copy: the record changes in place


def _is_paused(settings: Settings) -> bool:
    """Say whether a group has lr=0, at which an average would still move."""
    return settings.averages and settings.lr_nonzero is False


def _any_address(param: Tensor) -> Any:
    if is_lazy(param):
        return None
    local = local_view(param) if is_dtensor(param) else param
    return local.data_ptr() if type(local) in PLAIN_TYPES else (local.device, local.dtype)
