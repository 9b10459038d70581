"""A worker's part in a streamed step: it keeps its sum, and passes on weights and sums.

All of it also runs on the second thread, during a pass.
"""

from __future__ import annotations

import time

import numpy as np

from bcgc_mpi.gradients.sums import Outcome, Sum
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import MASTER, Kind, Note
from bcgc_mpi.runtime.transport.streams import Inflow, Outflow, chunks

# After a probe, the next one is expected for so many seconds.
_PROBING = 0.5


class Relay:
    #: The passes that the master has counted in this step.
    sum: Sum

    def __init__(self, channel: Channel) -> None:
        self._channel, self._inflow = channel, Inflow(channel)
        #: The round that this worker takes part in, or 0.
        self.round = 0
        #: Passes that the master has not judged yet, by number.
        self.unjudged: dict[int, Outcome] = {}
        self._weights, self._chunk = np.empty(0, np.uint8), 1
        self._weight_chunks: list[slice] = []
        self._have: set[int] = set()
        self._feed: Outflow | None = None
        self._gathering: Outflow | None = None
        # Chunks that wait: for the STEP of their round, or for their turn in a gathering.
        self._early: list[tuple[Note, np.ndarray]] = []
        self._partial_sums: dict[tuple[int, int], np.ndarray] = {}
        self._latest_round, self._probed = 0, -_PROBING

    @property
    def has_weights(self) -> bool:
        return len(self._have) == len(self._weight_chunks)

    @property
    def moving(self) -> bool:
        flows = (self._feed, self._gathering)
        return bool(self.round) and any(flow and not flow.done for flow in flows)

    @property
    def engaged(self) -> bool:
        """Whether others may be waiting for this worker's next look at its messages."""
        return bool(self.round) or time.monotonic() < self._probed + _PROBING

    def begin(self, round: int, weights: np.ndarray, chunk: int) -> None:
        self.end()
        self.round = self._latest_round = round
        self._weights, self._chunk = weights, chunk
        self._weight_chunks, self._have = chunks(len(weights), chunk), set()
        self.sum.clear()
        early, self._early = self._early, []
        for note, payload in early:
            self._landed(note, payload)

    def end(self) -> None:
        self.round, self._feed, self._gathering = 0, None, None
        self.unjudged.clear()
        self._partial_sums.clear()

    def heard(self, note: Note) -> None:
        if note.kind in (Kind.WEIGHTS, Kind.SUM, Kind.PROBE):
            self._inflow.receive(note)
        elif note.round != self.round:
            return
        elif note.kind == Kind.KEEP:
            self.sum.add(self.unjudged.pop(note.item))
        elif note.kind == Kind.DISCARD:
            del self.unjudged[note.item]
        elif note.kind == Kind.FEED:
            head = (note.item, Kind.WEIGHTS, self.round, 0)
            self._feed = Outflow(self._channel, head, len(self._weight_chunks), self._weight_chunk)
        elif note.kind == Kind.GATHER:
            self._gather(note.item, note.version, alone=not note.values[0])

    def advance(self) -> None:
        for note, payload in self._inflow.landed():
            self._landed(note, payload)
        for flow in (self._feed, self._gathering):
            if flow:
                flow.advance()

    def _landed(self, note: Note, payload: np.ndarray) -> None:
        if note.kind == Kind.PROBE:
            self._probed = time.monotonic()
            self._channel.tell(MASTER, Kind.PROBE, item=note.item, payloads=[payload])
        elif note.kind == Kind.SUM:
            if note.round == self.round:
                self._partial_sums[note.version, note.item] = payload
        elif note.round == self.round:
            if note.item not in self._have:
                self._weights[self._weight_chunks[note.item]] = payload
                self._have.add(note.item)
        elif note.round >= self._latest_round:
            self._early = [one for one in self._early if one[0].round >= note.round]
            self._early.append((note, payload))

    def _weight_chunk(self, index: int) -> np.ndarray | None:
        return self._weights[self._weight_chunks[index]] if index in self._have else None

    def _gather(self, target: int, number: int, alone: bool) -> None:
        """Send the sum to `target`. Unless `alone`, add it to the one that another worker sends."""
        own, head = self.sum, 8 * self.sum.slot.tally
        own.to_host()
        places = chunks(len(own.raw), self._chunk, head)
        self._partial_sums = {key: v for key, v in self._partial_sums.items() if key[0] >= number}

        @np.errstate(all="ignore")
        def chunk(index: int) -> np.ndarray | None:
            if alone:
                return own.raw[places[index]]
            if (partial := self._partial_sums.pop((number, index), None)) is not None:
                dtype = own.slot.dtype if index else np.float64
                partial.view(dtype)[:] += own.raw[places[index]].view(dtype)
            return partial

        notes = (target, Kind.SUM, self.round, number)
        self._gathering = Outflow(self._channel, notes, len(places), chunk)
