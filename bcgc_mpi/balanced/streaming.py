"""Moves a large model's weights to the workers, and their sums back, in one round.

Direct, each worker has a stream from the master and one to it. Relayed, the workers form a chain:
the master feeds the first, and hears from the last. Workers that cannot reach each other, such as
guests and MPI's ranks, form a chain for each circle.

Workers on the master's host are in neither:
they read the weights from its memory, and it reads their sums from theirs.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from bcgc_mpi.balanced.fetching import Gatherings
from bcgc_mpi.balanced.links import Links
from bcgc_mpi.balanced.scheduling.routes import chunk_size
from bcgc_mpi.balanced.scheduling.scheduler import Scheduler
from bcgc_mpi.balanced.scheduling.zones import Stretch
from bcgc_mpi.balanced.streams import Outflow, chunks, in_order_of_use
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.cluster.master.rounds import MasterSide, Round
from bcgc_mpi.cluster.protocol import MASTER, Feed, Weights


class Streaming:
    """One round's transfers of a large model: the weights out, and the workers' sums back.

    If it `overlaps`, the sums are asked for as soon as every row is assigned. Otherwise they are
    once every row has been counted. If a worker that holds part of the sum is removed, its rows are
    computed again. `first_uses` is the order in which a pass needs the trained tensors.
    """

    def __init__(
        self,
        side: MasterSide,
        round: Round,
        seated: Mapping[int, Member],
        links: Links,
        overlaps: bool,
        first_uses: Sequence[int],
    ) -> None:
        self._channel = side.job.channel
        self._members = side.members
        self._seated = seated
        self._round = round
        self._clock = round.clock
        self.overlaps = overlaps
        self._links = links
        self.relayed = links.relayed
        self.chunk = chunk_size(side.model.layout.whole_slot.nbytes, len(round.ranks))
        self._with_weights: list[int] = []
        self._weights = chunks(side.model.layout.state_bytes, self.chunk)
        self._order = in_order_of_use(side.model.layout, self.chunk, first_uses)
        self.gatherings = Gatherings(side, round, seated, self.chunk, links)
        #: The ranks in the order in which they were added, and when, for those that lack weights.
        self._chain: list[int] = []
        self._unfed: dict[int, float] = {}
        #: Ranks with the same label may pass chunks to each other.
        self._labels = {
            rank: side.members.everyone[rank].circle if self.relayed else rank
            for rank in round.ranks
        }
        self._feeds: dict[int, Outflow] = {}
        #: By rank, the seconds of the passes that have ended in this round.
        self._worked: dict[int, float] = {}
        #: When every row had been counted, or 0.
        self._covered = 0.0

    def add(self, member: Member) -> None:
        """Start to feed the weights to a worker that has just been sent the step."""
        self._unfed[member.rank] = self._clock.now()
        self._chain.append(member.rank)
        self._feed(member.rank)

    def add_with_weights(self, member: Member) -> None:
        """Note a worker that has the weights from an earlier round. Only its sum will travel."""
        self._with_weights.append(member.rank)

    def passed(self, member: Member, seconds: float) -> None:
        """Note that the worker has finished a pass, and whether it showed life meanwhile."""
        self._worked[member.rank] = self._worked.get(member.rank, 0.0) + seconds
        self._members.handle(events.EndedPass(member, seconds))

    @property
    def flowing(self) -> bool:
        return bool(self._chain or self._with_weights)

    @property
    def _has_chains(self) -> bool:
        return self.relayed and (len(set(self._labels.values())) < max(len(self._labels), 2))

    @property
    def route(self) -> str:
        return "memory" if not self.flowing else "relay" if self._has_chains else "direct"

    def joined(self, member: Member) -> None:
        self._links.took(self._clock.now() - self._unfed.pop(member.rank))

    def is_silent(self, member: Member) -> bool:
        """Return whether to bypass the worker, since its heartbeats have stopped.

        A pass that holds the interpreter's lock stops them too. So a worker in a pass is judged by
        them only once other passes of this round have shown life. Otherwise it is given up when
        waiting for its sum has taken as long as computing that again would.
        """
        members = self._members
        if member.rank not in self._round.sent or not members.misses_heartbeats(member):
            return False
        in_a_pass = member.outstanding and member.rank not in self._unfed
        if not in_a_pass or (members.passes_show_life and not members.passes_are_silent):
            return True
        if not (self._covered and self.gatherings.includes(member.rank)):
            return False
        return self._clock.now() - self._covered > self._worked[member.rank]

    def feed_past(self, member: Member) -> None:
        """If the worker is silent and the next in the chain lacks weights, feed that from here."""
        if not (self.relayed and self._unfed) or not self._members.misses_heartbeats(member):
            return
        following = self._neighbour(member.rank, 1)
        if following in self._unfed and following not in self._feeds:
            self._feed_directly(following)

    def _neighbour(self, rank: int, step: int) -> int:
        """Return the next in the rank's chain, or with -1 the one before. At its end is MASTER."""
        if not self.relayed or rank not in self._chain:
            return MASTER
        beyond = self._chain[self._chain.index(rank) :: step][1:]
        return next(
            (other for other in beyond if self._labels[other] == self._labels[rank]), MASTER
        )

    def remove(self, member: Member) -> None:
        """Bypass the worker: the one before it in the chain feeds the one after it."""
        rank = member.rank
        self._members.handle(events.Bypassed(member))
        if rank in self._with_weights:
            self._with_weights.remove(rank)
        if self.gatherings.includes(rank):
            self.gatherings.give_up()
        if rank in self._chain:
            following = self._neighbour(rank, 1)
            self._chain.remove(rank)
            self._unfed.pop(rank, None)
            self._feeds.pop(rank, None)
            if following in self._unfed:
                self._feed(following)

    def _feed(self, rank: int) -> None:
        if (before := self._neighbour(rank, -1)) == MASTER:
            self._feed_directly(rank)
        else:
            self._channel.send(before, Feed(self._round.number, rank))

    def _feed_directly(self, rank: int) -> None:
        round = self._round
        places = self._weights
        order = self._order

        def chunk(sent: int) -> Weights:
            index = order[sent]
            return Weights(round.number, index, round.weights.buffer.raw[places[index]])

        self._feeds[rank] = Outflow(self._channel, rank, len(places), chunk)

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
            if gatherings.is_relayed and self._links.give_up_relay(stuck, "sum"):
                self._round.abandoned = True
            return False
        if self.flowing:
            self._links.took(now - self._covered)
        if later := [rank for rank in self._chain if self._neighbour(rank, -1) != MASTER]:
            self._links.passed_on(not self._unfed.keys() >= set(later), self._round.elapsed)
        return True

    def _gather(self, passes: frozenset[Stretch]) -> None:
        """Have the sum of these passes gathered, unless that is under way. None may be known."""
        if passes == self.gatherings.passes:
            return
        self.gatherings.give_up()
        if passes:
            holders = {self._seated[stretch.worker].rank for stretch in passes}
            linked = [rank for rank in (*self._with_weights, *self._chain) if rank in holders]
            # In the order of the hosts, so that the sum enters and leaves each of them once.
            chains: dict[int, list[int]] = {}
            for rank in self._links.by_host(linked):
                chains.setdefault(self._labels[rank], []).append(rank)
            self.gatherings.begin(passes, list(chains.values()))
