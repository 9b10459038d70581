"""Weights and sums travel in chunks, so that a rank can pass one on while the next arrives."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

from bcgc_mpi.cluster.channel import Channel
from bcgc_mpi.cluster.protocol import Message
from bcgc_mpi.cluster.transport.buffers import Transfer
from bcgc_mpi.passes.layout import Layout, Slot

# Chunks on their way to one rank. More would only queue ahead of the other messages.
_WINDOW = 4


def chunks(length: int, size: int, start: int = 0) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([*range(start, length, size), length])]


def sum_chunks(slot: Slot, size: int) -> list[slice]:
    """The tally has a chunk of its own, since its type is not the gradient's."""
    return [slice(0, 8 * slot.tally), *chunks(slot.nbytes, size, 8 * slot.tally)]


def in_order_of_use(layout: Layout, size: int, first_uses: Sequence[int]) -> list[int]:
    """Return the indices of the weights' chunks, in the order in which a pass needs them.

    `first_uses` are the numbers of trained tensors.
    """
    places = [layout.byte_places[number] for number in first_uses if number in layout.byte_places]
    places.append(slice(0, layout.state_bytes))
    indices = (range(place.start // size, -(-place.stop // size)) for place in places)
    return list(dict.fromkeys(itertools.chain.from_iterable(indices)))


class Outflow:
    """Chunks to one rank. `chunk(sent)` gives the next after so many, or None until there is one.

    Chunks are not copied. The bytes under a send change only once its round or its gathering is
    over, and then the receiver throws them away.
    """

    def __init__(
        self, channel: Channel, rank: int, count: int, chunk: Callable[[int], Message | None]
    ) -> None:
        self._channel = channel
        self._rank = rank
        self._count = count
        self._chunk = chunk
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
            transfer = self._channel.send(self._rank, chunk)[-1]
            self._flying += [] if transfer.done else [transfer]
            self._sent += 1
