"""A worker's part in a streamed step: it keeps its sum, and passes on weights and sums.

All of it also runs on the second thread, during a pass.
"""

from __future__ import annotations

import time

import numpy as np

from bcgc_mpi.gradients.overlap import Finished
from bcgc_mpi.gradients.sums import Outcome, Sum
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import MASTER, Kind, Note
from bcgc_mpi.runtime.transport.streams import Inflow, Outflow, chunks, sum_chunks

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
        #: The latest pass, if its gradients may leave before it is judged.
        self.latest: Finished | None = None
        #: False once a pass has shown that this model cannot overlap the streams.
        self.overlaps = True
        self._kept = self._arrived = 0
        self._weights, self._chunk = np.empty(0, np.uint8), 1
        self._weight_chunks: list[slice] = []
        self._have: set[int] = set()
        self._feed: Outflow | None = None
        self._gathering: Outflow | None = None
        # Chunks that wait: for the STEP of their round, or for their turn in a gathering.
        self._early: list[tuple[Note, np.ndarray]] = []
        self._partial_sums: dict[tuple[int, int], np.ndarray] = {}
        self._latest_round, self._probed = 0, -_PROBING

    def has(self, length: int) -> bool:
        """Whether so many bytes of the weights have arrived."""
        return min(self._arrived * self._chunk, len(self._weights)) >= length

    @property
    def moving(self) -> bool:
        sending = any(flow and not flow.done for flow in (self._feed, self._gathering))
        return bool(self.round) and (sending or not self.has(len(self._weights)))

    @property
    def engaged(self) -> bool:
        """Whether others may be waiting for this worker's next look at its messages."""
        return bool(self.round) or time.monotonic() < self._probed + _PROBING

    def begin(self, round: int, weights: np.ndarray, chunk: int, overlap: bool) -> None:
        self.end()
        self.round = self._latest_round = round
        self._weights, self._chunk = weights, chunk
        self._weight_chunks, self._have = chunks(len(weights), chunk), set()
        self._kept = self._arrived = 0
        self.sum.clear()
        if overlap and self.overlaps:
            weights.fill(0xFF)  # NaN in every type.
        early, self._early = self._early, []
        for note, payload in early:
            self._landed(note, payload)

    def end(self) -> None:
        self.round, self._feed, self._gathering, self.latest = 0, None, None, None
        self.unjudged.clear()
        self._partial_sums.clear()

    def heard(self, note: Note) -> None:
        if note.kind in (Kind.WEIGHTS, Kind.SUM, Kind.PROBE):
            self._inflow.receive(note)
        elif note.round != self.round:
            return
        elif note.kind == Kind.KEEP:
            self.sum.add(self.unjudged.pop(note.item))
            self._kept = note.item
            if self.latest and self.latest.number == note.item:
                self.latest.gradients = {}
        elif note.kind == Kind.DISCARD:
            del self.unjudged[note.item]
        elif note.kind == Kind.FEED:
            head = (note.item, Kind.WEIGHTS, self.round, 0)
            self._feed = Outflow(self._channel, head, len(self._weight_chunks), self._weight_chunk)
        elif note.kind == Kind.GATHER:
            self._gather(note.item, note.version, *map(int, note.values[:3]))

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
                while self._arrived in self._have:
                    self._arrived += 1
        elif note.round >= self._latest_round:
            self._early = [one for one in self._early if one[0].round >= note.round]
            self._early.append((note, payload))

    def _weight_chunk(self, index: int) -> np.ndarray | None:
        return self._weights[self._weight_chunks[index]] if index in self._have else None

    def _gather(self, target: int, number: int, fed: int, previous: int, last: int) -> None:
        """Send the sum to `target`. If `fed`, add it to the one that another worker sends.

        The sum is to end with the passes `previous` and `last`, which may not have been kept yet.
        """
        own, places = self.sum, sum_chunks(self.sum.slot, self._chunk)
        own.to_host()
        self._partial_sums = {key: v for key, v in self._partial_sums.items() if key[0] >= number}
        drawn_on: set[Finished] = set()

        def own_chunk(place: slice) -> np.ndarray | None:
            if self._kept >= last:
                spoiled = not place.start and any(one.spoiled for one in drawn_on)
                # With no samples in the tally, the master gathers again.
                return np.zeros(place.stop, np.uint8) if spoiled else own.raw[place]
            if self._kept < previous or not self.latest or self.latest.number != last:
                return None
            drawn_on.add(self.latest)
            return own.chunk_with(place, self.latest)

        @np.errstate(all="ignore")
        def chunk(index: int) -> np.ndarray | None:
            if fed and (number, index) not in self._partial_sums:
                return None
            if (mine := own_chunk(places[index])) is None or not fed:
                return mine
            partial = self._partial_sums.pop((number, index))
            dtype = own.slot.dtype if places[index].start else np.float64
            partial.view(dtype)[:] += mine.view(dtype)
            return partial

        notes = (target, Kind.SUM, self.round, number)
        self._gathering = Outflow(self._channel, notes, len(places), chunk)
