"""Each framework under mpirun, against its own run in one process."""

import functools
import json
import subprocess
import sys

import pytest
import torch

from tests.launch import run, scenarios
from tests.ranks.common import distance

BOTH = ["stopped", "resumed", "again", "bf16", "frozen"]
RUNS = [
    *(("lightning_fits", name) for name in BOTH),
    *(("trainer_runs", name) for name in [*BOTH, "spans", "own", "lora"]),
]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    @functools.cache
    def folders(module):
        alone, job = tmp_path_factory.mktemp("alone"), tmp_path_factory.mktemp("job")
        status, output = run([sys.executable, "-m", f"tests.ranks.{module}"], alone)
        assert status == 0, output
        return alone, job, scenarios("mpich", 3, module, job)

    return folders


def saved(folder, name, rank=0):
    return json.loads((folder / f"{name}-{rank}.json").read_text())


@pytest.mark.parametrize(("module", "name"), RUNS)
def test_weights_and_logged_figures_are_one_processs_on_every_rank(launch, module, name):
    alone, job, _ = launch(module)
    expected, ranks = saved(alone, name), [saved(job, name, rank) for rank in range(3)]
    tolerance = 3e-2 if name == "bf16" else 1e-4
    assert [found["zero"] for found in ranks] == [True, False, False]
    for found in ranks:
        assert (
            distance(*(torch.tensor(one["weights"]) for one in (found, expected))) < tolerance / 3
        )
        assert found["steps"] == expected["steps"] < 30
        assert found["val_loss"] == pytest.approx(expected["val_loss"], rel=tolerance)
    assert len(expected["logged"]) > 15
    for ours, theirs in zip(ranks[0]["logged"], expected["logged"], strict=True):
        assert ours == [*theirs[:2], pytest.approx(theirs[2], rel=tolerance, abs=tolerance / 10)]


@pytest.mark.parametrize("module", ["lightning_fits", "trainer_runs"])
def test_there_is_no_false_alarm(launch, module):
    alarms = ["Rank 0 computes", "after another", "Looking for changes"]
    assert not any(alarm in launch(module)[2]["output"] for alarm in alarms), launch(module)[2][
        "output"
    ]


def test_lightning_tests_the_best_checkpoint_on_every_rank(launch):
    alone, job, _ = launch("lightning_fits")
    assert all(
        saved(job, "tested", rank) == pytest.approx(saved(alone, "tested"), rel=1e-4)
        for rank in range(3)
    )


def test_lora_moves_only_its_trained_weights(launch):
    sent, model = launch("trainer_runs")[2]["lora"]
    assert sent < model / 8


def test_what_cannot_work_is_refused_with_the_reason(launch):
    assert "automatic optimization" in launch("lightning_fits")[2]["manual"]
    assert "deepspeed shards the model" in launch("trainer_runs")[2]["refusal"]


@pytest.mark.parametrize("extra", ["lightning", "transformers"])
def test_without_its_extra_an_import_says_what_to_install(extra):
    code = f"import sys; sys.modules['{extra}'] = None; import bcgc_mpi.integrations.{extra}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert f'pip install ".[{extra}]"' in done.stderr.splitlines()[-1]
