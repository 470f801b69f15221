"""``python -m clipopt``, on files as users have them."""

import gzip
import io
import re
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

from clipopt.command import main
from clipopt.datasets import load_libsvm_files
from clipopt.linear import Fit, LogisticModel, read_rows
from clipopt.problems import _logistic, choose_batches
from tests.support import ROOT, SHARED, needs_shared
from tests.test_monitor import read_events

QUICK = "--epochs=300"
OVERLAPPING = "".join(f"{'+1' if i % 10 > 4 - i % 3 else '-1'} 3:{i % 10}\n" for i in range(30))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, **files):
        for name, text in files.items():
            Path(name).write_text(text)
        main(list(map(str, arguments)))
        return capsys.readouterr().out

    return run


def percent(label, output):
    return float(re.search(rf"^{label} accuracy: ([\d.]+)%$", output, re.MULTILINE)[1])


def test_training_saves_a_model_a_plot_and_logs(command):
    output = command("train", "data", "--test=more", QUICK, data=OVERLAPPING, more="+1 3:9 7:1\n")
    assert (percent("train", output), percent("test", output)) == (93.3, 100)
    assert "separable" not in output
    assert Path("runs/data/loss.png").stat().st_size
    logs = read_events(Path("runs/data"))
    assert f"train loss: {logs.Scalars('loss/train')[-1].value:.4g}" in output
    assert logs.Scalars("loss/train")[0].value == pytest.approx(np.log(2))  # before any step
    assert {"loss/test", "clipopt/clip_level"} <= set(logs.Tags()["scalars"])
    assert np.load("runs/data/model.npz", allow_pickle=False)["format_version"] == 1


@pytest.mark.parametrize("labels", [["-1", "+1"], ["2.0", "4.0"], ["0", "07", "1e1"]], ids=str)
def test_predictions_are_spelt_as_in_the_file(command, labels):
    rows = [f"{label} {i}:5 9:1" for i, label in enumerate(labels)] * 3
    command("train", "data", QUICK, data="\n".join(rows))
    new = "\n".join(f"{i}:5 9:1 2000000000:1" for i in range(len(labels)))
    assert command("predict", "runs/data", "new", new=new).split() == labels
    command("predict", "runs/data/model.npz", "new", "--probabilities", "--out=chances")
    header, *table = (line.split() for line in Path("chances").read_text().splitlines())
    assert header == labels
    assert np.array(table, float).argmax(1).tolist() == list(range(len(labels)))
    np.testing.assert_allclose(np.array(table, float).sum(1), 1, atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        *("iris", "wine", "digits", "breast_cancer"),
        *(
            pytest.param(name, marks=needs_shared)
            for name in (
                "a9a",
                "australian",
                "breast-cancer",
                "diabetes",
                "heart",
                "iris.scale",
                "w8a",
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_defaults_are_within_a_point_of_scikit_learn(name, tmp_path):
    path = SHARED / "data" / name
    if hasattr(datasets, f"load_{name}"):
        path = tmp_path / name
        datasets.dump_svmlight_file(*getattr(datasets, f"load_{name}")(return_X_y=True), str(path))
    rows, data = read_rows(path), datasets.load_svmlight_file(path)
    assert Fit(rows).finish().accuracy(rows) > LogisticRegression().fit(*data).score(*data) - 0.01


@pytest.mark.parametrize("classes", [2, 3])
def test_it_minimises_the_stated_objective_in_the_files_units(classes, tmp_path):
    random = np.random.default_rng(0)
    features = random.normal(size=(200, 3)) * [1, 30, 0.1] + [5, 0, 0]
    features[::4, 1] = features[1::4, 1] = features[2::4, 1] = 0
    labels = (features[:, 0] + features[:, 1] / 30 + random.normal(size=200)).argsort().argsort()
    labels = labels * classes // 200
    datasets.dump_svmlight_file(features, labels, str(tmp_path / "data"))
    rows = read_rows(tmp_path / "data")
    model = Fit(rows, l2=0.05, epochs=1000).finish()
    expected = LogisticRegression(C=1 / (0.05 * 200), tol=1e-10, max_iter=1000).fit(
        features, labels
    )
    np.testing.assert_allclose(
        model.probabilities(rows), expected.predict_proba(features), atol=2e-3
    )


@pytest.mark.parametrize(
    "row", ["{} 1:{}e-9", "{} 1:{}e30", "{} 1:170000000{}", "{} 1:{} 2:7 3:0", "{} 2000000000:{}"]
)
def test_the_units_of_a_feature_do_not_matter(command, row):
    rows = [row.format(int(i > 5), i) for i in range(1, 10)] * 4
    assert percent("train", command("train", "data", QUICK, data="\n".join(rows))) == 100


def test_one_wild_value_does_not_hide_a_feature(command):
    rows = [f"{int(i > 5)} 1:{i}" for i in range(1, 10)] * 4
    output = command("train", "data", "--epochs=1000", data="\n".join([*rows, "1 1:1e12"]))
    assert percent("train", output) == 100


@pytest.mark.parametrize("options", [[], ["--l2=0"], ["--l2=0.1"]], ids=str)
def test_separable_data_is_named_unless_it_has_a_penalty(command, options):
    """The default penalty is too strong to fit the last row."""
    data = "0 1:1\n" * 9 + "1 1:3\n" * 9 + "1 1:1.1\n"
    output = command("train", "data", QUICK, *options, data=data)
    assert bool(re.search("separable.*--l2", output)) == (options != ["--l2=0.1"])


def test_the_work_is_linear_in_the_nonzeros():
    def work(rows, per_row):
        features = sparse.eye_array(rows * per_row).reshape(rows, -1).tocsr()
        features = sparse.csr_array((features.data, np.arange(features.nnz), features.indptr))
        size, steps = choose_batches(features, 1, 256, 3000)
        return steps * (size * per_row + features.shape[1]) / features.nnz

    assert work(20_000, 200) == work(40_000, 50) < 400


@pytest.mark.parametrize(("tails", "verdict"), [(1.2, "heavy-tailed"), (1e6, "light-tailed")])
def test_diagnose_gives_the_verdict_and_a_picture(command, tails, verdict, monkeypatch):
    monkeypatch.setattr("clipopt.linear._fit.STEPS", 300)
    random = np.random.default_rng(0)
    features = random.standard_t(tails, (3000, 3))
    datasets.dump_svmlight_file(features, random.integers(2, size=3000), "data")
    assert verdict in command("diagnose", "data")
    assert Path("runs/data/noise.png").stat().st_size


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_noise_is_that_of_autograd(outputs, tmp_path):
    features, labels = torch.randn(9, 4).double(), torch.arange(9) % max(outputs, 2)
    datasets.dump_svmlight_file(features.numpy(), labels.numpy(), str(tmp_path / "data"))
    rows, weights = read_rows(tmp_path / "data"), torch.randn(5, outputs).double()
    names = list(rows.spellings.values())
    model = LogisticModel(names, rows.indices, weights[:4].numpy(), weights[4].numpy())

    def losses(weights):
        logits = torch.nn.functional.pad(
            features @ weights[:4] + weights[4], (int(outputs == 1), 0)
        )
        return torch.nn.functional.cross_entropy(logits, labels, reduction="none")

    grads = torch.autograd.functional.jacobian(losses, weights).flatten(1)
    np.testing.assert_allclose(model.noise_norms(rows), (grads - grads.mean(0)).norm(dim=1))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ("", ["train", "missing"], "no file 'missing'"),
        ("", ["train", "."], "a folder"),
        ("", ["train", "data"], "empty"),
        ("1 1:x", ["diagnose", "data"], "line 1"),
        ("1 1:1\n1 1:2", ["train", "data"], "every label is 1"),
        ("1\n2", ["train", "data"], "no row has"),
        ("1.5 1:1\n2 1:1\n3 1:1", ["train", "data"], "not classes"),
        ("0 1:1\n1 1:2", ["train", "data", "--test=other"], r"labelled 0/1, but other .* -1/\+1.*"),
        ("".join(f"{label} 1:1\n" for label in range(1001)), ["train", "data"], "limit of 1,000.*"),
        ("", ["train", "data", "--l2=-1"], "--l2: must be a number of at least 0"),
        ("", ["train", "data", "--epochs=nan"], "--epochs: must be"),
        ("", ["train", "data", "--out=data"], "a file, not a folder"),
        ("1 1:1", ["predict", "data", "data"], "not a model"),
        ("1 1:1", ["predict", "other", "data", "--out=data"], "overwrite an input"),
        ("", [], "required"),
        ("", ["train", "-c", "4", "data"], r"no option -c: .*--l2 .*1/\(C\*rows\).*"),
        ("", ["train", "data", "-w1", "3"], "no option -w1: .*no class weights"),
        ("", ["train", "-v", "5", "data"], "no cross-validation"),
        ("", ["train", "-s", "2", "data"], "one solver"),
        ("", ["predict", "-b", "1", "data", "data"], "--probabilities"),
        ("", ["diagnose", "--lr", "0.1", "data"], "no option --lr"),
        ("", ["train", "data", "data.model"], "use --out; to name a test file, --test"),
        ("", ["train", "-", "--test", "-"], "only one"),
        ("0 1:1\n1 1:2", ["train", "data", "--out=data/inside"], "cannot write to data/inside"),
    ],
    ids=lambda argument: str(argument)[:30],
)
def test_a_mistake_gets_one_line_and_writes_nothing(command, capsys, data, arguments, message):
    with pytest.raises(SystemExit) as caught:
        command(*arguments, data=data, other="-1 1:1\n+1 1:2")
    said = caught.value.code if isinstance(caught.value.code, str) else capsys.readouterr().err
    assert re.fullmatch(f"error: .*{message}[^=]*\n?", said)
    assert sorted(path.name for path in Path().iterdir()) == ["data", "other"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "upgrade clipopt"),
        ({"labels": np.array([print, 1], object)}, "not a model"),
        ({"weights": np.ones((2, 1))}, "damaged"),
        ({"weights": np.full((1, 1), np.nan)}, "damaged"),
    ],
    ids=["newer", "pickled", "shape", "nan"],
)
def test_another_model_file_is_refused(change, message, tmp_path):
    path = tmp_path / "model.npz"
    LogisticModel(["0", "1"], np.array([1]), np.ones((1, 1)), np.zeros(1)).save(path)
    assert LogisticModel.load(path).labels == ["0", "1"]
    np.savez(path, **{**np.load(path), **change})
    with pytest.raises(ValueError, match=message):
        LogisticModel.load(path)


@pytest.mark.parametrize("arguments", ["--help", "train README.md --epochs=0"])
def test_help_and_refusals_do_not_wait_for_torch(arguments):
    call = [sys.executable, "-X", "importtime", "-m", "clipopt", *arguments.split()]
    done = subprocess.run(call, cwd=ROOT, capture_output=True, text=True)
    assert re.search("^(usage|error):", done.stdout + done.stderr, re.MULTILINE)
    assert "clipopt.command" in done.stderr
    assert not re.search(r"\| +(torch|numpy)$", done.stderr, re.MULTILINE)


def test_a_rare_word_with_a_tiny_value_does_not_outweigh_the_rest(command):
    lines = OVERLAPPING.splitlines()
    data = "".join(f"{line} {10 + i}:1e-6\n" for i, line in enumerate(lines))
    output = command("train", "data", "--test=more", QUICK, data=data, more="+1 3:9 10:1\n")
    assert (percent("train", output), percent("test", output)) == (93.3, 100)


def numbered_from(first):
    return "".join(
        f"{i % 2} {first}:{i % 2} {first + 1}:{i % 3} {first + 2}:1\n" for i in range(12)
    )


@pytest.mark.parametrize(
    ("first", "other", "said"), [(1, 0, 0), (0, 1, 1), (7, 6, 0), (1, 1, None), (0, 0, None)]
)
def test_a_file_that_is_numbered_otherwise_gets_a_warning(command, capsys, first, other, said):
    files = {"data": numbered_from(first), "more": numbered_from(other)}
    expected = [] if said is None else [str(said)]
    pattern = r"more seems to count its features from (\d)"
    assert re.findall(pattern, command("train", "data", "--test=more", QUICK, **files)) == expected
    main(["predict", "runs/data", "more"])
    assert re.findall(pattern, capsys.readouterr().err) == expected
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_libsvm_files(["data", "more"])
        LogisticModel.load("runs/data/model.npz").predict(read_rows("more"))
    assert re.findall(pattern, str([warning.message for warning in caught])) == 2 * expected


@pytest.mark.parametrize(("epochs", "is_noted"), [(1, True), (20, True), (1000, False)])
def test_a_fit_that_has_not_converged_says_so(command, epochs, is_noted):
    output = command("train", "data", f"--epochs={epochs}", data=OVERLAPPING)
    assert ("has not converged" in output) == is_noted


def test_an_earlier_run_is_kept_apart_and_a_failed_one_changes_nothing(command, monkeypatch):
    def contents(folder):
        return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}

    command("train", "data", "--out=run", "--epochs=2", data=OVERLAPPING)
    first = contents("run")
    assert "moved to run/earlier-1" in command(
        "train", "data", "--out=run", QUICK, data="0 1:1\n1 1:2"
    )
    assert contents("run/earlier-1") == first
    assert len(second := contents("run")) == len(first) == 3
    monkeypatch.setattr(LogisticModel, "save", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(SystemExit, match="interrupted"):
        command("train", "data", "--out=run", "--epochs=2")
    assert (contents("run"), Path("run/earlier-2").exists()) == (second, False)


def test_a_file_that_cannot_be_written_is_found_before_the_training(command, capsys):
    Path("runs/data/model.npz").mkdir(parents=True)
    with pytest.raises(SystemExit, match="which is a folder"):
        command("train", "data", data=OVERLAPPING)
    assert capsys.readouterr().out == ""


def test_a_dash_is_standard_input_and_redirected_output_has_no_bar(command, monkeypatch, capsys):
    def piped(data, *arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        main(list(arguments))
        return capsys.readouterr()

    assert piped(gzip.compress(OVERLAPPING.encode()), "train", "-", QUICK).err == ""
    assert piped(b"3:9\n3:0\n", "predict", "runs/stdin", "-").out.split() == ["+1", "-1"]
    with pytest.raises(SystemExit, match=r"^error: stdin, line 1"):
        piped(b"1 1:x", "diagnose", "-")


@pytest.mark.parametrize(
    ("labels", "is_noted"),
    [
        ([*range(18, 60)] * 4, True),
        ([0, 1] * 30 + [*range(12)], True),
        ([*range(1, 27)] * 4, False),
    ],
    ids=["ages", "counts", "letters"],
)
def test_labels_that_look_like_quantities_are_named(command, labels, is_noted):
    data = "".join(f"{label} 1:{label}\n" for label in labels)
    assert ("regression" in command("train", "data", "--epochs=1", data=data)) == is_noted


def test_the_default_penalty_of_features_such_as_pixels_is_one_over_the_rows(tmp_path):
    pixels, digits = datasets.load_digits(return_X_y=True)
    pixels = pixels[:300, 26:30] / 20
    datasets.dump_svmlight_file(pixels, digits[:300], str(tmp_path / "data"))
    rows = read_rows(tmp_path / "data")
    default, typed = (Fit(rows, l2=l2, epochs=50).finish().weights for l2 in (None, 1 / 300))
    np.testing.assert_allclose(default, typed, rtol=1e-4)


def test_predict_explains_swapped_arguments_and_a_missing_accuracy(command, capsys):
    command("train", "data", "--epochs=1", data=OVERLAPPING, more="0 3:1\n1 3:9\n")
    main(["predict", "runs/data", "more"])
    assert "labels that the model lacks (0)" in capsys.readouterr().err
    for model in "runs/data", "runs/data/model.npz":
        with pytest.raises(SystemExit):
            main(["predict", "more", model])
        assert "the model comes first" in capsys.readouterr().err


def test_the_earlier_model_stays_until_the_new_one_is_whole(command, monkeypatch):
    command("train", "data", "--out=run", "--epochs=2", data=OVERLAPPING)
    earlier, save, found = Path("run/model.npz").read_bytes(), LogisticModel.save, []

    def look_and_save(model, path):
        found.append(path.read_bytes())
        save(model, path)

    monkeypatch.setattr(LogisticModel, "save", look_and_save)
    command("train", "data", "--out=run", "--epochs=4")
    assert found == [earlier] != [Path("run/model.npz").read_bytes()]


def rows_of_many_classes(folder, count, classes):
    lines = (f"{i % classes} {i % classes + 1}:1 {classes + 1}:{i % 7}\n" for i in range(count))
    (path := folder / "many").write_text("".join(lines))
    return read_rows(path)


def all_figures(rows):
    fit = Fit(rows, epochs=1)
    model = fit.finish()
    scores = [model.loss(rows), model.accuracy(rows), *model.noise_norms(rows)]
    return scores, model.predict(rows), fit.has_converged(), fit.is_separable()


def test_blocks_of_rows_change_no_figure(tmp_path, monkeypatch):
    whole = all_figures(rows := rows_of_many_classes(tmp_path, 2000, 5))
    monkeypatch.setattr(_logistic, "BLOCK_LOGITS", 5 * 300)
    in_blocks = all_figures(rows)
    assert in_blocks[0] == pytest.approx(whole[0])
    assert in_blocks[1:] == whole[1:]


def test_memory_does_not_grow_as_rows_times_classes(tmp_path, monkeypatch):
    monkeypatch.setattr(_logistic, "BLOCK_LOGITS", 10_000)
    all_figures(rows_of_many_classes(tmp_path, 200, 100))  # makes the imports
    rows = rows_of_many_classes(tmp_path, 20_000, 100)
    tracemalloc.start()
    try:
        all_figures(rows)
        assert tracemalloc.get_traced_memory()[1] < 20_000 * 100 * 4  # one float32 array of logits
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("allocate", [lambda: bytes(2**60), lambda: torch.empty(2**55)])
def test_running_out_of_memory_gives_one_line(command, monkeypatch, allocate):
    monkeypatch.setattr(Fit, "run", lambda _: allocate())
    with pytest.raises(SystemExit, match="error: out of memory"):
        command("train", "data", data=OVERLAPPING)


def test_any_damaged_byte_of_a_model_is_refused_or_harmless(tmp_path):
    path, model = (
        tmp_path / "model.npz",
        LogisticModel(["0", "1"], np.arange(2), np.ones((2, 1)), np.ones(1)),
    )
    model.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            assert LogisticModel.load(path).weights.tolist() == [[1], [1]]
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > len(whole) / 2
