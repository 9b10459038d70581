"""`auto`'s decisions, on made-up measurements."""

import numpy as np

from bcgc_mpi.options import Options
from bcgc_mpi.planning.costs import Costs, simulate
from bcgc_mpi.planning.tuner import Measured, Tuner, plain_plan
from bcgc_mpi.timing import Timing

WORKERS, SUBSET, OVERHEAD = 12, 128, 4.0


def plans(spread, surcharge=lambda plan: 0.0, inject="off", unit=1.0):
    """The plan after every four steps, each of which takes its model's time and a surcharge."""
    options, ranks = Options(scheme="auto", inject=inject), range(1, WORKERS + 1)
    tuner, rng = Tuner(options, ranks, False), np.random.default_rng(0)
    found, steps = [plain_plan(WORKERS, 1000, options)], []
    costs = Costs(pass_overhead=OVERHEAD / SUBSET, batch_size=SUBSET * WORKERS)
    for _ in range(10):
        plan, times = found[-1], unit * (0.1 + spread * rng.exponential(1, (4, WORKERS)))
        for own, seconds in zip(times, simulate(plan, costs, times), strict=True):
            timings = (Timing(1, SUBSET - OVERHEAD, 1, time) for time in own)
            step = Measured(plan, dict(zip(ranks, timings, strict=True)), batch=SUBSET * WORKERS)
            step.number, step.seconds = len(steps) + 1, seconds + surcharge(plan)
            steps.append(step)
        found.append(tuner.reconsider(plan, steps, OVERHEAD, 0.0, 4))
    return found


def test_even_workers_stay_uncoded():
    assert {tuple(plan.levels) for plan in plans(0.002)} == {(0,)}


def test_heavy_stragglers_get_blocks_on_demand_at_once():
    assert all(plan.on_demand for plan in plans(1.0)[1:])


def test_a_search_waits_until_it_could_have_paid_for_itself():
    found = plans(1.0, unit=0.02)  # A plan can save 50 ms a step.
    assert found[3] == found[0] != found[-1]


def test_a_plan_on_demand_that_disappoints_gives_way_to_plain_coding():
    last = plans(1.0, lambda plan: 2.0 * plan.on_demand)[-1]
    assert len(last.blocks) > 1 and not last.on_demand


def test_coding_that_disappoints_is_given_up():
    found = plans(1.0, lambda plan: 4.0 * (plan.levels != [0]))
    assert found[1] != found[0] == found[-1]


def test_the_papers_cost_model_gets_no_plan_on_demand():
    found = plans(1.0, inject="paper")
    assert len(found[-1].blocks) > 1 and not any(plan.on_demand for plan in found)
