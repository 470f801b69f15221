"""Record what a release does, for test_released_runs.py to hold later ones to.

Run ``python -m tests.optim.releases.record_release`` at the commit that is released. It refuses to
overwrite a file.
"""

import io
import itertools
import math
import os
import tempfile
import warnings
import zipfile
from pathlib import Path

import torch

import clipopt
from tests.frameworks import support as frameworks
from tests.frameworks.ranks import Ranks
from tests.support import CONFIGURATIONS, Maker, flatten, run, set_grads, values

FOLDER = Path(__file__).parents[1] / "checkpoints"
MODES = ("global", "tensor", "value")
SCENARIOS = ("plain", "groups", "gaps")
# Whether the optimizer is in train mode, whether its state dict is flattened, and the clip mode.
DISTRIBUTED_FORMS = [(True, False, "tensor"), (False, False, "global"), (True, True, "tensor")]


def clipped_sgd(params, **options):
    return clipopt.GradientClipper(torch.optim.SGD(params, 0.05, 0.5), **options)


MAKERS = CONFIGURATIONS | {
    "clipper": Maker(clipped_sgd, {"clip_mode": "tensor"}),
    "clipper-debiased": Maker(clipped_sgd, {"debias": True}),
    "clipper-fixed": Maker(clipped_sgd, {"clip": 2.0}),
    "sstm-fixed-preconditioned": Maker(
        clipopt.ClippedSSTM, {"lr": 0.05, "clip": 0.5, "precondition": True, "weight_decay": 0.1}
    ),
}


def outcome(optimizer, params):
    """The training weights, the averaged ones and the counts."""
    iterate = flatten(params).double()
    getattr(optimizer, "eval", lambda: None)()
    stats = optimizer.stats
    counts = [stats.steps, stats.clipped_steps, stats.skipped_steps, stats.stage]
    return iterate.tolist(), flatten(params).double().tolist(), counts


def keeps_its_path(make):
    """Whatever is automatic may improve from one release to the next."""
    return "clip" in make.options


def trajectory(name, mode, scenario, backend, dtype=torch.float64):
    """The plain scenario goes past step 128, from which distance is measured less often."""
    make = MAKERS[name].on("cpu", backend)
    params = make.params(dtype)
    groups = [{"params": params[:1], "weight_decay": 0.02}, {"params": params[1:]}]
    optimizer = make(groups if scenario == "groups" else params, clip_mode=mode)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for step in range(150 if scenario == "plain" else 30):
            set_grads(params, step)
            if scenario == "gaps":
                params[0].grad *= math.nan if step == 7 else 1
                params[1].grad = params[1].grad if step % 3 == 2 else None
            optimizer.step()
        return outcome(optimizer, params)


def go_on(optimizer):
    params = optimizer.param_groups[0]["params"]
    getattr(optimizer, "train", lambda: None)()
    run(optimizer, params, range(5, 9))
    return outcome(optimizer, params)


def saved_whole(name, backend, training):
    """The file's bytes, the weights, and where the run then went."""
    make, file = MAKERS[name].on("cpu", backend), io.BytesIO()
    params = make.params(torch.float64)
    optimizer = make(params)
    run(optimizer, params, 5)
    getattr(optimizer, "train", lambda mode: None)(training)
    torch.save(optimizer, file)
    content = torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)
    return content, values(params), go_on(optimizer)


def distributed_key(name, form):
    return "-".join(map(str, (name, *form)))


def save_distributed(parent):
    import torch.distributed.checkpoint as dcp

    from tests.frameworks.distributed import on_ranks

    everything = {
        distributed_key(recipe, form): on_ranks.state_half_way(recipe, *form)
        for recipe in frameworks.RECIPES
        for form in DISTRIBUTED_FORMS
    }
    os.chdir(parent)  # the checkpoint keeps the path that it was given
    dcp.save(everything, checkpoint_id="distributed")


def record_distributed(save, file_name):
    """Run a function on two ranks, and keep the folder "distributed" that it writes."""
    with tempfile.TemporaryDirectory() as folder:
        ranks = Ranks(2, Path(folder))
        ranks.run(save, folder)
        ranks.close()
        with zipfile.ZipFile(FOLDER / file_name, "x") as archive:
            for path in sorted(Path(folder, "distributed").iterdir()):
                archive.writestr(zipfile.ZipInfo(path.name), path.read_bytes(), zipfile.ZIP_LZMA)


def main():
    # By a name that ranks can import.
    from tests.optim.releases.record_release import save_distributed

    version = clipopt.ClippedSGD([torch.zeros(1)]).param_groups[0]["format_version"]
    exact = [name for name, make in MAKERS.items() if keeps_its_path(make)]
    runs = itertools.product(exact, MODES, SCENARIOS)
    whole = itertools.product(MAKERS, ("fused", "torch"), (True, False))
    files = {
        "trajectories": {case: trajectory(*case, "fused") for case in runs},
        "whole": {case: saved_whole(*case) for case in whole},
    }
    for name, content in files.items():
        with (FOLDER / f"format{version}-{name}.pt").open("xb") as file:
            torch.save(content, file)
    record_distributed(save_distributed, f"format{version}-distributed.zip")


if __name__ == "__main__":
    main()
