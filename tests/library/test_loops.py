"""Ordinary loops against one plain process. The ranks run tests/ranks/loops.py."""

import json

import pytest

from bcgc_mpi import report
from tests.launch import scenarios

EXACT = [
    "attributes",
    "attribute_set_before_connecting",
    "pruning",
    "set_epoch",
    "teacher",
    "criterion",
    "grad_scaler",
    "values",
    "a_synced_object",
    "teacher_not_synced",
    "grad_scaler_not_synced",
    "class_attribute",
    "unseeded_split",
    "one_label_older",
    "cache_that_grows",
    "compiled_batch_norm",
    "hooks",
    "metrics",
]
#: Rank 0 computes every step of these, and its one notice has those words.
ON_RANK_0 = {
    "criterion_not_synced": ["gets a gradient", "sync=["],
    "buffers_that_passes_read_and_write": ["writes model.1.calls"],
    "queue": ["writes model.1.pointer"],
    "buffer_made_by_a_pass": ["writes model.1.last"],
    "observer": ["writes model.1.m"],
}
REFUSED = {
    "listed_in_another_order": ["Rank 2", "has other samples"],
    "loss_and_accuracy": ["does not add up", '{"loss": loss, "accuracy": accuracy}'],
    "mean_and_size": ["first part is a mean"],
    "mean_over_tokens": ["% from that of one pass", "(sum, count)", "not applied"],
}
AS_PLAIN = {"gap": pytest.approx(0, abs=1e-5), "said": [], "on_rank_0": 0}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    return scenarios("mpich", 4, "loops", folder) | {"folder": folder}


@pytest.mark.parametrize("name", EXACT)
def test_weights_buffers_and_metrics_are_one_processs(found, name):
    for outcome in found[name]:
        assert outcome == AS_PLAIN


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_be_wrong_stops_with_its_cause_and_remedy(found, name):
    for outcome in found[name]:
        assert all(words in outcome.get("error", "") for words in REFUSED[name]), outcome
        assert "\n" not in outcome["error"]


@pytest.mark.parametrize("name", ON_RANK_0)
def test_what_the_workers_cannot_share_is_exact_with_one_notice(found, name):
    for outcome in found[name]:
        (notice,) = outcome["said"]
        assert outcome["gap"] < 1e-5 and outcome["on_rank_0"] > 1
        assert all(words in notice for words in ON_RANK_0[name]), notice


def test_a_first_batchs_initialisation_is_rank_0s_and_needs_no_notice(found):
    assert found["first_batch_initialisation"] == [AS_PLAIN | {"on_rank_0": 1}] * 2


def test_a_contrastive_loss_may_be_cut_into_pieces_but_not_anywhere(found):
    *anywhere, in_pieces = found["contrastive"]
    assert in_pieces == AS_PLAIN
    for outcome in anywhere:
        assert "affect each other" in outcome["error"] and "(sum, count)" not in outcome["error"]


@pytest.mark.parametrize("name", ["randomness", "sixteen_bits"])
def test_there_is_no_false_alarm(found, name):
    for outcome in found[name]:
        assert (outcome["said"], outcome["on_rank_0"]) == ([], 0)


def test_the_checks_leave_rank_0_as_it_was(found):
    assert found["rank_0_is_left_alone"] == dict.fromkeys(
        ["weights", "attributes", "random state"], True
    )


def test_only_what_has_changed_is_sent(found):
    """Three workers, a mask of 1 MB with one change in step 4, and a frozen layer of 1 MB that
    only one of them lacks.
    """
    assert [round(sent / 1e6, 1) for sent in found["only_changes_travel"]] == [1, 0, 0, 0.8, 0]


def test_metrics_reach_the_run_folder_and_the_report(found):
    folder = found["folder"] / "metrics"
    last = json.loads((folder / "steps.jsonl").read_text().splitlines()[-1])
    assert last["metrics"] == json.loads((folder / "summary.json").read_text())["metrics"]
    assert list(last["metrics"]) == ["hits", "recall"]
    report.main([str(folder)])
    assert "<h3>recall</h3>" in (folder / "report.html").read_text()


def test_compiling_is_bounded_and_loses_no_worker(found):
    assert max(found["compiled"]) < 1e-5
    assert '"lost"' not in (found["folder"] / "compiled/events.jsonl").read_text()
    assert "on_rank_0" not in (found["folder"] / "compiled/steps.jsonl").read_text()
    counts = [json.loads((found["folder"] / f"compiles-{rank}").read_text()) for rank in (2, 3)]
    assert all(1 <= compiles <= 3 < sizes for compiles, sizes in counts), counts


def test_samples_are_loaded_in_parallel_and_a_step_ahead(found):
    assert found["loading"]["processes"] > 3
    assert found["loading"]["ahead"] > (103 - 24) / 2
    summary = json.loads((found["folder"] / "loading/summary.json").read_text())
    assert summary["max_gradient_error"] < 1e-5
