"""Each parameter's state: making it, keeping it true to the parameter, and switching modes."""

from collections import defaultdict
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._formulas.records import Settings
from .advance import keeps_history
from .engine import EMPTY_HISTORY, Engine
from .options import Group
from .parcels import Parcel, State, local_view, pack
from .sharding import drop_gathered_copies
from .upkeep import Watch, coarsened, fitted, moved


class StateKeeper(Optimizer):
    """A method defines its state in the first five functions; the rest is the same for all."""

    _tensor_names: ClassVar[frozenset[str]]
    _scalar_state: ClassVar[State] = {}
    _engine: Engine
    _watches: defaultdict[int, Watch]

    def _state_names(self, group: Group, dtype: torch.dtype) -> tuple[str, ...]:
        """Return the tensors that a step keeps for a parameter."""
        raise NotImplementedError

    def _initial(self, name: str, param: Tensor, state: State) -> Tensor:
        """Return the first value of a state tensor."""
        raise NotImplementedError

    def _point(self, state: State, training: bool) -> Tensor | None:
        """Return ``x`` if ``training``, or else the result, if the state holds it."""
        raise NotImplementedError

    def _adopt_edits(self, param: Tensor, state: State, training: bool) -> None:
        """Start the entries that were edited again from their new values."""
        raise NotImplementedError

    def _show(self, param: Tensor, state: State, training: bool) -> None:
        """Write ``x`` to the parameter if ``training``, and otherwise the result."""
        raise NotImplementedError

    @property
    def _record(self) -> State:
        return self.param_groups[0]["progress"]

    def _pack(
        self, index: int, settings: Settings, params: list[Tensor], grads: list[Tensor]
    ) -> list[Parcel]:
        """Bring the state of these parameters up to date, and sort them into parcels."""
        group, watch = self.param_groups[index], self._watches[index]
        names_for = partial(self._state_names, group)
        own_history = settings.mode == "tensor" and keeps_history(settings)
        layout = (names_for(torch.float32), own_history)
        stale = watch.changed(group["params"], layout)
        states = list(map(self.state.__getitem__, params))
        if not all(states) and (any(layout) or not watch.ordinary or names_for(params[0].dtype)):
            stale = [*stale, *(p for p, state in zip(params, states, strict=True) if not state)]
        if stale:
            del self._watches[index]  # if this raises, the next step must look again
            self._engine.scope.check(self._all_params(), settings.mode)
            for param in filter(self.state.__contains__, stale):
                self._refresh(param, names_for(param.dtype), own_history)
            self._watches[index] = watch
        return pack(settings, params, grads, states, names_for, watch.ordinary) if params else []

    def _pack_resting(self, index: int, settings: Settings) -> list[Parcel]:
        """Return the group's parameters that have a result to keep, but no gradient now."""
        params = [
            param
            for param in self.param_groups[index]["params"]
            if param.grad is None and "missed" in self.state.get(param, ())
        ]
        if not params:
            return []
        self._engine.may_have_rested = True
        parcels = self._pack(index, settings, params, params)
        return [it._replace(batch=it.batch._replace(grads=[])) for it in parcels]

    @torch.no_grad()
    def _refresh(self, param: Tensor, names: tuple[str, ...], own_history: bool) -> None:
        state = self.state[param]
        self._follow(param, state)
        for name in state.keys() & self._tensor_names.difference(names):
            del state[name]
        for name in names:
            if name not in state:
                state[name] = self._initial(name, param, state)
        scalars = {**self._scalar_state, **(EMPTY_HISTORY if own_history else {})}
        if names:
            scalars |= {"missed": 0.0, "epsilon": torch.finfo(param.dtype).eps}
        state |= scalars | state

    def _follow(self, param: Tensor, state: State) -> None:
        """Make the state agree with a parameter that may have been moved, cast or edited."""
        names = state.keys() & self._tensor_names
        if names:
            state.update({name: moved(param, state[name]) for name in names})
            views = {**state, **{name: local_view(state[name]) for name in names}}
            # Compared at the coarser of its old and new precision, a cast is no edit.
            self._adopt_edits(
                coarsened(local_view(param), state["epsilon"]), views, self._record["training"]
            )
            state.update({name: fitted(param, state[name]) for name in names})
            if torch.finfo(param.dtype).eps != state["epsilon"]:
                state["epsilon"] = torch.finfo(param.dtype).eps
                point = self._point(state, self._record["training"])
                if point is not None:
                    param.copy_(point)  # the digits that it now has room for

    def _note_writes(self, parcels: list[Parcel]) -> None:
        for parcel in parcels:
            if parcel.shard is not None:
                # A DTensor has a version of its own, apart from its shard's.
                torch.autograd.graph.increment_version(parcel.owners)
        for index, group in enumerate(self.param_groups):
            self._watches[index].record(group["params"])

    def _all_params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    @torch._disable_dynamo
    def _switch(self, training: bool) -> None:
        if training == self._record["training"]:
            return
        params = [param for param in self._all_params() if self.state.get(param)]
        drop_gathered_copies(params)
        # Lightning validates in inference mode, whose tensors training could not use later.
        with torch.inference_mode(False), torch.no_grad():
            for param in params:
                self._follow(param, self.state[param])
                self._show(param, self.state[param], training)
        self._record["training"] = training
        self._engine.scope.share_parameters()
