"""Show what clipping, acceleration and AutoSSTM do, on data that scikit-learn ships."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer, load_digits
from torch import Tensor, nn
from torch.optim import Optimizer

from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM
from clipopt.command import Parser, run_command
from clipopt.problems import train

SEEDS, REPORTS = 5, 40
SGD_RATES, ADAM_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3), (1e-3, 3e-3, 1e-2, 3e-2)
Build = Callable[..., Optimizer]


class Curves(NamedTuple):
    """A method's score along the run, with a row for each seed."""

    steps: list[int]
    scores: Tensor

    @property
    def end(self) -> float:
        """The median seed's last score."""
        return self.scores[:, -1].median().item()


class Regression:
    """Least squares: a tumour's worst area from its other measures, some of which are skewed."""

    def __init__(self) -> None:
        table = torch.tensor(load_breast_cancer().data)
        table = (table - table.mean(0)) / table.std(0)
        self.targets, self.inputs = table[:, 23], table[:, torch.arange(30) != 23]
        self.hessian = self.inputs.T @ self.inputs / len(table)
        self.solution = torch.linalg.solve(self.hessian, self.inputs.T @ self.targets / len(table))

    def run(self, build: Build, batch_size: int, steps: int) -> dict[float, Curves]:
        """Return the loss above its least value, by rate. Each run is a tensor, clipped apart."""
        weights = self.solution.new_zeros(len(SGD_RATES), SEEDS, len(self.solution))
        grads, random = torch.zeros_like(weights), torch.Generator().manual_seed(0)
        groups = []
        for lr, of_rate, its_grads in zip(SGD_RATES, weights, grads, strict=True):
            groups.append({"params": (params := list(of_rate)), "lr": lr})
            for param, grad in zip(params, its_grads, strict=True):
                param.grad = grad

        def backward() -> None:
            rows = torch.randint(len(self.inputs), (SEEDS, batch_size), generator=random)
            inputs = self.inputs[rows]
            errors = weights.transpose(0, 1) @ inputs.mT - self.targets[rows][:, None]
            # Without the clamp, one run's overflow would make all of them skip their steps.
            grads.copy_((errors @ inputs / batch_size).clamp(-1e100, 1e100).transpose(0, 1))

        def gaps() -> Tensor:
            errors = (weights - self.solution).flatten(0, 1)
            return (errors @ self.hessian * errors).sum(1) / 2

        counts, scores = follow(build(groups, clip_mode="tensor"), backward, gaps, steps)
        of_rates = zip(SGD_RATES, scores.split(SEEDS), strict=True)
        return {lr: Curves(counts, of_rate) for lr, of_rate in of_rates}


def classify_digits(build: Build, steps: int) -> Curves:
    """Return the held-out loss of a small network."""
    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    inputs, is_test = pixels.float() / 16, torch.arange(len(digits)) % 4 == 0
    (training,) = is_test.logical_not().nonzero(as_tuple=True)

    def run(seed: int) -> Curves:
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

        def loss(rows: Tensor) -> Tensor:
            return nn.functional.cross_entropy(model(inputs[rows]), digits[rows])

        def backward() -> None:
            model.zero_grad()
            loss(training[torch.randint(len(training), (32,))]).backward()

        return follow(build(model.parameters()), backward, lambda: loss(is_test)[None], steps)

    runs = list(map(run, range(SEEDS)))
    return Curves(runs[0].steps, torch.cat([curves.scores for curves in runs]))


def follow(optimizer: Optimizer, backward: Any, score: Callable[[], Tensor], steps: int) -> Curves:
    """Train, and score the weights that the optimizer offers as its result."""
    scores = {0: score().detach()}
    scores |= {step: score().detach() for step in train(optimizer, backward, steps, REPORTS)}
    return Curves(list(scores), torch.stack(list(scores.values()), 1).nan_to_num(math.inf))


def best(name: str, by_rate: dict[float, Curves]) -> dict[str, Curves]:
    """Return the curves of the rate that ends lowest, under a name that has it."""
    lr = min(by_rate, key=lambda lr: by_rate[lr].end)
    return {f"{name}, best lr = {lr:g}": by_rate[lr]}


def experiments(steps: int) -> dict[tuple[str, str], dict[str, Curves]]:
    """Return the curves of each panel, under its title and the name of its score."""
    problem = Regression()
    single, batched = (partial(problem.run, batch_size=size, steps=steps) for size in (1, 128))
    clipping = best("SGD", single(partial(ClippedSGD, clip=None)))
    clipping |= best("ClippedSGD", single(ClippedSGD))

    # The paper's Theorem 2.1 gives this constant, at a failure probability of 5%.
    theorems_b = 5**0.5 * problem.solution.norm().item() / (8 * math.log(4 * steps / 0.05))
    acceleration = best("ClippedSGD", batched(ClippedSGD))
    acceleration |= best("ClippedSSTM", batched(partial(ClippedSSTM, clip=theorems_b)))

    digits = partial(classify_digits, steps=steps // 2)
    adam = {lr: digits(partial(torch.optim.Adam, lr=lr, fused=True)) for lr in ADAM_RATES}
    tuning = {"Adam, default lr = 0.001": adam[1e-3], **best("Adam", adam)}
    tuning["AutoSSTM, untuned"] = digits(AutoSSTM)
    gap = "loss above the optimum"
    return {
        ("Clipping, under heavy tails\nleast squares on tumour data, batches of 1", gap): clipping,
        ("Acceleration, under light noise\nthe same problem, batches of 128", gap): acceleration,
        ("No tuning\na network on handwritten digits", "held-out loss"): tuning,
    }


def main() -> None:
    """Run, print the last scores, and draw."""
    parser = Parser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--out", type=Path, default=Path("runs", "demo.png"), help="the picture")
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)  # the tensors are tiny
    usual = "Running three experiments, in about half a minute."
    print("These runs are too short to compare." if options.quick else usual, flush=True)
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    about = "runs too short to compare" if options.quick else "clipopt on real data"
    figure.suptitle(f"{about}: the median and the range of {SEEDS} seeds")
    panels = experiments(100 if options.quick else 2000).items()
    colours: dict[str, str] = {}  # a method keeps its colour in every panel
    for axes, ((title, score), methods) in zip(figure.subplots(1, 3), panels, strict=True):
        print(f"\n{': '.join(title.splitlines())}\n{score:34}{'median':>9}{'worst':>9}")
        for name, (steps, scores) in methods.items():
            print(f"  {name:32}{scores[:, -1].median():9.2g}{scores[:, -1].max():9.2g}")
            colour = colours.setdefault(name.partition(" lr")[0], f"C{len(colours)}")
            axes.semilogy(steps, scores.median(0).values, color=colour, label=name)
            axes.fill_between(steps, scores.amin(0), scores.amax(0), facecolor=colour, alpha=0.2)
        axes.set(title=title, xlabel="step", ylabel=score)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False)
    figure.savefig(options.out)
    print(f"\nPlot: {options.out}")


if __name__ == "__main__":
    run_command(main)
