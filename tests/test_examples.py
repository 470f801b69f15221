"""The examples and the benchmarks, run as a user runs them."""

import os
import re
import runpy
import signal
import socket
import subprocess
import sys

import pytest
import torch
from PIL import Image

from tests.support import ROOT, SHARED, assert_identical, needs_cpu_fsdp2, needs_shared
from tests.test_monitor import read_events


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CLIPOPT_DATA", str(tmp_path))
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


def number_after(label, output):
    return float(re.search(rf"^{label} +([-+.e\d]+)", output, re.MULTILINE)[1])


def test_the_demo_shows_its_three_comparisons(example, tmp_path):
    output = example("demo", "--quick")
    assert number_after("  AutoSSTM, untuned", output) < 2.0  # from 2.3, in 50 steps
    assert re.findall(r"^  (\w+)", output, re.MULTILINE) == [
        *("SGD", "ClippedSGD", "ClippedSGD", "ClippedSSTM", "Adam", "Adam", "AutoSSTM")
    ]
    assert Image.open(tmp_path / "runs/demo.png").size == (1200, 480)


@pytest.mark.parametrize("optimizer", ["matrix", "adamw"])
def test_the_language_model_learns_and_resumes(example, tmp_path, optimizer):
    (tmp_path / "text").write_text("naïve café " * 200, encoding="utf-8")

    def train(out, steps, *more):
        arguments = "text", f"--optimizer={optimizer}", f"--steps={steps}", f"--out={out}", *more
        return number_after(f"step {steps}: validation loss", example("language_model", *arguments))

    first, resumed = train("run", 6), train("run", 12, "--resume")
    assert resumed < first < 5.5
    if optimizer != "adamw":  # whose schedule depends on the length
        assert resumed == train("whole", 12)
    assert read_events(tmp_path / "run").Images("clipopt/layers")
    with pytest.raises(SystemExit):
        train("run", 12)
    with pytest.raises(SystemExit, match="12 steps already"):
        train("run", 10, "--resume")


def test_the_language_model_resumes_adamw_at_its_own_rate(example, tmp_path):
    (tmp_path / "text").write_text("naïve café " * 200, encoding="utf-8")
    first = example("language_model", "text", "--optimizer=adamw", "--steps=1", "--lr=0")
    resumed = example("language_model", "text", "--optimizer=adamw", "--steps=2", "--resume")
    assert number_after("step 2: validation loss", resumed) == number_after(
        "step 1: validation loss", first
    )


def test_the_main_job_runs_offline(example, tmp_path):
    output = example("logistic_regression")
    assert number_after("automatic-sstm", output) < 1e-3 < 0.1 < number_after("sstm", output)
    assert number_after("clipped-sstm", output) < 1e-2
    assert (tmp_path / "runs/logistic/convergence.png").exists()
    tags = read_events(tmp_path / "runs/logistic/clipped-sstm").Tags()["scalars"]
    assert {"f - f*", "clipopt/clip_level"} <= set(tags)


def test_methods_that_clip_no_step_end_as_their_plain_forms(example, tmp_path):
    rows = (f"{i % 2} 1:{1e6 + i} 2:{i % 2 + i % 3}" for i in range(20))
    (tmp_path / "data").write_text("\n".join(rows))
    output = example("logistic_regression", "data", "--epochs=50")
    lines = {line.split()[0]: line.split()[1:] for line in output.splitlines() if line}
    assert lines["clipped-sstm"] == lines["sstm"] != lines["automatic-sstm"]
    assert number_after("clipopt train", output) >= 65


@pytest.mark.parametrize("l2", [0, 0.01])
def test_separable_data_is_named_and_no_gap_is_negative(example, tmp_path, l2):
    (tmp_path / "data").write_text("1 1:1 1500:1\n-1 2:1\n1 1:2 2:0.5\n")
    arguments = "data", "--epochs=4000", f"--l2={l2}", "--method=automatic-sstm"
    output = example("logistic_regression", *arguments)
    assert bool(re.search("separable.*--l2", output)) == (not l2)
    assert 0 <= number_after("automatic-sstm", output) < 1e-3


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_every_example_answers_help(example, capsys, tmp_path, name):
    with pytest.raises(SystemExit, match="0"):
        example(name, "--help")
    assert capsys.readouterr().out.startswith("usage:")
    assert not list(tmp_path.iterdir())


@needs_shared
def test_the_papers_settings_on_a9a(example):
    files = SHARED / "data" / "a9a", "--test", SHARED / "data" / "a9a.t"
    output = example(
        "logistic_regression", *files, "--paper", "--method=sstm", "--method=clipped-sstm"
    )
    assert number_after("clipped-sstm", output) < 3e-3 < 1 < number_after("sstm", output)
    assert "test accuracy" in output


def test_a_name_is_read_from_the_cache_and_a_wide_file_trains(example, tmp_path, monkeypatch):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "heart").write_text("1 1:1 90000:2\n0 2:1 90000:1\n1 2:3\n")
    monkeypatch.setenv("CLIPOPT_DATA", str(tmp_path / "cache"))
    output = example(
        "logistic_regression", "heart", "--epochs=2000", "--l2=0.1", "--method=clipped-sstm"
    )
    assert "90000 features" in output
    assert 0 < number_after("clipped-sstm", output) < 1e-2


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("", ["missing"], "No such file"),
        ("", ["."], "directory"),
        ("1 1:x", ["data"], "line 1"),
        ("1 1:1\n2 1:1\n3 1:1", ["data"], "3 classes.*clipopt train takes more$"),
        ("1.5 1:1\n2 1:1\n3 1:1", ["data"], "not classes$"),
        ("1 2000000000:1\n0 1:1", ["data"], "at most 5000000"),
        ("1 1:0\n0 1:0", ["data"], "smoothness"),
        ("1 1:1\n0 1:2", ["data", "--paper"], "one of 'heart'"),
        ("1 1:1\n0 1:2", ["data", "--out=data"], "data"),
        ("", ["--batch-size=0"], "batch_size"),
        ("", ["--epochs=0"], "epochs"),
        ("", ["-B=-1"], "b must be"),
        ("", ["--method=d-clipped-sgd"], "d-clipped-sgd needs --paper"),
        ("", ["--method=adam"], "invalid choice"),
        ("", ["--test=data"], "--test needs"),
    ],
)
def test_a_mistake_gets_one_line(example, tmp_path, capsys, content, arguments, message):
    (tmp_path / "data").write_text(content)
    with pytest.raises(SystemExit) as caught:
        example("logistic_regression", *arguments)
    said = caught.value.code if isinstance(caught.value.code, str) else capsys.readouterr().err
    assert caught.value.code
    assert re.fullmatch(f"error: .*{message}.*\n?", said)


def test_the_toy(example):
    worst = [float(line.split()[-1]) for line in example("toy").splitlines()[:9]]
    assert worst[2] == pytest.approx(worst[0])
    assert worst[5] < worst[3] / 2
    assert worst[8] < worst[6] / 2


@pytest.fixture
def folder_arguments(tmp_path):
    for index in range(20):
        folder = tmp_path / "images" / ("red", "blue")[index % 2]
        folder.mkdir(parents=True, exist_ok=True)
        Image.new(
            "RGB", (9, 7), (255 - index, 0, 0) if index % 2 == 0 else (0, 0, 255 - index)
        ).save(folder / f"{index}.png")
    model = "--model=shufflenet_v2_x0_5"
    return "images", model, "--size=8", "--batch-size=4", "--max-batch-size=5", "--epochs=2"


@pytest.mark.parametrize("precision", [[], ["--amp=bfloat16"]])
def test_an_interrupted_image_run_resumes_exactly(
    example, folder_arguments, monkeypatch, precision
):
    arguments = "image_classification", *folder_arguments, *precision
    example(*arguments, "--out=whole")
    calls, original = [], torch.nn.functional.cross_entropy

    def interrupting(*given):
        calls.append(1)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return original(*given)

    monkeypatch.setattr(torch.nn.functional, "cross_entropy", interrupting)
    with pytest.raises(SystemExit, match="interrupted at step 2"):
        example(*arguments, "--out=broken")
    assert "Resuming at step 2" in example(*arguments, "--out=broken")
    assert_identical(
        *(
            torch.load(f"{out}/checkpoint.pt", weights_only=True)["optimizer"]
            for out in ("broken", "whole")
        )
    )
    with pytest.raises(SystemExit, match="change --out"):
        example(*arguments, "--out=broken", "--seed=1")


@pytest.fixture
def fine_tuning_arguments(tmp_path):
    from transformers import BertConfig, BertModel, BertTokenizer

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film", "plot"]
    BertTokenizer({word: i for i, word in enumerate(words)}).save_pretrained(tmp_path / "bert")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 1}
    config = BertConfig(vocab_size=len(words), num_hidden_layers=1, initializer_range=0.2, **sizes)
    BertModel(config).save_pretrained(tmp_path / "bert")
    (tmp_path / "lines.txt").write_text("yes good film\r\nno\tbad plot\n\nno bad film\n" * 20)
    return "fine_tuning", "bert", "lines.txt", "--steps=120"


@pytest.mark.parametrize("way", [[], ["--lr=2e-3"], ["--lora"]], ids=["whole", "rate", "lora"])
def test_fine_tuning(example, fine_tuning_arguments, tmp_path, way):
    assert number_after("test accuracy", example(*fine_tuning_arguments, *way)) == 100
    assert list((tmp_path / "runs" / "fine_tuning").glob("*.safetensors"))


def test_fine_tuning_names_a_line_without_text(example, tmp_path):
    (tmp_path / "lines.txt").write_text("yes good\nno\n")
    with pytest.raises(SystemExit, match="line 2: expected a label and then some text"):
        example("fine_tuning", "bert", "lines.txt")


def test_lightning(example):
    assert number_after("test accuracy", example("lightning_digits").replace("\r", "\n")) > 88


def test_trainer(example):
    assert number_after("test loss", example("trainer_text")) < 3  # from 5.5


@needs_cpu_fsdp2
def test_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    environment = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "CUDA_VISIBLE_DEVICES": "",
    }
    command = [sys.executable, *launch.split(), ROOT / "examples" / "torchrun_fsdp.py"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert number_after("test accuracy", done.stdout) > 88
