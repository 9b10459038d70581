"""Signals to real ranks, which run tests/ranks/faults.py. Each job ends with one frozen."""

import json
import re

import pytest

from tests.launch import mpirun, run, scenarios

pytestmark = pytest.mark.waits
FREEZES = [
    "own_code_with_two_frozen",
    "one_then_all_but_one",
    "frozen_halfway",
    "frozen_while_balanced",
    "ends_frozen",
]


@pytest.fixture(scope="module", params=["mpich", "tcp"])
def job(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    return scenarios(request.param, 5, "faults", folder, *FREEZES), folder


def test_frozen_workers_are_left_out_and_rejoin(job):
    found, _ = job
    assert found["one_then_all_but_one"]["workers"] == [4, 3, 4, 1, 1, 4]
    assert max(found["one_then_all_but_one"]["errors"]) < 1e-5
    assert re.search(r"rank 2 on \S+ is silent", found["output"])
    assert re.search(r"rank 2 on \S+ answers again", found["output"])


def test_a_users_code_passes_verify_with_two_workers_frozen(job):
    found, folder = job
    summary = json.loads((folder / "own-code/summary.json").read_text())
    assert (summary["plan"]["code"], summary["steps"]) == ("<_own_code>", 4)
    assert max(summary["max_gradient_error"], *found["own_code_with_two_frozen"]["errors"]) < 1e-5


def test_a_freeze_in_a_computation_or_a_message(job):
    found = job[0]["frozen_halfway"]
    assert found["workers"] == [4, 3, 4, 3, 4, 3, 4]
    assert max(found["errors"]) < 1e-5


def test_a_balanced_step_goes_on_without_a_frozen_worker_or_relay(job):
    for found in job[0]["frozen_while_balanced"]:
        assert set(found["workers"]) == {4}
        assert max(found["errors"]) < 1e-5


def test_everything_is_saved_although_a_rank_is_frozen_at_the_end(job):
    found, folder = job
    assert json.loads((folder / "last/summary.json").read_text())["steps"] == 2
    assert "ends without rank 4" in found["output"]


@pytest.mark.parametrize("mpi", ["ulfm", "ulfm-tcp"])
def test_killed_relays_and_workers_are_survived_with_ulfm(mpi, tmp_path):
    found = scenarios(mpi, 8, "faults", tmp_path, "killed_relays", "killed", "ends_frozen")
    relays = found["killed_relays"]
    assert (relays["workers"][0], relays["workers"][-1]) == (7, 5)
    assert max(relays["errors"]) < 1e-5
    assert found["killed"]["workers"] == [5, 4, 3, 2]
    assert max(found["killed"]["errors"] + found["ends_frozen"]["errors"]) < 1e-5
    assert re.search(r"rank 3 on \S+ has died", found["output"])


def test_a_death_in_the_middle_of_a_large_message_does_not_block_the_master(tmp_path):
    status, output = run(mpirun("ulfm-tcp", 13, "-m", "tests.ranks.deaths"), tmp_path, 60)
    assert (status, "12 deaths were noticed" in output) == (0, True), output


def test_a_connection_that_breaks_after_the_news_of_a_death_does_not_abort_the_master(tmp_path):
    status, output = run(mpirun("ulfm-tcp", 3, "-m", "tests.ranks.late_break"), tmp_path, 60)
    assert (status, "2 deaths were noticed" in output) == (0, True), output
