"""Hands out stretches of a batch so that all workers end together, and counts each row once.

It knows only the events that it is told of, each with its time. The runtime, the simulator and
the tests all drive this one class.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bcgc_mpi.balanced.scheduling.arrivals import Arrivals
from bcgc_mpi.balanced.scheduling.seats import Seats, reseat
from bcgc_mpi.balanced.scheduling.shares import Outlook, fitted, next_passes
from bcgc_mpi.balanced.scheduling.sizes import Sizes
from bcgc_mpi.balanced.scheduling.speeds import Speeds
from bcgc_mpi.balanced.scheduling.zones import Span, Stretch, Zone, local_rows, runs, zones_of

# With no news, think again after this share of the step so far, or of what is left of it.
_REVIEW = 0.03
# With no speed known, a pass has this share of the largest.
_BLIND = 0.25
# Speeds are steady below this risk.
_STEADY = 1.1


class Scheduler:
    """Shares each step's rows among the workers, so that they all finish at about the same time.

    A *row* is the unit of work, and all rows cost the same. A *stretch* is some neighbouring rows
    that one worker computes as one pass. Workers are numbered from 0.

    Call `begin` for each step, and `join` as each worker becomes available. Then hand out what
    `assign` returns, and report each result with `finish`, until the step is `done`. Rows of a late
    pass are given out again, and the first result for a row is the one that counts.
    """

    def __init__(self, workers: int, local: bool = False) -> None:
        """If `local`, a worker first gets the rows of its `local_rows`, which it can load ahead."""
        self.speeds = Speeds(workers)
        #: This step's stretches, in the order in which they were handed out.
        self.stretches: list[Stretch] = []
        #: With no news, `assign` has nothing to say before this time.
        self.review_at = math.inf
        self._local = local
        self._allowed = Sizes(1)
        self._cursors: dict[int, int] = {}
        self._numbers = itertools.count(1)
        self._step = self._missing = 0
        self._began = self._repeats_from = 0.0
        self._zones: list[Zone] = []
        # For each row: whether it is counted, and the latest pass that has it.
        self._counted = np.zeros(0, bool)
        self._latest = np.zeros(0, int)
        # Each worker's passes, of any step: the one that it computes, and perhaps the next.
        self._queues: list[list[Stretch]] = [[] for _ in range(workers)]
        self._seats = Seats(workers)
        self._arrivals = Arrivals(workers)

    def seat(self, worker: int) -> None:
        """Between steps: give this number, which may be a new one, to a worker that is unknown."""
        self._queues += [[] for _ in range(len(self._queues), worker + 1)]
        self._queues[worker] = []
        reseat(self._seats, Seats(len(self._queues)), vars(self._seats), worker)
        self._arrivals.seat(worker)
        self.speeds.seat(worker)

    @property
    def done(self) -> bool:
        return not self._missing

    @property
    def quiet_until(self) -> float:
        """No pass is likely to end before this."""
        soonest = min(self.speeds.of_guesses.soonest, self.speeds.within_step.soonest or 1)
        ends = (self._seats.since + self._seats.predicted * soonest)[
            self._seats.joined & (self._seats.depth > 0)
        ]
        return min(ends.tolist(), default=math.inf) if soonest else 0.0

    @property
    def steady(self) -> bool:
        """Whether a guess at a worker's pace has been as good as a measurement."""
        return self.speeds.of_guesses.risk < _STEADY

    def busy(self, worker: int) -> bool:
        return bool(self._queues[worker])

    def begin(self, now: float, rows: int, held: Sequence[Sequence[Span]], sizes: Sizes) -> None:
        """A new step. A worker gets only rows in its spans of `held`, and only once it joins."""
        for stretch in self.stretches:
            stretch.awaited = False
        unused = self._seats.joined & (self._seats.depth == 0) & ~self._seats.served
        self._seats.served[:] = False
        self._seats.given_up[:] = True
        self._latest = np.zeros(rows, int)
        self.speeds.begin(
            rows / len(held), unused, sizes.row_cost / self._allowed.row_cost, sizes.whole
        )
        self._allowed = sizes
        self._seats.leads[:] = self._arrivals.leads(sizes.route.hop) if sizes.route.hop else 0
        self._repeats_from = now
        self._step = self._step + 1
        self._began = now
        self.stretches = []
        self.review_at = now
        self._zones = zones_of(rows, held)
        self._seats.largest = np.minimum(self._seats.fits, sizes.largest)
        if self._local:
            self._cursors = {worker: span[0] for worker, span in local_rows(self._zones).items()}
        self._counted = np.zeros(rows, bool)
        self._missing = rows
        self._seats.joined[:] = False
        self._seats.coming = np.array([bool(spans) for spans in held])

    def join(self, worker: int, now: float, has_weights: bool = True) -> None:
        """Let the worker be given passes. If its weights are on their way, call `fed` later."""
        if not self._seats.joined[worker] and not self._seats.served[worker]:
            self._seats.joining[worker] = now - self._began
        self._arrivals.starts[worker] = 0
        if not has_weights:
            self._arrivals.sent(worker, now)
        self._seats.joined[worker] = True
        self.review_at = now

    def fed(self, worker: int, now: float, head_start: float) -> None:
        """Note that the weights have arrived, by when its pass had computed for so many seconds.

        The pass counts as having begun that long ago, so waiting is not taken for slowness.
        """
        self._arrivals.arrived(worker, now, head_start)
        self.review_at = now
        if self._queues[worker]:
            began = max(now - head_start - self.speeds.lag, self._began)
            self._queues[worker][0].begun = self._seats.since[worker] = began

    def expected(self) -> frozenset[Stretch]:
        """Return the passes that will be counted if none is late, or none while rows are open."""
        if self.has_open_rows():
            return frozenset()
        return frozenset(
            stretch
            for stretch in self.stretches
            if stretch.counted or (stretch.awaited and not self.done)
        )

    def finish(self, worker: int, seconds: float, now: float, warm: bool = True) -> Stretch:
        """Note that the worker's oldest pass took `seconds`, and return it.

        It is counted unless one of its rows has been. A pass that is not `warm`, such as one that
        compiled, says nothing about the worker's speed.
        """
        stretch = self._queues[worker][0]
        current = stretch.step == self._step
        waited = now - stretch.begun
        if not current:  # Its report may have lain unread while the master was between steps.
            waited = min(waited, seconds + self.speeds.lag)
        # A worker that waits for its core is also slow to start and to report.
        if self.speeds.add(
            worker, len(stretch), max(seconds, waited - 2 * self.speeds.lag), current, warm
        ):
            self.speeds.judge(
                self._seats.guessed[worker], self._seats.predicted[worker], waited, seconds
            )
        rows = self._counted[stretch.start : stretch.stop]
        if current and self._seats.joined[worker] and not rows.any():
            rows[:] = True
            stretch.counted = True
            self._missing -= len(stretch)
            if not stretch.awaited:
                self._supersede(stretch)
        return self.abandon(worker, now)

    def abandon(self, worker: int, now: float) -> Stretch:
        """Remove the worker's oldest pass from its queue, and return it.

        Rows that were not counted become free to assign again.
        """
        stretch = self._queues[worker].pop(0)
        stretch.ended = now
        self.review_at = now
        self._seats.depth[worker] -= 1
        self._reopen(stretch)
        if self._queues[worker]:
            self._start(worker, now - self.speeds.lag)
        return stretch

    def doubt_blind_passes(self, now: float) -> None:
        """Offer the rows of all running passes to idle workers, if no speed is known yet.

        Nothing else could tell that such a pass is late, and its worker may be frozen.
        """
        if np.isnan(self.speeds.pace[0]):
            self.review_at = now
            for stretch in self.stretches:
                self._reopen(stretch)

    def repeat_nothing_until(self, when: float) -> None:
        """Give out no running pass's rows again before that time, however late it is."""
        self._repeats_from = when

    def limit(self, worker: int, samples: int) -> None:
        """Never give this worker more than so many rows at once, since more would not fit."""
        self._seats.fits[worker] = min(self._seats.fits[worker], samples)
        self._seats.largest = np.minimum(self._seats.largest, self._seats.fits)

    def can_end_without(self, workers: Sequence[int]) -> bool:
        gone = set(workers)
        return not any(gone.issuperset(zone.holders.tolist()) for zone in self._zones)

    def leave(self, worker: int, now: float, with_results: bool) -> None:
        """Take a worker out of the step until it joins again, and reopen its passes.

        With `with_results`, the rows that it has already computed are lost too.
        """
        self._seats.joined[worker] = False
        self._seats.coming[worker] = False
        self.review_at = now
        for stretch in self.stretches:
            if stretch.worker == worker and stretch.counted and with_results:
                self._counted[stretch.start : stretch.stop] = False
                self._missing += len(stretch)
                stretch.counted = False
                stretch.awaited = True
            if stretch.worker == worker:
                self._reopen(stretch)

    def assign(self, now: float) -> list[Stretch]:
        """Return the passes to hand out now."""
        if now < self.review_at or self.done:
            return []
        self.review_at = math.inf
        first = len(self.stretches)
        idle = self._seats.joined & (self._seats.depth == 0)
        if np.isnan(self.speeds.pace[0]):
            for zone in self._zones:
                for worker in zone.holders[idle[zone.holders]].tolist():
                    if zone.open:
                        grain = self._allowed.grain
                        size = grain * math.ceil(_BLIND * self._seats.largest[worker] / grain)
                        self._give(worker, zone, size, now)
                        idle[worker] = False
        else:
            self._share(now, idle)
        return self.stretches[first:]

    def _share(self, now: float, idle: np.ndarray) -> None:
        lag = self.speeds.lag
        due = self._seats.since + self._seats.predicted
        busy = self._seats.joined & (self._seats.depth > 0)
        # The next pass is sent ahead to a worker whose pace can be trusted, as it is about to end.
        ahead = due - 2 * lag
        trusted = busy & (self._seats.depth == 1)
        if not self.steady:
            trusted &= ~self._seats.guessed
        ready = idle | (trusted & (ahead <= now))
        if ready.any() if self.has_open_rows() else idle.any() and not (due[busy] >= now).all():
            outlook, ends = self._outlook(now)
            if now >= self._repeats_from:
                self._write_off(outlook, ends)
            self._fill(now, outlook, idle | (ready & (ends <= now + 3 * lag)))
        if (idle & (self._seats.depth == 0)).any():
            self.review_at = now + max(_REVIEW * (now - self._began), lag, 1e-6)
        if self.has_open_rows():
            trusted &= (self._seats.depth == 1) & (ahead > now)
            self.review_at = min(self.review_at, ahead[trusted].min(initial=math.inf))

    def has_open_rows(self) -> bool:
        """Return whether any row is neither counted nor expected from a worker."""
        return any(zone.open for zone in self._zones)

    def _fill(self, now: float, outlook: Outlook, ready: np.ndarray) -> None:
        """Give each ready worker a pass, first from the zones that would take longest."""
        zones = [zone for zone in self._zones if zone.open]
        outlooks = {zone: outlook.of(zone.holders) for zone in zones if ready[zone.holders].any()}
        horizons = {zone: of_zone.horizon(zone.backlog) for zone, of_zone in outlooks.items()}
        for zone in sorted(horizons, key=horizons.__getitem__, reverse=True):
            measured = self.speeds.measured[zone.holders]
            sizes = next_passes(
                outlooks[zone],
                horizons[zone],
                self.speeds,
                measured,
                ready[zone.holders],
                self._allowed.grain,
            )
            for place in sizes.nonzero()[0].tolist():
                if zone.open:
                    self._give(worker := int(zone.holders[place]), zone, sizes[place], now)
                    ready[worker] = False

    def _outlook(self, now: float) -> tuple[Outlook, np.ndarray]:
        """Return the outlook, and when each worker's present pass is expected to end."""
        speeds = self.speeds
        busy = self._seats.depth > 0
        blind = np.flatnonzero(busy & np.isnan(self._seats.predicted)).tolist()
        for worker in blind:
            self._seats.predicted[worker] = self._seconds(self._queues[worker][0])
        so_far = (now - self._seats.since) / np.where(busy, self._seats.predicted, 1)
        factor = speeds.surprises(so_far, busy, self._seats.guessed)
        able = np.maximum(self._arrivals.starts, now)
        ends = np.where(busy, self._seats.since + self._seats.predicted * factor, able)
        pace = speeds.pace * np.where(busy & (self._seats.joined | speeds.lasting), factor, 1)
        following = (
            speeds.pace * (self._seats.next_rows + speeds.overhead) + speeds.fixed + speeds.lag
        )
        free = np.where(self._seats.depth > 1, ends + following, ends)
        due = self._began + self._seats.joining
        joining = np.where(self._seats.coming, np.maximum(due, 3 * now - 2 * due), np.inf)
        joining += self._arrivals.delays
        free = np.where(self._seats.joined, free, np.maximum(free, joining))
        hidden = self._hidden(pace * (self._seats.largest + speeds.overhead))
        overhead = speeds.overhead + (speeds.fixed + speeds.lag) / pace
        return Outlook(free + self._seats.leads, pace, overhead, self._seats.largest, hidden), ends

    def _hidden(self, pass_seconds: Any) -> Any:
        route = self._allowed.route
        return route.hidden(pass_seconds) if route.seconds else 0.0

    def _write_off(self, outlook: Outlook, ends: np.ndarray) -> None:
        """Open the rows of each late pass that the others would finish sooner, the latest first."""
        late = (
            self._seats.joined
            & (self._seats.depth > 0)
            & (ends > self._seats.since + self._seats.predicted)
        )
        workers = np.flatnonzero(late & ~self._seats.given_up)
        for worker in workers[np.argsort(-ends[workers], kind="stable")].tolist():
            first = next((queued for queued in self._queues[worker] if queued.awaited), None)
            if first is None:
                self._seats.given_up[worker] = True
                continue
            hidden = self._hidden(ends[worker] - self._seats.since[worker])
            sum_leaves = ends[worker] + self._seats.leads[worker] - hidden
            others = outlook.of(first.zone.holders).samples(sum_leaves).sum()
            if others > first.zone.backlog + len(first):
                for stretch in self._queues[worker]:
                    self._reopen(stretch)
            elif len(self._zones) == 1:  # The rest end sooner still.
                break

    def _give(self, worker: int, zone: Zone, size: float, now: float) -> None:
        nearby = zone.open.from_row(self._cursors.get(worker, -1))
        largest = int(self._seats.largest[worker])
        start, stop = nearby or zone.open.longest()
        if len(zone.holders) == 1:  # Nothing to balance, so cut as a fixed plan would.
            count = (stop - start) // math.ceil((stop - start) / largest)
        else:
            count = fitted(size, self._allowed.least, largest, stop - start)
        count = min(count, largest, stop - start)
        if self._local and not nearby:  # From the end that its owner would reach last.
            start = stop - count
        stop = start + count
        if nearby:
            self._cursors[worker] = stop
        zone.open.remove(start, stop)
        stretch = Stretch(next(self._numbers), self._step, worker, start, stop, zone, now)
        self._latest[start:stop] = len(self.stretches)
        self._seats.next_rows[worker] = count
        self._seats.served[worker] = True
        self._seats.given_up[worker] = False
        self.stretches.append(stretch)
        self._queues[worker].append(stretch)
        self._seats.depth[worker] += 1
        if self._seats.depth[worker] == 1:
            self._start(worker, now)

    def _start(self, worker: int, now: float) -> None:
        stretch = self._queues[worker][0]
        stretch.begun = max(now, stretch.begun, self._arrivals.starts[worker])
        self._seats.since[worker] = stretch.begun
        self._seats.predicted[worker] = self._seconds(stretch)
        self._seats.guessed[worker] = not self.speeds.measured[worker]

    def _seconds(self, stretch: Stretch) -> float:
        speeds = self.speeds
        return (
            speeds.pace[stretch.worker] * (len(stretch) + speeds.overhead)
            + speeds.fixed
            + speeds.lag
        )

    def _reopen(self, stretch: Stretch) -> None:
        """Stop waiting for the stretch. Those of its rows that are not counted become open."""
        if stretch.awaited and not stretch.counted:
            for span in runs(~self._counted[stretch.start : stretch.stop], stretch.start):
                stretch.zone.open.add(*span)
        stretch.awaited = False

    def _supersede(self, winner: Stretch) -> None:
        """A pass that was written off has come first after all."""
        winner.zone.open.remove(winner.start, winner.stop)
        # Only the latest pass that was given a row can still be awaited for it.
        for number in set(self._latest[winner.start : winner.stop].tolist()):
            self._reopen(self.stretches[number])
