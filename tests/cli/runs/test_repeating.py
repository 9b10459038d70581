"""What a seed repeats, as docs/repeating.md says, over two launches with different stragglers."""

import importlib.metadata
import json
import subprocess

import numpy as np
import pytest
import torch

from bcgc_mpi.library.recording import provenance
from tests.launch import scenarios


@pytest.fixture(scope="module")
def launches(tmp_path_factory):
    found = []
    for slow in "13":
        folder = tmp_path_factory.mktemp("job")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SLOW", slow)
            found.append(scenarios("mpich", 4, "repeating", folder)["sessions"] | {"in": folder})
    return found


def gap(one, other):
    return np.abs(np.subtract(one["weights"], other["weights"])).max()


@pytest.mark.parametrize("way", ["coded", "coded, dropout", "balanced", "balanced, dropout"])
def test_the_order_the_draws_and_the_plan_repeat_bit_for_bit(launches, way):
    first, second = (launch[way] for launch in launches)
    assert all(first[name] == second[name] for name in ("order", "draws", "plan"))


@pytest.mark.parametrize("way", ["coded", "coded, dropout", "balanced"])
def test_the_weights_repeat_to_rounding(launches, way):
    assert gap(*(launch[way] for launch in launches)) < 1e-6


def test_dropout_in_balanced_steps_follows_the_clock(launches):
    assert gap(*(launch["balanced, dropout"] for launch in launches)) > 1e-4


def test_another_seed_gives_another_run(launches):
    one, other = launches[0]["coded"], launches[0]["another seed"]
    assert all(one[name] != other[name] for name in ("order", "draws"))


def test_a_run_folder_says_how_to_repeat_it(launches):
    run = json.loads((launches[0]["in"] / "another seed/run.json").read_text())
    assert run["command"].startswith("mpirun -n 4 ")
    assert run["command"].endswith(" -m tests.ranks.repeating")
    # PyPI's package leaves the build, such as +cu124, out of the version that it is installed as.
    installed = importlib.metadata.version("torch")
    assert installed in (torch.__version__, torch.__version__.partition("+")[0])
    assert (run["options"]["seed"], run["versions"]["torch"]) == (1, installed)
    assert all(run["versions"][name] for name in ("source_sha256", "python", "numpy", "mpi"))
    assert [own["threads"] for own in run["machines"].values()] == [1] * 4
    assert all(own["host"] and own["cpu"] for own in run["machines"].values())


@pytest.mark.parametrize("packed", [False, True])
def test_the_commit_is_found_with_and_without_git(tmp_path, monkeypatch, packed):
    def git(*words):
        who = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *who, *words], text=True).strip()

    (tmp_path / "file").touch()
    for words in ("init -q", "add file", "commit -qm first", *["pack-refs --all"] * packed):
        git(*words.split())
    commit = git("rev-parse", "HEAD")
    (tmp_path / "file").write_text("changed")
    assert provenance._head(tmp_path) == f"{commit}-dirty"
    monkeypatch.setenv("PATH", "")
    assert provenance._head(tmp_path) == commit
