"""One small regression that every framework trains, and the plain loop to compare with."""

import torch
import torch.distributed as dist
from torch import nn

import clipopt


def clipped_adamw(params, **options):
    return clipopt.GradientClipper(torch.optim.AdamW(params, lr=0.02), **options).optimizer


def auto_sstm(params, clip_mode=None, **options):
    """It has only the one clip mode."""
    return clipopt.AutoSSTM(params, **options)


_BASES = {
    "sgd": (clipopt.ClippedSGD, {"lr": 0.05, "momentum": 0.5, "average": True}, 0.5),
    "sstm": (clipopt.ClippedSSTM, {"lr": 0.1}, 0.1),
    "restarted-sgd": (clipopt.RestartedClippedSGD, {"lr": 0.05, "restart_every": 5}, 0.5),
    "restarted-sstm": (
        clipopt.RestartedClippedSSTM,
        {"lr": 0.1, "restart_every": 5, "precondition": True},
        0.1,
    ),
    "clipper": (clipped_adamw, {}, 0.5),
}
RELEASED_RECIPES = {
    f"{name}-{kind}": (build, {**options, "clip": clip})
    for name, (build, options, level) in _BASES.items()
    for kind, clip in (("fixed", level), ("auto", "auto"))
}
RECIPES = {
    **RELEASED_RECIPES,
    "auto-sstm": (auto_sstm, {}),
    "auto-sstm-matrix": (auto_sstm, {"precondition": "matrix"}),
}
STEPS, BATCH = 8, 12


def build_optimizer(name, params, **overrides):
    build, options = RECIPES[name]
    return build(params, **options | overrides)


def build_model(dtype=torch.float64):
    """Its sizes split unevenly over 2 and 3 ranks, and leave some ranks an empty shard."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 1)).to(dtype)


def batch_at(step, dtype=torch.float64):
    generator = torch.Generator().manual_seed(step)
    inputs = torch.randn(BATCH, 4, generator=generator).to(dtype)
    return inputs, inputs[:, :1] * (40 if step % 4 == 3 else 1)


def loss_of(model, inputs, targets):
    return nn.functional.mse_loss(model(inputs).to(targets.dtype), targets)


def my_share():
    if not dist.is_initialized():
        return {"rank": 0, "ranks": 1}
    return {"rank": dist.get_rank(), "ranks": dist.get_world_size()}


def fit(model, optimizer, steps=range(STEPS), rank=0, ranks=1):
    dtype = next(model.parameters()).dtype
    for step in steps:
        optimizer.zero_grad()
        loss_of(model, *(part[rank::ranks] for part in batch_at(step, dtype))).backward()
        optimizer.step()


def show_result(optimizer):
    getattr(clipopt.find_clipping(optimizer), "eval", lambda: None)()


def outputs_around_switches(model, share, **options):
    optimizer, seen = build_optimizer("sstm-auto", model.parameters(), **options), []
    for step in range(5):
        fit(model, optimizer, [step], **share)
        with torch.no_grad():
            seen.append(model(batch_at(0)[0]))
            with optimizer.evaluating():
                seen.append(model(batch_at(0)[0]))
    return seen


def plain_result(name, steps=STEPS, dtype=torch.float64, **overrides):
    model = build_model(dtype)
    optimizer = build_optimizer(name, model.parameters(), **overrides)
    fit(model, optimizer, range(steps))
    show_result(optimizer)
    return model.state_dict()


def assert_same_weights(actual, expected, tolerance=1e-10):
    whole = [
        tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor
        for tensor in actual.values()
    ]
    torch.testing.assert_close(whole, list(expected.values()), rtol=0, atol=tolerance)
