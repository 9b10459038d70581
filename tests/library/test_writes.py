"""What passes write, and what cuts do. The ranks run tests/ranks/ordinary.py."""

import pytest

from tests.launch import scenarios

EXACT = [
    "spectral_norm_and_validation_in_inference_mode",
    "adversarial_inputs_made_in_place",
    "packed_sequences",
    "nothing_to_count",
    "pairs",
    "like_lengths",
    "carried_state",
    "mining_by_loss",
    "labels_corrected_in_a_long_list",
]
#: Rank 0 computes steps of these, and its one notice has those words.
ON_RANK_0 = {
    "teacher_logits_cached_by_sample": "writes cache",
    "weights_made_for_each_size": "writes model.ones",
    "temporal_ensembling": "writes targets",
    "weights_clipped_late": "writes the weight model.0.weight",
}
REFUSED = {
    "pairs_that_are_cut": "multiple_of",
    "a_metric_that_is_a_sum": "the metric 'seen'",
    "synchronised_batch_norm": "SyncBatchNorm 1",
    "batch_norm": "cut=32",
}
AS_PLAIN = {"gap": pytest.approx(0, abs=1e-5), "said": [], "on_rank_0": 0}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return scenarios("mpich", 4, "ordinary", tmp_path_factory.mktemp("job"))


@pytest.mark.parametrize("name", EXACT)
def test_it_is_one_processs_and_nothing_is_said(found, name):
    for outcome in found[name]:
        assert outcome == AS_PLAIN


@pytest.mark.parametrize("name", ON_RANK_0)
def test_what_the_workers_cannot_share_is_exact_with_one_notice(found, name):
    for outcome in found[name]:
        (notice,) = outcome["said"]
        assert outcome["gap"] < 1e-5 and ON_RANK_0[name] in notice


@pytest.mark.parametrize(
    "name", ["features_kept_by_hooks", "auxiliary_loss_in_an_attribute", "a_rare_record"]
)
def test_what_a_pass_keeps_is_exact_and_pieces_stay_on_the_workers(found, name):
    anywhere, in_pieces = found[name]
    assert max(anywhere["gap"], in_pieces["gap"]) < 1e-5
    assert in_pieces["said"] == [] and in_pieces["on_rank_0"] <= 1


@pytest.mark.parametrize("name", REFUSED)
def test_a_false_declaration_is_refused_and_pieces_are_exact(found, name):
    anywhere, *in_pieces = found[name]
    assert REFUSED[name] in anywhere["error"] and "not applied" in anywhere["error"]
    assert in_pieces == [AS_PLAIN] * len(in_pieces)


def test_any_write_is_exact(found):
    assert len({tuple(drawn) for drawn, _ in found["drawn_writes"]}) > 25
    for (where, how, since), outcome in found["drawn_writes"]:
        assert outcome["gap"] < 1e-5, (where, how, since)
        assert outcome["on_rank_0"] <= 1 or how == "large", (where, how, since)
