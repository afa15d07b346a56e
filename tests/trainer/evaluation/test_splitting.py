import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from potec.records import Log
from potec_trainer.data.building import from_records
from potec_trainer.evaluation import splitting


def dataset(contexts, positions=None, rewards=None):
    count = len(contexts)
    rows = zip(contexts, positions or [None] * count, rewards or [0] * count, strict=True)
    return from_records(Log({"id": x}, "a", reward, 1, position=position) for x, position, reward in rows)


def folds_of(data, pool=None):
    pool = np.arange(len(data)) if pool is None else pool
    return splitting.folds(splitting.units(data), pool, np.random.default_rng(0))


def test_small_logs_are_all_held_out_once_and_no_context_lies_on_both_sides():
    data = dataset([n % 200 for n in range(1000)])
    folds = folds_of(data)
    assert sorted(np.concatenate([fold.held_out for fold in folds])) == list(range(1000))
    for fitted, held_out in folds:
        assert len(fitted) + len(held_out) == 1000
        assert not set(data.context_hash[fitted]) & set(data.context_hash[held_out])


def test_large_logs_cost_one_fit_more():
    [fold] = splitting.folds(np.arange(100_000), np.arange(100_000), np.random.default_rng(0))
    assert len(fold.held_out) == 25_000


def test_only_the_pool_is_held_out():
    assert all(fold.held_out.min() >= 600 for fold in folds_of(dataset(range(1000)), np.arange(600, 1000)))


def test_a_few_common_contexts_are_split_by_request_with_slates_kept_whole():
    data = dataset([n // 3 % 2 for n in range(600)], positions=[n % 3 + 1 for n in range(600)])
    for fitted, held_out in folds_of(data):
        assert len(set(data.context_hash[fitted])) == 2
        assert set(np.unique(held_out // 3, return_counts=True)[1]) == {3}


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.sets(st.integers(1, 200), min_size=1))
def test_key_ranges_tell_seen_keys_from_others(seen):
    keys = np.arange(203)
    assert set(keys[~splitting.outside(keys, splitting.key_ranges(np.array(sorted(seen))))]) == seen


def test_with_too_many_gaps_no_seen_key_passes_for_unseen_and_the_wide_gap_stays():
    keys = np.r_[0:4000:2, 9000:9010]
    key_ranges = splitting.key_ranges(keys)
    assert len(key_ranges) == splitting.MAX_KEY_RANGES
    assert not splitting.outside(keys, key_ranges).any()
    assert splitting.outside(np.arange(4000, 9000), key_ranges).all()


def test_a_context_that_trained_the_model_does_not_evaluate_it_unless_most_come_back():
    unseen = np.arange(8) >= 4
    assert splitting.evaluation_rows(np.array([0, 1, 2, 3, 3, 4, 5, 6]), unseen).tolist() == [5, 6, 7]
    assert splitting.evaluation_rows(np.array([0, 1, 2, 3, 1, 2, 3, 4]), unseen).tolist() == [4, 5, 6, 7]


def test_subsampling_keeps_every_rare_reward_and_the_mean():
    data = dataset(range(10_000), rewards=[n % 50 == 0 for n in range(10_000)])
    rows, sampling_weight = splitting.subsample(data, np.arange(10_000), 2000, np.random.default_rng(0))
    assert len(rows) == pytest.approx(2000, rel=0.1)
    assert data.reward[rows].sum() == 200
    assert np.average(data.reward[rows], weights=sampling_weight) == pytest.approx(0.02, rel=0.1)
