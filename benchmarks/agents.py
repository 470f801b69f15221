"""stable-baselines3's algorithms with their own optimizers and with AutoSSTM."""

from statistics import mean

from benchmarks.harness import Runner, make_parser, markdown_table
from clipopt.integrations.stable_baselines3 import use_auto_sstm

# Each algorithm's environment, and its steps.
RUNS = {
    "PPO": ("CartPole-v1", 16_384),
    "A2C": ("CartPole-v1", 20_000),
    "DQN": ("CartPole-v1", 40_000),
    "SAC": ("Pendulum-v1", 6_000),
    "TD3": ("Pendulum-v1", 8_000),
}
EPISODES = 20


def mean_return(algorithm: str, is_ours: bool, seed: int, steps: int) -> float:
    """Train with the library's defaults and two layers of 64, and return the mean return."""
    import stable_baselines3
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    name, build = RUNS[algorithm][0], getattr(stable_baselines3, algorithm)
    agent = build("MlpPolicy", name, seed=seed, policy_kwargs={"net_arch": [64, 64]}, device="cpu")
    (use_auto_sstm(agent) if is_ours else agent).learn(steps)
    returns, _ = evaluate_policy(
        agent, make_vec_env(name, seed=1000 + seed), EPISODES, return_episode_rewards=True
    )
    return float(mean(returns))  # type: ignore[arg-type]


def main() -> None:
    """Run what is missing, and report."""
    options = make_parser(__doc__, "agents", list(RUNS)).parse_args()
    rows = []
    with Runner(options) as runner:
        for algorithm in options.only:
            environment, steps = RUNS[algorithm]
            steps //= 40 if options.quick else 1
            jobs = [(algorithm, ours, seed, steps) for ours in (False, True) for seed in range(3)]
            found = list(runner.map(algorithm, mean_return, jobs).values())
            cells = [
                f"{mean(seeds):.0f} ({', '.join(f'{value:.0f}' for value in seeds)})"
                for seeds in (found[:3], found[3:])
            ]
            rows.append([algorithm, environment, f"{steps:,}", *cells])
        header = ["", "environment", "steps", "its default", "AutoSSTM"]
        runner.publish("agents", markdown_table(header, rows))


if __name__ == "__main__":
    main()
