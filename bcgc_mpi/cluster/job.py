"""One rank's view of a job, outside and across its sessions."""

from __future__ import annotations

import pickle
from typing import Any

from bcgc_mpi.cluster.channel import Channel
from bcgc_mpi.cluster.protocol import MASTER, Announce, Message, Stop
from bcgc_mpi.cluster.transport.interface import Clock, Host, Transport

#: How long a rank may fail to answer outside a session before the others go on without it.
GRACE = 5.0
_POLL = 0.02


class Job:
    """The ranks that were started together, as one of them sees them.

    A job has any number of *sessions*, one for each `connect`. This class holds what outlasts
    those: the channel, and the counters by which a late message is told from a current one.
    `mpi/job.py` adds what a real process needs to start and to end.
    """

    def __init__(self, transport: Transport, clock: Clock, host: Host) -> None:
        self.transport = transport
        self.host = host
        self.clock = clock
        self.channel = Channel(transport, clock)
        self.is_master = transport.rank == MASTER
        #: How many sessions this rank has entered.
        self.sessions = 0
        #: The number of the master's latest round.
        self.rounds = 0
        #: Workers that were silent when the last session ended.
        self.absent: set[int] = set()
        #: A worker in a session shows its life by its messages, and not by the roll call.
        self.serving = False
        self._stopped = 0
        self._announcing = False

    @property
    def workers(self) -> range:
        """The ranks of all workers, dead or alive."""
        return range(1, self.transport.size)

    def stop_session(self) -> None:
        """On the master: let the workers go, unless that has been done."""
        if self._stopped < self.sessions:
            self._stopped = self.sessions
            for rank in self.workers:
                self.channel.send(rank, Stop(job=False))

    def announce(self, value: Any) -> None:
        """On the master: tell the workers something, outside any session."""
        payload = pickle.dumps(value)
        self._announcing = True
        for rank in self.workers:
            self.channel.send(rank, Announce(payload))
        deadline = self.clock.now() + GRACE
        while self.channel.pending and self.clock.now() < deadline:
            self.channel.deferred = self.listen()

    def announcement(self) -> Any:
        """On a worker: wait for what the master announces. If it ends first, so does this rank."""
        while True:
            for _, message in self.channel.received():
                if isinstance(message, Announce):
                    return pickle.loads(message.pickled)
                if isinstance(message, Stop) and message.job:
                    raise SystemExit(0)
            self.check_master()
            self.channel.nap(_POLL)

    def listen(self) -> list[tuple[int, Message]]:
        """Outside a session: nap, and return the messages that had come, with their senders."""
        heard = list(self.channel.received())
        self.check_master()
        self.channel.nap(_POLL)
        return heard

    def check_master(self) -> None:
        """End this rank if the master has died."""
        if MASTER in self.transport.dead:
            raise SystemExit(1)
