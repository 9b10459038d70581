"""Which samples each worker may compute, and sending them to workers that have no data set."""

from __future__ import annotations

import numpy as np

from bcgc_mpi.backend.packing import packed
from bcgc_mpi.backend.randomness import borrowed
from bcgc_mpi.files import Notices
from bcgc_mpi.planning.plan import Plan, spans_held
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.samples.datasets import Samples, Shipment, Span, WholeData, covered
from bcgc_mpi.samples.ring import marks

# A worker with no data set of its own is sent all the data if that is no larger than this.
_MOST_HELD = 256 << 20
UNSENDABLE = (
    "The samples cannot be sent to the workers ({}). Make them of tensors, arrays, numbers and "
    "text, or give every rank the data set."
)


class Holdings:
    def __init__(self, data: WholeData, seed: int, loaders: int) -> None:
        self._data, self._seed, self.loaders = data, seed, loaders
        #: The workers get their samples from rank 0. If one does, all do, or a random transform
        #: would differ between two workers.
        self.shipped = self._on_demand = False
        self._spans: dict[int, list[tuple[float, float]]] = {}
        self._fresh: tuple[object, Samples | None] = (None, None)
        self._notices = Notices()

    def serve(self, peers: list[Peer]) -> None:
        if not self.shipped and any(peer.hello["samples"] is None for peer in peers):
            self.shipped = True
            if self._data.is_random():
                self._notices.warn(
                    "The data set draws random numbers, but workers with dataset=None get each "
                    "sample once. Augment in collate_fn or loss_fn, or give every rank the data "
                    "set."
                )

    def share_that_fits(self) -> float:
        """How much of the data a worker can be given."""
        if not self.shipped:
            return 1.0
        size = self._data.ring.size
        some = packed(self.take(np.arange(min(size, 16))), UNSENDABLE)
        return min(_MOST_HELD * min(size, 16) / (size * len(some)), 1.0)

    def follow(self, plan: Plan, ranks: tuple[int, ...]) -> None:
        self._spans = {rank: spans_held(plan, worker) for worker, rank in enumerate(ranks)}
        self._on_demand = plan.on_demand

    def rows(self, positions: np.ndarray) -> dict[int, list[Span]]:
        """The rows of this batch that each rank may compute."""
        rows: dict[tuple[tuple[float, float], ...], list[Span]] = {}
        for spans in set(map(tuple, self._spans.values())):
            if self.shipped or self._on_demand:
                ends = positions.searchsorted(marks(spans, self._data.ring.size))
            else:
                ends = marks(spans, len(positions))
            rows[spans] = [(start, stop) for start, stop in ends.tolist() if start < stop]
        return {rank: rows[tuple(spans)] for rank, spans in self._spans.items()}

    def take(self, positions: np.ndarray) -> Samples:
        """The samples as the workers see them."""
        if self.shipped:
            return self._data.fixed(positions, self._seed)
        return self._data.take(positions)

    def take_as_in(self, step: int, rows: np.ndarray, positions: np.ndarray) -> Samples:
        """The same, with the random draws of that step."""
        if self.loaders and not (self.shipped or self._data.plain):
            with borrowed():
                return self._data.singly((self._seed, step), rows, positions)
        return self.take(positions)

    def shipment(self, peer: Peer, data_version: int) -> Shipment | None:
        """The samples that the worker lacks. From now on it counts as having them."""
        if not self.shipped:
            return None
        outdated = peer.data_version != data_version
        ends = marks(self._spans[peer.rank], self._data.ring.size).tolist()
        spans, before = [(start, stop) for start, stop in ends], [] if outdated else peer.spans
        if self._fresh[0] != (spans, before):  # Neighbours often lack the same samples.
            lacking = np.setdiff1d(covered(spans), covered(before), assume_unique=True)
            self._fresh = (spans, before), self.take(lacking) if len(lacking) else None
        peer.spans, peer.data_version = spans, data_version
        return Shipment(spans, self._fresh[1], outdated)

    def forget_shipment(self) -> None:
        self._fresh = (None, None)
