"""Which workers answer, and when silence counts as a loss."""

from __future__ import annotations

import collections
import time

from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.transport import pacing


class Liveness:
    def __init__(self, peers: dict[int, Peer], timeout: float | None) -> None:
        self._peers = peers
        self._timeout = timeout
        self._steps: collections.deque[float] = collections.deque([0.0], maxlen=20)
        self._first = 0.0
        self._clock, self._ticked = 0.0, time.monotonic()

    def answering(self) -> tuple[int, ...]:
        return tuple(sorted(rank for rank, peer in self._peers.items() if not peer.lost))

    @property
    def timeout(self) -> float:
        """Never less than the first worker to finish took, so that a long step loses nobody."""
        if self._timeout:
            return max(self._timeout, self._first)
        return max(pacing.LEAST_TIMEOUT, pacing.TIMEOUT_STEPS * max(self._first, *self._steps))

    def step_took(self, seconds: float) -> None:
        """The first worker to finish has taken so long."""
        self._first = seconds
        self._steps.append(seconds)

    def suspect_the_busy(self) -> None:
        """From now on their silence counts."""
        for peer in self._peers.values():
            if peer.owed and peer.suspect is None:
                peer.suspect = self._clock

    def answered(self, peer: Peer, longest_pass: float) -> None:
        """A worker that outlasts the default time-out twice in a row is slow, and not frozen."""
        peer.strikes = peer.strikes + 1 if peer.lost else 0
        if not self._timeout and (peer.strikes > 1 or peer.patience):
            peer.patience = 2 * longest_pass if 2 * longest_pass > self.timeout else 0.0

    def silent(self, sending: set[int]) -> list[Peer]:
        """Those that have just run out of time. `sending` are in the middle of a result."""
        # The clock runs only while the master listens: not between steps, nor while suspended.
        now = time.monotonic()
        self._clock += min(now - self._ticked, 0.1)
        self._ticked = now
        timeout = self.timeout
        late = []
        for peer in self._peers.values():
            if peer.lost or not (peer.owed or peer.rank in sending):
                peer.suspect = None
            elif peer.suspect is not None and self._clock - peer.suspect > max(
                timeout, peer.patience
            ):
                late.append(peer)
        return late
