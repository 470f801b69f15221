"""AutoSSTM's 8 bytes a parameter, and steps on the used rows of a sparse gradient."""

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from clipopt import AutoSSTM, ClippedSGD
from clipopt._methods import packing
from tests.support import assert_close, assert_identical, run, through_file, values


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_state_is_eight_bytes_a_parameter_in_both_modes(maker, dtype):
    make = maker(AutoSSTM)
    params = make.params(dtype, [(1000,)])
    optimizer = make(params)
    run(optimizer, params, 9)
    at_x = values(params)
    for mode in (False, True):
        optimizer.train(mode)
        held = [value for name, value in optimizer.state[params[0]].items() if name != "scalars"]
        assert sum(tensor.nbytes for tensor in held if torch.is_tensor(tensor)) == 8000
        assert params[0].equal(at_x[0]) == mode


def test_rounding_has_no_bias_however_small_the_change():
    dithers = packing.dither_at(torch.arange(packing.PERIOD))
    assert dithers.unique().numel() == packing.PERIOD
    for lead, moment in (1 + 2**-20, 1 + 2**-20), (-3.1e-9, 2.7e-23):
        words = packing.pack(*(torch.full(dithers.shape, x) for x in (lead, moment)), dithers)
        assert packing.lead_in(words).double().mean() == pytest.approx(lead, rel=1e-7, abs=0)
        assert packing.moment_in(words).double().mean() == pytest.approx(moment, rel=1e-7, abs=0)


def test_a_second_moment_follows_a_change_of_a_thousandth_a_step():
    moment = torch.ones(1)
    for dither in packing.dither_at(torch.arange(2000)):
        moment = packing.moment_in(packing.pack(moment, 0.999 * moment, dither))
    assert moment.item() == pytest.approx(0.999**2000, rel=0.05)


def test_an_element_with_tiny_gradients_is_fitted_as_its_neighbours_are(maker):
    make = maker(AutoSSTM)
    param, scales = make.tensor([0.0] * 1000), make.tensor([1e-8] + [1.0] * 999)
    optimizer = make([param])
    for _ in range(30):
        param.grad = scales * (param - 1)
        optimizer.step()
    assert param[0].item() == pytest.approx(param[1].item(), rel=0.02)


def test_the_path_stays_near_that_of_full_precision_and_a_cast_converts_the_state(maker):
    make, ends = maker(AutoSSTM), []
    for dtypes in ([torch.float32] * 2, [torch.float64] * 2, [torch.float32, torch.float64]):
        param = nn.Parameter(make.tensor(torch.linspace(-1, 1, 200), dtypes[0]))
        optimizer = make([param])
        run(optimizer, [param], 40)
        param.data = param.data.to(dtypes[1])
        run(optimizer, [param], range(40, 80))
        assert ("z" in optimizer.state[param]) == (dtypes[1] == torch.float64)
        ends.append(param.detach().double())
    assert max(end.dist(ends[1]) for end in ends) < 0.01 * ends[1].cpu().dist(
        torch.linspace(-1, 1, 200)
    )


def test_a_nan_in_the_packed_state_is_refused():
    params = [torch.ones(3)]
    optimizer = AutoSSTM(params)
    run(optimizer, params, 2)
    saved = through_file(optimizer.state_dict())
    saved["state"][0]["packed"][0] = torch.tensor(torch.nan).view(torch.int32)
    with pytest.raises(ValueError, match="NaN"):
        optimizer.load_state_dict(saved)


@pytest.mark.parametrize("clip", [0.5, "auto"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_plain_sgd_steps_the_used_rows_alone_as_it_would_the_whole(maker, monkeypatch, clip, dtype):
    make = maker(ClippedSGD, lr=0.1, clip=clip)
    sparse, dense = (make.params(dtype, [(300, 4), (3,)]) for _ in range(2))
    optimizers = make(sparse), make(dense)
    for step in range(12):
        rows = torch.randint(300, (1, 40 + step))
        grad = torch.sparse_coo_tensor(
            rows, 9.0 ** (step % 5 == 4) * torch.ones(40 + step, 4), (300, 4)
        )
        sparse[0].grad = grad.to(sparse[0])
        dense[0].grad = sparse[0].grad.to_dense()
        sparse[1].grad, dense[1].grad = (torch.ones_like(sparse[1]) for _ in range(2))
        with monkeypatch.context() as patch:
            patch.setattr(torch.Tensor, "to_dense", None)
            optimizers[0].step()
        optimizers[1].step()
    assert_close(sparse, dense, dtype)
    assert_close(*(each.state_dict()["state"][0]["scalars"] for each in optimizers))
    cuts = (each._run.record["scalars"] for each in optimizers)
    assert_close(*cuts)  # with the sketches of the test for bias


class Quantised(torch.Tensor):
    """A wrapper that, like torchao's int8 weights, has only a few operations."""

    @staticmethod
    def __new__(cls, inner):
        return torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=torch.float32)

    def __init__(self, inner):
        self.inner = inner

    def __tensor_flatten__(self):
        return ["inner"], None

    @classmethod
    def __torch_dispatch__(cls, function, types, args, kwargs=None):
        if function is not torch.ops.aten.detach.default:
            raise NotImplementedError(function)
        return cls(function(*tree_map_only(cls, lambda tensor: tensor.inner, args)))


@pytest.mark.parametrize("cls", [AutoSSTM, ClippedSGD])
def test_a_quantised_weight_is_refused_by_name(cls):
    plain, quantised = torch.ones(3), Quantised(torch.ones(3, dtype=torch.int8))
    optimizer = cls([plain, quantised])
    plain.grad, quantised.grad = torch.ones(3), torch.ones(3)
    with pytest.raises(TypeError, match="cannot train a Quantised"):
        optimizer.step()
    assert_identical(plain, torch.ones(3))
    assert not optimizer.state
