"""The master's inbox: greetings, failures and silence. Reports wait here for the step to read."""

from __future__ import annotations

import json
import time
from typing import Any, assert_never

import numpy as np

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import log
from bcgc_mpi.runtime import protocol
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.master.liveness import Liveness
from bcgc_mpi.runtime.master.peers import Peer, check_hello
from bcgc_mpi.runtime.transport import shared_files

# Ranks may take very different times to load their libraries and data.
_FIRST_PATIENCE, _SHOWN_EVERY = 60.0, 2.0


class PassFailed(Exception):
    """A worker's pass over these `slots` of the batch has raised `error`."""

    def __init__(self, error: Exception, slots: np.ndarray) -> None:
        self.error, self.slots = error, slots


class Inbox:
    def __init__(self, job: Job, timeout: float | None, expected: dict[str, Any]) -> None:
        """`expected` is what each worker's greeting must agree with."""
        self._job, self.mailbox, self._expected = job, job.mailbox, expected
        self._channel = job.channel
        self.peers: dict[int, Peer] = {}
        self.liveness = Liveness(self.peers, timeout)
        #: For whoever keeps a record of the run: who was lost, and who has rejoined.
        self.events: list[dict[str, Any]] = []
        #: The results of dry runs by number, and the number of the latest probe to come back.
        self.dry_runs: dict[int, protocol.DryRunResult] = {}
        self.echoed = 0
        #: A round is under way.
        self.running = False
        self.unforeseen: list[protocol.Unforeseen] = []
        #: What the workers' passes have written: each report's rank, its names, and whether in
        #: place.
        self.written: list[tuple[int, dict[str, bool]]] = []
        self._for_later: list[tuple[int, protocol.ToMaster]] = []
        self._left: set[int] = set()
        self._reported = job.rounds

    def listen(self) -> None:
        for source, message in self.mailbox.received():
            self._handle(source, message)

    def _handle(self, source: int, message: protocol.ToMaster) -> None:
        if isinstance(message, protocol.Hello | protocol.Left):
            return self._comes_or_goes(source, message)
        if (peer := self.peers.get(source)) is None:  # It is left over from an earlier session.
            return None
        peer.heard = time.monotonic()
        if not isinstance(message, protocol.Pulse) or message.working:
            peer.suspect = None
        match message:
            case protocol.Ready() | protocol.Done():
                self._answered(peer, message.timing)
                peer.reports.append((peer, message))
            case (
                protocol.Result()
                | protocol.Outputs()
                | protocol.SharedSum()
                | protocol.Offer()
                | protocol.PartialSum()
                | protocol.OutOfMemory()
            ):
                peer.reports.append((peer, message))
            case protocol.DryRunResult():
                self.dry_runs[message.number] = message
                self.written.append((source, json.loads(message.written or "{}")))
            case protocol.Unforeseen():
                self.unforeseen.append(message)
            case protocol.Probe():
                self.echoed = max(self.echoed, message.number)
            case protocol.Failed():
                self._failed(peer, message)
            case protocol.Pulse():
                pass
            case _:
                assert_never(message)

    def _comes_or_goes(self, source: int, message: protocol.Hello | protocol.Left) -> None:
        ends = isinstance(message, protocol.Left) and message.job
        if ends or message.session > self._job.sessions:
            self._for_later.append((source, message))
            if ends and source not in self._left:
                raise TrainingError(
                    f"Rank {source} has ended while rank 0 is inside connect(). Every rank must "
                    "call connect(), and equally often."
                )
        elif message.session == self._job.sessions and isinstance(message, protocol.Hello):
            check_hello(peer := Peer(source, json.loads(message.json)), self._expected)
            peer.shares = shared_files.opened(peer.hello["token"]) is not None
            peer.changes = self._expected["frozen"].get(peer.hello["frozen"], 0)
            self.peers[source] = peer
        elif message.session == self._job.sessions and isinstance(message, protocol.Left):
            self.written.append((source, json.loads(message.written or "{}")))
            self._left.add(source)

    def _answered(self, peer: Peer, timing: protocol.Timing) -> None:
        peer.owed -= 1
        if timing.passes:
            self.liveness.answered(peer, timing.longest)
        if peer.lost and not peer.owed:
            peer.lost = False
            self._say("rejoined", peer, "answers again, and rejoins")

    def _failed(self, peer: Peer, message: protocol.Failed) -> None:
        if message.round > self._reported:
            self._reported = self._job.rounds  # The others fail alike, and once is enough.
            error: Exception = InputError(message.text)
            if not message.bad_input:
                error = TrainingError(f"An exception was raised by {peer}:\n\n{message.text}")
            if len(message.slots) and message.round == self._job.rounds and self.running:
                raise PassFailed(error, np.frombuffer(message.slots, np.int64))
            raise error

    def assemble(self) -> None:
        """Wait for the workers' greetings. One that comes much later than the rest joins then."""
        channel, peers, absent = self._channel, self.peers, self._job.absent
        awaited = set(range(1, channel.world.size))
        patience = self.liveness.timeout if self._job.sessions > 1 else _FIRST_PATIENCE
        count, since = 0, time.monotonic()
        started = shown = since
        while missing := awaited - set(peers) - channel.world.dead:
            self.listen()
            if len(peers) > count:
                count, since = len(peers), time.monotonic()
            if count and time.monotonic() - since > (1 if missing <= absent else patience):
                if missing := missing - set(peers):
                    log.warning("Starting without rank %s.", ", ".join(map(str, sorted(missing))))
                break
            if (now := time.monotonic()) - shown > max(_SHOWN_EVERY, (now - started) / 4):
                log.info(
                    "%d of %d workers are ready, after %.0f s.", count, len(awaited), now - started
                )
                shown = now
            channel.nap(0.01)

    def lose_silent(self, sending: set[int]) -> bool:
        """Give up on workers that are dead or out of time. True if there were any."""
        liveness, dead = self.liveness, self._channel.world.dead
        gone = liveness.silent(sending)
        gone += [p for p in self.peers.values() if p.rank in dead and not (p.lost or p in gone)]
        for peer in gone:
            peer.lost = True
            cause = "has died" if peer.rank in dead else f"is silent for {liveness.timeout:.3g} s"
            self._say("lost", peer, f"{cause}; going on with {len(liveness.answering())} workers")
        if len(dead) == self._channel.world.size - 1:
            raise TrainingError("Every worker has died. Start the job again, with --resume.")
        return bool(gone)

    def _say(self, event: str, peer: Peer, text: str) -> None:
        log.warning("Worker %s %s.", peer, text)
        self.events.append({"event": event, "rank": peer.rank, "host": peer.hello["host"]})

    def await_leaving(self) -> None:
        """Help the last messages along, briefly. A frozen worker must not hold up the user."""
        channel, deadline = self._channel, time.monotonic() + 1
        answering = self.liveness.answering
        try:
            while (
                set(answering()) - self._left - channel.world.dead and time.monotonic() < deadline
            ):
                self.listen()
                channel.nap(0.005)
        finally:
            self.mailbox.deferred += self._for_later
            self._job.absent = set(range(1, channel.world.size)) - set(answering())
