"""The step and the state of the matrix preconditioner, beside Muon's and SOAP's."""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves
from tqdm import tqdm

from benchmarks.convergence.contenders import muon_in_float32, soap
from benchmarks.harness import markdown_table
from benchmarks.speed.contenders import MODELS, Params, Step, make_params, past_the_start
from benchmarks.speed.timing import interleaved, now
from clipopt import AutoSSTM
from clipopt._matrix import whitening
from clipopt._matrix.state import STEPS

LARGE_MODELS = ("GPT-2 small", "ResNet-50")
# From this step, decompositions are as frequent as they are on average in nanoGPT's 2,000.
TYPICAL_STEP = 500
OUTER = {(50257, 768), (1024, 768), (1000, 2048)}  # embeddings and the output layer


def with_matrices(params: Params, steps: int = 100) -> Optimizer:
    """Return an optimizer that decomposes as often as it would after this many steps."""
    optimizer = past_the_start(AutoSSTM(params, precondition="matrix"))
    for state in optimizer.state.values():
        if STEPS in state:
            state[STEPS] = steps
    return optimizer


def _muon(params: Params) -> Optimizer:
    (param,) = params
    if param.dim() < 2 or param.shape in OUTER:
        return torch.optim.AdamW(params, fused=True)
    return torch.optim.Muon(make_params([param.flatten(1).shape], str(param.device)))


# Each with the steps that hold one decomposition of every side.
CONTENDERS: dict[str, tuple[Any, int]] = {
    "Muon": (_muon, 1),
    "AutoSSTM, matrix": (with_matrices, whitening.INTERVAL),
    "SOAP": (soap, 10),
}


def costs_of(contender: str, shape: tuple[int, ...], device: str) -> tuple[float, int]:
    """Return the mean seconds of one tensor's step, and the bytes of its state."""
    build, steps = CONTENDERS[contender]
    optimizer = build(make_params([shape], device))
    # A CPU's own clock leaves out the time that other processes take.
    clock = time.process_time if device == "cpu" else partial(now, device)
    with muon_in_float32(device):
        optimizer.step()
        began = clock()
        for _ in range(steps):
            optimizer.step()
    states = optimizer.state.values()
    held = tree_leaves(
        [value for state in states for key, value in state.items() if key != "scalars"]
    )
    return (clock() - began) / steps, sum(value.nbytes for value in held if torch.is_tensor(value))


def matrix_costs(options: argparse.Namespace) -> str:
    """Return each contender's costs. A shape is timed once, and counted as often as it occurs."""
    rows = []
    for model in filter(options.models.__contains__, LARGE_MODELS):
        counts = Counter(MODELS[model][0]())
        numel = sum(torch.Size(shape).numel() * count for shape, count in counts.items())
        totals = {name: torch.zeros(2, dtype=torch.float64) for name in CONTENDERS}
        for shape, count in tqdm(counts.items(), model, disable=None):
            for name, total in totals.items():
                total += count * total.new_tensor(costs_of(name, shape, options.device))
        for name, (seconds, size) in totals.items():
            ratio = seconds / totals["Muon"][0]
            rows.append([model, name, f"{seconds:.1f}", f"{ratio:.2f}", f"{size / numel:.1f}"])
    return markdown_table(["", "", "seconds", "over Muon", "bytes for each parameter"], rows)


def small_gpt_times(options: argparse.Namespace) -> str:
    """Return the time of a whole training step over AdamW's, at nanoGPT's CPU settings."""
    steps = {
        "AdamW": _small_gpt_step(partial(torch.optim.AdamW, fused=True), clips=True),
        "matrix": _small_gpt_step(partial(with_matrices, steps=TYPICAL_STEP), clips=False),
    }
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    found = interleaved(steps, whitening.interval_at(TYPICAL_STEP), options.rounds)
    torch.set_num_threads(threads)
    return f"A small GPT's training step takes {found['matrix'][1]:.2f} of AdamW's time.\n"


def _small_gpt_step(build: Callable[[Params], Optimizer], clips: bool) -> Step:
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"vocab_size": 65, "n_positions": 64, "n_embd": 128, "n_layer": 4, "n_head": 4}
    others = dict.fromkeys(["attn_pdrop", "resid_pdrop", "embd_pdrop"], 0.0)
    others |= {"bos_token_id": 0, "eos_token_id": 0}
    model = GPT2LMHeadModel(
        GPT2Config.from_dict({**sizes, **others, "activation_function": "gelu"})
    )
    params: Params = list(model.parameters())

    def backward() -> None:
        model.zero_grad()
        text = torch.randint(65, (12, 64))
        model(text, labels=text, use_cache=False).loss.backward()

    backward()
    optimizer = build(params)

    def step() -> None:
        backward()
        if clips:
            torch.nn.utils.clip_grad_norm_(params, 1.0)
        optimizer.step()

    return step
