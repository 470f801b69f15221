"""AutoSSTM in Lightning: validation and checkpoints see the averaged weights by themselves."""

import argparse

import lightning
from torch import Tensor, nn
from torch.utils.data import DataLoader

from clipopt import AutoSSTM
from clipopt.problems import load_mnist_sample


class Digits(lightning.LightningModule):
    """A small classifier."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        """Return the loss."""
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        """Log the accuracy."""
        self.log("accuracy", self.net(batch[0]).argmax(1).eq(batch[1]).float().mean())

    def configure_optimizers(self) -> AutoSSTM:
        """Return the optimizer, which needs no schedule."""
        return AutoSSTM(self.parameters())


def main() -> None:
    """Train for three epochs."""
    lightning.seed_everything(0)
    training, test = load_mnist_sample()
    trainer = lightning.Trainer(max_epochs=3, default_root_dir="runs")
    trainer.fit(Digits(), DataLoader(training, 32, shuffle=True), DataLoader(test, 500))
    print(f"test accuracy {trainer.callback_metrics['accuracy']:.1%}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
