"""The paper's toy problem: SGD jumps under heavy-tailed noise, and clipped-SGD does not."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from clipopt import ClippedSGD
from clipopt.problems import NOISES, NoisyQuadratic, train

STEPS, SETTLED = 20_000, 8_000
LEVELS = {"SGD": None, "clipped-SGD, clip=100": 100.0, "clipped-SGD, automatic": "auto"}


def main() -> None:
    """Run each method once under each kind of noise, all with mean 0 and variance 1."""
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    for axes, noise in zip(figure.subplots(1, 3, sharey=True), NOISES, strict=True):
        for name, level in LEVELS.items():
            problem = NoisyQuadratic(noise)  # f(x, ξ) = ‖x‖²/2 + ⟨ξ, x⟩
            optimizer = ClippedSGD(problem.params, lr=0.001, clip=level)  # type: ignore[arg-type]
            run = train(optimizer, problem.oracle(), STEPS, reports=1000)
            errors = {step: problem.values().item() for step in run}
            axes.semilogy(list(errors), list(errors.values()), label=name, linewidth=1)
            worst = max(error for step, error in errors.items() if step > SETTLED)
            print(f"{noise:9} {name:23} worst f - f* after step {SETTLED}: {worst:.3f}")
        axes.set(title=f"{noise.title()} noise", xlabel="step", ylabel="f − f*")
    axes.legend()
    path = Path("runs", "toy.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    print(f"Plot: {path}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
