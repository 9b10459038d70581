"""The user's own stragglers, schemes and codes, and blocks of layers."""

import dataclasses
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from bcgc_mpi import InputError, plan
from bcgc_mpi.planning import Block, Plan, expected_runtime, make_plan, parse_stragglers, step_time
from bcgc_mpi.planning.partition import refit


def groups(workers, redundancy):
    if workers % (redundancy + 1) == 0:
        return np.kron(np.eye(workers // (redundancy + 1)), np.ones((redundancy + 1,) * 2))


def halves(workers, parameters, stragglers):
    return [Block(0, parameters // 2), Block(1, parameters - parameters // 2)]


def one_slow(rng, steps, workers):
    return np.tile([50.0] + [1.0] * (workers - 1), (steps, 1))


def test_workers_that_differ_are_not_taken_for_alike():
    """One worker is always slow, so one spare is enough. Pooled, the same times would need more."""
    for stragglers in (one_slow, one_slow(None, 9, 6)):
        found = make_plan(6, 600, stragglers=stragglers)
        # It finishes a share x at s = 0 in 50x, and the others all in x + 2(1 − x).
        assert found.levels == [0, 1]
        assert found.expected_runtime == pytest.approx(100 / 51, rel=0.01)
    assert make_plan(6, 600, stragglers="two-point:fast=1,slow=50,p=0.1667").levels[-1] > 1


def test_injected_draws_keep_their_memory_and_depend_on_the_seed_and_the_step_alone():
    def walk(rng, steps, workers):
        return 1 + np.cumsum(rng.random((steps, workers)), axis=0)

    model = parse_stragglers(walk)
    times = np.array([model.at_step(3, step, 4) for step in range(1, 200)])
    assert (np.diff(times, axis=0) > 0).all()
    assert (parse_stragglers(walk).at_step(3, 77, 4) == times[76]).all()
    assert (model.at_step(4, 77, 4) != times[76]).all()


def test_scipys_distributions_also_with_a_scale_for_each_worker():
    assert make_plan(5, 99, stragglers=stats.lognorm(0.5)) == make_plan(
        5, 99, stragglers="lognorm:s=0.5"
    )
    waiting = Plan(workers=2, parameters=1, blocks=[Block(0, 1)])
    found = expected_runtime(waiting, stats.expon(scale=[1, 3]))
    assert found == pytest.approx(1 + 3 - 1 / (1 + 1 / 3), rel=0.01)


def test_a_users_code_is_planned_for_saved_as_numbers_and_scored_by_its_loads():
    found = make_plan(6, 600, code=groups, scheme=halves)
    found.save("plan.json")
    assert Plan.load("plan.json") == found and not found.approximate
    assert json.loads(Path("plan.json").read_text())["matrices"][1] == groups(6, 1).tolist()
    assert step_time(found, [1, 1, 1, 1, 4, 5]) == pytest.approx(max(5 * 0.5, 4 * 1.5))
    for scheme in ("optimal", "auto", "mean-times", "single-block"):
        assert set(make_plan(6, 600, code=groups, scheme=scheme).levels) <= {0, 1, 2, 5}
    assert refit(found, 6, 60).matrices == found.matrices
    assert refit(found, 5, 600).code == "cyclic"


def test_the_command_takes_all_three_from_a_file(capsys):
    names = "groups, halves, one_slow"
    Path("Mine.py").write_text(f"from tests.planning.test_plugins import {names}")
    flags = (
        "--code Mine.py:groups --scheme Mine.py:halves --stragglers Mine.py:one_slow --workers 4"
    )
    plan.main(flags.split())
    assert "Mine.py:halves for 4 workers, by coordinates, Mine.py:groups" in capsys.readouterr().out
    Path("broken.py").write_text("\n1 / 0")
    with pytest.raises(InputError, match=r"--code broken.py:f: .*ZeroDivision.*broken.py, line 2"):
        plan.main(["--code", "broken.py:f"])


@pytest.mark.parametrize(
    ("option", "result", "words"),
    [
        ("stragglers", lambda rng, steps, workers: 1 / 0, "raised ZeroDivisionError"),
        ("stragglers", lambda rng, steps, workers: np.ones(workers), r"shape .*not \(4,\)"),
        ("stragglers", lambda rng, steps, workers: -np.ones((steps, workers)), "one is -1"),
        ("stragglers", lambda rng, steps, workers: np.full((steps, workers), np.nan), "is nan"),
        (
            "stragglers",
            lambda rng, steps, workers: np.full((steps, workers), np.inf),
            "ever answer",
        ),
        ("stragglers", lambda steps: None, r"\(rng, steps, workers\), it raised TypeError"),
        ("scheme", lambda *_: [(0, 100)], "list of Block"),
        ("scheme", lambda *_: [Block(0, 99)], "sum to 99, not 100"),
        ("scheme", lambda *_: [Block(4, 100)], "redundancy 4, outside 0 to 3"),
        ("code", lambda *_: np.eye(3), r"4 rows .* the shape \(3, 3\)"),
        ("code", lambda *_: np.full((4, 4), np.inf), "NaN, infinity"),
        ("code", lambda *_: np.eye(4), "cannot decode .* --approximate"),
    ],
)
def test_a_faulty_function_gets_one_error_that_names_it(option, result, words):
    def mine(*arguments):
        return result(*arguments)

    with pytest.raises(InputError, match=f"<mine>.*{words}"):
        make_plan(4, 100, **{option: mine})


@pytest.mark.parametrize("scheme", ["ignore-stragglers", "erasurehead", "bernoulli"])
def test_an_approximate_plan_needs_leave_and_says_what_it_is(scheme):
    with pytest.raises(InputError, match=f"{scheme}.*--approximate"):
        make_plan(8, 100, scheme=scheme)
    found = make_plan(8, 100, scheme=scheme, approximate=True, drop=3)
    assert found.levels == [3] and "approximate" in str(found)
    found.save("plan.json")
    assert Plan.load("plan.json").approximate
    with pytest.raises(InputError, match="cannot decode"):
        dataclasses.replace(found, approximate=False)


@pytest.mark.parametrize("scheme", ["optimal", "auto", "mean-times", halves])
def test_no_block_cuts_a_layer(scheme):
    layers = [500, 30, 200, 200, 70]
    found = make_plan(10, 1000, scheme=scheme, split="layers", layers=layers)
    ends = itertools.accumulate(block.size for block in found.blocks)
    assert set(ends) <= set(itertools.accumulate(layers))
    with pytest.raises(InputError, match="--layers"):
        make_plan(10, 1000, scheme=scheme, split="layers")


def test_a_plan_claims_sizing_by_speed_only_where_its_code_does_that():
    def described(code):
        sizes = {"workers": 4, "parameters": 9, "capacities": [1, 1, 2, 2]}
        return str(Plan(blocks=[Block(1, 9)], code=code, **sizes))

    assert "sized by speed" in described("repetition")
    assert "sized by speed" not in described("cyclic")


def test_a_run_whose_slowest_workers_never_reported_is_not_judged(capsys):
    steps = (
        {"worker_seconds": {str(1 + (n + k) % 4): 1 + k / 9 for k in range(3)}} for n in range(9)
    )
    Path("steps.jsonl").write_text("".join(json.dumps(step) + "\n" for step in steps))
    for scheme in ("optimal", "auto"):
        plan.main(["--workers", "4", "--stragglers", "trace:.", "--scheme", scheme])
        output = capsys.readouterr().out
        assert "cannot show how much there is to gain" in output
        assert "does not pay" not in output and "DDP will do" not in output
