"""How a job ends and is interrupted, under real launchers."""

import signal
import sys
import time
from pathlib import Path

import pytest

from tests.launch import Job, mpirun, run, tool

BEGINNING = """
import contextlib, signal, sys, time, torch, bcgc_mpi
exit = sys.exit
model, batch = torch.nn.Linear(256, 256), torch.randn(64, 256)
master = bcgc_mpi.start(model, lambda model, x: model(x).square().mean(), out="it's a run")
assert sys.exit is exit
wanted = master.backward(batch)
"""


def bcgc_run(mpi, script, *flags, workers=2):
    Path("script.py").write_text(script)
    return [
        tool(mpi, "bcgc"),
        "run",
        "--workers",
        workers,
        "--interface",
        "lo",
        *flags,
        "script.py",
    ]


@pytest.mark.parametrize(
    ("end", "status"),
    [
        ("with contextlib.suppress(SystemExit):\n    sys.exit(1)", 0),
        ("raise SystemExit(3)", 3),
        ("sys.exit(False)", 0),
    ],
    ids=["caught", "raised", "false"],
)
def test_a_run_is_complete_only_if_the_script_ends_with_0(end, status):
    found, output = run(bcgc_run("mpich", BEGINNING + end, workers=1))
    assert found == status, output
    assert Path("it's a run/model.safetensors").exists()
    assert Path("it's a run/summary.json").exists() == (status == 0)


def test_under_a_bare_mpirun_a_script_that_exits_is_saved_in_any_case():
    Path("script.py").write_text(BEGINNING + "sys.exit(3)")
    assert run(mpirun("mpich", 2, "script.py"))[0] == 3
    assert Path("it's a run/summary.json").exists()


AS_PYTHON_DOES = """
import atexit, multiprocessing, pickle, sys, bcgc_mpi, beside
class Own:
    pass
def annotated(number: int):
    return number + beside.ONE
if __name__ == "__main__" and bcgc_mpi.is_master():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(sys.argv, sys.path[0], __file__, annotated.__annotations__, pool.map(annotated, [1]))
    atexit.register(lambda: print(pickle.dumps(Own())))
"""


def test_bcgc_run_runs_a_script_as_python_does():
    Path("code").mkdir()
    Path("code/beside.py").write_text("ONE = 1")
    Path("code/script.py").write_text(AS_PYTHON_DOES)
    program = ["code/script.py", "-n", "a b"]
    plain = run([sys.executable, *program])
    assert plain[0] == 0 and "[2]" in plain[1]
    assert run([tool("mpich", "bcgc"), "run", "--workers=1", *program]) == plain


EARLY = """
import argparse, contextlib, sys, bcgc_mpi
if {}:
    {}
import torch
with contextlib.suppress(bcgc_mpi.TrainingError), bcgc_mpi.connect(torch.nn.Linear(1, 1), print):
    pass  # As Hydra does, which then goes on to its next job.
bcgc_mpi.start(torch.nn.Linear(1, 1), print)
"""
WORKER, PARSE = "not bcgc_mpi.is_master()", "argparse.ArgumentParser().parse_args(['--typo'])"


@pytest.mark.parametrize(
    ("way", "who", "end", "words"),
    [
        ("mpich", WORKER, "sys.exit('no data here')", "no data here"),
        ("mpich", WORKER, "sys.exit(0)", "Rank 1 has ended"),
        ("bare", WORKER, PARSE, "--typo"),
        ("bare", "bcgc_mpi.is_master()", "sys.exit('no data here')", "no data here"),
        ("openmpi", WORKER, PARSE, "--typo"),
    ],
)
def test_a_rank_that_ends_before_start_fails_the_job(way, who, end, words):
    command = bcgc_run(way.replace("bare", "mpich"), EARLY.format(who, end), workers=1)
    status, output = run(mpirun("mpich", 2, "script.py") if way == "bare" else command, seconds=60)
    assert status != 0 and words in output, output


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_a_bad_flag_on_every_rank_keeps_its_status_and_is_not_restarted(mpi):
    status, output = run(bcgc_run(mpi, EARLY.format(True, PARSE), "--max-restarts=1"))
    assert (status, output.count("--typo"), "Restart" in output) == (2, 3, False), output


@pytest.mark.parametrize("how", ["stopped", "killed"])
def test_under_ulfm_a_job_that_is_ended_as_it_starts_has_failed(how):
    script = "import time\nprint('importing', flush=True)\ntime.sleep(600)"
    if how == "stopped":
        script = script.replace("600", "3") + "\nimport torch, bcgc_mpi\n" + BEGINNING
    with Job(bcgc_run("openmpi", script), Path.cwd()) as job:
        job.until(lambda: job.output.count("importing") == 3)
        if how == "stopped":
            job.process.terminate()
        for process in [job.rank(rank) for rank in range(3)] if how == "killed" else ():
            process.kill()
        assert job.finish() != 0, job.output


ON_HOSTS = """
import sys
from bcgc_mpi.cluster.process import start
if start().is_master:
    sys.exit(eval(sys.argv[1]))
"""


@pytest.mark.parametrize(("code", "status"), [("False", 0), ("True", 1), ("300", 44)])
def test_the_supervisor_of_several_hosts_hears_the_real_status(code, status):
    Path("hosts").write_text("localhost:2\n127.0.0.1\n")
    flags = ["--hostfile", "hosts", "--mpirun-flags=-launcher fork"]
    assert run([*bcgc_run("mpich", ON_HOSTS, *flags), code]) == (status, "")


WINDS_UP = """
import subprocess
stop = []
signal.signal(signal.SIGTERM, lambda *_: stop.append(True))
loader = iter(torch.utils.data.DataLoader([batch] * 100_000, None, num_workers=1))
child = subprocess.Popen(["sleep", "600"])
print("running", next(loader).shape, flush=True)
while not stop:
    master.backward(batch)
time.sleep(2.5)  # Longer than Open MPI's launcher would allow.
for _ in range(5):
    assert abs(master.backward(next(loader)) - wanted) < 1e-5 and master.plan.workers == 2
assert child.poll() is None
child.kill()
print("saved")
"""


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_rank_0_gets_sigterm_and_keeps_its_workers_and_its_children(mpi):
    with Job(bcgc_run(mpi, BEGINNING + WINDS_UP), Path.cwd()) as job:
        job.until(lambda: "running" in job.output)
        job.process.terminate()
        assert (job.finish(), "saved" in job.output) == (0, True), job.output


STUBBORN = """
import signal, time
from bcgc_mpi.cluster.process import start
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if start().is_master:
    print("running", flush=True)
time.sleep(600)
"""


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["grace", "kill -9"])
def test_no_rank_outlives_the_grace_or_a_killed_bcgc(mpi, number):
    with Job(bcgc_run(mpi, STUBBORN, "--grace", 1), Path.cwd()) as job:
        job.until(lambda: "running" in job.output)
        time.sleep(0.2)
        job.process.send_signal(number)
        assert job.finish(30) != 0
        assert ("--grace" in job.output) == (number == signal.SIGTERM)


INTERRUPTS = """
signal.signal(signal.SIGALRM, signal.default_int_handler)
for turn in range(150):
    with contextlib.suppress(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 0.002 + turn % 97 / 7919)
        while True:
            master.backward(batch)
    assert abs(master.evaluate(batch)["loss"] - wanted) < 1e-5
    assert abs(master.backward(batch) - wanted) < 1e-5
assert signal.getsignal(signal.SIGALRM) is signal.default_int_handler
"""


def test_a_step_follows_an_interrupted_one():
    status, output = run(bcgc_run("mpich", BEGINNING + INTERRUPTS))
    assert status == 0, output
