"""Whole training loops on a small GPT, each held to a plain one."""

import math
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.gpu_check.agreement import require_kernels
from benchmarks.gpu_check.gpt import GPT, source_windows
from clipopt import AutoSSTM, find_clipping

CONTEXT, BATCH_SIZE, STEPS = 16, 16, 60
MOST_LOSS = 4.0  # it begins at 5.5


class Run:
    """A model and its batches. The batch after the last step's is for validating."""

    def __init__(self, device: str) -> None:
        self.device, self.model = device, GPT(CONTEXT, width=32, depth=1).to(device)
        self.windows = source_windows(CONTEXT, files=8)[: (STEPS + 1) * BATCH_SIZE]
        *self.batches, self._validation = self.windows.to(device).split(BATCH_SIZE)

    def fit(self, optimizer: Any, batches: Iterable[Tensor] | None = None) -> None:
        """Take a plain step on each batch."""
        for batch in self.batches if batches is None else batches:
            optimizer.zero_grad()
            self.model(batch)["loss"].backward()
            optimizer.step()

    def score(self, optimizer: Any) -> float:
        """Return the loss of the averaged weights, or raise if they have not learnt."""
        require_kernels(optimizer, self.device)
        clipping: Any = find_clipping(optimizer)
        with clipping.evaluating(), torch.no_grad():
            loss = float(self.model.to(self.device)(self._validation)["loss"])
        if not loss < MOST_LOSS:
            raise AssertionError(f"the loss is still {loss:.3f}")
        return loss


def plain_loss(device: str, **options: Any) -> float:
    """Return the score of the plain loop."""
    run = Run(device)
    run.fit(optimizer := AutoSSTM(run.model.parameters(), **options))
    return run.score(optimizer)


def require_close(loss: float, other: str, expected: float, tolerance: float) -> None:
    """Print two losses, and raise if they differ by more than a share."""
    print(f"loss {loss:.5f}; {other} {expected:.5f}")
    if not math.isclose(loss, expected, rel_tol=tolerance):
        raise AssertionError(f"they differ by over {tolerance:.1%}")


def autocast_with_scaler(device: str) -> None:
    """Overflows must lower the scale, and leave no trace in the run."""
    run = Run(device)
    optimizer, scaler = AutoSSTM(run.model.parameters()), torch.amp.GradScaler(device, 1024.0)
    for step, batch in enumerate(run.batches):
        for factor in (math.inf, 1.0) if step % 20 == 0 else (1.0,):
            optimizer.zero_grad()
            with torch.autocast(device, torch.float16):
                loss = run.model(batch)["loss"]
            scaler.scale(loss * factor).backward()
            scaler.step(optimizer)
            scaler.update()
    if (scaler.get_scale(), optimizer.stats.steps) != (128.0, STEPS):
        raise AssertionError(f"the scale is {scaler.get_scale()} after {optimizer.stats}")
    require_close(run.score(optimizer), "in float32", plain_loss(device), 0.02)


def cuda_graph(device: str) -> None:
    """Replay the forward pass, the backward pass and the step as one graph."""
    run, warm_up = Run(device), 3
    optimizer, batch = AutoSSTM(run.model.parameters()), run.batches[0].clone()

    def step() -> None:
        run.fit(optimizer, [batch])

    if device == "cpu":
        print("a CPU has no graphs, so the step is called in place of a replay")
        run.fit(optimizer, run.batches[:warm_up])
        replay = step
    else:
        # torch's recipe: autograd must have been warmed up on another stream than the default.
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            run.fit(optimizer, run.batches[:warm_up])
        torch.cuda.current_stream().wait_stream(stream)
        optimizer.zero_grad()
        with torch.cuda.graph(graph):
            step()
        replay = graph.replay
    for values in run.batches[warm_up:]:
        batch.copy_(values)
        replay()
    if optimizer.stats.steps != STEPS:
        raise AssertionError(f"it counted {optimizer.stats.steps} steps of {STEPS}")
    require_close(run.score(optimizer), "with no graph", plain_loss(device), 0.002)


def compiled(device: str) -> None:
    """Compile the model and the step. On a CPU, Inductor's C++ would take minutes."""
    run, backend = Run(device), "aot_eager" if device == "cpu" else "inductor"
    optimizer = AutoSSTM(run.model.parameters())
    model = torch.compile(run.model, backend=backend)
    step = torch.compile(optimizer.step, backend=backend)
    for batch in run.batches:
        optimizer.zero_grad()
        model(batch)["loss"].backward()
        step()
    require_close(run.score(optimizer), "eager", plain_loss(device), 0.01)


def under_lightning(device: str) -> None:
    """Train in 16 bits, and again from a checkpoint of half way."""
    import lightning

    from clipopt.integrations.lightning import ClipoptCallback

    class Module(lightning.LightningModule):
        def __init__(self, run: Run) -> None:
            super().__init__()
            self.model = run.model

        def training_step(self, windows: Tensor) -> Tensor:
            return self.model(windows)["loss"]

        def configure_optimizers(self) -> AutoSSTM:
            return AutoSSTM(self.parameters())

    def fit(epochs: int, resume_from: Path | None = None, save_to: Path | None = None) -> float:
        run = Run(device)
        trainer = lightning.Trainer(
            accelerator=device,
            devices=1,
            precision="16-mixed" if device == "cuda" else "bf16-mixed",
            max_epochs=epochs,
            callbacks=[ClipoptCallback()],  # a bare checkout has no entry point
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        windows: Any = run.windows[:-BATCH_SIZE]
        loader = torch.utils.data.DataLoader(windows, BATCH_SIZE)
        trainer.fit(Module(run), loader, ckpt_path=resume_from)
        if save_to is not None:
            trainer.save_checkpoint(save_to)
        run.model.to(device)  # Lightning has moved it to the CPU
        return run.score(trainer.optimizers[0])

    with tempfile.TemporaryDirectory() as folder:
        fit(1, save_to=Path(folder, "half.ckpt"))
        require_close(fit(2, Path(folder, "half.ckpt")), "with no resume", fit(2), 0.002)


def under_trainer(device: str) -> None:
    """Train in 16 bits, and again from a checkpoint of half way."""
    from transformers import PrinterCallback, Trainer, TrainingArguments

    from clipopt.integrations.transformers import use_auto_sstm

    def fit(folder: str, resume_from: str | None = None) -> float:
        run = Run(device)
        arguments = TrainingArguments(
            folder,
            per_device_train_batch_size=BATCH_SIZE,
            max_steps=STEPS,
            save_steps=STEPS // 2,
            use_cpu=device == "cpu",
            fp16=device == "cuda",
            bf16=device == "cpu",
            report_to="none",
            disable_tqdm=True,
        )
        rows: Any = [{"windows": window} for window in run.windows[:-BATCH_SIZE]]
        trainer = use_auto_sstm(Trainer(run.model, arguments, train_dataset=rows))
        trainer.remove_callback(PrinterCallback)
        trainer.train(resume_from)
        return run.score(trainer.optimizer)

    with tempfile.TemporaryDirectory() as folder:
        unbroken = fit(folder)
        resumed = fit(folder, f"{folder}/checkpoint-{STEPS // 2}")
    require_close(resumed, "with no resume", unbroken, 0.002)


def monitored(device: str) -> None:
    """The monitor must write every interval, and change no step."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    from clipopt.integrations.tensorboard import TensorBoardMonitor

    run = Run(device)
    optimizer = AutoSSTM(run.model.parameters())
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # the monitor turns its errors into these
        with SummaryWriter(folder) as writer:
            TensorBoardMonitor(optimizer, writer, model=run.model, interval=STEPS // 3)
            run.fit(optimizer)
        norms = EventAccumulator(folder).Reload().Scalars("clipopt/grad_norm")
    if len(norms) != 3 or not all(0 < norm.value < math.inf for norm in norms):
        raise AssertionError(f"it wrote {norms}")
    require_close(run.score(optimizer), "with no monitor", plain_loss(device), 0.002)


def matrices_in_tf32(device: str) -> None:
    """TF32 rounds the whitening's products to 10 bits, which must not spoil the run."""
    losses = {}
    for precision in ("highest", "high"):
        torch.set_float32_matmul_precision(precision)
        losses[precision] = plain_loss(device, precondition="matrix")
    require_close(losses["high"], "without TF32", losses["highest"], 0.02)
