"""`bcgc sweep`: its options, its statistics, and a sweep that is stopped and resumed."""

import csv
import json
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from scipy import stats

from bcgc_mpi import InputError
from bcgc_mpi.cli.training.datasets import load_data
from bcgc_mpi.cli.training.loop import recipe_for
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.cli.training.sweep_results import mean_and_margin
from bcgc_mpi.cli.training.sweep_settings import read_sweep
from bcgc_mpi.cli.training.user_files import digests_of, edited_since
from tests.launch import Job, run, tool


def test_the_margin_is_scipys_confidence_interval():
    values = np.array([1.0, 2.5, 2.0])
    mean, margin = mean_and_margin(values)
    assert (mean - margin, mean + margin) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )


def test_each_scheme_gets_the_flags_that_it_can_use():
    sweep = read_sweep(["--code=repetition", "--load=3", "--seed=5", "--seeds=2"])

    def chosen(scheme):
        settings = sweep.settings("auto", scheme, 5)
        return settings.scheme, settings.code, settings.load, settings.plan

    assert list(sweep.seeds) == [5, 6]
    assert chosen("optimal") == ("optimal", "repetition", None, None)
    assert chosen("a+b.py:f+c.py:g") == ("a+b.py:f", "c.py:g", None, None)
    assert chosen("erasurehead") == ("erasurehead", None, 3, None)
    assert chosen("balanced") == ("balanced", None, None, None)
    assert chosen("../mine.json")[3] == "../mine.json"
    assert (
        sweep.settings("..", "../mine.json", 5)
        .folder.resolve()
        .is_relative_to(sweep.folder.resolve())
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--out old", "already holds sweep.toml"),
        ("--resume old --steps 9", "has --steps 60, not 9"),
        ("--resume nowhere", "no sweep"),
        ("--schemes optimal,optimum", "optimum is unknown"),
        ("--schemes ,", "1 to 10,000 runs"),
        ("--plan mine.json", "one of the schemes"),
        ("--momentum 0", "adam takes no --momentum"),
    ],
)
def test_bad_flags_are_named(flags, words):
    Path("old").mkdir()
    read_sweep(["--out", "old"]).save()
    with pytest.raises(InputError, match=words):
        read_sweep(flags.split())


def descended(seed, steps):
    """The weights after plain gradient descent in one process."""
    settings = Settings(model="linear", seed=seed)
    data = load_data(settings)
    recipe = recipe_for(settings, data)
    torch.manual_seed(seed)
    model = recipe.build()
    for _ in range(steps):
        gradients = torch.autograd.grad(recipe.loss(model, data.train.tensors), model.parameters())
        for parameter, gradient in zip(model.parameters(), gradients, strict=True):
            parameter.data -= 0.1 * gradient
    return model.state_dict()


def test_a_stopped_sweep_is_resumed_and_each_run_is_plain_gradient_descent():
    sweep = [tool("mpich", "bcgc"), "sweep", "--workers=3", "--interface=lo"]
    flags = "--schemes optimal,balanced --seeds 2 --steps 12 --pass-seconds 0.02 --model linear"
    flags += " --optimizer sgd --momentum 0 --lr 0.1 --weight-decay 0 --split layers --out s"
    flags += " --stragglers lognorm:s=0.5 --stragglers trace:times.csv"
    Path("times.csv").write_text("1.5,2.25,1.0\n3,0.5,1.25\n")
    with Job([*sweep, *flags.split()], Path.cwd()) as job:
        job.until(lambda: "[3/8]" in job.output)
        job.process.send_signal(signal.SIGTERM)
        assert job.finish() != 0 and "go on with --resume s" in job.output, job.output
        assert "Go on with" not in job.output  # As a single run would advise.
    finished = {path: path.read_bytes() for path in Path("s").glob("*/*/*/summary.json")}
    times = Path("times.csv").read_text()
    Path("times.csv").write_text(times.replace("3", "4"))
    status, output = run([*sweep, "--resume", "s"])
    assert status == 2 and "times.csv has changed since" in output, output
    Path("times.csv").write_text(times)
    status, output = run([*sweep, "--resume", "s"])
    assert status == 0 and f"of which {8 - len(finished)} are still to make" in output, output
    assert 2 <= len(finished) < 8 and all(
        path.read_bytes() == old for path, old in finished.items()
    )
    rows = list(csv.DictReader(Path("s/results.csv").read_text().splitlines()))
    assert len({(row["stragglers"], row["scheme"], row["seed"]) for row in rows}) == len(rows) == 8
    expected = {seed: descended(seed, 12) for seed in (0, 1)}
    for row in rows:
        folder = Path("s", row["folder"])
        torch.testing.assert_close(
            load_file(folder / "model.safetensors"), expected[int(row["seed"])]
        )
        steps = [json.loads(line) for line in (folder / "steps.jsonl").read_text().splitlines()]
        first = next(step for step in steps if step["loss"] <= float(row["target_loss"]) + 1e-5)
        assert float(row["seconds_to_target"]) == pytest.approx(first["wall_seconds"], rel=1e-5)
    assert Path("s/report.html").read_text().count("<h2>Stragglers") == 2


@pytest.mark.parametrize("with_digests", [True, False])
def test_edits_are_found_in_each_kind_of_file_also_below_the_home_folder(monkeypatch, with_digests):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    edited = ["mine.py", "rows.csv", "times.csv"]
    for name in ("old.py", "optimal", *edited):
        Path(name).touch()
        os.utime(name, (0, 1))
    files = {"model": "~/mine.py:net", "stragglers": "fit:~/times.csv", "data": "~/rows.csv"}
    settings = Settings(scheme="optimal", code="old.py:groups", out=".", **files)
    digests = {"files_sha256": digests_of(settings)} if with_digests else {}
    Path("run.json").write_text(json.dumps({"format_version": 1} | digests))
    os.utime("run.json", (0, 2))
    for name in ("optimal", *edited):
        Path(name).write_text("edited")
    by_date = ["mine.py", "times.csv"]  # Every run has a digest of its data.
    found = sorted(path.name for path in edited_since(settings))
    assert found == (edited if with_digests else by_date)


QUICK = "--model linear --steps 8 --out s --interface lo"


def results():
    return list(csv.DictReader(Path("s/results.csv").read_text().splitlines()))


def test_a_sweep_that_is_resumed_with_other_schemes_keeps_the_old_ones():
    sweep = [tool("mpich", "bcgc"), "sweep", "--workers=1", "--inject=off", *QUICK.split()]
    assert run([*sweep, "--schemes=balanced", "--seeds=2"])[0] == 0
    status, output = run([*sweep, "--resume", "--schemes=uncoded", "--seeds=1"])
    assert status == 0, output
    made = [(row["scheme"], row["seed"]) for row in results()]
    assert sorted(made) == [("balanced", "0"), ("balanced", "1"), ("uncoded", "0")]
    assert read_sweep(["--resume=s"]).schemes == ["balanced", "uncoded"]


def test_a_run_that_has_lost_a_worker_is_made_again_with_all_of_them():
    sweep = [tool("openmpi", "bcgc"), "sweep", "--workers=2", "--max-restarts=1", *QUICK.split()]
    flags = ["--schemes=uncoded", "--seeds=3", "--pass-seconds=0.03"]
    with Job([*sweep, *flags], Path.cwd()) as job:
        job.until(lambda: "[1/3]" in job.output)
        job.rank(2).kill()
        assert job.finish() == 0 and "Rank 2 is lost" in job.output, job.output
    assert [row["fewest_workers"] for row in results()] == ["2"] * 3


COUNTED = """
import weakref, torch
alive = weakref.WeakSet()
def net():
    print("models alive:", len(alive), flush=True)
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 10))
    alive.add(model)
    return model
"""


def test_no_rank_keeps_the_models_of_finished_runs():
    Path("mine.py").write_text(COUNTED)
    sweep = [tool("mpich", "bcgc"), "sweep", "--workers=1", "--inject=off", *QUICK.split()]
    status, output = run([*sweep, "--schemes=balanced", "--seeds=4", "--model=mine.py:net"])
    assert status == 0, output
    assert re.findall(r"alive: (\d)", output) == ["0"] * 9
