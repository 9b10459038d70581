"""A worker's part in a streamed step: it keeps its sum, and passes on weights and sums.

All of it also runs on the second thread, during a pass.
"""

from __future__ import annotations

import numpy as np

from bcgc_mpi.backend.lending import Unshareable
from bcgc_mpi.backend.streams import Mark
from bcgc_mpi.balanced.gathering import DeviceGathering, Gathering
from bcgc_mpi.balanced.streams import Outflow, chunks
from bcgc_mpi.cluster.host import shared_files
from bcgc_mpi.cluster.host.shared_files import Opened
from bcgc_mpi.cluster.protocol import (
    MASTER,
    NOBODY,
    Feed,
    ForTransfers,
    Gather,
    Keep,
    PartialSum,
    Ready,
    SharedSum,
    Step,
    Unshared,
    Weights,
)
from bcgc_mpi.cluster.worker.connection import Connection
from bcgc_mpi.passes.device_sums import DeviceSum
from bcgc_mpi.passes.finished import FinishedGradients
from bcgc_mpi.passes.sums import Outcome, Sum


class Relay:
    """A worker's side of the streams. It keeps its sum, and passes on weights and sums."""

    def __init__(self, master: Connection, sum: Sum) -> None:
        self._master = master
        self._channel = master.channel
        #: The passes that the master has counted in this step.
        self.sum = sum
        #: The round whose `Step` is to be answered once its weights have come, or 0.
        self._unfed_round = 0
        #: The round that this worker takes part in, or 0.
        self.round = 0
        #: Passes that the master has not judged yet, by number.
        self.unjudged: dict[int, Outcome] = {}
        #: Those and the one that is running, as far as a gathering may read them early.
        self.running: dict[int, FinishedGradients] = {}
        self._chunk = 1
        self._weight_chunks: list[slice] = []
        # The chunks of weights that have come. Each is kept as it came, apart from the model, so
        # that no pass can touch what is passed on.
        self._have: set[int] = set()
        self._arrivals: list[Weights] = []
        self._feed: Outflow | None = None
        self._gathering: Gathering | None = None
        self._sums: Outflow | None = None
        # The passes in the sum. And the chunks that a device has copied, by their passes.
        self._counted: set[int] = set()
        self._copies: dict[frozenset[int], dict[int, Mark]] = {}
        # Chunks that wait: for the `Step` of their round, or for their turn in a gathering.
        self._early: list[Weights] = []
        self._partial_sums: dict[tuple[int, int], np.ndarray] = {}
        self._latest_round = 0
        #: The master is on this host, and the two read each other's memory.
        self._shares = False
        self._opened = Opened()

    @property
    def has_weights(self) -> bool:
        return len(self._have) == len(self._weight_chunks)

    def has_bytes(self, place: slice) -> bool:
        """Return whether that part of the weights has come."""
        indices = range(place.start // self._chunk, -(-place.stop // self._chunk))
        return self.has_weights or self._have.issuperset(indices)

    @property
    def sending(self) -> bool:
        sending = any(flow and not flow.done for flow in (self._feed, self._sums))
        return bool(self.round) and (sending or not self.has_weights)

    @property
    def relaying(self) -> bool:
        return bool(self.round)

    def take(self, message: Step | ForTransfers) -> None:
        match message:
            case Step():
                self._begin(message)
            case Weights():
                self._take_weights(message)
            case _ if message.round != self.round:
                pass
            case Keep():
                self._keep(message)
            case Feed():
                count = len(self._weight_chunks)
                self._feed = Outflow(self._channel, message.target, count, self._weight_chunk)
            case Gather():
                self._gather(message)
            case PartialSum():
                self._partial_sums[message.gathering, message.index] = message.data

    def _begin(self, step: Step) -> None:
        self._unfed_round = step.round if step.answered else 0
        self.end()
        self.round = self._latest_round = step.round
        self._chunk = step.chunk
        self._have = set()
        self._weight_chunks = chunks(len(self._channel.weights), step.chunk)
        self.sum.clear()
        self._counted = set()
        self._copies = {}
        self._shares = bool(step.shared)
        if step.kept or (step.shared and isinstance(self.sum, DeviceSum)):
            self._weight_chunks = []
        elif (weights := self._opened.bytes_of(MASTER, step.shared)) is not None:
            # A copy, so that no pass can write them. If the round is over, they may be torn.
            self._channel.weights[:] = weights
            self._weight_chunks = []
        early = self._early
        self._early = []
        for message in early:
            self._take_weights(message)

    def end(self) -> None:
        self.round = 0
        self._feed = self._gathering = self._sums = None
        self._arrivals = []
        self.running.clear()
        self.unjudged.clear()
        self._partial_sums.clear()

    def _keep(self, order: Keep) -> None:
        outcome = self.unjudged.pop(order.number)
        if (running := self.running.get(order.number)) and running.revised:
            self._copies = {}
        if order.counted:
            self._counted.add(order.number)
            self.sum.add(outcome)
            if self._gathering:
                self._gathering.awaited.discard(order.number)
        self.running.pop(order.number, None)  # Last, since a device may still be reading it.

    def _take_weights(self, chunk: Weights) -> None:
        if chunk.round == self.round:
            if not (self.has_weights or chunk.index in self._have):
                self._channel.weights[self._weight_chunks[chunk.index]] = chunk.data
                self._have.add(chunk.index)
                self._arrivals.append(chunk)
        elif chunk.round >= self._latest_round:
            self._early = [*(early for early in self._early if early.round >= chunk.round), chunk]

    def advance(self) -> None:
        for flow in (self._feed, self._sums):
            if flow:
                flow.advance()
        if self._unfed_round:
            self._answer_for_weights()

    def _answer_for_weights(self) -> None:
        """Answer a step whose weights are streamed, once they have come or it has been dropped."""
        master = self._master
        round = self._unfed_round
        fed = self.round == round and self.has_weights
        if (fed or master.dropped_round >= round) and not master.stopped:
            self._unfed_round = 0
            master.send(Ready(round, fed, master.computed))

    def _weight_chunk(self, sent: int) -> Weights | None:
        """Return the next chunk to pass on. They leave in the order in which they came."""
        return self._arrivals[sent] if sent < len(self._arrivals) else None

    def _gather(self, order: Gather) -> None:
        self._gathering = self._sums = None
        for key in [key for key in self._partial_sums if key[0] < order.gathering]:
            del self._partial_sums[key]
        if order.target == NOBODY:
            return
        if self._shares and isinstance(self.sum, DeviceSum):
            try:
                self._channel.send(MASTER, SharedSum(self.round, order.gathering, *self.sum.lend()))
            except Unshareable as cause:
                self._channel.send(MASTER, Unshared(self.round, str(cause)))
        elif self._shares and (address := shared_files.address(self.sum.raw)):
            self.sum.to_host()
            self._channel.send(MASTER, SharedSum(self.round, order.gathering, address))
        else:
            gathering = self._gathering = self._new_gathering(order)
            self._sums = Outflow(self._channel, order.target, gathering.count, gathering.next_chunk)

    def _new_gathering(self, order: Gather) -> Gathering:
        arguments = (order, self.sum, self._chunk, self._partial_sums, self.running)
        if not isinstance(self.sum, DeviceSum):
            return Gathering(*arguments)
        # A gathering is mostly given up for another worker's sake, and then the copies still hold.
        passes = frozenset(self._counted).union(np.frombuffer(order.passes, np.int64).tolist())
        self._copies = {passes: self._copies.get(passes, {})}
        return DeviceGathering(self._copies[passes], *arguments)
