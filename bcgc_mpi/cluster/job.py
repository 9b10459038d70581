"""One rank's view of a job, outside and across its sessions."""

from __future__ import annotations

import pickle
from typing import Any, NoReturn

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
        self.is_guest = transport.rank >= transport.size
        self.takes_guests = transport.guests is not None
        #: How many sessions this rank has entered.
        self.sessions = 0
        #: The number of the master's latest round.
        self.rounds = 0
        #: Workers that were silent when the last session ended.
        self.absent: set[int] = set()
        #: Workers whose device has failed. They live on, and enter no session.
        self.broken: set[int] = set()
        #: A worker in a session shows its life by its messages, and not by the roll call.
        self.serving = False
        #: A guest has been told to leave, by a signal.
        self.leaving = False
        #: All that the workers have been told outside a session, and how many guests have had it.
        self._history: list[Announce | Stop] = []
        self._briefed = 0
        self._stopped = 0
        self._announcing = False

    @property
    def workers(self) -> range:
        """The ranks of the workers that were launched with the master, dead or alive."""
        return range(1, self.transport.size)

    @property
    def gone(self) -> set[int]:
        """The ranks that will never work again."""
        return self.transport.dead | self.broken

    def stop_session(self) -> None:
        """On the master: let the workers go, unless that has been done."""
        if self._stopped < self.sessions:
            self._stopped = self.sessions
            self._tell_all(Stop(job=False), Stop(job=False))

    def brief_guests(self) -> None:
        """On the master: tell new guests all that they have missed.

        Each then runs through the script's earlier sessions, as a worker that was very slow would.
        """
        guests = self.transport.guests or []
        while self._briefed < len(guests):
            self._briefed += 1
            for message in self._history:
                self.channel.send(guests[self._briefed - 1], message)

    def _tell_all(self, message: Announce | Stop, for_later: Announce | Stop) -> None:
        guests = (self.transport.guests or [])[: self._briefed]
        for rank in [*self.workers, *(rank for rank in guests if rank not in self.transport.dead)]:
            self.channel.send(rank, message)
        if self.takes_guests:
            self._history.append(for_later)

    def announce(self, value: Any, for_later: Any = None) -> None:
        """On the master: tell the workers something, outside any session.

        Guests that come later are told too. If the value is large, they get `for_later` instead.
        """
        message = Announce(pickle.dumps(value))
        self._announcing = True
        self._tell_all(message, message if for_later is None else Announce(pickle.dumps(for_later)))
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

    def sit_out(self) -> NoReturn:
        """On a worker: do nothing until the job ends. To end first would end it, under MPICH."""
        while True:
            self.announcement()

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
