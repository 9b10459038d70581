"""The master's inbox: greetings, failures and silence. Notes about a step go on to `on_note`."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import log
from bcgc_mpi.runtime.master.greetings import Peer, check_hello
from bcgc_mpi.runtime.master.liveness import Liveness
from bcgc_mpi.runtime.transport.buffers import Transfer
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.messages import Timing
from bcgc_mpi.runtime.transport.notes import Kind, Note

# Ranks may take very different times to load their libraries and data.
_FIRST_PATIENCE, _SHOWN_EVERY = 60.0, 2.0
_LETTERS = (Kind.HELLO, Kind.FAILED, Kind.REVISE, Kind.TRIED, Kind.BYE)


class Inbox:
    def __init__(
        self,
        channel: Channel,
        timeout: float | None,
        expected: dict[str, Any],
        on_event: Callable[[dict[str, Any]], None],
    ) -> None:
        """`expected` is what each worker's greeting must agree with."""
        self._channel, self._expected, self._on_event = channel, expected, on_event
        self.peers: dict[int, Peer] = {}
        self.liveness = Liveness(self.peers, timeout)
        #: It must start to receive the note's payloads.
        self.on_note: Callable[[Peer, Note], object] = lambda _, note: channel.payloads(note)
        #: Notes whose text is still on its way.
        self._letters, channel.later = channel.later, []
        #: The figures of trial passes, by number; and what workers have found unforeseen.
        self.checked: dict[int, np.ndarray] = {}
        self.revisions: list[tuple[int, dict[str, list[str]]]] = []
        self._left: set[int] = set()
        self._reported = self._before = channel.rounds

    def assemble(self) -> None:
        """Wait for the workers' greetings. One that comes much later than the rest joins then."""
        channel, peers = self._channel, self.peers
        awaited = set(range(1, channel.world.size))
        patience = self.liveness.timeout if channel.sessions > 1 else _FIRST_PATIENCE
        count, since = 0, time.monotonic()
        started = shown = since
        while missing := awaited - set(peers) - channel.world.dead:
            self.listen()
            if len(peers) > count:
                count, since = len(peers), time.monotonic()
            if count and time.monotonic() - since > (1 if missing <= channel.absent else patience):
                if missing := missing - set(peers):
                    log.warning("Starting without rank %s.", ", ".join(map(str, sorted(missing))))
                break
            if (now := time.monotonic()) - shown > max(_SHOWN_EVERY, (now - started) / 4):
                log.info(
                    "%d of %d workers are ready, after %.0f s.", count, len(awaited), now - started
                )
                shown = now
            channel.nap(0.01)

    def listen(self) -> None:
        for note in self._channel.notes():
            if note.kind in _LETTERS:
                self._letters.append((note, self._channel.payloads(note)))
                self._open_letters()  # The worker's next notes may rest on it.
            elif note.kind == Kind.LEFT and note.version == self._channel.sessions:
                self._left.add(note.source)
            elif note.source in self.peers and (note.round > self._before or not note.round):
                self._from_worker(self.peers[note.source], note)
            else:  # It is left over from an earlier session.
                self._channel.payloads(note)
        self._open_letters()

    def _from_worker(self, peer: Peer, note: Note) -> None:
        peer.heard = time.monotonic()
        if note.kind != Kind.ALIVE:  # That one may come from the second thread of a hung worker.
            peer.suspect = None
        answers = note.kind in (Kind.READY, Kind.DONE, Kind.SKIPPED, Kind.JOINED)
        if answers:
            peer.owed -= 1
            if (timing := Timing.of(note)).passes:
                self.liveness.answered(peer, timing.longest)
        self.on_note(peer, note)
        if answers and peer.lost and not peer.owed:
            peer.lost = False
            self._say("rejoined", peer, "answers again, and rejoins")

    def _open_letters(self) -> None:
        for letter in [one for one in self._letters if all(part.done for part in one[1])]:
            self._letters.remove(letter)
            self._open(*letter)

    def _open(self, note: Note, transfers: list[Transfer]) -> None:
        session = self._channel.sessions
        raw = b"".join(part.buffer.tobytes() for part in transfers)
        text = raw.decode(errors="replace")
        if any(part.failed for part in transfers):
            return
        if note.kind == Kind.BYE or (note.kind == Kind.HELLO and note.version > session):
            self._channel.later.append((note, transfers))
            if note.kind == Kind.BYE and note.source not in self._left:
                raise TrainingError(
                    f"Rank {note.source} has ended while rank 0 is inside connect(). Every rank "
                    "must call connect(), and equally often."
                )
        elif note.kind == Kind.HELLO and note.version == session:
            peer = Peer(note.source, json.loads(text))
            check_hello(peer, self._expected)
            self.peers[peer.rank] = peer
        elif note.kind == Kind.TRIED and note.round > self._before:
            self.checked[note.item] = np.frombuffer(raw)
        elif note.kind == Kind.REVISE and note.round > self._before:
            self.revisions.append((note.version, json.loads(text)))
        elif note.kind == Kind.FAILED and note.round > self._reported:
            self._reported = self._channel.rounds  # The others fail alike, and once is enough.
            if note.item:
                raise InputError(text)
            raise TrainingError(f"An exception was raised by {self.peers[note.source]}:\n\n{text}")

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
        self._on_event({"event": event, "rank": peer.rank, "host": peer.hello["host"]})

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
            channel.later += self._letters
            channel.absent = set(range(1, channel.world.size)) - set(answering())
