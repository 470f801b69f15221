"""DeepSpeed on two ranks either gives the plain loop's result, or is refused."""

import os

import pytest
import torch.distributed as dist

import clipopt
from tests.frameworks.support import (
    STEPS,
    assert_same_weights,
    batch_at,
    build_model,
    build_optimizer,
    fit,
    loss_of,
    show_result,
)
from tests.support import needs_heavy

pytestmark = [needs_heavy, pytest.mark.xdist_group("ranks")]


def train(name, stage, groups, is_refused):
    os.environ["DS_ACCELERATOR"] = "cpu"
    import deepspeed
    import torch

    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False  # it takes minutes to compile

    def build(**options):
        model = build_model(torch.float32)
        params = [{"params": list(model.parameters())[i::groups]} for i in range(groups)]
        if name.startswith("plain"):
            return model, clipopt.ClippedSGD(params, 0.05, clip=0.5, **options)
        return model, build_optimizer(name, params, **options)

    has_group = stage and name != "plain, no group"
    model, optimizer = build(process_group=dist.group.WORLD if has_group else None)
    config = {
        "train_micro_batch_size_per_gpu": 12,
        "gradient_clipping": 0.0,
        "zero_allow_untested_optimizer": True,
        "zero_optimization": {
            "stage": stage,
            "reduce_bucket_size": 64,
            "allgather_bucket_size": 64,
        },
    }
    engine = deepspeed.initialize(model=model, optimizer=optimizer, config=config)[0]

    def loop():
        for step in range(STEPS):
            engine.backward(loss_of(engine, *batch_at(step, torch.float32)))
            engine.step()

    if is_refused:
        with pytest.raises(ValueError, match=r"DeepSpeed.*fully_shard"):
            loop()
        return
    loop()
    plain, its_optimizer = build()
    fit(plain, its_optimizer)
    show_result(optimizer)
    show_result(its_optimizer)
    with deepspeed.zero.GatheredParameters(model.parameters()):
        assert_same_weights(model.state_dict(), plain.state_dict(), tolerance=1e-5)


@pytest.mark.parametrize("stage", [1, 2, 3])
@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("auto-sstm", 1),
        ("sstm-fixed", 1),
        ("clipper-auto", 2),
        ("plain", 2),
        ("plain, no group", 1),
    ],
)
def test_what_zero_would_get_wrong_is_refused(pools, name, groups, stage):
    pools[2].run(train, name, stage, groups, True)


@pytest.mark.parametrize(
    ("name", "stage"), [("auto-sstm", 0), *(("plain", stage) for stage in (1, 2, 3))]
)
def test_the_rest_is_the_plain_loop(pools, name, stage):
    pools[2].run(train, name, stage, 1, False)
