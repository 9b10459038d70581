"""Moves a large model's weights to the workers, and their sums back, in one round.

Direct, each worker has a stream from the master and one to it. Relayed, the workers form a chain:
the master feeds the first, and hears from the last.
"""

from __future__ import annotations

import itertools
import time

import numpy as np

from bcgc_mpi.balancing.routes import chunk_size
from bcgc_mpi.balancing.scheduler import Scheduler, Stretch
from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.links import Links
from bcgc_mpi.runtime.master.steps import Round
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import MASTER, Kind, Note
from bcgc_mpi.runtime.transport.pacing import MISSED_PULSES
from bcgc_mpi.runtime.transport.streams import Inflow, Outflow, chunks, sum_chunks


class Streaming:
    def __init__(
        self, channel: Channel, round: Round, slot: Slot, links: Links, may_overlap: bool
    ) -> None:
        self._channel, self._round, self._slot, self._links = channel, round, slot, links
        self.relayed, self.overlap = links.relayed, may_overlap and links.worth_overlapping
        self.chunk = chunk_size(slot.nbytes, len(round.ranks))
        self._weights = [round.weights.raw[at] for at in chunks(len(round.weights.raw), self.chunk)]
        self._places = sum_chunks(slot, self.chunk)
        #: The ranks in the order of their adding, and its time for those that may lack weights.
        self._chain: list[int] = []
        self._unfed: dict[int, float] = {}
        self._feeds: dict[int, Outflow] = {}
        self._patience = MISSED_PULSES * links.pacing.relay_pulse
        self._removed: dict[int, int] = {}
        # The gathering under way: its number, its passes, and the chunks still to come.
        self._inflow, self._gathering, self._lacking = Inflow(channel), 0, 0
        self._gathered: list[Stretch] = []
        self._bet = False
        self._covered = self._progressed = 0.0

    def add(self, peer: Peer) -> None:
        """It has been sent the step, and now gets the weights."""
        self._unfed[peer.rank] = peer.heard = time.monotonic()
        self._chain.append(peer.rank)
        self._feed(len(self._chain) - 1)

    def joined(self, peer: Peer) -> None:
        self._links.took(time.monotonic() - self._unfed[peer.rank])
        if not self.overlap:
            del self._unfed[peer.rank]

    def computed(self, peer: Peer, waited: float) -> None:
        """It has ended a pass, which `waited` for the weights."""
        self._links.took(waited)
        self._unfed.pop(peer.rank, None)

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
        if any(one.worker + 1 == rank for one in self._gathered):
            self._gathered = []

    def _feed(self, place: int) -> None:
        rank, number = self._chain[place], self._round.number
        if self.relayed and place:
            self._channel.tell(self._chain[place - 1], Kind.FEED, number, item=rank)
        else:
            head, weights = (rank, Kind.WEIGHTS, number, 0), self._weights
            self._feeds[rank] = Outflow(self._channel, head, len(weights), weights.__getitem__)

    def heard(self, note: Note) -> None:
        self._inflow.receive(note)

    def advance(self, scheduler: Scheduler) -> bool:
        """True once the round's total has the sums of just the passes that were counted."""
        for feed in self._feeds.values():
            feed.advance()
        done, now = scheduler.done, time.monotonic()
        self._covered = (self._covered or now) if done else 0.0
        # With overlap, the first gathering bets that the passes under way will all count.
        early = self.overlap and not self._gathering
        if (done or early) and (passes := scheduler.forecast()) and passes != self._gathered:
            self._gather(passes)
        for note, payload in self._inflow.landed():
            if self._gathered and note.version == self._gathering:
                self._add(note.item, payload)
        if not done:
            return False
        if self._lacking:
            stuck = now - max(self._progressed, self._covered)
            self._round.abandoned |= self.relayed and self._links.give_up_relay(stuck, "sum")
            return False
        if self._bet and self._round.total.samples != len(self._round.positions):
            self._gathered = []  # A worker has found that it sent a gradient too soon.
            return False
        self._links.took(now - self._covered)
        if self.relayed and (later := self._chain[1:]):
            self._links.passed_on(not self._unfed.keys() >= set(later), self._round.elapsed)
        return True

    def _gather(self, passes: list[Stretch]) -> None:
        """From the start, since a gathering that broke off has left part of its sum behind."""
        self._gathered, self._gathering = passes, self._gathering + 1
        self._bet = not all(one.counted for one in passes)
        if self._gathering > 1:
            self._round.total.clear()
        numbers: dict[int, list[int]] = {}
        for one in passes:
            numbers.setdefault(one.worker + 1, [0]).append(one.number)
        holders = [rank for rank in self._chain if rank in numbers]
        self._lacking = len(self._places) * (1 if self.relayed else len(holders))
        for place, (rank, following) in enumerate(itertools.pairwise([*holders, MASTER])):
            target, fed = (following, place > 0) if self.relayed else (MASTER, False)
            head = (Kind.GATHER, self._round.number, self._gathering, target)
            self._channel.tell(rank, *head, [fed, *numbers[rank][-2:]])

    def _add(self, index: int, payload: np.ndarray) -> None:
        self._round.total.add_chunk(self._slot, self._places[index].start, payload)
        self._lacking, self._progressed = self._lacking - 1, time.monotonic()
