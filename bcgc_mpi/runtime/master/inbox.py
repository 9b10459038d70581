"""The master's inbox: greetings, failures and silence. Reports wait here for the step to read."""

from __future__ import annotations

import pickle
from typing import Any, assert_never

import numpy as np

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import log
from bcgc_mpi.runtime import protocol
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.master.liveness import Liveness
from bcgc_mpi.runtime.master.peers import Expected, Peer
from bcgc_mpi.runtime.payloads import Greeting
from bcgc_mpi.runtime.transport import shared_files
from bcgc_mpi.runtime.transport.buffers import Transfer
from bcgc_mpi.state.mirror import Mirror
from bcgc_mpi.state.watch import Written

# Ranks may take very different times to load their libraries and data.
_FIRST_PATIENCE, _SHOWN_EVERY = 60.0, 2.0


class PassFailed(Exception):
    """A worker's pass over these `slots` of the batch has raised `error`."""

    def __init__(self, error: Exception, slots: np.ndarray, out_of_memory: bool) -> None:
        self.out_of_memory = out_of_memory
        self.error = error
        self.slots = slots


class Inbox:
    """The master's end of its conversations with all workers in one session.

    It admits workers by their greetings, raises their failures, and gives up on those that are
    silent for too long. What a worker reports of a step goes on to that step, through the worker's
    `Requests`.
    """

    def __init__(self, job: Job, timeout: float | None, expected: Expected, mirror: Mirror) -> None:
        """`expected` is what each worker's greeting must agree with."""
        self._job = job
        self._expected = expected
        self._mirror = mirror
        self.mailbox = job.mailbox
        self.clock = job.clock
        self.transport = job.transport
        self._channel = job.channel
        self.peers: dict[int, Peer] = {}
        self.liveness = Liveness(self.peers, timeout, job.clock)
        #: For whoever keeps a record of the run: who was lost, and who has rejoined.
        self.events: list[dict[str, Any]] = []
        #: The number of the latest probe to come back.
        self.echoed = 0
        #: A round is under way.
        self.running = False
        #: The reports of its passes that have failed the look.
        self.written: list[Written] = []
        self._for_later: list[tuple[int, protocol.ToMaster]] = []
        self._left: set[int] = set()
        self._reported = job.rounds

    def send(self, peer: Peer, message: protocol.ToWorker) -> list[Transfer]:
        """Send a message. Every request goes through here, so that it is counted."""
        peer.requests.sent(message)
        return self.mailbox.send(peer.rank, message)

    def listen(self) -> None:
        """Handle every message that has arrived. A worker's failure is raised from here."""
        for source, message in self.mailbox.received():
            self._handle(source, message)

    def _handle(self, source: int, message: protocol.ToMaster) -> None:
        if isinstance(message, protocol.Hello | protocol.Left):
            return self._comes_or_goes(source, message)
        if (peer := self.peers.get(source)) is None:  # It is left over from an earlier session.
            return None
        now = self.clock.now()
        peer.longest_silence = max(peer.longest_silence, now - peer.heard)
        peer.heard = now
        if not isinstance(message, protocol.Heartbeat) or message.working:
            peer.suspect = None
        match message:
            case protocol.Ready() | protocol.Done():
                peer.requests.received(message)
                self._answered(peer, message.timing)
            case (
                protocol.Result()
                | protocol.Outputs()
                | protocol.SharedSum()
                | protocol.Offer()
                | protocol.PartialSum()
                | protocol.OutOfMemory()
            ):
                peer.requests.received(message)
            case protocol.Wrote():
                self._wrote(peer, message.round, pickle.loads(message.pickled))
            case protocol.Probe():
                self.echoed = max(self.echoed, message.number)
            case protocol.Failed():
                self._failed(peer, message)
            case protocol.Heartbeat():
                pass
            case _:
                assert_never(message)

    def _comes_or_goes(self, source: int, message: protocol.Hello | protocol.Left) -> None:
        ends = isinstance(message, protocol.Left) and message.job
        if ends or message.session > self._job.sessions:
            if ends and source not in self._left:
                self._left.add(source)
                self.mailbox.deferred.append((source, message))  # Any later session ends alike.
                raise TrainingError(
                    f"Rank {source} has ended while rank 0 is inside start() or connect(). See "
                    "whether it has said why. Every rank must make those calls, and equally often."
                )
            self._for_later.append((source, message))
        elif message.session == self._job.sessions and isinstance(message, protocol.Hello):
            greeting = Greeting.from_json(message.json, source)
            peer = Peer(source, greeting)
            self._expected.check(peer)
            peer.shares = shared_files.opened(greeting.memory_token) is not None
            peer.holding = self._mirror.holding(bytes(message.digests), greeting.samples)
            self.peers[source] = peer
        elif message.session == self._job.sessions and isinstance(message, protocol.Left):
            self._left.add(source)

    def _wrote(self, peer: Peer, round: int, written: Written) -> None:
        """The worker gets again what its pass has spoilt, even if that pass was stale."""
        peer.holding.lacking |= written.lacking
        if written.lacking:
            peer.weights_version = peer.tables_version = 0
            peer.spoilt_in = round
        if round == self._job.rounds and self.running:
            self.written.append(written)

    def _answered(self, peer: Peer, timing: protocol.Timing) -> None:
        if timing.passes:
            self.liveness.answered(peer, timing.longest)
        if peer.lost and not peer.busy:
            peer.lost = False
            self._say("rejoined", peer, "answers again, and rejoins")

    def _failed(self, peer: Peer, message: protocol.Failed) -> None:
        if message.round > self._reported:
            self._reported = self._job.rounds  # The others fail alike, and once is enough.
            error: Exception = InputError(message.text)
            if not message.bad_input:
                error = TrainingError(f"An exception was raised by {peer}:\n\n{message.text}")
            if len(message.slots) and message.round == self._job.rounds and self.running:
                raise PassFailed(
                    error, np.frombuffer(message.slots, np.int64), message.out_of_memory
                )
            raise error

    def assemble(self) -> None:
        """Wait for the workers' greetings. One that comes much later than the rest joins then."""
        peers = self.peers
        absent = self._job.absent
        awaited = set(self._job.workers)
        patience = self.liveness.timeout if self._job.sessions > 1 else _FIRST_PATIENCE
        count = 0
        started = shown = since = self.clock.now()
        while missing := awaited - set(peers) - self.transport.dead:
            self.listen()
            if len(peers) > count:
                count = len(peers)
                since = self.clock.now()
            if count and self.clock.now() - since > (1 if missing <= absent else patience):
                if missing := missing - set(peers):
                    log.warning("Starting without rank %s.", ", ".join(map(str, sorted(missing))))
                break
            if (now := self.clock.now()) - shown > max(_SHOWN_EVERY, (now - started) / 4):
                log.info(
                    "%d of %d workers are ready, after %.0f s.", count, len(awaited), now - started
                )
                shown = now
            self._channel.nap(0.01)

    def lose_silent(self, sending: set[int]) -> bool:
        """Give up on workers that are dead or out of time. True if there were any."""
        liveness, dead = self.liveness, self.transport.dead
        gone = liveness.silent(sending)
        gone += [p for p in self.peers.values() if p.rank in dead and not (p.lost or p in gone)]
        for peer in gone:
            peer.lost = True
            cause = "has died" if peer.rank in dead else f"is silent for {liveness.timeout:.3g} s"
            self._say("lost", peer, f"{cause}; going on with {len(liveness.answering())} workers")
        if len(dead) == self.transport.size - 1:
            raise TrainingError("Every worker has died. Start the job again, with --resume.")
        return bool(gone)

    def _say(self, event: str, peer: Peer, text: str) -> None:
        log.warning("Worker %s %s.", peer, text)
        self.events.append({"event": event, "rank": peer.rank, "host": peer.machine.host})

    def await_leaving(self) -> None:
        """Help the last messages along, briefly. A frozen worker must not hold up the user."""
        deadline = self.clock.now() + 1
        answering = self.liveness.answering
        try:
            while (
                set(answering()) - self._left - self.transport.dead and self.clock.now() < deadline
            ):
                self.listen()
                self._channel.nap(0.005)
        finally:
            for peer in self.peers.values():
                peer.requests.route_to(None)
            self.mailbox.deferred += self._for_later
            self._job.absent = set(self._job.workers) - set(answering())
