"""Killing and signalling real jobs, and carrying on."""

import json
import random
import shutil
import signal
import time
from pathlib import Path

import psutil
import pytest
from safetensors.torch import load_file

from tests.launch import Job, mpirun, run, tool

# Large enough that a checkpoint is caught half-written, and with no randomness but the batches.
MODEL = """
from torch import nn
def build():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 3000), nn.Tanh(), nn.Linear(3000, 10))
"""
STEPS = 80
FLAGS = f"--model own.py:build --steps {STEPS} --batch-size 100 --optimizer sgd --lr 0.002"
FLAGS = f"{FLAGS} --schedule cosine --scheme mean-times --pass-seconds 0.01 --out run".split()
TRAIN = ("-m", "bcgc_mpi.train")


def steps_logged():
    path = Path("run/steps.jsonl")
    return path.read_text().count("\n") if path.exists() else 0


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "own.py").write_text(MODEL)
    status, output = run(mpirun("mpich", 2, *TRAIN, *FLAGS), folder)
    assert status == 0, output
    return load_file(folder / "run/model.safetensors")


@pytest.fixture(autouse=True)
def _model(_own_folder):
    Path("own.py").write_text(MODEL)


def check_finished(uninterrupted):
    for name, weights in load_file("run/model.safetensors").items():
        assert (weights - uninterrupted[name]).norm() < 1e-5 * weights.norm()
    steps = [json.loads(line)["step"] for line in Path("run/steps.jsonl").read_text().splitlines()]
    assert steps == list(range(1, STEPS + 1))


def test_the_master_is_killed_again_and_again(uninterrupted):
    rng, flags = random.Random(0), [*FLAGS, "--checkpoint-every", "3", "--resume"]
    for mpi, ranks, mark in (("mpich", 3, 10), ("openmpi", 2, 25), ("ulfm", 3, 40)):
        with Job(mpirun(mpi, ranks, *TRAIN, *flags), Path.cwd()) as job:
            job.until(lambda mark=mark: steps_logged() >= mark - 5)
            master = job.rank(0)
            if mpi == "openmpi":
                job.until(lambda: any(Path("run/checkpoints").glob(".*")), pause=0.0002)
            else:
                time.sleep(rng.uniform(0, 0.2))
            master.kill()
            assert job.finish() != 0
    status, output = run(mpirun("mpich", 2, *TRAIN, "--resume", "run", "--lr", "1"))
    assert (status, "--lr 0.002, not 1.0" in output) == (2, True), output
    status, output = run(mpirun("mpich", 4, *TRAIN, "--resume", "run"))
    assert (status, "Resuming after step" in output) == (0, True), output
    check_finished(uninterrupted)


@pytest.mark.parametrize(("mpi", "number"), [("mpich", signal.SIGINT), ("openmpi", signal.SIGTERM)])
def test_signals_to_the_launcher_save_a_checkpoint(mpi, number):
    command = [tool(mpi, "bcgc"), "train", "-n", 2, "--interface", "lo", *FLAGS, "--steps", 10**6]
    with Job(command, Path.cwd()) as job:
        job.until(lambda: steps_logged() >= 3)
        job.process.send_signal(signal.SIGUSR1)
        job.until(lambda: "is saved" in job.output)
        mark = steps_logged() + 3
        job.until(lambda: steps_logged() >= mark)
        job.process.send_signal(number)
        assert job.finish() != 0
        assert f"after step {steps_logged()}. Go on with --resume run" in job.output, job.output
    assert max(Path("run/checkpoints").iterdir()).name == f"step-{steps_logged():09}.safetensors"


def test_the_launcher_restarts_after_a_worker_is_killed(uninterrupted):
    command = [tool("mpich", "bcgc"), "train", "-n", 3, "--interface", "lo", "--max-restarts", 1]
    with Job([*command, *FLAGS, "--checkpoint-every", 4, "--overwrite"], Path.cwd()) as job:
        job.until(lambda: steps_logged() >= 10)
        job.rank(2).kill()
        assert job.finish() == 0, job.output
        assert "Resuming after step" in job.output
    check_finished(uninterrupted)


def test_no_rank_outlives_a_killed_mpirun():
    with Job(mpirun("openmpi", 2, *TRAIN, *FLAGS, "--steps", 10**6), Path.cwd()) as job:
        job.until(lambda: steps_logged() >= 1)
        psutil.Process(job.process.pid).kill()
        assert job.finish() == -signal.SIGKILL


SMALL = ["--workers=1", "--interface=lo", "--model=linear", "--inject=off", "--out=run"]


def test_a_finished_run_with_no_checkpoint_is_not_resumed_and_a_restart_does_not_resume_it():
    train = [tool("mpich", "bcgc"), "train", *SMALL]
    assert run([*train, "--steps=5"])[0] == 0
    with Job([*train, "--steps=5", "--lr=0.5", "--overwrite", "--max-restarts=1"], ".") as job:
        job.until(lambda: "Starting" in job.output)
        job.rank(1).kill()
        assert job.finish() == 0 and "Restart 1" in job.output, job.output
    summary = Path("run/summary.json").read_text()
    assert json.loads(summary)["options"]["lr"] == 0.5 and "Resuming" not in job.output
    shutil.rmtree("run/checkpoints")
    status, output = run([*train, "--resume", "--steps=2"])
    assert (status, "has no checkpoint" in output) == (2, True), output
    assert Path("run/summary.json").read_text() == summary and steps_logged() == 5
