"""Fetches the workers' sums, if possible while their last passes are still running."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bcgc_mpi.backend.lending import Unshareable
from bcgc_mpi.balanced.links import Links
from bcgc_mpi.balanced.scheduling.zones import Stretch
from bcgc_mpi.balanced.streams import sum_chunks
from bcgc_mpi.cluster.host.shared_files import opened
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.cluster.master.rounds import MasterSide, Round
from bcgc_mpi.cluster.protocol import MASTER, NOBODY, Gather, PartialSum, SharedSum


class Gatherings:
    """One round's attempts to get the sum of a given set of passes into the total.

    A *gathering* may include passes that have not ended, as a bet that they will count. If others
    count, or a worker is removed, it is given up, and the next one starts from nothing.
    """

    def __init__(
        self,
        side: MasterSide,
        round: Round,
        seated: Mapping[int, Member],
        chunk: int,
        links: Links,
    ) -> None:
        """`seated` has the workers by the numbers that the scheduler knows them by."""
        self._channel = side.job.channel
        self._members = side.members
        self._round = round
        self._seated = seated
        self._links = links
        self._slot = side.model.layout.whole_slot
        self._total = side.model.total
        self._places = sum_chunks(self._slot, chunk)
        self._number = 0
        #: The passes of the gathering under way. It is empty if there is none.
        self.passes: frozenset[Stretch] = frozenset()
        #: Some of its chunks pass from worker to worker.
        self.is_relayed = False
        #: The ranks that send chunks in it, and those whose sums are still to be asked for.
        self._sending: list[int] = []
        self._sharing: set[int] = set()
        #: How many chunks are still to come, and when the latest did.
        self.lacking = 0
        self.progressed = 0.0

    def includes(self, rank: int) -> bool:
        """Return whether the gathering under way needs this worker."""
        return any(self._seated[stretch.worker].rank == rank for stretch in self.passes)

    def begin(self, passes: Collection[Stretch], chains: Sequence[Sequence[int]]) -> None:
        """Ask for the sums. In each chain a rank passes them to the next, and the last sends here.

        The other passes' workers share memory with the master: see `read_shared_sums`.
        """
        if self._number:
            self._total.clear()
        self._number += 1
        self.passes = frozenset(passes)
        self._sending = linked = [rank for chain in chains for rank in chain]
        self.is_relayed = len(chains) < len(linked)
        self._sharing = {self._seated[stretch.worker].rank for stretch in passes}.difference(linked)
        self.lacking = len(self._places) * (len(chains) + len(self._sharing))
        unreported: dict[int, list[int]] = {rank: [] for rank in linked}
        for stretch in passes:
            if not stretch.counted and self._seated[stretch.worker].rank in unreported:
                unreported[self._seated[stretch.worker].rank].append(stretch.number)
        for chain in chains:
            for rank, following in itertools.pairwise([*chain, MASTER]):
                order = Gather(
                    round=self._round.number,
                    gathering=self._number,
                    target=following,
                    fed=rank != chain[0],
                    passes=np.array(unreported[rank], np.int64).tobytes(),
                )
                self._channel.send(rank, order)

    def read_shared_sums(self) -> None:
        """Ask for the sums that lie in this host's memory. Call it once all passes have counted."""
        while self._sharing:
            order = Gather(self._round.number, self._number, MASTER, fed=False)
            self._channel.send(self._sharing.pop(), order)

    def give_up(self) -> None:
        """End the gathering under way, so that its chunks leave the links to the next."""
        for rank in self._sending:
            self._channel.send(rank, Gather(self._round.number, self._number + 1, NOBODY, False))
        self.passes = frozenset()
        self._sending = []

    def heard(self, member: Member, part: PartialSum | SharedSum) -> None:
        """Add a part of a sum to the total, unless its gathering has been given up."""
        if not self.passes or part.gathering != self._number:
            return
        if isinstance(part, PartialSum):
            self._total.add_chunk(self._slot, self._places[part.index].start, part.data)
            self.lacking -= 1
            self.progressed = self._round.clock.now()
            return
        try:
            self._refer_to(member, part)
            self.lacking -= len(self._places)
        except Unshareable as cause:  # It has just died, or its memory is out of reach.
            self._members.handle(events.Unshared(member, str(cause)))
            self._round.abandoned = True

    def _refer_to(self, member: Member, part: SharedSum) -> None:
        if len(part.tally):
            on_device = self._links.borrowed.bytes_of(member.seat, part.address)
            self._total.add_from_device(np.frombuffer(part.tally, np.uint8), on_device)
            # What a dead process has lent on a device is undefined. Its files close before that.
            if opened(member.greeting.memory_token) is None:
                raise Unshareable
        elif (raw := self._links.opened.bytes_of(member.seat, part.address)) is not None:
            self._total.refer_to(self._slot, raw)
        else:
            raise Unshareable
