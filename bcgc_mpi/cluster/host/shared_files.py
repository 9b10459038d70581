"""Bytes that ranks on one host share, in files with no name that take no room in /dev/shm."""

from __future__ import annotations

import contextlib
import functools
import mmap
import os
import secrets
import weakref

import numpy as np

from bcgc_mpi.cluster.host.local_files import address_of, path_to
from bcgc_mpi.cluster.transport.buffers import aligned

#: By their place in memory, where others find this process's shared bytes.
_addresses: dict[int, str] = {}


def shareable(length: int) -> np.ndarray:
    """Plain memory if the system has no such files."""
    with contextlib.suppress(AttributeError, OSError), contextlib.ExitStack() as undo:
        descriptor = os.memfd_create(f"bcgc-{secrets.token_hex(16)}")
        undo.callback(os.close, descriptor)
        os.fchmod(descriptor, 0o600)
        os.posix_fallocate(descriptor, 0, length)  # Or a lack of memory would be a later SIGBUS.
        raw = np.frombuffer(memory := mmap.mmap(descriptor, length), np.uint8)
        _addresses[raw.ctypes.data] = address_of(descriptor)
        undo.callback(_addresses.pop, raw.ctypes.data, None)
        weakref.finalize(memory, undo.pop_all().close)
        return raw
    return aligned(length)


def address(raw: np.ndarray) -> str:
    """Empty unless the bytes are `shareable`."""
    return _addresses.get(raw.ctypes.data, "")


@functools.cache
def token() -> np.ndarray:
    """Whoever can open this can share memory with this process."""
    return shareable(1)


def opened(address: str) -> np.ndarray | None:
    """Another rank's bytes, which nothing here can change. None if they are out of reach."""
    if address and (path := path_to(address)):
        with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), np.uint8)
    return None


class Opened:
    """Keeps each other rank's latest bytes open, since mapping them anew faults every page in."""

    def __init__(self) -> None:
        self._latest: dict[int, tuple[str, np.ndarray | None]] = {}

    def bytes_of(self, owner: int, address: str) -> np.ndarray | None:
        """Return what `opened` does. The owner's earlier bytes are let go."""
        if self._latest.get(owner, ("",))[0] != address or not address:
            self._latest[owner] = address, opened(address)
        return self._latest[owner][1]
