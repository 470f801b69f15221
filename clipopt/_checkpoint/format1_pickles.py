"""Optimizers and clippers of format 1 that were saved whole, with ``torch.save(optimizer)``.

Their pickles name three private classes whose modules are gone. Importing this module puts
stand-ins under those names.
"""

import sys
from types import ModuleType
from typing import Any

from . import migrations as formats
from .state_dicts import absences_in

_MODULES = {"engine": "Engine", "sharding": "Scope", "upkeep": "Watch"}

for _module, _class in _MODULES.items():
    _stand_in = ModuleType(f"clipopt._optim.{_module}")
    setattr(_stand_in, _class, type(_class, (), {"__module__": _stand_in.__name__}))
    sys.modules[_stand_in.__name__] = _stand_in


def migrate(pickled: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of an object's pickled attributes, as the current release writes them."""
    pickled = dict(pickled)
    engine = pickled.pop("_engine", None)
    if engine is None:
        return pickled
    pickled.pop("_watches", None)
    steps = 0
    absences: dict[Any, Any] = {}
    for group in pickled.get("param_groups", ()):  # a clipper's groups are its optimizer's
        states = [pickled["state"].get(param, {}) for param in group["params"]]
        current, notes = formats.migrate(group, states, group["kind"])
        group.update(current)
        steps = int(group["progress"]["steps"])
        absences |= absences_in(notes, group["params"])
    pickled["run"] = {
        "process_group": engine.scope.process_group,
        "zero": None,
        "steps": steps,
        "absences": absences,
        "last_backend": engine.last_backend,
        "warned": engine._warned,
    }
    return pickled
