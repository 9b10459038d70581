"""Wakes a napping rank on the same host, which MPI cannot do without spinning.

A ring is an empty datagram to a local socket. It carries no data, and one that is lost or false
only changes the length of a nap.
"""

from __future__ import annotations

import contextlib
import os
import select
import socket
import time
from collections.abc import Callable

# select() takes no higher file number, and poll() cannot wait for less than a millisecond.
_MOST_FILES = 1024


def _socket() -> socket.socket:
    own = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    own.setblocking(False)
    return own


class Bell:
    def __init__(self, exchange: Callable[[bytes], list[bytes]]) -> None:
        """`exchange` takes this rank's name, and returns every rank's."""
        name, self._own = b"\0bcgc-" + os.urandom(8).hex().encode(), _socket()
        with contextlib.suppress(OSError):  # Only Linux has such names.
            if self._own.fileno() < _MOST_FILES:
                self._own.bind(name)
        self._names, self._bound = exchange(name), bool(self._own.getsockname())
        # A socket for each, or the unheard rings of a frozen rank would use up a shared buffer.
        self._ropes: dict[int, socket.socket | None] = {}
        with _socket() as probe:
            #: Every rank is on this host, so no note comes without a ring.
            self.reaches_all = not any(map(probe.connect_ex, self._names))

    def ring(self, rank: int) -> None:
        try:
            if rank not in self._ropes:
                with _socket() as rope:
                    near = not rope.connect_ex(self._names[rank])
                    self._ropes[rank] = rope.dup() if near else None
            if (known := self._ropes[rank]) is not None:
                known.send(b"")
        except OSError:  # It has rings enough, or has ended.
            pass

    def wait(self, seconds: float) -> bool:
        """Sleep so long at most. True if it has rung, now or since the last wait."""
        if not self._bound:
            time.sleep(seconds)
        elif select.select([self._own], (), (), seconds)[0]:
            try:
                while True:
                    self._own.recv(1)
            except BlockingIOError:
                return True
        return False
