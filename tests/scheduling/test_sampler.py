import copy
import weakref
from itertools import chain, islice, pairwise

import pytest
from torch.utils.data import DataLoader

from clipopt import ScheduledBatchSampler, schedules
from tests.support import through_file

ROWS = 103
GROWING = schedules.polynomial(2, 0.7)

pytestmark = [
    pytest.mark.filterwarnings("ignore:This DataLoader will create"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]


@pytest.fixture(params=[False, True], ids=["shuffled", "replacement"])
def new_sampler(request):
    return lambda **options: ScheduledBatchSampler(
        ROWS, GROWING, replacement=request.param, **options
    )


def loader_of(sampler, workers, **options):
    options |= {"num_workers": workers, "collate_fn": list}
    return DataLoader(range(ROWS), batch_sampler=sampler, **options)


def epochs(source, count=3):
    return [list(source) for _ in range(count)]


@pytest.mark.parametrize("replacement", [False, True])
def test_neighbouring_seeds_share_no_batch(replacement):
    def batches(seed):
        sampler = ScheduledBatchSampler(1000, lambda _: 20, replacement=replacement, seed=seed)
        return set(map(tuple, chain(*epochs(sampler))))

    assert len(batches(0) | batches(1)) == 300


@pytest.mark.slow
def test_workers_change_nothing(new_sampler):
    assert epochs(loader_of(new_sampler(), 2)) == epochs(loader_of(new_sampler(), 0))


def test_the_seed_decides_the_batches(new_sampler):
    assert epochs(new_sampler(seed=1)) == epochs(new_sampler(seed=1)) != epochs(new_sampler(seed=2))


@pytest.mark.parametrize("drop_last", [False, True])
def test_the_length_is_exact_for_each_epoch_and_steady_within_it(new_sampler, drop_last):
    sampler, lengths = new_sampler(drop_last=drop_last), []
    for _ in range(4):
        lengths.append(len(sampler))
        assert [len(sampler) for _ in sampler] == [lengths[-1]] * lengths[-1]
    assert lengths[0] > lengths[-1]


def test_a_shuffled_epoch_has_each_sample_once():
    first, second = (
        list(chain(*epoch)) for epoch in epochs(ScheduledBatchSampler(ROWS, GROWING), 2)
    )
    assert sorted(first) == sorted(second) == list(range(ROWS))
    assert first != second


@pytest.mark.parametrize("options", [{"replacement": True}, {"drop_last": True}])
def test_sizes_follow_the_schedule_across_epochs(options):
    batches = list(chain(*epochs(ScheduledBatchSampler(ROWS, GROWING, **options))))
    assert list(map(len, batches)) == list(map(GROWING, range(len(batches))))


@pytest.mark.parametrize(("replacement", "expected"), [(True, 500), (False, ROWS)])
def test_a_batch_larger_than_the_data(replacement, expected):
    sampler = ScheduledBatchSampler(ROWS, lambda k: 500, replacement=replacement, drop_last=True)
    assert list(map(len, sampler)) == [expected]


@pytest.mark.parametrize(("workers", "tracked"), [(0, False), (0, True), (2, False)])
def test_resuming_twice_in_mid_epoch_gives_the_unbroken_run(new_sampler, workers, tracked):
    seen, saved = [], new_sampler().state_dict()
    for stop in (4, 7, 19, 25):
        sampler = new_sampler(seed=99)
        sampler.load_state_dict(through_file(saved))
        loader = loader_of(sampler, workers)
        while len(seen) < stop:
            for batch in islice(sampler.track(loader) if tracked else loader, stop - len(seen)):
                seen.append(batch)
                saved = sampler.state_dict()
    assert seen == list(chain(*epochs(new_sampler(), 5)))[:25]


def test_leaving_a_tracked_loop_loses_no_prefetched_batch(new_sampler):
    sampler = new_sampler()
    loader = loader_of(sampler, 2)
    begun = list(islice(sampler.track(loader), 3))
    assert len(sampler) == len(new_sampler()) - 3
    assert begun + list(sampler.track(loader)) == list(new_sampler())


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("size", [10, 60], ids=["long epoch", "all read ahead"])
def test_making_and_dropping_iterators_loses_nothing(persistent, size):
    def new():
        return ScheduledBatchSampler(ROWS, schedules.constant(size))

    sampler = new()
    loader = loader_of(sampler, 2, persistent_workers=persistent)
    iter(loader)
    assert (sampler.step, len(loader)) == (0, len(new()))
    first = next(iter(loader))
    assert [[first, *loader], list(loader)] == epochs(new(), 2)


def test_an_iterator_is_not_kept_alive():
    iterator = iter(loader_of(ScheduledBatchSampler(ROWS, GROWING), 1))
    next(iterator)
    reference = weakref.ref(iterator)
    del iterator
    assert reference() is None


def test_track_follows_a_wrapper_that_reads_ahead(new_sampler):
    sampler = new_sampler()
    one_ahead = (batch for batch, _ in pairwise(loader_of(sampler, 0)))
    assert [sampler.step for _ in islice(sampler.track(one_ahead), 3)] == [1, 2, 3]
    assert next(iter(sampler)) == list(new_sampler())[3]


def test_an_iterator_from_before_a_load_gets_a_warning():
    sampler = ScheduledBatchSampler(ROWS, GROWING)
    iterator = iter(loader_of(sampler, 1))
    sampler.seek(5)
    with pytest.warns(RuntimeWarning, match="before making the iterator"):
        next(iterator)


def test_set_epoch_moves_only_a_new_sampler(new_sampler):
    sampler = new_sampler()
    sampler.set_epoch(1)
    found = [list(sampler)]
    sampler.set_epoch(1)
    assert [*found, list(sampler)] == epochs(new_sampler())[1:]


def test_a_copy_has_its_own_place():
    sampler = ScheduledBatchSampler(ROWS, GROWING)
    next(iter(sampler))
    twin = copy.copy(sampler)
    assert list(twin) == list(sampler)


def test_seeking_finds_a_step(new_sampler):
    sampler = new_sampler()
    sampler.seek(17)
    assert next(iter(sampler)) == list(chain(*epochs(new_sampler())))[17]


@pytest.mark.parametrize("world_size", [2, 3])
def test_ranks_get_equal_parts_of_each_batch(new_sampler, world_size):
    ranks = [new_sampler(rank=rank, world_size=world_size) for rank in range(world_size)]
    for _ in range(3):
        parts = [list(sampler) for sampler in ranks]
        assert len({tuple(map(len, batches)) for batches in parts}) == 1
        assert parts[0] != parts[1]
        drawn = list(chain(*chain(*parts)))
        if not ranks[0].replacement:
            assert set(drawn) == set(range(ROWS))
            assert len(drawn) < ROWS + world_size


def test_bad_arguments_and_state_are_named(new_sampler):
    with pytest.raises(ValueError, match="rank must be below world_size"):
        new_sampler(rank=2, world_size=2)
    with pytest.raises(ValueError, match="length of data"):
        ScheduledBatchSampler([], GROWING)
    with pytest.raises(ValueError, match="restart_every"):
        len(ScheduledBatchSampler(5, schedules.per_stage([1, 2])))
    with pytest.raises(ValueError, match="for 7 samples, not 103"):
        new_sampler().load_state_dict(ScheduledBatchSampler(7, GROWING).state_dict())
