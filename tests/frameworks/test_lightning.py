import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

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

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
EPOCH = 4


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
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(
        accelerator="cpu",
        max_steps=STEPS,
        callbacks=list(callbacks),
        enable_checkpointing=any(isinstance(it, ModelCheckpoint) for it in callbacks),
        **quiet,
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


def test_without_the_callback_the_model_holds_x():
    module = Module("sstm-fixed")
    new_trainer().fit(module, range(EPOCH), range(1))
    with pytest.raises(AssertionError):
        assert_same_weights(module.state_dict(), plain_result("sstm-fixed"), tolerance=1e-3)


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
