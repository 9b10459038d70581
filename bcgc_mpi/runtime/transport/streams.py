"""Weights and sums travel in chunks, so that a rank can pass one on while the next arrives."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.runtime.transport.buffers import Transfer
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import Kind, Note

# Chunks on their way to one rank. More would only queue ahead of the notes.
_WINDOW = 4


def chunks(length: int, size: int, start: int = 0) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([*range(start, length, size), length])]


def sum_chunks(slot: Slot, size: int) -> list[slice]:
    """The last layers first, as a backward pass finishes them, and then the tally."""
    return [*reversed(chunks(slot.nbytes, size, 8 * slot.tally)), slice(0, 8 * slot.tally)]


class Outflow:
    """Chunks to one rank, in order. `chunk(index)` gives each, or None until it is there.

    Chunks are not copied. The bytes under a send change only once its round or its gathering is
    over, and then the receiver throws them away.
    """

    def __init__(
        self,
        channel: Channel,
        head: tuple[int, Kind, int, int],
        count: int,
        chunk: Callable[[int], np.ndarray | None],
    ) -> None:
        """`head` is the rank, and the notes' kind, round and version."""
        self._channel, self._head, self._count, self._chunk = channel, head, count, chunk
        self._sent = 0
        self._flying: list[Transfer] = []

    @property
    def done(self) -> bool:
        return self._sent == self._count

    def advance(self) -> None:
        self._flying = [transfer for transfer in self._flying if not transfer.done]
        while not self.done and len(self._flying) < _WINDOW:
            if (chunk := self._chunk(self._sent)) is None:
                break
            transfer = self._channel.tell(*self._head, self._sent, payloads=[chunk])[-1]
            self._flying += [] if transfer.done else [transfer]
            self._sent += 1


class Inflow:
    """Payloads from any rank. Each lands in bytes of its own, so a late one can spoil nothing."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._flying: list[tuple[Note, Transfer]] = []

    def receive(self, note: Note) -> None:
        self._flying.append((note, self._channel.payloads(note)[0]))

    def landed(self) -> Iterator[tuple[Note, np.ndarray]]:
        flying, self._flying = self._flying, []
        for note, transfer in flying:
            if not transfer.done:
                self._flying.append((note, transfer))
            elif not transfer.failed:
                yield note, transfer.buffer
