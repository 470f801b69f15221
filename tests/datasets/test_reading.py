import bz2
import gzip
import lzma

import pytest
import torch
from sklearn.datasets import load_svmlight_file

from clipopt.datasets import LibsvmError, _parsing, load_libsvm, load_libsvm_files
from tests.support import SHARED, assert_identical, needs_shared

CLEAN = "+1 1:0.5 3:-2\n-1 2:1e3\n-1\n"
EXPECTED = [torch.tensor([[0.5, 0, -2], [0, 1e3, 0], [0, 0, 0]]), torch.tensor([1.0, -1, -1])]


@pytest.fixture
def write(tmp_path):
    def write(content, name="data"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


SAME = {
    "clean": CLEAN,
    "labels 0/1": CLEAN.replace("-1", "0"),
    "labels 1/2": CLEAN.replace("+1", "2").replace("-1", "1"),
    "labels 2/4": CLEAN.replace("+1", "4.000000").replace("-1", "2.000000"),
    "from zero": "+1 0:0.5 2:-2\n-1 1:1e3\n-1\n",
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\n"),
    "comments": "# header: 1,2\n" + CLEAN.replace("\n", " # café\n"),
    "legacy comment": ("# café\n" + CLEAN).encode("cp1252"),
    "qid": "+1 qid:3 1:0.5 3:-2\n-1 qid:3 2:1e3\n-1 qid:4\n",
    "tabs": CLEAN.replace(" ", "\t "),
    "hard spaces": CLEAN.replace(" ", "\u00a0"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "unsorted": CLEAN.replace("1:0.5 3:-2", "3:-2 1:.5"),
    "no final newline": CLEAN.strip(),
    "CRLF": CLEAN.replace("\n", "\r\n") + "\x1a",
    "CR": CLEAN.replace("\n", "\r"),
    "joined BOMs": CLEAN.replace("\n", "\n\ufeff").encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "compressed UTF-16": bz2.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_gives_the_clean_result(write, form):
    assert_identical(load_libsvm(write(SAME[form])), EXPECTED)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:abc", "'abc', is not a number"),
        ("1 2:1_0", "is not a number"),
        ("1 2:", "is not a number"),
        ("1 x:1", "not a whole number"),
        ("1 -2:1", "not a whole number"),
        ("yes 2:1", "label, 'yes', is not a number"),
        ("2:1 3:1", "has no label"),
        ("1 2:1 1:1 2:3", "index 2 is repeated"),
        ("1 2:nan", "NaN"),
        ("inf 2:1", "infinity"),
        ("1 2:1e999", "too large"),
        ("1 2:0,5", "decimal comma"),
        ("1,0.5,2", "CSV"),
        ("1\t0.5\t2", "CSV"),
        ("<!DOCTYPE html>", "HTML"),
        ("1 3000000000:1", "above the limit of 2147483646"),
        ("1 " + "9" * 5000 + ":1", "above the limit"),
        ("1 2:" + "1" * 100_000 + "x", "is not a number"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_line_is_named_with_its_cause(write, line, cause):
    with pytest.raises(LibsvmError, match=f"broken, line 3: .*{cause}"):
        load_libsvm(write(f"# comment\n1 1:1\n{line}\n", "broken"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("# nothing\n\n", "empty"),
        ("1\n-1\n", "no row has an index:value"),
        pytest.param(gzip.compress(CLEAN.encode() * 50, mtime=0)[:-12], "cut short", id="cut gzip"),
        (b"PK\x03\x04rest", "zip"),
        ("1 1:1e300\n-1 1:1", "too large for torch.float32"),
        ("1 1:1\n2 1:1\n3 1:1", r'3 classes \(1, 2, 3\).*task="multiclass"'),
        ("1.5 1:1\n2 1:1\n3 1:1", 'real-valued.*task="regression"'),
        ("4 1:1", "either class"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(write, content, cause):
    with pytest.raises(LibsvmError, match=f"broken.*{cause}"):
        load_libsvm(write(content, "broken"))


def test_other_tasks_keep_their_labels(write):
    path = write("7 1:1\n-3 1:1\n5 1:1\n")
    assert load_libsvm(path, task="multiclass")[1].tolist() == [2, 0, 1]
    assert load_libsvm(path, task="regression")[1].tolist() == [7, -3, 5]


def test_files_loaded_together_share_width_base_and_labels(write):
    paths = [write("2 0:4 1:5\n1 2:1", "train"), write("1 1:5", "test")]
    (train, _), (test, labels) = load_libsvm_files(paths)
    assert (train.tolist(), test.tolist()) == ([[4, 5, 0], [0, 0, 1]], [[0, 5, 0]])
    assert labels.tolist() == [-1]


def test_an_explicit_zero_still_marks_the_index_base(write):
    assert load_libsvm(write("1 0:0 1:5"))[0].tolist() == [[0, 5]]


def test_a_wide_file_stays_sparse(write):
    features, _ = load_libsvm(write("1 2000000000:1\n-1 1:2"))
    assert features.is_sparse
    assert features.shape == (2, 2_000_000_000)
    assert features.indices().tolist() == [[0, 1], [1_999_999_999, 0]]


@needs_shared
@pytest.mark.parametrize(
    ("name", "task"),
    [
        *[(name, "binary") for name in ("heart", "australian", "breast-cancer", "w8a")],
        ("format/agaricus.txt.test", "binary"),
        ("format/sample_libsvm_data.txt", "binary"),
        ("format/svmlight_classification.txt", "multiclass"),
        ("format/svmlight_classification_qid.txt", "multiclass"),
        ("iris.scale", "multiclass"),
        ("housing_scale", "regression"),
    ],
)
def test_real_files_match_scikit_learn(name, task):
    features, labels = load_libsvm(SHARED / "data" / name, task=task, dtype=torch.float64)
    matrix, targets = load_svmlight_file(str(SHARED / "data" / name))
    assert_identical(features.to_dense(), torch.tensor(matrix.toarray()))
    assert_identical(
        *(tensor.unique(return_inverse=True)[1] for tensor in (labels, torch.tensor(targets)))
    )


@needs_shared
def test_the_test_file_of_a9a_gets_its_missing_column():
    paths = [SHARED / "data" / name for name in ("a9a", "a9a.t")]
    assert [rows.shape for rows, _ in load_libsvm_files(paths)] == [(32561, 123), (16281, 123)]


@needs_shared
@pytest.mark.parametrize(
    ("name", "cause"),
    [("invalid", "line 1: .*'python'"), ("multilabel", "line 2: .*several labels")],
)
def test_the_formats_own_bad_files_are_refused(name, cause):
    with pytest.raises(LibsvmError, match=cause):
        load_libsvm(SHARED / "data" / "format" / f"svmlight_{name}.txt")


@pytest.mark.parametrize("counts", ["3 4", "3 4 2", "# counts\n3\t9\t2", "3"])
def test_a_first_line_of_counts_is_skipped(write, counts):
    rows = "0 0:1 3:1\n1 1:1\n1\n"
    found, clean = load_libsvm(write(f"{counts}\n{rows}")), load_libsvm(write(rows, "clean"))
    assert [tensor.tolist() for tensor in found] == [tensor.tolist() for tensor in clean]


@pytest.mark.parametrize("counts", ["5 4 2", "2 3", "9 9\n#"])
def test_counts_that_do_not_fit_are_named(write, counts):
    with pytest.raises(LibsvmError, match=r"line 1: .*line of counts.*has 2 rows and 4 features"):
        load_libsvm(write(f"{counts}\n0 0:1 3:1\n1 1:1\n"))


def test_a_table_of_whole_numbers_is_no_line_of_counts(write):
    with pytest.raises(LibsvmError, match="tables such as CSV"):
        load_libsvm(write("1 2 3\n0 4 5\n"))


def test_the_first_index_can_be_chosen(write):
    path = write("1 1:2 2:3\n0 1:1\n")
    assert load_libsvm(path, zero_based=True)[0].tolist() == [[0, 2, 3], [0, 1, 0]]
    assert load_libsvm(path, zero_based=False)[0].tolist() == [[2, 3], [1, 0]]
    with pytest.raises(LibsvmError, match="index 0, although zero_based is False"):
        load_libsvm(write("1 0:1\n"), zero_based=False)
    with pytest.raises(ValueError, match="zero_based must be"):
        load_libsvm(path, zero_based="yes")


def test_two_ways_of_labelling_are_named(write):
    files = write("0 1:1\n1 2:1\n", "train"), write("-1 1:1\n+1 2:1\n", "test")
    message = r"train is labelled 0/1, but .*test is labelled -1/\+1"
    with pytest.raises(LibsvmError, match=message):
        load_libsvm_files(files)
    with pytest.warns(UserWarning, match=message):
        load_libsvm_files(files, task="multiclass")


def test_a_line_past_the_limit_is_refused_and_one_at_it_is_read(write, monkeypatch):
    monkeypatch.setattr(_parsing, "MAX_LINE", len("+1 1:0.5 3:-2"))
    assert_identical(list(load_libsvm(write(CLEAN))), EXPECTED)
    with pytest.raises(LibsvmError, match="line 2: it is longer than the limit of 13 char"):
        load_libsvm(write(gzip.compress(b"+1 1:1\n" + bytes(10_000))))
