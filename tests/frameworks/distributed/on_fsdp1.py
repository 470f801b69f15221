"""The checks of FullyShardedDataParallel, as each rank runs them."""

import gc
import math
from types import SimpleNamespace

import pytest
import torch
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import FullyShardedDataParallel

import clipopt
from tests.frameworks.support import (
    STEPS,
    assert_same_weights,
    batch_at,
    build_model,
    build_optimizer,
    fit,
    my_share,
    outputs_around_switches,
    plain_result,
    show_result,
)


def fsdp1_model(original):
    cpu = torch.device("cpu")
    return FullyShardedDataParallel(build_model(), device_id=cpu, use_orig_params=original)


def trains(name, original):
    model = fsdp1_model(original)
    optimizer = build_optimizer(name, model.parameters(), process_group=model.process_group)
    fit(model, optimizer, **my_share())
    show_result(optimizer)
    plain = build_model()
    plain.load_state_dict(plain_result(name))
    # The preconditioned step depends on the number of entries, and padding makes 43 of them 44.
    tolerance = 1e-2 if "restarted-sstm" in name and not original else 1e-10
    inputs = batch_at(0)[0]
    torch.testing.assert_close(model(inputs), plain(inputs), rtol=0, atol=tolerance)


def validates_the_result_and_trains_at_x(original, frozen):
    model = fsdp1_model(original)
    if frozen:
        gc.freeze()
    found = outputs_around_switches(model, my_share(), process_group=model.process_group)
    torch.testing.assert_close(
        found, outputs_around_switches(build_model(), {}), rtol=0, atol=1e-12
    )
    optimizer = build_optimizer("sstm-auto", model.parameters(), process_group=model.process_group)
    fit(model, optimizer, range(1), **my_share())
    with model.summon_full_params(model), pytest.raises(RuntimeError, match="before summon"):
        optimizer.eval()


def resumes(name, original, training):
    def after(steps):
        model = fsdp1_model(original)
        group = {"process_group": model.process_group}
        if name == "stateless":
            optimizer = clipopt.ClippedSGD(model.parameters(), 0.05, **group)
        else:
            optimizer = build_optimizer(name, model.parameters(), **group)
        fit(model, optimizer, range(steps), **my_share())
        return model, optimizer

    (model, optimizer), (resumed, loading) = after(4), after(0)
    if not training:
        show_result(optimizer)
    weights, state = get_state_dict(model, optimizer)
    set_state_dict(resumed, loading, model_state_dict=weights, optim_state_dict=state)
    getattr(loading, "train", lambda: None)()
    fit(resumed, loading, range(4, STEPS), **my_share())
    unbroken, its_optimizer = after(STEPS)
    show_result(loading)
    show_result(its_optimizer)
    assert_same_weights(resumed.state_dict(), unbroken.state_dict())


def under_the_calls_of_trainer(original):
    """Trainer does not run FSDP on a CPU, so this makes its calls."""
    from clipopt.integrations.transformers import prepare_trainer

    model, callbacks = fsdp1_model(original), []
    accelerator = SimpleNamespace(unscale_gradients=lambda: None, clip_grad_norm_=None)
    handler = SimpleNamespace(callbacks=callbacks)
    prepare_trainer(
        SimpleNamespace(
            accelerator=accelerator,
            callback_handler=handler,
            model_wrapped=model,
            add_callback=callbacks.append,
        )
    )
    optimizer = build_optimizer("sstm-auto", model.parameters(), process_group=model.process_group)
    arguments = SimpleNamespace(max_grad_norm=0)
    callbacks[0].on_train_begin(arguments, None, None, optimizer=optimizer, model=model.module)
    fit(model, optimizer, **my_share())
    logged = accelerator.clip_grad_norm_(model.parameters(), math.inf)
    assert logged.item() == pytest.approx(optimizer.stats.grad_norm)
    assert_same_weights(model.state_dict(), plain_result("sstm-auto"))

    # A trainer that does not show its wrapper leaves the norm of the shards to accelerate.
    accelerator = SimpleNamespace(clip_grad_norm_=lambda *_: "whole norm")
    prepare_trainer(
        SimpleNamespace(
            accelerator=accelerator, callback_handler=handler, add_callback=callbacks.append
        )
    )
    assert accelerator.clip_grad_norm_(model.parameters(), math.inf) == "whole norm"
