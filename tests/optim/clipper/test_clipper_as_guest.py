"""The clipper leaves an optimizer's own keys alone, and finds it inside wrappers."""

import copy

import pytest
import torch

from clipopt import GradientClipper, StepClip, find_clipping
from tests.optim.releases.record_release import FOLDER
from tests.support import assert_identical, run, through_file, values

FOREIGN = {"kind": "matrix", "progress": 0.5, "backend": "svd", "histories": 3, "format_version": 9}


@pytest.mark.parametrize("mode", ["global", "tensor"])
@pytest.mark.parametrize("name", [*FOREIGN, "clip", "clip_mode"])
def test_an_optimizers_own_key_survives_everything(name, mode):
    def build(params):
        optimizer = torch.optim.SGD(params, 0.1, momentum=0.5)
        optimizer.defaults[name] = optimizer.param_groups[0][name] = FOREIGN.get(name, "theirs")
        return optimizer

    params, copies, plain = [torch.ones(3)], [torch.ones(3)], [torch.ones(3)]
    optimizer = build(params)
    original = {**optimizer.param_groups[0], "params": None}
    first, second = GradientClipper(optimizer, 2.0, clip_mode=mode), GradientClipper(build(copies))
    reference = GradientClipper(torch.optim.SGD(plain, 0.1, momentum=0.5), 2.0, clip_mode=mode)
    for clipper, tensors in ((first, params), (reference, plain)):
        StepClip(clipper, 1, 0.5).step()
        run(clipper, tensors, 4)
    second.load_state_dict(through_file(first.state_dict()))
    copies[0].copy_(params[0])
    for clipper, tensors in ((second, copies), (reference, plain)):
        run(clipper, tensors, range(4, 8))
    assert_identical([copies, second.stats], [plain, reference.stats])
    for clipper in (second, copy.deepcopy(first), first):
        assert clipper.param_groups[0][name] == original[name]
        clipper.remove()
        assert {**clipper.param_groups[0], "params": None} == original


def test_a_group_gains_the_options_and_one_more_key():
    optimizer = torch.optim.SGD([torch.ones(1)])
    before = set(optimizer.param_groups[0])
    clipper = GradientClipper(optimizer, clip_mode="tensor")
    clipper.load_state_dict(clipper.state_dict())
    assert set(optimizer.param_groups[0]) - before == {"clip", "clip_mode", "nonfinite", "clipopt"}


def test_format_1_gives_back_the_keys_that_it_overwrote():
    cases = torch.load(FOLDER / "format1.pt", weights_only=True)
    _, weights, states, _ = next(case for case in cases if case[0] == "clipper")
    clipper = GradientClipper(torch.optim.SGD([{"params": weights, **FOREIGN}]))
    clipper.load_state_dict(states["optimizer"])
    assert {name: clipper.param_groups[0][name] for name in FOREIGN} == FOREIGN
    assert (clipper.stats.steps, clipper.param_groups[0]["clip_mode"]) == (5, "tensor")


class Lookahead(torch.optim.Optimizer):
    """Like the published ones, it never calls Optimizer.__init__."""

    def __init__(self, base):
        self.base, self.defaults, self.state = base, base.defaults, {}

    @property
    def param_groups(self):
        return self.base.param_groups

    def step(self, closure=None):
        self.base.step(closure)

    def state_dict(self):
        return {"fast": self.base.state_dict()}

    def load_state_dict(self, saved):
        self.base.load_state_dict(saved["fast"])


class SharpnessAware(torch.optim.Optimizer):
    """Like SAM, it is a whole optimizer, which steps another over the same groups."""

    def __init__(self, base):
        super().__init__(base.param_groups, base.defaults)
        self.base, self.param_groups = base, base.param_groups

    def step(self, closure=None):
        self.base.step(closure)

    def load_state_dict(self, saved):
        super().load_state_dict(saved)
        self.base.param_groups = self.param_groups


def accelerated(optimizer):
    from accelerate import Accelerator
    from accelerate.optimizer import AcceleratedOptimizer

    wrapper = Accelerator(cpu=True).prepare(optimizer)
    assert isinstance(wrapper, AcceleratedOptimizer)
    return wrapper


def lightning(optimizer):
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.core.optimizer import LightningOptimizer

    trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.strategy.connect(module := LightningModule())
    module.trainer = trainer
    return LightningOptimizer._to_lightning_optimizer(optimizer, trainer.strategy)


@pytest.mark.parametrize(
    "wrap",
    [
        Lookahead,
        SharpnessAware,
        pytest.param(accelerated, marks=pytest.mark.slow),
        pytest.param(lightning, marks=pytest.mark.slow),
        pytest.param(lambda inner: Lookahead(accelerated(inner)), marks=pytest.mark.slow),
    ],
)
def test_it_attaches_to_a_wrapped_optimizer(wrap):
    params = [torch.nn.Parameter(torch.zeros(2))]
    wrapper = wrap(torch.optim.SGD(params, lr=1.0))
    clipper = GradientClipper(wrapper, clip=1.0)
    for stepped in (wrapper, clipper):
        params[0].grad = torch.tensor([30.0, 40.0])
        stepped.step()
        wrapper.load_state_dict(through_file(wrapper.state_dict()))
    assert values(params)[0].tolist() == pytest.approx([-1.2, -1.6])
    assert (find_clipping(wrapper), clipper.stats.steps) == (clipper, 2)
    with pytest.raises(ValueError, match="already clips"):
        GradientClipper(wrapper)
    clipper.remove()
    assert find_clipping(wrapper) is None


def test_an_object_with_no_optimizer_inside_is_refused():
    with pytest.raises(TypeError, match="must be a torch optimizer"):
        GradientClipper(torch.nn.Linear(1, 1))
