"""A run folder loses no run, and gives away nothing."""

import json
import os
import sys
from pathlib import Path

import pytest
import torch

import bcgc_mpi
from bcgc_mpi.cli.training.settings import new_folder
from bcgc_mpi.files.run_folder import ATTEMPT
from tests.launch import mpirun, run, tool


def train(steps, checkpoint=None, loads=False, **options):
    model = torch.nn.Linear(2, 1)
    with bcgc_mpi.connect(model, lambda model, x: model(x).mean(), out="run", **options) as master:
        if loads:
            bcgc_mpi.load_checkpoint("run/checkpoints", model=model, master=master)
        while master.step < steps:
            master.backward(torch.randn(4, 2))
            if master.step == checkpoint:
                bcgc_mpi.save_checkpoint("run/checkpoints", checkpoint, model=model, master=master)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[a-z]*.*")}


def logged():
    return [json.loads(line)["step"] for line in Path("run/steps.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("checkpoint", [None, 3])
def test_a_finished_run_that_a_resumed_one_replaces_is_kept_whole(checkpoint, caplog):
    train(6, checkpoint, resume=True)
    finished = contents("run")
    train(4, loads=True, resume=True)
    assert contents("run/earlier/1") == finished and "model.safetensors" in finished
    assert logged() == [1, 2, 3, 4] and "earlier/1" in caplog.text


def test_a_run_that_only_goes_on_is_not_copied():
    train(3, 3, resume=True)
    train(5, loads=True, resume=True)
    assert logged() == [1, 2, 3, 4, 5] and not Path("run/earlier").exists()


def test_a_restart_does_not_overwrite_its_own_checkpoints_and_another_job_does(monkeypatch):
    for mark, kept in (("job 0", False), ("job 1", True), ("job 1", False), ("other 2", False)):
        monkeypatch.setenv(ATTEMPT, mark)
        model = torch.nn.Linear(2, 1)
        with bcgc_mpi.connect(model, print, out="run", overwrite=True):
            assert bool(bcgc_mpi.load_checkpoint("run/checkpoints")) == kept
            bcgc_mpi.save_checkpoint("run/checkpoints", 1, model=model)


def test_jobs_that_start_in_one_second_get_folders_of_their_own():
    assert len({new_folder() for _ in range(10)}) == 10


@pytest.mark.parametrize(("umask", "folder"), [(0o077, 0o755), (0o022, 0o1777), (0o002, 0o700)])
def test_every_file_has_the_mode_that_the_umask_gives(umask, folder):
    for name in ("run", "run/checkpoints"):
        Path(name).mkdir()
        Path(name).chmod(folder)
    before = os.umask(umask)
    try:
        train(1, checkpoint=1)
    finally:
        os.umask(before)
    files = [path for path in Path("run").rglob("*") if path.is_file()]
    assert sum(path.suffix == ".safetensors" for path in files) == 2
    assert {path.stat().st_mode & 0o777 for path in files} == {0o666 & ~umask}


SCRIPT = """
import torch, bcgc_mpi
master = bcgc_mpi.start(torch.nn.Linear(2, 1), lambda model, x: model(x).mean(), out="run")
master.backward(torch.ones(2, 2))
"""


@pytest.mark.parametrize("way", ["bcgc", "mpirun", "python"])
def test_no_argument_of_a_script_is_recorded(way):
    Path("script.py").write_text(SCRIPT)
    flags = ["--workers=1", "--mpirun-flags", "-genv TOKEN hunter2"]
    start = {
        "bcgc": [tool("mpich", "bcgc"), "run", *flags],
        "mpirun": mpirun("mpich", 2),
        "python": [sys.executable],
    }
    status, output = run([*start[way], "script.py", "hunter2", "--key=hunter2", "-phunter2"])
    assert status == 0, output
    assert json.loads(Path("run/summary.json").read_text())["command"].endswith("script.py ...")
    assert not any(b"hunter2" in content for content in contents("run").values())
