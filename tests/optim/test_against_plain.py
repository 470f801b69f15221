"""Both backends against tests/plain_optimizer.py: long runs, and random histories of events."""

import io
import math

import numpy as np
import pytest
import torch
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from clipopt import ClippedSGD, ClippedSSTM
from tests.plain_optimizer import plain_twin
from tests.support import CONFIGURATIONS, PLACES, Maker, averaged_values, noise, through_file

pytestmark = pytest.mark.filterwarnings("ignore:clipopt skipped a step")

NOT_PLAIN = ("holder", "restarted-sgd-value", "sgd-debiased", "auto-sstm", "auto-sstm-matrix")
MAKERS = {name: maker for name, maker in CONFIGURATIONS.items() if name not in NOT_PLAIN} | {
    "sgd-auto-tensor": Maker(ClippedSGD, {"lr": 0.05, "clip_mode": "tensor", "weight_decay": 0.1}),
    "sstm-both": Maker(ClippedSSTM, {"precondition": True, "clip_mode": "tensor"}),
    "sstm-low-lr": Maker(ClippedSSTM, {"lr": 1e-3, "precondition": True}),
    "sstm-fixed-preconditioned": Maker(
        ClippedSSTM, {"lr": 0.05, "clip": 0.5, "precondition": True}
    ),
}
# Each passes through one row of the threshold's table.
SCALES = {
    "steady": lambda step: 1.0,
    "outlier first": lambda step: 1e9 if step == 0 else 1.0,
    "tiny first": lambda step: 1e-9 if step == 0 else 1.0,
    "lasting rise": lambda step: 1e5 if step >= 110 else 1.0,
    "lasting fall": lambda step: 1e-5 if step >= 110 else 1.0,
}


def assert_matches(tensors, arrays):
    for tensor, array in zip(tensors, arrays, strict=True):
        np.testing.assert_allclose(tensor.detach().cpu().numpy(), array, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", [name for name in MAKERS if "clip" not in MAKERS[name].options])
@pytest.mark.pairwise
def test_the_automatic_threshold_step_and_preconditioner_are_as_documented(place, name, scale):
    make = MAKERS[name].on(*place)
    params = make.params(torch.float64)
    optimizer, plain = make(params), plain_twin(make, [param.tolist() for param in params])
    for step in range(1100 if (name, scale) == ("sstm-preconditioned", "steady") else 230):
        grads = [
            tensor.x + noise(step, i, tensor.x.shape).numpy()
            for i, tensor in enumerate(plain.tensors)
        ]
        grads = [SCALES[scale](step) * grad for grad in grads]
        grads[0][0, 0] *= 1.0 if step > 40 else 1e-6  # meets the limit on each element
        for param, grad in zip(params, grads, strict=True):
            param.grad = make.tensor(grad, torch.float64)
        optimizer.step()
        plain.step(grads)
    assert_matches(params, [tensor.x for tensor in plain.tensors])
    assert_matches(averaged_values(optimizer, params), map(plain.averaged, plain.tensors))


class Training(RuleBasedStateMachine):
    """One optimizer on each backend, and the plain one, through the same events."""

    def __init__(self, make):
        super().__init__()
        self.makers = [make.on(*place) for place in PLACES if place[0] == "cpu"]
        self.optimizers = [maker(maker.params(torch.float64)) for maker in self.makers]
        self.plain = plain_twin(make, [param.tolist() for param in make.params(torch.float64)])
        self.frozen, self.training, self.draws = set(), True, 0

    def each(self):
        return [(optimizer, optimizer.param_groups[0]["params"]) for optimizer in self.optimizers]

    @rule(count=st.sampled_from([1, 1, 3, 52]), lacking=st.sampled_from([None, None, 1, 2]))
    def steps(self, count, lacking, spoil=1.0):
        self.switch(True)
        if self.optimizers[0]._run.showed_averaged:
            self.plain.begin_averages_again()
        for _ in range(count):
            self.draws += 1
            grads = [
                None
                if i in self.frozen or i == lacking
                else noise(self.draws, i, tensor.x.shape) + 0.2
                for i, tensor in enumerate(self.plain.tensors)
            ]
            grads = [None if grad is None else grad.double() * spoil for grad in grads]
            for optimizer, params in self.each():
                for param, grad in zip(params, grads, strict=True):
                    param.grad = None if grad is None else grad.clone()
                optimizer.step()
            self.plain.step([None if grad is None else grad.numpy() for grad in grads], self.frozen)

    @rule(spoil=st.sampled_from([math.nan, math.inf, 1e20]))
    def bad_gradient(self, spoil):
        self.steps(1, None, spoil)

    @rule(index=st.integers(0, 1))
    def freeze_or_unfreeze(self, index):
        self.frozen ^= {index}
        for _, params in self.each():
            params[index].requires_grad_(index not in self.frozen)

    def reach(self):
        return max(np.abs([tensor.x, tensor.y, tensor.z]).max() for tensor in self.plain.tensors)

    # Further out, the rounding of the weights would exceed the tolerance on their travel.
    @precondition(lambda self: self.reach() < 1e4)
    @rule(index=st.integers(0, 2))
    def load_weights(self, index):
        self.write(index, self.plain.tensors[index].x * 0 + 300 * (1 + self.reach()), "jump")

    @precondition(lambda self: self.training and self.plain.averages)
    @rule(index=st.integers(0, 2))
    def nudge_towards_the_result(self, index):
        track = self.plain.tensors[index]
        # Only a tensor that has just taken an ordinary step has a last step to correct.
        is_ordinary = (
            track.started and not track.absent and self.plain.k - (track.joined_at or 0) > 1
        )
        if is_ordinary and not track.edit:
            self.write(index, track.x + 1e-3 * (track.y - track.x), "correction")

    def write(self, index, values, kind):
        for _, params in self.each():
            params[index].data.copy_(torch.as_tensor(values))
        self.plain.tensors[index].x, self.plain.tensors[index].edit = np.array(values), kind
        self.switch(True)

    @rule(training=st.booleans())
    def switch(self, training):
        self.training = training
        for optimizer in self.optimizers:
            optimizer.train(training)

    @rule()
    def swap_weights_in_and_back(self):
        for optimizer, params in self.each():
            kept = [param.detach().clone() for param in params]
            for param in params:
                param.data.fill_(7.0)
            optimizer.train(not self.training)
            optimizer.train(self.training)
            for param, values in zip(params, kept, strict=True):
                param.data.copy_(values)

    @rule()
    def restart(self):
        for optimizer in self.optimizers:
            optimizer.restart()
        self.plain.restart()

    @rule(whole=st.booleans())
    def save_and_load(self, whole):
        for i, (optimizer, params) in enumerate(self.each()):
            if whole:
                torch.save(optimizer, file := io.BytesIO())
                self.optimizers[i] = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
            else:
                copies = [
                    param.detach().clone().requires_grad_(param.requires_grad) for param in params
                ]
                self.optimizers[i] = self.makers[i](copies)
                self.optimizers[i].load_state_dict(through_file(optimizer.state_dict()))

    @invariant()
    def all_agree(self):
        plain = self.plain
        expected = [
            tensor.x if self.training else plain.averaged(tensor) for tensor in plain.tensors
        ]
        for optimizer, params in self.each():
            assert_matches(params, expected)
            assert (optimizer.stats.steps, optimizer.stats.stage) == (plain.steps, plain.stage)


@pytest.mark.parametrize("name", MAKERS)
def test_any_history_of_events_matches_the_plain_optimizer(name):
    # Shrinking a failure takes five minutes, and a history is short enough to read.
    profile = settings(max_examples=8, stateful_step_count=20, phases=[Phase.generate])
    run_state_machine_as_test(lambda: Training(MAKERS[name]), settings=profile)
