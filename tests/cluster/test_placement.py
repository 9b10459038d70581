import json
import os
import re
import sys
from pathlib import Path

import pytest

from bcgc_mpi.cluster.host.environment import whole_cores
from bcgc_mpi.cluster.master.placement import Placement
from bcgc_mpi.cluster.transport.interface import Machine
from tests.launch import mpirun, run
from tests.members import members_on


def machine(name="one", quota=8):
    return Machine("host", name, "", "cpu", list(range(8)), quota, quota)


def test_each_machines_cores_are_shared_among_its_workers():
    machines = [machine(), machine(), machine("two"), machine("three", quota=2)]
    shared = Placement(members_on(machines), machine())
    assert [shared.cores_of_master(), *map(shared.share_of_cores, machines)] == [8, 4, 4, 8, 2]


THREADS = """
import json, torch, bcgc_mpi
def loss_fn(model, batch):
    return {"loss": model(batch[0]).sum(), "threads": torch.get_num_threads()}
found = []
for chosen in (None, None, 3):
    if chosen:
        torch.set_num_threads(chosen)
    data = torch.utils.data.TensorDataset(torch.ones(4, 1))
    with bcgc_mpi.connect(torch.nn.Linear(1, 1), loss_fn, data, check=False) as master:
        if master:
            master.backward()
            found.append(master.metrics["threads"])
            json.dump(found, open("found.json", "w"))
"""


@pytest.mark.parametrize("variable", [None, "1"])
def test_a_lone_worker_uses_every_core_unless_the_user_has_set_a_number(variable):
    Path("script.py").write_text(THREADS)
    variables = {"OMP_NUM_THREADS": variable, "MKL_NUM_THREADS": None}
    status, output = run(mpirun("mpich", 2, "script.py"), env=variables)
    assert status == 0, output
    usual = 1 if variable else whole_cores()
    assert json.loads(Path("found.json").read_text()) == [usual, usual, 3]


def test_a_lone_worker_keeps_to_one_thread_if_its_script_says_so():
    Path("script.py").write_text(THREADS.replace("None, None, 3", "1,"))
    variables = {"OMP_NUM_THREADS": None, "MKL_NUM_THREADS": None}
    status, output = run(mpirun("mpich", 2, "script.py"), env=variables)
    assert (status, json.loads(Path("found.json").read_text())) == (0, [1]), output


def test_rank_0_keeps_the_threads_that_its_script_has_set():
    script = THREADS.replace('master.metrics["threads"]', "torch.get_num_threads()")
    Path("script.py").write_text(script.replace("None, None, 3", "1,"))
    command = [sys.executable, "-m", "bcgc_mpi", "run", "-n", 3, "--interface", "lo", "script.py"]
    status, output = run(command, env={"OMP_NUM_THREADS": None, "MKL_NUM_THREADS": None})
    assert status == 0, output
    assert json.loads(Path("found.json").read_text()) == [1]


PRIORITY = """
import os, torch, bcgc_mpi
def loss_fn(model, batch):
    return {"loss": model(batch).mean(), "niceness": os.nice(0)}
for inject in ("off", "measured"):
    options = {"cut": "always", "check": False, "inject": inject, "slowdown": 1}
    with bcgc_mpi.connect(torch.nn.Linear(1, 1), loss_fn, **options) as master:
        if master:
            master.backward(torch.ones(4, 1))
            print("workers give way by", round(master.metrics["niceness"]) - os.nice(0))
"""


def test_crowded_workers_lower_their_priority_only_while_slowdowns_are_injected():
    Path("script.py").write_text(PRIORITY)
    core = str(min(os.sched_getaffinity(0)))
    status, output = run(["taskset", "-c", core, *mpirun("mpich", 3, "script.py")])
    assert (status, re.findall(r"give way by (\d+)", output)) == (0, ["0", "10"]), output


def test_workers_that_just_fill_the_cores_may_still_use_any_of_them():
    script = PRIORITY.replace("os.nice(0)", "len(os.sched_getaffinity(0))")
    Path("script.py").write_text(script)
    two = ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))
    status, output = run(["taskset", "-c", two, *mpirun("mpich", 3, "script.py")])
    assert (status, re.findall(r"give way by (\S+)", output)) == (0, ["0", "0"]), output
