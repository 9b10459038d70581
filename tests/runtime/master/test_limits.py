"""The limits on a balanced step's passes, by what the real scheduler makes of them."""

from types import SimpleNamespace

import numpy as np
import pytest
from torch import nn

from bcgc_mpi.balancing.routes import NO_LINKS
from bcgc_mpi.balancing.scheduler import Scheduler
from bcgc_mpi.runtime.master.balanced.limits import Limits
from bcgc_mpi.runtime.master.pass_sizes import PassSizes
from bcgc_mpi.runtime.protocol import Timing
from bcgc_mpi.samples.cuts import Cuts

ROWS = 128


def rows_of_the_fast_worker(slowness, loading):
    """In the sixth step of two workers, whose loading takes that share of a pass's time."""
    limits = Limits(nn.Linear(1, 1), PassSizes(None, 2))
    cuts = Cuts.by_position(np.arange(ROWS))
    batch = SimpleNamespace(cuts=cuts, call=SimpleNamespace(gradient=True))
    round = SimpleNamespace(batch=batch, plan=SimpleNamespace(on_demand=True, micro_batch=None))
    pace = np.array([1.0, slowness])
    scheduler = Scheduler(2, local=True)
    now = 0.0
    for _ in range(6):
        scheduler.begin(now, ROWS, [[(0, ROWS)]] * 2, limits.settle(round, 2, NO_LINKS, pace))
        scheduler.join(0, now), scheduler.join(1, now)
        running = []
        while running or not scheduler.done:
            for stretch in scheduler.assign(now):
                start = max([now, *(end for end, who, _ in running if who == stretch.worker)])
                seconds = pace[stretch.worker] * len(stretch)
                running.append((start + seconds, stretch.worker, seconds))
            running.sort()
            now, worker, seconds = running.pop(0)
            scheduler.finish(worker, seconds, now)
        limits.pass_ended(Timing(), usual_size=True)
        limits.step_ended([Timing(seconds=1, loading=loading)])
    return sum(len(one) for one in scheduler.stretches if one.counted and one.worker == 0)


def test_workers_that_wait_for_loading_keep_to_the_rows_that_they_have_read_ahead():
    assert rows_of_the_fast_worker(1.5, loading=0.95) == ROWS / 2


@pytest.mark.parametrize(("slowness", "loading"), [(1.5, 0.1), (3, 0.95)])
def test_rows_move_if_loading_is_cheap_or_a_worker_is_much_slower(slowness, loading):
    fair = ROWS * slowness / (1 + slowness)
    assert rows_of_the_fast_worker(slowness, loading) == pytest.approx(fair, abs=4)
