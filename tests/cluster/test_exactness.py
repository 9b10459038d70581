"""Gradients through `connect`, against plain autograd. The ranks run tests/ranks/exactness.py."""

import json

import pytest

from tests.launch import scenarios

EXACT = ["combinations", "every_route", "large_messages", "fewer_coordinates_than_workers"]
EXACT += ["fewer_samples_than_workers", "full_stragglers", "saved_plans_on_demand"]
EVERYWHERE = [*EXACT, "light_workers", "late_messages", "held_data", "refusals"]


@pytest.fixture(scope="module", params=["mpich", "tcp"])
def found(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    return scenarios(request.param, 5, "exactness", folder, *EVERYWHERE) | {"folder": folder}


@pytest.mark.parametrize("name", EXACT)
def test_the_gradient_is_exact(found, name):
    assert max(found[name]) < 1e-5


def test_a_late_message_never_enters_a_gradient(found):
    assert found["late_messages"]["stale"] >= 4
    assert max(found["late_messages"]["errors"]) < 1e-5


def test_a_worker_is_sent_its_subsets_and_no_others(found):
    worst, held = found["held_data"]
    assert worst < 1e-5
    assert held == [200] * 4


def test_workers_load_no_heavy_library(found):
    assert found["light_workers"] == [""] * 4


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("option", ["shceme", "Did you mean scheme?"]),
        ("bounds", ["needs at least 9 workers", "this run has 4"]),
        ("model", ["Rank 2", "0.weight [10, 6]", "0.weight [9, 6]"]),
        ("data", ["Rank 3", "104 samples", "103"]),
        ("version", ["Rank 1", "0.0.1"]),
        ("index", ["103 is outside"]),
        ("loss", ["mean loss", "shape"]),
        ("exception", ["rank 2", "ZeroDivisionError", "in broken"]),
        ("route", ["always goes direct", "drop --route"]),
        ("balanced", ["uses no code", "--scheme auto"]),
        ("device", ["cuda:99", "GPUs"]),
        ("out", ["already holds a run", "--overwrite"]),
    ],
)
def test_a_refusal_names_its_cause(found, case, words):
    assert all(word in found["refusals"][case] for word in words), found["refusals"][case]
    assert found["refusals"]["after"] < 1e-5


@pytest.mark.alone
def test_one_to_twenty_workers(tmp_path):
    name = "every_number_of_workers"
    errors = scenarios("mpich", 21, "exactness", tmp_path, name, seconds=400)[name]
    assert list(errors) == [str(workers) for workers in range(1, 21)]
    assert max(map(max, errors.values())) < 1e-5


@pytest.mark.alone
def test_every_scheme_and_changes_of_plan(tmp_path):
    names = ("every_scheme", "changes_of_plan")
    found = scenarios("mpich", 4, "exactness", tmp_path, *names)
    assert max(found["every_scheme"] + found["changes_of_plan"]["errors"]) < 1e-5
    first, slow = found["changes_of_plan"]["plans"]
    assert [block["redundancy"] for block in first["blocks"]] == [0]
    assert slow["blocks"][-1]["redundancy"] > 0 and not slow["on_demand"]
    assert slow["micro_batch"] <= 240 / 3
    events = map(json.loads, (tmp_path / "changes/events.jsonl").read_text().splitlines())
    assert slow in [event["plan"] for event in events]
