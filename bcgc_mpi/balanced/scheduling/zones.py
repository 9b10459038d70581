"""A batch's rows: which workers may compute which, which still wait, and which are handed out."""

from __future__ import annotations

import bisect
import collections
import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

Span = tuple[int, int]


class Spans:
    """Disjoint spans of rows. There may be as many as workers, so no call looks at them all."""

    def __init__(self) -> None:
        self.rows = 0
        self._starts: list[int] = []
        self._stops: dict[int, int] = {}
        #: Longest first. It may still list some that are gone.
        self._heap: list[tuple[int, int]] = []

    def __bool__(self) -> bool:
        return self.rows > 0

    def add(self, start: int, stop: int) -> None:
        if start < stop:
            bisect.insort(self._starts, start)
            heapq.heappush(self._heap, (start - stop, start))
            self._stops[start] = stop
            self.rows += stop - start

    def remove(self, start: int, stop: int) -> None:
        first = max(bisect.bisect_right(self._starts, start) - 1, 0)
        touched = self._starts[first : bisect.bisect_left(self._starts, stop)]
        del self._starts[first : first + len(touched)]
        for begin in touched:
            end = self._stops.pop(begin)
            self.rows -= end - begin
            self.add(begin, min(end, start))
            self.add(max(begin, stop), end)

    def longest(self) -> Span:
        while self._stops.get(start := self._heap[0][1]) != start - self._heap[0][0]:
            heapq.heappop(self._heap)
        return start, self._stops[start]

    def from_row(self, row: int) -> Span | None:
        """Return the rest of the span that has this row."""
        place = bisect.bisect_right(self._starts, row)
        stop = self._stops[self._starts[place - 1]] if place else row
        return (row, stop) if row < stop else None


@dataclass(eq=False)
class Zone:
    """Neighbouring rows of a batch that the same workers hold, and so may compute."""

    start: int
    stop: int
    #: The workers' numbers.
    holders: np.ndarray
    #: The spans that are neither counted nor expected from a worker.
    open: Spans = field(default_factory=Spans)
    #: The zones that none but these holders can compute, this one among them.
    within: list[Zone] = field(default_factory=list, repr=False)

    @property
    def backlog(self) -> int:
        return sum(zone.open.rows for zone in self.within)


def zones_of(rows: int, held: Sequence[Sequence[Span]]) -> list[Zone]:
    """Cut the rows wherever a span that a worker holds begins or ends."""
    ends = sorted({0, rows, *(end for spans in held for span in spans for end in span)})
    place = {end: index for index, end in enumerate(ends)}
    holders: list[list[int]] = [[] for _ in ends[1:]]
    for worker, spans in enumerate(held):
        for start, stop in spans:
            for workers in holders[place[start] : place[stop]]:
                workers.append(worker)
    zones = [
        Zone(start, stop, np.array(workers, int))
        for (start, stop), workers in zip(itertools.pairwise(ends), holders, strict=True)
    ]
    by_first_holder = collections.defaultdict(list)
    for zone, workers in zip(zones, holders, strict=True):
        zone.open.add(zone.start, zone.stop)
        by_first_holder[min(workers, default=None)].append((zone, set(workers)))
    for zone, members in zip(zones, map(set, holders), strict=True):
        nearby = (pair for worker in members for pair in by_first_holder.get(worker, ()))
        zone.within = [other for other, theirs in nearby if theirs <= members]
    return zones


def local_rows(zones: Sequence[Zone]) -> dict[int, Span]:
    """Return each worker's even share of the first zone that it holds."""
    found: dict[int, Span] = {}
    for zone in zones:
        ends = np.linspace(zone.start, zone.stop, len(zone.holders) + 1).round().astype(int)
        for worker, span in zip(
            zone.holders.tolist(), itertools.pairwise(ends.tolist()), strict=True
        ):
            found.setdefault(worker, span)
    return found


def runs(mask: np.ndarray, offset: int) -> list[Span]:
    """Return the spans in which `mask` is true, if it starts at row `offset`."""
    edges = offset + np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


@dataclass(eq=False)
class Stretch:
    """Rows `start` to `stop` of a step's batch, as one pass of one worker."""

    number: int
    step: int
    worker: int
    start: int
    stop: int
    zone: Zone
    #: When the worker could begin it, and when the scheduler heard of its end.
    begun: float
    ended: float | None = None
    #: Its rows are not open. That ends when it is overdue, though it may still come first.
    awaited: bool = True
    counted: bool = False

    def __len__(self) -> int:
        return self.stop - self.start
