"""Train a torchvision model with AutoSSTM. Run the same command again to resume."""

import argparse
import signal
import sys
from pathlib import Path
from typing import Any

import torch
import torchvision
from torch import Tensor, nn
from torch.utils.data import DataLoader, random_split
from torch.utils.tensorboard import SummaryWriter
from torchvision import transforms
from tqdm import tqdm

from clipopt import AutoSSTM, ScheduledBatchSampler, refresh_batch_norm, schedules
from clipopt.integrations.tensorboard import TensorBoardMonitor
from clipopt.problems import load_mnist_sample

SAVE_EVERY = 200
FIXED_FOR_A_RUN = ("data", "model", "batch_size", "max_batch_size", "size", "seed")


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "data", nargs="?", help="mnist, cifar10 or a folder of class folders; default: 5,000 digits"
    )
    add("--model", default="resnet18", help="any torchvision classifier")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    add("--amp", choices=["bfloat16", "float16"], help="mixed precision")
    add("--epochs", type=int, default=3)
    add("--batch-size", type=int, default=32, help="at the first step; it grows as step^(1/4)")
    add("--max-batch-size", type=int, default=128)
    add("--size", type=int, default=64, help="the side to which a folder's images are resized")
    add("--workers", type=int, default=0)
    add("--seed", type=int, default=0)
    add("--out", type=Path, default=Path("runs", "images"))
    return parser.parse_args()


def load(options: argparse.Namespace) -> tuple[Any, Any, int]:
    """Return the training set, the test set and the number of classes."""
    if options.data is None:
        return *load_mnist_sample(), 10
    named = {"mnist": torchvision.datasets.MNIST, "cifar10": torchvision.datasets.CIFAR10}
    if options.data in named:
        common = {
            "root": options.out / "data",
            "transform": transforms.ToTensor(),
            "download": True,
        }
        return named[options.data](**common), named[options.data](train=False, **common), 10
    resize = transforms.Compose([transforms.Resize([options.size] * 2), transforms.ToTensor()])
    images = torchvision.datasets.ImageFolder(options.data, resize)
    if len(images) < 5:
        raise ValueError(f"{options.data} has {len(images)} images; at least 5 are needed")
    training, test = random_split(images, [0.8, 0.2])
    return training, test, len(images.classes)


def in_colour(model: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    """Repeat a grey channel, since torchvision's models expect three."""
    return inputs[0].expand(-1, 3, -1, -1)


def save(path: Path, content: dict[str, Any]) -> None:
    """Replace the file in one move, so that a crash leaves the old one whole."""
    torch.save(content, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)


class Run:
    """Everything that a checkpoint holds, and the two things that are done with it."""

    def __init__(self, options: argparse.Namespace) -> None:
        torch.manual_seed(options.seed)
        self.options, self.device = options, torch.device(options.device)
        self.training, self.test, classes = load(options)
        self.model = torchvision.models.get_model(options.model, num_classes=classes).to(
            self.device
        )
        self.model.register_forward_pre_hook(in_colour)
        self.optimizer = AutoSSTM(self.model.parameters())
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=options.amp == "float16")
        sizes = schedules.polynomial(options.batch_size, 0.25, cap=options.max_batch_size)
        self.sampler = ScheduledBatchSampler(
            self.training, sizes, drop_last=True, seed=options.seed
        )
        self.loader = DataLoader(
            self.training, batch_sampler=self.sampler, num_workers=options.workers
        )
        self.interrupted = False

    def save(self) -> None:
        """Write the checkpoint."""
        content = {name: part.state_dict() for name, part in self._parts().items()}
        save(self.options.out / "checkpoint.pt", content | {"settings": self._settings()})

    def resume(self) -> None:
        """Load the checkpoint, if there is one."""
        path = self.options.out / "checkpoint.pt"
        if path.exists():
            saved = torch.load(path, map_location="cpu", weights_only=True)
            if saved.get("settings") != self._settings():
                raise ValueError(f"{path} is of a run with {saved.get('settings')}; change --out")
            for name, part in self._parts().items():
                if saved[name]:
                    part.load_state_dict(saved[name])
            print(f"Resuming at step {self.sampler.step}")

    def train_epoch(self) -> None:
        """Train to the end of the epoch, or until an interrupt."""
        self.model.train()
        self.optimizer.train()
        dtype = getattr(torch, self.options.amp or "bfloat16")
        batches = self.sampler.track(self.loader)
        for images, labels in tqdm(
            batches, f"epoch {self.sampler.epoch + 1}", len(self.sampler), leave=False, disable=None
        ):
            self.optimizer.zero_grad()
            with torch.autocast(self.device.type, dtype, enabled=self.options.amp is not None):
                logits = self.model(images.to(self.device))
                loss = nn.functional.cross_entropy(logits, labels.to(self.device))
            self.scaler.scale(loss).backward()
            self.scaler.step(self.optimizer)
            self.scaler.update()
            if self.interrupted or self.sampler.step % SAVE_EVERY == 0:
                self.save()
            if self.interrupted:
                sys.exit(f"interrupted at step {self.sampler.step}; the same command resumes")

    @torch.no_grad()
    def evaluate(self) -> float:
        """Put the averaged weights in the model, and return its test accuracy."""
        self.optimizer.eval()
        size = min(self.options.max_batch_size, len(self.training))
        shuffled = DataLoader(self.training, size, shuffle=True, drop_last=True)
        refresh_batch_norm(self.optimizer, self.model, shuffled, batches=10)
        self.model.eval()
        right = sum(
            self.model(images.to(self.device)).argmax(1).cpu().eq(labels).sum().item()
            for images, labels in DataLoader(self.test, size)
        )
        return right / len(self.test)

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("model", "optimizer", "scaler", "sampler")}

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self.options, name) for name in FIXED_FOR_A_RUN}


def fit(options: argparse.Namespace) -> None:
    """Train, evaluating and saving after each epoch."""
    run = Run(options)
    run.resume()
    for number in (signal.SIGINT, signal.SIGTERM):
        # Finish the step first: half of one cannot be resumed.
        signal.signal(number, lambda *_: setattr(run, "interrupted", True))
    with SummaryWriter(options.out, purge_step=run.optimizer.stats.steps + 1) as writer:
        sizes = run.sampler.schedule
        TensorBoardMonitor(run.optimizer, writer, interval=5, batch_size=sizes, model=run.model)
        while run.sampler.epoch < options.epochs:
            run.train_epoch()
            accuracy = run.evaluate()
            writer.add_scalar("test accuracy", accuracy, run.optimizer.stats.steps)
            print(f"epoch {run.sampler.epoch}: test accuracy {accuracy:.1%}", flush=True)
            save(options.out / "model.pt", run.model.state_dict())
            run.save()
    print(f"Model: {options.out / 'model.pt'}\nLogs: tensorboard --logdir {options.out}")


def main() -> None:
    """Turn a user's mistake into one line."""
    try:
        fit(parse_options())
    except (OSError, ValueError, RuntimeError, AssertionError) as error:  # torch asserts on devices
        sys.exit(f"error: {' '.join(str(error).split())}")


if __name__ == "__main__":
    main()
