"""One rank's end of all messages and transfers. Nothing here blocks or spins.

A message travels as a *frame*: its numbers in a short head, and each other field as a part, with no
copy. Each rank's frames arrive whole and in order.
"""

from __future__ import annotations

import collections
import dataclasses
import struct
import typing
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bcgc_mpi.cluster.protocol import Message, Step, Timing, ToMaster, ToWorker
from bcgc_mpi.cluster.transport import pacing
from bcgc_mpi.cluster.transport.buffers import Transfer, aligned
from bcgc_mpi.cluster.transport.interface import Clock, Transport

#: Bare bytes have tags of their own, and their receiver must know that they come.
HEAD_TAG, PART_TAG, BARE_TAG, ROLL_CALL_TAG = range(4)
#: A longer transfer is large: it is worth looking more often until it has ended.
MOST_SMALL = 128 << 10
_LONGEST_HEAD = 256
_PART_WITH_WEIGHTS = 0
# Counts are 32-bit before MPI 4.
_CHUNK = 1 << 30
KINDS: tuple[type[Message], ...] = typing.get_args(ToWorker | ToMaster)
_NUMBERS: dict[Any, str] = {int: "q", float: "d", bool: "?"}
_NUMBERS[Timing] = "".join(map(_NUMBERS.__getitem__, Timing.__annotations__.values()))


class _Codec:
    """Turns one kind of message into a frame's head and parts, and back."""

    def __init__(self, kind: Any) -> None:
        self._kind = kind
        self.code = KINDS.index(kind)
        self._fields = [(field.name, field.type) for field in dataclasses.fields(kind)]
        self._head = struct.Struct(
            "<B" + "".join(_NUMBERS.get(of_field, "") for _, of_field in self._fields)
        )

    def encode(self, message: Message) -> tuple[bytes, list[Any]]:
        numbers = [self.code]
        parts = []
        for name, kind in self._fields:
            value = getattr(message, name)
            if kind in _NUMBERS:
                numbers += value if kind is Timing else [value]
            else:
                parts.append(value.encode(errors="replace") if kind is str else value)
        return self._head.pack(*numbers), parts

    def decode(self, head: bytes, parts: Sequence[Any]) -> Any:
        numbers = iter(self._head.unpack_from(head)[1:])
        rest = iter(parts)
        values = list[Any]()
        for _, kind in self._fields:
            if kind is Timing:
                values.append(Timing(*(next(numbers) for _ in Timing._fields)))
            elif kind is str:
                values.append(bytes(next(rest)).decode())
            else:
                values.append(next(numbers if kind in _NUMBERS else rest))
        return self._kind(*values)


_CODECS = {kind: _Codec(kind) for kind in KINDS}


class Frame(NamedTuple):
    """One message as bytes: a short head, and the long parts with the transfers that fill them."""

    source: int
    head: bytes
    parts: list[Any]
    transfers: list[Transfer]


class Channel:
    """Sends and receives messages over a `Transport`, and keeps their buffers alive meanwhile.

    It also decides how long to sleep between two looks for news: briefly while bytes flow, and
    longer as nothing happens.
    """

    def __init__(self, transport: Transport, clock: Clock) -> None:
        self.transport = transport
        self.clock = clock
        self.pending: list[Transfer] = []
        #: By sender, the frames whose parts are still on their way, and those behind them.
        self.arriving: dict[int, collections.deque[Frame]] = {}
        #: On a worker, where a step's weights land, so that they need no copy.
        self.weights: Any = None
        #: Messages that came too early, with their senders. They are received again first.
        self.deferred: list[tuple[int, Any]] = []
        self._whole: collections.deque[Frame] = collections.deque()
        self._inbox = bytearray(_LONGEST_HEAD)
        self._patience = pacing.AFTER_NEWS
        self._hurry_until = 0.0
        #: Of all transfers that have been started.
        self.bytes_sent = 0
        self.bytes_received = 0

    def send(self, rank: int, message: Message) -> list[Transfer]:
        """Start to send a message. Return the transfers of its head and of each of its parts."""
        head, parts = _CODECS[type(message)].encode(message)
        lengths = struct.pack(f"<B{len(parts)}q", len(parts), *map(len, parts))
        sent = [self.send_bytes(lengths + head, rank, HEAD_TAG)]
        sent += [self.send_bytes(part, rank, PART_TAG) for part in parts if len(part)]
        self.transport.wake(rank)
        return sent

    def send_bytes(self, buffer: Any, rank: int, tag: int) -> Transfer:
        self.bytes_sent += len(buffer)
        return self._start(self.transport.send, buffer, rank, tag)

    def receive_bytes(self, buffer: Any, rank: int, tag: int) -> Transfer:
        self.bytes_received += len(buffer)
        return self._start(self.transport.receive, buffer, rank, tag)

    def received(self) -> Iterator[tuple[int, Any]]:
        """Yield each message that has wholly arrived, with its sender. What is not taken stays."""
        while self.deferred:
            yield self.deferred.pop(0)
        self._take_frames()
        while self._whole:
            frame = self._whole.popleft()
            yield frame.source, _CODECS[KINDS[frame.head[0]]].decode(frame.head, frame.parts)

    def _take_frames(self) -> None:
        """One whose sender has died in the middle of it is left out."""
        while (source := self.transport.take(self._inbox, HEAD_TAG)) is not None:
            lengths = struct.unpack_from(f"<{self._inbox[0]}q", self._inbox, 1)
            head = bytes(self._inbox[1 + 8 * len(lengths) :])
            parts = [self._buffer_for(head, part, length) for part, length in enumerate(lengths)]
            transfers = [self.receive_bytes(part, source, PART_TAG) for part in parts if len(part)]
            queue = self.arriving.setdefault(source, collections.deque())
            queue.append(Frame(source, head, parts, transfers))
            self.expect_news()
        self.progress()
        for source, queue in list(self.arriving.items()):
            while queue and all(transfer.done for transfer in queue[0].transfers):
                frame = queue.popleft()
                if not any(transfer.failed for transfer in frame.transfers):
                    self._whole.append(frame)
            if not queue:
                del self.arriving[source]

    def _buffer_for(self, head: bytes, part: int, length: int) -> Any:
        if not length:
            return b""
        is_weights = KINDS[head[0]] is Step and part == _PART_WITH_WEIGHTS
        return self.weights[:length] if is_weights else aligned(length)

    def expect_news(self) -> None:
        """The next naps are short."""
        self._patience = pacing.AFTER_NEWS

    def progress(self) -> None:
        if self.pending:  # Over TCP a transfer advances only inside MPI calls.
            self.pending = [transfer for transfer in self.pending if not self._test(transfer)]

    @property
    def moving(self) -> bool:
        """Whether bytes are on their way. A transfer to a frozen rank soon stops counting."""
        return bool(self.pending) and self.clock.now() < self._hurry_until

    def await_frame(self, poll: float, quiet: float, longest: float) -> None:
        """Nap until a frame is there. None is likely in the first `quiet` seconds.

        It does nothing else between two naps, since each look takes time from a worker that
        shares this core.
        """
        started = self.clock.now()
        while True:
            left = min(longest, pacing.LONGEST_NAP) - (waited := self.clock.now() - started)
            self.rest(max(poll, min((quiet - waited) / 2, left)), max(poll, left))
            if self.pending or left <= poll or self.transport.waiting(HEAD_TAG):
                return

    def rest(self, poll: float, longest: float) -> None:
        """Sleep until a frame comes, for `longest` at most. Without wake-ups, nap for `poll`.

        After news it naps too: the frame that a wake-up announced may take MPI several looks.
        """
        if not self.transport.always_woken or self.pending or self._patience < 1:
            self.nap(min(poll, longest))
        elif self.transport.wait(min(longest, pacing.LONGEST_REST)):
            self._patience = pacing.AFTER_NEWS

    def nap(self, longest: float) -> None:
        """Sleep briefly after news and while bytes flow, and longer as nothing happens.

        A wake-up ends the nap.
        """
        woken = self.transport.wait(self.nap_length(longest))
        self._patience = pacing.AFTER_NEWS if woken else min(self._patience * 2, 1.0)

    def nap_length(self, longest: float) -> float:
        """Return how long to sleep before the next look for news."""
        return min(longest, pacing.SHORTEST_NAP) if self.moving else longest * self._patience

    def background_nap_length(self, longest: float) -> float:
        """Return the same for the second thread, which sleeps by itself: only one may be woken."""
        seconds = self.nap_length(longest)
        self._patience = min(self._patience * 2, 1.0)
        return seconds

    def _start(self, call: Any, buffer: Any, rank: int, tag: int) -> Transfer:
        chunks = [buffer]
        if len(buffer) > _CHUNK:
            chunks = [memoryview(buffer)[at : at + _CHUNK] for at in range(0, len(buffer), _CHUNK)]
        if rank in self.transport.dead:
            transfer = Transfer(buffer, [], self.clock.now())
            transfer.failed = True
        else:
            transfer = Transfer(
                buffer, [call(chunk, rank, tag) for chunk in chunks], self.clock.now()
            )
        if not self._test(transfer):
            self.pending.append(transfer)
            if len(buffer) > MOST_SMALL:
                due = transfer.started + len(buffer) / pacing.LEAST_HURRIED_RATE
                self._hurry_until = max(self._hurry_until, due)
        return transfer

    def _test(self, transfer: Transfer) -> bool:
        while transfer.requests:
            finished = self.transport.finished(transfer.requests[0])
            if finished is False:
                return False
            transfer.failed |= finished is None
            transfer.requests.pop(0)
        return True
