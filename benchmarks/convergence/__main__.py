"""Compare clipopt's defaults with tuned peers, and print the tables of docs/convergence.md."""

from benchmarks.convergence import bias, long_run, report
from benchmarks.convergence.tasks import TASKS
from benchmarks.convergence.tuning import evaluate
from benchmarks.harness import Runner, make_parser
from clipopt.datasets import NAMES

STUDIES = {
    "paper-starts": report.against_paper,
    "tails": report.toy_tails,
    "bias": bias.report,
    "long-run": long_run.report,
}


def main() -> None:
    """Run what is missing, and report."""
    options = make_parser(__doc__, "convergence", [*TASKS, *STUDIES]).parse_args()
    shortening, seeds = (50, 2) if options.quick else (1, 5)
    with Runner(options) as runner:
        for title, tasks in [("libsvm", NAMES), ("others", [t for t in TASKS if t not in NAMES])]:
            chosen = [task for task in tasks if task in options.only]
            found = {t: evaluate(runner, t, TASKS[t].steps // shortening, seeds) for t in chosen}
            tables = [report.scores_table(found, tuned) for tuned in (False, True)]
            if tuple(found) == NAMES:
                tables.append(report.against_adam(found))
            if found:
                runner.publish(title, "\n".join(tables))
        for name, study in STUDIES.items():
            if name in options.only:
                runner.publish(name, study(runner, options.quick))


if __name__ == "__main__":
    main()
