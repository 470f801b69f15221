"""Warning of Adam's options, left in a parameter group that was written for it."""

from .._interfaces.rule import Group
from .._state.run import Run

ADAM_OPTIONS = ("betas", "eps", "amsgrad")


def warn_of_adam_options(group: Group, owner: str, run: Run) -> None:
    """Say that they have no effect. torch lets a group hold any key, so they are not refused."""
    if found := [name for name in ADAM_OPTIONS if name in group]:
        run.warn_once(f"{owner} ignores Adam's options; remove {', '.join(found)} from its groups")
