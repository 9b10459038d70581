"""Which samples each worker may compute, and sending them to workers that have no data set."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from bcgc_mpi.backend.nested import tensors_in
from bcgc_mpi.backend.randomness import LOADING, borrowed, reseed
from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.errors import InputError
from bcgc_mpi.passes.batch import Batch
from bcgc_mpi.passes.samples.datasets import Part, Samples, Shipment, WholeData, covered
from bcgc_mpi.passes.samples.ring import marks
from bcgc_mpi.state.patch import DATA

# A worker with no data set of its own is sent all the data if that is no larger than this.
_MOST_HELD = 256 << 20
# If even a small share of it is larger than this, the samples travel with the passes.
_MOST_SHIPPED = 4 << 30
UNSENDABLE = (
    "The samples cannot be sent to the workers ({}). Make them of tensors, arrays, numbers and "
    "text, or give every rank the data set."
)


class Holdings:
    """Knows which samples each worker has, and gets it those that it lacks.

    A worker has the data set itself, or has the samples of each pass *carried* along with that
    pass, newly drawn. Of plain tensors it may instead be *shipped* its part once.
    """

    def __init__(self, data: dict[str, WholeData], seed: int, loaders: int, placed: bool) -> None:
        """`placed`: batches are cut by their samples' positions, as shipping needs."""
        self._data = data
        self._seed = seed
        self.loaders = loaders
        self._placed = placed
        #: The workers get stretches of the training set from rank 0. If one does, all do.
        self.shipped = False
        #: The data sets that some worker lacks.
        self.lacking: set[str] = set()
        #: By rank, the stretches of [0, 1] that it holds.
        self.spans: dict[int, list[tuple[float, float]]] = {}
        self._fresh: tuple[object, Samples | None] = (None, None)

    def serve(self, members: list[Member]) -> None:
        lacking = {
            name for name in self._data for member in members if name not in member.greeting.samples
        }
        if DATA in lacking - self.lacking and self._placed and self._data[DATA].plain:
            self.shipped = self._bytes() / len(members) <= _MOST_SHIPPED
        self.lacking |= lacking

    def _bytes(self) -> float:
        columns = self._data[DATA].take(np.zeros(1, np.int64)).columns or []
        return max(
            self._data[DATA].ring.size * sum(column.to_dense().nbytes for column in columns), 1
        )

    def share_that_fits(self) -> float:
        """Return how much of the data a worker can be given."""
        return min(_MOST_HELD / self._bytes(), 1.0) if self.shipped else 1.0

    def carrying(self, batch: Batch) -> Batch:
        """Return the batch with its samples, if they must travel with its passes."""
        held = self.shipped and batch.source == DATA and batch.call.gradient and batch.cuts.placed
        if batch.carried is not None or held or batch.source not in self.lacking:
            return batch
        data = self._data[batch.source]
        with borrowed():
            reseed(self._seed, batch.number, purpose=LOADING)
            samples = data.take(batch.cuts.positions)
        _refuse_trained(samples)
        return dataclasses.replace(batch, carried=samples, all_data=False, upcoming=None)

    def follow(self, spans: dict[int, list[tuple[float, float]]]) -> None:
        """Take up a plan, in which each rank holds these stretches of [0, 1]."""
        self.spans = spans

    def take(self, batch: Batch, slots: np.ndarray) -> Part:
        """Return the samples as the workers see them, with their draws where that can be done."""
        data = self._data.get(batch.source)
        if batch.carried is None and data and self.loaders and not data.plain:
            with borrowed():
                seed = functools.partial(reseed, self._seed, batch.number, purpose=LOADING)
                return data.singly(seed, slots, batch.cuts.positions[slots])
        return batch.take(slots, self._data)

    def shipment(self, member: Member, data_version: int) -> Shipment | None:
        """Return the stretches that the worker is to hold, with the samples that it lacks."""
        if not self.shipped:
            return None
        outdated = member.data_version != data_version
        ends = marks(self.spans[member.rank], self._data[DATA].ring.size).tolist()
        spans = [(start, stop) for start, stop in ends]
        before = [] if outdated else member.spans
        if self._fresh[0] != (spans, before):  # Neighbours often lack the same samples.
            lacking = np.setdiff1d(covered(spans), covered(before), assume_unique=True)
            fresh = self._data[DATA].take(lacking) if len(lacking) else None
            _refuse_trained(fresh)
            self._fresh = (spans, before), fresh
        return Shipment(spans, self._fresh[1], outdated)

    def forget_shipment(self) -> None:
        self._fresh = (None, None)


def _refuse_trained(samples: Samples | None) -> None:
    if any(tensor.grad_fn for tensor in tensors_in(samples)):
        raise InputError(
            "The samples come from a tensor that requires a gradient, and rank 0 alone has the "
            "data set. Give every rank the data set, or pass the batches themselves to backward()."
        )
