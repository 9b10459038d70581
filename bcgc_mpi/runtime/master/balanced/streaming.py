"""Moves a large model's weights to the workers, and their sums back, in one round.

Direct, each worker has a stream from the master and one to it. Relayed, the workers form a chain:
the master feeds the first, and hears from the last. Workers on the master's host are in neither:
they read the weights from its memory, and it reads their sums from theirs.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from bcgc_mpi.balancing.routes import chunk_size
from bcgc_mpi.balancing.scheduler import Scheduler, Stretch
from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.runtime.mailbox import Mailbox
from bcgc_mpi.runtime.master.balanced.gathering import Gatherings
from bcgc_mpi.runtime.master.balanced.links import Links
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.master.steps import Round
from bcgc_mpi.runtime.protocol import Feed, Weights
from bcgc_mpi.runtime.streams import Outflow, chunks, in_order_of_use
from bcgc_mpi.runtime.transport import shared_files
from bcgc_mpi.runtime.transport.pacing import MISSED_HEARTBEATS


class Streaming:
    """One round's transfers of a large model: the weights out, and the workers' sums back.

    If it `overlaps`, the sums are asked for as soon as every row is assigned. Otherwise they are
    once every row has been counted. If a worker that holds part of the sum is removed, its rows are
    computed again. `first_uses` is the order in which a pass needs the trained tensors.
    """

    def __init__(
        self,
        mailbox: Mailbox,
        round: Round,
        slot: Slot,
        model: SharedModel,
        links: Links,
        overlaps: bool,
        first_uses: Sequence[int],
    ) -> None:
        self._mailbox = mailbox
        self._round = round
        self._clock = round.clock
        self.overlaps = overlaps
        self._links = links
        self.relayed = links.relayed
        self.chunk = chunk_size(slot.nbytes, len(round.ranks))
        raw = round.weights.raw
        self.address = shared_files.address(raw)
        self._with_weights: list[int] = []
        self._weights = chunks(len(raw), self.chunk)
        self._order = in_order_of_use(model.layout, self.chunk, first_uses)
        self.gatherings = Gatherings(mailbox, round, slot, model.total, self.chunk)
        #: The ranks in the order in which they were added, and when, for those that lack weights.
        self._chain: list[int] = []
        self._unfed: dict[int, float] = {}
        self._feeds: dict[int, Outflow] = {}
        self._patience = MISSED_HEARTBEATS * round.pacing.relay_heartbeat
        #: By rank, the seconds of the passes that have ended in this round.
        self._worked: dict[int, float] = {}
        #: Among those that outlasted a heartbeat: one has sent heartbeats, and one has sent none.
        self._passes_show_life = False
        self.passes_are_silent = False
        self._removed: dict[int, int] = {}
        #: When every row had been counted, or 0.
        self._covered = 0.0

    def add(self, peer: Peer) -> None:
        """Start to feed the weights to a worker that has just been sent the step."""
        self._unfed[peer.rank] = self._clock.now()
        self._expect_heartbeats(peer)
        self._chain.append(peer.rank)
        self._feed(len(self._chain) - 1)

    def add_sharing(self, peer: Peer) -> None:
        """Note a worker that reads the weights from this host's memory."""
        self._expect_heartbeats(peer)

    def add_with_weights(self, peer: Peer) -> None:
        """Note a worker that has the weights from an earlier round. Only its sum will travel."""
        self._with_weights.append(peer.rank)
        self._expect_heartbeats(peer)

    def _expect_heartbeats(self, peer: Peer) -> None:
        peer.heard = self._clock.now()
        peer.longest_silence = 0.0

    def passed(self, peer: Peer, seconds: float) -> None:
        """Note that the worker has finished a pass, and whether it showed life meanwhile."""
        self._worked[peer.rank] = self._worked.get(peer.rank, 0.0) + seconds
        if seconds > 2 * self._round.pacing.relay_heartbeat:
            silent = peer.longest_silence > 0.9 * seconds
            self._passes_show_life |= not silent
            self.passes_are_silent |= silent

    @property
    def has_seen_long_passes(self) -> bool:
        """Whether any pass has lasted long enough to show if heartbeats go on during it."""
        return self._passes_show_life or self.passes_are_silent

    @property
    def flowing(self) -> bool:
        return bool(self._chain or self._with_weights)

    @property
    def route(self) -> str:
        return "memory" if not self.flowing else "relay" if self.relayed else "direct"

    def joined(self, peer: Peer) -> None:
        self._links.took(self._clock.now() - self._unfed.pop(peer.rank))

    def is_silent(self, peer: Peer) -> bool:
        """Return whether to bypass the worker, since its heartbeats have stopped.

        A pass that holds the interpreter's lock stops them too. So a worker in a pass is judged by
        them only once other passes of this round have shown life. Otherwise it is given up when
        waiting for its sum has taken as long as computing that again would.

        One that proves to be merely slow to answer gets more time, or no step would end.
        """
        now = self._clock.now()
        patience = self._patience * 2 ** self._removed.get(peer.rank, 0)
        if peer.rank not in self._round.sent or now - peer.heard <= patience:
            return False
        in_a_pass = peer.busy and peer.rank not in self._unfed
        if not in_a_pass or (self._passes_show_life and not self.passes_are_silent):
            return True
        if not (self._covered and self.gatherings.includes(peer.rank)):
            return False
        return now - self._covered > self._worked[peer.rank]

    def feed_past(self, peer: Peer) -> None:
        """If the worker is silent and the next in the chain lacks weights, feed that from here."""
        if not (self.relayed and self._unfed) or self._clock.now() - peer.heard <= self._patience:
            return
        for rank, following in itertools.pairwise(self._chain):
            if rank == peer.rank and following in self._unfed and following not in self._feeds:
                self._feed_directly(following)

    def remove(self, peer: Peer) -> None:
        """Bypass the worker: the one before it in the chain feeds the one after it."""
        rank = peer.rank
        self._removed[rank] = self._removed.get(rank, 0) + 1
        if rank in self._with_weights:
            self._with_weights.remove(rank)
        if self.gatherings.includes(rank):
            self.gatherings.give_up()
        if rank in self._chain:
            del self._chain[place := self._chain.index(rank)]
            self._unfed.pop(rank, None)
            self._feeds.pop(rank, None)
            if self.relayed and place < len(self._chain) and self._chain[place] in self._unfed:
                self._feed(place)

    def _feed(self, place: int) -> None:
        rank = self._chain[place]
        if self.relayed and place:
            self._mailbox.send(self._chain[place - 1], Feed(self._round.number, rank))
        else:
            self._feed_directly(rank)

    def _feed_directly(self, rank: int) -> None:
        round = self._round
        places = self._weights
        order = self._order

        def chunk(sent: int) -> Weights:
            index = order[sent]
            return Weights(round.number, index, round.weights.raw[places[index]])

        self._feeds[rank] = Outflow(self._mailbox, rank, len(places), chunk)

    def advance(self, scheduler: Scheduler) -> bool:
        """Return True once the total has the sums of just the passes that were counted."""
        gradient = self._round.batch.call.gradient
        gatherings = self.gatherings
        if gradient and (scheduler.done or self.overlaps):
            self._gather(scheduler.expected())
        for feed in self._feeds.values():
            feed.advance()
        now = self._clock.now()
        self._covered = (self._covered or now) if scheduler.done else 0.0
        if not (scheduler.done and gradient):
            return scheduler.done
        gatherings.read_shared_sums()
        if gatherings.lacking:
            stuck = now - max(gatherings.progressed, self._covered)
            if self.route == "relay" and self._links.give_up_relay(stuck, "sum"):
                self._round.abandoned = True
            return False
        if self.flowing:
            self._links.took(now - self._covered)
        if self.relayed and (later := self._chain[1:]):
            self._links.passed_on(not self._unfed.keys() >= set(later), self._round.elapsed)
        return True

    def _gather(self, passes: frozenset[Stretch]) -> None:
        """Have the sum of these passes gathered, unless that is under way. None may be known."""
        if passes == self.gatherings.passes:
            return
        self.gatherings.give_up()
        if passes:
            holders = {one.worker + 1 for one in passes}
            linked = [rank for rank in (*self._with_weights, *self._chain) if rank in holders]
            # In the order of the hosts, so that the sum enters and leaves each of them once.
            self.gatherings.begin(passes, self._links.by_host(linked), self.relayed)
