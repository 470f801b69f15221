"""Compare GradientClipper with other clippers under AdamW, for docs/benchmarks.md."""

from benchmarks.clipping import comparison
from benchmarks.clipping.clippers import CLIPPERS
from benchmarks.clipping.tasks import TASKS
from benchmarks.harness import Runner, make_parser


def main() -> None:
    """Run what is missing, and report."""
    parser = make_parser(__doc__, "clipping", list(TASKS))
    parser.add_argument("--clippers", nargs="+", choices=CLIPPERS, default=list(CLIPPERS))
    options = parser.parse_args()
    shortening, seeds = (10, 1) if options.quick else (1, 3)
    with Runner(options) as runner:
        results = {
            task: comparison.tune(
                runner, task, options.clippers, TASKS[task].steps // shortening, seeds
            )
            for task in options.only
        }
        runner.publish("clipping", comparison.tables(results))


if __name__ == "__main__":
    main()
