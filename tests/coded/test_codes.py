import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi.coded.codes import CODES


def decode(code, order):
    """Each part's total weight in the decoded sum, and how many arrivals that took."""
    decoder, totals = code.decoder(), np.zeros(len(code.edges) - 1)

    def add(weights):
        for worker, weight in weights.items():
            totals[code.parts(worker)] += weight * code.row(worker)

    for count, worker in enumerate(order, 1):
        if decoder.wants(worker, ()):
            add(decoder.add(worker))
        if decoder.done:
            return totals, count
    add(decoder.settle())
    return totals, len(order) if decoder.done else None


@pytest.mark.parametrize("name", CODES)
@pytest.mark.parametrize("workers", range(1, 11))
def test_every_set_of_all_but_s_workers_decodes(name, workers):
    for level in CODES[name].levels(workers):
        code = CODES[name].build(workers, level)
        for survivors in itertools.combinations(range(workers), workers - level):
            totals, count = decode(code, survivors)
            assert count is not None
            assert np.abs(totals - 1).max() < 1e-8


@given(st.sampled_from(list(CODES)), st.integers(1, 60), st.randoms(use_true_random=False))
def test_any_order_of_arrival_decodes_when_the_model_says(name, workers, random):
    code = CODES[name].build(workers, random.choice(CODES[name].levels(workers)))
    order = random.sample(range(workers), workers)
    totals, count = decode(code, order)
    assert np.abs(totals - 1).max() < 1e-7
    modelled = code.arrivals(np.argsort(order)[None] + 1.0).max()
    assert modelled <= count <= modelled + code.amplifies


def test_too_few_results_do_not_decode():
    assert decode(CODES["cyclic"].build(8, 3), [0, 2, 4, 6])[1] is None
    assert decode(CODES["repetition"].build(8, 3), [0, 1, 2, 3])[1] is None


def test_a_badly_conditioned_set_waits_for_one_more_result():
    code, rng = CODES["cyclic"].build(40, 20), np.random.default_rng(0)
    counts = [decode(code, rng.permutation(40).tolist())[1] for _ in range(600)]
    assert 0 < counts.count(21) < 100
    assert counts.count(20) + counts.count(21) == 600


def test_parts_follow_the_capacities():
    code = CODES["repetition"].build(3, 0, (1.0, 1.0, 2.0))
    assert code.edges.tolist() == [0, 0.25, 0.5, 1]


def test_a_careful_decoder_waits_rather_than_amplify_rounding():
    code, rng = CODES["cyclic"].build(20, 8), np.random.default_rng(0)

    def worst(careful):
        found = []
        for _ in range(50):
            decoder, weights = code.decoder(), {}
            decoder.careful = careful
            for worker in rng.permutation(20).tolist():
                weights = weights or decoder.add(worker)
            found.append(np.linalg.norm(list(weights.values())))
        return max(found)

    assert worst(careful=True) < worst(careful=False) / 5
