import csv
import pickle
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, OnExceptionCheckpoint
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from clipopt import AutoSSTM, ScheduledBatchSampler
from clipopt.integrations.lightning import ClipoptCallback
from tests.frameworks.support import (
    RECIPES,
    STEPS,
    assert_same_weights,
    batch_at,
    build_model,
    build_optimizer,
    loss_of,
    plain_result,
)
from tests.optim.test_link import Net, batch, expected, loss_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
EPOCH = 4
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
SCHEDULES = {"growing": lambda step: 4 + 2 * step, "shrinking": lambda step: max(14 - 2 * step, 5)}


class Module(lightning.LightningModule):
    def __init__(self, name):
        super().__init__()
        self.name, self.net, self.validated = name, build_model(), {}

    def training_step(self, batch):
        return loss_of(self.net, *batch_at(self.global_step))

    def validation_step(self, batch):
        self.validated[self.global_step] = {k: v.clone() for k, v in self.net.state_dict().items()}

    test_step = validation_step

    def configure_optimizers(self):
        return build_optimizer(self.name, self.parameters())


def new_trainer(*callbacks, **options):
    return lightning.Trainer(
        max_steps=STEPS,
        callbacks=list(callbacks),
        enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
        **QUIET,
        **options,
    )


def weights_in(path):
    return torch.load(path, weights_only=True)["state_dict"]


@pytest.mark.parametrize("name", RECIPES)
def test_everything_sees_the_result_and_a_resume_goes_on(name, tmp_path):
    saving = {"every_n_train_steps": 1, "save_top_k": -1, "filename": "{step}"}
    savers = [
        ModelCheckpoint(tmp_path / "whole", **saving),
        ModelCheckpoint(
            tmp_path / "weights", save_weights_only=True, **saving | {"every_n_train_steps": 3}
        ),
    ]
    module, trainer = Module(name), new_trainer(ClipoptCallback(), *savers, val_check_interval=2)
    trainer.fit(module, range(EPOCH), range(1))
    assert_same_weights(module.state_dict(), plain_result(name))
    module.validated.pop(STEPS)
    trainer.test(module, range(1), verbose=False)
    assert list(module.validated) == [0, 2, 4, 6, 8]
    for step, weights in module.validated.items():
        assert_same_weights(weights, plain_result(name, step))
    for folder in ("whole", "weights"):
        assert_same_weights(weights_in(tmp_path / folder / "step=3.ckpt"), plain_result(name, 3))
    for step in (3, 4):
        resumed, path = Module(name), tmp_path / "whole" / f"step={step}.ckpt"
        new_trainer(ClipoptCallback()).fit(resumed, range(EPOCH), range(1), ckpt_path=path)
        assert_same_weights(resumed.state_dict(), module.state_dict(), tolerance=0)


def test_the_callback_adds_itself():
    module = Module("auto-sstm")
    new_trainer().fit(module, range(EPOCH), range(1))
    assert_same_weights(module.state_dict(), plain_result("auto-sstm"))


def test_the_callback_adds_itself_to_pytorch_lightning():
    import pytorch_lightning

    hooks = {name: vars(Module)[name] for name in ("training_step", "configure_optimizers")}
    module = type("Module", (pytorch_lightning.LightningModule,), hooks)()
    module.name, module.net = "auto-sstm", build_model()
    trainer = pytorch_lightning.Trainer(max_steps=STEPS, enable_checkpointing=False, **QUIET)
    trainer.fit(module, range(EPOCH))
    assert_same_weights(module.state_dict(), plain_result("auto-sstm"))


def test_the_callback_leaves_other_optimizers_alone(tmp_path):
    trainer = new_trainer()
    trainer.fit(Module("clipper-auto"), range(EPOCH), range(1))
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    assert "save_checkpoint" not in vars(trainer)
    assert "setup_data" not in vars(trainer.fit_loop)
    saved = torch.load(tmp_path / "run.ckpt", weights_only=True)
    assert "clipopt" not in str([*saved, *saved["callbacks"]]).lower()


class Scheduled(Module):
    def __init__(self, schedule, fails_at=None):
        super().__init__("auto-sstm")
        self.seen, self.fails_at = [], fails_at
        sampler = ScheduledBatchSampler(24, SCHEDULES[schedule])
        self.loader = DataLoader(range(24), batch_sampler=sampler)

    def training_step(self, batch):
        if self.global_step == self.fails_at:
            raise KeyError
        self.seen.append((self.current_epoch, batch.tolist()))
        return super().training_step(batch)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    "saving",
    [{"every_n_train_steps": 1}, {"save_on_train_epoch_end": False}, {}],
    ids=["steps", "validation", "epochs"],
)
@pytest.mark.parametrize("limit", [1.0, 2])
@pytest.mark.pairwise
def test_every_checkpoint_resumes_the_batches(schedule, saving, limit, tmp_path):
    module, saver = Scheduled(schedule), ModelCheckpoint(tmp_path, save_top_k=-1, **saving)
    new_trainer(saver, limit_train_batches=limit).fit(module, module.loader, range(1))
    for path in tmp_path.iterdir():
        resumed, step = Scheduled(schedule), torch.load(path, weights_only=True)["global_step"]
        trainer = new_trainer(limit_train_batches=limit)
        trainer.fit(resumed, resumed.loader, range(1), ckpt_path=path)
        assert resumed.seen == module.seen[step:], path.name


def test_a_batch_that_failed_comes_again(tmp_path):
    failing, resumed, unbroken = (Scheduled("growing", limit) for limit in (5, None, None))
    with pytest.raises(KeyError):
        new_trainer(OnExceptionCheckpoint(tmp_path)).fit(failing, failing.loader, range(1))
    new_trainer().fit(resumed, resumed.loader, range(1), ckpt_path=tmp_path / "on_exception.ckpt")
    new_trainer().fit(unbroken, unbroken.loader, range(1))
    assert failing.seen + resumed.seen == unbroken.seen


def test_a_checkpoint_without_the_samplers_place_resumes(tmp_path):
    module, resumed, path = Scheduled("growing"), Scheduled("growing"), tmp_path / "step=5.ckpt"
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=5)
    new_trainer(saver).fit(module, module.loader, range(1))
    saved = torch.load(path, weights_only=True)
    del saved["clipopt_samplers"]
    torch.save(saved, path)
    new_trainer().fit(resumed, resumed.loader, range(1), ckpt_path=path)
    assert resumed.seen == module.seen[5:]


def fit_with_a_sampler_that_is_not_sharded():
    module, strategy = Scheduled("growing"), DDPStrategy(process_group_backend="gloo")
    with pytest.warns(RuntimeWarning, match="rank=trainer.global_rank"):
        new_trainer(devices=2, strategy=strategy, use_distributed_sampler=False).fit(
            module, module.loader, range(1)
        )


@pytest.mark.xdist_group("ranks")
def test_ranks_that_would_see_the_same_batches_get_a_warning(pools):
    pools[2].run(fit_with_a_sampler_that_is_not_sharded)


def test_a_failure_leaves_the_result_in_the_model():
    class Failing(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 3:
                raise KeyError

    module = Module("sstm-fixed")
    with pytest.raises(KeyError):
        new_trainer(Failing(), ClipoptCallback()).fit(module, range(EPOCH), range(1))
    assert_same_weights(module.state_dict(), plain_result("sstm-fixed", 3))


@pytest.mark.parametrize("name", ["sstm-auto", "clipper-fixed"])
def test_stacked_clipping_gets_a_warning(name):
    with pytest.warns(UserWarning, match="gradient_clip_val=None"):
        new_trainer(ClipoptCallback(), gradient_clip_val=1.0).fit(
            Module(name), range(EPOCH), range(1)
        )


def test_loggers_get_the_step_size_and_the_skipped_steps(tmp_path):
    logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
    options = QUIET | {"logger": logger, "log_every_n_steps": 4, "enable_checkpointing": False}
    trainer = lightning.Trainer(max_steps=8, **options)
    trainer.fit(Module("auto-sstm"), DataLoader(range(8)))
    with Path(logger.log_dir, "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["step"], row["skipped_steps"]) for row in rows] == [("3", "0.0"), ("7", "0.0")]
    assert float(rows[1]["effective_lr"]) == pytest.approx(trainer.optimizers[0].stats.effective_lr)


class WithBatchNorm(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Net(norm=True)

    def training_step(self, batch):
        return loss_at(self.net, self.global_step)

    def configure_optimizers(self):
        return AutoSSTM(self.parameters())


def fit_with_batch_norm(**options):
    class Export(lightning.Callback):
        def on_train_end(self, trainer, module):
            self.output = module.net.eval()(batch(0)[0])

    module, export = WithBatchNorm(), Export()
    quiet = QUIET | {"enable_checkpointing": False, "max_steps": 20}
    lightning.Trainer(callbacks=[export], **quiet, **options).fit(module, DataLoader(range(80)))
    torch.testing.assert_close(export.output, expected(norm=True)[2](batch(0)[0]))
    assert b"clipopt" not in pickle.dumps(module.net)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_other_callbacks_find_the_averaged_weights_with_their_statistics():
    fit_with_batch_norm()


def fit_with_batch_norm_on_ranks():
    strategy = DDPStrategy(
        process_group_backend="gloo", cluster_environment=TorchElasticEnvironment()
    )
    fit_with_batch_norm(strategy=strategy, devices=2)


@pytest.mark.xdist_group("ranks")
def test_they_do_under_ddp_too(pools):
    pools[2].run(fit_with_batch_norm_on_ranks)
