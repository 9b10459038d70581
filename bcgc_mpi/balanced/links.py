"""The workers' links, as measured: they decide the route, its order, and who is left out."""

from __future__ import annotations

import collections
import math
import statistics
from collections.abc import Mapping, Sequence

import numpy as np

from bcgc_mpi.backend.lending import Borrowed
from bcgc_mpi.balanced.scheduling.routes import (
    NO_LINKS,
    probe_size,
    relay_is_faster,
    route_of,
    worth_using,
)
from bcgc_mpi.balanced.scheduling.zones import Span
from bcgc_mpi.cluster.channel import MOST_SMALL
from bcgc_mpi.cluster.host.shared_files import Opened
from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.cluster.master.placement import Placement
from bcgc_mpi.cluster.master.rounds import MasterSide
from bcgc_mpi.cluster.protocol import Drop, Probe
from bcgc_mpi.cluster.transport.pacing import Pacing
from bcgc_mpi.errors import InputError
from bcgc_mpi.notices import log
from bcgc_mpi.passes.layout import Layout

# Measuring again waits until slow transfers have cost as much time as it takes, or until this
# many times as much has passed while a worker was left out.
_RESTING = 50
# A probe is given up after this many times the usual one, and a transfer is slow after this many.
_PROBE_PATIENCE = 10
_SLOW = 2
# A transfer matters if it takes this share of a step.
_NOTICEABLE = 0.1


class Links:
    """Measures each worker's link, and chooses the route that weights and sums take."""

    def __init__(self, side: MasterSide, placement: Placement, route: str) -> None:
        self._inbox = side.inbox
        self._members = side.members
        self._placement = placement
        self._route = route
        self._transport = side.job.transport
        self._channel = side.job.channel
        self._clock = side.job.clock
        #: That of the training steps, against which a transfer's cost is judged.
        self.pacing = Pacing()
        #: The sums of the workers on this host, in its own memory and in its devices'.
        self.opened = Opened()
        self.borrowed = Borrowed()
        self.relayed = route == "relay"
        #: How long the model takes over the links, as of the latest call of `usable`.
        self.route = NO_LINKS
        #: Bytes per second between the master and each rank, and a message's seconds one way.
        self._rates: dict[int, float] = {}
        self._latency = 0.0
        self._resting: set[int] = set()
        self._starved = 0.0
        self._probes = 0
        # The seconds that a model should take one way, and the most that it took in each round.
        self._expected = 0.0
        self._slowest = 0.0
        self._recent: collections.deque[float] = collections.deque(maxlen=9)
        self._lost = 0.0
        self._cost = 0.0
        self._measured = -math.inf

    def streams(self, layout: Layout) -> bool:
        """Return whether weights and sums are to travel in chunks, or whole with each pass."""
        members = self._members.present.values()
        asked = self._route == "relay"
        if not (
            self._transport.threads_allowed and all(member.greeting.threaded for member in members)
        ):
            if asked:
                raise InputError(
                    "--route relay needs MPI_THREAD_MULTIPLE, and MPI was started without it. "
                    "Leave mpi4py.rc.thread_level as it is, or use --route direct."
                )
            return False
        large = 8 * layout.tally + layout.flat_size * layout.dtype.itemsize > MOST_SMALL
        return large or asked or not all(map(self._placement.on_cpu, members))

    def usable(
        self, round: int, held: Mapping[int, Sequence[Span]], length: int
    ) -> tuple[int, ...]:
        """Return the ranks to use for a model of `length` bytes, those with slow links last."""
        if not held:
            self.route = NO_LINKS
            return ()
        self._count_losses()
        rested = self._resting and self._clock.now() - self._measured > _RESTING * self._cost
        if len(held) > 1 and (not self._rates or self._lost > self._cost or rested):
            self._measure(
                round, [self._members.everyone[rank] for rank in held], probe_size(length)
            )
        usual = statistics.median(self._rates.values()) if self._rates else math.inf
        if self._route == "auto":
            self.relayed = relay_is_faster(length, len(held), self._latency, usual)
        self.route = route_of(length, len(held), self._latency, usual, self.relayed)
        self._expected = self.route.weights_arrive(len(held) - 1)
        rates = {rank: self._rates.get(rank, usual) for rank in held}
        step = self.pacing.usual if self.pacing.known else math.inf
        quick = [r for r in held if worth_using(length, rates[r], usual, step, len(held))]
        covered = {tuple(held[rank]) for rank in quick}
        resting = {rank for rank in held if rank not in quick and tuple(held[rank]) in covered}
        for rank in resting - self._resting:
            speeds = f"{rates[rank] / 1e6:.3g} MB/s, and the usual one {usual / 1e6:.3g}"
            log.warning(
                "The link to %s carries %s. It gets no work.",
                self._members.everyone[rank].name,
                speeds,
            )
        self._resting = resting
        ranks = sorted(set(held) - resting, key=lambda r: (_SLOW * rates[r] < usual, r))
        return tuple(self.by_host(ranks))

    def by_host(self, ranks: Sequence[int]) -> list[int]:
        """Return each host's ranks side by side, so that a chain crosses its link once each way."""
        hosts: dict[object, list[int]] = {}
        for rank in ranks:
            hosts.setdefault(self._members.everyone[rank].greeting.machine.link, []).append(rank)
        return [rank for beside in hosts.values() for rank in beside]

    def took(self, seconds: float) -> None:
        self._slowest = max(self._slowest, seconds)

    def passed_on(self, weights: bool, seconds: float) -> None:
        """Whether, in a step of that length, any worker got the `weights` from another."""
        self._starved = 0.0 if weights else self._starved + seconds
        self.give_up_relay(self._starved, "weights")

    def give_up_relay(self, stuck: float, cargo: str) -> bool:
        """Workers that all reach the master may not reach each other."""
        if stuck < self._members.timeout:
            return False
        log.warning(
            "The workers passed on no %s for %.3g s. From now on the route is direct.", cargo, stuck
        )
        self._route = "direct"
        self.relayed = False
        return True

    def _count_losses(self) -> None:
        self._recent.append(self._slowest)
        usual = max(self._expected, statistics.median_low(self._recent))
        self._lost += max(self._slowest - _SLOW * usual - _NOTICEABLE * self.pacing.usual, 0)
        self._slowest = 0.0

    def _measure(self, round: int, members: list[Member], size: int) -> None:
        """One link after another, between steps, while nothing else is on them."""
        started = self._clock.now()
        payload = np.zeros(size, np.uint8)
        idle = [member for member in members if not member.outstanding]
        latencies = []
        for member in idle:
            known = size / statistics.median(self._rates.values()) if self._rates else math.inf
            patience = min(_PROBE_PATIENCE * known + 0.1, self._members.timeout / 2)
            # The first probe wakes the worker. One that does not answer it may be frozen.
            if self._echo(member, payload[:1], patience) >= patience:
                self._inbox.send(member, Drop(round, answered=True))
            else:
                latencies.append(self._echo(member, payload[:1], patience) / 2)
                seconds = self._echo(member, payload, patience)
                if seconds < patience and not 0.8 * known < seconds / 2 < 1.25 * known:
                    seconds = min(seconds, self._echo(member, payload, patience))
                self._rates[member.rank] = size / max(seconds / 2 - latencies[-1], seconds / 4)
        self._latency = statistics.median(latencies or [self._latency])
        self._measured = self._clock.now()
        self._lost = 0.0
        self._cost = self._measured - started

    def _echo(self, member: Member, payload: np.ndarray, patience: float) -> float:
        started = self._clock.now()
        self._probes = self._probes + 1
        self._inbox.send(member, Probe(self._probes, payload))
        while (seconds := self._clock.now() - started) < patience:
            self._inbox.listen()
            if self._inbox.echoed == self._probes:
                return self._clock.now() - started
            self._channel.nap(min(seconds / 20, self.pacing.poll))
        return seconds
