"""Moves a large model's weights to the workers, and their sums back, in one round.

Direct, each worker has a stream from the master and one to it. Relayed, the workers form a chain:
the master feeds the first, and hears from the last.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable

import numpy as np

from bcgc_mpi.balancing.routes import chunk_size
from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.links import Links
from bcgc_mpi.runtime.master.steps import Round
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import MASTER, Kind, Note
from bcgc_mpi.runtime.transport.pacing import MISSED_PULSES
from bcgc_mpi.runtime.transport.streams import Inflow, Outflow, chunks


class Streaming:
    def __init__(self, channel: Channel, round: Round, slot: Slot, links: Links) -> None:
        self._channel, self._round, self._slot, self._links = channel, round, slot, links
        self.relayed = links.relayed
        self.chunk = chunk_size(slot.nbytes, len(round.ranks))
        self._weights = [round.weights.raw[at] for at in chunks(len(round.weights.raw), self.chunk)]
        self._places = chunks(slot.nbytes, self.chunk, 8 * slot.tally)
        #: The ranks in the order in which they were added, and when for those that lack weights.
        self._chain: list[int] = []
        self._unfed: dict[int, float] = {}
        self._feeds: dict[int, Outflow] = {}
        self._patience = MISSED_PULSES * links.pacing.relay_pulse
        self._removed: dict[int, int] = {}
        # The gathering that is under way: its number, whose sums, and the chunks still to come.
        self._inflow, self._gathering, self._lacking = Inflow(channel), 0, 0
        self._holders: list[int] = []
        self._began = self._progressed = 0.0

    def add(self, peer: Peer) -> None:
        """It has been sent the step, and now gets the weights."""
        self._unfed[peer.rank] = peer.heard = time.monotonic()
        self._chain.append(peer.rank)
        self._feed(len(self._chain) - 1)

    def joined(self, peer: Peer) -> None:
        self._links.took("weights", time.monotonic() - self._unfed.pop(peer.rank))

    def is_silent(self, peer: Peer) -> bool:
        """One that proves to be merely slow to answer gets more time, or no step would end."""
        return time.monotonic() - peer.heard > self._patience * 2 ** self._removed.get(peer.rank, 0)

    def remove(self, peer: Peer) -> None:
        """Bypass it."""
        rank, place = peer.rank, self._chain.index(peer.rank)
        del self._chain[place]
        self._unfed.pop(rank, None)
        self._feeds.pop(rank, None)
        self._removed[rank] = self._removed.get(rank, 0) + 1
        if self.relayed and place < len(self._chain) and self._chain[place] in self._unfed:
            self._feed(place)
        if rank in self._holders:
            self._holders = []

    def _feed(self, place: int) -> None:
        rank, number = self._chain[place], self._round.number
        if self.relayed and place:
            self._channel.tell(self._chain[place - 1], Kind.FEED, number, item=rank)
        else:
            head, weights = (rank, Kind.WEIGHTS, number, 0), self._weights
            self._feeds[rank] = Outflow(self._channel, head, len(weights), weights.__getitem__)

    def heard(self, note: Note) -> None:
        self._inflow.receive(note)

    def advance(self, counted: Iterable[int] | None) -> bool:
        """`counted` names the ranks with a sum, once those cover the batch. True when all is in."""
        for feed in self._feeds.values():
            feed.advance()
        if counted is not None and not self._holders:
            self._gather(set(counted))
        for note, payload in self._inflow.landed():
            if self._holders and note.version == self._gathering:
                self._add(note.item, payload)
        if not self._holders or counted is None:
            return False
        if not self._lacking:
            self._links.took("sums", time.monotonic() - self._began)
        elif self.relayed and self._links.give_up_relay(time.monotonic() - self._progressed):
            self._round.abandoned = True
        return not self._lacking

    def _gather(self, ranks: set[int]) -> None:
        """From the start, since a gathering that broke off has left part of its sum behind."""
        self._holders = holders = [rank for rank in self._chain if rank in ranks]
        self._gathering += 1
        self._began = self._progressed = time.monotonic()
        if self._gathering > 1:
            self._round.total.clear()
        self._lacking = len(self._places) * (1 if self.relayed else len(holders))
        for place, (rank, following) in enumerate(itertools.pairwise([*holders, MASTER])):
            target, fed = (following, place > 0) if self.relayed else (MASTER, False)
            self._channel.tell(
                rank, Kind.GATHER, self._round.number, self._gathering, target, [fed]
            )

    def _add(self, index: int, payload: np.ndarray) -> None:
        self._round.total.add_chunk(self._slot, self._places[index].start, payload)
        self._lacking, self._progressed = self._lacking - 1, time.monotonic()
