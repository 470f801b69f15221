"""What the layout promises to those who add a rule, a backend or an option."""

import ast
import io
import pickletools
import zipfile

import pytest
import torch

import clipopt
from clipopt._backends import native
from clipopt._optim import formats
from clipopt._optim.run_state import new_record
from clipopt._versions import FORMAT_VERSION
from tests.optim.example_rule import ClippedTensorRMS
from tests.optim.record_release import MAKERS
from tests.support import CONFIGURATIONS, ROOT, assert_close, run, set_grads, snapshot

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


@needs_fused
@pytest.mark.parametrize(
    ("name", "stale"),
    [("NORM_FIELDS", ["max_abs"]), ("COEFFICIENTS", {"sgd": ["step"]}), ("SECOND_MOMENT_FLOOR", 0)],
)
def test_kernels_that_were_built_from_other_source_are_refused(monkeypatch, name, stale):
    if isinstance(stale, dict):
        stale = native._kernels.COEFFICIENTS | stale
    monkeypatch.setattr(native._kernels, name, stale)
    with pytest.raises(ImportError, match="reinstall"):
        native.check_kernels()


def test_the_scalars_of_all_rows_are_one_table_that_changes_in_place():
    make = CONFIGURATIONS["sstm-tensor"].on("cpu", "torch")
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 2)
    cells = [optimizer.state[param][name] for param in params for name in ("radius", "strides")]
    stats = optimizer.stats_nowait
    run(optimizer, params, 3)
    assert len({cell.untyped_storage().data_ptr() for cell in cells}) == 1
    assert (cells[-1].item(), stats.steps.item()) == (5, 2)


def test_a_scalar_that_a_user_replaces_is_read():
    make = CONFIGURATIONS["sstm"].on("cpu", "torch")
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 2)
    optimizer.param_groups[0]["progress"]["steps"] = 70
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
    content = archive.read(next(it for it in archive.namelist() if it.endswith("data.pkl")))
    named = {it for code, it, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    ours = {it for it in named if "clipopt" in it}
    assert ours == {f"clipopt {type(optimizer).__name__}", "clipopt Stats"}


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_the_current_schema_is_what_the_optimizers_write(name):
    """If this fails after a new option, see the top of formats.py."""
    make, schema = CONFIGURATIONS[name], formats.SCHEMAS[FORMAT_VERSION]
    (group,) = make(make.params()).state_dict()["param_groups"]
    bookkeeping = {"params", "shapes", "progress", "kind", "format_version", "debias"}
    assert group.keys() - bookkeeping == set(schema.options[make.cls.__name__])
    assert new_record().keys() == set(schema.progress)


def test_an_option_that_format_1_lacks_is_saved_only_if_it_is_set():
    saved = [clipopt.ClippedSGD([torch.ones(1)], debias=it).state_dict() for it in (False, True)]
    assert ["debias" in it["param_groups"][0] for it in saved] == [False, True]


def test_every_format_has_a_schema_and_a_way_to_the_next():
    assert list(formats.SCHEMAS) == [*formats.MIGRATIONS, FORMAT_VERSION]


def test_a_new_default_does_not_make_an_older_checkpoint_incomplete():
    params = [torch.ones(2)]
    saved, optimizer = snapshot(clipopt.ClippedSGD(params)), clipopt.ClippedSGD(params)
    saved["param_groups"][0]["format_version"] = 1
    optimizer.defaults["clip_decay"] = 1.0
    optimizer.load_state_dict(saved)
    assert optimizer.param_groups[0]["format_version"] == FORMAT_VERSION
    del saved["param_groups"][0]["nesterov"]
    with pytest.raises(ValueError, match="lacks nesterov"):
        optimizer.load_state_dict(saved)


def test_format_1_tells_how_long_a_parameter_was_idle():
    make = CONFIGURATIONS["sstm"]
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 2)
    params[0].grad = None
    run(optimizer, params[1:], 7)
    current, old = snapshot(optimizer), snapshot(optimizer)
    old["param_groups"][0].update(format_version=1, kind="ClippedSSTM")
    optimizer.load_state_dict(old)
    assert snapshot(optimizer)["param_groups"] == current["param_groups"]


def private_torch_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{it.name}" for it in node.names]
        yield from (it for it in names if it.startswith(("torch.", "nn.")) and "._" in it)


def test_private_torch_names_stand_in_one_module():
    found = {it.name for it in (ROOT / "clipopt").rglob("*.py") if any(private_torch_names(it))}
    assert found == {"_torch_compat.py"}
