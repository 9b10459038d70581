"""The master's dealings with its workers between results: greetings, failures and silence."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from typing import Any

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import log
from bcgc_mpi.runtime.intake import Intake, Round
from bcgc_mpi.runtime.roster import Peer, Roster, check_hello
from bcgc_mpi.runtime.wire import Kind, Note, Transfer, Wire
from bcgc_mpi.timing import Timing

# Ranks may take very different times to load their libraries and data.
_FIRST_PATIENCE = 60.0


class Crew:
    def __init__(
        self,
        wire: Wire,
        timeout: float | None,
        expected: tuple[list[str], int],
        on_timing: Callable[[Peer, Timing], None],
        on_event: Callable[[dict[str, Any]], None],
    ) -> None:
        self._wire, self._expected = wire, expected
        self._on_timing, self._on_event = on_timing, on_event
        self.roster, self.intake = Roster(timeout), Intake(wire)
        self.round: Round | None = None
        #: Notes whose text is still on its way.
        self._letters, wire.later = wire.later, []
        self._left: set[int] = set()
        self._reported = wire.rounds

    def assemble(self) -> None:
        """Wait for the workers' greetings. One that comes much later than the rest joins then."""
        wire, peers = self._wire, self.roster.peers
        awaited = set(range(1, wire.world.size))
        patience = self.roster.timeout if wire.sessions > 1 else _FIRST_PATIENCE
        count, since = 0, time.monotonic()
        while missing := awaited - set(peers) - wire.world.dead:
            self.listen()
            if len(peers) > count:
                count, since = len(peers), time.monotonic()
            if count and time.monotonic() - since > (1.0 if missing <= wire.absent else patience):
                if missing := missing - set(peers):
                    log.warning("Starting without rank %s.", ", ".join(map(str, sorted(missing))))
                break
            wire.nap(0.01)

    def listen(self) -> None:
        for note in self._wire.notes():
            peer = self.roster.peers.get(note.source)
            if peer is not None:
                peer.suspect = None
            if note.kind in (Kind.RESULT, Kind.OFFER):
                self.intake.heard(note)
            elif note.kind == Kind.READY and peer is not None and peer.busy:
                self._ready(peer, note)
            elif note.kind == Kind.LEFT and note.version == self._wire.sessions:
                self._left.add(note.source)
            elif note.kind in (Kind.HELLO, Kind.FAILED, Kind.BYE):
                self._letters.append((note, self._wire.payloads(note)))
        for letter in [one for one in self._letters if all(part.done for part in one[1])]:
            self._letters.remove(letter)
            self._open(*letter)

    def _ready(self, peer: Peer, note: Note) -> None:
        peer.busy = False
        timing, round = Timing(*note.values), self.round
        if timing.passes:
            self.roster.answered(peer, timing.large_seconds)
        if peer.lost:
            peer.lost = False
            self._say("rejoined", peer, "answers again, and rejoins")
        elif timing.samples:
            self._on_timing(peer, timing)
        if round is not None and note.round == round.number and timing.finished:
            self.roster.someone_finished(timing.elapsed, first=not round.finished)
            round.finished[peer.rank] = round.elapsed

    def _open(self, note: Note, transfers: list[Transfer]) -> None:
        session = self._wire.sessions
        text = b"".join(part.buffer.tobytes() for part in transfers).decode(errors="replace")
        if any(part.failed for part in transfers):
            return
        if note.kind == Kind.BYE or (note.kind == Kind.HELLO and note.version > session):
            self._wire.later.append((note, transfers))
            if note.kind == Kind.BYE and note.source not in self._left:
                raise TrainingError(
                    f"Rank {note.source} has ended while rank 0 is inside connect(). Every rank "
                    "must call connect(), and equally often."
                )
        elif note.kind == Kind.HELLO and note.version == session:
            peer = Peer(note.source, json.loads(text))
            check_hello(peer, *self._expected)
            self.roster.peers[peer.rank] = peer
        elif note.kind == Kind.FAILED and note.round > self._reported:
            self._reported = self._wire.rounds  # The others fail alike, and once is enough.
            peer = self.roster.peers[note.source]
            if note.block:
                raise InputError(text)
            raise TrainingError(f"An exception was raised by {peer}:\n\n{text}")

    def lose_silent(self) -> bool:
        """Give up on workers that are dead or out of time. True if there were any."""
        roster, dead = self.roster, self._wire.world.dead
        if self.round is not None and self.round.finished:
            roster.someone_finished(0, first=False)
        gone = roster.silent(self.intake.sending)
        gone += [p for p in roster.peers.values() if p.rank in dead and not (p.lost or p in gone)]
        for peer in gone:
            peer.lost = True
            cause = "has died" if peer.rank in dead else f"is silent for {roster.timeout:.3g} s"
            self._say("lost", peer, f"{cause}; going on with {len(roster.answering())} workers")
        if len(dead) == self._wire.world.size - 1:
            raise TrainingError("Every worker has died. Start the job again, with --resume.")
        return bool(gone)

    def _say(self, event: str, peer: Peer, text: str) -> None:
        log.warning("Worker %s %s.", peer, text)
        self._on_event({"event": event, "rank": peer.rank, "host": peer.hello["host"]})

    def await_leaving(self) -> None:
        """Help the last messages along, briefly. A frozen worker must not hold up the user."""
        deadline, dead = time.monotonic() + 1, self._wire.world.dead
        try:
            while set(self.roster.answering()) - self._left - dead and time.monotonic() < deadline:
                self.listen()
                self._wire.nap(0.005)
        finally:
            self._wire.later += self._letters
            self._wire.absent = set(range(1, self._wire.world.size)) - set(self.roster.answering())
