"""Checkpoints as each released format wrote them must open whole, and go on.

``python -m tests.optim.releases.test_released_formats`` writes the current format's file.
Never rewrite an older one.
"""

import copy
import math
import pickle
from collections import namedtuple

import pytest
import torch
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import clipopt
from clipopt._checks import FORMAT_VERSION
from clipopt._engine import records
from clipopt._engine.state_tensors import WIDTH
from clipopt._methods.arithmetic import join_records
from clipopt._methods.sstm import SSTM
from tests.optim.releases.record_release import FOLDER, keeps_its_path
from tests.support import (
    CONFIGURATIONS,
    Maker,
    assert_close,
    assert_identical,
    averaged_values,
    flatten,
    run,
    saved_notes,
    scalars,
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
    """An automatic path may change between releases, by a small share of the way that it goes."""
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
        if MAKERS[name].cls is clipopt.AutoSSTM:
            averages = [state["y"] for state in states["optimizer"]["state"].values()]
            assert_identical(averaged_values(parts["optimizer"], params), averages)
        found = go_on(params, parts)
        if keeps_its_path(MAKERS[name]) or version == FORMAT_VERSION:
            assert_close(found, expected)
        else:
            assert_no_jump(*map(flatten, (found[0], expected[0], weights)))
            assert found[1:] == expected[1:]


def released(version, name, training=True):
    """Return a new optimizer and its parameters, and the state dict that a release saved."""
    cases = torch.load(FOLDER / f"format{version}.pt", weights_only=True)
    _, weights, states, _ = [case for case in cases if case[0] == name][not training]
    return MAKERS[name](weights), weights, states["optimizer"]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("auto-sstm", lambda saved: saved["state"][0].update(found_at_radius=-1), "damaged"),
        ("sstm", lambda saved: saved["state"][0].pop("lookahead"), "lacks lookahead"),
        ("sstm", lambda saved: saved["state"][0].update(lookahead=math.nan), "NaN"),
        ("sgd", lambda saved: saved["param_groups"][0].pop("nesterov"), "lacks nesterov"),
        ("clipper", lambda saved: saved["param_groups"][0].update(progress={}), "incomplete"),
    ],
)
def test_a_damaged_checkpoint_of_an_older_format_is_refused(name, damage, message):
    optimizer, _, saved = released(3, name)
    damage(saved)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)


def test_format_1_tells_how_long_a_parameter_was_idle():
    optimizer, _, saved = released(1, "sstm")
    saved["state"][1]["missed"] = 3.0
    optimizer.load_state_dict(saved)
    assert saved_notes(optimizer.state_dict())["idle"] == [[1, 3, False]]


def layout_of(tree):
    if isinstance(tree, dict):
        return {key: layout_of(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return list(map(layout_of, tree))
    return (tree.shape, tree.dtype) if torch.is_tensor(tree) else type(tree)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION))
def test_an_old_checkpoint_is_saved_again_or_upgraded_in_the_current_layout(version, tmp_path):
    clipopt.upgrade_checkpoint(FOLDER / f"format{version}.pt", tmp_path / "new.pt")
    old, new = (
        torch.load(file, weights_only=True)
        for file in (FOLDER / f"format{version}.pt", tmp_path / "new.pt")
    )
    for (name, weights, states, _), (_, _, upgraded, _) in zip(old, new, strict=True):
        found = []
        for state in (states, upgraded):
            optimizer = MAKERS[name](weights)
            optimizer.load_state_dict(state["optimizer"])
            found.append(optimizer.state_dict())
        assert_identical(*found)
        assert layout_of(found[0]) == layout_of(write_case(name, True)[2]["optimizer"])
        assert layout_of(found[0]) == layout_of(upgraded["optimizer"])


def test_upgrading_overwrites_nothing_and_runs_no_code(tmp_path):
    class Harmful:
        def __reduce__(self):
            return (tmp_path / "proof").touch, ()

    with pytest.raises(FileExistsError, match="a new path"):
        clipopt.upgrade_checkpoint(FOLDER / "format3.pt", tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / ".metadata").write_bytes(pickle.dumps(Harmful()))
    torch.save(Harmful(), tmp_path / "file")
    for name in ("folder", "file"):
        with pytest.raises(pickle.UnpicklingError):
            clipopt.upgrade_checkpoint(tmp_path / name, tmp_path / "new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "folder"]


@pytest.mark.filterwarnings("ignore:weights are changed")
@pytest.mark.parametrize("name", MAKERS)
def test_the_keys_and_types_depend_on_neither_the_mode_nor_the_run(name, monkeypatch):
    monkeypatch.setattr("clipopt._engine.run.LONG_ABSENCE", 3)

    def layouts(steps):
        model = torch.nn.ParameterList(MAKERS[name].params())
        params = list(model)
        optimizer = MAKERS[name](params)
        for step in range(steps):  # one tensor joins late, one goes idle, and one is edited
            optimizer.zero_grad()
            run(optimizer, [params[0], params[1 if step > 5 else 2]], [step])
            params[0].data.mul_(0.999)
        for training in (False, True):
            getattr(optimizer, "train", lambda mode: None)(training)
            yield layout_of(
                get_optimizer_state_dict(model, getattr(optimizer, "optimizer", optimizer))
            )

    first, *others = *layouts(0), *layouts(12)
    assert [other for other in others if other != first] == []


def test_a_later_scalar_needs_no_new_key():
    Added = namedtuple("Added", ["added"], defaults=[7.0])

    class Grown(SSTM):
        Scalars = join_records("Scalars", SSTM.Scalars, Added)

        def coefficients(self, ops, settings, unit):
            coefficients, new = SSTM().coefficients(ops, settings, unit)
            return coefficients, self.Scalars(*new, unit.scalars.added + 1.0)

    params, later = (
        MAKERS["sstm"].params(),
        type("Later", (clipopt.ClippedSSTM,), {"_rule": Grown()}),
    )
    run(optimizer := clipopt.ClippedSSTM(params), params, 3)
    resumed = later(copies := values(params))
    resumed.load_state_dict(optimizer.state_dict())
    run(optimizer, params, 2)
    run(resumed, copies, 2)
    assert_identical(copies, values(params))
    assert scalars(resumed, copies[0])["added"] == 9
    assert layout_of(resumed.state_dict()) == layout_of(optimizer.state_dict())


def test_every_rule_leaves_room_for_more_scalars():
    rules = {maker.cls._rule for maker in CONFIGURATIONS.values()}
    assert max(len(records.layout_of(rule).tensor.names) for rule in rules) <= WIDTH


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
