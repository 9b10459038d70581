"""Messages: fixed-size notes, the payloads that follow them, and the buffers in flight."""

from __future__ import annotations

import collections
import enum
import struct
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bcgc_mpi.runtime.mpi import World

MASTER = 0
#: Larger results are offered first, so that the master takes in only those it needs.
MOST_PUSHED = 128 << 10
NOTE_TAG, PAYLOAD_TAG, GRANTED_TAG, ROLL_CALL_TAG = range(4)
#: In a NEXT note, in place of a block.
NOTHING_LEFT = -1
# Counts are 32-bit before MPI 4.
_CHUNK = 1 << 30
_VALUES = 10
_NOTE = struct.Struct(f"<6q{_VALUES}d")
_SHORTEST_NAP = 30e-6
_EAGER = 0.25


class Kind(enum.IntEnum):
    # From the master.
    JOB = enum.auto()
    BRIEF = enum.auto()
    ORDER = enum.auto()
    NEXT = enum.auto()
    GRANT = enum.auto()
    DECLINE = enum.auto()
    DROP = enum.auto()
    STOP = enum.auto()
    CLOSING = enum.auto()
    EXIT = enum.auto()
    # From a worker.
    HELLO = enum.auto()
    RESULT = enum.auto()
    OFFER = enum.auto()
    READY = enum.auto()
    PULSE = enum.auto()
    FAILED = enum.auto()
    LEFT = enum.auto()
    BYE = enum.auto()


class Note(NamedTuple):
    kind: int
    #: Counts the attempts at steps, over the whole job.
    round: int
    #: The plan's version, or in HELLO and LEFT the session's number.
    version: int
    block: int
    #: The sizes of the payloads that follow.
    lengths: tuple[int, ...]
    values: tuple[float, ...]
    source: int


class Transfer:
    """A payload in flight. It keeps its buffer alive until MPI is done with it."""

    def __init__(self, buffer: Any, requests: list[Any]) -> None:
        self.buffer, self.requests = buffer, requests
        self.failed = False
        self.started = time.monotonic()

    @property
    def done(self) -> bool:
        return not self.requests


class Parcel:
    """A reusable buffer."""

    def __init__(self, raw: np.ndarray) -> None:
        self.raw = raw
        self.held = False
        self.transfers: list[Transfer] = []

    @property
    def free(self) -> bool:
        return not self.held and all(transfer.done for transfer in self.transfers)


def aligned(length: int) -> np.ndarray:
    """Bytes on a cache line: kernels may round differently at another alignment."""
    raw = np.empty(length + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:length]


class Pool:
    def __init__(self) -> None:
        self._parcels: dict[int, list[Parcel]] = collections.defaultdict(list)

    def take(self, length: int) -> Parcel:
        parcels = self._parcels[length]
        parcel = next((parcel for parcel in parcels if parcel.free), None)
        if parcel is None:
            parcels.append(parcel := Parcel(aligned(length)))
        parcel.held, parcel.transfers = True, []
        return parcel

    def in_use(self, length: int) -> int:
        return sum(not parcel.free for parcel in self._parcels[length])


class Wire:
    """One rank's end of all messages. Nothing here blocks or spins."""

    def __init__(self, world: World) -> None:
        self.world = world
        #: How many sessions this rank has entered, and the master's latest round.
        self.sessions, self.rounds = 0, 0
        #: Notes that came too early, to be read again later.
        self.later: list[tuple[Note, list[Transfer]]] = []
        #: Workers that were silent when the last session ended.
        self.absent: set[int] = set()
        self.pending: list[Transfer] = []
        self._inbox = bytearray(_NOTE.size)
        self._patience = _EAGER
        self._hurry_until = 0.0

    def tell(
        self,
        rank: int,
        kind: Kind,
        round: int = 0,
        version: int = 0,
        block: int = 0,
        values: Sequence[float] = (),
        payloads: Sequence[Any] = (),
    ) -> list[Transfer]:
        lengths = [*map(len, payloads), 0, 0][:2]
        padded = [*values, *[0.0] * (_VALUES - len(values))]
        note = _NOTE.pack(kind, round, version, block, *lengths, *padded)
        first = self.send(note, rank, NOTE_TAG)
        if kind in (Kind.READY, Kind.OFFER, Kind.RESULT):  # An answer may be due.
            self._patience = _EAGER
        return [first, *(self.send(part, rank, PAYLOAD_TAG) for part in payloads if len(part))]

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
            self._patience = _EAGER
            fields = _NOTE.unpack(self._inbox)
            yield Note(*fields[:4], fields[4:6], fields[6:], source)  # type: ignore[call-arg]
        self.progress()

    def progress(self) -> None:
        if self.pending:  # Over TCP a transfer advances only inside MPI calls.
            self.pending = [transfer for transfer in self.pending if not self._test(transfer)]

    @property
    def moving(self) -> bool:
        """Whether bytes are on their way. A transfer to a frozen rank soon stops counting."""
        return bool(self.pending) and time.monotonic() < self._hurry_until

    def nap(self, longest: float) -> None:
        """Sleep briefly after news and while bytes flow, and longer as nothing happens."""
        time.sleep(min(longest, _SHORTEST_NAP) if self.moving else longest * self._patience)
        self._patience = min(self._patience * 2, 1.0)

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
                self._hurry_until = max(self._hurry_until, transfer.started + len(buffer) / 50e6)
        return transfer

    def _test(self, transfer: Transfer) -> bool:
        while transfer.requests:
            finished = self.world.finished(transfer.requests[0])
            if finished is False:
                return False
            transfer.failed |= finished is None
            transfer.requests.pop(0)
        return True
