"""What a step moves, and devices that misbehave. The ranks run tests/ranks/device_traffic.py."""

import pytest
import torch

from bcgc_mpi.backend.devices import is_device_fault
from tests.launch import mpirun, run, scenarios

pytestmark = pytest.mark.skipif(not hasattr(torch._C, "_acc"), reason="no back ends in Python")
# Batches, losses and the look's sums.
CRUMBS = 0.03


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return scenarios("mpich", 4, "device_traffic", tmp_path_factory.mktemp("job"))


def moved(rank, way):
    return sum(models for name, models in rank.items() if way in name)


def test_on_one_host_no_model_crosses_to_the_host(found):
    for rank in found["on_one_host"]:
        assert moved(rank, "down") + moved(rank, "up") < 2 * CRUMBS, rank
        assert not rank["waits"]
    assert all(moved(worker, "up") for worker in found["on_one_host"][1:]), "It had no batch."


def test_between_hosts_a_model_crosses_once_each_way_through_pinned_memory(found):
    for ranks in found["between_hosts"]:
        for rank in ranks:
            assert 0.5 < moved(rank, "down") <= 1.1 and 0.5 < moved(rank, "up") <= 1.1, rank
            assert moved(rank, "pageable") < CRUMBS / 10 and not rank["waits"], rank


def test_memory_that_cannot_be_shared_costs_a_notice_and_no_result(found):
    assert len(found["refusals"]) == 16 and max(found["refusals"]) < 1e-5
    assert found["output"].count("Rank 0 cannot share device memory with") == 4


def test_a_gradient_outlives_the_memory_that_cuda_graphs_take_back(found):
    assert max(found["graphs"]) < 1e-5


def test_rank_0s_comparisons_keep_to_micro_batch_and_give_memory_back(found):
    largest, emptied = found["comparisons"]
    assert largest == 8 and emptied


def test_a_worker_whose_device_fails_is_dropped_for_good(found):
    assert len(found["fault"]) == 16 and max(found["fault"]) < 1e-5
    assert found["output"].count("has lost its device") == 1
    assert "ECC error encountered); going on with 2 workers" in found["output"]
    assert "Starting without" not in found["output"]


def test_the_job_ends_when_every_device_has_failed():
    script = """
import torch, bcgc_mpi
def loss_fn(model, batch):
    raise RuntimeError("CUDA error: uncorrectable ECC error encountered")
bcgc_mpi.start(torch.nn.Linear(2, 1), loss_fn).backward(torch.ones(4, 2))
"""
    status, output = run(mpirun("mpich", 3, "-c", script))
    assert status and "Every worker has died" in output


@pytest.mark.parametrize(
    ("text", "is_fault"),
    [
        ("CUDA error: uncorrectable NVLink error detected during the execution", True),
        ("CUDA error: unspecified launch failure", True),
        ("CUDA error: CUDA-capable device(s) is/are busy or unavailable", True),
        ("CUDA error: device-side assert triggered", False),
        ("CUDA error: an illegal memory access was encountered", False),
        ("CUDA error: out of memory", False),
    ],
)
def test_a_fault_of_the_script_is_not_taken_for_the_devices(text, is_fault):
    assert is_device_fault(RuntimeError(text)) == is_fault
