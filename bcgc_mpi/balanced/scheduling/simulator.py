"""Runs the scheduler against simulated workers, whose true speeds it is never told."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

from bcgc_mpi.balanced.scheduling.routes import NO_LINKS, Route
from bcgc_mpi.balanced.scheduling.scheduler import Scheduler
from bcgc_mpi.balanced.scheduling.sizes import Sizes
from bcgc_mpi.balanced.scheduling.zones import Span, Stretch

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
    handling: float = 0.0,
    route: Route = NO_LINKS,
) -> list[float]:
    """Return each step's time until the master has the gradient, which is infinite if never.

    A message takes `latency` each way. The master is busy for `handling` with each pass that it
    hands out, and with each report. Weights and sums take the `route`, while passes go on. A pass
    of infinite duration is given up when its step ends, as the runtime's injection does.
    """
    cluster = _Cluster(duration, held, latency, handling, route)
    sizes = Sizes(largest, route=route)
    return [cluster.step(number, rows, sizes) for number in range(steps)]


class _Cluster:
    """A master that follows the scheduler, and workers that report when `duration` says."""

    def __init__(
        self,
        duration: Duration,
        held: Sequence[Sequence[Span]],
        latency: float,
        handling: float,
        route: Route,
    ) -> None:
        self._duration = duration
        self._held = held
        self._latency = latency
        self._handling = handling
        self._route = route
        self._scheduler = Scheduler(len(held))
        self._now = 0.0
        #: When each worker will have ended the passes that it has been given.
        self._free = [0.0] * len(held)
        #: Messages to the master: when each arrives, a tie-breaker, and what it then does.
        self._reports: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def step(self, number: int, rows: int, sizes: Sizes) -> float:
        scheduler = self._scheduler
        began = self._now
        self._number = number
        self._hung: list[Stretch] = []
        #: By worker, when its weights will be in. And for each pass, when the sum could have left.
        self._weights_due: dict[int, float] = {}
        self._sum_left: dict[Stretch, float] = {}
        self._joined: set[int] = set()
        scheduler.begin(began, rows, self._held, sizes)
        for worker in range(len(self._held)):
            self._admit(worker)
        # When the passes that end up counted were first expected to be: the sums leave from then.
        gathering = began
        while not scheduler.done:
            for stretch in scheduler.assign(self._now):
                self._hand_out(stretch)
                gathering = self._now
            due = min(self._reports[0][0] if self._reports else math.inf, scheduler.review_at)
            stuck = not self._reports and self._now - began > 1e6 * (max(self._free) - began)
            if due == math.inf or stuck:
                break
            self._now = heard = max(due, self._now + (self._now - began) * _POLL)
            self._surprised = False
            self._listen(heard)
            gathering = self._now if self._surprised else gathering
        done = scheduler.done
        if done and self._route.seconds:
            self._now = max(self._now, self._gathered(gathering))
        seconds = self._now - began if done else math.inf
        self._joined = set(range(len(self._held)))
        self._listen(self._now)
        for stretch in self._hung:
            scheduler.abandon(stretch.worker, self._now)
        return seconds

    def _admit(self, worker: int) -> None:
        """Let a worker join the step, unless it has joined or is still in an older pass."""
        if worker in self._joined or self._scheduler.busy(worker):
            return
        self._scheduler.join(worker, self._now, has_weights=not self._route.seconds)
        if self._route.seconds:
            self._weights_due[worker] = self._now + self._route.weights_arrive(len(self._joined))
        self._joined.add(worker)

    def _hand_out(self, stretch: Stretch) -> None:
        worker = stretch.worker
        self._now += self._handling
        start = max(self._now + self._latency, self._free[worker])
        seconds = self._duration(self._number, worker, len(stretch), start)
        if seconds == math.inf:
            self._hung.append(stretch)
            return
        if (arrival := self._weights_due.pop(worker, None)) is not None:
            start = max(start, arrival - self._route.head_start(seconds))
            self._report(arrival, partial(self._fed, worker, max(arrival - start, 0)))
        self._free[worker] = start + seconds
        exposed = self._route.seconds - self._route.hidden(seconds)
        self._sum_left[stretch] = start + seconds + exposed
        self._report(start + seconds, partial(self._finished, stretch, seconds))

    def _report(self, when: float, handler: Callable[[], None]) -> None:
        heapq.heappush(self._reports, (when + self._latency, next(self._order), handler))

    def _listen(self, until: float) -> None:
        while self._reports and self._reports[0][0] <= until:
            self._now += self._handling
            heapq.heappop(self._reports)[2]()

    def _fed(self, worker: int, head_start: float) -> None:
        self._scheduler.fed(worker, self._now, head_start)

    def _finished(self, stretch: Stretch, seconds: float) -> None:
        written_off = not stretch.awaited
        self._scheduler.finish(stretch.worker, seconds, self._now)
        self._surprised |= written_off and stretch.counted
        self._admit(stretch.worker)

    def _gathered(self, start: float) -> float:
        """Return when the master has the sums, if it asks for them at `start`."""
        left: dict[int, float] = {}
        for stretch in self._scheduler.stretches:
            if stretch.counted:
                left[stretch.worker] = max(self._sum_left[stretch], start + self._route.seconds)
        chain = sorted(left, reverse=True)
        return max(left[worker] + hops * self._route.hop for hops, worker in enumerate(chain))
