"""Blocks on demand: each part goes to the member of its group that would finish it first."""

from __future__ import annotations

import numpy as np

from bcgc_mpi.planning.costs import Costs, block_costs
from bcgc_mpi.planning.plan import Plan, groupings_of
from bcgc_mpi.runtime.wire import NOTHING_LEFT
from bcgc_mpi.timing import Timing

# A result that is overdue is expected to take this many times as long again.
_DOUBT = 2.0
# Without news, decide again once the step is this much older.
_AGEING = 1.03


class Dispatcher:
    """For one attempt at a step. Times are seconds from its start.

    Every worker computes the first block, which shows its pace in this step. A part that is
    overdue goes to a second worker too, so no worker can hold up a block that has a spare.
    """

    def __init__(self, plan: Plan, batch: int, overhead: float) -> None:
        """`overhead` is a pass's fixed cost, in samples."""
        subset = batch / plan.workers
        self._codes, self._overhead = groupings_of(plan), overhead
        costs = Costs(batch_size=batch, pass_overhead=overhead / subset)
        # These three are blocks × workers: samples to compute, when the result is due
        # (infinite unless it was asked for), and whether the master still lacks that part.
        self._cost = subset * block_costs(plan, costs)[0]
        self._due = np.full(self._cost.shape, np.inf)
        self._open = np.ones(self._cost.shape, bool)
        self._pace = np.full(plan.workers, np.inf)
        self._idle = np.zeros(plan.workers, bool)
        self._latest = np.zeros(plan.workers, int)
        self._decided = 0.0

    def computed(self, worker: int, block: int, timing: Timing, now: float) -> None:
        """The worker has a result, which may not have arrived yet, and waits for more work."""
        self._pace[worker] = timing.pace(self._overhead) if timing.passes else 0.0
        self._due[block, worker], self._idle[worker], self._decided = now, True, 0.0

    def received(self, worker: int, block: int) -> None:
        groups = self._codes[block].groups
        self._open[block, groups == groups[worker]] = False
        self._decided = 0.0

    def orders(self, now: float) -> list[tuple[int, int]]:
        """Pairs of an idle worker and its next block. The others wait, as spares."""
        if now < _AGEING * self._decided or not self._idle.any():
            return []
        self._decided, idle, orders = now, self._idle, []
        asked = np.isfinite(self._due)
        wanted = self._open & ~asked
        expected = np.maximum(self._due, now + _DOUBT * (now - self._due))
        free = np.where(idle, now, expected[self._latest, np.arange(len(idle))])
        # Share out all that is left, so that a worker starts only what it is the best for.
        for block in range(1, len(self._codes)):
            finish = np.where(asked[block], expected[block], free + self._pace * self._cost[block])
            chosen = self._codes[block].earliest(finish) & wanted[block]
            free = np.where(chosen, finish, free)
            for worker in np.flatnonzero(chosen & idle).tolist():
                self._due[block, worker], self._latest[worker] = finish[worker], block
                orders.append((worker, block))
            idle &= ~chosen
        finished = idle & ~wanted[1:].any(axis=0)
        idle &= ~finished
        return orders + [(worker, NOTHING_LEFT) for worker in np.flatnonzero(finished).tolist()]
