"""Trainers' scripts under mpirun, each against the stock trainer. See tests/ranks/*_scripts.py."""

import functools
import json
import sys
from pathlib import Path

import pytest
import torch

from bcgc_mpi.state.ownership import Ownership
from tests.launch import scenarios
from tests.ranks.common import distance

LIGHTNING, TRAINER = "lightning_scripts", "trainer_scripts"
SILENT = {
    LIGHTNING: """figures_of_each_batch loaders_of_unlike_sizes_and_a_stream the_older_package
        hooks_that_change_nothing_that_a_step_reads gradients_enabled_by_a_hook
        a_list_that_grows_over_all_epochs
        attributes_set_in_configure_optimizers predictions_of_a_frozen_model
        the_tuner_and_a_caught_exception class_weights_with_accumulation""",
    TRAINER: """sft_with_packing sft_with_lora dpo reward_model sequence_to_sequence
        sentence_embeddings a_counter_in_whole_batches class_weights_with_accumulation
        sft_with_offloading outputs_of_any_shape evaluating_an_adapter_and_in_bfloat16""",
}
TOLD = [
    (LIGHTNING, "one_batch_for_each_step", ["1 of 2", "size of 6 and accumulate_grad_batches=2"]),
    (LIGHTNING, "class_weights_as_a_pair", ["stay whole"]),
    (LIGHTNING, "a_hook_that_changes_the_model_between_batches", ["changes model.gain"]),
    (LIGHTNING, "a_hook_that_changes_each_batch", ["one after another", "changes the batch"]),
    (TRAINER, "one_batch_for_each_step", ["size=5 and gradient_accumulation_steps=2"]),
    (TRAINER, "class_weights_as_a_pair", ["stay whole"]),
    (TRAINER, "pooling_over_the_padding_in_bfloat16", ["stay whole"]),
    (TRAINER, "a_counter_that_the_step_computes_with", ["Rank 0 computes", "trainer.calls"]),
    (TRAINER, "an_adversarial_training_step", ["one after another", "own training_step"]),
]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    @functools.cache
    def found(module):
        folder = tmp_path_factory.mktemp("job")
        return scenarios("mpich", 3, module, folder, seconds=400) | {"folder": folder}

    return found


@pytest.mark.parametrize(
    ("module", "name"), [(module, name) for module in SILENT for name in SILENT[module].split()]
)
def test_weights_and_figures_are_the_stock_trainers_and_nothing_is_said(launch, module, name):
    assert launch(module)[name] == {"differences": [], "said": [], "on_rank_0": 0}


@pytest.mark.parametrize(("module", "name", "words"), TOLD)
def test_what_cannot_be_shared_is_still_right_and_is_told_once(launch, module, name, words):
    found = launch(module)[name]
    (warning,) = found["said"]
    assert found["differences"] == [] and all(word in warning for word in words), found


def on_each_rank(found, name):
    return [(found["folder"] / name.format(rank)).read_text() for rank in range(3)]


def test_every_rank_gets_the_tuners_findings_and_outlives_a_caught_exception(launch):
    assert len(set(on_each_rank(launch(LIGHTNING), "tuned-{}.json"))) == 1


def test_float16_skips_the_steps_that_stock_skips(launch):
    for theirs, ours in launch(LIGHTNING)["float16_skips_the_steps_that_stock_skips"]:
        assert ours == theirs and theirs[-1] < 2**20


def steps(folder):
    return [json.loads(line)["step"] for line in (folder / "steps.jsonl").read_text().splitlines()]


@pytest.mark.parametrize(
    ("module", "name"), [(LIGHTNING, "one_record_and_one_stream_of_seeds"), (TRAINER, "many_calls")]
)
def test_noise_follows_the_frameworks_seed_and_goes_on_after_a_resume(launch, module, name):
    first, resumed, other = map(torch.tensor, launch(module)[name])
    assert distance(resumed, first) < 1e-6 < 1e-4 < distance(other, first)


def test_a_batch_that_is_computed_anew_repeats_no_earlier_draw(launch):
    draws = launch(LIGHTNING)["draws_after_a_stale_batch"]
    assert len(set(draws)) == len(draws) == 14


def test_the_record_of_training_outlives_a_test_a_resume_and_a_second_call(launch):
    folder = launch(LIGHTNING)["folder"]
    assert steps(folder / "resumed") == steps(folder / "once") == [3, 6, 7, 10, 13, 14]
    folder = launch(TRAINER)["folder"]
    assert steps(folder / "record") == [4, 8, 10, 16, 20, 22]
    assert steps(folder / "again") == [4, 8, 10, 16, 20, 22, 26, 30, 32, 38, 42, 44]


def test_workers_keep_their_rank_and_no_neftune_hook(launch):
    after = map(json.loads, on_each_rank(launch(TRAINER), "after-{}.json"))
    assert list(after) == [[0, True, True], [0, False, False], [0, False, False]]


def test_data_can_be_prepared_once_for_all_hosts(launch):
    assert launch(LIGHTNING)["data_prepared_once_on_any_host"] == ["0"]


def test_lightnings_devices_are_the_ones_that_were_named(launch):
    assert on_each_rank(launch(LIGHTNING), "device-{}") == ["cuda:2", "cuda:3", "cuda:2"]


def test_what_cannot_work_is_refused_at_the_start(launch):
    assert "ModelPruning rebuilds layers" in launch(LIGHTNING)["pruning"]
    searching, other, generating, bypassing = launch(TRAINER)["refusals"]
    assert "other trials on each rank" in searching and "generates its batches" in generating
    assert "not int" in other and "without a call of compute_loss" in bypassing


def test_each_worker_has_a_gpu_where_mpich_deals_the_last_rank_to_the_first_node(monkeypatch):
    from bcgc_mpi.library.port import device_number

    for node in ([0, 1, 2, 3, 8], [4, 5, 6, 7]):
        taken = {}
        for place, rank in enumerate(node):
            variables = {"PMI_RANK": str(rank), "PMI_SIZE": "9", "MPI_LOCALRANKID": str(place)}
            monkeypatch.setattr("os.environ", variables)
            taken[rank] = device_number(4)
        assert sorted(number for rank, number in taken.items() if rank) == [0, 1, 2, 3]


def test_training_arguments_name_the_ranks_gpu_although_cuda_has_started(monkeypatch):
    from transformers import TrainingArguments

    from bcgc_mpi.integrations.transformers_ranks import know_device

    arguments, current = TrainingArguments("unused", use_cpu=True), []
    monkeypatch.setenv("MPI_LOCALRANKID", "2")
    monkeypatch.setattr(TrainingArguments, "device", property(lambda _: torch.device("cuda:0")))
    for name, answer in {"is_available": True, "is_initialized": True, "device_count": 4}.items():
        monkeypatch.setattr(torch.cuda, name, lambda answer=answer: answer)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    know_device()
    assert current == [torch.device("cuda:2")]
    assert arguments.device == current[-1] == torch.device("cuda:2")


@pytest.mark.parametrize("installed", [True, False])
def test_a_library_outside_the_venv_is_not_taken_for_the_users_code(installed, monkeypatch):
    Path("elsewhere").mkdir()
    Path("elsewhere/inner.py").touch()
    if installed:
        Path("elsewhere-1.0.dist-info").mkdir()
        Path("elsewhere-1.0.dist-info/RECORD").write_text("elsewhere/inner.py,,\n")
    module = type(sys)("elsewhere.inner")
    module.__file__ = str(Path("elsewhere/inner.py").absolute())
    monkeypatch.setitem(sys.modules, "elsewhere.inner", module)
    assert Ownership([]).owns("elsewhere.inner") != installed
