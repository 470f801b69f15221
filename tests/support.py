"""What the tests share: the optimizers under test, a small noisy problem, and comparisons."""

import copy
import importlib.metadata
import importlib.util
import io
import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import pytest
import torch
from packaging.version import Version

import clipopt
from clipopt._engine.records import layout_of

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the reference data in ../shared is absent"
)

needs_heavy = pytest.mark.skipif(
    os.environ.get("HEAVY") != "1", reason="it needs large packages; run make test-heavy"
)

needs_cpu_fsdp2 = pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch cannot run FSDP2 on a CPU"
)

DEVICES = ["cpu"]
DEVICES += ["cuda"] if torch.cuda.is_available() else []
DEVICES += ["mps"] if torch.backends.mps.is_available() else []
PLACES = [(device, "torch") for device in DEVICES]
PLACES += [("cpu", "fused")] if clipopt.fused_available() else []

# With no GPU, Triton's interpreter runs the kernels on the CPU. It is chosen at Triton's import.
TRITON_DEVICE = "cuda" if "cuda" in DEVICES else "cpu"
HAS_TRITON = importlib.util.find_spec("triton") is not None and (
    TRITON_DEVICE == "cuda" or Version(importlib.metadata.version("triton")) >= Version("3.8")
)
INTERPRETED = [("cpu", "triton")] if HAS_TRITON and TRITON_DEVICE == "cpu" else []
PLACES += [("cuda", "triton")] if HAS_TRITON and TRITON_DEVICE == "cuda" else []
needs_triton = pytest.mark.skipif(
    not HAS_TRITON, reason="it needs Triton, and with no GPU version 3.8"
)

# Relative and absolute, for some tens of steps on numbers of order 1.
TOLERANCE = {torch.float64: 1e-11, torch.float32: 2e-5, torch.bfloat16: 2e-2, torch.float16: 2e-3}


@dataclass(frozen=True)
class Maker:
    """Builds one configuration of an optimizer, and tensors for it."""

    cls: type
    options: dict = field(default_factory=dict)
    device: str = "cpu"
    backend: str = "auto"

    def __call__(self, params, **overrides):
        return self.cls(params, **{"backend": self.backend, **self.options, **overrides})

    @property
    def is_preconditioned(self):
        return self.options.get("precondition", self.cls is clipopt.AutoSSTM)

    @property
    def is_whitened(self):
        return self.options.get("precondition") == "matrix"

    def is_packed(self, dtype=torch.float32):
        return self.cls is clipopt.AutoSSTM and dtype != torch.float64

    def on(self, device, backend):
        return replace(self, device=device, backend=backend)

    def tensor(self, values, dtype=torch.float32):
        if self.device == "mps" and dtype in (torch.float64, torch.complex128):
            pytest.skip("MPS has no float64")
        if self.backend == "triton" and dtype in (torch.float64, torch.complex128):
            pytest.skip("the Triton kernels take no float64")
        return torch.as_tensor(values, dtype=dtype).clone().to(self.device)

    def params(self, dtype=torch.float32, shapes=((3, 4), (5,), ()), seed=0):
        generator = torch.Generator().manual_seed(seed)
        values = [torch.randn(shape, generator=generator) for shape in shapes]
        return [self.tensor(value, dtype).requires_grad_() for value in values]


FIXED = {
    "sgd": Maker(clipopt.ClippedSGD, {"lr": 0.05, "clip": 2.0}),
    "sgd-momentum-mean": Maker(
        clipopt.ClippedSGD,
        {"lr": 0.02, "clip": 2.0, "momentum": 0.9, "nesterov": True, "average": True},
    ),
    "sstm": Maker(clipopt.ClippedSSTM, {"lr": 0.05, "clip": 0.5}),
    "holder": Maker(clipopt.HolderSSTM, {"lr": 0.1, "nu": 0.5, "clip": 0.5, "max_history": 0.8}),
    "restarted-sgd": Maker(
        clipopt.RestartedClippedSGD, {"lr": 0.1, "clip": 2.0, "restart_every": 4, "stages": 5}
    ),
    "restarted-sstm": Maker(
        clipopt.RestartedClippedSSTM, {"lr": 0.05, "clip": 0.5, "restart_every": 4, "stages": 5}
    ),
}
AUTOMATIC = {
    "sgd-auto": Maker(clipopt.ClippedSGD, {"lr": 0.05, "momentum": 0.5}),
    "sstm-auto": Maker(clipopt.ClippedSSTM),
    "sstm-preconditioned": Maker(clipopt.ClippedSSTM, {"precondition": True, "weight_decay": 0.01}),
    "sstm-tensor": Maker(clipopt.ClippedSSTM, {"clip_mode": "tensor"}),
    "auto-sstm": Maker(clipopt.AutoSSTM, {"weight_decay": 0.01}),
    "auto-sstm-matrix": Maker(clipopt.AutoSSTM, {"weight_decay": 0.01, "precondition": "matrix"}),
    "sgd-debiased": Maker(clipopt.ClippedSGD, {"lr": 0.05, "debias": True}),
    "restarted-sgd-value": Maker(
        clipopt.RestartedClippedSGD, {"lr": 0.1, "restart_every": 4, "clip_mode": "value"}
    ),
    "restarted-sstm-auto": Maker(
        clipopt.RestartedClippedSSTM, {"restart_every": 4, "stages": 3, "precondition": True}
    ),
}
CONFIGURATIONS = FIXED | AUTOMATIC
# Settings that solve a noisy quadratic of unit curvature in some hundreds of steps.
LEARNERS = {
    "sgd-mean": Maker(clipopt.ClippedSGD, {"lr": 0.1, "momentum": 0.5, "average": True}),
    "sstm": Maker(clipopt.ClippedSSTM, {"lr": 0.0005, "clip": 0.05}),
    "sstm-auto": Maker(clipopt.ClippedSSTM),
    "sstm-preconditioned": Maker(clipopt.ClippedSSTM, {"precondition": True}),
    "sstm-tensor": Maker(clipopt.ClippedSSTM, {"precondition": True, "clip_mode": "tensor"}),
    "restarted-sgd": Maker(clipopt.RestartedClippedSGD, {"lr": 0.1, "restart_every": 250}),
    "auto-sstm": Maker(clipopt.AutoSSTM),
    "auto-sstm-matrix": Maker(clipopt.AutoSSTM, {"precondition": "matrix"}),
}


def noise(step, index, shape):
    """Heavy-tailed noise that depends only on its arguments."""
    generator = torch.Generator().manual_seed(1000 * step + index)
    spike = 30.0 if step % 5 == 3 else 0.3
    return spike * torch.randn(shape, generator=generator)


def set_grads(params, step):
    """Gradients of ½‖x‖², with noise."""
    for index, param in enumerate(params):
        param.grad = param.detach() + noise(step, index, param.shape).to(param.device, param.dtype)


def run(optimizer, params, steps):
    for step in range(steps) if isinstance(steps, int) else steps:
        set_grads(params, step)
        optimizer.step()


def values(params):
    return [param.detach().clone() for param in params]


def averaged_values(optimizer, params):
    with optimizer.evaluating():
        return values(params)


def snapshot(optimizer):
    return copy.deepcopy(optimizer.state_dict())


def through_file(content):
    file = io.BytesIO()
    torch.save(content, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_identical(actual, expected):
    """The same structure, dtypes and bits."""
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_identical(actual[key], expected[key])
    elif isinstance(expected, list | tuple):
        for one, other in zip(actual, expected, strict=True):
            assert_identical(one, other)
    else:
        assert actual == expected


def assert_close(actual, expected, dtype=torch.float32):
    tolerance = TOLERANCE[dtype]
    torch.testing.assert_close(
        actual,
        expected,
        rtol=tolerance,
        atol=tolerance,
        check_dtype=False,
        check_device=False,
    )


def assert_close_but_for_flips(actual, expected):
    """A last bit of float32 may round a few elements of packed state to the neighbouring word."""
    errors = (actual.cpu() - expected.cpu()).abs() / (1 + expected.cpu().abs())
    assert errors.max() < 2**-7
    assert (errors > TOLERANCE[torch.float32]).sum() <= 1 + 0.01 * errors.numel()


def flatten(tensors):
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def scalars(optimizer, param=None):
    """The numbers of a parameter, or of the run, by name."""
    counts, of_run, of_tensor = layout_of(optimizer._current_run.rule)
    if param is not None:
        return of_tensor.read([optimizer.state[param]])[0]
    return counts.read([optimizer._run.record])[0] | of_run.read([optimizer._run.record])[0]


def set_scalars(optimizer, param=None, **numbers):
    counts, of_run, of_tensor = layout_of(optimizer._current_run.rule)
    holder = optimizer._run.record if param is None else optimizer.state[param]
    for fields in [counts, of_run] if param is None else [of_tensor]:
        fields.write([holder], numbers)


def saved_notes(state_dict):
    return json.loads(state_dict["param_groups"][0]["clipopt"])


def with_run_numbers(state_dict, **numbers):
    """Return the state dict, in which some numbers of the run have been replaced."""
    for group in state_dict["param_groups"]:
        notes = json.loads(group["clipopt"])
        notes["run"].update(numbers)
        group["clipopt"] = json.dumps(notes)
    return state_dict
