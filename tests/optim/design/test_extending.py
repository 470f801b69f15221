"""What holds for those who add a rule, a controller or an option."""

import io
import pickletools
import zipfile

import pytest
import torch

import clipopt
from clipopt._backends import native
from clipopt._engine.records import layout_of
from clipopt._methods.sgd import SGD
from tests.optim.design.example_parts import ClippedHalvingSSTM
from tests.optim.design.example_rule import ClippedTensorRMS
from tests.optim.releases.record_release import MAKERS
from tests.support import CONFIGURATIONS, assert_close, run, set_grads, set_scalars

needs_fused = pytest.mark.skipif(not clipopt.fused_available(), reason="built without a compiler")


def test_a_new_rule_takes_its_step_with_state_of_its_own_shape():
    param = torch.zeros(2, 2)
    optimizer = ClippedTensorRMS([param], lr=1.0, beta=0.75, clip=10.0)
    param.grad = torch.tensor([[30.0, 40.0], [0.0, 0.0]])
    optimizer.step()
    assert_close(optimizer.state[param]["mean_square"], torch.tensor(6.25))
    assert_close(param, torch.tensor([[-2.4, -3.2], [0.0, 0.0]]))


@needs_fused
def test_a_backend_declines_a_rule_and_auto_falls_back():
    params = [torch.ones(3)]
    with pytest.raises(RuntimeError, match="no kernel for the rule TensorRMS"):
        run(ClippedTensorRMS(params, backend="fused"), params, 1)
    optimizer = ClippedTensorRMS(params)
    run(optimizer, params, 1)
    assert optimizer.active_backend == "torch"


class Halving:
    def update(self, old, coefficients, settings, out):
        return {"param": old["param"] / 2}


class Overriding(SGD):
    update = Halving.update


class Mixed(Halving, SGD):
    pass


@pytest.mark.parametrize("rule", [Overriding, Mixed])
def test_a_rule_that_overrides_update_does_not_get_the_inherited_kernel(rule):
    params = [torch.ones(3)]
    run(type("Changed", (clipopt.ClippedSGD,), {"_rule": rule()})(params), params, 2)
    assert params[0].tolist() == [0.25] * 3


def test_a_new_controller_sets_the_step_size_and_keeps_the_kernel(maker):
    param = maker(ClippedHalvingSSTM).tensor([0.0, 0.0])
    optimizer = maker(ClippedHalvingSSTM)([param])
    param.grad = param.new_tensor([30.0, 40.0])
    optimizer.step()
    optimizer.step()
    assert_close(optimizer.state[param]["z"], torch.tensor([-0.09, -0.12]))
    assert optimizer.active_backend == maker(ClippedHalvingSSTM).backend


@needs_fused
@pytest.mark.parametrize(
    ("name", "stale"),
    [("NORM_FIELDS", ["max_abs"]), ("COEFFICIENTS", {"sgd": ["step"]}), ("GOLDEN_STRIDE", 0)],
)
def test_kernels_that_were_built_from_other_source_are_refused(monkeypatch, name, stale):
    if isinstance(stale, dict):
        stale = native._kernels.COEFFICIENTS | stale
    monkeypatch.setattr(native._kernels, name, stale)
    with pytest.raises(ImportError, match="reinstall"):
        native.check_kernels()


def test_the_scalars_of_all_tensors_are_one_table_that_changes_in_place(any_place):
    make = CONFIGURATIONS["sstm-tensor"].on(*any_place)
    params = make.params()
    optimizer = make([{"params": params[:1]}, {"params": params[1:]}])
    run(optimizer, params, 2)
    columns = [optimizer.state[param]["scalars"] for param in params]
    stats, strides = optimizer.stats_nowait, layout_of(optimizer._rule).tensor.rows["strides"]
    run(optimizer, params, 3)
    assert len({column.untyped_storage().data_ptr() for column in columns}) == 1
    assert (columns[-1][strides].item(), int(stats.steps)) == (5, 2)


def test_counts_go_on_where_float32_would_stop(any_place):
    make = CONFIGURATIONS["sgd"].on(*any_place)
    optimizer = make(params := make.params())
    set_scalars(optimizer, steps=2**24)
    run(optimizer, params, 3)
    assert optimizer.stats.steps == 2**24 + 3


def test_a_scalar_that_a_user_replaces_is_read():
    make = CONFIGURATIONS["sstm"].on("cpu", "torch")
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 2)
    set_scalars(optimizer, steps=70)
    run(optimizer, params, 1)
    assert optimizer.stats.steps == 71


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", MAKERS)
def test_a_pickle_names_public_classes_only(name, backend):
    make, file = MAKERS[name].on("cpu", backend), io.BytesIO()
    params = make.params()
    optimizer = make(params)
    set_grads(params[1:], 0)
    optimizer.step()
    torch.save([optimizer, optimizer.stats], file)
    archive = zipfile.ZipFile(file)
    content = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    named = {argument for code, argument, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    ours = {name for name in named if "clipopt" in name}
    assert ours == {f"clipopt {type(optimizer).__name__}", "clipopt Stats"}
