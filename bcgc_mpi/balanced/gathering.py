"""A worker's part in one gathering: it adds its sum to the chunks that pass through it."""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bcgc_mpi.backend.streams import Mark
from bcgc_mpi.balanced.streams import sum_chunks
from bcgc_mpi.cluster.protocol import Gather, PartialSum
from bcgc_mpi.passes.device_sums import DeviceSum, Term
from bcgc_mpi.passes.finished import FinishedGradients
from bcgc_mpi.passes.layout import add_scaled
from bcgc_mpi.passes.sums import Sum


class Gathering:
    """Makes the chunks that a worker sends in one gathering, each as soon as it can be made.

    The master may ask for passes that have not ended. A chunk is ready once those have finished all
    the tensors in it. The worker's own sum is left as it is, since they may not count after all.
    """

    def __init__(
        self,
        order: Gather,
        kept: Sum,
        chunk_size: int,
        incoming: dict[tuple[int, int], np.ndarray],
        running: Mapping[int, FinishedGradients],
    ) -> None:
        """`incoming` has the chunks from the worker before, by gathering and index.

        `running` has the passes that have begun and are not in the `own` sum, by their numbers.
        """
        self._order = order
        self._own = kept
        self._incoming = incoming
        self._running = running
        self._places = sum_chunks(kept.slot, chunk_size)
        self._starts = [place.start for *_, place in kept.slot.pieces]
        #: The passes that belong to it, and are not in the worker's sum yet.
        self.awaited = set(np.frombuffer(order.passes, np.int64).tolist())
        #: The last layers first, as a backward pass finishes them, and the tally last.
        self._unsent = list(reversed(range(len(self._places))))
        self.count = len(self._places)

    def next_chunk(self, sent: int) -> PartialSum | None:
        """Return a chunk that is ready and has not been returned before, if there is one."""
        order = self._order
        if not self.awaited <= self._running.keys():
            return None
        passes = [self._running[number] for number in self.awaited]
        self._prepare(passes)
        for index in self._unsent:
            if order.fed and (order.gathering, index) not in self._incoming:
                continue
            if self._is_ready(index, passes):
                self._unsent.remove(index)
                return PartialSum(order.round, order.gathering, index, self._add_up(index, passes))
        return None

    def _prepare(self, passes: list[FinishedGradients]) -> None:
        for running in passes:
            running.wanted = True

    def _is_ready(self, index: int, passes: list[FinishedGradients]) -> bool:
        return all(self._has_finished(running, index) for running in passes)

    def _has_finished(self, running: FinishedGradients, index: int) -> bool:
        """The tally, which is chunk 0, is known only once the pass has been added to the sum."""
        if not (index and running.vectors):
            return False
        return all(number in running.vectors for number, _, _ in self._tensors_in(index))

    @np.errstate(all="ignore")
    def _add_up(self, index: int, passes: list[FinishedGradients]) -> np.ndarray:
        kept = self._own
        dtype = kept.slot.dtype if index else np.float64
        summed = kept.raw[self._places[index]]
        data = self._incoming.pop((self._order.gathering, index), None)
        if not kept.empty:
            kept.to_host()
            if data is None and not passes:
                return summed
        if data is None:
            data = np.zeros_like(summed)
        if not kept.empty:
            add_scaled(data.view(dtype), summed.view(dtype), 1)
        for running in passes:
            for number, in_tensor, in_chunk in self._tensors_in(index):
                if (vector := running.vectors[number]) is not None:
                    add_scaled(data.view(dtype)[in_chunk], vector[in_tensor], running.factor)
        return data

    def _coordinates(self, index: int) -> slice:
        slot = self._own.slot
        ends = (self._places[index].start, self._places[index].stop)
        return slice(*((end - 8 * slot.tally) // slot.dtype.itemsize for end in ends))

    def _tensors_in(self, index: int) -> Iterator[tuple[int, slice, slice]]:
        """Yield each tensor's number, and the coordinates that it and the chunk share in each."""
        slot = self._own.slot
        coordinates = self._coordinates(index)
        start, stop = coordinates.start, coordinates.stop
        first = bisect.bisect_right(self._starts, start) - 1
        for number, _, place in slot.pieces[first : bisect.bisect_left(self._starts, stop)]:
            low = max(place.start, start)
            high = min(place.stop, stop)
            in_tensor = slice(low - place.start, high - place.start)
            yield number, in_tensor, slice(low - start, high - start)


class DeviceGathering(Gathering):
    """The same on a device. Each chunk is added up there, and crosses to the host once."""

    _own: DeviceSum

    def __init__(self, copies: dict[int, Mark], *arguments: Any) -> None:
        """`copies` has, by chunk, the end of its copy to the sum's `raw`. More are added to it."""
        super().__init__(*arguments)
        self._copies = copies

    def _prepare(self, passes: list[FinishedGradients]) -> None:
        for index in self._unsent:
            if index and index not in self._copies and super()._is_ready(index, passes):
                terms = [
                    Term(in_chunk, vector[in_tensor], running.factor, running.marks[number])
                    for running in passes
                    for number, in_tensor, in_chunk in self._tensors_in(index)
                    if (vector := running.vectors[number]) is not None
                ]
                self._copies[index] = self._own.start_copy(self._coordinates(index), terms)

    def _is_ready(self, index: int, passes: list[FinishedGradients]) -> bool:
        if not index:
            return not passes
        return index in self._copies and self._copies[index].query()

    @np.errstate(all="ignore")
    def _add_up(self, index: int, passes: list[FinishedGradients]) -> np.ndarray:
        dtype = self._own.slot.dtype if index else np.float64
        own = self._own.raw[self._places[index]]
        if (data := self._incoming.pop((self._order.gathering, index), None)) is None:
            return own
        add_scaled(data.view(dtype), own.view(dtype), 1)
        return data
