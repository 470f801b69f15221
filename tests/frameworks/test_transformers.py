import pytest
import torch
from accelerate import Accelerator
from safetensors.torch import load_file
from torch.utils.data import DataLoader, TensorDataset
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainerCallback, TrainingArguments

import clipopt
from clipopt.integrations.transformers import ClipoptCallback, prepare_trainer
from tests.frameworks.support import (
    RECIPES,
    assert_same_weights,
    build_model,
    build_optimizer,
    loss_of,
    show_result,
)

TEXT = torch.randint(16, (16, 6), generator=torch.Generator().manual_seed(0))
ROWS = [{"input_ids": row, "labels": row} for row in TEXT]


class Witness(TrainerCallback):
    """Reads the result after each step, and asks for a save that no strategy announced."""

    def __init__(self):
        self.results = {}

    def on_step_end(self, args, state, control, model, optimizer, **_):
        clipping = clipopt.find_clipping(optimizer)
        show_result(optimizer)
        self.results[state.global_step] = {
            k: v.detach().clone() for k, v in model.named_parameters()
        }
        getattr(clipping, "train", lambda: None)()
        control.should_save |= state.global_step == 3


def new_trainer(name, folder, *callbacks, **options):
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 6, "n_embd": 8, "n_layer": 1, "n_head": 2}
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))
    options = {"max_grad_norm": 0, "save_steps": 2, "eval_steps": 2, "max_steps": 8, **options}
    arguments = TrainingArguments(
        str(folder),
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
        **options,
    )
    optimizers = build_optimizer(name, model.parameters()), None
    data = {"train_dataset": ROWS, "eval_dataset": ROWS[:4]}
    return Trainer(model, arguments, **data, optimizers=optimizers, callbacks=list(callbacks))


def assert_holds(weights, expected):
    assert_same_weights({name: weights[name] for name in expected}, expected, tolerance=0)


def saved_at(folder, step):
    return load_file(folder / f"checkpoint-{step}" / "model.safetensors")


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.one_in(2)
def test_checkpoints_and_the_final_model_hold_the_result_and_resume(name, tmp_path):
    witness = Witness()
    trainer = new_trainer(name, tmp_path, ClipoptCallback(), witness)
    trainer.train()
    for step in (2, 3, 4, 8):
        assert_holds(saved_at(tmp_path, step), witness.results[step])
    assert_holds(trainer.model.state_dict(), witness.results[8])
    resumed = prepare_trainer(new_trainer(name, tmp_path / "resumed"))
    resumed.train(str(tmp_path / "checkpoint-3"))
    assert_holds(resumed.model.state_dict(), witness.results[8])


@pytest.mark.parametrize("name", ["sgd-auto", "sstm-fixed"])
@pytest.mark.parametrize("strategy", ["steps", "epoch"])
def test_the_best_model_is_loaded_and_stays(name, strategy, tmp_path):
    witness = Witness()
    options = {"eval_strategy": strategy, "save_strategy": strategy, "load_best_model_at_end": True}
    # The worst loss counts as best, so that the best is not simply the last.
    options |= {"metric_for_best_model": "loss", "greater_is_better": True}
    trainer = new_trainer(name, tmp_path, ClipoptCallback(), witness, **options)
    trainer.train()
    trainer.evaluate()
    assert trainer.state.best_global_step < 8
    assert_holds(trainer.model.state_dict(), witness.results[trainer.state.best_global_step])


def test_without_the_callback_checkpoints_hold_x(tmp_path):
    witness = Witness()
    new_trainer("sstm-fixed", tmp_path, witness).train()
    with pytest.raises(AssertionError):
        assert_holds(saved_at(tmp_path, 4), witness.results[4])


def test_stacked_clipping_gets_a_warning(tmp_path):
    trainer = new_trainer("sstm-auto", tmp_path, max_grad_norm=1.0, max_steps=1)
    with pytest.warns(UserWarning, match="max_grad_norm=0"):
        prepare_trainer(trainer).train()


def test_a_huge_gradient_is_clipped_not_spoiled(tmp_path):
    trainer = prepare_trainer(new_trainer("sstm-fixed", tmp_path, max_steps=2))
    trainer.model.transformer.ln_f.bias.register_hook(lambda grad: torch.full_like(grad, 1e20))
    trainer.train()
    stats = clipopt.find_clipping(trainer.optimizer).stats
    assert (stats.clipped_steps, stats.skipped_steps) == (2, 0)


@pytest.mark.parametrize("name", RECIPES)
def test_accelerate_with_the_scheduled_sampler_is_the_plain_loop(name):
    data, ends = TensorDataset(torch.randn(40, 4).double(), torch.randn(40, 1).double()), []
    for prepare in (lambda *parts: parts, Accelerator(cpu=True).prepare):
        model, sampler = build_model(), clipopt.ScheduledBatchSampler(data, lambda step: step + 1)
        model, optimizer, loader = prepare(
            model,
            build_optimizer(name, model.parameters()),
            DataLoader(data, batch_sampler=sampler),
        )
        scheduler, sizes = clipopt.BatchSizeScheduler(optimizer, sampler.schedule), []
        for _ in range(2):
            for batch in loader:
                sizes.append(len(batch[0]))
                optimizer.zero_grad()
                loss_of(model, *batch).backward()
                optimizer.step()
        assert (sum(sizes), scheduler.batch_size) == (80, len(sizes) + 1)
        show_result(optimizer)
        ends.append(model.state_dict())
    assert_same_weights(*ends, tolerance=0)
