"""Compare AutoSSTM's defaults with tuned and untuned peers, for docs/benchmarks.md."""

from benchmarks.convergence import ablation, bias, long_run, matrix, paper_settings, report
from benchmarks.convergence.contenders import MATRIX, MATRIX_PEERS, OURS, PAPERS, TUNED, UNTUNED
from benchmarks.convergence.tasks import TASKS
from benchmarks.convergence.tuning import Setting, run_settings, tune
from benchmarks.harness import Runner, make_parser

STUDIES = {
    "paper-starts": paper_settings.against_paper,
    "tails": paper_settings.toy_tails,
    "ablation": ablation.report,
    "wide": matrix.wide_report,
    "bias": bias.report,
    "long-run": long_run.report,
}
DEFAULTS = [Setting(name) for name in (OURS, MATRIX, PAPERS, *UNTUNED)]
OTHER_RATES = [Setting(OURS, 0.5), Setting(OURS, 2.0)]
TEN_TIMES = ("heart", "zipf", "policy", "llama", "defaults", "ratings", "vae", "lstm")
# Heavy tails and corrupt rows, for ten times the steps or 100 epochs, beside ClippedSSTM.
LONG_STEPS = {"toy-weibull": 40_000, "mnist-corrupted": 12_500, "regression": 125_000}


def main() -> None:
    """Run what is missing, and report."""
    options = make_parser(__doc__, "convergence", [*TASKS, *STUDIES]).parse_args()
    shortening, seeds = (50, 2) if options.quick else (1, 3)
    lengths = {
        name: task.steps // shortening for name, task in TASKS.items() if name in options.only
    }
    with Runner(options) as runner:
        results = {}
        for task, steps in lengths.items():
            results[task] = tune(runner, task, TUNED, steps, seeds)
            results[task] |= run_settings(runner, task, DEFAULTS, steps, seeds)
            for peer in MATRIX_PEERS if TASKS[task].matrix_guess else ():
                results[task] |= tune(runner, task, peer, steps, seeds)
        if results:
            times = matrix.time_to_target_table(runner, results, lengths, seeds)
            runner.publish("matrix", f"{matrix.scores_table(results)}\n{times}")
            runner.publish("summary", report.summary(results))
            report.plot(results, runner.out / "convergence.png")
        runs = []
        for task, steps in lengths.items():
            others = run_settings(runner, task, OTHER_RATES, steps, seeds)
            runs.append((task, steps, results[task] | others))
            if task in TEN_TIMES or task in LONG_STEPS:
                longer = LONG_STEPS.get(task, 10 * TASKS[task].steps) // shortening
                settings = [Setting(OURS), *[Setting(PAPERS)] * (task in LONG_STEPS)]
                runs.append((task, longer, run_settings(runner, task, settings, longer, seeds)))
        report.write_scores(runs, runner.out / "convergence.csv")
        for name, study in STUDIES.items():
            if name in options.only:
                runner.publish(name, study(runner, options.quick))


if __name__ == "__main__":
    main()
