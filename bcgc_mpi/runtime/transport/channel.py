"""One rank's end of all messages. Nothing here blocks or spins."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

from bcgc_mpi.runtime.transport import pacing
from bcgc_mpi.runtime.transport.buffers import Transfer, aligned
from bcgc_mpi.runtime.transport.mpi import World
from bcgc_mpi.runtime.transport.notes import MOST_PUSHED, NOTE_BYTES, Kind, Note

NOTE_TAG, PAYLOAD_TAG, GRANTED_TAG, ROLL_CALL_TAG = range(4)
# Counts are 32-bit before MPI 4.
_CHUNK = 1 << 30
_ANSWERED = (Kind.READY, Kind.OFFER, Kind.JOINED, Kind.DONE)


class Channel:
    def __init__(self, world: World) -> None:
        self.world = world
        #: How many sessions this rank has entered, and the master's latest round.
        self.sessions, self.rounds = 0, 0
        #: Notes that came too early, to be read again later.
        self.later: list[tuple[Note, list[Transfer]]] = []
        #: Workers that were silent when the last session ended.
        self.absent: set[int] = set()
        self.pending: list[Transfer] = []
        self._inbox = bytearray(NOTE_BYTES)
        self._patience = pacing.AFTER_NEWS
        self._hurry_until = 0.0
        self._bell = world.bell

    def tell(
        self,
        rank: int,
        kind: Kind,
        round: int = 0,
        version: int = 0,
        item: int = 0,
        values: Sequence[float] = (),
        payloads: Sequence[Any] = (),
    ) -> list[Transfer]:
        note = Note.packed((kind, round, version, item), [*map(len, payloads)], values)
        first = self.send(note, rank, NOTE_TAG)
        if kind in _ANSWERED:
            self._patience = pacing.AFTER_NEWS
        sent = [first, *(self.send(part, rank, PAYLOAD_TAG) for part in payloads if len(part))]
        self._bell.ring(rank)
        return sent

    def send(self, buffer: Any, rank: int, tag: int) -> Transfer:
        return self._start(self.world.send, buffer, rank, tag)

    def receive(self, buffer: Any, rank: int, tag: int = PAYLOAD_TAG) -> Transfer:
        return self._start(self.world.receive, buffer, rank, tag)

    def payloads(self, note: Note) -> list[Transfer]:
        """Start to receive what follows a note. Sends are never cancelled, so all must be."""
        return [self.receive(aligned(length), note.source) for length in note.lengths if length]

    def notes(self) -> Iterator[Note]:
        """The notes that have arrived. Receive each one's payloads before taking the next."""
        while (source := self.world.take(self._inbox, NOTE_TAG)) is not None:
            self._patience = pacing.AFTER_NEWS
            yield Note.unpacked(self._inbox, source)
        self.progress()

    def progress(self) -> None:
        if self.pending:  # Over TCP a transfer advances only inside MPI calls.
            self.pending = [transfer for transfer in self.pending if not self._test(transfer)]

    @property
    def moving(self) -> bool:
        """Whether bytes are on their way. A transfer to a frozen rank soon stops counting."""
        return bool(self.pending) and time.monotonic() < self._hurry_until

    def await_note(self, poll: float, quiet: float, longest: float) -> None:
        """Nap until a note is there. None is likely in the first `quiet` seconds.

        It does nothing else between two naps, since each look takes time from a worker that
        shares this core.
        """
        started = time.monotonic()
        while True:
            left = min(longest, pacing.LONGEST_NAP) - (waited := time.monotonic() - started)
            self.rest(max(poll, min((quiet - waited) / 2, left)), max(poll, left))
            if self.pending or left <= poll or self.world.waiting(NOTE_TAG):
                return

    def rest(self, poll: float, longest: float) -> None:
        """Sleep until a note comes, for `longest` at most. Without the bell, nap for `poll`.

        After news it naps too, since MPI can take several looks to reach a note that has rung.
        """
        if not self._bell.reaches_all or self.pending or self._patience < 1:
            self.nap(min(poll, longest))
        elif self._bell.wait(min(longest, pacing.LONGEST_REST)):
            self._patience = pacing.AFTER_NEWS

    def nap(self, longest: float, deaf: bool = False) -> None:
        """Sleep briefly after news and while bytes flow, and longer as nothing happens.

        The bell ends it, unless it is `deaf`. Only one thread may listen for that.
        """
        seconds = min(longest, pacing.SHORTEST_NAP) if self.moving else longest * self._patience
        rung = (time.sleep if deaf else self._bell.wait)(seconds)
        self._patience = pacing.AFTER_NEWS if rung else min(self._patience * 2, 1.0)

    def _start(self, call: Any, buffer: Any, rank: int, tag: int) -> Transfer:
        chunks = [buffer]
        if len(buffer) > _CHUNK:
            chunks = [memoryview(buffer)[at : at + _CHUNK] for at in range(0, len(buffer), _CHUNK)]
        if rank in self.world.dead:
            transfer = Transfer(buffer, [None])
        else:
            transfer = Transfer(buffer, [call(chunk, rank, tag) for chunk in chunks])
        if not self._test(transfer):
            self.pending.append(transfer)
            if len(buffer) > MOST_PUSHED:
                due = transfer.started + len(buffer) / pacing.LEAST_HURRIED_RATE
                self._hurry_until = max(self._hurry_until, due)
        return transfer

    def _test(self, transfer: Transfer) -> bool:
        while transfer.requests:
            finished = self.world.finished(transfer.requests[0])
            if finished is False:
                return False
            transfer.failed |= finished is None
            transfer.requests.pop(0)
        return True
