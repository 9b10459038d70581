"""What coded and balanced steps have in common."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.gradients.total import Total
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.inbox import Inbox
from bcgc_mpi.runtime.master.setups import Setups
from bcgc_mpi.runtime.master.workloads import Workloads
from bcgc_mpi.runtime.transport.buffers import Buffer
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.messages import Step
from bcgc_mpi.runtime.transport.notes import Kind, Note
from bcgc_mpi.runtime.transport.pacing import Pacing


@dataclass
class Round:
    """One attempt at a step."""

    number: int
    step: int
    plan: Plan
    ranks: tuple[int, ...]
    #: The batch's places in the data, rising, and whether that is the whole data set.
    positions: np.ndarray
    whole: bool
    weights: Buffer
    call: Call
    #: The positions of the next step's batch, if they are known.
    upcoming: np.ndarray | None
    #: What each rank is slowed down by on purpose.
    delays: dict[int, float]
    total: Total
    started: float = field(default_factory=time.monotonic)
    #: When each rank was sent the step, and when each block of the gradient was complete.
    sent: dict[int, float] = field(default_factory=dict)
    decoded: dict[int, float] = field(default_factory=dict)
    #: A worker has done all that it was asked, so the silence of the others counts.
    someone_finished: bool = False
    #: It has failed in a way that another attempt will not.
    abandoned: bool = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def decoded_at(self) -> float:
        return max(self.decoded.values())


class Steps(ABC):
    """The master's side of one kind of step, for a whole session."""

    round: Round

    def __init__(
        self, channel: Channel, inbox: Inbox, setups: Setups, pacing: Pacing, work: Workloads
    ) -> None:
        self._channel, self._inbox, self._setups, self._pacing = channel, inbox, setups, pacing
        self._peers, self._liveness, self._work = inbox.peers, inbox.liveness, work
        inbox.on_note = self.heard

    @abstractmethod
    def begin(self, round: Round) -> None: ...

    @abstractmethod
    def heard(self, peer: Peer, note: Note) -> None:
        """A worker's note, of this round or of an earlier one."""

    @abstractmethod
    def advance(self) -> bool:
        """Act on what was heard. True once the round's `total` has the whole gradient."""

    @abstractmethod
    def nap(self) -> None: ...

    @abstractmethod
    def end(self) -> None:
        """The round is over, whether or not it succeeded."""

    @abstractmethod
    def survives(self, lost: set[int]) -> bool:
        """Whether the round can end without these ranks."""

    @abstractmethod
    def passes(self) -> Iterator[np.ndarray]:
        """The rows of each pass that the gradient is the sum of."""

    @abstractmethod
    def contributors(self) -> list[int]:
        """The ranks whose work is in the gradient."""

    @abstractmethod
    def timeline(self) -> dict[str, Any]:
        """What each worker did in the round, as `timeline.jsonl` keeps it."""

    @property
    def sending(self) -> set[int]:
        """The ranks that are in the middle of a result."""
        return set()

    def _is_set_up(self, peer: Peer) -> bool:
        """Whether it can be sent the step. An idle one that lacks its setup is sent that."""
        if not peer.owed and peer.version != self._setups.version:
            self._setups.send(peer)
        return not peer.owed and peer.version == self._setups.version

    def _send_step(self, peer: Peer, delay: float, chunk: int = 0, overlap: bool = False) -> None:
        """With a `chunk` size, the weights follow in a stream."""
        round, pacing = self.round, self._pacing
        pulse = pacing.relay_pulse if chunk else pacing.pulse(self._liveness.timeout)
        values = Step(
            round.step, delay, pacing.poll, pulse, pacing.quiet, chunk, overlap, pacing.usual
        )
        message = self._setups.batch_for(peer, None if round.whole else round.positions, round.call)
        payloads = [message] if chunk else [round.weights.raw, message]
        round.weights.transfers += self._tell(peer, Kind.STEP, values=values, payloads=payloads)
        round.sent[peer.rank] = round.elapsed

    def _tell(self, peer: Peer, kind: Kind, item: int = 0, **more: Any) -> list[Any]:
        return self._channel.tell(peer.rank, kind, self.round.number, peer.version, item, **more)

    def _someone_finished(self, seconds: float) -> None:
        if not self.round.someone_finished:
            self.round.someone_finished = True
            self._liveness.step_took(seconds)
