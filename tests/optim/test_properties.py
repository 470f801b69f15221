"""What holds for any gradient."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from clipopt import ClippedSGD, ClippedSSTM
from tests.support import CONFIGURATIONS, assert_close, averaged_values, flatten, noise

entries = st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False, width=32)
vectors = st.lists(entries, min_size=1, max_size=40)
levels = st.floats(1e-6, 1e6)


def clipped(maker, grad, level):
    make = maker(ClippedSGD, lr=1.0, clip=level)
    param = make.tensor([0.0] * len(grad))
    param.grad = make.tensor(grad)
    make([param]).step()
    return -param.cpu().double()


@given(vectors, levels)
def test_the_clipped_norm_is_the_lesser_of_the_norm_and_the_level(maker, grad, level):
    norm = torch.tensor(grad, dtype=torch.float64).norm().item()
    assert clipped(maker, grad, level).norm().item() == pytest.approx(min(norm, level), rel=1e-6)


@given(vectors.filter(any), levels)
def test_clipping_keeps_the_direction(maker, grad, level):
    before, after = torch.tensor(grad, dtype=torch.float64), clipped(maker, grad, level)
    torch.testing.assert_close(after / after.norm(), before / before.norm(), rtol=0, atol=1e-6)


@given(st.lists(st.lists(entries, min_size=3, max_size=3), min_size=1, max_size=8), levels, levels)
def test_z_moves_at_most_b(maker, grads, level, lr):
    make = maker(ClippedSSTM, lr=lr, clip=level)
    param = make.tensor([0.0] * 3)
    optimizer, z = make([param]), param.clone()
    for grad in grads:
        param.grad = make.tensor(grad)
        optimizer.step()
        assert (optimizer.state[param]["z"] - z).norm() <= level * (1 + 1e-5)
        z = optimizer.state[param]["z"].clone()


@pytest.mark.parametrize(
    "name", [name for name in CONFIGURATIONS if not name.startswith(("sstm-tensor", "auto-sstm"))]
)
@given(cuts=st.lists(st.integers(0, 12), max_size=3).map(sorted), grouped=st.booleans())
@pytest.mark.slow
def test_splitting_into_tensors_or_groups_changes_nothing(place, name, cuts, grouped):
    make, ends = CONFIGURATIONS[name].on(*place), []
    for i in (cuts, []):
        params = [p.clone() for p in make.params(shapes=[(12,)])[0].detach().tensor_split(i)]
        optimizer = make([{"params": [p]} for p in params] if grouped else params)
        for step in range(6):
            grad = flatten(params) + noise(step, 0, (12,)).to(make.device)
            for param, piece in zip(params, grad.tensor_split(i), strict=True):
                param.grad = piece
            optimizer.step()
        ends.append(flatten(averaged_values(optimizer, params)))
    assert_close(*ends)
