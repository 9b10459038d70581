"""A worker's part in a streamed step: it keeps its sum, and passes on weights and sums.

All of it also runs on the second thread, during a pass.
"""

from __future__ import annotations

import numpy as np

from bcgc_mpi.gradients.finished import FinishedGradients
from bcgc_mpi.gradients.sums import Outcome, Sum
from bcgc_mpi.runtime.mailbox import Mailbox
from bcgc_mpi.runtime.protocol import (
    MASTER,
    NOBODY,
    Feed,
    Gather,
    Keep,
    PartialSum,
    Probe,
    SharedSum,
    Step,
    Weights,
)
from bcgc_mpi.runtime.streams import Outflow, chunks
from bcgc_mpi.runtime.transport import shared_files
from bcgc_mpi.runtime.transport.interface import Clock
from bcgc_mpi.runtime.worker.gathering import Gathering

# After a probe, the next one is expected for so many seconds.
_PROBING = 0.5


class Relay:
    """A worker's side of the streams. It keeps its sum, and passes on weights and sums."""

    #: The passes that the master has counted in this step.
    sum: Sum

    def __init__(self, mailbox: Mailbox, clock: Clock) -> None:
        self._clock = clock
        self._mailbox = mailbox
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
        # Chunks that wait: for the `Step` of their round, or for their turn in a gathering.
        self._early: list[Weights] = []
        self._partial_sums: dict[tuple[int, int], np.ndarray] = {}
        self._latest_round, self._probed = 0, -_PROBING
        #: The master's weights and their address, if they are on this host.
        self._shared: tuple[str, np.ndarray | None] = ("", None)

    @property
    def has_weights(self) -> bool:
        return len(self._have) == len(self._weight_chunks)

    def has_bytes(self, place: slice) -> bool:
        """Return whether that part of the weights has come."""
        indices = range(place.start // self._chunk, -(-place.stop // self._chunk))
        return self.has_weights or self._have.issuperset(indices)

    @property
    def moving(self) -> bool:
        sending = any(flow and not flow.done for flow in (self._feed, self._sums))
        return bool(self.round) and (sending or not self.has_weights)

    @property
    def engaged(self) -> bool:
        """Whether others may be waiting for this worker's next look at its messages."""
        return bool(self.round) or self._clock.now() < self._probed + _PROBING

    def begin(self, step: Step) -> None:
        self.end()
        self.round = self._latest_round = step.round
        self._chunk = step.chunk
        self._have = set()
        self._weight_chunks = chunks(len(self._mailbox.weights), step.chunk)
        self.sum.clear()
        if step.shared != self._shared[0]:
            self._shared = step.shared, shared_files.opened(step.shared)
        if step.kept:
            self._weight_chunks = []
        elif (weights := self._shared[1]) is not None:
            # A copy, so that no pass can write them. If the round is over, they may be torn.
            self._mailbox.weights[:], self._weight_chunks = weights, []
        early, self._early = self._early, []
        for message in early:
            self.take(message)

    def end(self) -> None:
        self.round = 0
        self._feed = self._gathering = self._sums = None
        self._arrivals = []
        self.running.clear()
        self.unjudged.clear()
        self._partial_sums.clear()

    def obey(self, order: Keep | Feed | Gather) -> None:
        if order.round != self.round:
            return
        if isinstance(order, Gather):
            self._gather(order)
        elif isinstance(order, Feed):
            count = len(self._weight_chunks)
            self._feed = Outflow(self._mailbox, order.target, count, self._weight_chunk)
        else:
            self._keep(order)

    def _keep(self, order: Keep) -> None:
        outcome = self.unjudged.pop(order.number)
        self.running.pop(order.number, None)
        if order.counted:
            self.sum.add(outcome)
            if self._gathering:
                self._gathering.awaited.discard(order.number)

    def take(self, chunk: Weights | PartialSum | Probe) -> None:
        if isinstance(chunk, Probe):
            self._probed = self._clock.now()
            self._mailbox.send(MASTER, chunk)
        elif isinstance(chunk, PartialSum):
            if chunk.round == self.round:
                self._partial_sums[chunk.gathering, chunk.index] = chunk.data
        elif chunk.round == self.round:
            if not (self.has_weights or chunk.index in self._have):
                self._mailbox.weights[self._weight_chunks[chunk.index]] = chunk.data
                self._have.add(chunk.index)
                self._arrivals.append(chunk)
        elif chunk.round >= self._latest_round:
            self._early = [*(one for one in self._early if one.round >= chunk.round), chunk]

    def advance(self) -> None:
        for flow in (self._feed, self._sums):
            if flow:
                flow.advance()

    def _weight_chunk(self, sent: int) -> Weights | None:
        """Return the next chunk to pass on. They leave in the order in which they came."""
        return self._arrivals[sent] if sent < len(self._arrivals) else None

    def _gather(self, order: Gather) -> None:
        self._gathering = self._sums = None
        for key in [key for key in self._partial_sums if key[0] < order.gathering]:
            del self._partial_sums[key]
        if order.target == NOBODY:
            return
        if self._shared[0] and (address := shared_files.address(self.sum.raw)):
            self.sum.to_host()
            self._mailbox.send(MASTER, SharedSum(self.round, order.gathering, address))
            return
        gathering = Gathering(order, self.sum, self._chunk, self._partial_sums, self.running)
        self._gathering = gathering
        self._sums = Outflow(self._mailbox, order.target, gathering.count, gathering.next_chunk)
