"""What one call of the master asks for: a batch, where it may be cut, and the pieces of that.

A sample's *slot* is its place in the user's batch. Plans and the scheduler share out *rows* of
equal cost instead: single samples, groups of neighbours, or with lengths about equally many tokens.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcgc_mpi.passes.objective import Call
from bcgc_mpi.passes.samples.datasets import Part, WholeData
from bcgc_mpi.passes.samples.ring import Ring

# A pass's fixed cost, as a share of the tokens of one worker.
_PASS_COST = 0.04
# So many lengths at most are told apart.
_MOST_LENGTHS = 256


@dataclass(frozen=True)
class Cuts:
    """How one batch's samples are grouped into rows, and which samples may share a pass."""

    #: By slot, the sample's place in the data's ring.
    positions: np.ndarray
    #: The slots in the order of the rows.
    order: np.ndarray
    #: Where each row starts in that, and the end. None if a row is a sample.
    bounds: np.ndarray | None = None
    #: For each entry of `order`, its class of like lengths. No pass mixes two.
    classes: np.ndarray | None = None
    #: The rows rise by position, so that whoever holds a stretch of the ring has a stretch of them.
    placed: bool = False
    #: Neighbours that stay together.
    group: int = 1
    #: With lengths: the tokens that a row is priced at, and the share of all that is padding.
    row_cost: float = 1.0
    padding: float = 0.0
    #: Each row is a whole batch of the user's, and so is exactly one pass.
    whole: bool = False

    @classmethod
    def of_all(cls, ring: Ring) -> Cuts:
        every = np.arange(ring.size)
        return cls(ring.positions(every), ring.indices(every), placed=True)

    @classmethod
    def by_position(cls, positions: np.ndarray) -> Cuts:
        return cls(positions, np.argsort(positions, kind="stable"), placed=True)

    @classmethod
    def in_groups(cls, positions: np.ndarray, group: int) -> Cuts:
        """What is left over joins the last group."""
        size = len(positions)
        bounds = np.append(np.arange(max(size // group, 1)) * group, size)
        return cls(positions, np.arange(size), bounds if group > 1 else None, group=group)

    @classmethod
    def of_batches(cls, positions: np.ndarray, slots: Sequence[int], samples: float) -> Cuts:
        """Whole batches with so many `slots` each, and so many `samples` on average."""
        return cls(
            positions=positions,
            order=np.arange(len(positions)),
            bounds=np.cumsum([0, *slots]),
            classes=np.repeat(np.arange(len(slots)), slots),
            row_cost=max(samples, 1),
            whole=True,
        )

    def by_length(self, lengths: np.ndarray, workers: int) -> Cuts:
        """Return the longest first, each priced by the length that it will be padded to."""
        starts = np.arange(self.size + 1) if self.bounds is None else self.bounds
        longest = np.maximum(np.maximum.reduceat(lengths, starts[:-1]), 1)
        ranked = np.argsort(-longest, kind="stable")
        counts = np.diff(starts)[ranked]
        longest = longest[ranked]
        classes, padded = _classes(longest, counts, _PASS_COST * lengths.sum() / workers)
        prices = padded * counts
        ends = np.append(0, np.cumsum(counts))
        rows = int(prices.sum() // prices.max())
        rows -= rows % workers if rows > workers else 0
        middles = (np.cumsum(prices) - prices / 2) / prices.sum()
        bounds = np.unique(ends[middles.searchsorted(np.arange(rows + 1) / rows)])
        order = np.repeat(starts[ranked] - ends[:-1], counts) + np.arange(self.size)
        price = prices.sum() / (len(bounds) - 1), 1 - lengths.sum() / prices.sum()
        return Cuts(
            self.positions, order, bounds, np.repeat(classes, counts), False, self.group, *price
        )

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def rows(self) -> int:
        return self.size if self.bounds is None else len(self.bounds) - 1

    @property
    def keys(self) -> np.ndarray:
        """A rising number for each row: its position if the rows are `placed`."""
        return self.positions[self.order] if self.placed else np.arange(self.rows)

    def rows_for(self, samples: int) -> int:
        """Return how many rows have about so many samples."""
        return max(samples * self.rows // self.size, 1)

    def passes(self, rows: np.ndarray, most: int | None = None) -> list[np.ndarray]:
        """Return the slots of each pass that these rising rows take, in the batch's own order.

        A pass has at `most` so many samples, or one group. Rows alone cannot promise that: with
        lengths, a row may hold any number of short samples.
        """
        places = rows
        if self.bounds is not None:
            counts = self.bounds[rows + 1] - self.bounds[rows]
            places = np.repeat(self.bounds[rows + 1] - np.cumsum(counts), counts) + np.arange(
                counts.sum()
            )
        if self.classes is None:
            return [np.sort(self.order[places])]
        ends = np.flatnonzero(np.diff(self.classes[places])) + 1
        passes = [np.sort(self.order[part]) for part in np.split(places, ends)]
        if most is None or self.whole:
            return passes
        return [part for slots in passes for part in self._split(slots, most)]

    def _groups(self, slots: np.ndarray) -> np.ndarray:
        """Return the number of each slot's group. What is left over is in the last one."""
        return np.minimum(slots // self.group, max(self.size // self.group, 1) - 1)

    def _split(self, slots: np.ndarray, most: int) -> list[np.ndarray]:
        starts = np.flatnonzero(np.diff(self._groups(slots), prepend=-1))
        groups_per_pass = max(most // self.group, 1)
        return np.split(slots, starts[groups_per_pass::groups_per_pass])


class Piece(NamedTuple):
    """The samples of one pass."""

    #: Their places in the batch, rising. The first one seeds the pass.
    slots: np.ndarray
    positions: np.ndarray
    #: None if the worker takes them from the data that it has.
    samples: Part | None

    @classmethod
    def of(cls, cuts: Cuts, slots: np.ndarray, samples: Part | None) -> Piece:
        return cls(slots, cuts.positions[slots], samples)


@dataclass(frozen=True)
class Batch:
    """All the samples of one step or evaluation, and how the loss is to be called on them.

    That is one batch of the user's, which may be cut, or several whole ones: see `Cuts.whole`.
    """

    #: It seeds the passes: the step, or a negative number for an evaluation.
    number: int
    cuts: Cuts
    call: Call
    #: The name of the data set that the positions are in.
    source: str
    #: The samples by slot, if they travel with the passes.
    carried: Part | None = None
    #: It is all of the data set, in order and in single samples.
    all_data: bool = False
    #: The next step's batch, if that is known.
    upcoming: Cuts | None = None

    def piece(self, slots: np.ndarray) -> Piece:
        """Return the pass over these slots, with its samples if they travel."""
        return Piece.of(
            self.cuts, slots, None if self.carried is None else self.carried.take(slots)
        )

    def take(self, slots: np.ndarray, data: Mapping[str, WholeData]) -> Part:
        """On rank 0: return the samples in these slots. `data` has the data sets by name."""
        if self.carried is None:
            return data[self.source].take(self.cuts.positions[slots])
        return self.carried if len(slots) == self.cuts.size else self.carried.take(slots)

    @property
    def is_cut(self) -> bool:
        """Whether its passes may be any parts of one batch."""
        return not self.cuts.whole and self.cuts.rows > 1


def _classes(
    lengths: np.ndarray, counts: np.ndarray, fixed: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cut falling lengths into the passes that cost least, with their padding and fixed cost.

    Returns each one's class, and the length that it is padded to.
    """
    levels = np.ceil(lengths * min(_MOST_LENGTHS / lengths[0], 1))
    starts = np.append(np.flatnonzero(np.diff(levels, prepend=-1)), len(lengths))
    before = np.append(0, np.cumsum(counts))[starts]
    tops = lengths[starts[:-1]]
    best = np.zeros(len(starts))
    previous = np.zeros(len(starts), int)
    for end in range(1, len(starts)):
        costs = best[:end] + fixed + tops[:end] * (before[end] - before[:end])
        previous[end] = costs.argmin()
        best[end] = costs[previous[end]]
    chain = itertools.accumulate(
        itertools.repeat(0), lambda end, _: previous[end], initial=len(tops)
    )
    firsts = starts[[0, *reversed([*itertools.takewhile(bool, chain)])]]
    classes = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    return classes, lengths[firsts[:-1]][classes]
