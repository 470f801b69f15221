"""Time ``clipopt train`` on wide sparse files, beside liblinear and scikit-learn's SGD."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

WIDTH = 1_300_000
SHAPES = ((20_000, 50), (20_000, 450))  # rows, and about the nonzeros of each
TEST_SHARE = 0.1
PEER = """
import sys
from sklearn.datasets import load_svmlight_files
from sklearn.linear_model import LogisticRegression, SGDClassifier
import numpy as np
features, labels, *test = load_svmlight_files(sys.argv[1:])
for it in (features, test[0]):
    it.indices, it.indptr = it.indices.astype(np.int32), it.indptr.astype(np.int32)
accuracy = {}.fit(features, labels).score(*test)
print(f"test accuracy: {{accuracy:.1%}}")
"""
COMMANDS = {
    "clipopt train": ["-m", "clipopt", "train", "train", "--test", "test"],
    "liblinear": ["-c", PEER.format('LogisticRegression(solver="liblinear")'), "train", "test"],
    "SGDClassifier": [
        "-c",
        PEER.format('SGDClassifier("log_loss", random_state=0)'),
        "train",
        "test",
    ],
}


def write_files(folder: Path, rows: int, nonzeros: int, width: int) -> None:
    """Write bags of words: a third by Zipf's law, and the rest uniform. Rows have norm 1."""
    random = np.random.default_rng(0)
    weights = random.normal(size=width + 1) * np.maximum(np.arange(width + 1), 10) ** -0.3
    for name, count in (("train", rows), ("test", int(TEST_SHARE * rows))):
        with (folder / name).open("w", encoding="ascii") as file:
            for _ in range(count):
                common = random.zipf(1.2, nonzeros // 2).clip(max=width)
                words = np.union1d(common, random.integers(1, width + 1, 3 * nonzeros // 4))
                values = random.exponential(size=len(words))
                values /= np.linalg.norm(values)
                label = "+1" if weights[words] @ values + 0.02 * random.normal() > 0 else "-1"
                pairs = map("{}:{:.4g}".format, words.tolist(), values.tolist())
                print(label, *pairs, file=file)


def run(arguments: list[str], folder: Path) -> list[str]:
    """Return a whole process's seconds, peak memory and test accuracy."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read() if process.stdout else ""
        usage = os.wait4(process.pid, 0)[2]
    accuracy = re.findall(r"test accuracy: (\S+)", output) or ["failed"]
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return [f"{time.perf_counter() - start:.1f}", f"{peak:.2f}", accuracy[0]]


def main() -> None:
    """Print the table of docs/data.md."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.wide", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small file")
    is_quick, lines = parser.parse_args().quick, []
    for rows, nonzeros in ((200, 20),) if is_quick else SHAPES:
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), rows, nonzeros, WIDTH)
            for name, arguments in COMMANDS.items():
                lines.append([nonzeros, name, *run(arguments, Path(folder))])
    # Only now, since a child's peak memory begins at its parent's, and this imports torch.
    from benchmarks.harness import markdown_table

    print(markdown_table(["nonzeros in a row", "", "seconds", "GiB", "test accuracy"], lines))


if __name__ == "__main__":
    main()
