"""The part of a step that the optimizers and the clipper share: before `advance`, and after it."""

import warnings
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._formulas.records import History, Progress, Settings
from .._formulas.stages import Stages
from .._kernels.fused import Vetted
from .advance import Job, Outcome, keeps_history
from .backends import Backend, Method, choose_backend, to_number
from .options import Group
from .parcels import Parcel, State
from .sharding import Scope
from .stats import NonFiniteGradientError, Stats, make_stats

_grads_of = attrgetter("batch.grads")

EMPTY_HISTORY = History()._asdict()


def new_record() -> State:
    """Return the counters and the history of a run that has not begun.

    Every group holds this one dict as ``"progress"``. The groups are the only place that
    wrappers such as Lightning's share, and that distributed checkpoints keep.
    """
    return {"training": True, **Progress()._asdict(), **EMPTY_HISTORY}


def is_readable_at_once(value: Any) -> bool:
    """Say whether a scalar can be read without waiting for a device."""
    return not isinstance(value, Tensor) or (type(value) is Tensor and value.is_cpu)


class Engine:
    """Runs steps. It holds nothing that a checkpoint needs."""

    def __init__(self, process_group: Any) -> None:
        self.scope = Scope(process_group)
        self.last_backend: str | None = None
        self.vetted: list[Vetted] = []
        self.may_have_rested = False
        self._warned: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "vetted": []}

    def plan(
        self,
        method: Method,
        groups: list[Group],
        settings: list[Settings],
        parcels: list[Parcel],
        stages: Stages | None = None,
    ) -> Job | None:
        """Return the step's job, or ``None`` if it has nothing to do."""
        moving: Any = False
        shares_history = surveys = False
        for group in settings:
            moving = moving is True or (group.lr > 0.0) | moving
            if keeps_history(group):
                shares_history = shares_history or group.mode != "tensor"
                surveys = method.fused_rule == "sstm"
        has_grads = any(map(_grads_of, parcels))
        if moving is False or not (has_grads or self.scope.process_group is not None):
            return None
        example = parcels[0].batch.params[0] if parcels else _any_parameter(groups)
        backend = choose_backend(groups[0]["backend"], parcels, self.scope, example, self.vetted)
        record = groups[0]["progress"]
        missed = _read_missed(backend, parcels) if self.may_have_rested else {}
        self.may_have_rested = bool(missed)
        return Job(
            method,
            backend,
            list(map(backend.adopt, settings)) if shares_history else [],
            stages,
            surveys,
            moving,
            backend.read_progress(record),
            backend.read_history(record) if shares_history else None,
            [_read_histories(backend, p.states) if has_own_history(p) else None for p in parcels],
            missed,
        )

    def store(self, job: Job, outcome: Outcome, groups: list[Group], parcels: list[Parcel]) -> None:
        """Record the outcome, or raise if the user asked to hear of a bad gradient."""
        if groups[0]["nonfinite"] == "raise" and to_number(job.moving ^ outcome.applied):
            raise NonFiniteGradientError(
                'a gradient is non-finite (NaN or infinity); nothing was changed. nonfinite="skip" '
                "drops such steps"
            )
        self.last_backend = job.backend.name
        record = groups[0]["progress"]
        record.update(zip(Progress._fields, outcome.progress, strict=True))
        if outcome.history is not None:
            record.update(zip(History._fields, outcome.history, strict=True))
        for index, histories in enumerate(outcome.own_histories):
            if histories is not None:
                for name, values in zip(History._fields, zip(*histories, strict=True), strict=True):
                    job.backend.write_each(parcels[index].states, name, values)
        for index, missed in job.missed.items():
            applied, rested = outcome.applied, not parcels[index].batch.grads
            now = [steps + applied if rested else steps * (applied ^ True) for steps in missed]
            job.backend.write_each(parcels[index].states, "missed", now)
        skipped = outcome.progress.skipped
        if skipped is not False and is_readable_at_once(skipped) and to_number(skipped):
            self._warn_of_skips()

    def stats(self, record: State) -> Stats:
        """Return the stats as Python numbers. On a GPU this is where a skip is first seen."""
        stats = make_stats(record, wait=True)
        if stats.skipped_steps and not is_readable_at_once(record["steps"]):
            self._warn_of_skips()
        return stats

    def warn_once(self, message: str) -> None:
        """Give a warning that this optimizer has not given before."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _warn_of_skips(self) -> None:
        self.warn_once(
            "clipopt skipped a step because a gradient was non-finite (NaN or infinity); "
            "stats.skipped_steps counts this and any later ones"
        )


def has_own_history(parcel: Parcel) -> bool:
    """Say whether each tensor of the parcel has a history to itself."""
    return parcel.batch.settings.mode == "tensor" and keeps_history(parcel.batch.settings)


def _read_histories(backend: Backend, states: list[State]) -> list[History]:
    return list(map(History, *(backend.read_each(states, name) for name in History._fields)))


def _read_missed(backend: Backend, parcels: list[Parcel]) -> dict[int, list[Any]]:
    def may_have_missed(state: State) -> bool:
        return isinstance(state.get("missed"), Tensor) or bool(state.get("missed"))

    return {
        index: backend.read_each(parcel.states, "missed")
        for index, parcel in enumerate(parcels)
        if not parcel.batch.grads or any(map(may_have_missed, parcel.states))
    }


def _any_parameter(groups: list[Group]) -> Tensor:
    params = (param for group in groups for param in group["params"])
    return torch.empty((), device=next(params, torch.empty(())).device)
