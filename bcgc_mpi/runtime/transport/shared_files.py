"""Bytes that ranks on one host share, in files with no name that take no room in /dev/shm."""

from __future__ import annotations

import contextlib
import functools
import mmap
import os
import secrets
import weakref

import numpy as np

from bcgc_mpi.runtime.transport.buffers import aligned
from bcgc_mpi.runtime.transport.local_files import address_of, path_to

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
