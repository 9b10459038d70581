"""Codes given as matrices, against the closed forms of their errors."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi import InputError
from bcgc_mpi.coded.codes import CODES, approximate
from bcgc_mpi.coded.codes.matrix import Matrix, undecodable
from bcgc_mpi.planning.plan import as_rows


def decoded(matrix, arrivals, allowed=True):
    """Each subset's weight in the decoded sum, and the residual."""
    workers = len(matrix)
    decoder = Matrix("mine", as_rows(matrix, workers), workers - len(arrivals), allowed).decoder()
    *early, weights = map(decoder.add, arrivals)
    assert decoder.done and not any(early)
    return sum(weight * matrix[worker] for worker, weight in weights.items()), decoder.residual


@pytest.mark.parametrize(("workers", "load", "results"), [(8, 2, 4), (12, 3, 5), (6, 1, 4)])
def test_erasurehead_misses_a_part_when_its_whole_group_straggles(workers, load, results):
    """A part is missed with chance C(N − load, r) / C(N, r), and the others count once."""
    matrix, residuals = approximate.erasurehead(workers, load), []
    for arrivals in itertools.combinations(range(workers), results):
        weights, residual = decoded(matrix, arrivals)
        assert weights == pytest.approx(matrix[list(arrivals)].any(axis=0).astype(float))
        residuals.append(residual)
    chance = math.comb(workers - load, results) / math.comb(workers, results)
    assert np.mean(residuals) == pytest.approx(chance)


def test_ignoring_stragglers_leaves_out_their_share():
    weights, residual = decoded(approximate.ignore_stragglers(5), [4, 0, 2])
    assert weights == pytest.approx([1, 0, 1, 0, 1]) and residual == pytest.approx(2 / 5)


@pytest.mark.parametrize("load", [3, 6, 12])
def test_the_bernoulli_code_is_no_worse_than_with_one_step_decoding(load):
    """With all weights N / (r·load), the mean residual is N / (r·load) · (1 − load / N)."""
    workers, results, one_step, residuals = 40, 30, [], []
    for seed in range(200):
        matrix = approximate.bernoulli(workers, load, seed)
        one_step.append(np.mean((matrix[:results].sum(0) * workers / results / load - 1) ** 2))
        residuals.append(decoded(matrix, range(results))[1])
    expected = workers / results / load * (1 - load / workers)
    assert np.mean(one_step) == pytest.approx(expected, rel=0.06)
    assert all(np.array(residuals) <= one_step)


@given(st.integers(2, 14), st.randoms(use_true_random=False))
def test_an_exact_matrix_decodes_from_any_results_and_not_from_fewer(workers, random):
    redundancy = random.randrange(1, workers)
    matrix = CODES["cyclic"].build(workers, redundancy).matrix
    rows = as_rows(matrix, workers)
    assert not undecodable(rows, redundancy)
    assert redundancy + 1 == workers or undecodable(rows, redundancy + 1)
    arrivals = random.sample(range(workers), workers - redundancy)
    assert decoded(matrix, arrivals, allowed=False)[0] == pytest.approx(1, abs=1e-6)


def test_a_failure_that_was_not_found_beforehand_is_an_error_in_its_step():
    with pytest.raises(InputError, match=r"mine.*without the rows \[1\].*--approximate"):
        decoded(np.eye(3), [0, 2], allowed=False)
