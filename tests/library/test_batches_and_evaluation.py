"""The ranks run tests/ranks/batches.py."""

import pytest

from tests.launch import scenarios


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return scenarios("mpich", 4, "batches", tmp_path_factory.mktemp("job"))


@pytest.mark.parametrize("name", ["any_loader", "a_frozen_worker"])
def test_gradients_and_outputs_are_plain_autograds(found, name):
    assert len(found[name]) >= 28 and max(found[name]) < 1e-4


def test_a_worker_is_sent_only_its_rows(found):
    assert 0 < found["only_its_rows_travel"] <= 30


def test_evaluation_counts_each_sample_once_and_keeps_their_order(found):
    assert len(found["validation"]) == 21
    for metrics, expected, order, untouched in found["validation"]:
        assert metrics == pytest.approx(expected, rel=1e-5)
        assert order == list(range(101)) and untouched


def test_a_batch_that_cannot_be_cut_is_refused_with_the_part(found):
    uneven, nothing, number = found["refusals"]
    assert uneven.startswith("batch['z'] has 5 entries") and "12 samples" in uneven
    assert "needs a batch" in nothing and "no tensor" in number


def test_a_data_set_may_have_billions_of_samples(found):
    assert [gap < 1e-5 and index > 2**32 for gap, index in found["billions_of_windows"]] == [
        True
    ] * 2
