import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi.backend.randomness import LOADING, borrowed, reseed
from bcgc_mpi.passes.batch import Cuts
from bcgc_mpi.state.contents import Tensor
from bcgc_mpi.state.look import sums_on_device


@given(st.lists(st.integers(0, 500), min_size=1, max_size=80), st.integers(1, 5), st.data())
def test_any_cut_keeps_groups_whole_and_in_order_and_has_each_sample_once(lengths, group, data):
    size = len(lengths)
    cuts = Cuts.in_groups(np.arange(size), group)
    if data.draw(st.booleans()):
        cuts = cuts.by_length(np.array(lengths), data.draw(st.integers(1, 9)))
    ends = sorted(data.draw(st.sets(st.integers(0, cuts.rows))) - {0, cuts.rows})
    passes = [one for rows in np.split(np.arange(cuts.rows), ends) for one in cuts.passes(rows)]
    assert sorted(np.concatenate(passes)) == list(range(size))
    owner = {slot: number for number, slots in enumerate(passes) for slot in slots}
    assert all(owner[slot] == owner[slot - slot % group] for slot in range(size))
    assert all((np.diff(slots) > 0).all() for slots in passes)


def test_like_lengths_leave_little_padding():
    lengths = np.random.default_rng(0).integers(1, 14, 64) ** 2
    cuts = Cuts.in_groups(np.arange(64), 1).by_length(lengths, 2)
    halves = [cuts.passes(rows) for rows in np.array_split(np.arange(cuts.rows), 2)]
    padded = [sum(len(slots) * lengths[slots].max() for slots in own) for own in halves]
    assert sum(padded) < 1.3 * lengths.sum() and max(padded) < 1.15 * min(padded)


def test_streams_do_not_repeat_as_32_bits_would_and_loading_has_its_own():
    def draw(*key, **purpose):
        reseed(*key, **purpose)
        return torch.initial_seed(), np.random.bytes(8)

    with borrowed():
        draws = [draw(0, step, 0, purpose=own) for step in range(99) for own in ("", LOADING)]
    assert len({one for pair in draws for one in pair}) == 396
    assert max(seed for seed, _ in draws) > 2**60


@given(st.integers(2, 40_000), st.data())
def test_a_mark_tells_any_two_values_that_have_changed_places(size, data):
    values, (a, b) = (
        torch.arange(float(size)),
        data.draw(st.sets(st.integers(0, size - 1), min_size=2, max_size=2)),
    )
    before = Tensor(values).measure(), sums_on_device(values)
    values.data[[a, b]] = values[[b, a]]
    assert Tensor(values).measure() != before[0] and not sums_on_device(values).equal(before[1])
