"""Checkpoints as each released format wrote them must open whole, and go on.

``python -m tests.optim.releases.test_released_formats`` writes the current format's file.
Never rewrite an older one.
"""

import copy

import pytest
import torch

import clipopt
from clipopt._header import FORMAT_VERSION
from tests.optim.releases.record_release import FOLDER
from tests.support import (
    CONFIGURATIONS,
    Maker,
    assert_close,
    assert_identical,
    averaged_values,
    flatten,
    run,
    values,
)


def clipped_sgd(params, backend):
    return clipopt.GradientClipper(torch.optim.SGD(params, 0.05, 0.5), clip_mode="tensor")


MAKERS = CONFIGURATIONS | {"clipper": Maker(clipped_sgd)}


def build(name):
    params = MAKERS[name].params()
    optimizer = MAKERS[name](params)
    parts = {
        "optimizer": optimizer,
        "batch_sizes": clipopt.BatchSizeScheduler(optimizer, lambda step: step + 1),
        "sampler": clipopt.ScheduledBatchSampler(100, lambda step: 3),
    }
    if "clip" in MAKERS[name].options:
        parts["clip"] = clipopt.StepClip(optimizer, 2, 0.5, follow_steps=True)
    return params, parts


def go_on(params, parts):
    getattr(parts["optimizer"], "train", lambda: None)()
    run(parts["optimizer"], params, range(5, 9))
    return values(params), parts["batch_sizes"].batch_size, parts["sampler"].step


def assert_no_jump(found, recorded, start):
    """AutoSSTM's path may change between releases, by a small share of the way that it goes."""
    assert (found - recorded).norm() < 0.25 * (recorded - start).norm()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_released_checkpoint_opens_whole(version):
    cases = torch.load(FOLDER / f"format{version}.pt", weights_only=True)
    assert cases
    for name, weights, states, expected in cases:
        params, parts = build(name)
        torch._foreach_copy_([param.detach() for param in params], weights)
        for part, state in states.items():
            parts[part].load_state_dict(state)
        if MAKERS[name].cls is clipopt.AutoSSTM and version < FORMAT_VERSION:
            averages = [state["y"] for state in states["optimizer"]["state"].values()]
            assert_identical(averaged_values(parts["optimizer"], params), averages)
            found = go_on(params, parts)
            assert_no_jump(*map(flatten, (found[0], expected[0], weights)))
            assert found[1:] == expected[1:]
        else:
            assert_close(go_on(params, parts), expected)


def write_case(name, training):
    params, parts = build(name)
    run(parts["optimizer"], params, 5)
    parts["sampler"].seek(5)
    getattr(parts["optimizer"], "train", lambda mode: None)(training)
    states = copy.deepcopy({key: part.state_dict() for key, part in parts.items()})
    return name, values(params), states, go_on(params, parts)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    cases = [write_case(name, training) for name in MAKERS for training in (True, False)]
    with (FOLDER / f"format{FORMAT_VERSION}.pt").open("xb") as file:
        torch.save(cases, file)
