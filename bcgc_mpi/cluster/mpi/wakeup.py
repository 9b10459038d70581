"""Wakes a napping rank on the same host, which MPI cannot do without spinning.

A wake-up is an empty datagram to a local socket that only the job's user can reach. One that is
lost only changes the length of a nap.
"""

from __future__ import annotations

import contextlib
import os
import select
import socket
import tempfile
import time
from collections.abc import Callable

from bcgc_mpi.cluster.host.local_files import address_of, path_to

# select() takes no higher file number, and poll() cannot wait for less than a millisecond.
_MOST_FILES = 1024


def _socket() -> socket.socket:
    made = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    made.setblocking(False)
    return made


class WakeUps:
    """This rank's socket to be woken by, and the ways to wake the other ranks on its host."""

    def __init__(self, exchange: Callable[[str], list[str]]) -> None:
        """`exchange` takes this rank's address, and returns every rank's."""
        self.socket = _socket()
        self._address = ""
        # Only Linux has O_PATH.
        with contextlib.suppress(AttributeError, OSError), tempfile.TemporaryDirectory() as folder:
            if self.socket.fileno() < _MOST_FILES:
                self.socket.bind(path := os.path.join(folder, os.urandom(8).hex()))
                os.chmod(path, 0o600)
                descriptor = os.open(path, os.O_PATH)
                os.unlink(path)
                self._address = address_of(descriptor)
        self._paths = list(map(path_to, exchange(self._address)))
        # A socket for each, or the unread datagrams of a frozen rank would fill a shared buffer.
        self._sockets: dict[int, socket.socket] = {}
        #: Every rank is on this host, so no message comes without a wake-up.
        self.reaches_all = all(self._paths)

    def reaches(self, rank: int) -> bool:
        return bool(self._paths[rank])

    def wake(self, rank: int) -> None:
        if path := self._paths[rank]:
            with contextlib.suppress(OSError):  # It has wake-ups enough, or has ended.
                if rank not in self._sockets:
                    self._sockets[rank] = _socket()
                    self._sockets[rank].connect(path)
                self._sockets[rank].send(b"")

    def wait(self, seconds: float) -> bool:
        """Sleep so long at most. True if this rank was woken, now or since the last wait."""
        if not self._address:
            time.sleep(seconds)
        elif select.select([self.socket], (), (), seconds)[0]:
            try:
                while True:
                    self.socket.recv(1)
            except BlockingIOError:
                return True
        return False
