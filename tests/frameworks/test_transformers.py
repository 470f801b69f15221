from functools import partial
from itertools import chain
from unittest.mock import Mock

import pytest
import torch
from accelerate import Accelerator
from safetensors.torch import load_file
from torch.utils.data import DataLoader, TensorDataset
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainerCallback, TrainingArguments

import clipopt
from clipopt.integrations.tensorboard import TensorBoardMonitor
from clipopt.integrations.transformers import ClipoptCallback, prepare_trainer, use_auto_sstm
from tests.frameworks.support import (
    RECIPES,
    assert_same_weights,
    build_model,
    build_optimizer,
    loss_of,
    my_share,
    show_result,
)
from tests.support import needs_cpu_fsdp2

TEXT = torch.randint(16, (16, 6), generator=torch.Generator().manual_seed(0))
ROWS = [{"input_ids": row, "labels": row} for row in TEXT]
SCHEDULES = {"growing": lambda step: 4 + 4 * step, "shrinking": lambda step: max(12 - 4 * step, 4)}


class Witness(TrainerCallback):
    """Reads the average after each step, and asks for a save that no strategy announced."""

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


def new_model(width=8):
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 6, "n_embd": width, "n_layer": 1, "n_head": 2}
    sizes |= dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    return GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


def new_trainer(name, folder, *callbacks, **options):
    model = new_model()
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
@pytest.mark.filterwarnings("ignore:a learning rate was lowered")  # by Trainer's schedule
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


@pytest.mark.filterwarnings("error:.*will save the training")
def test_lora_with_an_optimizer_that_trainer_builds(tmp_path):
    from peft import LoraConfig, get_peft_model

    witness, arguments = Witness(), new_trainer("auto-sstm", tmp_path).args
    config = LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
    trainer = Trainer(
        get_peft_model(new_model(), config),
        arguments,
        train_dataset=ROWS,
        callbacks=[witness],
        optimizer_cls_and_kwargs=(clipopt.AutoSSTM, {"lr": 1.0}),
    )
    prepare_trainer(trainer).train()
    saved = load_file(tmp_path / "checkpoint-4" / "adapter_model.safetensors")
    expected = {k.replace(".default", ""): v for k, v in witness.results[4].items() if "lora" in k}
    assert_holds(saved, expected)
    assert all(tensor.any() for tensor in saved.values())


def train_and_resume(folder, schedule, workers):
    """Each epoch has every row and an evaluation, and any checkpoint leads to the same end."""

    def train(checkpoint=None):
        options = {"max_steps": -1, "num_train_epochs": 3, "eval_strategy": "epoch"}
        options |= {"dataloader_num_workers": workers, "save_steps": 1}
        options |= {"dataloader_multiprocessing_context": "fork" if workers else None}
        trainer, seen = new_trainer("auto-sstm", folder / str(checkpoint), **options), []

        def note(model, _, inputs):
            if model.training:
                seen.append([TEXT.tolist().index(row) for row in inputs["input_ids"].tolist()])

        trainer.model.register_forward_pre_hook(note, with_kwargs=True)
        prepare_trainer(trainer, batch_sizes=schedule and SCHEDULES[schedule])
        trainer.train(checkpoint and str(folder / "None" / f"checkpoint-{checkpoint}"))
        return trainer, seen

    (trainer, seen), (rank, ranks) = train(), my_share().values()
    assert [log["epoch"] for log in trainer.state.log_history if "eval_loss" in log] == [1, 2, 3]
    if schedule:
        sampler = partial(clipopt.ScheduledBatchSampler, ROWS, SCHEDULES[schedule], seed=42)
        parts = [sampler(rank=shard, world_size=2 * ranks) for shard in (rank, rank + ranks)]
        steps = [pair for _ in range(3) for pair in zip(*parts, strict=True)]
        assert seen == list(chain(*steps))
    for step in (2, 3):
        resumed, later = train(step)
        assert later == seen[2 * step :]
        assert_holds(resumed.model.state_dict(), trainer.model.state_dict())


@pytest.mark.parametrize(("schedule", "workers"), [("growing", 0), ("shrinking", 2)])
def test_a_batch_size_schedule(schedule, workers, tmp_path):
    train_and_resume(tmp_path, schedule, workers)


@pytest.mark.xdist_group("ranks")
@pytest.mark.parametrize("schedule", [None, "growing"])
def test_two_processes_train_and_resume(schedule, pools, tmp_path):
    pools[2].run(train_and_resume, tmp_path, schedule, 0)


def stock_trainer(folder, model=None, **options):
    """As a user of AdamW has it."""
    options = {"learning_rate": 5e-5, "weight_decay": 0.01, "logging_steps": 2, **options}
    quiet = {"use_cpu": True, "report_to": "none", "disable_tqdm": True}
    arguments = TrainingArguments(
        str(folder), per_device_train_batch_size=2, max_steps=6, save_steps=3, **quiet, **options
    )
    return Trainer(model or new_model(), arguments, train_dataset=ROWS)


@pytest.mark.filterwarnings("error:.*(clip|weight_decay|AdamW)")
def test_one_call_sets_up_the_trainer_and_says_so_once(tmp_path, caplog):
    trainer, reported = stock_trainer(tmp_path, warmup_steps=2), []
    given, reporter = trainer.args, TrainerCallback()
    reporter.on_log = lambda *_, logs, **__: reported.append(dict(logs))
    trainer.add_callback(reporter)
    use_auto_sstm(use_auto_sstm(trainer), precondition="matrix").train()
    optimizer = clipopt.find_clipping(trainer.optimizer)
    groups = [(g["weight_decay"], g["lr"], g["precondition"]) for g in optimizer.param_groups]
    assert groups == [(0.01, 1, "matrix"), (0, 1, "matrix")]
    assert {param.dim() for param in optimizer.param_groups[1]["params"]} == {1}
    assert [log["learning_rate"] for log in reported[:3]] == [0.5, 1, 1]
    for log in reported[2], trainer.state.log_history[2]:
        assert (log["effective_lr"], log["skipped_steps"]) == (optimizer.stats.effective_lr, 0)
    assert (given.max_grad_norm, given.lr_scheduler_type) == (1, "linear")
    (said,) = [record.message for record in caplog.records if record.name.startswith("clipopt")]
    assert all(word in said for word in ("learning_rate=5e-05", "max_grad_norm=1", "linear"))


def trained_model():
    model = new_model(width=32)
    for weights in (param.detach() for param in model.parameters() if param.dim() == 2):
        weights += 0.1 * torch.randn(len(weights), 1) * torch.randn(weights.shape[1])
    return model


@pytest.mark.parametrize(
    ("build", "arguments", "options", "lr"),
    [
        (new_model, {"learning_rate": 1e-6}, {}, 1e-6),
        (trained_model, {}, {}, 5e-5),
        (new_model, {}, {"pretrained": True}, 5e-5),
        (trained_model, {}, {"lr": 1.0}, 1.0),
    ],
    ids=["its own rate", "trained", "said to be trained", "set free"],
)
def test_the_trainer_s_rate_limits_the_step_size(tmp_path, build, arguments, options, lr):
    trainer = use_auto_sstm(stock_trainer(tmp_path, build(), **arguments), **options)
    trainer.train()
    optimizer = clipopt.find_clipping(trainer.optimizer)
    assert [group["lr"] for group in optimizer.param_groups] == [lr, lr]
    assert (optimizer.stats.effective_lr <= 3.001 * min(lr, 5e-5)) == (lr < 1)


def test_a_schedule_s_lowest_rate_keeps_its_meaning(tmp_path):
    schedule = {"lr_scheduler_type": "cosine_with_min_lr", "lr_scheduler_kwargs": {"min_lr": 1e-5}}
    trainer = use_auto_sstm(stock_trainer(tmp_path, **schedule))
    trainer.train()
    group = trainer.optimizer.param_groups[0]
    assert group["lr"] / group["initial_lr"] == pytest.approx(0.2)


def one_call_resumes(folder, with_lora):
    def train(checkpoint=None):
        model, witness = new_model(), Witness()
        if with_lora:
            from peft import LoraConfig, get_peft_model

            config = LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
            model = get_peft_model(model, config)
        trainer = stock_trainer(folder, model, ddp_find_unused_parameters=False)
        trainer.add_callback(witness)
        use_auto_sstm(trainer).train(checkpoint)
        trainer.accelerator.wait_for_everyone()
        assert trainer.args.world_size == my_share()["ranks"]
        assert_holds(model.state_dict(), witness.results[6])
        return witness.results[6]

    whole = train()
    assert_same_weights(train(str(folder / "checkpoint-3")), whole, tolerance=1e-6)
    assert all(values.any() for name, values in whole.items() if "lora" in name)


@pytest.mark.parametrize("with_lora", [False, True])
def test_one_call_resumes(tmp_path, with_lora):
    one_call_resumes(tmp_path, with_lora)


@pytest.mark.xdist_group("ranks")
def test_one_call_resumes_on_two_processes(pools, tmp_path):
    pools[2].run(one_call_resumes, tmp_path, True)


def test_one_call_on_the_sft_trainer(tmp_path):
    from datasets import Dataset
    from tokenizers import Tokenizer, models
    from transformers import PreTrainedTokenizerFast
    from trl import SFTConfig, SFTTrainer

    words = Tokenizer(models.WordLevel({str(token): token for token in range(16)}, "0"))
    quiet = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "bf16": False}
    trainer = SFTTrainer(
        new_model(),
        SFTConfig(str(tmp_path), max_steps=4, logging_steps=4, weight_decay=0.1, **quiet),
        train_dataset=Dataset.from_dict({"input_ids": TEXT.tolist()}),
        processing_class=PreTrainedTokenizerFast(tokenizer_object=words, eos_token="0"),
        callbacks=[witness := Witness()],
    )
    use_auto_sstm(trainer).train()
    assert_holds(saved_at(tmp_path, 4), witness.results[4])
    assert {"effective_lr", "mean_token_accuracy"} <= trainer.state.log_history[0].keys()


def test_one_call_refuses_what_it_would_lose_and_changes_nothing(tmp_path):
    with pytest.raises(ValueError, match="already has an optimizer"):
        use_auto_sstm(new_trainer("auto-sstm", tmp_path))
    trainer = stock_trainer(tmp_path)
    for options in {"weight_decay": 0.1}, {"momentum": 7}:
        with pytest.raises(ValueError, match=next(iter(options))):
            use_auto_sstm(trainer, **options)
    assert (trainer.args.max_grad_norm, trainer.optimizer_cls_and_kwargs) == (1, None)


def test_one_call_refuses_the_arguments_in_the_trainer_s_place(tmp_path):
    with pytest.raises(TypeError, match="must be a Trainer, got TrainingArguments"):
        use_auto_sstm(stock_trainer(tmp_path).args)


def test_the_monitor_follows_a_trainer_whose_optimizer_is_made_first(tmp_path):
    trainer, writer = use_auto_sstm(stock_trainer(tmp_path)), Mock()
    with pytest.raises(TypeError, match=r"got NoneType.*create_optimizer"):
        TensorBoardMonitor(trainer.optimizer, writer)
    add_scalar = writer.add_scalar
    TensorBoardMonitor(trainer.create_optimizer(), writer, interval=3)
    trainer.train()
    logged = [call.args for call in add_scalar.call_args_list]
    assert [step for tag, _, step in logged if tag == "clipopt/effective_lr"] == [3, 6]


def test_a_decay_that_does_not_reach_the_optimizer_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"weight_decay=0.01\) does not reach"):
        prepare_trainer(new_trainer("auto-sstm", tmp_path, weight_decay=0.01, max_steps=1)).train()


def test_a_forgotten_optimizer_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="nothing clips"):
        prepare_trainer(stock_trainer(tmp_path, max_grad_norm=0)).train()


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


def resumes_under_fsdp2(folder, state_dict_type, precondition):
    from accelerate import DistributedType
    from accelerate.state import AcceleratorState, PartialState
    from torch.distributed.device_mesh import init_device_mesh

    mesh, start = init_device_mesh("cpu", (2,)), Accelerator.__init__

    def start_with_fsdp(self, *args, **kwargs):
        """accelerate turns FSDP on only for a GPU. All that follows is its own code."""
        start(self, *args, **kwargs)
        self.state.fsdp_plugin = kwargs["fsdp_plugin"]
        self.state.distributed_type = PartialState().distributed_type = DistributedType.FSDP

    def train(resume_from=None):
        AcceleratorState._reset_state(reset_partial_state=True)
        config = {"version": 2, "state_dict_type": state_dict_type}
        trainer = stock_trainer(folder, fsdp=True, fsdp_config=config)
        use_auto_sstm(trainer, precondition=precondition).train(resume_from)
        assert clipopt.find_clipping(trainer.optimizer).stats.steps == 6
        return [param.full_tensor() for param in trainer.model.parameters()]

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ACCELERATE_USE_FSDP", "false")  # so that it is taken away again
        patch.setattr(Accelerator, "__init__", start_with_fsdp)
        sharding = partial(torch.distributed.fsdp.fully_shard, mesh=mesh)
        patch.setattr("torch.distributed.fsdp.fully_shard", lambda m, mesh, **k: sharding(m, **k))
        try:
            unbroken, resumed = train(), train(str(folder / "checkpoint-3"))
        finally:
            AcceleratorState._reset_state(reset_partial_state=True)
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


@pytest.mark.xdist_group("ranks")
@needs_cpu_fsdp2
@pytest.mark.parametrize("precondition", ["diagonal", "matrix"])
@pytest.mark.parametrize("state_dict_type", ["FULL_STATE_DICT", "SHARDED_STATE_DICT"])
def test_one_call_resumes_under_fsdp2(pools, tmp_path, state_dict_type, precondition):
    pools[2].run(resumes_under_fsdp2, tmp_path, state_dict_type, precondition)


class WithItsOwnGroups(Trainer):
    """As sentence-transformers does, it trains a weight outside the model, at a rate of its own."""

    def create_optimizer(self, *_):
        self.outside = torch.nn.Parameter(torch.zeros(()))
        groups = [{"params": self.model.parameters()}, {"params": [self.outside], "lr": 1e-3}]
        self.optimizer = torch.optim.AdamW(groups, self.args.learning_rate)
        return self.optimizer

    def compute_loss(self, *args, **kwargs):
        return super().compute_loss(*args, **kwargs) + self.outside


def plain_arguments(folder, **options):
    return TrainingArguments(str(folder), use_cpu=True, disable_tqdm=True, max_steps=6, **options)


def test_a_subclass_keeps_its_groups_and_their_rates(tmp_path):
    trainer = WithItsOwnGroups(new_model(), plain_arguments(tmp_path), train_dataset=ROWS)
    use_auto_sstm(trainer).train()
    optimizer = clipopt.find_clipping(trainer.optimizer)
    assert [group["initial_lr"] for group in optimizer.param_groups] == [5e-5, 1e-3]
    assert trainer.outside < 0


def test_a_schedule_s_lowest_rate_keeps_its_share_of_a_multiplier(tmp_path):
    schedule = {"lr_scheduler_type": "cosine_with_min_lr", "lr_scheduler_kwargs": {"min_lr": 1e-5}}
    trainer = Trainer(new_model(), plain_arguments(tmp_path, **schedule), train_dataset=ROWS)
    use_auto_sstm(trainer, lr=1.0).train()
    assert trainer.optimizer.param_groups[0]["lr"] == pytest.approx(0.2)


def test_a_save_after_ctrl_c_has_the_averaged_weights(tmp_path):
    class Interrupting(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, **_):
            if state.global_step == 5:
                raise KeyboardInterrupt

    model, arguments = new_model(), plain_arguments(tmp_path)
    trainer = use_auto_sstm(Trainer(model, arguments, train_dataset=ROWS, callbacks=[Interrupting]))
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    trainer.save_model(tmp_path)
    saved, weight = load_file(tmp_path / "model.safetensors"), model.transformer.wpe.weight
    assert saved["transformer.wpe.weight"].equal(trainer.optimizer.state[weight]["y"])
    assert not saved["transformer.wpe.weight"].equal(weight)


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
def test_a_linked_adapter_is_saved_averaged(tmp_path):
    from peft import LoraConfig, get_peft_model

    model = get_peft_model(new_model(), LoraConfig(r=2, target_modules=["c_attn"]))
    optimizer = clipopt.AutoSSTM(model)
    for _ in range(6):
        optimizer.zero_grad()
        model(TEXT, labels=TEXT).loss.backward()
        optimizer.step()
    model.save_pretrained(tmp_path)
    saved = load_file(tmp_path / "adapter_model.safetensors").values()
    averaged = [state["y"] for state in optimizer.state.values()]
    assert [one.equal(other) for one, other in zip(saved, averaged, strict=True)] == [True] * 2
    assert optimizer.in_train_mode
