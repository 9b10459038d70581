"""The limits on a balanced step's passes, by what the real scheduler makes of them."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from bcgc_mpi.balanced.limits import Limits
from bcgc_mpi.balanced.scheduling.routes import NO_LINKS
from bcgc_mpi.balanced.scheduling.scheduler import Scheduler
from bcgc_mpi.cluster.host.system import SystemClock
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.cluster.protocol import Timing
from bcgc_mpi.passes.batch import Cuts

ROWS = 128


def limits_for(model, workers):
    members = Members(range(1, workers + 1), None, SystemClock())
    shared = SimpleNamespace(layout=SimpleNamespace(model=model))
    return Limits(SimpleNamespace(members=members, model=shared, largest_pass=0))


def rows_of_the_fast_worker(slowness, loading):
    """In the sixth step of two workers, whose loading takes that share of a pass's time."""
    limits = limits_for(nn.Linear(1, 1), workers=2)
    cuts = Cuts.by_position(np.arange(ROWS))
    batch = SimpleNamespace(cuts=cuts, call=SimpleNamespace(gradient=True))
    pace = np.array([1.0, slowness])
    scheduler = Scheduler(2, local=True)
    now = 0.0
    for _ in range(6):
        scheduler.begin(now, ROWS, [[(0, ROWS)]] * 2, limits.settle(batch, 2, NO_LINKS, pace))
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


@pytest.mark.parametrize("rows", [512, 404, 1001])
def test_where_each_shape_has_a_price_uneven_workers_meet_few_sizes(rows, monkeypatch):
    def sizes_met():
        limits, scheduler = limits_for(nn.Linear(1, 1), workers=4), Scheduler(4)
        batch = SimpleNamespace(
            cuts=Cuts.by_position(np.arange(rows)), call=SimpleNamespace(gradient=True)
        )
        rng, now, met = np.random.default_rng(0), 0.0, set()
        for _ in range(60):
            pace, running = 1 + rng.exponential(size=4), []
            scheduler.begin(now, rows, [[(0, rows)]] * 4, limits.settle(batch, 4, NO_LINKS, pace))
            for worker in range(4):
                scheduler.join(worker, now)
            while running or not scheduler.done:
                for stretch in scheduler.assign(now):
                    start = max([now, *(end for end, who, _ in running if who == stretch.worker)])
                    seconds = pace[stretch.worker] * len(stretch)
                    running.append((start + seconds, stretch.worker, seconds))
                    met.add(len(stretch))
                running.sort()
                now, worker, seconds = running.pop(0)
                scheduler.finish(worker, seconds, now)
        return len(met)

    freely = sizes_met()
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    assert sizes_met() <= 26 < freely / 2
