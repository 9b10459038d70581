import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi import InputError
from bcgc_mpi.coded.blocks import BlockTask, Task
from bcgc_mpi.coded.tasks import schedule
from bcgc_mpi.passes.batch import Cuts
from bcgc_mpi.passes.samples.ring import Epochs, Ring


@given(st.integers(1, 500), st.integers(1, 600), st.integers(1, 20))
def test_an_epoch_has_each_sample_once_in_balanced_batches(samples, size, workers):
    ring = Ring(samples)
    batches = list(Epochs(ring, 0).next_epoch(size, drop_last=False))
    assert sorted(index for batch in batches for index in batch) == list(range(samples))
    assert {len(batch) for batch in batches[:-1]} <= {size}
    for batch in batches:
        counts = np.bincount(ring.positions(batch) * workers // samples, minlength=workers)
        assert np.abs(counts - len(batch) / workers).max() < 3


def test_the_order_resumes_and_changes_with_the_epoch_and_the_seed():
    epochs, resumed = Epochs(Ring(100), 1), Epochs(Ring(100), 1)
    first, second = (list(epochs.next_epoch(16, False)) for _ in range(2))
    resumed.restore(1, 32)
    assert list(resumed.next_epoch(16, False)) == second[2:]
    assert second != first != list(Epochs(Ring(100), 2).next_epoch(16, False))


@pytest.mark.parametrize("indices", [[], [1.5], [[1]], [True], [10], [-11]])
def test_bad_indices_are_refused(indices):
    with pytest.raises(InputError):
        Ring(10).positions(indices)


def test_by_coordinates_each_subset_is_computed_once_and_only_when_due():
    edges = np.arange(5) / 4
    blocks = [
        BlockTask(1, edges, dict.fromkeys([3, 0, 1][: s + 1], 1.0), True, 0) for s in range(3)
    ]
    passes = schedule(
        Task("coordinates", tuple(blocks), 99, 8, False), Cuts.by_position(np.arange(8))
    )
    found = [[(one.rows.tolist(), list(one.weights)) for one in own] for own in passes]
    assert found == [[([6, 7], [0, 1, 2])], [([0, 1], [1, 2])], [([2, 3], [2])]]
