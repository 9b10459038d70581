"""`python -m bcgc_mpi.train` under mpirun, from flags to the run folder."""

import csv
import json
import os
import re
import shlex
from pathlib import Path

import pytest
from sklearn import datasets

from bcgc_mpi import load_predictor, report
from bcgc_mpi.options import PAPER_STRAGGLERS
from bcgc_mpi.planning import parse_stragglers
from tests.launch import MPIS, mpirun, run, tool

TRAIN = ("-m", "bcgc_mpi.train")


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_the_default_run_learns_the_digits_with_exact_gradients():
    flags = "--verify --pass-seconds 0.01 --out run --tensorboard"
    status, output = run(mpirun("mpich", 5, *TRAIN, *flags.split()))
    assert status == 0, output
    for words in ("--inject off", "redundancy s", "predicted, single-block", "predicted, uncoded"):
        assert output.count(words) == 1
    steps, summary = lines("run/steps.jsonl"), json.loads(Path("run/summary.json").read_text())
    assert [step["step"] for step in steps] == list(range(1, 61))
    assert all(0 < step["gradient_error"] < 1e-5 for step in steps)
    assert all(step["seconds"] >= step["predicted_seconds"] > 0 for step in steps)
    assert summary["test_accuracy"] >= 0.95
    assert (summary["workers"], summary["parameters"], summary["options"]["seed"]) == (4, 19_210, 0)
    assert {rank for step in steps for rank in step["worker_seconds"]} == set("1234")
    ours, waiting = re.search(r"A step took (\S+) s. Waiting for .* taken (\S+) s", output).groups()
    assert float(ours) == pytest.approx(summary["mean_step_seconds"], abs=1e-3)
    law = parse_stragglers(PAPER_STRAGGLERS)
    slowest = [law.at_step(0, step, 4).max() / law.median * 0.01 for step in range(1, 61)]
    assert float(waiting) == pytest.approx(sum(slowest) / 60, abs=1e-3)
    command = shlex.split(output.partition("See it with: ")[2].splitlines()[0])
    status, said = run(command, env={"BROWSER": "echo opened %s"})
    assert (status, f"opened {Path('run/report.html').resolve().as_uri()}" in said) == (0, True)
    assert list(Path("run/tensorboard").iterdir())
    digits = datasets.load_digits()
    assert (load_predictor("run")(digits.images) == digits.target.astype(str)).mean() > 0.97
    status, output = run(mpirun("mpich", 5, *TRAIN, "--out", "run"))
    assert (status, output.count("already holds a run")) == (2, 1)
    assert lines("run/steps.jsonl") == steps


def test_a_run_that_its_cores_hold_back_says_so_once_and_so_does_its_report():
    one_core = ["taskset", "-c", min(os.sched_getaffinity(0))]
    flags = "--pass-seconds 0.0005 --model cnn --steps 100 --out run"
    status, output = run([*one_core, *mpirun("mpich", 4, *TRAIN, *flags.split())])
    assert (status, output.count("3 workers share 1 core")) == (0, 1), output
    report.main(["run"])
    assert (
        Path("run/report.html").read_text().count("times the prediction. Use --pass-seconds") == 1
    )


@pytest.mark.parametrize(
    ("name", "metric", "linear"),
    # scikit-learn's LogisticRegression and LinearRegression, on the same split.
    [("wine", "test_accuracy", "LogisticRegression"), ("diabetes", "test_r2", "LinearRegression")],
)
def test_a_table_trains_to_about_a_linear_models_score(name, metric, linear):
    from sklearn import linear_model

    from bcgc_mpi.cli.training.datasets import load_data
    from bcgc_mpi.cli.training.settings import Settings

    bunch = getattr(datasets, f"load_{name}")()
    with open("table.csv", "w", newline="") as file:
        rows = ([*row, target] for row, target in zip(bunch.data, bunch.target, strict=True))
        csv.writer(file).writerows([[*bunch.feature_names, "outcome"], *rows])
    flags = "--data table.csv --target OUTCOME --inject off --out run"
    status, output = run(mpirun("mpich", 2, *TRAIN, *flags.split()))
    assert status == 0, output
    data = load_data(Settings(data="table.csv", target="outcome"))
    train, test = ([one.numpy() for one in part.tensors] for part in (data.train, data.test))
    theirs = getattr(linear_model, linear)().fit(*train).score(*test)
    assert json.loads(Path("run/summary.json").read_text())["metrics"][metric] > theirs - 0.04
    predicted = list(map(float, load_predictor("run")("table.csv")))
    assert abs(predicted - bunch.target).mean() < 0.7 * bunch.target.std()


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_a_bad_flag_is_reported_once(mpi):
    status, output = run(mpirun(mpi, 4, *TRAIN, "--shceme", "auto"), seconds=60)
    assert (status, output.count("Did you mean --scheme?")) == (2, 1), output
    assert "Traceback" not in output


def test_a_mistake_that_rank_0_finds_while_the_workers_load_is_reported_once():
    status, output = run(mpirun("mpich", 9, *TRAIN, "--data", "missing.csv"))
    assert (status, output.splitlines()[1:]) == (
        2,
        ["error: --data missing.csv: there is no such file or folder. Check the path."],
    )


def test_one_rank_is_refused():
    status, output = run(mpirun("mpich", 1, *TRAIN))
    assert (status, output.count("\n"), "at least one worker" in output) == (2, 1, True), output


def test_a_missing_mpi_library_is_reported_once():
    status, output = run(mpirun("mpich", 3, *TRAIN), env={"MPI4PY_LIBMPI": "no-such-library.so"})
    assert (status, output.count("pip install mpich")) == (2, 1), output
    assert "Traceback" not in output


@pytest.mark.parametrize(("launcher", "library"), [("mpich", "openmpi"), ("openmpi", "mpich")])
def test_another_mpis_launcher_is_reported_once(launcher, library):
    status, output = run(mpirun(launcher, 3, *TRAIN, python=tool(library, "python")))
    assert (status, output.count("mpi4py loaded")) == (2, 1), output
    assert not Path("runs").exists()


MODEL = """
import torch
class Fragile(torch.nn.Linear):
    def forward(self, inputs):
        self.calls += int(self.training)
        return super().forward(inputs.flatten(1)) * ({factor} if self.calls > 3 else 1)
def build(shape, outputs):
    model = Fragile(64, outputs)
    model.register_buffer('calls', torch.tensor(0))
    return model
"""


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        ("torch.nan", r"Step 4: the loss is NaN"),
        ("1 // 0", r"(?s)rank \d.*own.py.*ZeroDivisionError"),
    ],
)
def test_a_failing_model_stops_the_run_and_spoils_no_checkpoint(factor, words):
    Path("own.py").write_text(MODEL.format(factor=factor))
    flags = "--model own.py:build --scheme uncoded --inject off --checkpoint-every 1 --out run"
    status, output = run(mpirun("mpich", 3, *TRAIN, *flags.split()))
    assert (status, len(re.findall(words, output))) == (1, 1), output
    assert max(Path("run/checkpoints").iterdir()).name == "step-000000003.safetensors"
    assert not Path("run/model.safetensors").exists()


SCRIPT = """
import os, sys, time, bcgc_mpi
from bcgc_mpi.cluster import process
from bcgc_mpi.cluster.host import environment
rank, (when, culprit) = environment.launched()[1], sys.argv[1:]
if when == "after":
    process.start()
if rank == int(culprit):
    if when == "killed":
        os.kill(os.getpid(), 9)
    raise KeyError("the culprit")
process.start()
time.sleep(600)
"""


@pytest.mark.parametrize("mpi", [name for name in MPIS if "tcp" not in name])
@pytest.mark.parametrize(("when", "rank"), [("before", 1), ("after", 0), ("after", 2)])
def test_an_exception_on_any_rank_ends_the_job(mpi, when, rank):
    Path("script.py").write_text(SCRIPT)
    status, output = run(mpirun(mpi, 3, "script.py", when, rank), seconds=30)
    assert status != 0
    assert "KeyError: 'the culprit'" in output


def test_a_rank_that_is_killed_before_mpi_starts_ends_the_job_with_ulfm():
    Path("script.py").write_text(SCRIPT)
    status, output = run(mpirun("ulfm", 4, "script.py", "killed", 2), seconds=30)
    assert (status != 0, output.count("Rank 2 ended before MPI had started")) == (True, 1), output


NORMED = """
from torch import nn

def build(shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 16), nn.BatchNorm1d(16), nn.Linear(16, 10))
"""


def test_a_model_with_batch_norm_is_refused_until_the_cut_is_a_number():
    Path("normed.py").write_text(NORMED)
    command = mpirun("mpich", 3, *TRAIN, "--model", "normed.py:build", "--steps", "3", "--verify")
    status, output = run([*command, "--inject", "off", "--out", "refused"])
    assert status != 0 and "BatchNorm1d" in output and "--cut 32" in output, output
    status, output = run([*command, "--inject", "off", "--cut", "32", "--out", "run"])
    assert status == 0, output
    assert [step["gradient_error"] < 1e-5 for step in lines("run/steps.jsonl")] == [True] * 3
