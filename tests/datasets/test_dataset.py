import pytest
import torch
from torch.utils.data import DataLoader, Subset

from clipopt import ScheduledBatchSampler
from clipopt.datasets import LibsvmDataset

FEATURES = torch.tensor([[0, 1.0, 0], [0, 0, 0], [2, 0, 3], [0, 0, 4], [0, 0, 0]])
LABELS = torch.arange(5)


@pytest.fixture(params=[torch.strided, torch.sparse_coo, torch.sparse_csr], ids=str)
def data(request):
    is_dense = request.param == torch.strided
    return LibsvmDataset(FEATURES if is_dense else FEATURES.to_sparse(layout=request.param), LABELS)


@pytest.mark.parametrize(
    "index", [2, -1, torch.tensor(3), slice(1, 4), slice(0), [3, 0, 3], LABELS > 1], ids=str
)
def test_it_is_indexed_as_a_dense_tensor(data, index):
    features, labels = data[index]
    assert features.to_dense().equal(FEATURES[index])
    assert labels.equal(LABELS[index])


@pytest.mark.parametrize("workers", [0, 1])
def test_a_loader_gives_batches(data, workers):
    sampler = ScheduledBatchSampler(4, lambda step: step + 1)
    batches = list(
        DataLoader(Subset(data, [4, 2, 1, 0]), batch_sampler=sampler, num_workers=workers)
    )
    assert [len(labels) for _, labels in batches] == [1, 2, 1]
    for features, labels in batches:
        assert features.to_dense().equal(FEATURES[labels])


def test_a_wide_batch_stays_sparse():
    shape = 2, 2**31 - 2
    wide = torch.sparse_coo_tensor([[0, 1], [5, 2**30]], [1.0, 2.0], shape, check_invariants=True)
    features, _ = next(iter(DataLoader(LibsvmDataset(wide, LABELS[:2]), 2)))
    assert (features.shape, features.indices().tolist()) == (shape, [[0, 1], [5, 2**30]])


def test_a_wrong_length_or_index_is_named(data):
    with pytest.raises(ValueError, match="a label for each row"):
        LibsvmDataset(FEATURES, LABELS[:2])
    with pytest.raises(IndexError):
        data[5]
