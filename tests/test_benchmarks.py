"""That the benchmarks measure what they say. Nothing here is timed."""

import argparse
import json
import math

import pytest
import torch

from benchmarks.clipping import clippers, comparison
from benchmarks.clipping import tasks as clipping_tasks
from benchmarks.convergence import ablation, matrix, report, tuning
from benchmarks.convergence.contenders import CONTENDERS, MATRIX, MATRIX_PEERS, run, run_once
from benchmarks.convergence.probes import PROBES
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner
from benchmarks.speed import matrices
from benchmarks.speed.contenders import FAMILIES, MODELS, make_params
from clipopt import ClippedSSTM
from clipopt.datasets import NAMES, DownloadError
from tests.support import SHARED, needs_shared

WHOLE_ENCODERS = ("fine-tuning", "few-samples")
PRETRAINED = (
    *WHOLE_ENCODERS,
    "lora",
    "pretrained-resnet",
    "t5",
    "decoder",
    "sentiment",
    "sft",
    "dpo",
)


@pytest.mark.parametrize("contender", [name for name in CONTENDERS if name not in MATRIX_PEERS])
def test_every_contender_makes_progress(contender):
    assert run_once("toy-weibull", contender, None, None, 0, 1500) < 8  # from 16.4


@pytest.mark.parametrize("peer", MATRIX_PEERS)
def test_the_matrix_peers_make_progress(peer):
    assert run_once("lstm", peer, 0.03, 1.0, 0, 15) < 3.5  # from 4.85


def test_the_target_is_where_adamw_ends():
    late, soon = (matrix.time_to_target("regression", lr, None, 0, 100)[0] for lr in (1.0, 1e-6))
    assert late > soon == 1 / matrix.REPORTS


def test_the_matrix_state_is_counted_whole():
    sizes = [matrices.costs_of(name, (4, 3, 2), "cpu")[1] for name in ("Muon", MATRIX)]
    assert sizes == [4 * 24, 4 * (2 * 24 + 3 * (16 + 36) + 1)]


@pytest.mark.parametrize("task", [name for name in TASKS if name not in (*NAMES, *PRETRAINED)])
def test_every_offline_task_can_be_learnt(task):
    steps = 40 if TASKS[task].matrix_guess or task == "resnet" else 300
    steps = TASKS[task].steps if task == "spiral" else steps  # it begins on a long plateau
    before = run_once(task, "AutoSSTM", None, None, 0, 1)
    # A failure on a held-out task would steer AutoSSTM's constants. The other two need a long run.
    if TASKS[task].held_out or task in ("sac", "visits"):
        pauses = run(task, "AdamW", TASKS[task].adam_guess, 1.0, 0, TASKS[task].steps, reports=10)
        assert any(score() < 0.85 * before for _, score in pauses)
    else:
        assert run_once(task, "AutoSSTM", None, None, 0, steps) < 0.85 * before


@needs_shared
@pytest.mark.parametrize("task", PRETRAINED)
def test_a_pretrained_model_gets_gradients_and_an_encoder_a_short_step(task, monkeypatch):
    monkeypatch.setenv("CLIPOPT_DATA", str(SHARED / "data"))
    try:
        instance = TASKS[task].build(0)
    except DownloadError as error:
        pytest.skip(str(error))
    instance.backward()
    assert all(param.grad is not None for param in instance.params)
    if task in WHOLE_ENCODERS:
        before = torch.nn.utils.parameters_to_vector(instance.params).detach()
        ClippedSSTM(instance.params).step()
        move = torch.nn.utils.parameters_to_vector(instance.params).dist(before)
        assert 0 < move < 1.1e-3 * (1 + before.norm())


def test_fine_tuning_names_the_file_or_the_model_that_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setenv("CLIPOPT_DATA", str(tmp_path))
    (tmp_path / "all-MiniLM-L6-v2").mkdir()
    with pytest.raises(DownloadError, match=r"needs .*sst2\.txt"):
        TASKS["fine-tuning"].build(0)
    (tmp_path / "sst2.txt").write_text("1 good\n")
    with pytest.raises(DownloadError, match=f"cannot load .*{tmp_path.name}"):
        TASKS["fine-tuning"].build(0)


def test_a_third_of_the_quick_tasks_are_held_out():
    names = list(TASKS)
    quick = [TASKS[name] for name in names[names.index("pde") :]]
    assert sum(task.held_out for task in quick) >= len(quick) / 3


@pytest.mark.parametrize("mechanism", ablation.REMOVALS)
def test_each_removal_replaces_something_that_exists(mechanism):
    owner, name, replacement, problems, _ = ablation.REMOVALS[mechanism]
    assert getattr(owner, name) != replacement
    assert set(problems) <= {*TASKS, *PROBES}


def test_a_removal_acts_and_is_undone():
    removed, kept = (
        ablation.score_without(removal, "late start", "AutoSSTM", 0)
        for removal in ("the rise", None)
    )
    assert removed > 2 * kept


@pytest.mark.parametrize("max_norm", [None, 1.0])
def test_the_search_finds_a_rate_far_from_its_guess_and_the_better_clipping(max_norm):
    class Valley:
        def map(self, title, function, jobs):
            return {job: abs(math.log(job[2] / 3e-6)) + (job[3] != max_norm) for job in jobs}

    assert tuning.tune(Valley(), "resnet", "AdamW", 1, 2) == {("AdamW", 3e-6, max_norm): [0, 0]}


def test_the_summary_counts_wins_and_near_misses():
    def scores(ours):
        means = dict.fromkeys(CONTENDERS, 10.0) | {"AutoSSTM": ours}
        return {tuning.Setting(name): [score] for name, score in means.items()}

    table = report.summary({"lock": scores(9), "wages": scores(10.4), "ode": scores(10.6)})
    assert "| 3 held out | AutoSSTM | 0.997 | 1.040 | 1.060 | 2 | 1 |  |" in table
    assert "| 3 held out | Prodigy | 1.000 | 1.000 | 1.000 | 3 | 0 | 1 |" in table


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


@pytest.mark.parametrize("clipper", clippers.CLIPPERS)
def test_each_clipper_survives_corrupt_rows_better_than_none(clipper):
    first, *_, last = clippers.run_clipped("corrupt rows", clipper, 0.03, 0, 200)
    assert (last < 0.25 * first) == (clipper != "none")


@pytest.mark.parametrize("task", clipping_tasks.TASKS)
def test_every_clipping_task_can_be_learnt(task):
    steps, rate = clipping_tasks.TASKS[task].steps // 4, min(clipping_tasks.TASKS[task].rate, 0.03)
    scores = clippers.run_clipped(task, clippers.FIXED, rate, 0, steps)
    assert min(scores) < 0.9 * scores[0]


def test_a_third_of_the_clipping_tasks_are_held_out():
    assert 3 * sum(task.held_out for task in clipping_tasks.TASKS.values()) >= len(
        clipping_tasks.TASKS
    )


def test_a_spike_is_counted_once_however_long_it_lasts():
    assert clippers.count_spikes([5, 2, 2.1, 3, 4, 2, 1, math.inf]) == 2


def test_the_clipping_summary_has_ratios_spikes_and_stable_rates():
    def of_task(ours):
        fixed = comparison.Result(1.0, 2, {0.1: 1.0, 0.3: 9.0})
        return {clippers.FIXED: fixed, "ours": comparison.Result(ours, 1, {0.1: ours, 0.3: 1.2})}

    table = comparison.tables({"ctc": of_task(0.25), "bursts": of_task(1.0)})
    assert "| 2 others | ours | 0.500 | 1.00 | 2 | 3 |" in table
