"""Which workers may compute which rows of a batch, and which rows still wait for one."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

Span = tuple[int, int]


@dataclass(eq=False)
class Zone:
    """Rows that the same workers hold."""

    start: int
    stop: int
    #: The workers' numbers.
    holders: np.ndarray
    #: The spans that are neither counted nor expected from a worker.
    open: list[Span] = field(default_factory=list)
    #: The zones that none but these holders can compute, this one among them.
    within: list[Zone] = field(default_factory=list, repr=False)

    @property
    def backlog(self) -> int:
        return sum(stop - start for zone in self.within for start, stop in zone.open)

    def close(self, start: int, stop: int) -> None:
        before = [(a, min(b, start)) for a, b in self.open if a < start]
        self.open = before + [(max(a, stop), b) for a, b in self.open if b > stop]


def zones_of(rows: int, held: Sequence[Sequence[Span]]) -> list[Zone]:
    """Cut the rows wherever a span that a worker holds begins or ends."""
    ends = sorted({0, rows, *(end for spans in held for span in spans for end in span)})
    place = {end: index for index, end in enumerate(ends)}
    holders: list[list[int]] = [[] for _ in ends[1:]]
    for worker, spans in enumerate(held):
        for start, stop in spans:
            for own in holders[place[start] : place[stop]]:
                own.append(worker)
    zones = [
        Zone(start, stop, np.array(own, int), [(start, stop)])
        for (start, stop), own in zip(itertools.pairwise(ends), holders, strict=True)
    ]
    by_first_holder = collections.defaultdict(list)
    for zone, own in zip(zones, holders, strict=True):
        by_first_holder[min(own, default=None)].append((zone, set(own)))
    for zone, members in zip(zones, map(set, holders), strict=True):
        nearby = (pair for worker in members for pair in by_first_holder.get(worker, ()))
        zone.within = [other for other, theirs in nearby if theirs <= members]
    return zones


def local_rows(zones: Sequence[Zone]) -> dict[int, Span]:
    """Each worker's even share of the first zone that it holds."""
    found: dict[int, Span] = {}
    for zone in zones:
        ends = np.linspace(zone.start, zone.stop, len(zone.holders) + 1).round().astype(int)
        for worker, span in zip(
            zone.holders.tolist(), itertools.pairwise(ends.tolist()), strict=True
        ):
            found.setdefault(worker, span)
    return found


def runs(mask: np.ndarray, offset: int) -> list[Span]:
    """The spans in which `mask` is true, if it starts at row `offset`."""
    edges = offset + np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
