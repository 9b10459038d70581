"""Tagged transfers, as a `Transport` has them, over ZeroMQ's plain messages.

A transfer is a header, and then its bytes in segments. A *notice* is a small JSON object between
two transfers, by which the transports talk among themselves.
"""

from __future__ import annotations

import collections
import json
import struct
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import zmq

from bcgc_mpi.cluster.guests.sockets import SEGMENT

_TRANSFER = b"t"
_NOTICE = b"n"
_HEADER = struct.Struct("<cBQ")


class Outlet(NamedTuple):
    """The way to one peer. A socket that serves many needs the peer's `identity`."""

    socket: zmq.Socket[bytes]
    identity: bytes | None = None

    def put(self, data: Any, track: bool = False) -> Any:
        """Queue one message. Raises `zmq.ZMQError` if the connection is gone."""
        if self.identity is not None:
            self.socket.send(self.identity, zmq.SNDMORE | zmq.NOBLOCK)
        return self.socket.send(data, zmq.NOBLOCK, copy=False, track=track)

    def notify(self, **notice: Any) -> bool:
        """Send a notice. Return False if the connection is gone."""
        try:
            self.put(_NOTICE + json.dumps(notice).encode())
        except zmq.ZMQError:
            return False
        return True


@dataclass(eq=False)
class Flight:
    """A send or a receive that has begun."""

    peer: int
    #: Of a receive: where its bytes go.
    buffer: Any = None
    #: Of a long send: it tells when ZeroMQ has let go of the last segment.
    tracker: Any = None
    done: bool = False
    failed: bool = False


@dataclass
class _Incoming:
    tag: int
    lacking: int
    segments: list[bytes]


class Wire:
    """Cuts transfers into segments, puts those together, and matches them with receives."""

    def __init__(self) -> None:
        self._incoming: dict[int, _Incoming] = {}
        #: By tag and sender: the transfers that nobody has asked for, and the receives that wait.
        self._arrived: dict[int, dict[int, collections.deque[list[bytes]]]] = {}
        self._receives: dict[tuple[int, int], collections.deque[Flight]] = {}
        self._has_news = False

    def send(self, outlet: Outlet | None, rank: int, buffer: Any, tag: int) -> Flight:
        """Begin a send, which fails if there is no outlet."""
        flight = Flight(rank, failed=outlet is None)
        if outlet is None:
            return flight
        view = memoryview(buffer)
        first = len(view) % SEGMENT
        try:
            outlet.put(_HEADER.pack(_TRANSFER, tag, len(view)) + bytes(view[:first]))
            for start in range(first, len(view), SEGMENT):
                is_last = start + SEGMENT == len(view)
                flight.tracker = outlet.put(view[start : start + SEGMENT], track=is_last)
        except zmq.ZMQError:
            flight.failed = True
        flight.done = len(view) < SEGMENT
        return flight

    def receive(self, buffer: Any, rank: int, tag: int) -> Flight:
        flight = Flight(rank, buffer)
        if rank in self._arrived.get(tag, ()):
            _land(flight, self._next(rank, tag))
        else:
            self._receives.setdefault((rank, tag), collections.deque()).append(flight)
        return flight

    def finished(self, flight: Flight, dead: Collection[int]) -> bool | None:
        """Return what `Transport.finished` does."""
        if flight.done or (flight.tracker is not None and flight.tracker.done):
            return None if flight.failed else True
        return None if flight.failed or flight.peer in dead else False

    def take(self, buffer: Any, tag: int) -> int | None:
        if not self.waiting(tag):
            return None
        rank = next(iter(self._arrived[tag]))
        _land(Flight(rank, buffer), self._next(rank, tag))
        return rank

    def waiting(self, tag: int) -> bool:
        return bool(self._arrived.get(tag))

    def take_news(self) -> bool:
        """Return whether a transfer has arrived since the last call."""
        has_news = self._has_news
        self._has_news = False
        return has_news

    def feed(self, rank: int, message: bytes) -> dict[str, Any] | None:
        """Take in one message of a peer that has shown the key. Return it if it is a notice."""
        if (incoming := self._incoming.get(rank)) is None:
            if (notice := notice_in(message)) is not None:
                return notice
            _, tag, length = _HEADER.unpack_from(message)
            incoming = self._incoming[rank] = _Incoming(tag, length, [])
            message = message[_HEADER.size :]
        incoming.segments.append(message)
        incoming.lacking -= len(message)
        if not incoming.lacking:
            self._deliver(rank, self._incoming.pop(rank))
        return None

    def forget(self, rank: int) -> None:
        """Drop what a peer that is gone has left unfinished."""
        self._incoming.pop(rank, None)
        self._receives = {key: queue for key, queue in self._receives.items() if key[0] != rank}

    def _deliver(self, rank: int, incoming: _Incoming) -> None:
        self._has_news = True
        if receives := self._receives.get((rank, incoming.tag)):
            _land(receives.popleft(), incoming.segments)
        else:
            by_sender = self._arrived.setdefault(incoming.tag, {})
            by_sender.setdefault(rank, collections.deque()).append(incoming.segments)

    def _next(self, rank: int, tag: int) -> list[bytes]:
        queue = self._arrived[tag][rank]
        if len(queue) == 1:
            del self._arrived[tag][rank]
        return queue.popleft()


def notice_in(message: bytes) -> dict[str, Any] | None:
    return json.loads(message[1:]) if message.startswith(_NOTICE) else None


def messages_on(source: zmq.Socket[bytes]) -> Iterator[list[bytes]]:
    """Yield each message that is there, with its sender's identity first if the socket has many."""
    while int(source.getsockopt(zmq.EVENTS)) & zmq.POLLIN:
        yield source.recv_multipart()


def sleep(poller: zmq.Poller, seconds: float) -> None:
    """Sleep until one of its sockets can be read, or for so long. It counts in milliseconds."""
    if seconds < 1e-3:
        time.sleep(seconds)
    else:
        poller.poll(int(1e3 * seconds))


def _land(flight: Flight, segments: list[bytes]) -> None:
    target = memoryview(flight.buffer)
    start = 0
    for segment in segments:
        target[start : start + len(segment)] = segment
        start += len(segment)
    flight.done = True
