"""The master's view of its workers: who is there, who is busy, and who has gone silent."""

from __future__ import annotations

import collections
import time
from dataclasses import dataclass, field
from typing import Any

from bcgc_mpi.errors import InputError
from bcgc_mpi.runtime.environment import machine
from bcgc_mpi.version import __version__

_LEAST_TIMEOUT = 10.0
_TIMEOUT_STEPS = 5


@dataclass
class Peer:
    rank: int
    hello: dict[str, Any]
    #: It owes a READY.
    busy: bool = False
    lost: bool = False
    #: Since when, on the roster's clock, it has been silent while others were done.
    suspect: float | None = None
    #: How often in a row it was lost, and the silence that it is allowed for being so slow.
    strikes: int = 0
    patience: float = 0.0
    #: The round of its latest order, and when that was sent.
    ordered: tuple[int, float] = (0, 0.0)
    #: What it has been sent: the versions of the plan and of the constants, and the data.
    version: int = 0
    constants: int = 0
    spans: list[tuple[int, int]] = field(default_factory=list)

    def overlaps(self, other: Peer) -> bool:
        """Whether the two have a core in common."""
        same = self.hello["machine"] == other.hello["machine"]
        return same and not set(self.hello["cores"]).isdisjoint(other.hello["cores"])

    def __str__(self) -> str:
        return f"rank {self.rank} on {self.hello['host']}"


class Roster:
    def __init__(self, timeout: float | None) -> None:
        self.peers: dict[int, Peer] = {}
        self.master = Peer(0, machine())
        self._timeout = timeout
        self._steps: collections.deque[float] = collections.deque([0.0], maxlen=20)
        self._first = 0.0
        self._clock, self._ticked = 0.0, time.monotonic()

    def answering(self) -> tuple[int, ...]:
        return tuple(sorted(rank for rank, peer in self.peers.items() if not peer.lost))

    @property
    def timeout(self) -> float:
        """Never less than the first worker to finish took, so that a long step loses nobody."""
        if self._timeout:
            return max(self._timeout, self._first)
        return max(_LEAST_TIMEOUT, _TIMEOUT_STEPS * max(self._first, *self._steps))

    def someone_finished(self, seconds: float, first: bool) -> None:
        """From now on the silence of the others counts."""
        if first:
            self._first = seconds
            self._steps.append(seconds)
        for peer in self.peers.values():
            if peer.busy and peer.suspect is None:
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
        for peer in self.peers.values():
            if peer.lost or not (peer.busy or peer.rank in sending):
                peer.suspect = None
            elif peer.suspect is not None and self._clock - peer.suspect > max(
                timeout, peer.patience
            ):
                late.append(peer)
        return late

    def sharing(self, peer: Peer) -> int:
        """How many workers run on this rank's cores."""
        return sum(map(peer.overlaps, self.peers.values()))

    def own_core(self, peer: Peer) -> int | None:
        """A core for this worker alone, if the workers just fill the cores that the master uses.

        Otherwise two that wake while the master still runs would queue for one core.
        """
        cores = peer.hello["cores"]
        sharing = [other for other in self.peers.values() if peer.overlaps(other)]
        filled = len(sharing) == len(cores) == peer.hello["core_count"]
        alike = all(other.hello["cores"] == cores for other in sharing)
        if filled and alike and peer.overlaps(self.master):
            return cores[sum(other.rank < peer.rank for other in sharing)]
        return None


def check_hello(peer: Peer, model: list[str], samples: int) -> None:
    """Refuse a worker that disagrees with rank 0."""
    hello, name = peer.hello, str(peer).capitalize()
    if hello["version"] != __version__:
        raise InputError(
            f"{name} runs bcgc-mpi {hello['version']}, and rank 0 runs {__version__}. "
            "Install the same version everywhere."
        )
    if "error" in hello:
        raise InputError(f"{name}: {hello['error']}")
    for theirs, ours in zip(hello["model"], model, strict=False):
        if theirs != ours:
            raise InputError(
                f"{name} has another model: `{theirs}` where rank 0 has `{ours}`. "
                "Build the same model on every rank, before connect()."
            )
    if hello["samples"] not in (None, samples):
        raise InputError(
            f"{name} has {hello['samples']} samples, and rank 0 has {samples}. Give every rank "
            "the whole data set, or pass dataset=None on the workers."
        )
