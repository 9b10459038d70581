"""Workers on another device than rank 0's. The ranks run tests/ranks/devices.py."""

import itertools
import json

import pytest
import torch

from bcgc_mpi import InputError
from bcgc_mpi.backend.devices import device_for, hardware
from bcgc_mpi.cluster.master.placement import Placement
from bcgc_mpi.cluster.transport.interface import Machine
from tests.launch import scenarios
from tests.members import members_on

ANYWHERE = [
    "every_path",
    "workers_that_differ",
    "nested_batches_and_changes",
    "another_default_device",
    "all_on_devices",
]
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.fixture(
    scope="module", params=["toy", pytest.param("cuda", marks=[pytest.mark.cuda, NO_GPU])]
)
def found(request, tmp_path_factory):
    if request.param == "toy" and not hasattr(torch._C, "_acc"):
        pytest.skip("this torch has no back ends in Python")
    folder = tmp_path_factory.mktemp("job")
    names = (
        []
        if request.param == "toy"
        else [*ANYWHERE, "dropout", "random_state_is_kept", "autocast_of_rank_0"]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DEVICE", request.param)
        return scenarios("mpich", 4, "devices", folder, *names) | {"folder": folder}


@pytest.mark.parametrize("name", ANYWHERE)
def test_the_gradient_is_exact(found, name):
    assert max(found[name]) < 1e-5


def test_the_devices_own_generator_is_seeded_and_given_back(found):
    uncoded, cyclic = found["dropout"]
    assert cyclic == pytest.approx(uncoded, rel=1e-5)
    assert found["random_state_is_kept"]


@pytest.mark.parametrize("found", ["toy"], indirect=True)
def test_a_pass_on_a_device_begins_while_its_weights_arrive(found):
    worst, began_early = found["overlap"]
    assert worst < 1e-5 and began_early


def test_rank_0s_autocast_holds_for_the_workers_devices(found):
    assert found["autocast_of_rank_0"] == [0, 1]


def test_tf32_counts_as_other_hardware(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "a GPU")
    assert hardware(torch.device("cuda")).endswith("a GPU, TF32")
    assert "TF32" not in hardware(torch.device("cpu"))


def test_verify_and_the_self_check_raise_no_false_alarm(found):
    assert "from plain autograd's" not in found["output"]
    assert "--verify cannot compare" in found["output"]
    assert "cyclic code amplifies" in found["output"]


@pytest.mark.parametrize("found", ["toy"], indirect=True)
def test_passes_are_timed_to_their_end(found):
    last = json.loads((found["folder"] / "timed/timeline.jsonl").read_text().splitlines()[-1])
    assert sum(own["passes"] for own in last["work"].values()) >= 3 * 21
    assert min(last["seconds_per_sample"].values()) >= 0.02 / 5


@pytest.mark.parametrize("found", ["toy"], indirect=True)
def test_an_injected_slowdown_counts_the_devices_time(found):
    assert found["slowed_down"] > 3.9 * 0.05


@pytest.mark.parametrize("found", ["toy"], indirect=True)
def test_an_overflow_under_a_gradient_scaler_is_no_contradiction(found):
    scales = found["overflows"]
    assert scales[0] == 2.0**23 and any(a < b for a, b in itertools.pairwise(scales))


@pytest.mark.parametrize("found", ["toy"], indirect=True)
def test_a_function_that_was_compiled_before_the_start_stays_compiled(found):
    assert found["compiled_before"] == [1] * 8


def test_containers_on_one_machine_take_different_gpus():
    pods = [Machine(f"pod-{n}", machine, "", "cpu", [0], 1, 1) for n, machine in enumerate("aaab")]
    peers = members_on(pods)
    places = map(Placement(peers, pods[0]).local_rank, peers.values())
    chosen = [device_for("cuda", place, {"cuda": 2}, "") for place in places]
    assert chosen == ["cuda:0", "cuda:1", "cuda:0", "cuda:0"]
    with pytest.raises(InputError, match="sees 0 such GPUs"):
        device_for("mps", 0, {"cuda": 2}, "rank 1")
