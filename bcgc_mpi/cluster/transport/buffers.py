"""Memory that MPI reads or writes. It must live until MPI is done with it."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np


class Transfer:
    """A payload in flight. It keeps its buffer alive."""

    def __init__(self, buffer: Any, requests: list[Any], started: float) -> None:
        self.buffer = buffer
        self.requests = requests
        self.started = started
        self.failed = False

    @property
    def done(self) -> bool:
        return not self.requests


class Buffer:
    """Bytes that are used again once nobody holds them and their transfers have ended."""

    def __init__(self, raw: np.ndarray) -> None:
        self.raw = raw
        self.held = False
        self.transfers: list[Transfer] = []

    @property
    def free(self) -> bool:
        return not self.held and all(transfer.done for transfer in self.transfers)


def aligned(length: int) -> np.ndarray:
    """Bytes on a cache line: kernels may round differently at another alignment."""
    import numpy as np  # Not at the top, so that `train` can set its number of threads first.

    raw = np.empty(length + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:length]


class Pool:
    """Buffers that are used again from step to step, so that no step allocates a model's size."""

    def __init__(self, allocate: Callable[[int], np.ndarray] = aligned) -> None:
        self._allocate = allocate
        self._buffers: dict[int, list[Buffer]] = collections.defaultdict(list)

    def take(self, length: int) -> Buffer:
        buffers = self._buffers[length]
        buffer = next((buffer for buffer in buffers if buffer.free), None)
        if buffer is None:
            buffers.append(buffer := Buffer(self._allocate(length)))
        buffer.held = True
        buffer.transfers = []
        return buffer

    def in_use(self) -> int:
        return sum(not buffer.free for buffers in self._buffers.values() for buffer in buffers)
