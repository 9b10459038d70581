"""`start`: scripts as people write them, and each way in which one can end."""

import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from bcgc_mpi import report
from tests.launch import Job, mpirun, run, tool
from tests.ranks.common import distance, flat

#: The lines that each script changes, beside the import.
CHANGED = {"windows": 2, "loader": 2, "padded_text": 3, "hidden_state": 4}


def result_of(text):
    exec(compile(text, "script.py", "exec"), {"__name__": "__main__"})
    return result()


def result():
    found = flat(one.detach() for one in torch.load("result.pt"))
    os.remove("result.pt")
    return found


@pytest.mark.parametrize("name", CHANGED)
def test_a_moved_script_equals_the_original_with_workers_and_alone(name):
    moved = (path := Path(__file__).parent / f"scripts/{name}.py").read_text()
    assert len(re.findall(r"# (new|was)", moved)) == CHANGED[name] + 1
    original = re.sub(r"(?m)^( *).*# was: ", r"\1", re.sub(r"(?m)^.*# new\n", "", moved))
    assert "bcgc" not in original and "master" not in original
    expected = result_of(original)
    assert distance(result_of(moved), expected) < 1e-6
    status, output = run(mpirun("mpich", 3, path))
    assert (status, re.sub(r"(?m)^The cores, .*\n", "", output)) == (0, "")
    assert distance(result(), expected) < 1e-5


ENDING = """
import sys, time, torch, bcgc_mpi
model = torch.nn.Linear(2, 1)
master = bcgc_mpi.start(model, lambda model, batch: model(batch).mean(), out="run")
master.backward(torch.ones(8, 2))
print("only rank 0 is here", flush=True)
{}
"""
INTERRUPTED = """
try:
    while True:
        master.backward(torch.ones(8, 2))
except KeyboardInterrupt:
    print("still served", master.evaluate(torch.ones(8, 2)), flush=True)
    raise
"""
# Python 3.13 drops the exit handlers in each process that it forks, as for a DataLoader.
FORKING = """
import atexit, multiprocessing
child = multiprocessing.get_context("fork").Process(target=atexit._clear)
child.start()
child.join()
print("still served", master.evaluate(torch.ones(8, 2)), flush=True)
"""


@pytest.mark.parametrize(
    ("mpi", "end", "expected", "words"),
    [
        ("openmpi", "", 0, ""),
        ("mpich", "sys.exit(7)", 7, ""),
        ("ulfm", "{}['culprit']", 1, "KeyError: 'culprit'"),
        ("mpich", "bcgc_mpi.start(model, print)", 2, "serving since start()"),
        ("mpich", INTERRUPTED, 130, "still served"),
        ("mpich", FORKING, 0, "still served"),
    ],
    ids=["normally", "exit", "exception", "twice", "interrupt", "fork"],
)
def test_the_job_ends_with_rank_0s_status(mpi, end, expected, words):
    Path("script.py").write_text(ENDING.format(end))
    launcher = [tool(mpi, "bcgc"), "run", "--workers", "2", "script.py"]
    program = [*["-m", "bcgc_mpi.run"] * ("sys.exit" in end), "script.py"]
    with Job(launcher if mpi == "ulfm" else mpirun(mpi, 3, *program), Path.cwd()) as job:
        if end == INTERRUPTED:
            job.until(lambda: "only rank 0" in job.output)
            job.process.send_signal(signal.SIGINT)
        assert job.finish() == expected, job.output
    assert job.output.count("only rank 0") == 1 and words in job.output
    assert job.output.count("Traceback") <= (expected in (1, 130))
    assert Path("run/summary.json").exists() == (expected == 0)
    assert json.loads(Path("run/run.json").read_text())["workers"] == 2


@pytest.mark.parametrize(("end", "status"), [("", 0), ("{}['culprit']", 1)])
def test_one_process_starts_no_mpi_and_saves_its_run(end, status):
    ending = "torch.nn.init.constant_(model.bias, 7)\nassert 'mpi4py.MPI' not in sys.modules\n"
    Path("script.py").write_text(ENDING.format(ending + end))
    found, output = run([sys.executable, "script.py"])
    assert found == status, output
    assert json.loads(Path("run/steps.jsonl").read_text())["step"] == 1
    assert Path("run/summary.json").exists() == (status == 0)
    if status == 0:
        assert load_file("run/model.safetensors")["bias"].tolist() == [7]
        report.main(["run"])


HALF_MOVED = """
import os, sys, torch, torch.distributed as dist, bcgc_mpi
from torch.distributed.fsdp import fully_shard
rank = int(os.environ["PMI_RANK"])
dist.init_process_group("gloo", f"file://{os.getcwd()}/group", rank=rank, world_size=2)
mesh = dist.device_mesh.init_device_mesh("cpu", (2,))
layer, loss_fn = lambda: torch.nn.Linear(4, 6), lambda model, x: model(x).mean()
for model in torch.nn.parallel.DistributedDataParallel(layer()), fully_shard(layer(), mesh=mesh):
    try:
        with bcgc_mpi.connect(model, loss_fn):
            pass
    except bcgc_mpi.InputError as error:
        print(error, flush=True)
bcgc_mpi.start(layer(), loss_fn)
"""


def test_what_is_left_of_ddp_or_fsdp_is_refused():
    Path("script.py").write_text(HALF_MOVED)
    status, output = run(mpirun("mpich", 2, "script.py"), env={"GLOO_SOCKET_IFNAME": "lo"})
    remedies = ("Remove DistributedDataParallel", "remove fully_shard", "Remove init_process_group")
    assert status == 2 and all(output.count(remedy) == 1 for remedy in remedies), output
    assert output.count("error:") == 1


ACCELERATE = """
import torch, bcgc_mpi
from accelerate import Accelerator
print("is_master", bcgc_mpi.is_master(), flush=True)
{}
master = bcgc_mpi.start(torch.nn.Linear(1, 1), lambda model, x: model(x).mean())
loader = Accelerator(cpu=True).prepare(torch.utils.data.DataLoader(torch.ones(12, 1), 2))
print("batches", len([master.backward(batch) for batch in loader]))
"""


@pytest.mark.parametrize("early", [False, True])
def test_an_accelerator_sees_all_the_data_or_is_refused(early):
    Path("script.py").write_text(ACCELERATE.format("Accelerator(cpu=True)" * early))
    variables = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    status, output = run(mpirun("mpich", 2, "script.py"), env=variables)
    assert sorted(re.findall(r"is_master (\w+?e)", output)) == ["False", "True"]
    if early:
        assert status == 2 and "Make the Accelerator after" in output, output
    else:
        assert status == 0 and "batches 6" in output, output
