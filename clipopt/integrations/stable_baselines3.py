"""Support for stable-baselines3."""

import math
from functools import partial
from typing import Any, ClassVar

import torch
from torch.optim import Optimizer

from .. import AutoSSTM, _checks
from .._optim.link import Link

__all__ = ["use_auto_sstm"]

VALUE_MODULES = {"critic", "q_net", "value_net", "vf_features_extractor"}


def use_auto_sstm(agent: Any, **options: Any) -> Any:
    """Make an agent train its networks with `AutoSSTM`, and return it.

    It is for PPO, A2C, DQN, SAC and TD3. ``predict`` and ``save`` then use the averaged weights,
    and the algorithm's own ``load`` gives an agent that needs no second call. ``max_grad_norm`` is
    turned off, and ``learning_rate`` reaches only SAC's entropy coefficient.

    Args:
        agent: One that has been built as usual.
        **options: For `AutoSSTM`.
    """
    policy = getattr(agent, "policy", None)
    _checks.require(hasattr(policy, "set_training_mode"), "agent", agent, "a built agent")
    AutoSSTM([torch.zeros(1)], **options)  # a bad option must fail before anything is changed
    base = next(cls for cls in type(policy).__mro__ if not issubclass(cls, AutoSSTMPolicy))
    # `load` rebuilds the policy from its class, so that is where the change has to be.
    mixin = OnPolicy if hasattr(agent, "rollout_buffer") else AutoSSTMPolicy
    agent.policy_class = type(base.__name__, (mixin, base), {"auto_sstm_options": options})
    agent.policy.__class__ = agent.policy_class
    agent.policy.replace_optimizers()
    if hasattr(agent, "max_grad_norm"):
        agent.max_grad_norm = math.inf
    if agent.verbose:
        print("Using AutoSSTM; the learning_rate in the logs does not reach the networks")
    return agent


# Saved agents name these two classes, so they must keep their names and this module.
class AutoSSTMPolicy(torch.nn.Module):
    """A policy whose optimizers are `AutoSSTM`, each linked to its network."""

    auto_sstm_options: ClassVar[dict[str, float]]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.replace_optimizers()

    def replace_optimizers(self) -> None:
        """Give each network an `AutoSSTM` on the parameters that its optimizer has."""
        names = {param: name for name, param in self.named_parameters()}
        for module in self.modules():
            if isinstance(old := vars(module).get("optimizer"), Optimizer):
                params = [(names[p], p) for group in old.param_groups for p in group["params"]]
                new = vars(module)["optimizer"] = _build(params, self.auto_sstm_options)
                new.register_step_pre_hook(partial(_restore_rate, new.defaults["lr"]))
                self.link(Link.join(new, module))

    def link(self, link: Link) -> None:
        """Adjust the link of one of its networks."""


class OnPolicy(AutoSSTMPolicy):
    """It gathers its rollouts with the training weights, at which their gradients are taken."""

    def link(self, link: Link) -> None:
        """A rollout has no gradients, and so would look like validation."""
        link.follows_forward = False

    def forward(self, obs: Any, *args: Any, **kwargs: Any) -> Any:
        """Act. A rollout samples its actions, and an export asks for the best one."""
        if not torch.compiler.is_compiling() and not torch.jit.is_tracing():
            is_deterministic = kwargs.get("deterministic", args and args[-1] is True)
            vars(self)["optimizer"].train(not is_deterministic)
        return super().forward(obs, *args, **kwargs)


def _build(named_params: list[tuple[str, torch.Tensor]], options: dict[str, Any]) -> AutoSSTM:
    """Return an optimizer with the groups that saved agents have: the policy's and the values'."""
    groups: dict[bool, list[tuple[str, torch.Tensor]]] = {}
    for name, param in named_params:
        is_apart = "max_step_size" not in options and VALUE_MODULES.isdisjoint(name.split("."))
        groups.setdefault(is_apart, []).append((name, param))
    return AutoSSTM([{"params": params} for params in groups.values()], **options)


def _restore_rate(lr: float, optimizer: Optimizer, *_: object) -> None:
    """Undo the agent's writing of its own ``learning_rate``."""
    for group in optimizer.param_groups:
        group["lr"] = lr
