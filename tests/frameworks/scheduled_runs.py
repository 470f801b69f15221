"""Four epochs of scheduled batches under each loader and trainer, on one rank or on each of two.

A runner trains until `Run.stop_after` batches, and saves. Called again, it resumes to the end.
"""

import multiprocessing
import warnings
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

from clipopt import ScheduledBatchSampler
from tests.frameworks.support import (
    assert_same_weights,
    build_model,
    build_optimizer,
    loss_of,
    my_share,
    show_result,
)

ROWS, EPOCHS = 48, 4
INPUTS = torch.randn(ROWS, 4, generator=torch.Generator().manual_seed(0)).double()
SCHEDULES = {"growing": lambda step: 4 + 2 * step, "shrinking": lambda step: max(24 - 4 * step, 6)}
# A fork of a process in which gloo's threads are at work may hang.
multiprocessing.set_forkserver_preload(["torch"])
TWO = {"num_workers": 2, "multiprocessing_context": "forkserver"}
WORKERS = {"0": {}, "2": TWO, "2-persistent": {**TWO, "persistent_workers": True}}


@dataclass
class Run:
    schedule: str
    workers: str
    folder: Path
    stop_after: int | None = None
    seen: list = field(default_factory=list)  # the epoch and the rows of each batch
    validated: list = field(default_factory=list)

    def sampler(self, sharded=True):
        rank, ranks = my_share().values() if sharded else (0, 1)
        return ScheduledBatchSampler(ROWS, SCHEDULES[self.schedule], rank=rank, world_size=ranks)

    def loader(self, sampler, cls=DataLoader):
        return cls(range(ROWS), batch_sampler=sampler, **WORKERS[self.workers])

    def loss(self, model, epoch, rows):
        self.seen.append((epoch, rows.tolist()))
        return loss_of(model, INPUTS[rows], INPUTS[rows, :1] ** 3)

    def step(self, model, optimizer, epoch, rows):
        optimizer.zero_grad()
        self.loss(model, epoch, rows).backward()
        optimizer.step()

    @property
    def is_resumed(self):
        return bool(self.seen)

    @property
    def should_stop(self):
        return len(self.seen) == self.stop_after


def model_and_optimizer():
    model = build_model()
    model = torch.nn.parallel.DistributedDataParallel(model) if dist.is_initialized() else model
    return model, build_optimizer("auto-sstm", model.parameters())


def own_loop(run, loader, model, optimizer, save, first_epoch, is_between):
    """Save inside the loop over batches, or after it if the epoch is over."""
    for epoch in range(first_epoch, EPOCHS):
        for rows in loader(epoch):
            run.step(model, optimizer, epoch, rows)
            if run.should_stop and not is_between:
                return save(epoch)
        run.validated.append(epoch)
        if run.should_stop:
            return save(epoch + 1)
    show_result(optimizer)
    return model.state_dict()


def plain_loop(run, is_between, stateful=False):
    from torchdata.stateful_dataloader import StatefulDataLoader

    sampler, (model, optimizer), epoch = run.sampler(), model_and_optimizer(), 0
    loader = run.loader(sampler, StatefulDataLoader if stateful else DataLoader)
    parts, path = (model, optimizer, loader if stateful else sampler), run.folder / str(my_share())
    if run.is_resumed:
        epoch, states = torch.load(path, weights_only=True)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)

    def save(epoch):
        torch.save((epoch, [part.state_dict() for part in parts]), path)

    return own_loop(run, lambda _: loader, model, optimizer, save, epoch, is_between)


def accelerate_loop(run, is_between, way):
    """On two ranks, accelerate deals out whole batches in turn."""
    from accelerate import Accelerator

    accelerator, model, sampler = Accelerator(cpu=True), build_model(), run.sampler(sharded=False)
    optimizer = build_optimizer("auto-sstm", model.parameters())
    model, optimizer, loader = accelerator.prepare(model, optimizer, run.loader(sampler))
    if "registered" in way:
        accelerator.register_for_checkpointing(sampler)
    first_epoch, done = len(run.validated), 0
    if run.is_resumed:
        accelerator.load_state(run.folder)
        done = sum(epoch == first_epoch for epoch, _ in run.seen)

    def batches(epoch):
        if "skipping" not in way:
            return loader
        loader.set_epoch(epoch)
        return accelerator.skip_first_batches(loader, done) if epoch == first_epoch else loader

    def save(_):
        accelerator.save_state(run.folder)
        accelerator.wait_for_everyone()

    return own_loop(run, batches, model, optimizer, save, first_epoch, is_between)


def lightning_loop(run, is_between, reload=0, stateful=False):
    import lightning
    from lightning.pytorch.strategies import DDPStrategy
    from torchdata.stateful_dataloader import StatefulDataLoader

    path = run.folder / "run.ckpt"

    class Stop(Exception):
        pass

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = build_model()

        def train_dataloader(self):
            return run.loader(run.sampler(), StatefulDataLoader if stateful else DataLoader)

        def training_step(self, rows):
            return run.loss(self.net, self.current_epoch, rows)

        def validation_step(self, _):
            run.validated.append(self.current_epoch)

        def configure_optimizers(self):
            return build_optimizer("auto-sstm", self.parameters())

        def stop_if_due(self, *_):
            if run.should_stop:
                self.trainer.save_checkpoint(path)
                raise Stop

    setattr(
        Module, "on_train_epoch_end" if is_between else "on_train_batch_end", Module.stop_if_due
    )
    ranks, module = my_share()["ranks"], Module()
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=ranks,
        strategy=DDPStrategy(process_group_backend="gloo") if ranks > 1 else "auto",
        use_distributed_sampler=False,
        max_epochs=EPOCHS,
        reload_dataloaders_every_n_epochs=reload,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    try:
        trainer.fit(module, val_dataloaders=range(1), ckpt_path=path if run.is_resumed else None)
    except Stop:
        return None
    return module.net.state_dict()


RUNNERS = {
    "loader": (plain_loop, {}),
    "torchdata": (plain_loop, {"stateful": True}),
    "accelerate-registered": (accelerate_loop, {"way": "registered"}),
    "accelerate-skipping": (accelerate_loop, {"way": "skipping"}),
    "accelerate-both": (accelerate_loop, {"way": "registered, skipping"}),
    "lightning": (lightning_loop, {}),
    "lightning-reloading": (lightning_loop, {"reload": 1}),
    "lightning-torchdata": (lightning_loop, {"stateful": True}),
}


def expected_batches(run, takes_turns):
    """Return this rank's batches of each epoch, read from a sampler with no loader."""
    sampler, (rank, ranks) = run.sampler(sharded=not takes_turns), my_share().values()
    epochs = [list(sampler) for _ in range(EPOCHS)]
    # accelerate fills the last turn from the first.
    return (
        [(epoch + epoch[: -len(epoch) % ranks])[rank::ranks] for epoch in epochs]
        if takes_turns
        else epochs
    )


def check_cell(name, schedule, workers, is_between, folder):
    (runner, options), run = RUNNERS[name], Run(schedule, workers, folder)
    epochs = expected_batches(run, takes_turns="accelerate" in name)
    every_rank = [epochs] * my_share()["ranks"]
    if dist.is_initialized():
        dist.all_gather_object(every_rank, epochs)
    for parts in zip(*every_rank, strict=True):
        assert set(chain(*chain(*parts))) == set(range(ROWS))
    run.stop_after = len(epochs[0]) + (len(epochs[1]) if is_between else 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*ScheduledBatchSampler")
        assert runner(run, is_between, **options) is None
        run.stop_after = None
        weights = runner(run, is_between, **options)
    assert run.seen == [(epoch, rows) for epoch, batches in enumerate(epochs) for rows in batches]
    assert run.validated == list(range(EPOCHS))
    model, optimizer = model_and_optimizer()
    for epoch, rows in list(run.seen):
        run.step(model, optimizer, epoch, torch.tensor(rows))
    show_result(optimizer)
    assert_same_weights(weights, model.state_dict())
