"""That the benchmarks measure what they say. Nothing here is timed."""

import argparse
import json
import math

import pytest

from benchmarks.convergence import tuning
from benchmarks.convergence.contenders import CONTENDERS, run_once
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner
from benchmarks.speed.contenders import FAMILIES, MODELS, make_params
from clipopt.datasets import NAMES


@pytest.mark.parametrize("contender", CONTENDERS)
def test_every_contender_makes_progress(contender):
    assert run_once("toy-burr", contender, None, 1.0, 0, 100) < 16.4  # the start is 16.42


@pytest.mark.parametrize("task", [task for task in TASKS if task not in NAMES])
def test_every_offline_task_can_be_learnt(task):
    before, after = (run_once(task, "ClippedSSTM", None, 1.0, 0, steps) for steps in (1, 60))
    assert after < 0.8 * before


def test_the_search_finds_a_rate_and_a_level_far_from_its_guess():
    class Valley:
        def map(self, title, function, jobs):
            return {
                job: abs(math.log((job[2] or 1) / 3e-6)) + abs(math.log(job[3] / 10))
                for job in jobs
            }

    rows = tuning.evaluate(Valley(), "mnist", 1, 2)
    assert rows["AdamW, clip"].best[1:] == (3e-6, 10)
    assert rows["prodigy, decay"].best.lr == 3e-6


def test_a_finished_job_is_not_run_again(tmp_path, monkeypatch):
    for name in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.setenv(f"{name}_NUM_THREADS", "1")
    with Runner(argparse.Namespace(out=tmp_path, quick=False, data=None, workers=1)) as runner:
        assert runner.map("roots", math.sqrt, [(4,)]) == {(4,): 2}
        next((tmp_path / "jobs").iterdir()).write_text(json.dumps({"result": "kept"}))
        assert runner.map("roots", math.sqrt, [(4,), (9,)]) == {(4,): "kept", (9,): 3}


def test_the_timed_steps_move_the_parameters():
    for name, build in (item for family in FAMILIES for item in family.items()):
        params = make_params([(5,)], "cpu")
        step = build(params)
        before = params[0].detach().clone()
        step()
        assert params[0].equal(before) == name.startswith("streaming")


def test_the_models_have_their_real_sizes():
    sizes = [sum(map(math.prod, MODELS[name][0]())) for name in ("ResNet-50", "GPT-2 small")]
    assert sizes == [25_557_032, 124_439_808]
