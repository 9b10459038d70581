"""Runs the scheduler against simulated workers, whose true speeds it is never told."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Sequence

from bcgc_mpi.balancing.scheduler import Scheduler, Stretch
from bcgc_mpi.balancing.sizes import Sizes
from bcgc_mpi.balancing.zones import Span

#: The seconds that a pass takes, from the step, the worker, the samples and the time of its start.
Duration = Callable[[int, int, int, float], float]
# The master looks for news after this share of the step so far, at the soonest.
_POLL = 0.005


def simulate_steps(
    duration: Duration,
    steps: int,
    held: Sequence[Sequence[Span]],
    rows: int,
    largest: int,
    latency: float = 0.0,
    pause: float = 0.0,
    handling: float = 0.0,
) -> list[float]:
    """Each step's time until its batch is covered, which is infinite if it never is.

    A message takes `latency` each way, and `pause` passes between two steps. The master is busy for
    `handling` with each pass that it hands out, and with each report. A pass of infinite
    duration is given up when its step ends, as the runtime's injection does.
    """
    scheduler, now, times = Scheduler(len(held)), 0.0, []
    free, reports = [0.0] * len(held), list[tuple[float, int, float, Stretch]]()
    for step in range(steps):
        began = now
        scheduler.begin(now, rows, held, Sizes(largest))
        for worker in range(len(held)):
            if not scheduler.busy(worker):
                scheduler.join(worker, now)
        hung: list[Stretch] = []
        while not scheduler.done:
            for stretch in scheduler.assign(now):
                now += handling
                start = max(now + latency, free[stretch.worker])
                seconds = duration(step, stretch.worker, len(stretch), start)
                if seconds == math.inf:
                    hung.append(stretch)
                else:
                    free[stretch.worker] = start + seconds
                    report = (start + seconds + latency, stretch.number, seconds, stretch)
                    heapq.heappush(reports, report)
            due = min(reports[0][0] if reports else math.inf, scheduler.review_at)
            if due == math.inf or (not reports and now - began > 1e6 * (max(free) - began)):
                break
            now = max(due, now + (now - began) * _POLL)
            heard = now
            while reports and reports[0][0] <= heard:
                now += handling
                _, _, seconds, stretch = heapq.heappop(reports)
                scheduler.finish(stretch.worker, seconds, now)
                if not scheduler.busy(stretch.worker):
                    scheduler.join(stretch.worker, now)
        times.append(now - began if scheduler.done else math.inf)
        for stretch in hung:
            scheduler.abandon(stretch.worker, now)
        now += pause
    return times
