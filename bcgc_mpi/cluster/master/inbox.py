"""The master's end of its conversations with the workers."""

from __future__ import annotations

import collections
import pickle
from typing import TypeAlias, assert_never

import numpy as np

from bcgc_mpi.cluster import protocol
from bcgc_mpi.cluster.host import shared_files
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.admission import Expected
from bcgc_mpi.cluster.master.member import Member, State
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.cluster.payloads import Greeting
from bcgc_mpi.cluster.transport.buffers import Transfer
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.notices import log
from bcgc_mpi.state.mirror import Mirror
from bcgc_mpi.state.watch import Written

# Ranks may take very different times to load their libraries and data.
_FIRST_PATIENCE = 60.0
_SHOWN_EVERY = 2.0
# A new guest tries to reach so many circles at most.
_MOST_MET = 4

#: What workers have reported of steps, for the half that has sent those.
Reports: TypeAlias = list[tuple[Member, protocol.ForStep]]


class PassFailed(Exception):
    """A worker's pass over these `slots` of the batch has raised `error`."""

    def __init__(self, error: Exception, slots: np.ndarray, out_of_memory: bool) -> None:
        self.out_of_memory = out_of_memory
        self.error = error
        self.slots = slots


class Inbox:
    """Turns the messages of one session into events for the `Members`, and raises failures.

    A worker answers each request once and in order, and is sent a step only when it owes no answer.
    So every report belongs to the latest step that it was sent, and goes to that step's half, even
    if the master has since moved on to another kind of step, such as an evaluation.
    """

    def __init__(self, job: Job, members: Members, expected: Expected, mirror: Mirror) -> None:
        """`expected` is what each worker's greeting must agree with."""
        self._job = job
        self._members = members
        self._expected = expected
        self._mirror = mirror
        self._channel = job.channel
        self._clock = job.clock
        #: The number of the latest probe to come back.
        self.echoed = 0
        #: A round is under way.
        self.running = False
        #: The reports of its passes that have failed the look.
        self.written: list[Written] = []
        self._reports: dict[int, Reports] = {}
        self._for_later: list[tuple[int, protocol.ToMaster]] = []
        self._left: set[int] = set()
        self._reported = job.rounds

    def send(self, member: Member, message: protocol.ToWorker) -> list[Transfer]:
        """Send a message. Every request goes through here, so that it is counted."""
        if message.answered and member.rank in self._members.present:
            self._members.handle(events.Asked(member))
        return self._channel.send(member.rank, message)

    def route(self, member: Member, reports: Reports) -> None:
        """Put the worker's later reports into that list."""
        self._reports[member.rank] = reports

    def listen(self) -> None:
        """Handle every message that has arrived. A worker's failure is raised from here."""
        for source, message in self._channel.received():
            if isinstance(message, protocol.Hello | protocol.Left):
                self._comes_or_goes(source, message)
            elif member := self._members.present.get(source):  # Or it is from an earlier session.
                self._handle(member, message)
        if self._job.takes_guests:
            self._job.brief_guests()

    def _handle(self, member: Member, message: protocol.FromMember) -> None:
        working = not isinstance(message, protocol.Heartbeat) or message.working
        self._members.handle(events.Heard(member, working))
        match message:
            case protocol.Ready() | protocol.Done():
                self._members.handle(events.Answered(member, message.timing))
                self._reports.get(member.rank, []).append((member, message))
            case (
                protocol.Result()
                | protocol.Outputs()
                | protocol.SharedSum()
                | protocol.Offer()
                | protocol.PartialSum()
                | protocol.OutOfMemory()
            ):
                self._reports.get(member.rank, []).append((member, message))
            case protocol.Unshared():
                self._members.handle(events.Unshared(member, message.cause))
                self._reports.get(member.rank, []).append((member, message))
            case protocol.BrokeDown():
                self._job.broken.add(member.rank)
                self._members.handle(events.BrokeDown(member, message.cause))
                if member.is_guest:
                    self._channel.send(member.rank, protocol.Dismiss(message.cause))
            case protocol.Wrote():
                self._wrote(member, message.round, pickle.loads(message.pickled))
            case protocol.Probe():
                self.echoed = max(self.echoed, message.number)
            case protocol.Failed():
                self._failed(member, message)
            case protocol.Leaving():
                self._members.handle(events.GaveNotice(member))
            case protocol.Reaches():
                if other := self._members.present.get(message.rank):
                    self._members.handle(events.Reached(member, other))
            case protocol.Heartbeat():
                pass
            case _:
                assert_never(message)

    def _comes_or_goes(self, source: int, message: protocol.Hello | protocol.Left) -> None:
        ends = isinstance(message, protocol.Left) and message.job
        if ends and source not in self._left:
            self._left.add(source)
            self._channel.deferred.append((source, message))  # Any later session ends alike.
            raise TrainingError(
                f"Rank {source} has ended while rank 0 is inside start() or connect(). See "
                "whether it has said why. Every rank must make those calls, and equally often."
            )
        if ends or message.session > self._job.sessions:
            self._for_later.append((source, message))
        elif message.session == self._job.sessions and isinstance(message, protocol.Hello):
            self._admit(source, message)
        elif message.session == self._job.sessions:
            self._left.add(source)
            if member := self._members.present.get(source):
                self._members.handle(events.Departed(member))

    def _admit(self, rank: int, hello: protocol.Hello) -> None:
        is_guest = rank not in self._job.workers
        greeting = Greeting.from_json(hello.json, rank)
        name = f"{'Guest' if is_guest else 'Rank'} {rank} on {greeting.machine.host}"
        try:
            self._expected.check(name, greeting)
        except InputError as error:
            if not is_guest:
                raise
            log.warning("A guest is refused, and the job goes on. %s", error)
            self._channel.send(rank, protocol.Dismiss(str(error)))
            return
        shares = shared_files.opened(greeting.memory_token) is not None
        holding = self._mirror.holding(bytes(hello.digests), greeting.samples)
        self._members.handle(events.Joined(rank, greeting, holding, shares, is_guest))
        if is_guest:
            for other in _to_meet(self._members.everyone[rank], self._members):
                self._channel.send(rank, protocol.Introduce(other.rank))

    def refuse(self, guest: Member, cause: str) -> None:
        """Send a guest away. It ends with that error, and the job goes on."""
        self._channel.send(guest.rank, protocol.Dismiss(cause))
        if guest.rank in self._members.present:
            self._members.handle(events.Refused(guest, cause))

    def release(self, guest: Member) -> None:
        """Between two rounds: let a guest go that has given notice."""
        self._channel.send(guest.rank, protocol.Dismiss(""))
        self._members.handle(events.Departed(guest))

    def _wrote(self, member: Member, round: int, written: Written) -> None:
        """The worker gets again what its pass has spoilt, even if that pass was stale."""
        if written.lacking:
            self._members.handle(events.Spoilt(member, round, written.lacking))
        if round == self._job.rounds and self.running:
            self.written.append(written)

    def _failed(self, member: Member, message: protocol.Failed) -> None:
        others = self._members.present.values()
        is_untried = member.is_guest and not (member.counts["passes"] or message.out_of_memory)
        if is_untried and any(other.counts["passes"] for other in others):
            # Its machine may lack a file. A fault of the script's will strike the others too.
            self.refuse(member, f"Its first pass has failed, where others work:\n\n{message.text}")
            return
        if message.round <= self._reported:
            return
        self._reported = self._job.rounds  # The others fail alike, and once is enough.
        error: Exception = InputError(message.text)
        if not message.bad_input:
            error = TrainingError(f"An exception was raised by {member.name}:\n\n{message.text}")
        if len(message.slots) and message.round == self._job.rounds and self.running:
            raise PassFailed(error, np.frombuffer(message.slots, np.int64), message.out_of_memory)
        raise error

    def assemble(self) -> None:
        """Wait for the workers' greetings. One that comes much later than the rest joins then."""
        joined = self._members.everyone
        awaited = set(self._job.workers)
        patience = self._members.timeout if self._job.sessions > 1 else _FIRST_PATIENCE
        count = 0
        started = shown = since = self._clock.now()
        while missing := awaited - set(joined) - self._job.gone:
            self.listen()
            now = self._clock.now()
            if len(joined) > count:
                count = len(joined)
                since = now
            if count and now - since > (1 if missing <= self._job.absent else patience):
                if missing := missing - set(joined):
                    log.warning("Starting without rank %s.", ", ".join(map(str, sorted(missing))))
                break
            if now - shown > max(_SHOWN_EVERY, (now - started) / 4):
                log.info(
                    "%d of %d workers are ready, after %.0f s.", count, len(awaited), now - started
                )
                shown = now
            self._channel.nap(0.01)

    def await_leaving(self) -> None:
        """Help the last messages along, briefly. A frozen worker must not hold up the user."""
        deadline = self._clock.now() + 1
        answering = self._members.answering
        try:
            while set(answering()) - self._job.transport.dead and self._clock.now() < deadline:
                self.listen()
                self._channel.nap(0.005)
        finally:
            self._channel.deferred += self._for_later
            self._job.absent = set(self._job.workers) - set(answering()) - self._left


def _to_meet(newcomer: Member, members: Members) -> list[Member]:
    """Return a guest of each circle that the newcomer is to try: its host's, and the largest."""
    guests = [
        other for other in members.present.values() if other.is_guest and other is not newcomer
    ]
    sizes = collections.Counter(other.circle for other in guests)
    host = newcomer.greeting.machine.link
    guests.sort(key=lambda other: (other.greeting.machine.link != host, -sizes[other.circle]))
    by_circle: dict[int, Member] = {}
    for other in guests:
        if other.state is State.WORKING:
            by_circle.setdefault(other.circle, other)
    return list(by_circle.values())[:_MOST_MET]
