"""The dispatcher against simulated workers, whose true times it is never told."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi.coding import CODES
from bcgc_mpi.planning import Block, Plan, step_time
from bcgc_mpi.planning.plan import codes_of
from bcgc_mpi.runtime.dispatch import Dispatcher
from bcgc_mpi.runtime.wire import NOTHING_LEFT
from bcgc_mpi.timing import Timing

SUBSET = 720


def plan_of(workers, sizes):
    blocks = tuple(Block(level, size) for level, size in sorted(sizes.items()))
    kind = {"split": "samples", "code": "repetition", "on_demand": True, "micro_batch": 10**6}
    return Plan(workers=workers, parameters=sum(sizes.values()), blocks=blocks, **kind)


def play(plan, times, frozen=lambda worker, block: False, limit=1e4):
    """When the step ends, the blocks that each worker began, and those told to leave."""
    dispatcher, codes = Dispatcher(plan, SUBSET * plan.workers, 0.0), codes_of(plan)
    lacking = {(block, group) for block, code in enumerate(codes) for group in code.groups}
    begun, running, left, now = [[] for _ in times], {}, set(), 0.0
    orders = [(worker, 0) for worker in range(plan.workers)]
    while lacking and now < limit:
        for worker, block in orders:
            assert worker not in running and worker not in left and block not in begun[worker]
            if block == NOTHING_LEFT:
                left.add(worker)
                continue
            assert (block, codes[block].groups[worker]) in lacking
            begun[worker].append(block)
            seconds = plan.shares[block] * codes[block].loads[worker] * times[worker]
            running[worker] = math.inf if frozen(worker, block) else now + seconds
        now = min([*running.values(), 1.04 * now + 0.001])
        for worker in [worker for worker, end in running.items() if end == now]:
            del running[worker]
            block = begun[worker][-1]
            timing = Timing(samples=SUBSET, passes=1, seconds=times[worker])
            dispatcher.computed(worker, block, timing, now)
            dispatcher.received(worker, block)
            lacking.discard((block, codes[block].groups[worker]))
        orders = dispatcher.orders(now)
    return math.inf if lacking else now, begun, left


def test_a_step_worked_out_by_hand():
    """After block 0, workers 0 and 2 take the pairs' parts. Worker 1 is free for the last."""
    plan, times = plan_of(4, {0: 2, 1: 3, 3: 1}), [1.0, 1.2, 3.0, 3.6]
    seconds, begun, _ = play(plan, times)
    assert begun == [[0, 1], [0, 2], [0, 1], [0]]
    assert seconds == pytest.approx(3.0 * (1 / 3 + 1)) == step_time(plan, times)


def test_equal_workers_compute_nothing_twice():
    _, begun, _ = play(plan_of(4, {0: 1, 1: 1, 3: 1}), [1.0] * 4)
    assert sorted(block for own in begun for block in own) == [0, 0, 0, 0, 1, 1, 2]


@given(workers=st.integers(2, 12), data=st.data())
def test_a_step_outlasts_as_many_freezes_as_its_least_redundancy(workers, data):
    levels = st.sampled_from(CODES["repetition"].levels(workers))
    plan = plan_of(workers, data.draw(st.dictionaries(levels, st.integers(1, 9), min_size=1)))
    times = data.draw(st.lists(st.floats(0.1, 5), min_size=workers, max_size=workers))
    freezes = st.dictionaries(
        st.integers(0, workers - 1), st.integers(0, 3), max_size=plan.levels[0]
    )
    first = data.draw(freezes)
    seconds, _, _ = play(plan, times, lambda worker, block: block >= first.get(worker, math.inf))
    assert seconds < math.inf


def test_a_frozen_worker_is_replaced_within_the_time_of_its_block():
    seconds, begun, _ = play(plan_of(2, {0: 1, 1: 1}), [1.0, 1.1], lambda *own: own == (0, 1))
    assert begun == [[0, 1], [0, 1]]
    assert 1.5 + 1.1 < seconds < 1.5 + 1 + 1.1


def test_the_others_finish_if_a_part_has_no_spare():
    """Only then does the master's time-out start to count."""
    seconds, _, left = play(plan_of(4, {0: 1, 1: 1}), [1, 2, 3, 4], lambda worker, _: worker == 2)
    assert (seconds, left) == (math.inf, {0, 1, 3})


def test_the_planners_model_predicts_it():
    plan = plan_of(20, {1: 2, 3: 5, 4: 4, 5: 4, 9: 3, 19: 3})
    times = 0.1 + np.random.default_rng(0).exponential(1, (60, 20))
    played = np.mean([play(plan, own)[0] for own in times])
    assert played == pytest.approx(step_time(plan, times).mean(), rel=0.05)
    assert played < 0.75 * step_time(dataclasses.replace(plan, on_demand=False), times).mean()
