"""Redraw the paper, and print the tables of docs/benchmarks.md."""

from benchmarks.harness import Runner, make_parser
from benchmarks.paper import guarantees, logistic, nonsmooth, restarts, toy

PARTS = {
    "toy": toy,
    "logistic": logistic,
    "guarantees": guarantees,
    "restarts": restarts,
    "nonsmooth": nonsmooth,
}


def main() -> None:
    """Run what is missing, and report."""
    options = make_parser(__doc__, "paper", list(PARTS)).parse_args()
    with Runner(options) as runner:
        for part in options.only:
            runner.publish(part, PARTS[part].report(runner, options.quick))


if __name__ == "__main__":
    main()
